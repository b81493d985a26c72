//! Trees and transport by RSVP-TE alone, and a P router that is killed and started again.

use std::time::Instant;

use anyhow::Result;

use super::{Session, bgp_services};
use crate::{Host, Link, Network, Router, Signal, wait_until};

const PICTURE: &str = r"
    blue1 red1 -- pe1 ----- p ----- pe2 -- blue2 red2
                            |
                  blue3 -- pe3 ---- pe4 -- blue4 red4

    No router speaks LDP. RSVP-TE builds each PE's tree, and the LSPs under the pseudowires. pe1's
    tree branches at p and passes through pe3. Then p is killed, and started again.
";

const ROUTERS: [&str; 5] = ["pe1", "pe2", "pe3", "pe4", "p"];
const PES: usize = 4;
const P: usize = 4;
/// By index in `ROUTERS`, from the root of pe1's tree down.
const LINKS: [(usize, usize); 4] = [(0, P), (P, 1), (P, 2), (2, 3)];
/// Each router's next hop to each other.
const ROUTES: [[usize; 5]; 5] = [[P; 5], [P; 5], [P, P, P, 3, P], [2; 5], [0, 1, 2, 2, P]];

struct Lab {
    routers: Vec<Router>,
    links: Vec<Link>,
    blue: Vec<Host>,
    red: Vec<Host>,
}

pub fn run(network: &Network, session: &mut Session) -> Result<()> {
    session.say(PICTURE)?;
    let lab = Lab::build(network)?;
    let routers = Vec::from_iter(&lab.routers);
    session.start(&routers)?;
    let checks = lab.check(session);
    session.finish(checks, &routers, &Vec::from_iter(lab.hosts()))
}

fn services(pe: usize) -> &'static [&'static str] {
    if pe == 2 { &["blue"] } else { &["blue", "red"] }
}

impl Lab {
    fn build(network: &Network) -> Result<Self> {
        let routers = ROUTERS.iter().zip(1..).map(|(name, number)| network.router(name, number));
        let routers = routers.collect::<Result<Vec<_>>>()?;
        let links =
            LINKS.iter().map(|&(a, b)| routers[a].link(&routers[b])).collect::<Result<_>>()?;
        let (mut blue, mut red) = (Vec::new(), Vec::new());
        for (pe, number) in (0..PES).zip(1..) {
            for (name, hosts) in services(pe).iter().zip([&mut blue, &mut red]) {
                hosts.push(routers[pe].host(&format!("{name}{number}"), number)?);
            }
        }
        let lab = Self { routers, links, blue, red };
        for (at, router) in lab.routers.iter().enumerate() {
            for to in (0..ROUTERS.len()).filter(|to| *to != at) {
                router.route(&lab.routers[to], &lab.routers[ROUTES[at][to]])?;
            }
            // For BGP, and for Path messages that are addressed to a router further on.
            router.node.sysctl("ipv4/ip_forward", "1")?;
            router.configure(&lab.config(at))?;
        }
        Ok(lab)
    }

    fn config(&self, at: usize) -> String {
        let mut text = String::from("[rsvp]\nhello-interval = 1\n");
        let (neighbors, keys) = match at {
            P => return text,
            0 => (&self.routers[1..PES], ", reflector-client = true"),
            _ => (&self.routers[..1], ""),
        };
        let neighbor = |it: &Router| format!("{{ address = \"{}\", asn = 65000{keys} }},\n", it.id);
        let neighbors = String::from_iter(neighbors.iter().map(neighbor));
        text += &format!("\n[bgp]\nasn = 65000\nneighbor = [\n{neighbors}]\n");
        text += "\n[[tree]]\nname = \"all\"\nsignal = \"rsvp-te\"\n";
        text + &bgp_services(services(at), at + 1)
    }

    fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.blue.iter().chain(&self.red)
    }

    fn check(&self, session: &mut Session) -> Result<()> {
        self.wait_for_trees()?;
        let mut with_ldp = Vec::new();
        for router in &self.routers {
            let ports = router.node.enter(|| Ok(std::net::UdpSocket::bind(("0.0.0.0", 646))))?;
            with_ldp.extend(ports.is_err().then_some(router.name()));
        }
        session.compare("routers that speak LDP: ", &list(&with_ldp, "none"), "none")?;
        let id = self.routers[0].show("tree all")?.remove(0)["id"].take();
        let roles = self.routers.iter().map(|router| {
            let tree = router.show("tree")?.into_iter().find(|tree| tree["id"] == id);
            Ok(tree.and_then(|it| Some(format!("{} {}", router.name(), it["role"].as_str()?))))
        });
        let roles = roles.filter_map(Result::transpose).collect::<Result<Vec<_>>>()?;
        let expected = "pe1 root, pe2 leaf, pe3 bud, pe4 leaf, p transit";
        session.compare("pe1's tree: ", &roles.join(", "), expected)?;
        self.traffic(session)?;
        self.flood(session, &self.blue, 2, 1)?;
        self.restart(session)?;
        self.traffic(session)?;
        session.say(format_args!("\n{}", self.routers[P].command(&["show", "tree"])?.trim_end()))
    }

    fn traffic(&self, session: &mut Session) -> Result<()> {
        for hosts in [&self.blue, &self.red] {
            hosts[1..].iter().try_for_each(|host| hosts[0].ping(host.ip).map(drop))?;
        }
        session.passed("ping from blue1 and red1 to each other site\n")?;
        let names = String::from_iter(self.links.iter().map(|link| format!("{:>9}", link.name())));
        session
            .say(format_args!("      {:20}{names}   labels   arrived at", "copies on each link"))?;
        self.flood(session, &self.blue, 0, 2)?;
        self.flood(session, &self.red, 0, 2)
    }

    /// Whether a broadcast has crossed each link once and reached every other site.
    fn came_by_tree(&self, note: &str, sites: &[Host], from: &Host) -> Result<bool> {
        let on_links = self.links.iter().map(|link| link.count(note));
        let at_hosts = sites.iter().filter(|it| it.mac != from.mac).map(|it| it.tap.count(note));
        Ok(on_links.chain(at_hosts).collect::<Result<Vec<_>>>()?.iter().all(|count| *count == 1))
    }

    /// Sends numbered broadcasts until one has come by the tree, and gives their notes.
    fn probe(&self, sites: &[Host], from: &Host) -> Result<Vec<String>> {
        let mut notes = Vec::<String>::new();
        self.clear()?;
        wait_until(&format!("the broadcasts of {} to take its tree", from.name()), || {
            // While copies go by pseudowire, the first of them may cross alone for a moment.
            let settled = notes.iter().rev().skip(1).take(2);
            let by_tree = settled.map(|note| self.came_by_tree(note, sites, from));
            let is_done = by_tree.collect::<Result<Vec<_>>>()? == [true; 2];
            notes.push(format!("probe {} from {}", notes.len(), from.name()));
            from.broadcast(&notes[notes.len() - 1]).map(|()| is_done)
        })?;
        Ok(notes)
    }

    fn wait_for_trees(&self) -> Result<()> {
        for sites in [&self.blue, &self.red] {
            sites.iter().try_for_each(|from| self.probe(sites, from).map(drop))?;
        }
        self.routers.iter().try_for_each(Router::wait_up)
    }

    fn clear(&self) -> Result<()> {
        self.links.iter().try_for_each(Link::clear)?;
        self.hosts().try_for_each(|host| host.tap.clear())
    }

    /// The hosts that got a frame, once for each copy.
    fn reached(&self, note: &str) -> Result<Vec<&str>> {
        let each = self.hosts().map(|host| Ok(vec![host.name(); host.tap.count(note)?]));
        Ok(each.collect::<Result<Vec<_>>>()?.concat())
    }

    /// Checks what becomes of a broadcast from one of a service's sites.
    fn flood(
        &self,
        session: &mut Session,
        sites: &[Host],
        from: usize,
        labels: usize,
    ) -> Result<()> {
        let (from, note) = (&sites[from], "counted");
        let others = Vec::from_iter(sites.iter().filter(|host| host.mac != from.mac));
        self.clear()?;
        from.broadcast(note)?;
        from.fence(&others)?;
        let copies = self.links.iter().map(|link| link.copies(note)).collect::<Result<Vec<_>>>()?;
        let counts = Vec::from_iter(copies.iter().map(Vec::len));
        let mut depths = Vec::from_iter(copies.iter().flatten().map(|it| it.labels().len()));
        depths.dedup();
        let row = |counts: &[usize], depths: &[usize], hosts: &[&str]| {
            let columns = String::from_iter(counts.iter().chain(depths).map(|n| format!("{n:9}")));
            format!("{columns}   {}", hosts.join(" "))
        };
        let expected = Vec::from_iter(others.iter().map(|host| host.name()));
        let what = format!("{:20}", format!("{} broadcast", from.name()));
        let seen = row(&counts, &depths, &self.reached(note)?);
        session.compare(&what, &seen, &row(&[1; LINKS.len()], &[labels], &expected))
    }

    fn restart(&self, session: &mut Session) -> Result<()> {
        let (p, source) = (&self.routers[P], &self.blue[0]);
        p.stop(Signal::SIGKILL)?;
        session.say("\n      p is killed.")?;
        source.broadcast("in vain")?;
        self.routers[0].wait_show("tree all", "its tree to be down", |rows| {
            (rows[0]["state"] == "down").then_some(())
        })?;
        let seen = list(&self.reached("in vain")?, "nobody");
        session.compare("blue1's broadcasts reach ", &seen, "nobody")?;

        let start = Instant::now();
        p.spawn(&[])?;
        let notes = self.probe(&self.blue, source)?;
        let taken = start.elapsed().as_secs_f32();
        session.say(format_args!(
            "\n      p is started, and {taken:.1} s later they are on the tree again."
        ))?;
        source.fence(&Vec::from_iter(&self.blue[1..]))?;
        let (mut doubled, mut leaked) = (0, 0);
        for note in &notes {
            let reached = self.reached(note)?;
            doubled += usize::from(reached.windows(2).any(|pair| pair[0] == pair[1]));
            leaked += usize::from(reached.iter().any(|host| host.starts_with("red")));
        }
        let verdict = |doubled, leaked| format!("{doubled} came twice and {leaked} reached red");
        let what = format!("of {} broadcasts, ", notes.len());
        session.compare(&what, &verdict(doubled, leaked), &verdict(0, 0))?;
        self.wait_for_trees()
    }
}

fn list(names: &[&str], if_none: &str) -> String {
    if names.is_empty() { if_none.into() } else { names.join(" ") }
}
