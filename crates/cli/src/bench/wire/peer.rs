//! The forwarders, each in a network of its own between the generator and the sink.

use std::env;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail};
use serde::Serialize;
use softpe_lab::{End, Network, Node, Process, Router, Veth};

use super::case::{self, ACCESS, CORE, Case, INNER_LABEL, TREE_LABEL, pseudowire};
use super::{Setup, ovs};
use crate::output::join;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Peer {
    /// `softpe run`, with learning and counters
    Softpe,
    /// Open vSwitch with AF_XDP ports and fixed rules
    Ovs,
    /// The Linux bridge, without labels
    Bridge,
    /// A forwarder with no lookups, on the afxdp crate
    Afxdp,
}

impl Peer {
    /// The error says why it cannot take part.
    pub fn check_available(self) -> Result<()> {
        match self {
            Self::Ovs => ovs::check_installed(),
            Self::Afxdp if !cfg!(feature = "afxdp-reference") => {
                bail!("not compiled in; build with --features afxdp-reference")
            }
            _ => Ok(()),
        }
    }

    pub fn is_labelled(self) -> bool {
        self != Self::Bridge
    }

    /// How its work differs from softpe's.
    pub fn remark(self) -> Option<&'static str> {
        match self {
            Self::Softpe => None,
            Self::Ovs => Some("pushes and pops the same labels, learns nothing, and never sleeps"),
            Self::Bridge => {
                Some("has no labels, floods to eight links, and runs on the generator's core")
            }
            Self::Afxdp => Some("writes fixed headers, looks nothing up, and never sleeps"),
        }
    }
}

enum Forwarder {
    Softpe,
    Ovs(ovs::Switch),
    Kernel,
    Reference(Process),
}

/// `ce - pe - core`. The generator and the sink are at the two ends, as the case has it.
pub struct Testbed {
    forwarder: Forwarder,
    pe: Router,
    case: Case,
    ce: Node,
    core: Router,
    links: Vec<String>,
}

impl Testbed {
    pub fn new(net: &Network, peer: Peer, case: Case, setup: &Setup) -> Result<Self> {
        let (ce, pe, core) = (Node::new(ACCESS)?, net.router("pe", 1)?, net.router(CORE, 2)?);
        // A bridge sends one copy on a link, so it needs a link for each.
        let count = if peer == Peer::Bridge { case.copies() } else { 1 };
        let extra = (1..count).map(|index| format!("{CORE}{index}"));
        let links: Vec<String> = [CORE.into()].into_iter().chain(extra).collect();
        Veth::ACCESS.join((&pe.node, ACCESS), (&ce, ACCESS))?;
        links.iter().try_for_each(|link| Veth::CORE.join((&pe.node, link), (&core.node, link)))?;
        pe.node.interface(CORE)?.set_mac(case::PE)?;

        let cpu = setup.forwarder_cpu;
        let forwarder = match peer {
            Peer::Softpe => {
                pe.add_core(&core)?;
                pe.node.interface(CORE)?.set_neighbour(core.address, case::NEXT_HOP)?;
                pe.start(&configuration(&core.hop(), setup))?;
                Forwarder::Softpe
            }
            Peer::Ovs => Forwarder::Ovs(ovs::start(&pe.node, net.directory(), case, cpu)?),
            Peer::Bridge => {
                let ports: Vec<_> = links.iter().map(String::as_str).chain([ACCESS]).collect();
                pe.node.bridge(&ports)?;
                Forwarder::Kernel
            }
            Peer::Afxdp => {
                let mut command = Command::new(env::current_exe()?);
                let cpus = format!("--cpus={},{cpu}", setup.generator_cpu);
                command.args(["bench", "wire", &format!("--forward={case}"), &cpus]);
                Forwarder::Reference(pe.node.spawn(command, &net.directory().join("afxdp.log"))?)
            }
        };
        Ok(Self { forwarder, pe, case, ce, core, links })
    }

    /// The generator's interface, then the sink's.
    pub fn ends(&self) -> Vec<End<'_>> {
        let mut ends = vec![(&self.ce, ACCESS)];
        ends.extend(self.links.iter().map(|link| (&self.core.node, link.as_str())));
        if self.case == Case::Tree {
            ends.reverse();
        }
        ends
    }

    /// The processor time of the forwarder's process, which must be running. The bridge has none.
    pub fn cpu_time(&mut self) -> Result<Option<Duration>> {
        let read = |process: &mut Process| {
            process.check_running()?;
            process.cpu_time().map(Some)
        };
        match &mut self.forwarder {
            Forwarder::Softpe => self.pe.process(read),
            Forwarder::Ovs(ovs::Switch { daemon: process, .. }) | Forwarder::Reference(process) => {
                read(process)
            }
            Forwarder::Kernel => Ok(None),
        }
    }
}

/// One service for all cases. It has no control word, because Open vSwitch cannot write one.
fn configuration(hop: &str, setup: &Setup) -> String {
    let pseudowires = || (0..Case::Flood8.copies()).map(pseudowire);
    let lsps = pseudowires()
        .map(|pw| format!(r#"{{ to = "{}", {hop}, label = {} }}"#, pw.peer, pw.out_labels[0]));
    let pws = pseudowires().map(|pw| {
        let labels = format!("in-label = {}, out-label = {}", pw.in_label, pw.out_labels[1]);
        format!(r#"{{ peer = "{}", {labels}, control-word = false }}"#, pw.peer)
    });
    let (lsps, pws, root) = (join(lsps, ", "), join(pws, ", "), pseudowire(0).peer);
    let Setup { forwarder_cpu, busy_poll, .. } = setup;
    format!(
        r#"dataplane.cpus = [{forwarder_cpu}]
        dataplane.busy-poll = {busy_poll}
        lsp = [{lsps}]
        tree = [{{ name = "in", root = "{root}", in-label = {TREE_LABEL} }}]
        [[vpls]]
        name = "blue"
        ac = [{{ interface = "{ACCESS}" }}]
        pw = [{pws}]
        receive = [{{ tree = "in", label = {INNER_LABEL} }}]"#
    )
}
