//! A BGP peer that says only what a test tells it to.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use softpe_control::node::transport::{Action, ConnectionId, Event, Listener, Protocol};
use softpe_wire::bgp::{Message, MessageReader, MessageWriter, Open, PORT, Session};

use crate::Network;

/// Time for a message to arrive and be answered.
const MOMENT: Duration = Duration::from_millis(20);

/// One connection of a router on which softpe does not run.
pub struct BgpPeer {
    router: String,
    id: ConnectionId,
    reader: MessageReader,
    writer: MessageWriter,
    is_closed: bool,
    /// All that has come, as it was on the wire, until a test takes it.
    pub octets: Vec<u8>,
}

impl BgpPeer {
    /// Opens a connection, and says nothing on it.
    pub fn connect(net: &mut Network, router: &str, towards: &str) -> Self {
        let ends = [router, towards].map(|it| net.id(it));
        Self::open(net, router, ends)
    }

    /// The same between the two routers' addresses on their link.
    pub fn connect_on_link(net: &mut Network, router: &str, towards: &str) -> Self {
        let ends = [router, towards].map(|it| net.address(it));
        Self::open(net, router, ends)
    }

    fn open(net: &mut Network, router: &str, [from, to]: [Ipv4Addr; 2]) -> Self {
        net.serial += 1;
        let (id, to) = (ConnectionId::Opened(net.serial), SocketAddrV4::new(to, PORT));
        let peer = Self::new(router, id);
        peer.act(net, Action::Connect { id, from, to, key: None });
        peer
    }

    /// Waits for a connection, and says nothing on it.
    pub fn accept(net: &mut Network, router: &str) -> Self {
        let address = SocketAddrV4::new(net.id(router), PORT);
        net.act(
            router,
            Protocol::Bgp,
            Action::Listen(vec![Listener { address, keys: Vec::new() }]),
        );
        let mut accepted = None;
        net.run_until("a connection", |net| {
            accepted = net.take_events_if(router, |it| matches!(it, Event::Accepted(..))).pop();
            accepted.is_some()
        });
        net.act(router, Protocol::Bgp, Action::Listen(Vec::new()));
        let Some(Event::Accepted(id, _)) = accepted else { unreachable!() };
        net.run(MOMENT);
        Self::new(router, id)
    }

    /// Answers the other side's OPEN, and returns all that came after that.
    #[track_caller]
    pub fn establish(&mut self, net: &mut Network, open: &Open) -> Vec<Message> {
        let received = self.received(net);
        let [Message::Open(theirs)] = &received[..] else { panic!("no OPEN in {received:?}") };
        let session = Session::between(open, theirs);
        self.writer.set_session(session);
        // As if internal, so that nothing which should not have been sent is discarded.
        self.reader.set_session(Session { external: false, ..session });
        self.send(net, |out| {
            out.open(open).expect("the OPEN fits");
            out.keepalive();
        })
    }

    /// Returns what has come by a moment later.
    pub fn send(
        &mut self,
        net: &mut Network,
        write: impl FnOnce(&mut MessageWriter),
    ) -> Vec<Message> {
        write(&mut self.writer);
        let bytes = self.writer.take();
        self.send_bytes(net, bytes)
    }

    pub fn send_bytes(&mut self, net: &mut Network, bytes: Vec<u8>) -> Vec<Message> {
        self.act(net, Action::Write(self.id, bytes));
        self.received(net)
    }

    /// What has come since it last looked.
    pub fn received(&mut self, net: &mut Network) -> Vec<Message> {
        let is_ours = |event: &Event| matches!(event, Event::Received(id, _) | Event::Closed(id, _) if *id == self.id);
        for event in net.take_events_if(&self.router, is_ours) {
            match event {
                Event::Received(_, bytes) => {
                    self.reader.push(&bytes);
                    self.octets.extend(bytes);
                }
                _ => self.is_closed = true,
            }
        }
        std::iter::from_fn(|| self.reader.next_message().expect("a sound message")).collect()
    }

    /// Whether the other side had closed the connection when it last looked.
    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    fn new(router: &str, id: ConnectionId) -> Self {
        let (reader, writer) = Default::default();
        Self { router: router.into(), id, reader, writer, is_closed: false, octets: Vec::new() }
    }

    fn act(&self, net: &mut Network, action: Action) {
        net.act(&self.router, Protocol::Bgp, action);
        net.run(MOMENT);
    }
}
