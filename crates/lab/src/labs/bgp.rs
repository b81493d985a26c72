//! Services that find their PEs through a route reflector, and a PE that is added under traffic.

use std::time::Duration;
use std::{fs, thread};

use anyhow::{Result, ensure};
use serde_json::Value;

use super::{Session, bgp_services};
use crate::{Host, Link, Network, Router, wait_until};

const PICTURE: &str = r"
                        rr
                        |
    blue1 red1 -- pe1 - p - pe2 -- blue2 red2
                       / \
            blue3 -- pe3  pe4 -- blue4 red4

    No file has a label or names another PE. Each PE floods its services on one mLDP tree, which
    it announces through the route reflector. pe4 is started under traffic.
";

/// The most frames that are sent while pe4 comes up, and the time between them.
const STREAM: usize = 6000;
const GAP: Duration = Duration::from_millis(5);

struct Lab {
    pes: [Router; 4],
    p: Router,
    rr: Router,
    /// From p to each PE, and then to the reflector.
    links: Vec<Link>,
    blue: Vec<Host>,
    red: Vec<Host>,
}

pub fn run(network: &Network, session: &mut Session) -> Result<()> {
    session.say(PICTURE)?;
    let lab = Lab::build(network)?;
    let [pe1, pe2, pe3, pe4] = &lab.pes;
    session.start(&[&lab.p, &lab.rr, pe1, pe2, pe3])?;
    let checks = lab.check(session);
    let mut routers = vec![&lab.p, &lab.rr, pe1, pe2, pe3];
    routers.extend(pe4.process(|_| Ok(pe4)));
    session.finish(checks, &routers, &Vec::from_iter(lab.hosts()))
}

fn pe_config(number: u8, rr: &Router, services: &[&str]) -> String {
    let text = format!(
        r#"[ldp]

        [bgp]
        asn = 65000
        neighbor = [{{ address = "{}", asn = 65000 }}]

        [[tree]]
        name = "all"
        signal = "mldp"
        "#,
        rr.id
    );
    text + &bgp_services(services, number.into())
}

impl Lab {
    fn build(network: &Network) -> Result<Self> {
        let pe = |number| network.router(&format!("pe{number}"), number);
        let pes = [pe(1)?, pe(2)?, pe(3)?, pe(4)?];
        let (p, rr) = (network.router("p", 5)?, network.router("rr", 9)?);
        let (edge, mut links) = (Vec::from_iter(pes.iter().chain([&rr])), Vec::new());
        for near in &edge {
            links.push(p.link(near)?);
            p.route(near, near)?;
            let mut others = edge.iter().copied().chain([&p]).filter(|far| far.id != near.id);
            others.try_for_each(|far| near.route(far, &p))?;
        }
        // BGP sessions pass through its kernel.
        p.node.sysctl("ipv4/ip_forward", "1")?;
        p.configure("[ldp]")?;
        let client = |pe: &Router| {
            format!("{{ address = \"{}\", asn = 65000, reflector-client = true }},\n", pe.id)
        };
        let clients = String::from_iter(pes.iter().map(client));
        rr.configure(&format!("[bgp]\nasn = 65000\nneighbor = [\n{clients}]"))?;

        let (mut blue, mut red) = (Vec::new(), Vec::new());
        for (pe, number) in pes.iter().zip(1..) {
            let services = if number == 3 { &["blue"][..] } else { &["blue", "red"] };
            for (name, hosts) in services.iter().zip([&mut blue, &mut red]) {
                hosts.push(pe.host(&format!("{name}{number}"), number)?);
            }
            pe.configure(&pe_config(number, &rr, services))?;
        }
        Ok(Self { pes, p, rr, links, blue, red })
    }

    fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.blue.iter().chain(&self.red)
    }

    fn check(&self, session: &mut Session) -> Result<()> {
        let (blue, red) = (&self.blue, &self.red);
        self.wait_for_trees(3)?;
        blue[1..3].iter().try_for_each(|host| blue[0].ping(host.ip).map(drop))?;
        red[0].ping(red[1].ip)?;
        session.passed("ping from blue1 and red1 to each other site\n")?;
        session.say("      copies on the link to  pe1 pe2 pe3 pe4  labels  reached")?;
        self.flood(session, &blue[..3], 0, [1, 1, 1, 0], 2)?;
        self.flood(session, &red[..2], 0, [1, 1, 1, 0], 2)?;
        self.flood(session, &blue[..3], 2, [1, 1, 1, 0], 1)?;

        session.say("\n      pe4 is started, while blue1 broadcasts.")?;
        self.add_pe(session)?;
        blue[3].ping(blue[2].ip)?;
        red[2].ping(red[1].ip)?;
        session.passed("ping from blue4 to blue3, and from red4 to red2\n")?;
        self.flood(session, blue, 0, [1, 1, 1, 1], 2)?;
        self.flood(session, red, 2, [1, 1, 1, 1], 2)?;
        session.say(format_args!("\n{}", self.pes[0].command(&["show", "tree", "all"])?.trim_end()))
    }

    /// Whether a PE floods each of its services on its tree, to `peers` in blue.
    fn is_on_tree(pe: &Router, peers: usize) -> Result<bool> {
        let tree = pe.show("tree all")?.remove(0);
        let sent = tree["sent"].as_array().map_or(&[][..], Vec::as_slice);
        Ok(tree["aggregation"]["leaves"] == peers && sent.iter().all(|it| it["state"] == "up"))
    }

    fn wait_for_trees(&self, count: usize) -> Result<()> {
        for pe in &self.pes[..count] {
            wait_until("each service to be on its tree", || Self::is_on_tree(pe, count - 1))?;
            pe.wait_up()?;
        }
        // That is the control plane's word, and a dataplane may be a moment behind.
        let sites = [&self.blue[..count], &self.red[..count - 1]];
        for (hosts, from) in sites.iter().flat_map(|hosts| hosts.iter().map(move |it| (hosts, it)))
        {
            let note = format!("probe {count} from {}", from.name());
            wait_until("a broadcast to reach every site", || {
                from.broadcast(&note)?;
                let mut others = hosts.iter().filter(|host| host.mac != from.mac);
                others.try_fold(true, |all, host| Ok(all && host.tap.count(&note)? > 0))
            })?;
        }
        self.clear()
    }

    fn clear(&self) -> Result<()> {
        self.links.iter().try_for_each(Link::clear)?;
        self.hosts().try_for_each(|host| host.tap.clear())
    }

    /// Checks what becomes of a broadcast from one of a service's sites.
    fn flood(
        &self,
        session: &mut Session,
        sites: &[Host],
        from: usize,
        copies: [usize; 4],
        labels: usize,
    ) -> Result<()> {
        let (from, note) = (&sites[from], "counted");
        let others = Vec::from_iter(sites.iter().filter(|host| host.mac != from.mac));
        self.clear()?;
        from.broadcast(note)?;
        // Blue is on every PE, so this shows that each has dealt with the frame.
        let blue =
            self.blue.iter().filter(|it| it.ip != from.ip && it.ip <= sites[sites.len() - 1].ip);
        let beside = self.blue.iter().find(|it| it.ip == from.ip).unwrap_or(from);
        from.fence(&others)?;
        beside.fence(&Vec::from_iter(blue))?;

        let (mut counts, mut depths, mut reached) = (Vec::new(), Vec::new(), Vec::new());
        for link in &self.links[..self.pes.len()] {
            let frames = link.copies(note)?;
            counts.push(frames.len());
            depths.extend(frames.iter().map(|frame| frame.labels().len()));
        }
        for host in self.hosts() {
            reached.extend(vec![host.name(); host.tap.count(note)?]);
        }
        depths.dedup();
        let line = |counts: &[usize], depths: &[usize], hosts: &[&str]| {
            let columns = |all: &[usize]| String::from_iter(all.iter().map(|n| format!("{n:4}")));
            format!("{}{:>8}  {}", columns(counts), columns(depths), hosts.join(" "))
        };
        let expected = Vec::from_iter(others.iter().map(|host| host.name()));
        let what = format!("{:22}", format!("{} broadcast", from.name()));
        let seen = line(&counts, &depths, &reached);
        session.compare(&what, &seen, &line(&copies, &[labels], &expected))
    }

    fn add_pe(&self, session: &mut Session) -> Result<()> {
        let (source, new, before) = (&self.blue[0], &self.blue[3], self.settings()?);
        let note = |number| format!("frame {number:04}");
        let mut sent = 0;
        self.clear()?;
        self.pes[3].spawn(&[])?;
        let mut send = || {
            source.broadcast(&note(sent))?;
            sent += 1;
            thread::sleep(GAP);
            // A tap has room for only so many frames that have not been asked for.
            self.blue[1..3].iter().try_for_each(|host| host.tap.frames().map(drop))?;
            ensure!(sent < STREAM, "blue4 got none of {STREAM} broadcasts");
            Ok(!new.tap.frames()?.is_empty())
        };
        while !send()? {}
        (0..100).try_for_each(|_| send().map(drop))?;
        source.fence(&[&self.blue[1], &self.blue[2], new])?;

        for host in &self.blue[1..] {
            let counts = (0..sent).map(|number| host.tap.count(&note(number)));
            let counts = counts.collect::<Result<Vec<_>>>()?;
            let first = counts.iter().position(|count| *count > 0).filter(|_| host.mac == new.mac);
            let counts = &counts[first.unwrap_or(0)..];
            let lost = counts.iter().filter(|count| **count == 0).count();
            let doubled = counts.iter().filter(|count| **count > 1).count();
            let what = format!("{} got {} frames: ", host.name(), counts.len() - lost);
            session.compare(
                &what,
                &format!("{lost} lost, {doubled} doubled"),
                "0 lost, 0 doubled",
            )?;
        }
        self.clear()?;
        self.wait_for_trees(4)?;
        let seen = if self.settings()? == before { "unchanged" } else { "changed" };
        session.compare("the other PEs' files and labels for each other are ", seen, "unchanged")
    }

    /// Those of the first three PEs, but for their pseudowires to the fourth.
    fn settings(&self) -> Result<Vec<Value>> {
        let mut all = Vec::new();
        for pe in &self.pes[..3] {
            all.push(fs::read_to_string(pe.config_path())?.into());
            let new = self.pes[3].id.to_string();
            for pw in pe.show("pw")?.iter().filter(|pw| pw["peer"] != new) {
                all.extend([pw["in-label"].clone(), pw["out-label"].clone()]);
            }
            let tree = pe.show("tree all")?.remove(0);
            all.push(tree["id"].clone());
            all.extend(tree["sent"].as_array().into_iter().flatten().map(|it| it["label"].clone()));
        }
        Ok(all)
    }
}
