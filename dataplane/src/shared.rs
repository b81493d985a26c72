//! What the workers have in common with each other and with the programmer.

use std::io;
use std::num::NonZeroU32;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use crossbeam_channel::Sender;
use softpe_channel::{DropReason, Event, Flood, Id, MemberId, Punter, VsiId};
use softpe_ports::Pages;

use crate::mac::MacTable;
use crate::tables::Tables;

/// Storm control lets through at once what its rate allows in this long.
const BURST: Duration = Duration::from_millis(100);
/// Punts a second. Up to the first rate a member's are not held against its service, so that others
/// who use up the service's cannot silence it.
const ASSURED_PUNTS: u32 = 100;
const MEMBER_PUNTS: u32 = 4000;
const SERVICE_PUNTS: u32 = 10_000;
const PUNT_BURST: Duration = Duration::from_secs(1);

pub struct Shared {
    pub macs: MacTable,
    pub events: Sender<Event>,
    pub punter: Punter,
    /// By member and kind of flood: the nanosecond up to which its rate is spent.
    storms: Pages<[AtomicU64; 3]>,
    /// Likewise for a member's assured rate and its limit, and for a service's limit.
    member_punts: Pages<[AtomicU64; 2]>,
    service_punts: Pages<AtomicU64>,
    /// Counts publications, so that workers take the lock only when there is news.
    version: AtomicU64,
    tables: Mutex<Arc<Tables>>,
}

impl Shared {
    pub fn new(
        max_macs: usize,
        tables: Arc<Tables>,
        events: Sender<Event>,
        punter: Punter,
    ) -> io::Result<Self> {
        Ok(Self {
            macs: MacTable::new(max_macs)?,
            events,
            punter,
            storms: Pages::sparse(MemberId::LIMIT)?,
            member_punts: Pages::sparse(MemberId::LIMIT)?,
            service_punts: Pages::sparse(VsiId::LIMIT)?,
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
        spend(&self.storms[member][kind as usize], 1, rate.get(), BURST, now)
    }

    /// Charges for a punt, over all workers together, and says whether it is an assured one.
    pub fn admit_punt(
        &self,
        vsi: VsiId,
        member: MemberId,
        cost: u32,
        now: Duration,
    ) -> Result<bool, DropReason> {
        let within = |spent, rate| spend(spent, cost, rate, PUNT_BURST, now);
        let [assured, limit] = &self.member_punts[member.index()];
        if !within(limit, MEMBER_PUNTS) {
            Err(DropReason::PuntMemberLimit)
        } else if within(assured, ASSURED_PUNTS) {
            Ok(true)
        } else if within(&self.service_punts[vsi.index()], SERVICE_PUNTS) {
            Ok(false)
        } else {
            Err(DropReason::PuntServiceLimit)
        }
    }
}

/// Says whether `count` more are within `rate` a second, and if so moves `spent` on by them.
fn spend(spent: &AtomicU64, count: u32, rate: u32, burst: Duration, now: Duration) -> bool {
    let (now, cost) = (now.as_nanos() as u64, u64::from(count) * 1_000_000_000 / u64::from(rate));
    let spend =
        |spent: u64| (spent <= now + burst.as_nanos() as u64).then(|| spent.max(now) + cost);
    spent.fetch_update(Relaxed, Relaxed, spend).is_ok()
}

/// The clock of the MAC table. It wraps long after the longest ageing time.
#[inline]
pub fn second(now: Duration) -> u16 {
    now.as_secs() as u16
}
