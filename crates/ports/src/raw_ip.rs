//! Raw IP sockets for a protocol that routers read on the way.

use std::io;
use std::os::fd::AsRawFd;

use crate::sys::{RECEIVE_BUFFER, SEND_BUFFER, grow_buffer, set_option};

/// Gives a raw socket the packets of its protocol with Router Alert (RFC 2113) that the kernel was
/// about to forward, and lets `queue` bytes wait in each direction.
pub fn take_router_alerts(socket: &impl AsRawFd, queue: i32) -> io::Result<()> {
    grow_buffer(socket, RECEIVE_BUFFER, queue);
    grow_buffer(socket, SEND_BUFFER, queue);
    set_option(socket, libc::IPPROTO_IP, libc::IP_ROUTER_ALERT, 1)
}
