//! The neighbours that discovery has found, each with its session. Applications speak through this.

mod establish;
mod report;
mod strangers;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Instant;

use softpe_wire::ldp::{
    Capability, Message, MessageId, MessageType, Notification, PORT, Received, Status, StatusCode,
};

use super::PeerId;
use super::discovery::{Discovery, Venue};
use super::session::{Ending, Session};
use super::view::Ignored;
use crate::config;
use crate::node::host::{HostChange, NextHop, Prefix};
use crate::node::transport::{Action, ConnectionId, Event, Listener, Protocol};
use crate::node::{Context, Timers};
use establish::Backoff;
use strangers::Strangers;

/// What applications are to hear of a peer.
pub(super) enum News {
    Up,
    Down,
    Changed,
    Message(Box<Received>),
}

#[derive(Default)]
pub(super) struct Peers {
    config: Option<config::Ldp>,
    capabilities: Vec<Capability>,
    /// Ours, as every session has been told.
    addresses: BTreeSet<Ipv4Addr>,
    discovery: Discovery,
    peers: BTreeMap<PeerId, Peer>,
    by_transport_address: BTreeMap<Ipv4Addr, PeerId>,
    by_connection: BTreeMap<ConnectionId, PeerId>,
    strangers: Strangers,
    /// A session's deadline, or else when to try for one.
    timers: Timers<PeerId>,
    /// Those that the next [`Peers::flush`] attends to.
    due: BTreeSet<PeerId>,
    changed: BTreeSet<PeerId>,
    news: VecDeque<(PeerId, News)>,
    ignored: BTreeMap<Ignored, u64>,
}

/// It lasts as long as it has an adjacency.
struct Peer {
    transport_address: Ipv4Addr,
    /// It is in another AS.
    is_foreign: bool,
    /// Each with the source of its hellos there.
    venues: BTreeMap<Venue, Ipv4Addr>,
    /// The Configuration Sequence Number of its hellos.
    sequence: Option<u32>,
    session: Option<Session>,
    backoff: Backoff,
    /// Its session has ended since its last hello, so it may have restarted and forgotten us.
    may_be_new: bool,
    last_error: Option<String>,
}

/// For applications.
impl Peers {
    /// Does nothing unless the session is operational.
    pub fn send(&mut self, peer: PeerId, message: &Message) {
        let session = self.peers.get_mut(&peer).and_then(|peer| peer.session.as_mut());
        if let Some(session) = session.filter(|session| session.is_operational()) {
            session.send(message);
            self.due.insert(peer);
        }
    }

    /// Answers a Label Request with a notification.
    pub fn refuse(&mut self, peer: PeerId, request: MessageId, code: StatusCode) {
        if let Some(session) = self.peers.get_mut(&peer).and_then(|peer| peer.session.as_mut()) {
            session.awaits_labels |= code == StatusCode::NoLabelResources;
        }
        let status = Status::about(code, request, MessageType::LabelRequest);
        self.send(peer, &Message::Notification(Notification::new(status)));
    }

    /// The peer's session, with its capabilities, if that is operational.
    pub fn session(&self, peer: PeerId) -> Option<&Session> {
        self.peers.get(&peer)?.session.as_ref().filter(|session| session.is_operational())
    }

    /// The peer that a next hop is: one on that link, that says it has that address.
    pub fn at(&self, hop: &NextHop) -> Option<PeerId> {
        let mut on_link = self.discovery.peers(Venue::Link(hop.ifindex));
        on_link.find(|peer| self.is_address_of(*peer, hop.address))
    }

    /// The peer as a next hop, on each link where its hellos come from an address of its own.
    pub fn links(&self, cx: &Context, peer: PeerId) -> impl Iterator<Item = NextHop> {
        let venues = self.peers.get(&peer).into_iter().flat_map(|it| &it.venues);
        venues.filter_map(move |(&venue, &address)| {
            let Venue::Link(ifindex) = venue else { return None };
            let interface = cx.host.cores().get(&ifindex)?.clone();
            self.is_address_of(peer, address).then_some(NextHop { interface, ifindex, address })
        })
    }

    pub fn is_foreign(&self, peer: PeerId) -> bool {
        self.peers.get(&peer).is_some_and(|peer| peer.is_foreign)
    }

    pub fn is_capable(&self, peer: PeerId, capability: Capability) -> bool {
        self.session(peer).is_some_and(|session| session.capabilities.contains(&capability))
    }

    pub fn is_address_of(&self, peer: PeerId, address: Ipv4Addr) -> bool {
        self.session(peer).is_some_and(|it| address == peer || it.addresses.contains(&address))
    }

    /// Seeks a targeted session, until [`Peers::remove_target`] has been called as often.
    pub fn add_target(&mut self, cx: &Context, target: Ipv4Addr) {
        self.discovery.add_target(cx.now, target);
    }

    pub fn remove_target(&mut self, cx: &mut Context, target: Ipv4Addr) {
        let lost = self.discovery.remove_target(target);
        self.lose(cx, lost, StatusCode::Shutdown, "it is no longer a target");
    }

    /// Ends a session with a fatal notification. Applications hear of it afterwards.
    pub fn close(&mut self, cx: &mut Context, peer: PeerId, code: StatusCode, why: String) {
        self.end(cx, peer, Ending::with(code, why));
    }
}

/// For the speaker.
impl Peers {
    pub fn configure(
        &mut self,
        cx: &mut Context,
        new: Option<config::Ldp>,
        capabilities: &[Capability],
    ) {
        self.capabilities = [&[Capability::DynamicAnnouncement], capabilities].concat();
        for id in Vec::from_iter(self.peers.keys().copied()) {
            let Peer { is_foreign, venues, .. } = &self.peers[&id];
            if venues
                .keys()
                .any(|it| matches!(it, Venue::Link(on) if cx.is_border(*on) != *is_foreign))
            {
                self.remove(
                    cx,
                    id,
                    Ending::with(StatusCode::Shutdown, "its link's `border` has changed"),
                );
            }
        }
        if new == self.config {
            return;
        }
        let old = mem::replace(&mut self.config, new.clone());
        let [old_listener, listener] =
            [&old, &new].map(|it| it.as_ref().map(|it| listener(cx, it)));
        if listener != old_listener {
            self.strangers.dismiss_all(cx);
            cx.transport.push(Protocol::Ldp, Action::Listen(Vec::from_iter(listener)));
        }
        for id in Vec::from_iter(self.peers.keys().copied()) {
            let addresses = [id, self.peers[&id].transport_address];
            let keys = |config: &config::Ldp| addresses.map(|it| config.password(it).cloned());
            match &new {
                None => self.remove(cx, id, Ending::with(StatusCode::Shutdown, "LDP is stopping")),
                Some(new) if Some(keys(new)) != old.as_ref().map(keys) => {
                    self.remove(
                        cx,
                        id,
                        Ending::with(StatusCode::Shutdown, "its password has changed"),
                    );
                }
                Some(_) => self.retry_now(cx, id),
            }
        }
        self.discovery.configure(cx, new.as_ref());
        targets(&new).for_each(|target| self.add_target(cx, target));
        targets(&old).for_each(|target| self.remove_target(cx, target));
        self.handle_host(cx, HostChange::Cores);
    }

    pub fn handle_host(&mut self, cx: &mut Context, change: HostChange) {
        match change {
            HostChange::Cores => {
                let lost = self.discovery.follow_links(cx);
                self.lose(cx, lost, StatusCode::Shutdown, "its link is down");
                self.follow_addresses(cx);
            }
            HostChange::Addresses => {
                if self.follow_addresses(cx) {
                    self.discovery.greet_all(cx.now);
                }
            }
            // What failed for want of this route need not wait for its timer.
            HostChange::Route(prefix) if prefix.prefix_len() == 32 && cx.host.has_route(prefix) => {
                self.discovery.greet(cx.now, Venue::Target(prefix.addr()));
                if let Some(&peer) = self.by_transport_address.get(&prefix.addr()) {
                    self.retry_unless_refused(cx, peer);
                }
            }
            HostChange::Route(_) => {}
            HostChange::LabelsFree => self.announce_labels(),
        }
    }

    pub fn handle_transport(&mut self, cx: &mut Context, event: Event) {
        match event {
            Event::Datagram(datagram) => {
                let greeting = self.discovery.read(cx, &datagram);
                if let Err(why) = greeting.and_then(|greeting| self.handle_hello(cx, &greeting)) {
                    self.ignore(why, 1);
                }
            }
            Event::Packet(_) => {}
            Event::Accepted(id, from) => self.handle_accepted(cx, id, from),
            Event::Connected(id) => {
                if let Some((_, session)) = self.attend(id) {
                    session.handle_connected();
                }
            }
            Event::Received(id, bytes) => self.receive(cx, id, &bytes),
            Event::Written(id, len) => {
                if let Some((_, session)) = self.attend(id) {
                    session.connection.handle_written(cx.now, len);
                }
            }
            Event::Closed(id, why) => match self.by_connection.get(&id) {
                Some(&peer) => self.end(cx, peer, Ending::silent(why)),
                None => self.strangers.forget(id),
            },
        }
    }

    pub fn run_timers(&mut self, cx: &mut Context) {
        let lost = self.discovery.run_timers(cx);
        self.lose(cx, lost, StatusCode::HoldTimerExpired, "its hellos have stopped");
        let dismissed = self.strangers.dismiss_expired(cx);
        self.ignore(Ignored::ConnectionWithoutHello, dismissed);
        while let Some(peer) = self.timers.pop(cx.now) {
            self.connect(cx, peer);
            self.due.insert(peer);
        }
    }

    /// However often a peer has changed, applications hear of it once.
    pub fn announce_changes(&mut self) {
        self.news.extend(mem::take(&mut self.changed).into_iter().map(|it| (it, News::Changed)));
    }

    pub fn next_news(&mut self) -> Option<(PeerId, News)> {
        self.news.pop_front()
    }

    pub fn has_news(&self) -> bool {
        !self.news.is_empty() || !self.changed.is_empty()
    }

    /// Writes what has been sent, in as few PDUs as will hold it.
    pub fn flush(&mut self, cx: &mut Context) {
        for id in mem::take(&mut self.due) {
            let Some(Peer { session: Some(session), .. }) = self.peers.get_mut(&id) else {
                continue;
            };
            match session.flush(cx) {
                Ok(()) => {
                    self.timers.set(id, session.deadline());
                    self.due.extend(session.awaits_dataplane().then_some(id));
                }
                Err(ending) => self.end(cx, id, ending),
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let all = [self.timers.next(), self.discovery.deadline(), self.strangers.deadline()];
        all.into_iter().flatten().min()
    }

    fn attend(&mut self, id: ConnectionId) -> Option<(PeerId, &mut Session)> {
        let peer = *self.by_connection.get(&id)?;
        self.due.insert(peer);
        Some((peer, self.peers.get_mut(&peer)?.session.as_mut()?))
    }

    fn receive(&mut self, cx: &mut Context, id: ConnectionId, bytes: &[u8]) {
        let Some((peer, session)) = self.attend(id) else {
            let dismissed = self.strangers.receive(cx, id, bytes);
            return self.ignore(Ignored::ConnectionWithoutHello, dismissed);
        };
        let mut news = Vec::new();
        let outcome = session.receive(cx.now, bytes, &mut news);
        for news in news {
            match news {
                News::Up => self.begin(peer),
                News::Changed => _ = self.changed.insert(peer),
                news => self.news.push_back((peer, news)),
            }
        }
        if let Err(ending) = outcome {
            self.end(cx, peer, ending);
        }
    }

    /// Says whether there is a new one. Those of customer and management interfaces stay private.
    fn follow_addresses(&mut self, cx: &Context) -> bool {
        let new: BTreeSet<_> = cx.host.core_addresses().chain([cx.router_id]).collect();
        let list =
            |a: &BTreeSet<Ipv4Addr>, b| Vec::from_iter(a.difference(b).map(|it| (*it).into()));
        let (added, removed) = (list(&new, &self.addresses), list(&self.addresses, &new));
        let has_new = !added.is_empty();
        let added = has_new.then_some(Message::Address { addresses: added });
        let removed =
            (!removed.is_empty()).then_some(Message::AddressWithdraw { addresses: removed });
        for message in added.into_iter().chain(removed) {
            Vec::from_iter(self.peers.keys().copied())
                .into_iter()
                .for_each(|it| self.send(it, &message));
        }
        self.addresses = new;
        has_new
    }

    /// RFC 5036 section 3.5.8.1.
    fn announce_labels(&mut self) {
        let news = Message::Notification(Notification::new(StatusCode::LabelResourcesAvailable));
        for (id, peer) in &mut self.peers {
            if let Some(session) = peer.session.as_mut().filter(|session| session.awaits_labels) {
                session.awaits_labels = false;
                session.send(&news);
                self.due.insert(*id);
            }
        }
    }

    fn ignore(&mut self, why: Ignored, count: usize) {
        if count > 0 {
            *self.ignored.entry(why).or_default() += count as u64;
        }
    }
}

fn targets(config: &Option<config::Ldp>) -> impl Iterator<Item = Ipv4Addr> {
    let neighbors = config.iter().flat_map(|config| &config.neighbors);
    neighbors.filter(|(_, neighbor)| neighbor.targeted).map(|(address, _)| *address)
}

fn listener(cx: &Context, config: &config::Ldp) -> Listener {
    let own = config.neighbors.iter().filter_map(|(address, neighbor)| {
        Some((Prefix::from(*address), neighbor.password.clone()?))
    });
    let keys = own.chain(config.password.clone().map(|key| (Prefix::default(), key))).collect();
    Listener { address: SocketAddrV4::new(cx.router_id, PORT), keys }
}
