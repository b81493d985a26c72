//! A viewer in one AS draws a stream from the other (RFC 7117 section 8.4).

use softpe_sim::Network;

use crate::bgp_support::routes;
use crate::inter_as::{SHARED, asbr_a, asbr_e};
use crate::inter_as_c::asbr_c;
use crate::inter_as_support::*;
use crate::selective_support::{NEWS, on_hd, play, unwatch, watch};

/// Has s1 snoop, and send the stream on a tree of its own.
fn selective(text: &str) -> String {
    let send = format!("snooping = true\nsend = [{}, ", on_hd(NEWS));
    text.replacen("send = [", &send, 1) + "[[tree]]\nname = 'hd'\nsignal = 'mldp'\n"
}

/// Returns whether the stream's S-PMSI route from w1 is known in the other AS.
fn check(mut net: Network, asbr: impl Fn(&str) -> String) -> bool {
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
    routes(&net, "e2", "l2vpn-mcast-vpls").iter().any(|route| route.next_hop == net.id("w1"))
}

#[test]
fn in_option_a_joins_cross_and_bindings_do_not() {
    let mut net = two_ases();
    net.make_access("wb", "eb");
    net.make_access("eb", "wb");
    assert!(!check(net, |name| asbr_a(name)
        .replace("vlan = 10 }", "vlan = 10, snooping.bridge = true }")));
}

#[test]
fn in_option_e_joins_cross_and_bindings_do_not() {
    assert!(!check(two_ases(), |name| asbr_e(name, SHARED)));
}

#[test]
fn in_option_c_the_selective_tree_goes_from_end_to_end() {
    assert!(check(two_ases(), asbr_c));
}
