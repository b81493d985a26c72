//! One worker's sockets on one port.

use std::mem;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use softpe_channel::{DropReason, Traffic};

use crate::finish::Inbox;
use crate::xsk::{self, Loans};
use crate::{Frame, Pool, packet};

/// The frames that one call receives, roughly.
const BATCH: usize = 256;
/// How long a driver may go on using a closed socket's buffers. Nothing tells when it has stopped.
const DRIVER_GRACE: Duration = Duration::from_secs(1);

pub(crate) enum Sender {
    Xdp(xsk::Sender),
    Packet(packet::Sender),
}

/// One worker's sockets on one port. Dropping it may block.
pub struct Endpoint {
    pub(crate) queues: Vec<xsk::Receiver>,
    pub(crate) packets: Option<Box<packet::Receiver>>,
    sender: Sender,
    /// The last field, so it is dropped after the sockets have closed.
    open: Arc<()>,
}

impl Endpoint {
    pub(crate) fn new(
        queues: Vec<xsk::Receiver>,
        packets: Option<packet::Receiver>,
        sender: Sender,
    ) -> Self {
        Self { queues, packets: packets.map(Box::new), sender, open: Arc::new(()) }
    }

    /// The sockets that frames arrive on.
    pub(crate) fn fds(&self) -> impl Iterator<Item = RawFd> {
        let queues = self.queues.iter().map(|queue| queue.socket.as_raw_fd());
        queues.chain(self.packets.iter().map(|packets| packets.fd()))
    }

    #[inline]
    pub(crate) fn xdp_sender(&mut self) -> Option<&mut xsk::Sender> {
        match &mut self.sender {
            Sender::Xdp(sender) => Some(sender),
            Sender::Packet(_) => None,
        }
    }

    #[inline]
    pub(crate) fn receive(&mut self, inbox: &mut Inbox<impl FnMut(DropReason, u64)>) {
        match (&mut self.queues[..], &mut self.packets) {
            ([queue], _) => queue.receive(BATCH, inbox),
            (_, Some(packets)) => packets.receive(BATCH, inbox),
            (queues, None) => {
                let each = BATCH.div_ceil(queues.len().max(1));
                queues.iter_mut().for_each(|queue| queue.receive(each, inbox));
            }
        }
    }

    #[inline]
    pub(crate) fn send(
        &mut self,
        pool: &mut Pool,
        frames: &[Frame],
        dropped: &mut impl FnMut(DropReason, u64),
    ) -> Traffic {
        match &mut self.sender {
            Sender::Xdp(sender) => sender.send(pool, frames, dropped),
            Sender::Packet(sender) => sender.send(pool, frames, dropped),
        }
    }

    /// The frames that the kernel has had no room for since the last call.
    pub(crate) fn overruns(&mut self) -> u64 {
        let queues: u64 = self.queues.iter_mut().map(xsk::Receiver::overruns).sum();
        queues + self.packets.as_ref().map_or(0, |packets| packets.overruns())
    }

    /// Takes over the record of the buffers that the kernel holds for it.
    pub(crate) fn retire(&mut self) -> Debt {
        let mut in_driver = self.queues.iter().any(|queue| queue.socket.zero_copy);
        let mut loans: Vec<_> =
            self.queues.iter_mut().map(|queue| mem::take(&mut queue.loans)).collect();
        if let Some(sender) = self.xdp_sender() {
            in_driver |= sender.load > 0;
            loans.push(mem::take(&mut sender.loans));
        }
        let grace = if in_driver { DRIVER_GRACE } else { Duration::ZERO };
        Debt { loans, endpoint: Arc::downgrade(&self.open), grace, closed: None }
    }
}

/// The buffers of an endpoint that has been detached.
pub(crate) struct Debt {
    loans: Vec<Loans>,
    endpoint: Weak<()>,
    grace: Duration,
    closed: Option<Instant>,
}

impl Debt {
    /// Frees them if the kernel is done with them, and says whether it was.
    pub(crate) fn settle(&mut self, pool: &mut Pool, now: Instant) -> bool {
        let due = self.endpoint.strong_count() == 0
            && now >= *self.closed.get_or_insert(now) + self.grace;
        if due {
            self.loans.iter_mut().for_each(|loans| loans.reclaim(pool));
        }
        due
    }
}
