//! The life of one network: bare, in service, in trouble, healed, and bare again.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use fastrand::Rng;
use softpe_sim::Network;

use crate::config::{HOLD_BACK_SECONDS, LABELS};
use crate::faults::Fault;
use crate::plan::{Border, Plan, Port, Setup, Site, channels};

const EVENTS: usize = 40;
/// LDP's longest wait between tries of a session is 120 s.
const PATIENCE: Duration = Duration::from_secs(200);

/// What a host asks of a group.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Wish {
    Nothing,
    AnySource,
    Only(IpAddr),
}

pub struct Trial {
    pub plan: Plan,
    pub net: Network,
    pub random: Rng,
    pub setups: Vec<Setup>,
    pub wishes: BTreeMap<(Port, IpAddr), Wish>,
    /// What is wrong now, and since when.
    pub faults: Vec<(Duration, Fault)>,
    /// When a link or a dataplane last came or went.
    pub rerouted: Duration,
    /// The cases that have been seen working.
    pub met: BTreeSet<String>,
    is_told: bool,
}

/// Panics unless all is as it should be. Gives the cases that it has seen working.
pub fn run(seed: u64, is_told: bool) -> BTreeSet<String> {
    let mut trial = Trial::new(seed, is_told);
    let bare = trial.wait_for_rest();
    (0..trial.setups.len()).for_each(|at| trial.reload(at));
    trial.watch(Duration::from_secs(4));
    for _ in 0..EVENTS {
        trial.disturb();
        // Mostly the next comes while this one is on its way, but some outlast every timer.
        let longest = if trial.random.u8(..12) == 0 { 17 } else { 11 };
        let pause = Duration::from_millis(1 << trial.random.u8(..longest));
        trial.watch(pause);
    }
    trial.heal();
    trial.converge();
    trial.strip();
    trial.check_nothing_is_left(&bare);
    trial.met
}

impl Trial {
    fn new(seed: u64, is_told: bool) -> Self {
        let mut random = Rng::with_seed(seed);
        let plan = Plan::new(seed, &mut random);
        let mut net = Network::seeded(seed, &plan.chains());
        net.conditions.delay =
            Duration::from_micros(100)..=Duration::from_millis(random.u64(1..40));
        net.conditions.igp_delay = Some(Duration::from_millis(random.u64(1..200)));
        let mut setups = Vec::new();
        for (at, router) in plan.routers.iter().enumerate() {
            if let Some(to) = plan.abroad(at).filter(|_| plan.border == Some(Border::A)) {
                net.make_access(&router.name, &plan.routers[to].name);
            }
            net.set_bookmark(&router.name, LABELS[0]);
            net.start(&router.name, &plan.config(at, None));
            setups.push(if router.is_pe {
                Setup::any(&plan, &mut random)
            } else {
                Setup::default()
            });
        }
        let (wishes, faults, rerouted, met) = Default::default();
        let trial = Self { plan, net, random, setups, wishes, faults, rerouted, met, is_told };
        trial.tell(|| format!("{}\n{:?}", trial.plan.chains(), trial.plan));
        trial
    }

    pub fn tell(&self, what: impl FnOnce() -> String) {
        if self.is_told {
            println!("=== {:?}: {}", self.net.elapsed(), what());
        }
    }

    pub fn site(&self, port: Port) -> Option<&Site> {
        self.setups[port.pe].sites[port.customer].as_ref().filter(|site| site.ports[port.number])
    }

    /// The ports that are in a service now.
    pub fn ports(&self) -> Vec<Port> {
        self.plan.ports().into_iter().filter(|port| self.site(*port).is_some()).collect()
    }

    pub fn reload(&mut self, at: usize) {
        let (name, text) =
            (&self.plan.routers[at].name, self.plan.config(at, Some(&self.setups[at])));
        self.tell(|| format!("reload {name}\n{text}"));
        self.net.reload(name, &text);
    }

    /// The host on a port says what it wants of a group, and that it wants nothing else of it.
    pub fn report(&mut self, port: Port, group: IpAddr) {
        let wish = self.wishes.get(&(port, group)).copied().unwrap_or(Wish::Nothing);
        let sources = channels().into_iter().filter(|it| it.1 == group).map(|it| Some(it.0));
        let reports = match wish {
            Wish::AnySource => vec![(None, true)],
            _ => [None]
                .into_iter()
                .chain(sources)
                .map(|it| (it, it.map(Wish::Only) == Some(wish)))
                .collect(),
        };
        for (source, is_wanted) in reports {
            self.send(port, &softpe_sim::report(&port.station(), source, group, is_wanted));
        }
    }

    /// Lets time pass, with probes that are closest together at the start.
    pub fn watch(&mut self, time: Duration) {
        let (end, mut pause) = (self.net.elapsed() + time, Duration::from_millis(2));
        while self.net.elapsed() < end {
            self.probe();
            let left = end - self.net.elapsed();
            self.net.run(pause.mul_f64(0.5 + self.random.f64()).min(left));
            self.mend_overdue();
            pause = Duration::from_secs(3).min(pause * 2);
        }
    }

    /// The hosts here answer no query, so they say again what they want.
    fn heal(&mut self) {
        self.mend_all();
        self.watch(Duration::from_secs(1));
        let groups = BTreeSet::from(channels().map(|(_, group)| group));
        for port in self.ports() {
            groups.iter().for_each(|group| self.report(port, *group));
        }
    }

    /// Until service is exact, and is so again after every hold time has had its turn.
    fn converge(&mut self) {
        let (start, mut passes) = (self.net.elapsed(), 0);
        while passes < 2 {
            self.net.run_seconds(if passes == 0 { 5 } else { 35 });
            match self.check_service() {
                Ok(()) => passes += 1,
                Err(fault) => {
                    assert!(self.net.elapsed() - start < PATIENCE, "it has not converged: {fault}");
                    self.tell(|| format!("not yet: {fault}"));
                    passes = 0;
                }
            }
        }
        self.note_cases();
    }

    fn strip(&mut self) {
        for (at, router) in self.plan.routers.iter().enumerate() {
            self.net.reload(&router.name, &self.plan.config(at, None));
        }
        self.net.run_seconds(HOLD_BACK_SECONDS);
    }
}
