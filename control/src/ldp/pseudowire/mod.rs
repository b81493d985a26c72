//! VPLS pseudowires (RFC 4762, RFC 8077).
//!
//! No frame may be misread when what follows the label changes. Three rules see to that:
//!
//! - A label keeps the encapsulation with which it first took frames. Another needs a new label.
//! - An end that changes its offer releases the peer's label, and takes no other until its own is
//!   released. So whatever it then hears, the peer said after it had learned of the change.
//! - An end sends only while the other says that it forwards, which that says only once its
//!   dataplane has the label.

mod fec;
mod incoming;
mod macs;
mod offer;
mod report;
mod turn;
mod vlans;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::Ipv4Addr;
use std::time::Instant;

use softpe_wire::Label;
use softpe_wire::ldp::{Fec, MessageId, PwStatus, Received, StatusCode};

use super::PeerId;
use super::application::Application;
use super::peers::Peers;
use super::withdrawn::Withdrawn;
use crate::config::{LdpPseudowire, PwId, Signalling};
use crate::model::binding::Name;
use crate::model::{Key as ModelKey, Part};
use crate::node::host::HostChange;
use crate::node::{Awaiting, Context, ServiceChange, Timers};
use macs::Audience;
use offer::{Encapsulation, Offer};
use report::Why;
use turn::Turn;
use vlans::Vlans;

type Key = (PeerId, PwId);

#[derive(Default)]
pub(super) struct Pseudowires {
    /// Those that are wanted, whoever wants them.
    all: BTreeMap<Key, Pseudowire>,
    by_service: BTreeMap<(Name, PeerId), PwId>,
    /// The standby of each service that has one.
    standbys: BTreeMap<Name, Key>,
    /// Those that the configuration wants.
    configured: BTreeSet<Key>,
    /// Each session's mappings, also for pseudowires that are not wanted yet.
    mappings: BTreeMap<PeerId, BTreeMap<PwId, Remote>>,
    stale: BTreeSet<Key>,
    /// The services whose peers are to be sent an empty MAC list.
    flushes: BTreeSet<(Name, Audience)>,
    shared: Shared,
}

/// What a pseudowire's turn may touch, besides its own.
#[derive(Default)]
struct Shared {
    /// Labels whose release the next negotiation waits for.
    withdrawn: Withdrawn<PwId>,
    /// Labels whose release nothing waits for.
    replaced: Withdrawn<PwId>,
    installing: Awaiting<(Key, u64)>,
    /// Tells one wait for the dataplane from the next.
    serial: u64,
    timers: Timers<Key>,
    vlans: Vlans,
}

struct Pseudowire {
    wanted: LdpPseudowire,
    progress: Progress,
    /// When it will have earned back every label that it has taken.
    indebted_until: Instant,
    /// `None` while it is up.
    why: Option<Why>,
}

/// How far a pseudowire has come in the present session.
#[derive(Default)]
struct Progress {
    local: Option<Local>,
    /// The peer has released our label, perhaps with a status. It gets no other until it asks or maps.
    declined: Option<Option<StatusCode>>,
    /// The peer's Label Request, until it is answered.
    request: Option<MessageId>,
    /// The peer may think that we do not want its label.
    must_request: bool,
    /// The control word is being negotiated anew (RFC 8077 section 7.3).
    is_renegotiating: bool,
    /// How long to wait for the peer's preference then.
    patience: Option<Instant>,
    /// The peer has no PW status, so a fault is told by withdrawing (RFC 8077 section 6.3.3).
    withdraws_on_fault: bool,
}

/// Our label.
struct Local {
    label: Label,
    offer: Offer,
    /// How many mappings have carried it.
    advertised: u32,
    /// The offer and the status that the peer knows.
    told: Option<(Offer, PwStatus)>,
    /// How frames under it are read, from the first agreement on.
    encapsulation: Option<Encapsulation>,
    dataplane: Dataplane,
}

#[derive(Clone, Copy, PartialEq)]
enum Dataplane {
    Lacks,
    Awaited(u64),
    Has,
}

/// The peer's label.
#[derive(Clone, Copy)]
struct Remote {
    label: Label,
    offer: Offer,
    group: u32,
    status: Option<PwStatus>,
    standing: Standing,
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Held,
    /// Released as unusable, and kept to say why.
    Refused,
    /// Released to start over, and kept for a peer that gives it back without its particulars.
    Returned,
}

/// For the sources of pseudowires.
impl Pseudowires {
    /// Adds a pseudowire, or changes the one with the same peer and id. No other of its service
    /// may lead to that peer.
    pub fn want(&mut self, cx: &mut Context, peers: &mut Peers, wanted: LdpPseudowire) {
        let key = (wanted.peer, wanted.id);
        self.stale.insert(key);
        match self.all.get(&key) {
            Some(old) if old.wanted == wanted => return,
            Some(_) => self.unlist(cx, key),
            None => peers.add_target(cx, wanted.peer),
        }
        self.by_service.insert((wanted.vpls.clone(), wanted.peer), wanted.id);
        if wanted.standby {
            self.standbys.insert(wanted.vpls.clone(), key);
        }
        if let Some(mut turn) = self.turn(cx, peers, key) {
            return turn.change(wanted);
        }
        let must_request = self.mappings.contains_key(&wanted.peer);
        let progress = Progress { must_request, ..Progress::default() };
        let (indebted_until, why) = (cx.now, Some(Why::NoSession));
        self.all.insert(key, Pseudowire { wanted, progress, indebted_until, why });
    }

    pub fn abandon(&mut self, cx: &mut Context, peers: &mut Peers, key: Key) {
        let Some(mut turn) = self.turn(cx, peers, key) else { return };
        turn.start_over();
        self.unlist(cx, key);
        self.all.remove(&key);
        self.shared.timers.cancel(&key);
        peers.remove_target(cx, key.0);
    }

    /// Takes a pseudowire out of its service, unless another has taken its place there.
    fn unlist(&mut self, cx: &mut Context, key @ (peer, id): Key) {
        let vpls = self.all[&key].wanted.vpls.clone();
        if self.standbys.get(&vpls) == Some(&key) {
            self.standbys.remove(&vpls);
        }
        if self.by_service.get(&(vpls.clone(), peer)) == Some(&id) {
            self.by_service.remove(&(vpls.clone(), peer));
            cx.model.remove(&ModelKey::Service(vpls, Part::Pseudowire(peer)));
        }
    }
}

impl Pseudowires {
    fn turn<'a>(
        &'a mut self,
        cx: &'a mut Context,
        peers: &'a mut Peers,
        key @ (peer, id): Key,
    ) -> Option<Turn<'a>> {
        let (pw, mappings) = (self.all.get_mut(&key)?, self.mappings.get_mut(&peer));
        Some(Turn { cx, peers, shared: &mut self.shared, mappings, pw, peer, id })
    }

    fn with_peer(&self, peer: PeerId) -> impl Iterator<Item = (&Key, &Pseudowire)> {
        let from_first = self.all.range((peer, PwId::Number { pw_id: 0 })..);
        from_first.take_while(move |(key, _)| key.0 == peer)
    }

    fn in_service(&self, vpls: &Name) -> impl Iterator<Item = Key> + use<'_> {
        let all = (vpls.clone(), Ipv4Addr::UNSPECIFIED)..=(vpls.clone(), Ipv4Addr::BROADCAST);
        self.by_service.range(all).map(|((_, peer), id)| (*peer, *id))
    }

    /// Marks every pseudowire to a peer, and returns them.
    fn touch_peer(&mut self, peer: PeerId) -> Vec<Key> {
        let keys: Vec<_> = self.with_peer(peer).map(|(key, _)| *key).collect();
        self.stale.extend(&keys);
        keys
    }

    fn follow(&mut self, cx: &mut Context, peers: &mut Peers, key: Key) {
        let standby = self.all.get(&key).and_then(|pw| self.standbys.get(&pw.wanted.vpls));
        let is_stood_in_for = standby.is_some_and(|it| *it != key && self.all[it].receives());
        let Some(mut turn) = self.turn(cx, peers, key) else { return };
        let (was_up, was_receiving) = (turn.pw.why.is_none(), turn.pw.receives());
        turn.take(is_stood_in_for);
        let pw @ Pseudowire { wanted, why, .. } = &self.all[&key];
        if wanted.e_tree.is_some() && why.is_none() {
            self.shared.vlans.confirm(cx, &wanted.vpls, wanted.peer);
        }
        if wanted.standby && was_receiving != pw.receives() {
            self.stale.extend(Vec::from_iter(self.in_service(&wanted.vpls)));
        }
        if was_up != why.is_none() {
            // In the same commit, so that the two are never up together.
            self.stale.extend(self.standbys.get(&wanted.vpls));
        }
        // RFC 4762 section 10.2.2: what is behind this spoke may have been behind another PE.
        if wanted.spoke && !was_up && why.is_none() {
            self.obey(cx, peers, key, &[]);
        }
    }
}

impl Application for Pseudowires {
    fn owns(&self, fec: &Fec) -> bool {
        fec::is_pseudowire(fec)
    }

    fn configure(&mut self, cx: &mut Context, peers: &mut Peers, signalling: &Signalling) {
        self.shared.vlans.configure(cx, signalling);
        let wanted = signalling.ldp_pseudowires.values();
        let keys = wanted.clone().map(|pw| (pw.peer, pw.id)).collect();
        let old = mem::replace(&mut self.configured, keys);
        // In this order, so that a peer does not cease to be a target in between.
        wanted.for_each(|pw| self.want(cx, peers, pw.clone()));
        for key in &old - &self.configured {
            self.abandon(cx, peers, key);
        }
        self.stale.extend(self.all.keys());
    }

    fn handle_host(&mut self, _: &mut Context, change: HostChange) {
        if change == HostChange::LabelsFree {
            let starved = self.all.iter().filter(|(_, pw)| matches!(pw.why, Some(Why::Starved(_))));
            self.stale.extend(starved.map(|(key, _)| key));
        }
    }

    fn handle_service(
        &mut self,
        cx: &Context,
        peers: &mut Peers,
        vpls: &Name,
        change: ServiceChange,
    ) {
        match change {
            ServiceChange::Applied => self.stale.extend(Vec::from_iter(self.in_service(vpls))),
            ServiceChange::CircuitRestored => {
                _ = self.flushes.insert((vpls.clone(), Audience::All))
            }
            ServiceChange::MacsLost(macs) => {
                self.withdraw_macs(cx, peers, vpls, Audience::All, macs)
            }
        }
    }

    fn handle_session_up(&mut self, _: &mut Context, _: &mut Peers, peer: PeerId) {
        self.mappings.insert(peer, BTreeMap::new());
        self.touch_peer(peer);
    }

    fn handle_session_down(&mut self, cx: &mut Context, peer: PeerId) {
        self.mappings.remove(&peer);
        for key in self.touch_peer(peer) {
            let progress = self.all.get_mut(&key).map(|pw| mem::take(&mut pw.progress));
            if let Some(local) = progress.and_then(|progress| progress.local) {
                cx.labels.free(local.label, cx.now);
            }
        }
        self.shared.withdrawn.handle_session_down(cx, peer);
        self.shared.replaced.handle_session_down(cx, peer);
    }

    fn handle_peer_changed(&mut self, _: PeerId) {}

    fn handle_message(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        peer: PeerId,
        fec: &Fec,
        received: &Received,
    ) {
        self.receive(cx, peers, peer, fec, received);
    }

    fn advance(&mut self, cx: &mut Context, peers: &mut Peers) {
        for (key, wanted) in mem::take(&mut cx.discovered) {
            match wanted {
                _ if self.configured.contains(&key) => {}
                Some(wanted) => self.want(cx, peers, wanted),
                None => self.abandon(cx, peers, key),
            }
        }
        self.stale.extend(std::iter::from_fn(|| self.shared.timers.pop(cx.now)));
        for vpls in self.shared.vlans.advance(cx) {
            self.stale.extend(Vec::from_iter(self.in_service(&vpls)));
        }
        while let Some((key, serial)) = self.shared.installing.pop(cx) {
            let local = self.all.get_mut(&key).and_then(|pw| pw.progress.local.as_mut());
            if let Some(local) = local.filter(|it| it.dataplane == Dataplane::Awaited(serial)) {
                local.dataplane = Dataplane::Has;
                self.stale.insert(key);
            }
        }
        while let Some(key) = self.stale.pop_first() {
            self.follow(cx, peers, key);
        }
        for (vpls, audience) in mem::take(&mut self.flushes) {
            self.withdraw_macs(cx, peers, &vpls, audience, &[]);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.shared.timers.next().into_iter().chain(self.shared.vlans.deadline()).min()
    }
}
