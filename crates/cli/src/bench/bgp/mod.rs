//! `softpe bench bgp`: a PE is given the routes of many remote PEs in many services.

mod measure;
mod reflector;

use std::process::ExitCode;

use anyhow::Result;
use clap::value_parser;
use serde::Serialize;
use softpe_lab::{Io, Network, interruption};

use super::enter_namespaces;
use crate::output::{self, Table};
use measure::{Outcome, measure};
pub(super) use measure::{Rig, Size};

#[derive(clap::Args)]
pub struct Args {
    /// How many services the PE has
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u16).range(1..=4094))]
    services: u16,
    /// How many remote PEs each service has
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u8).range(1..=200))]
    pes: u8,
    /// How many times to measure each size
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u16).range(1..=100))]
    rounds: u16,
}

/// Medians, but for the slowest round's time and the largest round's memory.
#[derive(Serialize)]
struct Row {
    services: u16,
    pes: u8,
    routes: u32,
    seconds: f64,
    worst_seconds: f64,
    peak_resident_mib: u64,
    one_more_route_ms: f64,
}

pub fn run(&Args { services, pes, rounds }: &Args, json: bool) -> Result<ExitCode> {
    let binary = enter_namespaces()?;
    let mut sizes =
        vec![Size { services: 1, pes: 1 }, Size { services: 1, pes }, Size { services, pes }];
    sizes.dedup();
    let row = |size: Size| {
        let round = |_| Network::run(&binary, Io::Auto, |network| measure(network, size));
        Ok(Row::new(size, &(0..rounds).map(round).collect::<Result<Vec<_>>>()?))
    };
    let rows: Result<Vec<_>> = sizes.into_iter().map(row).collect();
    if let Some(signal) = interruption() {
        return Ok(ExitCode::from(128 + signal as u8));
    }
    let rows = rows?;
    let mut table = Table::new(">SERVICES >PES >ROUTES >SECONDS >WORST >PEAK-MIB >ONE-MORE-MS");
    for row in &rows {
        let [median, worst, one_more] =
            [row.seconds, row.worst_seconds, row.one_more_route_ms].map(|it| format!("{it:.3}"));
        let Row { services, pes, routes, peak_resident_mib, .. } = row;
        table.row(&[services, pes, routes, &median, &worst, peak_resident_mib, &one_more]);
    }
    match json {
        true => output::print_json(&rows)?,
        false => output::print(table)?,
    }
    Ok(ExitCode::SUCCESS)
}

impl Row {
    fn new(Size { services, pes }: Size, rounds: &[Outcome]) -> Self {
        let mut all = Vec::from_iter(rounds.iter().map(|round| round.all_routes));
        let mut one_more = Vec::from_iter(rounds.iter().map(|round| round.one_more));
        all.sort_unstable();
        one_more.sort_unstable();
        Self {
            services,
            pes,
            routes: u32::from(services) * u32::from(pes),
            seconds: all[rounds.len() / 2].as_secs_f64(),
            worst_seconds: all[rounds.len() - 1].as_secs_f64(),
            peak_resident_mib: rounds.iter().map(|it| it.peak_kib / 1024).max().unwrap_or(0),
            one_more_route_ms: one_more[rounds.len() / 2].as_secs_f64() * 1e3,
        }
    }
}
