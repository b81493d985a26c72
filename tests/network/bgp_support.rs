//! What the BGP tests share.

use softpe_control::bgp::view::{Neighbor, Route};
use softpe_control::model::Model;
use softpe_control::model::view::{Pseudowire, State};
use softpe_sim::{BgpPeer, Network};
use softpe_wire::bgp::{
    Attributes, ErrorCode, ExtendedCommunity, Family, LabelBlock, Layer2Info, Message, Nlri, Open,
};

use crate::support::label;

pub const AS: u32 = 65000;
pub const CLIENT: &str = "asn = 65000, reflector-client = true";
pub const INTERNAL: &str = "asn = 65000";

/// `[bgp]`, with each neighbour's name and further keys.
pub fn bgp(asn: u32, neighbors: &[(&str, &str)]) -> String {
    let entry = |(name, keys): &(&str, &str)| format!("{{ address = '@{name}', {keys} }}");
    let neighbors = Vec::from_iter(neighbors.iter().map(entry)).join(", ");
    format!("[bgp]\nasn = {asn}\nneighbor = [{neighbors}]\n")
}

/// A service on one port, whose route target is 65000:`number`.
pub fn service(number: u32, port: &str, ve_id: u16, keys: &str) -> String {
    format!(
        "[[vpls]]
        name = 's{number}'
        ac = [{{ interface = '{port}' }}]
        bgp = {{ rd = '{ve_id}:{number}', route-target = '{AS}:{number}', ve-id = {ve_id}, {keys} }}
        "
    )
}

pub fn neighbor(net: &Network, router: &str, peer: &str) -> Neighbor {
    net.bgp(router).neighbors().into_iter().find(|it| it.address == net.id(peer)).unwrap()
}

pub fn is_up(net: &Network, router: &str, peer: &str) -> bool {
    neighbor(net, router, peer).state == State::Up
}

pub fn routes(net: &Network, router: &str, name: &str) -> Vec<Route> {
    net.bgp(router).routes(Some(name), usize::MAX).routes
}

pub fn open(net: &Network, router: &str, asn: u32, families: &[Family]) -> Open {
    Open::new(asn, 90, net.id(router), families.iter().copied())
}

/// A scripted peer of `dut` in all families but route target constraint, with its session up.
pub fn scripted(net: &mut Network, router: &str, asn: u32) -> BgpPeer {
    let mut peer = BgpPeer::connect(net, router, "dut");
    peer.establish(net, &open(net, router, asn, &Family::KNOWN[1..]));
    assert!(is_up(net, "dut", router));
    peer
}

/// A block for VE IDs 1 to 8, from label 800.
pub fn block(rd: u32, ve_id: i64) -> Nlri {
    let (rd, ve_id) = (format!("9:{rd}").parse().unwrap(), ve_id.try_into().unwrap());
    Nlri::LabelBlock(LabelBlock { rd, ve_id, offset: 1, size: 8, base: label(800) })
}

pub fn attributes(number: u32) -> Attributes {
    with_info(number, Layer2Info::vpls(1500))
}

pub fn with_info(number: u32, info: Layer2Info) -> Attributes {
    let target = ExtendedCommunity::RouteTarget(format!("{AS}:{number}").parse().unwrap());
    let extended_communities = vec![target, ExtendedCommunity::Layer2Info(info)];
    Attributes { local_pref: Some(100), extended_communities, ..Attributes::default() }
}

/// Announces a route with the router `pe` as its next hop.
pub fn announce(
    net: &mut Network,
    peer: &mut BgpPeer,
    pe: &str,
    route: &Nlri,
    attributes: &Attributes,
) -> Vec<Message> {
    let next_hop = net.id(pe).into();
    peer.send(net, |out| out.announce(next_hop, attributes, [route]).unwrap())
}

pub fn announced(messages: &[Message]) -> Vec<(Nlri, Attributes)> {
    let mut all = Vec::new();
    for message in messages {
        let Message::Update(update) = message else { continue };
        let routes = update.announced.iter().flat_map(|it| &it.routes);
        all.extend(routes.map(|route| (route.clone(), update.attributes.clone())));
    }
    all
}

pub fn withdrawn(messages: &[Message]) -> Vec<Nlri> {
    let of =
        |it: &Message| if let Message::Update(it) = it { it.withdrawn.clone() } else { vec![] };
    messages.iter().flat_map(of).collect()
}

pub fn notified(messages: &[Message]) -> Option<(ErrorCode, &[u8])> {
    messages.iter().find_map(|message| match message {
        Message::Notification(it) => Some((it.code, &it.data[..])),
        _ => None,
    })
}

pub fn pe(services: &str) -> String {
    format!("[ldp]\n{}{services}", bgp(AS, &[("rr", INTERNAL)]))
}

/// Three PEs around a P router that is their reflector.
pub fn reflected(services: [&str; 3]) -> Network {
    let mut net = Network::new("pe1-rr-pe2 rr-pe3");
    let clients = ["pe1", "pe2", "pe3"].map(|name| (name, CLIENT));
    net.start("rr", &format!("[ldp]\n{}", bgp(AS, &clients)));
    clients.iter().zip(services).for_each(|((name, _), services)| net.start(name, &pe(services)));
    net.run_seconds(3);
    net
}

pub fn pws(net: &mut Network, router: &str) -> Vec<Pseudowire> {
    net.show(router, Model::pseudowires)
}
