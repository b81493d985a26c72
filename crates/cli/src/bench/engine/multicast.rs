//! Scenarios for snooping and metering. Each is timed against the same work without the feature.

use std::net::Ipv4Addr;

use softpe_channel::{Command, ContextLabel, Stream};
use softpe_wire::Mac;

use super::plan::*;
use super::scenario::*;

const STREAMS: usize = 10_000;

fn addresses(stream: usize) -> [Ipv4Addr; 2] {
    let (source, group) = ((stream / 100) as u8, (stream % 100) as u8);
    [Ipv4Addr::new(203, 0, 113, source), Ipv4Addr::new(232, 1, 1, group)]
}

impl Lan {
    /// 10,000 streams from the circuit onto one tree.
    pub fn streams_out(self) -> Scenario {
        let (mut plan, _) = Self { decoy: false, ..self }.plan(1, None);
        let tree = plan.sender(0, &[TREE, INNER], false, None).member;
        plan.vsi(0, vec![id(0)], vec![tree]);
        let draw: Draw = Box::new(move |random, _, frame| {
            let addresses = addresses(random.usize(..STREAMS));
            customer(frame, [mac(addresses), local(random, self.stations)], addresses, self.len);
            Fate::default()
        });
        self.scenario(plan, ACCESS, vec![vec![to_core(&[TREE, INNER], false)]], draw)
    }

    /// 10,000 streams from a tree. Both circuits get them, unless the service snoops.
    pub fn streams_in(self) -> Scenario {
        let (mut plan, entry) = self.plan(1, None);
        receive(&mut plan, 0);
        let key = ContextLabel { root: root(0), label: label(INNER) };
        plan.commands.push(Command::ContextLabel(key, Some(entry)));
        let draw: Draw = Box::new(move |random, _, frame| {
            let addresses = addresses(random.usize(..STREAMS));
            arriving(frame, &[TREE, INNER], false);
            customer(frame, [mac(addresses), remote(random, self.stations)], addresses, self.len);
            Fate::default()
        });
        let copy = |port| Departure { port, strip: 22, header: Vec::new() };
        self.scenario(plan, CORE, vec![vec![copy(ACCESS), copy(DECOY)]], draw)
    }

    /// [`Lan::streams_in`] with an (S,G) entry for each stream, which leads to one circuit.
    pub fn snooped(self) -> Scenario {
        let mut scenario = self.streams_in();
        scenario.commands.push(Command::Snooping(id(0), Some(Box::default())));
        scenario.commands.extend((0..STREAMS).map(|stream| {
            let [source, group] = addresses(stream).map(|address| Some(address.into()));
            Command::Group(id(0), Stream { source, group }, Some(vec![id(0)]))
        }));
        Scenario { copies: vec![to_access(22)], ..scenario }
    }
}

impl Scenario {
    pub fn metered(mut self) -> Self {
        self.commands.push(Command::Metering(id(0), true));
        self
    }

    pub fn is_metered(&self) -> bool {
        matches!(self.commands.last(), Some(Command::Metering(..)))
    }
}

fn mac([_, group]: [Ipv4Addr; 2]) -> Mac {
    Mac([0x01, 0x00, 0x5e, 1, 1, group.octets()[3]])
}
