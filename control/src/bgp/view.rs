//! What `softpe show bgp` reports. These types are its JSON: fields may be added, and never renamed.
//!
//! `reason` is set exactly when `state` is down. Times are in seconds.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use softpe_channel::Traffic;
use softpe_wire::Label;
use softpe_wire::bgp::{Attributes, Family};
use strum::Display;

use super::Bgp;
use super::path::Path;
use crate::model::binding::Name;
use crate::model::view::{Leg, State};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Neighbor {
    pub address: Ipv4Addr,
    pub asn: u32,
    pub relation: Relation,
    /// The port that it is across, if it is an ASBR.
    pub border: Option<String>,
    /// Up while the session is established.
    pub state: State,
    pub reason: Option<String>,
    pub session: SessionState,
    pub router_id: Option<Ipv4Addr>,
    pub md5: bool,
    pub uptime_seconds: Option<u64>,
    pub hold_time: Option<u16>,
    pub families: Vec<NeighborFamily>,
    pub routes_received: usize,
    pub route_limit: u32,
    pub routes_sent: usize,
    /// Changes that wait until it has read more.
    pub routes_pending: usize,
    /// What it has yet to read, beyond the kernel's buffers.
    pub backlog_bytes: usize,
    pub counters: Counters,
    /// Why the last session ended, or did not come up.
    pub last_error: Option<String>,
}

/// What a neighbour is to this router.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Relation {
    Internal,
    /// Of this route reflector.
    Client,
    External,
}

/// RFC 4271 section 8.2.2.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum SessionState {
    Idle,
    Active,
    Connect,
    OpenSent,
    OpenConfirm,
    Established,
}

/// A family that both sides offered.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct NeighborFamily {
    pub family: String,
    pub routes_received: usize,
    /// Whether the neighbour has sent its End-of-RIB.
    pub end_of_rib: bool,
}

/// Since the neighbour was configured.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Counters {
    pub sessions: u64,
    pub updates_received: u64,
    pub updates_sent: u64,
    /// UPDATEs with a fault that cost their routes.
    pub treated_as_withdraw: u64,
    pub attributes_discarded: u64,
    /// Routes of an unknown type.
    pub routes_skipped: u64,
    /// Routes outside its `route-targets` or `import-prefixes`.
    #[serde(default)]
    pub routes_filtered: u64,
    /// UPDATEs of a family that was not agreed.
    pub wrong_family: u64,
    /// UPDATEs that had been through this router, its cluster or its AS.
    pub loops: u64,
    /// Routes that were not sent, because their attributes outgrew a message.
    pub too_long: u64,
}

/// A reason for which connections have been turned away.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Drop {
    pub reason: Ignored,
    pub description: String,
    pub count: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Ignored {
    ConnectionFromStranger,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Routes {
    pub routes: Vec<Route>,
    /// How many there are, listed or not.
    pub total: usize,
}

/// One path.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Route {
    pub family: String,
    /// `nlri` in words.
    pub route: String,
    pub best: bool,
    /// `None` for this router's own.
    pub neighbor: Option<Ipv4Addr>,
    pub next_hop: IpAddr,
    pub route_targets: Vec<String>,
    pub local_pref: Option<u32>,
    pub as_path: String,
    /// These two are as `softpe decode --json` has them.
    pub nlri: Value,
    pub attributes: Value,
}

/// A PE that has a labelled route, or that this ASBR announces one for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct LabelledRoute {
    pub to: Ipv4Addr,
    pub state: State,
    pub reason: Option<String>,
    /// Those of the path in use. A PE of this AS has none.
    pub next_hop: Option<Ipv4Addr>,
    pub out_label: Option<Label>,
    /// This ASBR's own.
    pub in_label: Option<Label>,
    /// Those that honour it.
    pub borders: Vec<Name>,
}

/// A tree of one PE as it passes this ASBR in option (b).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Segment {
    pub route_targets: Vec<String>,
    pub rd: String,
    pub ve_id: u16,
    /// The PE that sends.
    pub pe: Ipv4Addr,
    pub role: SegmentRole,
    /// A selective tree's stream. `None` is a wildcard.
    pub source: Option<IpAddr>,
    pub group: Option<IpAddr>,
    pub state: State,
    pub reason: Option<String>,
    /// The router that it comes from.
    pub upstream: Ipv4Addr,
    /// With a tree the label is upstream-assigned, and without one it is this router's.
    pub in_tree: Option<Name>,
    pub in_label: Option<Label>,
    pub out: Vec<Leg>,
    /// All that has arrived in that way.
    #[serde(flatten)]
    pub traffic: Traffic,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum SegmentRole {
    Inclusive,
    Selective,
    /// A selective tree that goes on as the inclusive one.
    Merged,
    /// A stream that has no tunnel. Only the answers pass.
    Tracked,
    /// Another ASBR brings the tree into this AS, and this one could.
    Standby,
}

pub struct Report<'a> {
    bgp: &'a Bgp,
    now: Instant,
}

impl Bgp {
    pub fn report(&self, now: Instant) -> Report<'_> {
        Report { bgp: self, now }
    }
}

impl Report<'_> {
    pub fn neighbors(&self) -> Vec<Neighbor> {
        self.bgp.peers.report(self.now)
    }

    pub fn labelled(&self) -> Vec<LabelledRoute> {
        self.bgp.applications.labelled.report()
    }

    pub fn drops(&self) -> Vec<Drop> {
        let (reason, count) = (Ignored::ConnectionFromStranger, self.bgp.peers.strangers);
        let description = "its address is not that of a neighbor".into();
        Vec::from_iter((count > 0).then_some(Drop { reason, description, count }))
    }

    /// `name` is a family, a route target, a neighbour or a next hop.
    pub fn routes(&self, name: Option<&str>, limit: usize) -> Routes {
        let text = name.unwrap_or_default();
        let family = Family::KNOWN.into_iter().find(|family| family.to_string() == text);
        let (target, address) = (text.parse().ok(), text.parse::<IpAddr>().ok());
        let answers = |path: &Path| {
            name.is_none()
                || family == Some(path.nlri.family())
                || target.is_some_and(|target| path.has_target(target))
                || address == Some(path.next_hop)
                || path.neighbor().is_some_and(|from| address == Some(from.into()))
        };
        let all = self.bgp.rib.all().flat_map(|(_, paths)| paths.iter().enumerate());
        let mut chosen = all.filter(|(_, path)| answers(path));
        let routes: Vec<_> =
            chosen.by_ref().take(limit).map(|(place, path)| route(path, place == 0)).collect();
        Routes { total: routes.len() + chosen.count(), routes }
    }
}

fn route(path: &Path, best: bool) -> Route {
    let shared = &*path.attributes;
    let originator_id = (!shared.cluster_list.is_empty()).then_some(path.originator);
    Route {
        family: path.nlri.family().to_string(),
        route: path.nlri.to_string(),
        best,
        neighbor: path.neighbor(),
        next_hop: path.next_hop,
        route_targets: shared.route_targets().map(|target| target.to_string()).collect(),
        local_pref: shared.local_pref,
        as_path: shared.as_path.to_string(),
        nlri: serde_json::to_value(&path.nlri).unwrap_or_default(),
        attributes: serde_json::to_value(Attributes { originator_id, ..shared.clone() })
            .unwrap_or_default(),
    }
}
