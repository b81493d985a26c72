//! Selective trees that BGP announces, proved by frames and by the links that they cross.

use std::time::Duration;

use softpe_control::bgp::streams::{Role, Stage};
use softpe_control::model::Model;
use softpe_control::node::transport::Protocol;
use softpe_sim::Network;

use crate::bgp_support::{AS, CLIENT, INTERNAL, bgp, routes};
use crate::inter_as_c::asbr_c;
use crate::inter_as_support as inter_as;
use crate::selective_support::*;
use crate::signal::{Signal, under_both};
use crate::support::assert_says;

const REPLICATION: &str = "signal = 'ingress-replication'";

under_both!(
    a_stream_moves_to_its_viewers_alone_and_back_without_loss,
    viewers_come_at_once_and_go_after_a_delay_in_a_service_with_no_inclusive_tree,
    streams_move_between_wildcards_and_their_own_trees_without_loss,
    services_share_a_selective_tree_under_labels_and_keep_apart,
    a_leaf_that_is_out_of_date_gets_no_other_services_stream,
    a_member_that_cannot_join_gets_one_copy_by_pseudowire,
    an_e_trees_leaves_get_no_stream_from_a_leaf,
    a_viewer_that_restarts_gets_its_stream_again_and_no_frame_twice,
    a_viewer_that_the_tunnel_cannot_reach_gets_its_stream_by_pseudowire,
    a_new_member_that_answers_nothing_gets_the_streams_that_are_on_tunnels,
);

fn any_source((_, group): Channel) -> Channel {
    ("*", group)
}

fn resend(net: &mut Network, hd: &str, send: &str) -> Vec<String> {
    net.reload("pe1", &(head(hd) + &snooping(1, 1, send)))
}

fn depths(net: &mut Network, port: &str, channel: Channel) -> Vec<usize> {
    let first = play(net, port, channel).crossings.into_iter().filter(|copy| copy.to == "p");
    first.map(|copy| copy.labels().len()).collect()
}

fn a_stream_moves_to_its_viewers_alone_and_back_without_loss(by: Signal) {
    check_switchover(&signal(by), 1);
}

#[test]
fn a_stream_moves_to_ingress_replication_and_back_without_loss() {
    check_switchover(REPLICATION, 2);
}

fn check_switchover(hd: &str, copies: usize) {
    let mut net = viewers(hd, ALL);
    for channel in [NEWS, NEWS6] {
        watch(&mut net, "a2", any_source(channel));
        watch(&mut net, "a3", channel);
    }
    let plays = [("a1", NEWS, "a2 a3"), ("a1", NEWS6, "a2 a3")];
    let changes = resend(&mut net, hd, &format!("{ALL}, {}, {}", on_hd(NEWS), on_hd(NEWS6)));
    assert_says(Some(changes.join("\n")), "send (203.0.113.1,239.1.1.1) in s1");
    check_throughout(&mut net, 2, &plays);
    assert_eq!(reach(&mut net, "a1", NEWS), "a2 a3 | pe2 pe3 pe4 | 1");
    assert_eq!(row(&mut net, "pe1", NEWS).stage, Stage::Switching);
    check_throughout(&mut net, 2, &plays);
    for channel in [NEWS, NEWS6] {
        assert_eq!(reach(&mut net, "a1", channel), format!("a2 a3 | pe2 pe3 | {copies}"));
    }
    assert_eq!(net.broadcast("a1").receivers(), ["a2", "a3", "a4"]);
    let root = row(&mut net, "pe1", NEWS);
    assert_eq!((root.stage, root.unwanted), (Stage::Selective, 1));
    assert_eq!(root.leaves, [net.id("pe2"), net.id("pe3")]);
    let [leaf, other] = ["pe2", "pe4"].map(|pe| row(&mut net, pe, NEWS));
    assert_eq!((leaf.role, leaf.stage, other.stage), (Role::Leaf, Stage::Joined, Stage::Unwanted));

    // The leaves are not told to go while the dataplane still sends on their tree.
    net.stall_dataplane("pe1", true);
    resend(&mut net, hd, ALL);
    check_throughout(&mut net, 1, &plays);
    net.stall_dataplane("pe1", false);
    check_throughout(&mut net, 1, &plays);
    assert_eq!(reach(&mut net, "a1", NEWS), "a2 a3 | pe2 pe3 pe4 | 1");
    assert_eq!(routes(&net, "p", "l2vpn-mcast-vpls"), []);
    assert_eq!(net.show("p", Model::trees).len(), 1);
}

fn viewers_come_at_once_and_go_after_a_delay_in_a_service_with_no_inclusive_tree(by: Signal) {
    check_viewers(&signal(by));
}

#[test]
fn ingress_replication_follows_the_viewers() {
    check_viewers(REPLICATION);
}

fn check_viewers(hd: &str) {
    let mut net = viewers(hd, &on_hd(NEWS));
    assert_eq!(reach(&mut net, "a1", NEWS), " |  | 0");
    for (port, ports) in [("a2", &["a2"][..]), ("a3", &["a2", "a3"])] {
        report(&mut net, port, NEWS, true);
        let took = net.run_until("a frame", |net| play(net, "a1", NEWS).receivers() == ports);
        assert!(took < Duration::from_millis(50), "{hd}: {took:?}");
        check_throughout(&mut net, 1, &[("a1", NEWS, &ports.join(" "))]);
    }
    // One who comes back in time has not cost a route.
    let updates = |net: &Network| net.bgp("pe3").neighbors()[0].counters.updates_sent;
    let before = updates(&net);
    report(&mut net, "a3", NEWS, false);
    net.run_until("the leave", |net| row(net, "pe3", NEWS).stage == Stage::Leaving);
    watch(&mut net, "a3", NEWS);
    check_throughout(&mut net, 2, &[("a1", NEWS, "a2 a3")]);
    assert_eq!(updates(&net), before);

    unwatch(&mut net, "a3", NEWS);
    assert_eq!(reach(&mut net, "a1", NEWS), "a2 | pe2 | 1");
    unwatch(&mut net, "a2", NEWS);
    assert_eq!(reach(&mut net, "a1", NEWS), " |  | 0");
    assert_eq!(net.broadcast("a1").receivers(), ["a2", "a3", "a4"]);
}

#[test]
fn the_reflector_passes_answers_to_their_root_alone() {
    let mut net = viewers(&signal(Signal::Mldp), &on_hd(NEWS));
    watch(&mut net, "a2", NEWS);
    let target = format!("{}:0", net.id("pe1"));
    // Three answer (*,*), and one the stream.
    assert_eq!(PES.map(|pe| routes(&net, pe, &target).len()), [4, 2, 1, 1]);
}

fn streams_move_between_wildcards_and_their_own_trees_without_loss(by: Signal) {
    let trees = format!("{0}\n[[tree]]\nname = 'wide'\n{0}\nswitchover-delay = 1", signal(by));
    for wildcard in ["group = '239.1.1.1'", "source = '203.0.113.1'", "source = '*', group = '*'"] {
        let wide = format!("{{ tree = 'wide', {wildcard} }}");
        let mut net = viewers(&trees, &wide);
        watch(&mut net, "a2", NEWS);
        watch(&mut net, "a3", any_source(NEWS));
        let is_all = wildcard.contains('*');
        let by_wildcard = if is_all { "a2 a3 | pe2 pe3 pe4 | 1" } else { "a2 a3 | pe2 pe3 | 1" };
        assert_eq!(reach(&mut net, "a1", NEWS), by_wildcard);
        let first = net.broadcast("a1").crossings.iter().filter(|copy| copy.to == "p").count();
        assert_eq!(first, if is_all { 1 } else { 3 });

        resend(&mut net, &trees, &format!("{wide}, {}", on_hd(NEWS)));
        check_throughout(&mut net, 4, &[("a1", NEWS, "a2 a3")]);
        assert_eq!(reach(&mut net, "a1", NEWS), "a2 a3 | pe2 pe3 | 1");
        resend(&mut net, &trees, &wide);
        check_throughout(&mut net, 4, &[("a1", NEWS, "a2 a3")]);
        assert_eq!(reach(&mut net, "a1", NEWS), by_wildcard);
    }
}

fn services_share_a_selective_tree_under_labels_and_keep_apart(by: Signal) {
    let hd = on_hd(NEWS);
    let both = |pe, a: &str, b: &str| head(&signal(by)) + &snooping(1, pe, a) + &snooping(2, pe, b);
    let mut net = star(&[both(1, &hd, ""), both(2, "", ""), both(3, "", ""), both(4, "", "")]);
    watch(&mut net, "a2", NEWS);
    watch(&mut net, "b3", NEWS);
    assert_eq!(depths(&mut net, "a1", NEWS), [1]);
    let plays = [("a1", NEWS, "a2"), ("b1", NEWS, "b3")];
    net.reload("pe1", &both(1, &hd, &hd));
    check_throughout(&mut net, 4, &plays);
    assert_eq!(["a1", "b1"].map(|port| depths(&mut net, port, NEWS)), [[2], [2]]);
    assert_eq!(reach(&mut net, "b1", NEWS), "b3 | pe2 pe3 | 1");
    let trees = net.show("pe1", Model::trees);
    let shared = trees.iter().find(|tree| tree.name.starts_with("hd#")).unwrap();
    assert!(matches!(&shared.sent[..], [a, b] if a.label != b.label && a.selective));

    net.reload("pe1", &both(1, "", &hd));
    check_throughout(&mut net, 4, &plays);
    assert_eq!(reach(&mut net, "b1", NEWS), "b3 | pe3 | 1");
}

fn a_leaf_that_is_out_of_date_gets_no_other_services_stream(by: Signal) {
    let hd = on_hd(NEWS);
    let both = |pe, a: &str, b: &str| {
        head(&signal(by))
            + &vpls(1, pe, &format!("send = [{a}]"))
            + &vpls(2, pe, &format!("send = [{b}]"))
    };
    for restarts in [false, true] {
        let mut net = star(&[both(1, &hd, ""), both(2, "", ""), both(3, "", "")]);
        // Services that do not snoop want everything.
        assert_eq!(reach(&mut net, "a1", NEWS), "a2 a3 | pe2 pe3 | 1");
        net.deafen_to("pe3", Protocol::Bgp, true);
        if restarts {
            net.kill("pe1");
            net.start("pe1", &both(1, "", &hd));
        } else {
            net.reload("pe1", &both(1, "", &hd));
        }
        for _ in 0..100 {
            net.run(Duration::from_millis(200));
            assert!(play(&mut net, "b1", NEWS).receivers().iter().all(|it| it.starts_with('b')));
        }
        assert!(depths(&mut net, "b1", NEWS).contains(&1));
    }
}

/// An answer names a route distinguisher and no service, and its label is the old service's.
#[test]
fn an_answer_that_is_out_of_date_draws_no_other_services_stream() {
    let send = format!("send = [{}]", on_hd(NEWS));
    let both = |pe, keys: &str| head(REPLICATION) + &vpls(1, pe, keys) + &vpls(2, pe, keys);
    let swapped = both(1, &send)
        .replace("'1:1'", "'1:0'")
        .replace("'1:2'", "'1:1'")
        .replace("'1:0'", "'1:2'");
    for restarts in [false, true] {
        let mut net = star(&[both(1, &send), both(2, ""), both(3, "")]);
        net.deafen_to("pe3", Protocol::Bgp, true);
        if restarts {
            net.kill("pe1");
            net.start("pe1", &swapped);
        } else {
            net.reload("pe1", &swapped);
        }
        net.run_seconds(15);
        assert_eq!(row(&mut net, "pe1", NEWS).stage, Stage::Selective);
        check_throughout(&mut net, 1, &[("a1", NEWS, "a2 a3"), ("b1", NEWS, "b2 b3")]);
    }
}

/// pe1 sends NEWS on `hd`, pe2 joins, and pe3 has no viewer. pe4 has this configuration.
fn with_odd_member(by: Signal, root_keys: &str, others_keys: &str, odd: &str) -> Network {
    let root = vpls(1, 1, &format!("send = [{}]\n{others_keys}\n{root_keys}", on_hd(NEWS)));
    let leaf = |pe| head(&signal(by)) + &snooping(1, pe, "") + others_keys;
    let mut net = Network::new("pe1-p-pe2 pe3-p-pe4");
    net.start("p", &(by.sections().to_owned() + &bgp(AS, &PES.map(|name| (name, CLIENT)))));
    for (pe, text) in PES.iter().zip([head(&signal(by)) + &root, leaf(2), leaf(3), odd.into()]) {
        net.start(pe, &text);
    }
    net.run_seconds(1);
    watch(&mut net, "a2", NEWS);
    check_throughout(&mut net, 4, &[("a1", NEWS, "a2 a4")]);
    net
}

fn a_member_that_cannot_join_gets_one_copy_by_pseudowire(by: Signal) {
    let old = bgp(AS, &[("p", &format!("{INTERNAL}, families = ['l2vpn-vpls']"))]);
    let declines = head(REPLICATION) + &vpls(1, 4, "send = [{ tree = 'hd' }]");
    let e_tree = "e-tree = { root-vlan = 100, leaf-vlan = 101 }";
    let pw = |peer| format!("pw = [{{ peer = '@{peer}', in-label = 100, out-label = 100 }}]");
    let fixed =
        format!("[ldp]\n[[vpls]]\nname = 's1'\nac = [{{ interface = 'a4' }}]\n{}", pw("pe1"));
    for (root_keys, keys, odd, reason) in [
        ("", "", format!("[ldp]\n{old}{}", vpls(1, 4, "")), None),
        ("", "", declines, Some("joins no such tree")),
        ("", e_tree, head(&signal(by)) + &vpls(1, 4, ""), Some("E-Tree's tag")),
        (&pw("pe4"), "", head(&signal(by)) + &vpls(1, 4, &pw("pe1")), Some("entry in `pw`")),
        (&pw("pe4"), "", fixed, None),
    ] {
        let mut net = with_odd_member(by, root_keys, keys, &odd);
        assert_eq!(reach(&mut net, "a1", NEWS), "a2 a4 | pe2 pe4 | 2", "{odd}");
        assert_eq!(row(&mut net, "pe1", NEWS).by_pseudowire, [net.id("pe4")]);
        reason.inspect(|reason| assert_says(row(&mut net, "pe4", NEWS).reason, reason));
    }
}

fn an_e_trees_leaves_get_no_stream_from_a_leaf(by: Signal) {
    let config = |pe: u16, vlan: u16, send: &str| {
        let e_tree = format!("e-tree = {{ root-vlan = {vlan}, leaf-vlan = {} }}", vlan + 1);
        let text = head(&signal(by)) + &vpls(1, pe, &format!("{e_tree}\nsend = [{send}]"));
        text.replace("ac = [", &format!("ac = [{{ interface = 'leaf{pe}', role = 'leaf' }}, "))
    };
    let mut net = star(&[config(1, 100, &on_hd(NEWS)), config(2, 200, ""), config(3, 100, "")]);
    assert_eq!(reach(&mut net, "a1", NEWS), "a2 a3 leaf1 leaf2 leaf3 | pe2 pe3 | 1");
    assert_eq!(reach(&mut net, "leaf1", NEWS), "a1 a2 a3 | pe2 pe3 | 1");
}

fn a_viewer_that_restarts_gets_its_stream_again_and_no_frame_twice(by: Signal) {
    let config = |pe, send: &str| head(&signal(by)) + &vpls(1, pe, &format!("send = [{send}]"));
    let mut net = star(&[config(1, &on_hd(NEWS)), config(2, ""), config(3, "")]);
    net.stop("pe3");
    check_throughout(&mut net, 1, &[("a1", NEWS, "a2")]);
    net.start_again("pe3");
    // Its join reaches p before its answer reaches pe1.
    for _ in 0..200 {
        net.run(Duration::from_micros(200));
        let got = play(&mut net, "a1", NEWS).receivers().join(" ");
        assert!(got == "a2" || got == "a2 a3", "{got}");
    }
    net.run_until("the stream", |net| reach(net, "a1", NEWS) == "a2 a3 | pe2 pe3 | 1");
}

fn a_viewer_that_the_tunnel_cannot_reach_gets_its_stream_by_pseudowire(by: Signal) {
    let mut net = viewers(&signal(by), &on_hd(NEWS));
    net.deafen_to("p", by.protocol(), true);
    report(&mut net, "a2", NEWS, true);
    let took = net.run_until("a frame", |net| play(net, "a1", NEWS).receivers() == ["a2"]);
    assert!(took < Duration::from_millis(150), "{took:?}");
    check_throughout(&mut net, 1, &[("a1", NEWS, "a2")]);
    assert_eq!(row(&mut net, "pe1", NEWS).by_pseudowire, [net.id("pe2")]);
}

fn a_new_member_that_answers_nothing_gets_the_streams_that_are_on_tunnels(by: Signal) {
    let config = |pe, send: &str| head(&signal(by)) + &vpls(1, pe, &format!("send = [{send}]"));
    let mut net = star(&[config(1, &on_hd(NEWS)), config(2, "")]);
    let old = bgp(AS, &[("p", &format!("{INTERNAL}, families = ['l2vpn-vpls']"))]);
    net.start("pe3", &format!("[ldp]\n{old}{}", vpls(1, 3, "")));
    net.run_seconds(4);
    assert_eq!(reach(&mut net, "a1", NEWS), "a2 a3 | pe2 pe3 | 2");
}

#[test]
fn an_rsvp_te_root_serves_another_as_by_pseudowire() {
    let mut net = inter_as::two_ases();
    ["wb", "eb"].iter().for_each(|name| net.start(name, &asbr_c(name)));
    net.reload("wp", "[ldp]\n[rsvp]");
    for pe in ["w2", "e1"] {
        net.reload(pe, &(inter_as::pe(pe) + "[rsvp]"));
    }
    let root = inter_as::pe("w1").replacen("send = [", &format!("send = [{}, ", on_hd(NEWS)), 1);
    net.reload("w1", &format!("{root}[rsvp]\n[[tree]]\nname = 'hd'\n{}", signal(Signal::RsvpTe)));
    net.run_seconds(6);
    assert_eq!(play(&mut net, "w1", NEWS).receivers(), ["e1", "e2", "w2"]);
    assert_eq!(row(&mut net, "w1", NEWS).by_pseudowire, ["e1", "e2"].map(|pe| net.id(pe)));
}

#[test]
fn a_selective_tree_crosses_a_border_in_option_c() {
    let mut net = inter_as::two_ases();
    ["wb", "eb"].iter().for_each(|name| net.start(name, &asbr_c(name)));
    let with = |pe, keys: &str| inter_as::pe(pe).replacen("send = [", keys, 1);
    net.reload("w1", &with("w1", &format!("send = [{}, ", on_hd(NEWS).replace("hd", "all"))));
    ["w2", "e2"].iter().for_each(|pe| _ = net.reload(pe, &with(pe, "snooping = true\nsend = [")));
    net.run_seconds(10);
    let links = ["w1>wp", "wp>wb", "wb>eb", "eb>ep", "ep>e1"];
    let trace = play(&mut net, "w1", NEWS);
    assert_eq!((trace.receivers(), trace.links()), (vec!["e1"], links.map(String::from).into()));
}
