//! What `softpe show` reports. These types are its JSON: fields may be added, and never renamed.
//!
//! `reason` is set exactly when `state` is down. Members are named as `ac ce1.10`,
//! `pw 198.51.100.2` or `tree video`.

use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};
use softpe_channel::{DropReason, L2Control, LearningCounters, PortMode, Traffic};
use softpe_wire::{self as wire, Tpid, VlanId};
use strum::Display;

use super::binding::{Name, Signaller, UnknownUnicast};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum State {
    Up,
    Down,
}

/// Traffic in both directions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Totals {
    pub rx_frames: u64,
    pub rx_bytes: u64,
    pub tx_frames: u64,
    pub tx_bytes: u64,
}

impl Totals {
    pub(super) fn new(rx: Traffic, tx: Traffic) -> Self {
        Self { rx_frames: rx.frames, rx_bytes: rx.bytes, tx_frames: tx.frames, tx_bytes: tx.bytes }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Port {
    pub interface: Name,
    pub role: PortRole,
    pub state: State,
    pub reason: Option<String>,
    /// A core port's VLAN.
    pub vlan: Option<VlanId>,
    /// Whether it leads to another AS.
    #[serde(default)]
    pub border: bool,
    /// These three are known while the interface exists.
    pub ifindex: Option<u32>,
    pub mac: Option<wire::Mac>,
    pub mtu: Option<u32>,
    /// These four are known while the port is open.
    pub mode: Option<PortMode>,
    pub driver: Option<String>,
    pub queues: Option<u32>,
    pub finishes_offloads: Option<bool>,
    #[serde(flatten)]
    pub traffic: Totals,
    pub drops: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum PortRole {
    Core,
    Access,
}

/// A core port that leads to another AS.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Border {
    pub interface: Name,
    pub state: State,
    pub reason: Option<String>,
    /// Those that it honours.
    pub labels: Vec<Label>,
    /// Frames that came with any other.
    pub refused: u64,
}

/// A service. It is up while any of its circuits or pseudowires is.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Vpls {
    pub name: Name,
    pub state: State,
    pub reason: Option<String>,
    pub mtu: u16,
    pub mac_limit: u32,
    pub mac_age: u16,
    pub l2_control: L2Control,
    pub unknown_unicast: UnknownUnicast,
    /// Both are set in an E-Tree.
    pub root_vlan: Option<VlanId>,
    pub leaf_vlan: Option<VlanId>,
    pub circuits: Vec<Circuit>,
    pub pseudowires: usize,
    pub pseudowires_up: usize,
    /// The members that broadcast is flooded to.
    pub flood: Vec<String>,
    pub unknown_unicast_flood: Vec<String>,
    /// The inclusive trees that it sends on.
    pub inclusive: Vec<Sent>,
    /// The streams that have selective trees.
    pub streams: Vec<Sent>,
    pub received: Vec<Received>,
    #[serde(flatten)]
    pub learning: LearningCounters,
    /// Over all its members.
    #[serde(flatten)]
    pub traffic: Totals,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Circuit {
    pub interface: Name,
    pub vlan: Option<VlanId>,
    /// What leaves' frames have in place of `vlan`.
    pub leaf_vlan: Option<VlanId>,
    pub tpid: Option<Tpid>,
    pub role: CircuitRole,
    pub state: State,
    pub reason: Option<String>,
    /// Storm control, in frames per second.
    pub broadcast_limit: Option<NonZeroU32>,
    pub multicast_limit: Option<NonZeroU32>,
    pub unknown_unicast_limit: Option<NonZeroU32>,
    #[serde(flatten)]
    pub traffic: Totals,
}

/// Outside an E-Tree every circuit is a root.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum CircuitRole {
    Root,
    Leaf,
}

/// A pseudowire. Its state is that of sending: it may receive while it is down.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Pseudowire {
    pub vpls: Name,
    pub peer: Ipv4Addr,
    /// The ASBR that the peer is beyond, in option (b). The LSP and `out_label` are that router's.
    #[serde(default)]
    pub via: Option<Ipv4Addr>,
    pub state: State,
    pub reason: Option<String>,
    /// These two are `None` if it is static. The id is such as `pw-id 7`.
    pub signalled_by: Option<Signaller>,
    pub id: Option<Name>,
    /// `None` until signalling has given it.
    pub in_label: Option<wire::Label>,
    pub out_label: Option<wire::Label>,
    pub control_word: bool,
    pub send_flow_label: bool,
    pub receive_flow_label: bool,
    pub spoke: bool,
    pub mode: PwMode,
    /// What frames are tagged with in tagged mode.
    pub vlan: Option<VlanId>,
    /// What frames are tagged with in an E-Tree.
    pub root_vlan: Option<VlanId>,
    pub leaf_vlan: Option<VlanId>,
    pub peer_leaf_only: bool,
    /// The LSP to the peer, if there is one: the first of `paths` that is up, or else the first.
    pub interface: Option<Name>,
    pub next_hop: Option<IpAddr>,
    pub lsp_label: Option<wire::Label>,
    /// That of the labelled route to the peer. It goes below `lsp_label`.
    pub route_label: Option<wire::Label>,
    pub paths: Vec<Branch>,
    pub core_mtu: Option<u32>,
    /// For the service's longest frame. Each customer VLAN tag takes 4 more.
    pub core_mtu_needed: Option<u32>,
    #[serde(flatten)]
    pub traffic: Totals,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum PwMode {
    Raw,
    Tagged,
    ETree,
    /// In an E-Tree, to a peer with other VLANs (RFC 7796 section 5.3.1).
    VlanMapping,
    /// In an E-Tree, to a peer that knows nothing of it (RFC 7796 section 5.3.2).
    Compatible,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Tree {
    pub name: Name,
    pub role: TreeRole,
    /// These two are `None` for a static tree. `id` is the same on every router.
    pub signal: Option<super::binding::Signal>,
    pub id: Option<Name>,
    /// The peer that a signalled tree comes from.
    pub upstream: Option<Ipv4Addr>,
    pub state: State,
    pub reason: Option<String>,
    pub root: Option<Ipv4Addr>,
    pub in_label: Option<wire::Label>,
    pub control_word: bool,
    pub branches: Vec<Branch>,
    pub sent: Vec<Sent>,
    pub received: Vec<Received>,
    /// `None` unless services here flood on it.
    pub aggregation: Option<Aggregation>,
    /// What arrived on it, and what services here sent on it, once whatever its branches.
    #[serde(flatten)]
    pub traffic: Totals,
}

/// How well an inclusive tree suits its services (RFC 7117 section 10).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Aggregation {
    pub services: Vec<Name>,
    /// The PEs that are in any of them.
    pub leaves: usize,
    /// If each service floods one frame, the share of those at the leaves that is wanted, 0 to 1.
    pub congruency: f64,
    /// The copies of those frames that would leave this PE by pseudowire, and that do on the tree.
    pub ingress_copies: usize,
    pub tree_copies: usize,
    /// The difference for the frames counted so far, reckoned with today's peers and branches.
    pub copies_saved: i64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum TreeRole {
    Root,
    Transit,
    Bud,
    Leaf,
}

/// A branch of a tree, or one of an LSP's paths of equal cost.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Branch {
    pub interface: Name,
    pub next_hop: IpAddr,
    pub label: wire::Label,
    pub state: State,
    pub reason: Option<String>,
}

/// Traffic of a service that goes on a tree.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Sent {
    pub vpls: Name,
    pub tree: Name,
    pub label: Option<wire::Label>,
    pub selective: bool,
    /// A selective tree's stream. `None` is a wildcard.
    pub source: Option<IpAddr>,
    pub group: Option<IpAddr>,
    /// The peers that an inclusive tree is for.
    pub peers: Vec<Ipv4Addr>,
    pub state: State,
    pub reason: Option<String>,
    /// The stream's. For an inclusive or (*,*) tree, all that the service sent under this label.
    #[serde(flatten)]
    pub traffic: Traffic,
}

/// Traffic of a service that arrives on a tree.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Received {
    pub vpls: Name,
    pub tree: Name,
    pub label: Option<wire::Label>,
    pub sender: Ipv4Addr,
    pub state: State,
    pub reason: Option<String>,
    /// An inner label counts over all the trees of its root.
    #[serde(flatten)]
    pub traffic: Traffic,
}

/// An incoming label.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Label {
    /// The root whose label space it is in, or `None` for the platform's.
    pub context: Option<Ipv4Addr>,
    pub label: wire::Label,
    pub action: LabelAction,
    pub state: State,
    pub reason: Option<String>,
    /// The service that it enters, and the peer whose pseudowire sources are learned against.
    pub vpls: Option<Name>,
    pub peer: Option<Ipv4Addr>,
    /// The tree whose label it is.
    pub tree: Option<Name>,
    /// Where a swap or a pop sends: the first of `paths` that is up, or else the first.
    pub out_label: Option<wire::Label>,
    pub interface: Option<Name>,
    pub next_hop: Option<IpAddr>,
    pub paths: Vec<Branch>,
    #[serde(flatten)]
    pub traffic: Traffic,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum LabelAction {
    Swap,
    Pop,
    /// Pops, and looks up the next label here.
    Terminate,
    /// Enters a service.
    Vpls,
    /// Replicates to a tree's branches, and delivers to the services that receive from it.
    Tree,
    /// Ends a segment of a tree, and sends its frames on the next ones.
    Stitch,
}

/// One way on from the end of a segment: a tree that starts here, or a copy for one router.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Leg {
    pub tree: Option<Name>,
    pub to: Option<Ipv4Addr>,
    /// Upstream-assigned on a tree, and otherwise that router's.
    pub label: Option<wire::Label>,
    pub state: State,
    pub reason: Option<String>,
}

/// A reason that has dropped frames on a port.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Drop {
    pub port: Name,
    pub reason: DropReason,
    pub description: String,
    pub frames: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Mac {
    pub vpls: Name,
    pub mac: wire::Mac,
    pub member: String,
    /// Seconds since it was last seen as a source.
    pub age: u16,
}
