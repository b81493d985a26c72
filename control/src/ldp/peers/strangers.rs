//! Connections from addresses that have sent no hello. A hello may be just behind its sender's
//! connection, and a refusal would cost that sender 15 s, so they wait a little, unread.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use softpe_wire::ldp::{LdpId, Message, Notification, PduWriter, StatusCode};

use crate::node::Context;
use crate::node::transport::{Connection, ConnectionId};

/// Longer than the usual time between link hellos.
const WAIT: Duration = Duration::from_secs(6);
const MAX_STRANGERS: usize = 64;
/// Room for an Initialization and a KeepAlive.
const MAX_BYTES: usize = 8192;

/// The oldest is first. Methods that return a number say how many they turned away.
#[derive(Default)]
pub(super) struct Strangers(VecDeque<Stranger>);

struct Stranger {
    connection: Connection,
    from: Ipv4Addr,
    bytes: Vec<u8>,
    until: Instant,
}

impl Strangers {
    pub fn add(&mut self, cx: &mut Context, connection: Connection, from: Ipv4Addr) -> usize {
        let earlier = self.0.iter().position(|stranger| stranger.from == from);
        let dismissed = self.dismiss(cx, earlier.or((self.0.len() >= MAX_STRANGERS).then_some(0)));
        self.0.push_back(Stranger { connection, from, bytes: Vec::new(), until: cx.now + WAIT });
        dismissed
    }

    pub fn receive(&mut self, cx: &mut Context, id: ConnectionId, bytes: &[u8]) -> usize {
        let Some(at) = self.0.iter().position(|it| it.connection.id() == id) else { return 0 };
        self.0[at].bytes.extend(bytes);
        self.dismiss(cx, (self.0[at].bytes.len() > MAX_BYTES).then_some(at))
    }

    /// The connection from this address, and what has come on it.
    pub fn take(&mut self, from: Ipv4Addr) -> Option<(Connection, Vec<u8>)> {
        let stranger = self.0.remove(self.0.iter().position(|stranger| stranger.from == from)?)?;
        Some((stranger.connection, stranger.bytes))
    }

    pub fn forget(&mut self, id: ConnectionId) {
        self.0.retain(|stranger| stranger.connection.id() != id);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.front().map(|stranger| stranger.until)
    }

    pub fn dismiss_expired(&mut self, cx: &mut Context) -> usize {
        let expired = self.0.partition_point(|stranger| stranger.until <= cx.now);
        (0..expired).map(|_| self.dismiss(cx, Some(0))).sum()
    }

    pub fn dismiss_all(&mut self, cx: &mut Context) {
        self.0.drain(..).for_each(|stranger| stranger.connection.close(cx));
    }

    /// RFC 5036 section 2.5.3.
    fn dismiss(&mut self, cx: &mut Context, at: Option<usize>) -> usize {
        let Some(mut stranger) = at.and_then(|at| self.0.remove(at)) else { return 0 };
        let mut writer = PduWriter::new(LdpId::platform(cx.router_id));
        let refusal = Message::Notification(Notification::new(StatusCode::RejectedNoHello));
        writer.push(&refusal).expect("a notification is short");
        _ = stranger.connection.write(cx, writer.take(), WAIT);
        stranger.connection.close(cx);
        1
    }
}
