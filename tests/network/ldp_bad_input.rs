//! Peers that are broken, greedy or uninvited (RFC 5036 section 3.5.1.2).

use std::net::Ipv4Addr;
use std::time::Duration;

use softpe_control::ldp::view::Ignored;
use softpe_control::node::transport::{Action, Datagram, Protocol};
use softpe_sim::{LdpPeer, Network};
use softpe_wire::ldp::StatusCode::*;
use softpe_wire::ldp::{Fec, Hello, Initialization, LdpId, Message, PduWriter, Request, Unmapping};

use crate::support::*;

fn bytes(hex: &str) -> Vec<u8> {
    let digits = hex.replace(' ', "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

fn drops(net: &Network) -> Vec<(Ignored, u64)> {
    net.ldp("dut").drops().iter().map(|drop| (drop.reason, drop.count)).collect()
}

fn initialization(receiver: Ipv4Addr) -> Message {
    Message::Initialization(Initialization::new(LdpId::platform(receiver), 30, Vec::new()))
}

fn hello(lsr_id: Ipv4Addr, transport_address: Ipv4Addr) -> Vec<u8> {
    let mut writer = PduWriter::new(LdpId::platform(lsr_id));
    let transport_address = Some(transport_address.into());
    writer.push(&Message::Hello(Hello { transport_address, ..Hello::default() })).unwrap();
    writer.take()
}

#[track_caller]
fn assert_other_is_unharmed(net: &Network) {
    let other = neighbor(net, "dut", "other").unwrap();
    assert_eq!((other.reason, other.last_error), (None, None));
}

#[test]
fn a_bad_pdu_ends_its_own_session_with_the_exact_code() {
    for (pdu, code) in [
        ("0002 000e c6336403 0000 0201 0004 00000001", BadProtocolVersion),
        ("0001 000d c6336403 0000 0201 0004 000000", BadPduLength),
        ("0001 1001", BadPduLength),
        ("0001 000e c6336401 0000 0201 0004 00000001", BadLdpIdentifier),
        ("0001 000e c6336403 0001 0201 0004 00000001", BadLdpIdentifier),
    ] {
        let (mut net, mut x) = with_scripted_peer("[ldp]");
        assert_eq!(notified(&x.send_bytes(&mut net, &bytes(pdu))), [(code, true)], "{pdu}");
        assert!(x.is_closed() && !has_session(&net, "dut", "x"));
        assert_other_is_unharmed(&net);
    }
}

#[test]
fn a_bad_message_gets_the_exact_code_and_ends_the_session_only_if_that_is_fatal() {
    let (prefix, label) = ("0100 0008 02 0001 20 cb007101", "0200 0004 00000046");
    for (message, answer) in [
        ("3e00 0004 00000009".into(), Some((UnknownMessageType, false))),
        ("be00 0004 00000009".into(), None),
        ("0201 0040 00000009".into(), Some((BadMessageLength, true))),
        (format!("0400 0010 00000009 {prefix}"), Some((MissingMessageParameters, false))),
        (format!("0400 001c 00000009 {prefix} {label} 3e00 0000"), Some((UnknownTlv, false))),
        (format!("0400 001c 00000009 {prefix} {label} be00 0000"), None),
        (format!("0400 0018 00000009 {prefix} 0200 0040 00000046"), Some((BadTlvLength, true))),
        (
            format!("0400 0019 00000009 0100 0009 02 0001 21 cb00710100 {label}"),
            Some((MalformedTlvValue, true)),
        ),
        (format!("0400 0011 00000009 0100 0001 7f {label}"), Some((UnknownFec, false))),
        (format!("0400 0011 00000009 0100 0001 01 {label}"), Some((UnknownFec, false))),
        (
            format!("0400 0018 00000009 0100 0008 02 0002 20 20010db8 {label}"),
            Some((UnsupportedAddressFamily, false)),
        ),
        (
            format!("0300 001a 00000009 0101 0012 0002 20010db8 {}", "00".repeat(12)),
            Some((UnsupportedAddressFamily, false)),
        ),
    ] {
        let (mut net, mut x) = with_scripted_peer("[ldp]");
        let answers = notified(&x.send_raw(&mut net, &bytes(&message)));
        assert_eq!(answers, Vec::from_iter(answer), "{message}");
        let is_fatal = answer.is_some_and(|(_, is_fatal)| is_fatal);
        assert_eq!(
            (x.is_closed(), has_session(&net, "dut", "x")),
            (is_fatal, !is_fatal),
            "{message}"
        );
        let is_learned = binding(&net, "dut", "203.0.113.1/32").is_some();
        assert_eq!(is_learned, message.ends_with("be00 0000"), "{message}");
        assert_other_is_unharmed(&net);
    }
}

#[test]
fn a_session_begins_with_an_initialization_for_us() {
    let (mut net, mut x) = with_scripted_peer("[ldp]");
    for (first, code) in [
        (mapping("203.0.113.1/32", 70), Shutdown),
        (Message::KeepAlive, Shutdown),
        (initialization(net.id("other")), RejectedNoHello),
    ] {
        x.connect(&mut net);
        assert_eq!(notified(&x.send(&mut net, first)), [(code, true)]);
        assert!(x.is_closed());
    }
}

#[test]
fn a_connection_waits_a_little_for_its_hello_and_is_refused_without() {
    let mut net = Network::new("dut-x");
    net.start("dut", "[ldp]");
    let (mut x, opening) = (LdpPeer::new(&net, "x", "dut"), initialization(net.id("dut")));
    x.connect(&mut net);
    assert_eq!(x.send_all(&mut net, [opening.clone(), Message::KeepAlive]), []);
    net.run_seconds(7);
    assert_eq!(notified(&x.received(&mut net)), [(RejectedNoHello, true)]);
    assert_eq!(drops(&net), [(Ignored::ConnectionWithoutHello, 1)]);

    x.connect(&mut net);
    x.send_all(&mut net, [opening, Message::KeepAlive]);
    x.hello(&mut net);
    assert!(has_session(&net, "dut", "x"));
}

#[test]
fn a_customer_is_no_neighbor_even_at_a_configured_address() {
    let mut net = Network::new("dut-x");
    net.make_access("dut", "x");
    let service = r#"vpls = [{ name = "blue", ac = [{ interface = "x" }] }]"#;
    net.start("dut", &format!("{service}\nldp.neighbor = [{{ address = '@x', targeted = true }}]"));
    let mut x = LdpPeer::new(&net, "x", "dut");
    let mut writer = PduWriter::new(LdpId::platform(net.id("x")));
    writer.push(&Message::Hello(Hello { targeted: true, ..Hello::default() })).unwrap();
    x.send_datagram(&mut net, true, writer.take());
    x.hello(&mut net);
    x.connect(&mut net);
    let opening = initialization(net.id("dut"));
    assert_eq!(x.send_all(&mut net, [opening, Message::KeepAlive]), []);
    assert!(!has_session(&net, "dut", "x"));
    assert_eq!(drops(&net), [(Ignored::HelloNotFromCore, 1)]);
}

#[test]
fn bad_hellos_are_counted_and_displace_nobody() {
    let (mut net, mut x) =
        with_scripted_peer("ldp.neighbor = [{ address = '203.0.113.200', password = 'p' }]");
    let (other, nobody) = (net.id("other"), |n| Ipv4Addr::new(203, 0, 113, n));
    let conflicts =
        [hello(other, nobody(1)), hello(nobody(1), other), hello(nobody(200), nobody(1))];
    let unusable = [hello(net.id("dut"), nobody(1)), hello(nobody(1), Ipv4Addr::LOCALHOST)];
    let crowd = (1..=70).map(|n| hello(nobody(n), nobody(n)));
    for payload in conflicts.into_iter().chain(unusable).chain([vec![0, 1, 0]]).chain(crowd) {
        x.send_datagram(&mut net, false, payload);
    }
    use Ignored::*;
    assert_eq!(
        drops(&net),
        [(HelloMalformed, 1), (HelloUnusable, 2), (HelloConflict, 3), (HelloOverLimit, 7)]
    );
    assert!(has_session(&net, "dut", "x"));
    assert_other_is_unharmed(&net);
}

#[test]
fn a_peer_that_passes_a_limit_loses_its_session_and_its_state() {
    let address = |n: u32| Ipv4Addr::from_bits(0x0a00_0000 + n);
    let (mut net, mut x) = with_scripted_peer("[ldp]");
    let prefix = |n| mapping(&format!("{}/32", address(n)), 70);
    assert_eq!(x.send_all(&mut net, (0..100_000).map(prefix)), []);
    assert_eq!(notified(&x.send(&mut net, prefix(100_000))), [(Shutdown, true)]);
    assert_says(neighbor(&net, "dut", "x").unwrap().reason, "more than 100000 prefixes");
    assert_eq!(net.ldp("dut").bindings().len(), 2);

    x.establish(&mut net, &[]);
    let addresses = (0..16_384).map(|n| address(n).into()).collect();
    assert_eq!(notified(&x.send(&mut net, Message::Address { addresses })), [(Shutdown, true)]);
    assert_other_is_unharmed(&net);
}

#[test]
fn a_peer_cannot_have_its_tables_searched_without_end() {
    let (mut net, mut x) = with_scripted_peer("[ldp]");
    let wildcard = Message::LabelRelease(Unmapping::new(Fec::Wildcard, Some(label(70))));
    assert_eq!(x.send_all(&mut net, vec![wildcard.clone(); 1024]), []);
    x.idle(&mut net, 1);
    assert_eq!(x.send_all(&mut net, vec![wildcard.clone(); 10]), []);
    assert_eq!(notified(&x.send_all(&mut net, vec![wildcard; 2])), [(Shutdown, true)]);
    assert_says(neighbor(&net, "dut", "x").unwrap().reason, "too many wildcards");
    assert_other_is_unharmed(&net);
}

#[test]
fn neighbors_beyond_the_limit_are_counted_and_displace_nobody() {
    let names = Vec::from_iter((0..17).map(|n| format!("x{n}")));
    let chains = String::from_iter(names.iter().map(|name| format!(" dut-{name}")));
    let mut net = Network::new(&format!("other-dut{chains}"));
    net.start("other", "[ldp]");
    net.start("dut", "[ldp]");
    net.settle();
    net.conditions.delay = Duration::ZERO..=Duration::ZERO;
    for (link, name) in (0..).zip(&names) {
        for id in (0..64).map(|n| Ipv4Addr::new(240, 0, link, n)) {
            let (source, destination) = (Ipv4Addr::UNSPECIFIED, [224, 0, 0, 2].into());
            let datagram = Datagram { source, ifindex: 1, destination, payload: hello(id, id) };
            net.act(name, Protocol::Ldp, Action::Send(datagram));
        }
    }
    net.settle();
    assert_eq!(net.ldp("dut").neighbors().len(), 1024);
    assert_eq!(drops(&net), [(Ignored::HelloOverLimit, 17 * 64 - 1023)]);
    net.run_seconds(16);
    assert_eq!(net.ldp("dut").neighbors().len(), 1);
    assert_other_is_unharmed(&net);
}

#[test]
fn a_peer_that_stops_reading_holds_up_nobody_and_is_let_go() {
    let (mut net, mut x) = with_scripted_peer("[ldp]");
    net.deafen("x", true);
    let request = Message::LabelRequest(Request::new(fec("198.51.100.1/32")));
    x.send_all(&mut net, vec![request; 1000]);
    net.route("dut", "203.0.113.1/32", &["x"]);
    x.send(&mut net, mapping("203.0.113.1/32", 70));
    assert!(binding(&net, "other", "203.0.113.1/32").is_some());
    assert!(neighbor(&net, "dut", "x").unwrap().backlog_bytes > 30_000);
    x.idle(&mut net, 41);
    assert_says(neighbor(&net, "dut", "x").unwrap().reason, "does not read");
    assert_other_is_unharmed(&net);
}

#[test]
fn mangled_messages_harm_no_other_session() {
    let (mut net, mut x) = with_scripted_peer("[ldp]");
    net.route("dut", "203.0.113.1/32", &["x"]);
    let mut random = fastrand::Rng::with_seed(5036);
    let mut closings = 0;
    for _ in 0..600 {
        let kind = random.choice(["0400", "0401", "0402", "0403", "0404", "0001", "0301"]).unwrap();
        let mut message = bytes(&format!(
            "{kind} 0018 00000009 0100 0008 02 0001 20 cb007101 0200 0004 00000046"
        ));
        for _ in 0..random.u8(..3) {
            let at = random.usize(..message.len());
            message[at] ^= 1 << random.u8(..8);
        }
        x.hello(&mut net);
        x.send_raw(&mut net, &message);
        if x.is_closed() {
            closings += 1;
            x.establish(&mut net, &[]);
        }
    }
    assert!((30..450).contains(&closings), "{closings}");
    assert_other_is_unharmed(&net);
}
