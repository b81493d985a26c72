//! What the RSVP speaker cannot use.

use softpe_control::model::Model;
use softpe_control::node::transport::{Action, Packet, Protocol};
use softpe_control::rsvp::view::Dropped;
use softpe_sim::{Network, RsvpPeer};
use softpe_wire::rsvp::*;

use crate::rsvp_others::{error, lsp_path, resv, rig, tree_path};
use crate::rsvp_support::{check, dropped, leaf, messages, root};
use crate::support::label;

#[test]
fn unknown_objects_are_treated_by_their_class_bits() {
    let (mut net, x, y) = rig();
    let unknown = |class| Object::Other(RawObject { class, c_type: 1, contents: vec![7; 4] });
    let path = lsp_path(&net, &x, "y", 1, &[unknown(0x7e)]);
    let refusal = ErrorCode { code: ErrorCode::UNKNOWN_CLASS, value: 0x7e01 };
    assert_eq!(error(&x.send(&mut net, &path)), Some(refusal));
    assert_eq!((y.received(&mut net), dropped(&net, "dut", Dropped::UnknownObject)), (vec![], 1));

    let path = lsp_path(&net, &x, "y", 1, &[unknown(0xbe), unknown(0xfe)]);
    assert_eq!(x.send(&mut net, &path), []);
    let onward = y.received(&mut net).remove(0);
    assert!(onward.objects.contains(&unknown(0xfe)) && !onward.objects.contains(&unknown(0xbe)));

    let mut answer = resv(&y, &onward, label(77));
    answer.objects.splice(3..3, [unknown(0xbd), unknown(0xfd)]);
    y.send(&mut net, &answer);
    let back = x.received(&mut net).remove(0);
    assert!(back.objects.contains(&unknown(0xfd)) && !back.objects.contains(&unknown(0xbd)));
}

#[test]
fn faults_are_counted_and_leave_no_state() {
    let (mut net, x, _) = rig();
    let path = lsp_path(&net, &x, "dut", 1, &[]);
    let bytes = path.encode().unwrap();
    let mut flipped = bytes.clone();
    flipped[20] ^= 1;
    let mut bare = path.clone();
    bare.objects.retain(|object| object.class() != Class::LabelRequest);
    for (bytes, why) in [
        (&flipped[..], Dropped::BadChecksum),
        (&bytes[..bytes.len() - 4], Dropped::BadLength),
        (&bare.encode().unwrap(), Dropped::Malformed),
    ] {
        assert_eq!((x.send_bytes(&mut net, bytes), dropped(&net, "dut", why)), (vec![], 1));
    }
    let forwarded = x.send_packet(&mut net, Packet { ttl: 254, ..x.packet(&path) });
    assert_eq!(error(&forwarded), Some(ErrorCode::NON_RSVP_ROUTER));

    let required = Object::RequiredAttributes(Attributes::new(AttributeFlags::INTEGRITY));
    let large = Object::Other(RawObject { class: 0xfe, c_type: 1, contents: vec![0; 1100] });
    for (object, code) in [
        (required, ErrorCode::UNSUPPORTED_INTEGRITY),
        (Object::ExplicitRoute(Vec::new()), ErrorCode::BAD_EXPLICIT_ROUTE),
        (Object::RecordRoute(vec![RecordedHop::new(net.id("dut"))]), ErrorCode::ROUTING_LOOP),
        (large, ErrorCode { code: ErrorCode::SYSTEM, value: 0 }),
    ] {
        let path = lsp_path(&net, &x, "dut", 1, &[object]);
        assert_eq!(error(&x.send(&mut net, &path)), Some(code));
    }
    assert_eq!(net.rsvp("dut").sessions(), []);
}

#[test]
fn neighbours_are_limited_and_one_link_cannot_take_every_place() {
    let mut net = Network::new("a-dut-b c-dut-d dut-e");
    net.start("dut", "[rsvp]");
    let hello = Hello { ack: true, source_instance: 1, destination_instance: 0 };
    let hello = Message::new(MessageType::Hello, vec![Object::Hello(hello)]);
    for (router, known) in [("a", 256), ("b", 512), ("c", 768), ("d", 1024), ("e", 1024)] {
        let packet = RsvpPeer::new(&mut net, router, "dut").packet(&hello);
        for number in 1..=260 {
            // These stay in memory.
            let packet = Packet { source: (0xc612_0000_u32 + number).into(), ..packet.clone() };
            net.act(router, Protocol::Rsvp, Action::SendPacket(packet));
        }
        net.settle();
        assert_eq!(net.rsvp("dut").neighbors().len(), known);
    }
    assert_eq!(dropped(&net, "dut", Dropped::OverLimit), 5 * 260 - 1024);
}

#[test]
fn refusals_do_not_pile_up_for_a_neighbour_that_acknowledges_none() {
    let (mut net, x, _) = rig();
    let path = lsp_path(&net, &x, "dut", 1, &[Object::ExplicitRoute(Vec::new())]);
    let packet = x.packet(&Message { refresh_reduction: true, ..path });
    (0..300).for_each(|_| net.act("x", Protocol::Rsvp, Action::SendPacket(packet.clone())));
    net.settle();
    assert_eq!(net.rsvp("dut").neighbors()[0].backlog, 0);
    assert_eq!(x.received(&mut net).iter().filter(|it| it.error_spec().is_some()).count(), 300);
}

/// The bandwidth that one leaf takes and gives back must not make the other ask again for ever.
#[test]
fn a_leaf_whose_path_fits_no_link_and_one_without_bandwidth_are_both_refused() {
    let (mut net, x, _) = rig();
    net.limit_bandwidth("dut", "y", "1M");
    net.reload("dut", "[rsvp]");
    let mut route = Vec::from_iter(["dut", "m"].map(|it| ExplicitHop::strict(net.address(it))));
    route.extend((1..=100).map(|host| ExplicitHop::loose([203, 0, 113, host].into())));
    let large = Object::Other(RawObject { class: 0xfe, c_type: 1, contents: vec![0; 900] });
    let leaves = ["a", "y"].map(|router| Object::SubLsp(net.id(router)));
    let mut path = tree_path(&net, &x, &[Object::ExplicitRoute(route), large], &leaves);
    let tspec = path.objects.iter_mut().find(|it| it.class() == Class::SenderTspec).unwrap();
    *tspec = Object::SenderTspec(TrafficSpec::sender(2_000_000, 1500));
    let errors = Vec::from_iter(x.send(&mut net, &path).chunks(1).filter_map(error));
    let too_long = ErrorCode { code: ErrorCode::SYSTEM, value: 0 };
    assert_eq!(errors, [too_long, ErrorCode::BANDWIDTH_UNAVAILABLE]);
    assert!(net.rsvp("dut").interfaces().iter().all(|it| it.reserved_bandwidth == 0));
}

#[test]
fn garbage_disturbs_no_tree_and_leaves_nothing() {
    let mut net = Network::new("pe1-dut-pe2 x-dut-pe3");
    net.start("pe1", &root("", "", &[2, 3]));
    [2, 3].iter().for_each(|number| net.start(&format!("pe{number}"), &leaf("", *number)));
    net.start("dut", "[rsvp]");
    let x = RsvpPeer::new(&mut net, "x", "dut");
    let real = net.watch_rsvp(|net| net.run_seconds(8));
    let before = (net.rsvp("dut").sessions(), net.show("dut", Model::labels).len());

    let leaves = ["pe2", "dut", "pe3"].map(|router| Object::SubLsp(net.id(router)));
    let explicit = Object::ExplicitRoute(vec![ExplicitHop::loose(net.id("pe3"))]);
    let mut samples = vec![
        tree_path(&net, &x, &[], &leaves),
        tree_path(&net, &x, std::slice::from_ref(&explicit), &leaves),
        lsp_path(&net, &x, "pe2", 1, &[explicit]),
    ];
    // A Path for the real tree would reroute it, as any core neighbour may.
    let is_safe = |it: &Message| it.kind != MessageType::Path && it.kind != MessageType::Hello;
    let others = Vec::from_iter(real.iter().flat_map(messages).filter(is_safe));
    let pool = Vec::from_iter(samples.iter().flat_map(|it| it.objects.clone()));
    samples.extend(others.into_iter().step_by(7));
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..3000 {
        let among = if random.bool() { 3 } else { samples.len() };
        let mut message = samples[random.usize(..among)].clone();
        for _ in 0..random.usize(..3) {
            let at = random.usize(..=message.objects.len());
            let end = message.objects.len().min(at + random.usize(..2));
            let new = random.choice(&pool).filter(|_| random.bool()).cloned();
            message.objects.splice(at..end, new);
        }
        if random.u8(..4) == 0 {
            message.kind = random.u8(2..=7).into();
        }
        let mut payload = message.encode().unwrap();
        for _ in 0..random.usize(..3) {
            let at = random.usize(..payload.len());
            payload[at] = random.u8(..);
        }
        // No checksum, so that the damage gets through.
        if round % 16 != 0 {
            payload[2..4].fill(0);
        }
        let packet = Packet { payload, ttl: 255 - u8::from(round % 16 == 1), ..x.packet(&message) };
        net.act("x", Protocol::Rsvp, Action::SendPacket(packet));
        if round % 100 == 0 {
            net.settle();
            check(&mut net, "a2 a3", "dut>pe2 dut>pe3 pe1>dut");
        }
    }
    net.settle();
    assert!(net.rsvp("dut").sessions().len() > before.0.len() + 20);
    assert!(net.rsvp("dut").drops().len() >= 7, "{:?}", net.rsvp("dut").drops());
    // Some of it asked for the longest lifetime, which the link's loss cuts short.
    net.cut("dut", "x");
    net.run_seconds(5);
    check(&mut net, "a2 a3", "dut>pe2 dut>pe3 pe1>dut");
    assert_eq!((net.rsvp("dut").sessions(), net.show("dut", Model::labels).len()), before);
}
