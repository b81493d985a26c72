//! What keeps one port from taking all of a service's table, and one service all of the CPU.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::ports::PortNumber;

/// How many entries a port may have even in a table that others have filled.
const ASSURED: usize = 16;
/// How far ahead of the clock a service may spend.
const BURST: Duration = Duration::from_millis(250);

/// Counts the entries of a table by the port that caused them.
#[derive(Default)]
pub struct Shares {
    total: usize,
    by_port: BTreeMap<PortNumber, usize>,
}

impl Shares {
    pub fn total(&self) -> usize {
        self.total
    }

    /// Says whether there was room.
    pub fn take(&mut self, port: PortNumber, limit: usize) -> bool {
        let held = self.by_port.entry(port).or_default();
        let has_room = self.total < limit || *held < ASSURED;
        if has_room {
            *held += 1;
            self.total += 1;
        }
        has_room
    }

    pub fn give(&mut self, port: PortNumber) {
        let Some(held) = self.by_port.remove(&port) else { return };
        self.by_port.extend((held > 1).then(|| (port, held - 1)));
        self.total -= 1;
    }
}

/// Paces work by what it is reckoned to cost, since a speaker reads no clock.
pub struct Budget {
    spent_until: Instant,
}

impl Budget {
    pub fn new(now: Instant) -> Self {
        Self { spent_until: now }
    }

    pub fn spend(&mut self, now: Instant, cost: Duration) {
        self.spent_until = self.spent_until.max(now) + cost;
    }

    /// Until when work must wait, if it must.
    pub fn pause(&self, now: Instant) -> Option<Instant> {
        (self.spent_until > now + BURST).then(|| self.spent_until - BURST)
    }
}
