//! P2MP pseudowires between real routers. pe1 is the root.

use std::time::Duration;

use softpe_control::ldp::view::FecKind;
use softpe_control::model::Model;
use softpe_control::model::view::{State, TreeRole};
use softpe_control::node::transport::Protocol;
use softpe_sim::{Network, mac};
use softpe_wire::Label;

use crate::p2mp_support::*;
use crate::signal::{Signal, under_both};
use crate::support::assert_says;

/// p branches, and pe3 is a bud.
const SHAPE: &str = "pe1-p-pe2 p-pe3-pe4";
const ONCE: &str = "p>pe2 p>pe3 pe1>p pe3>pe4";
const BLUE: &str = "blue2 blue3 blue4";
const ROOT_PORTS: &[&str] = &["blue1", "red1"];

fn to(pes: &[usize]) -> String {
    send(&[("all", pes)])
}

fn start(by: Signal, chains: &str, blue: &str, red: &str) -> Network {
    let mut net = Network::new(chains);
    net.start("pe1", &both(by, 1, 4, blue, red));
    (2..=4).for_each(|pe| net.start(&format!("pe{pe}"), &both(by, pe, 4, "", "")));
    net.start_rest(by.sections());
    net.settle();
    net
}

fn start_all(by: Signal, chains: &str) -> Network {
    start(by, chains, &to(&[2, 3, 4]), &to(&[2, 3, 4]))
}

/// The labels of the first copy that leaves the root.
fn stack(net: &mut Network, port: &str) -> Vec<Label> {
    net.broadcast(port).crossings[0].labels()
}

fn two_services_share_one_lsp_that_crosses_each_link_once(by: Signal) {
    let mut net = start_all(by, SHAPE);
    assert_eq!([flood(&mut net, "blue1"), flood(&mut net, "red1")], [BLUE, "red2 red3 red4"]);
    assert_eq!([links(&mut net, "blue1"), links(&mut net, "red1")], [ONCE, ONCE]);
    let (blue, red) = (stack(&mut net, "blue1"), stack(&mut net, "red1"));
    assert!(blue[0] == red[0] && blue[1] != red[1], "{blue:?} {red:?}");
    let roles = ["pe1", "p", "pe3", "pe4"].map(|router| {
        let mut trees = net.show(router, Model::trees).into_iter();
        trees.find(|tree| tree.state == State::Up).unwrap().role
    });
    assert_eq!(roles, [TreeRole::Root, TreeRole::Transit, TreeRole::Bud, TreeRole::Leaf]);
    // The source was learned against the ordinary pseudowire.
    assert_eq!(net.send("blue4", "blue1").links(), ["pe4>pe3", "pe3>p", "p>pe1"]);
    assert_eq!(net.send("blue1", "nobody").crossings.len(), 4);
}

fn a_service_floods_on_two_trees_and_by_pseudowire_to_disjoint_peers(by: Signal) {
    let mut net = start(by, SHAPE, &send(&[("all", &[2]), ("other", &[4])]), &to(&[3, 4]));
    assert_eq!(flood(&mut net, "blue1"), BLUE);
    assert_eq!(flood(&mut net, "red1"), "red2 red3 red4");
    // pe4 is on both trees, for the sake of different services.
    let copies = net.broadcast("blue1").crossings.into_iter().filter(|it| it.to == "pe4");
    let [first, second] = &Vec::from_iter(copies.map(|it| it.labels()))[..] else { panic!() };
    assert!(first[0] != second[0] && first[1] != second[1]);
}

fn a_leaf_on_the_lsp_for_another_service_comes_and_goes_without_a_duplicate(by: Signal) {
    let mut net = start(by, SHAPE, &to(&[2]), &to(&[2, 3, 4]));
    let moves =
        [to(&[2, 3, 4]), to(&[2, 3]), send(&[("all", &[2]), ("other", &[3, 4])]), to(&[2, 4])];
    for stalled in ["p", "pe1", "pe3", "pe4"] {
        for blue in &moves {
            net.stall_dataplane(stalled, true);
            net.reload("pe1", &both(by, 1, 4, blue, &to(&[2, 3, 4])));
            watch(&mut net, ROOT_PORTS, 20);
            assert!(flood(&mut net, "blue1").contains("blue2"), "pe2 is not disturbed");
            net.stall_dataplane(stalled, false);
            watch(&mut net, ROOT_PORTS, 40);
            assert_eq!((flood(&mut net, "blue1"), reasons(&net, "pe1")), (BLUE.into(), None));
        }
    }
}

fn a_tree_follows_the_route_round_a_cut(by: Signal) {
    let mut net = start_all(by, "pe1-p-pe2 p-pe3-pe4 pe1-q-r-pe3");
    assert_eq!(links(&mut net, "blue1"), ONCE);
    net.cut("p", "pe3");
    watch(&mut net, ROOT_PORTS, 400);
    assert_eq!(flood(&mut net, "blue1"), BLUE);
    assert_eq!(links(&mut net, "blue1"), "p>pe2 pe1>p pe1>q pe3>pe4 q>r r>pe3");
    net.mend("p", "pe3");
    watch(&mut net, ROOT_PORTS, 400);
    assert_eq!((flood(&mut net, "blue1"), links(&mut net, "blue1")), (BLUE.into(), ONCE.into()));
}

#[test]
fn a_leaf_whose_branch_is_broken_far_from_it_is_served_by_pseudowire() {
    let by = Signal::Mldp;
    let mut net = start_all(by, "pe1-pe2 pe1-p-q-pe3 pe1-pe4 p-x-pe1");
    // IP will reach the root by x, which runs no LDP. A static LSP keeps pe3's pseudowires up.
    net.stop("x");
    let lsp = "[[lsp]]\nto = '@pe1'\ninterface = 'q'\nnext-hop = '192.0.2.4'\nlabel = 99\n";
    net.reload("pe3", &(both(by, 3, 4, "", "") + lsp));
    net.settle();
    let before = links(&mut net, "blue1");
    net.route("p", "@pe1/32", &["x"]);
    watch(&mut net, ROOT_PORTS, 50);
    assert_says(reasons(&net, "pe1"), "PSN receive fault");
    let tree = net.show("pe3", Model::trees).into_iter().find(|it| it.role == TreeRole::Leaf);
    assert_says(tree.unwrap().reason, "is cut off from the root");
    assert_eq!(flood(&mut net, "blue1"), BLUE);

    net.route("p", "@pe1/32", &["pe1"]);
    watch(&mut net, ROOT_PORTS, 50);
    assert_eq!((reasons(&net, "pe1"), links(&mut net, "blue1")), (None, before));
    assert_eq!(flood(&mut net, "blue1"), BLUE);
}

fn a_branch_that_flaps_faster_than_messages_travel_brings_no_duplicate(by: Signal) {
    for seed in 0..2 {
        let mut net = Network::seeded(seed, "pe1-p-pe2 p-pe3");
        net.start("pe1", &both(by, 1, 3, &to(&[2, 3]), ""));
        net.start("pe2", &both(by, 2, 3, "", ""));
        // mLDP follows the route to the root, and RSVP-TE that to the leaf. With a static LSP the
        // leaf's pseudowire stays up while it has no route.
        let lsp = "[[lsp]]\nto = '@pe1'\ninterface = 'p'\nnext-hop = '192.0.2.2'\nlabel = 99\n";
        net.start("pe3", &(both(by, 3, 3, "", "") + lsp));
        net.start("p", by.sections());
        net.settle();
        let mut random = fastrand::Rng::with_seed(seed);
        for flap in 0..200 {
            let (near, far, way) = by.either(("pe3", "@pe1/32", "p"), ("p", "@pe3/32", "pe3"));
            net.route(near, far, &[way][..flap % 2]);
            watch(&mut net, &["blue1"], random.u64(1..8));
        }
        net.run_seconds(20);
        assert_eq!(flood(&mut net, "blue1"), "blue2 blue3");
        assert_eq!(links(&mut net, "blue1"), "p>pe2 p>pe3 pe1>p");
    }
}

fn restarts_heal_and_a_restarted_root_gives_no_label_that_a_leaf_may_still_have(by: Signal) {
    let mut net = start_all(by, SHAPE);
    let inner = |net: &mut Network| ROOT_PORTS.iter().map(|port| stack(net, port)[1]).collect();
    let before: Vec<_> = inner(&mut net);
    for router in ["pe1", "pe3", "p"] {
        net.crash(router);
        net.start_again(router);
        net.run_until("the tree to be whole", |net| {
            flood(net, "red1");
            flood(net, "blue1") == BLUE && links(net, "blue1") == ONCE && links(net, "red1") == ONCE
        });
    }
    assert!(inner(&mut net).iter().all(|label| !before.contains(label)));
}

fn an_upstream_label_is_reused_only_after_every_leaf_has_let_go_of_it(by: Signal) {
    let mut net = start_all(by, SHAPE);
    let old = stack(&mut net, "blue1")[1];
    // pe4 goes on taking the old label into blue.
    net.stall_dataplane("pe4", true);
    let mut red_labels = Vec::new();
    for round in 0..30 {
        if round == 10 {
            assert!(!red_labels.contains(&old));
            net.stall_dataplane("pe4", false);
        }
        let tree = if round % 2 == 0 { "other" } else { "all" };
        net.reload("pe1", &both(by, 1, 4, "", &send(&[(tree, &[2, 3, 4])])));
        net.run_seconds(20);
        flood(&mut net, "red1");
        let mut bindings = net.ldp("pe1").bindings().into_iter();
        red_labels
            .extend(bindings.find(|it| it.kind == FecKind::P2mpPseudowire).unwrap().local_label);
    }
    assert!(red_labels.contains(&old), "it is never freed");
    assert_eq!(flood(&mut net, "red1"), "red2 red3 red4");
}

fn a_label_does_not_follow_a_services_name_to_another_customer(by: Signal) {
    let mut net = start_all(by, SHAPE);
    net.deafen_to("pe2", Protocol::Ldp, true);
    let all = to(&[2, 3, 4]);
    let swapped = both(by, 1, 4, &all, &all).replace("name = 'blue'", "name = 'x'");
    net.reload(
        "pe1",
        &swapped.replace("name = 'red'", "name = 'blue'").replace("name = 'x'", "name = 'red'"),
    );
    watch(&mut net, ROOT_PORTS, 200);
    net.deafen_to("pe2", Protocol::Ldp, false);
    net.run_seconds(2);
    assert_eq!(flood(&mut net, "blue1"), "blue2 blue3 blue4");
}

fn a_label_does_not_follow_its_identifier_into_another_service_unasked(by: Signal) {
    let mut net = start_all(by, SHAPE);
    // The root has taken pe2 out of blue, which pe2 has not heard when it gives 7 to red.
    net.conditions.delay = Duration::from_millis(20)..=Duration::from_millis(20);
    let without = both(by, 1, 4, &to(&[3, 4]), "").replacen("{ peer = '@pe2', pw-id = 7 },", "", 1);
    net.reload("pe1", &without);
    net.conditions.delay = Duration::ZERO..=Duration::from_millis(1);
    let red = service("red", 2, 4, "").replacen("pw-id = 8", "pw-id = 7", 1);
    net.reload("pe2", &format!("{}{red}", by.sections()));
    watch(&mut net, ROOT_PORTS, 100);
    assert_eq!(flood(&mut net, "blue1"), "blue3 blue4");
}

fn a_static_label_that_collides_with_a_signalled_one_delivers_to_neither(by: Signal) {
    let mut net = start_all(by, SHAPE);
    let label = stack(&mut net, "blue1")[1];
    let fixed = "[[tree]]\nname = 'fixed'\nroot = '@pe1'\nin-label = 4000\n";
    let receive = format!("receive = [{{ tree = 'fixed', label = {label} }}]");
    net.reload("pe2", &(both(by, 2, 4, "", &receive) + fixed));
    watch(&mut net, ROOT_PORTS, 20);
    assert_says(reasons(&net, "pe2"), "neither is delivered");
    let labels = net.show("pe2", Model::labels);
    let disputed = labels.into_iter().find(|it| it.context.is_some() && it.label == label);
    assert_says(disputed.unwrap().reason, "bound more than once");
    assert_eq!([flood(&mut net, "blue1"), flood(&mut net, "red1")], [BLUE, "red2 red3 red4"]);

    net.reload("pe2", &both(by, 2, 4, "", ""));
    watch(&mut net, ROOT_PORTS, 20);
    assert_eq!((flood(&mut net, "blue1"), links(&mut net, "blue1")), (BLUE.into(), ONCE.into()));

    // Nor can the root make one of its signalled labels static.
    let send = format!("send = [{{ tree = 'fixed', label = {label} }}]");
    let fixed = "[[tree]]\nname = 'fixed'\nbranches = [{ interface = 'p', next-hop = '192.0.2.2', label = 99 }]";
    let text = both(by, 1, 4, "", &send) + fixed;
    assert_says(net.try_reload("pe1", &text).err(), "range for signalled labels");
    let moved = format!("label-range = [1000, 2000]\n{text}");
    assert_says(net.try_reload("pe1", &moved).err(), "may still be in use");
}

fn a_static_label_takes_no_frame_of_a_signalled_service_that_the_leaf_is_not_told_of(by: Signal) {
    // pe2 is on the tree for red, and hears nothing of blue's label.
    let mut net = start(by, SHAPE, &to(&[3, 4]), &to(&[2, 3, 4]));
    let [blue, red] = ["blue1", "red1"].map(|port| {
        let copies = net.broadcast(port).crossings.into_iter().filter(|it| it.to == "pe2");
        Vec::from_iter(copies.filter(|it| it.labels().len() == 2)).remove(0)
    });
    let fixed = "[[tree]]\nname = 'fixed'\nroot = '@pe1'\nin-label = 4000\n";
    let receive = format!("receive = [{{ tree = 'fixed', label = {} }}]", blue.labels()[1]);
    net.reload("pe2", &(both(by, 2, 4, "", &receive) + fixed));
    watch(&mut net, ROOT_PORTS, 20);
    assert_eq!([flood(&mut net, "blue1"), flood(&mut net, "red1")], [BLUE, "red2 red3 red4"]);

    // The static tree honours the static label, and not the signalled one.
    for (mut copy, receivers) in [(blue, "red2"), (red, "")] {
        copy.frame[14..18].copy_from_slice(&(4000_u32 << 12 | 0xff).to_be_bytes());
        assert_eq!(net.inject_at("pe2", "p", &copy.frame).receivers().join(" "), receivers);
    }
}

fn e_tree_holds_on_the_tree_and_a_plain_pe_gets_its_pseudowire(by: Signal) {
    let e_tree = |pe: usize, vlan: u16, more: &str| {
        let vlans = format!("e-tree = {{ root-vlan = {vlan}, leaf-vlan = {} }}\n{more}", vlan ^ 1);
        let leaf = format!("ac = [{{ interface = 'leaf{pe}', role = 'leaf' }}, ");
        trees(by) + &service("blue", pe, 4, &vlans).replacen("ac = [", &leaf, 1)
    };
    let mut net = Network::new(SHAPE);
    net.start("pe1", &e_tree(1, 100, &to(&[2, 3, 4])));
    // pe2 has the root's VLANs crossed, and pe3, which the LSP passes through, has none.
    net.start("pe2", &e_tree(2, 101, ""));
    net.start("pe3", &both(by, 3, 4, "", ""));
    net.start("pe4", &e_tree(4, 200, ""));
    net.start("p", by.sections());
    net.settle();
    let check = |net: &mut Network| {
        let from_root = net.broadcast("blue1");
        assert_eq!(from_root.receivers(), ["blue2", "blue3", "blue4", "leaf1", "leaf2", "leaf4"]);
        assert!(from_root.deliveries.iter().all(|it| it.frame.len() == 60));
        assert_eq!(net.broadcast("leaf1").receivers(), ["blue1", "blue2", "blue3", "blue4"]);
        assert_eq!(links(net, "leaf1"), "p>pe2 p>pe3 p>pe3 pe1>p pe1>p pe3>pe4");
    };
    check(&mut net);
    assert_says(reasons(&net, "pe1"), "knows nothing of E-Tree");

    net.reload("pe1", &e_tree(1, 101, &to(&[2, 3, 4])));
    for _ in 0..200 {
        let trace = net.broadcast("leaf1");
        assert!(trace.receivers().iter().all(|port| port.starts_with("blue")));
        assert!(trace.receivers().is_sorted_by(|a, b| a < b));
        assert!(trace.deliveries.iter().all(|it| it.frame[6..12] == mac("leaf1").0));
        net.run(Duration::from_micros(300));
    }
    check(&mut net);
}

under_both! {
    two_services_share_one_lsp_that_crosses_each_link_once,
    a_service_floods_on_two_trees_and_by_pseudowire_to_disjoint_peers,
    a_leaf_on_the_lsp_for_another_service_comes_and_goes_without_a_duplicate,
    a_tree_follows_the_route_round_a_cut,
    a_branch_that_flaps_faster_than_messages_travel_brings_no_duplicate,
    restarts_heal_and_a_restarted_root_gives_no_label_that_a_leaf_may_still_have,
    an_upstream_label_is_reused_only_after_every_leaf_has_let_go_of_it,
    a_label_does_not_follow_a_services_name_to_another_customer,
    a_label_does_not_follow_its_identifier_into_another_service_unasked,
    a_static_label_that_collides_with_a_signalled_one_delivers_to_neither,
    a_static_label_takes_no_frame_of_a_signalled_service_that_the_leaf_is_not_told_of,
    e_tree_holds_on_the_tree_and_a_plain_pe_gets_its_pseudowire,
}
