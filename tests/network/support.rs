//! What the tests share.

use softpe_control::ldp::view::{Binding, Neighbor};
use softpe_control::model::view::State;
use softpe_sim::{LdpPeer, Network};
use softpe_wire::Label;
use softpe_wire::ldp::{Fec, Mapping, Message, Prefix, StatusCode};

/// The service `blue` on one port, with a static pseudowire to another PE.
pub fn blue(port: &str, peer: &str) -> String {
    format!(
        r#"
        [[vpls]]
        name = "blue"
        ac = [{{ interface = "{port}" }}]
        pw = [{{ peer = "@{peer}", in-label = 100, out-label = 100 }}]
        "#
    )
}

/// Runs LDP everywhere, with port `a` of pe1 and port `b` of pe2 in `blue`.
pub fn blue_over_ldp(mut net: Network) -> Network {
    net.start("pe1", &format!("[ldp]{}", blue("a", "pe2")));
    net.start("pe2", &format!("[ldp]{}", blue("b", "pe1")));
    net.start_rest("[ldp]");
    net.settle();
    net
}

/// `other-dut-x`, where softpe runs on the first two and the test plays `x`, whose session is up.
pub fn with_scripted_peer(dut: &str) -> (Network, LdpPeer) {
    let mut net = Network::new("other-dut-x");
    net.start("other", "[ldp]");
    net.start("dut", dut);
    net.settle();
    let mut x = LdpPeer::new(&net, "x", "dut");
    x.establish(&mut net, &[]);
    (net, x)
}

pub fn is_connected(net: &mut Network) -> bool {
    net.broadcast("a").receivers() == ["b"] && net.broadcast("b").receivers() == ["a"]
}

pub fn neighbor(net: &Network, router: &str, peer: &str) -> Option<Neighbor> {
    net.ldp(router).neighbors().into_iter().find(|it| it.lsr_id == net.id(peer))
}

pub fn has_session(net: &Network, router: &str, peer: &str) -> bool {
    neighbor(net, router, peer).is_some_and(|neighbor| neighbor.state == State::Up)
}

/// `to` is a prefix, or the name of a router.
pub fn binding(net: &Network, router: &str, to: &str) -> Option<Binding> {
    let fec = if to.contains('/') { to.into() } else { format!("{}/32", net.id(to)) };
    net.ldp(router).bindings().into_iter().find(|binding| binding.fec == fec)
}

pub fn local_label(net: &Network, router: &str, to: &str) -> Option<Label> {
    binding(net, router, to)?.local_label
}

pub fn label(value: i64) -> Label {
    value.try_into().unwrap()
}

pub fn fec(prefix: &str) -> Fec {
    let (address, length) = prefix.split_once('/').unwrap();
    Fec::Prefix(Prefix::new(address.parse().unwrap(), length.parse().unwrap()).unwrap())
}

pub fn mapping(prefix: &str, value: i64) -> Message {
    Message::LabelMapping(Mapping::new(fec(prefix), label(value)))
}

/// The code and the E bit of each notification.
pub fn notified(messages: &[Message]) -> Vec<(StatusCode, bool)> {
    let status = |message: &Message| match message {
        Message::Notification(it) => Some((it.status.code, it.status.fatal)),
        _ => None,
    };
    messages.iter().filter_map(status).collect()
}

#[track_caller]
pub fn assert_says(text: Option<String>, part: &str) {
    assert!(text.as_ref().is_some_and(|text| text.contains(part)), "{text:?} lacks {part:?}");
}
