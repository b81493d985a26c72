//! Attachment circuits: whole ports and VLANs.

use std::net::IpAddr;

use anyhow::Result;
use serde_json::json;
use softpe_lab::{Frame, Network, fence, wait_until};
use softpe_wire::{Mac, Tpid};

use crate::support::{Pair, lsp, station};

on_both!(
    hosts_talk_with_their_default_offloads,
    a_whole_port_carries_frames_untouched,
    vlans_of_both_kinds_keep_many_services_apart,
    labels_are_not_honoured_on_a_circuit,
);

fn hosts_talk_with_their_default_offloads(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    pair.start("", "")?;
    let Pair { a, b, .. } = &pair;
    a.enable_ipv6()?;
    for address in [b.ip.into(), IpAddr::V6(b.enable_ipv6()?)] {
        a.ping(address)?;
        let listener = b.listen(address)?;
        a.send_udp(address, "datagram")?;
        wait_until("the datagram", || Ok(listener.take("datagram")? == 1))?;
        a.transfer(b, address, 1 << 20)?;
    }
    Ok(())
}

fn a_whole_port_carries_frames_untouched(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    pair.start("", "")?;
    let frame = || pair.a.frame(pair.b.mac);
    for (note, frame, len) in [
        ("untagged", frame(), 60),
        ("longest", frame(), 1514),
        ("tagged", frame().tag(Tpid::Dot1Q, 0xa00a), 1518),
        ("priority-tagged", frame().tag(Tpid::Dot1Q, 0x6000), 64),
        ("double-tagged", frame().tag(Tpid::Dot1Ad, 20).vlan(30), 68),
    ] {
        let sent = frame.note(note).padded(len);
        pair.a.tap.send(&sent)?;
        assert_eq!(pair.b.tap.expect(note)?, sent, "{note}");
    }
    Ok(())
}

/// Service N is 802.1Q VLAN N at pe1, and 802.1ad VLAN 1000 + N at pe2.
fn vlans_of_both_kinds_keep_many_services_apart(net: &Network) -> Result<()> {
    let Pair { a, pe1, link: _link, pe2, b } = Pair::new(net)?;
    let services = 1..=50;
    for (pe, peer, host, first, tpid) in
        [(&pe1, &pe2, "a", 0, "802.1q"), (&pe2, &pe1, "b", 1000, "802.1ad")]
    {
        let service = |number: u16| {
            let (vlan, label, peer) = (first + number, 100 + number, peer.id);
            format!(
                r#"
                [[vpls]]
                name = "service{number}"
                ac = [{{ interface = "{host}", vlan = {vlan}, tpid = "{tpid}" }}]
                pw = [{{ peer = "{peer}", in-label = {label}, out-label = {label} }}]"#
            )
        };
        let services = String::from_iter(services.clone().map(service));
        pe.start(&format!("lsp = [{{ {} }}]{services}", lsp(peer)))?;
    }

    // Every service has the same two addresses, and the customer's own tag is the next service's.
    let at_a = |frame: Frame, service: u16| frame.tag(Tpid::Dot1Q, service).vlan(service + 1);
    let at_b =
        |frame: Frame, service: u16| frame.tag(Tpid::Dot1Ad, 1000 + service).vlan(service + 1);
    a.tap.send(&a.frame(b.mac).note("untagged"))?;
    a.tap.send(&a.frame(b.mac).vlan(51).note("no such VLAN"))?;
    for service in services.clone() {
        let (there, back) = (format!("there {service}"), format!("back {service}"));
        a.tap.send(&at_a(a.frame(b.mac), service).note(&there))?;
        assert_eq!(b.tap.expect(&there)?, at_b(a.frame(b.mac), service).note(&there));
        b.tap.send(&at_b(b.frame(a.mac), service).note(&back))?;
        assert_eq!(a.tap.expect(&back)?, at_a(b.frame(a.mac), service).note(&back));
    }
    fence(|note| a.tap.send(&at_a(a.frame(b.mac), 1).note(note)), &[&b.tap])?;
    fence(|note| b.tap.send(&at_b(b.frame(a.mac), 1).note(note)), &[&a.tap])?;
    for host in [&a, &b] {
        assert_eq!(
            host.tap.frames()?.len(),
            services.len() + 2,
            "one for each service, and the markers"
        );
    }
    pe1.wait_row("drops", json!({ "port": "a", "reason": "no-circuit", "frames": 2 }))?;
    Ok(())
}

fn labels_are_not_honoured_on_a_circuit(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    let (red1, red2) = (pair.pe1.host("red1", 1)?, pair.pe1.host("red2", 2)?);
    let red = r#"
        [[vpls]]
        name = "red"
        ac = [{ interface = "red1" }, { interface = "red2" }]"#;
    pair.start_pe1(red, "")?;

    // From the core, blue's label does lead to blue's host.
    let labelled = |start: Frame, note: &str| {
        start
            .mpls(&[101], 64)
            .control_word()
            .then(&Frame::new(Mac::BROADCAST, station(1)).note(note))
    };
    let core = pair.pe2.node.interface("pe1")?.tap()?;
    let from_core = |note: &str| core.send(&labelled(pair.to_pe1()?, note));
    fence(from_core, &[&pair.a.tap])?;

    // From red it is a customer's frame like any other, whichever of pe1's addresses it is for.
    for interface in ["pe2", "red1"] {
        let forged = labelled(red1.frame(pair.pe1.node.interface(interface)?.mac()?), interface);
        red1.tap.send(&forged)?;
        assert_eq!(red2.tap.expect(interface)?, forged);
        fence(from_core, &[&pair.a.tap])?;
        assert_eq!((pair.a.tap.count(interface)?, pair.link.count(interface)?), (0, 0));
    }
    Ok(())
}
