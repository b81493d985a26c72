//! The log: its two formats, its levels and its limits.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use anyhow::Result;
use softpe_lab::{Router, Signal, wait_until};

use crate::operator::{ODD_NAME, assert_line, client, objects};
use crate::support::{on_xdp, output};

/// Runs a router until it is ready and `work` is done, and returns its whole log.
fn log_of(pe: &Router, options: &[&str], work: impl FnOnce() -> Result<()>) -> Result<String> {
    pe.spawn(options)?;
    pe.wait_ready()?;
    work()?;
    assert!(pe.stop(Signal::SIGTERM)?.success());
    pe.process(|process| process.log())
}

#[test]
fn every_line_is_one_event_and_a_name_stays_text() -> Result<()> {
    on_xdp(|net| {
        let pe = net.router("pe", 1)?;
        let (a, b) = (pe.host("a", 1)?, pe.host("b", 2)?);
        let circuits = "{ interface = 'a' }, { interface = 'b' }, { interface = 'absent' }";
        let good = format!("vpls = [{{ name = '{ODD_NAME}', mac-limit = 1, ac = [{circuits}] }}]");
        let work = || {
            a.ping(b.ip)?;
            pe.process(|process| process.wait_for_log("MAC limit"))?;
            // A refusal quotes the file, and this key would clear a terminal and forge a line.
            pe.configure(r#""\u001b[2J\n\nerror: forged" = 1"#)?;
            pe.process(|process| process.signal(Signal::SIGHUP))?;
            pe.process(|process| process.wait_for_log("the reload is refused"))
        };

        pe.configure(&good)?;
        let log = log_of(&pe, &["--log-format", "JSON"], work)?;
        let events = objects(&log)?;
        assert_eq!(events.len(), log.lines().count(), "{log}");
        for event in &events {
            assert!(["timestamp", "level", "message"].iter().all(|key| event[key].is_string()));
        }
        assert!(events.iter().any(|event| event["vpls"] == ODD_NAME), "{log}");

        pe.configure(&good)?;
        let log = log_of(&pe, &["--log-level", "warn"], work)?;
        assert_line(&log, &["WARN", "port absent is down: interface absent does not exist"]);
        assert_line(&log, &["ERROR", "pe.toml:4:", "forged"]);
        for line in log.lines() {
            let level = line.split_whitespace().nth(1);
            assert!(matches!(level, Some("WARN" | "ERROR")) && !line.contains('\x1b'), "{line:?}");
        }
        Ok(())
    })
}

#[test]
fn the_journal_gets_priorities_in_place_of_times_and_levels() -> Result<()> {
    on_xdp(|net| {
        let pe = net.router("pe", 1)?;
        pe.configure("core = [{ interface = 'absent' }]")?;
        let path = net.directory().join("journal.log");
        let journal = File::create(&path)?.metadata()?;
        for (inode, wanted) in [(journal.ino(), "\n<4>port absent"), (0, "Z  WARN port absent")] {
            let mut run = client(&pe, "run");
            run.arg(pe.config_path()).env("JOURNAL_STREAM", format!("{}:{inode}", journal.dev()));
            pe.node.spawn(run, &path)?.wait_for_log(wanted)?;
        }
        Ok(())
    })
}

#[test]
fn a_flood_of_messages_is_cut_and_the_rest_are_counted() -> Result<()> {
    const PORTS: usize = 200;
    on_xdp(|net| {
        let pe = net.router("pe", 1)?;
        let port = |number| format!("[[core]]\ninterface = 'absent{number}'\n");
        pe.configure(&String::from_iter((0..PORTS).map(port)))?;
        let events = objects(&log_of(&pe, &["--log-format", "json"], || Ok(()))?)?;
        let is_down = |text: &str| text.starts_with("port absent") && text.contains("is down");
        let about = |key: &'static str| {
            events.iter().filter(move |event| event[key].as_str().is_some_and(is_down))
        };
        let suppressed: u64 = about("like").filter_map(|event| event["suppressed"].as_u64()).sum();
        assert_eq!((about("message").count(), suppressed as usize), (50, PORTS - 50));
        Ok(())
    })
}

#[test]
fn a_log_that_nobody_reads_holds_nothing_up() -> Result<()> {
    on_xdp(|net| {
        let pe = net.router("pe", 1)?;
        let (a, b) = (pe.host("a", 1)?, pe.host("b", 2)?);
        pe.configure(
            "vpls = [{ name = 'blue', ac = [{ interface = 'a' }, { interface = 'b' }] }]",
        )?;
        let path = net.directory().join("pipe");
        output(&pe.node, "mkfifo", &[&path.to_string_lossy()])?;
        let mut pipe = File::options()
            .read(true)
            .write(true)
            .custom_flags(nix::libc::O_NONBLOCK)
            .open(&path)?;
        while pipe.write(&[0; 4096]).is_ok() {}

        let mut run = client(&pe, "run");
        run.arg(pe.config_path());
        let mut process = pe.node.spawn(run, &path)?;
        wait_until("the control socket", || Ok(pe.socket_path().exists()))?;
        a.ping(b.ip)?;
        assert_eq!(pe.command(&["reload"])?, "no changes\n");
        process.signal(Signal::SIGTERM)?;
        assert!(process.wait()?.success());
        Ok(())
    })
}
