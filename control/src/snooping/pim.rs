//! PIM's neighbours, and their Join/Prune messages (RFC 8220 sections 2.5 and 2.6).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use softpe_wire::pim::{Body, GroupSet, Hello, JoinPrune, LanPruneDelay, Message, MessageType};

use super::joins::Heading;
use super::lan::LanKey;
use super::membership::Key;
use super::ports::PortNumber;
use super::service::{Due, Origin, Service};
use super::view::Reason;
use crate::config::PimMode;

/// In one service.
const MAX_NEIGHBORS: usize = 1024;
/// RFC 7761 section 4.11.
const DEFAULT_HOLD_TIME: u16 = 105;
const DEFAULT_DELAY: LanPruneDelay =
    LanPruneDelay { tracking: false, propagation_delay_ms: 500, override_interval_ms: 2500 };

/// The PIM routers of a LAN.
#[derive(Default)]
pub struct Neighbors {
    pub all: BTreeMap<IpAddr, Neighbor>,
    /// What their messages have shown. A Hello does not say which mode a router runs.
    has_sparse: bool,
    has_dense: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Neighbor {
    pub port: PortNumber,
    priority: Option<u32>,
    pub delay: Option<LanPruneDelay>,
    /// It can run dense mode, and has neither sent nor been sent a sparse-mode message.
    may_be_dense: bool,
}

impl Neighbors {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn ports(&self) -> impl Iterator<Item = PortNumber> {
        self.all.values().map(|neighbor| neighbor.port)
    }

    pub fn are_on(&self, port: PortNumber) -> bool {
        self.ports().any(|it| it == port)
    }

    pub fn port_of(&self, address: IpAddr) -> Option<PortNumber> {
        self.all.get(&address).map(|neighbor| neighbor.port)
    }

    /// RFC 7761 section 4.3.2.
    pub fn designated_router(&self) -> Option<IpAddr> {
        let by_priority = self.all.values().all(|neighbor| neighbor.priority.is_some());
        let ranks =
            self.all.iter().map(|(address, it)| (it.priority.filter(|_| by_priority), *address));
        ranks.max().map(|(_, address)| address)
    }

    /// Whether this router is known to join all that it wants.
    pub fn is_snooped(&self, address: IpAddr, mode: PimMode) -> bool {
        self.all.get(&address).is_some_and(|neighbor| match mode {
            PimMode::Auto => self.has_sparse && !self.has_dense && !neighbor.may_be_dense,
            mode => mode == PimMode::Sparse,
        })
    }

    /// What all have agreed on (RFC 7761 section 4.3.3).
    fn delay(&self) -> LanPruneDelay {
        let both = |a: Option<LanPruneDelay>, b: Option<LanPruneDelay>| {
            a.zip(b).map(|(a, b)| LanPruneDelay {
                tracking: a.tracking && b.tracking,
                propagation_delay_ms: a.propagation_delay_ms.max(b.propagation_delay_ms),
                override_interval_ms: a.override_interval_ms.max(b.override_interval_ms),
            })
        };
        self.all
            .values()
            .map(|neighbor| neighbor.delay)
            .reduce(both)
            .flatten()
            .unwrap_or(DEFAULT_DELAY)
    }
}

fn hold(seconds: u16) -> Duration {
    const FOR_EVER: u64 = 100 * 365 * 86_400;
    Duration::from_secs(if seconds == u16::MAX { FOR_EVER } else { seconds.into() })
}

fn is_sparse(set: &GroupSet) -> bool {
    !set.bidirectional && set.joins.iter().chain(&set.prunes).all(|entry| entry.sparse)
}

impl Service {
    pub fn hear_pim(&mut self, from: &Origin, message: Message) {
        match (message.kind, message.body) {
            (_, Body::Hello(hello)) => self.hear_hello(from, &hello),
            (MessageType::JoinPrune, Body::JoinPrune(message)) => {
                self.hear_join_prune(from, message)
            }
            (MessageType::Graft | MessageType::StateRefresh | MessageType::DfElection, _) => {
                self.note_mode(from.lan, false, &[]);
            }
            _ => {}
        }
    }

    pub fn forget_neighbor(&mut self, key: LanKey, address: IpAddr) {
        self.timers.cancel(&Due::Neighbor(key, address));
        let Some(lan) = self.lans.get_mut(&key) else { return };
        if let Some(neighbor) = lan.neighbors.all.remove(&address) {
            self.neighbor_shares.give(neighbor.port);
            self.has_stale_routers = true;
            if lan.neighbors.is_empty() {
                lan.neighbors = Neighbors::default();
            }
        }
    }

    fn hear_hello(&mut self, from: &Origin, hello: &Hello) {
        self.counters.messages.hellos += 1;
        let hold_time = hello.hold_time.unwrap_or(DEFAULT_HOLD_TIME);
        if hold_time == 0 {
            return self.forget_neighbor(from.lan, from.address);
        }
        if !self.is_source(from.address) {
            return;
        }
        let Some(lan) = self.lans.get_mut(&from.lan) else { return };
        let old = lan.neighbors.all.get(&from.address).copied();
        if old.is_none_or(|old| old.port != from.port) {
            if !self.neighbor_shares.take(from.port, MAX_NEIGHBORS) {
                return self.counters.drop(Reason::NeighborLimit, 1);
            }
            old.into_iter().for_each(|old| self.neighbor_shares.give(old.port));
        }
        let new = Neighbor {
            port: from.port,
            priority: hello.dr_priority,
            delay: hello.lan_prune_delay,
            may_be_dense: hello.state_refresh && old.is_none_or(|old| old.may_be_dense),
        };
        lan.neighbors.all.insert(from.address, new);
        self.has_stale_routers |= old != Some(new);
        self.timers.set(Due::Neighbor(from.lan, from.address), self.now + hold(hold_time));
    }

    fn hear_join_prune(
        &mut self,
        from: &Origin,
        JoinPrune { upstream, hold_time, groups }: JoinPrune,
    ) {
        self.counters.messages.join_prunes += 1;
        let neighbors = &self.lans[&from.lan].neighbors;
        let (delay, upstream_port) = (neighbors.delay(), neighbors.port_of(upstream));
        let override_ms =
            u64::from(delay.propagation_delay_ms) + u64::from(delay.override_interval_ms);
        let overridden_by = self.now + Duration::from_millis(override_ms);
        let heading = Heading { upstream, expiry: self.now + hold(hold_time), overridden_by };
        // The mesh counts as one port, since nothing passes from one of its members to another.
        let is_received = upstream_port.unwrap_or(PortNumber::MESH) != from.port;
        for mut set in groups {
            self.note_mode(from.lan, is_sparse(&set), &[from.address, upstream]);
            let (group, tags) = (set.group, from.lan.tags);
            if group.is_ipv6() != from.lan.is_ipv6 {
                self.counters.drop(Reason::BadAddress, 1);
                continue;
            }
            if !is_sparse(&set) || set.prefix_length.is_some() || !self.is_snooped(group) {
                continue;
            }
            for list in [&mut set.joins, &mut set.prunes] {
                list.retain(|it| {
                    it.wildcard
                        || it.address.is_ipv6() == group.is_ipv6() && self.is_source(it.address)
                });
            }
            if is_received {
                let key = Key { group, port: from.port, tags };
                self.edit(key, |it, room| it.routers.receive(&heading, &set, room));
            }
            if !delay.tracking {
                self.overhear(from, &heading, &set);
            }
        }
    }

    fn overhear(&mut self, from: &Origin, heading: &Heading, set: &GroupSet) {
        let neighbors = &self.lans[&from.lan].neighbors;
        let others = self.memberships_of(set.group).filter(|(key, it)| {
            key.tags == from.lan.tags
                && key.port != from.port
                && !it.routers.joined.is_empty()
                && neighbors.are_on(key.port)
        });
        for key in others.map(|(key, _)| *key).collect::<Vec<_>>() {
            self.edit(key, |it, _| it.routers.overhear(heading, set));
        }
    }

    fn note_mode(&mut self, lan: LanKey, is_sparse: bool, routers: &[IpAddr]) {
        let Some(neighbors) = self.lans.get_mut(&lan).map(|lan| &mut lan.neighbors) else { return };
        let seen = if is_sparse { &mut neighbors.has_sparse } else { &mut neighbors.has_dense };
        self.has_stale_routers |= !std::mem::replace(seen, true);
        for router in routers.iter().filter(|_| is_sparse) {
            let neighbor = neighbors.all.get_mut(router);
            self.has_stale_routers |=
                neighbor.is_some_and(|it| std::mem::take(&mut it.may_be_dense));
        }
    }
}
