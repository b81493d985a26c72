//! The workers' counters as an operator sees them: summed, named, and from when they were cleared.

use std::sync::Arc;

use hashbrown::HashMap;
use softpe_channel::{
    Command, Counters, DropReason, LearningCounters, Meter, PortCounters, PortId, Traffic, VsiId,
};

use crate::mac::MacTable;
use crate::stats::{Counter, LearningStats, MeterId, PortStats, Stats};

/// Only workers write their counters, so clearing one means noting where it stood.
#[derive(Default)]
pub struct Ledger {
    pub workers: Vec<Arc<Stats>>,
    meters: HashMap<Meter, MeterId>,
    /// By meter id.
    zeros: Vec<Traffic>,
    ports: HashMap<PortId, PortCounters>,
    vsis: HashMap<VsiId, LearningCounters>,
    issued: u32,
    free: Vec<MeterId>,
    /// Meters that workers may still count on.
    retired: Vec<MeterId>,
}

impl Ledger {
    /// Opens or closes the account of a command's entry, and gives the meter that it counts on.
    pub fn enter(&mut self, command: &Command) -> MeterId {
        let (meter, exists) = match command {
            Command::Member(id, member) => (Meter::Member(*id), member.is_some()),
            Command::Circuit(key, entry) => (Meter::Circuit(*key), entry.is_some()),
            Command::Label(label, action) => (Meter::Label(*label), action.is_some()),
            Command::ContextLabel(key, entry) => (Meter::ContextLabel(*key), entry.is_some()),
            Command::SignalledContextLabel(key, _) | Command::ContextStitch(key, _) => {
                (Meter::ContextLabel(*key), true)
            }
            Command::Stream(vsi, stream, to) => (Meter::Stream(*vsi, *stream), to.is_some()),
            Command::Port(id, role) => {
                keep(&mut self.ports, *id, role.is_some(), || port(&self.workers, *id));
                return MeterId::default();
            }
            Command::Vsi(id, vsi) => {
                keep(&mut self.vsis, *id, vsi.is_some(), || learning(&self.workers, *id));
                return MeterId::default();
            }
            Command::Border(..)
            | Command::Grant(..)
            | Command::Snooping(..)
            | Command::Group(..)
            | Command::Metering(..)
            | Command::Flush(_)
            | Command::Forget(..) => return MeterId::default(),
        };
        if !exists {
            self.retired.extend(self.meters.remove(&meter));
            return MeterId::default();
        }
        if let Some(id) = self.meters.get(&meter) {
            return *id;
        }
        let Some(id) = self.free.pop().or_else(|| self.issue()) else { return MeterId::default() };
        self.meters.insert(meter, id);
        self.zeros.resize(self.issued as usize + 1, Traffic::default());
        self.zeros[id.0 as usize] = traffic(&self.workers, id);
        id
    }

    fn issue(&mut self) -> Option<MeterId> {
        self.issued = Some(self.issued + 1).filter(|id| (*id as usize) < MeterId::LIMIT)?;
        Some(MeterId(self.issued))
    }

    /// Every worker has the tables without the removed entries.
    pub fn settle(&mut self) {
        self.free.append(&mut self.retired);
    }

    pub fn clear(&mut self) {
        let workers = &self.workers;
        self.meters.values().for_each(|id| self.zeros[id.0 as usize] = traffic(workers, *id));
        self.ports.iter_mut().for_each(|(id, zero)| *zero = port(workers, *id));
        self.vsis.iter_mut().for_each(|(id, zero)| *zero = learning(workers, *id));
    }

    pub fn read(&self, macs: &MacTable) -> Counters {
        let mut counters = Counters::default();
        let since = |(meter, id): (&Meter, &MeterId)| {
            (*meter, traffic(&self.workers, *id) - self.zeros[id.0 as usize])
        };
        counters.meters = self.meters.iter().map(since).collect();
        for (id, zero) in &self.ports {
            let mut now = port(&self.workers, *id);
            (now.rx, now.tx) = (now.rx - zero.rx, now.tx - zero.tx);
            now.drops.retain(|reason, frames| {
                *frames -= zero.drops.get(reason).unwrap_or(&0);
                *frames != 0
            });
            counters.ports.insert(*id, now);
        }
        for (id, zero) in &self.vsis {
            let now = learning(&self.workers, *id);
            let since = LearningCounters {
                macs: macs.count(*id).into(),
                learned: now.learned - zero.learned,
                moved: now.moved - zero.moved,
                over_limit: now.over_limit - zero.over_limit,
                table_full: now.table_full - zero.table_full,
                damped: now.damped - zero.damped,
            };
            counters.learning.insert(*id, since);
        }
        counters.buffers.free = self.workers.iter().map(|stats| stats.free_buffers.get()).sum();
        counters
    }
}

fn keep<K: Eq + std::hash::Hash, V>(
    map: &mut HashMap<K, V>,
    key: K,
    exists: bool,
    new: impl FnOnce() -> V,
) {
    if exists {
        map.entry(key).or_insert_with(new);
    } else {
        map.remove(&key);
    }
}

fn traffic(workers: &[Arc<Stats>], id: MeterId) -> Traffic {
    workers.iter().fold(Traffic::default(), |sum, stats| sum + stats.meter(id).get())
}

fn port(workers: &[Arc<Stats>], id: PortId) -> PortCounters {
    let mut sum = PortCounters::default();
    for PortStats { rx, tx, drops } in workers.iter().map(|stats| stats.port(id)) {
        (sum.rx, sum.tx) = (sum.rx + rx.get(), sum.tx + tx.get());
        for (reason, frames) in DropReason::ALL.iter().zip(drops).filter(|(_, n)| n.get() != 0) {
            *sum.drops.entry(*reason).or_default() += frames.get();
        }
    }
    sum
}

fn learning(workers: &[Arc<Stats>], id: VsiId) -> LearningCounters {
    let sum = |counter: fn(&LearningStats) -> &Counter| {
        workers.iter().map(|stats| counter(stats.learning(id)).get()).sum()
    };
    LearningCounters {
        macs: 0,
        learned: sum(|stats| &stats.learned),
        moved: sum(|stats| &stats.moved),
        over_limit: sum(|stats| &stats.over_limit),
        table_full: sum(|stats| &stats.table_full),
        damped: sum(|stats| &stats.damped),
    }
}
