//! What the tests of the RSVP-TE speaker share.

use std::time::Duration;

use softpe_control::rsvp::view::{Dropped, Kind, Leaf, Session};
use softpe_sim::{Network, Sent};
use softpe_wire::rsvp::{Datagram, Message};

use crate::bgp_support::{AS, CLIENT, INTERNAL, bgp, service};

/// pe1, with port `a1`: the root of the tree `all`, and the reflector of its leaves.
pub fn root(rsvp: &str, tree: &str, leaves: &[u16]) -> String {
    let names = Vec::from_iter(leaves.iter().map(|number| format!("pe{number}")));
    let bgp = bgp(AS, &Vec::from_iter(names.iter().map(|name| (&**name, CLIENT))));
    let service = service(1, "a1", 1, "");
    format!(
        "[rsvp]\n{rsvp}\n{bgp}[[tree]]\nname = 'all'\nsignal = 'rsvp-te'\n{tree}\n\
         {service}send = [{{ tree = 'all' }}]\n"
    )
}

/// peN, with port `aN`.
pub fn leaf(rsvp: &str, number: u16) -> String {
    let service = service(1, &format!("a{number}"), number, "");
    format!("[rsvp]\n{rsvp}\n{}{service}", bgp(AS, &[("pe1", INTERNAL)]))
}

/// Every router runs RSVP with these keys, and no LDP.
pub fn started(mut net: Network, rsvp: &str, tree: &str, leaves: &[u16]) -> Network {
    net.start("pe1", &root(rsvp, tree, leaves));
    leaves.iter().for_each(|number| net.start(&format!("pe{number}"), &leaf(rsvp, *number)));
    net.start_rest(&format!("[rsvp]\n{rsvp}"));
    net.run_seconds(8);
    net
}

/// Who gets pe1's broadcast, and the links that it crosses, sorted.
pub fn flood(net: &mut Network) -> (String, String) {
    let trace = net.broadcast("a1");
    let mut links = trace.links();
    links.sort();
    (trace.receivers().join(" "), links.join(" "))
}

#[track_caller]
pub fn check(net: &mut Network, receivers: &str, links: &str) {
    assert_eq!(flood(net), (receivers.into(), links.into()));
}

/// Sends a broadcast every quarter of a millisecond. No port gets one twice, and those in `steady`
/// get all. Gives the number that `other` missed after it had begun to get them.
#[track_caller]
pub fn watch(net: &mut Network, milliseconds: u32, steady: &[&str], other: &str) -> u32 {
    let (mut has_begun, mut missed) = (false, 0);
    for step in 0..4 * milliseconds {
        let trace = net.broadcast("a1");
        let got = trace.receivers();
        assert!(got.is_sorted_by(|a, b| a < b), "{got:?} in step {step}");
        assert!(steady.iter().all(|port| got.contains(port)), "{got:?} in step {step}");
        has_begun |= got.contains(&other);
        missed += u32::from(has_begun && !got.contains(&other));
        net.run(Duration::from_micros(250));
    }
    missed
}

pub fn trees(net: &Network, router: &str) -> Vec<Session> {
    net.rsvp(router).sessions().into_iter().filter(|it| it.kind == Kind::P2mp).collect()
}

/// Of the newest tree that has it.
#[track_caller]
pub fn branch(net: &Network, router: &str, leaf: &str) -> Leaf {
    let leaves = net.rsvp(router).leaves().into_iter();
    leaves.rev().find(|it| it.kind == Kind::P2mp && it.leaf == net.id(leaf)).unwrap()
}

pub fn dropped(net: &Network, router: &str, reason: Dropped) -> u64 {
    net.rsvp(router).drops().iter().find(|it| it.reason == reason).map_or(0, |it| it.count)
}

pub fn messages(sent: &Sent) -> impl Iterator<Item = Message> {
    Datagram::decode(&sent.packet.payload).messages.into_iter().map(Result::unwrap)
}
