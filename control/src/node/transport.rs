//! How speakers use sockets without having any. Nothing here knows what a protocol says.

use std::collections::VecDeque;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Serialize, Serializer};

use super::Context;
use super::host::Prefix;

/// The most that may wait to be written to one peer.
pub const MAX_BACKLOG: usize = 16 << 20;

/// Whose sockets are meant. Each protocol has at most one for datagrams.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "UPPERCASE")]
pub enum Protocol {
    Ldp,
    Bgp,
    Rsvp,
}

/// The node numbers the connections that it opens, and the driver those that it accepts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ConnectionId {
    Opened(u64),
    Accepted(u64),
}

/// A TCP MD5 key (RFC 2385). It prints and serializes as a placeholder.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(Arc<[u8]>);

impl Password {
    /// Linux takes 1 to 80 bytes.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        (1..=80).contains(&bytes.len()).then(|| Self(bytes.into()))
    }

    pub(crate) fn reveal(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

impl Serialize for Password {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{self:?}"))
    }
}

/// A UDP port, on every address.
#[derive(Debug, Clone, PartialEq)]
pub struct Endpoint {
    pub port: u16,
    /// The groups to hear, each with an interface index.
    pub groups: Vec<(Ipv4Addr, u32)>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Listener {
    pub address: SocketAddrV4,
    /// A peer must sign with the key of the longest prefix that it is in, if there is one.
    pub keys: Vec<(Prefix, Password)>,
}

/// It goes to the port that it comes from. One to a group does not leave the link.
#[derive(Debug, Clone, PartialEq)]
pub struct Datagram {
    /// When sending, an unspecified source or an index of 0 leaves the choice to the kernel.
    pub source: Ipv4Addr,
    pub ifindex: u32,
    pub destination: Ipv4Addr,
    pub payload: Vec<u8>,
}

/// An IP packet of RSVP's, on a core interface.
///
/// One arrives if it is addressed to this host. With Router Alert it also arrives in place of being
/// forwarded, for which the kernel must have forwarding on and a route to its destination.
#[derive(Debug, Clone, PartialEq)]
pub struct Packet {
    pub ifindex: u32,
    /// The neighbour to hand it to, whatever the route to its destination is. On receipt it repeats
    /// the destination.
    pub next_hop: Ipv4Addr,
    /// It need not be this host's. If it is unspecified, the kernel chooses.
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub ttl: u8,
    pub router_alert: bool,
    /// With the IP header it must fit the interface's MTU: nothing is sent in fragments.
    pub payload: Vec<u8>,
}

impl Packet {
    /// For the neighbour itself, with a TTL of 255.
    pub fn direct(ifindex: u32, source: Ipv4Addr, to: Ipv4Addr, payload: Vec<u8>) -> Self {
        let (ttl, router_alert) = (u8::MAX, false);
        Self { ifindex, next_hop: to, source, destination: to, ttl, router_alert, payload }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    /// Replaces the interfaces that packets pass on. The node does this for RSVP, with its cores.
    Attach(Vec<u32>),
    SendPacket(Packet),
    /// Replaces the protocol's datagram socket. The driver keeps trying if it cannot.
    Bind(Option<Endpoint>),
    Send(Datagram),
    /// Replaces its listeners likewise. Connections that were accepted stay.
    Listen(Vec<Listener>),
    Connect {
        id: ConnectionId,
        from: Ipv4Addr,
        to: SocketAddrV4,
        key: Option<Password>,
    },
    Write(ConnectionId, Vec<u8>),
    /// For what is written from now on. It is 255 at first.
    SetTtl(ConnectionId, u8),
    /// What has been written gets a moment to leave. Events may still follow.
    Close(ConnectionId),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Event {
    Packet(Packet),
    Datagram(Datagram),
    Accepted(ConnectionId, Ipv4Addr),
    Connected(ConnectionId),
    Received(ConnectionId, Vec<u8>),
    /// The kernel has taken this many more bytes.
    Written(ConnectionId, usize),
    /// The connection has ended or could not be made, for this reason.
    Closed(ConnectionId, String),
}

#[derive(Default)]
pub(crate) struct Outbox {
    actions: VecDeque<(Protocol, Action)>,
    opened: u64,
    attached: Vec<u32>,
}

impl Outbox {
    pub fn push(&mut self, protocol: Protocol, action: Action) {
        self.actions.push_back((protocol, action));
    }

    /// Makes these the interfaces that RSVP is spoken on.
    pub(super) fn attach(&mut self, interfaces: impl Iterator<Item = u32> + Clone) {
        if !interfaces.clone().eq(self.attached.iter().copied()) {
            self.attached = interfaces.collect();
            self.push(Protocol::Rsvp, Action::Attach(self.attached.clone()));
        }
    }

    pub(super) fn pop(&mut self) -> Option<(Protocol, Action)> {
        self.actions.pop_front()
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the peer does not read what is sent to it")]
pub(crate) struct Stalled;

/// A speaker's end of a TCP connection. It bounds what a peer that stops reading can cost.
pub(crate) struct Connection {
    protocol: Protocol,
    id: ConnectionId,
    backlog: usize,
    /// When the backlog last began or shrank.
    moved: Instant,
}

impl Connection {
    pub fn open(
        cx: &mut Context,
        protocol: Protocol,
        from: Ipv4Addr,
        to: SocketAddrV4,
        key: Option<Password>,
    ) -> Self {
        cx.transport.opened += 1;
        let id = ConnectionId::Opened(cx.transport.opened);
        cx.transport.push(protocol, Action::Connect { id, from, to, key });
        Self::new(cx, protocol, id)
    }

    pub fn new(cx: &Context, protocol: Protocol, id: ConnectionId) -> Self {
        Self { protocol, id, backlog: 0, moved: cx.now }
    }

    pub fn id(&self) -> ConnectionId {
        self.id
    }

    /// The bytes that the kernel has yet to take.
    pub fn backlog(&self) -> usize {
        self.backlog
    }

    /// Fails if too much is waiting, or if none of it has left for as long as `patience`.
    pub fn write(
        &mut self,
        cx: &mut Context,
        bytes: Vec<u8>,
        patience: Duration,
    ) -> Result<(), Stalled> {
        if self.backlog == 0 {
            self.moved = cx.now;
        }
        if self.backlog + bytes.len() > MAX_BACKLOG || cx.now >= self.moved + patience {
            return Err(Stalled);
        }
        self.backlog += bytes.len();
        cx.transport.push(self.protocol, Action::Write(self.id, bytes));
        Ok(())
    }

    pub fn set_ttl(&self, cx: &mut Context, ttl: u8) {
        cx.transport.push(self.protocol, Action::SetTtl(self.id, ttl));
    }

    pub fn handle_written(&mut self, now: Instant, len: usize) {
        (self.backlog, self.moved) = (self.backlog.saturating_sub(len), now);
    }

    pub fn close(self, cx: &mut Context) {
        cx.transport.push(self.protocol, Action::Close(self.id));
    }
}
