//! AF_PACKET: slower than AF_XDP, but it needs no more than a user namespace.

mod filter;
mod receiver;

use std::os::fd::AsRawFd;
use std::{io, mem};

use socket2::{Domain, Socket, Type};
use softpe_channel::{DropReason, Traffic};

pub use self::filter::filter;
pub use self::receiver::Receiver;
use crate::sys::{self, check};
use crate::{Frame, Pool};

/// The messages in one system call.
const BATCH: usize = 32;

/// A socket that receives nothing until it is bound to a protocol.
pub fn socket() -> io::Result<Socket> {
    Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)
}

pub fn bind(socket: &Socket, ifindex: u32, protocol: u16) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: ifindex as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    sys::bind(socket, &address)
}

/// Messages and their buffers, all empty.
fn blank_messages() -> ([libc::mmsghdr; BATCH], [libc::iovec; BATCH]) {
    // SAFETY: both hold only integers and raw pointers.
    unsafe { mem::zeroed() }
}

/// A socket that only sends. The kernel copies each frame, so it never keeps a buffer.
pub struct Sender(Socket);

impl Sender {
    pub fn open(ifindex: u32) -> io::Result<Self> {
        let socket = socket()?;
        sys::set_option(&socket, libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS, 1)?;
        sys::grow_buffer(&socket, sys::SEND_BUFFER, 1 << 20);
        bind(&socket, ifindex, 0)?;
        Ok(Self(socket))
    }

    pub fn send(
        &self,
        pool: &mut Pool,
        frames: &[Frame],
        dropped: &mut impl FnMut(DropReason, u64),
    ) -> Traffic {
        let (mut sent, mut rest) = (Traffic::default(), frames);
        while !rest.is_empty() {
            let done = match self.send_some(pool, rest) {
                Ok(count) => {
                    sent.frames += count as u64;
                    sent.bytes +=
                        rest[..count].iter().map(|frame| u64::from(frame.len)).sum::<u64>();
                    count
                }
                Err(error) => {
                    let (reason, count) = match error.raw_os_error() {
                        Some(libc::EAGAIN) => (DropReason::TxFull, rest.len()),
                        Some(libc::ENETDOWN | libc::ENXIO) => (DropReason::TxError, rest.len()),
                        // The kernel allows four bytes above the MTU only for an 802.1Q tag.
                        Some(libc::EMSGSIZE) => (DropReason::EgressMtu, 1),
                        _ => (DropReason::TxError, 1),
                    };
                    dropped(reason, count as u64);
                    count
                }
            };
            rest = &rest[done..];
        }
        frames.iter().for_each(|frame| pool.give(frame.at));
        sent
    }

    /// Sends one or more from the front of `frames`. An error is about the first.
    fn send_some(&self, pool: &Pool, frames: &[Frame]) -> io::Result<usize> {
        let (mut messages, mut buffers) = blank_messages();
        for ((message, buffer), frame) in messages.iter_mut().zip(&mut buffers).zip(frames) {
            let bytes = &pool.bytes()[frame.range()];
            *buffer =
                libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
            (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (buffer, 1);
        }
        let (fd, count) = (self.0.as_raw_fd(), frames.len().min(BATCH) as _);
        // SAFETY: the first `count` messages each point to a frame in the pool.
        Ok(check(unsafe { libc::sendmmsg(fd, messages.as_mut_ptr(), count, 0) })? as usize)
    }
}
