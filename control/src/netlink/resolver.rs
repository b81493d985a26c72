//! Keeps next hops resolved. The kernel sees none of our frames, so it would let them lapse.

use std::time::{Duration, Instant};

use hashbrown::HashMap;
use softpe_wire::Mac;

use super::mirror::{Mirror, Neighbour, NeighbourKey};

/// How often [`Resolver::probes`] is to be called while there are next hops.
pub const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// How often a neighbour that answers is asked again. Left to itself the kernel trusts an
/// address for up to 45 s after it has changed.
const CONFIRM_INTERVAL: Duration = Duration::from_millis(1500);

/// How long the last address stays in use once the kernel has given up on it. Three requests
/// lost on a congested link must not take services down.
const GRACE: Duration = Duration::from_secs(3);

/// How long a start or a reload waits for a new next hop to answer.
const MOMENT: Duration = Duration::from_millis(300);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Probe {
    /// Acts as if a packet were waiting for the neighbour.
    Use,
    /// Asks the neighbour at its known address now.
    Confirm,
}

#[derive(Default)]
struct NextHop {
    wanted: bool,
    /// Since when its first answer has been awaited.
    awaited: Option<Instant>,
    probed: Option<Instant>,
    /// The last address that the kernel learned, and when it lost it.
    learned: Option<(Mac, Option<Instant>)>,
}

#[derive(Default)]
pub struct Resolver {
    hops: HashMap<NeighbourKey, NextHop>,
}

impl Resolver {
    pub fn is_empty(&self) -> bool {
        self.hops.is_empty()
    }

    /// Whether every next hop has answered once, or has had a moment to.
    pub fn is_settled(&self, now: Instant) -> bool {
        self.hops.values().all(|hop| hop.awaited.is_none_or(|since| now >= since + MOMENT))
    }

    /// The address to send to. The next hop is kept resolved until [`Resolver::sweep`] drops it.
    pub fn resolve(&mut self, mirror: &Mirror, key: NeighbourKey, now: Instant) -> Option<Mac> {
        let hop =
            self.hops.entry(key).or_insert(NextHop { awaited: Some(now), ..NextHop::default() });
        let neighbour = mirror.neighbour(key);
        hop.wanted = true;
        hop.awaited.take_if(|_| neighbour.is_some());
        match neighbour {
            Some(Neighbour::Fixed(mac)) => {
                hop.learned = None;
                return mac;
            }
            Some(Neighbour::Reachable(mac) | Neighbour::Unconfirmed(mac)) => {
                hop.learned = Some((mac, None));
            }
            None => {
                if let Some((_, lost @ None)) = &mut hop.learned {
                    *lost = Some(now);
                    hop.probed = None;
                }
                hop.learned.take_if(|(_, lost)| lost.is_some_and(|lost| now >= lost + GRACE));
            }
        }
        hop.learned.map(|(mac, _)| mac)
    }

    /// Forgets the next hops that were not resolved since the last sweep.
    pub fn sweep(&mut self) {
        self.hops.retain(|_, hop| std::mem::take(&mut hop.wanted));
    }

    /// What to ask of the kernel now.
    pub fn probes(&mut self, mirror: &Mirror, now: Instant) -> Vec<(NeighbourKey, Probe)> {
        let due = self.hops.iter_mut().filter_map(|(key, hop)| {
            let (probe, interval) = match mirror.neighbour(*key) {
                Some(Neighbour::Fixed(_)) => return None,
                Some(Neighbour::Reachable(_)) => (Probe::Confirm, CONFIRM_INTERVAL),
                _ => (Probe::Use, PROBE_INTERVAL / 2),
            };
            hop.probed.is_none_or(|probed| now >= probed + interval).then(|| {
                hop.probed = Some(now);
                (*key, probe)
            })
        });
        due.collect()
    }
}

#[cfg(test)]
mod tests {
    use rtnetlink::packet_route::neighbour::NeighbourState::{Failed, Permanent, Reachable};

    use super::super::mirror::tests::{HOP, MAC, neighbour};
    use super::*;

    #[test]
    fn a_lost_neighbour_is_asked_for_at_once_and_used_a_little_longer() {
        let (mut mirror, mut resolver, now) =
            (Mirror::default(), Resolver::default(), Instant::now());
        mirror.apply(neighbour(Reachable));
        assert_eq!(resolver.resolve(&mirror, HOP, now), Some(MAC));
        assert_eq!(resolver.probes(&mirror, now), [(HOP, Probe::Confirm)]);
        assert_eq!(resolver.probes(&mirror, now + PROBE_INTERVAL), []);

        mirror.apply(neighbour(Failed));
        assert_eq!(resolver.resolve(&mirror, HOP, now), Some(MAC));
        assert_eq!(resolver.probes(&mirror, now), [(HOP, Probe::Use)]);
        assert_eq!(resolver.resolve(&mirror, HOP, now + GRACE), None);
    }

    #[test]
    fn a_permanent_entry_is_left_alone_and_not_used_once_removed() {
        let (mut mirror, mut resolver, now) =
            (Mirror::default(), Resolver::default(), Instant::now());
        mirror.apply(neighbour(Permanent));
        assert_eq!(resolver.resolve(&mirror, HOP, now), Some(MAC));
        assert_eq!(resolver.probes(&mirror, now), []);
        mirror.apply(neighbour(Failed));
        assert_eq!(resolver.resolve(&mirror, HOP, now), None);
    }

    #[test]
    fn a_next_hop_that_nobody_asks_for_is_forgotten() {
        let mut resolver = Resolver::default();
        resolver.resolve(&Mirror::default(), HOP, Instant::now());
        resolver.sweep();
        assert!(!resolver.is_empty());
        resolver.sweep();
        assert!(resolver.is_empty());
    }
}
