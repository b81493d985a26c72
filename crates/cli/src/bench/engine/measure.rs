//! The three kinds of measurement: cost, scaling over workers, and stalls.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use softpe_channel::{Command, Meter};
use softpe_dataplane::Programmer;

use super::Row;
use super::plan::{MAC_AGE, Plan, id};
use super::rig::{BATCH, Rig};
use super::scenario::Scenario;

const ROUNDS: usize = 7;
/// The bounds of the MAC table's default size.
const TABLE: (u64, u64) = (1 << 18, 1 << 20);

/// What is done to the tables while a worker forwards.
#[derive(Clone, Copy)]
pub enum Upheaval {
    /// Nothing: the stalls that the machine causes by itself.
    Nothing,
    Age,
    Flush,
    Commands,
}

struct Setup<'a> {
    scenario: &'a Scenario,
    programmer: Programmer,
    rigs: Vec<Rig<'a>>,
}

impl<'a> Setup<'a> {
    fn new(scenario: &'a Scenario, workers: usize) -> Result<Self> {
        let macs = if scenario.learns { TABLE.1 } else { scenario.stations };
        let capacity = macs.next_power_of_two().clamp(TABLE.0, TABLE.1);
        let (events, punter) = (crossbeam_channel::bounded(0).0, softpe_channel::punt_queue().0);
        let mut programmer = Programmer::new(capacity as usize, events, punter)?;
        programmer.apply(&scenario.commands, || ());
        let epoch = Instant::now();
        let rigs = (0..workers).map(|_| Rig::new(scenario, &mut programmer, epoch));
        let mut rigs = rigs.collect::<Result<Vec<_>>>()?;
        // One worker learns for all: the others' output is right only if they share its table.
        rigs[0].teach()?;
        programmer.clear_counters();
        Ok(Self { scenario, programmer, rigs })
    }

    /// Checks that the engine learned and counted while it was timed.
    fn audit(mut self, row: Row) -> Result<Row> {
        let frames: u64 = self.rigs.iter().map(|rig| rig.frames).sum();
        let counters = self.programmer.counters(self.rigs[0].epoch.elapsed());
        let held: u64 = counters.learning.values().map(|vsi| vsi.macs).sum();
        let expected = self.scenario.stations + if self.scenario.learns { frames } else { 0 };
        ensure!(held == expected, "the engine holds {held} addresses, not {expected}");
        let arrivals = counters
            .meters
            .iter()
            .filter(|(meter, _)| matches!(meter, Meter::Circuit(_) | Meter::Label(_)));
        let counted: u64 = arrivals.map(|(_, traffic)| traffic.frames).sum();
        ensure!(counted == frames, "the engine counted {counted} frames, not {frames}");
        if self.scenario.is_metered() {
            let streams = self.programmer.measure(Duration::ZERO).streams;
            let metered: u64 = streams.iter().map(|(.., traffic)| traffic.frames).sum();
            // The frames since the last sample are not in yet, nor the streams that found no room.
            let is_close = metered.abs_diff(frames) <= 512 + frames / 100;
            ensure!(is_close, "the engine metered {metered} frames, not {frames}");
        }
        let bytes = self.programmer.mac_table_bytes() as f64 / held as f64;
        Ok(Row { frames, table_bytes_per_mac: (held >= 1_000_000).then_some(bytes), ..row })
    }
}

/// Nanoseconds per frame, over as many batches as fit in `time`, but at most `batches`.
fn round(time: Duration, batches: u32, mut batch: impl FnMut() -> Result<Duration>) -> Result<f64> {
    let (start, mut spent, mut done) = (Instant::now(), Duration::ZERO, 0);
    while done == 0 || (done < batches && start.elapsed() < time) {
        spent += batch()?;
        done += 1;
    }
    Ok(spent.as_nanos() as f64 / f64::from(done) / BATCH as f64)
}

fn median(samples: &mut [f64]) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

fn summary(mut samples: Vec<f64>) -> Row {
    let ns_per_frame = median(&mut samples);
    Row { ns_per_frame, min_ns: samples.first().copied(), max_ns: samples.pop(), ..Row::default() }
}

pub fn cost(scenario: &Scenario, time: Duration) -> Result<Row> {
    let mut setup = Setup::new(scenario, 1)?;
    let rig = &mut setup.rigs[0];
    let room = (TABLE.1 - scenario.stations) as usize / BATCH / ROUNDS;
    let batches = if scenario.learns { room as u32 } else { u32::MAX };
    let (mut costs, mut floors) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        costs.push(round(time, batches, || rig.batch())?);
        floors.push(round(time / 8, batches, || rig.floor())?);
    }
    let (row, floor) = (summary(costs), median(&mut floors));
    setup.audit(Row { floor_ns: Some(floor), floor_ratio: Some(row.ns_per_frame / floor), ..row })
}

/// The cost of `scenario`, and its ratio to that of `base`. Their rounds take turns.
pub fn against(scenario: &Scenario, base: &Scenario, time: Duration) -> Result<(Row, f64)> {
    let mut setups = [Setup::new(scenario, 1)?, Setup::new(base, 1)?];
    let (mut costs, mut ratios) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let [cost, base] = setups.each_mut().map(|it| round(time, u32::MAX, || it.rigs[0].batch()));
        let cost = cost?;
        costs.push(cost);
        ratios.push(cost / base?);
    }
    let [setup, base] = setups;
    base.audit(Row::default())?;
    Ok((setup.audit(summary(costs))?, median(&mut ratios)))
}

/// Rounds of one worker and of two take turns, so that the machine's drift cancels.
pub fn scaling(scenario: &Scenario, time: Duration, cpus: [usize; 2]) -> Result<Row> {
    let mut setup = Setup::new(scenario, 2)?;
    let together = |rigs: &mut [Rig]| -> Result<f64> {
        let barrier = &Barrier::new(rigs.len());
        thread::scope(|scope| {
            let work = |(rig, cpu)| {
                spawn(scope, cpu, move || {
                    barrier.wait();
                    let rig: &mut Rig = rig;
                    round(time, u32::MAX, || rig.batch())
                })
            };
            let workers: Vec<_> = rigs.iter_mut().zip(cpus).map(work).collect();
            let rates = workers.into_iter().map(|join| Ok(1.0 / join()?));
            Ok(1.0 / rates.sum::<Result<f64>>()?)
        })
    };
    let (mut costs, mut speedups) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let (one, two) = (together(&mut setup.rigs[..1])?, together(&mut setup.rigs)?);
        costs.push(two);
        speedups.push(one / two);
    }
    setup.audit(Row { speedup: Some(median(&mut speedups)), ..summary(costs) })
}

/// The longest that a batch takes while the tables are changed from another core.
pub fn stall(scenario: &Scenario, upheaval: Upheaval, cpus: [usize; 2]) -> Result<Row> {
    let Setup { mut programmer, mut rigs, .. } = Setup::new(scenario, 1)?;
    let (rig, done, barrier) = (&mut rigs[0], &AtomicBool::new(false), &Barrier::new(2));
    if matches!(upheaval, Upheaval::Age) {
        rig.skipped = Duration::from_secs(u64::from(MAC_AGE) + 2);
    }
    let now = rig.epoch.elapsed() + rig.skipped;
    let (mut longest, mut spent) = (Duration::ZERO, Duration::ZERO);
    let upheaval_time = thread::scope(|scope| {
        let worker = spawn(scope, cpus[0], || {
            barrier.wait();
            loop {
                let time = rig.batch();
                // The programmer waits for this engine, so it must go on even after a fault.
                while time.is_err() && !done.load(Relaxed) {
                    rig.refresh();
                }
                let time = time?;
                (longest, spent) = (longest.max(time), spent + time);
                if done.load(Relaxed) {
                    return Ok(());
                }
            }
        });
        let changer = spawn(scope, cpus[1], || {
            let commands = upheaval.commands();
            barrier.wait();
            let start = Instant::now();
            match upheaval {
                Upheaval::Nothing => thread::sleep(Duration::from_millis(50)),
                Upheaval::Age => {}
                Upheaval::Flush | Upheaval::Commands => programmer.apply(&commands, || ()),
            }
            while programmer.age(now) {}
            done.store(true, Relaxed);
            Ok(start.elapsed())
        });
        worker().and(changer())
    })?;
    if matches!(upheaval, Upheaval::Age | Upheaval::Flush) {
        // Local stations are learned again as they send. Remote ones never send, and must be gone.
        let left =
            programmer.macs(Default::default(), now).filter(|mac| mac.member != id(0)).count();
        let held: u64 = programmer.counters(now).learning.values().map(|vsi| vsi.macs).sum();
        ensure!(left == 0 && held <= scenario.stations / 2, "{held} addresses were left");
    }
    Ok(Row {
        ns_per_frame: spent.as_nanos() as f64 / rig.frames as f64,
        frames: rig.frames,
        longest_batch_us: Some(longest.as_secs_f64() * 1e6),
        change_ms: Some(upheaval_time.as_secs_f64() * 1e3),
        ..Row::default()
    })
}

impl Upheaval {
    fn commands(self) -> Vec<Command> {
        match self {
            Self::Nothing | Self::Age => Vec::new(),
            Self::Flush => vec![Command::Flush(id(0)), Command::Flush(id(1))],
            Self::Commands => {
                let mut plan = Plan::after(2);
                for peer in 0..5000 {
                    plan.pseudowire(1, [2000, 100_000 + peer], None);
                }
                plan.commands
            }
        }
    }
}

/// Runs `work` on `cpu`, and gives a function that waits for its result.
fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope thread::Scope<'scope, '_>,
    cpu: usize,
    work: impl FnOnce() -> Result<T> + Send + 'scope,
) -> impl FnOnce() -> Result<T> {
    let thread = scope.spawn(move || {
        // Others wait for the work to start, so it runs even where it cannot be pinned.
        let pinned = softpe_ports::pin_to(cpu);
        work().and_then(|result| Ok(pinned.map(|()| result)?))
    });
    || thread.join().map_err(|_| anyhow!("a worker panicked"))?
}
