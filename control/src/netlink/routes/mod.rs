//! IPv4 routes and addresses from the kernel, read on a thread of their own so that a large table
//! holds up nothing else.
//!
//! The kernel drops routes without a word when a link, an address or a nexthop object goes, and as
//! silently revives next hops when a link or an address comes. After any of those, and after an
//! overrun, all is dumped again. Changes are followed meanwhile.

mod nexthop;
mod table;

use std::io::{self, ErrorKind};
use std::thread;

use hashbrown::HashMap;
use nix::libc::{
    AF_INET, NLMSG_DONE, NLMSG_ERROR, RTM_DELADDR, RTM_DELLINK, RTM_DELROUTE, RTM_GETADDR,
    RTM_GETROUTE, RTM_NEWADDR, RTM_NEWLINK, RTM_NEWROUTE,
};
use rtnetlink::MulticastGroup;
use rtnetlink::packet_core::{
    NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_MULTIPART, NLM_F_REQUEST, NetlinkBuffer,
};
use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use softpe_wire::array_at;
use tokio::sync::mpsc;
use tracing::debug;

use super::{is_overrun, join};
use crate::node::host::Fact;
use nexthop::{RTM_DELNEXTHOP, RTM_GETNEXTHOP, RTM_NEWNEXTHOP, RTNLGRP_NEXTHOP};
use table::Table;

/// Datagrams read before their changes are passed on.
const BURST: usize = 64;

/// Each request's type, family and header length. That for nexthops waits for the kernel's lock on
/// its configuration, so routes are dumped only once a link's going has taken its effect.
const DUMPS: [(u16, i32, usize); 3] =
    [(RTM_GETNEXTHOP, 0, 8), (RTM_GETADDR, AF_INET, 8), (RTM_GETROUTE, AF_INET, 12)];

pub struct Routes(mpsc::Receiver<io::Result<Vec<Fact>>>);

impl Routes {
    pub fn follow() -> io::Result<Self> {
        let (sender, receiver) = mpsc::channel(4);
        let mut follower = Follower::new()?;
        let follow = move || while sender.blocking_send(follower.changes()).is_ok() {};
        thread::Builder::new().name("routes".into()).spawn(follow)?;
        Ok(Self(receiver))
    }

    /// Nothing is lost if the wait is cancelled.
    pub async fn changed(&mut self) -> io::Result<Vec<Fact>> {
        self.0.recv().await.ok_or(ErrorKind::BrokenPipe)?
    }
}

struct Follower {
    socket: Socket,
    table: Table,
    /// Each link's flags. Most news of a link does not change them, or its routes.
    links: HashMap<u32, u32>,
    /// Which of [`DUMPS`] is under way.
    dump: Option<usize>,
    is_stale: bool,
    /// Whether this round of dumps may have missed something.
    is_torn: bool,
}

impl Follower {
    fn new() -> io::Result<Self> {
        let (table, links) = Default::default();
        Ok(Self { socket: subscribe()?, table, links, dump: None, is_stale: true, is_torn: false })
    }

    /// Waits until something has changed.
    fn changes(&mut self) -> io::Result<Vec<Fact>> {
        let mut buffer = Vec::with_capacity(super::DATAGRAM_LEN);
        loop {
            for count in 0..BURST {
                if self.is_stale && self.dump.is_none() {
                    (self.is_stale, self.is_torn) = (false, false);
                    self.table.mark();
                    self.request(0)?;
                }
                buffer.clear();
                let flags = if count == 0 { 0 } else { nix::libc::MSG_DONTWAIT };
                match self.socket.recv(&mut buffer, flags).and_then(|_| self.read(&buffer)) {
                    Ok(()) => {}
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    Err(error) if is_overrun(&error) => {
                        debug!("netlink overran: reading routes and addresses again");
                        (self.socket, self.dump, self.is_stale) = (subscribe()?, None, true);
                        self.links.clear();
                    }
                    Err(error) => return Err(error),
                }
            }
            let facts = self.table.take_changes();
            if !facts.is_empty() {
                return Ok(facts);
            }
        }
    }

    fn read(&mut self, mut datagram: &[u8]) -> io::Result<()> {
        while let Ok(message) = NetlinkBuffer::new_checked(datagram) {
            self.is_torn |= message.flags() & NLM_F_DUMP_INTR != 0;
            let (kind, payload) = (message.message_type(), message.payload());
            let word = |at| array_at(payload, at).map_or(0, u32::from_ne_bytes);
            match kind {
                RTM_NEWROUTE => self.table.add_route(payload, message.flags()),
                RTM_DELROUTE => self.table.remove_route(payload),
                RTM_NEWADDR | RTM_DELADDR => {
                    let is_new = self.table.set_address(payload, kind == RTM_NEWADDR);
                    self.is_stale |= is_new && message.flags() & NLM_F_MULTIPART == 0;
                }
                RTM_NEWNEXTHOP | RTM_DELNEXTHOP => {
                    self.table.set_nexthop(payload, kind == RTM_NEWNEXTHOP);
                }
                // `struct ifinfomsg` has the index at 4 and the flags at 8.
                RTM_NEWLINK => {
                    self.is_stale |= self.links.insert(word(4), word(8)) != Some(word(8))
                }
                RTM_DELLINK => _ = self.links.remove(&word(4)),
                _ if [NLMSG_DONE, NLMSG_ERROR].contains(&kind.into()) => {
                    self.dumped((word(0) as i32).saturating_neg())?;
                }
                _ => {}
            }
            self.is_stale |= matches!(kind, RTM_DELLINK | RTM_DELADDR | RTM_DELNEXTHOP);
            let len = (message.length() as usize).next_multiple_of(4);
            datagram = datagram.get(len..).unwrap_or_default();
        }
        Ok(())
    }

    fn dumped(&mut self, errno: i32) -> io::Result<()> {
        let Some(dump) = self.dump.take() else { return Ok(()) };
        let error = io::Error::from_raw_os_error(errno);
        // Linux before 5.3 has no nexthop objects.
        if errno != 0 && (DUMPS[dump].0 != RTM_GETNEXTHOP || is_overrun(&error)) {
            return Err(error);
        }
        match dump + 1 {
            next if next < DUMPS.len() => self.request(next)?,
            _ if self.is_torn => self.is_stale = true,
            _ => self.table.sweep(),
        }
        Ok(())
    }

    fn request(&mut self, dump: usize) -> io::Result<()> {
        let (kind, family, header_len) = DUMPS[dump];
        let mut bytes = vec![0; 16 + header_len];
        let mut message = NetlinkBuffer::new(&mut bytes[..]);
        message.set_length(16 + header_len as u32);
        message.set_message_type(kind);
        message.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
        bytes[16] = family as u8;
        self.dump = Some(dump);
        self.socket.send(&bytes, 0).map(drop)
    }
}

fn subscribe() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    join(
        &mut socket,
        [MulticastGroup::Link, MulticastGroup::Ipv4Ifaddr, MulticastGroup::Ipv4Route],
    )?;
    _ = socket.add_membership(RTNLGRP_NEXTHOP);
    Ok(socket)
}

#[cfg(test)]
mod tests {
    use nix::libc::{ENOBUFS, EOPNOTSUPP};

    use super::super::tests::end;
    use super::*;

    #[test]
    fn nexthops_are_done_without_if_the_kernel_has_none_but_not_if_it_had_no_room() {
        let answer = |errno| {
            let mut follower = Follower { dump: Some(0), ..Follower::new().unwrap() };
            follower.read(&end(NLMSG_ERROR, 0, 0, errno)).map(|()| follower.dump)
        };
        assert_eq!(answer(EOPNOTSUPP).unwrap(), Some(1));
        assert!(is_overrun(&answer(ENOBUFS).unwrap_err()));
    }
}
