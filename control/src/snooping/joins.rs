//! What the PIM routers behind one port want of one group: the downstream state machines of
//! RFC 8220 sections 2.6.3 to 2.6.5.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Instant;

use softpe_wire::pim::{GroupSet, Source};

use super::membership::Room;

/// The routers towards which one port may join (*,G). Each has its own copy of the prunes.
const MAX_UPSTREAMS: usize = 16;

/// (*,G,N) without a source, and (S,G,N) with one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Join {
    pub source: Option<IpAddr>,
    pub upstream: IpAddr,
}

#[derive(Clone, Copy)]
pub struct State {
    pub expiry: Instant,
    /// When a prune takes effect, unless another router overrides it first.
    pub prune_pending: Option<Instant>,
}

#[derive(Default)]
pub struct Joins {
    pub joined: BTreeMap<Join, State>,
    /// The sources that are, or are about to be, pruned from the shared tree.
    rpt_prunes: BTreeMap<IpAddr, State>,
}

/// What holds for a whole Join/Prune message.
#[derive(Clone, Copy)]
pub struct Heading {
    pub upstream: IpAddr,
    pub expiry: Instant,
    /// The end of the J/P override interval.
    pub overridden_by: Instant,
}

impl Heading {
    /// `None` for (S,G,rpt).
    fn join(&self, entry: &Source) -> Option<Join> {
        let source = (!entry.wildcard).then_some(entry.address);
        (entry.wildcard || !entry.rpt).then_some(Join { source, upstream: self.upstream })
    }
}

impl Joins {
    pub fn len(&self) -> usize {
        self.joined.len() + self.rpt_prunes.len()
    }

    pub fn pruned(&self) -> impl Iterator<Item = IpAddr> {
        self.rpt_prunes
            .iter()
            .filter(|(_, it)| it.prune_pending.is_none())
            .map(|(source, _)| *source)
    }

    pub fn receive(&mut self, heading: &Heading, set: &GroupSet, room: &mut Room) {
        let Heading { expiry, overridden_by, .. } = *heading;
        // Join(*,G) ends each prune that its message does not repeat (RFC 7761 section 4.5.3).
        let has_wildcard = set.joins.iter().any(|entry| entry.wildcard);
        let mut lapsing =
            if has_wildcard { std::mem::take(&mut self.rpt_prunes) } else { [].into() };
        room.give(lapsing.len());
        for entry in &set.joins {
            let Some(join) = heading.join(entry) else {
                self.rpt_prunes.remove(&entry.address);
                continue;
            };
            let old = self.joined.get(&join).map(|state| state.expiry);
            let shared_trees = self.joined.keys().take_while(|it| it.source.is_none());
            if old.is_none() && entry.wildcard && shared_trees.count() >= MAX_UPSTREAMS {
                room.refuse();
            } else if old.is_some() || room.take() {
                let expiry = old.map_or(expiry, |old| old.max(expiry));
                self.joined.insert(join, State { expiry, prune_pending: None });
            }
        }
        for entry in &set.prunes {
            if let Some(join) = heading.join(entry) {
                let state = self.joined.get_mut(&join);
                state.map(|state| state.prune_pending.get_or_insert(overridden_by));
            } else if let Some(state) = self.rpt_prunes.get_mut(&entry.address) {
                state.expiry = state.expiry.max(expiry);
            } else if room.take() {
                let old = lapsing.remove(&entry.address);
                let prune_pending = old.map_or(Some(overridden_by), |old| old.prune_pending);
                self.rpt_prunes.insert(entry.address, State { expiry, prune_pending });
            }
        }
    }

    /// Another router's Join may keep these routers from repeating theirs, so it stands for them.
    pub fn overhear(&mut self, heading: &Heading, set: &GroupSet) {
        for join in set.joins.iter().filter_map(|entry| heading.join(entry)) {
            self.joined.entry(join).and_modify(|it| it.expiry = it.expiry.max(heading.expiry));
        }
    }

    pub fn run_timers(&mut self, now: Instant) {
        self.joined.retain(|_, state| state.deadline() > now);
        self.rpt_prunes.retain(|_, state| {
            state.prune_pending.take_if(|at| *at <= now);
            state.expiry > now
        });
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.joined.values().chain(self.rpt_prunes.values()).map(State::deadline).min()
    }
}

impl State {
    pub fn deadline(&self) -> Instant {
        self.prune_pending.map_or(self.expiry, |at| at.min(self.expiry))
    }
}
