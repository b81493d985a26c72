//! All of one worker's sockets, and how they share its pool.

use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};
use std::{io, mem, ptr};

use softpe_channel::{DropReason, Id, PortId, Traffic};

use crate::endpoint::Debt;
use crate::finish::Inbox;
use crate::xsk::{RX_RING, TX_RING};
use crate::{Doorbell, Endpoint, Frame, Pool, sys};

/// How often the kernel's statistics are read and the pool is shared out again.
const REVIEW: Duration = Duration::from_millis(250);
/// Transmissions that have not moved for this long are not worth spinning for.
const STALL: Duration = Duration::from_micros(200);
/// The longest sleep while the kernel holds buffers that are to come back.
const RETRY: Duration = Duration::from_millis(50);

/// One worker's ports. Only [`Sockets::sleep`] blocks.
///
/// Each `dropped` is told the port, the reason and the number of frames.
pub struct Sockets {
    bell: Doorbell,
    ids: Vec<PortId>,
    /// By port id.
    endpoints: Vec<Option<Box<Endpoint>>>,
    /// The bell, then every socket that receives.
    watched: Vec<libc::pollfd>,
    debts: Vec<Debt>,
    reviewed: Instant,
    /// When frames last moved, if some are still being sent.
    moved: Option<Instant>,
}

impl Sockets {
    pub fn new(bell: Doorbell) -> io::Result<Self> {
        let mut sockets = Self {
            bell,
            ids: Vec::new(),
            endpoints: (0..PortId::LIMIT).map(|_| None).collect(),
            watched: Vec::new(),
            debts: Vec::new(),
            reviewed: Instant::now(),
            moved: None,
        };
        sockets.watch();
        Ok(sockets)
    }

    /// `endpoint` must have been opened for `pool`. One that was attached as `id` is dropped.
    pub fn attach(&mut self, id: PortId, endpoint: Endpoint, pool: &mut Pool) {
        self.detach(id, pool);
        self.endpoints[id.index()] = Some(Box::new(endpoint));
        self.ids.push(id);
        self.watch();
        self.share_out(pool);
    }

    /// Its buffers come back through [`Sockets::tend`], some time after it has been dropped.
    pub fn detach(&mut self, id: PortId, pool: &mut Pool) -> Option<Endpoint> {
        let mut endpoint = self.endpoints[id.index()].take()?;
        self.debts.push(endpoint.retire());
        self.ids.retain(|other| *other != id);
        self.watch();
        self.share_out(pool);
        Some(*endpoint)
    }

    pub fn ports(&self) -> &[PortId] {
        &self.ids
    }

    /// Appends about 256 frames at most. Each is in one piece, with its VLAN tags in place, its
    /// offloads finished and [`Pool::HEADROOM`] in front.
    #[inline]
    pub fn receive(
        &mut self,
        id: PortId,
        pool: &mut Pool,
        frames: &mut Vec<Frame>,
        dropped: &mut impl FnMut(PortId, DropReason, u64),
    ) {
        if let Some(endpoint) = &mut self.endpoints[id.index()] {
            let dropped = |reason, count| dropped(id, reason, count);
            endpoint.receive(&mut Inbox { pool, frames, dropped });
        }
    }

    /// Takes the buffer of every frame, and returns what was accepted. A frame that the driver
    /// drops after the call is taken off a later call's result.
    #[inline]
    pub fn send(
        &mut self,
        id: PortId,
        pool: &mut Pool,
        frames: &[Frame],
        dropped: &mut impl FnMut(PortId, DropReason, u64),
    ) -> Traffic {
        let Some(endpoint) = &mut self.endpoints[id.index()] else {
            frames.iter().for_each(|frame| pool.give(frame.at));
            if !frames.is_empty() {
                dropped(id, DropReason::PortClosed, frames.len() as u64);
            }
            return Traffic::default();
        };
        endpoint.send(pool, frames, &mut |reason, count| dropped(id, reason, count))
    }

    /// Keeps the rings moving: call it once a loop. True if it is worth calling again at once,
    /// which it is not for a port that has stalled. [`Sockets::sleep`] ends early for those.
    pub fn tend(
        &mut self,
        pool: &mut Pool,
        dropped: &mut impl FnMut(PortId, DropReason, u64),
    ) -> bool {
        let now = Instant::now();
        let review = now >= self.reviewed + REVIEW;
        self.debts.retain_mut(|debt| !debt.settle(pool, now));
        let (mut sending, mut moved) = (false, false);
        for &id in &self.ids {
            let Some(endpoint) = &mut self.endpoints[id.index()] else { continue };
            if let Some(sender) = endpoint.xdp_sender() {
                sender.advance(pool, &mut |reason, count| dropped(id, reason, count));
                sending |= sender.load > 0;
                moved |= mem::take(&mut sender.moved) && sender.load > 0;
            }
            endpoint.queues.iter_mut().for_each(|queue| queue.refill(pool));
            if review && let count @ 1.. = endpoint.overruns() {
                dropped(id, DropReason::RxOverrun, count);
            }
        }
        if review {
            self.reviewed = now;
            self.share_out(pool);
        }
        self.moved = sending.then(|| self.moved.filter(|_| !moved).unwrap_or(now));
        self.moved.is_some_and(|moved| now < moved + STALL)
    }

    /// Waits until a frame arrives, the bell rings, [`Sockets::tend`] has work, or the timeout.
    pub fn sleep(&mut self, mut timeout: Duration) {
        let packets = |id: &PortId| self.endpoints[id.index()].as_ref()?.packets.as_ref();
        if self.ids.iter().filter_map(packets).any(|packets| packets.has_backlog()) {
            return;
        }
        if let Some(moved) = self.moved {
            timeout = timeout.min(moved.elapsed().clamp(STALL, RETRY));
        }
        if !self.debts.is_empty() {
            timeout = timeout.min(RETRY);
        }
        let tv_sec = timeout.as_secs().min(i32::MAX as u64) as _;
        let timeout = libc::timespec { tv_sec, tv_nsec: timeout.subsec_nanos() as _ };
        let (first, count) = (self.watched.as_mut_ptr(), self.watched.len() as _);
        // SAFETY: there are `count` entries.
        if unsafe { libc::ppoll(first, count, &timeout, ptr::null()) } <= 0 {
            return;
        }
        if self.watched[0].revents != 0 {
            self.bell.reset();
        }
        // A packet socket is in error once each time its link goes down, until that is read.
        for failed in self.watched.iter().filter(|entry| entry.revents & libc::POLLERR != 0) {
            let _ = sys::option::<i32>(&failed.fd, libc::SOL_SOCKET, libc::SO_ERROR);
        }
    }

    fn watch(&mut self) {
        let sockets = self.endpoints.iter().flatten().flat_map(|endpoint| endpoint.fds());
        let fds = [self.bell.0.as_raw_fd()].into_iter().chain(sockets);
        self.watched =
            fds.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }).collect();
    }

    /// Gives 10/16 of the pool to fill rings and 3/16 to transmissions, which leaves the engine 3/16.
    ///
    /// A buffer on a fill ring comes back only with a frame in it. So a queue starts with a part
    /// of what is left, as more ports may follow, and grows to its even share only under traffic.
    fn share_out(&mut self, pool: &mut Pool) {
        let buffers = pool.buffers();
        let queues = || self.endpoints.iter().flatten().flat_map(|endpoint| &endpoint.queues);
        let (count, budget) = (queues().count().max(1), buffers * 10 / 16);
        let claimed: usize = queues().map(|queue| queue.depth.max(queue.lent)).sum();
        let mut spare = budget.saturating_sub(claimed);
        let even = (budget / count).clamp(1, RX_RING as usize);
        let least = (buffers / 256).clamp(8, 128).min(even);
        let limit = (buffers * 3 / 16 / self.ids.len().max(1)).clamp(16, TX_RING as usize);
        for endpoint in self.endpoints.iter_mut().flatten() {
            for queue in &mut endpoint.queues {
                let grows = mem::take(&mut queue.active) || queue.depth == 0;
                let more = if grows { (spare / 6).min(RX_RING as usize / 2) } else { 0 };
                let depth = (queue.depth + more).clamp(least, even);
                spare = spare.saturating_sub(depth.saturating_sub(queue.depth));
                queue.depth = depth;
                queue.refill(pool);
            }
            if let Some(sender) = endpoint.xdp_sender() {
                sender.limit = limit;
            }
        }
    }
}
