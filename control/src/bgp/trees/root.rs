//! Each service's floods on a tree that starts here.
//!
//! A service floods by pseudowire from when it is given a tunnel until its members have had time
//! to join. So it loses no frame when it moves, as when aggregation begins or ends.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::Ipv4Addr;
use std::time::Instant;

use softpe_wire::Label;
use softpe_wire::bgp::Pmsi;
use tracing::warn;

use super::bundle::Place;
use super::members::{Doubt, Members};
use crate::model::binding::{Binding, Name, Scope, Signal, TreeSend};
use crate::node::tunnels::{self, TunnelId};
use crate::node::{Awaiting, Context, Timers};

#[derive(Default)]
pub(super) struct Root {
    senders: BTreeMap<Name, Sender>,
    /// The services on each tunnel.
    riders: BTreeMap<TunnelId, BTreeSet<Name>>,
    short_of_labels: BTreeSet<Name>,
    stale: BTreeSet<Name>,
    /// Its routes wait for the same commit. The label tells one wait from the next.
    announcing: Awaiting<(Name, Label)>,
    switchovers: Timers<Name>,
}

struct Sender {
    place: Place,
    /// Its upstream label, or the number of a tunnel that it has to itself.
    label: Label,
    tunnel: tunnels::Root,
    /// The members of this AS that it is for, and the ASBRs. Sorted.
    peers: Vec<Ipv4Addr>,
    asbrs: Vec<Ipv4Addr>,
    /// The members that the ASBRs stand for.
    abroad: Vec<Ipv4Addr>,
    /// Those that get its floods on the tunnel.
    served: Vec<Ipv4Addr>,
    doubt: Option<(Ipv4Addr, Doubt)>,
    stage: Stage,
    /// Its floods go on the tunnel.
    is_sending: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Announcing,
    /// The tree is down, or is for nobody.
    Unjoined,
    Joining,
    Sending,
}

impl Root {
    /// Gives the attribute for the service's routes.
    pub fn follow(
        &mut self,
        cx: &mut Context,
        vpls: &Name,
        place: Option<Place>,
        members: &Members,
        asbrs: Vec<Ipv4Addr>,
    ) -> Option<Pmsi> {
        let is_moved = |it: &Sender| place.as_ref().is_none_or(|new| !new.is_on(&it.place));
        if place.is_none() || self.senders.get(vpls).is_some_and(is_moved) {
            self.close(cx, vpls);
        }
        let place = place?;
        if !self.senders.contains_key(vpls) {
            self.open(cx, vpls, place.clone());
        }
        let sender = self.senders.get_mut(vpls)?;
        sender.place = place;
        let near = members.peers().iter().filter(|pe| !members.abroad.contains(pe));
        let mut leaves = Vec::from_iter(near.chain(&asbrs).copied());
        leaves.sort_unstable();
        leaves.dedup();
        sender.set_peers(cx, &leaves);
        (sender.asbrs, sender.abroad) = (asbrs, members.abroad.iter().copied().collect());
        if mem::replace(&mut sender.doubt, members.doubt()) != sender.doubt
            && let Some(why) = sender.obstacle()
        {
            warn!("vpls {vpls} floods by pseudowire: {why}");
        }
        self.stale.insert(vpls.clone());
        Some(Pmsi::new(sender.tunnel.id.pmsi(), sender.inner_label()))
    }

    pub fn close(&mut self, cx: &mut Context, vpls: &Name) {
        self.short_of_labels.remove(vpls);
        let Some(mut sender) = self.senders.remove(vpls) else { return };
        sender.set_peers(cx, &[]);
        cx.model.remove(&sender.binding(vpls).key());
        let riders = self.riders.entry(sender.tunnel.id.clone()).or_default();
        if riders.remove(vpls) && riders.is_empty() {
            self.riders.remove(&sender.tunnel.id);
        }
        cx.tunnels.unroot(&sender.tunnel.id);
        cx.labels.free(sender.label, cx.now);
        self.switchovers.cancel(vpls);
    }

    pub fn short_of_labels(&self) -> impl Iterator<Item = Name> {
        self.short_of_labels.iter().cloned()
    }

    /// Its tree may have gone up or down.
    pub fn handle_service(&mut self, vpls: &Name) {
        self.stale.insert(vpls.clone());
    }

    /// It may reach other leaves.
    pub fn handle_tunnel(&mut self, id: &TunnelId) {
        self.stale.extend(self.riders.get(id).into_iter().flatten().cloned());
    }

    pub fn advance(&mut self, cx: &mut Context) {
        while let Some((vpls, label)) = self.announcing.pop(cx) {
            if let Some(sender) = self.senders.get_mut(&vpls).filter(|it| it.label == label) {
                sender.stage = Stage::Unjoined;
                self.stale.insert(vpls);
            }
        }
        while let Some(vpls) = self.switchovers.pop(cx.now) {
            if let Some(sender) = self.senders.get_mut(&vpls) {
                sender.stage = Stage::Sending;
                self.stale.insert(vpls);
            }
        }
        for vpls in mem::take(&mut self.stale) {
            let Some(sender) = self.senders.get_mut(&vpls) else { continue };
            let has_members = !sender.peers.is_empty() || !sender.abroad.is_empty();
            let is_joined = has_members && cx.model.is_tree_up(&sender.tunnel.name);
            match (sender.stage, is_joined) {
                (Stage::Unjoined, true) => {
                    self.switchovers.set(vpls.clone(), cx.now + sender.place.switchover_delay);
                    sender.stage = Stage::Joining;
                }
                (Stage::Joining | Stage::Sending, false) => {
                    self.switchovers.cancel(&vpls);
                    sender.stage = Stage::Unjoined;
                }
                _ => {}
            }
            sender.follow_reach(cx);
            // If the model is full, nothing goes on the tree and the pseudowires go on as before.
            _ = cx.model.insert(sender.binding(&vpls));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.switchovers.next()
    }

    fn open(&mut self, cx: &mut Context, vpls: &Name, place: Place) {
        let label = match cx.labels.allocate(cx.now) {
            Ok(label) => label,
            Err(shortage) => {
                if self.short_of_labels.insert(vpls.clone()) {
                    warn!("vpls {vpls} floods by pseudowire: {shortage}");
                }
                return;
            }
        };
        self.short_of_labels.remove(vpls);
        let id = place
            .shared
            .clone()
            .unwrap_or_else(|| TunnelId::new(place.signal, cx.router_id, label.get()));
        let tunnel = tunnels::Root {
            id,
            name: place.name.clone(),
            tree: place.tree.clone(),
            control_word: false,
        };
        cx.tunnels.root(tunnel.clone());
        self.riders.entry(tunnel.id.clone()).or_default().insert(vpls.clone());
        self.announcing.push(cx, (vpls.clone(), label));
        let (stage, (peers, asbrs, abroad, served)) = (Stage::Announcing, Default::default());
        self.senders.insert(
            vpls.clone(),
            Sender {
                place,
                label,
                tunnel,
                peers,
                asbrs,
                abroad,
                served,
                doubt: None,
                stage,
                is_sending: false,
            },
        );
    }
}

impl Sender {
    fn inner_label(&self) -> Option<Label> {
        self.place.shared.as_ref().map(|_| self.label)
    }

    /// Both lists are sorted.
    fn set_peers(&mut self, cx: &mut Context, new: &[Ipv4Addr]) {
        let old = mem::replace(&mut self.peers, new.to_vec());
        for pe in new.iter().filter(|pe| old.binary_search(pe).is_err()) {
            cx.tunnels.add_leaf(&self.tunnel.id, *pe);
        }
        for pe in old.iter().filter(|pe| new.binary_search(pe).is_err()) {
            cx.tunnels.remove_leaf(&self.tunnel.id, *pe);
        }
    }

    /// A leaf that is being pruned delivers for a moment longer, so it stays until it has stopped.
    /// If it never joined, it needs its pseudowire, so floods do not move to the tunnel meanwhile.
    fn follow_reach(&mut self, cx: &Context) {
        let id = &self.tunnel.id;
        let is_parting =
            |pe: &Ipv4Addr| self.peers.binary_search(pe).is_err() && cx.tunnels.is_pruning(id, *pe);
        self.served.retain(is_parting);
        self.is_sending = self.stage == Stage::Sending
            && self.doubt.is_none()
            && (self.is_sending || self.served.is_empty());
        let reached = self.peers.iter().filter(|pe| cx.tunnels.reaches(id, **pe));
        let (asbrs, pes): (Vec<_>, Vec<_>) = reached.partition(|it| self.asbrs.contains(it));
        self.served.extend::<Vec<Ipv4Addr>>(pes);
        // An ASBR of another make joins an mLDP tree without a word.
        if !asbrs.is_empty() || id.signal() == Signal::Mldp {
            self.served.extend(&self.abroad);
        }
        self.served.sort_unstable();
    }

    fn obstacle(&self) -> Option<String> {
        let (pe, doubt) = self.doubt?;
        // An ASBR joins for its members, so they cannot be excepted.
        let cure = "; if it joins no tree, list it in `except`";
        Some(format!("{pe} {doubt}{}", if self.abroad.contains(&pe) { "" } else { cure }))
    }

    fn binding(&self, vpls: &Name) -> Binding {
        let wait = (!self.is_sending).then_some("its members are given time to join");
        Binding::Send(TreeSend {
            vpls: vpls.clone(),
            tree: self.tunnel.name.clone(),
            label: self.inner_label(),
            scope: Scope::Inclusive(self.served.clone()),
            hold: self.obstacle().map(Name::from).or(wait.map(Name::from)),
        })
    }
}
