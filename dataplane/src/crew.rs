//! The workers' threads, as the supervisor holds them.

use std::io;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use crossbeam_channel::{Sender, bounded};
use softpe_channel::{Injection, PortId, VsiId};
use softpe_ports::{Doorbell, Endpoint, Pool, Sockets};

use crate::Engine;
use crate::worker::{Order, Worker};

struct Hand {
    orders: Sender<Order>,
    bell: Doorbell,
    thread: JoinHandle<()>,
}

pub struct Crew {
    hands: Vec<Hand>,
    epoch: Instant,
    busy_poll: bool,
}

impl Crew {
    pub fn new(epoch: Instant, busy_poll: bool) -> Self {
        Self { hands: Vec::new(), epoch, busy_poll }
    }

    pub fn hire(&mut self, engine: Engine, pool: Pool, cpu: Option<usize>) -> io::Result<()> {
        let (bell, (orders, inbox), (report, pinned)) = (Doorbell::new()?, bounded(64), bounded(1));
        let sockets = Sockets::new(bell.clone())?;
        let Self { epoch, busy_poll, .. } = *self;
        let worker = Worker { engine, pool, sockets, orders: inbox, epoch, busy_poll };
        let thread = thread::Builder::new().name(format!("worker-{}", self.hands.len()));
        let thread = thread.spawn(move || {
            drop(report.send(cpu.map_or(Ok(()), softpe_ports::pin_to)));
            worker.run();
        })?;
        self.hands.push(Hand { orders, bell, thread });
        pinned.recv().map_err(io::Error::other)?
    }

    pub fn is_whole(&self) -> bool {
        !self.hands.iter().any(|hand| hand.thread.is_finished())
    }

    pub fn wake(&self) {
        self.hands.iter().for_each(|hand| hand.bell.ring());
    }

    pub fn attach(&self, port: PortId, endpoints: Vec<Endpoint>) {
        for (hand, endpoint) in self.hands.iter().zip(endpoints) {
            drop(hand.orders.send(Order::Attach(port, Box::new(endpoint))));
            hand.bell.ring();
        }
    }

    /// Returns once they are sent, so that no later change can give their ids another meaning.
    pub fn inject(&self, injections: Vec<(VsiId, Injection)>) {
        let (Some(hand), (done, sent)) = (self.hands.first(), bounded(0)) else { return };
        drop(hand.orders.send(Order::Inject(injections, done)));
        hand.bell.ring();
        _ = sent.recv();
    }

    /// Returns once no worker uses the port.
    pub fn detach(&self, port: PortId) -> Vec<Endpoint> {
        let (back, endpoints) = bounded(self.hands.len());
        for hand in &self.hands {
            drop(hand.orders.send(Order::Detach(port, back.clone())));
            hand.bell.ring();
        }
        drop(back);
        endpoints.iter().collect()
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        for Hand { orders, bell, thread } in self.hands.drain(..) {
            drop(orders);
            bell.ring();
            drop(thread.join());
        }
    }
}
