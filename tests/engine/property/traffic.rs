//! Random frames, most of them meant for something that is configured.

use std::net::IpAddr;

use fastrand::Rng;

use super::random::{Dice, IN_LABELS, INNER_LABELS, VLANS, source_and_group};
use super::setup::*;
use crate::frames::*;

const HOSTS: u8 = 10;

fn tag(rng: &mut Rng, frame: &[u8], vlan: u16) -> Vec<u8> {
    let priority = if rng.bool() { 0 } else { rng.u16(..16) << 12 };
    tagged(frame, rng.pick(&[DOT1Q, DOT1AD]), priority | vlan)
}

/// Mostly short, and otherwise near one of the MTUs in use.
fn payload(rng: &mut Rng) -> Vec<u8> {
    let len = match rng.u8(..40) {
        0..4 => rng.usize(60..125),
        4 => rng.usize(1450..1520),
        5 if rng.one_in(4) => rng.usize(1700..4200),
        _ => rng.usize(8..40),
    };
    let mut payload = vec![0x5a; len];
    rng.fill(&mut payload[len - 4..]);
    payload
}

/// A message that may be the snooper's, perhaps behind extension headers or in a fragment.
fn wrapped(rng: &mut Rng, source: IpAddr, group: IpAddr) -> (u16, Vec<u8>) {
    let (own, types, extensions): (_, &[u8], &[u8]) = match group {
        IpAddr::V4(_) => (IGMP, &[0x11, 0x12, 0x16, 0x17, 0x22, 0x30], &[AUTHENTICATION]),
        IpAddr::V6(_) => (
            ICMPV6,
            &[128, 130, 131, 132, 135, 143, 151],
            &[HOP_BY_HOP, ROUTING, FRAGMENT, AUTHENTICATION, DESTINATION_OPTIONS],
        ),
    };
    let (mut protocol, mut payload) = (rng.pick(&[own, own, PIM, UDP]), vec![rng.pick(types); 24]);
    for _ in 0..rng.pick(&[0, 0, 1, 1, 2]) {
        let extension = rng.pick(extensions);
        let header = match extension {
            FRAGMENT => vec![protocol, 0, 0, rng.pick(&[1, 1, 8]), 0, 0, 0, 7],
            AUTHENTICATION => [&[protocol, 2][..], &[0; 14]].concat(),
            _ => [&[protocol, 1][..], &[0; 14]].concat(),
        };
        (protocol, payload) = (extension, [header, payload].concat());
    }
    ip(source, group, protocol, &payload)
}

fn multicast(rng: &mut Rng) -> (Address, (u16, Vec<u8>)) {
    let ((source, group), payload) = (source_and_group(rng), payload(rng));
    let link_local: IpAddr = match group {
        IpAddr::V4(_) => [224, 0, 0, 5].into(),
        IpAddr::V6(_) => [0xff02, 0, 0, 0, 0, 0, 0, 5].into(),
    };
    let packet = match rng.u8(..12) {
        0 => ip(source, link_local, UDP, &payload),
        1 => ip(source, source, UDP, &payload),
        2 if group.is_ipv6() && rng.bool() => ip(source, DHCP_SERVERS.into(), UDP, &payload),
        2..5 => {
            let group = rng.pick(&[group, link_local]);
            wrapped(rng, source, group)
        }
        _ => ip(source, group, UDP, &payload),
    };
    let to = if group.is_ipv4() { [1, 0, 0x5e, 0x7c, 0, 1] } else { [0x33, 0x33, 13, 0xb8, 0, 1] };
    (if rng.one_in(12) { host(rng.u8(..HOSTS)) } else { to }, packet)
}

fn customer(rng: &mut Rng) -> Vec<u8> {
    let other = (EXPERIMENTAL, payload(rng));
    let (to, (ether_type, payload)) = match rng.u8(..32) {
        0..4 => (BROADCAST, other),
        4..14 => multicast(rng),
        14 => ([3, 0, 0, 0, 0, 1], other),
        15 => (l2_control(rng.pick(&[0, 2, 14, 16])), other),
        16 if rng.one_in(3) => (l2_control(1), (MAC_CONTROL, vec![0, 1, 0xff, 0xff])),
        17 => {
            // What would enter some service, if labels were honoured from a customer.
            let inner = with_control_word(&plain(BROADCAST, host(0), 60));
            let to = port_mac(rng.usize(..PORTS.len()));
            (to, (MPLS, [stack(&[rng.u32(IN_LABELS)]), inner].concat()))
        }
        _ => (host(rng.u8(..HOSTS)), other),
    };
    let from = match rng.u8(..80) {
        0 => rng.pick(&[[0; 6], BROADCAST, [3, 0, 0, 0, 0, 1]]),
        1..20 => host(0),
        _ => host(rng.u8(..HOSTS)),
    };
    let mut frame = ethernet(to, from, ether_type, &payload);
    for _ in 0..rng.pick(&[0, 0, 0, 0, 1, 1, 2, 3]) {
        let vlan = rng.pick(&VLANS);
        frame = tag(rng, &frame, vlan);
    }
    frame
}

fn from_customer(rng: &mut Rng, setup: &Setup, port: usize) -> Vec<u8> {
    let acs = setup.services.iter().flat_map(|service| &service.acs).filter(|ac| ac.port == port);
    let (vlans, frame): (Vec<_>, _) = (acs.map(|ac| ac.vlan).collect(), customer(rng));
    match rng.pick(&vlans) {
        Some(vlan) if !rng.one_in(20) => tag(rng, &frame, vlan),
        _ => frame,
    }
}

/// What follows the labels of a pseudowire or tree.
fn carried(rng: &mut Rng, control_word: bool, vlans: Option<Vlans>) -> Vec<u8> {
    let mut frame = customer(rng);
    if let Some(vlans) = vlans.filter(|_| !rng.one_in(20)) {
        let vlan = if rng.one_in(8) { rng.pick(&VLANS) } else { rng.pick(&vlans) };
        frame = tag(rng, &frame, vlan);
    }
    let word = match rng.u8(..40) {
        0 => [0x10, 0, 0, 7],
        1 => [0, rng.pick(&[0x40, 0x80, 0xc0]), 0, 1],
        2 => [0x45, 0, 0, 0],
        3..8 => [rng.u8(..16), rng.u8(..64), rng.u8(..), rng.u8(..)],
        _ => [0; 4],
    };
    if control_word { [&word, &frame[..]].concat() } else { frame }
}

fn vlans_from(service: &Service, pw: Pw) -> Option<Vlans> {
    match pw.mode {
        Mode::Default => service.e_tree,
        Mode::Tagged(_) => Some([100, 0]),
        Mode::Mapped(theirs) => Some(theirs),
        Mode::Compatible => None,
    }
}

fn labelled(rng: &mut Rng, setup: &Setup) -> Option<(Vec<u32>, Vec<u8>)> {
    let service = rng.choice(&setup.services)?;
    Some(match rng.u8(..20) {
        0..8 => {
            let pw = *rng.choice(&service.pws)?;
            let flow = if rng.one_in(20) { rng.u32(..16) } else { rng.u32(16..64) };
            let labels = [pw.in_label].into_iter().chain(pw.flow_label.then_some(flow));
            (labels.collect(), carried(rng, pw.control_word, vlans_from(service, pw)))
        }
        8..14 => {
            let receive = rng.choice(&service.receives)?;
            let tree = &setup.trees[receive.tree];
            let (root, label) = tree.arrives?;
            let pw = service.mesh().find(|pw| pw.peer == root)?;
            let vlans = receive.vlans.or(service.e_tree.and(vlans_from(service, pw)));
            let labels = [label].into_iter().chain(receive.label);
            (labels.collect(), carried(rng, tree.control_word, vlans))
        }
        14..16 => {
            let tree = rng.choice(&setup.trees)?;
            let labels = vec![tree.arrives?.1, rng.u32(INNER_LABELS)];
            (labels, carried(rng, tree.control_word, None))
        }
        16..19 => {
            let labels = [*rng.choice(setup.transits.keys())?].into_iter();
            let packet = if rng.one_in(4) { vec![0x20; 50] } else { multicast(rng).1.1 };
            (labels.chain(rng.maybe(&[16, 1000])).collect(), packet)
        }
        _ => (vec![rng.u32(..IN_LABELS.end), rng.u32(IN_LABELS)], customer(rng)),
    })
}

fn from_core(rng: &mut Rng, setup: &Setup, port: usize) -> Vec<u8> {
    let (mut labels, payload) =
        std::iter::repeat_with(|| labelled(rng, setup)).flatten().next().unwrap();
    let ends = setup.transits.iter().filter(|(_, via)| via.is_none()).map(|(label, _)| *label);
    let popped: Vec<_> = ends.chain([0, 2]).collect();
    match rng.u8(..60) {
        0 => labels.truncate(1),
        1 => labels.push(rng.u32(IN_LABELS)),
        2 => labels = vec![rng.pick(&popped)],
        _ => {}
    }
    for _ in 0..rng.pick(&[0, 0, 0, 1, 1, 2]) {
        labels.insert(0, rng.pick(&popped));
    }
    let entries = labels.iter().enumerate().flat_map(|(n, &label)| {
        let ttl = if rng.one_in(12) { rng.u8(..3) } else { rng.u8(2..) };
        Entry { label, class: rng.u8(..8), bottom: n + 1 == labels.len(), ttl }.bytes()
    });
    let packet: Vec<_> = entries.chain(payload).collect();
    let (mut to, mut ether_type, mut vlan) = (port_mac(port), MPLS, setup.core_vlans[port]);
    match rng.u8(..100) {
        0 => to = rng.pick(&[port_mac(port + 1), BROADCAST, [1, 0, 0x5e, 0x80, 0, 16]]),
        1 => ether_type = rng.pick(&[MPLS_UPSTREAM, IPV4]),
        2 => vlan = rng.maybe(&VLANS),
        _ => {}
    }
    let frame = ethernet(to, neighbour_mac(0), ether_type, &packet);
    match vlan {
        Some(vlan) => tag(rng, &frame, vlan),
        None => frame,
    }
}

pub fn frame(rng: &mut Rng, setup: &Setup, port: usize) -> Vec<u8> {
    if port < CORES { from_core(rng, setup, port) } else { from_customer(rng, setup, port) }
}

pub fn damage(rng: &mut Rng, frame: &mut Vec<u8>) {
    let at = rng.usize(..frame.len().min(80));
    match rng.u8(..8) {
        0..3 => frame.truncate(at),
        3..6 => frame[at] ^= 1 << rng.u8(..8),
        6 => rng.fill(&mut frame[at..]),
        _ => rng.fill(frame),
    }
}
