//! A node that runs the real `softpe` binary.

use std::fs;
use std::net::Ipv4Addr;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{Host, Io, Link, Network, Node, Process, Veth, wait_for, wait_until};

/// A PE or P router. Until it is started it is a plain kernel that answers ARP, and a test can
/// play its part with a tap.
///
/// Each interface is named after the node at its far end, and all core interfaces have the same
/// address, so that a configuration can be written from the picture of the network alone.
pub struct Router {
    pub node: Node,
    /// 198.51.100.N, on the loopback interface.
    pub id: Ipv4Addr,
    /// 192.0.2.N, on every core interface.
    pub address: Ipv4Addr,
    binary: PathBuf,
    io: Io,
    files: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    cores: Vec<String>,
    process: Option<Process>,
}

impl Router {
    pub(crate) fn new(network: &Network, name: &str, number: u8) -> Result<Self> {
        let (node, id) = (Node::new(name)?, Ipv4Addr::new(198, 51, 100, number));
        node.interface("lo")?.add_address(id, 32)?;
        Ok(Self {
            node,
            id,
            address: Ipv4Addr::new(192, 0, 2, number),
            binary: network.binary.clone(),
            io: network.io(),
            files: network.directory().join(name),
            state: Mutex::default(),
        })
    }

    pub fn name(&self) -> &str {
        self.node.name()
    }

    /// Attaches a customer's host, as [`Host::new`] does.
    pub fn host(&self, name: &str, number: u8) -> Result<Host> {
        Host::new(name, number, &self.node)
    }

    /// Makes a watched core link to `other`, and lists it under `core` at both ends.
    pub fn link(&self, other: &Router) -> Result<Link> {
        self.link_with(other, Veth::CORE)
    }

    pub fn link_with(&self, other: &Router, veth: Veth) -> Result<Link> {
        let link = veth.watch((&self.node, other.name()), (&other.node, self.name()))?;
        self.add_core(other)?;
        other.add_core(self)?;
        Ok(link)
    }

    /// Gives the interface that faces `other` its address, and lists it under `core`.
    pub fn add_core(&self, other: &Router) -> Result<()> {
        let interface = self.node.interface(other.name())?;
        interface.add_address(self.address, 32)?;
        interface.route(other.address, 32, None)?;
        let (core, cores) =
            (format!("{{ interface = {:?} }}", other.name()), &mut self.state().cores);
        if !cores.contains(&core) {
            cores.push(core);
        }
        Ok(())
    }

    /// Makes a watched link to a router of another AS, with `border = true` at both ends.
    pub fn border(&self, other: &Router) -> Result<Link> {
        let link = self.link(other)?;
        for end in [self, other] {
            let mut state = end.state();
            let core = state.cores.last_mut().context("the link is not listed")?;
            *core = core.replace(" }", ", border = true }");
        }
        Ok(link)
    }

    /// Routes another router's id by a neighbour, in place of any route to it.
    pub fn route(&self, to: &Router, by: &Router) -> Result<()> {
        self.node.interface(by.name())?.route(to.id, 32, Some(by.address))
    }

    /// The keys that make this router a neighbour's next hop, for an inline table.
    pub fn hop(&self) -> String {
        format!(r#"interface = "{}", next-hop = "{}""#, self.name(), self.address)
    }

    pub fn config_path(&self) -> PathBuf {
        self.files.with_extension("toml")
    }

    pub fn socket_path(&self) -> PathBuf {
        self.files.with_extension("sock")
    }

    /// Writes the configuration file: `router-id`, `socket`, `dataplane.io`, `core` if there are
    /// core links, and then `body`.
    pub fn configure(&self, body: &str) -> Result<()> {
        let socket = Value::from(self.socket_path().to_string_lossy());
        let mut text = format!(
            "router-id = \"{}\"\nsocket = {socket}\ndataplane.io = \"{}\"\n",
            self.id, self.io
        );
        let cores = self.state().cores.join(", ");
        if !cores.is_empty() {
            text += &format!("core = [{cores}]\n");
        }
        text.extend(body.lines().map(|line| format!("{}\n", line.trim())));
        // Truncating a file makes ext4 wait for the disk, which on a busy machine takes long.
        let _ = fs::remove_file(self.config_path());
        Ok(fs::write(self.config_path(), text)?)
    }

    /// Configures and runs the router, and waits until it can forward everything.
    pub fn start(&self, body: &str) -> Result<()> {
        self.configure(body)?;
        self.spawn(&[])?;
        self.wait_up()
    }

    /// Starts `softpe run` on the file that is there, without waiting.
    pub fn spawn(&self, options: &[&str]) -> Result<()> {
        let mut command = Command::new(&self.binary);
        command.arg("run").args(options).arg(self.config_path());
        self.state().process = Some(self.node.spawn(command, &self.files.with_extension("log"))?);
        Ok(())
    }

    /// Waits until the control socket answers, which is when the ports are open.
    pub fn wait_ready(&self) -> Result<()> {
        wait_until(&format!("the control socket of {}", self.name()), || {
            self.process(Process::check_running)?;
            Ok(UnixStream::connect(self.socket_path()).is_ok())
        })
    }

    /// Waits until every port, pseudowire, tree, branch and label is up.
    pub fn wait_up(&self) -> Result<()> {
        self.wait_ready()?;
        ["ports", "pw", "tree", "labels"].iter().try_for_each(|what| {
            self.wait_show(what, "all up", |rows| (!rows.iter().any(is_down)).then_some(()))
        })
    }

    /// Runs a command such as `["show", "mac"]` on this router's socket, and returns its output.
    pub fn command(&self, arguments: &[&str]) -> Result<String> {
        let mut command = Command::new(&self.binary);
        let output =
            self.node.output(command.args(arguments).arg("--socket").arg(self.socket_path()))?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{arguments:?} failed on {}: {complaint}", self.name());
        Ok(String::from_utf8(output.stdout)?)
    }

    /// Writes the file as [`Router::configure`] does, and returns what `softpe reload` prints.
    pub fn reload(&self, body: &str) -> Result<String> {
        self.configure(body)?;
        self.command(&["reload"])
    }

    /// The object of `softpe show status --json`.
    pub fn status(&self) -> Result<Value> {
        Ok(serde_json::from_str(&self.command(&["show", "status", "--json"])?)?)
    }

    /// `softpe show WHAT` for this router, as a person would type it into a shell.
    pub(crate) fn show_command(&self, what: &str) -> String {
        format!("{} show {what} --socket {}", quoted(&self.binary), quoted(&self.socket_path()))
    }

    /// The rows of `softpe show WHAT --json`.
    pub fn show(&self, what: &str) -> Result<Vec<Value>> {
        let words = ["show"].into_iter().chain(what.split(' ')).chain(["--json"]);
        let text = self.command(&Vec::from_iter(words))?;
        serde_json::from_str(&text).with_context(|| format!("show {what} gave {text}"))
    }

    /// Waits for a row of `show WHAT` that has every field of `fields`, and returns it.
    pub fn wait_row(&self, what: &str, fields: Value) -> Result<Value> {
        let fits =
            |row: &&Value| fields.as_object().into_iter().flatten().all(|(k, v)| row[k] == *v);
        self.wait_show(what, &fields.to_string(), |rows| rows.iter().find(fits).cloned())
    }

    /// Waits until `pick` finds what is `wanted` in `show WHAT`. A failure says what was shown.
    pub fn wait_show<T>(
        &self,
        what: &str,
        wanted: &str,
        pick: impl Fn(&[Value]) -> Option<T>,
    ) -> Result<T> {
        let mut rows = Vec::new();
        let found = wait_for(wanted, || {
            rows = self.show(what)?;
            Ok(pick(&rows))
        });
        found.with_context(|| format!("{} shows {what} {}", self.name(), Value::from(rows)))
    }

    /// Gives access to the running process: its id, its log, signals.
    pub fn process<T>(&self, work: impl FnOnce(&mut Process) -> Result<T>) -> Result<T> {
        let process = &mut self.state().process;
        work(process.as_mut().with_context(|| format!("{} has not been started", self.name()))?)
    }

    /// Sends a signal, and waits for the router to end.
    pub fn stop(&self, signal: Signal) -> Result<ExitStatus> {
        self.process(|process| process.signal(signal).and_then(|()| process.wait()))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn is_down(value: &Value) -> bool {
    match value {
        Value::Object(fields) => value["state"] == "down" || fields.values().any(is_down),
        Value::Array(items) => items.iter().any(is_down),
        _ => false,
    }
}

fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "/-_.".contains(c)) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}
