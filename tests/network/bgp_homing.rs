//! A site on two PEs: port `b` of `pe2` and port `c` of `pe3` are the same customer's LAN.

use std::time::Duration;

use softpe_control::model::Model;
use softpe_sim::{Network, frame, mac};
use softpe_wire::Mac;

use crate::bgp_support::*;
use crate::pw_support::reached;
use crate::support::assert_says;

const RDS: [&str; 2] = ["'2:1'", "'3:1'"];

/// With the route distinguisher of `pe2`, or with one of its own.
fn third(rd: &str, keys: &str) -> String {
    service(1, "c", 2, keys).replace("'2:1'", rd)
}

/// `pe3` is preferred, though its address is the higher.
fn homed(rd: &str, keys: &str) -> Network {
    let third = third(rd, &format!("preference = 200, {keys}"));
    let mut net =
        reflected([&service(1, "a", 1, ""), &service(1, "b", 2, "preference = 100"), &third]);
    net.run_seconds(2);
    net
}

/// Follows a handover to `port` by the millisecond, and returns how long it took.
#[track_caller]
fn hand_over(net: &mut Network, port: &str) -> Duration {
    net.run_until("the handover", |net| {
        let [from_a, from_b, from_c] = ["a", "b", "c"].map(|port| reached(net, port));
        assert!(from_a != "b c" && (from_b.is_empty() || from_c.is_empty()), "both forward");
        from_a == port && reached(net, port) == "a"
    })
}

fn blocked_for(net: &mut Network, router: &str) -> Option<String> {
    net.show(router, Model::vpls).remove(0).circuits.remove(0).reason
}

#[test]
fn the_preferred_pe_forwards_and_gives_way_while_its_circuits_are_down() {
    for rd in RDS {
        let mut net = homed(rd, "");
        assert_eq!(["a", "b", "c"].map(|port| reached(&mut net, port)), ["c", "", "a"]);
        assert_says(blocked_for(&mut net, "pe2"), "blocked: 198.51.100.4 forwards for this site");
        net.inject("c", &frame(Mac::BROADCAST, mac("station")));

        net.cut("pe3", "c");
        assert!(hand_over(&mut net, "b") < Duration::from_millis(100));
        assert_eq!(net.send("a", "station").receivers(), ["b"]);
        net.inject("b", &frame(Mac::BROADCAST, mac("station")));

        net.mend("pe3", "c");
        assert!(hand_over(&mut net, "c") < Duration::from_millis(1100));
        assert_eq!(net.send("a", "station").receivers(), ["c"]);
        assert_eq!(blocked_for(&mut net, "pe3"), None);
    }
}

#[test]
fn a_forwarder_that_dies_is_replaced_and_comes_back_without_a_duplicate() {
    for rd in RDS {
        let mut net = homed(rd, "");
        net.kill("pe3");
        hand_over(&mut net, "b");
        net.start_again("pe3");
        hand_over(&mut net, "c");
    }
}

#[test]
fn a_successor_waits_until_the_forwarders_dataplane_blocks() {
    let mut net = homed(RDS[1], "");
    net.stall_dataplane("pe3", true);
    net.reload("pe2", &pe(&service(1, "b", 2, "preference = 300")));
    net.run_seconds(10);
    assert_says(blocked_for(&mut net, "pe2"), "may still forward");
    assert_eq!(reached(&mut net, "b"), "");
    net.stall_dataplane("pe3", false);
    assert!(hand_over(&mut net, "b") < Duration::from_millis(100));
}

#[test]
fn a_successor_with_another_encapsulation_is_never_misread() {
    let mut net = homed(RDS[1], "control-word = false");
    net.run_seconds(30);
    net.stall_dataplane("pe1", true);
    net.cut("pe3", "c");
    net.settle();
    assert_eq!(reached(&mut net, "b"), "");
    net.stall_dataplane("pe1", false);
    assert!(hand_over(&mut net, "b") < Duration::from_millis(100));
}

#[test]
fn a_standby_does_not_bridge_its_own_circuits_until_bgp_is_gone() {
    let two = service(1, "b", 2, "").replace("'b' }", "'b' }, { interface = 'b2' }");
    let mut net = reflected([&service(1, "a", 1, ""), &two, &third(RDS[1], "preference = 200")]);
    assert_eq!(reached(&mut net, "b"), "");
    net.reload("pe2", two.split("bgp =").next().unwrap());
    net.settle();
    assert_eq!(reached(&mut net, "b"), "b2");
}
