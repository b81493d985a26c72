//! The P2MP pseudowires that start here.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::Ipv4Addr;

use hashbrown::HashMap;
use softpe_wire::Label;
use softpe_wire::ldp::{Capability, MessageId, PwStatus, StatusCode};
use tracing::warn;

use super::fec::{Named, Sai};
use super::offer::{GROUP, Offer, Stage, Terms};
use crate::config::{PwId, Signalling};
use crate::ldp::peers::Peers;
use crate::ldp::{PeerId, view};
use crate::model::binding::{Binding, Name, PwMode, Scope, TreeSend};
use crate::model::view::State;
use crate::model::{Key as ModelKey, Part};
use crate::node::tunnels::TunnelId;
use crate::node::{Awaiting, Context, Exhausted};

/// A service and a leaf. There is one offer at a time for each, so no leaf is on two trees.
type Key = (Name, PeerId);

#[derive(Default)]
pub(super) struct Root {
    /// By service and tree.
    senders: BTreeMap<Name, BTreeMap<Name, Sender>>,
    /// The service that each identifier is configured for.
    wanted: BTreeMap<PeerId, BTreeMap<PwId, Name>>,
    /// The services on each tunnel.
    riders: BTreeMap<TunnelId, Vec<Name>>,
    offers: BTreeMap<Key, Offer>,
    /// The service that each identifier has been offered for.
    offered: BTreeMap<PeerId, BTreeMap<PwId, Name>>,
    /// How many senders and offers have each label.
    holders: HashMap<Label, usize>,
    stale: BTreeSet<Name>,
    covering: Awaiting<(Key, u64)>,
    serial: u64,
}

struct Sender {
    terms: Terms,
    peers: BTreeMap<PeerId, PwId>,
    label: Option<Result<Label, Exhausted>>,
}

/// Why a peer gets its copy by its ordinary pseudowire.
#[derive(Debug, thiserror::Error)]
enum Why {
    #[error(transparent)]
    Starved(#[from] Exhausted),
    #[error("the ordinary pseudowire to it is down")]
    NoPseudowire,
    #[error("it does not do P2MP pseudowires")]
    Incapable,
    #[error("it knows nothing of E-Tree, and cannot take the tag off")]
    Plain,
    #[error("the tree does not reach it")]
    Unreached,
    #[error("it reports: {0}")]
    Faulty(PwStatus),
    #[error("it has released the label")]
    Declined,
    #[error("it has yet to release an earlier label")]
    Unreleased,
}

impl Sender {
    /// A service's name may pass to another customer, while a slow leaf still takes the label into
    /// the old one. Only the identifiers tell.
    fn is_same_customer(&self, new: &BTreeMap<PeerId, PwId>) -> bool {
        let kept = self.peers.iter().filter_map(|(peer, id)| Some(new.get(peer)? == id));
        kept.reduce(|all, this| all && this) == Some(true)
    }

    /// The label, if the peer can be offered it.
    fn label_for(&self, cx: &Context, peers: &Peers, (vpls, peer): &Key) -> Result<Label, Why> {
        let pw = cx.model.pseudowire(vpls, *peer).filter(|pw| pw.hold().is_none());
        let pw = pw.ok_or(Why::NoPseudowire)?;
        if !peers.is_capable(*peer, Capability::P2mpPw) {
            return Err(Why::Incapable);
        }
        if self.terms.e_tree.is_some() && !matches!(pw.mode, PwMode::ETree { .. }) {
            return Err(Why::Plain);
        }
        Ok(self.label.ok_or(Why::NoPseudowire)??)
    }
}

/// What happens.
impl Root {
    pub fn configure(&mut self, cx: &mut Context, signalling: &Signalling) {
        self.touch_all();
        self.wanted.clear();
        self.riders.clear();
        let mut old = mem::take(&mut self.senders);
        for ((vpls, tree), wanted) in &signalling.p2mp_pseudowires {
            let pw = |peer: &Ipv4Addr| signalling.ldp_pseudowires.get(&(vpls.clone(), *peer));
            let pws: Vec<_> = wanted.peers.iter().filter_map(pw).collect();
            let Some((pw, root)) = pws.first().zip(cx.tunnels.configured(tree)) else { continue };
            let terms = Terms {
                tunnel: root.id.clone(),
                control_word: root.control_word,
                mtu: pw.mtu,
                e_tree: pw.e_tree.map(|it| it.vlans),
            };
            for pw in &pws {
                self.wanted.entry(pw.peer).or_default().insert(pw.id, vpls.clone());
                cx.tunnels.add_leaf(&terms.tunnel, pw.peer);
            }
            self.riders.entry(terms.tunnel.clone()).or_default().push(vpls.clone());
            let kept = old.get_mut(vpls).and_then(|it| it.get_mut(tree));
            let peers = pws.iter().map(|pw| (pw.peer, pw.id)).collect();
            let kept = kept.filter(|it| it.terms == terms && it.is_same_customer(&peers));
            let label = kept.and_then(|it| it.label.take());
            let senders = self.senders.entry(vpls.clone()).or_default();
            senders.insert(tree.clone(), Sender { terms, peers, label });
        }
        for (vpls, senders) in old {
            for (tree, Sender { terms, peers, label }) in senders {
                peers.keys().for_each(|peer| cx.tunnels.remove_leaf(&terms.tunnel, *peer));
                if let Some(Ok(label)) = label {
                    let send = Part::Send(tree, Some(label), None);
                    cx.model.remove(&ModelKey::Service(vpls.clone(), send));
                    self.let_go(cx, label);
                }
            }
        }
        self.touch_all();
    }

    pub fn touch(&mut self, vpls: &Name) {
        if self.senders.contains_key(vpls) {
            self.stale.insert(vpls.clone());
        }
    }

    /// It may reach other leaves.
    pub fn handle_tunnel(&mut self, id: &TunnelId) {
        self.stale.extend(self.riders.get(id).into_iter().flatten().cloned());
    }

    pub fn touch_all(&mut self) {
        self.stale.extend(self.senders.keys().cloned());
    }

    pub fn touch_peer(&mut self, peer: PeerId) {
        self.stale.extend(self.wanted.get(&peer).into_iter().flat_map(BTreeMap::values).cloned());
    }

    /// The ordinary pseudowires go with the session, and the leaf drops the labels before they return.
    pub fn handle_session_down(&mut self, cx: &mut Context, peer: PeerId) {
        for vpls in self.offered.remove(&peer).unwrap_or_default().into_values() {
            self.forget(cx, &(vpls, peer));
        }
    }

    pub fn handle_release(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        named: &Named,
        label: Option<Label>,
    ) {
        for key in self.named(peer, named) {
            let offer = self.offers.get_mut(&key);
            match offer.filter(|offer| label.is_none_or(|label| label == offer.label)) {
                Some(Offer { stage: Stage::Withdrawn { .. }, .. }) => self.forget(cx, &key),
                Some(offer) if offer.is_mapped() => offer.stage = Stage::Declined,
                _ => {}
            }
            self.stale.insert(key.0);
        }
    }

    pub fn handle_status(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        peer: PeerId,
        named: &Named,
        status: PwStatus,
    ) {
        for key in self.named(peer, named) {
            let Some(offer) = self.offers.get_mut(&key).filter(|it| it.is_mapped()) else {
                continue;
            };
            match (offer.covers(), status.is_forwarding()) {
                (true, true) => continue,
                (false, true) => {
                    self.serial += 1;
                    self.covering.push(cx, (key.clone(), self.serial));
                    offer.stage = Stage::Granting(self.serial);
                }
                (was_covered, false) => {
                    if was_covered {
                        peers.send(peer, &offer.status(PwStatus::STANDBY));
                    }
                    offer.stage = Stage::Faulty(status);
                }
            }
            self.stale.insert(key.0);
        }
    }

    /// Says whether a Label Request is about anything that the peer may have.
    pub fn answer(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        peer: PeerId,
        named: &Named,
        request: MessageId,
    ) -> bool {
        let mut is_answered = false;
        for key in self.named(peer, named) {
            let Some(offer) = self.offers.get_mut(&key) else { continue };
            match offer.stage {
                Stage::Granted => {
                    peers.send(peer, &offer.mapping(PwStatus::FORWARDING, Some(request)))
                }
                Stage::Granting(_) | Stage::Faulty(_) => {
                    peers.send(peer, &offer.mapping(PwStatus::STANDBY, Some(request)));
                }
                // It is offered afresh.
                Stage::Declined => {
                    self.serial += 1;
                    self.covering.push(cx, (key.clone(), self.serial));
                    (offer.stage, offer.request) = (Stage::Mapping(self.serial), Some(request));
                    self.stale.insert(key.0);
                }
                // Requests that overlap get one answer.
                Stage::Mapping(_) => _ = offer.request.get_or_insert(request),
                Stage::Withdrawn { .. } => continue,
            }
            is_answered = true;
        }
        is_answered
    }

    fn named(&self, peer: PeerId, named: &Named) -> Vec<Key> {
        let Some(offered) = self.offered.get(&peer) else { return Vec::new() };
        let services: Vec<_> = match named {
            Named::One(sai) => sai.pw_id().and_then(|id| offered.get(&id)).into_iter().collect(),
            Named::Several { .. } => offered.values().collect(),
        };
        let keys = services.into_iter().map(|vpls| (vpls.clone(), peer));
        keys.filter(|key| named.includes(&self.offers[key].fec, Some(GROUP))).collect()
    }
}

/// What comes of it.
impl Root {
    pub fn advance(&mut self, cx: &mut Context, peers: &mut Peers) {
        // First, so that nothing is granted that is no longer wanted.
        while let Some(vpls) = self.stale.pop_first() {
            self.follow(cx, peers, &vpls);
        }
        while let Some((key @ (_, peer), serial)) = self.covering.pop(cx) {
            let Some(offer) = self.offers.get_mut(&key) else { continue };
            if offer.stage == Stage::Mapping(serial) {
                peers.send(peer, &offer.mapping(PwStatus::STANDBY, offer.request));
                offer.request = None;
            } else if offer.stage != Stage::Granting(serial) {
                continue;
            }
            peers.send(peer, &offer.status(PwStatus::FORWARDING));
            offer.stage = Stage::Granted;
        }
    }

    fn follow(&mut self, cx: &mut Context, peers: &mut Peers, vpls: &Name) {
        let mut senders = self.senders.remove(vpls).unwrap_or_default();
        for (tree, sender) in senders.iter_mut().filter(|(_, it)| !matches!(it.label, Some(Ok(_))))
        {
            let label = cx.labels.allocate(cx.now);
            match (label, sender.label.replace(label)) {
                (Ok(label), _) => _ = self.holders.insert(label, 1),
                (Err(why), None) => warn!("vpls {vpls} has no label for tree {tree}: {why}"),
                (Err(_), Some(_)) => {}
            }
        }
        for key in Vec::from_iter(self.in_service(vpls).map(|(key, _)| key.clone())) {
            let offer = &self.offers[&key];
            let sender =
                senders.get(&offer.tree).filter(|it| it.peers.get(&key.1) == Some(&offer.id));
            if sender.and_then(|it| it.label_for(cx, peers, &key).ok()) != Some(offer.label) {
                self.withdraw(cx, peers, &key);
            }
        }
        for (tree, sender) in &senders {
            let Some(Ok(label)) = sender.label else { continue };
            for (&peer, &id) in &sender.peers {
                let key = (vpls.clone(), peer);
                let is_free = !self.offers.contains_key(&key)
                    && self.offered.get(&peer).is_none_or(|it| !it.contains_key(&id));
                if is_free && sender.label_for(cx, peers, &key).is_ok() {
                    self.serial += 1;
                    self.covering.push(cx, (key.clone(), self.serial));
                    let (sai, terms) = (Sai::new(cx.router_id, id), sender.terms.clone());
                    let stage = Stage::Mapping(self.serial);
                    self.offers.insert(key, Offer::new(sai, id, tree.clone(), label, terms, stage));
                    self.offered.entry(peer).or_default().insert(id, vpls.clone());
                    *self.holders.entry(label).or_default() += 1;
                }
            }
            let covered = self.in_service(vpls).filter(|(_, it)| it.label == label && it.covers());
            // A leaf may wait for RSVP-TE without reporting a fault (RFC 8338 section 3).
            let covered =
                covered.filter(|(key, _)| cx.tunnels.reaches(&sender.terms.tunnel, key.1));
            let scope = Scope::Inclusive(covered.map(|((_, peer), _)| *peer).collect());
            let send = TreeSend {
                vpls: vpls.clone(),
                tree: tree.clone(),
                label: Some(label),
                scope,
                hold: None,
            };
            // If the model is full, nothing goes on the tree and the pseudowires go on as before.
            _ = cx.model.insert(Binding::Send(send));
        }
        if !senders.is_empty() {
            self.senders.insert(vpls.clone(), senders);
        }
    }

    fn in_service(&self, vpls: &Name) -> impl Iterator<Item = (&Key, &Offer)> + use<'_> {
        let all = (vpls.clone(), Ipv4Addr::UNSPECIFIED)..=(vpls.clone(), Ipv4Addr::BROADCAST);
        self.offers.range(all)
    }

    fn withdraw(&mut self, cx: &mut Context, peers: &mut Peers, key: &Key) {
        match self.offers.get_mut(key) {
            Some(offer) if offer.is_mapped() => {
                peers.send(key.1, &offer.withdraw());
                offer.stage = Stage::Withdrawn { may_be_installed: offer.covers() };
            }
            Some(Offer { stage: Stage::Withdrawn { .. }, .. }) => {}
            other => {
                if let Some(request) = other.and_then(|offer| offer.request) {
                    peers.refuse(key.1, request, StatusCode::NoRoute);
                }
                self.forget(cx, key);
            }
        }
    }

    fn forget(&mut self, cx: &mut Context, key @ (vpls, peer): &Key) {
        let Some(offer) = self.offers.remove(key) else { return };
        self.offered.get_mut(peer).and_then(|offered| offered.remove(&offer.id));
        self.let_go(cx, offer.label);
        // Another service may be waiting for the identifier.
        let next = self.wanted.get(peer).and_then(|wanted| wanted.get(&offer.id));
        self.stale.extend(next.into_iter().chain([vpls]).cloned());
    }

    fn let_go(&mut self, cx: &mut Context, label: Label) {
        match self.holders.get_mut(&label) {
            Some(count @ 2..) => *count -= 1,
            _ => {
                self.holders.remove(&label);
                cx.labels.free(label, cx.now);
            }
        }
    }
}

/// What `show` says.
impl Root {
    pub fn view(&self, cx: &Context, peers: &Peers) -> Vec<view::Binding> {
        let mut views = Vec::new();
        for (vpls, senders) in &self.senders {
            let each = senders.values().flat_map(|it| it.peers.iter().map(move |peer| (it, peer)));
            views.extend(each.map(|(sender, (peer, id))| {
                let key = (vpls.clone(), *peer);
                let offered = sender.label_for(cx, peers, &key).and_then(|_| {
                    match self.offers.get(&key).map(|offer| offer.stage) {
                        _ if !cx.tunnels.reaches(&sender.terms.tunnel, *peer) => {
                            Err(Why::Unreached)
                        }
                        Some(Stage::Faulty(status)) => Err(Why::Faulty(status)),
                        Some(Stage::Declined) => Err(Why::Declined),
                        Some(Stage::Withdrawn { .. }) | None => Err(Why::Unreleased),
                        Some(_) => Ok(()),
                    }
                });
                view::Binding {
                    fec: format!("p2mp {id} to {peer}"),
                    kind: view::FecKind::P2mpPseudowire,
                    state: if offered.is_ok() { State::Up } else { State::Down },
                    reason: offered.err().map(|why| why.to_string()),
                    local_label: sender.label.and_then(Result::ok),
                    remote: Vec::new(),
                }
            }));
        }
        views
    }
}
