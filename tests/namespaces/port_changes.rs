//! Interfaces and next hops that change under a running router.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};
use softpe_lab::{Frame, Host, Io, Network, Router, Signal, Tap, Veth, wait_until};
use softpe_wire::Mac;

use crate::ldp::join;
use crate::support::{Pair, Steady, local_service, lsp, on, on_xdp, shell, station};

on_both!(
    a_port_may_be_missing_or_down_at_the_start,
    a_circuit_comes_back_from_every_change_and_other_services_lose_nothing,
    a_core_port_comes_back_from_every_change,
    next_hop_changes_are_followed,
);

const BACK_WITHIN: Duration = Duration::from_secs(2);
const TRIES: u8 = 3;

/// What is done, given the number of the try.
type Change<'a> = (&'a str, &'a dyn Fn(u8) -> Result<()>);

/// Sends a frame again and again until a copy arrives.
fn wait_passing(from: &Tap, start: Frame, to: &Tap) -> Result<()> {
    let note = format!("frame {}", fastrand::u64(..));
    let frame = start.note(&note);
    wait_until(&format!("{frame:?} to pass"), || {
        // The kernel refuses frames for a moment after a change.
        let _ = from.send(&frame);
        Ok(to.count(&note)? > 0)
    })
}

fn broadcast(from: &Host) -> Frame {
    from.frame(Mac::BROADCAST)
}

/// Changes the way from `near` to `far`. Within [`BACK_WITHIN`] it must carry frames again, and
/// have lost its addresses: then `witness`, which is beside `near`, hears frames for them.
///
/// A busy machine may slow any one try, so it is enough that one is in time.
fn comes_back((what, change): Change, [near, witness, far]: [&Host; 3]) -> Result<()> {
    // Its interface may be a new one.
    let far_tap = || far.node.interface(Host::INTERFACE)?.tap();
    let (silent, mut times) = (station(1), Vec::new());
    for number in 1..=TRIES {
        let before = far_tap()?;
        wait_passing(&before, Frame::new(Mac::BROADCAST, silent), &near.tap)?;
        witness.tap.clear()?;
        near.send(silent, "known")?;
        near.fence(&[witness])?;
        assert_eq!(witness.tap.count("known")?, 0);

        change(number)?;
        let (changed, after) = (Instant::now(), far_tap()?);
        wait_passing(&near.tap, near.frame(silent), &witness.tap)?;
        wait_passing(&near.tap, broadcast(near), &after)?;
        wait_passing(&after, broadcast(far), &near.tap)?;
        times.push(changed.elapsed());
        wait_passing(&near.tap, near.frame(silent), &witness.tap)?;
        println!("back in {times:?} after {what}");
        if times.iter().any(|time| *time < BACK_WITHIN) {
            return Ok(());
        }
    }
    bail!("it was back in {times:?}")
}

fn a_port_may_be_missing_or_down_at_the_start(net: &Network) -> Result<()> {
    let pe = net.router("pe", 1)?;
    let (a, b, down) = (pe.host("a", 1)?, pe.host("b", 2)?, pe.host("down", 3)?);
    pe.node.interface("down")?.down()?;
    pe.configure(&local_service("blue", &["a", "b", "down", "missing"]))?;
    pe.spawn(&[])?;
    pe.wait_ready()?;
    let reasons =
        Value::from_iter(pe.show("ports")?.into_iter().map(|port| port["reason"].clone()));
    let (no_carrier, absent) =
        ("interface down is down or has no carrier", "interface missing does not exist");
    assert_eq!(reasons, json!([null, null, no_carrier, absent]));
    a.fence(&[&b])?;

    pe.node.interface("down")?.up()?;
    for late in [down, pe.host("missing", 4)?] {
        wait_passing(&a.tap, broadcast(&a), &late.tap)?;
        late.fence(&[&a])?;
    }
    Ok(())
}

fn a_circuit_comes_back_from_every_change_and_other_services_lose_nothing(
    net: &Network,
) -> Result<()> {
    let pe = net.router("pe", 1)?;
    // Its port is opened first, so the other ports' sockets share the memory that it registered.
    let a =
        Host::with_veth("a", 1, &pe.node, Veth { queues: 1 + u32::from(TRIES), ..Veth::ACCESS })?;
    let (b, c, d) = (pe.host("b", 2)?, pe.host("c", 3)?, pe.host("d", 4)?);
    let (near, far) = (|| pe.node.interface("a"), || a.node.interface(Host::INTERFACE));
    far()?.set_queues(1)?;
    near()?.set_queues(1)?;
    let witness = pe.host("witness", 5)?;
    let (blue, red) =
        (local_service("blue", &["a", "b", "witness"]), local_service("red", &["c", "d"]));
    pe.start(&format!("{}{blue}{red}", Steady::BUFFERS))?;
    wait_passing(&b.tap, Frame::new(Mac::BROADCAST, station(2)), &a.tap)?;
    wait_passing(&d.tap, Frame::new(Mac::BROADCAST, station(4)), &c.tap)?;

    let changes: [Change; 7] = [
        ("a flap", &|_| near()?.down().and(near()?.up())),
        ("a lost carrier", &|_| {
            far()?.down()?;
            pe.wait_row("ports", json!({ "interface": "a", "state": "down" }))?;
            far()?.up()
        }),
        ("a new address", &|number| near()?.set_mac(station(100 + number))),
        ("a new MTU", &|number| near()?.set_mtu(9000 + u32::from(number))),
        ("more queues", &|number| {
            near()?.set_queues(1 + u32::from(number))?;
            far()?.set_queues(1 + u32::from(number))
        }),
        ("a renaming", &|_| {
            near()?.down().and(near()?.rename("other"))?;
            pe.wait_row("ports", json!({ "reason": "interface a does not exist" }))?;
            pe.node.interface("other")?.rename("a").and(near()?.up())
        }),
        ("a new interface", &|_| {
            near()?.delete()?;
            Veth::ACCESS.join((&a.node, Host::INTERFACE), (&pe.node, "a"))
        }),
    ];
    let mut stream = Steady::new(&c, &d)?;
    for change in changes {
        let outcome = stream.loses_nothing(|| comes_back(change, [&b, &witness, &a]));
        outcome.with_context(|| format!("after {}", change.0))?;
    }
    for kept in [station(2), station(4)] {
        pe.wait_row("mac", json!({ "mac": kept }))?;
    }
    Ok(())
}

fn a_core_port_comes_back_from_every_change(net: &Network) -> Result<()> {
    let (pe1, pe2) = (net.router("pe1", 1)?, net.router("pe2", 2)?);
    let (a, witness, b) = (pe1.host("a", 1)?, pe1.host("witness", 3)?, pe2.host("b", 2)?);
    let connect = || {
        Veth::CORE.join((&pe1.node, "pe2"), (&pe2.node, "pe1"))?;
        pe1.add_core(&pe2).and(pe2.add_core(&pe1))
    };
    connect()?;
    for (pe, peer, hosts) in [(&pe1, &pe2, &["a", "witness"][..]), (&pe2, &pe1, &["b"])] {
        let pw = format!(r#"pw = [{{ peer = "{}", in-label = 100, out-label = 100 }}]"#, peer.id);
        pe.start(&format!("lsp = [{{ {} }}]\n{}{pw}", lsp(peer), local_service("blue", hosts)))?;
    }
    let core = || pe1.node.interface("pe2");
    let changes: [Change; 4] = [
        ("a flap", &|_| core()?.down().and(core()?.up()).and(core()?.route(pe2.address, 32, None))),
        ("a new address", &|number| core()?.set_mac(station(100 + number))),
        ("a new MTU", &|number| core()?.set_mtu(9000 + u32::from(number))),
        ("a new interface", &|_| core()?.delete().and(connect())),
    ];
    changes.into_iter().try_for_each(|change| {
        comes_back(change, [&a, &witness, &b]).with_context(|| format!("after {}", change.0))
    })
}

fn next_hop_changes_are_followed(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    let Pair { a, pe1, link, pe2, .. } = &pair;
    // The kernel asks the old address this often, and so fast, before it asks everyone.
    pe1.node.sysctl("ipv4/neigh/pe2/retrans_time_ms", "100")?;
    pair.start_pe1("", "")?;
    let is_sent_to = |mac: Mac| {
        wait_until(&format!("frames for {mac}"), || {
            a.broadcast("where to")?;
            Ok(link.copies("where to")?.last().is_some_and(|frame| frame[..6] == mac.0))
        })
    };
    // Its owner says nothing of this change.
    pe2.node.interface("pe1")?.set_mac(station(7))?;
    is_sent_to(station(7))?;
    pe1.node.interface("pe2")?.set_neighbour(pe2.address, station(8))?;
    is_sent_to(station(8))
}

/// The kernel refuses to take away a queue that has an AF_XDP socket.
#[test]
fn queues_can_be_lowered_while_the_port_is_out_of_the_file() -> Result<()> {
    on_xdp(|net| {
        let pe = net.router("pe", 1)?;
        let a = Host::with_veth("a", 1, &pe.node, Veth { queues: 2, ..Veth::ACCESS })?;
        let (b, port) = (pe.host("b", 2)?, pe.node.interface("a")?);
        pe.start(&local_service("blue", &["a", "b"]))?;
        a.node.interface(Host::INTERFACE)?.set_queues(1)?;
        pe.reload(&local_service("blue", &["b"]))?;
        wait_until("the kernel to free the queue", || Ok(port.set_queues(1).is_ok()))?;
        pe.reload(&local_service("blue", &["a", "b"]))?;
        pe.wait_row("ports", json!({ "interface": "a", "state": "up", "queues": 1 }))?;
        a.fence(&[&b])
    })
}

#[test]
fn af_packet_follows_a_lower_queue_count() -> Result<()> {
    on(Io::AfPacket, &[], |net| {
        let pe = net.router("pe", 1)?;
        let a = Host::with_veth("a", 1, &pe.node, Veth { queues: 2, ..Veth::ACCESS })?;
        let b = pe.host("b", 2)?;
        pe.start(&local_service("blue", &["a", "b"]))?;
        pe.node.interface("a")?.set_queues(1)?;
        pe.wait_row("ports", json!({ "interface": "a", "state": "up", "queues": 1 }))?;
        a.fence(&[&b])
    })
}

#[test]
fn an_alias_that_is_not_utf_8_hides_no_interface() -> Result<()> {
    on(Io::Auto, &["ip"], |net| {
        let pe = net.router("pe", 1)?;
        let (a, b) = (pe.host("a", 1)?, pe.host("b", 2)?);
        shell(&pe.node, r#"ip link set dev a alias "$(printf 'caf\351')""#)?;
        pe.start(&local_service("blue", &["a", "b"]))?;
        a.fence(&[&b])?;
        shell(&pe.node, "ip link set dev a down")?;
        pe.wait_row("ports", json!({ "interface": "a", "state": "down" })).map(drop)
    })
}

#[test]
fn a_link_of_over_64_kib_hides_no_interface() -> Result<()> {
    on(Io::Auto, &["ip"], |net| {
        let pe = net.router("pe", 1)?;
        let (a, b) = (pe.host("a", 1)?, pe.host("b", 2)?);
        shell(&pe.node, "seq -f 'link property add dev a altname %0127g' 490 | ip -batch -")?;
        pe.start(&local_service("blue", &["a", "b"]))?;
        a.fence(&[&b])?;
        assert!(pe.stop(Signal::SIGTERM)?.success());
        assert!(!shell(&pe.node, "ip link show dev a")?.contains("softpe-offloads"));
        Ok(())
    })
}

/// `pe - p - far` with LDP, and no route from `pe` to `far`. `pe` also has a link `spare`.
fn line(net: &Network) -> Result<([Router; 3], impl Sized + use<>)> {
    let (pe, p, far) = (net.router("pe", 1)?, net.router("p", 2)?, net.router("far", 3)?);
    let others = (join(&pe, &p)?, join(&p, &far)?, pe.host("spare", 1)?);
    p.start("[ldp]")?;
    far.start("[ldp]")?;
    pe.configure("[ldp]")?;
    pe.spawn(&["--log-level", "debug"])?;
    pe.wait_up()?;
    Ok(([pe, p, far], others))
}

fn wait_lsp(from: &Router, to: &Router, state: &str) -> Result<()> {
    from.wait_row("ldp bindings", json!({ "fec": format!("{}/32", to.id), "state": state }))
        .map(drop)
}

/// The kernel announces neither.
#[test]
fn a_next_hop_dies_with_its_links_last_address_and_revives_with_the_next() -> Result<()> {
    on(Io::Auto, &["ip"], |net| {
        let ([pe, p, far], _others) = line(net)?;
        let hops = format!("nexthop via {} dev p onlink nexthop dev spare", p.address);
        shell(&pe.node, &format!("ip route add {} {hops}", far.id))?;
        wait_lsp(&pe, &far, "up")?;
        shell(&pe.node, "ip -4 address flush dev p")?;
        wait_lsp(&pe, &far, "down")?;
        pe.add_core(&p).and(pe.route(&p, &p))?;
        wait_lsp(&pe, &far, "up")
    })
}

#[test]
fn changes_that_netlink_had_no_room_for_are_followed() -> Result<()> {
    on(Io::Auto, &["ip"], |net| {
        let ([pe, p, far], _others) = line(net)?;
        wait_lsp(&pe, &far, "down")?;
        pe.process(|process| process.signal(Signal::SIGSTOP))?;
        shell(&pe.node, "seq -f 'link set dev spare alias %g' 8000 | ip -batch -")?;
        pe.route(&far, &p)?;
        pe.node.interface("p")?.set_mtu(1555)?;
        pe.process(|process| {
            process.signal(Signal::SIGCONT)?;
            process.wait_for_log("reading links and neighbours again")?;
            process.wait_for_log("reading routes and addresses again")
        })?;
        pe.wait_row("ports", json!({ "interface": "p", "mtu": 1555, "state": "up" }))?;
        wait_lsp(&pe, &far, "up")
    })
}
