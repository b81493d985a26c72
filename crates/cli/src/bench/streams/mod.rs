//! `softpe bench streams`: a viewer keeps changing which of many streams it watches, and the root
//! follows by BGP.

mod studio;

use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::value_parser;
use serde::Serialize;
use softpe_lab::{Io, Network, interruption};

use self::studio::Studio;
use super::enter_namespaces;
use crate::output::{self, Table};

/// The load is sent in steps of this length, each with one frame of a stream that is watched.
const STEP: Duration = Duration::from_millis(10);
const STEPS_A_SECOND: u32 = 100;
const ROWS: u32 = 12;
/// The root meters into two tables by turns, a second each, whose pages are resident once used.
const WARM_UP: Duration = Duration::from_secs(3);
/// What a PE's resident memory may gain in the second half of the load. In the first its tables
/// find their size.
const FLAT_KIB: u64 = 1024;

#[derive(clap::Args)]
pub struct Args {
    /// How many streams are watched at any time. The root has half as many again
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(10..=10_000))]
    streams: u32,
    /// Joins and leaves a second, half of each
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(2..=4000))]
    changes: u32,
    /// How long the load lasts
    #[arg(long, default_value_t = 60, value_parser = value_parser!(u32).range(1..=200))]
    seconds: u32,
}

/// One stretch of the load.
#[derive(Serialize)]
struct Row {
    /// When it ended.
    seconds: f64,
    changes_per_second: f64,
    /// Processor seconds for each second of it, over all threads.
    leaf_cpu: f64,
    root_cpu: f64,
    leaf_resident_mib: f64,
    root_resident_mib: f64,
}

pub fn run(args: &Args, json: bool) -> Result<ExitCode> {
    let binary = enter_namespaces()?;
    let rows = Network::run(&binary, Io::Auto, |network| measure(network, args));
    if let Some(signal) = interruption() {
        return Ok(ExitCode::from(128 + signal as u8));
    }
    let (rows, resident) = rows?;
    let mut table = Table::new(">SECONDS >CHANGES/S >LEAF-CPU >ROOT-CPU >LEAF-MIB >ROOT-MIB");
    for row in &rows {
        let [seconds, changes] = [row.seconds, row.changes_per_second].map(|it| format!("{it:.0}"));
        let [leaf_cpu, root_cpu] = [row.leaf_cpu, row.root_cpu].map(|it| format!("{it:.3}"));
        let [leaf_mib, root_mib] =
            [row.leaf_resident_mib, row.root_resident_mib].map(|it| format!("{it:.1}"));
        table.row(&[&seconds, &changes, &leaf_cpu, &root_cpu, &leaf_mib, &root_mib]);
    }
    match json {
        true => output::print_json(&rows)?,
        false => output::print(table)?,
    }
    check_flat(resident)?;
    Ok(ExitCode::SUCCESS)
}

/// The resident KiB of the leaf and of the root, half way through the load and at its end.
type Resident = [[u64; 2]; 2];

fn check_flat([half_way, end]: Resident) -> Result<()> {
    for (pe, name) in ["leaf", "root"].into_iter().enumerate() {
        let gain = end[pe].saturating_sub(half_way[pe]);
        ensure!(
            gain <= FLAT_KIB,
            "the {name} gained {gain} KiB in the second half of the load, and may gain {FLAT_KIB}"
        );
    }
    Ok(())
}

/// The watched streams are a window that moves round all that the root has.
fn measure(
    network: &Network,
    &Args { streams, changes, seconds }: &Args,
) -> Result<(Vec<Row>, Resident)> {
    let studio = Studio::start(network, streams + streams / 2)?;
    for first in (0..streams).step_by(100) {
        studio.report(first..streams.min(first + 100), true)?;
    }
    // In this round the watched streams may pass before they have left the pseudowire.
    studio.wait_for_exactly(0..streams)?;
    let warm = Instant::now() + WARM_UP.min(Duration::from_secs(seconds.into()) / 4);
    while Instant::now() < warm {
        studio.wait_for_exactly(0..streams)?;
    }

    let (steps, start) = (seconds * STEPS_A_SECOND, Instant::now());
    let (mut rows, mut moved, mut arrived) = (Vec::new(), 0, 0);
    let mut before = (start, moved, studio.usage()?);
    let mut half_way = before.2;
    for step in 1..=steps {
        ensure!(interruption().is_none(), "interrupted");
        thread::sleep((STEP * step).saturating_sub(start.elapsed()));
        while moved < step * changes / 2 / STEPS_A_SECOND {
            studio.report(moved..moved + 1, false)?;
            studio.report(moved + streams..moved + streams + 1, true)?;
            moved += 1;
        }
        studio.play(moved + streams / 2)?;
        arrived += studio.viewed()?.len();
        if step == steps / 2 {
            half_way = studio.usage()?;
        }
        if step % (seconds.div_ceil(ROWS) * STEPS_A_SECOND) == 0 || step == steps {
            let now = (Instant::now(), moved, studio.usage()?);
            let elapsed = (now.0 - before.0).as_secs_f64();
            let [leaf_cpu, root_cpu] =
                [0, 1].map(|pe| (now.2[pe].0 - before.2[pe].0).as_secs_f64() / elapsed);
            let [leaf_resident_mib, root_resident_mib] = now.2.map(|(_, kib)| kib as f64 / 1024.0);
            rows.push(Row {
                seconds: (now.0 - start).as_secs_f64(),
                changes_per_second: f64::from(2 * (moved - before.1)) / elapsed,
                leaf_cpu,
                root_cpu,
                leaf_resident_mib,
                root_resident_mib,
            });
            before = now;
        }
    }
    studio.fence()?;
    arrived += studio.viewed()?.len();
    ensure!(arrived == steps as usize, "{arrived} of {steps} frames arrived under the load");
    studio.wait_for_exactly(moved..moved + streams)?;
    Ok((rows, [half_way, before.2].map(|usage| usage.map(|(_, kib)| kib))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_that_grows_at_either_pe_fails_the_run() {
        assert!(check_flat([[9000, 9000], [8000, 9000 + FLAT_KIB]]).is_ok());
        for (end, name) in [([11_000, 9000], "leaf"), ([9000, 11_000], "root")] {
            let error = check_flat([[9000, 9000], end]).unwrap_err().to_string();
            assert!(error.contains(&format!("{name} gained 2000 KiB")), "{error}");
        }
    }
}
