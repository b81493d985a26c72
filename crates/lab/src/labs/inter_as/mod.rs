//! A VPLS and an E-Tree across two ASes, with the same checks in each inter-AS option.

mod files;

use std::net::Ipv4Addr;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use softpe_wire::Mac;

use super::Session;
use crate::{Frame, Host, Link, Network, Router, Veth, wait_until};
use files::Side;

const PICTURE: &str = r"
                    AS 65001            |            AS 65002
    blue1 root1 leaf1 -- pe1 - p1 - asbr1 - asbr2 - p2 - pe2 -- blue2 leaf2
                                        |            \
                                                      pe3 -- blue3 root3
";

const GROUP: Ipv4Addr = Ipv4Addr::new(233, 252, 0, 1);
const STREAM: usize = 20;
/// Its place in [`Lab::links`].
const BORDER: usize = 2;

/// RFC 7117 section 7.
#[derive(Clone, Copy, PartialEq)]
pub enum InterAs {
    A,
    B,
    C,
    E,
}

struct Lab {
    option: InterAs,
    pes: [Router; 3],
    ps: [Router; 2],
    asbrs: [Router; 2],
    /// From pe1 to p2, and then to pe2 and to pe3.
    links: Vec<Link>,
    blue: [Host; 3],
    roots: [Host; 2],
    leaves: [Host; 2],
}

pub fn run(network: &Network, session: &mut Session, option: InterAs) -> Result<()> {
    let how = match option {
        InterAs::A => {
            "(a): each ASBR bridges, and the border has a VLAN for blue and two for the E-Tree"
        }
        InterAs::B => "(b): the ASBRs swap labels, and stitch each PE's tree to one of their own",
        InterAs::C => "(c): the ASBRs only switch labels, and each PE's tree goes from end to end",
        InterAs::E => "(e): each ASBR bridges, and the border has a pseudowire for each service",
    };
    session.say(format_args!(
        "{PICTURE}\n    Option {how}.\n    No P router has a route of the other AS.\n"
    ))?;
    let lab = Lab::build(network, option)?;
    let routers = Vec::from_iter(lab.ps.iter().chain(&lab.asbrs).chain(&lab.pes));
    // A selective tree is down until it has a viewer.
    session.start_with(&routers, Router::wait_ready)?;
    let checks = lab.check(session);
    session.finish(checks, &routers, &Vec::from_iter(lab.hosts()))
}

/// Links a P router to the other routers of its AS, and routes between them all.
fn star(p: &Router, edge: &[&Router]) -> Result<Vec<Link>> {
    p.node.sysctl("ipv4/ip_forward", "1")?;
    let join = |near: &&Router| {
        let link = p.link(near)?;
        p.route(near, near)?;
        let mut others = edge.iter().copied().chain([p]).filter(|far| far.id != near.id);
        others.try_for_each(|far| near.route(far, p)).map(|()| link)
    };
    let links = edge.iter().map(join).collect();
    p.configure("[ldp]").and(links)
}

impl Lab {
    fn build(network: &Network, option: InterAs) -> Result<Self> {
        let router =
            |kind, number, after: u8| network.router(&format!("{kind}{number}"), after + number);
        let pes = [router("pe", 1, 0)?, router("pe", 2, 0)?, router("pe", 3, 0)?];
        let (ps, asbrs) = (
            [router("p", 1, 3)?, router("p", 2, 3)?],
            [router("asbr", 1, 5)?, router("asbr", 2, 5)?],
        );
        let ([pe1, pe2, pe3], [asbr1, asbr2]) = (&pes, &asbrs);
        let mut links = star(&ps[0], &[pe1, asbr1])?;
        links.push(match option {
            InterAs::A => {
                Veth::CORE.watch((&asbr1.node, asbr2.name()), (&asbr2.node, asbr1.name()))?
            }
            InterAs::B | InterAs::C | InterAs::E => asbr1.border(asbr2)?,
        });
        if option == InterAs::C {
            asbr1.route(asbr2, asbr2)?;
            asbr2.route(asbr1, asbr1)?;
        }
        links.extend(star(&ps[1], &[asbr2, pe2, pe3])?);

        let blue = [pe1.host("blue1", 1)?, pe2.host("blue2", 2)?, pe3.host("blue3", 3)?];
        let roots = [pe1.host("root1", 11)?, pe3.host("root3", 13)?];
        let leaves = [pe1.host("leaf1", 21)?, pe2.host("leaf2", 22)?];
        let west = Side { asn: 65001, asbr: asbr1, pes: &pes[..1] };
        let east = Side { asn: 65002, asbr: asbr2, pes: &pes[1..] };
        pe1.configure(
            &west.pe(pe1, r#"{ interface = "root1" }, { interface = "leaf1", role = "leaf" }"#),
        )?;
        pe2.configure(&east.pe(pe2, r#"{ interface = "leaf2", role = "leaf" }"#))?;
        pe3.configure(&east.pe(pe3, r#"{ interface = "root3" }"#))?;
        asbr1.configure(&west.asbr(option, &east))?;
        asbr2.configure(&east.asbr(option, &west))?;
        Ok(Self { option, pes, ps, asbrs, links, blue, roots, leaves })
    }

    fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.blue.iter().chain(&self.roots).chain(&self.leaves)
    }

    fn check(&self, session: &mut Session) -> Result<()> {
        let ([blue1, blue2, blue3], [root1, root3], [leaf1, leaf2]) =
            (&self.blue, &self.roots, &self.leaves);
        self.wait_for_trees()?;
        for (from, to) in [(blue1, blue2), (blue3, blue1), (leaf1, root3), (root1, leaf2)] {
            from.ping(to.ip)?;
        }
        session.passed("ping across the border: blue1 to blue2, blue3 to blue1, leaf1 to root3, root1 to leaf2\n")?;
        session.say(
            "      copies on each link        pe1  asbr1 border  asbr2    pe2    pe3  reached",
        )?;
        let mut flood = |from: &Host, to| {
            let what = format!("{} broadcast", from.name());
            session.compare(
                &format!("{what:23}"),
                &self.follow(|note| from.broadcast(note))?,
                &line(&[1; 6], to),
            )
        };
        flood(blue1, "blue2 blue3")?;
        flood(blue3, "blue1 blue2")?;
        flood(root1, "root3 leaf1 leaf2")?;
        flood(leaf1, "root1 root3")?;
        flood(leaf2, "root1 root3")?;
        let seen = self.follow(|note| leaf1.send(leaf2.mac, note))?;
        let reached = seen.rsplit("  ").next().unwrap_or_default();
        session.compare("leaf1 to leaf2, across the border, reached ", reached, "nobody")?;
        self.stream(session)?;
        self.forge(session)
    }

    fn wait_for_trees(&self) -> Result<()> {
        let (bridges, peers): (&[Router], &[usize]) = match self.option {
            InterAs::B | InterAs::C => (&[], &[2, 2, 2]),
            InterAs::A | InterAs::E => (&self.asbrs, &[1, 2, 2, 1, 2]),
        };
        for (router, peers) in self.pes.iter().chain(bridges).zip(peers) {
            router.wait_show("tree all", "both services on the tree", |rows| {
                let sent = rows.first()?["sent"].as_array()?;
                let is_up = |it: &&Value| it["state"] == "up";
                (sent.iter().filter(is_up).count() == 2
                    && rows[0]["aggregation"]["leaves"] == *peers)
                    .then_some(())
            })?;
            router.wait_show("pw", "all up", |rows| {
                rows.iter().all(|it| it["state"] == "up").then_some(())
            })?;
        }
        // That is the control plane's word, and a dataplane may be a moment behind.
        for hosts in [&self.blue[..], &self.roots] {
            for from in hosts {
                let note = format!("probe from {}", from.name());
                wait_until("a broadcast to reach every site", || {
                    from.broadcast(&note)?;
                    let mut others = hosts.iter().filter(|host| host.mac != from.mac);
                    others.try_fold(true, |all, host| Ok(all && host.tap.count(&note)? > 0))
                })?;
            }
        }
        Ok(())
    }

    /// The copies on each link of what is sent with a note, and the hosts that get one.
    fn follow(&self, send: impl Fn(&str) -> Result<()>) -> Result<String> {
        let (note, [blue1, blue2, blue3]) = ("counted", &self.blue);
        self.links.iter().try_for_each(Link::clear)?;
        self.hosts().try_for_each(|host| host.tap.clear())?;
        send(note)?;
        // Blue is on every PE, so these show that each has dealt with the frame.
        blue1.fence(&[blue2, blue3])?;
        blue2.fence(&[blue1, blue3])?;
        blue3.fence(&[blue1, blue2])?;
        let copies = self.links.iter().map(|link| link.count(note)).collect::<Result<Vec<_>>>()?;
        let mut reached = Vec::new();
        for host in self.hosts() {
            match host.tap.count(note)? {
                0 => {}
                1 => reached.push(host.name().to_string()),
                count => reached.push(format!("{} x{count}", host.name())),
            }
        }
        Ok(line(&copies, &if reached.is_empty() { "nobody".into() } else { reached.join(" ") }))
    }

    fn stream(&self, session: &mut Session) -> Result<()> {
        let [source, viewer, _] = &self.blue;
        let play =
            |count| self.follow(|note| (0..count).try_for_each(|_| source.send_udp(GROUP, note)));
        let mut check = |what: &str, is_joined: bool| {
            let expected = |count: usize| match is_joined {
                true => line(&[count, count, count, count, count, 0], &format!("blue2 x{count}")),
                false => line(&[0; 6], "nobody"),
            };
            // Joins and switchovers take a moment. If it never comes right, the line says how.
            _ = wait_until("the stream to settle", || Ok(play(2)? == expected(2)));
            session.compare(&format!("{what:23}"), &play(STREAM)?, &expected(STREAM))
        };
        check("stream, no viewer", false)?;
        let _joined = viewer.listen(GROUP)?;
        check("stream, blue2 joined", true)
    }

    /// Plays asbr2, and sends asbr1 a label that is in use inside its AS.
    fn forge(&self, session: &mut Session) -> Result<()> {
        let [asbr1, asbr2] = &self.asbrs;
        // In option (a) the link is an access port, where no label means anything.
        let (given, reason) = match self.option {
            InterAs::A => (Vec::new(), "no-circuit"),
            _ => {
                let labels = asbr1.show("borders")?.remove(0)["labels"].as_array().cloned();
                (labels.context("the border lists no labels")?, "label-not-advertised")
            }
        };
        let counted = asbr1.show("drops")?.into_iter().find(|row| row["reason"] == reason);
        let before = counted.and_then(|row| row["frames"].as_u64()).unwrap_or(0);
        let is_private = |it: &Value| {
            it["context"].is_null() && given.iter().all(|own| own["label"] != it["label"])
        };
        let private = asbr1.show("labels")?.into_iter().filter(is_private);
        let private =
            Vec::from_iter(private.filter_map(|it| u32::try_from(it["label"].as_u64()?).ok()));
        ensure!(!private.is_empty(), "asbr1 has no label to try");
        let (to, from) = (
            asbr1.node.interface(asbr2.name())?.mac()?,
            asbr2.node.interface(asbr1.name())?.mac()?,
        );
        let seen = self.follow(|note| {
            let customer = Frame::new(Mac::BROADCAST, self.blue[1].mac).note(note);
            let mut stacks = private.iter().flat_map(|label| [vec![*label], vec![0, *label]]);
            // This tap faces asbr1, and what it sends is not counted as crossing.
            let frame =
                |stack: &[u32]| Frame::new(to, from).mpls(stack, 64).control_word().then(&customer);
            stacks.try_for_each(|stack| self.links[BORDER].forth.send(&frame(&stack)))
        })?;
        session.compare(
            &format!("{:23}", "labels never given"),
            &seen,
            &line(&[0; 6], "nobody"),
        )?;
        let refused = before + 2 * private.len() as u64;
        asbr1.wait_row("drops", json!({ "reason": reason, "frames": refused }))?;
        let count = private.len();
        session.passed(format_args!(
            "asbr1 counted all as {reason}: its {count} other labels, alone and beneath explicit null"
        ))?;
        let shown = match self.option {
            InterAs::A => return Ok(()),
            InterAs::B => asbr2.command(&["show", "bgp", "segments"])?,
            InterAs::C | InterAs::E => asbr1.command(&["show", "borders"])?,
        };
        session.say(format_args!("\n{}", shown.trim_end()))
    }
}

fn line(copies: &[usize], reached: &str) -> String {
    format!("{}  {reached}", String::from_iter(copies.iter().map(|count| format!("{count:7}"))))
}
