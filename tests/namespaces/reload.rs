//! Changing the configuration of a running router.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use anyhow::Result;
use serde_json::{Value, json};
use softpe_lab::{Frame, Host, Network, PATIENCE, Router, Signal, wait_until};

use crate::support::{Pair, Steady, local_service, lsp, on_xdp, station};

on_both!(
    a_circuit_moves_between_services_by_command_and_by_sighup,
    a_thousand_reloads_lose_no_frame_no_address_and_no_memory,
);

fn blue_and_red(blue: &[&str], red: &[&str]) -> String {
    local_service("blue", blue) + &local_service("red", red)
}

/// `from` reaches `reached`, and `others` hear nothing of it.
fn reaches_only(from: &Host, reached: &Host, others: &[&Host]) -> Result<()> {
    others.iter().try_for_each(|host| host.tap.clear())?;
    from.fence(&[reached])?;
    for host in others {
        assert_eq!(host.tap.frames()?, [], "at {}", host.name());
    }
    Ok(())
}

fn a_circuit_moves_between_services_by_command_and_by_sighup(net: &Network) -> Result<()> {
    let pe = net.router("pe", 1)?;
    let (mover, blue, red) = (pe.host("mover", 1)?, pe.host("blue", 2)?, pe.host("red", 3)?);
    let in_blue = blue_and_red(&["blue", "mover"], &["red"]);
    pe.start(&in_blue)?;
    assert_eq!(pe.command(&["reload"])?, "no changes\n");

    pe.configure(&blue_and_red(&["blue"], &["red", "mover"]))?;
    let difference = "- ac mover in blue\n+ ac mover in red\n2 changes";
    let dry_run = pe.command(&["reload", "--dry-run"])?;
    assert_eq!(dry_run, format!("{difference} not applied: this was a dry run\n"));
    reaches_only(&mover, &blue, &[&red])?;

    assert_eq!(pe.command(&["reload"])?, format!("{difference} applied\n"));
    assert_eq!(pe.show("mac")?, [Value::Null; 0], "blue has forgotten the circuit's address");
    reaches_only(&mover, &red, &[&blue])?;

    pe.configure(&in_blue)?;
    pe.process(|process| {
        process.signal(Signal::SIGHUP)?;
        process.wait_for_log("reload: + ac mover in blue")
    })?;
    // This waits its turn behind the signal's.
    assert_eq!(pe.command(&["reload"])?, "no changes\n");
    reaches_only(&mover, &blue, &[&red])
}

fn refusal(pe: &Router, options: &[&str]) -> String {
    let outcome = pe.command(&[&["reload"], options].concat());
    outcome.expect_err("the reload is refused").to_string()
}

#[test]
fn a_bad_file_leaves_the_old_one_running() -> Result<()> {
    on_xdp(|net| {
        let pe = net.router("pe", 1)?;
        let (a, b, c) = (pe.host("a", 1)?, pe.host("b", 2)?, pe.host("c", 3)?);
        let good = local_service("blue", &["a", "b"]);
        pe.start(&good)?;
        b.fence(&[&a])?;

        // Each file has a sound change too, which must not be applied alone.
        let moved = local_service("blue", &["a", "c"]);
        for (body, complaint) in [
            (format!("{moved}mtu = "), "pe.toml:7"),
            (format!("{moved}mut = 1500"), "mtu"),
            (moved.clone() + &local_service("red", &["c"]), "used twice"),
            (format!("dataplane.busy-poll = true\n{moved}"), "`busy-poll` needs a restart"),
            (format!("dataplane.buffers = 2048\n{moved}"), "`buffers` needs a restart"),
            (format!("dataplane.max-macs = 2048\n{moved}"), "`max-macs` needs a restart"),
        ] {
            pe.configure(&body)?;
            for options in [&[][..], &["--dry-run"]] {
                let said = refusal(&pe, options);
                assert!(said.contains(complaint), "{said}");
            }
        }
        pe.configure(&local_service("blue", &["a", "c", "missing"]))?;
        assert!(refusal(&pe, &["--strict"]).contains("interface missing does not exist"));
        pe.configure(&format!("{moved}[[vpls"))?;
        pe.process(|process| process.signal(Signal::SIGHUP))?;
        wait_until("the signal's refusal", || Ok(pe.status()?["reloads-refused"] == 8))?;
        fs::remove_file(pe.config_path())?;
        assert!(refusal(&pe, &[]).contains("pe.toml"));

        pe.wait_row("mac", json!({ "mac": b.mac }))?;
        reaches_only(&a, &b, &[&c])?;
        assert_eq!(pe.status()?["reloads"], 0);
        assert_eq!(pe.reload(&good)?, "no changes\n");
        Ok(())
    })
}

#[test]
fn sizes_that_the_file_leaves_out_stay_as_they_started() -> Result<()> {
    on_xdp(|net| {
        let pe = net.router("pe", 1)?;
        let _a = pe.host("a", 1)?;
        pe.start(&local_service("blue", &["a"]))?;
        let sizes = || pe.status().map(|it| json!([it["buffers"]["total"], it["max-macs"]]));
        let before = sizes()?;
        // More ports and a higher limit would have both defaults grow.
        let more = local_service("blue", &["a", "b", "c", "d", "e", "f"]) + "mac-limit = 500000";
        pe.reload(&more)?;
        pe.reload(&format!("dataplane.buffers = 8192\ndataplane.max-macs = 262144\n{more}"))?;
        assert_eq!(sizes()?, before);
        Ok(())
    })
}

fn a_thousand_reloads_lose_no_frame_no_address_and_no_memory(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    let Pair { a, pe1, pe2, b, .. } = &pair;
    let (_trunk, _spare) = (pe1.host("trunk", 3)?, pe1.host("spare", 4)?);
    // Each removed service costs a sweep of the MAC table, which is slow in a debug build.
    pair.start(&format!("{}dataplane.max-macs = 8192", Steady::BUFFERS), "")?;
    for (from, to, number) in [(a, b, 1), (b, a, 2)] {
        from.tap.send(&Frame::new(to.mac, station(number)).note("once"))?;
        from.fence(&[to])?;
    }

    // Each file replaces a service that shares blue's core port and LSP. Some add a port too.
    let file = |number: u32| {
        let (vlan, label, peer) = (1 + number % 100, 1000 + number % 100, pe2.id);
        let spare = if number % 100 == 50 { r#", { interface = "spare" }"# } else { "" };
        format!(
            r#"lsp = [{{ {} }}]
            {}pw = [{{ peer = "{peer}", in-label = 101, out-label = 102 }}]
            [[vpls]]
            name = "service{number}"
            ac = [{{ interface = "trunk", vlan = {vlan} }}{spare}]
            pw = [{{ peer = "{peer}", in-label = {label}, out-label = {label} }}]"#,
            lsp(pe2),
            local_service("blue", &["a"]),
        )
    };
    // A thousand runs of the command would take most of the time.
    let socket = UnixStream::connect(pe1.socket_path())?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let mut replies = BufReader::new(&socket).lines();
    let mut resident = Vec::new();
    let mut stream = Steady::new(a, b)?;
    for first in (0..1000).step_by(100) {
        stream.loses_nothing(|| {
            (first..first + 100).try_for_each(|number| {
                pe1.configure(&file(number))?;
                (&socket).write_all(b"{\"command\":\"reload\"}\n")?;
                let reply = replies.next().transpose()?.unwrap_or_default();
                assert!(reply.contains(&format!("vpls service{number}")), "{reply}");
                Ok(())
            })
        })?;
        resident.push(pe1.process(|process| process.resident_kib())?);
    }

    assert_eq!(pe1.status()?["reloads"], 1000);
    pe1.wait_row("vpls", json!({ "name": "blue", "macs": 4, "learned": 4 }))?;
    println!("resident KiB after each 100 reloads: {resident:?}");
    assert!(resident[9] <= resident[1] + 256, "resident KiB grew: {resident:?}");
    Ok(())
}
