//! A viewer in one AS draws a stream from the other (RFC 7117 section 8.4).

use softpe_control::bgp::view::SegmentRole;
use softpe_sim::Network;

use crate::bgp_support::routes;
use crate::inter_as::{SHARED, asbr_a, asbr_e};
use crate::inter_as_b::{asbr_b, learned};
use crate::inter_as_c::asbr_c;
use crate::inter_as_support::*;
use crate::selective_support::{NEWS, on_hd, play, unwatch, watch};

/// Has s1 snoop, and send the stream on a tree of its own.
pub fn selective(text: &str) -> String {
    let send = format!("snooping = true\nsend = [{}, ", on_hd(NEWS));
    text.replacen("send = [", &send, 1) + "[[tree]]\nname = 'hd'\nsignal = 'mldp'\n"
}

/// Whether e2 has an S-PMSI route with this next hop.
fn has_binding_of(net: &Network, router: &str) -> bool {
    routes(net, "e2", "l2vpn-mcast-vpls").iter().any(|route| route.next_hop == net.id(router))
}

fn check(mut net: Network, asbr: impl Fn(&str) -> String) -> Network {
    PES.iter().for_each(|(name, ..)| _ = net.reload(name, &selective(&pe(name))));
    ["wb", "eb"].iter().for_each(|name| net.start(name, &selective(&asbr(name))));
    net.run_seconds(30);
    for (source, viewer, way) in [
        ("w1", "e2", "w1>wp wp>wb wb>eb eb>ep ep>e2"),
        ("e1", "w2", "e1>ep ep>eb eb>wb wb>wp wp>w2"),
    ] {
        assert_eq!(play(&mut net, source, NEWS).links(), [""; 0]);
        watch(&mut net, viewer, NEWS);
        net.run_seconds(8);
        let trace = play(&mut net, source, NEWS);
        assert_eq!((trace.receivers(), trace.links().join(" ")), (vec![viewer], way.into()));
        unwatch(&mut net, viewer, NEWS);
        net.run_seconds(10);
        assert_eq!(play(&mut net, source, NEWS).links(), [""; 0]);
    }
    net
}

#[test]
fn in_option_a_joins_cross_and_bindings_do_not() {
    let mut net = two_ases();
    net.make_access("wb", "eb");
    net.make_access("eb", "wb");
    let asbr =
        |name: &str| asbr_a(name).replace("vlan = 10 }", "vlan = 10, snooping.bridge = true }");
    assert!(!has_binding_of(&check(net, asbr), "w1"));
}

#[test]
fn in_option_e_joins_cross_and_bindings_do_not() {
    assert!(!has_binding_of(&check(two_ases(), |name| asbr_e(name, SHARED)), "w1"));
}

#[test]
fn in_option_b_the_selective_tree_is_segmented() {
    let mut net = check(two_ases(), |name| asbr_b(name, ""));
    watch(&mut net, "e2", NEWS);
    net.run_seconds(2);
    let (w1, group) = (net.id("w1"), NEWS.1.parse().ok());
    let segment = net.segments("eb").into_iter().find(|it| it.pe == w1 && it.group == group);
    assert_eq!(segment.unwrap().role, SegmentRole::Selective);
    assert_eq!(play(&mut net, "w1", NEWS).receivers(), ["e2"]);
    assert_eq!(learned(&mut net, "e2", "w1"), Some(format!("pw {w1}")));
}

/// RFC 7117 section 8.4.2.1.1.
#[test]
fn in_option_b_a_selective_tree_may_be_merged_into_the_inclusive_one() {
    let mut net = two_ases();
    PES.iter().for_each(|(name, ..)| _ = net.reload(name, &selective(&pe(name))));
    net.start("wb", &asbr_b("wb", ""));
    net.start("eb", &asbr_b("eb", "merge-selective = true"));
    net.run_seconds(30);
    watch(&mut net, "e2", NEWS);
    net.run_seconds(8);
    let trace = play(&mut net, "w1", NEWS);
    assert_eq!(trace.receivers(), ["e2"]);
    let mut links = trace.links();
    links.sort();
    assert_eq!(links.join(" "), "eb>ep ep>e1 ep>e2 w1>wp wb>eb wp>wb");
    assert!(net.segments("eb").iter().any(|it| it.role == SegmentRole::Merged));
    let from_eb =
        routes(&net, "e2", "l2vpn-mcast-vpls").into_iter().filter(|it| it.next_hop == net.id("eb"));
    let passed_on =
        Vec::from_iter(from_eb.map(|it| it.route).filter(|it| !it.starts_with("Leaf ")));
    assert_eq!(passed_on, [""; 0], "no S-PMSI route goes on into the east");
}

#[test]
fn in_option_c_the_selective_tree_goes_from_end_to_end() {
    assert!(has_binding_of(&check(two_ases(), asbr_c), "w1"));
}
