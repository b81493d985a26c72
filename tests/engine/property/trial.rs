//! One seed: the same steps for the router and the reference, and the comparison after each.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use fastrand::Rng;
use softpe_channel::DropReason::{LeafToLeaf, MemberDown};
use softpe_control::model::Link;
use softpe_wire::Mac;

use super::random::{Dice, NEIGHBOURS};
use super::reference::{Coverage, Fates, Host, Router, Table, Transmission};
use super::setup::{CORES, PORTS, Setup, neighbour_address};
use super::{snooping, traffic};
use crate::frames::{Entry, neighbour_mac, port_mac};
use crate::rig::{Drops, Outcome, Rig};

const UNFIT_MTU: u32 = 20_000;

pub struct Trial<'a> {
    rng: Rng,
    rig: Rig,
    setup: Setup,
    host: Host,
    links: [Option<Link>; PORTS.len()],
    table: Table,
    /// The label that each flow has had.
    flows: BTreeMap<Vec<u8>, u32>,
    coverage: &'a Coverage,
}

impl<'a> Trial<'a> {
    pub fn new(seed: u64, coverage: &'a Coverage) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (setup, mut rig) =
            (Setup::random(&mut rng), Rig { unfit_mtu: Some(UNFIT_MTU), ..Rig::new() });
        // A traced frame takes none of the engine's short cuts, and must fare the same.
        if seed % 4 == 3 {
            rig.dataplane.trace(u64::MAX);
        }
        let (host, links, table, flows) = Default::default();
        Self { rng, rig, setup, host, links, table, flows, coverage }
    }

    pub fn start(&mut self) {
        for port in 0..PORTS.len() {
            self.set_link(port, true);
        }
        for port in 0..CORES {
            NEIGHBOURS.for_each(|neighbour| self.set_neighbour(port, neighbour, true));
        }
        self.configure();
    }

    fn configure(&mut self) {
        self.rig.configure(&self.setup.text());
        for service in &self.setup.services {
            self.rig.model.set_metering(&service.name.as_str().into(), service.is_metered());
        }
        self.rig.settle();
    }

    pub fn step(&mut self) {
        let (port, neighbour) = (self.rng.usize(..PORTS.len()), self.rng.u8(NEIGHBOURS));
        let works = !self.rng.one_in(4);
        match self.rng.u8(..100) {
            0..5 => self.set_link(port, works),
            5..10 => self.set_neighbour(port % CORES, neighbour, works),
            10..16 => {
                let seconds = self.rng.pick(&[1, 1, 1, 2, 3, 7, 19, 290]);
                self.table.now += seconds;
                // A running router never goes longer than this without a look at its MAC table.
                for passed in (0..seconds).step_by(10) {
                    self.rig.dataplane.advance(Duration::from_secs((seconds - passed).min(10)));
                }
            }
            16..18 => return self.reconfigure(),
            18..21 => snooping::change(&mut self.rng, &mut self.setup, &mut self.rig.model),
            _ => return self.batch(port),
        }
        self.rig.settle();
        self.review();
    }

    fn reconfigure(&mut self) {
        let before = self.setup.core_vlans;
        let mut snooping = std::mem::take(&mut self.setup.snooping);
        self.setup.change(&mut self.rng);
        snooping.retain(|name, _| self.setup.services.iter().any(|service| service.name == *name));
        self.setup.snooping = snooping;
        self.configure();
        // A core port is opened again for a new VLAN, and is down meanwhile.
        let mut meanwhile = self.host.clone();
        meanwhile.ports.retain(|port, _| before.get(*port) == self.setup.core_vlans.get(*port));
        self.review_with(&meanwhile);
        self.coverage.note("reconfigured");
    }

    /// A link that does not work is down, gone, or cannot be opened.
    fn set_link(&mut self, port: usize, works: bool) {
        let usual = self.links[port].map(|link| link.mtu).filter(|mtu| *mtu != UNFIT_MTU);
        let mtu = usual.unwrap_or_else(|| self.rng.pick(&[120, 1500, 1500, 9100, 9100]));
        let link = Link { ifindex: port as u32 + 1, mac: Mac(port_mac(port)), mtu, up: true };
        let broken =
            [None, Some(Link { up: false, ..link }), Some(Link { mtu: UNFIT_MTU, ..link })];
        self.links[port] = if works { Some(link) } else { self.rng.pick(&broken) };
        self.rig.model.set_link(PORTS[port], self.links[port]);
        self.host.ports.remove(&port);
        self.host.ports.extend(works.then_some((port, mtu as usize)));
    }

    fn set_neighbour(&mut self, port: usize, neighbour: u8, resolved: bool) {
        let mac = resolved.then(|| neighbour_mac(self.rng.u8(..)));
        self.rig.set_neighbour(PORTS[port], neighbour_address(neighbour), mac);
        self.host.neighbours.remove(&(port, neighbour));
        self.host.neighbours.extend(mac.map(|mac| ((port, neighbour), mac)));
    }

    fn review(&mut self) {
        self.review_with(&self.host.clone());
    }

    fn review_with(&mut self, host: &Host) {
        let router = Router { setup: &self.setup, host, coverage: self.coverage };
        self.table.review(router, &self.rig.macs());
        self.compare_macs();
    }

    fn compare_macs(&self) {
        let (actual, expected) = (self.rig.macs(), self.table.listing());
        let wrong: Vec<_> = actual.iter().filter(|(k, v)| expected.get(k) != Some(v)).collect();
        let missing: Vec<_> = expected.iter().filter(|(k, v)| actual.get(k) != Some(v)).collect();
        assert!(actual == expected, "learned wrongly: {wrong:02x?}\nnot learned: {missing:02x?}");
    }

    fn batch(&mut self, port: usize) {
        let mut acs = self.setup.services.iter().flat_map(|service| &service.acs);
        if self.links[port].is_none() || (port >= CORES && acs.all(|ac| ac.port != port)) {
            return;
        }
        let count = if self.rng.one_in(100) { 256 } else { self.rng.pick(&[1, 1, 2, 5, 12, 33]) };
        let damaged = self.rng.one_in(4);
        let mut frames: Vec<_> =
            (0..count).map(|_| traffic::frame(&mut self.rng, &self.setup, port)).collect();
        if damaged {
            frames.iter_mut().for_each(|frame| traffic::damage(&mut self.rng, frame));
        }
        let router = Router { setup: &self.setup, host: &self.host, coverage: self.coverage };
        let fates: Vec<_> =
            frames.iter().map(|frame| router.receive(&mut self.table, port, frame)).collect();
        let outcome = self.rig.receive(PORTS[port], &frames);
        self.coverage.note_if(damaged && !outcome.sent.is_empty(), "a damaged frame forwarded");
        if let Err(difference) = self.compare(&fates, &outcome, damaged) {
            let mut story = format!("{difference}, in this batch on {}:", PORTS[port]);
            for (frame, fates) in frames.iter().zip(&fates) {
                story += &format!("\nreceived {}", hex::encode(frame));
                story.extend(fates.iter().map(|fate| match fate {
                    Ok(copy) => {
                        format!("\n  due on {} {}", PORTS[copy.port], hex::encode(&copy.bytes))
                    }
                    Err(reason) => format!("\n  due to drop as {}", reason.name()),
                }));
            }
            let sent = outcome.sent.iter();
            story
                .extend(sent.map(|(port, copy)| format!("\nsent on {port} {}", hex::encode(copy))));
            panic!("{story}");
        }
        self.compare_macs();
        self.compare_what_goes_up();
    }

    fn compare_what_goes_up(&mut self) {
        let Rig { model, dataplane, .. } = &mut self.rig;
        let punts = dataplane.punts().into_iter().map(|punt| model.name_punt(punt).unwrap());
        // Services take turns, and each one's come in order.
        let mut both = [Vec::from_iter(punts), std::mem::take(&mut self.table.punts)];
        both.iter_mut().for_each(|punts| punts.sort_by_key(|punt| punt.vpls.clone()));
        assert_eq!(both[0], both[1]);
        let measured = dataplane.measure().streams.into_iter().map(|(vsi, stream, traffic)| {
            ((model.vsi_name(vsi).unwrap().to_string(), (stream.source, stream.group)), traffic)
        });
        assert_eq!(BTreeMap::from_iter(measured), std::mem::take(&mut self.table.metered));
    }

    /// On each port, a frame's copies may come in any order, but before those of the next frame.
    /// Only frames that pass through may overtake those of a service.
    /// A damaged frame may have several faults, so any reason will do for it.
    fn compare(&mut self, fates: &[Fates], outcome: &Outcome, damaged: bool) -> Result<(), String> {
        for (port, name) in PORTS.iter().enumerate() {
            let numbered = fates.iter().enumerate().flat_map(|(n, fates)| {
                fates.iter().flatten().filter(|copy| copy.port == port).map(move |copy| (n, copy))
            });
            let mut due: Vec<_> = numbered.collect();
            for (_, bytes) in outcome.sent.iter().filter(|(on, _)| on == name) {
                let found = due.iter().position(|(_, copy)| self.is(copy, bytes));
                let wrong = || format!("{} is not due on {name}", hex::encode(bytes));
                let (n, copy) = due.remove(found.ok_or_else(wrong)?);
                if due.iter().any(|(m, other)| *m < n && other.switched == copy.switched) {
                    return Err(format!("a frame before number {n} is late or lost on {name}"));
                }
            }
            if let Some((n, _)) = due.first() {
                return Err(format!("a copy of frame {n} is lost on {name}"));
            }
        }
        let mut due = Drops::new();
        for reason in fates.iter().flatten().filter_map(|fate| fate.as_ref().err()) {
            *due.entry(*reason).or_default() += 1;
            self.coverage.note_if(outcome.drops.contains_key(reason), reason.name());
        }
        let total = |drops: &Drops| drops.values().sum::<u64>();
        // A flood that is kept from leaves and from members that are down may count as either.
        let down = |drops: &Drops| drops.get(&MemberDown).copied().unwrap_or(0);
        let either = down(&due).saturating_sub(down(&outcome.drops));
        if either > 0 && self.setup.services.iter().any(|service| service.e_tree.is_some()) {
            *due.entry(MemberDown).or_default() -= either;
            *due.entry(LeafToLeaf).or_default() += either;
            due.retain(|_, count| *count > 0);
        }
        if due == outcome.drops || (damaged && total(&due) == total(&outcome.drops)) {
            return Ok(());
        }
        Err(format!("counted {:?} instead of {due:?}", outcome.drops))
    }

    fn is(&mut self, copy: &Transmission, bytes: &[u8]) -> bool {
        let Some((at, frame)) = &copy.flow else { return copy.bytes == bytes };
        let Some((entry, _)) = bytes.get(*at..).and_then(Entry::read) else { return false };
        let blank = Entry { label: 0, ..entry }.bytes();
        if copy.bytes != [&bytes[..*at], &blank, &bytes[at + 4..]].concat() {
            return false;
        }
        // The last bytes of a long frame are payload, which does not tell flows apart.
        let flow = frame[..frame.len().min(96)].to_vec();
        let again = self.flows.contains_key(&flow);
        self.coverage.note(if again { "a flow seen again" } else { "flow label sent" });
        entry.label >= 16 && *self.flows.entry(flow).or_insert(entry.label) == entry.label
    }
}

impl fmt::Display for Trial<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n\nAt {} s: {:?}", self.setup.text(), self.table.now, self.host)
    }
}
