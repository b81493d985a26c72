//! Refreshes, losses and restarts between softpe's own speakers.

use std::collections::BTreeSet;
use std::time::Duration;

use softpe_control::model::Model;
use softpe_control::model::view::State;
use softpe_control::rsvp::view::Dropped;
use softpe_sim::{Forest, Network};
use softpe_wire::rsvp::MessageType;

use crate::rsvp_support::*;
use crate::support::assert_says;

const STAR: &str = "p>pe2 p>pe3 pe1>p";
const PLAIN: &str = "hello-interval = 0\nrefresh-reduction = false";

fn star(rsvp: &str) -> Network {
    started(Network::new("pe1-p-pe2 p-pe3"), rsvp, "", &[2, 3])
}

fn is_whole(net: &mut Network) -> bool {
    flood(net) == ("a2 a3".into(), STAR.into())
}

#[test]
fn refreshes_are_jittered_and_summarized_only_for_those_who_can() {
    let mut net = star("");
    net.reload("pe3", &leaf(PLAIN, 3));
    net.settle();
    let sent = net.watch_rsvp(|net| net.run_seconds(600));
    check(&mut net, "a2 a3", STAR);
    let from_p = |to: &'static str| sent.iter().filter(move |it| it.from == "p" && it.to == to);
    let kinds =
        |to| BTreeSet::from_iter(from_p(to).flat_map(messages).map(|it| it.kind.to_string()));
    assert_eq!(Vec::from_iter(kinds("pe2")), ["Ack", "Hello", "Srefresh"]);
    assert_eq!(Vec::from_iter(kinds("pe3")), ["Hello", "Path", "Resv"]);
    assert!(from_p("pe3").flat_map(messages).all(|it| it.message_id().is_none()));

    for (to, kind) in [("pe2", MessageType::Srefresh), ("pe3", MessageType::Path)] {
        let refreshes = from_p(to).filter(|it| messages(it).any(|it| it.kind == kind));
        let mut times = Vec::from_iter(refreshes.map(|it| it.at.as_secs_f64()));
        times.dedup();
        let gaps = Vec::from_iter(times.windows(2).map(|pair| pair[1] - pair[0]));
        assert!(gaps.iter().all(|gap| (15.0..=45.0).contains(gap)), "{gaps:?}");
        assert!(gaps.iter().any(|gap| *gap < 25.0) && gaps.iter().any(|gap| *gap > 35.0));
    }
}

#[test]
fn a_restart_is_healed_within_a_hello_interval() {
    let mut net = star("");
    for router in ["p", "pe2", "pe1", "p"] {
        net.kill(router);
        net.start_again(router);
        let time = net.run_until("the tree", is_whole);
        // A PE's BGP sessions and switchover take their own time.
        assert!(router != "p" || time < Duration::from_millis(3200), "{time:?}");
        net.run_seconds(5);
        assert_eq!(trees(&net, "pe2").len(), 1);
    }
    let p = net.rsvp("pe3").neighbors().remove(0);
    assert_eq!((p.resets, p.hello, p.refresh_reduction), (2, true, true));
}

#[test]
fn a_silent_neighbour_is_named_and_is_taken_back() {
    let mut net = star("");
    net.mute("p", "pe3");
    let time = net.run_until("the loss", |net| branch(net, "pe1", "pe3").state == State::Down);
    assert!(time < Duration::from_secs(11), "{time:?}");
    net.settle();
    assert_eq!(branch(&net, "p", "pe3").failing_hop, Some(net.address("pe3")));
    assert_eq!(branch(&net, "pe1", "pe3").failing_hop, Some(net.id("p")));
    assert_says(branch(&net, "pe1", "pe3").reason, "does not answer");
    check(&mut net, "a2", "p>pe2 pe1>p");
    net.mend("p", "pe3");
    assert!(net.run_until("the tree", is_whole) < Duration::from_millis(3200));
    assert_eq!(dropped(&net, "p", Dropped::Malformed), 0);
}

#[test]
fn without_hellos_state_lapses_and_refreshes_heal() {
    // Plain refreshes heal the Path and the Resv one after the other.
    for (rsvp, seconds) in [(PLAIN, 92), ("hello-interval = 0", 47)] {
        let mut net = star(rsvp);
        net.kill("p");
        net.start_again("p");
        assert!(net.run_until("the tree", is_whole) < Duration::from_secs(seconds));
        net.crash("pe1");
        let time = net.run_until("the lapse", |net| trees(net, "p").is_empty());
        assert!((112.0..159.0).contains(&time.as_secs_f64()), "{time:?}");
        net.settle();
        assert_eq!(trees(&net, "pe2"), []);
    }
}

#[test]
fn a_router_that_stops_tears_its_state_down() {
    let mut net = star("");
    net.stop("p");
    net.settle();
    assert_eq!(branch(&net, "pe1", "pe2").state, State::Down);
    assert_eq!(trees(&net, "pe2"), []);
}

#[test]
fn a_label_is_advertised_only_once_the_dataplane_has_it() {
    let mut net = star("");
    net.stop("p");
    net.start_again("p");
    net.stall_dataplane("p", true);
    net.run_seconds(20);
    assert_eq!(branch(&net, "p", "pe2").state, State::Up);
    assert_eq!(branch(&net, "pe1", "pe2").out_label, None);
    net.stall_dataplane("p", false);
    net.run_seconds(2);
    check(&mut net, "a2 a3", STAR);
}

#[test]
fn a_label_whose_tear_is_lost_is_held_back_until_its_sender_has_stopped() {
    let mut net = star(PLAIN);
    let label = trees(&net, "p")[0].upstream[0].in_label.unwrap();
    let before = net.labels_taken("p");
    net.conditions.loss = 1.0;
    net.reload("p", "");
    net.reload("p", &format!("[rsvp]\n{PLAIN}"));
    net.settle();
    assert_eq!(net.show("p", Model::labels), []);
    let mut seconds = 0;
    while net.broadcast("a1").crossings.iter().any(|copy| copy.labels()[0] == label) {
        assert_eq!(net.labels_taken("p"), before, "after {seconds} s");
        net.run_seconds(1);
        seconds += 1;
    }
    assert!(seconds > 100, "{seconds}");
    net.run_seconds(90);
    assert_eq!(net.labels_taken("p"), 0);
}

/// `softpe bench rsvp` runs the same with 1,000 trees.
#[test]
fn many_trees_come_up_and_stay_up_while_messages_are_lost() {
    let forest =
        Forest { trees: 10, leaves: 50, loss: 0.05, hold: Duration::from_secs(240), seed: 0 };
    let growth = forest.grow().unwrap();
    assert!(growth.retransmissions > 0 && growth.time_to_up < Duration::from_secs(30));
    let deaf = Forest { trees: 1, leaves: 2, loss: 1.0, ..forest };
    assert_says(deaf.grow().err(), "tree 1 gives 0 leaves");
}
