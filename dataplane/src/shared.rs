//! What the workers have in common with each other and with the programmer.

use std::io;
use std::num::NonZeroU32;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use crossbeam_channel::Sender;
use softpe_channel::{Event, Flood, Id, MemberId};
use softpe_ports::Pages;

use crate::mac::MacTable;
use crate::tables::Tables;

/// Storm control lets through at once what its rate allows in this long.
const BURST: Duration = Duration::from_millis(100);

pub struct Shared {
    pub macs: MacTable,
    pub events: Sender<Event>,
    /// By member and kind of flood: the nanosecond up to which its rate is spent.
    storms: Pages<[AtomicU64; 3]>,
    /// Counts publications, so that workers take the lock only when there is news.
    version: AtomicU64,
    tables: Mutex<Arc<Tables>>,
}

impl Shared {
    pub fn new(max_macs: usize, tables: Arc<Tables>, events: Sender<Event>) -> io::Result<Self> {
        Ok(Self {
            macs: MacTable::new(max_macs)?,
            events,
            storms: Pages::sparse(MemberId::LIMIT)?,
            version: 0.into(),
            tables: Mutex::new(tables),
        })
    }

    pub fn publish(&self, tables: Arc<Tables>) {
        *self.tables.lock().unwrap_or_else(PoisonError::into_inner) = tables;
        self.version.fetch_add(1, Release);
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    pub fn tables(&self) -> Arc<Tables> {
        self.tables.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Whether one more flooded frame is within `rate`, over all workers together.
    pub fn within_rate(&self, member: usize, kind: Flood, rate: NonZeroU32, now: Duration) -> bool {
        let (now, cost) = (now.as_nanos() as u64, 1_000_000_000 / u64::from(rate.get()));
        let spend =
            |spent: u64| (spent <= now + BURST.as_nanos() as u64).then(|| spent.max(now) + cost);
        self.storms[member][kind as usize].fetch_update(Relaxed, Relaxed, spend).is_ok()
    }
}

/// The clock of the MAC table. It wraps long after the longest ageing time.
#[inline]
pub fn second(now: Duration) -> u16 {
    now.as_secs() as u16
}
