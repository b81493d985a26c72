//! TCP, with a task for each connection so that a slow peer holds up nobody else.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use softpe_ports::set_tcp_md5_key;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;

use crate::node::host::Prefix;
use crate::node::transport::{ConnectionId, Event, Listener, Password, Protocol};

const READ_LEN: usize = 16 << 10;
/// How long a connection that is closed may take to write what is left.
const LINGER: Duration = Duration::from_secs(1);

pub enum Order {
    Write(Vec<u8>),
    SetTtl(u8),
}

/// Dropping it closes the connection.
pub struct Writer {
    /// The node counts what is in here, and bounds it.
    queue: mpsc::UnboundedSender<Order>,
    _open: oneshot::Sender<Infallible>,
}

impl Writer {
    pub fn send(&self, order: Order) {
        // If the task has ended, the event that says so is on its way.
        _ = self.queue.send(order);
    }
}

pub struct Stream {
    reporter: Reporter,
    queue: mpsc::UnboundedReceiver<Order>,
    closed: oneshot::Receiver<Infallible>,
}

struct Reporter {
    protocol: Protocol,
    id: ConnectionId,
    events: mpsc::Sender<(Protocol, Event)>,
}

impl Stream {
    pub fn new(
        protocol: Protocol,
        id: ConnectionId,
        events: mpsc::Sender<(Protocol, Event)>,
    ) -> (Self, Writer) {
        let ((writer, queue), (_open, closed)) = (mpsc::unbounded_channel(), oneshot::channel());
        let reporter = Reporter { protocol, id, events };
        (Self { reporter, queue, closed }, Writer { queue: writer, _open })
    }

    pub async fn connect(mut self, from: Ipv4Addr, to: SocketAddrV4, key: Option<Password>) {
        let connect = async {
            let keys = Vec::from_iter(key.map(|key| (Prefix::from(*to.ip()), key)));
            let socket = socket(&keys)?;
            socket.bind(&SocketAddrV4::new(from, 0).into())?;
            TcpSocket::from_std_stream(socket.into()).connect(to.into()).await
        };
        let connected = tokio::select! {
            connected = connect => connected,
            _ = &mut self.closed => return,
        };
        match connected {
            Ok(socket) => {
                self.reporter.report(Event::Connected(self.reporter.id)).await;
                self.serve(socket).await;
            }
            Err(error) => self.reporter.closed(error).await,
        }
    }

    pub async fn serve(self, mut socket: TcpStream) {
        let Self { reporter, queue, closed } = self;
        let (reading, writing) = socket.split();
        let lingered = async {
            _ = closed.await;
            sleep(LINGER).await;
        };
        let outcome = tokio::select! {
            Err(error) = reporter.read(reading) => Err(error),
            outcome = reporter.write(writing, queue) => outcome,
            () = lingered => Ok(()),
        };
        if let Err(error) = outcome {
            reporter.closed(error).await;
        }
    }
}

impl Reporter {
    async fn read(&self, mut socket: ReadHalf<'_>) -> io::Result<Infallible> {
        let mut buffer = vec![0; READ_LEN];
        loop {
            match socket.read(&mut buffer).await? {
                0 => return Err(io::Error::other("the peer closed the connection")),
                len => self.report(Event::Received(self.id, buffer[..len].to_vec())).await,
            }
        }
    }

    async fn write(
        &self,
        mut socket: WriteHalf<'_>,
        mut queue: mpsc::UnboundedReceiver<Order>,
    ) -> io::Result<()> {
        while let Some(order) = queue.recv().await {
            match order {
                Order::SetTtl(ttl) => socket.as_ref().set_ttl(ttl.into())?,
                Order::Write(bytes) => {
                    for part in bytes.chunks(READ_LEN) {
                        socket.write_all(part).await?;
                        self.report(Event::Written(self.id, part.len())).await;
                    }
                }
            }
        }
        socket.shutdown().await
    }

    async fn closed(&self, error: io::Error) {
        self.report(Event::Closed(self.id, error.to_string())).await;
    }

    async fn report(&self, event: Event) {
        // It fails only while the daemon stops.
        _ = self.events.send((self.protocol, event)).await;
    }
}

/// Connections that it accepts inherit its options, and their key.
pub fn listen(listener: &Listener) -> io::Result<TcpListener> {
    let socket = socket(&listener.keys)?;
    socket.set_reuse_address(true)?;
    // The router's address may be added later.
    socket.set_freebind_v4(true)?;
    socket.bind(&listener.address.into())?;
    socket.listen(128)?;
    TcpListener::from_std(socket.into())
}

fn socket(keys: &[(Prefix, Password)]) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_tos_v4(super::TOS)?;
    // For peers that check it (RFC 5082).
    socket.set_ttl_v4(255)?;
    for (peers, key) in keys {
        set_tcp_md5_key(&socket, peers.addr(), peers.prefix_len(), key.reveal()).map_err(
            |error| {
                io::Error::new(error.kind(), format!("the kernel refuses a TCP MD5 key: {error}"))
            },
        )?;
    }
    Ok(socket)
}
