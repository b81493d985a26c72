//! IGMP, MLD and PIM: a customer's hosts and routers say anything.

use std::net::IpAddr;

use softpe_sim::{address, on_link, report};

use crate::script::{self, Step};
use crate::stage::{self, Parts};

/// Where each kind of message goes, and its IP protocol. Bits 2 and 3 of a step choose.
const KINDS: [(&str, u8); 4] =
    [("224.0.0.22", 2), ("ff02::16", 58), ("224.0.0.13", 103), ("ff02::d", 103)];
const STATIONS: [&str; 4] = ["one", "two", "three", "four"];
const TAGGED: u8 = 0x10;

pub fn frame(step: Step) -> Vec<u8> {
    if step.is_raw() || step.body.len() < 4 {
        return step.body.into();
    }
    let (to, protocol) = KINDS[usize::from(step.how >> 2 & 3)];
    let station = STATIONS[usize::from(step.how & 3)];
    let mut frame = on_link(station, to.parse().unwrap(), protocol, step.body.into());
    if step.how & TAGGED != 0 {
        frame.splice(12..12, [0x81, 0, 0, 1 + (step.how >> 5)]);
    }
    frame
}

pub fn samples() -> Vec<Vec<u8>> {
    let octets = |address: IpAddr| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let mut steps = Vec::new();
    for (v6, source, group) in [(0, "203.0.113.1", "239.1.1.1"), (1, "2001:db8::1", "ff15::1")] {
        let [source, group]: [IpAddr; 2] = [source, group].map(|it| it.parse().unwrap());
        let (host, router, s, g) = (v6 << 2, 8 | v6 << 2, octets(source), octets(group));
        // The older report, leave and query, and then the query with a source.
        let head = |v4: u8, v6: u8| match group {
            IpAddr::V4(_) => [&[v4, 10, 0, 0][..], &g].concat(),
            IpAddr::V6(_) => [&[v6, 0, 0, 0, 3, 232, 0, 0][..], &g].concat(),
        };
        steps.extend([head(0x16, 131), head(0x17, 132), head(0x11, 130)].map(|it| (host, it)));
        steps.push((host | 1, [&head(0x11, 130)[..], &[2, 125, 0, 1], &s].concat()));
        for (source, is_wanted) in [(None, true), (Some(source), false), (Some(source), true)] {
            let (frame, start) =
                (report("one", source, group, is_wanted), [38, 62][usize::from(v6)]);
            let len = 12 + g.len() * (1 + source.iter().len());
            steps.push((host | TAGGED, frame[start..start + len].to_vec()));
        }
        // Two Hellos, and a Join/Prune with (*,G) joined and (S,G,rpt) pruned.
        let hello = [
            0x20, 0, 0, 0, 0, 1, 0, 2, 0, 105, 0, 2, 0, 4, 1, 244, 9, 196, 0, 19, 0, 4, 0, 0, 0, 1,
        ];
        steps.extend([router, router | 1].map(|how| (how, hello.to_vec())));
        let masked = |flags: u8, it: &[u8]| [&[v6 + 1, 0, flags, 8 * it.len() as u8], it].concat();
        let upstream = [&[0x23, 0, 0, 0, v6 + 1, 0][..], &octets(address("two", group))].concat();
        let lists =
            [vec![0, 1, 0, 210], masked(0, &g), vec![0, 1, 0, 1], masked(7, &s), masked(5, &s)];
        steps.extend([(router, [upstream, lists.concat()].concat()), (3, Vec::new())]);
    }
    script::samples(&steps)
}

pub fn run(input: &[u8]) {
    let mut net = stage::network(&["dut"], Parts { ldp: false, rsvp: false, bgp: true });
    net.settle();
    for step in script::read(input) {
        if step.body.is_empty() {
            net.run_seconds(step.how.into());
            continue;
        }
        let port = ["a0", "a1"][usize::from(step.how & 1)];
        stage::assert_stays_with(port, &net.inject_at("dut", port, &frame(step)));
    }
    net.settle();
    stage::check(&mut net);
    assert!(net.take_originated().iter().all(|copy| copy.port.starts_with('a')));

    ["a0", "a1"].iter().for_each(|port| net.cut("dut", port));
    net.settle();
    let left = net.snooping("dut").groups(None, None, 10).groups;
    assert!(left.is_empty(), "{left:?} outlive their ports");
}
