//! What the dataplane has counted and learned.

use std::collections::BTreeMap;
use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use softpe_wire::{Label, Mac};
use strum::{EnumCount, EnumMessage, IntoStaticStr, VariantArray};

use crate::{CircuitKey, ContextLabel, MemberId, PortId, Stream, VsiId};

/// Why a frame, or one copy of it, went no further. Each description is shown to the operator.
#[derive(
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    EnumCount,
    EnumMessage,
    IntoStaticStr,
    VariantArray,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum DropReason {
    /// frames arrived faster than the worker took them
    RxOverrun,
    /// longer than the longest frame that a port takes
    RxTooLong,
    /// the sender left segmentation to be done, and its headers do not allow it
    BadOffload,
    /// the port does not send as fast as frames come for it
    TxFull,
    /// the kernel refused to send it
    TxError,
    /// the port is not open
    PortClosed,
    /// no packet buffer was free
    NoBuffer,
    /// it ends inside a header
    Truncated,
    /// no attachment circuit takes this VLAN on this port
    NoCircuit,
    /// on a core port, and not MPLS for this router's address and VLAN
    NotForUs,
    /// EtherType 0x8848: its top label is from an upstream router's label space
    UpstreamTopLabel,
    /// a reserved label that has no meaning there
    ReservedLabel,
    /// the label is not in the platform's label space
    UnknownLabel,
    /// from another AS, with a label that was not advertised over this border
    LabelNotAdvertised,
    /// the inner label is not in the label space of the tree's root
    UnknownContextLabel,
    /// the label stack is shorter or longer than its labels call for
    BadLabelStack,
    /// the label's TTL ran out
    TtlExpired,
    /// the last label was popped, and what follows is not IP
    NotIp,
    /// the next hop is not resolved, or its port is down
    NextHopDown,
    /// the control word starts with neither 0 nor 1: the peer may be sending none
    BadControlWord,
    /// the control word marks a fragment
    Fragment,
    /// a message on the pseudowire's associated channel
    AssociatedChannel,
    /// a tagged pseudowire or tree brought a frame without a tag
    MissingTag,
    /// the tag is neither the E-Tree's root VLAN nor its leaf VLAN
    NotETreeVlan,
    /// the source address is a group address or zero
    BadSource,
    /// a layer 2 control frame that the service does not carry
    L2Control,
    /// longer than the service's MTU allows
    ServiceMtu,
    /// longer than the MTU of the port that it would leave by
    EgressMtu,
    /// the destination is where the frame came from
    SameSegment,
    /// from one mesh pseudowire or tree to another
    SplitHorizon,
    /// from an E-Tree leaf to a leaf
    LeafToLeaf,
    /// the circuit or pseudowire that it was for is down
    MemberDown,
    /// flooded, and nobody else may have it
    NoReceiver,
    /// IP multicast in a snooping service, and nobody else has asked for it
    NoListener,
    /// forwarded, but not snooped: its circuit or pseudowire sends too many control messages
    PuntMemberLimit,
    /// forwarded, but not snooped: its service sends too many control messages
    PuntServiceLimit,
    /// forwarded, but not snooped: the control plane has too many messages still to read
    PuntQueueFull,
    /// above the circuit's limit for broadcast
    StormBroadcast,
    /// above the circuit's limit for multicast
    StormMulticast,
    /// above the circuit's limit for unknown unicast
    StormUnknownUnicast,
    /// the tables led out of the frame's service, which is a bug to report
    WrongService,
}

impl DropReason {
    pub const ALL: &[Self] = Self::VARIANTS;
    pub const LEN: usize = Self::COUNT;

    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn description(self) -> &'static str {
        self.get_documentation().unwrap_or_default()
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub frames: u64,
    pub bytes: u64,
}

impl Add for Traffic {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { frames: self.frames + other.frames, bytes: self.bytes + other.bytes }
    }
}

impl Sub for Traffic {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        let frames = self.frames.saturating_sub(earlier.frames);
        Self { frames, bytes: self.bytes.saturating_sub(earlier.bytes) }
    }
}

/// A table entry that counts the frames that use it, from when it is made.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Meter {
    /// Frames that arrived on an attachment circuit.
    Circuit(CircuitKey),
    /// Frames that arrived with a platform label.
    Label(Label),
    ContextLabel(ContextLabel),
    Stream(VsiId, Stream),
    /// Customer frames sent to a member. A frame counts once on a tree, whatever its branches.
    Member(MemberId),
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct PortCounters {
    pub rx: Traffic,
    pub tx: Traffic,
    /// Reasons that are not here are at zero. The engine's drops count on the port that the
    /// frame came in by, and a port's failures to send count on that port.
    pub drops: BTreeMap<DropReason, u64>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct LearningCounters {
    /// Addresses held now.
    pub macs: u64,
    pub learned: u64,
    pub moved: u64,
    /// Frames forwarded without learning, because the service was at its MAC limit.
    pub over_limit: u64,
    /// Frames forwarded without learning, because the shared MAC table had no room.
    pub table_full: u64,
    /// Moves refused because the address was flapping.
    pub damped: u64,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Counters {
    pub ports: BTreeMap<PortId, PortCounters>,
    pub meters: BTreeMap<Meter, Traffic>,
    pub learning: BTreeMap<VsiId, LearningCounters>,
    pub buffers: Buffers,
}

/// What each (S,G) of the metered VSIs has sent since the last measurement, in no order.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Measurement {
    pub period: Duration,
    pub streams: Vec<(VsiId, Stream, Traffic)>,
}

/// Packet buffers over all workers. Those that are not free wait on a port's rings.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Buffers {
    pub total: u64,
    pub free: u64,
}

/// Which learned addresses a request is about. `None` matches any.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct MacFilter {
    pub vsi: Option<VsiId>,
    pub mac: Option<Mac>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LearnedMac {
    pub vsi: VsiId,
    pub mac: Mac,
    pub member: MemberId,
    /// Seconds since it was last seen as a source.
    pub age: u16,
}
