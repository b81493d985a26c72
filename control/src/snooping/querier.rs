//! Who queries a LAN, what follows from that, and the General Queries that this PE sends.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use softpe_wire::Mac;
use softpe_wire::membership::{Message, Query, Version};
use softpe_wire::snooped::Sender;

use super::lan::{Lan, LanKey};
use super::listener::Terms;
use super::ports::{Port, PortNumber};
use super::service::{Due, Origin, Service};
use super::view::Reason;
use crate::node::injections::MAX_WAITING;

/// Hosts discard MLD queries from `::` (RFC 3810 section 5.1.14), so this stands in for it: the
/// link-local address that loses every election.
const NO_IPV6_ADDRESS: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, !0, !0, !0, !0);

/// What a softpe's MAC address begins with, before its router-id: as the querier, and otherwise.
const QUERIER_MAC: [u8; 2] = [0x02, 0x71];
const PROXY_MAC: [u8; 2] = [0x02, 0x70];

#[derive(Clone)]
pub struct Querier {
    pub address: IpAddr,
    mac: Mac,
    pub is_own: bool,
    pub version: Version,
    robustness: u8,
    interval: u16,
    max_response: Duration,
    /// Since when the LAN has had some querier without a break.
    since: Instant,
    pub until: Instant,
    /// How many of the start-up queries it has sent, if it is our own.
    sent: u8,
}

/// Who sends the specific queries for a port.
#[derive(PartialEq)]
pub enum Asker {
    Us,
    /// As the querier, to the whole LAN, since a router must hear every answer.
    UsEverywhere,
    Another,
}

fn is_unaddressed(address: IpAddr) -> bool {
    address.is_unspecified() || address == NO_IPV6_ADDRESS
}

impl Querier {
    /// The lowest wins (RFC 3376 section 6.6.2). One without an address yields to every router.
    fn rank(&self) -> (bool, IpAddr, Mac) {
        (is_unaddressed(self.address), self.address, self.mac)
    }

    fn lifetime(&self) -> Duration {
        Duration::from_secs(u64::from(self.robustness) * u64::from(self.interval))
            + self.max_response
    }
}

impl Lan {
    /// The querier that a root, or a leaf, hears.
    fn querier(&self, for_leaf: bool, now: Instant) -> Option<&Querier> {
        let heard = &self.queriers[..if for_leaf { 1 } else { 2 }];
        heard.iter().flatten().find(|querier| querier.until > now)
    }

    /// Says whether the candidate is now the querier.
    fn elect(&mut self, mut candidate: Querier, is_leaf: bool, now: Instant) -> bool {
        let seat = &mut self.queriers[usize::from(is_leaf)];
        if let Some(holder) = seat.as_ref().filter(|holder| holder.until > now) {
            if holder.rank() < candidate.rank() && holder.mac != candidate.mac {
                return false;
            }
            candidate.since = holder.since;
        }
        *seat = Some(candidate);
        true
    }
}

impl Service {
    pub fn hear_query(&mut self, from: &Origin, query: &Query) {
        let is_router = !is_unaddressed(from.address);
        if matches!(from.address, IpAddr::V6(it) if is_router && !it.is_unicast_link_local()) {
            return self.counters.drop(Reason::BadAddress, 1);
        }
        // A proxy's query is neither a router's nor part of the election (RFC 4541 section 2.1.1).
        if !is_router && from.mac.0[..2] != QUERIER_MAC || from.mac == self.mac(QUERIER_MAC) {
            return;
        }
        let candidate = self.candidate(from.address, from.mac, query);
        let lifetime = candidate.lifetime();
        if query.group.is_none() {
            self.lans.entry(from.lan).and_modify(|it| _ = it.elect(candidate, from.leaf, self.now));
        }
        if is_router {
            self.hear_router(from, lifetime);
        }
        if let (Some(group), false) = (query.group, query.suppress) {
            self.hear_specific_query(from, query, group);
        }
    }

    /// It goes by the router's own pace, which need not be the querier's.
    pub fn hear_router(&mut self, from: &Origin, lifetime: Duration) {
        let Some(port) = from.edge() else { return };
        let (due, until) = (Due::Router(from.lan, port), self.now + lifetime);
        self.timers.set(due, self.timers.get(&due).map_or(until, |old| old.max(until)));
        let old = self.lans.get_mut(&from.lan).and_then(|it| it.routers.insert(port, from.address));
        self.has_stale_routers |= old != Some(from.address);
    }

    pub fn forget_router(&mut self, lan: LanKey, port: PortNumber) {
        self.timers.cancel(&Due::Router(lan, port));
        self.lans.entry(lan).and_modify(|lan| _ = lan.routers.remove(&port));
        self.has_stale_routers = true;
    }

    pub fn terms(&self, lan: LanKey, port: PortNumber) -> Terms {
        self.terms_at(self.now, lan, port)
    }

    pub fn terms_at(&self, now: Instant, lan: LanKey, port: PortNumber) -> Terms {
        let heard = self.querier_of(lan, port).filter(|querier| querier.until > now);
        let querier = heard.cloned().unwrap_or_else(|| self.own_querier(lan));
        Terms {
            now,
            lifetime: querier.lifetime(),
            last_member_interval: Duration::from_millis(self.config.last_member_interval_ms.into()),
            robustness: querier.robustness,
            ages: heard.is_some_and(|it| it.since + it.max_response <= now),
            asks: self.asker(lan, port) != Asker::Another,
        }
    }

    /// A proxy's query is kept from routers, which may take it for a better querier's.
    pub fn asker(&self, key: LanKey, port: PortNumber) -> Asker {
        let Some(lan) = self.lans.get(&key) else { return Asker::Another };
        let is_routed =
            self.ports.get(port).is_none_or(|it| it.config.router || lan.has_router(port));
        match self.querier_of(key, port) {
            Some(Querier { version: Version::Igmp1, .. }) => Asker::Another,
            _ if !is_routed => Asker::Us,
            Some(Querier { is_own: true, .. }) => Asker::UsEverywhere,
            None if port != PortNumber::MESH && !lan.routers.contains_key(&port) => Asker::Us,
            _ => Asker::Another,
        }
    }

    /// In the version and with the settings of the port's querier, if it has one.
    pub fn general_query(&self, lan: LanKey, port: PortNumber, max_response_ms: u32) -> Query {
        let query = Query { max_response_ms, ..self.own_query(lan) };
        self.querier_of(lan, port).map_or(query.clone(), |querier| Query {
            version: querier.version,
            robustness: Some(querier.robustness),
            interval: Some(querier.interval),
            ..query
        })
    }

    /// To one port, or to the whole LAN.
    pub fn send(&mut self, lan: LanKey, to: Option<PortNumber>, query: Query) {
        if self.outbox.len() >= MAX_WAITING {
            return self.counters.drop(Reason::QueryQueueFull, 1);
        }
        let own = self.querier_of(lan, PortNumber::MESH).filter(|querier| querier.is_own);
        let proxy = (self.mac(PROXY_MAC), no_address(lan));
        let (mac, address) = own.map_or(proxy, |own| (own.mac, own.address));
        let frame = Sender { mac, tags: lan.tags.bytes(), address }.frame(&Message::Query(query));
        self.outbox.push((to, frame));
    }

    pub fn start_querier(&mut self, key: LanKey) {
        self.lans.entry(key).and_modify(|lan| _ = lan.queriers[0].take_if(|it| it.is_own));
        match self.config.querier {
            true => self.timers.set(Due::Query(key), self.now),
            false => self.timers.cancel(&Due::Query(key)),
        }
    }

    pub fn run_querier(&mut self, key: LanKey) {
        let (mut own, now) = (self.own_querier(key), self.now);
        let Some(lan) = self.lans.get_mut(&key) else { return };
        let (sent, until) = lan.querier(true, now).map_or((0, now), |it| (it.sent, it.until));
        own.sent = sent.saturating_add(1);
        // RFC 3376 sections 8.6 and 8.7.
        let pause = Duration::from_secs(own.interval.into())
            / if own.sent < own.robustness { 4 } else { 1 };
        if lan.elect(own, false, now) {
            self.send(key, None, self.own_query(key));
            self.timers.set(Due::Query(key), now + pause);
        } else {
            self.timers.set(Due::Query(key), until);
        }
    }

    fn querier_of(&self, lan: LanKey, port: PortNumber) -> Option<&Querier> {
        self.lans
            .get(&lan)?
            .querier(self.ports.get(port).is_some_and(Port::may_have_leaves), self.now)
    }

    fn candidate(&self, address: IpAddr, mac: Mac, query: &Query) -> Querier {
        // RFC 3376 section 7.2.1.
        let max_response_ms =
            if query.version == Version::Igmp1 { 10_000 } else { query.max_response_ms };
        let mut querier = Querier {
            address,
            mac,
            is_own: false,
            version: query.version,
            robustness: query.robustness.unwrap_or(self.config.robustness),
            interval: query.interval.unwrap_or(self.config.query_interval),
            max_response: Duration::from_millis(max_response_ms.into()),
            since: self.now,
            until: self.now,
            sent: 0,
        };
        // RFC 3376 section 8.5.
        querier.until += querier.lifetime() - querier.max_response / 2;
        querier
    }

    fn own_querier(&self, lan: LanKey) -> Querier {
        let mut addresses = self.config.querier_addresses.iter().copied();
        let address = addresses.find(|it| it.is_ipv6() == lan.is_ipv6).unwrap_or(no_address(lan));
        Querier {
            is_own: true,
            ..self.candidate(address, self.mac(QUERIER_MAC), &self.own_query(lan))
        }
    }

    fn own_query(&self, lan: LanKey) -> Query {
        let config = &self.config;
        let generation = if lan.is_ipv6 { config.mld_version + 1 } else { config.igmp_version };
        Query {
            version: if generation == 3 { Version::Filtering } else { Version::AnySource },
            group: None,
            sources: Vec::new(),
            max_response_ms: u32::from(config.response_interval) * 1000,
            suppress: false,
            robustness: Some(config.robustness),
            interval: Some(config.query_interval),
        }
    }

    fn mac(&self, [a, b]: [u8; 2]) -> Mac {
        let [c, d, e, f] = self.router_id.octets();
        Mac([a, b, c, d, e, f])
    }
}

fn no_address(lan: LanKey) -> IpAddr {
    if lan.is_ipv6 { NO_IPV6_ADDRESS.into() } else { Ipv4Addr::UNSPECIFIED.into() }
}
