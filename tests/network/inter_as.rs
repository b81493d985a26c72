//! Options (a) and (e), which have a VSI on each ASBR, and what a border lets through.

use softpe_control::model::view::State;
use softpe_sim::{BgpPeer, LdpPeer, Network};
use softpe_wire::bgp::{
    AsPath, Attributes, Community, ErrorCode, ExtendedCommunity, Family, Nlri, Tunnel,
};

use crate::bgp_support::{announced, attributes, block, notified, open, pws, routes};
use crate::inter_as_support::*;
use crate::support::assert_says;

pub const SHARED: &str = "option = 'e', route-targets = ['65000:1', '65000:2']";

pub fn asbr_a(name: &str) -> String {
    let (asn, ve_id, other) = if name == "wb" { (WEST, 5, "eb") } else { (EAST, 6, "wb") };
    let plain = format!("{{ interface = '{other}', vlan = 10 }}");
    let e_tree = format!("{{ interface = '{other}', vlan = 20, leaf-vlan = 21 }}");
    format!("[ldp]\n{}{}", asbr_bgp(asn, ""), asbr_services(ve_id, [&plain, &e_tree, ""]))
}

pub fn asbr_e(name: &str, keys: &str) -> String {
    let (asn, ve_id, other, its_asn) =
        if name == "wb" { (WEST, 5, "eb", EAST) } else { (EAST, 6, "wb", WEST) };
    let bgp = asbr_bgp(asn, &across(name, other, its_asn, keys));
    format!("[ldp]\n{bgp}{}", asbr_services(ve_id, [""; 3]))
}

fn option_e() -> Network {
    let mut net = two_ases();
    ["wb", "eb"].iter().for_each(|name| net.start(name, &asbr_e(name, SHARED)));
    net.run_seconds(6);
    net
}

/// The test plays `eb`.
fn scripted(keys: &str) -> (Network, BgpPeer, Vec<(Nlri, Attributes)>) {
    let mut net = two_ases();
    net.start("wb", &asbr_e("wb", keys));
    net.run_seconds(6);
    let mut peer = BgpPeer::connect_on_link(&mut net, "eb", "wb");
    let open = open(&net, "eb", EAST, &Family::KNOWN);
    let sent = announced(&peer.establish(&mut net, &open));
    (net, peer, sent)
}

fn foreign(number: u32) -> Attributes {
    let mut as_path = AsPath::default();
    as_path.prepend(EAST);
    Attributes { as_path, local_pref: None, ..attributes(number) }
}

#[test]
fn option_a_joins_services_by_vlan_and_keeps_leaves_apart() {
    let mut net = two_ases();
    for (name, other) in [("wb", "eb"), ("eb", "wb")] {
        net.make_access(name, other);
        net.start(name, &asbr_a(name));
    }
    net.run_seconds(6);
    assert_joined(&mut net);
    for (port, vlan) in [("w1", 10), ("w1-root", 20), ("w1-leaf", 21)] {
        let trace = net.broadcast(port);
        let copy = trace.crossings.iter().find(|copy| copy.to == "eb").unwrap();
        assert_eq!(copy.frame[12..16], [0x81, 0, 0, vlan]);
    }
}

#[test]
fn option_e_joins_services_by_pseudowire_and_only_the_asbrs_routes_cross() {
    let mut net = option_e();
    assert_joined(&mut net);
    let (address, id) = (net.address("eb"), net.id("eb"));
    let spokes = pws(&mut net, "wb").into_iter().filter(|pw| pw.spoke);
    let spokes = Vec::from_iter(spokes.map(|pw| (pw.vpls.to_string(), pw.peer, pw.state)));
    assert_eq!(spokes, ["s1", "s2"].map(|vpls| (vpls.to_string(), address, State::Up)));
    assert_eq!(routes(&net, "wb", &address.to_string()).len(), 2);
    assert!(routes(&net, "w1", "l2vpn-vpls").iter().all(|route| route.as_path.is_empty()));
    assert!(net.ldp("wb").neighbors().iter().all(|neighbor| neighbor.lsr_id != id));
}

#[test]
fn option_e_maps_e_tree_vlans_at_one_end() {
    let mut net = option_e();
    net.reload("eb", &asbr_e("eb", SHARED).replace("= 100", "= 200").replace("= 101", "= 100"));
    net.run_seconds(40);
    assert_joined(&mut net);
}

#[test]
fn a_border_honours_only_the_labels_of_the_pseudowires_across_it() {
    let mut net = option_e();
    let given = border(&mut net, "wb").labels;
    assert_eq!(Vec::from_iter(given.iter().map(|it| it.vpls.as_deref())), [Some("s1"), Some("s2")]);
    assert_eq!(from_east(&mut net, &[given[0].label]).receivers(), ["w1", "w2"]);
    assert_refuses_the_rest(&mut net);

    net.reload("wb", &asbr_e("wb", "option = 'e', route-targets = ['65000:2']"));
    net.run_seconds(3);
    assert_eq!(border(&mut net, "wb").labels.len(), 1);
    assert!(from_east(&mut net, &[given[0].label]).receivers().is_empty());
    assert_eq!(net.broadcast("w1").receivers(), ["w2"]);
}

#[test]
fn the_session_follows_the_link() {
    let mut net = option_e();
    net.cut("wb", "eb");
    net.settle();
    let neighbor = net.bgp("wb").neighbors().into_iter().find(|it| it.border.is_some()).unwrap();
    assert_says(neighbor.reason, "its link is down");
    assert!(border(&mut net, "wb").labels.is_empty());
    net.mend("wb", "eb");
    net.run_seconds(3);
    assert_joined(&mut net);
}

#[test]
fn an_asbr_is_sent_our_own_routes_of_the_shared_services_without_their_trees() {
    let (net, _, sent) = scripted(SHARED);
    assert_eq!(sent.len(), 2);
    for (route, attributes) in sent {
        assert!(matches!(route, Nlri::LabelBlock(block) if block.ve_id.get() == 5));
        assert_eq!(
            (attributes.as_path.to_string(), attributes.local_pref),
            (WEST.to_string(), None)
        );
        let endpoint = net.address("wb").into();
        assert_eq!(attributes.pmsi.unwrap().tunnel, Tunnel::IngressReplication { endpoint });
    }
}

#[test]
fn a_neighbor_reaches_no_service_that_is_not_shared() {
    let (mut net, mut peer, _) = scripted(SHARED);
    let (address, inside) = (net.address("eb"), net.id("w1"));
    let mut both = foreign(1);
    both.extended_communities.push(ExtendedCommunity::RouteTarget("65000:3".parse().unwrap()));
    let sends = [(1, address, both), (2, address, foreign(3)), (3, inside, foreign(2))];
    for (rd, next_hop, with) in sends {
        peer.send(&mut net, |out| out.announce(next_hop.into(), &with, [&block(rd, 7)]).unwrap());
    }
    net.settle();
    let created = pws(&mut net, "wb").into_iter().filter(|pw| pw.id.as_deref() == Some("ve-id 7"));
    assert_eq!(Vec::from_iter(created.map(|pw| pw.vpls.to_string())), ["s1"]);
    let neighbor = net.bgp("wb").neighbors().into_iter().find(|it| it.address == address).unwrap();
    let counters = neighbor.counters;
    assert_eq!((neighbor.routes_received, counters.routes_filtered), (1, 1));
    assert_eq!(counters.treated_as_withdraw, 1);
    let held = &routes(&net, "wb", &address.to_string())[0];
    assert_eq!(held.route_targets, ["65000:1"]);
    assert_eq!(held.attributes["communities"][0], Community::NO_ADVERTISE.to_string());
}

#[test]
fn a_neighbor_that_passes_its_route_limit_loses_its_session() {
    let (mut net, mut peer, _) = scripted(&format!("{SHARED}, route-limit = 2"));
    let (next_hop, blocks) = (net.address("eb").into(), [7, 8, 9].map(|ve_id| block(1, ve_id)));
    let answer = peer.send(&mut net, |out| out.announce(next_hop, &foreign(1), &blocks).unwrap());
    assert_eq!(notified(&answer).unwrap().0, ErrorCode::MaximumPrefixesReached);
    net.settle();
    assert!(pws(&mut net, "wb").iter().all(|pw| !pw.spoke));
}

#[test]
fn ldp_from_across_a_border_creates_nothing() {
    let (mut net, ..) = scripted(SHARED);
    let before = net.ldp("wb").neighbors().len();
    let mut peer = LdpPeer::new(&net, "eb", "wb");
    peer.hello(&mut net);
    peer.send_datagram(&mut net, true, Vec::new());
    net.settle();
    assert_eq!(net.ldp("wb").neighbors().len(), before);
    let drops = net.ldp("wb").drops();
    assert_eq!(
        Vec::from_iter(drops.iter().map(|it| it.reason.to_string())),
        ["hello-not-from-core"]
    );
}
