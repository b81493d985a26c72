//! The views of `softpe show`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use softpe_wire::membership::Version;

use super::joins::Join;
use super::membership::{Key, Membership, Usage, Want};
use super::ports::PortNumber;
use super::service::{Due, Service};
use super::view::{self, By, Family, Group, GroupState, Groups};
use crate::model::binding::Name;

pub struct Report<'a> {
    pub(super) services: &'a BTreeMap<Name, Service>,
    pub(super) now: Instant,
}

impl Report<'_> {
    /// By service and group.
    pub fn groups(&self, vpls: Option<&str>, group: Option<IpAddr>, limit: usize) -> Groups {
        let is_chosen = |it: &IpAddr| group.is_none_or(|group| group == *it);
        let (mut groups, mut total) = (Vec::new(), 0);
        for service in self.services.values().filter(|it| vpls.is_none_or(|vpls| *it.name == *vpls))
        {
            let statics = service.ports.static_joins.iter().filter(|(group, _)| is_chosen(group));
            let statics = statics.flat_map(|(group, joins)| {
                joins.iter().map(|(port, source)| service.static_row(*source, *group, *port))
            });
            let learned = service.memberships.iter().filter(|(key, _)| is_chosen(&key.group));
            for row in statics.chain(learned.flat_map(|(key, it)| self.rows(service, key, it))) {
                total += 1;
                groups.extend((total <= limit).then_some(row));
            }
        }
        groups.sort_by(|a, b| (&a.vpls, a.group, a.source).cmp(&(&b.vpls, b.group, b.source)));
        Groups { groups, total }
    }

    pub fn services(&self) -> Vec<view::Service> {
        self.services.values().map(|service| self.service(service)).collect()
    }

    fn rows(&self, service: &Service, key: &Key, membership: &Membership) -> Vec<Group> {
        let Membership { hosts, routers, since } = membership;
        let terms = service.terms_at(self.now, key.lan(), key.port);
        let row = |want: Want| {
            let (by, is_leaving, deadline) = match want.upstream {
                Some(upstream) => {
                    let state = routers.joined[&Join { source: want.source, upstream }];
                    (By::Pim, state.prune_pending.is_some(), state.deadline())
                }
                None => {
                    let timer =
                        want.source.map_or(hosts.any_source, |source| hosts.sources[&source])?;
                    (by(hosts.version(&terms), key.group), timer.is_in_doubt(), timer.end(&terms))
                }
            };
            let state = match by {
                _ if is_leaving => GroupState::Leaving,
                By::Pim => GroupState::Joined,
                _ if terms.ages => GroupState::Joined,
                _ => GroupState::Held,
            };
            Some(Group {
                excluded: want.except.into_iter().collect(),
                vlans: key.tags.vlans().collect(),
                by,
                state,
                reporter: hosts.reporter.filter(|_| by != By::Pim),
                upstream: want.upstream,
                uptime_seconds: Some(self.now.saturating_duration_since(*since).as_secs()),
                expires_seconds: (state != GroupState::Held).then(|| self.seconds_to(deadline)),
                ..service.static_row(want.source, key.group, key.port)
            })
        };
        membership.wants().into_iter().filter_map(row).collect()
    }

    fn service(&self, service: &Service) -> view::Service {
        let Service { config, ports, published, counters, .. } = service;
        let member = |(number, _)| {
            let families = |sets: &[BTreeSet<_>; 2]| {
                let both = [Family::Ipv4, Family::Ipv6].into_iter().zip(sets);
                both.filter(|(_, set)| set.contains(&number)).map(|(family, _)| family).collect()
            };
            view::Member {
                member: service.member(number),
                usage: usage(ports.usage(number, config)),
                gets_reports: families(&published.reports),
                gets_all_streams: families(&published.routers.take_all),
            }
        };
        let (mut queriers, mut neighbors) = (Vec::new(), Vec::new());
        for (key, lan) in &service.lans {
            let seats = lan.queriers.iter().zip([false, true]);
            let present = seats.filter_map(|(it, leaf)| Some((it.as_ref()?, leaf)));
            queriers.extend(present.filter(|(it, _)| it.until > self.now).map(|(it, leaf)| {
                view::Querier {
                    address: it.address,
                    vlans: key.tags.vlans().collect(),
                    by: by(it.version, it.address),
                    own: it.is_own,
                    leaf,
                    expires_seconds: self.seconds_to(it.until),
                }
            }));
            let designated = lan.neighbors.designated_router();
            neighbors.extend(lan.neighbors.all.iter().map(|(address, neighbor)| {
                let expiry = service.timers.get(&Due::Neighbor(*key, *address));
                view::Neighbor {
                    address: *address,
                    vlans: key.tags.vlans().collect(),
                    member: service.member(neighbor.port),
                    designated: designated == Some(*address),
                    tracking: neighbor.delay.is_some_and(|delay| delay.tracking),
                    snooped: lan.neighbors.is_snooped(*address, config.pim),
                    expires_seconds: expiry.map_or(0, |expiry| self.seconds_to(expiry)),
                }
            }));
        }
        let limit = Usage { groups: config.group_limit, sources: config.source_limit };
        view::Service {
            vpls: service.name.clone(),
            learning: service.is_learning,
            usage: usage((service.usage, limit)),
            members: ports.iter().map(member).collect(),
            queriers,
            neighbors,
            messages: counters.messages,
            drops: counters
                .drops
                .iter()
                .map(|(&reason, &count)| view::Drop { reason, count })
                .collect(),
        }
    }

    fn seconds_to(&self, deadline: Instant) -> u64 {
        deadline.saturating_duration_since(self.now).as_secs()
    }
}

impl Service {
    fn member(&self, port: PortNumber) -> String {
        self.ports.get(port).map_or("mesh".into(), |port| port.name.to_string())
    }

    fn static_row(&self, source: Option<IpAddr>, group: IpAddr, port: PortNumber) -> Group {
        Group {
            vpls: self.name.clone(),
            source,
            group,
            excluded: Vec::new(),
            member: self.member(port),
            vlans: Vec::new(),
            by: By::Static,
            state: GroupState::Joined,
            reporter: None,
            upstream: None,
            uptime_seconds: None,
            expires_seconds: None,
        }
    }
}

fn by(version: Version, address: IpAddr) -> By {
    match (version, address) {
        (Version::Igmp1, _) => By::Igmpv1,
        (Version::AnySource, IpAddr::V4(_)) => By::Igmpv2,
        (Version::Filtering, IpAddr::V4(_)) => By::Igmpv3,
        (Version::AnySource, IpAddr::V6(_)) => By::Mldv1,
        (Version::Filtering, IpAddr::V6(_)) => By::Mldv2,
    }
}

fn usage((used, limit): (Usage, Usage)) -> view::Usage {
    let (Usage { groups, sources }, group_limit, source_limit) =
        (used, limit.groups, limit.sources);
    view::Usage { groups, group_limit, sources, source_limit }
}
