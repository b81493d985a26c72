//! Commands as an operator types them, and what they print.

use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Result, ensure};
use serde_json::Value;
use softpe_lab::{Process, Router};

use crate::support::SOFTPE;

/// A valid name that would break out of a label, a JSON string or a format, were it not escaped.
pub const ODD_NAME: &str = r#"a"} 1 \n\ {x}%s,é<b>"#;

/// A command for this router. The line is split at spaces.
pub fn client(router: &Router, line: &str) -> Command {
    let mut command = Command::new(SOFTPE);
    command.args(line.split(' ')).env("SOFTPE_SOCKET", router.socket_path());
    command
}

/// Starts a command that goes on.
pub fn start(router: &Router, command: Command) -> Result<Process> {
    static CLIENTS: AtomicU32 = AtomicU32::new(0);
    let log = format!("client{}.log", CLIENTS.fetch_add(1, Ordering::Relaxed));
    router.node.spawn(command, &router.config_path().with_file_name(log))
}

/// Starts a command on a terminal of 6 rows, by util-linux's `script`.
pub fn on_terminal(router: &Router, line: &str) -> Result<Process> {
    let mut command = Command::new("script");
    let line = format!(r#"stty rows 6 cols 100; exec "$SOFTPE" {line}"#);
    command.args(["--quiet", "--return", "--flush", "--command", &line, "/dev/null"]);
    command
        .env("SHELL", "/bin/sh")
        .env("SOFTPE", SOFTPE)
        .env("SOFTPE_SOCKET", router.socket_path());
    start(router, command)
}

/// Starts a trace or a capture, and waits until it misses nothing.
pub fn arm(router: &Router, line: &str) -> Result<Process> {
    let mut process = start(router, client(router, line))?;
    process.wait_for_log("armed: ")?;
    Ok(process)
}

/// Waits for a command to succeed, and returns all that it printed.
pub fn finish(mut process: Process) -> Result<String> {
    let status = process.wait()?;
    ensure!(status.success(), "{status}: {}", process.log()?);
    process.log()
}

/// Runs a command that must exit with 1 and print no result, and returns its complaint.
pub fn complaint(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(output.status.code() == Some(1) && output.stdout.is_empty(), "{command:?}: {output:?}");
    Ok(String::from_utf8(output.stderr)?)
}

/// The whole lines of a text that are JSON objects.
pub fn objects(text: &str) -> Result<Vec<Value>> {
    let lines = text.split_inclusive('\n');
    let lines = lines.filter(|line| line.starts_with('{') && line.ends_with('\n'));
    Ok(lines.map(serde_json::from_str).collect::<Result<_, _>>()?)
}

/// Some line has all these parts, however wide the spaces between its columns.
#[track_caller]
pub fn assert_line(text: &str, parts: &[&str]) {
    let mut lines = text.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" "));
    let found = lines.any(|line| parts.iter().all(|part| line.contains(part)));
    assert!(found, "no line has {parts:?} in:\n{text}");
}
