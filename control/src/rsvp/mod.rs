//! The RSVP-TE speaker (RFC 2205, RFC 3209 and RFC 4875), over IPv4.
//!
//! [`Peers`] keeps soft state alive between neighbours. Messages only change what a [`Session`]
//! holds, and mark it. Then [`Session::follow`] works out what each neighbour and the model are to
//! have, and the differences are sent. A point-to-point LSP is a tree with one leaf.

mod admission;
mod downstream;
mod forwarding;
mod ingress;
mod path;
mod peers;
mod receive;
mod report;
mod route;
mod session;
mod upstream;
pub mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use softpe_wire::rsvp::Session as SessionId;

use crate::config::{Engineering, Signalling};
use crate::model::binding::Name;
use crate::node::host::{HostChange, Prefix};
use crate::node::transport::Event;
use crate::node::tunnels::{P2mpSession, TunnelId};
use crate::node::{Awaiting, Context, Speaker, Timers};
use admission::Admission;
use peers::{Heard, News, PeerId, Peers};
use session::Session;

/// With LDP on, a PE may lack an LSP only because that is still starting.
const LDP_HEAD_START: Duration = Duration::from_secs(5);
/// Beyond so many changed routes, every leaf is routed again.
const MAX_CHANGED_ROUTES: usize = 64;

#[derive(Default)]
pub(crate) struct Rsvp {
    sessions: BTreeMap<SessionId, Session>,
    shared: Shared,
    stale: BTreeSet<SessionId>,
    is_all_stale: bool,
    changed_routes: Vec<Prefix>,
    changed_peers: BTreeSet<PeerId>,
    has_ldp: bool,
    /// PEs that LDP may yet reach.
    unserved: Timers<Ipv4Addr>,
}

/// What all sessions draw on.
#[derive(Default)]
struct Shared {
    peers: Peers,
    admission: Admission,
    trees: BTreeMap<Name, Engineering>,
    /// The PEs that point-to-point LSPs are to reach.
    egresses: BTreeSet<Ipv4Addr>,
    timers: Timers<(SessionId, Task)>,
    commits: Awaiting<(SessionId, Serial)>,
    last_serial: Serial,
    /// Those that neighbours have signalled.
    sub_lsps: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Task {
    Ingress,
    /// Errors are no state, so those that last are told again.
    Remind,
}

/// Orders events.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Serial(u64);

impl Shared {
    fn serial(&mut self) -> Serial {
        self.last_serial.0 += 1;
        self.last_serial
    }

    /// [`Session::applied`] reaches this once the dataplane has all that is done in this turn.
    fn await_commit(&mut self, cx: &mut Context, id: SessionId) -> Serial {
        let serial = self.serial();
        self.commits.push(cx, (id, serial));
        serial
    }

    fn refresh_period(&self) -> Duration {
        self.peers.config().map_or(Duration::ZERO, |config| config.refresh_period())
    }
}

fn tunnel_id(id: SessionId) -> Option<TunnelId> {
    let SessionId::P2mp { p2mp_id, tunnel_id, extended_tunnel_id: root } = id else { return None };
    Some(TunnelId::RsvpTe(P2mpSession { root, p2mp_id, tunnel_id }))
}

/// Of our own LSP to a PE.
fn transport_id(cx: &Context, endpoint: Ipv4Addr) -> SessionId {
    SessionId::P2p { endpoint, tunnel_id: 1, extended_tunnel_id: cx.router_id }
}

impl Rsvp {
    /// For the jitter of refreshes.
    pub fn seed(&mut self, seed: u64) {
        self.shared.peers.seed(seed);
    }

    fn dispatch(&mut self, cx: &mut Context) {
        while let Some(news) = self.shared.peers.next_news() {
            match news {
                News::Message(peer, message) => self.receive(cx, peer, &message),
                News::Changed(peer) => _ = self.changed_peers.insert(peer),
                News::Gone(peer, state @ (Heard::Path(id, _) | Heard::Resv(id, ..))) => {
                    if let Some(session) = self.sessions.get_mut(&id) {
                        session.forget(&mut self.shared, peer, state);
                        self.stale.insert(id);
                    }
                }
            }
        }
    }

    /// Finds which PEs need an LSP of ours.
    fn follow_needs(&mut self, cx: &mut Context) {
        let is_on = self.shared.peers.config().is_some();
        let mut changed = cx.model.take_lsp_needs();
        if self.is_all_stale {
            changed.extend(cx.model.lsp_needs().chain(self.shared.egresses.iter().copied()));
        }
        for pe in changed {
            if !is_on || !cx.model.lacks_lsp(pe) {
                self.unserved.cancel(&pe);
                if self.shared.egresses.remove(&pe) {
                    self.stale.insert(transport_id(cx, pe));
                }
            } else if self.shared.egresses.contains(&pe) {
                // Another source's LSP may have taken the place of ours, and gone again.
                let id = transport_id(cx, pe);
                self.sessions.entry(id).and_modify(|session| session.is_outdated = true);
                self.stale.insert(id);
            } else if self.unserved.get(&pe).is_none() {
                let wait = if self.has_ldp { LDP_HEAD_START } else { Duration::ZERO };
                self.unserved.set(pe, cx.now + wait);
            }
        }
        while let Some(pe) = self.unserved.pop(cx.now) {
            self.shared.egresses.insert(pe);
            self.stale.insert(transport_id(cx, pe));
        }
    }

    /// Marks what timers, commits, routes and neighbours have outdated.
    fn find_stale(&mut self, cx: &Context) {
        while let Some((id, task)) = self.shared.timers.pop(cx.now) {
            if let Some(session) = self.sessions.get_mut(&id).filter(|_| task == Task::Remind) {
                session.remind();
            }
            self.stale.insert(id);
        }
        while let Some((id, serial)) = self.shared.commits.pop(cx) {
            self.sessions.entry(id).and_modify(|session| session.applied = serial);
            self.stale.insert(id);
        }
        for id in self.shared.admission.take_hopeful() {
            self.sessions.entry(id).and_modify(|it| _ = it.mark(|_, leg| leg.complaint.is_some()));
            self.stale.insert(id);
        }
        let (routes, peers) =
            (mem::take(&mut self.changed_routes), mem::take(&mut self.changed_peers));
        let is_all = mem::take(&mut self.is_all_stale);
        if !is_all && routes.is_empty() && peers.is_empty() {
            return;
        }
        for (id, session) in &mut self.sessions {
            session.is_outdated |= is_all;
            let is_marked = session.mark(|leaf, leg| {
                is_all
                    || leg.next_hop().is_some_and(|peer| peers.contains(&peer))
                    || routes.iter().any(|prefix| route::depends_on(&leg.route, leaf, *prefix))
            });
            if is_all || is_marked {
                self.stale.insert(*id);
            }
        }
    }
}

impl Speaker for Rsvp {
    fn configure(&mut self, cx: &mut Context, signalling: &Signalling) {
        let config = signalling.rsvp.clone();
        let limits = config.as_ref().map(|config| config.reservable_bandwidth.clone());
        self.shared.admission.configure(limits.unwrap_or_default());
        let trees = signalling.trees.iter();
        self.shared.trees =
            trees.map(|(name, it)| (name.clone(), it.engineering.clone())).collect();
        if config.is_none() {
            self.sessions.values_mut().for_each(|session| session.forget_all(&mut self.shared));
        }
        self.shared.peers.configure(cx, config);
        self.shared.peers.handle_cores(cx);
        (self.has_ldp, self.is_all_stale) = (signalling.ldp.is_some(), true);
    }

    fn handle_host(&mut self, cx: &mut Context, change: HostChange) {
        match change {
            HostChange::Route(prefix) if self.changed_routes.len() < MAX_CHANGED_ROUTES => {
                self.changed_routes.push(prefix);
            }
            HostChange::Cores => {
                self.shared.peers.handle_cores(cx);
                self.dispatch(cx);
                self.is_all_stale = true;
            }
            _ => self.is_all_stale = true,
        }
    }

    fn handle_tunnel(&mut self, id: &TunnelId) {
        if let TunnelId::RsvpTe(P2mpSession { root, p2mp_id, tunnel_id }) = *id {
            let id = SessionId::P2mp { p2mp_id, tunnel_id, extended_tunnel_id: root };
            self.sessions.entry(id).or_insert_with(|| Session::new(id)).is_outdated = true;
            self.stale.insert(id);
        }
    }

    fn handle_transport(&mut self, cx: &mut Context, event: Event) {
        if let Event::Packet(packet) = event {
            self.shared.peers.handle_packet(cx, &packet);
            self.dispatch(cx);
        }
    }

    fn advance(&mut self, cx: &mut Context) {
        self.shared.peers.run_timers(cx);
        self.dispatch(cx);
        self.follow_needs(cx);
        self.find_stale(cx);
        while !self.stale.is_empty() {
            let stale = mem::take(&mut self.stale);
            // A name may pass from one tunnel to another, so all let go before any takes.
            for id in &stale {
                self.sessions.entry(*id).and_modify(|session| session.yield_name(cx));
            }
            for id in stale {
                let session = self.sessions.entry(id).or_insert_with(|| Session::new(id));
                if !session.follow(cx, &mut self.shared) {
                    self.sessions.remove(&id);
                }
            }
            // One session may have freed the bandwidth that another waits for.
            self.find_stale(cx);
        }
        // New neighbours are greeted before they get anything else.
        self.shared.peers.run_timers(cx);
        self.shared.peers.flush(cx);
    }

    fn deadline(&mut self) -> Option<Instant> {
        let Shared { peers, timers, .. } = &self.shared;
        [peers.deadline(), timers.next(), self.unserved.next()].into_iter().flatten().min()
    }
}
