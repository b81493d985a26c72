//! Runs batches through an engine: frames are written, the engine is timed, and its output is checked.

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use softpe_channel::{Id, PortId, Traffic};
use softpe_dataplane::{Engine, Programmer, Wire};
use softpe_ports::{Frame, Pool};

use super::plan::{PORTS, id};
use super::scenario::{Fate, Scenario};

pub const BATCH: usize = 256;
/// What a PE with a few ports has by default.
const BUFFERS: usize = 8192;

/// The transmit descriptors of each port.
#[derive(Default)]
struct Rings([Vec<Frame>; PORTS]);

impl Wire for Rings {
    fn transmit(&mut self, port: PortId, _: &mut Pool, frames: &[Frame]) -> Traffic {
        self.0[port.index()].extend_from_slice(frames);
        let bytes = frames.iter().map(|frame| u64::from(frame.len)).sum();
        Traffic { frames: frames.len() as u64, bytes }
    }
}

/// One worker's share of a benchmark.
pub struct Rig<'a> {
    scenario: &'a Scenario,
    engine: Engine,
    pool: Pool,
    rings: Rings,
    random: Rng,
    batch: Vec<Frame>,
    scratch: Vec<u8>,
    /// The engine's clock counts from here, so that it refreshes addresses as a worker would.
    pub epoch: Instant,
    /// Added to that clock.
    pub skipped: Duration,
    pub frames: u64,
}

impl<'a> Rig<'a> {
    pub fn new(
        scenario: &'a Scenario,
        programmer: &mut Programmer,
        epoch: Instant,
    ) -> Result<Self> {
        Ok(Self {
            scenario,
            engine: programmer.engine()?,
            pool: Pool::new(BUFFERS)?,
            rings: Rings::default(),
            random: Rng::new(),
            batch: Vec::new(),
            scratch: Vec::new(),
            epoch,
            skipped: Duration::ZERO,
            frames: 0,
        })
    }

    /// Lets the engine learn the scenario's stations.
    pub fn teach(&mut self) -> Result<()> {
        let now = self.epoch.elapsed();
        for side in 0..2 {
            let mut numbers = (side..self.scenario.stations).step_by(2).peekable();
            while numbers.peek().is_some() {
                let mut port = 0;
                for number in numbers.by_ref().take(BATCH) {
                    port = (self.scenario.teach)(number, &mut self.scratch);
                    self.receive()?;
                }
                self.engine.process(id(port), &self.batch, now, &mut self.pool, &mut self.rings);
                self.complete();
            }
        }
        Ok(())
    }

    pub fn refresh(&mut self) {
        self.engine.refresh();
    }

    /// The time that the engine takes over one batch, from received to transmit descriptors.
    pub fn batch(&mut self) -> Result<Duration> {
        let (random, first) = (self.random.clone(), self.frames);
        self.fill()?;
        self.frames += BATCH as u64;
        let (port, start) = (id(self.scenario.port), Instant::now());
        let now = start - self.epoch + self.skipped;
        self.engine.refresh();
        self.engine.process(port, &self.batch, now, &mut self.pool, &mut self.rings);
        let time = start.elapsed();
        self.check(random, first)?;
        self.complete();
        Ok(time)
    }

    /// The time for the same frames and copies with no lookups: all get the first one's headers.
    pub fn floor(&mut self) -> Result<Duration> {
        const ROOM: usize = 32;
        let copies = &self.scenario.copies[self.fill()?.copies];
        let headers = copies.iter().map(|copy| {
            let mut header = [0; ROOM];
            header[ROOM - copy.header.len()..].copy_from_slice(&copy.header);
            (copy, header)
        });
        let headers: Vec<_> = headers.collect();
        let start = Instant::now();
        for frame in &self.batch {
            black_box(self.pool.bytes()[frame.at as usize]);
            for (index, (copy, header)) in headers.iter().enumerate() {
                let (strip, added) = (copy.strip as u32, copy.header.len() as u32);
                let mut out = Frame { at: frame.at + strip, len: frame.len - strip };
                if index + 1 < headers.len() {
                    let original = out.range();
                    out = self.pool.take(original.len()).context("out of buffers")?;
                    self.pool.bytes_mut().copy_within(original, out.at as usize);
                }
                if added != 0 {
                    let at = out.at as usize;
                    self.pool.bytes_mut()[at - ROOM..at].copy_from_slice(header);
                }
                self.rings.0[copy.port].push(Frame { at: out.at - added, len: out.len + added });
            }
        }
        let time = start.elapsed();
        self.complete();
        Ok(time)
    }

    /// Receives a batch, and gives the fate of its first frame.
    fn fill(&mut self) -> Result<Fate> {
        let mut first = None;
        for serial in self.frames..self.frames + BATCH as u64 {
            first.get_or_insert((self.scenario.draw)(&mut self.random, serial, &mut self.scratch));
            self.receive()?;
        }
        Ok(first.unwrap_or_default())
    }

    fn receive(&mut self) -> Result<()> {
        let frame = self.pool.take(self.scratch.len()).context("the engine leaks buffers")?;
        self.pool.bytes_mut()[frame.range()].copy_from_slice(&self.scratch);
        self.scratch.clear();
        self.batch.push(frame);
        Ok(())
    }

    /// Draws the batch again, and compares every byte that left with what should have.
    fn check(&mut self, mut random: Rng, first: u64) -> Result<()> {
        let mut rings = self.rings.0.each_ref().map(|ring| ring.iter());
        for serial in first..first + BATCH as u64 {
            let fate = (self.scenario.draw)(&mut random, serial, &mut self.scratch);
            for copy in &self.scenario.copies[fate.copies] {
                let sent = rings[copy.port].next().context("the engine left out a copy")?;
                let sent = &self.pool.bytes()[sent.range()];
                let (addresses, rest) = self.scratch[copy.strip..].split_at(12);
                let tag = fate.tag.as_ref().map_or(&[][..], |tag| tag);
                let parts = [&copy.header, addresses, tag, rest];
                let left = parts.iter().try_fold(sent, |sent, part| sent.strip_prefix(*part));
                ensure!(
                    left == Some(&[]),
                    "the engine sent {sent:02x?} for {:02x?}",
                    parts.concat()
                );
            }
            self.scratch.clear();
        }
        ensure!(rings.iter().all(|ring| ring.len() == 0), "the engine sent a copy too many");
        Ok(())
    }

    fn complete(&mut self) {
        self.batch.clear();
        for frame in self.rings.0.iter_mut().flat_map(|ring| ring.drain(..)) {
            self.pool.give(frame.at);
        }
    }
}
