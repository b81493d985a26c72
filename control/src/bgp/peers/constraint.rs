//! The route targets that a peer has asked for (RFC 4684 section 6).

use std::collections::BTreeSet;

use hashbrown::HashMap;
use softpe_wire::bgp::{Attributes, Ipv6CommunityType, Membership, RouteTarget};

/// A peer that asks by more prefixes than this gets everything, as section 5 allows.
const MAX_PREFIXES: usize = 64;

#[derive(Default)]
pub(super) struct Constraint {
    /// For how many origin ASes each is asked.
    targets: HashMap<RouteTarget, usize>,
    prefixes: BTreeSet<Membership>,
}

impl Constraint {
    /// Takes a membership that was not there, or gives up one that was.
    pub fn set(&mut self, membership: Membership, is_wanted: bool) {
        match (membership.route_target(), is_wanted) {
            (None, true) => _ = self.prefixes.insert(membership),
            (None, false) => _ = self.prefixes.remove(&membership),
            (Some(target), true) => *self.targets.entry(target).or_default() += 1,
            (Some(target), false) => match self.targets.get_mut(&target) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = self.targets.remove(&target),
            },
        }
    }

    pub fn has_exactly(&self, target: RouteTarget) -> bool {
        self.targets.contains_key(&target)
    }

    /// No membership can name an IPv6 target (RFC 5701), so a route with one goes to every peer.
    pub fn admits(&self, route: &Attributes) -> bool {
        let is_wanted =
            |target| self.has_exactly(target) || self.prefixes.iter().any(|it| it.covers(target));
        self.prefixes.len() > MAX_PREFIXES
            || self.prefixes.contains(&Membership::DEFAULT)
            || route.route_targets().any(is_wanted)
            || route.ipv6_communities.iter().any(|it| it.kind == Ipv6CommunityType::RouteTarget)
    }
}
