//! One cache line of the MAC table.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use bytemuck::Zeroable;

use super::{Key, Owner};

pub const WAYS: usize = 4;
const EMPTY: u64 = 0;
const CLAIMED: u64 = 1;
/// Moves are counted in windows of `1 << WINDOW_BITS` seconds.
const WINDOW_BITS: u32 = 2;

#[derive(Zeroable)]
#[repr(C, align(16))]
pub struct Way {
    key: AtomicU64,
    owner: AtomicU32,
    /// The second in which it was last a source.
    seen: AtomicU16,
    /// The window of the last move in the high four bits, and the moves in it in the low four.
    moves: AtomicU8,
    /// The bucket's: see [`Bucket::overflow`] and [`Bucket::try_lock`].
    spare: AtomicU8,
}

impl Way {
    #[inline(always)]
    pub fn holding(&self, key: Key) -> Option<Slot<'_>> {
        if self.key.load(Acquire) != key.0 {
            return None;
        }
        let owner = Owner(self.owner.load(Acquire));
        // If the way changed hands meanwhile, the owner may be another customer's.
        (self.key.load(Relaxed) == key.0).then_some(Slot { way: self, owner })
    }

    /// Takes the way if it is free. Nobody finds it until it is filled.
    pub fn claim(&self) -> bool {
        self.key.load(Relaxed) == EMPTY
            && self.key.compare_exchange(EMPTY, CLAIMED, Acquire, Relaxed).is_ok()
    }

    pub fn fill(&self, key: Key, owner: Owner, second: u16) {
        self.seen.store(second, Relaxed);
        self.moves.store(0, Relaxed);
        self.owner.store(owner.0, Release);
        self.key.store(key.0, Release);
    }

    pub fn entry(&self) -> Option<(Key, Slot<'_>)> {
        let key = Some(Key(self.key.load(Relaxed))).filter(|key| key.0 > CLAIMED)?;
        Some((key, self.holding(key)?))
    }
}

/// It starts a cache line, because the table does.
#[derive(Clone, Copy)]
pub struct Bucket<'a>(pub &'a [Way; WAYS]);

impl<'a> Bucket<'a> {
    /// Which way holds a key is a coin toss, so it is found without a branch.
    #[inline(always)]
    pub fn find(self, key: Key) -> Option<Slot<'a>> {
        let [first, others @ ..] = self.0;
        let pick = |way, next: &'a Way| {
            std::hint::select_unpredictable(next.key.load(Relaxed) == key.0, next, way)
        };
        others.iter().fold(first, pick).holding(key)
    }

    pub fn contains(self, slot: Slot<'_>) -> bool {
        self.0.as_ptr_range().contains(&std::ptr::from_ref(slot.way))
    }

    /// How many keys found this bucket full and went on.
    pub fn overflow(self) -> &'a AtomicU8 {
        &self.0[0].spare
    }

    pub fn try_lock(self) -> Option<Lock<'a>> {
        let flag = &self.0[1].spare;
        (flag.swap(1, Acquire) == 0).then(|| Lock(flag))
    }
}

pub struct Lock<'a>(&'a AtomicU8);

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        self.0.store(0, Release);
    }
}

/// An entry that a lookup found.
#[derive(Clone, Copy)]
pub struct Slot<'a> {
    way: &'a Way,
    pub owner: Owner,
}

impl Slot<'_> {
    /// Writes at most once a second, so that the line stays shared between workers.
    #[inline(always)]
    pub fn refresh(self, second: u16) {
        if self.seen() != second {
            self.way.seen.store(second, Relaxed);
        }
    }

    #[inline(always)]
    pub(super) fn seen(self) -> u16 {
        self.way.seen.load(Relaxed)
    }

    pub(super) fn give_to(self, owner: Owner) {
        self.way.owner.store(owner.0, Release);
    }

    pub(super) fn empty(self) {
        self.way.key.store(EMPTY, Release);
    }

    /// Counts a move, and gives how many there have been in this window.
    pub(super) fn count_move(self, second: u16) -> u8 {
        let before = self.way.moves.load(Relaxed);
        let count = if before & 0xf0 == window(second) { (before & 0xf) + 1 } else { 1 };
        self.way.moves.store(window(second) | count.min(0xf), Relaxed);
        count
    }

    pub(super) fn forget_moves(self) {
        self.way.moves.store(0, Relaxed);
    }

    /// Windows repeat, so an old count must go before its number comes round again.
    pub(super) fn forget_old_moves(self, second: u16) {
        let moves = self.way.moves.load(Relaxed);
        if moves != 0 && (window(second).wrapping_sub(moves & 0xf0) as i8) > 0 {
            self.forget_moves();
        }
    }
}

fn window(second: u16) -> u8 {
    ((second >> WINDOW_BITS) as u8) << 4
}
