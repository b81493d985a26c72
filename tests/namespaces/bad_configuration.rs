//! A bad configuration gives the file, line, cause and cure, and changes nothing on the host.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::json;
use softpe_lab::{Io, Network, Router};

use crate::operator::assert_line;
use crate::support::{Pair, SOFTPE, lsp, on, output, softpe_as_nobody};

/// The fault's line in the file, and words that its cause and its cure must have.
struct Report<'a> {
    line: &'a str,
    cause: &'a str,
    cure: &'a str,
}

/// Gives pe1 a sound service, and after it `more`.
fn with_pe1(io: Io, more: &str, test: impl FnOnce(&Network, &Pair) -> Result<()>) -> Result<()> {
    on(io, &["ip", "ethtool", "setpriv"], |net| {
        let pair = Pair::new(net)?;
        pair.pe1.node.sysctl("ipv6/conf/a/disable_ipv6", "0")?;
        pair.pe1.configure(&format!(
            r#"lsp = [{{ {} }}]
            [[vpls]]
            name = "blue"
            ac = [{{ interface = "a" }}]
            pw = [{{ peer = "198.51.100.2", in-label = 101, out-label = 102 }}]
            {more}"#,
            lsp(&pair.pe2)
        ))?;
        test(net, &pair)
    })
}

/// All that a running router changes in its node.
fn settings(pe: &Router) -> Result<String> {
    let commands: [(_, &[_]); 5] = [
        ("ip", &["-details", "link"]),
        ("ip", &["-4", "neighbour"]),
        ("ethtool", &["-k", "a"]),
        ("ethtool", &["-k", "pe2"]),
        (
            "grep",
            &["-r", "", "/proc/sys/net/ipv4/conf/a", "/proc/sys/net/ipv6/conf/a/disable_ipv6"],
        ),
    ];
    commands.iter().map(|(program, arguments)| output(&pe.node, program, arguments)).collect()
}

impl Report<'_> {
    /// The file and line, as a compiler would give them.
    fn place(&self, pe: &Router) -> Result<String> {
        let file = fs::read_to_string(pe.config_path())?;
        let index =
            file.lines().position(|line| line.contains(self.line)).context("no such line")?;
        Ok(format!("{}:{}:", pe.config_path().display(), index + 1))
    }
}

fn check_refusal(net: &Network, pe: &Router, mut command: Command, report: &Report) -> Result<()> {
    let before = settings(pe)?;
    command.arg(pe.config_path());
    let mut process = pe.node.spawn(command, &net.directory().join("refused.log"))?;
    assert_eq!(process.wait()?.code(), Some(1));
    let text = process.log()?;
    assert_line(&text, &["error:", report.cause]);
    assert_line(&text, &["-->", &report.place(pe)?]);
    assert_line(&text, &["help:", report.cure]);
    assert_eq!(settings(pe)?, before);
    assert!(!pe.socket_path().exists());
    Ok(())
}

fn softpe(arguments: &[&str]) -> Command {
    let mut command = Command::new(SOFTPE);
    command.args(arguments);
    command
}

/// Both `check` and `run` refuse the last line of `more`.
fn refused(more: &str, cause: &str, cure: &str) -> Result<()> {
    let report = Report { line: more.lines().last().unwrap_or_default(), cause, cure };
    with_pe1(Io::AfXdp, more, |net, pair| {
        check_refusal(net, &pair.pe1, softpe(&["check"]), &report)?;
        check_refusal(net, &pair.pe1, softpe(&["run"]), &report)
    })
}

#[test]
fn unknown_key() -> Result<()> {
    refused("mac-limt = 10", "mac-limt", "mac-limit")
}

#[test]
fn label_out_of_range() -> Result<()> {
    refused("[[transit]]\nin-label = 1048576", "1048576", "1048575")
}

#[test]
fn label_used_twice() -> Result<()> {
    refused("[[transit]]\n'in-label' = 101", "in-label 101 is used twice", "of its own")
}

#[test]
fn missing_tree() -> Result<()> {
    refused(r#"receive = [{ tree = "video" }]"#, "no tree named `video`", "[[tree]]")
}

const RED: &str = "[[vpls]]\nname = 'red'\nac = [{ interface = 'absent0' }]";
const ABSENT: Report =
    Report { line: "absent0", cause: "absent0 does not exist", cure: "create it" };

#[test]
fn missing_interface_is_an_error_when_strict() -> Result<()> {
    with_pe1(Io::AfXdp, RED, |net, pair| {
        check_refusal(net, &pair.pe1, softpe(&["run", "--strict"]), &ABSENT)
    })
}

#[test]
fn missing_interface_is_otherwise_a_warning() -> Result<()> {
    with_pe1(Io::AfXdp, RED, |_, pair| {
        let before = settings(&pair.pe1)?;
        pair.pe1.spawn(&[])?;
        pair.pe1.wait_ready()?;
        let log = pair.pe1.process(|process| process.log())?;
        assert_line(&log, &["WARN", &ABSENT.place(&pair.pe1)?, ABSENT.cause, ABSENT.cure]);
        pair.pe1.wait_row("ports", json!({ "interface": "absent0", "state": "down" }))?;
        pair.pe1.wait_row("pw", json!({ "state": "up" }))?;
        pair.start_pe2("", "")?;
        pair.a.ping(pair.b.ip)?;
        assert_ne!(settings(&pair.pe1)?, before, "the other tests could not see a change");
        Ok(())
    })
}

#[test]
fn missing_permission() -> Result<()> {
    [Io::AfXdp, Io::AfPacket, Io::Auto].into_iter().try_for_each(|io| {
        with_pe1(io, "", |net, pair| {
            let mut command = softpe_as_nobody(net)?;
            command.arg("run");
            let report =
                Report { line: "dataplane.io", cause: "not permitted", cure: "CAP_NET_RAW" };
            check_refusal(net, &pair.pe1, command, &report)
        })
    })
}

#[test]
fn missing_permission_for_xdp_alone() -> Result<()> {
    with_pe1(Io::AfXdp, "", |net, pair| {
        let mut command = Command::new("setpriv");
        command.args(["--bounding-set=-bpf,-sys_admin", "--inh-caps=-all", SOFTPE, "run"]);
        let report = Report { line: "dataplane.io", cause: "not permitted", cure: "CAP_BPF" };
        check_refusal(net, &pair.pe1, command, &report)
    })
}
