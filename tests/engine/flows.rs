//! Flow labels and paths of equal cost: flows spread out, and each keeps to its choice.

use std::collections::{BTreeMap, BTreeSet};

use softpe_control::model::binding::{Binding, Hop, Lsp, Transit};
use softpe_wire::Label;

use crate::frames::*;
use crate::rig::Rig;

const FLOWS: u16 = 240;
const CORES: [&str; 3] = ["core0", "core1", "core2"];
const ROUTER: &str = "
    core = [{ interface = 'core0' }, { interface = 'core1' }, { interface = 'core2' }]
    [[vpls]]
    name = 'blue'
    ac = [{ interface = 'ce0' }]
    pw = [{ peer = '198.51.100.2', in-label = 16, out-label = 17, flow-label = true }]";

fn label(value: i64) -> Label {
    value.try_into().unwrap()
}

/// An LSP to the peer and a transit for label 20, as a protocol would bind them. Path n has label
/// 30 + n.
fn router() -> Rig {
    let (mut rig, next_hop) = (Rig::running(ROUTER, 1600), [192, 0, 2, 2].into());
    let hop = |(n, core): (i64, &str)| Hop { interface: core.into(), next_hop, label: label(n) };
    let hops: Vec<_> = (30..).zip(CORES).map(hop).collect();
    let lsp = Lsp { to: [198, 51, 100, 2].into(), hops: hops.clone() };
    for binding in [Binding::Lsp(lsp), Binding::Transit(Transit { in_label: label(20), hops })] {
        assert!(rig.model.insert(binding).unwrap());
    }
    for core in CORES {
        rig.set_neighbour(core, next_hop, Some(neighbour_mac(0)));
    }
    rig.settle();
    rig
}

fn datagram(source_port: u16, fill: u8) -> Vec<u8> {
    let udp = [&source_port.to_be_bytes()[..], &[0, 9, 0, 28, 0, 0], &[fill; 20]].concat();
    let (ether_type, packet) = ip([203, 0, 113, 1].into(), [203, 0, 113, 2].into(), UDP, &udp);
    ethernet(host(1), host(0), ether_type, &packet)
}

/// Sends two frames of each flow, and gives the path and the third label that both took.
fn choices(rig: &mut Rig, port: &str, frame: impl Fn(u16, u8) -> Vec<u8>) -> Vec<(String, u32)> {
    let choice = |flow| {
        let [first, second] = [1, 2].map(|fill| {
            let outcome = rig.receive(port, &[frame(flow, fill)]);
            let [(core, copy)] = &outcome.sent[..] else { panic!("{outcome:02x?}") };
            let label = |n: usize| Entry::read(&copy[14 + 4 * n..]).unwrap().0.label;
            assert_eq!((CORES[label(0) as usize - 30], label(1)), (core.as_str(), 17));
            assert_eq!(copy[26..], with_control_word(&datagram(flow, fill)));
            (core.clone(), label(2))
        });
        assert_eq!(first, second, "flow {flow}");
        first
    };
    (0..FLOWS).map(choice).collect()
}

fn assert_spread(choices: &[(String, u32)], over: &[&str]) {
    let mut shares = BTreeMap::<&str, usize>::new();
    choices.iter().for_each(|(core, _)| *shares.entry(core).or_default() += 1);
    let half_share = choices.len() / over.len() / 2;
    assert!(shares.keys().eq(over) && shares.values().all(|n| *n > half_share), "{shares:?}");
}

#[test]
fn a_pseudowire_spreads_flows_over_labels_and_usable_paths() {
    let mut rig = router();
    let all = choices(&mut rig, "ce0", datagram);
    assert_spread(&all, &CORES);
    let labels: BTreeSet<_> = all.iter().map(|(_, label)| label).collect();
    assert!(labels.len() > usize::from(FLOWS) * 9 / 10, "{} flow labels", labels.len());

    rig.set_neighbour("core1", [192, 0, 2, 2].into(), None);
    rig.settle();
    assert_spread(&choices(&mut rig, "ce0", datagram), &["core0", "core2"]);
}

#[test]
fn a_transit_spreads_by_labels_and_never_reads_a_pseudowire() {
    let mut rig = router();
    let frame = |flow_label, flow, fill| {
        arriving(&[20, 17, flow_label], &with_control_word(&datagram(flow, fill)))
    };
    let many = choices(&mut rig, "core0", |flow, fill| frame(100 + u32::from(flow), flow, fill));
    assert_spread(&many, &CORES);
    let one = choices(&mut rig, "core0", |flow, fill| frame(100, flow, fill));
    assert!(one.iter().all(|choice| *choice == many[0]));
}
