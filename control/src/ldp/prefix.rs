//! Labels for address prefixes: downstream unsolicited, with liberal retention and ordered control.
//!
//! Under ordered control a label is offered only for a path that is labelled to its end. A router
//! that popped for want of a label would show a pseudowire's label to one that did not give it.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::{IpAddr, Ipv4Addr};

use softpe_wire::Label;
use softpe_wire::ldp::{
    self as wire, Family, Fec, Mapping, Message, MessageId, Notification, Received, Status,
    StatusCode, TypedWildcard, Unmapping,
};
use tracing::warn;

use super::application::{Application, objection};
use super::peers::Peers;
use super::withdrawn::Withdrawn;
use super::{PeerId, view};
use crate::config::Signalling;
use crate::model::Key;
use crate::model::binding::{Binding, Hop, Lsp, Transit};
use crate::model::view::State;
use crate::node::host::{HostChange, Prefix};
use crate::node::{Awaiting, Context, Exhausted};

/// A peer that maps more prefixes loses its session.
const MAX_MAPPINGS: usize = 100_000;

#[derive(Default)]
pub(super) struct Prefixes {
    is_on: bool,
    /// One for each session.
    peers: BTreeMap<PeerId, Exchange>,
    locals: BTreeMap<Prefix, Local>,
    /// Label Requests that wait for a label from downstream.
    requests: BTreeMap<Prefix, BTreeMap<PeerId, MessageId>>,
    stale: BTreeSet<Prefix>,
    /// Those that have a path and no label.
    starved: BTreeMap<Prefix, Exhausted>,
    installing: Awaiting<(Prefix, Label)>,
    withdrawn: Withdrawn<Prefix>,
}

#[derive(Default)]
struct Exchange {
    mappings: BTreeMap<Prefix, Label>,
    /// Our labels that it has released of its own accord.
    declined: BTreeSet<Prefix>,
}

struct Local {
    label: Label,
    is_advertised: bool,
}

/// Why a prefix has no path.
#[derive(Debug, thiserror::Error)]
enum NoPath {
    #[error("there is no route to exactly this prefix")]
    Unrouted,
    #[error("its route does not lead out of a core interface that is up")]
    NotCore,
    #[error("next hop {0} is no LDP neighbor")]
    Stranger(Ipv4Addr),
    #[error("the next hop, {0}, has given no label")]
    Unlabelled(PeerId),
    #[error("the next hop, {0}, has given a null label for an address that is not its own")]
    FalseEgress(PeerId),
}

fn fec(prefix: Prefix) -> Fec {
    let prefix = wire::Prefix::new(prefix.addr().into(), prefix.prefix_len());
    Fec::Prefix(prefix.expect("both hold the same lengths"))
}

/// `None` for a wildcard.
fn prefix_of(fec: &Fec) -> Option<Prefix> {
    let Fec::Prefix(prefix) = fec else { return None };
    let IpAddr::V4(address) = prefix.address() else { return None };
    Prefix::new(address, prefix.length()).ok()
}

fn host(prefix: Prefix) -> Option<Ipv4Addr> {
    (prefix.prefix_len() == 32).then(|| prefix.addr())
}

impl Application for Prefixes {
    fn owns(&self, fec: &Fec) -> bool {
        prefix_of(fec).is_some()
            || *fec == Fec::TypedWildcard(TypedWildcard::Prefix { family: Family::Ipv4 })
    }

    fn configure(&mut self, cx: &mut Context, _: &mut Peers, signalling: &Signalling) {
        self.is_on = signalling.ldp.is_some();
        self.stale.extend(self.locals.keys().chain(self.starved.keys()));
        let (own, label) = (cx.router_id.into(), Label::IMPLICIT_NULL);
        self.locals.insert(own, Local { label, is_advertised: true });
    }

    fn handle_host(&mut self, _: &mut Context, change: HostChange) {
        match change {
            HostChange::Route(prefix) if self.is_on => _ = self.stale.insert(prefix),
            HostChange::LabelsFree => self.stale.extend(self.starved.keys()),
            // A link that comes or goes changes the peers that are on it.
            _ => {}
        }
    }

    fn handle_session_up(&mut self, _: &mut Context, peers: &mut Peers, peer: PeerId) {
        self.peers.insert(peer, Exchange::default());
        for (prefix, local) in self.locals.iter().filter(|(_, local)| local.is_advertised) {
            peers.send(peer, &mapping(*prefix, local.label, None));
        }
    }

    fn handle_session_down(&mut self, cx: &mut Context, peer: PeerId) {
        self.handle_peer_changed(peer);
        self.peers.remove(&peer);
        self.requests.retain(|_, askers| {
            askers.remove(&peer);
            !askers.is_empty()
        });
        self.withdrawn.handle_session_down(cx, peer);
    }

    fn handle_peer_changed(&mut self, peer: PeerId) {
        self.stale.extend(self.peers.get(&peer).into_iter().flat_map(|it| it.mappings.keys()));
    }

    fn handle_message(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        peer: PeerId,
        fec: &Fec,
        received: &Received,
    ) {
        match (&received.message, prefix_of(fec)) {
            (Message::LabelMapping(mapping), Some(prefix)) => {
                self.learn(cx, peers, peer, prefix, mapping.label);
            }
            (Message::LabelWithdraw(withdraw), prefix) => self.forget(peer, prefix, withdraw.label),
            (Message::LabelRelease(release), prefix) => {
                let was_withdrawn =
                    self.withdrawn.release(cx, peer, prefix.as_ref(), release.label);
                if !was_withdrawn {
                    self.decline(peer, prefix, release.label);
                }
            }
            (Message::LabelRequest(_), Some(prefix)) => {
                // RFC 5036 appendix A.1.1: a second request for the same is a duplicate.
                self.requests.entry(prefix).or_default().entry(peer).or_insert(received.id);
                self.answer(cx, peers, prefix);
            }
            (Message::LabelAbortRequest { request_id, .. }, Some(prefix)) => {
                self.abort(peers, peer, prefix, *request_id, received);
            }
            (Message::LabelMapping(_) | Message::LabelRequest(_), None) => {
                peers.send(peer, &objection(StatusCode::UnknownFec, received));
            }
            _ => {}
        }
    }

    fn advance(&mut self, cx: &mut Context, peers: &mut Peers) {
        for prefix in mem::take(&mut self.stale) {
            if prefix != cx.router_id.into() {
                self.follow(cx, peers, prefix);
                self.answer(cx, peers, prefix);
            }
        }
        while let Some((prefix, label)) = self.installing.pop(cx) {
            self.advertise(peers, prefix, label);
        }
    }
}

fn mapping(prefix: Prefix, label: Label, request: Option<MessageId>) -> Message {
    let mut mapping = Mapping::new(fec(prefix), label);
    mapping.parameters.request_id = request;
    Message::LabelMapping(mapping)
}

/// The entries that a FEC and a label name, either of which may be a wildcard.
fn named<T>(
    entries: &BTreeMap<Prefix, T>,
    prefix: Option<Prefix>,
    label: Option<Label>,
    label_of: fn(&T) -> Label,
) -> Vec<Prefix> {
    let entries = prefix.map_or_else(|| entries.range(..), |prefix| entries.range(prefix..=prefix));
    let named = entries.filter(|(_, entry)| label.is_none_or(|label| label == label_of(entry)));
    named.map(|(prefix, _)| *prefix).collect()
}

/// What peers say.
impl Prefixes {
    fn learn(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        peer: PeerId,
        prefix: Prefix,
        label: Label,
    ) {
        let Some(Exchange { mappings, .. }) = self.peers.get_mut(&peer) else { return };
        let release = |label| Message::LabelRelease(Unmapping::new(fec(prefix), Some(label)));
        if label.is_reserved()
            && ![Label::IMPLICIT_NULL, Label::IPV4_EXPLICIT_NULL].contains(&label)
        {
            return peers.send(peer, &release(label));
        }
        if let Some(old) = mappings.insert(prefix, label).filter(|old| *old != label) {
            peers.send(peer, &release(old));
        }
        if mappings.len() > MAX_MAPPINGS {
            let why = format!("it has mapped more than {MAX_MAPPINGS} prefixes");
            peers.close(cx, peer, StatusCode::Shutdown, why);
        }
        self.stale.insert(prefix);
    }

    fn forget(&mut self, peer: PeerId, prefix: Option<Prefix>, label: Option<Label>) {
        let Some(Exchange { mappings, .. }) = self.peers.get_mut(&peer) else { return };
        for prefix in named(mappings, prefix, label, |label| *label) {
            mappings.remove(&prefix);
            self.stale.insert(prefix);
        }
    }

    fn decline(&mut self, peer: PeerId, prefix: Option<Prefix>, label: Option<Label>) {
        let Some(Exchange { declined, .. }) = self.peers.get_mut(&peer) else { return };
        declined.extend(named(&self.locals, prefix, label, |local| local.label));
    }

    /// Answers the requests for a prefix, unless its label is still to come (RFC 5036 appendix A.1.1).
    fn answer(&mut self, cx: &Context, peers: &mut Peers, prefix: Prefix) {
        let Some(mut askers) = self.requests.remove(&prefix) else { return };
        let label = self.locals.get(&prefix).filter(|it| it.is_advertised).map(|it| it.label);
        let hops = cx.host.next_hops(prefix).filter(|_| prefix != cx.router_id.into());
        let downstream: Vec<_> = hops.map(|hop| peers.at(&hop)).collect();
        askers.retain(|&peer, &mut request| {
            let answer = match label {
                _ if downstream.contains(&Some(peer)) => Err(StatusCode::LoopDetected),
                Some(label) => Ok(label),
                None if downstream.is_empty() => Err(StatusCode::NoRoute),
                None if self.starved.contains_key(&prefix) => Err(StatusCode::NoLabelResources),
                None => return true,
            };
            match answer {
                Ok(label) => {
                    peers.send(peer, &mapping(prefix, label, Some(request)));
                    self.peers.get_mut(&peer).map(|exchange| exchange.declined.remove(&prefix));
                }
                Err(code) => peers.refuse(peer, request, code),
            }
            false
        });
        if !askers.is_empty() {
            self.requests.insert(prefix, askers);
        }
    }

    /// RFC 5036 section 3.5.9.1: a request that has been answered is not aborted.
    fn abort(
        &mut self,
        peers: &mut Peers,
        peer: PeerId,
        prefix: Prefix,
        request: MessageId,
        abort: &Received,
    ) {
        if let Some(askers) = self.requests.get_mut(&prefix)
            && askers.get(&peer) == Some(&request)
        {
            askers.remove(&peer);
            let status =
                Status::about(StatusCode::LabelRequestAborted, abort.id, abort.message.kind());
            let aborted = Notification { request_id: Some(request), ..Notification::new(status) };
            peers.send(peer, &Message::Notification(aborted));
        }
    }
}

/// What comes of it.
impl Prefixes {
    /// The route's next hops that have given a label, each with its peer. There is at least one.
    fn paths(
        &self,
        cx: &Context,
        peers: &Peers,
        prefix: Prefix,
    ) -> Result<Vec<(PeerId, Hop)>, NoPath> {
        let mut why = if cx.host.has_route(prefix) { NoPath::NotCore } else { NoPath::Unrouted };
        let paths = cx.host.next_hops(prefix).map(|hop| {
            let peer = peers.at(&hop).ok_or(NoPath::Stranger(hop.address))?;
            let label = self.peers.get(&peer).and_then(|exchange| exchange.mappings.get(&prefix));
            let label = *label.ok_or(NoPath::Unlabelled(peer))?;
            if label.is_reserved()
                && host(prefix).is_some_and(|host| !peers.is_address_of(peer, host))
            {
                return Err(NoPath::FalseEgress(peer));
            }
            Ok((peer, Hop { interface: hop.interface, next_hop: hop.address.into(), label }))
        });
        let paths: Vec<_> = paths.filter_map(|path| path.map_err(|it| why = it).ok()).collect();
        if paths.is_empty() { Err(why) } else { Ok(paths) }
    }

    /// Brings a prefix's bindings, and its label, in line with its route and its peers' labels.
    fn follow(&mut self, cx: &mut Context, peers: &mut Peers, prefix: Prefix) {
        let Ok(paths) = self.paths(cx, peers, prefix) else {
            return self.unbind(cx, peers, prefix);
        };
        let hops: Vec<_> = paths.into_iter().map(|(_, hop)| hop).collect();
        // Neither kind of binding takes an id, so neither can find the model full.
        if let Some(to) = host(prefix) {
            _ = cx.model.insert(Binding::Lsp(Lsp { to, hops: hops.clone() }));
        }
        if let Some(in_label) = self.bind(cx, prefix) {
            _ = cx.model.insert(Binding::Transit(Transit { in_label, hops }));
        }
    }

    fn bind(&mut self, cx: &mut Context, prefix: Prefix) -> Option<Label> {
        if let Some(local) = self.locals.get(&prefix) {
            return Some(local.label);
        }
        let label = cx.labels.allocate(cx.now).map_err(|exhausted| {
            if self.starved.is_empty() {
                warn!("LDP has no label for {prefix}: {exhausted}");
            }
            self.starved.insert(prefix, exhausted);
        });
        let label = label.ok()?;
        self.starved.remove(&prefix);
        self.locals.insert(prefix, Local { label, is_advertised: false });
        self.installing.push(cx, (prefix, label));
        Some(label)
    }

    fn advertise(&mut self, peers: &mut Peers, prefix: Prefix, label: Label) {
        let Some(local) = self.locals.get_mut(&prefix).filter(|it| it.label == label) else {
            return;
        };
        local.is_advertised = true;
        let requests = self.requests.remove(&prefix).unwrap_or_default();
        for (peer, exchange) in &mut self.peers {
            exchange.declined.remove(&prefix);
            peers.send(*peer, &mapping(prefix, label, requests.get(peer).copied()));
        }
    }

    fn unbind(&mut self, cx: &mut Context, peers: &mut Peers, prefix: Prefix) {
        self.starved.remove(&prefix);
        if let Some(to) = host(prefix) {
            cx.model.remove(&Key::Lsp(to));
        }
        let Some(Local { label, is_advertised }) = self.locals.remove(&prefix) else { return };
        cx.model.remove(&Key::Transit(label));
        let holders = self.peers.iter_mut().filter_map(|(peer, exchange)| {
            (!exchange.declined.remove(&prefix) && is_advertised).then_some(*peer)
        });
        let holders: Vec<_> = holders.collect();
        let withdraw = Message::LabelWithdraw(Unmapping::new(fec(prefix), Some(label)));
        holders.iter().for_each(|peer| peers.send(*peer, &withdraw));
        self.withdrawn.retire(cx, peers, &prefix, label, &holders);
    }
}

/// What `show` says.
impl Prefixes {
    pub fn count(&self, peer: PeerId) -> usize {
        self.peers.get(&peer).map_or(0, |exchange| exchange.mappings.len())
    }

    pub fn view(&self, cx: &Context, peers: &Peers) -> Vec<view::Binding> {
        let locals = self.locals.keys().filter(|_| self.is_on);
        let mut all: BTreeMap<_, Vec<_>> = locals.map(|prefix| (*prefix, Vec::new())).collect();
        for (peer, exchange) in &self.peers {
            for (prefix, label) in &exchange.mappings {
                all.entry(*prefix).or_default().push((*peer, *label));
            }
        }
        let view = |(prefix, remote): (Prefix, Vec<(PeerId, Label)>)| {
            let is_own = prefix == cx.router_id.into();
            let paths = if is_own { Ok(Vec::new()) } else { self.paths(cx, peers, prefix) };
            let reason = paths.as_ref().err().map(ToString::to_string);
            let reason = reason.or_else(|| self.starved.get(&prefix).map(ToString::to_string));
            let is_used = |peer| paths.iter().flatten().any(|(by, _)| *by == peer);
            let remote = remote.into_iter();
            view::Binding {
                fec: prefix.to_string(),
                kind: view::FecKind::Prefix,
                state: if reason.is_none() { State::Up } else { State::Down },
                reason,
                local_label: self.locals.get(&prefix).map(|local| local.label),
                remote: remote
                    .map(|(peer, label)| view::Remote { peer, label, in_use: is_used(peer) })
                    .collect(),
            }
        };
        all.into_iter().map(view).collect()
    }
}
