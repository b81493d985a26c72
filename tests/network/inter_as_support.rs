//! Two ASes, for the tests of every inter-AS option.

use softpe_control::model::Model;
use softpe_control::model::view::Border;
use softpe_sim::{Network, Trace, frame, mac};
use softpe_wire::mpls::StackEntry;
use softpe_wire::{Label, Mac};

use crate::bgp_support::{bgp, service};

pub const WEST: u32 = 65001;
pub const EAST: u32 = 65002;
pub const TREE: &str = "[[tree]]\nname = 'all'\nsignal = 'mldp'\n";
const E_TREE: &str = "e-tree = { root-vlan = 100, leaf-vlan = 101 }\n";
const SEND: &str = "send = [{ tree = 'all' }]\n";

/// Each PE with its AS, its ASBR and its VE ID.
pub const PES: [(&str, u32, &str, u16); 4] =
    [("w1", WEST, "wb", 1), ("w2", WEST, "wb", 2), ("e1", EAST, "eb", 3), ("e2", EAST, "eb", 4)];

/// `[bgp]` of an ASBR that reflects for the PEs of its AS, with further neighbours.
pub fn asbr_bgp(asn: u32, abroad: &str) -> String {
    let clients = PES.iter().filter(|(_, own, ..)| *own == asn);
    let client = |(pe, ..): &(&str, _, _, _)| {
        format!("{{ address = '@{pe}', asn = {asn}, reflector-client = true }}, ")
    };
    format!("[bgp]\nasn = {asn}\nneighbor = [{}{abroad}]\n", String::from_iter(clients.map(client)))
}

/// The entry of `from` for the ASBR `to`.
pub fn across(from: &str, to: &str, asn: u32, keys: &str) -> String {
    format!(
        "{{ address = '%{to}', asn = {asn}, interface = '{to}', local-address = '%{from}', {keys} }}"
    )
}

/// A PE such as `w1` has port `w1` in s1, `w1-root` and `w1-leaf` in the E-Tree s2, and `w1-own` in
/// s3, which its AS shares with no other.
pub fn pe(name: &str) -> String {
    let (_, asn, asbr, ve_id) = PES.into_iter().find(|(pe, ..)| *pe == name).unwrap();
    let leaf = format!("-root' }}, {{ interface = '{name}-leaf', role = 'leaf' }}");
    let e_tree = service(2, &format!("{name}-root"), ve_id, "").replace("-root' }", &leaf);
    let [shared, own] =
        [(1, ""), (3, "-own")].map(|(n, end)| service(n, &format!("{name}{end}"), ve_id, ""));
    let bgp = bgp(asn, &[(asbr, &format!("asn = {asn}"))]);
    format!("[ldp]\n{bgp}{TREE}{shared}{SEND}{e_tree}{E_TREE}{SEND}{own}{SEND}")
}

/// An ASBR's instances of s1, s2 and s3, with these circuits.
pub fn asbr_services(ve_id: u16, circuits: [&str; 3]) -> String {
    let vpls = |(n, ac): (u32, &str)| {
        let text = service(n, "", ve_id, "").replace("{ interface = '' }", ac);
        format!("{text}{SEND}{}", if n == 2 { E_TREE } else { "" })
    };
    format!("{TREE}{}", String::from_iter((1..).zip(circuits).map(vpls)))
}

/// Everything runs but the ASBRs `wb` and `eb`.
pub fn two_ases() -> Network {
    let mut net = Network::new("w1-wp-wb=eb-ep-e1 w2-wp ep-e2");
    PES.iter().for_each(|(name, ..)| net.start(name, &pe(name)));
    ["wp", "ep"].iter().for_each(|name| net.start(name, "[ldp]"));
    net
}

pub fn border_copies(trace: &Trace) -> usize {
    trace.links().iter().filter(|link| ["wb>eb", "eb>wb"].contains(&link.as_str())).count()
}

/// What every option must do, once it has converged.
#[track_caller]
pub fn assert_joined(net: &mut Network) {
    let pes = ["e1", "e2", "w1", "w2"];
    for from in pes {
        let others = Vec::from_iter(pes.into_iter().filter(|pe| *pe != from));
        let trace = net.broadcast(from);
        assert_eq!(trace.receivers(), others, "from {from}");
        let mut links = trace.links();
        links.sort();
        links.dedup();
        assert_eq!((links.len(), border_copies(&trace)), (trace.crossings.len(), 1), "{links:?}");

        let roots = pes.map(|pe| format!("{pe}-root"));
        assert_eq!(net.broadcast(&format!("{from}-leaf")).receivers(), roots);
        assert_eq!(net.broadcast(&format!("{from}-root")).receivers().len(), 7);

        let trace = net.broadcast(&format!("{from}-own"));
        let neighbour = others.iter().find(|pe| pe[..1] == from[..1]).unwrap();
        assert_eq!(trace.receivers(), [format!("{neighbour}-own")]);
    }
    for (from, to) in [("w1", "e2"), ("e2", "w1"), ("w2-leaf", "e1-root"), ("e1-root", "w2-leaf")] {
        assert_eq!(net.send(from, to).receivers(), [to]);
    }
    assert!(net.send("w1-leaf", "e1-leaf").receivers().is_empty());
}

pub fn border(net: &mut Network, router: &str) -> Border {
    net.show(router, Model::borders).remove(0)
}

/// A broadcast under these labels and a control word, as `eb` would send it to `wb`.
pub fn from_east(net: &mut Network, labels: &[Label]) -> Trace {
    let ports = net.show("wb", Model::ports);
    let to = ports.iter().find(|port| port.border).and_then(|port| port.mac).unwrap();
    let entry =
        |(at, label): (_, &Label)| StackEntry::new(*label, at + 1 == labels.len(), 9).to_bytes();
    let stack = Vec::from_iter(labels.iter().enumerate().flat_map(entry));
    let customer = frame(Mac::BROADCAST, mac("stranger"));
    let bytes = [&to.0[..], &mac("eb").0, &[0x88, 0x47], &stack, &[0; 4], &customer].concat();
    net.inject_at("wb", "eb", &bytes)
}

/// Sends every label of `wb` that its border does not honour, alone and beneath explicit null.
#[track_caller]
pub fn assert_refuses_the_rest(net: &mut Network) {
    let before = border(net, "wb");
    let mut labels = net.show("wb", Model::labels);
    labels
        .retain(|it| it.context.is_none() && before.labels.iter().all(|own| own.label != it.label));
    assert!(!labels.is_empty());
    for label in labels.iter().map(|it| it.label) {
        for stack in [&[label][..], &[Label::IPV4_EXPLICIT_NULL, label]] {
            let trace = from_east(net, stack);
            assert!(trace.crossings.is_empty() && trace.deliveries.is_empty(), "{stack:?}");
        }
    }
    assert_eq!(border(net, "wb").refused - before.refused, 2 * labels.len() as u64);
}
