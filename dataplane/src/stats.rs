//! One worker's counters. That worker alone writes them, so no update needs a locked instruction.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytemuck::Zeroable;
use softpe_channel::{DropReason, Id, PortId, Traffic, VsiId};
use softpe_ports::Pages;

use crate::sampler::Sampler;

#[derive(Default, Zeroable)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline(always)]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline(always)]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Zeroable)]
pub struct TrafficCounter {
    frames: Counter,
    bytes: Counter,
}

impl TrafficCounter {
    #[inline(always)]
    pub fn add(&self, traffic: Traffic) {
        self.frames.add(traffic.frames);
        self.bytes.add(traffic.bytes);
    }

    pub fn get(&self) -> Traffic {
        Traffic { frames: self.frames.get(), bytes: self.bytes.get() }
    }
}

/// Which of a worker's meters a table entry counts on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct MeterId(pub u32);

impl MeterId {
    /// Entries beyond this many share the default meter, which nobody reads.
    pub const LIMIT: usize = 1 << 22;
}

#[derive(Clone, Copy)]
pub struct Meters<'a>(&'a [TrafficCounter; MeterId::LIMIT]);

impl Meters<'_> {
    #[inline(always)]
    pub fn count(self, meter: MeterId, len: u32) {
        self.add(meter, Traffic { frames: 1, bytes: len.into() });
    }

    #[inline(always)]
    pub fn add(self, meter: MeterId, traffic: Traffic) {
        self.0[meter.0 as usize % MeterId::LIMIT].add(traffic);
    }
}

#[derive(Zeroable)]
pub struct PortStats {
    pub rx: TrafficCounter,
    pub tx: TrafficCounter,
    pub drops: [Counter; DropReason::LEN],
}

#[derive(Zeroable)]
pub struct LearningStats {
    pub learned: Counter,
    pub moved: Counter,
    pub over_limit: Counter,
    pub table_full: Counter,
    pub damped: Counter,
    /// The second from which the limit may be reported again.
    pub limit_quiet_until: Counter,
}

pub struct Stats {
    meters: Pages<TrafficCounter>,
    ports: Pages<PortStats>,
    learning: Pages<LearningStats>,
    pub sampler: Sampler,
    pub free_buffers: Counter,
}

impl Stats {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            meters: Pages::sparse(MeterId::LIMIT)?,
            ports: Pages::sparse(PortId::LIMIT)?,
            learning: Pages::sparse(VsiId::LIMIT)?,
            sampler: Sampler::new()?,
            free_buffers: Counter::default(),
        })
    }

    #[inline(always)]
    pub fn meter(&self, meter: MeterId) -> &TrafficCounter {
        &self.meters[meter.0 as usize]
    }

    #[inline(always)]
    pub fn meters(&self) -> Meters<'_> {
        Meters(self.meters.first_chunk().expect("it is that long"))
    }

    #[inline(always)]
    pub fn port(&self, port: PortId) -> &PortStats {
        &self.ports[port.index()]
    }

    pub fn dropped(&self, port: PortId, reason: DropReason, frames: u64) {
        self.port(port).drops[reason as usize].add(frames);
    }

    pub fn learning(&self, vsi: VsiId) -> &LearningStats {
        &self.learning[vsi.index()]
    }
}
