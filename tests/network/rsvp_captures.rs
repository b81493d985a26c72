//! A Cisco router's Path, answered by a node that has the addresses of the routers after it.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Instant;
use std::{env, fs};

use pcap_file::pcap::PcapReader;
use softpe_control::config;
use softpe_control::model::Link;
use softpe_control::node::Node;
use softpe_control::node::host::{Fact, Gateway, Interface};
use softpe_control::node::transport::{Action, Event, Packet, Protocol};
use softpe_wire::rsvp::{Hop, Message, MessageType, Object};
use softpe_wire::{Label, Mac};

use crate::skip::skip;

/// The first packet of a capture, as it arrives on an interface.
fn captured(file: PathBuf, ifindex: u32) -> Packet {
    let mut reader = PcapReader::new(fs::File::open(file).unwrap()).unwrap();
    let ip = reader.next_packet().unwrap().unwrap().data()[14..].to_vec();
    let address = |at: usize| Ipv4Addr::new(ip[at], ip[at + 1], ip[at + 2], ip[at + 3]);
    let (header, len) = (usize::from(ip[0] & 15) * 4, u16::from_be_bytes([ip[2], ip[3]]));
    let packet = Packet::direct(ifindex, address(12), address(16), ip[header..len.into()].into());
    Packet { ttl: ip[8], router_alert: header > 20, ..packet }
}

/// With an address on each interface's /24, and interface indexes from 1.
fn router(id: &str, addresses: &[[u8; 4]]) -> Node {
    let text = format!(
        "router-id = '{id}'\ncore = [{{ interface = '1' }}, {{ interface = '2' }}]\n[rsvp]"
    );
    let (config, now) = (config::parse("file", text.as_bytes()).unwrap(), Instant::now());
    let mut node = Node::new(now, config.router_id, 0);
    node.configure(now, config.bindings, config.signalling).unwrap();
    node.handle_interfaces(now, |name, _| {
        let link = Link { ifindex: name.parse().ok()?, mac: Mac([2; 6]), mtu: 1500, up: true };
        Some(Interface { link, ip_ifindex: Some(link.ifindex), ip_mtu: 1500 })
    });
    let addresses = (1..).zip(addresses.iter().copied().map(Ipv4Addr::from));
    node.handle_host(now, Fact::Addresses(addresses.clone().collect()));
    for (ifindex, address) in addresses {
        let link = softpe_control::node::host::Prefix::new(address, 24).unwrap().trunc();
        node.handle_host(now, Fact::Route(link, Some(vec![Gateway { ifindex, address: None }])));
    }
    node
}

/// The one packet, other than Hellos, that a node sends in answer.
fn answer(node: &mut Node, packet: Packet) -> (Packet, Message) {
    let now = Instant::now();
    node.handle_transport(now, Protocol::Rsvp, Event::Packet(packet));
    node.advance(now);
    while let Some((commit, _)) = node.poll_commit() {
        node.handle_applied(commit);
        node.advance(now);
    }
    let sent =
        std::iter::from_fn(|| node.poll_transport()).filter_map(|(_, action)| match action {
            Action::SendPacket(packet) => {
                Some((packet.clone(), Message::decode(&packet.payload).unwrap()))
            }
            _ => None,
        });
    let mut sent = Vec::from_iter(sent.filter(|(_, message)| message.kind != MessageType::Hello));
    assert_eq!(sent.len(), 1, "{sent:?}");
    sent.remove(0)
}

/// Checks that it is Cisco's, but for the handle that it returns and the label, which it gives.
fn compare((packet, ours): (Packet, Message), theirs: &Packet, path: &Message) -> Label {
    assert_eq!((packet.source, packet.destination), (theirs.source, theirs.destination));
    let label = ours.flows()[0].label.unwrap();
    let expected =
        Message::decode(&theirs.payload).unwrap().objects.into_iter().map(|it| match it {
            Object::Hop(hop) => Object::Hop(Hop { handle: path.hop().unwrap().handle, ..hop }),
            Object::Label(_) => Object::Label(label),
            other => other,
        });
    assert_eq!((ours.kind, ours.objects), (MessageType::Resv, expected.collect()));
    label
}

#[test]
fn a_captured_path_gets_the_captured_resvs() -> anyhow::Result<()> {
    let Some(folder) = env::var_os("SOFTPE_CAPTURES").map(PathBuf::from) else {
        return skip("SOFTPE_CAPTURES is not set");
    };
    let read =
        |name, ifindex| captured(folder.join(format!("rsvp/nwl-rsvp-te-{name}.pcap")), ifindex);
    let mut transit = router("2.2.2.2", &[[192, 168, 12, 2], [192, 168, 23, 2]]);
    let mut egress = router("3.3.3.3", &[[192, 168, 23, 3]]);
    let first = read("path-message-pe1-pe2", 1);
    let path = Message::decode(&first.payload)?;

    let (packet, onward) = answer(&mut transit, first);
    assert_eq!((packet.ifindex, packet.next_hop), (2, [192, 168, 23, 3].into()));
    assert_eq!(onward.explicit_route(), path.explicit_route().map(|route| &route[2..]));
    // The captured routers do not reduce refreshes, so their Resvs have no MESSAGE_ID.
    let payload = Message { refresh_reduction: false, ..onward.clone() }.encode()?;
    let packet = Packet { ifindex: 1, payload, ..packet };
    let last_resv = read("resv-message-pe2-p1", 2);
    let label = compare(answer(&mut egress, packet), &last_resv, &onward);
    assert_eq!(label, Label::IMPLICIT_NULL);

    let label = compare(answer(&mut transit, last_resv), &read("resv-message-pe1-p1", 1), &path);
    assert!(!label.is_reserved());
    Ok(())
}
