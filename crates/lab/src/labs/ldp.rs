//! Services with no label in any file, and a core link that is cut under them.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::Value;

use super::Session;
use crate::{Host, Link, Network, Router, wait_until};

const PICTURE: &str = r"
                    +--- p ---+
    blue1 leaf1 -- pe1       pe2 -- blue2 root2 leaf2
                    +--- q ---+

    LDP gives out every label. blue is a VPLS (FEC 128). green is an E-Tree (FEC 129), with other
    VLANs on each PE. Routes lead by p, until the link from pe1 to p is cut.
";

/// How soon after the route has moved traffic must be back.
const LIMIT: Duration = Duration::from_secs(1);

struct Diamond {
    pes: [Router; 2],
    /// p and q, each with its links to pe1 and pe2.
    ways: [(Router, [Link; 2]); 2],
    /// blue1, leaf1, blue2, root2 and leaf2.
    hosts: [Host; 5],
}

pub fn run(network: &Network, session: &mut Session) -> Result<()> {
    session.say(PICTURE)?;
    let (pe1, pe2) = (network.router("pe1", 1)?, network.router("pe2", 2)?);
    let way = |name, number| {
        let p = network.router(name, number)?;
        let links = [pe1.link(&p)?, p.link(&pe2)?];
        for pe in [&pe1, &pe2] {
            pe.route(&p, &p)?;
            p.route(pe, pe)?;
        }
        // The session between the PEs passes through its kernel.
        p.node.sysctl("ipv4/ip_forward", "1")?;
        p.configure("[ldp]")?;
        anyhow::Ok((p, links))
    };
    let ways = [way("p", 3)?, way("q", 4)?];
    let hosts = [
        pe1.host("blue1", 1)?,
        pe1.host("leaf1", 1)?,
        pe2.host("blue2", 2)?,
        pe2.host("root2", 2)?,
        pe2.host("leaf2", 3)?,
    ];
    let leaf = |name| format!(r#"{{ interface = "{name}", role = "leaf" }}"#);
    pe1.configure(&pe_config(1, &pe2, &leaf("leaf1")))?;
    pe2.configure(&pe_config(
        2,
        &pe1,
        &format!(r#"{{ interface = "root2" }}, {}"#, leaf("leaf2")),
    ))?;

    let diamond = Diamond { pes: [pe1, pe2], ways, hosts };
    let Diamond { pes: [pe1, pe2], ways: [(p, _), (q, _)], hosts } = &diamond;
    diamond.route_by(p)?;
    let routers = [pe1, pe2, p, q];
    session.start(&routers)?;
    let checks = diamond.check(session);
    session.finish(checks, &routers, &hosts.each_ref())
}

fn pe_config(number: u8, peer: &Router, green: &str) -> String {
    let peer = peer.id;
    format!(
        r#"[ldp]

        [[vpls]]
        name = "blue"
        ac = [{{ interface = "blue{number}" }}]
        pw = [{{ peer = "{peer}", pw-id = 7 }}]

        [[vpls]]
        name = "green"
        e-tree = {{ root-vlan = {number}00, leaf-vlan = {number}01 }}
        ac = [{green}]
        pw = [{{ peer = "{peer}", vpls-id = "65000:8" }}]"#
    )
}

impl Diamond {
    fn route_by(&self, p: &Router) -> Result<()> {
        let [pe1, pe2] = &self.pes;
        pe1.route(pe2, p)?;
        pe2.route(pe1, p)
    }

    fn check(&self, session: &mut Session) -> Result<()> {
        let Self { pes: [pe1, pe2], ways: [(p, _), (q, _)], hosts } = self;
        let [blue1, leaf1, blue2, root2, _] = hosts;
        session.say(pe1.command(&["show", "pw"])?)?;
        let labels = self.labels()?;
        blue1.ping(blue2.ip)?;
        leaf1.ping(root2.ip)?;
        session.passed("ping from blue1 to blue2, and from leaf1 to root2")?;
        self.flood(session, 0)?;

        // The spare path is to be ready, as it would be in a network that has run for a while.
        for (pe, far) in [(pe1, pe2), (pe2, pe1)] {
            pe.wait_show(&format!("ldp bindings {}", far.id), "a label from q", |rows| {
                let remote = rows.first()?["remote"].as_array()?;
                remote.iter().any(|it| it["peer"] == q.id.to_string()).then_some(())
            })?;
        }
        pe1.node.interface(p.name())?.down()?;
        pe1.wait_show("pw", "all down", |rows| {
            rows.iter().all(|it| it["state"] == "down").then_some(())
        })?;
        session.passed("with the link from pe1 to p cut, pe1's pseudowires are down")?;
        let start = Instant::now();
        self.route_by(q)?;
        wait_until("unicast to return", || {
            blue1.send(blue2.mac, "again")?;
            blue2.send(blue1.mac, "again")?;
            Ok(blue1.tap.count("again")? > 0 && blue2.tap.count("again")? > 0)
        })?;
        let taken = start.elapsed();
        let what =
            format!("unicast returned {} ms after the routes moved to q: ", taken.as_millis());
        let verdict =
            |is_within| format!("{} {LIMIT:?}", if is_within { "within" } else { "over" });
        session.compare(&what, &verdict(taken <= LIMIT), &verdict(true))?;

        self.pes.iter().try_for_each(|pe| {
            pe.wait_show("pw", "all up", |rows| {
                rows.iter().all(|it| it["state"] == "up").then_some(())
            })
        })?;
        self.flood(session, 1)?;
        let seen = if self.labels()? == labels { "unchanged" } else { "new" };
        session.compare("the pseudowires' labels are ", seen, "unchanged")
    }

    fn labels(&self) -> Result<Vec<[Value; 2]>> {
        let labels = |pw: &Value| [pw["in-label"].clone(), pw["out-label"].clone()];
        Ok(self.pes[0].show("pw")?.iter().map(labels).collect())
    }

    /// Checks who gets a broadcast from each of pe1's hosts, and that it took one of the `ways`.
    fn flood(&self, session: &mut Session, way: usize) -> Result<()> {
        let [blue1, leaf1, blue2, root2, leaf2] = &self.hosts;
        for (from, to) in [(blue1, blue2), (leaf1, root2)] {
            let note = format!("{} by {way}", from.name());
            from.broadcast(&note)?;
            from.fence(&[to])?;
            root2.fence(&[leaf1, leaf2])?;
            let (mut by, mut reached) = (Vec::new(), Vec::new());
            for (p, [link, _]) in &self.ways {
                by.extend(vec![p.name(); link.count(&note)?]);
            }
            for host in &self.hosts {
                reached.extend(vec![host.name(); host.tap.count(&note)?]);
            }
            let seen = format!("by {}, to {}", by.join(" "), reached.join(" "));
            let expected = format!("by {}, to {}", self.ways[way].0.name(), to.name());
            session.compare(&format!("{} broadcast, ", from.name()), &seen, &expected)?;
        }
        Ok(())
    }
}
