//! What `show groups` and `show snooping` print. Fields may be added, and never renamed.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use strum::Display;

use crate::model::binding::Name;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Groups {
    pub groups: Vec<Group>,
    /// How many match, of which `groups` may hold only some.
    pub total: usize,
}

/// One port's wish for (S,G) or (*,G).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Group {
    pub vpls: Name,
    pub source: Option<IpAddr>,
    pub group: IpAddr,
    pub excluded: Vec<IpAddr>,
    pub member: String,
    pub vlans: Vec<u16>,
    pub by: By,
    pub state: GroupState,
    pub reporter: Option<IpAddr>,
    pub upstream: Option<IpAddr>,
    pub uptime_seconds: Option<u64>,
    pub expires_seconds: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum By {
    Igmpv1,
    Igmpv2,
    Igmpv3,
    Mldv1,
    Mldv2,
    Pim,
    Static,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum GroupState {
    Joined,
    /// It does not age, because its hosts hear no querier.
    Held,
    /// It goes unless a report or a Join comes soon.
    Leaving,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Service {
    pub vpls: Name,
    pub learning: bool,
    #[serde(flatten)]
    pub usage: Usage,
    pub members: Vec<Member>,
    pub queriers: Vec<Querier>,
    pub neighbors: Vec<Neighbor>,
    pub messages: Messages,
    pub drops: Vec<Drop>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Usage {
    pub groups: usize,
    pub group_limit: usize,
    pub sources: usize,
    pub source_limit: usize,
}

/// A circuit or a spoke.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Member {
    pub member: String,
    #[serde(flatten)]
    pub usage: Usage,
    pub gets_reports: Vec<Family>,
    pub gets_all_streams: Vec<Family>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Family {
    Ipv4,
    Ipv6,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Querier {
    pub address: IpAddr,
    pub vlans: Vec<u16>,
    pub by: By,
    pub own: bool,
    pub leaf: bool,
    pub expires_seconds: u64,
}

/// A PIM router.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Neighbor {
    pub address: IpAddr,
    pub vlans: Vec<u16>,
    pub member: String,
    pub designated: bool,
    pub tracking: bool,
    pub snooped: bool,
    pub expires_seconds: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Messages {
    pub queries: u64,
    pub reports: u64,
    pub leaves: u64,
    pub hellos: u64,
    pub join_prunes: u64,
    pub queries_sent: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Drop {
    pub reason: Reason,
    pub count: u64,
}

/// Why a message, or a part of one, was not acted on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Reason {
    Malformed,
    BadChecksum,
    BadAddress,
    TooManyTags,
    PortGroupLimit,
    GroupLimit,
    PortSourceLimit,
    SourceLimit,
    SourceListLimit,
    VlanLimit,
    NeighborLimit,
    TableFull,
    QueryQueueFull,
}
