//! Frames on their way to the ports.

use std::time::SystemTime;

use arrayvec::ArrayVec;
use softpe_channel::{Captured, Id, PortId, Traffic};
use softpe_ports::{Frame, Pool};

use crate::stats::Stats;
use crate::tables::Tables;

/// A wide flood is sent on after this many copies, so that it cannot use up the pool.
const MAX_COPIES: u32 = 512;

/// Where an engine's frames go.
pub trait Wire {
    /// Takes every one of the buffers, and says how much will be sent.
    fn transmit(&mut self, port: PortId, pool: &mut Pool, frames: &[Frame]) -> Traffic;
}

pub struct Outbox {
    /// By port. They keep their capacity, so a running engine does not allocate.
    queues: Box<[Vec<Frame>; PortId::LIMIT]>,
    waiting: ArrayVec<PortId, { PortId::LIMIT }>,
    copies: u32,
}

impl Outbox {
    pub fn new() -> Self {
        Self { queues: Box::new([const { Vec::new() }; _]), waiting: ArrayVec::new(), copies: 0 }
    }

    #[inline(always)]
    pub fn push(&mut self, port: PortId, frame: Frame) {
        let queue = &mut self.queues[port.index() % PortId::LIMIT];
        queue.push(frame);
        if queue.len() == 1 {
            self.waiting.push(port);
        }
    }

    #[inline(always)]
    pub fn extend(&mut self, port: PortId, mut frames: impl Iterator<Item = Frame>) {
        if let Some(first) = frames.next() {
            self.push(port, first);
            self.queues[port.index() % PortId::LIMIT].extend(frames);
        }
    }

    /// As [`Outbox::push`], unless the port's queue would have to grow.
    #[inline(always)]
    pub fn push_in_place(&mut self, port: PortId, frame: Frame) -> Option<()> {
        let queue = &self.queues[port.index() % PortId::LIMIT];
        (queue.len() != queue.capacity()).then(|| self.push(port, frame))
    }

    #[inline(always)]
    pub fn has_room_for_copy(&mut self) -> bool {
        self.copies += 1;
        self.copies <= MAX_COPIES
    }

    pub fn flush(&mut self, tables: &Tables, stats: &Stats, pool: &mut Pool, wire: &mut dyn Wire) {
        for port in self.waiting.drain(..) {
            let queue = &mut self.queues[port.index()];
            capture(tables, port, true, pool, queue);
            stats.port(port).tx.add(wire.transmit(port, pool, queue));
            queue.clear();
        }
        self.copies = 0;
    }
}

pub fn capture(tables: &Tables, port: PortId, outbound: bool, pool: &Pool, frames: &[Frame]) {
    for (_, tap) in tables.captures.iter().filter(|(tapped, tap)| *tapped == port && tap.is_open())
    {
        let time = SystemTime::now();
        for frame in frames {
            tap.offer(|| Captured { time, outbound, frame: pool.bytes()[frame.range()].to_vec() });
        }
    }
}
