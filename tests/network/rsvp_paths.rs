//! Where RSVP-TE's LSPs go, and how they move, proved by frames.

use std::time::Duration;

use softpe_control::model::Model;
use softpe_control::model::view::{State, TreeRole};
use softpe_control::node::transport::Protocol;
use softpe_sim::Network;

use crate::rsvp_support::*;
use crate::support::{assert_says, blue, is_connected};

/// The short way to `m` is by `p`, and the long way by `q` and `r`.
const TWO_WAYS: &str = "pe1-s-p-m-pe2 s-q-r-m-pe3";
const SHORT: &str = "m>pe2 m>pe3 p>m pe1>s s>p";
const LONG: &str = "m>pe2 m>pe3 pe1>s q>r r>m s>q";

fn two_ways(tree: &str) -> Network {
    started(Network::new(TWO_WAYS), "", tree, &[2, 3])
}

fn reserved(net: &Network, router: &str, interface: &str) -> u64 {
    let mut interfaces = net.rsvp(router).interfaces().into_iter();
    interfaces.find(|it| &*it.interface == interface).unwrap().reserved_bandwidth
}

#[test]
fn a_tree_branches_buds_and_ends_without_a_trace() {
    let mut net = started(Network::new("pe1-p-pe2-pe3 p-pe4"), "", "", &[2, 3, 4]);
    check(&mut net, "a2 a3 a4", "p>pe2 p>pe4 pe1>p pe2>pe3");
    let roles = ["pe1", "p", "pe2", "pe3"].map(|router| trees(&net, router)[0].role);
    assert_eq!(roles, [TreeRole::Root, TreeRole::Transit, TreeRole::Bud, TreeRole::Leaf]);
    assert_eq!(branch(&net, "pe1", "pe3").route, ["p", "pe2", "pe3"].map(|it| net.address(it)));
    let labels = net.broadcast("a1").crossings.into_iter().map(|copy| copy.labels());
    assert!(labels.into_iter().all(|it| it.len() == 1 && !it[0].is_reserved()));

    ["pe1", "pe2", "pe3", "pe4"].iter().for_each(|pe| _ = net.reload(pe, "[rsvp]"));
    net.settle();
    assert_eq!(net.rsvp("p").sessions(), []);
    assert_eq!(net.show("p", Model::labels), []);
    net.run_seconds(400);
    for router in net.names() {
        assert_eq!(net.labels_taken(&router), 0);
    }
}

#[test]
fn a_graft_and_a_prune_cost_the_others_nothing() {
    for seed in 0..4 {
        let mut net = started(Network::seeded(seed, "pe1-p-pe2-pe3 p-pe4"), "", "", &[2, 3, 4]);
        let member = leaf("", 2);
        net.reload("pe2", member.split("[[vpls]]").next().unwrap());
        watch(&mut net, 60, &["a3", "a4"], "");
        assert_eq!(trees(&net, "pe2")[0].role, TreeRole::Transit);
        net.reload("pe2", &member);
        watch(&mut net, 60, &["a3", "a4"], "");
        check(&mut net, "a2 a3 a4", "p>pe2 p>pe4 pe1>p pe2>pe3");
    }
}

#[test]
fn a_leaf_changes_between_pseudowire_and_tree_without_a_second_copy() {
    let nowhere = "routes = [{ leaf = '@pe2', via = ['203.0.113.1'] }]";
    let without = root("", "", &[2, 3]).replace("'all' }", "'all', except = ['@pe2'] }");
    for seed in 0..4 {
        // pe2 is a bud, so the tree's frames come to it throughout.
        let mut net = started(Network::seeded(seed, "pe1-p-pe2-pe3"), "", nowhere, &[2, 3]);
        check(&mut net, "a2 a3", "p>pe2 p>pe2 pe1>p pe1>p pe2>pe3");
        net.reload("pe1", &root("", "", &[2, 3]));
        assert!(watch(&mut net, 60, &["a3"], "a2") < 40);
        check(&mut net, "a2 a3", "p>pe2 pe1>p pe2>pe3");
        net.reload("pe1", &without);
        assert!(watch(&mut net, 60, &["a3"], "a2") < 40);
        check(&mut net, "a2 a3", "p>pe2 p>pe2 pe1>p pe1>p pe2>pe3");
    }
}

#[test]
fn a_leaf_delivers_only_once_the_roots_dataplane_has_stopped_the_pseudowire() {
    let mut net = started(Network::new("pe1-p-pe2-pe3"), "", "", &[2, 3]);
    let text = root("", "", &[2, 3]);
    net.reload("pe1", &text.replace("tree = 'all' }", "tree = 'all', except = ['@pe2'] }"));
    net.run_seconds(3);
    net.stall_dataplane("pe1", true);
    net.reload("pe1", &text);
    watch(&mut net, 60, &["a2", "a3"], "");
    let waiting = branch(&net, "pe1", "pe2");
    assert_eq!((waiting.state, waiting.muted), (State::Up, true));
    net.stall_dataplane("pe1", false);
    watch(&mut net, 30, &["a3"], "");
    check(&mut net, "a2 a3", "p>pe2 pe1>p pe2>pe3");
}

#[test]
fn a_pruned_leaf_that_hears_late_is_not_served_both_ways_meanwhile() {
    let mut net = started(Network::new("pe1-p-pe2-pe3"), "", "", &[2, 3]);
    net.deafen_to("pe2", Protocol::Rsvp, true);
    net.reload("pe1", &root("", "", &[2, 3]).replace("'all' }", "'all', except = ['@pe2'] }"));
    for _ in 0..50 {
        check(&mut net, "a2 a3", "p>pe2 pe1>p pe2>pe3");
        net.run(Duration::from_millis(100));
    }
    net.deafen_to("pe2", Protocol::Rsvp, false);
    watch(&mut net, 30, &["a3"], "");
    check(&mut net, "a2 a3", "p>pe2 p>pe2 pe1>p pe1>p pe2>pe3");
}

#[test]
fn a_better_route_is_made_before_the_old_one_is_broken() {
    let mut net = two_ways("");
    check(&mut net, "a2 a3", SHORT);
    ["@pe2/32", "@pe3/32"].iter().for_each(|to| {
        net.route("q", to, &["r"]);
        net.route("s", to, &["q"]);
    });
    watch(&mut net, 350, &["a2", "a3"], "");
    check(&mut net, "a2 a3", LONG);
    assert_eq!((trees(&net, "pe1").len(), trees(&net, "p").len()), (1, 0));
    assert_eq!(net.send("a2", "a1").receivers(), ["a1"]);
    assert!(net.send("a1", "a2").links().contains(&"q>r".into()));
}

#[test]
fn a_broken_link_is_routed_around() {
    let mut net = two_ways("");
    for (router, interface) in [("s", "p"), ("p", "m")] {
        net.cut(router, interface);
        watch(&mut net, 120, &[], "");
        net.run_seconds(2);
        check(&mut net, "a2 a3", LONG);
        net.mend(router, interface);
        watch(&mut net, 400, &["a2", "a3"], "");
        check(&mut net, "a2 a3", SHORT);
    }
}

#[test]
fn explicit_routes_are_followed_and_may_meet_again_without_copies() {
    let mut net = two_ways("");
    let [s, q, r] = ["s", "q", "r"].map(|router| net.address(router));
    let strict = format!("{{ leaf = '@pe2', via = ['{s}', '{q}', '{r}'] }}");
    let loose = "{ leaf = '@pe3', via = ['@q loose', '@r'] }";
    net.reload("pe1", &root("", &format!("routes = [{strict}]"), &[2, 3]));
    watch(&mut net, 80, &["a2", "a3"], "");
    check(&mut net, "a2 a3", "m>pe2 m>pe3 p>m pe1>s q>r r>m s>p s>q");
    net.reload("pe1", &root("", &format!("routes = [{strict}, {loose}]"), &[2, 3]));
    watch(&mut net, 80, &["a2", "a3"], "");
    check(&mut net, "a2 a3", LONG);
}

#[test]
fn branches_that_merge_share_one_copy_and_hand_it_over() {
    let tree = "routes = [{ leaf = '@pe2', via = ['@q loose', '@r'] }]";
    for parting in [2, 3] {
        let net = Network::new("pe1-s-p-m-n-pe2 s-q-r-m n-pe3");
        let mut net = started(net, "", tree, &[2, 3]);
        check(&mut net, "a2 a3", "m>n n>pe2 n>pe3 p>m pe1>s q>r r>m s>p s>q");
        assert_eq!(trees(&net, "m")[0].upstream.len(), 2);
        net.reload(&format!("pe{parting}"), leaf("", parting).split("[[vpls]]").next().unwrap());
        watch(&mut net, 80, &[&format!("a{}", 5 - parting)], "");
        assert_eq!(trees(&net, "m")[0].upstream.len(), 1);
    }
}

#[test]
fn a_leaf_that_is_down_names_the_reason_and_the_hop() {
    for (via, why, at) in [
        ("'@s', '203.0.113.1'", "bad strict node", "s"),
        ("'@s', '@p', '203.0.113.1 loose'", "bad loose node", "p"),
        ("'@s', '@m'", "bad initial subobject", "p"),
        ("'@s', '@p', '@m', '@r', '@q'", "routing loops", "q"),
    ] {
        let mut net = two_ways(&format!("routes = [{{ leaf = '@pe2', via = [{via}] }}]"));
        let down = branch(&net, "pe1", "pe2");
        assert_eq!(down.failing_hop, Some(net.id(at)), "{down:?}");
        assert_says(down.reason, why);
        assert_eq!(flood(&mut net).0, "a2 a3");
    }
    let via = "'@s', '@p', '@m', '@r', '@q', '192.0.2.2'";
    let net = two_ways(&format!("routes = [{{ leaf = '@pe2', via = [{via}] }}]"));
    assert_eq!(branch(&net, "pe1", "pe2").failing_hop, Some(net.id("s")));
    assert_says(branch(&net, "pe1", "pe2").reason, "routing loops");
}

#[test]
fn bandwidth_is_admitted_shared_and_given_back() {
    let mut net = Network::new("pe1-p-pe2 p-pe3");
    net.limit_bandwidth("p", "pe2", "100M");
    let mut net = started(net, "", "bandwidth = '60M'", &[2, 3]);
    check(&mut net, "a2 a3", "p>pe2 p>pe3 pe1>p");
    assert_eq!([reserved(&net, "pe1", "p"), reserved(&net, "p", "pe2")], [60_000_000; 2]);

    // The two LSPs together would not fit.
    net.reload("pe1", &root("", "bandwidth = '100M'", &[2, 3]));
    watch(&mut net, 60, &["a2", "a3"], "");
    assert_eq!(reserved(&net, "p", "pe2"), 100_000_000);
    assert_eq!(trees(&net, "pe1").len(), 1);

    net.reload("pe1", &root("", "bandwidth = '101M'", &[2, 3]));
    watch(&mut net, 60, &["a2", "a3"], "");
    let lsps = Vec::from_iter(trees(&net, "pe1").iter().map(|it| (it.pending, it.leaves_up)));
    assert_eq!(lsps, [(false, 2), (true, 1)]);
    assert_says(branch(&net, "pe1", "pe2").reason, "bandwidth unavailable");
    assert_eq!(branch(&net, "pe1", "pe2").failing_hop, Some(net.id("p")));

    // Another root waits for the first to give way.
    let second = "[[tree]]\nname = 't'\nsignal = 'rsvp-te'\nbandwidth = '50M'\n[[vpls]]";
    let second = leaf("", 3).replace("[[vpls]]", second) + "send = [{ tree = 't' }]";
    net.reload("pe3", &second);
    net.run_seconds(3);
    assert_says(branch(&net, "pe3", "pe2").reason, "bandwidth unavailable");
    net.reload("pe1", &root("", "bandwidth = '10M'", &[2, 3]));
    net.settle();
    assert_eq!(branch(&net, "pe3", "pe2").state, State::Up);
    assert_eq!(reserved(&net, "p", "pe2"), 60_000_000);
}

#[test]
fn pseudowires_take_a_te_lsp_unless_they_have_another() {
    let mut net = Network::new("pe1-p-q-pe2");
    let configure = |net: &mut Network, protocols: &str| {
        net.reload("pe1", &format!("{protocols}{}", blue("a", "pe2")));
        net.reload("pe2", &format!("{protocols}{}", blue("b", "pe1")));
        ["p", "q"].iter().for_each(|router| _ = net.reload(router, protocols));
    };
    net.start_rest("");
    configure(&mut net, "[rsvp]");
    net.settle();
    assert!(is_connected(&mut net));
    let depths = net.send("a", "b").crossings.into_iter().map(|copy| copy.labels().len());
    assert_eq!(Vec::from_iter(depths), [2, 2, 1]);
    assert_eq!(net.rsvp("p").sessions().len(), 2);

    configure(&mut net, "[rsvp]\n[ldp]");
    net.run_seconds(10);
    assert!(is_connected(&mut net));
    assert_eq!(net.rsvp("p").sessions(), []);
    configure(&mut net, "[rsvp]");
    net.settle();
    assert!(is_connected(&mut net));

    let fixed = "[[lsp]]\nto = '@pe2'\ninterface = 'p'\nnext-hop = '192.0.2.2'\nlabel = 77";
    net.reload("pe1", &format!("[rsvp]\n{fixed}{}", blue("a", "pe2")));
    net.settle();
    assert_eq!(net.send("a", "b").crossings[0].labels()[0].get(), 77);
    assert_eq!(net.rsvp("p").sessions().len(), 1);
    configure(&mut net, "");
    net.settle();
    assert_eq!(net.show("p", Model::labels), []);
    assert!(net.broadcast("b").crossings.is_empty());
}
