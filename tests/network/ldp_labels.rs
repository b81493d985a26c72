//! Label messages, and the pool.

use softpe_control::model::Model;
use softpe_sim::{LdpPeer, Network};
use softpe_wire::Label;
use softpe_wire::ldp::{Fec, Message, Request, StatusCode, Unmapping};

use crate::support::*;

const ONE: &str = "203.0.113.1/32";
const TWO: &str = "203.0.113.2/32";

/// `dut` routes both prefixes to `x`.
fn behind_x(dut: &str) -> (Network, LdpPeer) {
    let (mut net, x) = with_scripted_peer(dut);
    net.route("dut", ONE, &["x"]);
    net.route("dut", TWO, &["x"]);
    (net, x)
}

/// The same, with `y` upstream.
fn between_x_and_y(dut: &str) -> (Network, [LdpPeer; 2]) {
    let mut net = Network::new("dut-x dut-y");
    net.start("dut", dut);
    net.route("dut", ONE, &["x"]);
    net.route("dut", TWO, &["x"]);
    let mut peers = ["x", "y"].map(|name| LdpPeer::new(&net, name, "dut"));
    peers.iter_mut().for_each(|peer| _ = peer.establish(&mut net, &[]));
    (net, peers)
}

fn request(prefix: &str) -> Message {
    Message::LabelRequest(Request::new(fec(prefix)))
}

fn withdraw(fec: Fec, label: Option<Label>) -> Message {
    Message::LabelWithdraw(Unmapping::new(fec, label))
}

fn release(fec: Fec, label: Option<Label>) -> Message {
    Message::LabelRelease(Unmapping::new(fec, label))
}

#[test]
fn a_label_is_advertised_only_once_the_dataplane_has_it() {
    let (mut net, mut x) = behind_x("[ldp]");
    net.stall_dataplane("dut", true);
    assert_eq!(x.send(&mut net, mapping(ONE, 70)), []);
    assert_eq!(x.idle(&mut net, 5), []);
    net.stall_dataplane("dut", false);
    let ours = local_label(&net, "dut", ONE).unwrap();
    assert_eq!(x.idle(&mut net, 1), [mapping(ONE, ours.get().into())]);
}

#[test]
fn a_withdraw_is_released_and_passed_upstream_if_it_names_the_label() {
    let (mut net, mut x) = behind_x("[ldp]");
    x.send_all(&mut net, [mapping(ONE, 70), mapping(TWO, 71)]);
    let ours = local_label(&net, "dut", ONE);
    let other = Some(label(71));
    assert_eq!(x.send(&mut net, withdraw(fec(ONE), other)), [release(fec(ONE), other)]);
    let answers = x.send(&mut net, withdraw(Fec::Wildcard, Some(label(70))));
    assert_eq!(answers, [release(Fec::Wildcard, Some(label(70))), withdraw(fec(ONE), ours)]);
    assert!(binding(&net, "other", ONE).is_none() && binding(&net, "other", TWO).is_some());
    x.send(&mut net, withdraw(Fec::Wildcard, None));
    assert!(binding(&net, "other", TWO).is_none());
}

#[test]
fn a_label_is_released_only_once_the_dataplane_has_stopped_sending_with_it() {
    let (mut net, mut x) = behind_x("ldp.keepalive-time = 3");
    x.send_all(&mut net, [mapping(ONE, 70), mapping(TWO, 71)]);
    let ours = local_label(&net, "dut", ONE);
    net.stall_dataplane("dut", true);
    assert_eq!(x.send(&mut net, withdraw(fec(ONE), None)), []);
    assert_eq!(x.send(&mut net, mapping(TWO, 72)), []);
    assert_eq!(x.idle(&mut net, 5), []);
    net.run_seconds(2);
    assert!(x.send(&mut net, Message::KeepAlive).contains(&Message::KeepAlive));
    net.stall_dataplane("dut", false);
    let in_order =
        [release(fec(ONE), None), withdraw(fec(ONE), ours), release(fec(TWO), Some(label(71)))];
    assert_eq!(x.idle(&mut net, 1), in_order);
}

#[test]
fn a_new_label_replaces_the_old_which_is_released() {
    let (mut net, mut x) = behind_x("[ldp]");
    x.send(&mut net, mapping(ONE, 70));
    assert_eq!(x.send(&mut net, mapping(ONE, 71)), [release(fec(ONE), Some(label(70)))]);
    assert_eq!(x.send(&mut net, mapping(ONE, 7)), [release(fec(ONE), Some(label(7)))]);
    let ours = local_label(&net, "dut", ONE);
    let swap = net.show("dut", Model::labels).into_iter().find(|it| Some(it.label) == ours);
    assert_eq!(swap.unwrap().out_label, Some(label(71)));
}

#[test]
fn a_null_label_for_a_host_counts_only_from_its_owner() {
    let (mut net, mut x) = behind_x("[ldp]");
    assert_eq!(x.send(&mut net, mapping(ONE, 3)), []);
    assert_says(binding(&net, "dut", ONE).unwrap().reason, "not its own");
    let addresses = vec![[203, 0, 113, 1].into()];
    x.send(&mut net, Message::Address { addresses: addresses.clone() });
    assert!(local_label(&net, "dut", ONE).is_some());
    x.send(&mut net, Message::AddressWithdraw { addresses });
    assert!(local_label(&net, "dut", ONE).is_none());
}

#[test]
fn a_request_is_answered_refused_kept_waiting_or_aborted() {
    let (mut net, [mut x, mut y]) = between_x_and_y("[ldp]");
    let answered = |answers: Vec<Message>| match &answers[..] {
        [Message::LabelMapping(mapping)] => mapping.parameters.request_id,
        other => panic!("{other:?}"),
    };
    let id = x.queue(&request("198.51.100.1/32"));
    assert_eq!(answered(x.send_all(&mut net, [])), Some(id));
    assert_eq!(
        notified(&x.send(&mut net, request("203.0.113.0/24"))),
        [(StatusCode::NoRoute, false)]
    );

    assert_eq!(notified(&x.send(&mut net, request(ONE))), [(StatusCode::LoopDetected, false)]);

    let [first, request_id] = [ONE, TWO].map(|prefix| y.queue(&request(prefix)));
    assert_eq!(y.send_all(&mut net, []), []);
    x.send(&mut net, mapping(ONE, 70));
    assert_eq!(answered(y.received(&mut net)), Some(first));
    let aborted = y.send(&mut net, Message::LabelAbortRequest { fecs: vec![fec(TWO)], request_id });
    assert_eq!(notified(&aborted), [(StatusCode::LabelRequestAborted, false)]);
    x.send(&mut net, mapping(TWO, 71));
    assert_eq!(answered(y.received(&mut net)), None);
}

#[test]
fn a_request_hears_that_labels_have_run_out_and_when_there_is_one_again() {
    let (mut net, [mut x, mut y]) = between_x_and_y("label-range = [5000, 5000]\n[ldp]");
    x.send_all(&mut net, [mapping(ONE, 70)]);
    x.send_all(&mut net, [mapping(TWO, 71)]);
    let refusal = notified(&y.send(&mut net, request(TWO)));
    assert_eq!(refusal, [(StatusCode::NoLabelResources, false)]);
    x.send(&mut net, withdraw(fec(ONE), None));
    let mut heard = [Vec::new(), Vec::new()];
    for peer in [&mut x, &mut y] {
        peer.send(&mut net, release(fec(ONE), None));
    }
    for _ in 0..31 {
        heard[0].extend(notified(&x.idle(&mut net, 1)));
        heard[1].extend(notified(&y.idle(&mut net, 1)));
    }
    assert_eq!(heard, [vec![], vec![(StatusCode::LabelResourcesAvailable, false)]]);
}

#[test]
fn a_label_is_reused_only_after_its_release_and_a_hold_back() {
    // One of the two is for `other`.
    let (mut net, mut x) = behind_x("label-range = [5000, 5001]\n[ldp]");
    x.send(&mut net, mapping(ONE, 70));
    let only = local_label(&net, "dut", ONE);
    x.send_all(&mut net, [withdraw(fec(ONE), None), mapping(TWO, 71)]);
    x.idle(&mut net, 200);
    assert_says(binding(&net, "dut", TWO).unwrap().reason, "widen `label-range`");
    x.send(&mut net, release(fec(ONE), only));
    assert_eq!(x.idle(&mut net, 59), []);
    assert_eq!(x.idle(&mut net, 2), [mapping(TWO, only.unwrap().get().into())]);
}

#[test]
fn static_and_signalled_labels_never_meet_however_the_file_changes() {
    let mut net = Network::new("a-b");
    let transit = |label| format!("transit = [{{ in-label = {label} }}]\n");
    net.start("a", &transit(500_000));
    net.start("b", "[ldp]");
    let refusal = net.try_reload("a", &(transit(500_000) + "[ldp]")).err();
    assert_says(refusal, "in the range for signalled labels");

    net.reload("a", "label-range = [500000, 500000]\n[ldp]");
    net.run_seconds(100);
    assert_says(binding(&net, "a", "b").unwrap().reason, "widen `label-range`");
    net.reload("a", "label-range = [500000, 500001]\n[ldp]");
    net.settle();
    assert_eq!(local_label(&net, "a", "b"), Some(label(500_001)));

    net.reload("a", "");
    assert_says(net.try_reload("a", &transit(500_001)).err(), "may still be in use");
    net.run_seconds(61);
    net.reload("a", &transit(500_001));
}
