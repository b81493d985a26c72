//! The state machine of one connection (RFC 4271 section 8).

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use softpe_wire::bgp::{
    self, ErrorCode, Family, Message, MessageReader, MessageWriter, Notification, Open,
};

use super::view::SessionState;
use crate::node::Context;
use crate::node::transport::Connection;

/// How long TCP may take to connect.
const CONNECT_TIME: Duration = Duration::from_secs(30);
/// The hold time until the peer's OPEN comes (RFC 4271 section 8.2.2).
const OPEN_TIME: Duration = Duration::from_secs(240);
/// Routes are written only while less than this waits, so a KEEPALIVE is never far behind.
const WINDOW: usize = 64 << 10;

pub(super) struct Session {
    pub connection: Connection,
    pub state: SessionState,
    pub reader: MessageReader,
    pub writer: MessageWriter,
    ours: Open,
    peer_asn: u32,
    /// Known from OpenConfirm on.
    pub terms: Option<Terms>,
    /// `None` if the hold time is zero.
    hold_time: Option<Duration>,
    heard: Instant,
    spoke: Instant,
}

/// What the two OPENs come to.
pub(super) struct Terms {
    pub identifier: Ipv4Addr,
    pub families: BTreeSet<Family>,
    /// In seconds.
    pub hold_time: u16,
}

/// What a message means beyond its connection.
pub(super) enum Step {
    Opened,
    Established,
    /// An UPDATE or a ROUTE-REFRESH.
    Routing(Message),
}

/// Why a connection ends, and what the peer is told.
#[derive(Clone)]
pub(super) struct Ending {
    notification: Option<Notification>,
    pub why: String,
}

impl Ending {
    pub fn with(notification: impl Into<Notification>, why: impl std::fmt::Display) -> Self {
        let notification = notification.into();
        Self { why: format!("{why} (sent {notification})"), notification: Some(notification) }
    }

    pub fn silent(why: impl ToString) -> Self {
        Self { notification: None, why: why.to_string() }
    }

    pub fn collision() -> Self {
        Self::with(ErrorCode::ConnectionCollisionResolution, "two connections collided")
    }

    pub fn code(&self) -> Option<ErrorCode> {
        self.notification.as_ref().map(|notification| notification.code)
    }
}

impl Session {
    pub fn new(cx: &Context, connection: Connection, ours: Open, peer_asn: u32) -> Self {
        Self {
            connection,
            state: SessionState::Connect,
            reader: MessageReader::default(),
            writer: MessageWriter::default(),
            ours,
            peer_asn,
            terms: None,
            hold_time: Some(CONNECT_TIME),
            heard: cx.now,
            spoke: cx.now,
        }
    }

    pub fn handle_connected(&mut self, cx: &mut Context, ttl: u8) {
        self.connection.set_ttl(cx, ttl);
        self.writer.open(&self.ours).expect("our few capabilities fit");
        (self.state, self.hold_time, self.heard) =
            (SessionState::OpenSent, Some(OPEN_TIME), cx.now);
    }

    /// Reads on until a message means something beyond this connection.
    pub fn step(&mut self, now: Instant) -> Result<Option<Step>, Ending> {
        use SessionState::{Established, OpenConfirm, OpenSent};
        loop {
            let message = self.reader.next_message();
            let message = message.map_err(|error| Ending::with(error.notification, error.fault))?;
            let Some(message) = message else { return Ok(None) };
            self.heard = now;
            return Ok(Some(match (self.state, message) {
                (_, Message::Notification(it)) => {
                    return Err(Ending::silent(format_args!("it sent {it}")));
                }
                (OpenSent, Message::Open(theirs)) => {
                    self.agree(&theirs)?;
                    Step::Opened
                }
                (OpenConfirm, Message::KeepAlive) => {
                    self.state = Established;
                    Step::Established
                }
                (Established, Message::KeepAlive) => continue,
                (Established, message) if !matches!(message, Message::Open(_)) => {
                    Step::Routing(message)
                }
                (_, message) => return Err(self.unexpected(&message)),
            }));
        }
    }

    /// Answers the peer's OPEN, once no collision stands in the way.
    pub fn confirm(&mut self) {
        self.writer.keepalive();
        self.state = SessionState::OpenConfirm;
    }

    pub fn run_timers(&mut self, now: Instant) -> Result<(), Ending> {
        if let Some(time) = self.hold_time.filter(|time| now >= self.heard + *time) {
            let why = format!("it has not answered for {} s", time.as_secs());
            return Err(match self.state {
                SessionState::Connect => Ending::silent(why + "; check the route and `password`"),
                _ => Ending::with(ErrorCode::HoldTimerExpired, why),
            });
        }
        if self.next_keepalive().is_some_and(|due| due <= now) {
            self.writer.keepalive();
        }
        Ok(())
    }

    pub fn deadline(&self) -> Option<Instant> {
        let expiry = self.hold_time.map(|time| self.heard + time);
        expiry.into_iter().chain(self.next_keepalive()).min()
    }

    pub fn has_room(&self) -> bool {
        self.connection.backlog() + self.writer.len() < WINDOW
    }

    pub fn flush(&mut self, cx: &mut Context) -> Result<(), Ending> {
        if self.writer.is_empty() {
            return Ok(());
        }
        self.spoke = cx.now;
        let patience = self.hold_time.unwrap_or(OPEN_TIME);
        self.connection.write(cx, self.writer.take(), patience).map_err(Ending::silent)
    }

    pub fn close(mut self, cx: &mut Context, ending: &Ending) {
        if let Some(it) = &ending.notification
            && self.state != SessionState::Connect
        {
            self.writer.notification(it);
            // A peer that does not read goes without.
            _ = self.flush(cx);
        }
        self.connection.close(cx);
    }

    fn next_keepalive(&self) -> Option<Instant> {
        self.hold_time.filter(|_| self.terms.is_some()).map(|time| self.spoke + time / 3)
    }

    /// The checks of RFC 4271 section 6.2 and RFC 6286 that the codec cannot make.
    fn agree(&mut self, theirs: &Open) -> Result<(), Ending> {
        let form = bgp::Session::between(&self.ours, theirs);
        let is_ours = |family: &Family| self.ours.families().any(|ours| ours == *family);
        let families: BTreeSet<_> = theirs.families().filter(is_ours).collect();
        if theirs.asn() != self.peer_asn {
            let why = format!("it is in AS {}, and `asn` is {}", theirs.asn(), self.peer_asn);
            return Err(Ending::with(ErrorCode::BadPeerAs, why));
        }
        if !form.external && theirs.identifier == self.ours.identifier {
            return Err(Ending::with(ErrorCode::BadBgpIdentifier, "it has our identifier"));
        }
        if families.is_empty() {
            let lacking = Notification::unsupported_families(self.ours.families());
            return Err(Ending::with(lacking, "it offers none of our address families"));
        }
        self.reader.set_session(form);
        self.writer.set_session(form);
        let hold_time = self.ours.hold_time.min(theirs.hold_time);
        self.hold_time = (hold_time > 0).then(|| Duration::from_secs(hold_time.into()));
        self.terms = Some(Terms { identifier: theirs.identifier, families, hold_time });
        Ok(())
    }

    /// RFC 6608 section 4.
    fn unexpected(&self, message: &Message) -> Ending {
        let code = match self.state {
            SessionState::OpenSent => ErrorCode::UnexpectedInOpenSent,
            SessionState::OpenConfirm => ErrorCode::UnexpectedInOpenConfirm,
            _ => ErrorCode::UnexpectedInEstablished,
        };
        let kind = message.kind();
        Ending::with(Notification { code, data: vec![kind.code()] }, format_args!("it sent {kind}"))
    }
}
