//! A site with several PEs, of which one forwards (RFC 4761 section 3.5).
//!
//! Layer2 Info carries a preference, a D bit for circuits that are down, and an F bit for the
//! forwarder. A PE clears its F bit once its dataplane blocks, and its successor waits for that.

use std::cmp::Reverse;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::pseudowire::Offer;
use crate::bgp::path::{self, DEFAULT_LOCAL_PREF, Path};

/// How long to allow a forwarder whose route a reflector may be hiding behind ours.
const HANDOVER: Duration = Duration::from_secs(1);

/// What this PE is to its own site.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Forwarder,
    /// It is chosen, and another may still forward.
    Successor(Instant),
    /// That PE is chosen.
    Standby(Ipv4Addr),
}

/// What is known of the site's other PEs.
pub(super) struct Rivals {
    pub chosen: Option<Ipv4Addr>,
    pub are_seen: bool,
    pub forward: bool,
    /// There should be some, and routes have only now begun to come.
    pub are_awaited: bool,
}

impl Role {
    pub fn next(self, rivals: Rivals, now: Instant) -> Self {
        let role = match (rivals.chosen, self) {
            (Some(pe), _) => return Self::Standby(pe),
            (_, Self::Forwarder) if rivals.are_awaited => Self::Successor(now + HANDOVER),
            (_, Self::Standby(_)) if rivals.forward => Self::Successor(now + HANDOVER),
            (_, role) => role,
        };
        match role {
            Self::Successor(until) if rivals.forward || !rivals.are_seen && now < until => role,
            _ => Self::Forwarder,
        }
    }

    /// Why the circuits are blocked, if they are.
    pub fn blocks(self) -> Option<String> {
        match self {
            Self::Forwarder => None,
            Self::Successor(_) => Some("another PE may still forward for this site".into()),
            Self::Standby(pe) => Some(format!("{pe} forwards for this site")),
        }
    }
}

/// The route of a site's forwarder. The preference stands in for LOCAL_PREF, which stays in its AS.
pub(super) fn elect<'a>(
    paths: impl Iterator<Item = &'a Arc<Path>> + Clone,
) -> Option<&'a Arc<Path>> {
    let rank = |path: &Path| {
        let info = Offer::read(path).info;
        let given = Some(info.preference.into()).filter(|it| *it != 0);
        (info.down, Reverse(given.or(path.attributes.local_pref).unwrap_or(DEFAULT_LOCAL_PREF)))
    };
    let top = paths.clone().map(|path| rank(path)).min()?;
    path::best(paths.filter(move |path| rank(path) == top))
}
