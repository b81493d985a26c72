//! What keeps one customer's fault small: storm control, MAC limits, flap damping, and the rules
//! for layer 2 control frames.

use std::time::Instant;

use anyhow::Result;
use serde_json::json;
use softpe_lab::{Frame, Network, fence, wait_until};
use softpe_wire::Mac;

use crate::operator::assert_line;
use crate::support::{Pair, on_xdp, station};
use crate::switch::Switch;

on_both!(control_frames_cross_as_the_key_says);

#[test]
fn storm_control_holds_one_kind_on_one_circuit_to_its_rate() -> Result<()> {
    const RATE: usize = 20;
    const SENT: usize = 100;
    let group = Mac([1, 0, 0x5e, 1, 1, 1]);
    let kinds =
        [("broadcast", Mac::BROADCAST), ("multicast", group), ("unknown-unicast", station(9))];
    on_xdp(|net| {
        let pe = net.router("pe", 1)?;
        let (a, b) = (pe.host("a", 1)?, pe.host("b", 2)?);
        let service = |limits: &str| {
            let circuits = format!("{{ interface = 'a'{limits} }}, {{ interface = 'b' }}");
            format!("vpls = [{{ name = 'blue', ac = [{circuits}] }}]")
        };
        pe.start(&service(""))?;
        for (limited, stormy) in kinds {
            pe.configure(&service(&format!(", storm-control.{limited} = {RATE}")))?;
            pe.command(&["reload"])?;
            pe.command(&["clear", "counters"])?;
            let shown = pe.command(&["show", "vpls", "blue"])?;
            assert_line(&shown, &["blue a up", &format!("{limited} {RATE}/s")]);

            (0..SENT).try_for_each(|_| b.send(stormy, limited))?;
            b.fence(&[&a])?;
            assert_eq!(a.tap.count(limited)?, SENT, "b has no limit");

            for (kind, to) in kinds.into_iter().chain([("known unicast", b.mac)]) {
                let start = Instant::now();
                b.tap.clear()?;
                (0..SENT).try_for_each(|_| a.send(to, kind))?;
                fence(|note| a.send(b.mac, note), &[&b.tap])?;
                let passed = b.tap.count(kind)?;
                if kind != limited {
                    assert_eq!(passed, SENT, "{kind}, with a limit on {limited}");
                    continue;
                }
                let burst = RATE / 10 + 1;
                let most = burst + (start.elapsed().as_secs_f64() * RATE as f64) as usize;
                assert!((burst..=most).contains(&passed), "{passed} {kind}, and {most} may pass");
                let reason = format!("storm-{kind}");
                let dropped = json!({ "port": "a", "reason": reason, "frames": SENT - passed });
                pe.wait_row("drops", dropped)?;
            }
            wait_until("the storm to be forgotten", || {
                a.send(stormy, "calm")?;
                Ok(b.tap.count("calm")? > 0)
            })?;
        }
        Ok(())
    })
}

#[test]
fn a_full_service_is_logged_once_and_leaves_the_others_room() -> Result<()> {
    on_xdp(|net| {
        let red = "[[vpls]]\nname = 'red'\nac = [{ interface = 'd' }]";
        let switch = Switch::new(net, "mac-limit = 2")?;
        let (pe, [_, b, c]) = (&switch.pe, &switch.hosts);
        let d = pe.host("d", 4)?;
        std::fs::write(pe.config_path(), std::fs::read_to_string(pe.config_path())? + red)?;
        pe.command(&["reload"])?;

        (1..=5).try_for_each(|number| switch.announce(b, station(number)))?;
        pe.wait_row("vpls", json!({ "name": "blue", "macs": 2, "over-limit": 3 }))?;
        for number in 1..=5 {
            d.tap.send(&Frame::new(Mac::BROADCAST, station(number)).note("red"))?;
        }
        pe.wait_row("vpls", json!({ "name": "red", "macs": 5, "over-limit": 0 }))?;

        // A move needs no room, and what is cleared makes some.
        switch.announce(c, station(1))?;
        pe.wait_row("mac", json!({ "vpls": "blue", "mac": station(1), "member": "ac c" }))?;
        pe.command(&["clear", "mac", "blue", "--mac", &station(2).to_string()])?;
        switch.announce(b, station(5))?;
        pe.wait_row("mac", json!({ "vpls": "blue", "mac": station(5), "member": "ac b" }))?;

        pe.process(|process| process.wait_for_log("MAC limit"))?;
        let log = pe.process(|process| process.log())?;
        assert_line(&log, &["WARN", "MAC limit", "blue"]);
        assert_eq!(log.matches("MAC limit").count(), 1, "{log}");
        Ok(())
    })
}

#[test]
fn a_flapping_address_is_logged_held_and_then_free_to_move() -> Result<()> {
    on_xdp(|net| {
        let switch = Switch::new(net, "")?;
        let (pe, [_, b, c], mac) = (&switch.pe, &switch.hosts, station(1));
        let counted = |what: &str| -> Result<u64> {
            Ok(pe.show("vpls")?[0][what].as_u64().unwrap_or_default())
        };
        let mut heard = 0;
        wait_until("the address to be damped", || {
            for behind in [b, c].repeat(8) {
                switch.hosts[0].tap.clear()?;
                switch.announce(behind, mac)?;
                heard += 1;
            }
            Ok(counted("damped")? > 0)
        })?;
        let moved = counted("moved")?;
        assert!((10..heard - 1).contains(&moved), "{moved} moves in {heard} frames");

        pe.process(|process| process.wait_for_log("flaps"))?;
        let log = pe.process(|process| process.log())?;
        assert_line(&log, &["WARN", "flaps", "blue", &mac.to_string(), "ac b", "ac c"]);
        assert!(log.matches("flaps").count() as u64 <= moved / 10, "{log}");

        let is_behind_b = pe.wait_row("mac", json!({ "mac": mac }))?["member"] == "ac b";
        let (other, copies) = if is_behind_b { (c, [0, 1]) } else { (b, [1, 0]) };
        wait_until("the address to move again", || {
            switch.announce(other, mac)?;
            Ok(switch.copies_for(mac)? == copies)
        })
    })
}

fn control_frames_cross_as_the_key_says(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    let Pair { a, pe1, b, .. } = &pair;
    pair.start("", "")?;
    let file = std::fs::read_to_string(pe1.config_path())?;
    // The last address is outside the reserved block, so it is multicast like any other.
    let protocols = [("stp", 0), ("pause", 1), ("lacp", 2), ("lldp", 0xe), ("gvrp", 0x21)];
    let policies: [(_, &[_]); 4] = [
        ("", &["stp", "lacp", "lldp", "gvrp"]),
        ("l2-control = 'stp-only'", &["stp", "gvrp"]),
        ("l2-control = 'drop'", &["gvrp"]),
        ("l2-control = 'tunnel'", &["stp", "lacp", "lldp", "gvrp"]),
    ];
    for (key, carried) in policies {
        std::fs::write(pe1.config_path(), format!("{file}{key}"))?;
        pe1.command(&["reload"])?;
        pe1.command(&["clear", "counters"])?;
        for (from, to) in [(a, b), (b, a)] {
            to.tap.clear()?;
            let frame = |name, last| from.frame(Mac([1, 0x80, 0xc2, 0, 0, last])).note(name);
            protocols.iter().try_for_each(|&(name, last)| from.tap.send(&frame(name, last)))?;
            from.fence(&[to])?;
            for (name, last) in protocols {
                let wanted = Vec::from_iter(carried.contains(&name).then(|| frame(name, last)));
                assert_eq!(
                    to.tap.copies(name)?,
                    wanted,
                    "{name} from {} with {key:?}",
                    from.name()
                );
            }
        }
        let frames = protocols.len() - carried.len();
        pe1.wait_row("drops", json!({ "port": "a", "reason": "l2-control", "frames": frames }))?;
    }
    Ok(())
}
