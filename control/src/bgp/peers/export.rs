//! What a peer is to be told, and what it has been told: its Adj-RIB-Out.
//!
//! Only keys wait, and a route is encoded when the peer has room for it. So changes to a route
//! coalesce, and what waits is bounded by the RIB and by what the peer holds.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use softpe_wire::bgp::{
    Attributes, Community, ExtendedCommunity, Family, Ipv6Community, Membership, MessageWriter,
    NlriKey, RouteTarget,
};
use tracing::warn;

use super::EVERYTHING;
use super::border::{is_for, is_leaf, keep_from_trees, offer_segment};
use super::constraint::Constraint;
use super::ends::Ends;
use super::peer::Peer;
use crate::bgp::path::{self, DEFAULT_LOCAL_PREF, Path, Source};
use crate::bgp::rib::Rib;
use crate::bgp::session::{Session, Terms};
use crate::bgp::view::{Counters, Relation};
use crate::config::InterAs;
use crate::node::Context;

/// How long our End-of-RIB waits for the end of the peer's memberships (RFC 4684 section 6).
const MEMBERSHIP_TIME: Duration = Duration::from_secs(60);

pub(super) struct Export {
    ends: Ends,
    families: BTreeSet<Family>,
    /// `None` without route target constraint.
    constraint: Option<Constraint>,
    is_asked_for_everything: bool,

    pub sent: BTreeMap<NlriKey, Arc<Path>>,
    /// The keys for which the peer is to get something else than it has.
    pub pending: BTreeSet<NlriKey>,
    /// Every key is to be reviewed.
    is_stale: bool,
    /// So are the keys with these targets, once for all the memberships that came together.
    stale_targets: BTreeSet<RouteTarget>,
    /// Requests for a refresh wait for the one that is under way.
    refreshes: BTreeSet<Family>,
    repeats: Vec<NlriKey>,
    /// The families whose End-of-RIB is still to be sent.
    unended: BTreeSet<Family>,
    memberships_due: Option<Instant>,
}

impl Export {
    pub fn new(cx: &Context, peer: &Peer, terms: &Terms) -> Self {
        let is_constrained = terms.families.contains(&Family::RouteTarget);
        Self {
            ends: Ends::new(cx, peer, terms),
            families: terms.families.clone(),
            constraint: is_constrained.then(Constraint::default),
            is_asked_for_everything: false,
            sent: BTreeMap::new(),
            pending: BTreeSet::new(),
            is_stale: true,
            stale_targets: BTreeSet::new(),
            refreshes: BTreeSet::new(),
            repeats: Vec::new(),
            unended: terms.families.clone(),
            memberships_due: is_constrained.then(|| cx.now + MEMBERSHIP_TIME),
        }
    }

    /// What the peer is to us, if it lacks route target constraint and may get others' services.
    pub fn unconstrained(&self) -> Option<Relation> {
        (self.constraint.is_none() && self.ends.config.border.is_none())
            .then_some(self.ends.relation)
    }

    /// Decides whether to ask the peer for every route, given the kinds of peer that want them all.
    pub fn ask_for_everything(&mut self, wanting: &BTreeSet<Relation>) -> bool {
        let is_wanted = self.ends.relation == Relation::Client
            || wanting.iter().any(|other| self.ends.relation.passes_to(*other));
        let is_asked = is_wanted && self.constraint.is_some();
        if mem::replace(&mut self.is_asked_for_everything, is_asked) != is_asked {
            self.pending.insert(EVERYTHING.key());
        }
        is_asked
    }

    pub fn handle_membership(&mut self, membership: Membership, is_wanted: bool) {
        let Some(constraint) = &mut self.constraint else { return };
        let was_wanted = membership.route_target().is_some_and(|it| constraint.has_exactly(it));
        constraint.set(membership, is_wanted);
        match membership.route_target() {
            Some(target) if constraint.has_exactly(target) == was_wanted => {}
            Some(target) => _ = self.stale_targets.insert(target),
            None => self.is_stale = true,
        }
    }

    pub fn handle_end_of_rib(&mut self, family: Family) {
        self.memberships_due.take_if(|_| family == Family::RouteTarget);
    }

    pub fn handle_refresh(&mut self, family: Family) {
        self.refreshes.extend(self.families.get(&family));
    }

    /// Notes whether the peer has what it should have for a key.
    pub fn review(&mut self, key: &NlriKey, rib: &Rib) {
        match self.choose(key, rib).map(Arc::as_ptr) == self.sent.get(key).map(Arc::as_ptr) {
            true => self.pending.remove(key),
            false => self.pending.insert(key.clone()),
        };
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.memberships_due
    }

    /// Writes as much as the session has room for.
    pub fn write(&mut self, now: Instant, rib: &Rib, to: &mut Session, counters: &mut Counters) {
        self.memberships_due.take_if(|due| *due <= now);
        let targets = mem::take(&mut self.stale_targets);
        if !targets.is_empty() {
            rib.with_any_target(&targets).for_each(|key| self.review(key, rib));
        }
        if to.has_room() && mem::take(&mut self.is_stale) {
            rib.all().for_each(|(key, _)| self.review(key, rib));
        }
        while to.has_room() {
            self.end_families(&mut to.writer);
            let Some(key) = self.pending.pop_first().or_else(|| self.next_repeat()) else { break };
            self.send(key, rib, &mut to.writer, counters);
        }
    }

    /// Memberships sort first, and end first.
    fn end_families(&mut self, writer: &mut MessageWriter) {
        let next = self.pending.first().map(NlriKey::family);
        let is_done = |family: &Family| match family {
            Family::RouteTarget => next != Some(Family::RouteTarget),
            _ => next.is_none() && self.memberships_due.is_none(),
        };
        while let Some(family) = self.unended.first().copied().filter(is_done) {
            self.unended.remove(&family);
            writer.end_of_rib(family);
        }
    }

    fn next_repeat(&mut self) -> Option<NlriKey> {
        if self.repeats.is_empty() && !self.refreshes.is_empty() {
            let families = mem::take(&mut self.refreshes);
            let asked = self.sent.keys().filter(|key| families.contains(&key.family()));
            self.repeats = asked.rev().cloned().collect();
        }
        self.repeats.pop()
    }

    /// Each route gets an UPDATE of its own: ExaBGP, for one, takes no more than one VPLS route.
    fn send(&mut self, key: NlriKey, rib: &Rib, to: &mut MessageWriter, counters: &mut Counters) {
        if let Some(path) = self.choose(&key, rib) {
            let (next_hop, attributes) = self.rewrite(path);
            let Err(error) = to.announce(next_hop, &attributes, [&path.nlri]) else {
                counters.updates_sent += 1;
                self.sent.insert(key, path.clone());
                return;
            };
            counters.too_long += 1;
            if counters.too_long.is_power_of_two() {
                warn!("BGP neighbor {} is not sent {}: {error}", self.ends.address, path.nlri);
            }
        }
        if let Some(old) = self.sent.remove(&key) {
            counters.updates_sent += 1;
            to.withdraw([&old.nlri]);
        }
    }

    /// The path that the peer is to have.
    fn choose<'a>(&self, key: &NlriKey, rib: &'a Rib) -> Option<&'a Arc<Path>> {
        let paths = rib.paths(key);
        let best = paths.first().filter(|best| self.families.contains(&best.nlri.family()))?;
        if best.nlri.family() != Family::RouteTarget {
            // Another customer's path may have the key of ours, and must not cost us our service.
            let own = paths[1..].iter().filter(|path| {
                path.source == Source::Local
                    && !path.attributes.route_targets().any(|target| best.has_target(target))
            });
            let first = match self.ends.config.option() {
                None if !best.is_from_border => Some(best),
                None => {
                    let inwards = rib.relayed(key).filter(|it| it.is_from_border);
                    inwards.or(path::best(paths.iter().filter(|it| !it.is_from_border)))
                }
                Some(_) => paths.iter().find(|it| it.source == Source::Local).or(rib.relayed(key)),
            };
            // Labelled routes have no targets to ask for.
            let constraint = self.constraint.as_ref().filter(|_| key.family() != Family::Labelled);
            return first.into_iter().chain(own).find(|path| {
                self.may_have(path)
                    && self.ends.config.may_get(&path.nlri, &path.attributes)
                    && constraint.is_none_or(|it| it.admits(&path.attributes))
            });
        }
        // Many routers give one membership, and any of them will do (RFC 4684 section 3.2). Our own
        // goes first, since it is never taken for a loop.
        let is_meant = |path: &Path| path.nlri != EVERYTHING || self.is_asked_for_everything;
        let own = paths.iter().find(|path| path.source == Source::Local && is_meant(path));
        let mut others = paths.iter().filter(|it| it.source != Source::Local && self.may_have(it));
        own.or_else(|| others.clone().find(|path| !self.has_seen(path))).or_else(|| others.next())
    }

    /// Whether the peer is likely to take a path for a loop. Its cluster ID can only be guessed.
    fn has_seen(&self, path: &Path) -> bool {
        match self.ends.relation {
            Relation::External => path.attributes.as_path.contains(self.ends.config.asn),
            _ => {
                path.originator == self.ends.identifier
                    || path.attributes.cluster_list.contains(&self.ends.identifier)
            }
        }
    }

    /// RFC 4271 section 9.2, RFC 4456 section 6, RFC 1997.
    fn may_have(&self, path: &Path) -> bool {
        let has = |community| path.attributes.communities.contains(&community);
        let stays_in_as = has(Community::NO_EXPORT) || has(Community::NO_EXPORT_SUBCONFED);
        match path.source {
            _ if stays_in_as && self.ends.relation == Relation::External => false,
            // Within the AS there are LSPs to these PEs.
            Source::Local if path.nlri.family() == Family::Labelled => {
                self.ends.config.border.is_some()
            }
            // An answer across a border is for one neighbour, which gets no other route of ours.
            Source::Local if has(Community::NO_ADVERTISE) || self.ends.config.is_stitched() => {
                self.ends.config.is_stitched()
                    && is_leaf(&path.nlri)
                    && is_for(self.ends.address, &path.attributes)
            }
            Source::Local => true,
            Source::Peer(..) if self.ends.config.option() == Some(InterAs::E) => false,
            Source::Peer(from, relation) => {
                from != self.ends.address
                    && relation.passes_to(self.ends.relation)
                    && !has(Community::NO_ADVERTISE)
            }
        }
    }

    /// RFC 4271 section 5.1. The next hop stays even between ASes, since the labels are its own.
    /// All that crosses a border has our labels, and our address there as its next hop.
    fn rewrite(&self, path: &Path) -> (IpAddr, Attributes) {
        let mut attributes = Attributes::clone(&path.attributes);
        let is_membership = path.nlri.family() == Family::RouteTarget;
        if self.ends.relation == Relation::External {
            attributes.as_path.prepend(self.ends.local.asn);
            attributes.med.take_if(|_| path.source != Source::Local);
            attributes.local_pref = None;
            attributes.cluster_list.clear();
            attributes.extended_communities.retain(ExtendedCommunity::is_transitive);
            attributes.ipv6_communities.retain(Ipv6Community::is_transitive);
        } else {
            attributes.local_pref.get_or_insert(DEFAULT_LOCAL_PREF);
            if path.source.relation().is_some_and(|from| from != Relation::External) {
                // RFC 4456 section 8, RFC 4684 section 3.2.
                let is_ours = is_membership && self.ends.relation == Relation::Client;
                attributes.originator_id =
                    Some(if is_ours { self.ends.router_id } else { path.originator });
                attributes.cluster_list.insert(0, self.ends.local.cluster_id);
            }
        }
        if self.ends.config.option() == Some(InterAs::E) {
            keep_from_trees(self.ends.local.address.into(), &mut attributes);
        }
        if self.ends.config.is_stitched() {
            offer_segment(&path.nlri, self.ends.local.address.into(), &mut attributes);
        }
        let is_ours = is_membership || self.ends.config.border.is_some();
        (if is_ours { self.ends.local.address.into() } else { path.next_hop }, attributes)
    }
}
