//! What must hold: at every moment, after convergence, and once the services have gone.

use std::collections::BTreeMap;
use std::iter::successors;
use std::net::IpAddr;

use softpe_control::model::Model;
use softpe_control::model::view::{State, TreeRole};
use softpe_sim::{Network, Trace, datagram, frame, mac};
use softpe_wire::Mac;

use crate::plan::{Kind, Port, channels, pick};
use crate::trial::{Trial, Wish};

/// How many of each thing each router holds.
pub type Holdings = BTreeMap<(String, &'static str), usize>;

fn broadcast(from: Port) -> Vec<u8> {
    frame(Mac::BROADCAST, mac(&from.station()))
}

fn unicast(from: Port, to: Port) -> Vec<u8> {
    frame(mac(&to.station()), mac(&from.station()))
}

fn stream(from: Port, (source, group): (IpAddr, IpAddr)) -> Vec<u8> {
    datagram(&from.station(), source, group)
}

/// The crossings that repeat one on their own way from the sender.
fn comebacks(trace: &Trace) -> impl Iterator<Item = usize> {
    let all = &trace.crossings;
    let hops = Vec::from_iter(all.iter().map(|it| (&it.from, &it.to, it.labels())));
    (0..all.len()).filter(move |at| {
        successors(all[*at].cause, |it| all[*it].cause).any(|earlier| hops[earlier] == hops[*at])
    })
}

/// Whether a copy that comes round is never multiplied or delivered again, as on an LSP that follows
/// the IGP through a micro-loop (RFC 5715).
fn dies_alone(trace: &Trace, at: usize) -> bool {
    let ports = trace.receivers();
    trace.crossings.iter().filter(|it| it.cause == Some(at)).count() <= 1
        && ports.windows(2).all(|pair| pair[0] != pair[1])
}

fn holdings(net: &mut Network) -> Holdings {
    let mut all = Holdings::new();
    for router in net.names() {
        let buffers = net.engine(&router).counters().buffers;
        let counts = [
            ("labels taken", net.labels_taken(&router)),
            ("label entries", net.show(&router, Model::labels).len()),
            ("trees", net.show(&router, Model::trees).len()),
            ("pseudowires", net.show(&router, Model::pseudowires).len()),
            ("streams", net.streams(&router).len()),
            ("segments", net.segments(&router).len()),
            ("snooping services", net.snooping(&router).services().len()),
            ("MAC addresses", net.engine(&router).macs().len()),
            ("free buffers", buffers.free as usize),
            ("LDP neighbors", net.ldp(&router).neighbors().len()),
            ("LDP bindings", net.ldp(&router).bindings().len()),
            ("BGP routes", net.bgp(&router).routes(None, usize::MAX).routes.len()),
            ("RSVP sessions", net.rsvp(&router).sessions().len()),
        ];
        all.extend(counts.map(|(what, count)| ((router.clone(), what), count)));
    }
    all
}

impl Trial {
    /// Every frame goes through here. It may be lost, but it reaches no other customer and no leaf
    /// from a leaf, is not changed, and does not come round.
    pub fn send(&mut self, from: Port, frame: &[u8]) -> Trace {
        let name = from.name();
        let trace = self.net.inject_at(&self.plan.routers[from.pe].name, &name, frame);
        let way = || {
            let hops = trace.crossings.iter().take(40);
            let hops = hops.map(|it| format!("{}>{} {:?}", it.from, it.to, it.labels()));
            format!("{:02x?} by {:?}", &frame[..6], Vec::from_iter(hops))
        };
        // BGP has no acknowledgement, so its ends may disagree on the control word for a moment.
        let may_be_misread = self.plan.customers[from.customer].kind == Kind::Blocks;
        if !trace.deliveries.is_empty() {
            let allowed = self.plan.ports().into_iter().filter(|to| from.may_reach(*to));
            let allowed = Vec::from_iter(allowed.map(Port::name));
            for copy in &trace.deliveries {
                assert!(allowed.contains(&copy.port), "{name} reached {}: {}", copy.port, way());
                let is_whole = copy.frame == frame || may_be_misread;
                assert!(is_whole, "{name} reached {} changed: {}", copy.port, way());
            }
        }
        for at in comebacks(&trace) {
            let is_excused = self.may_routes_disagree() && dies_alone(&trace, at);
            assert!(is_excused, "a frame of {name} loops: {}", way());
            self.met.insert("a micro-loop".into());
        }
        trace
    }

    /// Some ports each send a broadcast, a unicast or a frame of a stream.
    pub fn probe(&mut self) {
        let ports = self.ports();
        for from in &ports {
            let frame = match self.random.u8(..8) {
                0 | 1 => broadcast(*from),
                2 => unicast(*from, pick(&mut self.random, &ports)),
                3 => stream(*from, pick(&mut self.random, &channels())),
                _ => continue,
            };
            self.send(*from, &frame);
        }
    }

    /// Each frame reaches exactly the ports that should get it, once.
    pub fn check_service(&mut self) -> Result<(), String> {
        let ports = self.ports();
        let others = |from: Port| ports.iter().copied().filter(move |to| from.may_reach(*to));
        for &from in &ports {
            self.expect(from, "a broadcast", &broadcast(from), others(from).collect())?;
        }
        for &from in &ports {
            for to in others(from) {
                self.expect(from, "a unicast", &unicast(from, to), vec![to])?;
            }
            for channel in channels() {
                let viewers = others(from).filter(|to| self.wants(*to, channel)).collect();
                self.expect(from, &format!("{channel:?}"), &stream(from, channel), viewers)?;
            }
        }
        Ok(())
    }

    fn wants(&self, port: Port, (source, group): (IpAddr, IpAddr)) -> bool {
        let wish = self.wishes.get(&(port, group));
        !self.site(port).is_some_and(|site| site.snooping)
            || wish.is_some_and(|wish| [Wish::AnySource, Wish::Only(source)].contains(wish))
    }

    fn expect(
        &mut self,
        from: Port,
        what: &str,
        frame: &[u8],
        to: Vec<Port>,
    ) -> Result<(), String> {
        let mut due = Vec::from_iter(to.into_iter().map(Port::name));
        due.sort();
        let trace = self.send(from, frame);
        match trace.receivers() {
            _ if trace.deliveries.iter().any(|copy| copy.frame != frame) => {
                Err(format!("{what} from {} was changed", from.name()))
            }
            got if got == due => Ok(()),
            got => Err(format!("{what} from {} reached {got:?}, not {due:?}", from.name())),
        }
    }

    /// Notes what carries traffic in a network that has converged.
    pub fn note_cases(&mut self) {
        let mut cases = vec![format!("core {:?}", self.plan.core)];
        cases.extend(self.plan.border.map(|border| format!("border {border:?}")));
        let segments = self.net.segments(&self.plan.routers[0].name);
        cases.extend(segments.iter().any(|it| it.traffic.frames > 0).then(|| "a segment".into()));
        let trees = |trial: &mut Self, pe: usize| {
            let trees = trial.net.show(&trial.plan.routers[pe].name, Model::trees).into_iter();
            Vec::from_iter(trees.filter(|it| it.role == TreeRole::Root && it.state == State::Up))
        };
        for from in self.ports() {
            let before = trees(self, from.pe);
            let flood = self.send(from, &broadcast(from));
            if flood.crossings.is_empty() {
                continue;
            }
            let played = self.send(from, &stream(from, channels()[0]));
            let customer = &self.plan.customers[from.customer];
            cases.push(format!("{:?}", customer.kind));
            cases.extend(customer.is_e_tree.then(|| "an E-Tree".into()));
            let is_snooped = (1..flood.deliveries.len()).contains(&played.deliveries.len());
            cases.extend(is_snooped.then(|| "a snooped stream".into()));
            for (old, new) in before.iter().zip(trees(self, from.pe)) {
                let case = match new.traffic.tx_frames - old.traffic.tx_frames {
                    0 => continue,
                    _ if new.name.starts_with("fixed") => "a static tree",
                    1 if played.crossings.len() < flood.crossings.len() => "a selective tree",
                    _ if new.name.starts_with("mldp") => "an mLDP tree",
                    _ => "an RSVP-TE tree",
                };
                cases.push(case.into());
            }
        }
        self.met.extend(cases);
    }

    /// What routers without services hold once they have come to rest.
    pub fn wait_for_rest(&mut self) -> Holdings {
        self.net.run_seconds(10);
        holdings(&mut self.net)
    }

    pub fn check_nothing_is_left(&mut self, bare: &Holdings) {
        // Hellos and sessions take a hold time to lapse, and their labels a hold-back after that.
        for turns_left in (0..8).rev() {
            let now = holdings(&mut self.net);
            let left = now.iter().filter(|(key, count)| bare[*key] != **count);
            let left = Vec::from_iter(left.map(|(key, count)| (key, bare[key], count)));
            if left.is_empty() {
                return;
            }
            assert!(turns_left > 0, "these counts differ from those at the start: {left:?}");
            self.net.run_seconds(15);
        }
    }
}
