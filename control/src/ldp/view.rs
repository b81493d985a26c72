//! What `softpe show ldp` reports. These types are its JSON: fields may be added, and never renamed.
//!
//! `reason` is set exactly when `state` is down. Times are in seconds.

use std::net::Ipv4Addr;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use softpe_wire::Label;
use strum::Display;

use super::Ldp;
use crate::model::binding::Name;
use crate::model::view::State;
use crate::node::Context;

/// A peer that sends hellos, or a target that does not.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Neighbor {
    pub lsr_id: Ipv4Addr,
    /// Up while the session is operational.
    pub state: State,
    pub reason: Option<String>,
    pub session: SessionState,
    pub transport_address: Option<Ipv4Addr>,
    /// Ours.
    pub role: Option<Role>,
    pub md5: bool,
    pub uptime_seconds: Option<u64>,
    pub keepalive_time: Option<u64>,
    pub adjacencies: Vec<Adjacency>,
    pub addresses: Vec<Ipv4Addr>,
    pub capabilities: Vec<String>,
    /// How many it has given labels for.
    pub prefixes: usize,
    /// Notifications that were neither fatal nor a PW status.
    pub advisories_sent: u64,
    pub advisories_received: u64,
    /// What it has yet to read, beyond the kernel's buffers.
    pub backlog_bytes: usize,
    /// Why the last session ended, or did not come up.
    pub last_error: Option<String>,
}

/// RFC 5036 section 2.5.4, and `Connecting` while TCP is under way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum SessionState {
    NonExistent,
    Connecting,
    Initialized,
    OpenSent,
    OpenRec,
    Operational,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Role {
    Active,
    Passive,
}

/// It has either `interface` or `target`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Adjacency {
    pub interface: Option<Name>,
    pub target: Option<Ipv4Addr>,
    pub hold_time: u64,
    pub expires_in: u64,
}

/// A FEC, with the labels that this router and its peers have for it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Binding {
    pub fec: String,
    pub kind: FecKind,
    pub state: State,
    pub reason: Option<String>,
    pub local_label: Option<Label>,
    pub remote: Vec<Remote>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum FecKind {
    Prefix,
    P2mp,
    P2mpPseudowire,
    Pseudowire,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Remote {
    pub peer: Ipv4Addr,
    pub label: Label,
    pub in_use: bool,
}

/// A reason for which hellos or connections have been turned away.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Drop {
    pub reason: Ignored,
    pub description: String,
    pub count: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Ignored {
    HelloNotFromCore,
    HelloMalformed,
    HelloUnusable,
    HelloUninvited,
    HelloConflict,
    HelloOverLimit,
    ConnectionWithoutHello,
    ConnectionInWrongRole,
}

impl Ignored {
    pub(super) fn description(self) -> &'static str {
        match self {
            Self::HelloNotFromCore => "it did not arrive on a core interface",
            Self::HelloMalformed => "it cannot be decoded",
            Self::HelloUnusable => "its destination, LDP identifier or transport address is unfit",
            Self::HelloUninvited => "it is targeted, from an address that is not a target",
            Self::HelloConflict => "its transport address does not belong with its LSR Id",
            Self::HelloOverLimit => "there are too many neighbors",
            Self::ConnectionWithoutHello => "no hello has come from its address",
            Self::ConnectionInWrongRole => "its address is the lower, so it is for us to connect",
        }
    }
}

pub struct Report<'a> {
    ldp: &'a Ldp,
    cx: &'a Context,
    now: Instant,
}

impl Ldp {
    pub(crate) fn report<'a>(&'a self, cx: &'a Context, now: Instant) -> Report<'a> {
        Report { ldp: self, cx, now }
    }
}

impl Report<'_> {
    pub fn neighbors(&self) -> Vec<Neighbor> {
        let prefixes = &self.ldp.applications.prefixes;
        let count = |it: Neighbor| Neighbor { prefixes: prefixes.count(it.lsr_id), ..it };
        self.ldp.peers.neighbors(self.cx, self.now).into_iter().map(count).collect()
    }

    pub fn bindings(&self) -> Vec<Binding> {
        let mut all = self.ldp.applications.prefixes.view(self.cx, &self.ldp.peers);
        all.extend(self.ldp.applications.mldp.view());
        all.extend(self.ldp.applications.pseudowires.view());
        all.extend(self.ldp.applications.p2mp_pseudowires.view(self.cx, &self.ldp.peers));
        all
    }

    pub fn drops(&self) -> Vec<Drop> {
        self.ldp.peers.ignored()
    }
}
