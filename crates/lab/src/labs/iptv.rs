//! Two channels follow their viewers, who are the kernel's own IGMP and MLD hosts.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;

use super::Session;
use crate::wait::interruption;
use crate::{Host, Link, Listener, Network, PATIENCE, Router, UDP_PORT, wait_until};

const PICTURE: &str = r"
    source -- pe1 - p - pe2 -- viewer2, idle2
                    |
                   pe3 -- viewer3

    The source sends two numbered channels. No file names them: pe1 finds that they
    are wasted on pe3, and gives each a tree that follows the viewers.
";

const GROUP: Ipv4Addr = Ipv4Addr::new(232, 1, 1, 1);
const GROUP6: Ipv6Addr = Ipv6Addr::new(0xff15, 0, 0, 0, 0, 0, 0, 1);
const CHANNELS: [&str; 2] = ["IPv4", "IPv6"];
/// What stands before a datagram's channel and number.
const MARK: &[u8] = b"softpe iptv ";
const DATAGRAM_LEN: usize = 1316;
const GAP: Duration = Duration::from_millis(5);
/// A link is quiet once so many datagrams of each channel have not crossed it.
const QUIET: u32 = 100;
const FIRST_FRAME: Duration = Duration::from_millis(200);
/// A busy machine may hold one join up, so a slow one is tried again. The verdict has every time.
const JOINS: usize = 3;

struct Lab {
    pes: [Router; 3],
    p: Router,
    /// From p to each PE.
    links: Vec<Link>,
    source: Host,
    viewers: [Host; 2],
    idle: Host,
}

/// For each channel, how often each number has been seen at one place.
#[derive(Default)]
struct Seen([BTreeMap<u32, usize>; 2]);

/// The channels while they are on the air.
struct Air<'a> {
    lab: &'a Lab,
    sockets: [(UdpSocket, IpAddr); 2],
    sent: u32,
    /// Each viewer's sockets while it watches, and what they have got.
    viewers: [(Vec<Listener>, Seen); 2],
    links: [Seen; 3],
    idle: Seen,
}

pub fn run(network: &Network, session: &mut Session) -> Result<()> {
    session.say(PICTURE)?;
    let lab = Lab::build(network)?;
    let routers = Vec::from_iter(lab.pes.iter().chain([&lab.p]));
    session.start(&routers)?;
    let checks = lab.check(session);
    session.finish(checks, &routers, &lab.hosts())
}

fn pe_config(number: u8, p: &Router, hosts: &[&str]) -> String {
    let circuits = Vec::from_iter(hosts.iter().map(|it| format!("{{ interface = \"{it}\" }}")));
    let (trees, send) = match number {
        1 => (
            r#"tree = [{ name = "all", signal = "mldp" }, { name = "hd", signal = "mldp" }]"#,
            r#"send = [{ tree = "all" }, { tree = "hd", promote-kbps = 100 }]"#,
        ),
        _ => ("", ""),
    };
    format!(
        r#"{trees}

        [ldp]

        [bgp]
        asn = 65000
        neighbor = [{{ address = "{}", asn = 65000 }}]

        [[vpls]]
        name = "tv"
        ac = [{}]
        bgp = {{ rd = "65000:1", route-target = "65000:1", ve-id = {number} }}
        snooping = true
        {send}
        "#,
        p.id,
        circuits.join(", ")
    )
}

impl Lab {
    fn build(network: &Network) -> Result<Self> {
        let pe = |number| network.router(&format!("pe{number}"), number);
        let (pes, p) = ([pe(1)?, pe(2)?, pe(3)?], network.router("p", 5)?);
        let (mut links, mut clients) = (Vec::new(), String::new());
        for near in &pes {
            links.push(p.link(near)?);
            p.route(near, near)?;
            let mut others = pes.iter().chain([&p]).filter(|far| far.id != near.id);
            others.try_for_each(|far| near.route(far, &p))?;
            clients += &format!(
                "{{ address = \"{}\", asn = 65000, reflector-client = true }},\n",
                near.id
            );
        }
        p.configure(&format!("[ldp]\n[bgp]\nasn = 65000\nneighbor = [\n{clients}]"))?;
        let (source, idle) = (pes[0].host("source", 1)?, pes[1].host("idle2", 4)?);
        let viewers = [pes[1].host("viewer2", 2)?, pes[2].host("viewer3", 3)?];
        let hosts = [&["source"][..], &["viewer2", "idle2"], &["viewer3"]];
        for ((pe, number), hosts) in pes.iter().zip(1..).zip(hosts) {
            pe.configure(&pe_config(number, &p, hosts))?;
        }
        Ok(Self { pes, p, links, source, viewers, idle })
    }

    fn hosts(&self) -> [&Host; 4] {
        [&self.source, &self.viewers[0], &self.viewers[1], &self.idle]
    }

    fn check(&self, session: &mut Session) -> Result<()> {
        self.hosts().iter().try_for_each(|host| host.enable_ipv6().map(drop))?;
        self.pes[0].wait_show("tree all", "the inclusive tree", |trees| {
            let tree = trees.first()?;
            (tree["aggregation"]["leaves"] == 2 && tree["sent"][0]["state"] == "up").then_some(())
        })?;
        wait_until("a broadcast to reach every site", || {
            self.source.broadcast("probe")?;
            self.viewers.iter().try_fold(true, |all, it| Ok(all && it.tap.count("probe")? > 0))
        })?;
        let mut air = Air::new(self)?;
        self.switch_over(session, &mut air)?;
        self.add_viewer(session, &mut air)?;
        for pe in [&self.pes[0], &self.pes[2]] {
            let shown = air.during(|| pe.command(&["show", "streams"]))?;
            session.say(format_args!("\n{}:\n{}", pe.name(), shown.trim_end()))?;
        }

        session.say("\n      viewer3 leaves, and then viewer2.")?;
        let took = air.leave(1, 2)?;
        session.passed(format_args!("the link to pe3 is quiet after {took:.1?}"))?;
        air.compare_viewer(session, 0)?;
        let took = air.leave(0, 0)?;
        session.passed(format_args!("the link from pe1 is quiet after {took:.1?}"))
    }

    fn switch_over(&self, session: &mut Session, air: &mut Air) -> Result<()> {
        session.say("      viewer2 joins with IGMPv3 and MLDv2, and the channels begin.")?;
        air.join(0)?;
        air.until("the channels at viewer2", |air| air.viewers[0].1.first().is_some())?;
        let start = air.sent;
        air.idle = Seen::default();
        air.until("the channels to leave pe3's link", |air| air.links[2].is_quiet(air.sent))?;
        let moved = air.links[2].0.each_ref().map(|it| it.keys().last().map_or(0, |last| last + 1));
        let selective = json!({ "stage": "selective", "leaves": [self.pes[1].id] });
        for group in [GROUP.to_string(), GROUP6.to_string()] {
            air.during(|| self.pes[0].wait_row(&format!("streams {group}"), selective.clone()))?;
        }
        air.compare_viewer(session, 0)?;
        let end = air.flush(0)?;
        for (channel, name) in CHANNELS.iter().enumerate() {
            let moved = moved[channel];
            ensure!(moved > start, "the {name} channel was never on the inclusive tree");
            let after = air.links[2].0[channel].range(moved..).count();
            let what = format!("{name} moved to its own tree at number {moved}: ");
            let twice = air.links[0].faults(channel, start, end).1;
            let seen = format!("{twice} left pe1 twice, {after} more went to pe3");
            session.compare(&what, &seen, "0 left pe1 twice, 0 more went to pe3")?;
        }
        let strays = air.idle.0.iter().map(|numbers| numbers.range(start..).count()).sum::<usize>();
        session.compare("idle2, beside viewer2, got ", &format!("{strays} frames"), "0 frames")
    }

    fn add_viewer(&self, session: &mut Session, air: &mut Air) -> Result<()> {
        session.say("\n      viewer3 joins.")?;
        let mut slow = Vec::new();
        loop {
            let asked = Instant::now();
            air.join(1)?;
            air.until("the channels at viewer3", |air| air.viewers[1].1.first().is_some())?;
            let took = asked.elapsed();
            let what = format!("viewer3 has both channels after {} ms, ", took.as_millis());
            if took <= FIRST_FRAME || slow.len() + 1 == JOINS {
                let what = match slow.len() {
                    0 => what,
                    before => format!(
                        "in try {} of {JOINS} (after {}), {what}",
                        before + 1,
                        slow.join(" and ")
                    ),
                };
                let verdict = |word| format!("{word} {} ms", FIRST_FRAME.as_millis());
                let seen = verdict(if took <= FIRST_FRAME { "within" } else { "over" });
                session.compare(&what, &seen, &verdict("within"))?;
                break;
            }
            session
                .say(format_args!("      {what}which is too slow; it leaves and tries again."))?;
            slow.push(format!("{} ms", took.as_millis()));
            air.leave(1, 2)?;
        }
        let enough = air.sent + QUIET;
        air.until("more of the channels", |air| air.sent >= enough)?;
        air.compare_viewer(session, 1)
    }
}

impl<'a> Air<'a> {
    fn new(lab: &'a Lab) -> Result<Self> {
        let socket = |any: IpAddr| lab.source.node.enter(|| Ok(UdpSocket::bind((any, 0))?));
        let sockets = [
            (socket(Ipv4Addr::UNSPECIFIED.into())?, GROUP.into()),
            (socket(Ipv6Addr::UNSPECIFIED.into())?, GROUP6.into()),
        ];
        let (viewers, links, idle) = Default::default();
        Ok(Self { lab, sockets, sent: 0, viewers, links, idle })
    }

    fn join(&mut self, viewer: usize) -> Result<()> {
        let host = &self.lab.viewers[viewer];
        let sockets = vec![host.listen_to(self.lab.source.ip, GROUP)?, host.listen(GROUP6)?];
        self.viewers[viewer] = (sockets, Seen::default());
        Ok(())
    }

    /// Gives the time until the last frame crossed a link.
    fn leave(&mut self, viewer: usize, link: usize) -> Result<Duration> {
        self.viewers[viewer].0.clear();
        let (left, mut last) = (Instant::now(), (0, Duration::ZERO));
        self.until("the channels to stop", |air| {
            let newest = air.links[link].last();
            last = if newest > last.0 { (newest, left.elapsed()) } else { last };
            air.links[link].is_quiet(air.sent)
        })?;
        Ok(last.1)
    }

    /// Sends one datagram of each channel, and notes what has arrived where.
    fn tick(&mut self) -> Result<()> {
        for ((socket, group), channel) in self.sockets.iter().zip(0..) {
            let mut datagram = [MARK, &[channel], &self.sent.to_be_bytes()].concat();
            datagram.resize(DATAGRAM_LEN, 0);
            socket.send_to(&datagram, (*group, UDP_PORT))?;
        }
        self.sent += 1;
        thread::sleep(GAP);
        for (sockets, seen) in &mut self.viewers {
            for socket in sockets {
                socket.datagrams()?.iter().for_each(|datagram| seen.note(datagram));
            }
        }
        for (link, seen) in self.lab.links.iter().zip(&mut self.links) {
            for tap in [&link.forth, &link.back] {
                tap.take()?.iter().for_each(|frame| seen.note(frame));
            }
        }
        self.lab.idle.tap.take()?.iter().for_each(|frame| self.idle.note(frame));
        Ok(())
    }

    fn until(&mut self, what: &str, mut holds: impl FnMut(&Self) -> bool) -> Result<()> {
        let start = Instant::now();
        while !holds(self) {
            ensure!(interruption().is_none(), "interrupted");
            ensure!(start.elapsed() < PATIENCE, "gave up after {PATIENCE:?} of waiting for {what}");
            self.tick()?;
        }
        Ok(())
    }

    /// Stays on the air while something else is done.
    fn during<T: Send>(&mut self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        thread::scope(|scope| {
            let worker = scope.spawn(work);
            self.until("a router's answer", |_| worker.is_finished())?;
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// Waits until a viewer has had all that it will of what is sent by now, and gives that number.
    fn flush(&mut self, viewer: usize) -> Result<u32> {
        let end = self.sent;
        let is_past = |numbers: &BTreeMap<u32, usize>| numbers.range(end + 2..).next().is_some();
        self.until("later frames", |air| air.viewers[viewer].1.0.iter().all(is_past))?;
        Ok(end)
    }

    /// From its first frame of each channel until now.
    fn compare_viewer(&mut self, session: &mut Session, viewer: usize) -> Result<()> {
        let end = self.flush(viewer)?;
        let (host, seen) = (self.lab.viewers[viewer].name(), &self.viewers[viewer].1);
        for (channel, name) in CHANNELS.iter().enumerate() {
            let first = seen.0[channel].keys().next().copied().unwrap_or(0);
            let (lost, doubled) = seen.faults(channel, first, end);
            let what = format!("{host} got {} of {name}: ", (first..end).len() - lost);
            session.compare(
                &what,
                &format!("{lost} lost, {doubled} doubled"),
                "0 lost, 0 doubled",
            )?;
        }
        Ok(())
    }
}

impl Seen {
    fn note(&mut self, bytes: &[u8]) {
        let tail = bytes.len().checked_sub(DATAGRAM_LEN).map(|at| &bytes[at..]);
        if let Some(&[channel @ ..2, a, b, c, d, ..]) = tail.and_then(|it| it.strip_prefix(MARK)) {
            *self.0[usize::from(channel)].entry(u32::from_be_bytes([a, b, c, d])).or_default() += 1;
        }
    }

    /// The number from which both channels have been seen.
    fn first(&self) -> Option<u32> {
        let [ipv4, ipv6] = self.0.each_ref().map(|numbers| numbers.keys().next().copied());
        Some(ipv4?.max(ipv6?))
    }

    fn last(&self) -> u32 {
        self.0.iter().filter_map(|numbers| numbers.keys().next_back().copied()).max().unwrap_or(0)
    }

    fn is_quiet(&self, sent: u32) -> bool {
        self.last() + QUIET < sent
    }

    /// How many numbers of a range are missing, and how many came more than once.
    fn faults(&self, channel: usize, first: u32, end: u32) -> (usize, usize) {
        let counts = (first..end).map(|number| self.0[channel].get(&number).copied().unwrap_or(0));
        (counts.clone().filter(|it| *it == 0).count(), counts.filter(|it| *it > 1).count())
    }
}
