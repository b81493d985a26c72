//! When to commit during a burst of input.
//!
//! A commit computes whole services, so a small part of a burst can cost as much as all of it.

use std::time::{Duration, Instant};

/// While input keeps coming, it gets this many times as long as the last commit took.
const INPUT_SHARE: u32 = 4;
const MAX_DELAY: Duration = Duration::from_secs(2);
/// So long a silence ends a burst.
const LULL: Duration = Duration::from_millis(2);

pub(super) struct Pace {
    rested: Instant,
    last_input: Instant,
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        Self { rested: now, last_input: now }
    }

    pub fn note_input(&mut self, now: Instant) {
        self.last_input = now;
    }

    pub fn note_commit(&mut self, began: Instant, ended: Instant) {
        self.rested = ended + MAX_DELAY.min((ended - began) * INPUT_SHARE);
    }

    pub fn next_commit(&self) -> Instant {
        self.rested.min(self.last_input + LULL)
    }
}
