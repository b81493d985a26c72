//! The part of the kernel's main table that can lead to a router of the core, and its addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::{IpAddr, Ipv4Addr};

use rtnetlink::packet_core::{NLM_F_APPEND, NLM_F_MULTIPART, NLM_F_REPLACE, Parseable};
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::address::{AddressAttribute, AddressMessage};
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteNextHopFlags,
    RouteProtocol, RouteType,
};
use tracing::warn;

use super::nexthop::{self, Nexthop};
use crate::node::host::{Fact, Gateway, Prefix};

/// The most prefixes that are kept: host routes, which lead to routers, and all others.
const MAX_HOSTS: usize = 200_000;
const MAX_NETWORKS: usize = 20_000;

struct Route {
    metric: u32,
    via: Via,
    /// With the preferred source. The kernel keeps routes side by side that differ only in these.
    origin: (RouteProtocol, RouteType, Option<Ipv4Addr>),
    round: Round,
}

enum Via {
    /// Each with whether its link is up.
    Gateways(Vec<(Gateway, bool)>),
    Object(u32),
}

/// The round of dumps in which something was last heard of.
type Round = u64;

#[derive(Default)]
pub struct Table {
    /// In the kernel's order of preference.
    routes: BTreeMap<Prefix, Vec<Route>>,
    networks: usize,
    has_overflowed: bool,
    nexthops: BTreeMap<u32, (Nexthop, Round)>,
    addresses: BTreeMap<(u32, Prefix), Round>,
    round: Round,
    changed: BTreeSet<Prefix>,
    nexthops_changed: bool,
    addresses_changed: bool,
}

impl Table {
    pub fn add_route(&mut self, payload: &[u8], flags: u16) {
        let Some((prefix, new)) = self.parse_route(payload) else { return };
        if !self.routes.contains_key(&prefix) && !self.make_room(prefix) {
            return;
        }
        let routes = self.routes.entry(prefix).or_default();
        let first = routes.partition_point(|route| route.metric < new.metric);
        let end = routes.partition_point(|route| route.metric <= new.metric);
        match routes.iter().position(|route| route.is(&new)) {
            Some(known) => routes[known] = new,
            None if flags & (NLM_F_MULTIPART | NLM_F_APPEND) != 0 => routes.insert(end, new),
            None if flags & NLM_F_REPLACE != 0 && first < end => routes[first] = new,
            None => routes.insert(first, new),
        }
        self.changed.insert(prefix);
    }

    pub fn remove_route(&mut self, payload: &[u8]) {
        if let Some((prefix, gone)) = self.parse_route(payload)
            && let Some(routes) = self.routes.get_mut(&prefix)
        {
            routes.retain(|route| !route.is(&gone));
            self.changed.insert(prefix);
        }
    }

    pub fn set_nexthop(&mut self, payload: &[u8], exists: bool) {
        let Some((id, nexthop)) = nexthop::parse(payload) else { return };
        self.nexthops.remove(&id);
        self.nexthops.extend(exists.then_some((id, (nexthop, self.round))));
        self.nexthops_changed = true;
    }

    /// True if it was not known before.
    pub fn set_address(&mut self, payload: &[u8], exists: bool) -> bool {
        let Ok(AddressMessage { header, attributes, .. }) = AddressMessage::parse(payload) else {
            return true;
        };
        let mut is_new = false;
        for attribute in attributes {
            if let AddressAttribute::Local(IpAddr::V4(address)) = attribute
                && let Ok(address) = Prefix::new(address, header.prefix_len)
            {
                is_new |= self.addresses.remove(&(header.index, address)).is_none();
                self.addresses.extend(exists.then_some(((header.index, address), self.round)));
                self.addresses_changed = true;
            }
        }
        is_new
    }

    /// Begins a round of dumps.
    pub fn mark(&mut self) {
        self.round += 1;
    }

    /// Forgets what the round did not bring.
    pub fn sweep(&mut self) {
        self.nexthops.retain(|_, (_, round)| *round == self.round);
        self.addresses.retain(|_, round| *round == self.round);
        for (prefix, routes) in &mut self.routes {
            if routes.extract_if(.., |route| route.round != self.round).count() > 0 {
                self.changed.insert(*prefix);
            }
        }
        (self.nexthops_changed, self.addresses_changed) = (true, true);
    }

    /// How things stand that may have changed.
    pub fn take_changes(&mut self) -> Vec<Fact> {
        if mem::take(&mut self.nexthops_changed) {
            let has_object = |route: &Route| matches!(route.via, Via::Object(_));
            let users = self.routes.iter().filter(|(_, routes)| routes.iter().any(has_object));
            self.changed.extend(users.map(|(prefix, _)| *prefix));
        }
        let mut facts = Vec::new();
        if mem::take(&mut self.addresses_changed) {
            let addresses = self.addresses.keys().map(|(on, address)| (*on, address.addr()));
            facts.push(Fact::Addresses(addresses.collect()));
        }
        for prefix in mem::take(&mut self.changed) {
            let routes = &self.routes[&prefix];
            facts.push(Fact::Route(prefix, routes.iter().find_map(|route| self.gateways(route))));
            if routes.is_empty() {
                self.routes.remove(&prefix);
                self.networks -= usize::from(prefix.prefix_len() < 32);
            }
        }
        facts
    }

    /// `None` if the route is out of use, so that the next best counts.
    fn gateways(&self, route: &Route) -> Option<Vec<Gateway>> {
        let object = |id| self.nexthops.get(id).map(|(nexthop, _)| nexthop);
        let member = |id| if let Nexthop::Gateway(it) = object(id)? { Some(*it) } else { None };
        let mut gateways: Vec<_> = match &route.via {
            Via::Gateways(all) if !all.is_empty() && all.iter().all(|(_, up)| !up) => return None,
            Via::Gateways(all) => all.iter().filter(|(_, up)| *up).map(|(it, _)| *it).collect(),
            Via::Object(id) => match object(id)? {
                Nexthop::Gateway(gateway) => vec![*gateway],
                Nexthop::Group(members) => members.iter().filter_map(member).collect(),
            },
        };
        gateways.sort_unstable();
        gateways.dedup();
        Some(gateways)
    }

    fn make_room(&mut self, prefix: Prefix) -> bool {
        let is_network = prefix.prefix_len() < 32;
        let has_room = match is_network {
            true => self.networks < MAX_NETWORKS,
            false => self.routes.len() - self.networks < MAX_HOSTS,
        };
        self.networks += usize::from(has_room && is_network);
        if !has_room && !mem::replace(&mut self.has_overflowed, true) {
            warn!(
                "signalling follows at most {MAX_HOSTS} host routes and {MAX_NETWORKS} others, \
                 and ignores the rest, such as {prefix}"
            );
        }
        has_room
    }

    fn parse_route(&self, payload: &[u8]) -> Option<(Prefix, Route)> {
        // An Internet table is passed over by its headers alone.
        let header = RouteHeader::parse(payload).ok()?;
        let is_external = matches!(header.protocol, RouteProtocol::Bgp | RouteProtocol::Bird)
            && (1..32).contains(&header.destination_prefix_length);
        let is_main = (header.address_family, header.table, header.tos)
            == (AddressFamily::Inet, RouteHeader::RT_TABLE_MAIN, 0);
        if is_external || !is_main || header.flags.contains(RouteFlags::Cloned) {
            return None;
        }
        let attributes = RouteMessage::parse(payload).ok()?.attributes;
        let (mut destination, mut metric, mut object) = (Ipv4Addr::UNSPECIFIED, 0, None);
        let (mut gateways, mut source) = (Vec::new(), None);
        for attribute in &attributes {
            match attribute {
                RouteAttribute::Destination(RouteAddress::Inet(address)) => destination = *address,
                RouteAttribute::PrefSource(RouteAddress::Inet(address)) => source = Some(*address),
                RouteAttribute::Priority(priority) => metric = *priority,
                RouteAttribute::NhId(id) => object = Some(*id),
                RouteAttribute::Oif(ifindex) => {
                    let is_up = !header.flags.intersects(RouteFlags::Dead | RouteFlags::Linkdown);
                    gateways.extend(gateway(*ifindex, &attributes).zip(Some(is_up)));
                }
                RouteAttribute::MultiPath(hops) => gateways.extend(hops.iter().filter_map(|hop| {
                    let down = RouteNextHopFlags::Dead | RouteNextHopFlags::Linkdown;
                    Some((
                        gateway(hop.interface_index, &hop.attributes)?,
                        !hop.flags.intersects(down),
                    ))
                })),
                _ => {}
            }
        }
        gateways.retain(|_| header.kind == RouteType::Unicast);
        let via = object.map_or(Via::Gateways(gateways), Via::Object);
        let prefix = Prefix::new(destination, header.destination_prefix_length).ok()?;
        let origin = (header.protocol, header.kind, source);
        Some((prefix, Route { metric, via, origin, round: self.round }))
    }
}

impl Route {
    fn is(&self, other: &Self) -> bool {
        (self.metric, self.origin) == (other.metric, other.origin)
            && match (&self.via, &other.via) {
                (Via::Object(a), Via::Object(b)) => a == b,
                (Via::Gateways(a), Via::Gateways(b)) => {
                    a.iter().map(|(it, _)| it).eq(b.iter().map(|(it, _)| it))
                }
                _ => false,
            }
    }
}

/// `None` for an IPv6 gateway, which no peer's IPv4 addresses can match.
fn gateway(ifindex: u32, attributes: &[RouteAttribute]) -> Option<Gateway> {
    let mut address = None;
    for attribute in attributes {
        match attribute {
            RouteAttribute::Gateway(RouteAddress::Inet(gateway)) => address = Some(*gateway),
            RouteAttribute::Via(_) => return None,
            _ => {}
        }
    }
    Some(Gateway { ifindex, address })
}

#[cfg(test)]
mod tests {
    use rtnetlink::RouteMessageBuilder;
    use rtnetlink::packet_core::Emitable;

    use super::*;

    #[test]
    fn a_route_outlives_its_twin_from_another_protocol() {
        let (to, by) = (Ipv4Addr::new(198, 51, 100, 2), Ipv4Addr::new(192, 0, 2, 2));
        let route = |protocol| {
            let route = RouteMessageBuilder::<Ipv4Addr>::new().destination_prefix(to, 32);
            let route = route.gateway(by).output_interface(7).protocol(protocol).build();
            let mut bytes = vec![0; route.buffer_len()];
            route.emit(&mut bytes);
            bytes
        };
        let (mut table, prefix) = (Table::default(), Prefix::new(to, 32).unwrap());
        table.add_route(&route(RouteProtocol::Static), 0);
        table.add_route(&route(RouteProtocol::Ospf), NLM_F_APPEND);
        table.remove_route(&route(RouteProtocol::Static));
        let gateway = Gateway { ifindex: 7, address: Some(by) };
        assert_eq!(table.take_changes(), [Fact::Route(prefix, Some(vec![gateway]))]);
        table.remove_route(&route(RouteProtocol::Ospf));
        assert_eq!(table.take_changes(), [Fact::Route(prefix, None)]);
    }
}
