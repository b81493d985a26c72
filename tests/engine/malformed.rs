//! Frames that are cut short or damaged. Each is forwarded or counted, and keeps to its service.

use std::net::IpAddr;

use fastrand::Rng;
use softpe_channel::DropReason::{self, *};

use crate::frames::*;
use crate::rig::{Outcome, Rig};

/// Every way in leads to exactly one way out. Nothing may reach `red`.
const ROUTER: &str = "
    core = [{ interface = 'core0' }, { interface = 'core1', vlan = 5 }]
    lsp = [{ to = '198.51.100.2', interface = 'core0', next-hop = '192.0.2.2' }]
    transit = [
      { in-label = 20, interface = 'core0', next-hop = '192.0.2.2', label = 30 },
      { in-label = 21, interface = 'core0', next-hop = '192.0.2.2' },
      { in-label = 22 },
    ]
    tree = [
      { name = 'out', branches = [{ interface = 'core0', next-hop = '192.0.2.2', label = 31 }] },
      { name = 'shared', root = '198.51.100.2', in-label = 23, control-word = true },
      { name = 'alone', root = '198.51.100.2', in-label = 24 },
    ]
    [[vpls]]
    name = 'blue'
    ac = [{ interface = 'ce0' }]
    pw = [{ peer = '198.51.100.2', in-label = 25, out-label = 35, flow-label = true }]
    send = [{ tree = 'out', group = '233.252.0.1' }, { tree = 'out', group = 'ff3e::db8:1' }]
    receive = [{ tree = 'alone' }]
    [[vpls]]
    name = 'green'
    e-tree = { root-vlan = 100, leaf-vlan = 101 }
    ac = [{ interface = 'ce1', vlan = 10 }]
    pw = [{ peer = '198.51.100.2', in-label = 26, out-label = 36, control-word = false }]
    receive = [{ tree = 'shared', label = 25 }]
    [[vpls]]
    name = 'red'
    ac = [{ interface = 'red0' }, { interface = 'red1' }]";

/// A good frame, and the least of it that is forwarded. Anything shorter is dropped.
struct Sample {
    port: &'static str,
    frame: Vec<u8>,
    shortest: usize,
    reasons: &'static [DropReason],
}

fn packets() -> [(u16, Vec<u8>); 3] {
    let address = |text: &str| text.parse::<IpAddr>().unwrap();
    let (source, group) = (address("2001:db8::1"), address("ff3e::db8:1"));
    let mld = [&[58, 0, 5, 2, 0, 0, 1, 0][..], &[131; 24]].concat();
    [
        ip(address("203.0.113.1"), address("233.252.0.1"), UDP, &[1; 12]),
        ip(source, group, UDP, &[1; 12]),
        ip(source, group, 0, &mld),
    ]
}

fn samples() -> Vec<Sample> {
    let mut samples = Vec::new();
    for (ether_type, packet) in packets() {
        let bare = ethernet([1, 0, 0x5e, 0x7c, 0, 1], host(0), ether_type, &packet);
        for customer in [tagged(&tagged(&bare, DOT1Q, 1), DOT1AD, 2), bare] {
            let from_leaf = tagged(&customer, DOT1Q, 101);
            let on_pw = arriving(&[0, 22, 25, 999], &with_control_word(&customer));
            let kinds = [
                ("ce0", customer.clone(), 14),
                ("ce1", tagged(&customer, DOT1AD, 10), 18),
                ("core1", tagged(&on_pw, DOT1Q, 5), 18 + 16 + 4 + 14),
                ("core0", on_pw, 14 + 16 + 4 + 14),
                ("core0", arriving(&[26], &from_leaf), 14 + 4 + 18),
                ("core0", arriving(&[23, 25], &with_control_word(&from_leaf)), 14 + 8 + 4 + 18),
                ("core0", arriving(&[24], &customer), 14 + 4 + 14),
                ("core0", arriving(&[20], &customer), 14 + 4),
                ("core0", arriving(&[21, 99], &customer), 14 + 8),
            ];
            let sample =
                |(port, frame, shortest)| Sample { port, frame, shortest, reasons: &[Truncated] };
            samples.extend(kinds.map(sample));
        }
        let shortest = 14 + 4 + if ether_type == IPV4 { 20 } else { 40 };
        let frame = arriving(&[21], &packet);
        samples.push(Sample { port: "core0", frame, shortest, reasons: &[Truncated, NotIp] });
    }
    samples
}

#[test]
fn every_truncation_is_forwarded_or_counted() {
    let mut rig = Rig::running(ROUTER, 1600);
    for Sample { port, frame, shortest, reasons } in samples() {
        for len in 0..=frame.len() {
            let outcome = rig.receive(port, &[&frame[..len]]);
            let right = match len < shortest {
                true => reasons.iter().any(|reason| outcome == Outcome::dropped(*reason)),
                false => outcome.sent.len() == 1 && outcome.drops.is_empty(),
            };
            assert!(right, "{} on {port}: {outcome:02x?}", hex::encode(&frame[..len]));
        }
    }
}

#[test]
fn garbage_is_forwarded_or_counted_and_reaches_no_other_customer() {
    let (mut rig, mut rng, samples) = (Rig::running(ROUTER, 1600), Rng::with_seed(1), samples());
    for Sample { port, frame, .. } in samples.iter().cycle().take(300) {
        let garble = |_| {
            let mut frame = frame.clone();
            frame.resize(if rng.u8(..8) == 0 { rng.usize(1..1700) } else { frame.len() }, 0x81);
            for _ in 0..rng.u8(1..4) {
                let at = rng.usize(..frame.len());
                match rng.u8(..4) {
                    0 => rng.fill(&mut frame[at..]),
                    1 => frame[at] = rng.u8(..),
                    _ => frame[at] ^= 1 << rng.u8(..8),
                }
            }
            frame
        };
        let outcome = rig.receive(port, &(0..256).map(garble).collect::<Vec<_>>());
        assert_eq!(outcome.sent.len() as u64 + outcome.drops.values().sum::<u64>(), 256);
        assert!(!outcome.drops.contains_key(&WrongService));
        for (to, copy) in &outcome.sent {
            let allowed = to == "core0" || (port.starts_with("core") && to.starts_with("ce"));
            assert!(allowed, "from {port} to {to}: {}", hex::encode(copy));
        }
    }
}
