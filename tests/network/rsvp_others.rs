//! RSVP-TE with routers of other makes, which the test plays.

use std::net::Ipv4Addr;
use std::time::Duration;

use softpe_control::model::Model;
use softpe_control::model::view::{LabelAction, State};
use softpe_control::rsvp::view::Dropped;
use softpe_sim::{Network, RsvpPeer};
use softpe_wire::Label;
use softpe_wire::rsvp::MessageType::{Ack, PathErr, PathTear, Resv, ResvErr, ResvTear, Srefresh};
use softpe_wire::rsvp::*;

use crate::rsvp_support::{branch, dropped, messages};
use crate::support::{assert_says, label};

/// The test plays `x`, the ingress, and `y`.
pub fn rig() -> (Network, RsvpPeer, RsvpPeer) {
    let mut net = Network::new("x-dut-m-a m-b dut-y");
    ["dut", "m", "a", "b"].iter().for_each(|router| net.start(router, "[rsvp]"));
    let (x, y) = (RsvpPeer::new(&mut net, "x", "dut"), RsvpPeer::new(&mut net, "y", "dut"));
    net.settle();
    (net, x, y)
}

/// A tree's Path. `middle` goes before the sender descriptor, and `rest` after it.
pub fn tree_path(net: &Network, x: &RsvpPeer, middle: &[Object], rest: &[Object]) -> Message {
    let root = net.id("x");
    let sub_group = Some(SubGroup { originator: root, id: 1 });
    let head = [
        Object::Session(Session::P2mp { p2mp_id: 7, tunnel_id: 7, extended_tunnel_id: root }),
        Object::Hop(x.hop()),
        Object::TimeValues(30_000),
        Object::LabelRequest(0x0800),
    ];
    let sender = [
        Object::SenderTemplate(Sender { address: root, lsp_id: 1, sub_group }),
        Object::SenderTspec(TrafficSpec::sender(0, 1500)),
        Object::RecordRoute(vec![RecordedHop::new(x.hop().address)]),
    ];
    Message::new(MessageType::Path, [&head[..], middle, &sender, rest].concat())
}

pub fn lsp_path(net: &Network, x: &RsvpPeer, to: &str, lsp_id: u16, middle: &[Object]) -> Message {
    let (mut path, root) = (tree_path(net, x, middle, &[]), net.id("x"));
    for object in &mut path.objects {
        match object {
            Object::Session(it) => {
                *it = Session::P2p { endpoint: net.id(to), tunnel_id: 7, extended_tunnel_id: root };
            }
            Object::SenderTemplate(it) => *it = Sender { address: root, lsp_id, sub_group: None },
            _ => {}
        }
    }
    path
}

pub fn resv(from: &RsvpPeer, path: &Message, label: Label) -> Message {
    let mut objects = vec![
        Object::Session(*path.session().unwrap()),
        Object::Hop(from.hop()),
        Object::TimeValues(30_000),
        Object::Style(Style::SharedExplicit),
        Object::Flowspec(path.sender_tspec().unwrap().controlled_load()),
        Object::FilterSpec(*path.sender_template().unwrap()),
        Object::Label(label),
    ];
    objects.extend(path.sub_lsps().iter().map(|it| Object::SubLsp(it.destination)));
    Message::new(Resv, objects)
}

fn route(net: &Network, routers: &[&str]) -> Vec<ExplicitHop> {
    routers.iter().map(|router| ExplicitHop::strict(net.address(router))).collect()
}

fn kinds(messages: &[Message]) -> Vec<MessageType> {
    messages.iter().map(|message| message.kind).collect()
}

pub fn error(messages: &[Message]) -> Option<ErrorCode> {
    messages.iter().find_map(|message| Some(message.error_spec()?.code))
}

/// The leaves in the last Resv.
fn reserved(messages: &[Message]) -> Vec<Ipv4Addr> {
    let last = messages.iter().rfind(|message| message.kind == Resv).unwrap();
    last.flows()[0].sub_lsps.iter().map(|it| it.destination).collect()
}

/// The links that a frame from `x` with this label crosses, with its top label on each.
fn follow(net: &mut Network, label: Label) -> Vec<(String, u32)> {
    let port = net.show("dut", Model::ports).into_iter().find(|it| &*it.interface == "x").unwrap();
    let (top, inner) = (label.get() << 12 | 64, 99 << 12 | 0x140_u32);
    let stack = [top.to_be_bytes(), inner.to_be_bytes()].concat();
    let frame = [&port.mac.unwrap().0[..], &[2; 6], &[0x88, 0x47], &stack, &[0; 60]].concat();
    let trace = net.inject_at("dut", "x", &frame);
    trace.links().into_iter().zip(trace.crossings.iter().map(|it| it.labels()[0].get())).collect()
}

fn links(net: &mut Network, label: Label) -> Vec<String> {
    follow(net, label).into_iter().map(|(link, _)| link).collect()
}

#[test]
fn one_path_with_several_leaves_and_secondary_routes_is_split_and_answered() {
    let (mut net, x, y) = rig();
    let [a, b, dut, far] = ["a", "b", "dut", "y"].map(|router| net.id(router));
    let attributes = AttributeFlags::NON_PHP | AttributeFlags::OOB_MAPPING;
    let middle = [
        Object::ExplicitRoute(route(&net, &["dut", "m", "a"])),
        Object::Attributes(Attributes::new(attributes)),
    ];
    let sero = |routers| Object::SecondaryExplicitRoute(route(&net, routers));
    let (to_b, to_y) = (sero(&["m", "b"]), sero(&["dut", "y"]));
    let leaves = [a, b, far, dut].map(Object::SubLsp);
    let [first, second, third, own] = leaves;
    let rest = [first, second, to_b.clone(), third, to_y, own];
    let path = tree_path(&net, &x, &middle, &rest);
    let mut answers = Vec::new();
    let sent = net.watch_rsvp(|net| answers = x.send_through(net, a, &path));
    assert_eq!(reserved(&answers), [dut, a, b]);

    let mut onward = sent.iter().filter(|it| it.from == "dut" && it.to == "m").flat_map(messages);
    let onward = onward.find(|it| it.kind == MessageType::Path).unwrap();
    assert_eq!(onward.explicit_route().unwrap(), route(&net, &["m", "a"]));
    assert_eq!(onward.objects.last(), Some(&to_b));
    let to_y = y.received(&mut net).remove(0);
    assert_eq!(to_y.explicit_route().unwrap(), route(&net, &["y"]));
    assert_eq!((to_y.sub_lsps().len(), to_y.sender_template()), (1, path.sender_template()));
    assert_eq!(to_y.record_route().unwrap().len(), 2);

    // A null label would put the inner label in the wrong space.
    let refused = y.send(&mut net, &resv(&y, &to_y, Label::IMPLICIT_NULL));
    assert_eq!(
        (kinds(&refused), error(&refused)),
        (vec![ResvErr], Some(ErrorCode::UNACCEPTABLE_LABEL))
    );
    assert_eq!(error(&x.received(&mut net)), Some(ErrorCode::UNACCEPTABLE_LABEL));
    y.send(&mut net, &resv(&y, &to_y, label(77)));
    let answers = x.received(&mut net);
    assert_eq!(reserved(&answers), [dut, a, b, far]);
    let flow = &answers[0].flows()[0];
    assert!(flow.record_route.unwrap().contains(&RecordedHop::Attributes { attributes }));
    let ours = flow.label.unwrap();
    assert_eq!(links(&mut net, ours), ["dut>m", "dut>y", "m>a", "m>b"]);

    // RFC 4875 section 7.2.1.
    let path = tree_path(&net, &x, &middle, &rest[..1]);
    x.send(&mut net, &path);
    assert_eq!(links(&mut net, ours), ["dut>m", "m>a"]);
    assert_eq!(kinds(&y.received(&mut net)), [PathTear]);
    assert_eq!(x.send(&mut net, &Message { kind: PathTear, ..path }), []);
    assert!(links(&mut net, ours).is_empty() && net.rsvp("a").sessions().is_empty());
}

#[test]
fn a_path_that_outgrows_the_mtu_is_split_into_sub_groups() {
    let (mut net, x, y) = rig();
    net.route("dut", "203.0.113.0/24", &["y"]);
    // A kernel hands over a Path in transit only if it has a route for it.
    net.route("y", "203.0.113.0/24", &["dut"]);
    let leaves = Vec::from_iter((1..=168).map(|host| Object::SubLsp([203, 0, 113, host].into())));
    let path = tree_path(&net, &x, &[], &leaves);
    assert!(path.encoded_len() <= 1480);
    x.send(&mut net, &path);
    let pieces = y.received(&mut net);
    let originators = pieces.iter().map(|it| it.sender_template().unwrap().sub_group.unwrap());
    assert!(originators.skip(1).all(|it| it.originator == net.id("dut")) && pieces.len() > 1);
    assert_eq!(pieces.iter().map(|it| it.sub_lsps().len()).sum::<usize>(), leaves.len());

    pieces.iter().for_each(|piece| _ = y.send(&mut net, &resv(&y, piece, label(77))));
    let answers = x.received(&mut net);
    assert_eq!(reserved(&answers).len(), leaves.len());
    let flow = &answers.last().unwrap().flows()[0];
    assert_eq!(Some(&flow.sender), path.sender_template());
    assert_eq!(follow(&mut net, flow.label.unwrap()), [("dut>y".into(), 77)]);
    x.send(&mut net, &Message { kind: PathTear, ..path });
    assert_eq!(kinds(&y.received(&mut net)), vec![PathTear; pieces.len()]);
    assert_eq!(dropped(&net, "dut", Dropped::TooLong), 0);
}

#[test]
fn point_to_point_lsps_pass_and_end_and_share_a_reservation() {
    let (mut net, x, y) = rig();
    let shared = [Object::SessionAttribute(SessionAttribute {
        affinities: None,
        setup_priority: 7,
        holding_priority: 7,
        flags: SessionAttribute::SHARED_EXPLICIT,
        name: "t\u{1b}1".into(),
    })];
    let mut labels = Vec::new();
    for (lsp_id, theirs) in [(1, label(71)), (2, Label::IMPLICIT_NULL)] {
        let to = net.id("y");
        let path = lsp_path(&net, &x, "y", lsp_id, &shared);
        assert_eq!(x.send_through(&mut net, to, &path), []);
        let packet = y.received_packets(&mut net).into_iter().find(|it| it.router_alert).unwrap();
        assert_eq!((packet.source, packet.destination), (net.id("x"), to));
        y.send(&mut net, &resv(&y, &Message::decode(&packet.payload).unwrap(), theirs));
        labels = x.received(&mut net)[0].flows().iter().map(|flow| flow.label.unwrap()).collect();
    }
    let swapped = Vec::from_iter(labels.iter().map(|label| follow(&mut net, *label)[0].1));
    assert_eq!(swapped, [71, 99]);
    assert_eq!(net.rsvp("dut").sessions()[0].name, "t?1");

    let first = lsp_path(&net, &x, "y", 1, &shared);
    y.send(&mut net, &Message { kind: ResvTear, ..resv(&y, &first, label(71)) });
    let told = x.received(&mut net);
    assert_eq!((kinds(&told), told[1].flows().len()), (vec![ResvTear, Resv], 1));
    assert_eq!(follow(&mut net, labels[0]), []);

    let kept = [Object::Attributes(Attributes::new(AttributeFlags::NON_PHP))];
    let path = lsp_path(&net, &x, "dut", 1, &kept);
    let answer = x.send(&mut net, &path).remove(0);
    assert_eq!(answer.style(), Some(&Style::FixedFilter));
    let ours = answer.flows()[0].label;
    let entry = net.show("dut", Model::labels).into_iter().find(|it| Some(it.label) == ours);
    assert_eq!(entry.unwrap().action, LabelAction::Terminate);
}

#[test]
fn errors_go_to_the_ingress_and_a_stranger_cannot_reserve() {
    let (mut net, x, y) = rig();
    let path = tree_path(&net, &x, &[], &[Object::SubLsp(net.id("y"))]);
    x.send(&mut net, &path);
    let onward = y.received(&mut net).remove(0);
    assert_eq!(error(&x.send(&mut net, &resv(&x, &onward, label(66)))), Some(ErrorCode::NO_SENDER));
    assert_eq!(branch(&net, "dut", "y").state, State::Down);

    let (node, code) = (Ipv4Addr::new(203, 0, 113, 9), ErrorCode::REMERGE_DETECTED);
    let mut fault = Message { kind: PathErr, ..onward };
    // It has this in place of the RSVP_HOP.
    fault.objects[1] = Object::ErrorSpec(ErrorSpec { node, flags: 0, code });
    y.send(&mut net, &fault);
    assert_eq!(x.received(&mut net)[0].error_spec(), fault.error_spec());
    assert_eq!(branch(&net, "dut", "y").failing_hop, Some(node));
    assert_says(branch(&net, "dut", "y").reason, "re-merge");
}

#[test]
fn message_ids_are_acknowledged_ordered_and_summarized() {
    let (mut net, x, _) = rig();
    let id = |id| MessageId { epoch: 5, id };
    let capable =
        |kind, objects| Message { refresh_reduction: true, ..Message::new(kind, objects) };
    let path = lsp_path(&net, &x, "dut", 1, &[]);
    let numbered = |kind, number| {
        let first = [Object::MessageId { id: id(number), ack_desired: true }];
        capable(kind, [&first, &path.objects[..]].concat())
    };
    let answers = x.send(&mut net, &numbered(MessageType::Path, 10));
    assert_eq!(kinds(&answers), [Ack, Resv]);
    assert_eq!(answers[0].objects, [Object::MessageIdAck(id(10))]);

    // RFC 2961 section 6.2: after 0.5 s, and then after 1 s more.
    net.run(Duration::from_millis(1600));
    assert_eq!(x.received(&mut net), [answers[1].clone(), answers[1].clone()]);
    let (theirs, _) = answers[1].message_id().unwrap();
    x.send(&mut net, &capable(Ack, vec![Object::MessageIdAck(theirs)]));
    net.run_seconds(10);
    assert_eq!(x.received(&mut net), []);
    let again = x.send(&mut net, &capable(Ack, vec![Object::MessageIdNack(theirs)]));
    assert_eq!(again[0].flows(), answers[1].flows());

    // A late tear removes nothing, but its sender has dropped the reservation.
    let again = x.send(&mut net, &numbered(PathTear, 9));
    assert_eq!(
        (kinds(&again), again.last().unwrap().flows()),
        (vec![Ack, Resv], answers[1].flows())
    );
    assert_eq!(dropped(&net, "dut", Dropped::OutOfOrder), 1);
    for _ in 0..4 {
        net.run_seconds(100);
        let list = Object::MessageIdList(MessageIdList { epoch: 5, ids: vec![10, 11] });
        let answer = x.send(&mut net, &capable(Srefresh, vec![list])).pop().unwrap();
        assert_eq!(answer.objects, [Object::MessageIdNack(id(11))]);
    }
    x.send(&mut net, &numbered(PathTear, 12));
    assert_eq!(net.rsvp("dut").sessions(), []);
}
