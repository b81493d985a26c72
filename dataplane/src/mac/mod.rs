//! The MAC table that all workers and all VSIs share.
//!
//! A lookup reads one cache line and takes no lock. A writer locks the home bucket of its key, so
//! one key is never written twice at once. Workers only try the lock, and never wait for it.

mod bucket;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use softpe_channel::{Id, MemberId, VsiId};
use softpe_ports::{Pages, prefetch, prefetch_at};
use softpe_wire::Mac;

pub use self::bucket::Slot;
use self::bucket::{Bucket, WAYS, Way};

/// The table is at most half full, so this many full buckets in a row do not happen by chance.
const MAX_PROBES: usize = 32;
const _: () = assert!(MAX_PROBES * WAYS <= u8::MAX as usize, "an overflow count is one byte");
/// An address may move this often in one window of four seconds.
const MAX_MOVES: u8 = 10;

/// An address and a VSI. A bit between them keeps it apart from the marks of a way without a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Key(u64);

impl Key {
    #[inline(always)]
    pub fn new(vsi: VsiId, mac_bits: u64) -> Self {
        Self(mac_bits << 16 | 1 << 15 | vsi.index() as u64)
    }

    fn vsi_index(self) -> usize {
        self.0 as usize % VsiId::LIMIT
    }

    pub fn vsi(self) -> VsiId {
        VsiId::new(self.vsi_index()).unwrap_or_default()
    }

    #[inline(always)]
    pub fn mac(self) -> Mac {
        Mac::from_bits(self.0 >> 16)
    }

    #[inline(always)]
    pub fn is_group(self) -> bool {
        self.0 & 1 << 16 != 0
    }
}

/// A member, and which generation of it. To flush a member is to start its next generation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Owner(u32);

impl Owner {
    const MEMBER_BITS: u32 = 20;

    pub fn first(index: usize) -> Self {
        const { assert!(MemberId::LIMIT <= 1 << Self::MEMBER_BITS) };
        Self(index as u32)
    }

    pub fn next_generation(self) -> Self {
        Self(self.0.wrapping_add(1 << Self::MEMBER_BITS))
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as usize % (1 << Self::MEMBER_BITS)
    }

    pub fn member(self) -> MemberId {
        MemberId::new(self.index()).unwrap_or_default()
    }
}

/// A key, and the way of its home bucket that it takes if that is free.
#[derive(Clone, Copy)]
pub struct Probe<'a> {
    pub key: Key,
    home: &'a Way,
}

impl Probe<'_> {
    #[inline(always)]
    pub fn prefetch(self) {
        prefetch(self.home);
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Known,
    Learned,
    Moved(Owner),
    Damped { held: Owner, first: bool },
    OverLimit,
    TableFull,
    Contended,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Record {
    pub key: Key,
    pub owner: Owner,
    /// Seconds since it was last a source.
    pub age: u16,
}

/// What it takes to find a key's home.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    ways: &'a [Way],
    seeds: [u64; 2],
}

impl<'a> Lookup<'a> {
    #[inline(always)]
    fn home(self, key: Key) -> usize {
        let product = u128::from(key.0) * u128::from(self.seeds[0]);
        // One round leaves runs of addresses in clumps under some seeds.
        let hash = (product as u64 ^ (product >> 64) as u64).wrapping_mul(self.seeds[1]);
        ((u128::from(hash) * self.ways.len() as u128) >> 64) as usize
    }

    #[inline(always)]
    pub fn probe(self, key: Key) -> Probe<'a> {
        Probe { key, home: &self.ways[self.home(key)] }
    }

    #[inline(always)]
    fn bucket(self, probe: Probe<'_>) -> Bucket<'a> {
        let offset = std::ptr::from_ref(probe.home).addr() - self.ways.as_ptr().addr();
        Bucket(&self.ways.as_chunks().0[offset / size_of::<[Way; WAYS]>()])
    }

    /// Says whether a key that is not at home may be further on, and asks for the next bucket.
    #[inline(always)]
    pub fn prefetch_beyond_home(self, probe: Probe<'_>) -> bool {
        let home = self.bucket(probe);
        prefetch_at(home.0, WAYS);
        home.overflow().load(Relaxed) != 0
    }

    /// Finds all but the few keys that their home bucket had no room for.
    #[inline(always)]
    pub fn find_at_home(self, probe: Probe<'a>) -> Option<Slot<'a>> {
        match probe.home.holding(probe.key) {
            Some(slot) => Some(slot),
            None => {
                unlikely();
                self.bucket(probe).find(probe.key)
            }
        }
    }
}

/// Keeps the branch that calls it out of the straight path.
#[cold]
fn unlikely() {}

pub struct MacTable {
    ways: Pages<Way>,
    /// Customers choose the keys, so they must not be able to choose the buckets.
    seeds: [u64; 2],
    capacity: u32,
    /// Entries by VSI, and last the sum. Those of a past generation count until they are swept.
    counts: Pages<AtomicU32>,
}

impl MacTable {
    pub fn new(capacity: usize) -> io::Result<Self> {
        let random = RandomState::new();
        Ok(Self {
            ways: Pages::dense((capacity * 2 / WAYS).max(MAX_PROBES) * WAYS)?,
            seeds: [random.hash_one(0) | 1, random.hash_one(1) | 1],
            capacity: u32::try_from(capacity).map_err(|_| io::ErrorKind::OutOfMemory)?,
            counts: Pages::sparse(VsiId::LIMIT + 1)?,
        })
    }

    pub fn buckets(&self) -> usize {
        self.ways.len() / WAYS
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.ways) + size_of_val(&*self.counts)
    }

    pub fn count(&self, vsi: VsiId) -> u32 {
        self.counts[vsi.index()].load(Relaxed)
    }

    pub fn is_empty(&self) -> bool {
        self.total().load(Relaxed) == 0
    }

    fn total(&self) -> &AtomicU32 {
        &self.counts[VsiId::LIMIT]
    }

    #[inline(always)]
    pub fn view(&self) -> Lookup<'_> {
        Lookup { ways: &self.ways, seeds: self.seeds }
    }

    fn home(&self, key: Key) -> usize {
        self.view().home(key) / WAYS
    }

    /// The buckets in which `key` may be, in order.
    fn path(&self, key: Key) -> impl Iterator<Item = Bucket<'_>> {
        let (before, after) = self.ways.as_chunks().0.split_at(self.home(key));
        after.iter().chain(before).take(MAX_PROBES).map(Bucket)
    }

    #[inline(always)]
    pub fn probe(&self, key: Key) -> Probe<'_> {
        self.view().probe(key)
    }

    #[inline(always)]
    pub fn find<'a>(&'a self, probe: Probe<'a>) -> Option<Slot<'a>> {
        probe.home.holding(probe.key).or_else(|| self.find_elsewhere(probe))
    }

    #[cold]
    #[inline(never)]
    fn find_elsewhere<'a>(&'a self, probe: Probe<'a>) -> Option<Slot<'a>> {
        let home = self.view().bucket(probe);
        let overflowed = || home.overflow().load(Relaxed) != 0;
        home.find(probe.key).or_else(|| overflowed().then(|| self.find_beyond_home(probe.key))?)
    }

    #[cold]
    #[inline(never)]
    fn find_beyond_home(&self, key: Key) -> Option<Slot<'_>> {
        for bucket in self.path(key) {
            let slot = bucket.find(key);
            if slot.is_some() || bucket.overflow().load(Relaxed) == 0 {
                return slot;
            }
        }
        None
    }

    /// Gives an address to `owner`. An entry whose owner is not `current` is as good as absent.
    pub fn learn(
        &self,
        probe: Probe<'_>,
        owner: Owner,
        second: u16,
        limit: u32,
        current: impl Fn(Owner) -> bool,
    ) -> Outcome {
        let Some(_lock) = self.view().bucket(probe).try_lock() else { return Outcome::Contended };
        let Some(slot) = self.find(probe) else {
            return self.insert(probe, owner, second, limit);
        };
        let outcome = match slot.owner {
            held if held == owner => Outcome::Known,
            held if !current(held) => {
                slot.forget_moves();
                Outcome::Learned
            }
            held => match slot.count_move(second) {
                ..=MAX_MOVES => Outcome::Moved(held),
                count => return Outcome::Damped { held, first: count == MAX_MOVES + 1 },
            },
        };
        slot.refresh(second);
        slot.give_to(owner);
        outcome
    }

    fn insert(&self, probe: Probe<'_>, owner: Owner, second: u16, limit: u32) -> Outcome {
        let key = probe.key;
        let reserve = |count: &AtomicU32, limit| {
            count.fetch_update(Relaxed, Relaxed, |held| (held < limit).then_some(held + 1)).is_ok()
        };
        let count = &self.counts[key.vsi_index()];
        if !reserve(count, limit) {
            return Outcome::OverLimit;
        }
        if reserve(self.total(), self.capacity) {
            if probe.home.claim() {
                probe.home.fill(key, owner, second);
                return Outcome::Learned;
            }
            for (distance, bucket) in self.path(key).enumerate() {
                let Some(way) = bucket.0.iter().find(|way| way.claim()) else { continue };
                for passed in self.path(key).take(distance) {
                    passed.overflow().fetch_add(1, Relaxed);
                }
                way.fill(key, owner, second);
                return Outcome::Learned;
            }
            self.total().fetch_sub(1, Relaxed);
        }
        count.fetch_sub(1, Relaxed);
        Outcome::TableFull
    }

    /// Removes `key` if `doomed` says so under the lock. `None` if the lock is taken.
    pub fn try_remove(&self, key: Key, doomed: impl FnOnce(Slot<'_>) -> bool) -> Option<bool> {
        let probe = self.probe(key);
        let _lock = self.view().bucket(probe).try_lock()?;
        let Some(slot) = self.find(probe).filter(|slot| doomed(*slot)) else { return Some(false) };
        slot.empty();
        for passed in self.path(key).take_while(|bucket| !bucket.contains(slot)) {
            passed.overflow().fetch_sub(1, Relaxed);
        }
        self.counts[key.vsi_index()].fetch_sub(1, Relaxed);
        self.total().fetch_sub(1, Relaxed);
        Some(true)
    }

    /// Removes `key` if it is a member's. Not for workers: it waits.
    pub fn forget(&self, key: Key, member: MemberId) {
        while self.try_remove(key, |slot| slot.owner.member() == member).is_none() {
            std::thread::yield_now();
        }
    }

    fn slots(&self, buckets: Range<usize>) -> impl Iterator<Item = (Key, Slot<'_>)> {
        self.ways[buckets.start * WAYS..buckets.end * WAYS].iter().filter_map(Way::entry)
    }

    pub fn records(&self, second: u16) -> impl Iterator<Item = Record> {
        self.slots(0..self.buckets()).map(move |(key, slot)| Record::of(key, slot, second))
    }

    /// Removes the `doomed` entries of some buckets, and counts them. Not for workers: it waits.
    pub fn sweep(
        &self,
        buckets: Range<usize>,
        second: u16,
        doomed: impl Fn(Record) -> bool,
        mut on_removal: impl FnMut(Record),
    ) -> usize {
        let mut removed = 0;
        for (key, slot) in self.slots(buckets) {
            slot.forget_old_moves(second);
            let is_doomed = |slot: Slot<'_>| doomed(Record::of(key, slot, second));
            while is_doomed(slot) {
                let record = Record::of(key, slot, second);
                if let Some(gone) = self.try_remove(key, is_doomed) {
                    if gone {
                        removed += 1;
                        on_removal(record);
                    }
                    break;
                }
                std::thread::yield_now();
            }
        }
        removed
    }
}

impl Record {
    fn of(key: Key, slot: Slot<'_>, second: u16) -> Self {
        let age = second.wrapping_sub(slot.seen());
        // A worker's clock may have been read later than `second` was.
        Self { key, owner: slot.owner, age: if age > u16::MAX - 1024 { 0 } else { age } }
    }
}
