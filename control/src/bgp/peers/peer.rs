//! One neighbour: its connections, their collisions, and when to try again.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use softpe_wire::bgp::{ErrorCode, Message, Open};
use tracing::{info, warn};

use super::export::Export;
use super::import::Import;
use super::refuse;
use crate::bgp::rib::Rib;
use crate::bgp::session::{Ending, Session, Step};
use crate::bgp::view::{Counters, Relation, SessionState};
use crate::config::{BgpLocal, BgpNeighbor};
use crate::node::Context;
use crate::node::transport::{Connection, ConnectionId, Event, Protocol};

const MIN_BACKOFF: Duration = Duration::from_secs(1);
/// A session that has lasted this long also starts the backoff afresh.
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// How long a peer that has passed its route limit is kept away.
const IDLE_HOLD: Duration = Duration::from_secs(60);

pub(super) struct Peer {
    pub address: Ipv4Addr,
    pub local: BgpLocal,
    pub config: BgpNeighbor,
    /// At most one that we opened and one that it did. An established one is alone.
    pub sessions: Vec<Session>,
    pub up: Option<Up>,
    /// When to connect, if there is no connection then.
    retry: Option<Instant>,
    backoff: Duration,
    /// Until `retry` its connections are refused too.
    pub is_idle: bool,
    pub last_error: Option<String>,
    pub counters: Counters,
}

/// What lasts as long as a session is established.
pub(super) struct Up {
    pub since: Instant,
    pub import: Import,
    pub export: Export,
}

impl Peer {
    pub fn new(now: Instant, address: Ipv4Addr, local: BgpLocal, config: BgpNeighbor) -> Self {
        let (sessions, up, is_idle, last_error, counters) = Default::default();
        let (retry, backoff) = (Some(now), MIN_BACKOFF);
        Self { address, local, config, sessions, up, retry, backoff, is_idle, last_error, counters }
    }

    pub fn relation(&self) -> Relation {
        match &self.config {
            config if config.asn != self.local.asn => Relation::External,
            config if config.reflector_client => Relation::Client,
            _ => Relation::Internal,
        }
    }

    pub fn configure(
        &mut self,
        cx: &mut Context,
        rib: &mut Rib,
        local: BgpLocal,
        config: &BgpNeighbor,
    ) {
        if (self.local, &self.config) == (local, config) {
            return;
        }
        let BgpNeighbor { hold_time, route_limit, passive, port, .. } = self.config;
        let as_it_matters = BgpNeighbor { hold_time, route_limit, passive, port, ..config.clone() };
        if (self.local, &self.config) != (local, &as_it_matters) {
            let why = "its configuration has changed";
            self.end_all(cx, rib, Ending::with(ErrorCode::OtherConfigurationChange, why));
        }
        (self.local, self.config) = (local, config.clone());
        (self.retry, self.backoff, self.is_idle) = (Some(cx.now), MIN_BACKOFF, false);
        if let Some(Err(ending)) = self.up.as_ref().map(|up| up.import.check(config.route_limit)) {
            self.end_all(cx, rib, ending);
        }
    }

    /// There is a new route to it.
    pub fn hurry(&mut self, now: Instant) {
        if !self.is_idle {
            self.retry = Some(now);
        }
    }

    pub fn owns(&self, id: ConnectionId) -> bool {
        self.sessions.iter().any(|session| session.connection.id() == id)
    }

    pub fn handle_accepted(&mut self, cx: &mut Context, rib: &mut Rib, connection: Connection) {
        if self.is_idle {
            return refuse(cx, connection, ErrorCode::ConnectionRejected);
        }
        if self.up.is_some() {
            // RFC 4271 section 6.8. If the peer has restarted, a KEEPALIVE draws a reset.
            self.sessions.iter_mut().for_each(|session| session.writer.keepalive());
            return refuse(cx, connection, ErrorCode::ConnectionCollisionResolution);
        }
        let earlier = self.ids().find(|id| matches!(id, ConnectionId::Accepted(_)));
        earlier.into_iter().for_each(|id| self.end(cx, rib, id, Ending::collision()));
        let mut session = self.session(cx, connection);
        session.handle_connected(cx, self.config.ttl);
        self.sessions.push(session);
    }

    pub fn handle_transport(
        &mut self,
        cx: &mut Context,
        rib: &mut Rib,
        id: ConnectionId,
        event: Event,
    ) {
        let Some(session) = find(&mut self.sessions, id) else { return };
        match event {
            Event::Connected(_) => session.handle_connected(cx, self.config.ttl),
            Event::Written(_, len) => session.connection.handle_written(cx.now, len),
            Event::Closed(_, why) => self.end(cx, rib, id, Ending::silent(why)),
            Event::Received(_, bytes) => {
                session.reader.push(&bytes);
                if let Err(ending) = self.read(cx, rib, id) {
                    self.end(cx, rib, id, ending);
                }
            }
            Event::Accepted(..) | Event::Datagram(_) | Event::Packet(_) => {}
        }
    }

    pub fn run_timers(&mut self, cx: &mut Context, rib: &mut Rib) {
        let border = self.config.border.as_ref();
        let is_cut_off = border.is_some_and(|it| cx.host.ifindex(&it.interface).is_none());
        if is_cut_off {
            self.end_all(cx, rib, Ending::silent("its link is down"));
        }
        self.each_session(cx, rib, |cx, session| session.run_timers(cx.now));
        if self.retry.take_if(|retry| *retry <= cx.now).is_none() {
            return;
        }
        self.is_idle = false;
        if self.sessions.is_empty() && !self.config.passive && !is_cut_off {
            let (to, key) =
                (SocketAddrV4::new(self.address, self.config.port), self.config.password.clone());
            let connection = Connection::open(cx, Protocol::Bgp, self.local.address, to, key);
            self.sessions.push(self.session(cx, connection));
        }
    }

    pub fn flush(&mut self, cx: &mut Context, rib: &mut Rib) {
        if let Some((up, session)) = self.up.as_mut().zip(self.sessions.first_mut()) {
            up.export.write(cx.now, rib, session, &mut self.counters);
        }
        self.each_session(cx, rib, |cx, session| session.flush(cx));
    }

    pub fn deadline(&self) -> Option<Instant> {
        let export = self.up.as_ref().and_then(|up| up.export.deadline());
        self.sessions.iter().filter_map(Session::deadline).chain(self.retry).chain(export).min()
    }

    pub fn end_all(&mut self, cx: &mut Context, rib: &mut Rib, ending: Ending) {
        self.each_session(cx, rib, |_, _| Err(ending.clone()));
    }

    fn ids(&self) -> impl Iterator<Item = ConnectionId> {
        self.sessions.iter().map(|session| session.connection.id())
    }

    fn session(&self, cx: &Context, connection: Connection) -> Session {
        let BgpNeighbor { asn, hold_time, families, .. } = &self.config;
        let open = Open::new(self.local.asn, *hold_time, cx.router_id, families.iter().copied());
        Session::new(cx, connection, open, *asn)
    }

    /// Ends those for which `work` fails.
    fn each_session(
        &mut self,
        cx: &mut Context,
        rib: &mut Rib,
        work: impl Fn(&mut Context, &mut Session) -> Result<(), Ending>,
    ) {
        for at in (0..self.sessions.len()).rev() {
            if let Err(ending) = work(cx, &mut self.sessions[at]) {
                self.end(cx, rib, self.sessions[at].connection.id(), ending);
            }
        }
    }

    fn read(&mut self, cx: &mut Context, rib: &mut Rib, id: ConnectionId) -> Result<(), Ending> {
        while let Some(session) = find(&mut self.sessions, id) {
            match (session.step(cx.now)?, &mut self.up) {
                (None, _) => break,
                (Some(Step::Opened), _) => self.resolve_collision(cx, rib, id)?,
                (Some(Step::Established), _) => self.begin(cx, rib, id),
                (Some(Step::Routing(Message::Update(update))), Some(up)) => {
                    self.counters.updates_received += 1;
                    up.import.note_faults(
                        &update,
                        session.reader.last_octets(),
                        &mut self.counters,
                    );
                    let limit = self.config.route_limit;
                    up.import.take(rib, &mut up.export, *update, limit, &mut self.counters)?;
                }
                (Some(Step::Routing(Message::EndOfRib(family))), Some(up)) => {
                    up.import.handle_end_of_rib(family);
                    up.export.handle_end_of_rib(family);
                }
                (Some(Step::Routing(Message::RouteRefresh { family, subtype: 0 })), Some(up)) => {
                    up.export.handle_refresh(family);
                }
                (Some(Step::Routing(_)), _) => {}
            }
        }
        Ok(())
    }

    /// An OPEN has come on `id`. Of two connections that have had theirs, that of the higher
    /// identifier stays (RFC 4271 section 6.8), or else of the higher AS (RFC 6286 section 2.3).
    fn resolve_collision(
        &mut self,
        cx: &mut Context,
        rib: &mut Rib,
        id: ConnectionId,
    ) -> Result<(), Ending> {
        let rival = self.sessions.iter().find(|it| it.state == SessionState::OpenConfirm);
        let rival = rival.and_then(|it| Some((it.connection.id(), it.terms.as_ref()?.identifier)));
        if let Some((rival, identifier)) = rival {
            let ours_stays = (cx.router_id, self.local.asn) > (identifier, self.config.asn);
            if ours_stays != matches!(id, ConnectionId::Opened(_)) {
                return Err(Ending::collision());
            }
            self.end(cx, rib, rival, Ending::collision());
        }
        find(&mut self.sessions, id).into_iter().for_each(Session::confirm);
        Ok(())
    }

    fn begin(&mut self, cx: &mut Context, rib: &mut Rib, id: ConnectionId) {
        let rival = self.ids().find(|other| *other != id);
        rival.into_iter().for_each(|rival| self.end(cx, rib, rival, Ending::collision()));
        let Some(terms) = self.sessions.first().and_then(|it| it.terms.as_ref()) else { return };
        let (import, export) = (Import::new(cx, self, terms), Export::new(cx, self, terms));
        self.up = Some(Up { since: cx.now, import, export });
        self.counters.sessions += 1;
        info!("BGP neighbor {} is up", self.address);
    }

    fn end(&mut self, cx: &mut Context, rib: &mut Rib, id: ConnectionId, ending: Ending) {
        let Some(at) = self.ids().position(|other| other == id) else { return };
        self.sessions.remove(at).close(cx, &ending);
        // Losing one of two connections is no news, unless it was for a fault.
        let is_fault =
            ending.code().is_some_and(|it| it != ErrorCode::ConnectionCollisionResolution);
        if !self.sessions.is_empty() && !is_fault {
            return;
        }
        let up = self.up.take();
        if ending.code() == Some(ErrorCode::AdministrativeShutdown) {
            info!("BGP neighbor {} is down: {}", self.address, ending.why);
        } else if up.is_some() || self.last_error.as_ref() != Some(&ending.why) {
            warn!("BGP neighbor {} is down: {}", self.address, ending.why);
        }
        if let Some(up) = up {
            up.import.forget(rib);
            if cx.now >= up.since + MAX_BACKOFF {
                self.backoff = MIN_BACKOFF;
            }
        }
        self.is_idle = ending.code() == Some(ErrorCode::MaximumPrefixesReached);
        // One side waits longer, so that the two do not collide again.
        let wait = if self.local.address < self.address { self.backoff / 2 } else { self.backoff };
        self.retry = Some(cx.now + if self.is_idle { IDLE_HOLD } else { wait });
        self.backoff = MAX_BACKOFF.min(2 * self.backoff);
        self.last_error = Some(ending.why);
    }
}

fn find(sessions: &mut [Session], id: ConnectionId) -> Option<&mut Session> {
    sessions.iter_mut().find(|session| session.connection.id() == id)
}
