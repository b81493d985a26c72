//! Appendix A of draft-ietf-l2vpn-ldp-vpls-broadcast-exten-00: broadcast video to 12 sites.
//!
//! The draft's three deployments, for each of its two roots, run side by side as six services.
//! Each has its own VLAN on the attachment circuits.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use anyhow::Result;
use softpe_wire::Mac;

use super::Session;
use crate::{Host, Link, Network, Router, Tap, fence};

const PICTURE: &str = r"
                      pe3 pe4 pe5
                         \ | /
    source1 --- pe1 ------ p1 ------ p3 --- pe9 pe10 pe11
                    \    / |         |
                      ><   |         |
                    /    \ |         |
    source2 --- pe2 ------ p2 ------ p4 --- pe12 pe13 pe14
                         / | \
                      pe6 pe7 pe8

    Each source broadcasts one frame to the 12 sites behind pe3 to pe14, in three ways.
";

// Routers go by number: PE N is N, and the P routers follow.
const ROOTS: [u8; 2] = [1, 2];
const SITES: RangeInclusive<u8> = 3..=14;
const P1: u8 = 21;
const P2: u8 = 22;
const P3: u8 = 23;
const P4: u8 = 24;
const CORE: [(u8, u8); 8] =
    [(1, P1), (1, P2), (2, P1), (2, P2), (P1, P2), (P1, P3), (P2, P4), (P3, P4)];

struct Plan {
    title: &'static str,
    /// The sites on each tree. The others get their copy by pseudowire.
    trees: &'static [RangeInclusive<u8>],
    /// Whether a tree leaves the root by one link only.
    one_uplink: bool,
    /// How many copies the draft says that the root sends.
    copies: usize,
}

/// Sections A.2, A.3.1.1 and A.3.2.
const PLANS: [Plan; 3] = [
    Plan { title: "pseudowires only", trees: &[], one_uplink: false, copies: 12 },
    Plan { title: "three trees", trees: &[3..=5, 6..=8, 9..=11], one_uplink: false, copies: 6 },
    Plan { title: "one tree", trees: &[SITES], one_uplink: true, copies: 1 },
];

/// One plan at one root.
#[derive(Clone, Copy)]
struct Service {
    root: u8,
    plan: &'static Plan,
    vlan: u16,
}

fn services() -> impl Iterator<Item = Service> {
    ROOTS.into_iter().flat_map(|root| {
        let vlans = u16::from(root) * 10 + 1..;
        PLANS.iter().zip(vlans).map(move |(plan, vlan)| Service { root, plan, vlan })
    })
}

/// The P router that a site hangs from.
fn edge(site: u8) -> u8 {
    P1 + (site - 3) / 3
}

/// The routers from a root to a site, both included.
fn path(root: u8, site: u8, one_uplink: bool) -> Vec<u8> {
    let mut path = match edge(site) {
        P3 => vec![root, P1, P3, site],
        P4 => vec![root, P2, P4, site],
        p => vec![root, p, site],
    };
    let uplink = P1 + root - 1;
    if one_uplink && path[1] != uplink {
        path.insert(1, uplink);
    }
    path
}

struct Video {
    routers: BTreeMap<u8, Router>,
    hosts: BTreeMap<u8, Host>,
    /// In the order of `CORE`.
    core: Vec<Link>,
    access: Vec<Link>,
}

pub fn run(network: &Network, session: &mut Session) -> Result<()> {
    session.say(PICTURE)?;
    let video = Video::build(network)?;
    for (number, config) in video.configs() {
        video.routers[&number].configure(&config.text())?;
    }
    let routers = Vec::from_iter(video.routers.values());
    session.start(&routers)?;
    let checks = video.check(session);
    session.finish(checks, &routers, &Vec::from_iter(video.hosts.values()))
}

impl Video {
    fn build(network: &Network) -> Result<Self> {
        let (mut routers, mut hosts) = (BTreeMap::new(), BTreeMap::new());
        for pe in ROOTS.into_iter().chain(SITES) {
            let router = network.router(&format!("pe{pe}"), pe)?;
            let kind = if ROOTS.contains(&pe) { "source" } else { "site" };
            hosts.insert(pe, router.host(&format!("{kind}{pe}"), pe)?);
            routers.insert(pe, router);
        }
        for p in P1..=P4 {
            routers.insert(p, network.router(&format!("p{}", p - P1 + 1), p)?);
        }
        let link = |(a, b)| routers[&a].link(&routers[&b]);
        let core = CORE.into_iter().map(link).collect::<Result<_>>()?;
        let access = SITES.map(|site| link((edge(site), site))).collect::<Result<_>>()?;
        Ok(Self { routers, hosts, core, access })
    }

    fn configs(&self) -> BTreeMap<u8, Config> {
        let mut configs = BTreeMap::new();
        for (root, site) in ROOTS.into_iter().flat_map(|root| SITES.map(move |site| (root, site))) {
            let mut path = path(root, site, false);
            self.add_lsp(&mut configs, &path);
            path.reverse();
            self.add_lsp(&mut configs, &path);
        }
        services().for_each(|service| self.add_service(&mut configs, service));
        configs
    }

    /// Label 1000 + N leads to PE N on every link but the last, where it has been popped.
    fn add_lsp(&self, configs: &mut BTreeMap<u8, Config>, path: &[u8]) {
        let to = path[path.len() - 1];
        let label = 1000 + u32::from(to);
        for (&at, &next) in path.iter().zip(&path[1..]) {
            let (config, hop) = (configs.entry(at).or_default(), self.routers[&next].hop());
            let out = if next == to { hop } else { format!("{hop}, label = {label}") };
            if at == path[0] {
                config.add("lsp", format!(r#"to = "{}", {out}"#, self.routers[&to].id));
            } else {
                config.add("transit", format!("in-label = {label}, {out}"));
            }
        }
    }

    fn add_service(&self, configs: &mut BTreeMap<u8, Config>, service: Service) {
        let Service { root, plan, vlan } = service;
        let (mut send, mut receive) = (Vec::new(), BTreeMap::new());
        for (sites, label) in plan.trees.iter().zip(3000 + vlan * 10..) {
            self.add_tree(configs, service, sites.clone(), label);
            let peers =
                Vec::from_iter(sites.clone().map(|site| self.routers[&site].id.to_string()));
            send.push(format!(r#"tree = "tree{label}", peers = {peers:?}"#));
            receive.extend(sites.clone().map(|site| (site, format!(r#"tree = "tree{label}""#))));
        }

        let pw = |site: u8, peer: u8| {
            let (peer, label) = (self.routers[&peer].id, 10_000 + vlan * 100 + u16::from(site));
            format!(r#"peer = "{peer}", in-label = {label}, out-label = {label}"#)
        };
        let mut add = |pe: u8, pws: String, trees: String| {
            let ac = format!("[{{ interface = {:?}, vlan = {vlan} }}]", self.hosts[&pe].name());
            let vpls = format!(r#"name = "vlan{vlan}", ac = {ac}, pw = {pws}, {trees}"#);
            configs.entry(pe).or_default().add("vpls", vpls);
        };
        add(root, tables(SITES.map(|site| pw(site, site))), format!("send = {}", tables(send)));
        for site in SITES {
            add(
                site,
                tables([pw(site, root)]),
                format!("receive = {}", tables(receive.remove(&site))),
            );
        }
    }

    /// A tree is the union of the paths to its sites, and has the same label on every link.
    fn add_tree(
        &self,
        configs: &mut BTreeMap<u8, Config>,
        Service { root, plan, .. }: Service,
        sites: RangeInclusive<u8>,
        label: u16,
    ) {
        let mut branches = BTreeMap::<u8, BTreeSet<String>>::new();
        for path in sites.map(|site| path(root, site, plan.one_uplink)) {
            for (depth, &at) in path.iter().enumerate() {
                let branch = |next| format!("{}, label = {label}", self.routers[next].hop());
                branches.entry(at).or_default().extend(path.get(depth + 1).map(branch));
            }
        }
        for (at, branches) in branches {
            let mut tree = format!(r#"name = "tree{label}", branches = {}"#, tables(branches));
            if at != root {
                tree += &format!(r#", root = "{}", in-label = {label}"#, self.routers[&root].id);
            }
            configs.entry(at).or_default().add("tree", tree);
        }
    }

    fn check(&self, session: &mut Session) -> Result<()> {
        let sites: Vec<&Tap> = SITES.map(|site| &self.hosts[&site].tap).collect();
        let ring = Vec::from_iter(self.core[4..].iter().map(|link| format!("{:>7}", link.name())));
        session.say(format_args!("      {:23}{}   at the root", "copies", ring.concat()))?;
        for Service { root, plan, vlan } in services() {
            let (source, note) = (&self.hosts[&root], format!("video {vlan}"));
            let send =
                |note: &str| source.tap.send(&source.frame(Mac::BROADCAST).vlan(vlan).note(note));
            send(&note)?;
            fence(send, &sites)?;

            let (mut sent, mut what) = (0, format!("{:23}", format!("pe{root}, {}", plan.title)));
            for (link, (from, _)) in self.core.iter().zip(CORE) {
                if from == root {
                    sent += link.count(&note)?;
                } else if !ROOTS.contains(&from) {
                    what += &format!("{:7}", link.count(&note)?);
                }
            }
            let mut served = 0;
            for (site, link) in sites.iter().zip(&self.access) {
                served += usize::from(site.count(&note)? == 1 && link.count(&note)? == 1);
            }
            let row =
                |sent, served| format!("   sends {sent:2}; {served} of 12 sites got exactly one");
            session.compare(&what, &row(sent, served), &row(plan.copies, sites.len()))?;
        }
        Ok(())
    }
}

/// A router's arrays of tables, by key. Paths overlap, so an entry may be added many times.
#[derive(Default)]
struct Config(BTreeMap<&'static str, BTreeSet<String>>);

impl Config {
    fn add(&mut self, key: &'static str, fields: String) {
        self.0.entry(key).or_default().insert(fields);
    }

    fn text(&self) -> String {
        let lines = |entries: &BTreeSet<_>| {
            String::from_iter(entries.iter().map(|fields| format!("{{ {fields} }},\n")))
        };
        self.0.iter().map(|(key, entries)| format!("\n{key} = [\n{}]\n", lines(entries))).collect()
    }
}

/// An array of inline tables with these fields.
fn tables(entries: impl IntoIterator<Item = String>) -> String {
    let entries = entries.into_iter().map(|fields| format!("{{ {fields} }}"));
    format!("[{}]", Vec::from_iter(entries).join(", "))
}
