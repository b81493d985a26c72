//! E-Tree negotiation (RFC 7796 section 6.1).

use std::time::Duration;

use softpe_control::model::Model;
use softpe_control::model::view::PwMode;
use softpe_control::node::transport::Protocol;
use softpe_sim::Network;

use crate::pw_support::*;
use crate::signal::{Signal, under_both};
use crate::support::*;
use crate::{bgp_support, bgp_trees};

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

/// pe1 floods to pe2 and pe3 on a static tree. Each may be started again with other VLANs.
fn on_a_static_tree(number: u8, vlans: &str) -> String {
    let others = [1, 2, 3].into_iter().filter(|peer| *peer != number);
    let pws = Vec::from_iter(others.map(|peer| format!("{{ peer = '@pe{peer}', {ID} }}")));
    let hop = |pe| format!("{{ interface = '{pe}', next-hop = '%{pe}', label = 3001 }}");
    let (service, tree) = match number {
        1 => (
            "send = [{ tree = 't', peers = ['@pe2', '@pe3'] }]",
            format!("branches = [{}, {}]", hop("pe2"), hop("pe3")),
        ),
        _ => ("receive = [{ tree = 't' }]", "root = '@pe1'\nin-label = 3001".into()),
    };
    let acs =
        BOTH.iter().map(|role| format!("{{ interface = '{role}{number}', role = '{role}' }}"));
    let service = format!("e-tree = {{ {vlans} }}\n{service}");
    pe(&Vec::from_iter(acs).join(", "), &service, &pws.join(", "))
        + &format!("[[tree]]\nname = 't'\n{tree}")
}

fn three_on_a_static_tree() -> Network {
    let mut net = Network::new("pe2-pe1-pe3");
    (1..=3).for_each(|number| net.start(&format!("pe{number}"), &on_a_static_tree(number, USUAL)));
    net.settle();
    assert!(is_on_the_tree(&mut net));
    net
}

fn is_on_the_tree(net: &mut Network) -> bool {
    net.broadcast("leaf1").crossings.iter().any(|copy| copy.labels() == [label(3001)])
}

#[track_caller]
fn watch_leaf(net: &mut Network, steps: u32, step: Duration, case: &str) {
    for _ in 0..steps {
        let ports = reached(net, "leaf1");
        assert!(!ports.contains("leaf"), "{case}: a leaf reaches {ports}");
        net.run(step);
    }
}

#[test]
fn swapping_the_vlans_never_makes_a_static_trees_receiver_take_a_leaf_for_a_root() {
    type Hinder = fn(&mut Network, bool);
    let cases: [(&str, Hinder); 3] = [
        ("a receiver hears late", |net, is_on| net.deafen("pe3", is_on)),
        ("a receiver acts late", |net, is_on| net.stall_dataplane("pe3", is_on)),
        ("the root acts late", |net, is_on| net.stall_dataplane("pe1", is_on)),
    ];
    for (case, hinder) in cases {
        let mut net = three_on_a_static_tree();
        hinder(&mut net, true);
        net.reload("pe1", &on_a_static_tree(1, CROSSED));
        watch_leaf(&mut net, 200, Duration::from_micros(500), case);
        assert!(reached(&mut net, "leaf1").contains("root2") || case == "the root acts late");
        hinder(&mut net, false);
        watch_leaf(&mut net, 2500, Duration::from_micros(500), case);
        assert!(is_on_the_tree(&mut net), "{case}");
        assert_eq!(reached(&mut net, "leaf1"), "root1 root2 root3");
        assert_eq!(reached(&mut net, "root1"), "leaf1 leaf2 leaf3 root2 root3");
    }
}

#[test]
fn a_receiver_that_arrives_is_not_told_of_vlans_that_the_roots_dataplane_lacks() {
    let mut net = three_on_a_static_tree();
    net.reload("pe3", &on_a_static_tree(3, USUAL).replace(ID, "pw-id = 8"));
    net.settle();
    net.stall_dataplane("pe1", true);
    net.reload("pe1", &on_a_static_tree(1, CROSSED));
    net.reload("pe3", &on_a_static_tree(3, USUAL));
    watch_leaf(&mut net, 200, Duration::from_micros(500), "stalled");
    assert!(is_on_the_tree(&mut net));
    net.stall_dataplane("pe1", false);
    watch_leaf(&mut net, 200, Duration::from_micros(500), "resumed");
    assert_eq!(reached(&mut net, "leaf1"), "root1 root2 root3");
}

#[test]
fn a_root_that_starts_with_swapped_vlans_waits_for_a_silent_receiver_but_not_for_ever() {
    let mut net = three_on_a_static_tree();
    net.deafen("pe3", true);
    net.crash("pe1");
    net.start("pe1", &on_a_static_tree(1, CROSSED));
    watch_leaf(&mut net, 550, Duration::from_millis(100), "restart");
    assert_eq!(reached(&mut net, "leaf1"), "root1 root2");
    let sent = net.show("pe1", Model::trees).remove(0).sent.remove(0);
    assert_says(sent.reason, "has yet to confirm the service's E-Tree VLANs");
    watch_leaf(&mut net, 100, Duration::from_millis(100), "restart");
    assert!(is_on_the_tree(&mut net));
}

#[test]
fn a_pe_with_only_leaves_is_not_leaf_only_to_a_spoke_if_bgp_may_bring_it_a_root() {
    let mesh = |number: u16, peer, role: &str, more: &str| {
        let service = bgp_support::service(1, &format!("{role}{number}"), number, "")
            .replace("ac = [{", &format!("ac = [{{ role = '{role}',"));
        let bgp = bgp_support::bgp(bgp_support::AS, &[(peer, bgp_support::INTERNAL)]);
        format!("[ldp]\n{bgp}{service}e-tree = {{ {USUAL} }}\n{more}")
    };
    let mut net = Network::new("pe1-pe2-pe3");
    net.start("pe1", &site(1, &["leaf"], USUAL));
    net.start("pe2", &mesh(2, "pe3", "leaf", "pw = [{ peer = '@pe1', pw-id = 7, spoke = true }]"));
    net.start("pe3", &mesh(3, "pe2", "root", ""));
    net.run_seconds(5);
    assert_eq!([reached(&mut net, "leaf1"), reached(&mut net, "root3")], ["root3", "leaf1 leaf2"]);
}

fn swapping_the_vlans_never_makes_a_bgp_trees_receiver_take_a_leaf_for_a_root(by: Signal) {
    let alone: &[_] = &[(1, bgp_trees::ALL)];
    for services in [alone, &[(2, bgp_trees::ALL), (1, bgp_trees::ALL)]] {
        let site = |n: u16, vlans: &str| {
            let acs = format!("interface = 'leaf{n}', role = 'leaf' }}, {{ interface = 'root{n}'");
            bgp_trees::pe(by, n, "", services).replace(&format!("interface = 'a{n}'"), &acs)
                + &format!("e-tree = {{ {vlans} }}")
        };
        let mut net = bgp_trees::star(by, &[1, 2, 3].map(|n| site(n, USUAL)));
        bgp_trees::check(&mut net, "leaf1", "root1 root2 root3", &[services.len()]);
        net.deafen_to("pe3", Protocol::Bgp, true);
        net.reload("pe1", &site(1, CROSSED));
        watch_leaf(&mut net, 500, Duration::from_millis(10), "deaf");
        net.deafen_to("pe3", Protocol::Bgp, false);
        watch_leaf(&mut net, 500, Duration::from_millis(10), "heard");
        bgp_trees::check(&mut net, "leaf1", "root1 root2 root3", &[services.len()]);
    }
}

under_both! { swapping_the_vlans_never_makes_a_bgp_trees_receiver_take_a_leaf_for_a_root }
