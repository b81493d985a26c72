//! What is said on the control socket: one JSON object a line, as docs/control-socket.md gives it.
//! Fields may be added, and never renamed.

use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Serialize};
use softpe_channel::{Buffers, DropReason, Io};
use softpe_wire::{Label, Mac, VlanId};

use crate::model::{Change, view};

/// The longest request, with its newline.
pub const MAX_REQUEST_LEN: usize = 4096;
pub const DEFAULT_MAC_LIMIT: usize = 1000;
pub const MAX_MAC_LIMIT: usize = 100_000;
pub const DEFAULT_GROUP_LIMIT: usize = 1000;
pub const MAX_GROUP_LIMIT: usize = 100_000;
pub const DEFAULT_ROUTE_LIMIT: usize = 1000;
pub const MAX_ROUTE_LIMIT: usize = 10_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", rename_all_fields = "kebab-case")]
#[serde(deny_unknown_fields, expecting = "an object with a \"command\"")]
pub enum Request {
    ShowStatus {},
    ShowPorts {
        name: Option<String>,
    },
    ShowVpls {
        name: Option<String>,
    },
    ShowPw {
        name: Option<String>,
    },
    ShowTree {
        name: Option<String>,
    },
    ShowStreams {
        name: Option<String>,
    },
    ShowLabels {
        name: Option<String>,
    },
    ShowBorders {
        name: Option<String>,
    },
    ShowDrops {
        name: Option<String>,
    },
    ShowLdpNeighbors {
        name: Option<String>,
    },
    ShowLdpBindings {
        name: Option<String>,
    },
    ShowLdpDrops {},
    ShowRsvpNeighbors {
        name: Option<String>,
    },
    ShowRsvpSessions {
        name: Option<String>,
    },
    ShowRsvpLeaves {
        name: Option<String>,
    },
    ShowRsvpInterfaces {},
    ShowRsvpDrops {},
    ShowBgpDrops {},
    ShowBgpSegments {
        name: Option<String>,
    },
    ShowBgpLabeled {
        name: Option<String>,
    },
    ShowBgpNeighbors {
        name: Option<String>,
    },
    ShowBgpRoutes {
        name: Option<String>,
        limit: Option<usize>,
    },
    ShowMac {
        vpls: Option<String>,
        mac: Option<Mac>,
        limit: Option<usize>,
    },
    ShowGroups {
        vpls: Option<String>,
        group: Option<IpAddr>,
        limit: Option<usize>,
    },
    ShowSnooping {
        name: Option<String>,
    },
    ClearGroups {
        vpls: Option<String>,
        group: Option<IpAddr>,
    },
    ClearMac {
        vpls: Option<String>,
        mac: Option<Mac>,
    },
    ClearCounters {},
    Reload {
        #[serde(default)]
        dry_run: bool,
        #[serde(default)]
        strict: bool,
    },
    Trace(TraceRequest),
    Capture {
        port: String,
        count: Option<u64>,
    },
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TraceRequest {
    pub count: Option<u64>,
    pub port: Option<String>,
    pub vpls: Option<String>,
    pub mac: Option<Mac>,
    pub label: Option<Label>,
    pub dropped: bool,
}

/// The line that answers a request.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reply<T> {
    Result(T),
    Error(Failure),
}

/// The lines that follow the reply to a trace or a capture.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tapped<T> {
    Frame(T),
    /// How many frames have been missed so far.
    Lost(u64),
    /// The count is reached.
    End {},
    Error(Failure),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub code: Code,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Code {
    BadRequest,
    NotFound,
    /// The message holds the diagnostics.
    BadConfiguration,
    Busy,
    Stopping,
}

impl Code {
    pub(crate) fn because(self, message: impl ToString) -> Failure {
        Failure { code: self, message: message.to_string() }
    }
}

/// The result of a request that has nothing to report.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Done {}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub router_id: Ipv4Addr,
    pub file: String,
    pub uptime_seconds: u64,
    pub workers: usize,
    pub cpus: Vec<usize>,
    pub io: Io,
    pub busy_poll: bool,
    pub buffers: Buffers,
    pub macs: u64,
    pub max_macs: usize,
    pub reloads: u64,
    pub reloads_refused: u64,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Macs {
    pub macs: Vec<view::Mac>,
    /// How many match, of which `macs` may hold only some.
    pub total: usize,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Cleared {
    pub cleared: usize,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Reloaded {
    pub applied: bool,
    pub changes: Vec<Change>,
    pub warnings: Option<String>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct CapturedFrame {
    /// Microseconds since 1970.
    pub time_us: u64,
    pub direction: Direction,
    #[serde(with = "hex")]
    pub data: Vec<u8>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Direction {
    In,
    Out,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct TracedFrame {
    /// Microseconds since 1970.
    pub time_us: u64,
    pub port: String,
    pub length: usize,
    pub steps: Vec<Step>,
}

/// [`softpe_channel::Step`], with names for ids.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "kebab-case")]
pub enum Step {
    Circuit { interface: String, vlan: Option<VlanId> },
    Label { label: Label, ttl: u8 },
    ContextLabel { root: Ipv4Addr, label: Label },
    Enter { vpls: String, member: String, leaf: bool, source: Mac, destination: Mac },
    Learn { outcome: Learning, member: Option<String> },
    Known { member: String },
    Flood { kind: Flood },
    Stream { source: Option<IpAddr>, group: Option<IpAddr> },
    Group { source: Option<IpAddr>, group: Option<IpAddr> },
    Unregistered,
    Report,
    Punt,
    Withheld { member: String, reason: DropReason },
    Copy { member: Option<String>, port: String, labels: Vec<Label>, length: usize },
    Drop { reason: DropReason },
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Learning {
    Known,
    Learned,
    Moved,
    Damped,
    OverLimit,
    TableFull,
    Skipped,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Flood {
    Broadcast,
    Multicast,
    UnknownUnicast,
}
