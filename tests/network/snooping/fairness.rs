//! One port or service takes all that it can, and the others carry on.

use std::time::Duration;

use softpe_sim::Network;
use softpe_wire::membership::{Message, Record, RecordType};

use super::pim::{self, ANY};
use super::rig::*;

const ON: &str = "snooping = true";

#[test]
fn a_port_that_fills_the_table_of_neighbors_hides_no_other_router() {
    let (mut rig, hello) = (Rig::new(ON), pim::hello(u16::MAX, &[]));
    for n in 1..=1025 {
        rig.net.inject("a", &pim::frame("a", [0xfe80, 0, 0, 0, 0, 0, 0, n].into(), &hello));
    }
    rig.inject("b", &pim::frame("b", IPV4.station(1), &hello));
    rig.run(0.1);
    assert_eq!(rig.join("c", IPV4.group(1)), ["b"]);
    assert_eq!(rig.drops("pe1"), ["neighbor-limit=1"]);
}

#[test]
fn a_port_that_fills_the_table_of_vlans_keeps_no_other_from_joining() {
    // With the untagged one and in both families, they leave room for two more.
    let keys = format!("snooping.vlans = {:?}", Vec::from_iter(1..=4094));
    let mut net = Network::new("pe");
    net.start(
        "pe",
        &format!(
            "[[vpls]]\nname = 'tv'\nac = [{{ interface = 'a' }}, {{ interface = 'b' }}]\n{keys}"
        ),
    );
    net.run(Duration::from_millis(100));
    let mut rig = Rig { net, viewers: Vec::new(), tags: Vec::new(), queries: Vec::new() };
    for (port, inner) in (1..=17).map(|n| ("a", n)).chain([("b", 18)]) {
        rig.tags = [vlan(1), vlan(inner)].concat();
        rig.say(port, IPV4, &report(IPV4.group(inner.into())));
    }
    assert!(rig.net.interest("pe").of_group("tv", IPV4.group(18)).next().is_some());
    assert_eq!(rig.drops("pe"), ["vlan-limit=1"]);
}

#[test]
fn a_group_is_joined_towards_only_so_many_routers() {
    let (mut rig, group) = (Rig::new(ON), IPV4.group(1));
    for upstream in (10..27).map(|n| IPV4.station(n)) {
        let join = pim::join_prune(upstream, group, &[(IPV4.source(1), ANY)], &[]);
        rig.inject("a", &pim::frame("a", IPV4.station(1), &join));
    }
    assert_eq!(rig.watching(group), ["a"]);
    assert_eq!(rig.drops("pe1"), ["source-list-limit=1"]);
}

/// Each time that it comes or goes, every group's list changes.
#[test]
fn a_router_that_flaps_is_followed_at_a_bounded_pace() {
    let mut rig = Rig::of(&service(&["a", "b"], "pe2", ON), &service(&["head"], "pe1", ""));
    let (kind, group) = (RecordType::ToExclude, IPV4.group(0));
    for first in [0, 100, 200, 300, 400] {
        let record = |n| Record { kind, group: IPV4.group(n), sources: Vec::new() };
        rig.say("a", IPV4, &Message::Records((first..first + 100).map(record).collect()));
    }
    let mut missed = 0;
    for (hold_time, expected) in [(105, &["a", "b"][..]), (0, &["a"])].repeat(20) {
        rig.net.inject("b", &pim::frame("b", IPV4.station(1), &pim::hello(hold_time, &[])));
        rig.net.run(Duration::from_millis(3));
        let got = rig.watching(group);
        assert_eq!(got[0], "a");
        missed += usize::from(got != expected);
    }
    assert!((1..10).contains(&missed), "{missed} of 40 changes were not followed at once");
    rig.inject("b", &pim::frame("b", IPV4.station(1), &pim::hello(105, &[])));
    rig.run(0.1);
    assert_eq!(rig.watching(group), ["a", "b"]);
}
