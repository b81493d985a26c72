//! What the tests share.

use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use softpe_lab::{Frame, Host, Io, Link, Load, Network, Node, Router, Stream, Veth, wait_until};
use softpe_wire::Mac;

pub use crate::skip::skip;

pub const SOFTPE: &str = env!("CARGO_BIN_EXE_softpe");
const NOBODY: u32 = 65534;

/// Makes two tests of each function that takes a network: one on AF_XDP and one on AF_PACKET.
/// The programs that it runs may follow its name, in brackets.
macro_rules! on_both {
    ($($test:ident $([$($program:literal),+])?),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn af_xdp() -> anyhow::Result<()> {
                $crate::support::on(softpe_lab::Io::AfXdp, &[$($($program),+)?], super::$test)
            }

            #[test]
            fn af_packet() -> anyhow::Result<()> {
                $crate::support::on(softpe_lab::Io::AfPacket, &[$($($program),+)?], super::$test)
            }
        }
    )+};
}

/// Runs a test that needs root and these programs, or else skips it.
pub fn on(io: Io, programs: &[&str], test: impl FnOnce(&Network) -> Result<()>) -> Result<()> {
    if let Err(error) = Node::new("a test") {
        return skip(format_args!("it needs root: {error:#}"));
    }
    let path = env::var_os("PATH").unwrap_or_default();
    let lacking = |name: &&&str| !env::split_paths(&path).any(|place| place.join(name).exists());
    match programs.iter().find(lacking) {
        Some(program) => skip(format_args!("{program} is not installed")),
        None => Network::run(Path::new(SOFTPE), io, test),
    }
}

pub fn on_xdp(test: impl FnOnce(&Network) -> Result<()>) -> Result<()> {
    on(Io::AfXdp, &[], test)
}

/// Runs a program that must succeed in a node, and returns what it printed.
pub fn output(node: &Node, program: &str, arguments: &[&str]) -> Result<String> {
    let output = node.output(Command::new(program).args(arguments))?;
    ensure!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// Runs shell commands that must all succeed in a node, and returns what they printed.
pub fn shell(node: &Node, script: &str) -> Result<String> {
    output(node, "sh", &["-ec", script])
}

/// A service of whole ports on one router.
pub fn local_service(name: &str, interfaces: &[&str]) -> String {
    let circuits = interfaces.iter().map(|name| format!("{{ interface = {name:?} }}"));
    format!("[[vpls]]\nname = {name:?}\nac = [{}]\n", Vec::from_iter(circuits).join(", "))
}

/// A steady stream between two hosts, whose own stacks are cut off while this lives.
pub struct Steady(Load, Stream);

impl Steady {
    const FRAMES_A_SECOND: f64 = 1000.0;
    /// For the router, whose queues then hold a second of the stream on a busy machine.
    pub const BUFFERS: &str = "dataplane.buffers = 32768\n";

    pub fn new(from: &Host, to: &Host) -> Result<Self> {
        let load = Load::new((&from.node, Host::INTERFACE), &[(&to.node, Host::INTERFACE)])?;
        let frame = from.frame(to.mac).note("load");
        Ok(Self(load, Stream { frame: frame.clone(), copies: vec![(0, frame)] }))
    }

    /// Runs `work` under the stream, every frame of which must arrive once.
    pub fn loses_nothing<T>(&mut self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let (tally, outcome) = self.0.during(&self.1, Self::FRAMES_A_SECOND, work)?;
        let (sent, faults) = (tally.sent, (tally.lost(), tally.surplus(), tally.wrong));
        ensure!(
            sent > 0 && faults == (0, 0, 0),
            "of {sent}, lost, surplus and wrong: {faults:?} {:x?}",
            tally.first_wrong.as_deref()
        );
        Ok(outcome)
    }
}

/// With no port left, every buffer must be free.
pub fn no_buffer_has_leaked(pe: &Router) -> Result<()> {
    let file = fs::read_to_string(pe.config_path())?;
    let kept = ["router-id", "socket", "dataplane."];
    let lines = file.lines().filter(|line| kept.iter().any(|key| line.starts_with(key)));
    fs::write(pe.config_path(), Vec::from_iter(lines).join("\n"))?;
    pe.command(&["reload"])?;
    let mut buffers = Value::Null;
    let all_free = wait_until("every buffer to be free", || {
        buffers = pe.status()?["buffers"].take();
        Ok(buffers["free"].is_u64() && buffers["free"] == buffers["total"])
    });
    all_free.with_context(|| buffers.to_string())
}

/// Makes a command run without privileges.
pub fn as_nobody(command: &mut Command) -> &mut Command {
    command.uid(NOBODY).gid(NOBODY).current_dir("/")
}

/// The binary, run without privileges. That user gets the network's directory and a copy in it.
pub fn softpe_as_nobody(net: &Network) -> Result<Command> {
    // Written from here, the copy could stay open in another test's fork and fail to run.
    let copy = net.directory().join("softpe");
    let status = Command::new("install").arg(SOFTPE).arg(&copy).status()?;
    ensure!(status.success(), "cannot copy the binary");
    chown(net.directory(), Some(NOBODY), Some(NOBODY))?;
    let mut command = Command::new(copy);
    as_nobody(&mut command);
    Ok(command)
}

/// The keys of an LSP to a neighbour.
pub fn lsp(to: &Router) -> String {
    format!(r#"to = "{}", {}"#, to.id, to.hop())
}

/// A station that only sends what a test writes for it.
pub fn station(number: u8) -> Mac {
    Mac([2, 0, 0x5e, 0, 0x53, number])
}

/// `a - pe1 - pe2 - b`. Frames to pe1 have pseudowire label 101, and those to pe2 have 102.
pub struct Pair {
    pub a: Host,
    pub pe1: Router,
    pub link: Link,
    pub pe2: Router,
    pub b: Host,
}

impl Pair {
    pub fn new(net: &Network) -> Result<Self> {
        Self::with_queues(net, 1)
    }

    pub fn with_queues(net: &Network, queues: u32) -> Result<Self> {
        let (pe1, pe2) = (net.router("pe1", 1)?, net.router("pe2", 2)?);
        let link = pe1.link_with(&pe2, Veth { queues, ..Veth::CORE })?;
        let access = Veth { queues, ..Veth::ACCESS };
        let a = Host::with_veth("a", 1, &pe1.node, access)?;
        let b = Host::with_veth("b", 2, &pe2.node, access)?;
        Ok(Self { a, pe1, link, pe2, b })
    }

    /// Starts pe1 with the service `blue`. `top` and `service` hold more keys for the file and
    /// for the service.
    pub fn start_pe1(&self, top: &str, service: &str) -> Result<()> {
        self.pe1.start(&blue(&self.a, &self.pe2, [101, 102], top, service))
    }

    pub fn start_pe2(&self, top: &str, service: &str) -> Result<()> {
        self.pe2.start(&blue(&self.b, &self.pe1, [102, 101], top, service))
    }

    pub fn start(&self, top: &str, service: &str) -> Result<()> {
        self.start_pe1(top, service)?;
        self.start_pe2(top, service)
    }

    /// Starts a frame from pe2 to pe1 on the core link.
    pub fn to_pe1(&self) -> Result<Frame> {
        core_frame(&self.pe2, &self.pe1)
    }
}

fn blue(
    host: &Host,
    peer: &Router,
    [in_label, out_label]: [u32; 2],
    top: &str,
    more: &str,
) -> String {
    let (lsp, ac, peer) = (lsp(peer), host.name(), peer.id);
    format!(
        r#"lsp = [{{ {lsp} }}]
        {top}
        [[vpls]]
        name = "blue"
        ac = [{{ interface = "{ac}" }}]
        pw = [{{ peer = "{peer}", in-label = {in_label}, out-label = {out_label} }}]
        {more}"#
    )
}

/// Starts a frame between neighbours on their core link.
pub fn core_frame(from: &Router, to: &Router) -> Result<Frame> {
    let mac = |of: &Router, facing: &Router| of.node.interface(facing.name())?.mac();
    Ok(Frame::new(mac(to, from)?, mac(from, to)?))
}
