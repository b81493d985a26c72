//! BGP, LDP and RSVP: two neighbours say anything. The samples are what real ones say.

use softpe_control::node::transport::Protocol;
use softpe_sim::{BgpPeer, LdpPeer, Network, RsvpPeer};
use softpe_wire::bgp::{Family, Open};
use softpe_wire::ldp::Capability::{DynamicAnnouncement, P2mp, P2mpPw, TypedWildcard};
use softpe_wire::u16_at;

use crate::script::{self, Step};
use crate::stage::{self, ALL, PEERS, Parts};

const BGP_KEEPALIVE: u8 = 4;

/// What the peers write while services come up, and while `x` then takes them down.
fn written(protocol: Protocol) -> Vec<(u8, Vec<u8>)> {
    let written = stage::network(&[], ALL).watch_connections(play).into_iter();
    let theirs = written.filter(|(_, by, _)| *by == protocol);
    theirs.filter_map(|(router, _, bytes)| Some((peer(&router)?, bytes))).collect()
}

fn peer(router: &str) -> Option<u8> {
    PEERS.iter().position(|it| *it == router).map(|it| it as u8)
}

fn play(net: &mut Network) {
    stage::perform(net);
    net.reload("x", "[ldp]\n[rsvp]\n[bgp]\nasn = 1\nneighbor = [{ address = '@dut', asn = 1 }]");
    net.run_seconds(1);
}

/// Cuts bytes into units whose length is at `at`, and leaves out `more` of their octets.
fn units(mut bytes: &[u8], at: usize, more: usize) -> Vec<&[u8]> {
    let mut units = Vec::new();
    while let Some(len) = u16_at(bytes, at) {
        let unit;
        (unit, bytes) = bytes.split_at(usize::from(len) + more);
        units.push(unit);
    }
    units
}

/// Those that open a session are samples by themselves, since a script has its session already.
fn samples(steps: Vec<(u8, Vec<u8>)>, opens: impl Fn(&[u8]) -> bool) -> Vec<Vec<u8>> {
    let (openings, mut rest): (Vec<_>, Vec<_>) = steps.into_iter().partition(|it| opens(&it.1));
    rest.insert(rest.len() * 3 / 4, (4, Vec::new()));
    [script::samples(&openings), script::samples(&rest)].concat()
}

pub fn bgp_samples() -> Vec<Vec<u8>> {
    let mut steps = Vec::new();
    for (who, bytes) in written(Protocol::Bgp) {
        steps.extend(units(&bytes, 16, 0).iter().map(|message| (who, message[18..].to_vec())));
    }
    samples(steps, |message| [1, 3].contains(&message[0]))
}

pub fn ldp_samples() -> Vec<Vec<u8>> {
    let mut steps = Vec::new();
    for (who, bytes) in written(Protocol::Ldp) {
        let messages = units(&bytes, 2, 4).into_iter().flat_map(|pdu| units(&pdu[10..], 2, 4));
        steps.extend(messages.map(|message| (who, [&message[..2], &message[4..]].concat())));
    }
    samples(steps, |message| message[..2] == [2, 0])
}

pub fn rsvp_samples() -> Vec<Vec<u8>> {
    let sent = stage::network(&[], ALL).watch_rsvp(play).into_iter();
    samples(sent.filter_map(|it| Some((peer(&it.from)?, it.packet.payload))).collect(), |_| false)
}

/// Plays a script, and then the peers fall silent: all that they made must go.
fn run<P>(
    input: &[u8],
    parts: Parts,
    begin: impl Fn(&mut Network, &str) -> P,
    act: impl Fn(&mut Network, &mut P, Step, &str),
) {
    let mut net = stage::network(&["dut"], parts);
    net.settle();
    let mut peers = PEERS.map(|name| begin(&mut net, name));
    for step in script::read(input) {
        let who = usize::from(step.how & 1);
        if step.body.is_empty() {
            stage::check(&mut net);
            net.run_seconds((step.how % 16).into());
        } else {
            act(&mut net, &mut peers[who], step, PEERS[who]);
        }
    }
    stage::check(&mut net);
    PEERS.iter().for_each(|name| net.cut("dut", name));
    net.run_seconds(100);
    stage::check(&mut net);
    let (routes, bindings) =
        (net.bgp("dut").routes(None, usize::MAX).routes, net.ldp("dut").bindings());
    assert!(routes.iter().all(|route| route.neighbor.is_none()), "{routes:?}");
    assert!(bindings.iter().all(|binding| binding.remote.is_empty()), "{bindings:?}");
}

pub fn bgp(input: &[u8]) {
    let begin = |net: &mut Network, name: &str| {
        let mut peer = BgpPeer::connect(net, name, "dut");
        peer.establish(net, &Open::new(1, 90, net.id(name), Family::KNOWN));
        peer
    };
    run(input, ALL, begin, |net, peer, step, name| {
        if peer.is_closed() {
            // The script may try its hand at an OPEN.
            *peer = BgpPeer::connect(net, name, "dut");
        }
        let keepalive = Step { how: 0, body: &[BGP_KEEPALIVE] };
        peer.send_bytes(net, [step.bgp(), keepalive.bgp()].concat());
    });
}

pub fn ldp(input: &[u8]) {
    let begin = |net: &mut Network, name: &str| {
        let mut peer = LdpPeer::new(net, name, "dut");
        peer.establish(net, &[DynamicAnnouncement, P2mp, TypedWildcard, P2mpPw]);
        peer
    };
    run(input, Parts { bgp: false, ..ALL }, begin, |net, peer, step, name| {
        let pdu = step.ldp(net.id(name).octets());
        if step.body.starts_with(&[1, 0]) {
            return peer.send_datagram(net, step.how & 2 != 0, pdu);
        }
        peer.hello(net);
        if peer.is_closed() {
            peer.connect(net);
        }
        peer.send_bytes(net, &pdu);
    });
}

pub fn rsvp(input: &[u8]) {
    let begin = |net: &mut Network, name: &str| RsvpPeer::new(net, name, "dut");
    run(input, Parts { ldp: false, ..ALL }, begin, |net, peer, step, _| {
        peer.send_bytes(net, &step.rsvp());
    });
}
