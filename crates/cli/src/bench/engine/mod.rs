//! `softpe bench engine`. docs/performance.md gives the method.

mod measure;
mod multicast;
mod plan;
mod rig;
mod scenario;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use self::measure::Upheaval;
use self::scenario::{Lan, Scenario};
use crate::output::{self, Table};

const SIZES: [u64; 3] = [1000, 100_000, 1_000_000];

type Build = fn(Lan) -> Scenario;

/// The scenarios that VPP was measured on, and their targets in nanoseconds at each size.
const TARGETS: [(&str, Build, [f64; 3]); 4] = [
    ("encap", Lan::encap, [29.0, 59.0, 71.0]),
    ("decap", Lan::decap, [21.0, 50.0, 69.0]),
    ("tree", Lan::tree, [24.0, 40.0, 51.0]),
    ("flood8", Lan::flood8, [250.0, 290.0, 290.0]),
];

#[derive(clap::Args)]
pub struct Args {
    /// Run only these scenarios, as the first column names them [default: all]
    #[arg(value_name = "SCENARIO")]
    scenarios: Vec<String>,
    /// Run only with this many addresses learned
    #[arg(long)]
    macs: Option<u64>,
    /// The length of each of a measurement's seven rounds
    #[arg(long, value_name = "MS", default_value_t = 100, value_parser = clap::value_parser!(u64).range(1..=5000))]
    round_ms: u64,
}

#[derive(Clone, Copy)]
enum Kind {
    Cost {
        target: Option<f64>,
    },
    /// The cost, and its ratio to the same work in one VSI.
    Spread,
    /// The cost, and its ratio to this work, which lacks one feature.
    Feature(Build),
    Scaling,
    Stall(Upheaval),
}

struct Case {
    name: &'static str,
    build: Build,
    lan: Lan,
    kind: Kind,
}

/// One measurement. What does not apply to it is null.
#[derive(Default, Serialize)]
struct Row {
    scenario: &'static str,
    macs: u64,
    frame_bytes: usize,
    /// The median of the rounds.
    ns_per_frame: f64,
    min_ns: Option<f64>,
    max_ns: Option<f64>,
    target_ns: Option<f64>,
    floor_ns: Option<f64>,
    floor_ratio: Option<f64>,
    /// Frames that were timed and checked.
    frames: u64,
    table_bytes_per_mac: Option<f64>,
    /// The cost over that of `vsis-1`.
    one_vsi_ratio: Option<f64>,
    /// The cost over that with snooping or metering off. Other scenarios do not have the field.
    #[serde(skip_serializing_if = "Option::is_none")]
    off_ratio: Option<f64>,
    /// Two workers' rate over one's.
    speedup: Option<f64>,
    longest_batch_us: Option<f64>,
    /// How long the change to the tables took, beside the worker.
    change_ms: Option<f64>,
}

fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    let mut add = |name, build: Build, lan, kind| cases.push(Case { name, build, lan, kind });
    for (name, build, targets) in TARGETS {
        for (macs, target) in SIZES.into_iter().zip(targets) {
            add(name, build, Lan::of(macs), Kind::Cost { target: Some(target) });
        }
    }
    let ([small, medium, large], cost) = (SIZES.map(Lan::of), Kind::Cost { target: None });
    for lan in [small, large] {
        add("encap-mixed", |lan| lan.mixed(plan::ACCESS), lan, cost);
    }
    for lan in [small, large] {
        add("decap-mixed", |lan| lan.mixed(plan::CORE), lan, cost);
    }
    add("selective", Lan::selective, small, cost);
    add("snooped", Lan::snooped, small, Kind::Feature(Lan::streams_in));
    add("metered", |lan| lan.streams_out().metered(), small, Kind::Feature(Lan::streams_out));
    add("metered-selective", |lan| lan.selective().metered(), small, Kind::Feature(Lan::selective));
    add("e-tree", Lan::e_tree, small, cost);
    add("swap", |lan| lan.transit(1), Lan::of(0), cost);
    add("replicate4", |lan| lan.transit(4), Lan::of(0), cost);
    add("vsis-1", |lan| lan.spread(1), medium, cost);
    add("vsis-4000", |lan| lan.spread(4000), medium, Kind::Spread);
    add("learn", Lan::learn, small, cost);
    let long = ["encap-1500", "decap-1500", "tree-1500", "flood8-1500"];
    for (name, (_, build, _)) in long.into_iter().zip(TARGETS) {
        add(name, build, Lan { len: 1500, ..small }, cost);
    }
    for lan in [small, large] {
        add("two-workers", Lan::encap, lan, Kind::Scaling);
    }
    // Forgotten destinations are flooded, and without the decoy that gives the same one copy.
    let lan = Lan { decoy: false, ..large };
    add("stall-none", Lan::encap, lan, Kind::Stall(Upheaval::Nothing));
    add("stall-age", Lan::encap, lan, Kind::Stall(Upheaval::Age));
    add("stall-flush", Lan::encap, lan, Kind::Stall(Upheaval::Flush));
    add("stall-commands", Lan::encap, lan, Kind::Stall(Upheaval::Commands));
    cases
}

pub fn run(args: &Args, json: bool) -> Result<ExitCode> {
    let mut cases = cases();
    let mut names: Vec<_> = cases.iter().map(|case| case.name).collect();
    names.dedup();
    for name in &args.scenarios {
        let known = names.contains(&name.as_str());
        ensure!(known, "no scenario {name:?}: choose from {}", names.join(", "));
    }
    cases.retain(|case| {
        (args.scenarios.is_empty() || args.scenarios.iter().any(|name| name == case.name))
            && args.macs.is_none_or(|macs| macs == case.lan.stations)
    });
    ensure!(
        !cases.is_empty(),
        "nothing is measured with that many addresses: try one of {SIZES:?}"
    );

    let cpus = softpe_ports::allowed_cpus()?.last_chunk::<2>().copied();
    let time = Duration::from_millis(args.round_ms);
    let progress = ProgressBar::new(cases.len() as u64)
        .with_style(ProgressStyle::with_template("{bar:40} {pos}/{len} {msg}")?);
    let mut rows = Vec::new();
    for Case { name, build, lan, kind } in cases {
        progress.set_message(name);
        let scenario = build(lan);
        let row = match (kind, cpus) {
            (Kind::Cost { target }, _) => {
                measure::cost(&scenario, time).map(|row| Row { target_ns: target, ..row })
            }
            (Kind::Spread, _) => measure::against(&scenario, &lan.spread(1), time)
                .map(|(row, ratio)| Row { one_vsi_ratio: Some(ratio), ..row }),
            (Kind::Feature(off), _) => measure::against(&scenario, &off(lan), time)
                .map(|(row, ratio)| Row { off_ratio: Some(ratio), ..row }),
            (Kind::Scaling, Some(cpus)) => measure::scaling(&scenario, time, cpus),
            (Kind::Stall(upheaval), Some(cpus)) => measure::stall(&scenario, upheaval, cpus),
            (_, None) => {
                progress.suspend(|| output::note(format_args!("{name} needs two CPUs: left out")));
                continue;
            }
        };
        let row = row.with_context(|| format!("{name} with {} addresses", lan.stations))?;
        rows.push(Row { scenario: name, macs: lan.stations, frame_bytes: lan.len, ..row });
        progress.inc(1);
    }
    progress.finish_and_clear();
    if json {
        output::print_json(&rows)?
    } else {
        output::print(table(&rows))?
    }
    Ok(ExitCode::SUCCESS)
}

fn table(rows: &[Row]) -> Table {
    let mut table = Table::new("SCENARIO >MACS >NS/FRAME >RANGE >TARGET >FLOOR >xFLOOR NOTE");
    let number = |value: Option<f64>| value.map_or(String::new(), |value| format!("{value:.1}"));
    for row in rows {
        let range = row.min_ns.zip(row.max_ns).map(|(min, max)| format!("{min:.1}-{max:.1}"));
        let notes = [
            row.target_ns
                .filter(|target| row.ns_per_frame > *target)
                .map(|_| "above target".into()),
            row.one_vsi_ratio.map(|ratio| format!("{ratio:.2} times one VSI")),
            row.off_ratio.map(|ratio| format!("{ratio:.2} times with it off")),
            row.speedup.map(|speedup| format!("{speedup:.2} times one worker")),
            row.table_bytes_per_mac.map(|bytes| format!("{bytes:.1} bytes a MAC")),
            row.longest_batch_us
                .zip(row.change_ms)
                .map(|(us, ms)| format!("longest batch {us:.0} us in {ms:.0} ms")),
        ];
        table.row(&[
            &row.scenario,
            &row.macs,
            &number(Some(row.ns_per_frame)),
            &range.unwrap_or_default(),
            &row.target_ns.map_or(String::new(), |target| target.to_string()),
            &number(row.floor_ns),
            &number(row.floor_ratio),
            &output::join(notes.into_iter().flatten(), ", "),
        ]);
    }
    table
}
