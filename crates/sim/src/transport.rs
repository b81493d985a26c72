//! Datagrams and TCP between routers, along their routes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use softpe_control::node::transport::{
    Action, ConnectionId, Datagram, Endpoint, Event, Listener, Password, Protocol,
};

use crate::Network;
use crate::network::Happening;
use crate::raw::RawSockets;

const RETRANSMISSION: Duration = Duration::from_millis(200);

/// A router, and what it wrote on a connection.
pub type Written = (String, Protocol, Vec<u8>);

#[derive(Default)]
pub(crate) struct Sockets {
    endpoints: BTreeMap<Protocol, Endpoint>,
    listeners: BTreeMap<Protocol, Vec<Listener>>,
    connections: BTreeMap<ConnectionId, (u64, Side)>,
    /// What has come to a router that a test plays.
    inbox: Vec<Event>,
    pub raw: RawSockets,
    pub deaf_to: BTreeSet<Protocol>,
}

#[derive(Clone, Copy)]
pub(crate) enum Side {
    Client,
    Server,
}

/// A TCP connection.
pub(crate) struct Pipe {
    protocol: Protocol,
    ends: [End; 2],
}

struct End {
    address: Ipv4Addr,
    /// Known for the server once it has accepted.
    router: Option<usize>,
    /// `None` once it has closed.
    id: Option<ConnectionId>,
    unsent: VecDeque<Segment>,
}

enum Segment {
    Open(u16, Option<Password>),
    Data(Vec<u8>),
    Close,
}

impl Side {
    fn other(self) -> Self {
        match self {
            Self::Client => Self::Server,
            Self::Server => Self::Client,
        }
    }
}

impl Network {
    /// Uses the sockets of a router on which softpe does not run, to play a peer by hand.
    pub fn act(&mut self, router: &str, protocol: Protocol, action: Action) {
        self.perform(self.index(router), protocol, action);
    }

    /// What has come to such a router since the last call.
    pub fn take_events(&mut self, router: &str) -> Vec<Event> {
        self.take_events_if(router, |_| true)
    }

    pub(crate) fn take_events_if(
        &mut self,
        router: &str,
        is: impl Fn(&Event) -> bool,
    ) -> Vec<Event> {
        let at = self.index(router);
        self.routers[at].sockets.inbox.extract_if(.., |event| is(event)).collect()
    }

    /// Makes a router stop reading from its connections and raw sockets, or go on.
    pub fn deafen(&mut self, router: &str, is_deaf: bool) {
        self.deafen_to(router, Protocol::Ldp, is_deaf);
        self.deafen_to(router, Protocol::Bgp, is_deaf);
        self.deafen_to(router, Protocol::Rsvp, is_deaf);
    }

    /// The same for one protocol, so that the other's messages overtake its own.
    pub fn deafen_to(&mut self, router: &str, protocol: Protocol, is_deaf: bool) {
        let at = self.index(router);
        let deaf_to = &mut self.routers[at].sockets.deaf_to;
        _ = if is_deaf { deaf_to.insert(protocol) } else { deaf_to.remove(&protocol) };
        self.read_packets(at);
    }

    /// Runs `during`, and gives what was written on connections meanwhile.
    pub fn watch_connections(&mut self, during: impl FnOnce(&mut Self)) -> Vec<Written> {
        self.written = Some(Vec::new());
        during(self);
        self.written.take().unwrap_or_default()
    }

    pub(crate) fn perform(&mut self, at: usize, protocol: Protocol, action: Action) {
        if let (Some(written), Action::Write(_, bytes)) = (&mut self.written, &action) {
            written.push((self.routers[at].name.clone(), protocol, bytes.clone()));
        }
        let sockets = &mut self.routers[at].sockets;
        match action {
            Action::Attach(interfaces) => sockets.raw.interfaces = interfaces,
            Action::SendPacket(packet) => self.send_packet(at, packet),
            Action::Bind(Some(endpoint)) => _ = sockets.endpoints.insert(protocol, endpoint),
            Action::Bind(None) => _ = sockets.endpoints.remove(&protocol),
            Action::Listen(listeners) => _ = sockets.listeners.insert(protocol, listeners),
            Action::Send(datagram) => self.send_datagram(at, protocol, datagram),
            Action::Connect { id, from, to, key } => {
                self.serial += 1;
                sockets.connections.insert(id, (self.serial, Side::Client));
                let end =
                    |address, router, id| End { address, router, id, unsent: VecDeque::new() };
                let ends = [end(from, Some(at), Some(id)), end(*to.ip(), None, None)];
                self.pipes.insert(self.serial, Pipe { protocol, ends });
                self.enqueue(self.serial, Side::Client, Segment::Open(to.port(), key));
            }
            Action::Write(id, bytes) => {
                if let Some(&(pipe, side)) = sockets.connections.get(&id) {
                    self.enqueue(pipe, side, Segment::Data(bytes));
                }
            }
            // Hops are not counted here.
            Action::SetTtl(..) => {}
            Action::Close(id) => self.close(at, id, true),
        }
    }

    pub(crate) fn drop_sockets(&mut self, at: usize, is_announced: bool) {
        let ids: Vec<_> = self.routers[at].sockets.connections.keys().copied().collect();
        ids.into_iter().for_each(|id| self.close(at, id, is_announced));
        self.routers[at].sockets = Sockets::default();
    }

    pub(crate) fn arrive(&mut self, at: usize, protocol: Protocol, datagram: Datagram) {
        let (to, ifindex) = (datagram.destination, datagram.ifindex);
        let hears = |it: &Endpoint| !to.is_multicast() || it.groups.contains(&(to, ifindex));
        if self.routers[at].sockets.endpoints.get(&protocol).is_some_and(hears) {
            self.deliver(at, protocol, Event::Datagram(datagram));
        }
    }

    /// Carries what one end has yet to send to the other, or tries again later.
    pub(crate) fn pump(&mut self, key: u64, from: Side) {
        let Some(pipe) = self.pipes.get(&key) else { return };
        let (near, far) = (&pipe.ends[from as usize], &pipe.ends[from.other() as usize]);
        let there = near.router.and_then(|at| self.forward(at, far.address));
        let there = there.map(|(at, _)| at).filter(|at| self.forward(*at, near.address).is_some());
        let hears = |at: &usize| !self.routers[*at].sockets.deaf_to.contains(&pipe.protocol);
        let Some(there) = there.filter(hears) else {
            return self.schedule(RETRANSMISSION, Happening::Pump(key, from));
        };
        let Some(near) = self.end_of(key, from) else { return };
        for segment in std::mem::take(&mut near.unsent) {
            match segment {
                Segment::Open(port, password) => self.accept(key, there, port, password),
                Segment::Data(bytes) => self.carry(key, from, bytes),
                Segment::Close => self.abort(key, from.other(), "the peer closed the connection"),
            }
        }
    }

    fn send_datagram(&mut self, at: usize, protocol: Protocol, mut datagram: Datagram) {
        let arrival = match datagram.destination.is_multicast() {
            true => self.cross(at, datagram.ifindex),
            false => self.forward(at, datagram.destination),
        };
        let Some((there, ifindex)) = arrival else { return };
        if datagram.source.is_unspecified() {
            datagram.source = self.routers[at].address;
        }
        if self.random.f64() >= self.conditions.loss {
            self.schedule_soon(Happening::Datagram(
                there,
                protocol,
                Datagram { ifindex, ..datagram },
            ));
        }
    }

    pub(crate) fn deliver(&mut self, at: usize, protocol: Protocol, event: Event) {
        match self.routers[at].softpe {
            Some(_) => self.drive(at, |node, now| node.handle_transport(now, protocol, event)),
            None => self.routers[at].sockets.inbox.push(event),
        }
    }

    fn end_of(&mut self, pipe: u64, side: Side) -> Option<&mut End> {
        Some(&mut self.pipes.get_mut(&pipe)?.ends[side as usize])
    }

    /// Says whether that end was there to hear it.
    fn report(&mut self, key: u64, side: Side, event: impl FnOnce(ConnectionId) -> Event) -> bool {
        let Some(pipe) = self.pipes.get(&key) else { return false };
        let End { router: Some(at), id: Some(id), .. } = pipe.ends[side as usize] else {
            return false;
        };
        self.deliver(at, pipe.protocol, event(id));
        true
    }

    fn enqueue(&mut self, pipe: u64, side: Side, segment: Segment) {
        let Some(end) = self.end_of(pipe, side) else { return };
        end.unsent.push_back(segment);
        if end.unsent.len() == 1 {
            self.schedule_soon(Happening::Pump(pipe, side));
        }
    }

    fn accept(&mut self, key: u64, there: usize, port: u16, password: Option<Password>) {
        let Pipe { protocol, ends: [client, server] } = &self.pipes[&key];
        let (from, address) = (client.address, SocketAddrV4::new(server.address, port));
        let listener = self.routers[there].sockets.listeners.get(protocol);
        let listener = listener.into_iter().flatten().find(|listener| listener.address == address);
        let keys =
            listener.iter().flat_map(|it| &it.keys).filter(|(peers, _)| peers.contains(&from));
        // A segment with the wrong signature gets no answer, and nor does a signed one to nobody.
        if keys.max_by_key(|(peers, _)| peers.prefix_len()).map(|(_, it)| it) != password.as_ref() {
            self.end_of(key, Side::Client).into_iter().for_each(|end| {
                end.unsent.push_front(Segment::Open(port, password.clone()));
            });
            return self.schedule(5 * RETRANSMISSION, Happening::Pump(key, Side::Client));
        }
        if listener.is_none() {
            return self.abort(key, Side::Client, "connection refused");
        }
        let id = ConnectionId::Accepted(key);
        self.routers[there].sockets.connections.insert(id, (key, Side::Server));
        if let Some(server) = self.end_of(key, Side::Server) {
            (server.router, server.id) = (Some(there), Some(id));
        }
        self.report(key, Side::Server, |id| Event::Accepted(id, from));
        self.report(key, Side::Client, Event::Connected);
    }

    /// TCP keeps no boundaries, so it arrives in two parts.
    fn carry(&mut self, pipe: u64, from: Side, mut bytes: Vec<u8>) {
        let len = bytes.len();
        let rest = bytes.split_off(self.random.usize(..=len));
        for part in [bytes, rest].into_iter().filter(|part| !part.is_empty()) {
            if !self.report(pipe, from.other(), |id| Event::Received(id, part)) {
                let is_closing =
                    self.end_of(pipe, from.other()).is_some_and(|it| !it.unsent.is_empty());
                if !is_closing {
                    self.abort(pipe, from, "connection reset by peer");
                }
                return;
            }
        }
        self.report(pipe, from, |id| Event::Written(id, len));
    }

    /// Ends a connection, and tells one side why.
    fn abort(&mut self, key: u64, side: Side, why: &str) {
        let Some(Pipe { protocol, ends }) = self.pipes.remove(&key) else { return };
        if let End { router: Some(at), id: Some(id), .. } = ends[side as usize] {
            self.routers[at].sockets.connections.remove(&id);
            self.deliver(at, protocol, Event::Closed(id, why.into()));
        }
    }

    fn close(&mut self, at: usize, id: ConnectionId, is_announced: bool) {
        let Some((pipe, side)) = self.routers[at].sockets.connections.remove(&id) else { return };
        let is_open = self.end_of(pipe, side.other()).is_some_and(|far| far.id.is_some());
        let Some(end) = self.end_of(pipe, side) else { return };
        end.id = None;
        match (is_open, is_announced) {
            (true, true) => self.enqueue(pipe, side, Segment::Close),
            (true, false) => end.unsent.clear(),
            (false, _) => _ = self.pipes.remove(&pipe),
        }
    }
}
