//! Interfaces with several queues.

use std::net::Ipv4Addr;

use anyhow::Result;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use serde_json::json;
use softpe_lab::{Io, Network, wait_until};
use softpe_wire::ethernet::IPV4;

use crate::support::{Pair, on, output, skip};

const QUEUES: u32 = 4;
/// The sender's hash leaves a queue without any of them once in 10^12 runs.
const FLOWS: u8 = 100;

on_both!(two_workers_serve_every_flow);

#[test]
fn one_worker_serves_every_queue() -> Result<()> {
    on(Io::AfXdp, &["ethtool"], |net| {
        let pair = every_flow_crosses(net, "")?;
        pair.pe1.wait_row("ports", json!({ "interface": "a", "queues": QUEUES }))?;
        let counters = output(&pair.pe1.node, "ethtool", &["-S", "a"])?;
        for queue in 0..QUEUES {
            let name = format!("rx_queue_{queue}_xdp_redirect: ");
            let frames = counters.lines().find_map(|line| line.trim().strip_prefix(&name));
            assert!(frames.is_some_and(|frames| frames != "0"), "queue {queue}: {counters}");
        }
        Ok(())
    })
}

fn two_workers_serve_every_flow(net: &Network) -> Result<()> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    match Vec::from_iter(cpus.take(2))[..] {
        [first, second] => {
            let pair = every_flow_crosses(net, &format!("dataplane.cpus = [{first}, {second}]"))?;
            pair.a.transfer(&pair.b, pair.b.ip, 1 << 20)
        }
        _ => skip("it needs two CPUs"),
    }
}

/// Sends flows that the kernel spreads over the queues, each way, and finds each one once.
fn every_flow_crosses(net: &Network, settings: &str) -> Result<Pair> {
    let pair = Pair::with_queues(net, QUEUES)?;
    pair.start(settings, "")?;
    for (from, to) in [(&pair.a, &pair.b), (&pair.b, &pair.a)] {
        let notes = Vec::from_iter((0..FLOWS).map(|flow| format!("flow {flow} to {}", to.name())));
        for (note, flow) in notes.iter().zip(100..) {
            let other = Ipv4Addr::new(203, 0, 113, flow).into();
            from.tap.send(&from.frame(to.mac).ethertype(IPV4).udp(
                from.ip.into(),
                other,
                note,
            )?)?;
        }
        wait_until("every flow", || Ok(to.tap.frames()?.len() >= notes.len()))?;
        from.fence(&[to])?;
        for note in &notes {
            assert_eq!(to.tap.count(note)?, 1, "{note}");
        }
    }
    Ok(pair)
}
