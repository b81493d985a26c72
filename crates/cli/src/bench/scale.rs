//! `softpe bench scale`: one PE is filled with services, routes, addresses and streams, at a tenth
//! of the size and at all of it.

use std::net::Ipv4Addr;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::value_parser;
use serde::Serialize;
use softpe_lab::{Frame, Io, Network, fence, interruption, wait_until};
use softpe_wire::Mac;

use super::bgp::{Rig, Size};
use super::enter_namespaces;
use crate::output::{self, Table};

const MACS_A_SERVICE: u32 = 250;
const FIRST_GROUP: Ipv4Addr = Ipv4Addr::new(232, 1, 0, 0);
/// Frames that are sent before they are waited for.
const BURST: usize = 200;

#[derive(clap::Args)]
pub struct Args {
    /// How many services the PE has. For each it gets 250 addresses and 2.5 streams
    #[arg(long, default_value_t = 4000, value_parser = value_parser!(u16).range(10..=4094))]
    services: u16,
    /// How many remote PEs each service has
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u8).range(10..=200))]
    pes: u8,
}

#[derive(Serialize)]
struct Row {
    services: u16,
    pes: u8,
    macs: u32,
    streams: u32,
    /// The PE's processor time for each stage, over all threads.
    start_seconds: f64,
    routes_seconds: f64,
    macs_seconds: f64,
    streams_seconds: f64,
    reload_seconds: f64,
    peak_resident_mib: u64,
}

pub fn run(&Args { services, pes }: &Args, json: bool) -> Result<ExitCode> {
    let binary = enter_namespaces()?;
    let row = |(services, pes)| {
        Network::run(&binary, Io::Auto, |network| measure(network, Size { services, pes }))
    };
    let sizes = [(services / 10, pes), (services, pes / 10), (services, pes)];
    let rows: Result<Vec<_>> = sizes.into_iter().map(row).collect();
    if let Some(signal) = interruption() {
        return Ok(ExitCode::from(128 + signal as u8));
    }
    let rows = rows?;
    let mut table = Table::new(
        ">SERVICES >PES >MACS >STREAMS >START-S >ROUTES-S >MACS-S >STREAMS-S >RELOAD-S >PEAK-MIB",
    );
    for row in &rows {
        let Row { services, pes, macs, streams, peak_resident_mib: peak, .. } = row;
        let [a, b, c, d, e] = [
            row.start_seconds,
            row.routes_seconds,
            row.macs_seconds,
            row.streams_seconds,
            row.reload_seconds,
        ]
        .map(|it| format!("{it:.3}"));
        table.row(&[services, pes, macs, streams, &a, &b, &c, &d, &e, peak]);
    }
    match json {
        true => output::print_json(&rows)?,
        false => output::print(table)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn measure(network: &Network, size: Size) -> Result<Row> {
    let Size { services, pes } = size;
    let (macs, streams) = (u32::from(services) * MACS_A_SERVICE, u32::from(services) * 5 / 2);
    let sends = (0..streams).map(|it| format!("{{ tree = 'hd', group = '{}' }},\n", group(it)));
    let first = format!("send = [\n{}]\n", String::from_iter(sends));
    let tree = "tree = [{ name = 'hd', signal = 'ingress-replication', switchover-delay = 0 }]\n";
    let mut rig = Rig::start(network, size, tree, &first)?;
    let cpu = |rig: &Rig| rig.pe.process(|process| Ok(process.cpu_time()?.as_secs_f64()));
    let start_seconds = cpu(&rig)?;
    let timed = |rig: &mut Rig, stage: &dyn Fn(&mut Rig) -> Result<()>| {
        let before = cpu(rig)?;
        stage(rig)?;
        anyhow::Ok(cpu(rig)? - before)
    };

    let routes_seconds = timed(&mut rig, &|rig| rig.load().map(drop))?;
    // This teaches the PE the trunk's address, and one behind each pseudowire.
    let macs_seconds = timed(&mut rig, &|rig| {
        (1..=services).try_for_each(|service| rig.check(service).and_then(|()| learn(rig, service)))
    })?;
    let learned = rig.pe.status()?["macs"].take();
    ensure!(learned == macs, "the PE has learned {learned} of {macs} addresses");
    let streams_seconds = timed(&mut rig, &|rig| watch(rig, streams))?;
    let reload_seconds = timed(&mut rig, &|rig| rig.pe.command(&["reload"]).map(drop))?;
    rig.check(services)?;
    let peak_resident_mib = rig.pe.process(|process| process.peak_resident_kib())? / 1024;
    Ok(Row {
        services,
        pes,
        macs,
        streams,
        start_seconds,
        routes_seconds,
        macs_seconds,
        streams_seconds,
        reload_seconds,
        peak_resident_mib,
    })
}

fn group(stream: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_GROUP.to_bits() + stream)
}

/// Waits until the PE has dealt with all that the trunk has sent.
fn drain(rig: &Rig, service: u16) -> Result<()> {
    let marker = rig.trunk.frame(rig.size.site(service, 0).station()).vlan(service);
    fence(|note| rig.trunk.tap.send(&marker.clone().note(note)), &[&rig.core])
}

/// Fills a service up with stations on the trunk. They send to each other, so nothing leaves.
fn learn(rig: &Rig, service: u16) -> Result<()> {
    for station in u32::from(rig.size.pes) + 1..MACS_A_SERVICE {
        let frame = Frame::new(rig.trunk.mac, Mac([6, 1, 0, 0, 0, station as u8]));
        rig.trunk.tap.send(&frame.vlan(service).note("station"))?;
    }
    drain(rig, service)
}

/// The PEs of the first service take turns to ask for a stream, and each must reach its PE alone.
fn watch(rig: &mut Rig, streams: u32) -> Result<()> {
    let (size, root) = (rig.size, rig.pe.id);
    size.sites(1).try_for_each(|site| rig.reflector.answer(site, root, None))?;
    for stream in 0..streams {
        rig.reflector.answer(size.site(1, stream), root, Some(group(stream)))?;
    }
    rig.reflector.send()?;
    // Until its answer is read a stream may go to every PE, so the last is tried alone.
    let bursts = Vec::from_iter((0..streams).rev());
    [&bursts[..1]].into_iter().chain(bursts.chunks(BURST)).try_for_each(|burst| {
        let due = Vec::from_iter(burst.iter().map(|it| size.site(1, *it).labels()));
        wait_until(&format!("stream {} to go to its PE alone", burst[0]), || {
            rig.core.clear()?;
            for stream in burst {
                rig.trunk.tap.send(&rig.trunk.stream(Some(1), group(*stream), "stream")?)?;
            }
            drain(rig, 1)?;
            Ok(Vec::from_iter(rig.core.copies("stream")?.iter().map(Frame::labels)) == due)
        })
    })
}
