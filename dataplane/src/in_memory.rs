//! A whole dataplane without ports, threads or a clock, for tests and simulated networks.

use std::io;
use std::time::Duration;

use crossbeam_channel::{Receiver, bounded};
use softpe_channel::{
    Command, Counters, DropReason, Event, Injection, LearnedMac, MacFilter, Measurement, PortId,
    Punt, Punts, Tap, Trace, TraceFilter, Traffic, VsiId, punt_queue,
};
use softpe_ports::{Frame, Pool};

use crate::tables::Tables;
use crate::{Engine, Programmer, Wire};

pub struct InMemory {
    programmer: Programmer,
    engine: Engine,
    pool: Pool,
    events: Receiver<Event>,
    punts: Punts,
    now: Duration,
}

struct Collect(Vec<(PortId, Vec<u8>)>);

impl Wire for Collect {
    fn transmit(&mut self, port: PortId, pool: &mut Pool, frames: &[Frame]) -> Traffic {
        frames.iter().fold(Traffic::default(), |sum, frame| {
            self.0.push((port, pool.bytes()[frame.range()].to_vec()));
            pool.give(frame.at);
            sum + Traffic { frames: 1, bytes: frame.len.into() }
        })
    }
}

impl InMemory {
    pub fn new(max_macs: usize) -> io::Result<Self> {
        let (sender, events) = bounded(1024);
        let (punter, punts) = punt_queue();
        let mut programmer = Programmer::new(max_macs, sender, punter)?;
        let engine = programmer.engine()?;
        Ok(Self { programmer, engine, pool: Pool::new(512)?, events, punts, now: Duration::ZERO })
    }

    pub fn apply(&mut self, commands: &[Command]) {
        self.programmer.apply(commands, || self.engine.refresh());
        self.advance(Duration::ZERO);
    }

    /// Runs one batch, and gives what was sent: in order for each port.
    pub fn process(&mut self, port: PortId, frames: &[impl AsRef<[u8]>]) -> Vec<(PortId, Vec<u8>)> {
        let mut batch = Vec::new();
        for bytes in frames.iter().map(AsRef::as_ref) {
            match self.pool.take(bytes.len()) {
                Some(frame) => {
                    self.pool.bytes_mut()[frame.range()].copy_from_slice(bytes);
                    batch.push(frame);
                }
                None => self.engine.stats().dropped(port, DropReason::NoBuffer, 1),
            }
        }
        let mut sent = Collect(Vec::new());
        self.engine.process(port, &batch, self.now, &mut self.pool, &mut sent);
        sent.0
    }

    /// Gives what was sent, as [`InMemory::process`] does.
    pub fn inject(&mut self, injections: &[(VsiId, Injection)]) -> Vec<(PortId, Vec<u8>)> {
        let mut sent = Collect(Vec::new());
        self.engine.inject(injections, self.now, &mut self.pool, &mut sent);
        sent.0
    }

    pub fn measure(&mut self) -> Measurement {
        self.programmer.measure(self.now)
    }

    pub fn punts(&mut self) -> Vec<Punt> {
        self.punts.ready().collect()
    }

    /// Traces the next `count` frames.
    pub fn trace(&mut self, count: u64) -> Receiver<Trace> {
        let (tap, traces) = Tap::new(count);
        let arm = |tables: &mut Tables| tables.traces.push((TraceFilter::default(), tap.clone()));
        self.programmer.change(arm, || self.engine.refresh());
        traces
    }

    /// Lets time pass, and does the ageing that is due.
    pub fn advance(&mut self, time: Duration) {
        self.now += time;
        while self.programmer.age(self.now) {}
    }

    /// Between batches every buffer is free, unless one has leaked.
    pub fn counters(&mut self) -> Counters {
        let mut counters = self.programmer.counters(self.now);
        counters.buffers.free = self.pool.available() as u64;
        counters
    }

    pub fn macs(&self) -> Vec<LearnedMac> {
        self.programmer.macs(MacFilter::default(), self.now).collect()
    }

    pub fn events(&self) -> Vec<Event> {
        self.events.try_iter().collect()
    }
}
