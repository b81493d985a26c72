//! The driver settings that rtnetlink does not reach.

use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use anyhow::Result;
use nix::errno::Errno;

use crate::Interface;

// From linux/ethtool.h.
const GET_FLAGS: u32 = 0x25;
const SET_FLAGS: u32 = 0x26;
const GET_CHANNELS: u32 = 0x3c;
const SET_CHANNELS: u32 = 0x3d;
const FLAG_TX_VLAN: u32 = 1 << 7;

/// The command and what follows it in `struct ethtool_channels`, the longest that is used here.
type Request = [u32; 9];

impl Interface<'_> {
    /// Changes how many queues are in use, up to the number that the interface was made with.
    pub fn set_queues(&self, queues: u32) -> Result<()> {
        self.update(GET_CHANNELS, SET_CHANNELS, |channels| channels[5..7].fill(queues))
    }

    /// Makes the kernel write VLAN tags into the frames that it sends. A veth otherwise carries
    /// the tag beside the frame, where XDP at the other end cannot see it.
    pub(crate) fn keep_tags_in_frames(&self) -> Result<()> {
        self.update(GET_FLAGS, SET_FLAGS, |flags| flags[1] &= !FLAG_TX_VLAN)
    }

    fn update(&self, get: u32, set: u32, change: impl FnOnce(&mut Request) + Send) -> Result<()> {
        self.named(self.node.enter(|| {
            let socket = UdpSocket::bind("127.0.0.1:0")?;
            let mut request = Request::default();
            ioctl(&socket, &self.name, get, &mut request)?;
            change(&mut request);
            Ok(ioctl(&socket, &self.name, set, &mut request)?)
        }))
    }
}

pub(crate) fn ifr_name(name: &str) -> [libc::c_char; libc::IFNAMSIZ] {
    let mut field = [0; libc::IFNAMSIZ];
    field.iter_mut().zip(name.bytes()).for_each(|(to, byte)| *to = byte as _);
    field
}

#[allow(unsafe_code, reason = "nix has no safe SIOCETHTOOL")]
fn ioctl(socket: &UdpSocket, name: &str, command: u32, request: &mut Request) -> nix::Result<()> {
    request[0] = command;
    let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_data: request.as_mut_ptr().cast() };
    let mut ifreq = libc::ifreq { ifr_name: ifr_name(name), ifr_ifru };
    // SAFETY: `ifreq` and `request` outlive the call, and none of this module's commands reads or
    // writes more than a `Request`.
    let status = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut ifreq) };
    Errno::result(status).map(drop)
}
