//! What a BGP speaker takes, picks and passes on.

use std::net::Ipv4Addr;

use softpe_sim::{BgpPeer, Network};
use softpe_wire::bgp::{
    AsPath, Attributes, Community, ExtendedCommunity, Family, IntraAsIPmsi, McastVpls, McastVpn,
    Membership, Message, MessageWriter, Nlri, Origin, RawAttribute, SPmsi,
};

use crate::bgp_support::*;

const PEERS: [(&str, &str, u32); 6] = [
    ("c1", CLIENT, AS),
    ("c2", CLIENT, AS),
    ("i1", INTERNAL, AS),
    ("i2", INTERNAL, AS),
    ("e1", "asn = 65001", 65001),
    ("e2", "asn = 4200000000", 4_200_000_000),
];

fn reflector() -> Network {
    let mut net = Network::new("dut-c1 dut-c2 dut-i1 dut-i2 dut-e1 dut-e2");
    net.start("dut", &bgp(AS, &PEERS.map(|(name, keys, _)| (name, keys))));
    net
}

fn star() -> (Network, [BgpPeer; 6]) {
    let mut net = reflector();
    let peers = PEERS.map(|(name, _, asn)| scripted(&mut net, name, asn));
    (net, peers)
}

fn through(asns: &[u32]) -> Attributes {
    let mut as_path = AsPath::default();
    asns.iter().rev().for_each(|asn| as_path.prepend(*asn));
    Attributes { as_path, ..attributes(1) }
}

#[test]
fn routes_go_where_reflection_and_communities_allow() {
    let (mut net, mut peers) = star();
    let with = |community| Attributes { communities: vec![community], ..attributes(1) };
    let cases = [
        (0, attributes(1), "c2 i1 i2 e1 e2"),
        (2, attributes(1), "c1 c2 e1 e2"),
        (4, through(&[65001]), "c1 c2 i1 i2 e2"),
        (0, with(Community::NO_EXPORT), "c2 i1 i2"),
        (0, with(Community::NO_EXPORT_SUBCONFED), "c2 i1 i2"),
        (0, with(Community::NO_ADVERTISE), ""),
    ];
    for (rd, (from, attributes, to)) in (0..).zip(cases) {
        assert_eq!(announce(&mut net, &mut peers[from], "c1", &block(rd, 1), &attributes), []);
        let got = (0..6).filter(|at| !announced(&peers[*at].received(&mut net)).is_empty());
        assert_eq!(Vec::from_iter(got.map(|at| PEERS[at].0)).join(" "), to);
    }
}

#[test]
fn every_family_is_passed_on_with_the_right_attributes() {
    let (mut net, [mut c1, mut c2, _, _, mut e1, _]) = star();
    let (rd, originator) = ("1:1".parse().unwrap(), net.id("c1").into());
    let raw = |code, flags| RawAttribute { code, flags, value: vec![1, 2] };
    let unknown = vec![raw(200, 0xc0), raw(201, 0x80)];
    let mut sent = Attributes { med: Some(5), local_pref: Some(7), unknown, ..attributes(1) };
    sent.extended_communities.push(ExtendedCommunity::Other { value: [0x43; 8] });
    let reflected = Attributes {
        originator_id: Some(net.id("c1")),
        cluster_list: vec![net.id("dut")],
        unknown: vec![raw(200, 0xe0)],
        ..sent.clone()
    };
    let exported = Attributes { local_pref: None, unknown: vec![raw(200, 0xe0)], ..through(&[AS]) };
    let inclusive = || McastVpn::IntraAsIPmsi(IntraAsIPmsi { rd, originator }).into();
    for route in [
        block(1, 1),
        McastVpls::SPmsi(SPmsi { rd, source: None, group: None, originator }).into(),
        Nlri::McastVpnIpv4(inclusive()),
        Nlri::McastVpnIpv6(inclusive()),
    ] {
        announce(&mut net, &mut c1, "c1", &route, &sent);
        assert_eq!(announced(&c2.received(&mut net)), [(route.clone(), reflected.clone())]);
        assert_eq!(announced(&e1.received(&mut net)), [(route.clone(), exported.clone())]);
        assert_eq!(routes(&net, "dut", &route.family().to_string())[0].next_hop, originator);

        let again = c2.send(&mut net, |out| out.route_refresh(route.family()));
        assert_eq!(announced(&again), [(route.clone(), reflected.clone())]);
    }
    c1.send(&mut net, |out| out.notification(&softpe_wire::bgp::ErrorCode::Cease.into()));
    assert_eq!(withdrawn(&c2.received(&mut net)).len(), 4);
}

#[test]
fn the_best_path_is_picked_step_by_step() {
    let (mut net, mut peers) = star();
    let (plain, low) = (attributes(1), Some(Ipv4Addr::new(192, 0, 2, 1)));
    let med = |asn, med| Attributes { med: Some(med), ..through(&[asn]) };
    let from =
        |clusters| Attributes { originator_id: low, cluster_list: clusters, ..attributes(1) };
    // c1 has the lowest identifier and address, and so wins a tie.
    let cases = [
        (plain.clone(), 1, plain.clone(), 0),
        (plain.clone(), 1, Attributes { local_pref: Some(101), ..through(&[1, 2]) }, 1),
        (through(&[1, 2]), 1, Attributes { origin: Origin::Egp, ..through(&[1]) }, 1),
        (Attributes { origin: Origin::Egp, ..plain.clone() }, 1, plain.clone(), 1),
        (med(1, 9), 1, med(1, 8), 1),
        (med(1, 9), 1, med(2, 8), 0),
        (through(&[1]), 4, through(&[65001]), 4),
        (plain.clone(), 1, from(vec![[1; 4].into()]), 1),
        (from(vec![[1; 4].into(); 2]), 1, from(vec![[1; 4].into()]), 1),
    ];
    for (rd, (first, other, second, winner)) in (0..).zip(cases) {
        announce(&mut net, &mut peers[0], "c1", &block(rd, 1), &first);
        announce(&mut net, &mut peers[other], "c2", &block(rd, 1), &second);
        let best = routes(&net, "dut", "l2vpn-vpls").into_iter().rfind(|it| it.best).unwrap();
        assert_eq!(best.neighbor, Some(net.id(PEERS[winner].0)), "case {rd}");
    }
}

#[test]
fn a_loop_or_a_fault_costs_the_route_and_not_the_session() {
    let (mut net, mut peers) = star();
    let (dut, route) = (net.id("dut"), block(1, 1));
    let encode = |next_hop: Ipv4Addr, attributes: Attributes| {
        let mut out = MessageWriter::default();
        out.announce(next_hop.into(), &attributes, [&route]).unwrap();
        out.take()
    };
    let pe = net.id("c1");
    let mut bad_origin = encode(pe, attributes(1));
    let at = bad_origin.windows(4).position(|it| it == [0x40, 1, 1, 0]).unwrap();
    bad_origin[at + 3] = 9;
    let cases = [
        (0, encode(pe, through(&[1, AS])), (1, 0)),
        (0, encode(pe, Attributes { originator_id: Some(dut), ..attributes(1) }), (2, 0)),
        (0, encode(pe, Attributes { cluster_list: vec![pe, dut], ..attributes(1) }), (3, 0)),
        (0, encode(dut, attributes(1)), (3, 1)),
        (0, encode(Ipv4Addr::UNSPECIFIED, attributes(1)), (3, 2)),
        (0, bad_origin, (3, 3)),
        (4, encode(pe, through(&[65002])), (0, 1)),
    ];
    for (from, bytes, counts) in cases {
        announce(&mut net, &mut peers[from], "c1", &route, &through(&[65001]));
        assert_eq!(announced(&peers[1].received(&mut net)).len(), 1);
        peers[from].send_bytes(&mut net, bytes);
        assert_eq!(withdrawn(&peers[1].received(&mut net)), std::slice::from_ref(&route));
        let counters = neighbor(&net, "dut", PEERS[from].0).counters;
        assert_eq!((counters.loops, counters.treated_as_withdraw), counts);
        assert!(is_up(&net, "dut", PEERS[from].0));
    }
    announce(&mut net, &mut peers[0], "c1", &Nlri::Membership(Membership::DEFAULT), &attributes(1));
    let c1 = neighbor(&net, "dut", "c1");
    assert_eq!((c1.counters.wrong_family, c1.routes_received), (1, 0));
}

#[test]
fn a_constrained_peer_gets_what_it_asks_for() {
    let mut net = reflector();
    let mut c1 = scripted(&mut net, "c1", AS);
    let mut crowded = attributes(2);
    (3..40)
        .for_each(|it| crowded.extended_communities.push(attributes(it).extended_communities[0]));
    announce(&mut net, &mut c1, "c1", &block(1, 1), &attributes(1));
    announce(&mut net, &mut c1, "c1", &block(2, 1), &crowded);

    // c1 cannot say what it wants, so everything is asked for.
    let mut i1 = BgpPeer::connect(&mut net, "i1", "dut");
    let open = open(&net, "i1", AS, &[Family::RouteTarget, Family::Vpls]);
    let first = i1.establish(&mut net, &open);
    let nlri = |heard: &[Message]| Vec::from_iter(announced(heard).into_iter().map(|it| it.0));
    assert_eq!(nlri(&first), [Nlri::Membership(Membership::DEFAULT)]);
    assert_eq!(first.last(), Some(&Message::EndOfRib(Family::RouteTarget)));
    let ended = i1.send(&mut net, |out| out.end_of_rib(Family::RouteTarget));
    assert_eq!(ended, [Message::EndOfRib(Family::Vpls)]);

    let target = |number| format!("{AS}:{number}").parse().unwrap();
    let all_of_as = Membership::prefix(AS, [0, 2, 0xfd, 0xe8, 0, 0, 0, 0], 64).unwrap();
    for (wish, wanted) in [
        (Membership::exact(AS, target(1)), vec![block(1, 1)]),
        (Membership::exact(AS, target(39)), vec![block(2, 1)]),
        (Membership::exact(AS, target(40)), vec![]),
        (all_of_as, vec![block(1, 1), block(2, 1)]),
        (Membership::DEFAULT, vec![block(1, 1), block(2, 1)]),
    ] {
        let wish = Nlri::Membership(wish);
        assert_eq!(nlri(&announce(&mut net, &mut i1, "i1", &wish, &Attributes::default())), wanted);
        assert_eq!(withdrawn(&i1.send(&mut net, |out| out.withdraw([&wish]))), wanted);
    }
}

#[test]
fn a_full_table_goes_through_while_one_peer_does_not_read() {
    const ROUTES: usize = 100_000;
    let mut net = reflector();
    let [mut c1, mut deaf, _reader] = ["c1", "c2", "i1"].map(|name| scripted(&mut net, name, AS));
    net.deafen("c2", true);
    let (pe, table) =
        (net.id("c1").into(), Vec::from_iter((0..ROUTES as u32).map(|rd| block(rd, 1))));
    c1.send(&mut net, |out| out.announce(pe, &attributes(1), &table).unwrap());
    net.run_until("the table", |net| neighbor(net, "dut", "i1").routes_sent == ROUTES);
    let stuck = neighbor(&net, "dut", "c2");
    assert!(stuck.backlog_bytes < 70_000 && stuck.routes_sent + stuck.routes_pending == ROUTES);

    // What has come and gone meanwhile is never sent.
    c1.send(&mut net, |out| out.withdraw(&table[1..]));
    net.deafen("c2", false);
    net.settle();
    let heard = deaf.received(&mut net);
    assert_eq!(announced(&heard).len(), stuck.routes_sent);
    assert_eq!(withdrawn(&heard).len(), stuck.routes_sent - 1);
}

#[test]
fn a_route_that_outgrows_a_message_is_withdrawn() {
    let (mut net, [mut c1, mut c2, ..]) = star();
    let with = |len| {
        let unknown = vec![RawAttribute { code: 200, flags: 0xc0, value: vec![0; len] }];
        Attributes { unknown, ..attributes(1) }
    };
    announce(&mut net, &mut c1, "c1", &block(1, 1), &with(3900));
    assert_eq!(announced(&c2.received(&mut net)).len(), 1);
    announce(&mut net, &mut c1, "c1", &block(1, 1), &with(4000));
    assert_eq!(withdrawn(&c2.received(&mut net)), [block(1, 1)]);
    assert_eq!(neighbor(&net, "dut", "c2").counters.too_long, 1);
}

#[test]
fn an_unknown_route_type_and_a_bad_aggregate_cost_no_other_route() {
    let (mut net, [mut c1, ..]) = star();
    let s_pmsi = [&[3, 14][..], &[0; 10], &[198, 51, 100, 2]].concat();
    let reach = [&[0, 25, 8, 4, 198, 51, 100, 2, 0][..], &[99, 1, 0], &s_pmsi].concat();
    let others = [0x40, 1, 1, 0, 0x40, 2, 0, 0x40, 6, 1, 0];
    let list = [&[0x80, 14, reach.len() as u8][..], &reach, &others].concat();
    let len = list.len() as u8;
    c1.send_bytes(&mut net, [&[0xff; 16][..], &[0, 23 + len, 2, 0, 0, 0, len], &list].concat());
    let c1 = neighbor(&net, "dut", "c1");
    let counts = (c1.counters.routes_skipped, c1.counters.attributes_discarded, c1.routes_received);
    assert_eq!(counts, (1, 1, 1));
}

#[test]
fn a_peer_with_two_octet_as_numbers_gets_the_whole_path() {
    let mut net = reflector();
    let (mut e2, mut e1) =
        (scripted(&mut net, "e2", PEERS[5].2), BgpPeer::connect(&mut net, "e1", "dut"));
    let mut old = open(&net, "e1", 65001, &[Family::Vpls]);
    old.capabilities.truncate(1);
    e1.establish(&mut net, &old);
    announce(&mut net, &mut e2, "e2", &block(1, 1), &through(&[PEERS[5].2]));
    assert_eq!(announced(&e1.received(&mut net))[0].1.as_path.to_string(), "65000 4200000000");
}
