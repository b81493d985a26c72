//! What a source of state, such as the configuration, tells the service model.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};
use softpe_channel::{ETreeVlans, Policy, StormLimits, Stream};
use softpe_wire::{Label, Tpid, VlanId};
use strum::Display;

/// The name of an interface, a VPLS or a tree.
pub type Name = Arc<str>;

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Binding {
    Port(Port),
    Lsp(Lsp),
    Transit(Transit),
    Labelled(LabelledRoute),
    Relay(Relay),
    Grant(Grant),
    Stitch(Stitch),
    Tree(Tree),
    Vpls(Vpls),
    Circuit(Circuit),
    Pseudowire(Pseudowire),
    Send(TreeSend),
    Feed(Feed),
    Receive(TreeReceive),
}

/// An interface that the dataplane drives.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Port {
    pub interface: Name,
    pub kind: PortKind,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case", rename_all_fields = "kebab-case")]
pub enum PortKind {
    Core {
        vlan: Option<VlanId>,
        /// It leads to another AS.
        border: bool,
    },
    Access {
        /// Whether to finish the sender's checksums and segmentation. `None` goes by the driver.
        finish_offloads: Option<bool>,
    },
}

/// A neighbour on a core port, and the label that it expects.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Hop {
    pub interface: Name,
    pub next_hop: IpAddr,
    /// [`Label::IMPLICIT_NULL`] if it expects none.
    pub label: Label,
}

impl Hop {
    /// The label that goes on the wire.
    pub fn pushed(&self) -> Option<Label> {
        (self.label != Label::IMPLICIT_NULL).then_some(self.label)
    }
}

/// Transport to another PE.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Lsp {
    pub to: Ipv4Addr,
    /// Paths of equal cost. Flows are spread over those that are usable.
    pub hops: Vec<Hop>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Transit {
    pub in_label: Label,
    /// Paths of equal cost, or none if the LSP ends here.
    pub hops: Vec<Hop>,
}

/// Transport to a PE that has no LSP: a label, inside the LSP to `via` (RFC 8277 section 4).
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct LabelledRoute {
    pub to: Ipv4Addr,
    pub via: Ipv4Addr,
    /// [`Label::IMPLICIT_NULL`] if `via` expects none.
    pub label: Label,
}

/// A label that is swapped for a distant router's, and sent there by LSP.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Relay {
    pub in_label: Label,
    pub via: Ipv4Addr,
    /// [`Label::IMPLICIT_NULL`] if `via` expects none.
    pub label: Label,
    /// So many labels in a row go to as many in a row (RFC 4761 section 3.4.2).
    pub size: u16,
}

impl Relay {
    /// One for each label of its block.
    pub fn singles(self) -> impl Iterator<Item = Self> {
        (0..self.size).filter_map(move |index| {
            let next = |base: Label| Label::try_from(i64::from(base.get()) + i64::from(index)).ok();
            Some(Self { in_label: next(self.in_label)?, label: next(self.label)?, size: 1, ..self })
        })
    }
}

/// Where an ASBR joins one segment of a tree to the next ones (RFC 7117 section 7.2).
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Stitch {
    /// It names the stitch, and is the label that frames arrive with unless they come on a tree.
    pub label: Label,
    pub tree: Option<Inlet>,
    pub legs: Vec<Leg>,
}

/// A segment that arrives on a tree.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Inlet {
    pub name: Name,
    pub root: Ipv4Addr,
    /// Without one the tree carries this segment alone.
    pub label: Option<Label>,
}

/// One way on from a stitch.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub enum Leg {
    /// One that starts here, with the upstream-assigned label.
    Tree(Name, Option<Label>),
    Replica(Replica),
}

/// A copy for one router, by LSP and under a label of that router's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Replica {
    pub to: Ipv4Addr,
    pub label: Label,
    pub control_word: bool,
    pub flow_label: bool,
}

/// A copy of a service's floods for an ASBR, which stands in for the pseudowires beyond all ASBRs.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Feed {
    pub vpls: Name,
    pub asbr: Ipv4Addr,
    pub label: Label,
}

/// The borders that honour a label of the platform's space (RFC 7117 section 13).
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Grant {
    pub label: Label,
    pub borders: Vec<Name>,
}

/// A point-to-multipoint LSP.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Tree {
    pub name: Name,
    /// Known wherever the tree starts or a VPLS receives from it.
    pub root: Option<Ipv4Addr>,
    pub in_label: Option<Label>,
    pub branches: Vec<Hop>,
    pub control_word: bool,
    #[serde(skip)]
    pub signalled: Option<Box<Signalled>>,
}

impl Tree {
    pub(super) fn arrivals(&self) -> &[Arrival] {
        self.signalled.as_ref().map_or(&[], |it| &it.arrivals)
    }

    pub fn starts_here(&self) -> bool {
        self.signalled.as_ref().map_or(self.in_label.is_none(), |it| it.starts_here)
    }
}

/// What the protocol that builds a tree says of it.
#[derive(Debug, Clone, PartialEq)]
pub struct Signalled {
    pub signal: Signal,
    /// What every router knows it by.
    pub id: Name,
    pub starts_here: bool,
    /// If not, its frames only pass through.
    pub is_leaf: bool,
    pub upstream: Option<Ipv4Addr>,
    /// Why it is down.
    pub fault: Option<Name>,
    /// If it may arrive with several labels, all of them. The tree's own is then one of these.
    pub arrivals: Vec<Arrival>,
}

/// A label by which a tree arrives, and where its frames go.
#[derive(Debug, Clone, PartialEq)]
pub struct Arrival {
    pub label: Label,
    pub branches: Vec<Hop>,
    pub delivers: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Signal {
    Mldp,
    RsvpTe,
    IngressReplication,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Vpls {
    pub name: Name,
    #[serde(flatten)]
    pub policy: Policy,
    pub e_tree: Option<ETreeVlans>,
    pub unknown_unicast: UnknownUnicast,
}

/// How unknown unicast crosses the core.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum UnknownUnicast {
    #[default]
    Tree,
    Pw,
}

/// An attachment circuit.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Circuit {
    pub vpls: Name,
    pub interface: Name,
    pub vlan: Option<VlanId>,
    /// In an E-Tree, leaves' frames have this VLAN both ways, and roots' have `vlan`.
    pub leaf_vlan: Option<VlanId>,
    /// For the tag that is put on. Either kind is accepted.
    pub tpid: Tpid,
    pub leaf: bool,
    pub storm_control: StormLimits,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Pseudowire {
    pub vpls: Name,
    pub peer: Ipv4Addr,
    /// Either label may be unknown while the pseudowire is being signalled.
    pub in_label: Option<Label>,
    pub out_label: Option<Label>,
    pub control_word: bool,
    pub flow_label: FlowLabels,
    pub spoke: bool,
    pub mode: PwMode,
    /// Optimized mode (RFC 7796 section 5.3.3).
    pub peer_leaf_only: bool,
    /// `None` if it is static.
    #[serde(skip)]
    pub signal: Option<PwSignal>,
}

/// The directions in which frames have a flow label (RFC 6391).
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct FlowLabels {
    pub send: bool,
    pub receive: bool,
}

/// As the configuration has it.
impl Serialize for FlowLabels {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match (self.send, self.receive) {
            (true, false) => serializer.serialize_str("send"),
            (false, true) => serializer.serialize_str("receive"),
            (both, _) => serializer.serialize_bool(both),
        }
    }
}

/// What a protocol says of a pseudowire. It inserts one as soon as that is wanted, so that the
/// operator sees why it is down.
#[derive(Debug, Clone, PartialEq)]
pub struct PwSignal {
    pub by: Signaller,
    /// What the protocol knows it by, such as `pw-id 7`.
    pub id: Name,
    /// Our label before the present one. The peer may still send with it, in the same way.
    pub former_label: Option<Label>,
    /// The peer's own E-Tree VLANs. Its trees carry these, whichever end maps on the pseudowire.
    pub peer_vlans: Option<ETreeVlans>,
    /// The ASBR that swaps our label for the peer's, in option (b).
    pub via: Option<Ipv4Addr>,
    pub hold: Option<Hold>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Signaller {
    Ldp,
    Bgp,
}

/// Why a protocol keeps a pseudowire from sending.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Hold {
    /// Completes "it is down: ...".
    pub reason: Name,
    /// The two ends agree on what follows the label, so frames that arrive are taken.
    pub receives: bool,
    /// It is a step on the way up, and no cause for a warning.
    pub is_routine: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case", rename_all_fields = "kebab-case")]
pub enum PwMode {
    /// No service-delimiting tag. In an E-Tree this is compatible mode (RFC 7796 section 5.3.2).
    Raw,
    /// RFC 4448 section 4.1. Without `vlan`, frames keep the VLAN ID that they came with.
    Tagged { vlan: Option<VlanId> },
    /// Tagged with the service's root or leaf VLAN, or with `peer_vlans` in VLAN mapping mode.
    ETree { peer_vlans: Option<ETreeVlans> },
}

/// Traffic of a VPLS that goes on a tree that starts here.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct TreeSend {
    pub vpls: Name,
    pub tree: Name,
    /// The upstream-assigned label. Without one the tree carries this VPLS alone.
    pub label: Option<Label>,
    pub scope: Scope,
    /// Why a protocol keeps the service off the tree. It completes "it is down: ...".
    #[serde(skip)]
    pub hold: Option<Name>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scope {
    /// The tree stands in for the pseudowires to these peers.
    Inclusive(Vec<Ipv4Addr>),
    Selective(Stream),
}

/// Traffic of a VPLS that arrives on a tree.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct TreeReceive {
    pub vpls: Name,
    pub tree: Name,
    pub label: Option<Label>,
    /// The PE whose pseudowire sources are learned against.
    pub sender: Ipv4Addr,
    /// The sender's E-Tree VLANs, where its pseudowire does not give them.
    pub peer_vlans: Option<ETreeVlans>,
    /// Its frames have one, even if the tree's other services' do not.
    #[serde(skip)]
    pub control_word: bool,
}
