//! What happens to a network.

use std::time::Duration;

use softpe_control::node::transport::Protocol;
use softpe_sim::Network;

use crate::plan::{CUSTOMERS, Setup, Site, channels, pick};
use crate::trial::{Trial, Wish};

/// A router that goes on forwarding while it does not listen is safe only for the 30 s by which a
/// label's hold-back outlasts the sessions' timers.
const LONGEST_STALL: Duration = Duration::from_secs(20);

/// The IGP takes up to 200 ms to hear of a change, and each router up to 40 ms more for each step.
const REROUTING: Duration = Duration::from_millis(500);

/// One that lasts until it is mended.
#[derive(Debug, Clone, PartialEq)]
pub enum Fault {
    Cut(String, String),
    Muted(String, String),
    Deaf(String, Protocol),
    Stalled(String),
    Lossy,
}

impl Fault {
    fn set(&self, net: &mut Network, is_on: bool) {
        match self {
            Self::Cut(near, far) if is_on => net.cut(near, far),
            Self::Muted(near, far) if is_on => net.mute(near, far),
            Self::Cut(near, far) | Self::Muted(near, far) => net.mend(near, far),
            Self::Deaf(router, protocol) => net.deafen_to(router, *protocol, is_on),
            Self::Stalled(router) => net.stall_dataplane(router, is_on),
            Self::Lossy => net.conditions.loss = if is_on { 0.2 } else { 0.0 },
        }
    }
}

impl Trial {
    pub fn disturb(&mut self) {
        let (plan, random) = (&self.plan, &mut self.random);
        let name = |at: usize| plan.routers[at].name.clone();
        let (at, (near, far)) = (random.usize(..plan.routers.len()), pick(random, &plan.links));
        let fault = match random.u8(..32) {
            0..=10 => return self.reconfigure(),
            11..=15 => return self.change_wishes(),
            16..=18 => return self.restart(at),
            19..=23 if !self.faults.is_empty() => {
                let which = random.usize(..self.faults.len());
                return self.mend(which);
            }
            19..=25 => Fault::Cut(name(near), name(far)),
            26 => Fault::Muted(name(near), name(far)),
            27 | 28 => {
                Fault::Deaf(name(at), pick(random, &[Protocol::Bgp, Protocol::Ldp, Protocol::Rsvp]))
            }
            29 | 30 => Fault::Stalled(name(at)),
            _ => Fault::Lossy,
        };
        self.tell(|| format!("{fault:?}"));
        self.set(&fault, true);
        self.faults.push((self.net.elapsed(), fault));
    }

    pub fn mend_overdue(&mut self) {
        let now = self.net.elapsed();
        let is_overdue = |(since, fault): &(Duration, Fault)| {
            matches!(fault, Fault::Deaf(..) | Fault::Stalled(_)) && now - *since > LONGEST_STALL
        };
        while let Some(which) = self.faults.iter().position(is_overdue) {
            self.mend(which);
        }
    }

    pub fn mend_all(&mut self) {
        (0..self.faults.len()).rev().for_each(|which| self.mend(which));
    }

    fn mend(&mut self, which: usize) {
        let (_, fault) = self.faults.remove(which);
        self.tell(|| format!("mend {fault:?}"));
        self.set(&fault, false);
    }

    fn set(&mut self, fault: &Fault, is_on: bool) {
        fault.set(&mut self.net, is_on);
        if matches!(fault, Fault::Cut(..) | Fault::Muted(..) | Fault::Stalled(_)) {
            self.rerouted = self.net.elapsed();
        }
    }

    /// Whether one router may forward by older routes than another.
    pub fn may_routes_disagree(&self) -> bool {
        self.net.elapsed() < self.rerouted + REROUTING
            || self.faults.iter().any(|(_, fault)| matches!(fault, Fault::Stalled(_)))
    }

    fn reconfigure(&mut self) {
        let (plan, random) = (&self.plan, &mut self.random);
        let (pe, customer) = (pick(random, &Vec::from_iter(plan.pes())), random.usize(..CUSTOMERS));
        let (setup, new) = (&mut self.setups[pe], Site::any(plan, customer, random));
        match (random.u8(..10), &mut setup.sites[customer], new) {
            (0, ..) => setup.turn += 1,
            (1, ..) => setup.groups ^= true,
            (2, ..) => *setup = Setup::any(plan, random),
            (3 | 4, Some(old), Some(new)) => old.inclusive = new.inclusive,
            (5 | 6, Some(old), Some(new)) => old.selective = new.selective,
            (_, old, new) => *old = new,
        }
        self.reload(pe);
    }

    fn change_wishes(&mut self) {
        let ports = self.ports();
        for _ in 0..ports.len() / 2 {
            let (port, (source, group)) =
                (pick(&mut self.random, &ports), pick(&mut self.random, &channels()));
            let wish =
                pick(&mut self.random, &[Wish::Nothing, Wish::AnySource, Wish::Only(source)]);
            self.tell(|| format!("{} wants {wish:?} of {group}", port.name()));
            self.wishes.insert((port, group), wish);
            self.report(port, group);
        }
    }

    /// A PE may come back with other services.
    fn restart(&mut self, at: usize) {
        type End = fn(&mut Network, &str);
        let ends: [(_, End); 3] =
            [("stop", Network::stop), ("kill", Network::kill), ("crash", Network::crash)];
        let ((how, end), router) = (pick(&mut self.random, &ends), &self.plan.routers[at]);
        if router.is_pe && self.random.bool() {
            self.setups[at] = Setup::any(&self.plan, &mut self.random);
        }
        let text = self.plan.config(at, Some(&self.setups[at]));
        self.tell(|| format!("{how} and start {}\n{text}", router.name));
        end(&mut self.net, &router.name);
        self.net.start(&router.name, &text);
    }
}
