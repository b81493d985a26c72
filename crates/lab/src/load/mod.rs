//! A traffic generator and a counting sink, both on AF_XDP and both on one thread.

mod sink;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::{Context, Result, ensure};
use softpe_channel::{Id, Io, PortId, PortRole, PortSpec};
use softpe_ports::{Doorbell, OpenError, Opener, Pool, Port, Sockets};

pub use self::sink::Tally;
use self::sink::{STAMP_LEN, Sink};
use crate::wait::interruption;
use crate::{End, Frame, PATIENCE, Veth, wait_for};

const BUFFERS: usize = 16_384;
/// The most frames that are sent between two looks at the sink.
const BURST: u64 = 64;
/// A pause shorter than this is spun through, since a sleep would overshoot it.
const SHORTEST_SLEEP: Duration = Duration::from_micros(200);

/// One frame to send again and again, and what is to come of it.
///
/// The last eight bytes of each are overwritten with the time at which it is sent.
pub struct Stream {
    pub frame: Frame,
    /// The copies of each frame: which of the sink's interfaces gets one, and its bytes.
    pub copies: Vec<(usize, Frame)>,
}

/// How fast and for how long to send.
#[derive(Debug, Clone, Copy)]
pub struct Offer {
    /// Frames a second, evenly spaced. `None` is as fast as this thread can, and times no frame.
    pub rate: Option<f64>,
    pub duration: Duration,
    /// Afterwards, missing copies count as lost once none has come for this long.
    pub grace: Duration,
}

/// Takes over its interfaces until it is dropped: their kernels neither send nor receive.
pub struct Load {
    /// The generator's port, then the sink's.
    sockets: Sockets,
    pool: Pool,
    _ports: Vec<Port>,
    epoch: Instant,
    batch: Vec<softpe_ports::Frame>,
}

impl Load {
    pub fn new(generator: End, sink: &[End]) -> Result<Self> {
        let mut pool = Pool::new(BUFFERS)?;
        let mut opener = Opener::new(Io::AfXdp, false, &[&pool]);
        let (mut sockets, mut ports) = (Sockets::new(Doorbell::new()?)?, Vec::new());
        for (node, name) in [&[generator], sink].concat() {
            let spec = PortSpec {
                interface: name.into(),
                ifindex: node.interface(name)?.index,
                mtu: Veth::CORE.mtu,
                role: PortRole::Access,
                finish_offloads: Some(false),
            };
            let (port, mut endpoints) = node.enter(|| {
                wait_for("a free queue", || match opener.open(&spec) {
                    Err(OpenError::Busy) => Ok(None),
                    opened => Ok(Some(opened?)),
                })
            })?;
            let id = PortId::new(ports.len()).context("too many interfaces")?;
            sockets.attach(id, endpoints.remove(0), &mut pool);
            ports.push(port);
        }
        Ok(Self { sockets, pool, _ports: ports, epoch: Instant::now(), batch: Vec::new() })
    }

    /// Sends one frame from the sink's first interface, so that its source is learned.
    pub fn answer(&mut self, frame: &Frame) -> Result<()> {
        let port = *self.sockets.ports().get(1).context("the sink has no interface")?;
        ensure!(self.send(port, frame, 1) == 1, "the sink cannot send");
        Ok(())
    }

    /// Sends the stream, and counts what arrives.
    pub fn offer(&mut self, stream: &Stream, offer: Offer) -> Result<Tally> {
        self.run(stream, offer, &AtomicBool::new(false))
    }

    /// Sends `rate` frames a second from before `work` begins until it ends, [`PATIENCE`] at most.
    pub fn during<T>(
        &mut self,
        stream: &Stream,
        rate: f64,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<(Tally, T)> {
        let offer = Offer { rate: Some(rate), duration: PATIENCE, grace: Duration::from_secs(1) };
        let (done, (started, start)) = (AtomicBool::new(false), std::sync::mpsc::channel::<()>());
        thread::scope(|scope| {
            let load = scope.spawn(|| {
                drop(started);
                self.run(stream, offer, &done)
            });
            let _ = start.recv();
            let outcome = work();
            done.store(true, Ordering::Relaxed);
            let tally = load.join().unwrap_or_else(|why| panic::resume_unwind(why))?;
            ensure!(tally.duration < PATIENCE, "the load ended before the work did");
            Ok((tally, outcome?))
        })
    }

    fn run(&mut self, stream: &Stream, offer: Offer, done: &AtomicBool) -> Result<Tally> {
        let frames = stream.copies.iter().map(|(_, copy)| copy).chain([&stream.frame]);
        ensure!(
            frames.into_iter().all(|it| it.len() > STAMP_LEN),
            "a frame has no room for a time"
        );
        let (port, start) = (self.sockets.ports()[0], self.epoch.elapsed());
        let mut sink = Sink::new(stream, start, offer.rate.is_some());
        let (mut frame, mut offered, mut sent) = (stream.frame.to_vec(), 0, 0);
        let stamp_at = frame.len() - STAMP_LEN;
        let duration = loop {
            let now = self.epoch.elapsed();
            let elapsed = now - start;
            if elapsed >= offer.duration || (offered > 0 && done.load(Ordering::Relaxed)) {
                break elapsed;
            }
            ensure!(interruption().is_none(), "interrupted");
            let due = |rate| (elapsed.as_secs_f64() * rate) as u64 + 1 - offered;
            let count = offer.rate.map_or(BURST, due).min(BURST);
            if count > 0 {
                frame[stamp_at..].copy_from_slice(&sink::stamp(now));
                sent += self.send(port, &frame, count);
                offered += count;
            }
            if !self.drain(&mut sink)
                && let Some(rate) = offer.rate
            {
                let next = Duration::try_from_secs_f64(offered as f64 / rate)?;
                self.pause(next.min(offer.duration).saturating_sub(elapsed));
            }
        };
        let (in_time, mut last) = (sink.received(), Instant::now());
        while sink.received() < sent * stream.copies.len() as u64 && last.elapsed() < offer.grace {
            let before = sink.received();
            if !self.drain(&mut sink) {
                self.pause(offer.grace.saturating_sub(last.elapsed()));
            } else if sink.received() > before {
                last = Instant::now();
            }
        }
        Ok(sink.finish(sent, in_time, duration))
    }

    /// Returns how many the kernel took.
    fn send(&mut self, port: PortId, frame: &[u8], count: u64) -> u64 {
        self.batch.clear();
        for buffer in (0..count).map_while(|_| self.pool.take(frame.len())) {
            self.batch.push(buffer);
        }
        for buffer in &self.batch {
            self.pool.bytes_mut()[buffer.range()].copy_from_slice(frame);
        }
        self.sockets.send(port, &mut self.pool, &self.batch, &mut |_, _, _| {}).frames
    }

    /// Empties the sink's rings, and says whether there was anything in them.
    fn drain(&mut self, sink: &mut Sink) -> bool {
        let (mut any, mut dropped) = (false, |_, _, _| {});
        for index in 1..self.sockets.ports().len() {
            // A bound, so that a forwarder that loops frames cannot hold this thread.
            for _ in 0..8 {
                self.batch.clear();
                let port = self.sockets.ports()[index];
                self.sockets.receive(port, &mut self.pool, &mut self.batch, &mut dropped);
                if self.batch.is_empty() {
                    break;
                }
                let now = self.epoch.elapsed();
                for frame in &self.batch {
                    sink.take(index - 1, &self.pool.bytes()[frame.range()], now);
                    self.pool.give(frame.at);
                }
                any = true;
                if self.batch.len() < 4 * BURST as usize {
                    break;
                }
            }
        }
        // What comes back to the generator is of no interest, but would end every pause.
        self.batch.clear();
        let port = self.sockets.ports()[0];
        self.sockets.receive(port, &mut self.pool, &mut self.batch, &mut dropped);
        self.batch.iter().for_each(|frame| self.pool.give(frame.at));
        self.sockets.tend(&mut self.pool, &mut dropped);
        any
    }

    fn pause(&mut self, time: Duration) {
        if time >= SHORTEST_SLEEP {
            self.sockets.sleep(time - SHORTEST_SLEEP / 2);
        }
    }
}
