//! Debian's FRR in a node, with a directory of its own.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;
use softpe_lab::{Network, Node, Process, wait_for, wait_until};

use crate::support::output;

/// What a test must ask for to use [`Frr`].
pub const PROGRAMS: [&str; 2] = ["unshare", "vtysh"];

/// The daemons change their group and start children, so the kernel would not end them with the
/// test. It does end a PID namespace with its first process, which is this shell.
const CONFINE: &str = r#"mount -t tmpfs frr /var/tmp && "$@"; exit"#;

/// Dropping it kills the daemons.
pub struct Frr<'a> {
    node: &'a Node,
    directory: PathBuf,
    _daemons: Vec<Process>,
}

impl<'a> Frr<'a> {
    /// Starts zebra, and then each daemon with its configuration.
    pub fn start(net: &Network, node: &'a Node, daemons: &[(&str, &str)]) -> Result<Self> {
        let directory = net.directory().join(format!("frr-{}", node.name()));
        _ = fs::remove_dir_all(&directory);
        fs::create_dir(&directory)?;
        fs::write(directory.join("vtysh.conf"), "")?;
        let start = |&(daemon, configuration): &(&str, &str)| {
            let file = |extension| directory.join(daemon).with_extension(extension);
            fs::write(file("conf"), configuration)?;
            let mut command = Command::new("unshare");
            command.args(["--mount", "--pid", "--kill-child", "sh", "-c", CONFINE, "sh"]);
            command.arg(format!("/usr/lib/frr/{daemon}"));
            command.args(["-u", "root", "-g", "frrvty", "-P", "0", "--log", "stdout"]);
            command.arg("-f").arg(file("conf")).arg("-i").arg(file("pid"));
            command.arg("-z").arg(directory.join("zserv.api")).arg("--vty_socket").arg(&directory);
            if daemon == "ldpd" {
                command.arg("--ctl_socket").arg(&directory);
            }
            let log = net.directory().join(format!("{}-{daemon}.log", node.name()));
            let mut process = node.spawn(command, &log)?;
            wait_until(daemon, || process.check_running().map(|()| file("vty").exists()))?;
            Ok(process)
        };
        let _daemons = [("zebra", "")].iter().chain(daemons).map(start).collect::<Result<_>>()?;
        Ok(Self { node, directory, _daemons })
    }

    /// Runs lines in vtysh, and returns what it printed.
    pub fn command(&self, lines: &str) -> Result<String> {
        let directory = self.directory.to_string_lossy();
        let mut arguments = vec!["--vty_socket", &directory, "--config_dir", &directory];
        arguments.extend(lines.lines().flat_map(|line| ["-c", line.trim()]));
        output(self.node, "vtysh", &arguments)
    }

    /// Waits until `pick` finds something in `show WHAT json`. A failure says what was shown.
    pub fn wait_show<T>(&self, what: &str, pick: impl Fn(&Value) -> Option<T>) -> Result<T> {
        let mut text = String::new();
        let found = wait_for(&format!("FRR's {what}"), || {
            text = self.command(&format!("show {what} json"))?;
            Ok(serde_json::from_str(&text).ok().as_ref().and_then(&pick))
        });
        found.with_context(|| format!("FRR shows {text}"))
    }
}
