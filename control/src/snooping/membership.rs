//! One group on one port in one of the customer's VLANs, and the limits on how many there are.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;

use super::joins::Joins;
use super::lan::{LanKey, Tags};
use super::listener::Listener;
use super::ports::PortNumber;
use super::service::{Due, Service};
use super::view::Reason;

/// In one membership. It bounds the work that one message can cause.
const MAX_SOURCES: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub group: IpAddr,
    pub port: PortNumber,
    pub tags: Tags,
}

pub struct Membership {
    pub hosts: Listener,
    pub routers: Joins,
    pub since: Instant,
}

/// One reason to send a group's frames to a port.
#[derive(PartialEq)]
pub struct Want {
    pub source: Option<IpAddr>,
    /// Without `source`, the sources that are not wanted.
    pub except: BTreeSet<IpAddr>,
    /// The PIM router that was joined.
    pub upstream: Option<IpAddr>,
}

/// How many more sources a membership may hold.
pub struct Room {
    left: usize,
    refused: u64,
}

/// Groups, and sources. Each PIM state counts as a source.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub groups: usize,
    pub sources: usize,
}

impl Room {
    pub fn take(&mut self) -> bool {
        let has_room = self.left > 0;
        if has_room {
            self.left -= 1
        } else {
            self.refuse()
        }
        has_room
    }

    pub fn refuse(&mut self) {
        self.refused += 1;
    }

    pub fn give(&mut self, count: usize) {
        self.left += count;
    }
}

impl Key {
    pub fn lan(&self) -> LanKey {
        LanKey::of(self.tags, self.group)
    }
}

impl Membership {
    pub fn wants(&self) -> Vec<Want> {
        let Self { hosts, routers, .. } = self;
        let mut wants = Vec::new();
        let sources = hosts.sources.iter();
        if hosts.any_source.is_some() {
            let except = sources.filter(|(_, timer)| timer.is_none()).map(|it| *it.0).collect();
            wants.push(Want { source: None, except, upstream: None });
        } else {
            wants.extend(sources.map(|(source, _)| Want::plain(Some(*source))));
        }
        wants.extend(routers.joined.keys().map(|join| Want {
            source: join.source,
            except: if join.source.is_none() { routers.pruned().collect() } else { [].into() },
            upstream: Some(join.upstream),
        }));
        wants
    }

    fn sources(&self) -> usize {
        self.hosts.sources.len() + self.routers.len()
    }

    /// `None` if it holds nothing.
    fn deadline(&self) -> Option<Instant> {
        self.hosts.deadline().into_iter().chain(self.routers.deadline()).min()
    }
}

impl Want {
    pub fn plain(source: Option<IpAddr>) -> Self {
        Self { source, except: BTreeSet::new(), upstream: None }
    }
}

impl Service {
    pub fn memberships_of(&self, group: IpAddr) -> impl Iterator<Item = (&Key, &Membership)> {
        let first = Key { group, port: PortNumber::MESH, tags: Tags::default() };
        self.memberships.range(first..).take_while(move |(key, _)| key.group == group)
    }

    /// The one way in which a membership comes, changes or goes. It keeps the limits, the counts
    /// and the timer, and notes the group if its frames are now wanted elsewhere.
    pub fn edit(&mut self, key: Key, change: impl FnOnce(&mut Membership, &mut Room)) {
        let (used, limit) = self.ports.usage(key.port, &self.config);
        let old = self.memberships.remove(&key);
        let was_there = old.is_some();
        let (hosts, routers) = Default::default();
        let mut membership = old.unwrap_or(Membership { hosts, routers, since: self.now });
        let (wanted, sources) = (membership.wants(), membership.sources());

        let rooms = [
            (limit.sources.saturating_sub(used.sources), Reason::PortSourceLimit),
            (self.config.source_limit.saturating_sub(self.usage.sources), Reason::SourceLimit),
            (MAX_SOURCES.saturating_sub(sources), Reason::SourceListLimit),
        ];
        let (left, reason) = rooms.into_iter().fold(rooms[0], Ord::min);
        let mut room = Room { left, refused: 0 };
        change(&mut membership, &mut room);
        self.counters.drop(reason, room.refused);

        let deadline = membership.deadline();
        let is_alone = self.memberships_of(key.group).next().is_none();
        if !was_there && deadline.is_some() {
            if used.groups >= limit.groups {
                return self.counters.drop(Reason::PortGroupLimit, 1);
            } else if is_alone && self.usage.groups >= self.config.group_limit {
                return self.counters.drop(Reason::GroupLimit, 1);
            }
        }
        let recount = |count: &mut usize| {
            *count = *count + usize::from(deadline.is_some()) - usize::from(was_there)
        };
        let port = self.ports.usage_mut(key.port);
        recount(&mut port.groups);
        port.sources = port.sources + membership.sources() - sources;
        self.usage.sources = self.usage.sources + membership.sources() - sources;
        if is_alone {
            recount(&mut self.usage.groups);
        }
        self.lans.entry(key.lan()).and_modify(|lan| recount(&mut lan.memberships));
        if membership.wants() != wanted || self.published.refused.contains(&key.group) {
            self.stale_groups.insert(key.group);
        }
        match deadline {
            Some(deadline) => {
                self.timers.set(Due::Membership(key), deadline);
                self.memberships.insert(key, membership);
            }
            None => self.timers.cancel(&Due::Membership(key)),
        }
    }

    pub fn forget(&mut self, key: Key) {
        self.edit(key, |it, _| (it.hosts, it.routers) = Default::default());
    }
}
