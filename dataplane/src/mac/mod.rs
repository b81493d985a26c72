//! The MAC table that all workers and all VSIs share.
//!
//! A lookup reads one cache line and takes no lock. A writer locks the home bucket of its key, so
//! one key is never written twice at once. Workers only try the lock, and never wait for it.

#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use bytemuck::Zeroable;
use softpe_channel::{Id, MemberId, VsiId};
use softpe_ports::{Pages, prefetch};
use softpe_wire::Mac;

const WAYS: usize = 4;
/// The table is at most half full, so this many full buckets in a row do not happen by chance.
const MAX_PROBES: usize = 32;
const EMPTY: u64 = 0;
const CLAIMED: u64 = 1;
/// An address may move this often in one window of `1 << WINDOW_BITS` seconds.
const MAX_MOVES: u8 = 10;
const WINDOW_BITS: u32 = 2;

/// A VSI and an address. The top bit keeps it apart from `EMPTY` and `CLAIMED`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Key(u64);

impl Key {
    #[inline(always)]
    pub fn new(vsi: VsiId, mac_bits: u64) -> Self {
        Self(1 << 63 | (vsi.index() as u64) << 48 | mac_bits)
    }

    fn vsi_index(self) -> usize {
        (self.0 >> 48) as usize % VsiId::LIMIT
    }

    pub fn vsi(self) -> VsiId {
        VsiId::new(self.vsi_index()).unwrap_or_default()
    }

    #[inline(always)]
    pub fn mac(self) -> Mac {
        Mac::from_bits(self.0)
    }

    #[inline(always)]
    pub fn is_group(self) -> bool {
        self.0 & 1 != 0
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

#[derive(Zeroable)]
#[repr(C, align(64))]
struct Bucket {
    keys: [AtomicU64; WAYS],
    owners: [AtomicU32; WAYS],
    /// The second in which each was last a source.
    seen: [AtomicU16; WAYS],
    /// The window of the last move in the high four bits, and the moves in it in the low four.
    moves: [AtomicU8; WAYS],
    /// How many keys found this bucket full and went on.
    overflow: AtomicU16,
    locked: AtomicBool,
}

impl Bucket {
    /// Which way holds a key is a coin toss, so it is found without a branch.
    #[inline(always)]
    fn find(&self, key: Key) -> Option<Slot<'_>> {
        let pick = |way, next: usize| {
            std::hint::select_unpredictable(self.keys[next].load(Acquire) == key.0, next, way)
        };
        let way = (1..WAYS).fold(0, pick) % WAYS;
        let before = self.keys[way].load(Acquire);
        let owner = Owner(self.owners[way].load(Acquire));
        // If the way changed hands meanwhile, the owner may be another customer's.
        let held = before == key.0 && self.keys[way].load(Relaxed) == key.0;
        held.then_some(Slot { bucket: self, way, owner })
    }

    fn try_lock(&self) -> Option<Lock<'_>> {
        (!self.locked.swap(true, Acquire)).then(|| Lock(self))
    }
}

struct Lock<'a>(&'a Bucket);

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        self.0.locked.store(false, Release);
    }
}

/// An entry that a lookup found.
#[derive(Clone, Copy)]
pub struct Slot<'a> {
    bucket: &'a Bucket,
    way: usize,
    pub owner: Owner,
}

impl Slot<'_> {
    /// Writes at most once a second, so that the line stays shared between workers.
    #[inline(always)]
    pub fn refresh(self, second: u16) {
        let seen = &self.bucket.seen[self.way % WAYS];
        if seen.load(Relaxed) != second {
            seen.store(second, Relaxed);
        }
    }

    /// Counts a move, and gives how many there have been in this window.
    fn count_move(self, second: u16) -> u8 {
        let moves = &self.bucket.moves[self.way];
        let before = moves.load(Relaxed);
        let count = if before & 0xf0 == window(second) { (before & 0xf) + 1 } else { 1 };
        moves.store(window(second) | count.min(0xf), Relaxed);
        count
    }
}

fn window(second: u16) -> u8 {
    ((second >> WINDOW_BITS) as u8) << 4
}

/// A key whose home bucket is known.
#[derive(Clone, Copy)]
pub struct Probe<'a> {
    pub key: Key,
    home: &'a Bucket,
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

pub struct MacTable {
    buckets: Pages<Bucket>,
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
            buckets: Pages::dense((capacity * 2 / WAYS).max(MAX_PROBES))?,
            seeds: [random.hash_one(0), random.hash_one(1) | 1],
            capacity: u32::try_from(capacity).map_err(|_| io::ErrorKind::OutOfMemory)?,
            counts: Pages::sparse(VsiId::LIMIT + 1)?,
        })
    }

    pub fn buckets(&self) -> usize {
        self.buckets.len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.buckets) + size_of_val(&*self.counts)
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
    fn home(&self, key: Key) -> usize {
        let product = u128::from(key.0 ^ self.seeds[0]) * u128::from(self.seeds[1]);
        // One round leaves runs of addresses in clumps under some seeds.
        let hash = (product as u64 ^ (product >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((u128::from(hash) * self.buckets.len() as u128) >> 64) as usize
    }

    /// The buckets in which `key` may be, in order.
    fn path(&self, key: Key) -> impl Iterator<Item = &Bucket> {
        let (before, after) = self.buckets.split_at(self.home(key));
        after.iter().chain(before).take(MAX_PROBES)
    }

    #[inline(always)]
    pub fn probe(&self, key: Key) -> Probe<'_> {
        Probe { key, home: &self.buckets[self.home(key)] }
    }

    #[inline(always)]
    pub fn find<'a>(&'a self, probe: Probe<'a>) -> Option<Slot<'a>> {
        match probe.home.find(probe.key) {
            Some(slot) => Some(slot),
            None => self.find_beyond_home(probe.key),
        }
    }

    #[cold]
    #[inline(never)]
    fn find_beyond_home(&self, key: Key) -> Option<Slot<'_>> {
        for bucket in self.path(key) {
            let slot = bucket.find(key);
            if slot.is_some() || bucket.overflow.load(Relaxed) == 0 {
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
        let Some(_lock) = probe.home.try_lock() else { return Outcome::Contended };
        let Some(slot) = self.find(probe) else {
            return self.insert(probe.key, owner, second, limit);
        };
        let outcome = match slot.owner {
            held if held == owner => Outcome::Known,
            held if !current(held) => {
                slot.bucket.moves[slot.way].store(0, Relaxed);
                Outcome::Learned
            }
            held => match slot.count_move(second) {
                ..=MAX_MOVES => Outcome::Moved(held),
                count => return Outcome::Damped { held, first: count == MAX_MOVES + 1 },
            },
        };
        slot.refresh(second);
        slot.bucket.owners[slot.way].store(owner.0, Release);
        outcome
    }

    fn insert(&self, key: Key, owner: Owner, second: u16, limit: u32) -> Outcome {
        let reserve = |count: &AtomicU32, limit| {
            count.fetch_update(Relaxed, Relaxed, |held| (held < limit).then_some(held + 1)).is_ok()
        };
        let count = &self.counts[key.vsi_index()];
        if !reserve(count, limit) {
            return Outcome::OverLimit;
        }
        if reserve(self.total(), self.capacity) {
            let claim = |way: &AtomicU64| {
                way.load(Relaxed) == EMPTY
                    && way.compare_exchange(EMPTY, CLAIMED, Acquire, Relaxed).is_ok()
            };
            for (distance, bucket) in self.path(key).enumerate() {
                let Some(way) = bucket.keys.iter().position(claim) else { continue };
                for passed in self.path(key).take(distance) {
                    passed.overflow.fetch_add(1, Relaxed);
                }
                bucket.seen[way].store(second, Relaxed);
                bucket.moves[way].store(0, Relaxed);
                bucket.owners[way].store(owner.0, Release);
                bucket.keys[way].store(key.0, Release);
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
        let _lock = probe.home.try_lock()?;
        let Some(slot) = self.find(probe).filter(|slot| doomed(*slot)) else { return Some(false) };
        slot.bucket.keys[slot.way].store(EMPTY, Release);
        for passed in self.path(key).take_while(|bucket| !std::ptr::eq(*bucket, slot.bucket)) {
            passed.overflow.fetch_sub(1, Relaxed);
        }
        self.counts[key.vsi_index()].fetch_sub(1, Relaxed);
        self.total().fetch_sub(1, Relaxed);
        Some(true)
    }

    fn slots(&self, buckets: Range<usize>) -> impl Iterator<Item = (Key, Slot<'_>)> {
        self.buckets[buckets].iter().flat_map(|bucket| {
            let keys = bucket.keys.iter().map(|key| Key(key.load(Relaxed)));
            keys.filter(|key| key.0 > CLAIMED).filter_map(|key| Some((key, bucket.find(key)?)))
        })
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
    ) -> usize {
        let mut removed = 0;
        for (key, slot) in self.slots(buckets) {
            // Windows repeat, so an old count must go before its number comes round again.
            let moves = &slot.bucket.moves[slot.way];
            let stale =
                |moves: u8| moves != 0 && (window(second).wrapping_sub(moves & 0xf0) as i8) > 0;
            if stale(moves.load(Relaxed)) {
                moves.store(0, Relaxed);
            }
            let is_doomed = |slot: Slot<'_>| doomed(Record::of(key, slot, second));
            while is_doomed(slot) {
                if let Some(gone) = self.try_remove(key, is_doomed) {
                    removed += usize::from(gone);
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
        let age = second.wrapping_sub(slot.bucket.seen[slot.way].load(Relaxed));
        // A worker's clock may have been read later than `second` was.
        Self { key, owner: slot.owner, age: if age > u16::MAX - 1024 { 0 } else { age } }
    }
}
