//! The receive and fill rings of an AF_XDP socket.

use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::{mem, ptr};

use softpe_channel::DropReason;

use super::{Binding, Bound, Loans, Ring};
use crate::finish::{Inbox, MAX_UNSEGMENTED, Work};
use crate::{Frame, Pool, sys};

pub struct Receiver {
    rx: Ring<libc::xdp_desc>,
    fill: Ring<u64>,
    pub socket: Arc<Bound>,
    pub loans: Loans,
    /// How many buffers to keep with the kernel, and how many are there. Neither exceeds the
    /// receive ring: in zero-copy mode a full one cuts a frame short, and the next would join it.
    pub depth: usize,
    pub lent: usize,
    /// Frames have arrived since this was last cleared.
    pub active: bool,
    finish: Option<usize>,
    busy_poll: bool,
    /// The pieces so far of a frame that comes in several.
    gathered: Vec<u8>,
    overruns: u64,
}

impl Receiver {
    pub(super) fn new(
        socket: Arc<Bound>,
        rx: Ring<libc::xdp_desc>,
        fill: Ring<u64>,
        binding: &Binding,
    ) -> Self {
        Self {
            rx,
            fill,
            loans: Loans::new(socket.region.len()),
            depth: 0,
            lent: 0,
            active: false,
            finish: binding.finish,
            busy_poll: binding.busy_poll && socket.zero_copy,
            gathered: Vec::new(),
            overruns: 0,
            socket,
        }
    }

    #[inline]
    pub fn receive(&mut self, budget: usize, inbox: &mut Inbox<impl FnMut(DropReason, u64)>) {
        let count = budget.min(self.rx.ready() as usize);
        if count == 0 {
            return self.wake_driver();
        }
        for _ in 0..count {
            let piece = self.rx.pop();
            let frame = Frame { at: piece.addr as u32, len: piece.len };
            self.loans.end(frame.at);
            let more = piece.options & libc::XDP_PKT_CONTD != 0;
            if !more && self.gathered.is_empty() && self.finish_in_place(frame, inbox.pool) {
                inbox.frames.push(frame);
            } else {
                self.gather(frame, more, inbox);
            }
        }
        self.rx.release();
        (self.lent, self.active) = (self.lent.saturating_sub(count), true);
        self.refill(inbox.pool);
    }

    #[inline(always)]
    fn finish_in_place(&self, frame: Frame, pool: &mut Pool) -> bool {
        self.finish.is_none_or(|mtu| {
            let bytes = &mut pool.bytes_mut()[frame.range()];
            Work::guess(bytes, mtu).in_place(bytes)
        })
    }

    #[inline(never)]
    fn gather(&mut self, piece: Frame, more: bool, inbox: &mut Inbox<impl FnMut(DropReason, u64)>) {
        if self.gathered.len() <= MAX_UNSEGMENTED {
            self.gathered.extend_from_slice(&inbox.pool.bytes()[piece.range()]);
        }
        inbox.pool.give(piece.at);
        if !more {
            let frame = &mut self.gathered;
            let work = self.finish.map_or(Work::Nothing, |mtu| Work::guess(frame, mtu));
            inbox.copy(frame, work);
            frame.clear();
        }
    }

    #[inline]
    pub fn refill(&mut self, pool: &mut Pool) {
        if self.lent >= self.depth {
            return;
        }
        while self.lent < self.depth
            && let Some(buffer) = pool.take(0)
        {
            self.loans.lend(buffer.at);
            self.fill.push(u64::from(buffer.at) - Pool::HEADROOM as u64);
            self.lent += 1;
        }
        self.fill.submit();
    }

    #[inline]
    fn wake_driver(&self) {
        if self.busy_poll || self.fill.needs_wakeup() {
            // SAFETY: it is given no buffer.
            unsafe { libc::recv(self.socket.as_raw_fd(), ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
        }
    }

    /// The frames that the kernel has had no room for since the last call.
    pub fn overruns(&mut self) -> u64 {
        let statistics =
            sys::option::<[u64; 6]>(&*self.socket, libc::SOL_XDP, libc::XDP_STATISTICS);
        let Ok([no_buffer, _, _, ring_full, ..]) = statistics else { return 0 };
        let total = no_buffer + ring_full;
        total.saturating_sub(mem::replace(&mut self.overruns, total))
    }
}
