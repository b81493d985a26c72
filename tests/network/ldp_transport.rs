//! Frames on the LSPs that LDP builds.

use std::collections::BTreeMap;
use std::time::Duration;

use softpe_control::model::Model;
use softpe_sim::{Network, frame, mac};
use softpe_wire::Mac;

use crate::support::*;

const AT_ONCE: Duration = Duration::from_millis(20);

/// How many of 200 flows from `a` cross each link.
fn spread(net: &mut Network) -> BTreeMap<String, usize> {
    let mut counts = BTreeMap::new();
    for flow in 0..200 {
        let trace = net.inject("a", &frame(Mac::BROADCAST, mac(&format!("station {flow}"))));
        assert_eq!(trace.receivers(), ["b"]);
        trace.links().into_iter().for_each(|link| *counts.entry(link).or_default() += 1);
    }
    counts
}

#[test]
fn a_label_is_pushed_swapped_and_popped_before_the_egress() {
    let mut net = blue_over_ldp(Network::new("pe1-p1-p2-pe2"));
    let trace = net.send("a", "b");
    assert_eq!(trace.deliveries[0].frame, frame(mac("b"), mac("a")));
    let [p1, p2] = ["p1", "p2"].map(|p| local_label(&net, p, "pe2").unwrap());
    let stacks: Vec<_> = trace.crossings.iter().map(|crossing| crossing.labels()).collect();
    assert_eq!(stacks, [vec![p1, label(100)], vec![p2, label(100)], vec![label(100)]]);
    assert_eq!(net.send("b", "a").receivers(), ["a"]);
}

#[test]
fn without_a_label_from_end_to_end_the_pseudowire_is_down_and_nothing_is_sent() {
    let mut net = blue_over_ldp(Network::new("pe1-p1-p2-pe2"));
    net.reload("p2", "");
    net.settle();
    assert!(net.broadcast("a").crossings.is_empty());
    assert_says(net.show("pe1", Model::pseudowires).remove(0).reason, "there is no LSP to");
    assert_eq!(net.show("p1", Model::labels).len(), 1, "only that for pe1 is left");
}

#[test]
fn a_covering_route_makes_no_lsp() {
    let mut net = blue_over_ldp(Network::new("pe1-p-pe2"));
    net.route("pe1", "198.51.100.0/24", &["p"]);
    net.route("pe1", "@pe2/32", &[]);
    net.settle();
    assert!(net.broadcast("a").crossings.is_empty());
    assert_says(binding(&net, "pe1", "pe2").unwrap().reason, "no route to exactly");
}

#[test]
fn a_moved_route_is_followed_with_a_retained_label_and_no_loss() {
    let mut net = blue_over_ldp(Network::new("pe1-p-pe2 pe1-q1-q2-pe2"));
    assert_eq!(net.broadcast("a").links(), ["pe1>p", "p>pe2"]);
    net.route("pe1", "@pe2/32", &["q1"]);
    let took = net.run_until("the new path", |net| {
        let trace = net.broadcast("a");
        assert_eq!(trace.receivers(), ["b"]);
        trace.links() == ["pe1>q1", "q1>q2", "q2>pe2"]
    });
    assert!(took < AT_ONCE, "{took:?}");
}

#[test]
fn traffic_returns_as_soon_as_the_routes_have_gone_round_a_cut() {
    let mut net = blue_over_ldp(Network::new("pe1-p-pe2 pe1-q1-q2-pe2"));
    net.cut("p", "pe2");
    let took = net.run_until("traffic", is_connected);
    assert!(took < net.conditions.igp_delay.unwrap() + AT_ONCE, "{took:?}");
    net.mend("p", "pe2");
    net.settle();
    assert_eq!(net.broadcast("a").links(), ["pe1>p", "p>pe2"]);
}

#[test]
fn flows_spread_over_equal_paths_and_leave_a_cut_one_before_the_route_does() {
    let mut net = blue_over_ldp(Network::new("pe1-p-pe2 pe1-q-pe2"));
    let counts = spread(&mut net);
    assert!(counts["pe1>p"] > 50 && counts["pe1>q"] > 50, "{counts:?}");
    net.conditions.igp_delay = None;
    net.cut("q", "pe2");
    net.run(AT_ONCE);
    assert_eq!(spread(&mut net)["pe1>p"], 200);
}

#[test]
fn a_transit_router_has_every_equal_path_also_to_one_neighbour() {
    let mut net = blue_over_ldp(Network::new("pe1-p-pe2 p-pe2"));
    let paths = |net: &mut Network| {
        let label = local_label(net, "p", "pe2");
        net.show("p", Model::labels)
            .into_iter()
            .find(|it| Some(it.label) == label)
            .unwrap()
            .paths
            .len()
    };
    assert_eq!(paths(&mut net), 2);
    net.cut("p", "pe2");
    net.run(AT_ONCE);
    assert_eq!(paths(&mut net), 1);
    assert!(is_connected(&mut net));
    assert_eq!(neighbor(&net, "p", "pe2").unwrap().last_error, None);
}

#[test]
fn a_static_lsp_goes_before_the_signalled_one_which_returns_after_it() {
    let mut net = blue_over_ldp(Network::new("pe1-p-pe2 pe1-q1-q2-pe2"));
    let (hop, label) = (net.address("q1"), local_label(&net, "q1", "pe2").unwrap());
    let lsp = format!(
        r#"lsp = [{{ to = "@pe2", interface = "q1", next-hop = "{hop}", label = {label} }}]"#
    );
    for (lsp, first_link) in [(&*lsp, "pe1>q1"), ("", "pe1>p")] {
        net.reload("pe1", &format!("{lsp}\n[ldp]{}", blue("a", "pe2")));
        net.run_until("the other path", |net| {
            let trace = net.broadcast("a");
            assert_eq!(trace.receivers(), ["b"]);
            trace.links()[0] == first_link
        });
    }
}

#[test]
fn any_network_heals_after_cuts_restarts_and_lost_hellos_and_leaves_no_label_over() {
    let links = ["pe1-p", "p-q", "q-pe2", "pe1-r", "r-s", "s-pe2", "p-s", "r-q"];
    for seed in 0..25 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut net = blue_over_ldp(Network::seeded(seed, &links.join(" ")));
        net.conditions.loss = 0.2;
        let links = links.map(|link| link.split_once('-').unwrap());
        for _ in 0..30 {
            let (near, far) = random.choice(links).unwrap();
            match random.u8(..8) {
                0 => net.cut(near, far),
                1 => net.mute(near, far),
                2..=4 => net.mend(near, far),
                end => {
                    [Network::stop, Network::kill, Network::crash][usize::from(end - 5)](
                        &mut net, far,
                    );
                    net.start_again(far);
                }
            }
            net.run(Duration::from_millis(1 << random.u8(..15)));
            assert!(matches!(net.broadcast("a").receivers()[..], [] | ["b"]));
        }
        net.conditions.loss = 0.0;
        links.iter().for_each(|(near, far)| net.mend(near, far));
        net.run_seconds(60);
        assert!(is_connected(&mut net));
        assert!(links.iter().all(|(near, far)| has_session(&net, near, far)));
        for router in net.names() {
            let labels = net.show(&router, Model::labels);
            assert_eq!(
                labels.iter().filter(|label| label.vpls.is_none()).count(),
                5,
                "on {router}"
            );
        }
    }
}
