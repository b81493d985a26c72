//! One customer does its worst, beside another's traffic and the routing sessions.

use std::net::Ipv4Addr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use serde_json::{Value, json};
use softpe_lab::{Frame, Host, Link, Load, Network, Offer, Router, Stream, wait_until};
use softpe_wire::{Mac, ethernet};

use crate::ldp::join;
use crate::support::{Steady, on_xdp};

/// The shortest that BGP allows, and for LDP too. An RSVP neighbour is lost after 3.5 s.
const HOLD_TIME: u64 = 3;
const ATTACK: Duration = Duration::from_secs(2 * HOLD_TIME);
const PROTOCOLS: [&str; 3] = ["ldp neighbors", "bgp neighbors", "rsvp neighbors"];

/// Each PE has a host of each service. Red and green snoop.
struct Trial {
    pes: [Router; 2],
    quiet: [Host; 2],
    loud: [Host; 2],
    viewers: [Host; 2],
    _core: Link,
}

impl Trial {
    fn start(net: &Network) -> Result<Self> {
        let [pe1, pe2] = [net.router("pe1", 1)?, net.router("pe2", 2)?];
        let hosts = |name| anyhow::Ok([pe1.host(name, 1)?, pe2.host(name, 2)?]);
        let (quiet, loud, viewers) = (hosts("quiet")?, hosts("loud")?, hosts("viewer")?);
        let _core = join(&pe1, &pe2)?;
        for (pe, peer, ve_id) in [(&pe1, pe2.id, 1), (&pe2, pe1.id, 2)] {
            let service = |name, host, id, snoops| {
                format!(
                    "[[vpls]]
                    name = '{name}'
                    ac = [{{ interface = '{host}' }}]
                    bgp = {{ rd = '1:{id}', route-target = '1:{id}', ve-id = {ve_id} }}
                    mac-limit = 1000
                    snooping = {snoops}
                    send = [{{ tree = 'all' }}]\n"
                )
            };
            pe.configure(&format!(
                "{}ldp = {{ hello-hold-time = {HOLD_TIME}, keepalive-time = {HOLD_TIME} }}
                rsvp.hello-interval = 1
                tree = [{{ name = 'all', signal = 'rsvp-te' }}]
                [bgp]
                asn = 65000
                hold-time = {HOLD_TIME}
                neighbor = [{{ address = '{peer}', asn = 65000 }}]
                {}{}{}",
                Steady::BUFFERS,
                service("blue", "quiet", 1, false),
                service("red", "loud", 2, true),
                service("green", "viewer", 3, true),
            ))?;
            pe.spawn(&[])?;
        }
        let trial = Self { pes: [pe1, pe2], quiet, loud, viewers, _core };
        for pe in &trial.pes {
            pe.wait_ready()?;
            PROTOCOLS
                .iter()
                .try_for_each(|it| pe.wait_row(it, json!({ "state": "up" })).map(drop))?;
            pe.wait_row("tree all", json!({ "state": "up" }))?;
        }
        [&trial.quiet, &trial.loud].iter().try_for_each(|[a, b]| a.ping(b.ip).map(drop))?;
        Ok(trial)
    }

    /// Every session must be older than `work`.
    fn keeps_its_sessions(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let start = Instant::now();
        work()?;
        let seconds = start.elapsed().as_secs();
        for (pe, what) in self.pes.iter().flat_map(|pe| PROTOCOLS.map(|what| (pe, what))) {
            let rows = pe.show(what)?;
            let lasted = |row: &Value| row["uptime-seconds"].as_u64() >= Some(seconds);
            ensure!(matches!(&rows[..], [row] if row["state"] == "up" && lasted(row)), "{rows:?}");
        }
        Ok(())
    }
}

fn new_address(_: &Host, random: &mut Rng) -> Frame {
    let [a, b, c, d] = random.u32(..).to_be_bytes();
    Frame::new(Mac::BROADCAST, Mac([2, 1, a, b, c, d])).note("new")
}

fn new_groups(host: &Host, random: &mut Rng) -> Frame {
    let join = |_| (4, Ipv4Addr::from_bits(239 << 24 | random.u32(..1 << 24)), &[][..]);
    host.report(&Vec::from_iter((0..100).map(join)))
}

/// Random bytes behind the starts of what a PE reads: labels of its range, tags, IGMP, PIM and RSVP.
fn garbage(host: &Host, random: &mut Rng) -> Frame {
    let frame = host.frame([Mac::BROADCAST, Mac([1, 0, 0x5e, 0, 0, 13])][random.usize(..2)]);
    let protocol = [2, 17, 46, 103][random.usize(..4)];
    let frame = match random.u8(..4) {
        0 => frame.mpls(&[500_000 + random.u32(..64)], 64),
        1 => frame.vlan(random.u16(..)).ethertype(ethernet::IPV6),
        2 => frame.ethertype(ethernet::IPV4).then(&[0x45, 0, 0, 60, 0, 0, 0, 0, 1, protocol]),
        _ => frame.ethertype(random.u16(..)),
    };
    frame.then(&Vec::from_iter((0..random.usize(50..300)).map(|_| random.u8(..))))
}

#[test]
fn a_flood_of_addresses_joins_and_garbage_harms_no_other_service_and_no_session() -> Result<()> {
    on_xdp(|net| {
        let trial = Trial::start(net)?;
        let ([near, far], loud, pe) = (&trial.quiet, &trial.loud[0], &trial.pes[0]);
        let attack = || {
            let (start, mut random) = (Instant::now(), Rng::with_seed(0));
            // Enough to pass the limits, however slow the machine is.
            for _ in (0..).take_while(|round| *round < 1200 || start.elapsed() < ATTACK) {
                for make in [new_address, new_groups, garbage] {
                    // The link itself may be too full for some.
                    drop(loud.tap.send(&make(loud, &mut random)));
                }
                thread::sleep(Duration::from_millis(1));
            }
            Ok(())
        };
        trial.keeps_its_sessions(|| Steady::new(near, far)?.loses_nothing(attack))?;

        let red = pe.wait_row("vpls", json!({ "name": "red", "macs": 1000 }))?;
        assert!(red["over-limit"].as_u64() > Some(0), "{red}");
        let red = pe.wait_row("snooping", json!({ "vpls": "red" }))?;
        assert!(red["drops"].to_string().contains("group-limit"), "{red}");

        // While red's tables are full, blue still learns and green still joins.
        wait_until("a new address in blue", || {
            near.tap.send(&Frame::new(Mac::BROADCAST, Mac([2, 2, 0, 0, 0, 1])).note("new"))?;
            Ok(pe.command(&["show", "mac", "blue"])?.contains("02:02:00:00:00:01"))
        })?;
        let group = Ipv4Addr::new(233, 252, 0, 1);
        let [near, far] = &trial.viewers;
        let listener = near.listen(group)?;
        pe.wait_show("snooping green", "a join", |rows| (rows[0]["groups"] == 1).then_some(()))?;
        wait_until("green's stream", || {
            far.send_udp(group, "news")?;
            Ok(listener.take("news")? > 0)
        })
    })
}

#[test]
fn more_than_the_dataplane_can_carry_ends_no_session() -> Result<()> {
    on_xdp(|net| {
        let trial = Trial::start(net)?;
        let [from, to] = &trial.loud;
        trial.keeps_its_sessions(|| {
            let mut load =
                Load::new((&from.node, Host::INTERFACE), &[(&to.node, Host::INTERFACE)])?;
            let frame = from.frame(Mac::BROADCAST).note("load");
            let stream = Stream { frame: frame.clone(), copies: vec![(0, frame)] };
            let offer = Offer { rate: None, duration: ATTACK, grace: Duration::from_millis(200) };
            let tally = load.offer(&stream, offer)?;
            let is_overload = tally.lost() > 0 && tally.in_time > 0;
            ensure!(is_overload, "{} of {} were lost", tally.lost(), tally.sent);
            Ok(())
        })?;
        trial.quiet[0].ping(trial.quiet[1].ip).map(drop)
    })
}
