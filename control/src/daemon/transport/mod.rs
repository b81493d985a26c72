//! The speakers' sockets: carries out a node's transport actions, and brings it the events.

mod datagram;
mod raw;
mod stream;

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::ops::Bound;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Interval, MissedTickBehavior, interval, timeout};
use tracing::{info, warn};

use crate::node::transport::{Action, ConnectionId, Endpoint, Event, Listener, Protocol};
use datagram::DatagramSocket;
use raw::RawSocket;
use stream::{Order, Stream, Writer};

/// While this is full connections are not read, and TCP holds their peers back.
const EVENT_QUEUE: usize = 64;
const REOPEN_INTERVAL: Duration = Duration::from_secs(1);
/// Class selector 6, for network control.
const TOS: u32 = 0xc0;

pub struct Transport {
    endpoints: BTreeMap<Protocol, Wanted<Endpoint, DatagramSocket>>,
    listeners: Vec<(Protocol, Wanted<Listener, TcpListener>)>,
    /// By interface index.
    raw: BTreeMap<u32, Wanted<u32, RawSocket>>,
    /// The last of them that had a packet.
    raw_turn: u32,
    buffer: Vec<u8>,
    reopen: Interval,
    writers: BTreeMap<ConnectionId, Writer>,
    accepted: u64,
    tasks: JoinSet<()>,
    reports: mpsc::Sender<(Protocol, Event)>,
    events: mpsc::Receiver<(Protocol, Event)>,
    /// Which kind of socket is asked first, so that a flood on one cannot starve the others.
    turn: usize,
}

/// A socket that is opened as soon as it can be.
struct Wanted<Spec, Socket> {
    spec: Spec,
    socket: Option<Socket>,
    failure: Option<ErrorKind>,
}

impl<Spec, Socket> Wanted<Spec, Socket> {
    fn new(spec: Spec) -> Self {
        Self { spec, socket: None, failure: None }
    }

    fn open(&mut self, protocol: Protocol, kind: &str, open: fn(&Spec) -> io::Result<Socket>) {
        if self.socket.is_some() {
            return;
        }
        match open(&self.spec) {
            Ok(socket) => {
                self.socket = Some(socket);
                if self.failure.take().is_some() {
                    info!("{protocol} has its {kind}");
                }
            }
            Err(error) if self.failure.replace(error.kind()) == Some(error.kind()) => {}
            Err(error) => {
                let cure = match error.kind() {
                    ErrorKind::AddrInUse if protocol == Protocol::Bgp => {
                        "; set `bgp.port`, or stop the other program that speaks it here"
                    }
                    ErrorKind::AddrInUse => "; stop the other program that speaks it here",
                    ErrorKind::PermissionDenied if protocol == Protocol::Rsvp => {
                        "; grant CAP_NET_RAW"
                    }
                    ErrorKind::PermissionDenied => "; grant CAP_NET_BIND_SERVICE",
                    ErrorKind::OutOfMemory => "; raise the sysctl net.core.optmem_max",
                    _ => "",
                };
                warn!("{protocol} cannot open its {kind}, and keeps trying: {error}{cure}");
            }
        }
    }
}

impl Transport {
    pub fn new() -> Self {
        let mut reopen = interval(REOPEN_INTERVAL);
        reopen.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (endpoints, listeners, writers, accepted, tasks, turn) = Default::default();
        let (reports, events) = mpsc::channel(EVENT_QUEUE);
        let (raw, raw_turn, buffer) = (BTreeMap::new(), 0, vec![0; 1 << 16]);
        Self {
            endpoints,
            listeners,
            raw,
            raw_turn,
            buffer,
            reopen,
            writers,
            accepted,
            tasks,
            reports,
            events,
            turn,
        }
    }

    pub fn perform(&mut self, protocol: Protocol, action: Action) {
        match action {
            Action::Attach(interfaces) => {
                let mut old = std::mem::take(&mut self.raw);
                let keep = |it| (it, old.remove(&it).unwrap_or_else(|| Wanted::new(it)));
                self.raw = interfaces.into_iter().map(keep).collect();
                self.open();
            }
            Action::SendPacket(packet) => {
                if let Some(Wanted { socket: Some(socket), .. }) = self.raw.get(&packet.ifindex) {
                    socket.send(&packet);
                }
            }
            Action::Bind(endpoint) => {
                // If the socket can stay, nothing that waits in it is lost.
                let old = self.endpoints.remove(&protocol).and_then(|old| old.socket);
                self.endpoints.extend(endpoint.map(|spec| {
                    let socket = old.and_then(|socket| socket.rejoin(&spec));
                    (protocol, Wanted { socket, ..Wanted::new(spec) })
                }));
                self.open();
            }
            Action::Listen(listeners) => {
                self.listeners.retain(|(owner, _)| *owner != protocol);
                self.listeners.extend(listeners.into_iter().map(|it| (protocol, Wanted::new(it))));
                self.open();
            }
            Action::Send(datagram) => {
                if let Some(Wanted { socket: Some(socket), .. }) = self.endpoints.get(&protocol) {
                    socket.send(&datagram);
                }
            }
            Action::Connect { id, from, to, key } => {
                let stream = self.stream(protocol, id);
                self.tasks.spawn(stream.connect(from, to, key));
            }
            Action::Write(id, bytes) => self.order(id, Order::Write(bytes)),
            Action::SetTtl(id, ttl) => self.order(id, Order::SetTtl(ttl)),
            Action::Close(id) => _ = self.writers.remove(&id),
        }
    }

    /// Nothing is lost if the wait is cancelled.
    pub async fn next(&mut self) -> (Protocol, Event) {
        let (protocol, event) = poll_fn(|cx| self.poll(cx)).await;
        if let Event::Closed(id, _) = event {
            self.writers.remove(&id);
        }
        (protocol, event)
    }

    /// Gives last words a moment to leave.
    pub async fn finish(mut self) {
        self.writers.clear();
        self.events.close();
        _ = timeout(Duration::from_millis(200), self.tasks.join_all()).await;
    }

    fn order(&self, id: ConnectionId, order: Order) {
        if let Some(writer) = self.writers.get(&id) {
            writer.send(order);
        }
    }

    fn open(&mut self) {
        for wanted in self.raw.values_mut() {
            wanted.open(Protocol::Rsvp, "raw IP socket", RawSocket::open);
        }
        for (protocol, wanted) in &mut self.endpoints {
            wanted.open(*protocol, "UDP port", DatagramSocket::bind);
        }
        for (protocol, wanted) in &mut self.listeners {
            wanted.open(*protocol, "TCP port", stream::listen);
        }
    }

    fn stream(&mut self, protocol: Protocol, id: ConnectionId) -> Stream {
        while self.tasks.try_join_next().is_some() {}
        let (stream, writer) = Stream::new(protocol, id, self.reports.clone());
        self.writers.insert(id, writer);
        stream
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<(Protocol, Event)> {
        let sources =
            [Self::poll_streams, Self::poll_datagrams, Self::poll_packets, Self::poll_listeners];
        self.turn = (self.turn + 1) % sources.len();
        let mut in_turn = sources.iter().cycle().skip(self.turn).take(sources.len());
        if let Some(event) = in_turn.find_map(|source| source(self, cx)) {
            return Poll::Ready(event);
        }
        let is_open = self.endpoints.values().all(|wanted| wanted.socket.is_some())
            && self.raw.values().all(|wanted| wanted.socket.is_some())
            && self.listeners.iter().all(|(_, wanted)| wanted.socket.is_some());
        if !is_open && self.reopen.poll_tick(cx).is_ready() {
            self.open();
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    fn poll_streams(&mut self, cx: &mut Context<'_>) -> Option<(Protocol, Event)> {
        if let Poll::Ready(event) = self.events.poll_recv(cx) { event } else { None }
    }

    fn poll_datagrams(&mut self, cx: &mut Context<'_>) -> Option<(Protocol, Event)> {
        self.endpoints.iter_mut().find_map(|(protocol, wanted)| {
            Some((*protocol, Event::Datagram(wanted.socket.as_mut()?.poll_receive(cx)?)))
        })
    }

    fn poll_packets(&mut self, cx: &mut Context<'_>) -> Option<(Protocol, Event)> {
        let later = self.raw.range((Bound::Excluded(self.raw_turn), Bound::Unbounded));
        let in_turn = later.chain(self.raw.range(..=self.raw_turn));
        let mut sockets = in_turn.filter_map(|(_, wanted)| wanted.socket.as_ref());
        let packet = sockets.find_map(|socket| socket.poll_receive(cx, &mut self.buffer))?;
        self.raw_turn = packet.ifindex;
        Some((Protocol::Rsvp, Event::Packet(packet)))
    }

    fn poll_listeners(&mut self, cx: &mut Context<'_>) -> Option<(Protocol, Event)> {
        let (protocol, socket, from) =
            self.listeners.iter_mut().find_map(|(protocol, wanted)| {
                match wanted.socket.as_ref()?.poll_accept(cx) {
                    Poll::Ready(Ok((socket, SocketAddr::V4(from)))) => {
                        Some((*protocol, socket, from))
                    }
                    Poll::Pending => None,
                    // Out of files, the listener stays ready. It is opened again after a pause.
                    Poll::Ready(other) => {
                        warn!(error = ?other.err(), "{protocol} cannot accept a connection");
                        wanted.socket = None;
                        None
                    }
                }
            })?;
        self.accepted += 1;
        let id = ConnectionId::Accepted(self.accepted);
        let stream = self.stream(protocol, id);
        self.tasks.spawn(stream.serve(socket));
        Some((protocol, Event::Accepted(id, *from.ip())))
    }
}
