//! mLDP, towards scripted peers.

use std::collections::BTreeSet;
use std::time::Duration;

use softpe_control::ldp::view::{Binding, FecKind};
use softpe_control::model::Model;
use softpe_control::model::view::{State, Tree, TreeRole};
use softpe_sim::{LdpPeer, Network, frame, mac};
use softpe_wire::Label;
use softpe_wire::ldp::{
    Capability, CapabilityChange, Family, Fec, Mapping, Message, Opaque, P2mpFec, Request,
    StatusCode, TypedWildcard, Unmapping,
};

use crate::support::*;

const ROOT: &str = "[ldp]\n[[tree]]\nname = \"all\"\nsignal = \"mldp\"\n";

fn p2mp(root: &str, id: u32) -> Fec {
    Fec::P2mp(P2mpFec { root: root.parse().unwrap(), opaque: Opaque::GenericLspId(id) })
}

/// A tree of the first router to be named.
fn first(id: u32) -> Fec {
    p2mp("198.51.100.1", id)
}

fn map(fec: Fec, value: i64) -> Message {
    Message::LabelMapping(Mapping::new(fec, label(value)))
}

fn withdraw(fec: Fec, value: i64) -> Message {
    Message::LabelWithdraw(Unmapping::new(fec, Some(label(value))))
}

fn release(fec: Fec, label: Label) -> Message {
    Message::LabelRelease(Unmapping::new(fec, Some(label)))
}

/// Runs LDP on all but the scripted peers, each of which has a session with `dut`.
fn scripted<const N: usize>(chains: &str, names: [&str; N]) -> (Network, [LdpPeer; N]) {
    let mut net = Network::new(chains);
    for name in net.names().iter().filter(|name| !names.contains(&name.as_str())) {
        net.start(name, "[ldp]");
    }
    net.settle();
    let peers = names.map(|name| {
        let mut peer = LdpPeer::new(&net, name, "dut");
        peer.establish(&mut net, &[Capability::P2mp]);
        peer
    });
    (net, peers)
}

fn trees(net: &mut Network, router: &str) -> Vec<Tree> {
    net.show(router, Model::trees)
}

#[track_caller]
fn tree(net: &mut Network, router: &str) -> Tree {
    let [tree] = trees(net, router).try_into().expect("one tree");
    tree
}

fn bindings(net: &Network, router: &str) -> Vec<Binding> {
    net.ldp(router).bindings().into_iter().filter(|it| it.kind == FecKind::P2mp).collect()
}

/// Where a frame goes that comes to `dut` with this label, and with which label.
fn copies(net: &mut Network, from: &str, label: Label) -> Vec<(String, u32)> {
    let top = (label.get() << 12 | 0x1ff).to_be_bytes();
    let link = [1, 0, 0x5e, 0x80, 0, 0, 2, 0, 0, 0, 0, 9, 0x88, 0x47];
    let packet = [&link[..], &top, &frame(mac("a"), mac("b"))].concat();
    let crossings = net.inject_at("dut", from, &packet).crossings;
    crossings.iter().map(|copy| (copy.to.clone(), copy.labels()[0].get())).collect()
}

#[test]
fn a_transit_merges_branches_and_prunes_them() {
    let (mut net, [mut x, mut y]) = scripted("root-dut-x dut-y", ["x", "y"]);
    x.send(&mut net, map(first(7), 100));
    y.send(&mut net, map(first(7), 200));
    let (transit, root) = (tree(&mut net, "dut"), tree(&mut net, "root"));
    assert_eq!((transit.role, transit.state), (TreeRole::Transit, State::Up));
    assert_eq!((root.role, &*root.name), (TreeRole::Root, "mldp:198.51.100.1:1:7"));
    let own = transit.in_label.unwrap();
    assert_eq!(Vec::from_iter(root.branches.iter().map(|it| it.label)), [own]);
    assert_eq!(copies(&mut net, "root", own), [("x".into(), 100), ("y".into(), 200)]);

    assert_eq!(x.send(&mut net, map(first(7), 101)), [release(first(7), label(100))]);
    y.send(&mut net, withdraw(first(7), 999));
    assert_eq!(copies(&mut net, "root", own), [("x".into(), 101), ("y".into(), 200)]);
    assert_eq!(y.send(&mut net, withdraw(first(7), 200)), [release(first(7), label(200))]);
    assert_eq!(copies(&mut net, "root", own), [("x".into(), 101)]);

    let all = Fec::TypedWildcard(TypedWildcard::P2mp { family: Family::Ipv4 });
    x.send(&mut net, Message::LabelWithdraw(Unmapping::new(all, None)));
    assert_eq!(copies(&mut net, "root", own), []);
    assert!(trees(&mut net, "dut").is_empty() && trees(&mut net, "root").is_empty());
}

#[test]
fn a_configured_tree_keeps_its_identifier_and_says_why_it_is_down() {
    let mut net = Network::new("root-p");
    net.start("root", ROOT);
    let before = tree(&mut net, "root");
    assert_says(before.reason, "no leaf has joined");
    // The CRC-32 of "all".
    assert_eq!(before.id.as_deref(), Some("mldp:198.51.100.1:13:991457757"));
    let more = format!("{ROOT}[[tree]]\nname = \"a\"\nsignal = \"mldp\"");
    assert_eq!(net.reload("root", &more), ["+ tree a"]);
    net.kill("root");
    net.start_again("root");
    assert_eq!(trees(&mut net, "root")[1].id, before.id);
    assert_eq!(net.reload("root", "[ldp]"), ["- tree a", "- tree all"]);
    assert_eq!(trees(&mut net, "root"), []);
}

#[test]
fn the_upstream_is_on_the_longest_route_and_a_new_one_gets_a_new_label() {
    let (mut net, [mut u, mut v, mut x]) = scripted("dut-u dut-v dut-x", ["u", "v", "x"]);
    let fec = p2mp("203.0.113.9", 1);
    assert_eq!(notified(&x.send(&mut net, map(fec.clone(), 100))), [(StatusCode::NoRoute, false)]);
    assert_says(tree(&mut net, "dut").reason, "no route to its root");

    net.route("dut", "0.0.0.0/0", &["u"]);
    net.settle();
    let old = tree(&mut net, "dut").in_label.unwrap();
    assert_eq!(u.received(&mut net), [map(fec.clone(), old.get().into())]);
    assert_eq!(notified(&x.received(&mut net)), [(StatusCode::Success, false)]);

    // Its own upstream's mapping is kept, and is a branch once that is upstream no more.
    u.send(&mut net, map(fec.clone(), 300));
    assert_eq!(copies(&mut net, "u", old), [("x".into(), 100)]);
    let in_use = bindings(&net, "dut").remove(0).remote.into_iter().map(|it| it.in_use);
    assert_eq!(Vec::from_iter(in_use), [false, true]);

    net.stall_dataplane("dut", true);
    net.route("dut", "203.0.113.0/24", &["v"]);
    net.settle();
    assert_eq!(v.received(&mut net), [], "the dataplane lacks the new label");
    assert!(u.received(&mut net).contains(&withdraw(fec.clone(), old.get().into())));
    net.stall_dataplane("dut", false);
    net.settle();
    let new = tree(&mut net, "dut").in_label.unwrap();
    assert_eq!(v.received(&mut net), [map(fec, new.get().into())]);
    assert_eq!(copies(&mut net, "u", old), []);
    assert_eq!(copies(&mut net, "v", new), [("u".into(), 300), ("x".into(), 100)]);
}

#[test]
fn equal_cost_upstreams_are_chosen_by_the_hash_of_the_opaque_value() {
    let (mut net, [mut x]) = scripted("root-a-dut root-b-dut root-c-dut dut-x", ["x"]);
    x.send_all(&mut net, (1..=6).map(|id| map(first(id), 100 + i64::from(id))));
    let upstreams = trees(&mut net, "dut").into_iter().map(|tree| tree.upstream.unwrap());
    // By zlib's CRC-32 of 01 0004 0000000N, modulo 3.
    assert_eq!(Vec::from_iter(upstreams), ["c", "b", "a", "a", "c", "b"].map(|name| net.id(name)));
}

#[test]
fn parallel_links_carry_one_copy() {
    let (mut net, [mut x]) = scripted("root-dut-x root-dut", ["x"]);
    x.send(&mut net, map(first(7), 100));
    let links = |net: &mut Network| {
        Vec::from_iter(tree(net, "root").branches.iter().map(|it| it.interface.to_string()))
    };
    assert_eq!(links(&mut net), ["dut"]);
    let before = tree(&mut net, "dut").in_label;
    net.cut("root", "dut");
    net.settle();
    assert_eq!(links(&mut net), ["dut+"]);
    assert_eq!(tree(&mut net, "dut").in_label, before);
}

#[test]
fn null_labels_long_opaque_values_and_other_families_are_refused() {
    let (mut net, [mut x]) = scripted("root-dut-x", ["x"]);
    x.send(&mut net, map(first(7), 100));
    for null in [0, 2, 3, 15] {
        assert!(x.send(&mut net, map(first(7), null)).contains(&release(first(7), label(null))));
    }
    let opaque = Opaque::Other([&[200, 1, 0][..], &[0; 256]].concat());
    let long = Fec::P2mp(P2mpFec { root: net.id("root").into(), opaque });
    assert_eq!(x.send(&mut net, map(long.clone(), 100)), [release(long, label(100))]);
    let answers = x.send(&mut net, map(p2mp("2001:db8::1", 7), 100));
    assert_eq!(notified(&answers), [(StatusCode::UnsupportedAddressFamily, false)]);
    assert!(trees(&mut net, "dut").is_empty() && has_session(&net, "dut", "x"));
}

#[test]
fn an_upstream_that_is_incapable_or_releases_the_label_is_the_reason() {
    let (mut net, [mut x, mut u]) = scripted("dut-x dut-u", ["x", "u"]);
    let fec = p2mp(&net.id("u").to_string(), 1);
    let capable = |advertised| Message::Capability {
        changes: vec![CapabilityChange { capability: Capability::P2mp, advertised }],
    };
    u.send(&mut net, capable(false));
    x.send(&mut net, map(fec.clone(), 100));
    assert_says(tree(&mut net, "dut").reason, "does not do mLDP");
    assert_eq!(u.received(&mut net), []);

    u.send(&mut net, capable(true));
    let own = tree(&mut net, "dut").in_label.unwrap();
    u.send(&mut net, release(fec.clone(), own));
    assert_says(tree(&mut net, "dut").reason, "has released our label");
    let request = Message::LabelRequest(Request::new(fec));
    assert_eq!(
        notified(&x.send(&mut net, request.clone())).last(),
        Some(&(StatusCode::NoRoute, false))
    );
    assert!(
        matches!(&u.send(&mut net, request)[..], [Message::LabelMapping(it)] if it.label == own)
    );
    assert_eq!(tree(&mut net, "dut").state, State::Up);
}

#[test]
fn a_peer_with_too_many_trees_loses_its_session_and_no_other_does() {
    let (mut net, [mut x, mut y]) = scripted("root-dut-x dut-y", ["x", "y"]);
    y.send(&mut net, map(first(7), 200));
    x.send_all(&mut net, (0..=20_000).map(|id| map(p2mp("203.0.113.9", id), 100)));
    net.settle();
    assert!(!has_session(&net, "dut", "x"));
    assert_says(neighbor(&net, "dut", "x").unwrap().last_error, "more than 20000 trees");
    assert_eq!(tree(&mut net, "dut").state, State::Up);
}

#[test]
fn the_trees_of_several_peers_do_not_cost_the_session_upstream() {
    let (mut net, [mut x, mut y, mut u]) = scripted("dut-x dut-y dut-u", ["x", "y", "u"]);
    let root = net.id("u").to_string();
    let mapped = |messages: Vec<Message>| {
        messages.iter().filter(|it| matches!(it, Message::LabelMapping(_))).count()
    };
    x.send_all(&mut net, (0..20_000).map(|id| map(p2mp(&root, id), 100)));
    let answers = y.send(&mut net, map(p2mp(&root, 20_000), 200));
    assert_eq!(mapped(u.received(&mut net)), 20_000);
    assert_eq!(notified(&answers), [(StatusCode::NoRoute, false)]);
    x.send(&mut net, withdraw(p2mp(&root, 0), 100));
    assert_eq!(mapped(u.received(&mut net)), 1);
    assert_eq!(notified(&y.received(&mut net)), [(StatusCode::Success, false)]);
}

/// `dut` is between the root and `x`, by way of `a` or `b`. Returns how many labels it has taken.
fn two_ways() -> (Network, LdpPeer, usize) {
    let (mut net, [mut x]) = scripted("root-a-dut root-b-dut dut-x", ["x"]);
    net.route("dut", "@root/32", &["a"]);
    net.settle();
    x.send(&mut net, map(first(7), 100));
    let taken = net.labels_taken("dut");
    (net, x, taken)
}

#[test]
fn an_upstream_that_flaps_cannot_drain_the_labels() {
    let (mut net, mut x, before) = two_ways();
    let mut given = [BTreeSet::new(), BTreeSet::new()];
    for flap in 0..600 {
        net.route("dut", "@root/32", &[["b", "a"][flap % 2]]);
        net.run(Duration::from_millis(if flap < 300 { 1 } else { 15 }));
        given[flap % 2].extend(tree(&mut net, "dut").in_label);
    }
    assert!(net.labels_taken("dut") < before + 8, "{given:?}");
    assert!(given[0].is_disjoint(&given[1]), "a frame could come by both routers");
    x.idle(&mut net, 1);
    let own = tree(&mut net, "dut").in_label.unwrap();
    assert_eq!(tree(&mut net, "a").branches[0].label, own);
    assert_eq!(copies(&mut net, "a", own), [("x".into(), 100)]);
}

#[test]
fn a_branch_that_comes_and_goes_cannot_drain_the_labels() {
    let (mut net, mut x, before) = two_ways();
    for _ in 0..100 {
        x.send(&mut net, withdraw(first(7), 100));
        x.send(&mut net, map(first(7), 100));
    }
    assert!(net.labels_taken("dut") < before + 4);
    x.idle(&mut net, 1);
    assert_eq!(tree(&mut net, "root").state, State::Up);
}

#[test]
fn a_label_goes_to_its_own_lsp_again_once_it_is_released_and_installed() {
    let (mut net, [mut u, mut x]) = scripted("dut-u dut-x", ["u", "x"]);
    let [fec, other] = [1, 2].map(|id| p2mp(&net.id("u").to_string(), id));
    let mut given = Vec::new();
    for _ in 0..10 {
        x.send(&mut net, map(fec.clone(), 100));
        given.extend(tree(&mut net, "dut").in_label);
        x.send(&mut net, withdraw(fec.clone(), 100));
    }
    assert_eq!((given.len(), BTreeSet::from_iter(&given).len()), (4, 4));
    assert_eq!(notified(&x.send(&mut net, map(fec.clone(), 100))), [(StatusCode::NoRoute, false)]);
    u.idle(&mut net, 2);
    assert_says(tree(&mut net, "dut").reason, "waits for an earlier label");

    net.stall_dataplane("dut", true);
    u.send_all(&mut net, given.iter().map(|label| release(fec.clone(), *label)));
    x.send(&mut net, map(other, 200));
    assert_eq!(u.idle(&mut net, 2), []);
    net.stall_dataplane("dut", false);
    assert!(u.idle(&mut net, 1).contains(&map(fec, given[0].get().into())));
    assert!(!given.contains(&trees(&mut net, "dut")[1].in_label.unwrap()));
}
