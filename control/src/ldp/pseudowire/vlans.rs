//! Keeps an E-Tree's static trees from being misread when its VLANs change.
//!
//! Their labels cannot change with the VLANs, and a receiver reads them with those that it has
//! learned from the pseudowire. So no peer is told of new VLANs while the dataplane sends the old,
//! and the trees are not used while a peer may still read the old. A start counts as a change.

use std::collections::BTreeMap;
use std::mem;
use std::time::Instant;

use softpe_channel::ETreeVlans;

use crate::config::Signalling;
use crate::ldp::PeerId;
use crate::model::binding::Name;
use crate::node::{Awaiting, Context, Timers};

#[derive(Default)]
pub(super) struct Vlans {
    /// Each service with a signalled `pw`, and the peers of those.
    services: BTreeMap<Name, (Option<ETreeVlans>, Vec<PeerId>)>,
    /// How many changes to each service the dataplane lacks.
    unapplied: BTreeMap<Name, usize>,
    applying: Awaiting<Name>,
    /// When a peer that has not confirmed the VLANs has heard of them, or lost its session.
    doubts: Timers<(Name, PeerId)>,
}

impl Vlans {
    pub fn configure(&mut self, cx: &mut Context, signalling: &Signalling) {
        let old = mem::take(&mut self.services);
        for pw in signalling.ldp_pseudowires.values() {
            let vlans = pw.e_tree.map(|it| it.vlans);
            self.services.entry(pw.vpls.clone()).or_insert((vlans, Vec::new())).1.push(pw.peer);
        }
        let end = cx.now + signalling.label_hold_back();
        for (vpls, (vlans, peers)) in &self.services {
            let old = old.get(vpls);
            if vlans.is_none() || old.is_some_and(|(old, _)| old == vlans) {
                continue;
            }
            *self.unapplied.entry(vpls.clone()).or_default() += 1;
            self.applying.push(cx, vpls.clone());
            for &peer in old.into_iter().flat_map(|(_, peers)| peers).chain(peers) {
                self.doubts.set((vpls.clone(), peer), end);
                cx.model.set_unconfirmed(vpls, peer, true);
            }
        }
    }

    /// Whether the dataplane has the service's VLANs, so that peers may be told of them.
    pub fn are_applied(&self, vpls: &Name) -> bool {
        !self.unapplied.contains_key(vpls)
    }

    /// The pseudowire is up, so the peer's dataplane has what our last mapping gave.
    pub fn confirm(&mut self, cx: &mut Context, vpls: &Name, peer: PeerId) {
        self.doubts.cancel(&(vpls.clone(), peer));
        cx.model.set_unconfirmed(vpls, peer, false);
    }

    /// Returns the services whose VLANs the dataplane has just got.
    pub fn advance(&mut self, cx: &mut Context) -> Vec<Name> {
        while let Some((vpls, peer)) = self.doubts.pop(cx.now) {
            cx.model.set_unconfirmed(&vpls, peer, false);
        }
        let mut applied = Vec::new();
        while let Some(vpls) = self.applying.pop(cx) {
            match self.unapplied.get_mut(&vpls) {
                Some(count @ 2..) => *count -= 1,
                _ => applied.extend(self.unapplied.remove_entry(&vpls).map(|(vpls, _)| vpls)),
            }
        }
        applied
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.doubts.next()
    }
}
