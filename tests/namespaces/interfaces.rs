//! What softpe does to its interfaces, and what it leaves behind.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;
use softpe_lab::{Io, Load, Network, Router, Signal, fence, wait_until};

use crate::support::{Pair, local_service, on, shell};

on_both!(
    interfaces_are_put_back_on_exit["ethtool", "ip", "tc"],
    a_restart_follows_kill_9_at_once_and_puts_the_offloads_back["ethtool", "ip", "tc"],
    the_host_neither_speaks_nor_hears_on_a_circuit,
);

/// All that the kernel tells of pe1's two interfaces.
fn state(pair: &Pair) -> Result<String> {
    let each = "ethtool -k $name; ip -d link show dev $name; tc qdisc show dev $name";
    shell(&pair.pe1.node, &format!("for name in a pe2; do {each}; done"))
}

fn interfaces_are_put_back_on_exit(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    // What the operator had turned off stays off.
    shell(&pair.pe1.node, "ethtool -K a gro on; ethtool -K pe2 rxvlan off")?;
    let before = state(&pair)?;
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        pair.start_pe1("", "")?;
        let circuit = shell(&pair.pe1.node, "ethtool -k a; ip -d link show dev a")?;
        let changes = ["generic-receive-offload: off", "rx-vlan-offload: off", "promiscuity 1"];
        for change in changes.into_iter().chain(["rx-vlan-stag-hw-parse: off"]) {
            assert!(circuit.contains(change), "no {change} in {circuit}");
        }
        assert!(pair.pe1.stop(signal)?.success());
        assert_eq!(state(&pair)?, before);
        assert!(!pair.pe1.socket_path().exists());
    }
    Ok(())
}

fn a_restart_follows_kill_9_at_once_and_puts_the_offloads_back(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    shell(&pair.pe1.node, "ethtool -K a gro on")?;
    let before = state(&pair)?;
    pair.start("", "")?;
    for _ in 0..3 {
        pair.pe1.stop(Signal::SIGKILL)?;
        // With --strict, a port that fails to open ends the run.
        pair.pe1.spawn(&["--strict"])?;
        pair.pe1.wait_up()?;
        pair.a.fence(&[&pair.b])?;
    }

    pair.pe1.stop(Signal::SIGKILL)?;
    let left = state(&pair)?;
    for trace in ["prog/xdp", "promiscuity 1", "allmulti 1", "clsact"] {
        assert!(!left.contains(trace), "{trace} in {left}");
    }
    pair.pe1.node.interface("a")?.tap()?.send(&pair.b.frame(pair.a.mac).note("from the host"))?;
    pair.a.tap.expect("from the host")?;

    pair.start_pe1("", "")?;
    pair.pe1.stop(Signal::SIGTERM)?;
    assert_eq!(state(&pair)?, before);
    Ok(())
}

#[test]
fn another_owners_xdp_program_is_reported_and_left_alone() -> Result<()> {
    on(Io::Auto, &["ip"], |net| {
        let pe = net.router("pe", 1)?;
        let (a, b, c) = (pe.host("a", 1)?, pe.host("b", 2)?, pe.host("c", 3)?);
        let program = |pe: &Router| -> Result<String> {
            let link = shell(&pe.node, "ip link show dev a")?;
            let id = link.split_once("prog/xdp id ").and_then(|(_, rest)| rest.split(' ').next());
            Ok(id.with_context(|| format!("no program in {link}"))?.into())
        };
        let owner = Load::new((&pe.node, "a"), &[])?;
        let id = program(&pe)?;
        pe.configure(&local_service("blue", &["a", "b", "c"]))?;
        pe.spawn(&[])?;
        pe.wait_ready()?;
        let port = pe.wait_row("ports", json!({ "interface": "a", "state": "down" }))?;
        assert!(port["reason"].to_string().contains(&format!("XDP program, id {id};")), "{port}");
        b.fence(&[&c])?;
        assert_eq!(program(&pe)?, id);

        drop(owner);
        pe.wait_up()?;
        a.fence(&[&b])
    })
}

fn the_host_neither_speaks_nor_hears_on_a_circuit(net: &Network) -> Result<()> {
    let pe = net.router("pe", 1)?;
    let (a, b) = (pe.host("a", 1)?, pe.host("b", 2)?);
    pe.start(&local_service("blue", &["a", "b"]))?;
    let port = pe.node.interface("a")?;
    pe.node.sysctl("ipv6/conf/a/disable_ipv6", "0")?;
    port.add_address([203, 0, 113, 9], 24)?;
    port.set_neighbour(a.ip, a.mac)?;
    let socket = pe.node.enter(|| Ok(UdpSocket::bind("203.0.113.9:40000")?))?;
    socket.set_nonblocking(true)?;
    a.node.interface("eth0")?.set_neighbour([203, 0, 113, 9], port.mac()?)?;

    // Both keep trying, also while a change of MTU has the port closed.
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let chatter = scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                let _ = socket.send_to(b"<from the host>", (a.ip, 40000));
                a.send_udp([203, 0, 113, 9], "to the host")?;
                thread::sleep(Duration::from_millis(1));
            }
            anyhow::Ok(())
        });
        let changed = [1400, 1500].into_iter().try_for_each(|mtu| {
            port.set_mtu(mtu)?;
            pe.wait_row("ports", json!({ "interface": "a", "mtu": mtu, "state": "up" })).map(drop)
        });
        done.store(true, Ordering::Relaxed);
        changed.and(chatter.join().expect("it does not panic"))
    })?;
    wait_until("a's datagrams to be flooded", || Ok(b.tap.count("to the host")? > 0))?;
    b.fence(&[&a])?;
    let own = port.mac()?;
    assert_eq!(a.tap.frames()?.iter().filter(|frame| frame[6..12] == own.0).count(), 0);
    assert!(socket.recv(&mut [0; 64]).is_err(), "the host heard a customer");
    Ok(())
}

/// A macvlan gets each frame with the outer tag beside it, where generic XDP cannot see it.
#[test]
fn a_customers_own_tag_never_chooses_the_circuit_on_a_stacked_interface() -> Result<()> {
    on(Io::Auto, &["ip"], |net| {
        let pe = net.router("pe", 1)?;
        let (a, blue, red) = (pe.host("a", 1)?, pe.host("blue", 2)?, pe.host("red", 3)?);
        shell(&pe.node, "ip link add link a name trunk up type macvlan mode passthru")?;
        pe.start(
            r#"vpls = [
                { name = "blue", ac = [{ interface = "trunk", vlan = 10 }, { interface = "blue" }] },
                { name = "red", ac = [{ interface = "trunk", vlan = 20 }, { interface = "red" }] },
            ]"#,
        )?;
        a.tap.send(&a.frame(blue.mac).vlan(10).vlan(20).note("for blue"))?;
        fence(|note| a.tap.send(&a.frame(red.mac).vlan(20).vlan(20).note(note)), &[&red.tap])?;
        assert_eq!(red.tap.count("for blue")?, 0);
        assert_eq!(blue.tap.expect("for blue")?, a.frame(blue.mac).vlan(20).note("for blue"));
        Ok(())
    })
}

#[test]
fn af_xdp_is_refused_on_a_stacked_interface() -> Result<()> {
    on(Io::AfXdp, &["ip"], |net| {
        let pe = net.router("pe", 1)?;
        let _a = pe.host("a", 1)?;
        shell(&pe.node, "ip link add link a name trunk up type macvlan mode passthru")?;
        pe.configure(&local_service("blue", &["trunk"]))?;
        pe.spawn(&["--strict"])?;
        pe.process(|process| {
            process.wait_for_log("XDP on trunk (macvlan) would miss VLAN tags")?;
            assert_eq!(process.wait()?.code(), Some(1));
            Ok(())
        })
    })
}
