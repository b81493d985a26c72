//! AF_XDP sockets. All of a worker's use its pool as their UMEM.

mod loans;
mod receiver;
mod ring;
mod sender;

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Weak};

use libc::SOL_XDP;
use socket2::{Domain, Socket, Type};

pub use self::loans::Loans;
pub use self::receiver::Receiver;
use self::ring::{Layout, Ring};
pub use self::sender::Sender;
use crate::Pages;
use crate::pool::CHUNK;
use crate::sys::{self, set_option};

/// The size of the fill and receive rings.
pub const RX_RING: u32 = 2048;
/// The size of the transmit and completion rings.
pub const TX_RING: u32 = 1024;

const XDP_MAX_TX_SKB_BUDGET: i32 = 9;

pub fn socket() -> io::Result<Socket> {
    Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)
}

/// What the kernel fixes when memory is registered, and so for every socket that shares it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Kind {
    /// It decides whether there is zero-copy.
    pub driver: String,
    pub multi_buffer: bool,
    pub native: bool,
}

/// A socket that is bound to a queue.
pub struct Bound {
    socket: Socket,
    kind: Kind,
    pub zero_copy: bool,
    region: Arc<Pages<u8>>,
}

impl AsRawFd for Bound {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

/// Where a socket is to be bound, and what it is to do.
pub struct Binding<'a> {
    pub ifindex: u32,
    pub queue: u32,
    pub kind: &'a Kind,
    pub sends: bool,
    /// The port's MTU, if offloads are finished on it.
    pub finish: Option<usize>,
    pub busy_poll: bool,
}

/// A worker's memory, and the sockets through which it can be shared. Each registration counts
/// against the limit on locked memory.
pub struct Umem {
    region: Arc<Pages<u8>>,
    sockets: Vec<Weak<Bound>>,
}

impl Umem {
    pub fn new(region: Arc<Pages<u8>>) -> Self {
        Self { region, sockets: Vec::new() }
    }

    pub fn open(&mut self, binding: &Binding) -> io::Result<(Receiver, Option<Sender>)> {
        self.sockets.retain(|socket| socket.strong_count() > 0);
        let mut bound = None;
        let alike = self.sockets.iter().filter_map(Weak::upgrade);
        for other in alike.filter(|other| other.kind == *binding.kind) {
            match self.bind(binding, Some(&other)) {
                // Its interface has been deleted.
                Err(error) if error.raw_os_error() == Some(libc::EBADF) => continue,
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => return Err(error),
                shared => bound = shared.ok(),
            }
            break;
        }
        let (bound, rings) = bound.map_or_else(|| self.bind(binding, None), Ok)?;
        let bound = Arc::new(bound);
        self.sockets.push(Arc::downgrade(&bound));
        let sender = rings.transmit.map(|(tx, done)| Sender::new(bound.clone(), tx, done));
        Ok((Receiver::new(bound, rings.rx, rings.fill, binding), sender))
    }

    fn bind(&self, binding: &Binding, share: Option<&Bound>) -> io::Result<(Bound, Rings)> {
        let (socket, kind) = (socket()?, binding.kind.clone());
        let mut flags = libc::XDP_SHARED_UMEM;
        if share.is_none() {
            // The address, the length, and the chunk size with no more headroom than the kernel's.
            let chunk = bytemuck::cast([CHUNK as u32, 0]);
            let umem = [self.region.start().as_ptr() as u64, self.region.len() as u64, chunk];
            set_option(&socket, SOL_XDP, libc::XDP_UMEM_REG, umem)?;
            // Without XDP_COPY the kernel tries zero-copy first.
            flags = libc::XDP_USE_NEED_WAKEUP;
            flags |= if kind.native { 0 } else { libc::XDP_COPY };
            flags |= if kind.multi_buffer { libc::XDP_USE_SG } else { 0 };
        }
        let rings = Rings::new(&socket, binding.sends)?;
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: flags,
            sxdp_ifindex: binding.ifindex,
            sxdp_queue_id: binding.queue,
            sxdp_shared_umem_fd: share.map_or(0, |other| other.as_raw_fd() as u32),
        };
        sys::bind(&socket, &address)?;
        let options: u32 = sys::option(&socket, SOL_XDP, libc::XDP_OPTIONS)?;
        let zero_copy = options & libc::XDP_OPTIONS_ZEROCOPY != 0;
        // The rest only saves time, so a kernel may refuse it. In copy mode busy polling would
        // move the driver's copying onto the worker's processor.
        let _ = set_option(&socket, SOL_XDP, XDP_MAX_TX_SKB_BUDGET, TX_RING);
        sys::grow_buffer(&socket, sys::SEND_BUFFER, 2 << 20);
        if binding.busy_poll && zero_copy {
            let _ = set_option(&socket, libc::SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, 1);
            let _ = set_option(&socket, libc::SOL_SOCKET, libc::SO_BUSY_POLL, 20);
            let _ = set_option(&socket, libc::SOL_SOCKET, libc::SO_BUSY_POLL_BUDGET, 256);
        }
        Ok((Bound { socket, kind, zero_copy, region: self.region.clone() }, rings))
    }
}

struct Rings {
    rx: Ring<libc::xdp_desc>,
    fill: Ring<u64>,
    /// With its completion ring.
    transmit: Option<(Ring<libc::xdp_desc>, Ring<u64>)>,
}

impl Rings {
    fn new(socket: &Socket, sends: bool) -> io::Result<Self> {
        set_option(socket, SOL_XDP, libc::XDP_RX_RING, RX_RING)?;
        set_option(socket, SOL_XDP, libc::XDP_UMEM_FILL_RING, RX_RING)?;
        set_option(socket, SOL_XDP, libc::XDP_UMEM_COMPLETION_RING, TX_RING)?;
        let [rx, tx, fill, done]: [Layout; 4] =
            sys::option(socket, SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        let mut transmit = None;
        if sends {
            set_option(socket, SOL_XDP, libc::XDP_TX_RING, TX_RING)?;
            transmit = Some((
                Ring::map(socket, libc::XDP_PGOFF_TX_RING as u64, tx, TX_RING)?,
                Ring::map(socket, libc::XDP_UMEM_PGOFF_COMPLETION_RING, done, TX_RING)?,
            ));
        }
        Ok(Self {
            rx: Ring::map(socket, libc::XDP_PGOFF_RX_RING as u64, rx, RX_RING)?,
            fill: Ring::map(socket, libc::XDP_UMEM_PGOFF_FILL_RING, fill, RX_RING)?,
            transmit,
        })
    }
}
