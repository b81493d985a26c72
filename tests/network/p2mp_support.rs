//! What the tests of P2MP pseudowires share. PE N has the ports `blueN` and `redN`.

use std::time::Duration;

use softpe_control::ldp::view::FecKind;
use softpe_sim::{Network, frame, mac};
use softpe_wire::Mac;

use crate::signal::Signal;

pub const SERVICES: [&str; 2] = ["blue", "red"];

pub fn trees(by: Signal) -> String {
    let tree = |name| format!("[[tree]]\nname = '{name}'\nsignal = '{}'\n", by.word());
    format!("{}{}{}control-word = true\n", by.sections(), tree("all"), tree("other"))
}

/// A service on one of `count` fully meshed PEs, with more keys.
pub fn service(name: &str, pe: usize, count: usize, more: &str) -> String {
    let id = if name == "blue" { 7 } else { 8 };
    let pws = (1..=count).filter(|peer| *peer != pe);
    let pws = String::from_iter(pws.map(|peer| format!("{{ peer = '@pe{peer}', pw-id = {id} }},")));
    let ac = format!("{{ interface = '{name}{pe}' }}");
    format!("[[vpls]]\nname = '{name}'\nac = [{ac}]\npw = [{pws}]\n{more}\n")
}

/// The key `send`, for trees and the numbers of their PEs.
pub fn send(trees: &[(&str, &[usize])]) -> String {
    let entries = trees.iter().filter(|(_, pes)| !pes.is_empty()).map(|(tree, pes)| {
        let peers = Vec::from_iter(pes.iter().map(|pe| format!("@pe{pe}")));
        format!("{{ tree = '{tree}', peers = {peers:?} }},")
    });
    format!("send = [{}]", String::from_iter(entries))
}

/// Both services, each with more keys.
pub fn both(by: Signal, pe: usize, count: usize, blue: &str, red: &str) -> String {
    [trees(by), service("blue", pe, count, blue), service("red", pe, count, red)].concat()
}

/// The ports that get a broadcast. None may be another service's, get it twice or get it changed.
#[track_caller]
pub fn flood(net: &mut Network, port: &str) -> String {
    let (trace, service) = (net.broadcast(port), port.trim_end_matches(char::is_numeric));
    let receivers = trace.receivers();
    assert!(receivers.iter().all(|it| it.starts_with(service)), "{port} leaks to {receivers:?}");
    assert!(receivers.is_sorted_by(|a, b| a < b), "{port} arrives twice: {receivers:?}");
    assert!(!receivers.contains(&port), "{port} gets its own frame");
    assert!(trace.deliveries.iter().all(|it| it.frame == frame(Mac::BROADCAST, mac(port))));
    receivers.join(" ")
}

/// Lets time pass in small steps, with a [`flood`] from each port after each.
#[track_caller]
pub fn watch(net: &mut Network, ports: &[&str], milliseconds: u64) {
    for _ in 0..2 * milliseconds {
        for port in ports {
            flood(net, port);
        }
        net.run(Duration::from_micros(500));
    }
}

/// The links that a broadcast crosses, sorted and once for each copy.
pub fn links(net: &mut Network, port: &str) -> String {
    let mut links = net.broadcast(port).links();
    links.sort();
    links.join(" ")
}

/// Why a router's P2MP pseudowires are down.
pub fn reasons(net: &Network, router: &str) -> Option<String> {
    let all =
        net.ldp(router).bindings().into_iter().filter(|it| it.kind == FecKind::P2mpPseudowire);
    all.filter_map(|it| Some(format!("{}: {}", it.fec, it.reason?))).reduce(|a, b| a + "; " + &b)
}
