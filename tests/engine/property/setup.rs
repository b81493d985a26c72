//! The test's own description of a router, and its configuration text.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::IpAddr;

use super::snooping::Snooped;
use crate::frames::DOT1AD;

pub const PORTS: [&str; 8] = ["core0", "core1", "core2", "ce0", "ce1", "ce2", "ce3", "ce4"];
pub const CORES: usize = 3;
/// The core port that may lead to another AS.
pub const BORDER: usize = 2;
pub const IMPLICIT_NULL: u32 = 3;

/// The last octet of a PE's address.
pub type Peer = u8;
/// The root VLAN and the leaf VLAN.
pub type Vlans = [u16; 2];
/// A source and a group, where `None` matches any.
pub type Stream = (Option<IpAddr>, Option<IpAddr>);

#[derive(Debug, Clone, Default)]
pub struct Setup {
    pub core_vlans: [Option<u16>; CORES],
    pub has_border: bool,
    pub lsps: BTreeMap<Peer, Hop>,
    /// By in-label. Without a hop, the LSP ends here.
    pub transits: BTreeMap<u32, Option<Hop>>,
    pub trees: Vec<Tree>,
    pub services: Vec<Service>,
    /// By service. The model is told of it directly.
    pub snooping: BTreeMap<String, Snooped>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Hop {
    pub port: usize,
    pub neighbour: u8,
    pub label: u32,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Tree {
    /// The root and in-label of a tree that arrives.
    pub arrives: Option<(Peer, u32)>,
    /// Whether the configuration gives that root.
    pub names_root: bool,
    pub branches: Vec<Hop>,
    pub control_word: bool,
    /// Whether services use it with inner labels.
    pub aggregate: bool,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Service {
    pub name: String,
    pub mtu: usize,
    pub mac_limit: usize,
    pub mac_age: u64,
    pub l2_control: &'static str,
    pub unknown_unicast: &'static str,
    pub e_tree: Option<Vlans>,
    pub acs: Vec<Ac>,
    pub pws: Vec<Pw>,
    pub sends: Vec<Send>,
    pub receives: Vec<Receive>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Ac {
    pub port: usize,
    pub vlan: Option<u16>,
    pub tpid: u16,
    pub leaf: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Pw {
    pub peer: Peer,
    pub in_label: u32,
    pub out_label: u32,
    pub control_word: bool,
    pub flow_label: bool,
    pub spoke: bool,
    pub mode: Mode,
    pub leaf_only: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mode {
    /// Raw, or in an E-Tree tagged with the service's own VLANs.
    Default,
    Tagged(Option<u16>),
    Mapped(Vlans),
    Compatible,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Send {
    pub tree: usize,
    pub label: Option<u32>,
    pub scope: Scope,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Scope {
    Inclusive(Vec<Peer>),
    Selective(Stream),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Receive {
    pub tree: usize,
    pub label: Option<u32>,
    pub vlans: Option<Vlans>,
}

/// Where an address is learned.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Member {
    Ac(Ac),
    Pw(Pw),
}

impl Member {
    pub fn name(self) -> String {
        match self {
            Self::Ac(Ac { port, vlan: None, .. }) => format!("ac {}", PORTS[port]),
            Self::Ac(Ac { port, vlan: Some(vlan), .. }) => format!("ac {}.{vlan}", PORTS[port]),
            Self::Pw(pw) => format!("pw 198.51.100.{}", pw.peer),
        }
    }

    pub fn is_mesh(self) -> bool {
        matches!(self, Self::Pw(pw) if !pw.spoke)
    }

    pub fn has_only_leaves(self) -> bool {
        matches!(self, Self::Ac(Ac { leaf: true, .. }) | Self::Pw(Pw { leaf_only: true, .. }))
    }
}

impl Service {
    pub fn is_metered(&self) -> bool {
        self.name.starts_with('g')
    }

    pub fn members(&self) -> impl Iterator<Item = Member> {
        self.acs.iter().copied().map(Member::Ac).chain(self.pws.iter().copied().map(Member::Pw))
    }

    pub fn mesh(&self) -> impl Iterator<Item = Pw> {
        self.pws.iter().copied().filter(|pw| !pw.spoke)
    }
}

pub fn neighbour_address(neighbour: u8) -> IpAddr {
    match neighbour {
        0 => [0x2001, 0xdb8, 0, 0, 0, 0, 0, 1].into(),
        _ => [192, 0, 2, neighbour].into(),
    }
}

fn key(name: &str, value: impl Display) -> String {
    format!("{name} = {value}")
}

fn optional(name: &str, value: Option<impl Display>) -> String {
    value.map(|value| key(name, value)).unwrap_or_default()
}

fn quoted(value: impl Display) -> String {
    format!("'{value}'")
}

fn table(keys: &[String]) -> String {
    let keys: Vec<_> = keys.iter().map(String::as_str).filter(|key| !key.is_empty()).collect();
    format!("{{ {} }}", keys.join(", "))
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("[{}\n]", items.map(|item| format!("\n  {item},")).collect::<String>())
}

fn pe(peer: Peer) -> String {
    format!("'198.51.100.{peer}'")
}

fn vlans([root, leaf]: Vlans) -> String {
    table(&[key("root-vlan", root), key("leaf-vlan", leaf)])
}

fn hop(hop: &Hop) -> String {
    let (interface, address) = (PORTS[hop.port], neighbour_address(hop.neighbour));
    format!("interface = '{interface}', next-hop = '{address}', label = {}", hop.label)
}

impl Setup {
    pub fn in_labels(&self) -> impl Iterator<Item = u32> {
        let pws = self.services.iter().flat_map(|service| &service.pws).map(|pw| pw.in_label);
        let trees = self.trees.iter().filter_map(|tree| Some(tree.arrives?.1));
        pws.chain(trees).chain(self.transits.keys().copied())
    }

    pub fn border_labels(&self) -> impl Iterator<Item = u32> {
        self.in_labels().filter(|label| label % 2 == 0)
    }

    pub fn text(&self) -> String {
        let border = self.has_border.then(|| {
            let labels = list(self.border_labels().map(|label| label.to_string()));
            format!("border = true, border-labels = {labels}")
        });
        let core = |(name, vlan)| {
            let border = border.clone().filter(|_| name == PORTS[BORDER]).unwrap_or_default();
            table(&[key("interface", quoted(name)), optional("vlan", vlan), border])
        };
        let lsp = |(peer, via): (&Peer, _)| table(&[key("to", pe(*peer)), hop(via)]);
        let transit = |(label, via): (_, &Option<Hop>)| {
            table(&[key("in-label", label), via.as_ref().map(hop).unwrap_or_default()])
        };
        let tree = |(n, tree): (usize, &Tree)| {
            table(&[
                format!("name = 't{n}', control-word = {}", tree.control_word),
                optional(
                    "root",
                    tree.arrives.filter(|_| tree.names_root).map(|(root, _)| pe(root)),
                ),
                optional("in-label", tree.arrives.map(|(_, label)| label)),
                key("branches", list(tree.branches.iter().map(|via| table(&[hop(via)])))),
            ])
        };
        let transport = [
            key("router-id", pe(1)),
            key("core", list(PORTS.into_iter().zip(self.core_vlans).map(core))),
            key("lsp", list(self.lsps.iter().map(lsp))),
            key("transit", list(self.transits.iter().map(transit))),
            key("tree", list(self.trees.iter().enumerate().map(tree))),
        ];
        let services = self.services.iter().map(service);
        transport.into_iter().chain(services).collect::<Vec<_>>().join("\n")
    }
}

fn service(service: &Service) -> String {
    let ac = |ac: &Ac| {
        table(&[
            key("interface", quoted(PORTS[ac.port])),
            optional("vlan", ac.vlan),
            optional("tpid", (ac.tpid == DOT1AD).then_some("'802.1ad'")),
            optional("role", ac.leaf.then_some("'leaf'")),
        ])
    };
    let pw = |pw: &Pw| {
        let mode = match pw.mode {
            Mode::Default => String::new(),
            Mode::Tagged(None) => key("tagged", true),
            Mode::Tagged(Some(vlan)) => format!("tagged = true, vlan = {vlan}"),
            Mode::Mapped(theirs) => key("peer-vlans", vlans(theirs)),
            Mode::Compatible => key("peer-plain", true),
        };
        table(&[
            key("peer", pe(pw.peer)),
            key("in-label", pw.in_label),
            key("out-label", pw.out_label),
            optional("control-word", (!pw.control_word).then_some(false)),
            optional("flow-label", pw.flow_label.then_some(true)),
            optional("spoke", pw.spoke.then_some(true)),
            optional("peer-leaf-only", pw.leaf_only.then_some(true)),
            mode,
        ])
    };
    let on = |tree, label, [a, b]: [String; 2]| {
        table(&[format!("tree = 't{tree}'"), optional("label", label), a, b])
    };
    let send = |send: &Send| {
        let scope = match &send.scope {
            Scope::Inclusive(peers) => {
                [key("peers", list(peers.iter().copied().map(pe))), String::new()]
            }
            Scope::Selective((source, group)) => {
                [optional("source", source.map(quoted)), optional("group", group.map(quoted))]
            }
        };
        on(send.tree, send.label, scope)
    };
    let receive = |receive: &Receive| {
        let theirs = optional("peer-vlans", receive.vlans.map(vlans));
        on(receive.tree, receive.label, [theirs, String::new()])
    };
    let lines = [
        format!("[[vpls]]\nname = '{}'", service.name),
        key("mtu", service.mtu),
        key("mac-limit", service.mac_limit),
        key("mac-age", service.mac_age),
        key("l2-control", quoted(service.l2_control)),
        key("unknown-unicast", quoted(service.unknown_unicast)),
        optional("e-tree", service.e_tree.map(vlans)),
        key("ac", list(service.acs.iter().map(ac))),
        key("pw", list(service.pws.iter().map(pw))),
        key("send", list(service.sends.iter().map(send))),
        key("receive", list(service.receives.iter().map(receive))),
    ];
    lines.join("\n")
}
