//! Two services on one mLDP tree, with no label in any file, and a core link that is cut under it.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use anyhow::Result;
use softpe_wire::Mac;

use super::Session;
use crate::{Host, Link, Network, Router, wait_until};

const PICTURE: &str = r"
    blue1 red1 -- pe1 ----- p ----- pe2 -- blue2 red2
                   |        |
                   q ----- pe3 ---- pe4 -- blue4 red4
                            |
                        blue3 red3

    LDP gives out every label. pe1 floods blue and red on one tree, which branches at p and passes
    through pe3, until the link from p to pe3 is cut.
";

/// How soon after the routes have moved traffic must be back.
const LIMIT: Duration = Duration::from_secs(1);

const ROUTERS: [&str; 6] = ["pe1", "pe2", "pe3", "pe4", "p", "q"];
const PES: usize = 4;
const SERVICES: [&str; 2] = ["blue", "red"];
/// By index in `ROUTERS`. Of two equal paths, routes take the one whose links come first.
const LINKS: [(usize, usize); 6] = [(0, 4), (4, 1), (4, 2), (2, 3), (0, 5), (5, 2)];
const CUT: (usize, usize) = LINKS[2];

struct Lab {
    routers: Vec<Router>,
    links: Vec<Link>,
    /// By service, and then by PE.
    hosts: Vec<Vec<Host>>,
}

pub fn run(network: &Network, session: &mut Session) -> Result<()> {
    session.say(PICTURE)?;
    let lab = Lab::build(network)?;
    lab.route(None)?;
    for (at, router) in lab.routers.iter().enumerate() {
        // Sessions between PEs pass through the kernels between them.
        router.node.sysctl("ipv4/ip_forward", "1")?;
        router.configure(&lab.config(at))?;
    }
    let routers = Vec::from_iter(&lab.routers);
    session.start(&routers)?;
    let checks = lab.check(session);
    session.finish(checks, &routers, &Vec::from_iter(lab.hosts.iter().flatten()))
}

impl Lab {
    fn build(network: &Network) -> Result<Self> {
        let routers = ROUTERS.iter().zip(1..).map(|(name, number)| network.router(name, number));
        let routers = routers.collect::<Result<Vec<_>>>()?;
        let links =
            LINKS.iter().map(|&(a, b)| routers[a].link(&routers[b])).collect::<Result<_>>()?;
        let hosts = |service| {
            let pes = routers[..PES].iter().zip(1..);
            pes.map(|(pe, number)| pe.host(&format!("{service}{number}"), number)).collect()
        };
        let hosts = SERVICES.iter().map(hosts).collect::<Result<_>>()?;
        Ok(Self { routers, links, hosts })
    }

    fn config(&self, at: usize) -> String {
        let mut text = String::from("[ldp]\n");
        if at == 0 {
            text += "\n[[tree]]\nname = \"all\"\nsignal = \"mldp\"\n";
        }
        let peers = (0..PES).filter(|pe| *pe != at).map(|pe| self.routers[pe].id.to_string());
        let peers = Vec::from_iter(peers);
        for (name, id) in SERVICES.iter().zip(7..).filter(|_| at < PES) {
            let pws = peers.iter().map(|peer| format!("  {{ peer = {peer:?}, pw-id = {id} }},\n"));
            let (ac, pws) = (format!("{name}{}", at + 1), String::from_iter(pws));
            text += &format!("\n[[vpls]]\nname = {name:?}\nac = [{{ interface = {ac:?} }}]\n");
            text += &format!("pw = [\n{pws}]\n");
            if at == 0 {
                text += &format!("send = [{{ tree = \"all\", peers = {peers:?} }}]\n");
            }
        }
        text
    }

    /// Does an IGP's work: every router gets a shortest path to every other.
    fn route(&self, cut: Option<(usize, usize)>) -> Result<()> {
        let links = LINKS.iter().filter(|link| Some(**link) != cut);
        let ways = Vec::from_iter(links.flat_map(|&(a, b)| [(a, b), (b, a)]));
        for to in 0..ROUTERS.len() {
            let (mut seen, mut queue) = (BTreeSet::from([to]), VecDeque::from([to]));
            while let Some(by) = queue.pop_front() {
                for &(_, from) in ways.iter().filter(|(near, far)| *near == by && seen.insert(*far))
                {
                    self.routers[from].route(&self.routers[to], &self.routers[by])?;
                    queue.push_back(from);
                }
            }
        }
        Ok(())
    }

    fn check(&self, session: &mut Session) -> Result<()> {
        self.wait_for_tree()?;
        session.say(self.routers[0].command(&["show", "tree"])?)?;
        let roles = self.routers.iter().map(|router| {
            let tree = router.show("tree")?.pop();
            Ok(tree.and_then(|it| Some(format!("{} {}", router.name(), it["role"].as_str()?))))
        });
        let roles = roles.filter_map(Result::transpose).collect::<Result<Vec<_>>>()?;
        let expected = "pe1 root, pe2 leaf, pe3 bud, pe4 leaf, p transit";
        session.compare("one LSP: ", &roles.join(", "), expected)?;
        for hosts in &self.hosts {
            hosts[1..].iter().try_for_each(|host| hosts[0].ping(host.ip).map(drop))?;
        }
        session.passed("ping from blue1 and red1 to each other site\n")?;
        self.flood(session, "by p", [1, 1, 1, 1, 0, 0])?;

        self.routers[CUT.0].node.interface(ROUTERS[CUT.1])?.down()?;
        let start = Instant::now();
        self.route(Some(CUT))?;
        session.say("\n      The link from p to pe3 is cut, and the routes move to q.")?;
        for (what, taken) in ["tree traffic", "unicast"].iter().zip(self.recovery(start)?) {
            let what = format!("{what} returned after {} ms: ", taken.as_millis());
            let verdict = |is_in| format!("{} {LIMIT:?}", if is_in { "within" } else { "over" });
            session.compare(&what, &verdict(taken <= LIMIT), &verdict(true))?;
        }
        self.wait_for_tree()?;
        session.say("")?;
        self.flood(session, "by q", [1, 1, 0, 1, 1, 1])
    }

    /// Waits until every leaf takes both services from the tree.
    fn wait_for_tree(&self) -> Result<()> {
        self.routers[1..PES].iter().try_for_each(|leaf| {
            leaf.wait_show("tree", "both services on the tree", |rows| {
                let received = rows.first()?["received"].as_array()?.iter();
                (received.filter(|it| it["state"] == "up").count() == SERVICES.len()).then_some(())
            })
        })?;
        // That is the control plane's word, and its dataplane may be a moment behind.
        self.hosts.iter().try_for_each(|hosts| {
            wait_until("a broadcast to reach every site", || {
                hosts[0].broadcast("probe")?;
                let counts = hosts[1..].iter().map(|host| host.tap.count("probe"));
                Ok(counts.collect::<Result<Vec<_>>>()?.iter().all(|count| *count > 0))
            })?;
            hosts[0].fence(&Vec::from_iter(&hosts[1..]))?;
            hosts.iter().try_for_each(|host| host.tap.clear())
        })
    }

    /// How long after `start` blue4 gets a broadcast that came on the tree, and unicast both ways.
    fn recovery(&self, start: Instant) -> Result<[Duration; 2]> {
        let (near, far) = (&self.hosts[0][0], &self.hosts[0][PES - 1]);
        let (mut tree, mut unicast, mut pending, mut round) = (None, None, Vec::new(), 0);
        let outcome = wait_until("traffic to return", || {
            round += 1;
            pending.push(format!("flood {round}"));
            near.send(Mac::BROADCAST, &pending[pending.len() - 1])?;
            near.send(far.mac, "again")?;
            far.send(near.mac, "again")?;
            let arrived = far.tap.frames()?;
            let is_here = |note: &mut String| arrived.iter().any(|it| it.has_note(note));
            for note in Vec::from_iter(pending.extract_if(.., is_here)) {
                // By pseudowire, pe3's copy and pe4's would both have come by q.
                if self.links[5].count(&note)? == 1 && self.hosts[0][2].tap.count(&note)? == 1 {
                    tree.get_or_insert(start.elapsed());
                }
            }
            if near.tap.count("again")? > 0 && far.tap.count("again")? > 0 {
                unicast.get_or_insert(start.elapsed());
            }
            Ok(tree.is_some() && unicast.is_some())
        });
        outcome.map(|()| [tree, unicast].map(Option::unwrap_or_default))
    }

    /// Counts the copies of a broadcast in each service, on each link and at each host.
    fn flood(&self, session: &mut Session, way: &str, expected: [usize; 6]) -> Result<()> {
        let names = String::from_iter(self.links.iter().map(|link| format!("{:>9}", link.name())));
        session.say(format_args!("      {:20}{names}   arrived at", "copies on each link"))?;
        let row = |counts: &[usize], hosts: &[&str]| {
            let counts = String::from_iter(counts.iter().map(|count| format!("{count:9}")));
            format!("{counts}   {}", hosts.join(" "))
        };
        for (service, hosts) in SERVICES.iter().zip(&self.hosts) {
            let note = format!("{service} {way}");
            hosts[0].broadcast(&note)?;
            self.hosts.iter().try_for_each(|it| it[0].fence(&Vec::from_iter(&it[1..])))?;
            let counts =
                self.links.iter().map(|link| link.count(&note)).collect::<Result<Vec<_>>>()?;
            let mut reached = Vec::new();
            for host in self.hosts.iter().flatten() {
                reached.extend(vec![host.name(); host.tap.count(&note)?]);
            }
            let sites = Vec::from_iter(hosts[1..].iter().map(Host::name));
            let what = format!("{:20}", format!("{service} broadcast {way}"));
            session.compare(&what, &row(&counts, &reached), &row(&expected, &sites))?;
        }
        Ok(())
    }
}
