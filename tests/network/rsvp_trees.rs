//! What is particular to services on RSVP-TE trees.

use std::time::Duration;

use softpe_control::model::Model;
use softpe_control::node::transport::Protocol;
use softpe_sim::Network;
use softpe_wire::bgp::{Family, Tunnel};

use crate::bgp_support::*;
use crate::bgp_trees::{ALL, BOTH, ONE, check, check_throughout, flood, pe, star};
use crate::p2mp_support::{self as p2mp, both, links, reasons, send};
use crate::signal::Signal::{Mldp, RsvpTe};
use crate::support::assert_says;

const SENDS: &[(u32, &str)] = &[(1, ALL)];

fn without(section: &str, text: String) -> String {
    text.replace(&format!("[{section}]\n"), "")
}

/// An mLDP root that has RSVP too.
fn mldp_root(number: u16) -> String {
    pe(RsvpTe, number, "", SENDS).replace(RsvpTe.word(), Mldp.word())
}

#[test]
fn one_service_has_roots_on_each_protocol() {
    let pes = [mldp_root(1), pe(RsvpTe, 2, "", SENDS), mldp_root(3), pe(RsvpTe, 4, "", SENDS)];
    let mut net = star(RsvpTe, &pes);
    let all = [("a1", "a2 a3 a4"), ("a2", "a1 a3 a4"), ("a3", "a1 a2 a4"), ("a4", "a1 a2 a3")];
    all.iter().for_each(|(port, others)| check(&mut net, port, others, &[1]));
    let ids = net.show("p", Model::trees).into_iter().filter_map(|tree| tree.id);
    let signals = Vec::from_iter(ids.filter_map(|id| Some(id.split_once(':')?.0.to_owned())));
    assert_eq!(signals, ["mldp", "mldp", "rsvp-te", "rsvp-te"]);

    // A root changes its protocol under traffic, and back.
    for text in [&pe(RsvpTe, 1, "", SENDS), &pes[0]] {
        net.reload("pe1", text);
        check_throughout(&mut net, &all[..2]);
        check(&mut net, "a1", "a2 a3 a4", &[1]);
    }
}

#[test]
fn a_pe_without_ldp_joins_rsvp_te_trees_and_declines_mldp_ones() {
    let alone = |number| without("ldp", pe(RsvpTe, number, "", SENDS));
    let mut net = star(RsvpTe, &[alone(1), alone(2), pe(RsvpTe, 3, "", ONE)]);
    check(&mut net, "a1", "a2 a3", &[1]);
    check(&mut net, "a2", "a1 a3", &[1]);

    net.reload("pe2", &pe(RsvpTe, 2, "", SENDS));
    net.start("pe4", &mldp_root(4));
    // It gives LDP 5 s to find an LSP to pe1.
    net.run_seconds(6);
    check(&mut net, "a4", "a1 a2 a3", &[1, 2]);
    check(&mut net, "a2", "a1 a3 a4", &[1]);
    check(&mut net, "a1", "a2 a3 a4", &[2, 2, 2]);

    net.reload("pe4", &pe(RsvpTe, 4, "", ONE));
    check_throughout(&mut net, &[("a1", "a2 a3 a4"), ("a2", "a1 a3 a4")]);
    check(&mut net, "a1", "a2 a3 a4", &[1]);
}

#[test]
fn a_leaf_is_served_by_pseudowire_until_its_branch_is_up_and_never_both_ways() {
    let leaf = |number| pe(RsvpTe, number, "", ONE);
    for stalled in ["pe1", "p", "pe3"] {
        let mut net = star(RsvpTe, &[pe(RsvpTe, 1, "", SENDS), leaf(2), pe(Mldp, 3, "", ONE)]);
        check(&mut net, "a1", "a2 a3", &[1, 2]);
        net.stall_dataplane(stalled, true);
        net.reload("pe3", &leaf(3));
        for step in 0..1200 {
            net.stall_dataplane(stalled, step < 600);
            let (got, _) = flood(&mut net, "a1");
            assert!(got == "a2 a3" || got == "a2" && step >= 600, "{got} with {stalled} stalled");
            net.run(Duration::from_millis(if (600..700).contains(&step) { 1 } else { 60 }));
        }
        check(&mut net, "a1", "a2 a3", &[1]);
    }
}

#[test]
fn a_leaf_that_is_pruned_and_grafted_gets_no_frame_twice_and_costs_the_others_none() {
    let root = |send| pe(RsvpTe, 1, "", &[(1, send)]);
    let mut net = star(RsvpTe, &[root(ALL), pe(RsvpTe, 2, "", ONE), pe(RsvpTe, 3, "", ONE)]);
    for (send, labels) in [("{ tree = 'all', except = ['@pe3'] }", &[1, 2][..]), (ALL, &[1])] {
        net.reload("pe1", &root(send));
        for _ in 0..500 {
            let (got, _) = flood(&mut net, "a1");
            assert!(got == "a2" || got == "a2 a3", "{got}");
            net.run(Duration::from_micros(200));
        }
        check(&mut net, "a1", "a2 a3", labels);
    }
}

#[test]
fn frames_are_dropped_until_their_binding_has_come_in_either_order() {
    for late in [Protocol::Bgp, Protocol::Rsvp] {
        let leaf = |number| pe(RsvpTe, number, "", BOTH);
        let mut net = star(RsvpTe, &[leaf(1), leaf(2), leaf(3)]);
        net.deafen_to("pe3", late, true);
        net.reload("pe1", &pe(RsvpTe, 1, "", &[(1, ALL), (2, ALL)]));
        net.run_seconds(3);
        for (port, all) in [("a1", "a2 a3"), ("b1", "b2 b3")] {
            // A leaf that has not answered is served by pseudowire. One that has, drops the frame.
            let (got, labels) = flood(&mut net, port);
            assert_eq!(got, if labels.len() == 2 { all } else { &all[..2] });
            assert!(late == Protocol::Bgp || labels.len() == 2);
        }
        net.deafen_to("pe3", late, false);
        net.settle();
        check(&mut net, "a1", "a2 a3", &[2]);
        check(&mut net, "b1", "b2 b3", &[2]);
    }
}

#[test]
fn the_route_announces_the_session_that_is_signalled_to_a_member_with_no_attribute() {
    let mut net = Network::new("dut-x");
    let text = pe(RsvpTe, 2, "", SENDS).replace("@p", "@x");
    net.start("dut", &text);
    net.settle();
    let rsvp = softpe_sim::RsvpPeer::new(&mut net, "x", "dut");
    let mut bgp = softpe_sim::BgpPeer::connect(&mut net, "x", "dut");
    let open = open(&net, "x", AS, &[Family::Vpls]);
    let pmsi = announced(&bgp.establish(&mut net, &open)).into_iter().find_map(|(_, it)| it.pmsi);
    announce(&mut net, &mut bgp, "x", &block(1, 1), &attributes(1));
    net.settle();
    let paths = rsvp.received(&mut net);
    let path = paths.iter().find(|it| !it.sub_lsps().is_empty()).expect("a P2MP Path");
    let Some(&softpe_wire::rsvp::Session::P2mp { p2mp_id, tunnel_id, extended_tunnel_id }) =
        path.session()
    else {
        panic!("{path:?}")
    };
    assert_eq!((extended_tunnel_id, path.sub_lsps()[0].destination), (net.id("dut"), net.id("x")));
    let tunnel =
        Tunnel::RsvpTe { p2mp_id, tunnel_id, extended_tunnel_id: extended_tunnel_id.into() };
    assert_eq!(pmsi.map(|it| it.tunnel), Some(tunnel));
}

#[test]
fn a_p2mp_pseudowires_peer_behind_a_router_without_rsvp_is_served_by_pseudowire() {
    let mut net = Network::new("pe1-p-pe2 p-q-pe3");
    net.start("pe1", &both(RsvpTe, 1, 3, &send(&[("all", &[2, 3])]), ""));
    (2..=3).for_each(|pe| net.start(&format!("pe{pe}"), &both(RsvpTe, pe, 3, "", "")));
    net.start("p", RsvpTe.sections());
    net.start("q", "[ldp]");
    net.run_seconds(2);
    assert_eq!(p2mp::flood(&mut net, "blue1"), "blue2 blue3");
    assert_eq!(links(&mut net, "blue1"), "p>pe2 p>q pe1>p pe1>p q>pe3");
    assert_says(reasons(&net, "pe1"), "the tree does not reach it");

    net.reload("q", RsvpTe.sections());
    net.run_until("the branch", |net| {
        p2mp::flood(net, "blue1") == "blue2 blue3" && links(net, "blue1") == "p>pe2 p>q pe1>p q>pe3"
    });
}
