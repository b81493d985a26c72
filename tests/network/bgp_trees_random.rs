//! Trees under random reloads, delays, stalls, cuts and restarts.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use softpe_control::model::Model;
use softpe_control::model::view::{State, TreeRole};
use softpe_control::node::transport::Protocol;
use softpe_sim::Network;

use crate::bgp_support::*;
use crate::signal::{Signal, under_both};

const PES: [&str; 4] = ["pe1", "pe2", "pe3", "pe4"];
const ROUTERS: [&str; 5] = ["pe1", "pe2", "pe3", "pe4", "p"];
const LINKS: [(&str, &str); 6] =
    [("pe1", "p"), ("p", "pe2"), ("pe2", "pe3"), ("pe3", "p"), ("pe3", "pe4"), ("pe4", "pe1")];
const CUSTOMERS: usize = 3;
/// The one whose pseudowires LDP signals.
const DISCOVERING: usize = 2;
/// What a service may send on. `None` is a PE without the service.
const CHOICES: [Option<&str>; 8] = [
    None,
    Some(""),
    Some("one"),
    Some("one"),
    Some("one"),
    Some("two"),
    Some("two"),
    Some("copies"),
];

#[derive(Clone, Default)]
struct Pe {
    services: [Option<&'static str>; CUSTOMERS],
    /// Turns the services' names, so that one passes to another customer.
    turn: usize,
    groups: bool,
}

fn port(customer: usize, pe: usize) -> String {
    format!("c{customer}pe{pe}")
}

impl Pe {
    fn text(&self, by: Signal, at: usize) -> String {
        let grouping = if self.groups { "max-unwanted = 10, regroup-delay = 1" } else { "" };
        let (signal, sections) = (by.word(), by.sections());
        let mut text = format!(
            "tree = [
              {{ name = 'one', signal = '{signal}', {grouping} }},
              {{ name = 'two', signal = '{signal}', switchover-delay = 0 }},
              {{ name = 'copies', signal = 'ingress-replication' }},
            ]\n{sections}{}",
            bgp(AS, &[("p", INTERNAL)])
        );
        for (customer, tree) in self.services.iter().enumerate() {
            let (name, port) = ((customer + self.turn) % CUSTOMERS, port(customer, at));
            text += &format!("[[vpls]]\nname = 's{name}'\nac = [{{ interface = '{port}' }}]\n");
            let Some(tree) = tree else { continue };
            // Some VE IDs need a second label block.
            let id = match customer {
                DISCOVERING => "vpls-id = '1:1'".into(),
                _ => format!("ve-id = {}", 1 + 7 * at),
            };
            text += &format!(
                "bgp = {{ rd = '{at}:{customer}', route-target = '1:{customer}', {id} }}\n"
            );
            if !tree.is_empty() {
                text += &format!("send = [{{ tree = '{tree}' }}]\n");
            }
        }
        text
    }
}

struct Trial {
    by: Signal,
    net: Network,
    random: Rng,
    pes: [Pe; 4],
}

impl Trial {
    fn new(by: Signal, seed: u64) -> Self {
        let chains = LINKS.map(|(a, b)| format!("{a}-{b}")).join(" ");
        let (mut net, mut random) = (Network::seeded(seed, &chains), Rng::with_seed(seed));
        net.conditions.delay = Duration::from_micros(100)..=Duration::from_millis(30);
        let pes = PES.map(|_| Pe {
            services: [(); CUSTOMERS].map(|()| CHOICES[random.usize(..CHOICES.len())]),
            ..Pe::default()
        });
        net.start("p", &format!("{}{}", by.sections(), bgp(AS, &PES.map(|name| (name, CLIENT)))));
        pes.iter().enumerate().for_each(|(at, pe)| net.start(PES[at], &pe.text(by, at)));
        net.run_seconds(4);
        Self { by, net, random, pes }
    }

    fn disturb(&mut self) {
        let Self { by, net, random, pes } = self;
        let (at, router) = (random.usize(..PES.len()), ROUTERS[random.usize(..ROUTERS.len())]);
        let ((near, far), is_on) = (LINKS[random.usize(..LINKS.len())], random.u8(..3) == 0);
        let pe = &mut pes[at];
        match random.u8(..20) {
            0..=5 => {
                pe.services[random.usize(..CUSTOMERS)] = CHOICES[random.usize(..CHOICES.len())];
            }
            6 | 7 => random.shuffle(&mut pe.services),
            8 => pe.turn += 1,
            9 => pe.groups ^= true,
            10..=12 => return net.deafen_to(router, Protocol::Bgp, is_on),
            13 => return net.deafen_to(router, by.protocol(), is_on),
            14 | 15 => return net.stall_dataplane(router, is_on),
            16 | 17 if is_on => return net.cut(near, far),
            16..=18 => return net.mend(near, far),
            _ => {
                [Network::stop, Network::kill, Network::crash][random.usize(..3)](net, router);
                net.start_again(router);
                random.shuffle(&mut pe.services);
            }
        }
        net.reload(PES[at], &pe.text(*by, at));
    }

    /// No broadcast reaches another customer, comes back, or arrives twice.
    fn check_safety(&mut self) {
        for (at, customer) in sites() {
            let from = port(customer, at);
            let trace = self.net.broadcast(&from);
            let mut allowed = BTreeSet::from_iter((0..PES.len()).map(|pe| port(customer, pe)));
            allowed.remove(&from);
            let got = trace.receivers();
            assert!(got.iter().all(|it| allowed.remove(*it)), "{from} reached {got:?}");
        }
    }

    fn heal(&mut self) {
        for router in ROUTERS {
            self.net.deafen(router, false);
            self.net.stall_dataplane(router, false);
        }
        LINKS.iter().for_each(|(near, far)| self.net.mend(near, far));
        self.net.run_seconds(150);
    }

    /// Each site gets one copy, by a tree where one is asked for, and nothing else is joined.
    fn check_service(&mut self) {
        let sends = |at: usize, customer: usize| self.pes[at].services[customer];
        let mut receives = [0; PES.len()];
        for (at, customer) in sites().filter(|&(at, customer)| sends(at, customer).is_some()) {
            let others = (0..PES.len()).filter(|&pe| pe != at && sends(pe, customer).is_some());
            let ports = Vec::from_iter(others.clone().map(|pe| port(customer, pe)));
            let sent = |net: &mut Network| -> u64 {
                net.show(PES[at], Model::trees).iter().map(|tree| tree.traffic.tx_frames).sum()
            };
            let before = sent(&mut self.net);
            assert_eq!(self.net.broadcast(&port(customer, at)).receivers(), ports);
            let has_tree = matches!(sends(at, customer), Some("one" | "two"));
            let joins = |pe| {
                sends(pe, customer) != Some("copies")
                    || customer == DISCOVERING
                    || self.by == Signal::RsvpTe
            };
            let leaves = others.filter(|&pe| has_tree && joins(pe));
            let is_used = leaves.map(|pe| receives[pe] += 1).count() > 0;
            assert_eq!(sent(&mut self.net) - before, u64::from(is_used), "{}", port(customer, at));
        }
        let mut used = BTreeSet::new();
        let trees = ROUTERS.map(|router| self.net.show(router, Model::trees));
        for (trees, wanted) in trees.iter().zip(receives) {
            assert_eq!(trees.iter().map(|tree| tree.received.len()).sum::<usize>(), wanted);
            used.extend(trees.iter().filter(|it| it.aggregation.is_some()).map(|it| &it.id));
        }
        for tree in trees.iter().flatten() {
            let is_idle = tree.role == TreeRole::Root && ["one", "two"].contains(&&*tree.name);
            assert_eq!(used.contains(&tree.id), tree.state == State::Up, "{tree:?}");
            assert!(used.contains(&tree.id) || is_idle, "{tree:?} is left over");
        }
    }
}

fn sites() -> impl Iterator<Item = (usize, usize)> {
    (0..PES.len()).flat_map(|at| (0..CUSTOMERS).map(move |customer| (at, customer)))
}

/// SOFTPE_SEEDS sets how many networks are tried.
fn no_frame_leaks_or_doubles_and_all_converges(by: Signal) {
    let seeds = std::env::var("SOFTPE_SEEDS").map_or(5, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let mut trial = Trial::new(by, seed);
        for _ in 0..60 {
            trial.disturb();
            for _ in 0..4 {
                trial.check_safety();
                let pause = 1 << trial.random.u8(2..11);
                trial.net.run(Duration::from_millis(pause));
            }
        }
        trial.heal();
        trial.check_service();
    }
}

under_both! {
    no_frame_leaks_or_doubles_and_all_converges,
}
