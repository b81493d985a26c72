//! The default lab: a little of everything on three PEs and a P router.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use anyhow::Result;

use super::Session;
use crate::{Host, Link, Network, Router};

const PICTURE: &str = r"
    blue1 red1 root               +---- pe2 --- blue2 red2 leaf2
         \  |  /                  |
           pe1 ------------------ p
                                  |
                                  +---- pe3 --- blue3 red3 leaf3

    blue and red are two VPLSs with the same addresses; root, leaf2 and leaf3 are an E-Tree.
    From pe1, tree 3001 carries both blue and red, and tree 3002 takes one stream to pe2 alone.
";

const GROUP: Ipv4Addr = Ipv4Addr::new(232, 1, 1, 1);
const DATAGRAMS: usize = 20;
const TCP_MIB: usize = 4;

const SERVICES: [&str; 3] = ["blue", "red", "green"];
/// Each service's hosts, on pe1, pe2 and pe3.
const HOSTS: [[&str; 3]; 3] =
    [["blue1", "blue2", "blue3"], ["red1", "red2", "red3"], ["root", "leaf2", "leaf3"]];

pub fn run(network: &Network, session: &mut Session) -> Result<()> {
    session.say(PICTURE)?;
    let pe = |number| network.router(&format!("pe{number}"), number);
    let (pes, p) = ([pe(1)?, pe(2)?, pe(3)?], network.router("p", 9)?);
    let [pe1, pe2, pe3] = &pes;
    let hosts =
        |[a, b, c]: [&str; 3]| anyhow::Ok([pe1.host(a, 1)?, pe2.host(b, 2)?, pe3.host(c, 3)?]);
    let tour = Tour {
        links: [pe1.link(&p)?, p.link(pe2)?, p.link(pe3)?],
        services: [hosts(HOSTS[0])?, hosts(HOSTS[1])?, hosts(HOSTS[2])?],
    };

    p.configure(&p_config(&pes))?;
    for (pe, number) in pes.iter().zip(1..) {
        pe.configure(&pe_config(number, &p))?;
    }
    let routers = [pe1, pe2, pe3, &p];
    session.start(&routers)?;
    let checks = tour.check(session);
    session.finish(checks, &routers, &Vec::from_iter(tour.services.as_flattened()))
}

/// Label 100N leads to PE N, and is popped one hop short of it.
fn p_config(pes: &[Router; 3]) -> String {
    let [pe1, pe2, pe3] = pes.each_ref().map(Router::hop);
    format!(
        r#"transit = [{{ in-label = 1001, {pe1} }}, {{ in-label = 1002, {pe2} }}, {{ in-label = 1003, {pe3} }}]

        [[tree]]
        name = "all"
        root = "198.51.100.1"
        in-label = 3001
        branches = [{{ {pe2}, label = 3001 }}, {{ {pe3}, label = 3001 }}]

        [[tree]]
        name = "stream"
        root = "198.51.100.1"
        in-label = 3002
        branches = [{{ {pe2}, label = 3002 }}]"#
    )
}

/// A pseudowire's label has three digits: the service, the PE that sends and the PE that receives.
fn pe_config(pe: usize, p: &Router) -> String {
    let p = p.hop();
    let each_peer = |entry: &dyn Fn(usize) -> String| {
        Vec::from_iter((1..=3).filter(|&peer| peer != pe).map(entry)).join(", ")
    };
    let lsps =
        each_peer(&|peer| format!(r#"{{ to = "198.51.100.{peer}", {p}, label = 100{peer} }}"#));
    let mut config = format!("lsp = [{lsps}]\n");

    let trees = [("all", 3001), ("stream", 3002)];
    for (name, label) in &trees[..if pe == 3 { 1 } else { 2 }] {
        config += &format!("\n[[tree]]\nname = {name:?}\n");
        config += &match pe {
            1 => format!("branches = [{{ {p}, label = {label} }}]\n"),
            _ => format!("root = \"198.51.100.1\"\nin-label = {label}\n"),
        };
    }

    for ((name, hosts), service) in SERVICES.into_iter().zip(HOSTS).zip(1..) {
        let pws = each_peer(&|peer| {
            let labels = format!("in-label = {service}{peer}{pe}, out-label = {service}{pe}{peer}");
            format!(r#"{{ peer = "198.51.100.{peer}", {labels} }}"#)
        });
        let role = if hosts[pe - 1].starts_with("leaf") { r#", role = "leaf""# } else { "" };
        let all = format!(r#"tree = "all", label = 60{service}"#);
        let stream = r#"tree = "stream", label = 601"#;
        let peers = r#"peers = ["198.51.100.2", "198.51.100.3"]"#;
        let more = match (name, pe) {
            ("green", _) => "e-tree = { root-vlan = 100, leaf-vlan = 101 }".into(),
            ("blue", 1) => format!(
                r#"send = [{{ {all}, {peers} }}, {{ {stream}, source = "203.0.113.1", group = "{GROUP}" }}]"#
            ),
            ("blue", 2) => format!("receive = [{{ {all} }}, {{ {stream} }}]"),
            (_, 1) => format!("send = [{{ {all}, {peers} }}]"),
            _ => format!("receive = [{{ {all} }}]"),
        };
        let ac = format!("{{ interface = {:?}{role} }}", hosts[pe - 1]);
        config += &format!("\n[[vpls]]\nname = {name:?}\nac = [{ac}]\npw = [{pws}]\n{more}\n");
    }
    config
}

struct Tour {
    links: [Link; 3],
    services: [[Host; 3]; 3],
}

impl Tour {
    fn check(&self, session: &mut Session) -> Result<()> {
        let [[blue1, blue2, blue3], [red1, ..], [root, leaf2, leaf3]] = &self.services;

        for (from, to) in [(blue1, blue2), (blue2, blue3), (leaf2, root), (leaf3, root)] {
            from.ping(to.ip)?;
        }
        session
            .passed("ping from blue1 to blue2, from blue2 to blue3, and from each leaf to root")?;
        blue1.transfer(blue3, blue3.ip, TCP_MIB << 20)?;
        session
            .passed(format_args!("TCP from blue1 to blue3: {TCP_MIB} MiB, every byte checked"))?;
        self.links.iter().try_for_each(Link::clear)?;
        self.services.as_flattened().iter().try_for_each(|host| host.tap.clear())?;

        let heading = row(self.links.each_ref().map(Link::name), "labels on pe1-p", "arrived at");
        session.say(format_args!("\n      {:34}{heading}", "copies on each link"))?;
        let listener = blue2.listen(GROUP)?;
        let mut probe = |what,
                         send: &dyn Fn(&str) -> Result<()>,
                         copies: [usize; 3],
                         labels,
                         hosts| {
            send(what)?;
            session.compare(&format!("{what:34}"), &self.seen(what)?, &row(copies, labels, hosts))
        };
        let broadcast = |host| move |note: &str| Host::broadcast(host, note);
        probe(
            "blue broadcast, aggregate tree",
            &broadcast(blue1),
            [1, 1, 1],
            "3001/601",
            "blue2 blue3",
        )?;
        probe("red broadcast, same tree", &broadcast(red1), [1, 1, 1], "3001/602", "red2 red3")?;
        let stream = |note: &str| (0..DATAGRAMS).try_for_each(|_| blue1.send_udp(GROUP, note));
        let (streamed, all) = ("blue stream, selective tree", format!("blue2 x{DATAGRAMS}"));
        probe(streamed, &stream, [DATAGRAMS, DATAGRAMS, 0], "3002/601", &all)?;
        probe(
            "root broadcast, pseudowires",
            &broadcast(root),
            [2, 1, 1],
            "1002/312 1003/313",
            "leaf2 leaf3",
        )?;
        probe("leaf2 broadcast", &broadcast(leaf2), [1, 2, 1], "321", "root")?;
        probe(
            "leaf2 to leaf3: blocked",
            &|note| leaf2.send(leaf3.mac, note),
            [0, 1, 1],
            "-",
            "nobody",
        )?;

        session.say("")?;
        let read = |count| format!("{count} of {DATAGRAMS} datagrams");
        let what = format!("a socket on blue2 that joined {GROUP} read ");
        session.compare(&what, &read(listener.take(streamed)?), &read(DATAGRAMS))
    }

    /// Where the frames with this note went, once no more of them can be on their way.
    fn seen(&self, note: &str) -> Result<String> {
        // Markers follow the frame from its sender's PE, which is pe1 or pe2, to every host.
        let [[blue1, blue2, blue3], [red1, red2, red3], [root, leaf2, leaf3]] = &self.services;
        leaf2.fence(&[root])?;
        blue2.fence(&[blue1, blue3])?;
        red2.fence(&[red1, red3])?;
        blue1.fence(&[blue2, blue3])?;
        red1.fence(&[red2, red3])?;
        root.fence(&[leaf2, leaf3])?;

        let [a, b, c] = self.links.each_ref().map(|link| link.count(note));
        let stacks = BTreeSet::from_iter(
            self.links[0]
                .copies(note)?
                .iter()
                .map(|frame| Vec::from_iter(frame.labels().iter().map(u32::to_string)).join("/")),
        );
        let mut hosts = Vec::new();
        for host in self.services.as_flattened() {
            match host.tap.count(note)? {
                0 => {}
                1 => hosts.push(host.name().into()),
                many => hosts.push(format!("{} x{many}", host.name())),
            }
        }
        let list = |words: Vec<String>, none: &str| {
            if words.is_empty() { none.into() } else { words.join(" ") }
        };
        Ok(row([a?, b?, c?], &list(Vec::from_iter(stacks), "-"), &list(hosts, "nobody")))
    }
}

fn row([a, b, c]: [impl std::fmt::Display; 3], labels: &str, hosts: &str) -> String {
    format!("{a:>5}{b:>7}{c:>7}   {labels:19}{hosts}")
}
