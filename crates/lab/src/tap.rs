//! Sending and receiving whole frames on an interface.

use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{
    AddressFamily, ControlMessageOwned, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType,
    getsockopt, recvmsg, sendto, setsockopt, socket, sockopt,
};
use nix::{cmsg_space, getsockopt_impl, setsockopt_impl, sockopt_impl};
use softpe_wire::{array_at, ethernet};

use crate::{Frame, Interface, wait_for};

sockopt_impl!(AuxData, SetOnly, libc::SOL_PACKET, libc::PACKET_AUXDATA, bool);
sockopt_impl!(Statistics, GetOnly, libc::SOL_PACKET, libc::PACKET_STATISTICS, libc::tpacket_stats);

const MAX_FRAMES: usize = 100_000;
const MAX_FRAME_LEN: usize = 1 << 16;

/// A packet socket that remembers the frames that arrive on one interface.
///
/// Frames wait in the kernel until they are asked for, and there is room for a few hundred at
/// least. A tap that has lost any fails rather than miscount: [`Tap::clear`] it after bulk traffic.
pub struct Tap {
    place: String,
    socket: OwnedFd,
    address: LinkAddr,
    frames: Mutex<Vec<Frame>>,
}

impl Interface<'_> {
    pub fn tap(&self) -> Result<Tap> {
        let tap = self.node.enter(|| {
            let address = getifaddrs()?
                .filter(|interface| interface.interface_name == self.name)
                .find_map(|interface| interface.address?.as_link_addr().copied())
                .context("it has no link address")?;
            // Left unbound, the socket outlasts the interface going down.
            let (family, flags) = (AddressFamily::Packet, SockFlag::SOCK_CLOEXEC);
            let socket = socket(family, SockType::Raw, flags, SockProtocol::EthAll)?;
            setsockopt(&socket, AuxData, &true)?;
            setsockopt(&socket, sockopt::RcvBuf, &(4 << 20))?;
            Ok(Tap { place: self.to_string(), socket, address, frames: Mutex::default() })
        });
        tap.with_context(|| format!("cannot open a packet socket on {self}"))
    }
}

impl Tap {
    pub fn send(&self, frame: &Frame) -> Result<()> {
        sendto(self.socket.as_raw_fd(), frame, &self.address, MsgFlags::empty())
            .with_context(|| format!("cannot send {} bytes on {}", frame.len(), self.place))?;
        Ok(())
    }

    /// Every frame that has arrived since the tap was opened or cleared.
    pub fn frames(&self) -> Result<Vec<Frame>> {
        Ok(self.gather()?.clone())
    }

    /// The same, and they are forgotten.
    pub fn take(&self) -> Result<Vec<Frame>> {
        Ok(std::mem::take(&mut *self.gather()?))
    }

    /// The frames with this note that have arrived.
    pub fn copies(&self, note: &str) -> Result<Vec<Frame>> {
        Ok(self.gather()?.iter().filter(|frame| frame.has_note(note)).cloned().collect())
    }

    pub fn count(&self, note: &str) -> Result<usize> {
        Ok(self.copies(note)?.len())
    }

    /// Waits for a frame with this note, and returns the first.
    pub fn expect(&self, note: &str) -> Result<Frame> {
        let what = format!("the frame {note:?} on {}", self.place);
        wait_for(&what, || Ok(self.copies(note)?.into_iter().next()))
    }

    /// Forgets all that has arrived, and all that was lost.
    pub fn clear(&self) -> Result<()> {
        let mut frames = self.lock();
        frames.clear();
        self.drain(drop)?;
        Ok(getsockopt(&self.socket, Statistics).map(drop)?)
    }

    fn gather(&self) -> Result<MutexGuard<'_, Vec<Frame>>> {
        let mut frames = self.lock();
        self.drain(|frame| frames.push(frame))?;
        let whole =
            getsockopt(&self.socket, Statistics)?.tp_drops == 0 && frames.len() < MAX_FRAMES;
        ensure!(whole, "the tap on {} has overflowed, so it cannot count", self.place);
        Ok(frames)
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Frame>> {
        self.frames.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn drain(&self, mut take: impl FnMut(Frame)) -> Result<()> {
        let (mut buffer, mut control) =
            (vec![0; MAX_FRAME_LEN], cmsg_space!(libc::tpacket_auxdata));
        for _ in 0..MAX_FRAMES {
            let (socket, mut parts) = (self.socket.as_raw_fd(), [IoSliceMut::new(&mut buffer)]);
            let flags = MsgFlags::MSG_DONTWAIT;
            let message = match recvmsg::<LinkAddr>(socket, &mut parts, Some(&mut control), flags) {
                Err(Errno::EAGAIN) => break,
                message => message?,
            };
            let (len, tag) = (message.bytes, message.cmsgs()?.find_map(stripped_tag));
            if message.address.is_some_and(|from| {
                from.ifindex() == self.address.ifindex() && from.pkttype() != libc::PACKET_OUTGOING
            }) {
                let mut bytes = buffer[..len].to_vec();
                let at = ethernet::ADDRESSES_LEN;
                bytes.splice(at..at, tag.into_iter().flatten());
                take(bytes.into());
            }
        }
        Ok(())
    }
}

/// The kernel takes the outer tag off every frame, and reports it in `struct tpacket_auxdata`.
fn stripped_tag(message: ControlMessageOwned) -> Option<[u8; 4]> {
    let ControlMessageOwned::Unknown(message) = message else { return None };
    let data = &message.data_bytes;
    let status = u32::from_ne_bytes(array_at(data, 0)?);
    let [tci, tpid] = [array_at(data, 16)?, array_at(data, 18)?].map(u16::from_ne_bytes);
    let tag = u32::from(tpid) << 16 | u32::from(tci);
    (status & libc::TP_STATUS_VLAN_VALID != 0).then_some(tag.to_be_bytes())
}

/// Proves that earlier frames on a path have arrived or never will, by markers that do arrive.
///
/// `send` sends a frame with the note that it is given, and every tap must get it. The second
/// marker leaves when the first has arrived, so it cannot share a batch with an earlier frame and
/// overtake it there.
pub fn fence(send: impl Fn(&str) -> Result<()>, taps: &[&Tap]) -> Result<()> {
    static MARKERS: AtomicU32 = AtomicU32::new(0);
    for _ in 0..2 {
        let note = format!("marker {}", MARKERS.fetch_add(1, Ordering::Relaxed));
        send(&note)?;
        taps.iter().try_for_each(|tap| tap.expect(&note).map(drop))?;
    }
    Ok(())
}
