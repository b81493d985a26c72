//! When to commit during a burst of input.
//!
//! A commit computes whole services, so a small part of a burst can cost as much as all of it.

use std::time::{Duration, Instant};

/// While input keeps coming, it gets this many times as long as the last commit took.
const INPUT_SHARE: u32 = 4;
const MAX_DELAY: Duration = Duration::from_secs(2);
/// So long a silence ends a burst.
pub(super) const LULL: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(super) struct Pace {
    rest_until: Option<Instant>,
}

impl Pace {
    pub fn note_commit(&mut self, began: Instant, ended: Instant) {
        let took = ended - began;
        // Waiting to see whether there is a burst would take longer than so short a commit.
        self.rest_until = (took > LULL).then(|| ended + MAX_DELAY.min(took * INPUT_SHARE));
    }

    pub fn note_lull(&mut self) {
        self.rest_until = None;
    }

    pub fn allows_commit(&self, now: Instant) -> bool {
        self.rest_until.is_none_or(|until| until <= now)
    }
}
