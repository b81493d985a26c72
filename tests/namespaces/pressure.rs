//! Bursts, stalls and silence.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::json;
use softpe_lab::{Host, Network, Router, Signal, Veth, wait_until};

use crate::support::{Pair, Steady, local_service, no_buffer_has_leaked, shell, station};

on_both!(
    a_burst_drains_completely_and_no_buffer_leaks,
    a_stalled_port_does_not_block_the_others["ip", "tc"],
    a_frame_that_the_driver_drops_is_not_counted_as_sent,
    an_idle_router_sleeps,
);

fn counter(pe: &Router, interface: &str, name: &str) -> Result<u64> {
    let port = pe.wait_row("ports", json!({ "interface": interface }))?;
    port[name].as_u64().with_context(|| format!("no {name} in {port}"))
}

fn a_burst_drains_completely_and_no_buffer_leaks(net: &Network) -> Result<()> {
    let pe = net.router("pe", 1)?;
    let jumbo =
        |name, number| Host::with_veth(name, number, &pe.node, Veth { mtu: 9000, queues: 1 });
    let (a, b, c) = (jumbo("a", 1)?, jumbo("b", 2)?, jumbo("c", 3)?);
    pe.start(&(local_service("blue", &["a", "b", "c"]) + "mtu = 9000"))?;
    let received = |host: &Host| host.node.interface(Host::INTERFACE)?.received();

    // A stopped router finds the whole burst waiting, and nothing comes afterwards to push it on.
    let burst = |count: u64, len: usize| {
        pe.process(|process| process.signal(Signal::SIGSTOP))?;
        let frame = a.frame(b.mac).note("burst").padded(len);
        (0..count).try_for_each(|_| a.tap.send(&frame))?;
        pe.process(|process| process.signal(Signal::SIGCONT))
    };
    let mut sent = 0;
    for (count, len) in [(1, 60), (257, 60), (300, 1514), (100, 9014)] {
        burst(count, len)?;
        sent += count;
        wait_until(&format!("{count} frames of {len} bytes"), || {
            Ok((received(&b)?, received(&c)?) == (sent, sent))
        })?;
    }

    // More than any queue holds: each frame is delivered or counted.
    for (count, len) in [(20_000, 60), (2_000, 9014)] {
        burst(count, len)?;
        sent += count;
        wait_until("every frame to be accounted for", || {
            let dropped = counter(&pe, "a", "drops")?;
            Ok(dropped > 0 && [received(&b)?, received(&c)?] == [sent - dropped; 2])
        })?;
    }
    no_buffer_has_leaked(&pe)
}

fn a_stalled_port_does_not_block_the_others(net: &Network) -> Result<()> {
    let pe = net.router("pe", 1)?;
    let (a, b, slow) = (pe.host("a", 1)?, pe.host("b", 2)?, pe.host("slow", 3)?);
    let (c, d) = (pe.host("c", 4)?, pe.host("d", 5)?);
    // A frame is done with only when it leaves this queue, which none does.
    shell(
        &slow.node,
        "ip link add name bridge up type bridge mcast_snooping 0
        ip link add name queue up type veth peer name end; ip link set dev end up
        ip link set dev eth0 master bridge; ip link set dev queue master bridge
        tc qdisc add dev queue root tbf rate 8bit burst 1600 limit 100000000",
    )?;
    slow.node.interface("queue")?.wait_running()?;
    pe.start(&(local_service("red", &["c", "d"]) + &local_service("blue", &["a", "b", "slow"])))?;

    let at_b = b.node.interface(Host::INTERFACE)?;
    Steady::new(&c, &d)?.loses_nothing(|| {
        // More than there are buffers.
        for sent in (200..=12_000).step_by(200) {
            (0..200).try_for_each(|_| a.send(station(1), "flood"))?;
            wait_until("the flood to reach b", || Ok(at_b.received()? == sent))?;
        }
        Ok(())
    })?;
    pe.wait_row("drops", json!({ "port": "slow", "reason": "tx-full" }))?;
    assert_eq!(counter(&pe, "slow", "tx-frames")? + counter(&pe, "slow", "drops")?, 12_000);
    sleeps(&pe)?;

    shell(&slow.node, "tc qdisc del dev queue root")?;
    slow.tap.clear()?;
    wait_until("the port to send again", || {
        a.broadcast("again")?;
        Ok(slow.tap.count("again")? > 0)
    })?;
    no_buffer_has_leaked(&pe)
}

/// A veth drops what is too long for its other end.
fn a_frame_that_the_driver_drops_is_not_counted_as_sent(net: &Network) -> Result<()> {
    let pe = net.router("pe", 1)?;
    let (a, b) = (pe.host("a", 1)?, pe.host("b", 2)?);
    b.node.interface(Host::INTERFACE)?.set_mtu(1000)?;
    pe.start(&local_service("blue", &["a", "b"]))?;
    pe.process(|process| process.signal(Signal::SIGSTOP))?;
    for len in [1400, 100, 1401, 1402, 200, 1403] {
        a.tap.send(&a.frame(b.mac).note("sized").padded(len))?;
    }
    pe.process(|process| process.signal(Signal::SIGCONT))?;
    pe.wait_row("drops", json!({ "port": "b", "reason": "tx-error", "frames": 4 }))?;
    pe.wait_row("ports", json!({ "interface": "b", "tx-frames": 2, "tx-bytes": 300 }))?;
    assert_eq!(b.tap.count("sized")?, 2);
    Ok(())
}

fn an_idle_router_sleeps(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    pair.start("", "")?;
    pair.a.transfer(&pair.b, pair.b.ip, 1 << 18)?;
    sleeps(&pair.pe1)
}

/// Waits for a second in which the router uses less than 1% of a core.
fn sleeps(pe: &Router) -> Result<()> {
    let (used, mut share) = (|| pe.process(|process| process.cpu_time()), 0.0);
    let slept = wait_until("a quiet second", || {
        let (start, before) = (Instant::now(), used()?);
        thread::sleep(Duration::from_secs(1));
        share = (used()? - before).div_duration_f64(start.elapsed());
        Ok(share < 0.01)
    });
    slept.with_context(|| format!("it used {:.1}% of a core", 100.0 * share))
}
