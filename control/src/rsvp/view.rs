//! What `softpe show rsvp` reports. These types are its JSON: fields may be added, and never renamed.
//!
//! `reason` is set exactly when `state` is down. Bandwidths are in bits per second.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};
use softpe_wire::Label;
use strum::Display;

pub use super::report::Report;
use crate::model::binding::Name;
use crate::model::view::{State, TreeRole};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Neighbor {
    pub address: Ipv4Addr,
    pub interface: Name,
    pub state: State,
    pub reason: Option<String>,
    pub hello: bool,
    pub refresh_reduction: bool,
    pub uptime_seconds: Option<u64>,
    /// How often it has restarted or fallen silent.
    pub resets: u64,
    pub states_sent: usize,
    pub states_received: usize,
    /// Messages that are yet to be sent or acknowledged.
    pub backlog: usize,
    pub retransmissions: u64,
}

/// One LSP of a session. A session has two during make-before-break.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Session {
    /// What its ingress calls it.
    pub name: String,
    pub id: String,
    pub kind: Kind,
    pub role: TreeRole,
    pub sender: Ipv4Addr,
    pub lsp_id: u16,
    /// Up while any leaf is.
    pub state: State,
    pub reason: Option<String>,
    /// At the ingress: it is to replace the LSP that frames go on.
    pub pending: bool,
    pub bandwidth: u64,
    pub upstream: Vec<Upstream>,
    pub leaves: usize,
    pub leaves_up: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Kind {
    P2p,
    P2mp,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Upstream {
    pub previous_hop: Ipv4Addr,
    pub in_label: Option<Label>,
}

/// An S2L sub-LSP, or the egress of a point-to-point LSP.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Leaf {
    pub name: String,
    pub id: String,
    pub kind: Kind,
    pub lsp_id: u16,
    pub leaf: Ipv4Addr,
    pub state: State,
    pub reason: Option<String>,
    /// The router that reported the fault, or the last that is known to have been asked.
    pub failing_hop: Option<Ipv4Addr>,
    /// The root has told it to deliver nothing.
    pub muted: bool,
    pub interface: Option<Name>,
    pub next_hop: Option<Ipv4Addr>,
    pub out_label: Option<Label>,
    /// As recorded, from the next hop on.
    pub route: Vec<Ipv4Addr>,
}

/// A core port that is up.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Interface {
    pub interface: Name,
    pub reservable_bandwidth: Option<u64>,
    pub reserved_bandwidth: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Drop {
    pub reason: Dropped,
    pub description: String,
    pub count: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Dropped {
    BadChecksum,
    BadLength,
    Malformed,
    UnknownObject,
    NotAdjacent,
    OutOfOrder,
    NoState,
    Refused,
    OverLimit,
    TooLong,
    Backlog,
}

impl Dropped {
    pub(super) fn description(self) -> &'static str {
        match self {
            Self::BadChecksum => "its checksum is wrong",
            Self::BadLength => "its length, or an object's, is wrong",
            Self::Malformed => "it cannot be decoded, or lacks an object that it needs",
            Self::UnknownObject => "it has an unknown object whose class forbids passing over it",
            Self::NotAdjacent => "it has passed a router that does not speak RSVP",
            Self::OutOfOrder => "a later message about the same state came first",
            Self::NoState => "it is about an LSP that does not go that way",
            Self::Refused => "its route, label, style or attributes are unfit",
            Self::OverLimit => "it would take more state than is allowed",
            Self::TooLong => "it is ours, and does not fit the link's MTU",
            Self::Backlog => "it is ours, and too many wait for that neighbor",
        }
    }
}
