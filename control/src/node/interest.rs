//! What this PE's own receivers have asked for, between snooping and the protocols that ask other
//! PEs for it (RFC 7117 section 8.3).
//!
//! Readers hear of each change in `Speaker::handle_interest`, where [`Stream::ALL`] stands for
//! [`Interest::wants_all`]. A service's states are kept whether or not it wants everything.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::{IpAddr, Ipv4Addr};

use softpe_channel::Stream;

use crate::model::binding::Name;

#[derive(Default)]
pub struct Interest {
    services: BTreeMap<Name, States>,
    changed: BTreeSet<(Name, Stream)>,
}

#[derive(Default)]
struct States {
    /// It snoops, and has no port that takes everything.
    is_choosy: bool,
    by_group: BTreeSet<(IpAddr, Option<IpAddr>)>,
}

const LOWEST: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// For readers.
impl Interest {
    /// Whether the service does not snoop, or has a port that takes all IP multicast.
    pub fn wants_all(&self, vpls: &str) -> bool {
        !self.services.get(vpls).is_some_and(|states| states.is_choosy)
    }

    /// Whether a receiver has exactly this state, (S,G) or (*,G).
    pub fn has(&self, vpls: &str, stream: Stream) -> bool {
        let states = self.services.get(vpls).zip(stream.group);
        states.is_some_and(|(states, group)| states.by_group.contains(&(group, stream.source)))
    }

    /// Every (S,G) and (*,G), by group.
    pub fn streams(&self, vpls: &str) -> impl Iterator<Item = Stream> {
        self.starting_at(vpls, LOWEST)
    }

    /// (*,G) first, if it is there, and then each (S,G).
    pub fn of_group(&self, vpls: &str, group: IpAddr) -> impl Iterator<Item = Stream> {
        self.starting_at(vpls, group).take_while(move |stream| stream.group == Some(group))
    }

    fn starting_at(&self, vpls: &str, group: IpAddr) -> impl Iterator<Item = Stream> {
        let states = self.services.get(vpls).into_iter();
        states
            .flat_map(move |states| states.by_group.range((group, None)..))
            .map(|&(group, source)| Stream { source, group: Some(group) })
    }
}

/// For snooping.
impl Interest {
    pub fn set_wants_all(&mut self, vpls: &Name, wants_all: bool) {
        self.change(vpls, Stream::ALL, |it| {
            mem::replace(&mut it.is_choosy, !wants_all) == wants_all
        });
    }

    /// Says whether any receiver has the state (S,G), or without a source (*,G).
    pub fn set(&mut self, vpls: &Name, source: Option<IpAddr>, group: IpAddr, is_wanted: bool) {
        self.change(vpls, Stream { source, group: Some(group) }, |states| match is_wanted {
            true => states.by_group.insert((group, source)),
            false => states.by_group.remove(&(group, source)),
        });
    }
}

/// For the node.
impl Interest {
    pub(super) fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    pub(super) fn take_changes(&mut self) -> BTreeSet<(Name, Stream)> {
        mem::take(&mut self.changed)
    }

    /// `change` says whether it changed anything.
    fn change(&mut self, vpls: &Name, stream: Stream, change: impl FnOnce(&mut States) -> bool) {
        let states = self.services.entry(vpls.clone()).or_default();
        if change(states) {
            self.changed.insert((vpls.clone(), stream));
        }
        if !states.is_choosy && states.by_group.is_empty() {
            self.services.remove(vpls);
        }
    }
}
