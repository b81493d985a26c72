//! `softpe bench ldp`: two routers signal many pseudowires to each other.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::value_parser;
use serde::Serialize;
use serde_json::json;
use softpe_lab::{Io, Network, Router, interruption, wait_until};

use super::enter_namespaces;
use crate::output::{self, Table};

#[derive(clap::Args)]
pub struct Args {
    /// How many pseudowires to signal, each in a service of its own
    #[arg(long, value_name = "COUNT", value_delimiter = ',', default_value = "4000")]
    #[arg(value_parser = value_parser!(u16).range(2..=4094))]
    pseudowires: Vec<u16>,
    /// How many times to measure each count
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u16).range(1..=100))]
    rounds: u16,
}

/// The median round, and the slowest one's time.
#[derive(Serialize)]
struct Row {
    pseudowires: u16,
    seconds: f64,
    worst_seconds: f64,
    /// Until a frame crossed the last service.
    frame_seconds: f64,
    /// Of the larger router.
    resident_mib: u64,
}

pub fn run(args: &Args, json: bool) -> Result<ExitCode> {
    let binary = enter_namespaces()?;
    let row = |&pseudowires: &u16| {
        let round = |_| Network::run(&binary, Io::Auto, |network| measure(network, pseudowires));
        let mut rounds = (0..args.rounds).map(round).collect::<Result<Vec<_>>>()?;
        rounds.sort_unstable();
        let ((median, frame, kib), (worst, ..)) =
            (rounds[rounds.len() / 2], rounds[rounds.len() - 1]);
        let [seconds, worst_seconds, frame_seconds] =
            [median, worst, frame].map(|it| it.as_secs_f64());
        Ok(Row { pseudowires, seconds, worst_seconds, frame_seconds, resident_mib: kib / 1024 })
    };
    let rows: Result<Vec<_>> = args.pseudowires.iter().map(row).collect();
    if let Some(signal) = interruption() {
        return Ok(ExitCode::from(128 + signal as u8));
    }
    let rows = rows?;
    let mut table = Table::new(">PSEUDOWIRES >SECONDS >WORST >FRAME >MIB");
    for row in &rows {
        let [median, worst, frame] =
            [row.seconds, row.worst_seconds, row.frame_seconds].map(|it| format!("{it:.3}"));
        table.row(&[&row.pseudowires, &median, &worst, &frame, &row.resident_mib]);
    }
    match json {
        true => output::print_json(&rows)?,
        false => output::print(table)?,
    }
    Ok(ExitCode::SUCCESS)
}

/// The time until both routers have listed every pseudowire as up, the time until the first frame,
/// and the resident memory in KiB. The clock starts at the routes that let the session open.
fn measure(network: &Network, count: u16) -> Result<(Duration, Duration, u64)> {
    let (pe1, pe2) = (network.router("pe1", 1)?, network.router("pe2", 2)?);
    let _link = pe1.link(&pe2)?;
    let (a, b) = (pe1.host("a", 1)?, pe2.host("b", 2)?);
    let _trunks = [pe1.host("trunk", 1)?, pe2.host("trunk", 2)?];
    let ends = [(&pe1, &pe2), (&pe2, &pe1)];
    for ((pe, peer), host) in ends.into_iter().zip([&a, &b]) {
        pe.configure(&configuration(count, peer, host.name()))?;
        pe.spawn(&[])?;
    }
    for (pe, peer) in ends {
        pe.wait_ready()?;
        let heard = json!({ "lsr-id": peer.id, "transport-address": peer.id, "state": "down" });
        pe.wait_row("ldp neighbors", heard)?;
    }

    let start = Instant::now();
    ends.iter().try_for_each(|(pe, peer)| pe.route(peer, peer))?;
    // Asking for the whole list would slow the routers down, so that waits for the last service.
    wait_until("a frame in the last service", || {
        a.broadcast("signalled")?;
        Ok(b.tap.count("signalled")? > 0)
    })?;
    let frame = start.elapsed();
    for (pe, _) in ends {
        let listed = pe.wait_show("pw", "all up", |rows| {
            rows.iter().all(|pw| pw["state"] == "up").then_some(rows.len())
        })?;
        ensure!(listed == usize::from(count), "{} has {listed} pseudowires", pe.name());
    }
    let taken = start.elapsed();
    let [one, two] = [&pe1, &pe2].map(|pe| pe.process(|process| process.resident_kib()));
    Ok((taken, frame, one?.max(two?)))
}

/// Each service has a VLAN of the trunk, but the last has the host.
fn configuration(count: u16, peer: &Router, host: &str) -> String {
    let service = |id| {
        let ac = if id == count { format!("'{host}'") } else { format!("'trunk', vlan = {id}") };
        let pw = format!("peer = '{}', pw-id = {id}", peer.id);
        format!("[[vpls]]\nname = 's{id:04}'\nac = [{{ interface = {ac} }}]\npw = [{{ {pw} }}]\n")
    };
    format!("[ldp]\n{}", String::from_iter((1..=count).map(service)))
}
