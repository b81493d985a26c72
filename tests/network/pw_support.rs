//! What the tests of signalled pseudowires share.

use softpe_control::model::Model;
use softpe_control::model::view::Pseudowire;
use softpe_sim::{Network, frame, mac};
use softpe_wire::Mac;

pub const ID: &str = "pw-id = 7";

/// The service `blue` on port `a`, with more keys for it and the keys of its pseudowire.
pub fn pe1(service: &str, keys: &str) -> String {
    pe("{ interface = 'a' }", service, &format!("{{ peer = '@pe2', {keys} }}"))
}

/// The same on port `b`.
pub fn pe2(service: &str, keys: &str) -> String {
    pe("{ interface = 'b' }", service, &format!("{{ peer = '@pe1', {keys} }}"))
}

pub fn pe(acs: &str, service: &str, pws: &str) -> String {
    format!("[ldp]\n[[vpls]]\nname = 'blue'\n{service}\nac = [{acs}]\npw = [{pws}]\n")
}

pub fn pair(pe1: &str, pe2: &str) -> Network {
    seeded_pair(0, pe1, pe2)
}

pub fn seeded_pair(seed: u64, pe1: &str, pe2: &str) -> Network {
    let mut net = Network::seeded(seed, "pe1-p-pe2");
    net.start("pe1", pe1);
    net.start("p", "[ldp]");
    net.start("pe2", pe2);
    net.settle();
    net
}

/// A router's first pseudowire.
pub fn pw(net: &mut Network, router: &str) -> Pseudowire {
    net.show(router, Model::pseudowires).remove(0)
}

/// The ports that get a broadcast, each of which must get it unchanged.
#[track_caller]
pub fn reached(net: &mut Network, port: &str) -> String {
    let trace = net.broadcast(port);
    for copy in &trace.deliveries {
        assert_eq!(copy.frame, frame(Mac::BROADCAST, mac(port)), "from {port} to {}", copy.port);
    }
    trace.receivers().join(" ")
}

#[track_caller]
pub fn assert_carries(net: &mut Network) {
    let reasons = ["pe1", "pe2"].map(|router| pw(net, router).reason);
    assert_eq!([reached(net, "a"), reached(net, "b")], ["b", "a"], "{reasons:?}");
}

#[track_caller]
pub fn assert_silent(net: &mut Network) {
    assert!(net.broadcast("a").crossings.is_empty() && net.broadcast("b").crossings.is_empty());
}

/// The member against which a router has learned a station.
pub fn learned(net: &mut Network, router: &str, station: &str) -> Option<String> {
    let all = net.engine(router).macs();
    let views = net.show(router, |model, _| model.macs(&all));
    views.into_iter().find(|it| it.mac == mac(station)).map(|it| it.member)
}
