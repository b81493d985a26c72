//! Which services share a tunnel (RFC 7117 section 10).
//!
//! If each service on a tunnel floods one frame, each leaf gets them all. Those of services that it
//! lacks are unwanted. The fewest tunnels within a bound on their share is a set partitioning
//! problem, so this is a greedy search, which starts from where the services are.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use hashbrown::HashMap;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// In percent, on each tunnel.
    pub unwanted: u8,
    /// At least 1. It goes before the bound.
    pub trees: usize,
}

pub(super) struct Service<'a> {
    pub members: &'a [Ipv4Addr],
    pub tunnel: Option<usize>,
}

/// Gives a tunnel to each service that has members and none yet, and moves no other.
pub(super) fn place(services: &[Service], limits: Limits) -> Vec<Option<usize>> {
    let search = Search::new(services, limits);
    let tunnels = search.number(&search.placed());
    tunnels.into_iter().zip(services).map(|(new, service)| service.tunnel.or(new)).collect()
}

/// Gives each service that has members its tunnel. None moves unless that is a gain.
pub(super) fn regroup(services: &[Service], limits: Limits) -> Vec<Option<usize>> {
    let search = Search::new(services, limits);
    let (old, mut new, mut loose) = (search.placed(), Vec::new(), Vec::new());
    for group in &old {
        new.push(search.trim(group, &mut loose));
    }
    search.pack(&mut new, loose);
    while search.dissolve_some(&mut new) {}
    search.cap(&mut new, |_| true);

    // Where the cap keeps the bound out of reach, a small gain is not worth the moves.
    let [was, is] = [&old, &new].map(|groups| (search.excess(groups), groups.len()));
    let is_gain = old.len() > limits.trees || is < was && is.0 * 10 <= was.0 * 9;
    search.number(if is_gain { &new } else { &old })
}

#[derive(Clone, Default)]
struct Group {
    services: Vec<usize>,
    /// A bit for each PE.
    leaves: Vec<u64>,
    load: Load,
}

#[derive(Clone, Copy, Default)]
struct Load {
    services: u64,
    leaves: u64,
    /// The sum of the services' members.
    wanted: u64,
}

impl Load {
    fn unwanted(self) -> u64 {
        self.services * self.leaves - self.wanted
    }

    /// In hundredths of a frame.
    fn excess(self, limits: Limits) -> u64 {
        let allowed = u64::from(limits.unwanted) * self.services * self.leaves;
        (100 * self.unwanted()).saturating_sub(allowed)
    }
}

impl Group {
    fn load_with(&self, other: &Self) -> Load {
        let both = self.leaves.iter().zip(&other.leaves);
        let shared: u64 = both.map(|(a, b)| u64::from((a & b).count_ones())).sum();
        Load {
            services: self.load.services + other.load.services,
            leaves: self.load.leaves + other.load.leaves - shared,
            wanted: self.load.wanted + other.load.wanted,
        }
    }

    fn add(&mut self, other: &Self) {
        self.load = self.load_with(other);
        self.leaves.resize(other.leaves.len(), 0);
        self.leaves.iter_mut().zip(&other.leaves).for_each(|(ours, theirs)| *ours |= theirs);
        self.services.extend(&other.services);
    }
}

struct Search<'a> {
    services: &'a [Service<'a>],
    limits: Limits,
    /// Each service as a group.
    alone: Vec<Group>,
}

impl<'a> Search<'a> {
    fn new(services: &'a [Service], limits: Limits) -> Self {
        let mut bits = HashMap::new();
        let mut bit = |pe: &Ipv4Addr| {
            let next = bits.len();
            *bits.entry(*pe).or_insert(next)
        };
        let sets = services.iter().map(|it| Vec::from_iter(it.members.iter().map(&mut bit)));
        let sets = Vec::from_iter(sets);
        let group = |(index, set): (usize, Vec<usize>)| {
            let (mut leaves, size) = (vec![0; bits.len().div_ceil(64)], set.len() as u64);
            set.into_iter().for_each(|bit| leaves[bit / 64] |= 1 << (bit % 64));
            let load = Load { services: 1, leaves: size, wanted: size };
            Group { services: vec![index], leaves, load }
        };
        Self { services, limits, alone: sets.into_iter().enumerate().map(group).collect() }
    }

    fn fits(&self, load: Load) -> bool {
        load.excess(self.limits) == 0
    }

    fn excess(&self, groups: &[Group]) -> u64 {
        groups.iter().map(|group| group.load.excess(self.limits)).sum()
    }

    /// The groups as they are, with the services that have none added.
    fn placed(&self) -> Vec<Group> {
        let (mut groups, mut loose) = (BTreeMap::<_, Group>::new(), Vec::new());
        for (index, service) in self.services.iter().enumerate() {
            match service.tunnel {
                _ if service.members.is_empty() => {}
                Some(tunnel) => groups.entry(tunnel).or_default().add(&self.alone[index]),
                None => loose.push(index),
            }
        }
        let mut groups = Vec::from_iter(groups.into_values());
        self.pack(&mut groups, loose);
        self.cap(&mut groups, |group| self.services[group.services[0]].tunnel.is_none());
        groups
    }

    /// The group whose unwanted frames grow least by taking `new`, of those that `suit`.
    fn nearest(groups: &[Group], new: &Group, suit: impl Fn(usize, Load) -> bool) -> Option<usize> {
        let loads = groups.iter().map(|group| group.load_with(new)).enumerate();
        let loads = loads.filter(|&(at, load)| suit(at, load));
        loads.min_by_key(|&(at, load)| load.unwanted() - groups[at].load.unwanted()).map(|it| it.0)
    }

    /// Puts each service where it fits best, or in a new group. The largest go first, and equal
    /// ones together.
    fn pack(&self, groups: &mut Vec<Group>, mut loose: Vec<usize>) {
        loose.sort_by_key(|&it| (Reverse(self.alone[it].load.leaves), &self.alone[it].leaves));
        for new in loose.into_iter().map(|index| &self.alone[index]) {
            match Self::nearest(groups, new, |_, load| self.fits(load)) {
                Some(at) => groups[at].add(new),
                None => groups.push(new.clone()),
            }
        }
    }

    /// As much of a group as is within the bound. The rest is added to `loose`.
    fn trim(&self, group: &Group, loose: &mut Vec<usize>) -> Group {
        if self.fits(group.load) {
            return group.clone();
        }
        let mut parts = Vec::new();
        self.pack(&mut parts, group.services.clone());
        parts.sort_by_key(|part| part.load.services);
        let mut kept = parts.pop().unwrap_or_default();
        for index in parts.into_iter().flat_map(|part| part.services) {
            match self.fits(kept.load_with(&self.alone[index])) {
                true => kept.add(&self.alone[index]),
                false => loose.push(index),
            }
        }
        kept
    }

    /// Ends each group that the others have room for, the smallest first. Says whether any ended.
    fn dissolve_some(&self, groups: &mut Vec<Group>) -> bool {
        // In an order that does not depend on how they came about, so that a next search agrees.
        groups.iter_mut().for_each(|group| group.services.sort_unstable());
        groups.sort_by_key(|group| (Reverse(group.load.services), group.services[0]));
        let count = groups.len();
        for at in (0..count).rev() {
            let group = groups.remove(at);
            let singly = group.services.iter().map(|index| &self.alone[*index]);
            let is_ended = self.absorb(groups, [&group])
                || group.services.len() > 1 && self.absorb(groups, singly);
            if !is_ended {
                groups.insert(at, group);
            }
        }
        groups.len() < count
    }

    /// Adds all of `parts` to the groups within the bound, or none.
    fn absorb<'g>(&self, groups: &mut [Group], parts: impl IntoIterator<Item = &'g Group>) -> bool {
        let mut before = BTreeMap::new();
        for part in parts {
            let Some(at) = Self::nearest(groups, part, |_, load| self.fits(load)) else {
                before.into_iter().for_each(|(at, group)| groups[at] = group);
                return false;
            };
            before.entry(at).or_insert_with(|| groups[at].clone());
            groups[at].add(part);
        }
        true
    }

    /// Merges the smallest groups that `may_move` into their nearest, until there are few enough.
    fn cap(&self, groups: &mut Vec<Group>, may_move: impl Fn(&Group) -> bool) {
        while groups.len() > self.limits.trees {
            let movable = groups.iter().enumerate().filter(|(_, group)| may_move(group));
            let Some((from, _)) = movable.min_by_key(|(_, it)| it.load.services) else { return };
            let Some(to) = Self::nearest(groups, &groups[from], |at, _| at != from) else { return };
            let group = groups[from].clone();
            groups[to].add(&group);
            groups.remove(from);
        }
    }

    /// Each tunnel goes to the group that has the most of its services, and new ones come lowest first.
    fn number(&self, groups: &[Group]) -> Vec<Option<usize>> {
        let mut stays = BTreeMap::<_, usize>::new();
        for (at, group) in groups.iter().enumerate() {
            for tunnel in group.services.iter().filter_map(|it| self.services[*it].tunnel) {
                *stays.entry((tunnel, at)).or_default() += 1;
            }
        }
        let mut stays = Vec::from_iter(stays);
        stays.sort_by_key(|(_, count)| Reverse(*count));
        let (mut numbers, mut taken) = (vec![None; groups.len()], BTreeSet::new());
        for ((tunnel, at), _) in stays {
            if numbers[at].is_none() && taken.insert(tunnel) {
                numbers[at] = Some(tunnel);
            }
        }
        let mut free = (0..).filter(|tunnel| !taken.contains(tunnel));
        let mut tunnels = vec![None; self.services.len()];
        for (group, number) in groups.iter().zip(numbers) {
            let number = number.or_else(|| free.next());
            group.services.iter().for_each(|index| tunnels[*index] = number);
        }
        tunnels
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Tunnels = Vec<Option<usize>>;

    fn pes(numbers: impl IntoIterator<Item = u32>) -> Vec<Ipv4Addr> {
        numbers.into_iter().map(Ipv4Addr::from).collect()
    }

    fn services<'a>(members: &'a [Vec<Ipv4Addr>], old: &[Option<usize>]) -> Vec<Service<'a>> {
        let tunnels = old.iter().copied().chain(std::iter::repeat(None));
        members.iter().zip(tunnels).map(|(members, tunnel)| Service { members, tunnel }).collect()
    }

    fn run(
        members: &[Vec<Ipv4Addr>],
        old: &[Option<usize>],
        unwanted: u8,
        trees: usize,
    ) -> Tunnels {
        regroup(&services(members, old), Limits { unwanted, trees })
    }

    /// The members of each service on each tunnel.
    fn groups<'a>(members: &'a [Vec<Ipv4Addr>], tunnels: &Tunnels) -> Vec<Vec<&'a Vec<Ipv4Addr>>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (members, tunnel) in members.iter().zip(tunnels) {
            groups.entry(tunnel.unwrap()).or_default().push(members);
        }
        groups.into_values().collect()
    }

    /// Counts frame by frame.
    fn is_within(group: &[&Vec<Ipv4Addr>], percent: u8) -> bool {
        let leaves = BTreeSet::from_iter(group.iter().copied().flatten());
        let frames = group.iter().flat_map(|of| leaves.iter().map(|leaf| of.contains(leaf)));
        let unwanted = frames.filter(|is_wanted| !is_wanted).count();
        100 * unwanted <= usize::from(percent) * group.len() * leaves.len()
    }

    #[test]
    fn a_thousand_services_fall_into_their_regions_and_one_that_changes_moves_alone() {
        // Each has 100 of the 105 PEs of one of ten regions.
        let service = |n: u32| pes((0..100).map(|pe| n % 10 * 105 + (n / 10 + pe) % 105));
        let mut members = Vec::from_iter((0..1000).map(service));
        let old = run(&members, &[], 5, 64);
        assert_eq!(groups(&members, &old).len(), 10);
        assert!((0..1000).all(|n| old[n] == old[n % 10]));

        members[503] = service(7);
        let mut wanted = old.clone();
        wanted[503] = old[7];
        assert_eq!(run(&members, &old, 5, 64), wanted);
    }

    #[test]
    fn the_cap_goes_before_the_bound_and_joins_the_nearest() {
        let members = [pes(0..10), pes(20..30), pes(0..9), pes(20..29)];
        assert_eq!(groups(&members, &run(&members, &[], 0, 4)).len(), 4);
        let two = run(&members, &[], 0, 2);
        assert!(two[0] == two[2] && two[1] == two[3] && two[0] != two[1], "{two:?}");
    }

    #[test]
    fn a_service_without_members_gets_no_tunnel() {
        assert_eq!(run(&[pes([]), pes([1])], &[Some(0)], 0, 1), [None, Some(0)]);
    }

    #[test]
    fn limits_hold_and_no_two_tunnels_could_be_one() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (count, percent, cap) = (random.usize(1..14), random.u8(..60), random.usize(1..5));
            let service = |_| {
                let members = BTreeSet::from_iter((0..random.u8(1..7)).map(|_| random.u32(..7)));
                (pes(members), Some(random.usize(..7)).filter(|tunnel| *tunnel < 5))
            };
            let (members, old): (Vec<_>, Tunnels) = (0..count).map(service).unzip();
            let new = run(&members, &old, percent, usize::MAX);
            let all = groups(&members, &new);
            for (at, group) in all.iter().enumerate() {
                let fits_with = |other: &Vec<_>| is_within(&[&other[..], group].concat(), percent);
                assert!(is_within(group, percent) && !all[..at].iter().any(fits_with), "{seed}");
            }
            assert_eq!(run(&members, &new, percent, usize::MAX), new, "{seed}");
            assert!(groups(&members, &run(&members, &old, percent, cap)).len() <= cap, "{seed}");

            let placed = place(&services(&members, &old), Limits { unwanted: percent, trees: cap });
            let count = |tunnels: &Tunnels| BTreeSet::from_iter(tunnels.iter().flatten()).len();
            assert!(count(&placed) <= cap.max(count(&old)), "{seed}");
            assert!(old.iter().zip(placed).all(|(old, new)| new.is_some() && old.or(new) == new));
        }
    }
}
