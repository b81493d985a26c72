//! One session: its initialization, its timers, and what the peer says of itself (RFC 5036
//! sections 2.5.3 to 2.5.6).

use std::collections::BTreeSet;
use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use softpe_wire::ldp::{
    Capability, Error, Fec, Initialization, LdpId, MaxPduLength, Message, Notification, PduReader,
    Received, Status, StatusCode,
};
use tracing::{debug, warn};

use super::PeerId;
use super::application::objection;
use super::outbox::Outbox;
use super::peers::News;
use super::view::SessionState as State;
use crate::node::Context;
use crate::node::transport::Connection;

/// How long it may take from connecting to being operational.
const SETUP_TIME: Duration = Duration::from_secs(15);
/// A peer that has more addresses loses its session.
const MAX_ADDRESSES: usize = 16_384;
/// Each wildcard costs a search of all that the peer has said, while other sessions wait. A peer
/// earns one in this time, and may save up so many.
const WILDCARD_INTERVAL: Duration = Duration::from_millis(100);
const WILDCARD_BURST: u32 = 1024;

pub(super) struct Session {
    pub connection: Connection,
    pub state: State,
    /// When it began, and later when it became operational.
    pub since: Instant,
    /// Ours at first, and then the lower of the two.
    pub keepalive_time: Duration,
    pub capabilities: BTreeSet<Capability>,
    pub addresses: BTreeSet<Ipv4Addr>,
    /// Notifications that were not fatal.
    pub advisories_sent: u64,
    pub advisories_received: u64,
    /// It has been sent No Label Resources, and is to hear when there are some.
    pub awaits_labels: bool,
    local: LdpId,
    proposal: Initialization,
    reader: PduReader,
    outbox: Outbox,
    /// When it will have earned back its wildcards.
    indebted_until: Instant,
    heard: Instant,
    spoke: Instant,
}

/// Why a session ends.
pub(super) struct Ending {
    pub why: String,
    pub farewell: Option<Box<Message>>,
    /// One side would not have the other's Initialization.
    pub is_refusal: bool,
}

impl Ending {
    pub fn silent(why: impl Display) -> Self {
        Self { why: why.to_string(), farewell: None, is_refusal: false }
    }

    pub fn with(status: impl Into<Status>, why: impl Display) -> Self {
        let farewell = Message::Notification(Notification::new(status));
        Self { farewell: Some(farewell.into()), ..Self::silent(why) }
    }
}

impl From<Error> for Ending {
    fn from(error: Error) -> Self {
        Self { farewell: Some(error.notification().into()), ..Self::silent(error) }
    }
}

impl Session {
    /// `state` is `Connecting` in the active role, and `Initialized` in the passive.
    pub fn new(
        cx: &Context,
        connection: Connection,
        state: State,
        proposal: Initialization,
    ) -> Self {
        let local = LdpId::platform(cx.router_id);
        Self {
            connection,
            state,
            since: cx.now,
            keepalive_time: Duration::from_secs(proposal.keepalive_time.into()),
            capabilities: BTreeSet::new(),
            addresses: BTreeSet::new(),
            advisories_sent: 0,
            advisories_received: 0,
            awaits_labels: false,
            local,
            proposal,
            reader: PduReader::default(),
            outbox: Outbox::new(local),
            indebted_until: cx.now,
            heard: cx.now,
            spoke: cx.now,
        }
    }

    pub fn is_operational(&self) -> bool {
        self.state == State::Operational
    }

    /// It leaves with the next [`Session::flush`].
    pub fn send(&mut self, message: &Message) {
        self.advisories_sent += u64::from(is_advisory(message));
        if let Err(error) = self.outbox.push(message) {
            warn!(peer = %self.peer(), "an LDP {} is not sent: {error}", message.kind());
        }
    }

    pub fn handle_connected(&mut self) {
        self.send(&Message::Initialization(self.proposal.clone()));
        self.state = State::OpenSent;
    }

    pub fn receive(
        &mut self,
        now: Instant,
        bytes: &[u8],
        news: &mut Vec<News>,
    ) -> Result<(), Ending> {
        self.reader.push(bytes);
        self.read(now, news).map_err(|it| Ending { is_refusal: !self.is_operational(), ..it })
    }

    /// Checks the timers, and writes what has been sent.
    pub fn flush(&mut self, cx: &mut Context) -> Result<(), Ending> {
        if cx.now >= self.expiry() {
            return Err(match self.state {
                State::Connecting => {
                    Ending::silent("TCP gets no answer; check routes and passwords")
                }
                State::Operational => {
                    Ending::with(StatusCode::KeepAliveTimerExpired, "it has fallen silent")
                }
                _ => {
                    Ending::with(StatusCode::KeepAliveTimerExpired, "its initialization timed out")
                }
            });
        }
        let mut bytes = self.outbox.take(cx);
        if self.outbox.is_overfull() {
            let why = "it changes labels faster than the dataplane can follow";
            return Err(Ending::with(StatusCode::Shutdown, why));
        }
        if bytes.is_empty() && self.keepalive_due().is_some_and(|due| cx.now >= due) {
            bytes = self.outbox.overtake(&Message::KeepAlive);
        }
        if bytes.is_empty() {
            return Ok(());
        }
        self.spoke = cx.now;
        self.connection.write(cx, bytes, self.keepalive_time).map_err(Ending::silent)
    }

    /// Whether [`Session::flush`] is needed again after the next commit.
    pub fn awaits_dataplane(&self) -> bool {
        self.outbox.is_holding()
    }

    /// When [`Session::flush`] is next needed.
    pub fn deadline(&self) -> Instant {
        self.keepalive_due().map_or(self.expiry(), |due| due.min(self.expiry()))
    }

    pub fn close(mut self, cx: &mut Context, ending: &Ending) {
        if let Some(farewell) = ending.farewell.as_ref().filter(|_| self.state != State::Connecting)
        {
            // A peer that does not read goes without.
            _ = self.connection.write(cx, self.outbox.overtake(farewell), self.keepalive_time);
        }
        self.connection.close(cx);
    }

    fn peer(&self) -> PeerId {
        self.proposal.receiver.lsr_id
    }

    fn expiry(&self) -> Instant {
        if self.is_operational() {
            self.heard + self.keepalive_time
        } else {
            self.since + SETUP_TIME
        }
    }

    fn keepalive_due(&self) -> Option<Instant> {
        self.is_operational().then(|| self.spoke + self.keepalive_time / 3)
    }

    fn read(&mut self, now: Instant, news: &mut Vec<News>) -> Result<(), Ending> {
        while let Some(pdu) = self.reader.next_pdu()? {
            if pdu.sender != self.proposal.receiver {
                let is_first = self.state == State::Initialized;
                let code = if is_first {
                    StatusCode::RejectedNoHello
                } else {
                    StatusCode::BadLdpIdentifier
                };
                return Err(Ending::with(code, format_args!("a PDU came from {}", pdu.sender)));
            }
            self.heard = now;
            for message in pdu.messages {
                match message {
                    Ok(received) => news.extend(self.step(now, received)?),
                    Err(error) if error.is_fatal() => return Err(error.into()),
                    Err(error) => {
                        debug!(peer = %self.peer(), "LDP refuses a message: {error}");
                        self.send(&error.notification());
                        if !self.is_operational() {
                            return Err(Ending::with(StatusCode::Shutdown, error));
                        }
                    }
                }
            }
        }
        Ok(())
    }

    /// The table of RFC 5036 section 2.5.4.
    fn step(&mut self, now: Instant, received: Received) -> Result<Option<News>, Ending> {
        let about = |code| Status::about(code, received.id, received.message.kind());
        match (self.state, &received.message) {
            (state, Message::Notification(Notification { status, .. }))
                if status.fatal || state != State::Operational =>
            {
                Err(Ending::silent(format_args!("it sent {}", status.code)))
            }
            (State::Initialized | State::OpenSent, Message::Initialization(theirs)) => {
                if theirs.receiver != self.local {
                    let why = format_args!("its Initialization is for {}", theirs.receiver);
                    return Err(Ending::with(about(StatusCode::RejectedNoHello), why));
                }
                self.accept(theirs);
                Ok(None)
            }
            (State::OpenRec, Message::KeepAlive) => {
                (self.state, self.since) = (State::Operational, now);
                Ok(Some(News::Up))
            }
            (State::Operational, message) if !matches!(message, Message::Initialization(_)) => {
                self.operate(now, received)
            }
            (state, message) => {
                let why = format_args!("it sent {} in state {state}", message.kind());
                Err(Ending::with(about(StatusCode::Shutdown), why))
            }
        }
    }

    /// RFC 5036 section 3.5.3: on Ethernet, advertisement is unsolicited whatever it proposes.
    fn accept(&mut self, theirs: &Initialization) {
        if self.state == State::Initialized {
            self.send(&Message::Initialization(self.proposal.clone()));
        }
        self.send(&Message::KeepAlive);
        self.keepalive_time =
            self.keepalive_time.min(Duration::from_secs(theirs.keepalive_time.into()));
        let max = theirs.max_pdu_length.min(MaxPduLength::DEFAULT);
        self.reader.set_max_pdu_length(max);
        self.outbox.set_max_pdu_length(max);
        self.capabilities = theirs.capabilities.iter().copied().collect();
        self.state = State::OpenRec;
    }

    fn operate(&mut self, now: Instant, received: Received) -> Result<Option<News>, Ending> {
        let ipv4 = |address: &IpAddr| if let IpAddr::V4(it) = address { Some(*it) } else { None };
        let before = self.addresses.len();
        match &received.message {
            Message::KeepAlive | Message::Hello(_) | Message::Unknown { .. } => {}
            Message::Address { addresses } | Message::AddressWithdraw { addresses }
                if addresses.iter().any(IpAddr::is_ipv6) =>
            {
                self.send(&objection(StatusCode::UnsupportedAddressFamily, &received));
            }
            Message::Address { addresses } => {
                self.addresses.extend(addresses.iter().filter_map(ipv4))
            }
            Message::AddressWithdraw { addresses } => {
                addresses.iter().filter_map(ipv4).for_each(|it| _ = self.addresses.remove(&it));
            }
            Message::Capability { changes } => {
                for change in changes {
                    match change.advertised {
                        true => self.capabilities.insert(change.capability),
                        false => self.capabilities.remove(&change.capability),
                    };
                }
                return Ok(Some(News::Changed));
            }
            message => {
                if let Message::Notification(Notification { status, .. }) = message
                    && is_advisory(message)
                {
                    debug!(peer = %self.peer(), "LDP is notified of {}", status.code);
                    self.advisories_received += 1;
                    self.heed(status.code);
                }
                self.charge_wildcards(now, message)?;
                return Ok(Some(News::Message(received.into())));
            }
        }
        if self.addresses.len() > MAX_ADDRESSES {
            let why = format_args!("it has more than {MAX_ADDRESSES} addresses");
            return Err(Ending::with(StatusCode::Shutdown, why));
        }
        Ok((self.addresses.len() != before).then_some(News::Changed))
    }

    fn heed(&mut self, code: StatusCode) {
        match code {
            StatusCode::NoLabelResources => self.outbox.pause_requests(),
            StatusCode::LabelResourcesAvailable => {
                self.outbox.resume_requests().iter().for_each(|request| self.send(request));
            }
            _ => {}
        }
    }

    fn charge_wildcards(&mut self, now: Instant, message: &Message) -> Result<(), Ending> {
        let fecs = match message {
            Message::LabelWithdraw(it) | Message::LabelRelease(it) => &it.fecs,
            Message::LabelRequest(it) => &it.fecs,
            Message::Notification(it) => &it.fecs,
            _ => return Ok(()),
        };
        let count = fecs.iter().filter(|fec| is_wildcard(fec)).count() as u32;
        self.indebted_until = self.indebted_until.max(now) + WILDCARD_INTERVAL * count;
        match self.indebted_until > now + WILDCARD_INTERVAL * WILDCARD_BURST {
            true => Err(Ending::with(StatusCode::Shutdown, "it sends too many wildcards")),
            false => Ok(()),
        }
    }
}

/// A pseudowire's status is no sign of a fault in the session.
fn is_advisory(message: &Message) -> bool {
    matches!(message, Message::Notification(it) if it.status.code != StatusCode::PwStatus)
}

fn is_wildcard(fec: &Fec) -> bool {
    matches!(
        fec,
        Fec::Wildcard | Fec::TypedWildcard(_) | Fec::PwIdGroup { .. } | Fec::PwGroup { .. }
    )
}
