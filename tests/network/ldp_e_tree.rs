//! E-Tree negotiation (RFC 7796 section 6.1).

use std::time::Duration;

use softpe_control::model::view::PwMode;
use softpe_sim::Network;

use crate::pw_support::*;
use crate::support::*;

/// A PE with ports such as `root1` and `leaf1`. Without `e_tree` it is a plain one.
fn site(number: u8, roles: &[&str], e_tree: &str) -> String {
    let ac = |role| format!("{{ interface = '{role}{number}', role = '{role}' }}");
    let e_tree = if e_tree.is_empty() { String::new() } else { format!("e-tree = {{ {e_tree} }}") };
    let pw = format!("{{ peer = '@pe{}', {ID} }}", 3 - number);
    pe(&Vec::from_iter(roles.iter().map(ac)).join(", "), &e_tree, &pw)
}

const BOTH: &[&str] = &["root", "leaf"];
const USUAL: &str = "root-vlan = 100, leaf-vlan = 101";
const CROSSED: &str = "root-vlan = 101, leaf-vlan = 100";

fn fixed(vlans: &str) -> String {
    format!("{vlans}, vlan-mapping = false")
}

fn modes(net: &mut Network) -> [PwMode; 2] {
    ["pe1", "pe2"].map(|router| pw(net, router).mode)
}

#[track_caller]
fn assert_is_e_tree(net: &mut Network) {
    let seen = ["root1", "leaf1", "root2", "leaf2"].map(|port| reached(net, port));
    assert_eq!(seen, ["leaf1 leaf2 root2", "root1 root2", "leaf1 leaf2 root1", "root1 root2"]);
}

#[test]
fn one_end_maps_vlans_the_lower_if_both_can() {
    use PwMode::{ETree, VlanMapping};
    for (one, two, expected) in [
        (fixed(USUAL), fixed(USUAL), [ETree, ETree]),
        (USUAL.into(), CROSSED.into(), [VlanMapping, ETree]),
        (USUAL.into(), fixed(CROSSED), [VlanMapping, ETree]),
        (fixed(USUAL), CROSSED.into(), [ETree, VlanMapping]),
    ] {
        let mut net = pair(&site(1, BOTH, &one), &site(2, BOTH, &two));
        assert_eq!(modes(&mut net), expected);
        assert_is_e_tree(&mut net);
    }
}

#[test]
fn labels_are_released_while_neither_end_maps() {
    let mut net = pair(&site(1, BOTH, &fixed(USUAL)), &site(2, BOTH, &fixed(CROSSED)));
    let down = pw(&mut net, "pe1");
    assert_says(down.reason, "VLANs are 100/101 here and 101/100 at the peer");
    assert_eq!((down.in_label, down.out_label), (None, None));
    assert_eq!(reached(&mut net, "root1"), "leaf1");
    assert_eq!(neighbor(&net, "pe1", "pe2").unwrap().last_error, None);
    net.reload("pe2", &site(2, BOTH, CROSSED));
    net.settle();
    assert_is_e_tree(&mut net);
}

#[test]
fn a_plain_peer_gets_a_raw_pseudowire_until_it_becomes_an_e_tree() {
    let plain = site(2, &["root"], "");
    let mut net = pair(&site(1, BOTH, USUAL), &plain);
    for _ in 0..2 {
        assert_eq!(modes(&mut net), [PwMode::Compatible, PwMode::Raw]);
        let seen = ["leaf1", "root2"].map(|port| reached(&mut net, port));
        assert_eq!(seen, ["root1 root2", "leaf1 root1"]);
        net.reload("pe2", &site(2, BOTH, USUAL));
        net.settle();
        assert_is_e_tree(&mut net);
        net.reload("pe2", &plain);
        net.settle();
    }
}

#[test]
fn leaves_frames_stay_off_the_core_towards_a_leaf_only_peer() {
    let mut net = pair(&site(1, BOTH, USUAL), &site(2, &["leaf"], CROSSED));
    assert!(net.broadcast("leaf1").crossings.is_empty());
    assert_eq!([reached(&mut net, "root1"), reached(&mut net, "leaf2")], ["leaf1 leaf2", "root1"]);
    let before = pw(&mut net, "pe1");
    net.reload("pe2", &site(2, BOTH, CROSSED));
    net.settle();
    assert_is_e_tree(&mut net);
    assert_eq!(pw(&mut net, "pe1").out_label, before.out_label);
}

#[test]
fn a_leaf_to_leaf_pseudowire_is_released_until_either_end_gains_a_root() {
    for (seed, number) in (0..12).zip([1, 2].into_iter().cycle()) {
        let (router, leaves) = (format!("pe{number}"), |number| site(number, &["leaf"], USUAL));
        let mut net = seeded_pair(seed, &leaves(1), &leaves(2));
        for end in ["pe1", "pe2"] {
            let down = pw(&mut net, end);
            assert_says(down.reason, "both ends have only leaves");
            assert_eq!((down.in_label, down.out_label), (None, None));
        }
        // The root comes and goes, so that releases cross new mappings.
        for text in [site(number, BOTH, USUAL), leaves(number), site(number, BOTH, USUAL)] {
            net.run(Duration::from_millis(seed));
            net.reload(&router, &text);
        }
        net.settle();
        assert_eq!(reached(&mut net, &format!("root{number}")), "leaf1 leaf2");
        assert_eq!(reached(&mut net, &format!("leaf{}", 3 - number)), format!("root{number}"));
    }
}

#[test]
fn a_static_tree_is_read_with_the_vlans_that_the_pseudowire_has_learned() {
    let hop = "{ interface = 'pe2', next-hop = '192.0.2.2', label = 3001 }";
    let root = site(1, BOTH, USUAL)
        + &format!(
            "send = [{{ tree = 't', peers = ['@pe2'] }}]\n[[tree]]\nname = 't'\nbranches = [{hop}]"
        );
    let leaf = site(2, BOTH, CROSSED)
        + "receive = [{ tree = 't' }]\n[[tree]]\nname = 't'\nroot = '@pe1'\nin-label = 3001";
    let mut net = Network::new("pe1-pe2");
    net.start("pe1", &root);
    net.start("pe2", &leaf);
    net.settle();
    assert_eq!(net.broadcast("leaf1").crossings[0].labels(), [label(3001)]);
    assert_is_e_tree(&mut net);
    // Without the pseudowire, nothing says which VLAN is the leaves'. The root sends for as long as
    // its dataplane has not heard.
    net.stall_dataplane("pe1", true);
    net.reload("pe2", &leaf.replace(ID, "pw-id = 8"));
    for crossings in [1, 0] {
        net.run(Duration::from_secs(1));
        let trace = net.broadcast("leaf1");
        assert_eq!((trace.crossings.len(), trace.receivers()), (crossings, vec!["root1"]));
        net.stall_dataplane("pe1", false);
    }
}

#[test]
fn swapping_the_vlans_never_makes_a_slow_peer_take_a_leaf_for_a_root() {
    for (number, slow) in [(1, "pe2"), (2, "pe1")] {
        let mut net = pair(&site(1, BOTH, USUAL), &site(2, BOTH, USUAL));
        net.stall_dataplane(slow, true);
        net.reload(&format!("pe{number}"), &site(number, BOTH, CROSSED));
        for step in 0..200 {
            if step == 100 {
                net.stall_dataplane(slow, false);
            }
            net.run(Duration::from_micros(500));
            let seen = ["leaf1", "leaf2"].map(|port| reached(&mut net, port));
            assert!(seen.iter().all(|ports| !ports.contains("leaf")), "{seen:?}");
        }
        assert_is_e_tree(&mut net);
    }
}
