//! The forwarding engine: a batch of frames in, transmissions out, and no I/O.
//!
//! A batch goes through two stages, a few dozen frames at a time. `classify` finds each frame's
//! VSI and asks for the cache lines that it will need. `bridge` learns, looks up and sends, by
//! which time those lines have arrived. Frames that only pass through leave in the first stage.

mod bridge;
mod classify;
mod emit;
mod flow;
mod outbox;
mod transit;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arrayvec::ArrayVec;
use softpe_channel::{DropReason, Id, PortId, PortRole, Step, Trace, Traffic, VsiId};
use softpe_ports::{Frame, Pool, prefetch};

use self::outbox::Outbox;
pub use self::outbox::Wire;
use crate::mac::Probe;
use crate::shared::{self, Shared};
use crate::stats::Stats;
use crate::tables::{MemberEntry, Tables, VsiEntry};

/// Frames between the two stages: enough to cover the latency of memory.
const STAGE: usize = 32;
/// How many frames ahead the first stage asks for headers.
const LOOKAHEAD: usize = 8;

/// One worker's engine.
pub struct Engine {
    shared: Arc<Shared>,
    tables: Arc<Tables>,
    version: u64,
    stats: Arc<Stats>,
    outbox: Outbox,
    steps: Vec<Step>,
}

impl Engine {
    pub(crate) fn new(shared: Arc<Shared>, stats: Arc<Stats>) -> Self {
        let (version, tables) = (shared.version(), shared.tables());
        Self { shared, tables, version, stats, outbox: Outbox::new(), steps: Vec::new() }
    }

    pub(crate) fn stats(&self) -> &Arc<Stats> {
        &self.stats
    }

    /// Takes up newly published tables. The programmer waits until every engine has.
    #[inline]
    pub fn refresh(&mut self) {
        let version = self.shared.version();
        if version != self.version {
            (self.version, self.tables) = (version, self.shared.tables());
        }
    }

    /// Forwards frames that arrived on `port`. Each of their buffers ends on `wire` or in `pool`.
    pub fn process(
        &mut self,
        port: PortId,
        frames: &[Frame],
        now: Duration,
        pool: &mut Pool,
        wire: &mut dyn Wire,
    ) {
        let bytes = frames.iter().map(|frame| u64::from(frame.len)).sum();
        self.stats.port(port).rx.add(Traffic { frames: frames.len() as u64, bytes });
        outbox::capture(&self.tables, port, false, pool, frames);
        if self.tables.traces.iter().any(|(_, tap)| tap.is_open()) {
            for frame in frames {
                self.pass::<true>(port, now, pool, wire).run(&[*frame]);
                self.offer_trace(port, frame.len as usize);
            }
        } else {
            self.pass::<false>(port, now, pool, wire).run(frames);
        }
        self.outbox.flush(&self.tables, &self.stats, pool, wire);
    }

    #[inline(always)]
    fn pass<'a, const TRACE: bool>(
        &'a mut self,
        port: PortId,
        now: Duration,
        pool: &'a mut Pool,
        wire: &'a mut dyn Wire,
    ) -> Pass<'a, TRACE> {
        let Self { shared, tables, stats, outbox, steps, .. } = self;
        let second = shared::second(now);
        Pass { shared, tables, stats, outbox, steps, pool, wire, port, now, second }
    }

    fn offer_trace(&mut self, port: PortId, length: usize) {
        let steps = std::mem::take(&mut self.steps);
        let trace = Trace { time: SystemTime::now(), port, length, steps };
        for (_, tap) in self.tables.traces.iter().filter(|(filter, _)| filter.matches(&trace)) {
            tap.offer(|| trace.clone());
        }
        self.steps = trace.steps;
        self.steps.clear();
    }
}

/// A customer's frame, bare of labels and service tag, between the two stages.
#[derive(Clone, Copy)]
struct Job<'a> {
    frame: Frame,
    source: Probe<'a>,
    destination: Probe<'a>,
    from: &'a MemberEntry,
    vsi: &'a VsiEntry,
    vsi_id: VsiId,
    /// The control information of the tag that was taken off, or 0.
    tci: u16,
    leaf: bool,
}

type Jobs<'a> = ArrayVec<Job<'a>, STAGE>;

/// After an `Err` the frame's buffer is still the caller's.
type Verdict = Result<(), DropReason>;

/// One batch's way through the engine. Without `TRACE`, tracing is compiled out.
struct Pass<'a, const TRACE: bool> {
    shared: &'a Shared,
    tables: &'a Tables,
    stats: &'a Stats,
    outbox: &'a mut Outbox,
    steps: &'a mut Vec<Step>,
    pool: &'a mut Pool,
    wire: &'a mut dyn Wire,
    port: PortId,
    now: Duration,
    second: u16,
}

impl<'a, const TRACE: bool> Pass<'a, TRACE> {
    fn run(&mut self, frames: &[Frame]) {
        let port = &self.tables.ports[self.port.index()];
        match (port.role, &port.whole) {
            // Labels are honoured on core ports alone.
            (Some(PortRole::Core { mac, vlan }), _) => {
                self.stages(frames, |pass, frame, jobs| pass.take_labelled(frame, mac, vlan, jobs));
            }
            (Some(PortRole::Access), Some(circuit)) => {
                self.stages(frames, |pass, frame, jobs| pass.take_whole(frame, circuit, jobs));
            }
            (Some(PortRole::Access), None) => {
                self.stages(frames, |pass, frame, jobs| pass.take_tagged(frame, port, jobs));
            }
            (None, _) => {
                frames.iter().for_each(|frame| self.discard(*frame, DropReason::NoCircuit))
            }
        }
    }

    #[inline(never)]
    fn stages(
        &mut self,
        frames: &[Frame],
        classify: impl Fn(&mut Self, Frame, &mut Jobs<'a>) -> Verdict,
    ) {
        let mut jobs = Jobs::new();
        let mut ahead = frames.iter().skip(LOOKAHEAD);
        for part in frames.chunks(STAGE) {
            for &frame in part {
                if let Some(byte) =
                    ahead.next().and_then(|next| self.pool.bytes().get(next.at as usize))
                {
                    prefetch(byte);
                }
                if let Err(reason) = classify(self, frame, &mut jobs) {
                    self.discard(frame, reason);
                }
            }
            self.bridge_all(&jobs);
            jobs.clear();
        }
    }

    #[inline(always)]
    fn note(&mut self, step: impl FnOnce() -> Step) {
        if TRACE {
            self.steps.push(step());
        }
    }

    #[cold]
    #[inline(never)]
    fn count_drop(&mut self, reason: DropReason) {
        self.stats.dropped(self.port, reason, 1);
        self.note(|| Step::Drop(reason));
    }

    #[cold]
    #[inline(never)]
    fn discard(&mut self, frame: Frame, reason: DropReason) {
        self.count_drop(reason);
        self.pool.give(frame.at);
    }

    #[inline(always)]
    fn bytes(&self, frame: Frame) -> &[u8] {
        &self.pool.bytes()[frame.range()]
    }
}

/// `frame` without its first `count` bytes, which it must have.
#[inline(always)]
fn pull(frame: Frame, count: usize) -> Frame {
    Frame { at: frame.at + count as u32, len: frame.len - count as u32 }
}

/// `frame` with `count` bytes of its headroom in front.
#[inline(always)]
fn push(frame: Frame, count: usize) -> Frame {
    Frame { at: frame.at - count as u32, len: frame.len + count as u32 }
}
