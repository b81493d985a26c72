//! Timers as deadlines.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

/// At most one deadline for each key.
pub(crate) struct Timers<K> {
    deadlines: BTreeMap<K, Instant>,
    in_order: BTreeSet<(Instant, K)>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { deadlines: BTreeMap::new(), in_order: BTreeSet::new() }
    }
}

impl<K: Ord + Clone> Timers<K> {
    pub fn set(&mut self, key: K, deadline: Instant) {
        self.cancel(&key);
        self.deadlines.insert(key.clone(), deadline);
        self.in_order.insert((deadline, key));
    }

    pub fn cancel(&mut self, key: &K) {
        if let Some(deadline) = self.deadlines.remove(key) {
            self.in_order.remove(&(deadline, key.clone()));
        }
    }

    pub fn get(&self, key: &K) -> Option<Instant> {
        self.deadlines.get(key).copied()
    }

    pub fn next(&self) -> Option<Instant> {
        self.in_order.first().map(|(deadline, _)| *deadline)
    }

    /// Takes a timer that has run out.
    pub fn pop(&mut self, now: Instant) -> Option<K> {
        self.next().filter(|deadline| *deadline <= now)?;
        let (_, key) = self.in_order.pop_first()?;
        self.deadlines.remove(&key);
        Some(key)
    }
}
