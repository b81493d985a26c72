//! One address family in one of the customer's VLANs. Each has its own querier and routers.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use softpe_wire::ethernet::TAG_LEN;
use softpe_wire::{Tpid, VlanId};

use super::pim::Neighbors;
use super::ports::PortNumber;
use super::querier::Querier;
use super::service::{Due, Service};
use super::view::Reason;

/// In one service: both families in every VLAN of one tag.
const MAX_LANS: usize = 8192;
/// How long a VLAN is remembered, and so queried, when nothing is left in it.
const IDLE_TIME: Duration = Duration::from_secs(3600);

/// A customer's tags without their priorities, outermost first and padded with zeros.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tags([[u8; TAG_LEN]; 2]);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct LanKey {
    pub tags: Tags,
    pub is_ipv6: bool,
}

pub struct Lan {
    /// The best of those that are E-Tree roots, and of the leaves, whom other leaves do not hear.
    pub queriers: [Option<Querier>; 2],
    /// The ports on which a router has queried or advertised itself, with its address.
    pub routers: BTreeMap<PortNumber, IpAddr>,
    pub neighbors: Neighbors,
    pub memberships: usize,
    heard: Instant,
    /// The port on which it was first heard, unless it was configured.
    opener: Option<PortNumber>,
}

impl Tags {
    /// `None` if there are too many.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let tags = bytes.as_chunks().0.iter().map(|&[a, b, high, low]| [a, b, high & 0xf, low]);
        // A tag that holds only a priority names no VLAN.
        let mut tags = tags.filter(|tag| tag[2..] != [0, 0]);
        let first = [tags.next(), tags.next()].map(Option::unwrap_or_default);
        tags.next().is_none().then_some(Self(first))
    }

    pub fn of(vlan: VlanId) -> Self {
        let tag = (Tpid::Dot1Q as u32) << 16 | u32::from(vlan.get());
        Self([tag.to_be_bytes(), [0; TAG_LEN]])
    }

    pub fn bytes(&self) -> &[u8] {
        self.0[..self.vlans().count()].as_flattened()
    }

    pub fn vlans(self) -> impl Iterator<Item = u16> {
        let ids = self.0.into_iter().map(|[.., high, low]| u16::from_be_bytes([high, low]));
        ids.filter(|id| *id != 0)
    }
}

impl LanKey {
    pub fn of(tags: Tags, address: IpAddr) -> Self {
        Self { tags, is_ipv6: address.is_ipv6() }
    }
}

impl Lan {
    pub fn has_router(&self, port: PortNumber) -> bool {
        self.routers.contains_key(&port) || self.neighbors.are_on(port)
    }
}

impl Service {
    /// Notes that a LAN is in use, and says whether there is room for it.
    pub fn use_lan(&mut self, key: LanKey, opener: Option<PortNumber>) -> bool {
        if let Some(lan) = self.lans.get_mut(&key) {
            lan.heard = self.now;
            return true;
        }
        let configured = self.lans.len().saturating_sub(self.lan_shares.total());
        let limit = MAX_LANS.saturating_sub(configured);
        if opener.is_some_and(|port| !self.lan_shares.take(port, limit)) {
            self.counters.drop(Reason::VlanLimit, 1);
            return false;
        }
        let (queriers, routers, neighbors, memberships) = Default::default();
        let lan = Lan { queriers, routers, neighbors, memberships, heard: self.now, opener };
        self.lans.insert(key, lan);
        self.timers.set(Due::Idle(key), self.now + IDLE_TIME);
        self.start_querier(key);
        true
    }

    pub fn configured_lans(&self) -> Vec<LanKey> {
        let tags = self.config.vlans.iter().copied().map(Tags::of).chain([Tags::default()]);
        tags.flat_map(|tags| [false, true].map(|is_ipv6| LanKey { tags, is_ipv6 })).collect()
    }

    pub fn check_idle(&mut self, key: LanKey) {
        let Some(lan) = self.lans.get(&key) else { return };
        let is_configured = key.tags == Tags::default()
            || self.config.vlans.iter().any(|vlan| Tags::of(*vlan) == key.tags);
        let is_empty = lan.memberships == 0 && lan.routers.is_empty() && lan.neighbors.is_empty();
        if is_empty && !is_configured && lan.heard + IDLE_TIME <= self.now {
            lan.opener.into_iter().for_each(|port| self.lan_shares.give(port));
            self.lans.remove(&key);
            self.timers.cancel(&Due::Query(key));
        } else {
            self.timers.set(Due::Idle(key), self.now + IDLE_TIME);
        }
    }
}
