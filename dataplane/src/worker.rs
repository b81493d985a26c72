//! A worker: one thread that runs each batch to completion.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use softpe_channel::{Injection, PortId, Traffic, VsiId};
use softpe_ports::{Endpoint, Frame, Pool, Sockets};

use crate::stats::Stats;
use crate::{Engine, Wire};

/// After its last frame a worker looks for more for this long, since waking costs as much.
const LINGER: Duration = Duration::from_micros(30);
/// An idle worker wakes this often, to read the kernel's drop counters.
const IDLE_SLEEP: Duration = Duration::from_millis(250);

pub enum Order {
    Attach(PortId, Box<Endpoint>),
    /// The endpoint is handed back, because closing it blocks.
    Detach(PortId, Sender<Endpoint>),
    /// The sender is dropped when they are sent.
    Inject(Vec<(VsiId, Injection)>, Sender<()>),
}

pub struct Worker {
    pub engine: Engine,
    pub pool: Pool,
    pub sockets: Sockets,
    /// The worker ends when this closes.
    pub orders: Receiver<Order>,
    pub epoch: Instant,
    pub busy_poll: bool,
}

struct Ports<'a>(&'a mut Sockets, &'a Stats);

impl Wire for Ports<'_> {
    fn transmit(&mut self, port: PortId, pool: &mut Pool, frames: &[Frame]) -> Traffic {
        self.0.send(port, pool, frames, &mut |port, reason, n| self.1.dropped(port, reason, n))
    }
}

impl Worker {
    pub fn run(mut self) {
        let stats = self.engine.stats().clone();
        let mut dropped = |port, reason, frames| stats.dropped(port, reason, frames);
        let mut frames = Vec::with_capacity(512);
        let mut idle_since = None;
        while self.obey() {
            let now = self.epoch.elapsed();
            for index in 0..self.sockets.ports().len() {
                let port = self.sockets.ports()[index];
                self.sockets.receive(port, &mut self.pool, &mut frames, &mut dropped);
                if !frames.is_empty() {
                    let mut wire = Ports(&mut self.sockets, &stats);
                    self.engine.refresh();
                    self.engine.process(port, &frames, now, &mut self.pool, &mut wire);
                    frames.clear();
                    idle_since = None;
                }
            }
            self.engine.refresh();
            let pending = self.sockets.tend(&mut self.pool, &mut dropped);
            stats.free_buffers.set(self.pool.available() as u64);
            let idle = now - *idle_since.get_or_insert(now);
            if idle >= LINGER && !pending && !self.busy_poll {
                self.sockets.sleep(IDLE_SLEEP);
            }
        }
    }

    /// Says whether to go on.
    fn obey(&mut self) -> bool {
        loop {
            match self.orders.try_recv() {
                Ok(Order::Attach(port, endpoint)) => {
                    self.sockets.attach(port, *endpoint, &mut self.pool);
                }
                Ok(Order::Detach(port, back)) => {
                    if let Some(endpoint) = self.sockets.detach(port, &mut self.pool) {
                        drop(back.send(endpoint));
                    }
                }
                Ok(Order::Inject(injections, _done)) => {
                    let (stats, now) = (self.engine.stats().clone(), self.epoch.elapsed());
                    let mut wire = Ports(&mut self.sockets, &stats);
                    self.engine.refresh();
                    self.engine.inject(&injections, now, &mut self.pool, &mut wire);
                }
                Err(error) => return error == TryRecvError::Empty,
            }
        }
    }
}
