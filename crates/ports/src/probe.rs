//! Finds out what this process may do, and changes nothing.

use std::io;

use softpe_channel::{Io, Obstacle, PortRole};

use crate::bpf::{SocketMap, Variant};
use crate::{Pool, packet, sys, xsk};

/// Resolves `io` to AF_XDP or AF_PACKET, for `workers` pools of `buffers` each.
pub fn probe(io: Io, buffers: usize, workers: usize) -> Result<Io, Obstacle> {
    packet::socket().map_err(|error| {
        Obstacle::new(
            format!("cannot open a packet socket: {error}"),
            "run as root, or with CAP_NET_RAW and CAP_NET_ADMIN (see setcap and AmbientCapabilities)",
        )
    })?;
    let xdp = || may_use_xdp(Pool::size_for(buffers) as u64 * workers as u64);
    match io {
        Io::AfXdp => xdp().map(|()| Io::AfXdp),
        Io::Auto if xdp().is_ok() => Ok(Io::AfXdp),
        Io::Auto | Io::AfPacket => Ok(Io::AfPacket),
    }
}

fn may_use_xdp(memory: u64) -> Result<(), Obstacle> {
    xsk::socket().map_err(|error| refusal("open an AF_XDP socket", &error))?;
    SocketMap::new(1)
        .and_then(|map| map.program(0, PortRole::Access, Variant::default()))
        .map_err(|error| refusal("load an XDP program", &error))?;
    // Registering the memory would tell too, but the kernel is slow to take it off the account.
    let limit = sys::lockable_memory();
    if limit < memory {
        let (memory, limit) = (memory.div_ceil(1 << 20), limit >> 20);
        let cause =
            format!("AF_XDP must lock {memory} MiB of buffers, and the limit is {limit} MiB");
        return Err(Obstacle::new(cause, LOCK_MORE));
    }
    Ok(())
}

const LOCK_MORE: &str =
    "grant CAP_IPC_LOCK, raise the limit (ulimit -l, LimitMEMLOCK), or set io = \"af-packet\"";

/// Why a step towards AF_XDP failed, and what to do about it.
pub(crate) fn refusal(step: &str, error: &io::Error) -> Obstacle {
    let cure = match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => {
            "run as root or with CAP_BPF and CAP_NET_ADMIN, outside any user namespace, \
             or set io = \"af-packet\""
        }
        Some(libc::ENOBUFS) => LOCK_MORE,
        Some(libc::EMFILE) => "raise the limit on open files (ulimit -n, LimitNOFILE)",
        _ => "use a kernel and a driver that support it, or set io = \"af-packet\"",
    };
    Obstacle::new(format!("cannot {step}: {error}"), cure)
}
