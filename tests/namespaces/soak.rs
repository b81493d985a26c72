//! Real routers under traffic, while processes are killed, links flap and files are reloaded.
//!
//! `SOFTPE_SOAK_SECONDS` is how long it goes on. Without it, each fault happens twice.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use softpe_lab::{Host, Interface, Link, Network, Router, Signal, Tap, wait_until};
use softpe_wire::Mac;

use crate::support::{no_buffer_has_leaked, on_xdp};

/// ```text
/// pe1 - p - pe2
///       |
///       q - pe3
/// ```
const ROUTERS: [&str; 5] = ["pe1", "pe2", "pe3", "p", "q"];
const PES: usize = 3;
const LINKS: [(usize, usize); 4] = [(0, 3), (3, 1), (3, 4), (4, 2)];
/// Each router's next hop to each other.
const ROUTES: [[usize; 5]; 5] = [[3; 5], [3; 5], [4; 5], [0, 1, 4, 3, 4], [3, 3, 2, 3, 3]];
/// They are never killed, so they keep whatever leaks.
const SURVIVORS: [usize; 2] = [0, 3];
/// Their hosts have the same addresses.
const SERVICES: [&str; 3] = ["blue", "red", "green"];
const GROUP: Ipv4Addr = Ipv4Addr::new(233, 252, 0, 1);
/// What a survivor's resident memory may gain after the first round of faults.
const FLAT_KIB: u64 = 1024;

#[derive(Debug, Clone, Copy)]
enum Fault {
    Kill(usize),
    FlapCore(usize),
    FlapCircuit(usize),
    /// Blue and red change trees, and a further service comes or goes.
    Reload(usize),
}

const FAULTS: [Fault; 10] = [
    Fault::Kill(1),
    Fault::Kill(2),
    Fault::Kill(4),
    Fault::FlapCore(0),
    Fault::FlapCore(1),
    Fault::FlapCore(2),
    Fault::FlapCircuit(0),
    Fault::FlapCircuit(2),
    Fault::Reload(0),
    Fault::Reload(1),
];

struct Soak {
    routers: Vec<Router>,
    links: Vec<Link>,
    /// By service, then by PE.
    hosts: Vec<Vec<Host>>,
    /// How often each host has heard each probe.
    probes: Mutex<BTreeMap<(usize, usize, String), usize>>,
    delivered: AtomicU64,
    is_done: AtomicBool,
}

#[test]
fn customers_stay_apart_and_nothing_leaks_through_kills_flaps_and_reloads() -> Result<()> {
    let seconds = env::var("SOFTPE_SOAK_SECONDS").map_or(Ok(0), |text| text.parse())?;
    on_xdp(|net| {
        let soak = Soak::start(net)?;
        let _viewer = soak.hosts[0][1].listen(GROUP)?;
        thread::scope(|scope| {
            let traffic = scope.spawn(|| soak.until_done(|| soak.carry_traffic()));
            let faults = soak.until_done(|| soak.inflict_all(Duration::from_secs(seconds)));
            traffic.join().expect("the traffic").and(faults)
        })?;
        SURVIVORS.iter().try_for_each(|at| no_buffer_has_leaked(&soak.routers[*at]))
    })
}

impl Soak {
    fn start(net: &Network) -> Result<Self> {
        let routers = ROUTERS.iter().zip(1..).map(|(name, number)| net.router(name, number));
        let routers = routers.collect::<Result<Vec<_>>>()?;
        let links =
            LINKS.iter().map(|&(a, b)| routers[a].link(&routers[b])).collect::<Result<_>>()?;
        let sites = |name| (0..PES).map(|pe| routers[pe].host(name, pe as u8 + 1)).collect();
        let hosts = SERVICES.into_iter().map(sites).collect::<Result<_>>()?;
        let (probes, delivered, is_done) = Default::default();
        let soak = Self { routers, links, hosts, probes, delivered, is_done };
        for (at, router) in soak.routers.iter().enumerate() {
            for to in (0..ROUTERS.len()).filter(|to| *to != at) {
                router.route(&soak.routers[to], &soak.routers[ROUTES[at][to]])?;
            }
            router.node.sysctl("ipv4/ip_forward", "1")?;
            router.configure(&soak.config(at, false))?;
            router.spawn(&[])?;
        }
        soak.routers.iter().try_for_each(Router::wait_ready)?;
        Ok(soak)
    }

    fn config(&self, at: usize, is_changed: bool) -> String {
        // Few buffers, so that all are resident by the end of the first round.
        let core = "dataplane.buffers = 4096\nldp.hello-hold-time = 6\nrsvp.hello-interval = 1\n";
        if at >= PES {
            return core.into();
        }
        let others = self.routers[..PES].iter().filter(|pe| pe.id != self.routers[at].id);
        let list = |keys: &str| {
            String::from_iter(others.clone().map(|pe| keys.replace("ID", &pe.id.to_string())))
        };
        let neighbors = list("{ address = 'ID', asn = 65000 },");
        let (pws, peers) = (list("{ peer = 'ID', pw-id = 7 },"), list("'ID',"));
        let bgp = |id| format!("{{ rd = '1:{id}', route-target = '1:{id}', ve-id = {} }}", at + 1);
        let [blue, red, further] = [1, 2, 3].map(bgp);
        let (blue_tree, red_tree, further) = match is_changed {
            false => ("mldp", "rsvp", String::new()),
            true => ("rsvp", "mldp", format!("[[vpls]]\nname = 'further'\nbgp = {further}")),
        };
        format!(
            "{core}bgp = {{ asn = 65000, neighbor = [{neighbors}] }}
            tree = [{{ name = 'mldp', signal = 'mldp' }}, {{ name = 'rsvp', signal = 'rsvp-te' }}]
            [[vpls]]
            name = 'blue'
            ac = [{{ interface = 'blue' }}]
            bgp = {blue}
            snooping = {{ querier = true, learning-time = 0 }}
            send = [{{ tree = '{blue_tree}' }}, {{ tree = 'mldp', group = '{GROUP}' }}]
            [[vpls]]
            name = 'red'
            ac = [{{ interface = 'red' }}]
            bgp = {red}
            send = [{{ tree = '{red_tree}' }}]
            [[vpls]]
            name = 'green'
            ac = [{{ interface = 'green' }}]
            pw = [{pws}]
            send = [{{ tree = 'mldp', peers = [{peers}] }}]
            {further}"
        )
    }

    /// Either thread's end ends the other.
    fn until_done(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        struct Done<'a>(&'a AtomicBool);
        impl Drop for Done<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        let _done = Done(&self.is_done);
        work()
    }

    /// Every host keeps sending to all, to one and to a group. Each frame names its service and site.
    fn carry_traffic(&self) -> Result<()> {
        while !self.is_done.load(Relaxed) {
            for (service, hosts) in self.hosts.iter().enumerate() {
                for (site, host) in hosts.iter().enumerate() {
                    let note = format!("of {} {site}", SERVICES[service]);
                    let frames = [
                        host.frame(Mac::BROADCAST).note(&note),
                        host.frame(hosts[(site + 1) % PES].mac).note(&note),
                        host.stream(None, GROUP, &note)?,
                    ];
                    // Its link may be down.
                    frames.iter().for_each(|frame| drop(host.tap.send(frame)));
                    self.inspect(service, site, &host.tap)?;
                }
            }
            thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }

    fn inspect(&self, service: usize, site: usize, tap: &Tap) -> Result<()> {
        for frame in tap.take()? {
            let text = String::from_utf8_lossy(&frame);
            let Some((_, note)) = text.rsplit_once("<of ") else { continue };
            let words = Vec::from_iter(note.split([' ', '>']));
            let place = format!("{} at {}", SERVICES[service], ROUTERS[site]);
            ensure!(words[0] == SERVICES[service], "{place} got another's frame: {note}");
            ensure!(words[1] != site.to_string(), "{place} got its own frame back");
            self.delivered.fetch_add(1, Relaxed);
            if words[2] == "probe" {
                let mut probes = self.probes.lock().unwrap();
                *probes.entry((service, site, words[3].into())).or_default() += 1;
            }
        }
        Ok(())
    }

    fn inflict_all(&self, duration: Duration) -> Result<()> {
        let (start, mut random) = (Instant::now(), fastrand::Rng::with_seed(0));
        let (mut rounds, mut first, mut slowest) = (0, None, Duration::ZERO);
        self.wait_until_whole()?;
        while rounds < 2 || start.elapsed() < duration {
            let mut faults = FAULTS;
            random.shuffle(&mut faults);
            for some in faults.chunks(random.usize(2..=4)) {
                some.iter().try_for_each(|fault| self.inflict(*fault, rounds % 2 == 0))?;
                let since = Instant::now();
                self.wait_until_whole().with_context(|| format!("round {rounds}: {some:?}"))?;
                slowest = slowest.max(since.elapsed());
            }
            rounds += 1;
            first = first.or(Some(self.usage()?));
        }
        let first = first.context("no round ran")?;
        let mut last = Vec::new();
        let settled = wait_until("memory and descriptors to be as after the first round", || {
            last = self.usage()?;
            Ok(first.iter().zip(&last).all(|(a, b)| b.0 <= a.0 + FLAT_KIB && b.1 <= a.1))
        });
        let usage = format!("the survivors' (KiB, descriptors) went from {first:?} to {last:?}");
        let (faults, frames) = (rounds * FAULTS.len(), self.delivered.load(Relaxed));
        println!(
            "{faults} faults, {frames} frames delivered, slowest repair {slowest:.1?}; {usage}"
        );
        settled.context(usage)
    }

    fn inflict(&self, fault: Fault, is_changed: bool) -> Result<()> {
        let flap = |ends: &[Interface]| {
            ends.iter().try_for_each(|end| end.down())?;
            thread::sleep(Duration::from_millis(200));
            ends.iter().try_for_each(|end| end.up())
        };
        match fault {
            Fault::Kill(at) => {
                let router = &self.routers[at];
                router.stop(Signal::SIGKILL)?;
                router.spawn(&[])?;
                router.wait_ready()
            }
            Fault::FlapCore(link) => {
                let middle = &self.links[link].middle;
                flap(&[middle.interface("a")?, middle.interface("b")?])
            }
            Fault::FlapCircuit(pe) => flap(&[self.hosts[1][pe].node.interface(Host::INTERFACE)?]),
            Fault::Reload(pe) => self.routers[pe].reload(&self.config(pe, is_changed)).map(drop),
        }
    }

    /// Waits until every host's broadcast reaches each other host of its service once.
    fn wait_until_whole(&self) -> Result<()> {
        static PROBES: AtomicU64 = AtomicU64::new(0);
        let mut heard = Vec::new();
        let whole = wait_until("every service to be whole", || {
            ensure!(!self.is_done.load(Relaxed), "the traffic has ended");
            let probe = PROBES.fetch_add(1, Relaxed);
            for (name, hosts) in SERVICES.iter().zip(&self.hosts) {
                for (site, host) in hosts.iter().enumerate() {
                    drop(host.broadcast(&format!("of {name} {site} probe {probe}")));
                }
            }
            thread::sleep(Duration::from_millis(100));
            let mut probes = self.probes.lock().unwrap();
            probes.retain(|(.., number), _| *number == probe.to_string());
            heard = Vec::from_iter(probes.iter().map(|((a, b, _), count)| (*a, *b, *count)));
            Ok(heard.len() == SERVICES.len() * PES && heard.iter().all(|it| it.2 == PES - 1))
        });
        whole.with_context(|| format!("(service, site, copies) heard: {heard:?}"))?;
        let all_up = |rows: &[Value]| rows.iter().all(|row| row["state"] == "up").then_some(());
        self.routers[..PES].iter().try_for_each(|pe| pe.wait_show("pw", "all up", all_up))
    }

    /// Each survivor's resident KiB and open descriptors.
    fn usage(&self) -> Result<Vec<(u64, usize)>> {
        let of = |at: &usize| {
            self.routers[*at].process(|process| {
                process.check_running()?;
                let descriptors = fs::read_dir(format!("/proc/{}/fd", process.id()))?.count();
                Ok((process.resident_kib()?, descriptors))
            })
        };
        SURVIVORS.iter().map(of).collect()
    }
}
