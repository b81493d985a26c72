//! Inclusive trees that BGP announces, proved by frames and by the links that they cross.

use std::time::Duration;

use softpe_control::model::Model;
use softpe_control::model::view::{State, Tree, TreeRole};
use softpe_control::node::transport::Protocol;
use softpe_sim::Network;

use crate::bgp_support::*;
use crate::signal::{Signal, under_both};
use crate::support::assert_says;

const PES: [&str; 4] = ["pe1", "pe2", "pe3", "pe4"];
pub const ALL: &str = "{ tree = 'all' }";

/// `[[tree]]` with these further keys, and services with their `send`. Service 1 has the port `a`
/// and the PE's number, service 2 `b`, and so on.
pub fn pe(by: Signal, number: u16, tree: &str, services: &[(u32, &str)]) -> String {
    let mut text = by.sections().to_owned() + &bgp(AS, &[("p", INTERNAL)]);
    text += &format!("[[tree]]\nname = 'all'\nsignal = '{}'\n{tree}\n", by.word());
    for &(index, send) in services {
        let port = format!("{}{number}", char::from(b'a' + index as u8 - 1));
        text += &format!("{}send = [{send}]\n", service(index, &port, number, ""));
    }
    text
}

/// PEs around a P router that is their reflector. Those beyond `configs` are not started.
pub fn star(by: Signal, configs: &[String]) -> Network {
    let mut net = Network::new("pe1-p-pe2 pe3-p-pe4");
    net.start("p", &(by.sections().to_owned() + &bgp(AS, &PES.map(|name| (name, CLIENT)))));
    PES.iter().zip(configs).for_each(|(name, text)| net.start(name, text));
    net.run_seconds(5);
    net
}

/// Who gets a broadcast, and how many labels each copy has on the first link.
pub fn flood(net: &mut Network, port: &str) -> (String, Vec<usize>) {
    let trace = net.broadcast(port);
    let first = trace.crossings.iter().filter(|copy| copy.to == "p");
    (trace.receivers().join(" "), first.map(|copy| copy.labels().len()).collect())
}

#[track_caller]
pub fn check(net: &mut Network, port: &str, receivers: &str, labels: &[usize]) {
    assert_eq!(flood(net, port), (receivers.into(), labels.into()), "from {port}");
}

/// For two seconds, each port's broadcasts reach just these others.
#[track_caller]
pub fn check_throughout(net: &mut Network, floods: &[(&str, &str)]) {
    for step in 0..400 {
        for (port, receivers) in floods {
            assert_eq!(flood(net, port).0, *receivers, "from {port} in step {step}");
        }
        net.run(Duration::from_micros(if step < 200 { 200 } else { 10_000 }));
    }
}

fn rooted(net: &mut Network) -> Vec<Tree> {
    let trees = net.show("pe1", Model::trees).into_iter();
    trees.filter(|tree| tree.role == TreeRole::Root).collect()
}

/// The services on each of pe1's tunnels.
fn groups(net: &mut Network) -> Vec<String> {
    let group =
        |tree: Tree| Some(format!("{}: {}", tree.name, tree.aggregation?.services.join(" ")));
    rooted(net).into_iter().filter_map(group).collect()
}

pub const ONE: &[(u32, &str)] = &[(1, "")];
pub const BOTH: &[(u32, &str)] = &[(1, ""), (2, "")];

fn a_service_alone_has_no_inner_label_and_a_pe_without_a_tree_receives_it(by: Signal) {
    let mut net =
        star(by, &[pe(by, 1, "", &[(1, ALL)]), pe(by, 2, "", &[(1, ALL)]), pe(by, 3, "", ONE)]);
    check(&mut net, "a1", "a2 a3", &[1]);
    assert_eq!(net.broadcast("a1").links(), ["pe1>p", "p>pe2", "p>pe3"]);
    check(&mut net, "a2", "a1 a3", &[1]);
    // pe3 has heard of a1 only from the tree.
    assert_eq!(net.send("a3", "a1").links(), ["pe3>p", "p>pe1"]);
    check(&mut net, "a3", "a1 a2", &[2, 2]);
    assert_eq!(groups(&mut net), ["all: s1"]);
}

fn an_aggregate_tree_brings_each_site_only_its_own_service(by: Signal) {
    let root = pe(by, 1, "", &[(1, ALL), (2, ALL)]);
    let mut net = star(by, &[root, pe(by, 2, "", BOTH), pe(by, 3, "", ONE), pe(by, 4, "", ONE)]);
    check(&mut net, "a1", "a2 a3 a4", &[2]);
    check(&mut net, "b1", "b2", &[2]);
    assert_eq!(net.broadcast("b1").links(), ["pe1>p", "p>pe2", "p>pe3", "p>pe4"]);
    let it = rooted(&mut net).remove(0).aggregation.unwrap();
    assert_eq!((it.leaves, it.ingress_copies, it.tree_copies, it.copies_saved), (3, 4, 2, 2));
    assert_eq!(it.congruency, 4.0 / 6.0);
}

fn no_frame_is_lost_as_a_tree_and_aggregation_begin_and_end(by: Signal) {
    let mut net = star(by, &[pe(by, 1, "", BOTH), pe(by, 2, "", BOTH), pe(by, 3, "", ONE)]);
    for (sends, a, b) in [
        ([ALL, ""], &[1][..], &[2]),
        ([ALL, ALL], &[2], &[2]),
        (["", ALL], &[2, 2], &[1]),
        ([ALL, ""], &[1], &[2]),
        (["", ""], &[2, 2], &[2]),
    ] {
        net.reload("pe1", &pe(by, 1, "", &[(1, sends[0]), (2, sends[1])]));
        check_throughout(&mut net, &[("a1", "a2 a3"), ("b1", "b2")]);
        check(&mut net, "a1", "a2 a3", a);
        check(&mut net, "b1", "b2", b);
    }
    assert_eq!(net.show("p", Model::trees), []);
}

fn a_leaf_that_is_out_of_date_gets_no_other_services_frames(by: Signal) {
    for restarts in [false, true] {
        let mut net = star(
            by,
            &[pe(by, 1, "", &[(1, ALL), (2, "")]), pe(by, 2, "", BOTH), pe(by, 3, "", BOTH)],
        );
        net.deafen_to("pe3", Protocol::Bgp, true);
        let swapped = pe(by, 1, "", &[(1, ""), (2, ALL)]);
        if restarts {
            net.kill("pe1");
            net.start("pe1", &swapped);
        } else {
            net.reload("pe1", &swapped);
        }
        net.run_until("the tree", |net| flood(net, "b1").1 == [1]);
        net.run_seconds(10);
        check(&mut net, "b1", "b2", &[1]);
        net.deafen_to("pe3", Protocol::Bgp, false);
        net.settle();
        check(&mut net, "b1", "b2 b3", &[1]);
    }
}

fn a_tree_that_is_down_counts_as_absent(by: Signal) {
    let mut net = Network::new("pe1-p-pe2");
    let lsp = |to: &str| {
        format!("lsp = [{{ to = '@{to}', interface = 'p', next-hop = '@p', label = 20 }}]\n")
    };
    let transit = "transit = [{ in-label = 20, interface = 'pe2', next-hop = '@pe2' }]\n";
    let p = transit.to_owned() + &bgp(AS, &[("pe1", CLIENT), ("pe2", CLIENT)]);
    net.start("pe1", &(lsp("pe2") + &pe(by, 1, "", &[(1, ALL)])));
    net.start("pe2", &pe(by, 2, "", ONE));
    net.start("p", &p);
    net.run_seconds(5);
    check(&mut net, "a1", "a2", &[2]);
    net.reload("p", &format!("{p}{}", by.sections()));
    net.run_until("the tree", |net| flood(net, "a1") == ("a2".into(), vec![1]));
    net.reload("p", &p);
    net.settle();
    check(&mut net, "a1", "a2", &[2]);
    assert_eq!(rooted(&mut net)[0].state, State::Down);
}

fn a_pe_with_ingress_replication_sends_by_pseudowire_and_joins_no_mldp_tree(by: Signal) {
    let joins = pe(by, 4, "", &[(1, ALL)]);
    let replicates = joins.replace(by.word(), "ingress-replication");
    let mut net = star(
        by,
        &[pe(by, 1, "", &[(1, ALL)]), pe(by, 2, "", ONE), pe(by, 3, "", ONE), replicates.clone()],
    );
    check(&mut net, "a4", "a1 a2 a3", &[2, 2, 2]);
    if by == Signal::RsvpTe {
        // Such a root asks nobody, and finds that it reaches this PE.
        return check(&mut net, "a1", "a2 a3 a4", &[1]);
    }
    check(&mut net, "a1", "a2 a3 a4", &[1, 2]);

    // It joins while the root still floods to it by pseudowire.
    net.deafen_to("pe1", Protocol::Bgp, true);
    net.reload("pe4", &joins);
    net.settle();
    check(&mut net, "a1", "a2 a3 a4", &[1, 2]);
    net.deafen_to("pe1", Protocol::Bgp, false);
    net.settle();
    check(&mut net, "a1", "a2 a3 a4", &[1]);

    // It asks for the pseudowire's copy only once its dataplane has left the tree.
    net.stall_dataplane("pe4", true);
    net.reload("pe4", &replicates);
    net.settle();
    assert_eq!(flood(&mut net, "a1").1, [1]);
    net.stall_dataplane("pe4", false);
    net.settle();
    check(&mut net, "a1", "a2 a3 a4", &[1, 2]);
}

fn a_pe_without_the_protocol_gets_its_copy_by_pseudowire(by: Signal) {
    let mut net = Network::new("pe1-p-pe2 pe1-pe3");
    let lsp = |to| format!("lsp = [{{ to = '@{to}', interface = '{to}', next-hop = '@{to}' }}]\n");
    net.start(
        "p",
        &format!(
            "{}{}",
            by.sections(),
            bgp(AS, &PES[..3].iter().map(|it| (*it, CLIENT)).collect::<Vec<_>>())
        ),
    );
    net.start("pe1", &(lsp("pe3") + &pe(by, 1, "", &[(1, ALL)])));
    net.start("pe2", &pe(by, 2, "", ONE));
    net.start("pe3", &(lsp("pe1") + &bgp(AS, &[("p", INTERNAL)]) + &service(1, "a3", 3, "")));
    net.run_seconds(5);
    check(&mut net, "a1", "a2 a3", &[1]);
}

fn a_member_with_an_entry_in_pw_keeps_the_service_off_the_tree_until_it_is_excepted(by: Signal) {
    let with_pw = |number, send, peer| {
        pe(by, number, "", &[(1, send)]) + &format!("pw = [{{ peer = '@{peer}', pw-id = 7 }}]")
    };
    let mut net = star(by, &[with_pw(1, ALL, "pe2"), with_pw(2, "", "pe1"), pe(by, 3, "", ONE)]);
    check(&mut net, "a1", "a2 a3", &[2, 2]);
    assert_says(rooted(&mut net).remove(0).sent.remove(0).reason, "has an entry in `pw`");
    net.reload("pe1", &with_pw(1, "{ tree = 'all', except = ['@pe2'] }", "pe2"));
    check_throughout(&mut net, &[("a1", "a2 a3")]);
    check(&mut net, "a1", "a2 a3", &[1, 2]);
}

fn a_pe_that_has_lost_its_site_to_another_sends_nothing(by: Signal) {
    let twin = pe(by, 2, "", &[(1, ALL)]).replace("a2", "a3");
    let mut net = star(by, &[pe(by, 1, "", &[(1, ALL)]), pe(by, 2, "", &[(1, ALL)]), twin]);
    check(&mut net, "a1", "a2", &[1]);
    check(&mut net, "a3", "", &[]);
}

fn bgp_and_a_p2mp_pseudowire_share_a_tree(by: Signal) {
    let red = |port, peer, send| {
        let pw = format!("pw = [{{ peer = '@{peer}', pw-id = 7 }}]");
        format!("[[vpls]]\nname = 'red'\nac = [{{ interface = '{port}' }}]\n{pw}\nsend = [{send}]")
    };
    let root = pe(by, 1, "", &[(1, ALL)]) + &red("r1", "pe2", "{ tree = 'all', peers = ['@pe2'] }");
    let mut net = star(by, &[root, pe(by, 2, "", ONE) + &red("r2", "pe1", ""), pe(by, 3, "", ONE)]);
    check(&mut net, "a1", "a2 a3", &[2]);
    check(&mut net, "r1", "r2", &[2]);
    assert_eq!(groups(&mut net), ["all: red s1"]);
}

/// Has LDP signal the pseudowires of PE `number`, which BGP only discovers.
fn discovering(number: u16, text: &str) -> String {
    let with_id = |id| format!("route-target = '{AS}:{id}', vpls-id = '1:{id}'");
    let with_ve = |id| format!("route-target = '{AS}:{id}', ve-id = {number}");
    (1..=2).fold(text.into(), |text: String, id| text.replace(&with_ve(id), &with_id(id)))
}

fn auto_discovery_routes_carry_trees(by: Signal) {
    let root = |second| discovering(1, &pe(by, 1, "", &[(1, ALL), (2, second)]));
    let leaves = [2, 3].map(|number| discovering(number, &pe(by, number, "", BOTH)));
    let mut net = star(by, &[&[root("")], &leaves[..]].concat());
    assert_says(net.show("pe1", Model::pseudowires)[0].id.as_deref().map(Into::into), "vpls-id");
    check(&mut net, "a1", "a2 a3", &[1]);
    net.reload("pe1", &root(ALL));
    check_throughout(&mut net, &[("a1", "a2 a3"), ("b1", "b2 b3")]);
    check(&mut net, "b1", "b2 b3", &[2]);
}

fn an_e_trees_leaves_stay_apart_on_a_tree_and_a_plain_pe_keeps_it_off(by: Signal) {
    for is_discovering in [false, true] {
        let plain = |number, send| match is_discovering {
            true => discovering(number, &pe(by, number, "", &[(1, send)])),
            false => pe(by, number, "", &[(1, send)]),
        };
        // Port `l` is a leaf, and each PE has VLANs of its own.
        let e_tree = |n, send| {
            let text = plain(n, send)
                .replace("ac = [", &format!("ac = [{{ interface = 'l{n}', role = 'leaf' }}, "));
            text + &format!("e-tree = {{ root-vlan = {n}0, leaf-vlan = {n}1 }}")
        };
        let mut net = star(by, &[e_tree(1, ALL), e_tree(2, ""), e_tree(3, "")]);
        check(&mut net, "a1", "a2 a3 l1 l2 l3", &[1]);
        check(&mut net, "l1", "a1 a2 a3", &[1]);
        net.start("pe4", &plain(4, ""));
        net.run_seconds(3);
        check(&mut net, "l1", "a1 a2 a3 a4", &[2, 2, 2]);
        net.reload("pe1", &e_tree(1, "{ tree = 'all', except = ['@pe4'] }"));
        check_throughout(&mut net, &[("l1", "a1 a2 a3 a4")]);
        check(&mut net, "l1", "a1 a2 a3 a4", &[1, 2]);
    }
}

fn a_service_without_a_label_floods_by_pseudowire_until_one_is_free(by: Signal) {
    let root =
        |range: &str, services| format!("label-range = [{range}]\n{}", pe(by, 1, "", services));
    let mut net = star(by, &[root("100, 199", BOTH), pe(by, 2, "", BOTH), pe(by, 3, "", BOTH)]);
    // The range shrinks to one label that the second service has, and which is then held back.
    let pws = net.show("pe1", Model::pseudowires);
    let taken = pws.iter().find(|pw| &*pw.vpls == "s2").unwrap().in_label.unwrap();
    net.reload("pe1", &root(&format!("{taken}, {taken}"), &[(1, ALL)]));
    net.run_seconds(100);
    check(&mut net, "a1", "a2 a3", &[2, 2]);
    net.run_until("a label", |net| {
        net.run_seconds(5);
        flood(net, "a1") == ("a2 a3".into(), vec![1])
    });
}

fn services_are_grouped_by_their_members_and_regrouped_with_damping(by: Signal) {
    let root = |keys| pe(by, 1, keys, &[1, 2, 3, 4].map(|index| (index, ALL)));
    let (west, east) = (&[(1, ""), (2, "")], &[(3, ""), (4, "")]);
    let mut net = star(by, &[root("max-unwanted = 10"), pe(by, 2, "", west), pe(by, 3, "", east)]);
    assert_eq!(groups(&mut net), ["all: s1 s2", "all#2: s3 s4"]);
    assert_eq!(net.broadcast("a1").links(), ["pe1>p", "p>pe2"]);
    assert_eq!(net.broadcast("c1").links(), ["pe1>p", "p>pe3"]);
    net.run_seconds(40);

    // A site that comes and goes within the delay moves nothing.
    net.start("pe4", &pe(by, 4, "", &[(4, "")]));
    net.run_seconds(10);
    check(&mut net, "d1", "d3 d4", &[2]);
    net.reload("pe4", &pe(by, 4, "", &[]));
    for _ in 0..40 {
        net.run_seconds(1);
        assert_eq!(groups(&mut net), ["all: s1 s2", "all#2: s3 s4"]);
    }

    net.reload("pe4", &pe(by, 4, "", &[(4, "")]));
    net.run(Duration::from_millis(29_990));
    assert_eq!(groups(&mut net).len(), 2);
    check_throughout(&mut net, &[("a1", "a2"), ("c1", "c3"), ("d1", "d3 d4")]);
    assert_eq!(groups(&mut net), ["all: s1 s2", "all#2: s3", "all#3: s4"]);
    assert_eq!(net.broadcast("c1").links(), ["pe1>p", "p>pe3"]);

    for (keys, wanted) in [
        ("max-unwanted = 10\nmax-trees = 2", &["all: s1 s2", "all#2: s3 s4"][..]),
        ("max-unwanted = 60", &["all: s1 s2 s3 s4"]),
    ] {
        net.reload("pe1", &root(keys));
        check_throughout(&mut net, &[("a1", "a2"), ("c1", "c3"), ("d1", "d3 d4")]);
        assert_eq!(groups(&mut net), wanted);
        assert_eq!(net.show("p", Model::trees).len(), wanted.len());
    }
}

under_both! {
    a_service_alone_has_no_inner_label_and_a_pe_without_a_tree_receives_it,
    an_aggregate_tree_brings_each_site_only_its_own_service,
    no_frame_is_lost_as_a_tree_and_aggregation_begin_and_end,
    a_leaf_that_is_out_of_date_gets_no_other_services_frames,
    a_tree_that_is_down_counts_as_absent,
    a_pe_with_ingress_replication_sends_by_pseudowire_and_joins_no_mldp_tree,
    a_pe_without_the_protocol_gets_its_copy_by_pseudowire,
    a_member_with_an_entry_in_pw_keeps_the_service_off_the_tree_until_it_is_excepted,
    a_pe_that_has_lost_its_site_to_another_sends_nothing,
    bgp_and_a_p2mp_pseudowire_share_a_tree,
    auto_discovery_routes_carry_trees,
    an_e_trees_leaves_stay_apart_on_a_tree_and_a_plain_pe_keeps_it_off,
    a_service_without_a_label_floods_by_pseudowire_until_one_is_free,
    services_are_grouped_by_their_members_and_regrouped_with_damping,
}
