//! The transmit and completion rings of an AF_XDP socket.

use std::os::fd::AsRawFd;
use std::ptr;
use std::sync::Arc;

use softpe_channel::{DropReason, Traffic};

use super::{Bound, Loans, Ring};
use crate::pool::CHUNK;
use crate::sys::check;
use crate::{Frame, Pool};

/// What a jumbo buffer adds to the load. They are scarce, and it is more than their descriptors.
const JUMBO_WEIGHT: usize = 8;

#[derive(PartialEq)]
enum Kick {
    Seen,
    /// The interface is down or gone, and the kernel has not looked at the ring: in copy mode it
    /// does so only within our calls.
    Unseen,
}

pub struct Sender {
    tx: Ring<libc::xdp_desc>,
    completions: Ring<u64>,
    socket: Arc<Bound>,
    /// A frame is on loan under the chunk of its last piece, which is the last to complete.
    pub loans: Loans,
    /// The weight of the frames that the kernel holds, and its limit, which is within the rings.
    pub load: usize,
    pub limit: usize,
    /// Frames have been given or have completed since this was last cleared.
    pub moved: bool,
    /// What the driver has dropped, and `send` has yet to take off its result.
    refused: Traffic,
}

impl Sender {
    pub(super) fn new(
        socket: Arc<Bound>,
        tx: Ring<libc::xdp_desc>,
        completions: Ring<u64>,
    ) -> Self {
        let loans = Loans::new(socket.region.len());
        Self {
            tx,
            completions,
            socket,
            loans,
            load: 0,
            limit: 0,
            moved: false,
            refused: Traffic::default(),
        }
    }

    #[inline]
    pub fn send(
        &mut self,
        pool: &mut Pool,
        mut frames: &[Frame],
        dropped: &mut impl FnMut(DropReason, u64),
    ) -> Traffic {
        let mut sent = Traffic::default();
        self.advance(pool, dropped);
        // In copy mode the kernel sends during the call, so there is usually room again after it.
        while !frames.is_empty() && self.load + weight(pool, frames[0].at) <= self.limit {
            let was_empty = self.tx.untaken() == 0;
            while let Some((&frame, rest)) = frames.split_first()
                && self.load + weight(pool, frame.at) <= self.limit
            {
                if self.push(pool, frame) {
                    sent = sent + Traffic { frames: 1, bytes: frame.len.into() };
                } else {
                    pool.give(frame.at);
                    dropped(DropReason::TxError, 1);
                }
                frames = rest;
            }
            self.tx.submit();
            self.moved = true;
            if self.kick(dropped) == Kick::Unseen && was_empty {
                sent = sent - self.take_back(pool, dropped);
            }
            self.reap(pool);
        }
        if !frames.is_empty() {
            frames.iter().for_each(|frame| pool.give(frame.at));
            dropped(DropReason::TxFull, frames.len() as u64);
        }
        let refused = self.refused;
        self.refused = refused - sent;
        sent - refused
    }

    /// Moves on the frames that the kernel holds.
    #[inline]
    pub fn advance(&mut self, pool: &mut Pool, dropped: &mut impl FnMut(DropReason, u64)) {
        if self.load > 0 {
            self.kick(dropped);
            self.reap(pool);
        }
    }

    /// False for a frame that the kernel would skip and never complete.
    #[inline(always)]
    fn push(&mut self, pool: &mut Pool, frame: Frame) -> bool {
        let (mut at, mut len) = (frame.at, frame.len);
        let room = |at: u32| CHUNK as u32 - at % CHUNK as u32;
        if len == 0 || len > room(at) {
            let splits = self.socket.kind.multi_buffer;
            if !pool.is_jumbo(at) || len == 0 || (!splits && len > CHUNK as u32) {
                return false;
            }
            if !splits {
                at -= at % CHUNK as u32;
                pool.bytes_mut().copy_within(frame.range(), at as usize);
            }
            while len > room(at) {
                let options = libc::XDP_PKT_CONTD;
                self.tx.push(libc::xdp_desc { addr: at.into(), len: room(at), options });
                (at, len) = (at + room(at), len - room(at));
            }
        }
        self.tx.push(libc::xdp_desc { addr: at.into(), len, options: 0 });
        self.loans.lend(at);
        self.load += weight(pool, at);
        true
    }

    /// Has the kernel send what it can.
    fn kick(&mut self, dropped: &mut impl FnMut(DropReason, u64)) -> Kick {
        if self.socket.zero_copy {
            if self.tx.needs_wakeup() {
                self.call();
            }
            return Kick::Seen;
        }
        let mut first = true;
        while let untaken @ 1.. = self.tx.untaken() {
            let completed = self.completions.ready();
            match self.call() {
                Some(libc::ENETDOWN | libc::ENXIO) if first => return Kick::Unseen,
                // The driver dropped one frame, and the kernel stopped there.
                Some(libc::EBUSY) => self.note_refusal(dropped),
                // An older kernel stops after 32 frames, and does not say that it has taken them.
                _ if (self.tx.untaken(), self.completions.ready()) == (untaken, completed) => break,
                _ => {}
            }
            first = false;
        }
        Kick::Seen
    }

    /// The dropped frame has just completed, and the ring still holds its pieces.
    #[cold]
    fn note_refusal(&mut self, dropped: &mut impl FnMut(DropReason, u64)) {
        let last = self.completions.newest();
        let pieces = self.tx.pushed().skip_while(|piece| Some(piece.addr) != last).enumerate();
        let pieces = pieces.take_while(|(back, piece)| *back == 0 || piece.options != 0);
        let bytes = pieces.map(|(_, piece)| u64::from(piece.len)).sum();
        self.refused = self.refused + Traffic { frames: 1, bytes };
        dropped(DropReason::TxError, 1);
    }

    /// Returns the error number.
    fn call(&self) -> Option<i32> {
        // SAFETY: it is given no buffer.
        let result =
            unsafe { libc::send(self.socket.as_raw_fd(), ptr::null(), 0, libc::MSG_DONTWAIT) };
        check(result).err()?.raw_os_error()
    }

    /// Empties the ring, lest its frames go out whenever the interface comes up.
    #[cold]
    fn take_back(&mut self, pool: &mut Pool, dropped: &mut impl FnMut(DropReason, u64)) -> Traffic {
        let mut taken = Traffic::default();
        for _ in 0..self.tx.untaken() {
            let piece = self.tx.unpush();
            let frames = self.complete(pool, piece.addr as u32).into();
            taken = taken + Traffic { frames, bytes: piece.len.into() };
        }
        self.tx.submit();
        dropped(DropReason::TxError, taken.frames);
        taken
    }

    #[inline]
    fn reap(&mut self, pool: &mut Pool) {
        let count = self.completions.ready();
        if count > 0 {
            for _ in 0..count {
                let at = self.completions.pop() as u32;
                self.complete(pool, at);
            }
            self.completions.release();
            self.moved = true;
        }
    }

    /// Frees the buffer if the piece at `at` was the last of its frame, and says so.
    #[inline(always)]
    fn complete(&mut self, pool: &mut Pool, at: u32) -> bool {
        let last = self.loans.end(at);
        if last {
            self.load -= weight(pool, at);
            pool.give(at);
        }
        last
    }
}

#[inline(always)]
fn weight(pool: &Pool, at: u32) -> usize {
    if pool.is_jumbo(at) { JUMBO_WEIGHT } else { 1 }
}
