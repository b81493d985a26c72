//! Sites behind PIM routers. Messages are laid out here from RFC 7761 section 4.9.

use std::net::IpAddr;

use softpe_channel::Stream;
use softpe_wire::ip;
use softpe_wire::membership::{Message, Query, Version};

use super::rig::*;

/// The S, W and R bits.
pub const SOURCE: u8 = 4;
pub const ANY: u8 = 7;
const RPT: u8 = 5;
const DENSE: u8 = 0;

/// The routers by port and number. The first is upstream, and the DR.
const ROUTERS: [(&str, u8); 4] = [("head", 9), ("a", 1), ("b", 2), ("d", 4)];

pub fn frame(port: &str, from: IpAddr, message: &[u8]) -> Vec<u8> {
    let all_routers = if from.is_ipv4() { "224.0.0.13" } else { "ff02::d" };
    packet(port, &[], from, all_routers.parse().unwrap(), ip::PIM, message)
}

pub fn hello(hold_time: u16, options: &[u8]) -> Vec<u8> {
    [&[0x20, 0, 0, 0, 0, 1, 0, 2], &hold_time.to_be_bytes()[..], options].concat()
}

type Entries<'a> = &'a [(IpAddr, u8)];

pub fn join_prune(upstream: IpAddr, group: IpAddr, joins: Entries, prunes: Entries) -> Vec<u8> {
    let (family, length) = if group.is_ipv4() { (1, 32) } else { (2, 128) };
    let masked =
        |&(address, flags): &(IpAddr, u8)| [vec![family, 0, flags, length], octets(address)];
    let head = [vec![0x23, 0, 0, 0, family, 0], octets(upstream), vec![0, 1, 0, 210]];
    let counts = vec![0, joins.len() as u8, 0, prunes.len() as u8];
    let sources = joins.iter().chain(prunes).flat_map(masked);
    head.into_iter().chain(masked(&(group, 0))).chain([counts]).chain(sources).flatten().collect()
}

struct Routed(Rig, Family);

impl Routed {
    fn new(family: Family, keys: &str, options: &[u8]) -> Self {
        let mut routed = Self(Rig::new(keys), family);
        for (port, number) in ROUTERS {
            routed.send(port, number, &hello(u16::MAX, options));
        }
        routed
    }

    fn send(&mut self, port: &str, number: u8, message: &[u8]) {
        self.0.inject(port, &frame(port, self.1.station(number), message));
    }

    /// For group 1, to the router on `head`. Sources are given by number.
    fn ask(&mut self, port: &str, joins: &[(u8, u8)], prunes: &[(u8, u8)]) {
        let family = self.1;
        let [joins, prunes] = [joins, prunes]
            .map(|list| Vec::from_iter(list.iter().map(|(n, flags)| (family.source(*n), *flags))));
        let number = ROUTERS.iter().find(|router| router.0 == port).unwrap().1;
        self.send(port, number, &join_prune(family.station(9), family.group(1), &joins, &prunes));
    }

    fn gets(&mut self, source: u8) -> Vec<String> {
        self.0.stream(self.1.source(source), self.1.group(1))
    }
}

const ON: &str = "snooping = true";
const TRACKING: &[u8] = &[0, 2, 0, 4, 0x81, 0xf4, 0x09, 0xc4];

#[test]
fn sparse_routers_get_what_they_join_until_a_prune_is_not_overridden() {
    for family in BOTH {
        let mut lan = Routed::new(family, ON, TRACKING);
        assert_eq!(lan.gets(1), ["a", "b", "d"], "nothing says yet which mode they run");
        lan.ask("a", &[(1, SOURCE)], &[]);
        lan.ask("b", &[(99, ANY)], &[]);
        assert_eq!([lan.gets(1), lan.gets(2)], [&["a", "b"][..], &["b"]]);
        assert_eq!(lan.0.watching(family.group(2)), NOBODY);
        assert!(!lan.0.net.interest("pe1").wants_all("tv"));
        assert_eq!(lan.0.join("c", family.group(2)), ["a", "b", "d", "head"]);

        // A second router behind `a` overrides the prune.
        lan.ask("a", &[], &[(1, SOURCE)]);
        lan.0.run_unbroken(2, family.group(1), &["a"]);
        lan.ask("a", &[(1, SOURCE)], &[]);
        lan.0.run_unbroken(5, family.group(1), &["a"]);
        lan.ask("a", &[], &[(1, SOURCE)]);
        lan.0.run(3.1);
        assert_eq!(lan.gets(1), ["b"]);
        lan.0.run(210.0);
        assert_eq!(lan.gets(1), NOBODY);
    }
}

#[test]
fn a_source_is_pruned_from_the_shared_tree_while_that_is_repeated() {
    let mut lan = Routed::new(IPV4, ON, TRACKING);
    lan.ask("b", &[(99, ANY)], &[]);
    lan.ask("a", &[(99, ANY)], &[(1, RPT)]);
    assert_eq!(lan.gets(1), ["a", "b"]);
    lan.0.run(3.1);
    assert_eq!([lan.gets(1), lan.gets(2)], [&["b"][..], &["a", "b"]]);
    lan.ask("a", &[(99, ANY)], &[(1, RPT)]);
    assert_eq!(lan.gets(1), ["b"]);
    lan.ask("a", &[(99, ANY)], &[]);
    assert_eq!(lan.gets(1), ["a", "b"]);

    lan.ask("a", &[], &[(1, RPT), (2, RPT), (3, RPT)]);
    lan.ask("a", &[(1, RPT), (2, SOURCE)], &[]);
    lan.0.run(3.1);
    assert_eq!([1, 2, 3].map(|source| lan.gets(source).len()), [2, 2, 1]);
}

#[test]
fn a_router_whose_joins_are_suppressed_keeps_its_stream() {
    for (options, expected) in [(&[][..], &["a", "d"][..]), (TRACKING, &["d"])] {
        let mut lan = Routed::new(IPV4, ON, options);
        lan.ask("a", &[(1, SOURCE)], &[]);
        lan.ask("b", &[(1, SOURCE)], &[]);
        lan.ask("b", &[], &[(1, SOURCE)]);
        for _ in 0..5 {
            lan.ask("d", &[(1, SOURCE)], &[]);
            lan.0.run(60.0);
        }
        assert_eq!(lan.gets(1), expected);
    }
}

/// RFC 8220 appendix B.1.
#[test]
fn two_upstream_routers_and_the_dr_hear_the_stream() {
    let mut lan = Routed::new(IPV4, ON, TRACKING);
    let (source, group) = (IPV4.source(1), IPV4.group(1));
    lan.send("d", 4, &join_prune(IPV4.station(2), group, &[(source, SOURCE)], &[]));
    assert_eq!(lan.gets(1), ["b", "d"]);
    assert!(
        lan.0.net.interest("pe1").has("tv", Stream { source: Some(source), group: Some(group) })
    );

    lan.send("c", 10, &hello(105, TRACKING));
    assert_eq!([lan.gets(1), lan.gets(2)], [&["b", "c", "d"][..], &[]]);
    lan.send("c", 10, &hello(0, &[]));
    assert_eq!(lan.gets(1), ["b", "d"]);
}

#[test]
fn a_router_that_may_run_dense_mode_gets_everything() {
    let state_refresh = [0, 21, 0, 4, 1, 0, 0, 0];
    let mut lan = Routed::new(IPV4, ON, &state_refresh);
    lan.ask("a", &[(1, SOURCE)], &[]);
    assert_eq!(lan.gets(2), ["b", "d"]);
    lan.ask("b", &[], &[(2, DENSE)]);
    assert_eq!(lan.gets(2), ["a", "b", "d"]);

    assert_eq!(Routed::new(IPV4, "snooping.pim = 'sparse'", &state_refresh).gets(2), NOBODY);
    let mut lan = Routed::new(IPV4, "snooping.pim = 'flood'", &[]);
    lan.ask("a", &[(1, SOURCE)], &[]);
    assert_eq!(lan.gets(2), ["a", "b", "d"]);
}

#[test]
fn hosts_beside_a_snooped_router_are_left_to_the_querier() {
    let mut lan = Routed::new(IPV4, "snooping.pim = 'sparse'", &[]);
    let (rig, group, querier) = (&mut lan.0, IPV4.group(1), IPV4.station(1));
    let older = Query { version: Version::AnySource, ..general() };
    rig.query("a", querier, &older);
    assert_eq!(rig.watching(group), NOBODY, "a querier that runs PIM gets only what it joins");

    // The host on `a` hears each report from `c`, and so never sends another.
    rig.say("a", IPV4, &report(group));
    rig.join("c", group);
    rig.keep_querying("a", querier, 4);
    assert_eq!(rig.watching(group), ["a", "c"]);

    rig.leave("c", group);
    rig.say("a", IPV4, &Message::Leave(group));
    rig.query("a", querier, &Query { group: Some(group), max_response_ms: 1000, ..older });
    rig.run(2.2);
    assert_eq!(rig.watching(group), NOBODY);
}

#[test]
fn a_hasty_specific_query_leaves_hosts_their_time_to_answer() {
    let mut lan = Routed::new(IPV4, "snooping.pim = 'sparse'", &[]);
    let (rig, group, querier) = (&mut lan.0, IPV4.group(1), IPV4.station(1));
    rig.query("a", querier, &general());
    rig.say("b", IPV4, &report(group));
    rig.query("c", IPV4.station(7), &Query { group: Some(group), max_response_ms: 0, ..general() });
    rig.run_unbroken(1, group, &["b"]);
    rig.run(1.2);
    assert_eq!(rig.watching(group), ["c"]);
}
