//! Neighbours, and soft state between them and us. Nothing here knows of labels or routes.
//!
//! A neighbour is known for as long as there is state to or from it, or it keeps talking.

mod hello;
mod inbox;
mod outbox;
mod report;
mod wire;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use softpe_wire::rsvp::{self, Datagram, ErrorCode, Message, MessageId, MessageType, Object};
use tracing::{info, warn};

use super::view::Dropped;
use crate::config::Rsvp;
use crate::node::transport::Packet;
use crate::node::{Context, Timers};
use hello::Hellos;
pub(super) use inbox::{Heard, Inbox};
use outbox::Outbox;
pub(super) use outbox::Said;
use wire::Wire;

const MAX_NEIGHBORS: usize = 1024;
/// So that one link cannot take every place.
const MAX_ON_LINK: usize = 256;
/// How long a new neighbour may take to say anything.
const FIRST_WORD: Duration = Duration::from_secs(10);
/// How long one that has no state and says nothing is remembered.
const IDLE: Duration = Duration::from_secs(120);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct PeerId {
    pub ifindex: u32,
    pub address: Ipv4Addr,
}

pub(super) enum News {
    Message(PeerId, Message),
    /// It was not refreshed, or its neighbour is lost.
    Gone(PeerId, Heard),
    /// The neighbour has fallen silent, or speaks again.
    Changed(PeerId),
}

pub(super) struct Peers {
    config: Option<Rsvp>,
    peers: BTreeMap<PeerId, Peer>,
    timers: Timers<(PeerId, Task)>,
    /// Those that may have something to send.
    busy: BTreeSet<PeerId>,
    news: VecDeque<News>,
    /// Its epoch differs from run to run (RFC 2961 section 4.5).
    last_id: MessageId,
    jitter: fastrand::Rng,
    dropped: BTreeMap<Dropped, u64>,
}

struct Peer {
    hellos: Hellos,
    inbox: Inbox,
    outbox: Outbox,
    /// When it was last heard, or else first needed.
    heard: Instant,
    up_since: Option<Instant>,
    is_silent: bool,
    resets: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Task {
    Hello,
    Watch,
    Refresh,
    Expire,
    Send,
}

impl Default for Peers {
    fn default() -> Self {
        let (config, peers, timers, busy, news, dropped) = Default::default();
        let last_id = MessageId { epoch: fastrand::u32(..=MessageId::EPOCH_MASK), id: 0 };
        Self { config, peers, timers, busy, news, last_id, jitter: fastrand::Rng::new(), dropped }
    }
}

impl Peers {
    pub fn seed(&mut self, seed: u64) {
        self.jitter.seed(seed);
    }

    pub fn config(&self) -> Option<&Rsvp> {
        self.config.as_ref()
    }

    pub fn configure(&mut self, cx: &Context, config: Option<Rsvp>) {
        if mem::replace(&mut self.config, config) == self.config {
            return;
        }
        for (id, peer) in &mut self.peers {
            peer.hellos.forget_pace();
            for task in [Task::Hello, Task::Refresh] {
                self.timers.set((*id, task), cx.now);
            }
        }
    }

    /// Forgets the neighbours on interfaces that are down, or have become borders.
    pub fn handle_cores(&mut self, cx: &Context) {
        let gone = self
            .peers
            .keys()
            .filter(|id| !cx.host.cores().contains_key(&id.ifindex) || cx.is_border(id.ifindex));
        for id in Vec::from_iter(gone.copied()) {
            self.remove(id);
        }
    }

    pub fn handle_packet(&mut self, cx: &mut Context, packet: &Packet) {
        // Another AS could otherwise signal its own label onto any of our trees.
        if self.config.is_none() || cx.is_border(packet.ifindex) {
            return;
        }
        let Datagram { bundle_ttl, messages } = Datagram::decode(&packet.payload);
        for message in messages {
            let outcome = match message {
                Ok(message) => self.handle_message(cx, packet, bundle_ttl, message),
                Err(rsvp::Error::Checksum) => Err(Dropped::BadChecksum),
                Err(
                    rsvp::Error::Truncated | rsvp::Error::Length { .. } | rsvp::Error::ObjectLength,
                ) => Err(Dropped::BadLength),
                Err(_) => Err(Dropped::Malformed),
            };
            outcome.unwrap_or_else(|why| self.count(why));
        }
    }

    pub fn run_timers(&mut self, cx: &Context) {
        while let Some((id, task)) = self.timers.pop(cx.now) {
            let (Some(peer), Some(config)) = (self.peers.get_mut(&id), &self.config) else {
                continue;
            };
            self.busy.insert(id);
            let next = match task {
                Task::Hello => peer.hellos.request(config).map(|interval| cx.now + interval),
                Task::Watch => self.watch(cx, id),
                Task::Refresh => {
                    peer.outbox.refresh();
                    // RFC 2205 section 3.7.
                    Some(cx.now + config.refresh_period().mul_f64(0.5 + self.jitter.f64()))
                }
                Task::Expire => {
                    let expired = peer.inbox.expire(cx.now);
                    self.news.extend(expired.into_iter().map(|state| News::Gone(id, state)));
                    None
                }
                Task::Send => None,
            };
            if let Some(next) = next {
                self.timers.set((id, task), next);
            }
        }
    }

    pub fn next_news(&mut self) -> Option<News> {
        self.news.pop_front()
    }

    pub fn flush(&mut self, cx: &mut Context) {
        for id in mem::take(&mut self.busy) {
            let Some(peer) = self.peers.get_mut(&id) else { continue };
            let reduces = self.config.as_ref().is_some_and(|it| it.refresh_reduction);
            let mut wire = Wire::new(cx, id, reduces, peer.outbox.is_capable());
            peer.hellos.flush(&mut wire);
            match self.config {
                Some(_) => peer.outbox.flush(&mut wire, &mut self.last_id),
                None => peer.outbox.drain(&mut wire),
            }
            for _ in 0..wire.finish() {
                *self.dropped.entry(Dropped::TooLong).or_default() += 1;
            }
            let deadlines = [peer.outbox.deadline(), peer.inbox.deadline()];
            for (task, deadline) in [Task::Send, Task::Expire].into_iter().zip(deadlines) {
                match deadline {
                    Some(deadline) => self.timers.set((id, task), deadline),
                    None => self.timers.cancel(&(id, task)),
                }
            }
        }
        if self.config.is_none() {
            (self.peers, self.timers) = Default::default();
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn count(&mut self, why: Dropped) {
        *self.dropped.entry(why).or_default() += 1;
    }

    /// Makes a neighbour known, unless there are too many.
    pub fn meet(&mut self, cx: &Context, id: PeerId) -> bool {
        let on_link = PeerId { address: Ipv4Addr::UNSPECIFIED, ..id }..=PeerId {
            address: Ipv4Addr::BROADCAST,
            ..id
        };
        if !self.peers.contains_key(&id)
            && self.peers.len() < MAX_NEIGHBORS
            && self.peers.range(on_link).count() < MAX_ON_LINK
        {
            let (inbox, outbox, up_since, is_silent, resets) = Default::default();
            let (hellos, heard) = (Hellos::new(), cx.now);
            let peer = Peer { hellos, inbox, outbox, heard, up_since, is_silent, resets };
            self.peers.insert(id, peer);
            for task in [Task::Hello, Task::Watch, Task::Refresh] {
                self.timers.set((id, task), cx.now);
            }
        }
        self.peers.contains_key(&id)
    }

    pub fn is_silent(&self, id: PeerId) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.is_silent)
    }

    pub fn inbox(&mut self, id: PeerId) -> Option<&mut Inbox> {
        self.busy.insert(id);
        self.peers.get_mut(&id).map(|peer| &mut peer.inbox)
    }

    /// Sends a Path or a Resv if it is news, and keeps it refreshed.
    pub fn keep(&mut self, id: PeerId, state: Said, objects: Vec<Object>) {
        if let Some(outbox) = self.outbox(id) {
            outbox.keep(state, objects);
        }
    }

    pub fn repeat(&mut self, id: PeerId, state: Said) {
        if let Some(outbox) = self.outbox(id) {
            outbox.repeat(state);
        }
    }

    /// Ceases to refresh a state, and gives its objects.
    pub fn forget(&mut self, id: PeerId, state: &Said) -> Option<Vec<Object>> {
        self.outbox(id)?.forget(state)
    }

    pub fn send(&mut self, id: PeerId, kind: MessageType, objects: Vec<Object>) {
        if self.outbox(id).is_some_and(|outbox| !outbox.send(Message::new(kind, objects))) {
            self.count(Dropped::Backlog);
        }
    }

    /// Sends an error once, and keeps nothing, since a neighbour can cause any number of them. If it
    /// is lost, the next refresh causes it again.
    pub fn refuse(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        kind: MessageType,
        objects: Vec<Object>,
    ) {
        let reduces = self.config.as_ref().is_some_and(|it| it.refresh_reduction);
        let mut wire = Wire::new(cx, id, reduces, false);
        wire.send(Message::new(kind, objects));
        (0..wire.finish()).for_each(|_| self.count(Dropped::TooLong));
    }

    fn outbox(&mut self, id: PeerId) -> Option<&mut Outbox> {
        self.busy.insert(id);
        self.peers.get_mut(&id).map(|peer| &mut peer.outbox)
    }

    fn handle_message(
        &mut self,
        cx: &mut Context,
        packet: &Packet,
        bundle_ttl: Option<u8>,
        message: Message,
    ) -> Result<(), Dropped> {
        let address = message.hop().map_or(packet.source, |hop| hop.address);
        let id = PeerId { ifindex: packet.ifindex, address };
        let is_unicast =
            !(address.is_unspecified() || address.is_multicast() || address.is_broadcast());
        if !is_unicast || cx.is_own(address) {
            return Err(Dropped::Malformed);
        }
        // RFC 3209 section 4.2.4: our label would mean something else to the router in between.
        if packet.ttl < bundle_ttl.unwrap_or(message.send_ttl) {
            if message.kind == MessageType::Path {
                let error = super::receive::refusal(cx, id, &message, ErrorCode::NON_RSVP_ROUTER);
                self.refuse(cx, id, MessageType::PathErr, error);
            }
            return Err(Dropped::NotAdjacent);
        }
        self.meet(cx, id);
        let (peer, config) =
            self.peers.get_mut(&id).zip(self.config.as_ref()).ok_or(Dropped::OverLimit)?;
        self.busy.insert(id);
        peer.heard = cx.now;
        if mem::take(&mut peer.is_silent) {
            self.news.push_back(News::Changed(id));
            peer.outbox.repeat_all();
        }
        if peer.up_since.is_none() {
            info!("RSVP neighbor {address} is up");
            peer.up_since = Some(cx.now);
        }
        // Some routers leave the flag out of their Hellos alone.
        if message.refresh_reduction || message.kind != MessageType::Hello {
            peer.outbox.set_capable(message.refresh_reduction && config.refresh_reduction);
        }
        peer.outbox.handle_acknowledgements(&message, self.last_id.epoch);
        match message.kind {
            MessageType::Hello | MessageType::Srefresh | MessageType::Ack
                if message.rejection().is_some() =>
            {
                return Err(Dropped::UnknownObject);
            }
            MessageType::Hello => self.handle_hello(cx, id, &message),
            MessageType::Srefresh => {
                let unknown = peer.inbox.refresh(cx.now, &message);
                peer.outbox.disown(unknown);
            }
            MessageType::Ack => {}
            _ => self.news.push_back(News::Message(id, message)),
        }
        Ok(())
    }

    fn handle_hello(&mut self, cx: &Context, id: PeerId, message: &Message) {
        let Some((peer, hello)) = self.peers.get_mut(&id).zip(message.hello()) else { return };
        let outcome = peer.hellos.handle(hello);
        if outcome.has_restarted {
            warn!("RSVP neighbor {} has restarted, or had lost us", id.address);
            (peer.resets, peer.up_since) = (peer.resets + 1, Some(cx.now));
            self.news.extend(peer.inbox.clear().map(|state| News::Gone(id, state)));
        }
        if outcome.has_restarted || outcome.has_met_us {
            peer.outbox.repeat_all();
            self.timers.set((id, Task::Watch), cx.now);
        }
    }

    /// Finds whether a neighbour is silent or idle. Gives when to look again.
    fn watch(&mut self, cx: &Context, id: PeerId) -> Option<Instant> {
        let (peer, config) = self.peers.get_mut(&id).zip(self.config.as_ref())?;
        if peer.inbox.is_empty() && peer.outbox.is_empty() && cx.now >= peer.heard + IDLE {
            self.remove(id);
            return None;
        }
        let first_word = (peer.up_since.is_none() && !peer.is_silent).then_some(FIRST_WORD);
        match peer.hellos.patience(config).or(first_word).map(|it| peer.heard + it) {
            Some(limit) if cx.now < limit => return Some(limit),
            Some(_) => {
                warn!("RSVP neighbor {} does not answer", id.address);
                peer.resets += u64::from(peer.up_since.take().is_some());
                (peer.is_silent, peer.hellos) = (true, Hellos::new());
                self.news.extend(peer.inbox.clear().map(|state| News::Gone(id, state)));
                self.news.push_back(News::Changed(id));
            }
            None => {}
        }
        Some(cx.now + FIRST_WORD)
    }

    fn remove(&mut self, id: PeerId) {
        let Some(mut peer) = self.peers.remove(&id) else { return };
        self.news.extend(peer.inbox.clear().map(|state| News::Gone(id, state)));
        self.news.push_back(News::Changed(id));
        for task in [Task::Hello, Task::Watch, Task::Refresh, Task::Expire, Task::Send] {
            self.timers.cancel(&(id, task));
        }
    }
}
