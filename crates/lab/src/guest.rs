//! A host behind a tap, as a virtual machine is.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};

use crate::{Host, Node};

const VIRTIO_HEADER_LEN: usize = 10;
const LONGEST_FRAME: usize = (1 << 16) + 128;
const POLL_MILLISECONDS: u8 = 50;

/// The host has a tap of its own, and a thread plays the hypervisor: it copies each frame to the
/// other tap with its virtio-net header, and leaves checksums and segmentation undone.
pub struct Guest {
    pub host: Host,
    running: Arc<AtomicBool>,
}

impl Guest {
    /// As [`Host::new`], with a tap in `edge`.
    pub fn new(name: &str, number: u8, edge: &Node) -> Result<Self> {
        let node = Node::new(name)?;
        let taps = [open(&node, Host::INTERFACE)?, open(edge, name)?];
        let running = Arc::new(AtomicBool::new(true));
        let guest = Self { host: Host::on(node, number)?, running: running.clone() };
        thread::spawn(move || relay(&taps, &running));
        Ok(guest)
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.running.store(false, Ordering::Relaxed);
    }
}

fn relay(taps: &[File; 2], running: &AtomicBool) {
    let mut buffer = vec![0; VIRTIO_HEADER_LEN + LONGEST_FRAME];
    while running.load(Ordering::Relaxed) {
        let mut watched = taps.each_ref().map(|tap| PollFd::new(tap.as_fd(), PollFlags::POLLIN));
        let _ = poll(&mut watched, POLL_MILLISECONDS);
        for (mut from, mut to) in [(&taps[0], &taps[1]), (&taps[1], &taps[0])] {
            if let Ok(len) = from.read(&mut buffer) {
                // A tap that is down refuses the frame, which is then lost as on a cut cable.
                let _ = to.write(&buffer[..len]);
            }
        }
    }
}

fn open(node: &Node, name: &str) -> Result<File> {
    let tap = node.enter(|| {
        let mut options = File::options();
        let file = options.read(true).write(true).custom_flags(libc::O_NONBLOCK);
        let file = file.open("/dev/net/tun")?;
        make_tap(&file, name)?;
        Ok(file)
    });
    let tap = tap.with_context(|| format!("cannot make a tap in {}", node.name()))?;
    node.interface(name)?.up()?;
    Ok(tap)
}

#[allow(unsafe_code, reason = "nix has no safe TUNSETIFF")]
fn make_tap(file: &File, name: &str) -> nix::Result<()> {
    let ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as _;
    let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_flags };
    let mut ifreq = libc::ifreq { ifr_name: crate::ethtool::ifr_name(name), ifr_ifru };
    let tcp = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6;
    let udp = libc::TUN_F_USO4 | libc::TUN_F_USO6;
    // SAFETY: the first command reads and writes an `ifreq`, and the second takes no pointer.
    unsafe {
        Errno::result(libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut ifreq))?;
        let offload = |what: u32| {
            Errno::result(libc::ioctl(file.as_raw_fd(), libc::TUNSETOFFLOAD, what as usize))
        };
        // Before Linux 6.2 a tap cannot leave UDP unsegmented.
        offload(tcp | udp).or_else(|_| offload(tcp)).map(drop)
    }
}
