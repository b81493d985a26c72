//! What the tests of selective trees share.

use std::time::Duration;

use softpe_control::bgp::streams::Stream;
pub use softpe_sim::datagram;
use softpe_sim::{Network, Trace};

use crate::bgp_support::{AS, CLIENT, INTERNAL, bgp, service};
use crate::signal::Signal;

pub const PES: [&str; 4] = ["pe1", "pe2", "pe3", "pe4"];
pub const ALL: &str = "{ tree = 'all' }";

/// A source and a group.
pub type Channel = (&'static str, &'static str);

pub const NEWS: Channel = ("203.0.113.1", "239.1.1.1");
pub const FILM: Channel = ("203.0.113.1", "239.1.1.2");
pub const NEWS6: Channel = ("2001:db8::1", "ff15::1");

/// A `send` entry on the tree `hd`.
pub fn on_hd((source, group): Channel) -> String {
    format!("{{ tree = 'hd', source = '{source}', group = '{group}' }}")
}

pub fn signal(by: Signal) -> String {
    format!("signal = '{}'", by.word())
}

/// The sections of a PE with the tree `hd`, which has these keys, and the tree `all`, which is
/// RSVP-TE's if that is.
pub fn head(hd: &str) -> String {
    let by = if hd.contains(Signal::RsvpTe.word()) { Signal::RsvpTe } else { Signal::Mldp };
    let trees = format!("[[tree]]\nname = 'all'\n{}\n[[tree]]\nname = 'hd'\n{hd}\n", signal(by));
    format!("{}{}{trees}", by.sections(), bgp(AS, &[("p", INTERNAL)]))
}

/// Service 1 has the port `a` and the PE's number, and service 2 `b`.
pub fn vpls(index: u32, pe: u16, keys: &str) -> String {
    let port = format!("{}{pe}", char::from(b'a' + index as u8 - 1));
    format!("{}{keys}\n", service(index, &port, pe, ""))
}

pub fn snooping(index: u32, pe: u16, send: &str) -> String {
    vpls(index, pe, &format!("snooping = true\nsend = [{send}]"))
}

/// PEs around a P router that is their reflector. Those beyond `configs` are not started.
pub fn star(configs: &[String]) -> Network {
    let mut net = Network::new("pe1-p-pe2 pe3-p-pe4");
    net.start("p", &format!("[ldp]\n[rsvp]\n{}", bgp(AS, &PES.map(|name| (name, CLIENT)))));
    PES.iter().zip(configs).for_each(|(name, text)| net.start(name, text));
    net.run_seconds(8);
    net
}

/// pe1 with this `send` in service 1, and three PEs that snoop.
pub fn viewers(hd: &str, send: &str) -> Network {
    let config = |pe| head(hd) + &snooping(1, pe, if pe == 1 { send } else { "" });
    star(&[1, 2, 3, 4].map(config))
}

pub fn play(net: &mut Network, port: &str, (source, group): Channel) -> Trace {
    net.inject(port, &datagram(port, source.parse().unwrap(), group.parse().unwrap()))
}

/// The ports that get a frame of a channel, and the PEs that it is carried to.
pub fn reach(net: &mut Network, port: &str, channel: Channel) -> String {
    let trace = play(net, port, channel);
    let last = trace.crossings.iter().filter(|copy| copy.from == "p");
    let mut pes = Vec::from_iter(last.map(|copy| &*copy.to));
    pes.sort_unstable();
    let copies = trace.crossings.iter().filter(|copy| copy.to == "p").count();
    format!("{} | {} | {copies}", trace.receivers().join(" "), pes.join(" "))
}

/// For so many seconds, every frame of a channel reaches just these ports, once.
#[track_caller]
pub fn check_throughout(net: &mut Network, seconds: u64, plays: &[(&str, Channel, &str)]) {
    let start = net.elapsed();
    while net.elapsed() - start < Duration::from_secs(seconds) {
        let at = net.elapsed() - start;
        for (port, channel, ports) in plays {
            let receivers = play(net, port, *channel).receivers().join(" ");
            assert_eq!(receivers, *ports, "{channel:?} from {port} after {at:?}");
        }
        // Timers run out on whole seconds from a change, or a drain later.
        let is_eventful = at.subsec_millis() % 200 < 20 && at.subsec_millis() < 400;
        net.run(Duration::from_millis(if is_eventful { 1 } else { 20 }));
    }
}

/// A report from the host on a port. The source may be `*`.
pub fn report(net: &mut Network, port: &str, (source, group): (&str, &str), is_wanted: bool) {
    let (source, group) = (source.parse().ok(), group.parse().unwrap());
    net.inject(port, &softpe_sim::report(port, source, group, is_wanted));
}

pub fn watch(net: &mut Network, port: &str, channel: (&str, &str)) {
    report(net, port, channel, true);
    net.run(Duration::from_millis(50));
}

/// Runs until snooping and the withdrawal delay are done with it.
pub fn unwatch(net: &mut Network, port: &str, channel: (&str, &str)) {
    report(net, port, channel, false);
    net.run_seconds(5);
}

#[track_caller]
pub fn row(net: &mut Network, router: &str, (source, group): (&str, &str)) -> Stream {
    let is_it = |it: &Stream| (it.source, it.group) == (source.parse().ok(), group.parse().ok());
    net.streams(router).into_iter().find(is_it).expect("the stream is listed")
}
