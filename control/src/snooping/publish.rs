//! From what has been learned to who gets each stream (RFC 4541 section 2.1.2, RFC 8220 section
//! 2.12.1). The engine does not tell a customer's VLANs apart, so a port gets what any wants.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::IpAddr;
use std::time::Duration;

use softpe_channel::{Injection, Recipients, RouterPorts, Stream};

use super::lan::LanKey;
use super::membership::Want;
use super::ports::PortNumber;
use super::service::{Due, Service};
use super::view::Reason;
use crate::node::Context;

type PortSet = BTreeSet<PortNumber>;

/// What a service's budget is charged for an entry, and for each port in it.
const ENTRY_COST: Duration = Duration::from_micros(20);
const PORT_COST: Duration = Duration::from_micros(2);

/// What the model has been told.
#[derive(Default)]
pub struct Published {
    /// For IPv4 and IPv6, the ports that get reports.
    pub reports: [PortSet; 2],
    pub routers: Routers,
    /// By group and source.
    entries: BTreeSet<(IpAddr, Option<IpAddr>)>,
    /// The groups that did not fit the table. Each is tried again with its next report.
    pub refused: BTreeSet<IpAddr>,
}

/// What goes into the list of any group.
#[derive(Default, PartialEq)]
pub struct Routers {
    /// For IPv4 and IPv6, the ports that get every stream.
    pub take_all: [PortSet; 2],
    designated: BTreeMap<LanKey, PortNumber>,
    neighbors: BTreeMap<(LanKey, IpAddr), PortNumber>,
}

/// Who gets (S,G) or (*,G).
struct Entry {
    ports: PortSet,
    /// Someone here has asked for exactly this.
    is_wanted: bool,
}

impl Service {
    pub fn publish(&mut self, cx: &mut Context) {
        if let Some(end) = self.budget.pause(cx.now) {
            self.timers.set(Due::Publish, end);
        } else {
            if mem::take(&mut self.has_stale_routers) {
                self.publish_routers(cx);
            }
            for group in mem::take(&mut self.stale_groups) {
                self.publish_group(cx, group);
            }
        }
        for (to, frame) in mem::take(&mut self.outbox) {
            let to = match to.map(|port| self.ports.get(port)) {
                Some(Some(port)) => Recipients::One(port.name.clone()),
                Some(None) => continue,
                None => Recipients::All,
            };
            match cx.injections.push(&self.name, Injection { to, from: None, leaf: false, frame }) {
                true => self.counters.messages.queries_sent += 1,
                false => self.counters.drop(Reason::QueryQueueFull, 1),
            }
        }
    }

    pub fn withdraw(self, cx: &mut Context) {
        cx.model.set_snooping(&self.name, None);
        cx.interest.set_wants_all(&self.name, true);
        for (group, source) in self.published.entries {
            cx.interest.set(&self.name, source, group, false);
        }
    }

    fn publish_routers(&mut self, cx: &mut Context) {
        let (reports, routers) = self.routers();
        let visited = self.lans.len() + self.neighbor_shares.total();
        self.budget.spend(cx.now, PORT_COST * visited as u32);
        let ports = |family: usize| RouterPorts {
            reports: self.ports.names(&reports[family]),
            unregistered: self.ports.names(&routers.take_all[family]),
        };
        cx.model.set_snooping(&self.name, Some([0, 1].map(ports)));
        cx.interest.set_wants_all(&self.name, routers.take_all.iter().any(|it| !it.is_empty()));
        if routers != self.published.routers {
            self.stale_groups.extend(self.published.entries.iter().map(|(group, _)| *group));
            self.stale_groups.extend(self.memberships.keys().map(|key| key.group));
        }
        (self.published.reports, self.published.routers) = (reports, routers);
    }

    fn routers(&self) -> ([PortSet; 2], Routers) {
        let (mut reports, mut take_all) = (PortSet::new(), PortSet::new());
        for (number, port) in self.ports.iter().filter(|(_, port)| port.is_up) {
            let gets_reports = port.config.router || port.config.bridge || port.is_spoke();
            reports.extend(gets_reports.then_some(number));
            take_all.extend((port.config.router || self.is_learning).then_some(number));
        }
        let mut reports = [reports.clone(), reports];
        let mut routers = Routers { take_all: [take_all.clone(), take_all], ..Routers::default() };
        for (key, lan) in &self.lans {
            let (family, neighbors) = (usize::from(key.is_ipv6), &lan.neighbors);
            let queriers = lan.routers.iter().map(|(port, address)| (*port, *address));
            let pim = neighbors.all.iter().map(|(address, neighbor)| (neighbor.port, *address));
            let designated = neighbors.designated_router();
            for (number, address) in queriers.chain(pim) {
                let Some(port) = self.ports.get(number).filter(|port| port.is_up) else { continue };
                reports[family].insert(number);
                // A querier that joins with PIM says itself what it wants (RFC 8220 section 2.8).
                if !port.config.bridge && !neighbors.is_snooped(address, self.config.pim) {
                    routers.take_all[family].insert(number);
                }
                if neighbors.port_of(address) == Some(number) {
                    routers.neighbors.insert((*key, address), number);
                    routers
                        .designated
                        .extend((designated == Some(address)).then_some((*key, number)));
                }
            }
        }
        (reports, routers)
    }

    fn publish_group(&mut self, cx: &mut Context, group: IpAddr) {
        let entries = self.entries(group);
        let old = self.published.entries.range((group, None)..).take_while(|it| it.0 == group);
        let sources: BTreeSet<_> = old.map(|it| it.1).chain(entries.keys().copied()).collect();
        self.published.refused.remove(&group);
        for source in sources {
            let (stream, entry) = (Stream { source, group: Some(group) }, entries.get(&source));
            let names = entry.map(|entry| self.ports.names(&entry.ports));
            let ports = names.as_ref().map_or(0, Vec::len) as u32;
            self.budget.spend(cx.now, ENTRY_COST + PORT_COST * ports);
            if cx.model.set_group(&self.name, stream, names).is_err() {
                self.published.refused.insert(group);
                self.counters.drop(Reason::TableFull, 1);
            }
            cx.interest.set(&self.name, source, group, entry.is_some_and(|entry| entry.is_wanted));
            match entry {
                Some(_) => self.published.entries.insert((group, source)),
                None => self.published.entries.remove(&(group, source)),
            };
        }
    }

    /// By source.
    fn entries(&self, group: IpAddr) -> BTreeMap<Option<IpAddr>, Entry> {
        let routers = &self.published.routers;
        let mut always = routers.take_all[usize::from(group.is_ipv6())].clone();
        let statics = self.ports.static_joins.get(&group).into_iter().flatten();
        let mut wants: Vec<_> =
            statics.map(|(port, source)| (Want::plain(*source), [Some(*port), None])).collect();
        for (key, membership) in self.memberships_of(group) {
            always.extend(routers.designated.get(&key.lan()));
            let port = Some(key.port).filter(|port| self.ports.is_up(*port));
            wants.extend(membership.wants().into_iter().map(|want| {
                // Upstream routers hear each other, and so assert (RFC 8220 section 2.2.1).
                let upstream = want.upstream.and_then(|it| routers.neighbors.get(&(key.lan(), it)));
                (want, [port, upstream.copied()])
            }));
        }
        wants.retain(|(_, ports)| *ports != [None; 2]);

        let mut entries = BTreeMap::new();
        let new = || Entry { ports: always.clone(), is_wanted: false };
        for (want, ports) in &wants {
            want.except
                .iter()
                .for_each(|source| _ = entries.entry(Some(*source)).or_insert_with(new));
            let entry = entries.entry(want.source).or_insert_with(new);
            entry.ports.extend(ports.iter().flatten());
            entry.is_wanted = true;
        }
        // By port first, since one may want the group in thousands of VLANs.
        let mut unwanted = BTreeMap::<_, BTreeSet<_>>::new();
        for (want, ports) in wants.iter().filter(|(want, _)| want.source.is_none()) {
            for port in ports.iter().flatten() {
                let except = unwanted.entry(*port).or_insert_with(|| want.except.clone());
                except.retain(|source| want.except.contains(source));
            }
        }
        for (port, except) in unwanted {
            for (source, entry) in &mut entries {
                if source.is_some_and(|source| !except.contains(&source)) {
                    entry.ports.insert(port);
                }
            }
        }
        entries
    }
}
