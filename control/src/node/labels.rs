//! The labels that protocols give out.
//!
//! A frame with a label that has changed its meaning would reach the wrong customer. So a freed
//! label is held back, one that has been static is never given out, and each run takes labels that
//! follow on from the previous run's.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};
use softpe_wire::Label;

use crate::config::{LabelRange, Signalling};

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("every label from {} to {} is in use or held back; widen `label-range`", .0.first, .0.last)]
pub(crate) struct Exhausted(LabelRange);

/// Lets a label's owner have it back. It expires before anyone else can have been given the label.
pub(crate) struct Receipt {
    label: Label,
    expiry: Instant,
}

impl Receipt {
    pub fn label(&self) -> Label {
        self.label
    }

    pub fn expiry(&self) -> Instant {
        self.expiry
    }
}

pub(crate) struct LabelPool {
    range: LabelRange,
    hold_back: Duration,
    /// The next label that this run has not used. Freed ones go first, so it moves little.
    cursor: u32,
    /// How far the cursor is from having been all round the range.
    untried: u32,
    /// Labels in use, and freed ones with the end of their hold-back.
    taken: HashMap<Label, Option<Instant>>,
    freed: BTreeSet<(Instant, Label)>,
    /// A peer's file may name these for ever, whatever ours says now.
    ever_static: HashSet<Label>,
    /// Those that a border honours, and those of them that have been freed since.
    granted: HashSet<Label>,
    lapsed: Vec<Label>,
    is_short: bool,
    /// The range has changed during a shortage.
    is_moved: bool,
    /// A search for a block has failed, and no label has come back since.
    lacks_block: bool,
}

impl LabelPool {
    pub(super) fn new(bookmark: u32) -> Self {
        let (range, hold_back, taken, freed, ever_static) = Default::default();
        Self {
            range,
            hold_back,
            cursor: bookmark,
            untried: 0,
            taken,
            freed,
            ever_static,
            granted: HashSet::new(),
            lapsed: Vec::new(),
            is_short: false,
            is_moved: false,
            lacks_block: false,
        }
    }

    pub(super) fn configure(&mut self, signalling: &Signalling, fixed: Vec<Label>) {
        self.is_moved |= self.is_short && self.range != signalling.label_range;
        (self.range, self.lacks_block) = (signalling.label_range, false);
        // Sessions keep the timers that they began with.
        self.hold_back = self.hold_back.max(signalling.label_hold_back());
        self.ever_static.extend(fixed);
        let (first, last) = (self.range.first.get(), self.range.last.get());
        self.untried = last - first + 1;
        if !(first..=last).contains(&self.cursor) {
            self.cursor = first + self.cursor % self.untried;
        }
    }

    pub(super) fn bookmark(&self) -> u32 {
        self.cursor
    }

    pub(super) fn is_taken(&self, label: Label, now: Instant) -> bool {
        self.taken.get(&label).is_some_and(|until| until.is_none_or(|until| now < until))
    }

    pub(super) fn count(&self, now: Instant) -> usize {
        self.taken.keys().filter(|label| self.is_taken(**label, now)).count()
    }

    /// After a failure, speakers hear of `HostChange::LabelsFree` when it is worth trying again.
    pub fn allocate(&mut self, now: Instant) -> Result<Label, Exhausted> {
        let label = self.reuse(now).or_else(|| self.fresh());
        self.is_short |= label.is_none();
        let label = label.ok_or(Exhausted(self.range))?;
        self.taken.insert(label, None);
        Ok(label)
    }

    /// Takes back a label that every peer has released, or has lost with its session.
    pub fn free(&mut self, label: Label, now: Instant) {
        if let Some(until @ None) = self.taken.get_mut(&label) {
            *until = Some(now + self.hold_back);
            self.freed.insert((now + self.hold_back, label));
            self.lapsed.extend(self.granted.take(&label));
        }
    }

    /// For a label that is in use, and will be freed.
    pub fn receipt(&self, label: Label, now: Instant) -> Receipt {
        Receipt { label, expiry: now + self.hold_back }
    }

    /// Ends a freed label's hold-back, for an owner that gives it the same meaning as before.
    pub fn reclaim(&mut self, &Receipt { label, expiry }: &Receipt, now: Instant) -> bool {
        let is_valid = now < expiry && self.range.contains(label);
        let until = self.taken.get_mut(&label).filter(|_| is_valid).and_then(Option::take);
        until.is_some_and(|until| self.freed.remove(&(until, label)))
    }

    pub(super) fn note_granted(&mut self, label: Label) {
        self.granted.insert(label);
    }

    pub(super) fn take_lapsed(&mut self) -> Vec<Label> {
        std::mem::take(&mut self.lapsed)
    }

    /// Takes `size` labels in a row, and gives the first. Those not used in this run go first.
    pub fn allocate_block(&mut self, size: u16, now: Instant) -> Result<Label, Exhausted> {
        let (first, last) = (self.range.first.get(), self.range.last.get());
        // Labels whose hold-back is over, and any that a block passes over, come round again.
        while self.reuse(now).is_some() {}
        self.untried = last - first + 1;
        let is_free =
            |label| !self.taken.contains_key(&label) && !self.ever_static.contains(&label);
        let fits =
            |base: &u32| base + u32::from(size) <= last + 1 && block(*base, size).all(is_free);
        let mut bases = (self.cursor..=last).chain(first..self.cursor);
        let base = if self.lacks_block { None } else { bases.find(fits) };
        let Some(label) = base.and_then(|base| block(base, size).next()) else {
            (self.is_short, self.lacks_block) = (true, true);
            return Err(Exhausted(self.range));
        };
        self.taken.extend(block(label.get(), size).map(|label| (label, None)));
        self.cursor = Some(label.get() + u32::from(size)).filter(|it| *it <= last).unwrap_or(first);
        Ok(label)
    }

    pub fn free_block(&mut self, base: Label, size: u16, now: Instant) {
        block(base.get(), size).for_each(|label| self.free(label, now));
    }

    /// When a shortage will end.
    pub(super) fn relief(&self) -> Option<Instant> {
        self.freed.first().filter(|_| self.is_short).map(|(until, _)| *until)
    }

    pub(super) fn take_relief(&mut self, now: Instant) -> bool {
        let is_relieved =
            std::mem::take(&mut self.is_moved) || self.relief().is_some_and(|relief| relief <= now);
        self.is_short &= !is_relieved;
        is_relieved
    }

    fn reuse(&mut self, now: Instant) -> Option<Label> {
        loop {
            let &(_, label) = self.freed.first().filter(|(until, _)| *until <= now)?;
            self.freed.pop_first();
            self.taken.remove(&label);
            self.lacks_block = false;
            if self.range.contains(label) && !self.ever_static.contains(&label) {
                return Some(label);
            }
        }
    }

    fn fresh(&mut self) -> Option<Label> {
        loop {
            self.untried = self.untried.checked_sub(1)?;
            let label = Label::unreserved(self.cursor.into()).ok()?;
            let LabelRange { first, last } = self.range;
            self.cursor = if label == last { first.get() } else { self.cursor + 1 };
            if !self.taken.contains_key(&label) && !self.ever_static.contains(&label) {
                return Some(label);
            }
        }
    }
}

fn block(base: u32, size: u16) -> impl Iterator<Item = Label> {
    (base..base + u32::from(size)).filter_map(|label| Label::unreserved(label.into()).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn label(value: i64) -> Label {
        Label::unreserved(value).unwrap()
    }

    fn pool(bookmark: u32, fixed: &[i64]) -> LabelPool {
        let mut pool = LabelPool::new(bookmark);
        let label_range = LabelRange { first: label(100), last: label(103) };
        let signalling = Signalling { label_range, ..Signalling::default() };
        pool.configure(&signalling, fixed.iter().copied().map(label).collect());
        pool.configure(&signalling, Vec::new());
        pool
    }

    #[test]
    fn labels_follow_on_from_the_last_run_and_skip_what_has_been_static() {
        let (mut pool, now) = (pool(102, &[100]), Instant::now());
        assert_eq!([(); 3].map(|()| pool.allocate(now).unwrap().get()), [102, 103, 101]);
        assert!(pool.allocate(now).unwrap_err().to_string().contains("from 100 to 103"));
    }

    #[test]
    fn a_block_neither_wraps_nor_shares_a_label() {
        let (mut pool, now) = (pool(103, &[100]), Instant::now());
        assert_eq!(pool.allocate_block(2, now), Ok(label(101)));
        assert!(pool.allocate_block(2, now).is_err());
        assert_eq!(pool.allocate(now), Ok(label(103)));
        pool.free_block(label(101), 2, now);
        assert!(pool.allocate_block(2, now).is_err());
        let later = now + pool.hold_back;
        assert_eq!(pool.allocate_block(2, later), Ok(label(101)));
        assert!(pool.allocate(later).is_err());
    }

    #[test]
    fn a_receipt_brings_a_freed_label_back_but_never_from_its_next_owner() {
        let (mut pool, now) = (pool(100, &[101, 102, 103]), Instant::now());
        let only = pool.allocate(now).unwrap();
        let receipt = pool.receipt(only, now);
        assert!(!pool.reclaim(&receipt, now), "a peer has yet to release it");
        pool.free(only, now);
        assert!(pool.reclaim(&receipt, now));
        let later = now + pool.hold_back;
        assert!(pool.allocate(later).is_err());

        let receipt = pool.receipt(only, later);
        pool.free(only, later);
        let last = later + pool.hold_back;
        assert_eq!(pool.allocate(last), Ok(only));
        pool.free(only, last);
        assert!(!pool.reclaim(&receipt, last));
    }

    #[test]
    fn a_freed_label_is_held_back_and_then_ends_a_shortage() {
        let (mut pool, now) = (pool(100, &[101, 102, 103]), Instant::now());
        let only = pool.allocate(now).unwrap();
        pool.free(only, now);
        let later = now + pool.hold_back;
        let just_before = later - Duration::from_millis(1);
        assert!(pool.is_taken(only, just_before) && pool.allocate(just_before).is_err());
        assert_eq!(pool.relief(), Some(later));
        assert!(pool.take_relief(later) && !pool.is_taken(only, later));
        assert_eq!(pool.allocate(later), Ok(only));
    }
}
