//! RSVP's packets and the kernel: what is taken, what is left alone, and what tshark makes of ours.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::process::Command;

use anyhow::Result;
use etherparse::{IpNumber, Ipv4Header};
use serde_json::{Value, json};
use softpe_lab::{Frame, Io, Link, Router, Signal, Tap, wait_for, wait_until};
use softpe_wire::rsvp::{
    Datagram, Hop, Message, MessageType, Object, PROTOCOL, Sender, Session, TrafficSpec,
};
use softpe_wire::{Mac, ethernet, ip};

use crate::bgp::tshark;
use crate::control_socket::assert_documented;
use crate::ldp::join;
use crate::support::{SOFTPE, core_frame, on, on_xdp};

/// A Path of tunnel `tunnel_id` with Router Alert, as its previous hop sends it.
fn path(start: Frame, hop: Ipv4Addr, to: Ipv4Addr, tunnel_id: u16) -> Result<Frame> {
    let objects = vec![
        Object::Session(Session::P2p { endpoint: to, tunnel_id, extended_tunnel_id: hop }),
        Object::Hop(Hop { address: hop, handle: 1 }),
        Object::TimeValues(30_000),
        Object::LabelRequest(ethernet::IPV4),
        Object::SenderTemplate(Sender { address: hop, lsp_id: 1, sub_group: None }),
        Object::SenderTspec(TrafficSpec::sender(0, 1500)),
    ];
    let payload = Message::new(MessageType::Path, objects).encode()?;
    let mut header = Ipv4Header::new(0, 255, IpNumber(PROTOCOL), hop.octets(), to.octets())?;
    header.options = [0x94, 4, 0, 0].into();
    header.set_payload_len(payload.len())?;
    header.header_checksum = header.calc_header_checksum();
    Ok(start.ethertype(ethernet::IPV4).then(&header.to_bytes()).then(&payload))
}

/// The tunnel and the hop of each message of this type that a tap has seen.
fn seen(tap: &Tap, kind: MessageType) -> Result<Vec<(u16, Ipv4Addr)>> {
    let mut all = Vec::new();
    for frame in tap.frames()? {
        let Some(header) = ip::Header::of(&frame).filter(|it| it.protocol == PROTOCOL) else {
            continue;
        };
        for message in Datagram::decode(&frame[header.transport..header.end]).messages {
            let message = message?;
            if let (Some(Session::P2p { tunnel_id, .. }), Some(hop)) =
                (message.session(), message.hop())
            {
                all.extend((message.kind == kind).then_some((*tunnel_id, hop.address)));
            }
        }
    }
    Ok(all)
}

fn wait_for_tunnel(tap: &Tap, kind: MessageType, tunnel: u16) -> Result<Vec<(u16, Ipv4Addr)>> {
    wait_for(&format!("the {kind} of tunnel {tunnel}"), || {
        Ok(Some(seen(tap, kind)?).filter(|all| all.iter().any(|it| it.0 == tunnel)))
    })
}

/// `x - p - end`, where the test plays x.
fn chain(x: &Router, p: &Router, end: &Router) -> Result<[Link; 2]> {
    p.node.sysctl("ipv4/ip_forward", "1")?;
    let links = [join(x, p)?, join(p, end)?];
    end.node.interface(p.name())?.route(Ipv4Addr::UNSPECIFIED, 0, Some(p.address))?;
    end.start("[rsvp]")?;
    Ok(links)
}

#[test]
fn paths_in_transit_are_taken_from_the_kernel_even_in_a_burst() -> Result<()> {
    const BURST: u16 = 500;
    on_xdp(|net| {
        let (x, p, end) = (net.router("x", 1)?, net.router("p", 2)?, net.router("end", 3)?);
        let [near, far] = chain(&x, &p, &end)?;
        p.start("[rsvp]")?;
        let (tap, start) = (x.node.interface("p")?.tap()?, core_frame(&x, &p)?);
        let send = |tunnel| tap.send(&path(start.clone(), x.address, end.id, tunnel)?);
        // They all wait in the socket, where there is room by default for under 300.
        p.process(|it| it.signal(Signal::SIGSTOP))?;
        (0..BURST).try_for_each(send)?;
        p.process(|it| it.signal(Signal::SIGCONT))?;
        wait_until("a Resv for each", || {
            let answered = seen(&near.back, MessageType::Resv)?.into_iter().map(|it| it.0);
            Ok(BTreeSet::from_iter(answered).len() == usize::from(BURST))
        })?;
        assert!(seen(&far.forth, MessageType::Path)?.iter().all(|it| it.1 == p.address));
        Ok(())
    })
}

#[test]
fn rsvp_from_a_customer_or_from_another_interface_does_nothing() -> Result<()> {
    on_xdp(|net| {
        let (x, p, end) = (net.router("x", 1)?, net.router("p", 2)?, net.router("end", 3)?);
        let [near, far] = chain(&x, &p, &end)?;
        let (a, b, office) = (p.host("a", 1)?, p.host("b", 2)?, p.host("office", 3)?);
        p.node.interface("office")?.add_address(Ipv4Addr::new(203, 0, 113, 254), 24)?;
        p.start(
            "[rsvp]\n[[vpls]]\nname = 'blue'\nac = [{ interface = 'a' }, { interface = 'b' }]",
        )?;
        let port = |name| p.node.interface(name)?.mac();
        for (host, to) in [(&a, port("a")?), (&a, Mac::BROADCAST), (&office, port("office")?)] {
            // Each claims to come from a neighbour in the core, too.
            for (hop, destination, tunnel) in
                [(host.ip, p.id, 1), (x.address, p.id, 2), (host.ip, end.id, 3)]
            {
                host.tap.send(&path(host.frame(to), hop, destination, tunnel)?)?;
            }
        }
        // A customer's RSVP is its own business, and the kernel routes the office's as it did.
        a.fence(&[&b])?;
        assert_eq!(seen(&b.tap, MessageType::Path)?.len(), 6);
        assert_eq!(wait_for_tunnel(&far.forth, MessageType::Path, 3)?, [(3, office.ip)]);

        let tap = x.node.interface("p")?.tap()?;
        tap.send(&path(core_frame(&x, &p)?, x.address, p.id, 4)?)?;
        assert_eq!(wait_for_tunnel(&near.back, MessageType::Resv, 4)?, [(4, p.address)]);
        assert_eq!(seen(&a.tap, MessageType::Resv)?, []);
        assert_eq!(p.show("rsvp sessions")?.len(), 1);
        assert_eq!(p.show("rsvp drops")?.len(), 0);
        assert!(seen(&office.tap, MessageType::Resv)?.iter().all(|it| it.1 != p.address));
        Ok(())
    })
}

/// On a tree of 8 Mbit/s that goes by way of `p`.
fn check_show(root: &Router, p: &Router, leaf: &Router) -> Result<()> {
    let route = [p.address, leaf.address];
    for (router, what, fields, words) in [
        (p, "sessions", json!({ "role": "transit", "bandwidth": 8_000_000 }), "8M"),
        (root, "leaves", json!({ "name": "all", "leaf": leaf.id, "route": route }), "all"),
        (p, "neighbors", json!({ "address": root.address, "state": "up" }), "refresh-reduction"),
        (p, "interfaces", json!({ "interface": "leaf", "reserved-bandwidth": 8_000_000 }), "8M"),
    ] {
        assert_documented(&router.wait_row(&format!("rsvp {what}"), fields)?);
        let table = router.command(&["show", "rsvp", what])?;
        assert!(table.contains(words), "{table}");
    }
    Ok(())
}

#[test]
fn an_explicit_route_overrides_the_kernels_and_tshark_reads_a_graft_and_a_prune() -> Result<()> {
    on(Io::AfXdp, &["tshark"], |net| {
        let (root, p, leaf) = (net.router("root", 1)?, net.router("p", 2)?, net.router("leaf", 3)?);
        let (down, up, direct) = (join(&root, &p)?, join(&leaf, &p)?, join(&root, &leaf)?);
        p.node.sysctl("ipv4/ip_forward", "1")?;
        let (a, b) = (root.host("a", 1)?, leaf.host("b", 2)?);
        let config = |host: &str, peer: &Router, send: &str| {
            format!(
                "[rsvp]
                [bgp]
                asn = 65000
                neighbor = [{{ address = '{}', asn = 65000 }}]
                [[tree]]
                name = 'all'
                signal = 'rsvp-te'
                bandwidth = 8000000
                routes = [{{ leaf = '{0}', via = ['{}'] }}]
                [[vpls]]
                name = 'blue'
                ac = [{{ interface = '{host}' }}]
                bgp = {{ rd = '{0}:1', route-target = '1:1', ve-id = {} }}
                send = [{send}]",
                peer.id,
                p.address,
                peer.id.octets()[3]
            )
        };
        root.configure(&config("a", &leaf, "{ tree = 'all' }"))?;
        leaf.configure(&config("b", &root, ""))?;
        p.configure("[rsvp]")?;
        [&p, &root, &leaf].into_iter().try_for_each(|router| router.spawn(&[]))?;
        [&p, &root, &leaf].into_iter().try_for_each(Router::wait_ready)?;
        let label =
            p.wait_row("tree", json!({ "role": "transit", "state": "up" }))?["in-label"].take();
        wait_until("a flood on the tree", || {
            a.broadcast("flood")?;
            Ok(up.back.count("flood")? > 0)
        })?;
        a.broadcast("once")?;
        a.fence(&[&b])?;
        assert_eq!([down.count("once")?, direct.count("once")?, b.tap.count("once")?], [1, 0, 1]);
        assert_eq!(json!(down.copies("once")?[0].labels()), json!([label]));
        check_show(&root, &p, &leaf)?;
        root.reload(&config("a", &leaf, ""))?;
        p.wait_show("tree", "no tree", |rows| rows.is_empty().then_some(()))?;

        let p2mp = |link, field| tshark(net, link, "rsvp.session.p2mp_id", field);
        let kinds = p2mp(&down, "rsvp.msg")?;
        assert!(["1", "5"].iter().all(|it| kinds.split(' ').any(|kind| kind == *it)), "{kinds}");
        let announced = "bgp.update.path_attribute.pmsi.rsvp.id";
        let id: Ipv4Addr = tshark(net, &direct, announced, announced)?.parse()?;
        assert_eq!(p2mp(&down, "rsvp.session.p2mp_id")?, id.to_bits().to_string());
        assert_eq!(p2mp(&down, "rsvp.tspec.token_bucket_rate")?, "1e+06");
        assert_eq!(p2mp(&up, "rsvp.s2l_sub_lsp.destination_ipv4_address")?, leaf.id.to_string());
        let flags = "rsvp.session.p2mp_id && rsvp.lsp_attr.nophp == 1 && rsvp.lsp_attr.oobmap == 1";
        assert_eq!(
            tshark(net, &down, flags, "rsvp.s2l_sub_lsp.destination_ipv4_address")?,
            leaf.id.to_string()
        );
        let complaints = "rsvp && (_ws.malformed || _ws.expert.severity >= warning)";
        for link in [&down, &up, &direct] {
            assert_eq!(tshark(net, link, complaints, "frame.number")?, "");
        }
        Ok(())
    })
}

#[test]
fn the_benchmark_grows_its_trees_and_fails_if_they_do_not_come_up() -> Result<()> {
    let bench = |loss| {
        let arguments = "bench rsvp --trees 3 --leaves 4 --minutes 2 --json --loss";
        Command::new(SOFTPE).args(arguments.split(' ')).arg(loss).output()
    };
    let rows: Value = serde_json::from_slice(&bench("5")?.stdout)?;
    assert!(rows[0]["trees"] == 3 && rows[0]["retransmissions"].as_u64() > Some(0), "{rows}");
    let failed = bench("100")?;
    assert!(!failed.status.success() && String::from_utf8(failed.stderr)?.contains("0 leaves"));
    Ok(())
}
