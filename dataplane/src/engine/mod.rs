//! The forwarding engine: a batch of frames in, transmissions out, and no I/O.
//!
//! A batch goes through two stages, a few dozen frames at a time. `classify` finds each frame's
//! VSI and asks for the cache lines that it will need. `bridge` learns, looks up and sends, by
//! which time those lines have arrived. Frames that only pass through leave in the first stage.

mod bridge;
mod classify;
mod emit;
mod flow;
mod multicast;
mod outbox;
mod stitch;
mod train;
mod transit;
mod usual;
mod view;

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use softpe_channel::{DropReason, Id, Injection, PortId, PortRole, Step, Trace, Traffic, VsiId};
use softpe_ports::{Frame, Pool, prefetch_at};

use self::outbox::Outbox;
pub use self::outbox::Wire;
use self::usual::{Head, Route};
use self::view::View;
use crate::mac::{Owner, Probe};
use crate::shared::{self, Shared};
use crate::stats::Stats;
use crate::tables::{MemberEntry, Tables, VsiEntry};

/// Frames between the two stages: enough to cover the latency of memory.
const STAGE: usize = 32;
/// Where the short cuts get nowhere, this many frames go the long way before they are tried again.
const BACK_OFF: usize = 16;

/// One worker's engine.
pub struct Engine {
    shared: Arc<Shared>,
    tables: Arc<Tables>,
    version: u64,
    stats: Arc<Stats>,
    outbox: Outbox,
    steps: RefCell<Vec<Step>>,
}

impl Engine {
    pub(crate) fn new(shared: Arc<Shared>, stats: Arc<Stats>) -> Self {
        let (version, tables) = (shared.version(), shared.tables());
        Self { shared, tables, version, stats, outbox: Outbox::new(), steps: RefCell::default() }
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
        let mut bytes = 0;
        for frame in frames {
            prefetch_at(pool.bytes(), frame.at as usize);
            bytes += u64::from(frame.len);
        }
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

    /// Sends frames of the control plane's.
    pub(crate) fn inject(
        &mut self,
        injections: &[(VsiId, Injection)],
        now: Duration,
        pool: &mut Pool,
        wire: &mut dyn Wire,
    ) {
        let nobody = MemberEntry::vacant(Owner::first(0));
        let mut pass = self.pass::<false>(PortId::default(), now, pool, wire);
        injections.iter().for_each(|(vsi, injection)| pass.inject(*vsi, injection, &nobody));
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
        let view = View::new(tables, &shared.macs, stats);
        Pass { shared, stats, view, outbox, steps, pool, wire, port, now, second }
    }

    fn offer_trace(&mut self, port: PortId, length: usize) {
        let steps = self.steps.take();
        let trace = Trace { time: SystemTime::now(), port, length, steps };
        for (_, tap) in self.tables.traces.iter().filter(|(filter, _)| filter.matches(&trace)) {
            tap.offer(|| trace.clone());
        }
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

/// The first stage fills seats in place, which keeps a job from passing through the stack.
struct Jobs<'a> {
    seats: [Job<'a>; STAGE],
    len: usize,
}

/// After an `Err` the frame's buffer is still the caller's.
type Verdict = Result<(), DropReason>;

/// One batch's way through the engine. Without `TRACE`, tracing is compiled out.
struct Pass<'a, const TRACE: bool> {
    shared: &'a Shared,
    stats: &'a Stats,
    view: View<'a>,
    outbox: &'a mut Outbox,
    steps: &'a RefCell<Vec<Step>>,
    pool: &'a mut Pool,
    wire: &'a mut dyn Wire,
    port: PortId,
    now: Duration,
    second: u16,
}

impl<'a, const TRACE: bool> Pass<'a, TRACE> {
    fn run(&mut self, frames: &[Frame]) {
        let port = &self.view.tables.ports[self.port.index()];
        match (port.role, &port.whole) {
            // RFC 7117 section 13. It has its own loops, so that other core ports pay nothing.
            (Some(PortRole::Core { mac, vlan }), _) if port.is_border => {
                let (mac, honours) = (mac.to_bits(), move |label| port.honours(label));
                self.stages(
                    frames,
                    #[inline(always)]
                    move |view, head| Route::labelled(view, head, mac, vlan, honours),
                    |pass, frame, jobs| pass.take_labelled(frame, mac, vlan, honours, jobs),
                )
            }
            // Labels are honoured on core ports alone.
            (Some(PortRole::Core { mac, vlan }), _) => {
                let mac = mac.to_bits();
                let any = |pass: &mut Self, frame, jobs: &mut _| {
                    pass.take_labelled(frame, mac, vlan, |_| true, jobs)
                };
                match vlan {
                    None => self.stages(
                        frames,
                        #[inline(always)]
                        move |view, head| Route::labelled(view, head, mac, None, |_| true),
                        any,
                    ),
                    Some(vlan) => self.stages(
                        frames,
                        #[inline(always)]
                        move |view, head| Route::labelled(view, head, mac, Some(vlan), |_| true),
                        any,
                    ),
                }
            }
            (Some(PortRole::Access), Some(circuit)) => self.stages(
                frames,
                move |_, _| Some(Route::whole(circuit)),
                |pass, frame, jobs| pass.take_circuit(frame, circuit, None, jobs),
            ),
            (Some(PortRole::Access), None) => self.stages(
                frames,
                #[inline(always)]
                move |_, head| Route::tagged(head, port),
                |pass, frame, jobs| pass.take_tagged(frame, port, jobs),
            ),
            (None, _) => {
                frames.iter().for_each(|frame| self.discard(*frame, DropReason::NoCircuit))
            }
        }
    }

    /// `usual` and `any` are the first stage for this kind of port.
    #[inline(never)]
    fn stages(
        &mut self,
        mut frames: &[Frame],
        usual: impl Fn(&View<'a>, &Head) -> Option<Route<'a>> + Copy,
        any: impl Fn(&mut Self, Frame, &mut Jobs<'a>) -> Verdict,
    ) {
        while !TRACE && frames.len() >= train::SHORTEST {
            let length = self.train(frames, usual).unwrap_or(0);
            frames = &frames[length..];
            if length < train::SHORTEST {
                break;
            }
        }
        if frames.is_empty() {
            return;
        }
        let mut jobs = Jobs { seats: [self.view.blank_job(); STAGE], len: 0 };
        for mut rest in frames.chunks(STAGE) {
            while !rest.is_empty() {
                let done = if TRACE {
                    0
                } else {
                    self.classify_usual(rest, &mut jobs.seats[jobs.len..], usual)
                };
                jobs.len += done;
                for &frame in unusual(&mut rest, done) {
                    if let Err(reason) = any(self, frame, &mut jobs) {
                        self.discard(frame, reason);
                    }
                }
            }
            let mut rest = &jobs.seats[..std::mem::take(&mut jobs.len)];
            while !rest.is_empty() {
                let done = if TRACE { 0 } else { self.bridge_usual(rest) };
                self.bridge_all(unusual(&mut rest, done));
            }
        }
    }

    #[inline(always)]
    fn note(&self, step: impl FnOnce() -> Step) {
        if TRACE {
            self.steps.borrow_mut().push(step());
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

/// Takes from `rest` what a short cut has `done`, and gives what goes the long way next.
#[inline(always)]
fn unusual<'a, T>(rest: &mut &'a [T], done: usize) -> &'a [T] {
    let left = &rest[done..];
    let next;
    (next, *rest) = left.split_at(left.len().min(if done == 0 { BACK_OFF } else { 1 }));
    next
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
