//! The network as a whole, and its clock.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::thread;
use std::time::{Duration, Instant};

use softpe_control::model::Commit;
use softpe_control::node::CommitId;
use softpe_control::node::transport::{Datagram, Packet, Protocol};

use crate::frames::{Copies, Delivery};
use crate::raw::Sent;
use crate::router::Router;
use crate::topology::Link;
use crate::transport::{Pipe, Side, Written};

/// How long a condition may take to hold.
const PATIENCE: Duration = Duration::from_secs(600);
const STEP: Duration = Duration::from_millis(1);

/// How the network behaves. It may be changed at any time.
pub struct Conditions {
    /// What a datagram, a burst of TCP or a commit takes to arrive. Customers' frames take no time.
    pub delay: RangeInclusive<Duration>,
    /// The share of datagrams that are lost, and of RSVP's packets on each link.
    pub loss: f64,
    /// What RSVP's packets must fit. A router reads it when it starts or reloads.
    pub ip_mtu: u32,
    /// How long routes take to follow the shortest paths. With `None` they stay as they are.
    pub igp_delay: Option<Duration>,
}

pub struct Network {
    pub conditions: Conditions,
    pub(crate) routers: Vec<Router>,
    pub(crate) links: Vec<Link>,
    pub(crate) pipes: BTreeMap<u64, Pipe>,
    pub(crate) random: fastrand::Rng,
    pub(crate) serial: u64,
    pub(crate) written: Option<Vec<Written>>,
    pub(crate) watched: Option<Vec<Sent>>,
    /// When the last packet on its way to each router and interface arrives.
    pub(crate) last_arrivals: BTreeMap<(usize, u32), Duration>,
    pub(crate) originated: VecDeque<Delivery>,
    seed: u64,
    epoch: Instant,
    elapsed: Duration,
    agenda: BTreeMap<(Duration, u64), Happening>,
}

/// Routers are given by their index.
pub(crate) enum Happening {
    Wake(usize),
    /// With the number of the run that made it.
    Apply(usize, u64, CommitId, Commit),
    Datagram(usize, Protocol, Datagram),
    Packet(usize, Packet),
    Pump(u64, Side),
    /// Frames that a control plane has made.
    Originate(usize, Copies),
    Converge,
}

impl Network {
    /// Makes the routers and links of chains such as `"pe1-p-pe2 pe1-q-pe2"`, with routes between
    /// all. No router runs softpe yet.
    pub fn new(chains: &str) -> Self {
        Self::seeded(0, chains)
    }

    pub fn seeded(seed: u64, chains: &str) -> Self {
        let log = tracing_subscriber::fmt().with_test_writer().without_time().with_target(false);
        _ = log.with_ansi(false).try_init();
        let mut network = Self {
            conditions: Conditions {
                delay: Duration::from_micros(100)..=Duration::from_millis(2),
                loss: 0.0,
                ip_mtu: 1500,
                igp_delay: Some(Duration::from_millis(50)),
            },
            routers: Vec::new(),
            links: Vec::new(),
            pipes: BTreeMap::new(),
            random: fastrand::Rng::with_seed(seed),
            serial: 0,
            written: None,
            watched: None,
            last_arrivals: BTreeMap::new(),
            originated: VecDeque::new(),
            seed,
            epoch: Instant::now(),
            elapsed: Duration::ZERO,
            agenda: BTreeMap::new(),
        };
        chains.split_whitespace().for_each(|chain| network.lay(chain));
        network.converge();
        network
    }

    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.elapsed + time;
        while let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) {
            let ((at, _), happening) = next.remove_entry();
            self.elapsed = at;
            match happening {
                Happening::Wake(router) => self.wake(router),
                Happening::Apply(router, run, id, commit) => self.apply(router, run, id, commit),
                Happening::Datagram(router, protocol, it) => self.arrive(router, protocol, it),
                Happening::Packet(router, packet) => self.receive_packet(router, packet),
                Happening::Pump(pipe, from) => self.pump(pipe, from),
                Happening::Originate(router, sent) => self.originate(router, sent),
                Happening::Converge => self.converge(),
            }
        }
        self.elapsed = end;
    }

    pub fn run_seconds(&mut self, seconds: u64) {
        self.run(Duration::from_secs(seconds));
    }

    /// Runs for half a second: long enough for all that waits for no protocol's timer.
    pub fn settle(&mut self) {
        self.run(Duration::from_millis(500));
    }

    /// Runs until a condition holds, and returns how long that took, to the millisecond.
    #[track_caller]
    pub fn run_until(&mut self, what: &str, mut holds: impl FnMut(&mut Self) -> bool) -> Duration {
        let start = self.elapsed;
        while !holds(self) {
            assert!(self.elapsed - start < PATIENCE, "gave up waiting for {what}");
            let next =
                self.agenda.first_key_value().map_or(PATIENCE, |(it, _)| it.0 - self.elapsed);
            self.run(next.max(STEP));
        }
        self.elapsed - start
    }

    pub(crate) fn now(&self) -> Instant {
        self.epoch + self.elapsed
    }

    pub(crate) fn schedule(&mut self, after: Duration, happening: Happening) {
        self.serial += 1;
        self.agenda.insert((self.elapsed + after, self.serial), happening);
    }

    pub(crate) fn schedule_soon(&mut self, happening: Happening) {
        let delay = self.delay();
        self.schedule(delay, happening);
    }

    pub(crate) fn delay(&mut self) -> Duration {
        let (least, most) = self.conditions.delay.clone().into_inner();
        least + (most - least).mul_f64(self.random.f64())
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("the network had seed {}, and had run for {:?}", self.seed, self.elapsed);
        }
    }
}
