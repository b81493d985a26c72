//! P2MP LSPs (RFC 6388), built from the leaves towards the root.
//!
//! mLDP does not tell a leaf whether its branch reaches the root. So a router that has no way on
//! says so downstream, with an advisory No Route that names the FEC and the label, and with a
//! Success when it has one again. A peer that knows nothing of this passes over both.

mod lsp;
mod path;
mod recursion;
mod report;
mod spares;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use softpe_wire::Label;
use softpe_wire::ldp::{
    Capability, Family, Fec, Message, Notification, Opaque, P2mpFec, Received, StatusCode,
    TypedWildcard, Unmapping,
};

use super::PeerId;
use super::application::{Application, objection};
use super::peers::Peers;
use super::withdrawn::Withdrawn;
use crate::config::Signalling;
use crate::model::Key;
use crate::node::host::{HostChange, Prefix};
use crate::node::tunnels::{MAX_OPAQUE_LEN, TunnelId};
use crate::node::{Awaiting, Context, Timers};
use lsp::{Downstream, Lsp, Progress};
use spares::Spares;

/// A peer that maps more trees loses its session. So no more are mapped to one, whoever wants them.
const MAX_MAPPINGS: usize = 20_000;

#[derive(Default)]
pub(super) struct Mldp {
    lsps: BTreeMap<P2mpFec, Lsp>,
    /// The FECs that each peer has given a label for, each with the LSP that it stands for.
    mapped: BTreeMap<PeerId, BTreeMap<P2mpFec, P2mpFec>>,
    /// The next hops of the labelled routes that LSPs follow.
    waypoints: BTreeSet<Ipv4Addr>,
    /// The routers whose labelled routes may have changed.
    rerouted: BTreeSet<Ipv4Addr>,
    quotas: BTreeMap<PeerId, Quota>,
    stale: BTreeSet<P2mpFec>,
    is_all_stale: bool,
    installing: Awaiting<(P2mpFec, u64)>,
    serial: u64,
    withdrawn: Withdrawn<P2mpFec>,
    spares: Spares,
    /// The LSPs that wait for a spare label.
    damped: Timers<P2mpFec>,
}

/// The LSPs that come from one upstream router.
#[derive(Default)]
struct Quota {
    taken: usize,
    waiting: BTreeSet<P2mpFec>,
}

impl Application for Mldp {
    fn owns(&self, fec: &Fec) -> bool {
        matches!(fec, Fec::P2mp(_) | Fec::TypedWildcard(TypedWildcard::P2mp { .. }))
    }

    fn crosses_borders(&self) -> bool {
        true
    }

    fn capabilities(&self) -> &'static [Capability] {
        &[Capability::P2mp]
    }

    fn configure(&mut self, _: &mut Context, _: &mut Peers, _: &Signalling) {
        self.is_all_stale = true;
    }

    fn handle_lsp(&mut self, to: Ipv4Addr) {
        self.rerouted.insert(to);
    }

    fn handle_host(&mut self, _: &mut Context, change: HostChange) {
        match change {
            HostChange::Route(prefix) => self.handle_route(prefix),
            HostChange::Cores | HostChange::LabelsFree => self.is_all_stale = true,
            HostChange::Addresses => {}
        }
    }

    fn handle_tunnel(&mut self, id: &TunnelId) {
        if let TunnelId::Mldp(fec) = id {
            self.stale.insert(fec.clone());
        }
    }

    fn handle_session_up(&mut self, _: &mut Context, _: &mut Peers, _: PeerId) {
        self.is_all_stale = true;
    }

    fn handle_session_down(&mut self, cx: &mut Context, peer: PeerId) {
        self.forget(peer, None, None);
        for lsp in self.lsps.values_mut() {
            if let Some(upstream) = lsp.upstream.take_if(|upstream| upstream.peer == peer) {
                self.spares.keep(cx, (peer, upstream.name), upstream.label);
                cx.labels.free(upstream.label, cx.now);
            }
        }
        self.quotas.remove(&peer);
        self.withdrawn.handle_session_down(cx, peer);
        self.is_all_stale = true;
    }

    fn handle_peer_changed(&mut self, _: PeerId) {
        self.is_all_stale = true;
    }

    fn handle_message(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        peer: PeerId,
        fec: &Fec,
        received: &Received,
    ) {
        let fec = match fec {
            Fec::P2mp(fec) if fec.root.is_ipv4() => Some(fec),
            Fec::Wildcard | Fec::TypedWildcard(TypedWildcard::P2mp { family: Family::Ipv4 }) => {
                None
            }
            _ if matches!(
                received.message,
                Message::LabelMapping(_) | Message::LabelRequest(_)
            ) =>
            {
                return peers
                    .send(peer, &objection(StatusCode::UnsupportedAddressFamily, received));
            }
            _ => return,
        };
        match (&received.message, fec) {
            (Message::LabelMapping(mapping), Some(fec)) => {
                self.learn(cx, peers, peer, fec, mapping.label);
            }
            (Message::LabelWithdraw(withdraw), fec) => self.forget(peer, fec, withdraw.label),
            (Message::LabelRelease(release), fec) => {
                let was_withdrawn = self.withdrawn.release(cx, peer, fec, release.label);
                if !was_withdrawn {
                    self.handle_refusal(cx, peer, fec, release.label);
                }
            }
            (Message::LabelRequest(_), Some(fec)) => self.answer(cx, peers, peer, fec, received),
            (Message::Notification(it), Some(fec)) => self.handle_reach(cx, peer, fec, it),
            (Message::LabelMapping(_) | Message::LabelRequest(_), None) => {
                peers.send(peer, &objection(StatusCode::UnknownFec, received));
            }
            _ => {}
        }
    }

    fn advance(&mut self, cx: &mut Context, peers: &mut Peers) {
        self.follow_labelled_routes(cx);
        if mem::take(&mut self.is_all_stale) {
            self.waypoints.clear();
            self.stale.extend(self.lsps.keys().cloned());
        }
        self.stale.extend(std::iter::from_fn(|| self.damped.pop(cx.now)));
        let mut installed = BTreeSet::new();
        while let Some((fec, serial)) = self.installing.pop(cx) {
            installed.insert(serial);
            self.stale.insert(fec);
        }
        let stale = mem::take(&mut self.stale);
        // A name may pass from one LSP to another, so all let go before any takes.
        for fec in &stale {
            let name = cx.tunnels.name(&TunnelId::Mldp(fec.clone()));
            if let Some(old) = self.lsps.get(fec).filter(|lsp| lsp.name != name) {
                cx.model.remove(&Key::Tree(old.name.clone()));
            }
        }
        for fec in stale {
            self.follow(cx, peers, &fec, &installed);
        }
        let next =
            self.quotas.values().flat_map(|it| it.waiting.iter().take(MAX_MAPPINGS - it.taken));
        for fec in Vec::from_iter(next.cloned()) {
            self.follow(cx, peers, &fec, &installed);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.damped.next()
    }
}

impl Mldp {
    fn handle_route(&mut self, prefix: Prefix) {
        self.is_all_stale |=
            self.waypoints.range(prefix.network()..=prefix.broadcast()).next().is_some();
        let rooted = rooted_in(&self.lsps, prefix);
        // The route to a downstream peer chooses among its links.
        let branching = self.mapped.range(prefix.network()..=prefix.broadcast());
        self.stale.extend(rooted.chain(branching.flat_map(|(_, fecs)| fecs.values())).cloned());
    }

    /// With the route to a root, its LSPs' names change, and what peers' names stand for.
    fn follow_labelled_routes(&mut self, cx: &Context) {
        let rerouted = mem::take(&mut self.rerouted);
        for root in &rerouted {
            let is_labelled =
                cx.model.labelled_route(*root).is_some() || !self.waypoints.is_empty();
            let lsps = rooted_in(&self.lsps, (*root).into()).take_while(|_| is_labelled);
            self.stale.extend(lsps.cloned());
        }
        let mapped = self.mapped.iter_mut().take_while(|_| !rerouted.is_empty());
        for (peer, (name, fec)) in
            mapped.flat_map(|(peer, all)| all.iter_mut().map(move |it| (peer, it)))
        {
            let Some(new) =
                name.inner().map(|_| recursion::meant(cx, name)).filter(|new| new != fec)
            else {
                continue;
            };
            let (old, key) = (mem::replace(fec, new.clone()), (*peer, name.clone()));
            let moved = self.lsps.get_mut(&old).and_then(|lsp| lsp.downstream.remove_entry(&key));
            let lsp = self.lsps.entry(new.clone()).or_insert_with(|| Lsp::new(cx, &new));
            lsp.downstream.extend(moved);
            self.stale.extend([old, new]);
        }
    }

    fn learn(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        peer: PeerId,
        fec: &P2mpFec,
        label: Label,
    ) {
        let release =
            |label| Message::LabelRelease(Unmapping::new(Fec::P2mp(fec.clone()), Some(label)));
        let key = (peer, fec.clone());
        let old = self.mapped.get(&peer).and_then(|mapped| self.lsps.get(mapped.get(fec)?));
        let old = old.and_then(|lsp| Some(lsp.downstream.get(&key)?.label));
        self.forget(peer, Some(fec), None);
        if let Some(old) = old.filter(|old| *old != label) {
            peers.send(peer, &release(old));
        }
        // Without a label of its own, the peer cannot tell whose label space comes next.
        if label.is_reserved() || fec.opaque.to_bytes().len() > MAX_OPAQUE_LEN {
            return peers.send(peer, &release(label));
        }
        let meant = recursion::meant(cx, fec);
        let lsp = self.lsps.entry(meant.clone()).or_insert_with(|| Lsp::new(cx, &meant));
        lsp.downstream.insert(key, Downstream { label, is_told_cut_off: false });
        self.stale.insert(meant.clone());
        let mapped = self.mapped.entry(peer).or_default();
        mapped.insert(fec.clone(), meant);
        if mapped.len() > MAX_MAPPINGS {
            let why = format!("it has mapped more than {MAX_MAPPINGS} trees");
            peers.close(cx, peer, StatusCode::Shutdown, why);
        }
    }

    /// `None` is a wildcard.
    fn forget(&mut self, peer: PeerId, fec: Option<&P2mpFec>, label: Option<Label>) {
        let Some(mapped) = self.mapped.get_mut(&peer) else { return };
        for name in fec.map_or_else(|| mapped.keys().cloned().collect(), |it| vec![it.clone()]) {
            let lsp = mapped.get(&name).and_then(|fec| self.lsps.get_mut(fec));
            let (Some(Lsp { downstream, .. }), key) = (lsp, (peer, name)) else { continue };
            if downstream.get(&key).is_some_and(|it| label.is_none_or(|label| label == it.label)) {
                downstream.remove(&key);
                self.stale.extend(mapped.remove(&key.1));
            }
        }
        if mapped.is_empty() {
            self.mapped.remove(&peer);
        }
    }

    /// The upstream router has released a label that was not withdrawn.
    fn handle_refusal(
        &mut self,
        cx: &Context,
        peer: PeerId,
        name: Option<&P2mpFec>,
        label: Option<Label>,
    ) {
        let named = match &name.map(|name| recursion::meant(cx, name)) {
            Some(fec) => self.lsps.range_mut(fec..=fec),
            None => self.lsps.range_mut::<P2mpFec, _>(..),
        };
        for (fec, lsp) in named {
            if let Some(upstream) = lsp.held_by(peer)
                && label.is_none_or(|label| label == upstream.label)
            {
                upstream.progress = Progress::Released;
                self.stale.insert(fec.clone());
            }
        }
    }

    fn handle_reach(&mut self, cx: &Context, peer: PeerId, name: &P2mpFec, news: &Notification) {
        let fec = &recursion::meant(cx, name);
        let upstream = self.lsps.get_mut(fec).and_then(|lsp| lsp.held_by(peer));
        // News of an earlier label may have crossed this one's mapping.
        let upstream = upstream.filter(|it| news.extended_status == Some(it.label.get()));
        let Some(upstream) = upstream else { return };
        upstream.progress = match news.status.code {
            StatusCode::NoRoute => Progress::CutOff,
            StatusCode::Success => Progress::Advertised,
            _ => return,
        };
        self.stale.insert(fec.clone());
    }

    /// A label is for the upstream router alone.
    fn answer(
        &mut self,
        cx: &Context,
        peers: &mut Peers,
        peer: PeerId,
        name: &P2mpFec,
        request: &Received,
    ) {
        let fec = &recursion::meant(cx, name);
        let upstream = self.lsps.get_mut(fec).and_then(|lsp| lsp.upstream.as_mut());
        match upstream
            .filter(|it| it.peer == peer && !matches!(it.progress, Progress::Installing(_)))
        {
            Some(upstream) => {
                upstream.advertise(peers, Some(request.id));
                self.stale.insert(fec.clone());
            }
            None => peers.send(peer, &objection(StatusCode::NoRoute, request)),
        }
    }
}

fn rooted_in(lsps: &BTreeMap<P2mpFec, Lsp>, prefix: Prefix) -> impl Iterator<Item = &P2mpFec> {
    let first = P2mpFec { root: prefix.network().into(), opaque: Opaque::GenericLspId(0) };
    let fecs = lsps.range(first..).map(|(fec, _)| fec);
    fecs.take_while(move |fec| fec.root <= IpAddr::from(prefix.broadcast()))
}
