//! Customers' frames, followed through every engine.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};

use softpe_wire::ethernet::MPLS;
use softpe_wire::mpls::StackEntry;
use softpe_wire::{Label, Mac, u16_at};

use crate::Network;

/// More crossings than this of one frame's copies mean a loop.
const MAX_CROSSINGS: usize = 100_000;
/// Of the frames that routers make, so many are kept.
const MAX_ORIGINATED: usize = 65_536;

/// What an engine sends, each with its interface.
pub(crate) type Copies = Vec<(String, Vec<u8>)>;

/// All that became of one frame.
#[derive(Debug, Default)]
pub struct Trace {
    pub deliveries: Vec<Delivery>,
    pub crossings: Vec<Crossing>,
}

/// A copy that left by a customer's port.
#[derive(Debug)]
pub struct Delivery {
    pub router: String,
    pub port: String,
    pub frame: Vec<u8>,
}

/// A copy that was sent on a link.
#[derive(Debug)]
pub struct Crossing {
    pub from: String,
    pub to: String,
    pub frame: Vec<u8>,
    /// The crossing that brought it to `from`, by its place in the trace.
    pub cause: Option<usize>,
}

impl Trace {
    /// The ports that got a copy, sorted, and once for each copy.
    pub fn receivers(&self) -> Vec<&str> {
        let mut ports: Vec<_> = self.deliveries.iter().map(|copy| &*copy.port).collect();
        ports.sort_unstable();
        ports
    }

    /// The links that carried a copy, such as `pe1>p`, nearest first and once for each copy.
    pub fn links(&self) -> Vec<String> {
        self.crossings.iter().map(|copy| format!("{}>{}", copy.from, copy.to)).collect()
    }
}

impl Crossing {
    /// Outermost first.
    pub fn labels(&self) -> Vec<Label> {
        let mut labels = Vec::new();
        let mut is_more = u16_at(&self.frame, 12) == Some(MPLS);
        while let Some(entry) =
            StackEntry::at(&self.frame, 14 + 4 * labels.len()).filter(|_| is_more)
        {
            labels.push(entry.label());
            is_more = !entry.is_bottom();
        }
        labels
    }
}

/// The address of the station with this name. By default a station is named after its port.
pub fn mac(station: &str) -> Mac {
    let mut hasher = DefaultHasher::new();
    station.hash(&mut hasher);
    let [a, b, c, d, e, ..] = hasher.finish().to_le_bytes();
    Mac([6, a, b, c, d, e])
}

/// The shortest frame, with the Ethertype for experiments.
pub fn frame(to: Mac, from: Mac) -> Vec<u8> {
    [&to.0[..], &from.0, &[0x88, 0xb5], &[0; 46]].concat()
}

impl Network {
    #[track_caller]
    pub fn broadcast(&mut self, port: &str) -> Trace {
        self.inject(port, &frame(Mac::BROADCAST, mac(port)))
    }

    /// Sends from the station on one port to the station on another.
    #[track_caller]
    pub fn send(&mut self, port: &str, to: &str) -> Trace {
        self.inject(port, &frame(mac(to), mac(port)))
    }

    /// Sends a frame into a customer's port, whose name must be the only one in the network.
    #[track_caller]
    pub fn inject(&mut self, port: &str, frame: &[u8]) -> Trace {
        let is_port = |it: &crate::router::Interface| it.name == port && it.link.is_none();
        let owners = self.routers.iter().filter(|router| router.interfaces.iter().any(is_port));
        match &owners.map(|router| router.name.clone()).collect::<Vec<_>>()[..] {
            [router] => self.inject_at(router, port, frame),
            owners => panic!("port {port} is on {} routers", owners.len()),
        }
    }

    /// Makes a frame arrive on any interface.
    #[track_caller]
    pub fn inject_at(&mut self, router: &str, interface: &str, frame: &[u8]) -> Trace {
        let at = self.index(router);
        let sent = self.process(at, self.routers[at].ifindex(interface), frame);
        self.follow(at, sent.unwrap_or_default())
    }

    /// Gives one engine a batch, and returns what it sends, with each interface. Nothing goes further,
    /// to a link or to the control plane.
    #[track_caller]
    pub fn process_batch(
        &mut self,
        router: &str,
        interface: &str,
        frames: &[&[u8]],
    ) -> Vec<(String, Vec<u8>)> {
        let (elapsed, softpe) = (self.elapsed(), self.softpe(router));
        let port = softpe.port(interface).expect("a port");
        let engine = softpe.engine(elapsed);
        let (sent, ..) = (engine.process(port, frames), engine.events(), engine.punts());
        softpe.with_interfaces(sent)
    }

    /// What customers' ports have got since the last call of the frames that routers make
    /// themselves, such as queries.
    pub fn take_originated(&mut self) -> Vec<Delivery> {
        self.originated.drain(..).collect()
    }

    pub(crate) fn originate(&mut self, at: usize, sent: Copies) {
        let trace = self.follow(at, sent);
        self.originated.extend(trace.deliveries);
        self.originated.drain(..self.originated.len().saturating_sub(MAX_ORIGINATED));
    }

    fn follow(&mut self, mut at: usize, mut sent: Copies) -> Trace {
        let (mut arrivals, mut trace, mut cause) = (VecDeque::new(), Trace::default(), None);
        loop {
            assert!(trace.crossings.len() < MAX_CROSSINGS, "a frame loops");
            for (port, frame) in sent {
                let (router, out) =
                    (self.routers[at].name.clone(), self.routers[at].ifindex(&port));
                if !self.has_carrier(at, out) {
                    continue;
                }
                let place = trace.crossings.len();
                arrivals.extend(self.cross(at, out).map(|far| (far, frame.clone(), place)));
                match self.far_end(at, out) {
                    Some((far, ..)) => {
                        let to = self.routers[far].name.clone();
                        trace.crossings.push(Crossing { from: router, to, frame, cause });
                    }
                    None => trace.deliveries.push(Delivery { router, port, frame }),
                }
            }
            let Some(((far, ifindex), frame, place)) = arrivals.pop_front() else { return trace };
            cause = Some(place);
            (at, sent) = (far, self.process(far, ifindex, &frame).unwrap_or_default());
        }
    }

    fn process(&mut self, at: usize, ifindex: u32, frame: &[u8]) -> Option<Copies> {
        let (elapsed, has_carrier) = (self.elapsed(), self.has_carrier(at, ifindex));
        let name = self.routers[at].interface(ifindex).filter(|_| has_carrier)?.name.clone();
        let softpe = self.routers[at].softpe.as_mut()?;
        let port = softpe.port(&name)?;
        let engine = softpe.engine(elapsed);
        let (sent, events, punts) =
            (engine.process(port, &[frame]), engine.events(), engine.punts());
        let sent = softpe.with_interfaces(sent);
        punts.into_iter().for_each(|punt| self.drive(at, |node, now| node.handle_punt(now, punt)));
        events.into_iter().for_each(|event| self.drive(at, |node, _| node.handle_dataplane(event)));
        Some(sent)
    }
}
