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
use rtnetlink::MulticastGroup;
use rtnetlink::packet_core::{
    NLM_F_CREATE, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkBuffer, NetlinkMessage,
    NetlinkPayload,
};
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

/// The kernel fills at most 32 KiB of a dump at a time.
const DATAGRAM_LEN: usize = 64 << 10;
/// Datagrams read before other work gets its turn.
const BURST: usize = 256;
/// How often a dump that a change interrupted is begun again before it is taken as it is.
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
        loop {
            self.buffer.clear();
            let mut received = self.socket.recv(&mut self.buffer).await;
            let mut change = Change::Nothing;
            for count in 1.. {
                match received {
                    Ok(()) => change = change.max(self.read_datagram()?),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) if error.raw_os_error() == Some(Errno::ENOBUFS as i32) => {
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
        self.dump = Some(Mirror::default());
        Ok(())
    }

    fn read_datagram(&mut self) -> io::Result<Change> {
        let (mut change, mut at) = (Change::Nothing, 0);
        while let Some(Ok(header)) = self.buffer.get(at..).map(NetlinkBuffer::new_checked) {
            let end = at + header.length() as usize;
            if header.flags() & NLM_F_DUMP_INTR != 0 && self.retries < DUMP_RETRIES {
                self.retries += 1;
                self.start_again()?;
                break;
            }
            match NetlinkMessage::deserialize(&self.buffer[at..end]) {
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
    socket.bind_auto()?;
    socket.connect(&SocketAddr::new(0, 0))?;
    socket.add_membership(MulticastGroup::Link as u32)?;
    socket.add_membership(MulticastGroup::Neigh as u32)?;
    send(socket, RouteNetlinkMessage::GetLink(Default::default()), NLM_F_DUMP, LINK_DUMP)?;
    Ok(registered)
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
