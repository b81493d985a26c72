//! How peers and their sessions come and go (RFC 5036 sections 2.5.2 and 2.5.5).

use std::collections::BTreeMap;
use std::mem;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use softpe_wire::ldp::{Initialization, LdpId, Message, PORT, StatusCode};
use tracing::{info, warn};

use super::{News, Peer, Peers};
use crate::ldp::PeerId;
use crate::ldp::discovery::{Greeting, Venue};
use crate::ldp::session::{Ending, Session};
use crate::ldp::view::{Ignored, SessionState};
use crate::node::Context;
use crate::node::transport::{Connection, ConnectionId, Protocol};

const MAX_PEERS: usize = 1024;

/// How long the active side waits before it tries again.
#[derive(Default)]
pub(super) struct Backoff {
    seconds: u64,
    was_refused: bool,
}

impl Backoff {
    /// RFC 5036 section 2.5.3 sets the bounds after a refused Initialization.
    fn next(&mut self, is_refusal: bool) -> Duration {
        let (least, most) = if is_refusal { (15, 120) } else { (1, 15) };
        *self = Self { seconds: (2 * self.seconds).clamp(least, most), was_refused: is_refusal };
        Duration::from_secs(self.seconds)
    }
}

impl Peer {
    fn new(greeting: &Greeting) -> Self {
        Self {
            transport_address: greeting.transport_address,
            is_foreign: greeting.is_foreign,
            venues: BTreeMap::new(),
            sequence: greeting.sequence,
            session: None,
            backoff: Backoff::default(),
            may_be_new: true,
            last_error: None,
        }
    }

    /// Whether it is for us to connect.
    pub(super) fn is_passive(&self, cx: &Context) -> bool {
        cx.router_id > self.transport_address
    }
}

impl Peers {
    pub(super) fn handle_hello(
        &mut self,
        cx: &mut Context,
        greeting: &Greeting,
    ) -> Result<(), Ignored> {
        let Greeting { venue, peer: id, transport_address, sequence, .. } = *greeting;
        self.admit(id, transport_address)?;
        // No router of another AS may pass for one of ours.
        let is_ours =
            |at: Ipv4Addr| cx.host.next_hops(at.into()).any(|hop| !cx.is_border(hop.ifindex));
        if self.peers.get(&id).is_some_and(|peer| peer.is_foreign != greeting.is_foreign)
            || greeting.is_foreign && [id, transport_address].into_iter().any(is_ours)
        {
            return Err(Ignored::HelloConflict);
        }
        self.discovery.accept(cx.now, greeting);
        self.by_transport_address.insert(transport_address, id);
        let peer = self.peers.entry(id).or_insert_with(|| Peer::new(greeting));
        if peer.venues.insert(venue, greeting.source) != Some(greeting.source) {
            self.changed.insert(id);
        }
        let is_reconfigured = mem::replace(&mut peer.sequence, sequence) != sequence;
        if mem::take(&mut peer.may_be_new) {
            peer.venues.keys().for_each(|venue| self.discovery.greet(cx.now, *venue));
            self.retry_unless_refused(cx, id);
        }
        if is_reconfigured {
            self.retry_now(cx, id);
        }
        if let Some((connection, bytes)) = self.strangers.take(transport_address) {
            let id = connection.id();
            self.adopt(cx, connection, transport_address);
            self.receive(cx, id, &bytes);
        }
        Ok(())
    }

    pub(super) fn handle_accepted(&mut self, cx: &mut Context, id: ConnectionId, from: Ipv4Addr) {
        let connection = Connection::new(cx, Protocol::Ldp, id);
        if self.by_transport_address.contains_key(&from) {
            return self.adopt(cx, connection, from);
        }
        let dismissed = self.strangers.add(cx, connection, from);
        self.ignore(Ignored::ConnectionWithoutHello, dismissed);
    }

    /// Opens a connection, if there is none and that is our part.
    pub(super) fn connect(&mut self, cx: &mut Context, id: PeerId) {
        let peer = self.peers.get(&id).filter(|peer| peer.session.is_none() && peer.is_passive(cx));
        let Some((peer, config)) = peer.zip(self.config.as_ref()) else { return };
        let key = config.password(peer.transport_address).cloned();
        let to = SocketAddrV4::new(peer.transport_address, PORT);
        let connection = Connection::open(cx, Protocol::Ldp, cx.router_id, to, key);
        self.start(cx, id, connection, SessionState::Connecting);
    }

    pub(super) fn retry_now(&mut self, cx: &Context, id: PeerId) {
        if let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.session.is_none()) {
            peer.backoff = Backoff::default();
            self.timers.set(id, cx.now);
        }
    }

    pub(super) fn retry_unless_refused(&mut self, cx: &Context, id: PeerId) {
        if self.peers.get(&id).is_some_and(|peer| !peer.backoff.was_refused) {
            self.retry_now(cx, id);
        }
    }

    /// The session has become operational.
    pub(super) fn begin(&mut self, id: PeerId) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        (peer.backoff, peer.may_be_new) = (Backoff::default(), false);
        info!("LDP neighbor {id} is up");
        let addresses = self.addresses.iter().map(|address| (*address).into()).collect();
        self.send(id, &Message::Address { addresses });
        self.news.push_back((id, News::Up));
    }

    /// Ends the session, if there is one.
    pub(super) fn end(&mut self, cx: &mut Context, id: PeerId, ending: Ending) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let Some(session) = peer.session.take() else { return };
        let was_up = session.is_operational();
        self.by_connection.remove(&session.connection.id());
        session.close(cx, &ending);
        if self.config.is_some() && (was_up || peer.last_error.as_ref() != Some(&ending.why)) {
            warn!("LDP neighbor {id} is down: {}", ending.why);
        }
        self.timers.set(id, cx.now + peer.backoff.next(ending.is_refusal));
        peer.last_error = Some(ending.why);
        if was_up {
            // If it has restarted, it is waiting for a hello: now, or once it has sent its own.
            peer.venues.keys().for_each(|venue| self.discovery.greet(cx.now, *venue));
            peer.may_be_new = true;
            self.news.push_back((id, News::Down));
        }
    }

    /// Takes note of adjacencies that have gone. A peer goes with its last.
    pub(super) fn lose(
        &mut self,
        cx: &mut Context,
        lost: Vec<(Venue, PeerId)>,
        code: StatusCode,
        why: &str,
    ) {
        for (venue, id) in lost {
            let Some(peer) = self.peers.get_mut(&id) else { continue };
            peer.venues.remove(&venue);
            match peer.venues.is_empty() {
                true => self.remove(cx, id, Ending::with(code, why)),
                false => _ = self.changed.insert(id),
            }
        }
    }

    pub(super) fn remove(&mut self, cx: &mut Context, id: PeerId, ending: Ending) {
        self.end(cx, id, ending);
        let Some(peer) = self.peers.remove(&id) else { return };
        peer.venues.into_keys().for_each(|venue| self.discovery.forget(venue, id));
        self.by_transport_address.remove(&peer.transport_address);
        self.timers.cancel(&id);
    }

    fn admit(&self, id: PeerId, transport_address: Ipv4Addr) -> Result<(), Ignored> {
        // Another transport address must not be a way around a neighbour's password.
        let password = |address| self.config.as_ref().and_then(|config| config.password(address));
        let neighbor = self.config.as_ref().and_then(|config| config.neighbors.get(&id));
        if neighbor.is_some_and(|it| it.password.is_some())
            && password(id) != password(transport_address)
        {
            return Err(Ignored::HelloConflict);
        }
        match self.by_transport_address.get(&transport_address) {
            Some(owner) if *owner == id => Ok(()),
            None if self.peers.len() >= MAX_PEERS => Err(Ignored::HelloOverLimit),
            None if !self.peers.contains_key(&id) => Ok(()),
            _ => Err(Ignored::HelloConflict),
        }
    }

    /// Takes a connection from a peer's transport address. A peer connects again only when it has
    /// lost its session, so an old one gives way.
    fn adopt(&mut self, cx: &mut Context, connection: Connection, from: Ipv4Addr) {
        let id = self.by_transport_address[&from];
        if self.peers[&id].is_passive(cx) {
            self.ignore(Ignored::ConnectionInWrongRole, 1);
            return connection.close(cx);
        }
        self.end(cx, id, Ending::with(StatusCode::Shutdown, "it has connected again"));
        self.start(cx, id, connection, SessionState::Initialized);
    }

    fn start(&mut self, cx: &mut Context, id: PeerId, connection: Connection, state: SessionState) {
        let Some((peer, config)) = self.peers.get_mut(&id).zip(self.config.as_ref()) else {
            return connection.close(cx);
        };
        let proposal = Initialization::new(
            LdpId::platform(id),
            config.keepalive_time,
            self.capabilities.clone(),
        );
        self.by_connection.insert(connection.id(), id);
        peer.session = Some(Session::new(cx, connection, state, proposal));
        self.due.insert(id);
    }
}
