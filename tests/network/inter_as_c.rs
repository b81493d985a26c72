//! Option (c): labelled routes, and one tree from end to end.

use softpe_control::bgp::view::LabelledRoute;
use softpe_control::model::Model;
use softpe_control::model::view::{Border, State};
use softpe_control::node::transport::{Action, Datagram, Protocol};
use softpe_sim::{BgpPeer, LdpPeer, Network};
use softpe_wire::bgp::{AsPath, Attributes, Community, Family, LabelledPrefix, Nlri};
use softpe_wire::ldp::{
    Capability, Fec, Hello, LdpId, Mapping, Message, Opaque, P2mpFec, PduWriter,
};

use crate::bgp_support::{announced, bgp, open, pws, routes, service, withdrawn};
use crate::inter_as_support::*;
use crate::support::{assert_says, label, mapping};

fn option_c(imports: &[&str], exports: &[&str]) -> String {
    let [imports, exports] = [imports, exports]
        .map(|pes| String::from_iter(pes.iter().map(|pe| format!("'@{pe}/32', "))));
    format!("option = 'c', import-prefixes = [{imports}], export-prefixes = [{exports}]")
}

/// Each ASBR is its AS's reflector too, and the two have a second session for VPLS routes.
pub fn asbr_c(name: &str) -> String {
    let (west, east) = (("wb", WEST, ["w1", "w2"]), ("eb", EAST, ["e1", "e2"]));
    let ((_, asn, ours), (other, its_asn, theirs)) =
        if name == "wb" { (west, east) } else { (east, west) };
    let border = across(name, other, its_asn, &option_c(&theirs, &ours));
    let targets = "route-targets = ['65000:1', '65000:2']";
    let multihop = format!("{{ address = '@{other}', asn = {its_asn}, {targets} }}");
    format!("[ldp]\n{}", asbr_bgp(asn, &format!("{border}, {multihop}")))
}

fn joined() -> Network {
    let mut net = two_ases();
    ["wb", "eb"].iter().for_each(|name| net.start(name, &asbr_c(name)));
    net.run_seconds(6);
    net
}

fn route(net: &Network, router: &str, to: &str) -> Option<LabelledRoute> {
    net.bgp(router).labelled().into_iter().find(|route| route.to == net.id(to))
}

/// A PE with s1 on a tree, and sessions to these routers.
fn lone_pe(name: &str, asn: u32, ve_id: u16, neighbors: &[(&str, u32)]) -> String {
    let keys = Vec::from_iter(neighbors.iter().map(|(_, asn)| format!("asn = {asn}")));
    let neighbors =
        Vec::from_iter(neighbors.iter().zip(&keys).map(|((name, _), keys)| (*name, &**keys)));
    let (bgp, service) = (bgp(asn, &neighbors), service(1, name, ve_id, ""));
    format!("[ldp]\n{bgp}{TREE}{service}send = [{{ tree = 'all' }}]\n")
}

fn lone_asbr(name: &str, asn: u32, inside: &[&str], other: (&str, u32), keys: &str) -> String {
    let inside = inside.iter().map(|it| format!("{{ address = '@{it}', asn = {asn} }}, "));
    let (inside, border) = (String::from_iter(inside), across(name, other.0, other.1, keys));
    format!("[ldp]\n[bgp]\nasn = {asn}\nneighbor = [{inside}{border}]\n")
}

#[test]
fn services_cross_on_labelled_routes_and_one_tree_while_p_routers_know_only_their_as() {
    let mut net = joined();
    assert_joined(&mut net);
    let (far, asbr) = (net.id("e1"), net.id("wb"));
    assert!(routes(&net, "w1", &far.to_string()).iter().any(|it| it.as_path == EAST.to_string()));
    assert!(net.ldp("wp").bindings().iter().all(|binding| binding.fec != format!("{far}/32")));
    let wrapped = format!("mldp:{asbr}:7:mldp:{far}:13:");
    assert!(net.ldp("wp").bindings().iter().any(|binding| binding.fec.starts_with(&wrapped)));

    // wp pops the label of the LSP to wb, each ASBR swaps, and ep pops.
    let trace = net.send("w1", "e1");
    assert_eq!(Vec::from_iter(trace.crossings.iter().map(|it| it.labels().len())), [3, 2, 2, 2, 1]);
    assert_eq!(Some(trace.crossings[1].labels()[0]), route(&net, "wb", "e1").unwrap().in_label);
    assert_eq!(Some(trace.crossings[2].labels()[0]), route(&net, "eb", "e1").unwrap().in_label);
    assert!(net.show("wb", Model::vpls).is_empty());
}

#[test]
fn the_border_honours_only_the_labels_of_our_pes_and_of_their_trees_that_we_joined() {
    let mut net = joined();
    let (honoured, ids) =
        (border(&mut net, "wb").labels, ["w1", "w2", "e1", "e2"].map(|it| net.id(it)));
    let (trees, pes): (Vec<_>, Vec<_>) = honoured.iter().partition(|it| it.tree.is_some());
    let mut pes = Vec::from_iter(pes.iter().filter_map(|it| it.peer));
    pes.sort();
    assert_eq!((&pes[..], trees.len()), (&ids[..2], 2));
    assert_refuses_the_rest(&mut net);

    net.stop("w2");
    net.stop("e2");
    net.run_seconds(2);
    assert_eq!(border(&mut net, "wb").labels.len(), 2);
    assert!(route(&net, "e1", "w2").is_none());
}

#[test]
fn a_label_is_honoured_only_while_the_neighbor_has_a_session() {
    let mut net = two_ases();
    net.start("wb", &asbr_c("wb"));
    net.run_seconds(3);
    assert!(route(&net, "wb", "w1").unwrap().in_label.is_some());
    assert!(border(&mut net, "wb").labels.is_empty());
    assert_refuses_the_rest(&mut net);
    net.start("eb", &asbr_c("eb"));
    net.run_seconds(6);
    assert_eq!(border(&mut net, "wb").labels.len(), 4);
    net.stop("eb");
    net.run_seconds(1);
    assert!(border(&mut net, "wb").labels.is_empty());
}

/// `x` is in a third AS, and sends LDP hellos in the name of `b`.
#[test]
fn a_trees_label_is_not_honoured_on_the_border_with_another_as() {
    let mut net = Network::new("x=a=b");
    let third = across("a", "x", 3, &option_c(&["x"], &["a"]));
    for (name, asn, other, more) in [("a", 1, ("b", 2), &*third), ("b", 2, ("a", 1), "")] {
        let border = across(name, other.0, other.1, &option_c(&[other.0], &[name]));
        let more = if more.is_empty() { String::new() } else { format!("{more}, ") };
        let text = lone_pe(name, asn, asn as u16, &[other]);
        net.start(name, &text.replace("neighbor = [", &format!("neighbor = [{border}, {more}")));
    }
    net.run_seconds(6);
    let mut writer = PduWriter::new(LdpId::platform(net.id("b")));
    writer.push(&Message::Hello(Hello::default())).unwrap();
    let (source, destination) = (net.id("b"), [224, 0, 0, 2].into());
    let hello =
        Datagram { source, ifindex: net.ifindex("x", "a"), destination, payload: writer.take() };
    net.act("x", Protocol::Ldp, Action::Send(hello));
    net.run_seconds(1);
    let borders = net.show("a", Model::borders);
    let trees = |it: &Border| it.labels.iter().filter(|label| label.tree.is_some()).count();
    let trees = Vec::from_iter(borders.iter().map(|it| (&*it.interface, trees(it))));
    assert_eq!(trees, [("b", 1), ("x", 0)]);
}

#[test]
fn import_prefixes_that_cover_our_own_as_are_refused() {
    let mut net = Network::new("a=b");
    let keys = |imports| {
        format!("option = 'c', export-prefixes = ['@a/32'], import-prefixes = [{imports}]")
    };
    net.start("a", &lone_asbr("a", 1, &[], ("b", 2), &keys("'@b/32'")));
    let refused = net.try_reload("a", &lone_asbr("a", 1, &[], ("b", 2), &keys("'0.0.0.0/0'")));
    assert_says(refused.err(), "covers this router's own");
}

#[test]
fn it_recovers_from_the_loss_of_the_border_and_of_an_asbr() {
    let mut net = joined();
    net.cut("wb", "eb");
    net.run_seconds(1);
    assert_eq!(net.broadcast("w1").receivers(), ["w2"]);
    assert!(border(&mut net, "wb").labels.iter().all(|label| label.tree.is_none()));
    net.mend("wb", "eb");
    net.run_seconds(6);
    assert_joined(&mut net);
    net.kill("eb");
    net.run_seconds(1);
    net.start_again("eb");
    net.run_seconds(10);
    assert_joined(&mut net);
}

/// The PEs have the multihop session themselves, so every AS has IP routes to them.
#[test]
fn a_transit_as_swaps_and_pushes_and_wraps_the_fec_again() {
    let mut net = Network::new("a-ab=tw-tp-te=bb-b");
    ["a", "b"].iter().for_each(|pe| net.leak(pe));
    let (to_a, to_b) = (option_c(&["a"], &["b"]), option_c(&["b"], &["a"]));
    net.start("a", &lone_pe("a", 1, 1, &[("ab", 1), ("b", 3)]));
    net.start("ab", &lone_asbr("ab", 1, &["a"], ("tw", 2), &to_b));
    net.start("tw", &lone_asbr("tw", 2, &["te"], ("ab", 1), &to_a));
    net.start("te", &lone_asbr("te", 2, &["tw"], ("bb", 3), &to_b));
    net.start("bb", &lone_asbr("bb", 3, &["b"], ("te", 2), &to_a));
    net.start("b", &lone_pe("b", 3, 2, &[("bb", 3), ("a", 1)]));
    net.start("tp", "[ldp]");
    net.run_seconds(6);
    for (from, to) in [("a", "b"), ("b", "a")] {
        let trace = net.broadcast(from);
        assert_eq!(trace.receivers(), [to]);
        assert!(trace.crossings.iter().all(|copy| copy.labels().len() == 1));
    }
    let trace = net.send("a", "b");
    assert_eq!(trace.receivers(), ["b"]);
    assert_eq!(
        Vec::from_iter(trace.crossings.iter().map(|it| it.labels().len())),
        [2, 2, 3, 2, 2, 1]
    );
    let ttls = trace.crossings.iter().map(|copy| copy.frame[17]);
    assert_eq!(Vec::from_iter(ttls), [255, 254, 253, 252, 251, 250]);
    assert_eq!(routes(&net, "a", "ipv4-labeled-unicast")[0].as_path, "2 3");
}

/// `m` is a leaf, and lies on the way to the leaf `w`.
#[test]
fn a_second_border_takes_over_and_a_bud_shares_its_branch() {
    let mut net = Network::new("w-m-w1=e1-e m-w2=e2-e");
    ["w", "m", "e"].iter().for_each(|pe| net.leak(pe));
    let inside = [("w1", 1), ("w2", 1), ("e", 2)];
    net.start("w", &lone_pe("w", 1, 1, &[&inside[..], &[("m", 1)]].concat()));
    net.start("m", &lone_pe("m", 1, 2, &[&inside[..], &[("w", 1)]].concat()));
    net.start("e", &lone_pe("e", 2, 3, &[("e1", 2), ("e2", 2), ("w", 1), ("m", 1)]));
    for (west, east) in [("w1", "e1"), ("w2", "e2")] {
        net.start(
            west,
            &lone_asbr(west, 1, &["w", "m"], (east, 2), &option_c(&["e"], &["w", "m"])),
        );
        net.start(east, &lone_asbr(east, 2, &["e"], (west, 1), &option_c(&["w", "m"], &["e"])));
    }
    net.run_seconds(6);
    assert_eq!(net.broadcast("e").links(), ["e>e1", "e1>w1", "w1>m", "m>w"]);
    net.cut("w1", "e1");
    for _ in 0..100 {
        net.run(std::time::Duration::from_millis(1));
        let trace = net.broadcast("e");
        assert!([&[][..], &["m"], &["w"], &["m", "w"]].contains(&&trace.receivers()[..]));
    }
    net.run_seconds(3);
    let trace = net.broadcast("e");
    assert_eq!(trace.receivers(), ["m", "w"]);
    assert_eq!(trace.links(), ["e>e2", "e2>w2", "w2>m", "m>w"]);
    assert_eq!(net.send("w", "e").receivers(), ["e"]);
}

#[test]
fn an_asbr_may_be_a_pe() {
    let mut net = Network::new("a=b");
    for (name, asn, other, ve_id) in [("a", 1, ("b", 2), 1), ("b", 2, ("a", 1), 2)] {
        let border = across(name, other.0, other.1, &option_c(&[other.0], &[name]));
        let text = lone_pe(name, asn, ve_id, &[other]);
        net.start(name, &text.replace("neighbor = [", &format!("neighbor = [{border}, ")));
    }
    net.run_seconds(6);
    assert_eq!(net.broadcast("a").receivers(), ["b"]);
    assert_eq!(net.send("b", "a").receivers(), ["a"]);
    assert_eq!(pws(&mut net, "a")[0].route_label, None);
}

#[test]
fn prefixes_and_communities_bound_what_crosses() {
    let mut net = two_ases();
    let border = across("wb", "eb", EAST, &option_c(&["e1", "e2", "ep", "w2"], &["w1"]));
    net.start("wb", &format!("[ldp]\n{}", asbr_bgp(WEST, &border)));
    net.run_seconds(3);
    let mut peer = BgpPeer::connect_on_link(&mut net, "eb", "wb");
    let open = open(&net, "eb", EAST, &Family::KNOWN);
    let sent = announced(&peer.establish(&mut net, &open));
    let own =
        LabelledPrefix::host(net.id("w1"), route(&net, "wb", "w1").unwrap().in_label.unwrap());
    assert_eq!(Vec::from_iter(sent.into_iter().map(|(nlri, _)| nlri)), [Nlri::Labelled(own)]);

    let mut as_path = AsPath::default();
    as_path.prepend(EAST);
    let (next_hop, kept) = (net.address("eb").into(), vec![Community::NO_ADVERTISE]);
    let sends = [
        ("e1", 800, vec![]),
        ("e2", 801, kept),
        ("ep", 7, vec![]),
        ("eb", 802, vec![]),
        ("w2", 803, vec![]),
    ];
    for (to, value, communities) in sends {
        let nlri = Nlri::Labelled(LabelledPrefix::host(net.id(to), label(value)));
        let with = Attributes { as_path: as_path.clone(), communities, ..Attributes::default() };
        peer.send(&mut net, |out| out.announce(next_hop, &with, [&nlri]).unwrap());
    }
    net.settle();
    let at_pe =
        Vec::from_iter(net.bgp("w1").labelled().iter().map(|it| (it.to, it.next_hop, it.state)));
    assert_eq!(at_pe, [(net.id("e1"), Some(net.id("wb")), State::Up)]);
    assert_says(route(&net, "wb", "ep").unwrap().reason, "is reserved");
    assert!(route(&net, "wb", "eb").is_none());
    assert_eq!(route(&net, "wb", "w2").unwrap().next_hop, None);

    net.stop("w1");
    net.settle();
    assert_eq!(
        Vec::from_iter(withdrawn(&peer.received(&mut net)).iter().map(Nlri::key)),
        [Nlri::Labelled(own).key()]
    );
}

#[test]
fn another_as_gets_no_prefix_labels_and_joins_only_the_trees_of_announced_pes() {
    let mut net = two_ases();
    let border = across("wb", "eb", EAST, &option_c(&["e1"], &["w1"]));
    net.start("wb", &format!("[ldp]\n{}", asbr_bgp(WEST, &border)));
    net.run_seconds(3);
    let mut peer = LdpPeer::new(&net, "eb", "wb");
    let sent = peer.establish(&mut net, &[Capability::P2mp]);
    assert!(!sent.iter().any(|message| matches!(message, Message::LabelMapping(_))));
    peer.send(&mut net, mapping("203.0.113.0/24", 800));
    assert!(net.ldp("wb").bindings().iter().all(|binding| binding.fec != "203.0.113.0/24"));

    let [w1, w2, wb] = ["w1", "w2", "wb"].map(|name| net.id(name).into());
    let tree = |root, id| P2mpFec { root, opaque: Opaque::GenericLspId(id) };
    let fecs = [
        tree(w1, 1),
        tree(w1, 2).wrapped(wb),
        tree(w2, 3),
        tree(w2, 4).wrapped(w1),
        tree(w2, 5).wrapped(wb),
    ];
    for (value, fec) in (801..).zip(fecs) {
        peer.send(&mut net, Message::LabelMapping(Mapping::new(Fec::P2mp(fec), label(value))));
    }
    net.settle();
    let passed =
        net.ldp("wp").bindings().into_iter().map(|it| it.fec).filter(|it| it.contains(":1:"));
    assert_eq!(Vec::from_iter(passed), [1, 2].map(|id| format!("mldp:{w1}:1:{id}")));
}

#[test]
fn a_default_route_does_not_make_another_as_the_source_of_our_own_trees() {
    let mut net = joined();
    net.reload("wb", &(asbr_c("wb") + &service(3, "wb-own", 5, "")));
    net.run_seconds(1);
    net.route("wb", "0.0.0.0/0", &["eb"]);
    net.route("wb", "@w1/32", &[]);
    net.settle();
    let (trees, root) = (net.show("wb", Model::trees), net.id("w1"));
    let lost = trees.into_iter().find(|tree| tree.root == Some(root)).unwrap();
    assert_says(lost.reason, "`import-prefixes` lacks the root");
}
