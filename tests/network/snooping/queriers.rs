//! Routers' queries, our own, and what ages by them.

use std::net::IpAddr;

use softpe_wire::membership::{Message, Query, Version};

use super::rig::*;

const ON: &str = "snooping = true";

#[test]
fn a_querier_gets_reports_and_all_streams_of_its_family_and_a_proxy_does_not() {
    for family in BOTH {
        let (mut rig, group) = (Rig::new(ON), family.group(1));
        let unspecified = if family.0 { "::" } else { "0.0.0.0" };
        rig.query("b", unspecified.parse().unwrap(), &general());
        rig.query("c", family.station(1), &general());
        assert_eq!(rig.join("d", group), ["c"]);
        assert_eq!(rig.watching(group), ["c", "d"]);
        assert_eq!(rig.watching(family.group(2)), ["c"]);
        assert_eq!(rig.watching(Family(!family.0).group(2)), NOBODY);
        assert_eq!(["pe1", "pe2"].map(|pe| rig.net.interest(pe).wants_all("tv")), [true, false]);

        rig.queries.clear();
        rig.net.clear_groups("pe1");
        rig.say("c", family, &report(group));
        rig.say("c", family, &Message::Leave(group));
        rig.run(262.0);
        assert!(rig.queries.iter().all(|query| query.0 != "c"), "a router got a proxy's query");
        assert_eq!(rig.watching(family.group(2)), NOBODY);
    }
}

#[test]
fn silent_hosts_age_only_while_a_querier_asks_them() {
    let (mut rig, group, router) = (Rig::new(ON), IPV4.group(1), IPV4.station(1));
    rig.say("a", IPV4, &report(group));
    rig.run(1000.0);
    assert_eq!(rig.watching(group), ["a"]);

    rig.join("b", group);
    rig.keep_querying("head", router, 3);
    assert_eq!(rig.watching(group), ["b"]);

    // The querier goes, and from then on nothing is heard of the viewer.
    rig.viewers.clear();
    rig.run(1000.0);
    assert_eq!(rig.watching(group), ["b"]);
}

#[test]
fn the_queriers_own_interval_and_version_are_taken_over() {
    let (mut rig, group) = (Rig::new(ON), IPV4.group(1));
    let brisk = Query { interval: Some(2), max_response_ms: 1000, ..general() };
    rig.say("a", IPV4, &report(group));
    rig.query("head", IPV4.station(1), &brisk);
    rig.say("b", IPV4, &report(group));
    // Twice 2 s, 1 s to answer, and 2 s for our own last queries.
    for (second, expected) in (1..=8).map(|n| (n, if n <= 7 { &["a", "b"][..] } else { &["a"] })) {
        rig.query("head", IPV4.station(1), &brisk);
        rig.run(0.95);
        assert_eq!(rig.watching(group), expected, "in second {second}");
    }
    rig.query("head", IPV4.station(1), &Query { version: Version::AnySource, ..general() });
    rig.say("a", IPV4, &Message::Leave(group));
    rig.run(0.1);
    assert_eq!(rig.queries.last().unwrap().3.version, Version::AnySource);
}

#[test]
fn a_host_whose_reports_were_lost_is_asked_before_it_is_cut_off() {
    let (mut rig, group) = (Rig::new(ON), IPV4.group(1));
    rig.join("a", group);
    let query = rig.frame("head", IPV4.station(1), &Message::Query(general()));
    for _ in 0..2 {
        rig.inject("head", &query);
        rig.run(125.0);
    }
    rig.inject("head", &query);
    rig.run_unbroken(20, group, &["a"]);
}

#[test]
fn each_of_a_customers_vlans_has_its_own_querier_and_members() {
    let (mut rig, [g1, g2]) = (Rig::new(ON), [1, 2].map(|n| IPV4.group(n)));
    rig.tags = vlan(20);
    rig.say("a", IPV4, &report(g1));
    rig.tags = vlan(10);
    rig.say("b", IPV4, &report(g1));
    rig.join("a", g1);
    rig.leave("a", g1);
    rig.run_unbroken(3, g1, &["a", "b"]);
    let asked = rig.queries.iter().filter(|query| query.3.group.is_some());
    assert_eq!(Vec::from_iter(asked.map(|query| query.1.clone())), [vlan(10), vlan(10)]);
    rig.join("c", g2);
    rig.keep_querying("head", IPV4.station(1), 3);
    assert_eq!([rig.watching(g1), rig.watching(g2)], [["a"], ["c"]]);
}

#[test]
fn a_leafs_queries_do_not_age_other_leaves() {
    let keys = "snooping = true\ne-tree = { root-vlan = 100, leaf-vlan = 101 }";
    let pe1 = service(&["a, role = 'leaf'", "b"], "pe2", keys);
    let mut rig = Rig::of(&pe1, &service(&["head", "d, role = 'leaf'"], "pe1", keys));
    let group = IPV4.group(1);
    rig.query("d", IPV4.station(1), &general());
    assert_eq!(rig.say("a", IPV4, &report(group)), NOBODY);
    assert_eq!(rig.say("b", IPV4, &report(group)), ["d"]);
    rig.keep_querying("d", IPV4.station(1), 3);
    assert_eq!(rig.watching(group), ["a", "d"]);
}

#[test]
fn a_leafs_queries_do_not_cut_off_the_leaves_behind_a_spoke() {
    let keys = "snooping = true\ne-tree = { root-vlan = 100, leaf-vlan = 101 }";
    let spoke = "pe2, spoke = true, snooping.bridge = true";
    let pe1 = service(&["head", "a, role = 'leaf'"], spoke, keys);
    let mut rig = Rig::of(&pe1, &service(&["c", "d, role = 'leaf'"], "pe1", keys));
    let group = IPV4.group(1);
    rig.query("c", IPV4.station(1), &general());
    rig.join("d", group);
    let specific = Query { group: Some(group), max_response_ms: 1000, ..general() };
    rig.query("a", IPV4.station(2), &specific);
    rig.run_unbroken(3, group, &["d"]);
}

/// Neither hears the other, so both go on querying.
#[test]
fn a_brisk_querier_on_one_leaf_does_not_hide_a_slow_one_on_another() {
    let keys = "snooping = true\ne-tree = { root-vlan = 100, leaf-vlan = 101 }";
    let pe1 = service(&["a, role = 'leaf'", "b, role = 'leaf'"], "pe2", keys);
    let mut rig = Rig::of(&pe1, &service(&["head"], "pe1", keys));
    rig.query(
        "a",
        IPV4.station(1),
        &Query { interval: Some(2), max_response_ms: 1000, ..general() },
    );
    rig.query("b", IPV4.station(2), &general());
    rig.run(125.0);
    assert_eq!(rig.watching(IPV4.group(1)), ["b"]);
}

/// Who has sent General Queries to `a` in IPv4 during some time, and how many.
fn queriers(rig: &mut Rig, seconds: f64) -> Vec<IpAddr> {
    rig.queries.clear();
    rig.run(seconds);
    let heard =
        rig.queries.iter().filter(|it| it.0 == "a" && it.2.is_ipv4() && it.3.group.is_none());
    heard.map(|query| query.2).collect()
}

#[test]
fn one_pe_is_the_querier_until_a_router_comes() {
    let mut rig = Rig::new("snooping = { querier = true, query-interval = 20 }");
    let (group, nobody) = (IPV4.group(1), IpAddr::from([0; 4]));
    rig.join("a", group);
    rig.say("d", IPV4, &report(group));
    assert_eq!(queriers(&mut rig, 60.0), [nobody; 3]);
    assert_eq!(rig.watching(group), ["a"], "a silent host on the other PE ages");
    let is_querier = |rig: &Rig, pe| rig.net.snooping(pe).services()[0].queriers[0].own;
    assert_eq!(["pe1", "pe2"].map(|pe| is_querier(&rig, pe)), [true, false]);

    rig.query("d", IPV4.station(200), &general());
    assert!(queriers(&mut rig, 250.0).is_empty());
    rig.run(20.0);
    assert_eq!(queriers(&mut rig, 60.0), [nobody; 3]);
}

#[test]
fn a_querier_with_an_address_takes_part_in_the_election() {
    let keys =
        r#"snooping = { querier = true, querier-addresses = ["192.0.2.50"], igmp-version = 2 }"#;
    let mut rig = Rig::of(&service(&["a", "b"], "pe2", keys), &service(&["head", "d"], "pe1", ""));
    rig.query("b", IPV4.station(60), &general());
    assert_eq!(queriers(&mut rig, 250.0), [IPV4.station(50); 2]);
    assert!(rig.queries.iter().all(|it| it.2.is_ipv6() || it.3.version == Version::AnySource));

    // It asks after a leave at a PE that does not snoop.
    rig.say("d", IPV4, &Message::Leave(IPV4.group(1)));
    rig.run(0.1);
    assert!(rig.queries.iter().any(|it| it.0 == "d" && it.3.group == Some(IPV4.group(1))));

    rig.query("b", IPV4.station(40), &general());
    assert!(queriers(&mut rig, 250.0).is_empty());
}
