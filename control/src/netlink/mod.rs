//! Links and neighbours from the kernel.
//!
//! One socket is subscribed first and then asked for dumps, so that changes and dumped entries
//! arrive in order. Its receive buffer is the only queue: after an overrun all starts again.

mod mirror;
mod resolver;
mod routes;

use std::io::{self, ErrorKind};
use std::net::IpAddr;

use nix::errno::Errno;
use nix::libc::{RTM_DELLINK, RTM_NEWLINK};
use nix::sys::socket::{setsockopt, sockopt};
use rtnetlink::MulticastGroup;
use rtnetlink::packet_core::{
    DecodeError, NLM_F_CREATE, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkBuffer,
    NetlinkMessage, NetlinkPayload, NlasIterator, ParseableParametrized,
};
use rtnetlink::packet_route::link::{LinkAttribute, LinkExtentMask, LinkHeader, LinkMessage};
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::sys::{AsyncSocket, AsyncSocketExt, Socket, SocketAddr, TokioSocket};
use tracing::{debug, warn};

use mirror::{Change, Mirror, NeighbourKey};
use resolver::Probe;
pub use resolver::{PROBE_INTERVAL, Resolver};
pub use routes::Routes;

/// The kernel fills 32 KiB of a dump at a time, or as much as its longest link takes. Alternative
/// names can make that a little over 64 KiB.
const DATAGRAM_LEN: usize = 128 << 10;
const RECEIVE_BUFFER: usize = 4 << 20;
const LINK_HEADER_LEN: usize = 16;
/// Datagrams read before other work gets its turn.
const BURST: usize = 256;
/// How often in a row a dump is begun again that has failed, or that a change has interrupted.
const DUMP_RETRIES: u32 = 5;

// Sequence numbers, which say what an answer is about.
const LINK_DUMP: u32 = 1;
const NEIGHBOUR_DUMP: u32 = 2;
const PROBE: u32 = 3;

pub struct Netlink {
    socket: TokioSocket,
    buffer: Vec<u8>,
    mirror: Mirror,
    /// Takes the place of `mirror` once both dumps are in.
    dump: Option<Mirror>,
    retries: u32,
    /// The last dump was interrupted, and serves only until a whole one is in.
    is_torn: bool,
    probe_error: Option<ErrorKind>,
}

impl Netlink {
    /// Returns once the mirror is complete.
    pub async fn open() -> io::Result<Self> {
        let mut netlink = Self {
            socket: subscribe()?,
            buffer: Vec::with_capacity(DATAGRAM_LEN),
            mirror: Mirror::default(),
            dump: Some(Mirror::default()),
            retries: 0,
            is_torn: false,
            probe_error: None,
        };
        netlink.changed().await?;
        Ok(netlink)
    }

    pub fn mirror(&self) -> &Mirror {
        &self.mirror
    }

    /// Waits until the mirror has changed. Nothing is lost if the wait is cancelled.
    pub async fn changed(&mut self) -> io::Result<()> {
        if self.is_torn && self.dump.is_none() {
            self.start_again()?;
        }
        loop {
            self.buffer.clear();
            let mut received = self.socket.recv(&mut self.buffer).await;
            let mut change = Change::Nothing;
            for count in 1.. {
                match received.and_then(|()| self.read_datagram()) {
                    Ok(more) => change = change.max(more),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) if is_overrun(&error) => {
                        debug!("netlink overran: reading links and neighbours again");
                        self.start_again()?;
                    }
                    Err(error) => return Err(error),
                }
                if change == Change::LinkLost || count == BURST {
                    break;
                }
                self.buffer.clear();
                received = self.socket.socket_ref().recv(&mut self.buffer, 0).map(drop);
            }
            if change != Change::Nothing {
                return Ok(());
            }
            tokio::task::yield_now().await;
        }
    }

    pub fn probe(&self, key: NeighbourKey, probe: Probe) {
        // While the mirror is behind, the entry may have become a permanent one.
        if self.dump.is_some() {
            return;
        }
        let mut entry = neighbour_message(key);
        match probe {
            Probe::Use => entry.header.flags = NeighbourFlags::Use,
            Probe::Confirm => entry.header.state = NeighbourState::Probe,
        }
        let request = RouteNetlinkMessage::NewNeighbour(entry);
        if let Err(error) = send(self.socket.socket_ref(), request, NLM_F_CREATE, PROBE) {
            warn!(next_hop = %key.1, %error, "cannot ask the kernel to resolve a next hop");
        }
    }

    fn start_again(&mut self) -> io::Result<()> {
        self.socket = subscribe()?;
        (self.dump, self.is_torn) = (Some(Mirror::default()), false);
        Ok(())
    }

    /// False once it has been tried too often.
    fn retry(&mut self) -> io::Result<bool> {
        if self.retries == DUMP_RETRIES {
            return Ok(false);
        }
        self.retries += 1;
        self.start_again().map(|()| true)
    }

    fn read_datagram(&mut self) -> io::Result<Change> {
        let (mut change, mut at) = (Change::Nothing, 0);
        while let Some(Ok(header)) = self.buffer.get(at..).map(NetlinkBuffer::new_checked) {
            let end = at + header.length() as usize;
            if header.flags() & NLM_F_DUMP_INTR != 0 {
                if self.retry()? {
                    break;
                }
                self.is_torn = true;
            }
            match parse(&self.buffer[at..end]) {
                Ok(message) => change = change.max(self.handle(message)?),
                Err(error) => warn!(%error, "skipped a netlink message that cannot be read"),
            }
            at = end.next_multiple_of(4);
        }
        Ok(change)
    }

    fn handle(&mut self, message: NetlinkMessage<RouteNetlinkMessage>) -> io::Result<Change> {
        match (message.payload, message.header.sequence_number) {
            (NetlinkPayload::InnerMessage(message), _) => match &mut self.dump {
                Some(dump) => drop(dump.apply(message)),
                None => return Ok(self.mirror.apply(message)),
            },
            // What has come of it is only a part.
            (NetlinkPayload::Done(done), _) if done.code != 0 => {
                let error = io::Error::from_raw_os_error(done.code.saturating_neg());
                self.retry()?.then_some(()).ok_or(error)?;
            }
            (NetlinkPayload::Done(_), LINK_DUMP) => {
                let request = RouteNetlinkMessage::GetNeighbour(Default::default());
                send(self.socket.socket_ref(), request, NLM_F_DUMP, NEIGHBOUR_DUMP)?;
            }
            (NetlinkPayload::Done(_), NEIGHBOUR_DUMP) => {
                if let Some(dump) = self.dump.take() {
                    (self.mirror, self.retries) = (dump, 0);
                    return Ok(Change::Something);
                }
            }
            (NetlinkPayload::Error(error), PROBE) => self.probe_failed(&error.to_io()),
            (NetlinkPayload::Error(error), _) => return Err(error.to_io()),
            _ => {}
        }
        Ok(Change::Nothing)
    }

    fn probe_failed(&mut self, error: &io::Error) {
        let is_new = self.probe_error.replace(error.kind()) != Some(error.kind());
        if is_new && error.kind() == ErrorKind::PermissionDenied {
            warn!("next hops cannot be kept resolved without CAP_NET_ADMIN; grant it");
        } else {
            // The interface or the entry went while the request was on its way.
            debug!(%error, "the kernel did not probe a next hop");
        }
    }
}

/// A socket that hears of changes, and has been asked for the links.
fn subscribe() -> io::Result<TokioSocket> {
    let mut registered = TokioSocket::new(NETLINK_ROUTE)?;
    let socket = registered.socket_mut();
    join(socket, [MulticastGroup::Link, MulticastGroup::Neigh])?;
    // Only a request with a mask has the kernel make room for its longest link.
    let mut links = LinkMessage::default();
    links.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
    send(socket, RouteNetlinkMessage::GetLink(links), NLM_F_DUMP, LINK_DUMP)?;
    Ok(registered)
}

/// Has a socket hear `groups`, and from nobody but the kernel.
fn join(socket: &mut Socket, groups: impl IntoIterator<Item = MulticastGroup>) -> io::Result<()> {
    socket.bind_auto()?;
    socket.connect(&SocketAddr::new(0, 0))?;
    // A smaller size works too, with more overruns.
    _ = setsockopt(socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)
        .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &RECEIVE_BUFFER));
    groups.into_iter().try_for_each(|group| socket.add_membership(group as u32))
}

/// The kernel says so to a read, or in answer to a request for a dump that does not fit.
fn is_overrun(error: &io::Error) -> bool {
    error.raw_os_error() == Some(Errno::ENOBUFS as i32)
}

/// The library refuses a whole link for one attribute, such as an alias that is not UTF-8, or a
/// structure that a newer kernel has changed. Here such an attribute is left out.
fn parse(bytes: &[u8]) -> Result<NetlinkMessage<RouteNetlinkMessage>, DecodeError> {
    let message = NetlinkBuffer::new_checked(bytes)?;
    let wrap = match message.message_type() {
        RTM_NEWLINK => RouteNetlinkMessage::NewLink,
        RTM_DELLINK => RouteNetlinkMessage::DelLink,
        _ => return NetlinkMessage::deserialize(bytes),
    };
    let mut link = LinkMessage::default();
    link.header = LinkHeader::parse(message.payload())?;
    let family = link.header.interface_family;
    let attributes = message.payload().get(LINK_HEADER_LEN..).unwrap_or_default();
    link.attributes = NlasIterator::new(attributes)
        .filter_map(|attribute| LinkAttribute::parse_with_param(&attribute.ok()?, family).ok())
        .collect();
    Ok(wrap(link).into())
}

fn send(socket: &Socket, request: RouteNetlinkMessage, flags: u16, about: u32) -> io::Result<()> {
    let mut message = NetlinkMessage::from(request);
    message.header.flags = NLM_F_REQUEST | flags;
    message.header.sequence_number = about;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    socket.send(&bytes, 0).map(drop)
}

fn neighbour_message((ifindex, address): NeighbourKey) -> NeighbourMessage {
    let (family, address) = match address {
        IpAddr::V4(address) => (AddressFamily::Inet, NeighbourAddress::Inet(address)),
        IpAddr::V6(address) => (AddressFamily::Inet6, NeighbourAddress::Inet6(address)),
    };
    let mut entry = NeighbourMessage::default();
    entry.header.family = family;
    entry.header.ifindex = ifindex;
    entry.attributes.push(NeighbourAttribute::Destination(address));
    entry
}

#[cfg(test)]
mod tests {
    use nix::libc::{EMSGSIZE, NLMSG_DONE};

    use super::*;

    /// A message of `kind` that ends a dump with the error number `errno`.
    pub fn end(kind: i32, flags: u16, about: u32, errno: i32) -> Vec<u8> {
        let mut bytes = vec![0; 36];
        let mut message = NetlinkBuffer::new(&mut bytes[..]);
        message.set_length(36);
        message.set_message_type(kind as u16);
        message.set_flags(flags);
        message.set_sequence_number(about);
        bytes[16..20].copy_from_slice(&(-errno).to_ne_bytes());
        bytes
    }

    fn hear(netlink: &mut Netlink, flags: u16, errno: i32) -> io::Result<Change> {
        netlink.buffer.clear();
        netlink.buffer.extend(end(NLMSG_DONE, flags, NEIGHBOUR_DUMP, errno));
        netlink.read_datagram()
    }

    #[tokio::test]
    async fn a_dump_that_fails_is_never_taken_for_whole() {
        let mut netlink = Netlink::open().await.unwrap();
        netlink.start_again().unwrap();
        for _ in 0..DUMP_RETRIES {
            assert_eq!(hear(&mut netlink, 0, EMSGSIZE).unwrap(), Change::Nothing);
        }
        assert_eq!(hear(&mut netlink, 0, EMSGSIZE).unwrap_err().raw_os_error(), Some(EMSGSIZE));
        assert!(netlink.mirror.interface("lo").is_some());
    }

    #[tokio::test]
    async fn a_dump_that_is_always_interrupted_serves_until_a_whole_one_is_in() {
        let mut netlink = Netlink::open().await.unwrap();
        for _ in 0..DUMP_RETRIES {
            assert_eq!(hear(&mut netlink, NLM_F_DUMP_INTR, 0).unwrap(), Change::Nothing);
        }
        assert_eq!(hear(&mut netlink, NLM_F_DUMP_INTR, 0).unwrap(), Change::Something);
        assert!(netlink.mirror.interface("lo").is_none() && netlink.is_torn);
        netlink.changed().await.unwrap();
        assert!(netlink.mirror.interface("lo").is_some());
    }
}
