//! Looking at live frames: traces and captures.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use crossbeam_channel::{Receiver, Sender, bounded};
use softpe_wire::{Label, Mac};

use crate::{CircuitKey, ContextLabel, DropReason, MemberId, PortId, Stream, VsiId};

/// A bounded queue from the workers to an operator. It never makes a worker wait.
pub struct Tap<T> {
    sink: Sender<T>,
    wanted: AtomicU64,
    lost: AtomicU64,
}

impl<T> Tap<T> {
    const DEPTH: usize = 4096;

    /// A tap that closes after `count` items.
    pub fn new(count: u64) -> (Arc<Self>, Receiver<T>) {
        let (sink, items) = bounded(Self::DEPTH);
        (Arc::new(Self { sink, wanted: count.into(), lost: 0.into() }), items)
    }

    pub fn offer(&self, item: impl FnOnce() -> T) {
        let claim = || self.wanted.fetch_update(Relaxed, Relaxed, |wanted| wanted.checked_sub(1));
        if self.sink.is_full() || (claim().is_ok() && self.sink.try_send(item()).is_err()) {
            self.lost.fetch_add(1, Relaxed);
        }
    }

    pub fn close(&self) {
        self.wanted.store(0, Relaxed);
    }

    pub fn is_open(&self) -> bool {
        self.wanted.load(Relaxed) > 0
    }

    /// Items that found the queue full.
    pub fn lost(&self) -> u64 {
        self.lost.load(Relaxed)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Captured {
    pub time: SystemTime,
    pub outbound: bool,
    pub frame: Vec<u8>,
}

/// A frame is traced if it meets every condition that is set.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct TraceFilter {
    /// The port that it came in by.
    pub port: Option<PortId>,
    pub vsi: Option<VsiId>,
    /// The customer's source or destination.
    pub mac: Option<Mac>,
    /// Any label that it came with.
    pub label: Option<Label>,
    pub dropped: bool,
}

/// One frame's way through the engine.
#[derive(Debug, Clone, PartialEq)]
pub struct Trace {
    pub time: SystemTime,
    pub port: PortId,
    pub length: usize,
    pub steps: Vec<Step>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Step {
    Circuit(CircuitKey),
    /// A label looked up in the platform's space.
    Label {
        label: Label,
        ttl: u8,
    },
    ContextLabel(ContextLabel),
    Enter {
        vsi: VsiId,
        member: MemberId,
        leaf: bool,
        source: Mac,
        destination: Mac,
    },
    Source(Learning),
    /// The destination is known to be behind this member.
    Known(MemberId),
    Flood(Flood),
    /// A selective entry matched.
    Stream(Stream),
    /// A group entry matched.
    Group(Stream),
    /// None did, so of the edge only router ports get it.
    Unregistered,
    /// A report or a leave, which of the edge only ports that lead to routers get.
    Report,
    /// A copy went to the control plane.
    Punt,
    /// A member of the flood list that may not have the frame.
    Withheld(MemberId, DropReason),
    /// A copy left. It has no member if it was switched by label alone.
    Copy {
        member: Option<MemberId>,
        port: PortId,
        labels: Vec<Label>,
        length: usize,
    },
    Drop(DropReason),
}

/// What became of a frame's source address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Learning {
    Known,
    Learned,
    MovedFrom(MemberId),
    /// It flaps, and stays with this member.
    Damped(MemberId),
    OverLimit,
    TableFull,
    /// Its member is down, or another worker was writing. The next frame tries again.
    Skipped,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flood {
    Broadcast,
    Multicast,
    UnknownUnicast,
}

impl TraceFilter {
    pub fn matches(&self, trace: &Trace) -> bool {
        let any = |test: &dyn Fn(&Step) -> bool| trace.steps.iter().any(test);
        self.port.is_none_or(|port| port == trace.port)
            && self.vsi.is_none_or(|wanted| {
                any(&|step| matches!(step, Step::Enter { vsi, .. } if *vsi == wanted))
            })
            && self.mac.is_none_or(|mac| {
                any(&|step| match step {
                    Step::Enter { source, destination, .. } => {
                        [source, destination].contains(&&mac)
                    }
                    _ => false,
                })
            })
            && self.label.is_none_or(|wanted| {
                any(&|step| match step {
                    Step::Label { label, .. } | Step::ContextLabel(ContextLabel { label, .. }) => {
                        *label == wanted
                    }
                    _ => false,
                })
            })
            && (!self.dropped || any(&|step| matches!(step, Step::Drop(_))))
    }
}
