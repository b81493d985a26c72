//! Changes to the forwarding tables.

use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroU32;

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};
use softpe_wire::{Label, Mac, Tpid, VlanId};

use crate::{MemberId, PortId, VsiId};

/// Sets one entry of a table, or with `None` removes it.
#[derive(Debug, Clone, PartialEq)]
pub enum Command {
    Port(PortId, Option<PortRole>),
    /// Whether a core port leads to another AS, and so honours only the labels granted to it.
    Border(PortId, bool),
    Grant(PortId, Label, bool),
    /// Boxed, because it would make every command half as large again.
    Vsi(VsiId, Option<Box<Vsi>>),
    /// A member that is removed, or loses its way out, forgets its addresses.
    Member(MemberId, Option<Member>),
    Circuit(CircuitKey, Option<Entry>),
    /// A label of the per-platform label space.
    Label(Label, Option<LabelAction>),
    /// A label of a root's space, honoured on its static trees. The next two set the same entry.
    ContextLabel(ContextLabel, Option<Entry>),
    /// One that is honoured on its signalled trees. Those also bring labels that this router has
    /// not been told of, and no static entry may take their frames.
    SignalledContextLabel(ContextLabel, Entry),
    /// Makes a signalled one end a segment, as [`LabelAction::Stitch`] does.
    ContextStitch(ContextLabel, Vec<Output>),
    /// The mesh members that a stream goes to in place of [`Vsi::broadcast`].
    Stream(VsiId, Stream, Option<Vec<MemberId>>),
    /// Makes a VSI snoop. With `None` it stops, and loses its groups.
    Snooping(VsiId, Option<Box<Snooping>>),
    /// The edge members of a snooping VSI that (S,G) or (*,G) goes to in place of [`Vsi::edge`].
    Group(VsiId, Stream, Option<Vec<MemberId>>),
    /// Whether the streams from a VSI's edge are measured.
    Metering(VsiId, bool),
    /// Forgets the addresses learned against a member.
    Flush(MemberId),
    /// Forgets those of some addresses that were learned against a member.
    Forget(VsiId, MemberId, Vec<Mac>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PortRole {
    /// Labels are honoured, in frames to `mac` that carry `vlan`.
    Core { mac: Mac, vlan: Option<VlanId> },
    /// Everything that arrives is a customer's.
    Access,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Vsi {
    pub policy: Policy,
    /// Attachment circuits and spokes. They get every flooded frame.
    pub edge: Vec<MemberId>,
    /// The mesh pseudowires and trees that get the edge's broadcast and multicast.
    pub broadcast: Vec<MemberId>,
    /// The mesh pseudowires and trees that get the edge's unknown unicast.
    pub unknown_unicast: Vec<MemberId>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Snooping {
    /// Comes back in each punt, to tell what the ids meant when the frame came.
    pub serial: u64,
    pub ipv4: RouterPorts,
    pub ipv6: RouterPorts,
}

/// Circuits and spokes that lead to multicast routers of one address family. `M` names a member.
#[derive(Debug, Clone, PartialEq)]
pub struct RouterPorts<M = MemberId> {
    /// They get reports and leaves (RFC 4541 section 2.1.1).
    pub reports: Vec<M>,
    /// They get the streams that have no group entry (RFC 4541 section 2.1.2).
    pub unregistered: Vec<M>,
}

impl<M> Default for RouterPorts<M> {
    fn default() -> Self {
        Self { reports: Vec::new(), unregistered: Vec::new() }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Policy {
    /// The longest payload, not counting the Ethernet header and up to two customer tags.
    pub mtu: u16,
    pub mac_limit: u32,
    /// Seconds of silence after which an address is forgotten.
    pub mac_age: u16,
    pub l2_control: L2Control,
}

/// What happens to frames for 01:80:c2:00:00:0x. PAUSE is never carried (RFC 4448 section 4.4.5).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum L2Control {
    #[default]
    Tunnel,
    StpOnly,
    Drop,
}

/// Something that a VSI sends frames to, and that addresses are learned against.
#[derive(Debug, Clone, PartialEq)]
pub struct Member {
    pub vsi: VsiId,
    /// Split horizon: nothing passes from one mesh member to another (RFC 4762 section 4.4).
    pub mesh: bool,
    /// Only E-Tree leaves are behind it, so it gets no frame that a leaf sent.
    pub leaves_only: bool,
    pub storm: StormLimits,
    /// The tag put on frames sent to it.
    pub tag: Option<Tag>,
    /// Where it sends: none while it is down, several for a tree.
    pub outputs: Vec<Output>,
    /// The outputs are paths of equal cost, and a flow takes one of them. Otherwise each gets a copy.
    pub multipath: bool,
}

/// Frames per second of each kind that may be flooded from a member.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct StormLimits {
    pub broadcast: Option<NonZeroU32>,
    pub multicast: Option<NonZeroU32>,
    pub unknown_unicast: Option<NonZeroU32>,
}

/// The two VLANs that say whether a root or a leaf sent a frame (RFC 7796 section 5.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct ETreeVlans {
    pub root_vlan: VlanId,
    pub leaf_vlan: VlanId,
}

/// A service-delimiting tag to put on. It keeps the priority of the one taken off, if any was.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tag {
    Vlan(Tpid, VlanId),
    /// The VLAN ID that the frame came with, or else a null tag (RFC 4762 section 8.1).
    Preserved,
    ETree(ETreeVlans),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Output {
    /// The customer's frame as it is.
    Ethernet { port: PortId, mtu: u16 },
    /// The frame under `labels`, outermost first. There is at least one.
    Mpls {
        hop: NextHop,
        labels: ArrayVec<Label, { Self::MAX_LABELS }>,
        flow_label: bool,
        control_word: bool,
    },
}

impl Output {
    pub const MAX_LABELS: usize = 4;
}

/// A resolved neighbour on a core port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NextHop {
    pub port: PortId,
    pub mtu: u16,
    pub vlan: Option<VlanId>,
    pub source: Mac,
    pub destination: Mac,
}

/// Which frames of an access port make an attachment circuit: one VLAN's, or all.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CircuitKey {
    pub port: PortId,
    pub vlan: Option<VlanId>,
}

/// An upstream-assigned label, in the label space of the root that assigned it (RFC 5331 section 7).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ContextLabel {
    pub root: Ipv4Addr,
    pub label: Label,
}

/// How a frame enters a VSI.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    pub vsi: VsiId,
    /// What its source is learned against. For a tree this is the pseudowire to the sender,
    /// which across an AS border is not the tree's root.
    pub member: MemberId,
    pub flow_label: bool,
    pub control_word: bool,
    pub untag: Untag,
    /// Its frames are an E-Tree leaf's.
    pub leaf: bool,
}

/// The service-delimiting tag to take off.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Untag {
    Nothing,
    AnyVlan,
    /// The VLAN says who sent the frame. It must be in one of the two pairs.
    ETree(ETreeVlans, ETreeVlans),
}

#[derive(Debug, Clone, PartialEq)]
pub enum LabelAction {
    /// Swaps the label and sends the frame on, each flow by one of these paths.
    Forward(Vec<Branch>),
    /// The end of an LSP: pops the label and looks up the next one.
    Terminate,
    Enter(Entry),
    /// Replicates to `branches`. On a leaf or bud the frame is delivered too.
    Tree {
        branches: Vec<Branch>,
        delivery: Option<Delivery>,
    },
    /// The end of a segment (RFC 7117 section 7.2). The packet is replicated to `branches`, and the
    /// customer's frame, which follows this label at once, goes unread to each of `outputs`.
    Stitch {
        branches: Vec<Branch>,
        outputs: Vec<Output>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Branch {
    /// `None` while the neighbour cannot be reached.
    pub hop: Option<NextHop>,
    /// [`Label::IMPLICIT_NULL`] pops.
    pub label: Label,
    /// Pushed above `label`, unless that pops.
    pub tunnel: Option<Label>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    /// An aggregate tree: the next label is one of `root`'s (RFC 7117 section 5.2).
    Context { root: Ipv4Addr, signalled: bool, control_word: bool },
    /// A tree that carries one VPLS (RFC 7117 section 5.1).
    Enter(Entry),
}

/// A customer's IP multicast. `None` is a wildcard.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Stream {
    pub source: Option<IpAddr>,
    pub group: Option<IpAddr>,
}

impl Stream {
    /// (*,*). It also takes broadcast, so it is programmed as [`Vsi::broadcast`].
    pub const ALL: Self = Self { source: None, group: None };
}

impl std::fmt::Display for Stream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let text = |address: Option<IpAddr>| address.map_or("*".into(), |a| a.to_string());
        write!(f, "({},{})", text(self.source), text(self.group))
    }
}
