//! IGMP and MLD reports, and the specific queries that follow a leave.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use softpe_wire::membership::{Query, Record, RecordType, Version};

use super::listener::Question;
use super::membership::Key;
use super::ports::PortNumber;
use super::querier::Asker;
use super::service::{Origin, Service};

/// As many as fit the least MTU of IPv6.
const SOURCES_IN_A_QUERY: usize = 64;

impl Service {
    pub fn hear_older_report(&mut self, from: &Origin, version: Version, group: IpAddr) {
        if !self.is_snooped(group) {
            return;
        }
        if let Some(port) = from.edge() {
            let terms = self.terms(from.lan, port);
            self.edit(Key { group, port, tags: from.lan.tags }, |it, _| {
                it.hosts.older_report(version, &terms);
                it.hosts.reporter = Some(from.address);
            });
        }
        self.overhear_report(from, version, group);
    }

    /// A report also reaches the hosts beside a router or behind a spoke, which then keep their own
    /// back. They are asked again where they can be asked alone. Elsewhere it stands for theirs.
    fn overhear_report(&mut self, from: &Origin, version: Version, group: IpAddr) {
        let recipients = &self.published.reports[usize::from(from.lan.is_ipv6)];
        let is_silenced = |key: &Key| {
            let port = self.ports.get(key.port).filter(|_| key.port != from.port);
            port.is_some_and(|port| !(port.config.bridge || port.is_leaf && from.leaf))
                && self.memberships.contains_key(key)
        };
        let keys = recipients.iter().map(|port| Key { group, port: *port, tags: from.lan.tags });
        for key in Vec::from_iter(keys.filter(is_silenced)) {
            let terms = self.terms(from.lan, key.port);
            let is_asked_alone = self.asker(from.lan, key.port) == Asker::Us;
            self.edit(key, |it, _| match it.hosts.version(&terms) {
                Version::AnySource | Version::Filtering if is_asked_alone => {
                    it.hosts.ask_again(&terms)
                }
                Version::Filtering => {}
                _ => it.hosts.older_report(version, &terms),
            });
        }
    }

    pub fn hear_record(&mut self, from: &Origin, Record { kind, group, sources }: Record) {
        if !self.is_snooped(group) {
            return;
        }
        let named: BTreeSet<_> = sources.into_iter().filter(|it| self.is_source(*it)).collect();
        let Some(port) = from.edge() else {
            return self.ask_for_the_mesh(from, kind, group, named);
        };
        let terms = self.terms(from.lan, port);
        let is_leave =
            kind == RecordType::Block || kind == RecordType::ToInclude && named.is_empty();
        self.edit(Key { group, port, tags: from.lan.tags }, |it, room| {
            it.hosts.record(kind, &named, &terms, room);
            if !is_leave {
                it.hosts.reporter = Some(from.address);
            }
        });
    }

    /// Timers are lowered only where this PE does not ask for itself. Elsewhere, a leave on one
    /// port puts no other port's viewers at the mercy of a lost report.
    pub fn hear_specific_query(&mut self, from: &Origin, query: &Query, group: IpAddr) {
        let is_reached = |key: &Key| {
            let port = self.ports.get(key.port);
            key.tags == from.lan.tags
                && port.is_some_and(|it| {
                    !(it.may_have_leaves() && from.leaf) || it.is_leaf && key.port == from.port
                })
                && self.asker(from.lan, key.port) == Asker::Another
        };
        let keys = self.memberships_of(group).map(|(key, _)| *key).filter(is_reached);
        let least = self.config.last_member_interval_ms.into();
        let patience = Duration::from_millis(query.max_response_ms.max(least).into());
        for key in keys.collect::<Vec<_>>() {
            let deadline = self.now + patience * self.terms(from.lan, key.port).robustness.into();
            self.edit(key, |it, _| it.hosts.hear_query(&query.sources, deadline));
        }
    }

    pub fn run_membership(&mut self, key: Key) {
        let (terms, mut question) = (self.terms(key.lan(), key.port), Question::default());
        self.edit(key, |it, _| {
            it.routers.run_timers(terms.now);
            question = it.hosts.run_timers(&terms);
        });
        self.ask(key, &question);
    }

    /// Another PE's bridge may count on the querier to ask after a leave.
    fn ask_for_the_mesh(
        &mut self,
        from: &Origin,
        kind: RecordType,
        group: IpAddr,
        named: BTreeSet<IpAddr>,
    ) {
        let question = match kind {
            RecordType::ToInclude => Question { group: true, sources: Vec::new() },
            RecordType::Block | RecordType::ToExclude => {
                Question { group: false, sources: named.into_iter().collect() }
            }
            _ => return,
        };
        self.ask(Key { group, port: PortNumber::MESH, tags: from.lan.tags }, &question);
    }

    fn ask(&mut self, key: Key, question: &Question) {
        let (lan, port) = (key.lan(), key.port);
        let to = match self.asker(lan, port) {
            Asker::Us => Some(port),
            Asker::UsEverywhere => None,
            Asker::Another => return,
        };
        let general = self.general_query(lan, port, self.config.last_member_interval_ms.into());
        let mut lists: Vec<_> = question.sources.chunks(SOURCES_IN_A_QUERY).collect();
        // Hosts answer a query for the group with all their sources.
        if question.group || general.version < Version::Filtering && !lists.is_empty() {
            lists = vec![&[]];
        }
        for sources in lists {
            // A router must not give up a group because one port's hosts have no more use for it.
            let (group, sources, suppress) = (Some(key.group), sources.to_vec(), to.is_some());
            self.send(lan, to, Query { group, sources, suppress, ..general.clone() });
        }
    }
}
