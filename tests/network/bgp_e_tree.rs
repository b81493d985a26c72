//! E-Tree by BGP (RFC 7796 section 6.2), and changes of what follows a label.

use std::time::Duration;

use softpe_control::model::view::PwMode::{self, Compatible, ETree, Raw, VlanMapping};
use softpe_control::node::transport::Protocol;
use softpe_sim::Network;
use softpe_wire::bgp::Layer2Info;

use crate::bgp_support::*;
use crate::pw_support::reached;
use crate::support::assert_says;

const USUAL: &str = "root-vlan = 100, leaf-vlan = 101";
const SWAPPED: &str = "root-vlan = 101, leaf-vlan = 100";
const FIXED: &str = ", vlan-mapping = false";

/// Ports whose names begin with `l` are leaves. Without `e_tree` it is a plain VPLS.
fn site(ve_id: u16, ports: &str, e_tree: &str, keys: &str) -> String {
    let role = |port: &str| if port.starts_with('l') { ", role = 'leaf'" } else { "" };
    let acs = ports.split(' ').map(|port| format!("{{ interface = '{port}'{} }}", role(port)));
    let e_tree =
        if e_tree.is_empty() { String::new() } else { format!("e-tree = {{ {e_tree} }}\n") };
    service(1, "", ve_id, keys).replace("{ interface = '' }", &Vec::from_iter(acs).join(", "))
        + &e_tree
}

fn modes(net: &mut Network) -> [PwMode; 2] {
    ["pe1", "pe2"].map(|router| pws(net, router)[0].mode)
}

#[test]
fn one_end_maps_and_leaves_reach_only_roots() {
    let [usual_fixed, swapped_fixed] = [USUAL, SWAPPED].map(|vlans| format!("{vlans}{FIXED}"));
    for (one, two, expected) in [
        (&*usual_fixed, &*usual_fixed, [ETree, ETree]),
        (USUAL, SWAPPED, [VlanMapping, ETree]),
        (USUAL, &swapped_fixed, [VlanMapping, ETree]),
        (&usual_fixed, SWAPPED, [ETree, VlanMapping]),
    ] {
        let plain = site(3, "r3", "", "");
        let mut net = reflected([&site(1, "r1 l1", one, ""), &site(2, "r2 l2", two, ""), &plain]);
        assert_eq!(modes(&mut net), expected);
        assert_eq!([pws(&mut net, "pe1")[1].mode, pws(&mut net, "pe3")[0].mode], [Compatible, Raw]);
        assert_eq!(["l1", "l2"].map(|port| reached(&mut net, port)), ["r1 r2 r3"; 2]);
        assert_eq!(reached(&mut net, "r2"), "l1 l2 r1 r3");
        assert_eq!(reached(&mut net, "r3"), "l1 l2 r1 r2");
    }
}

#[test]
fn vlans_that_neither_end_maps_make_no_pseudowire() {
    let [one, two] = [USUAL, SWAPPED].map(|vlans| format!("{vlans}{FIXED}"));
    let mut net = reflected([&site(1, "r1", &one, ""), &site(2, "r2", &two, ""), ""]);
    assert_says(pws(&mut net, "pe1").remove(0).reason, "neither end maps them");
    assert!(net.broadcast("r1").crossings.is_empty() && net.broadcast("r2").crossings.is_empty());
}

#[test]
fn a_pe_with_only_leaves_is_sent_no_leafs_frame_until_it_gains_a_root() {
    let sites = [site(1, "r1 l1", USUAL, ""), site(2, "l2", SWAPPED, ""), site(3, "l3", USUAL, "")];
    let mut net = reflected([&sites[0], &sites[1], &sites[2]]);
    assert!(net.broadcast("l1").crossings.is_empty());
    assert_eq!(net.broadcast("l2").links(), ["pe2>rr", "rr>pe1"]);
    assert_says(pws(&mut net, "pe2").remove(1).reason, "only leaves");
    assert_eq!(reached(&mut net, "r1"), "l1 l2 l3");
    net.reload("pe2", &pe(&site(2, "l2 r2", SWAPPED, "")));
    net.settle();
    assert_eq!(["l1", "l3"].map(|port| reached(&mut net, port)), ["r1 r2"; 2]);
}

/// What is sent before a change arrives during it and after it, and `pe2` is slow to follow.
#[test]
fn no_frame_is_misread_when_the_encapsulation_changes() {
    let flows = "flow-label = true";
    let changes = [
        ("r1 l1", SWAPPED, ""),
        ("r1", "", ""),
        ("r1 l1", USUAL, "control-word = false"),
        ("r1 l1", USUAL, flows),
    ];
    let (first, second) =
        (site(1, "r1 l1", USUAL, ""), site(2, "r2 l2", &format!("{USUAL}{FIXED}"), flows));
    let second = [second, site(2, "r2 l2", USUAL, flows)];
    for (index, (ports, e_tree, keys)) in changes.into_iter().enumerate() {
        // Only if `pe2` is the one to map do the VLANs on the wire change with those of `pe1`.
        let changed = site(1, ports, &e_tree.replace(SWAPPED, &format!("{SWAPPED}{FIXED}")), keys);
        let mut net =
            reflected([&first, &second[usize::from(index == 0)], &site(3, "r3", USUAL, "")]);
        for next in [&changed, &first] {
            let in_flight = in_flight(&mut net);
            net.stall_dataplane("pe2", true);
            net.reload("pe1", &pe(next));
            for step in 0..60 {
                net.stall_dataplane("pe2", step < 30);
                assert_eq!(
                    [reached(&mut net, "r3"), reached(&mut net, "r2")].map(|to| to.contains("l2")),
                    [true; 2]
                );
                assert!(!reached(&mut net, "l2").contains('l'));
                assert!(reached(&mut net, "r2").contains("r3"));
                reached(&mut net, "r1");
                if next.contains("l1") {
                    assert!(!reached(&mut net, "l1").contains('l'));
                }
                for (port, to, frame) in &in_flight {
                    for copy in net.inject_at(to, "rr", frame).deliveries {
                        assert_eq!(copy.frame.len(), 60, "from {port} to {}", copy.port);
                        assert!(!(port.starts_with('l') && copy.port.starts_with('l')));
                    }
                }
                net.run(Duration::from_millis(1));
            }
            assert!(reached(&mut net, "r1").ends_with("l2 r2 r3"));
            assert!(reached(&mut net, "r2").ends_with("l2 r1 r3"));
        }
    }
}

/// Frames on their last link, each with the port that it came from and the PE that it goes to.
fn in_flight(net: &mut Network) -> Vec<(String, String, Vec<u8>)> {
    let services =
        ["pe1", "pe2"].map(|pe| net.show(pe, softpe_control::model::Model::vpls).remove(0));
    let mut all = Vec::new();
    for port in services.iter().flat_map(|vpls| &vpls.circuits).map(|ac| &ac.interface) {
        let last = net.broadcast(port).crossings.into_iter().filter(|copy| copy.from == "rr");
        all.extend(last.map(|copy| (port.to_string(), copy.to, copy.frame)));
    }
    all
}

#[test]
fn a_peer_that_keeps_its_label_is_waited_for_only_after_our_own_change() {
    let mut net = Network::new("dut-x");
    let lsp = "lsp = [{ to = '@x', interface = 'x', next-hop = '@x' }]";
    let file = |keys| format!("{lsp}\n{}{}", bgp(AS, &[("x", INTERNAL)]), service(1, "a", 2, keys));
    net.start("dut", &file(""));
    let mut x = scripted(&mut net, "x", AS);
    let sent = |net: &mut Network| net.broadcast("a").crossings.pop().map(|copy| copy.frame.len());
    for (control_word, len) in [(false, 78), (true, 82)] {
        let info = Layer2Info { control_word, ..Layer2Info::vpls(1500) };
        announce(&mut net, &mut x, "x", &block(1, 1), &with_info(1, info));
        assert_eq!(sent(&mut net), Some(len));
    }
    net.reload("dut", &file("control-word = false"));
    net.run_seconds(29);
    assert_eq!(sent(&mut net), None);
    assert_says(pws(&mut net, "dut").remove(0).reason, "may not have heard");
    net.run_seconds(2);
    assert_eq!(sent(&mut net), Some(78));
}

/// A service that is renamed begins afresh, and its peers do not know that.
#[test]
fn a_slow_peer_takes_no_leaf_for_a_root_when_a_service_is_made_anew_with_other_vlans() {
    for is_removed_first in [false, true] {
        let mut net = reflected([&site(1, "r1 l1", USUAL, ""), &site(2, "r2 l2", USUAL, ""), ""]);
        net.deafen_to("pe1", Protocol::Bgp, true);
        if is_removed_first {
            net.reload("pe2", &pe(""));
            net.run_seconds(1);
        }
        net.reload(
            "pe2",
            &pe(&site(2, "r2 l2", SWAPPED, "").replacen("name = '", "name = 'new", 1)),
        );
        net.run_seconds(1);
        assert_eq!(reached(&mut net, "l2"), "r2");
        net.deafen_to("pe1", Protocol::Bgp, false);
        net.run_seconds(1);
        assert_eq!(reached(&mut net, "l2"), "r1 r2");
    }
}
