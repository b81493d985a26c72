//! The receiving half of an AF_PACKET port.

use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::{io, mem};

use libc::SOL_PACKET;
use socket2::{SockFilter, Socket};
use softpe_channel::DropReason;
use softpe_wire::ethernet::{ADDRESSES_LEN, TAG_LEN};

use super::{BATCH, blank_messages};
use crate::finish::{Inbox, MAX_UNSEGMENTED, Work};
use crate::sys::{self, check, set_option};
use crate::{Pages, Pool};

const VIRTIO_HEADER_LEN: usize = 10;

/// One control message, as the kernel lays it out.
#[repr(C)]
struct Auxiliary {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

/// What the kernel said about a frame in a slot.
#[derive(Clone, Copy, Default)]
struct Arrival {
    /// Beyond the slot if it was cut.
    len: usize,
    tag: Option<[u16; 2]>,
}

pub struct Receiver {
    socket: Socket,
    /// The bytes in front of each frame: a virtio-net header, if offloads are finished here.
    prefix: usize,
    /// Frames wait here to be copied into the pool, as one may become many. Each slot starts with
    /// room for a tag.
    slots: Pages<u8>,
    slot_len: usize,
    arrivals: [Arrival; BATCH],
    waiting: Range<usize>,
}

impl Receiver {
    pub fn open(ifindex: u32, filter: &[SockFilter], finish: bool) -> io::Result<Self> {
        let socket = super::socket()?;
        socket.attach_filter(filter)?;
        set_option(&socket, SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1)?;
        set_option(&socket, SOL_PACKET, libc::PACKET_AUXDATA, 1)?;
        set_option(&socket, SOL_PACKET, libc::PACKET_VNET_HDR, i32::from(finish))?;
        sys::grow_buffer(&socket, sys::RECEIVE_BUFFER, 4 << 20);
        super::bind(&socket, ifindex, libc::ETH_P_ALL as u16)?;
        let (prefix, longest) =
            if finish { (VIRTIO_HEADER_LEN, MAX_UNSEGMENTED) } else { (0, Pool::MAX_FRAME) };
        let slot_len = TAG_LEN + prefix + longest;
        let (slots, arrivals) = (Pages::sparse(BATCH * slot_len)?, [Arrival::default(); BATCH]);
        Ok(Self { socket, prefix, slots, slot_len, arrivals, waiting: 0..0 })
    }

    pub fn fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    /// Whether frames have been read that `poll` no longer sees.
    pub fn has_backlog(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// The frames that the kernel has had no room for since the last call.
    pub fn overruns(&self) -> u64 {
        let statistics = sys::option::<[u32; 2]>(&self.socket, SOL_PACKET, libc::PACKET_STATISTICS);
        statistics.map_or(0, |[_, drops]| drops.into())
    }

    pub fn receive(&mut self, mut budget: usize, inbox: &mut Inbox<impl FnMut(DropReason, u64)>) {
        let mut drained = false;
        while budget > 0 {
            if let Some(slot) = self.waiting.next() {
                self.deliver(slot, inbox);
                // Long frames count as several: they become so, or take a scarce jumbo buffer.
                budget = budget.saturating_sub(1 + self.arrivals[slot].len / 1600);
                continue;
            }
            if drained {
                return;
            }
            match self.read() {
                Ok(count) => (self.waiting, drained) = (0..count, count < BATCH),
                // A virtio-net header cannot describe the frame, and the kernel has dropped it.
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                    (inbox.dropped)(DropReason::BadOffload, 1);
                    budget -= 1;
                }
                Err(_) => return,
            }
        }
    }

    fn read(&mut self) -> io::Result<usize> {
        let (mut messages, mut buffers) = blank_messages();
        // SAFETY: it holds only integers.
        let mut auxiliary: [Auxiliary; BATCH] = unsafe { mem::zeroed() };
        let places = self.slots.chunks_mut(self.slot_len).zip(&mut buffers).zip(&mut auxiliary);
        for (message, ((slot, buffer), auxiliary)) in messages.iter_mut().zip(places) {
            let room = &mut slot[TAG_LEN..];
            *buffer = libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() };
            (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (buffer, 1);
            message.msg_hdr.msg_control = std::ptr::from_mut(auxiliary).cast();
            message.msg_hdr.msg_controllen = size_of::<Auxiliary>() as _;
        }
        let (first, no_timeout) = (messages.as_mut_ptr(), std::ptr::null_mut());
        // SAFETY: each message points to a slot and a control message of its own.
        let count = check(unsafe {
            libc::recvmmsg(self.fd(), first, BATCH as _, libc::MSG_TRUNC as _, no_timeout)
        })? as usize;
        for (index, Auxiliary { data, .. }) in auxiliary.iter().enumerate().take(count) {
            let tagged = data.tp_status & libc::TP_STATUS_VLAN_VALID != 0;
            let tag = tagged.then_some([data.tp_vlan_tpid.to_be(), data.tp_vlan_tci.to_be()]);
            self.arrivals[index] = Arrival { len: messages[index].msg_len as usize, tag };
        }
        Ok(count)
    }

    fn deliver(&mut self, slot: usize, inbox: &mut Inbox<impl FnMut(DropReason, u64)>) {
        let Arrival { len, tag } = self.arrivals[slot];
        let slot = &mut self.slots[slot * self.slot_len..][..self.slot_len];
        let Some(slot) = slot.get_mut(..TAG_LEN + len) else {
            return (inbox.dropped)(DropReason::RxTooLong, 1);
        };
        if len < self.prefix + ADDRESSES_LEN {
            return (inbox.dropped)(DropReason::Truncated, 1);
        }
        let mut virtio = [0; VIRTIO_HEADER_LEN];
        virtio[..self.prefix].copy_from_slice(&slot[TAG_LEN..][..self.prefix]);
        let inserted = if tag.is_some() { TAG_LEN } else { 0 };
        let frame = &mut slot[self.prefix + TAG_LEN - inserted..];
        if let Some(tag) = tag {
            frame.copy_within(TAG_LEN..TAG_LEN + ADDRESSES_LEN, 0);
            frame[ADDRESSES_LEN..][..TAG_LEN].copy_from_slice(bytemuck::bytes_of(&tag));
        }
        let work = Work::from_virtio(virtio, inserted, frame.len());
        inbox.copy(frame, work);
    }
}
