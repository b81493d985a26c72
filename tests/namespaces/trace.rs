//! `softpe trace`, against frames whose way the test knows.

use std::fs;

use anyhow::Result;
use serde_json::json;
use softpe_lab::{Frame, Network, Signal};
use softpe_wire::Mac;

use crate::operator::{arm, assert_line, client, complaint, finish, objects};
use crate::support::{Pair, on_xdp, station};
use crate::switch::Switch;

on_both!(a_trace_gives_each_step_at_both_ends_of_a_tree);

/// pe1 floods on a tree with label 3001 and inner label 600.
pub fn start_with_tree(pair: &Pair) -> Result<()> {
    let tree = format!("name = 'all', branches = [{{ {}, label = 3001 }}]", pair.pe2.hop());
    let send = "send = [{ tree = 'all', label = 600, peers = ['198.51.100.2'] }]";
    pair.start_pe1(&format!("tree = [{{ {tree} }}]"), send)?;
    let tree = "tree = [{ name = 'all', root = '198.51.100.1', in-label = 3001 }]";
    pair.start_pe2(tree, "receive = [{ tree = 'all', label = 600 }]")
}

fn a_trace_gives_each_step_at_both_ends_of_a_tree(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    let Pair { a, pe1, link, pe2, b } = &pair;
    start_with_tree(&pair)?;
    let (root, leaf) = (arm(pe1, "trace --count 2")?, arm(pe2, "trace --count 1 --json")?);
    a.broadcast("out")?;
    b.tap.expect("out")?;
    b.send(a.mac, "back")?;
    a.tap.expect("back")?;
    let (out, back) = (link.forth.expect("out")?, link.back.expect("back")?);

    let text = finish(root)?;
    // A frame's first line starts with the time.
    let lines = text.lines().map(|line| line.split_once("Z ").map_or(line, |(_, rest)| rest));
    let wanted = [
        "armed: tracing the next 2 frames",
        "60 bytes on a",
        "  circuit  a",
        &format!("  vpls     blue from ac a: {} > ff:ff:ff:ff:ff:ff", a.mac),
        "  source   learned",
        "  flood    broadcast",
        &format!("  copy     to tree all on pe2, labels 3001/600, {} bytes", out.len()),
        &format!("{} bytes on pe2", back.len()),
        &format!("  label    101, TTL {}", back[17]),
        &format!("  vpls     blue from pw 198.51.100.2: {} > {}", b.mac, a.mac),
        "  source   learned",
        "  lookup   known behind ac a",
        "  copy     to ac a on a, 60 bytes",
        "traced 2 frames, 0 lost",
    ];
    assert_eq!(Vec::from_iter(lines), wanted);

    let frames = objects(&finish(leaf)?)?;
    let steps = json!([
        { "step": "label", "label": 3001, "ttl": out[17] },
        { "step": "context-label", "root": pe1.id, "label": 600 },
        { "step": "enter", "vpls": "blue", "member": "pw 198.51.100.1", "leaf": false,
          "source": a.mac, "destination": Mac::BROADCAST },
        { "step": "learn", "outcome": "learned", "member": null },
        { "step": "flood", "kind": "broadcast" },
        { "step": "copy", "member": "ac b", "port": "b", "labels": [], "length": 60 },
    ]);
    assert_eq!((frames.len(), &frames[0]["steps"]), (1, &steps));
    Ok(())
}

#[test]
fn each_condition_takes_its_frames_and_no_others() -> Result<()> {
    on_xdp(|net| {
        let pair = Pair::new(net)?;
        let Pair { a, pe1, link, b, .. } = &pair;
        let c = pe1.host("c", 3)?;
        pair.start_pe1("", "[[vpls]]\nname = 'red'\nac = [{ interface = 'c' }]")?;
        pair.start_pe2("", "")?;
        let core = link.middle.interface("a")?.tap()?;
        // Each frame is known by its length.
        let send_all = || -> Result<()> {
            c.tap.send(&c.frame(Mac::BROADCAST).note("alone in red").padded(101))?;
            a.tap.send(&Frame::new(b.mac, station(1)).note("to b").padded(102))?;
            b.tap.send(&b.frame(station(1)).note("from b").padded(103 - 22))?;
            core.send(&pair.to_pe1()?.mpls(&[999], 64).padded(104))
        };
        let conditions: [(_, &[u64]); 7] = [
            ("--port c", &[101]),
            ("--vpls blue", &[102, 103]),
            ("--mac 0200.5E00.5301", &[102, 103]),
            ("--label 101", &[103]),
            ("--label 999", &[104]),
            ("--dropped", &[101, 104]),
            ("--dropped --port pe2", &[104]),
        ];
        for (condition, wanted) in conditions {
            let line = format!("trace --json --count {} {condition}", 2 * wanted.len());
            let trace = arm(pe1, &line)?;
            let received = || -> Result<u64> {
                Ok(pe1.show("ports")?.iter().filter_map(|port| port["rx-frames"].as_u64()).sum())
            };
            // A stranger among the first four would take the place of one of the next four.
            for _ in 0..2 {
                let before = received()?;
                send_all()?;
                softpe_lab::wait_until("four frames", || Ok(received()? == before + 4))?;
            }
            let frames = objects(&finish(trace)?)?;
            let mut lengths = Vec::from_iter(frames.iter().filter_map(|f| f["length"].as_u64()));
            lengths.sort();
            assert_eq!(lengths, Vec::from_iter(wanted.iter().flat_map(|&n| [n, n])), "{condition}");
        }

        let trace = arm(pe1, "trace --count 1 --label 999")?;
        send_all()?;
        assert_line(&finish(trace)?, &["drop unknown-label: the label is not in the platform's"]);
        Ok(())
    })
}

#[test]
fn a_trace_ends_well_and_gives_its_place_back() -> Result<()> {
    on_xdp(|net| {
        let Switch { pe, hosts: _hosts } = &Switch::new(net, "")?;
        assert_line(&complaint(&mut client(pe, "trace --vpls red"))?, &[r#"no VPLS "red""#]);
        let timed = finish(arm(pe, "trace --timeout 50ms")?)?;
        assert_line(&timed, &["traced 0 frames, 0 lost"]);

        let arm_when_free = |line| softpe_lab::wait_for("a free place", || Ok(arm(pe, line).ok()));
        let traces = ["trace", "trace", "trace", "trace --port c"].map(arm_when_free);
        let [mut interrupted, killed, mut last, mut orphan] = {
            let [first, second, third, fourth] = traces;
            [first?, second?, third?, fourth?]
        };
        assert_line(&complaint(&mut client(pe, "trace"))?, &["4 traces and captures"]);
        drop(killed);
        let _successor = arm_when_free("trace")?;
        interrupted.signal(Signal::SIGINT)?;
        assert_line(&finish(interrupted)?, &["traced 0 frames"]);

        let file = fs::read_to_string(pe.config_path())?;
        fs::write(pe.config_path(), file.replace(r#", { interface = "c" }"#, ""))?;
        pe.command(&["reload"])?;
        assert_eq!(orphan.wait()?.code(), Some(1));
        assert_line(&orphan.log()?, &["error: a reload has removed the port"]);

        assert!(pe.stop(Signal::SIGTERM)?.success());
        assert_eq!(last.wait()?.code(), Some(1));
        assert_line(&last.log()?, &["error: softpe "]);
        Ok(())
    })
}
