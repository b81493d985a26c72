//! A handle on one network interface that follows it through renaming.

use std::os::fd::AsRawFd;
use std::{io, mem};

use socket2::Socket;
use softpe_channel::PortRole;
use softpe_wire::array_at;

use super::netlink;
use crate::packet;
use crate::sys::{check, set_option};

const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GCHANNELS: u32 = 0x3c;
const IFLA_XDP: u16 = 43;
const IFLA_XDP_PROG_ID: u16 = 4;
const IFLA_PROP_LIST: u16 = 52;
const IFLA_ALT_IFNAME: u16 = 53;
const RTM_NEWLINKPROP: u16 = 108;
const RTM_DELLINKPROP: u16 = 109;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Queues {
    pub receive: u32,
    pub transmit: u32,
}

pub struct Interface {
    pub index: u32,
    /// Bound to the interface, and receives nothing.
    socket: Socket,
}

impl Interface {
    pub fn open(index: u32) -> io::Result<Self> {
        let socket = packet::socket()?;
        packet::bind(&socket, index, 0)?;
        let interface = Self { index, socket };
        if interface.address().sll_hatype != libc::ARPHRD_ETHER {
            return Err(io::Error::other("it does not carry Ethernet frames"));
        }
        Ok(interface)
    }

    /// Whether it has left the namespace since it was opened, even if its index is in use again.
    pub fn is_gone(&self) -> bool {
        self.address().sll_ifindex != self.index as i32
    }

    fn address(&self) -> libc::sockaddr_ll {
        // SAFETY: zeros are a valid `sockaddr_ll`, and the call writes no more than one.
        unsafe {
            let mut address: libc::sockaddr_ll = mem::zeroed();
            let mut len = size_of_val(&address) as _;
            libc::getsockname(self.socket.as_raw_fd(), (&raw mut address).cast(), &mut len);
            address
        }
    }

    /// Runs the ethtool command that is the first of `words`, which also take the answer.
    ///
    /// # Safety
    ///
    /// `words` is as long as what that command reads and writes.
    pub(super) unsafe fn ethtool(&self, words: &mut [u32]) -> io::Result<()> {
        let fd = self.socket.as_raw_fd();
        // SAFETY: zeros are a valid `ifreq`, both calls take one, and the rest is the caller's.
        unsafe {
            let mut request: libc::ifreq = mem::zeroed();
            request.ifr_ifru.ifru_ifindex = self.index as i32;
            check(libc::ioctl(fd, libc::SIOCGIFNAME as _, &mut request))?;
            request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
            check(libc::ioctl(fd, libc::SIOCETHTOOL as _, &mut request)).map(drop)
        }
    }

    /// Empty if the driver does not say.
    pub fn driver(&self) -> String {
        let mut info = [0; 49];
        info[0] = ETHTOOL_GDRVINFO;
        // SAFETY: `struct ethtool_drvinfo` is 49 words.
        let _ = unsafe { self.ethtool(&mut info) };
        text(&info[1..9])
    }

    /// A driver that does not say has one of each.
    pub fn queues(&self) -> Queues {
        let mut channels = [0; 9];
        channels[0] = ETHTOOL_GCHANNELS;
        // SAFETY: `struct ethtool_channels` is 9 words.
        let _ = unsafe { self.ethtool(&mut channels) };
        let [.., receive, transmit, _, combined] = channels;
        Queues { receive: (receive + combined).max(1), transmit: (transmit + combined).max(1) }
    }

    /// Opens the interface's address filter as far as `role` needs, for as long as `self` lives.
    pub fn listen(&self, role: PortRole) -> io::Result<()> {
        let mr_type = match role {
            PortRole::Access => libc::PACKET_MR_PROMISC,
            PortRole::Core { .. } => libc::PACKET_MR_ALLMULTI,
        } as u16;
        let mr_ifindex = self.index as i32;
        let membership = libc::packet_mreq { mr_ifindex, mr_type, mr_alen: 0, mr_address: [0; 8] };
        set_option(&self.socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, membership)
    }

    /// The id of the XDP program that is attached.
    pub fn xdp_program(&self) -> Option<u32> {
        let xdp = self.attribute(IFLA_XDP).ok()?;
        array_at(netlink::find(&xdp, IFLA_XDP_PROG_ID).next()?, 0).map(u32::from_ne_bytes)
    }

    /// Whether the kernel makes it in software, as it does a veth, a tap, a bridge or a bond.
    pub fn is_software(&self) -> io::Result<bool> {
        let info = self.attribute(libc::IFLA_LINKINFO)?;
        Ok(netlink::find(&info, libc::IFLA_INFO_KIND).next().is_some())
    }

    pub(super) fn alternative_names(&self) -> Vec<String> {
        let properties = self.attribute(IFLA_PROP_LIST).unwrap_or_default();
        netlink::find(&properties, IFLA_ALT_IFNAME).map(text).collect()
    }

    pub(super) fn set_alternative_name(&self, name: &str, wanted: bool) -> io::Result<()> {
        let name = netlink::attribute(IFLA_ALT_IFNAME, format!("{name}\0").as_bytes());
        let properties = netlink::attribute(IFLA_PROP_LIST | libc::NLA_F_NESTED as u16, &name);
        self.request(if wanted { RTM_NEWLINKPROP } else { RTM_DELLINKPROP }, &properties).map(drop)
    }

    /// Empty if the link has none.
    fn attribute(&self, kind: u16) -> io::Result<Vec<u8>> {
        let link = self.request(libc::RTM_GETLINK, &[])?;
        Ok(netlink::find(&link, kind).next().unwrap_or_default().into())
    }

    /// Sends attributes about this link, and returns those of the answer.
    fn request(&self, command: u16, attributes: &[u8]) -> io::Result<Vec<u8>> {
        let header = [0, self.index, 0, 0];
        let answer =
            netlink::request(command, 0, &[bytemuck::bytes_of(&header), attributes].concat())?;
        Ok(answer.get(size_of_val(&header)..).unwrap_or_default().into())
    }
}

/// The string that `field` holds, up to its terminating zero.
pub(super) fn text(field: &[impl bytemuck::Pod]) -> String {
    let bytes: &[u8] = bytemuck::cast_slice(field);
    String::from_utf8_lossy(bytes.split(|byte| *byte == 0).next().unwrap_or_default()).into()
}
