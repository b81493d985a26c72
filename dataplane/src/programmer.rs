//! The one writer of the forwarding tables, and everything else that is done beside the workers.
//!
//! There are two copies of the tables. A change is made to the copy that no engine reads, the
//! copies change places, and once the last engine has let go of the old one it gets the same
//! change. However large the change, a worker only swaps a pointer.

use std::sync::Arc;
use std::time::Duration;
use std::{io, mem, thread};

use crossbeam_channel::Sender;
use hashbrown::HashMap;
use softpe_channel::{
    Command, Counters, Event, Id, LearnedMac, MacFilter, Measurement, Punter, Stream, Traffic,
    VsiId,
};
use softpe_wire::Mac;

use crate::engine::Engine;
use crate::ledger::Ledger;
use crate::mac::{Key, Record};
use crate::shared::{Shared, second};
use crate::stats::Stats;
use crate::tables::Tables;

/// Buckets swept between two looks at the request queue.
const SWEEP_STEP: usize = 1024;
/// Lost addresses are reported at the end of a sweep, or once there are this many.
const LOST_BATCH: usize = 4096;

pub struct Programmer {
    shared: Arc<Shared>,
    live: Arc<Tables>,
    standby: Arc<Tables>,
    ledger: Ledger,
    /// The next bucket to sweep, and how many are still to do.
    cursor: usize,
    unswept: usize,
    lost: Vec<(VsiId, Mac)>,
    last_sweep: Duration,
    /// A quarter of the shortest ageing time, within bounds.
    sweep_period: Duration,
    /// What has been taken from the workers since the last measurement, and when that was.
    sampled: HashMap<(VsiId, Stream), Traffic>,
    last_measured: Duration,
}

impl Programmer {
    pub fn new(max_macs: usize, events: Sender<Event>, punter: Punter) -> io::Result<Self> {
        let live = Arc::new(Tables::new()?);
        Ok(Self {
            shared: Arc::new(Shared::new(max_macs, live.clone(), events, punter)?),
            live,
            standby: Arc::new(Tables::new()?),
            ledger: Ledger::default(),
            cursor: 0,
            unswept: 0,
            lost: Vec::new(),
            last_sweep: Duration::ZERO,
            sweep_period: Duration::MAX,
            sampled: HashMap::new(),
            last_measured: Duration::ZERO,
        })
    }

    /// An engine for one more worker.
    pub fn engine(&mut self) -> io::Result<Engine> {
        let stats = Arc::new(Stats::new()?);
        self.ledger.workers.push(stats.clone());
        Ok(Engine::new(self.shared.clone(), stats))
    }

    /// Applies `commands` whole. `wake` must make every engine call [`Engine::refresh`].
    pub fn apply(&mut self, commands: &[Command], wake: impl FnOnce()) {
        let meters: Vec<_> = commands.iter().map(|command| self.ledger.enter(command)).collect();
        let mut flushed = false;
        let change = |tables: &mut Tables| {
            for (command, meter) in commands.iter().zip(&meters) {
                flushed |= tables.apply(command, *meter);
            }
        };
        self.change(change, wake);
        self.ledger.settle();
        for command in commands {
            if let Command::Forget(vsi, member, macs) = command {
                macs.iter().for_each(|mac| {
                    self.shared.macs.forget(Key::new(*vsi, mac.to_bits()), *member)
                });
            }
        }
        if flushed {
            self.unswept = self.shared.macs.buckets();
        }
        if commands.iter().any(|command| matches!(command, Command::Metering(_, false))) {
            // The id may go to another service before the next measurement.
            self.gather_samples();
            self.sampled.retain(|(vsi, _), _| self.live.vsis[vsi.index()].is_metered);
        }
        if commands.iter().any(|command| matches!(command, Command::Vsi(..))) {
            let ages = self.live.vsis.iter().map(|vsi| vsi.policy.mac_age).filter(|age| *age != 0);
            self.sweep_period =
                Duration::from_secs((ages.min().unwrap_or(0) / 4).clamp(1, 10).into());
        }
    }

    pub fn measure(&mut self, now: Duration) -> Measurement {
        self.gather_samples();
        let period = now.saturating_sub(mem::replace(&mut self.last_measured, now));
        let streams = self.sampled.drain().map(|((vsi, stream), traffic)| (vsi, stream, traffic));
        Measurement { period, streams: streams.collect() }
    }

    fn gather_samples(&mut self) {
        for stats in &self.ledger.workers {
            stats.sampler.drain(|vsi, stream, traffic| {
                let sum = self.sampled.entry((vsi, stream)).or_default();
                *sum = *sum + traffic;
            });
        }
    }

    pub(crate) fn change(&mut self, mut change: impl FnMut(&mut Tables), wake: impl FnOnce()) {
        let mut change_standby = |standby: &mut Arc<Tables>| loop {
            match Arc::get_mut(standby) {
                Some(tables) => return change(tables),
                None => thread::sleep(Duration::from_micros(50)),
            }
        };
        change_standby(&mut self.standby);
        mem::swap(&mut self.live, &mut self.standby);
        self.shared.publish(self.live.clone());
        wake();
        change_standby(&mut self.standby);
    }

    /// Does a bounded step of ageing, if one is due, and says whether there is more to do.
    pub fn age(&mut self, now: Duration) -> bool {
        let (macs, tables) = (&self.shared.macs, &self.live);
        if now.saturating_sub(self.last_sweep) >= self.sweep_period {
            (self.last_sweep, self.unswept) = (now, macs.buckets());
        }
        if self.unswept == 0 || macs.is_empty() {
            self.unswept = 0;
            return false;
        }
        let step = self.cursor..macs.buckets().min(self.cursor + SWEEP_STEP);
        self.cursor = step.end % macs.buckets();
        self.unswept = self.unswept.saturating_sub(step.len());
        let lost = &mut self.lost;
        let note = |record: Record| {
            lost.extend(is_cut_off(tables, record).then(|| (record.key.vsi(), record.key.mac())));
        };
        macs.sweep(step, second(now), |record| !is_alive(tables, record), note);
        if macs.is_empty() {
            self.unswept = 0;
        }
        if lost.len() >= LOST_BATCH || (self.unswept == 0 && !lost.is_empty()) {
            _ = self.shared.events.try_send(Event::MacsLost(mem::take(lost)));
        }
        self.unswept != 0
    }

    pub fn counters(&mut self, now: Duration) -> Counters {
        // Flushed addresses are counted until they are swept.
        while self.age(now) {}
        self.ledger.read(&self.shared.macs)
    }

    pub fn clear_counters(&mut self) {
        self.ledger.clear();
    }

    pub fn macs(&self, filter: MacFilter, now: Duration) -> impl Iterator<Item = LearnedMac> {
        let records = self.shared.macs.records(second(now));
        records.filter(move |record| self.selects(filter, *record)).map(|record| LearnedMac {
            vsi: record.key.vsi(),
            mac: record.key.mac(),
            member: record.owner.member(),
            age: record.age,
        })
    }

    pub fn clear_macs(&self, filter: MacFilter, now: Duration) -> usize {
        let macs = &self.shared.macs;
        macs.sweep(0..macs.buckets(), second(now), |record| self.selects(filter, record), drop)
    }

    pub fn mac_table_bytes(&self) -> usize {
        self.shared.macs.bytes()
    }

    fn selects(&self, filter: MacFilter, record: Record) -> bool {
        filter.vsi.is_none_or(|vsi| vsi == record.key.vsi())
            && filter.mac.is_none_or(|mac| mac == record.key.mac())
            && self.live.owner(record.owner).is_some()
    }
}

/// Whether it was behind a circuit or a spoke that is down.
fn is_cut_off(tables: &Tables, record: Record) -> bool {
    let member = tables.members.get(record.owner.index());
    member.is_some_and(|it| !it.up && !it.mesh && it.vsi == Some(record.key.vsi()))
}

fn is_alive(tables: &Tables, record: Record) -> bool {
    let vsi = tables.vsis.get(record.key.vsi().index());
    tables.owner(record.owner).is_some() && vsi.is_some_and(|vsi| record.age <= vsi.policy.mac_age)
}
