//! The trees that arrive here.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use softpe_channel::ETreeVlans;
use softpe_wire::Label;
use tracing::warn;

use crate::model::binding::{Binding, Name, TreeReceive};
use crate::node::Context;
use crate::node::tunnels::TunnelId;

/// Half of what an upstream softpe takes from one peer before it ends the session.
const MAX_JOINS: usize = 10_000;

/// A service and one of its other PEs.
type Sender = (Name, Ipv4Addr);

#[derive(Default)]
pub(super) struct Leaf {
    taken: BTreeMap<Sender, Offer>,
    /// How many services take each tunnel.
    joins: BTreeMap<TunnelId, usize>,
    refused: BTreeMap<Sender, Refusal>,
    /// Those that there is no room for.
    waiting: BTreeMap<Sender, Offer>,
}

/// How a PE sends a service's floods.
#[derive(Clone, PartialEq)]
pub(super) struct Offer {
    pub tunnel: TunnelId,
    pub label: Option<Label>,
    pub vlans: Option<ETreeVlans>,
}

#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(super) enum Refusal {
    #[error("tunnel type {0} is not supported")]
    TunnelType(u8),
    #[error("its root is another router")]
    Foreign,
    #[error("its identifier is too long")]
    TooLong,
    #[error("its label, {0}, is reserved")]
    Reserved(Label),
    #[error("that PE has an entry in `pw`")]
    Configured,
    #[error("its frames have an E-Tree's tag")]
    Tagged,
    #[error("{MAX_JOINS} trees are joined already")]
    Full,
}

impl Leaf {
    pub fn follow(
        &mut self,
        cx: &mut Context,
        vpls: &Name,
        pe: Ipv4Addr,
        offer: Result<Option<Offer>, Refusal>,
    ) {
        let sender = (vpls.clone(), pe);
        let (wanted, mut refusal) = (offer.clone().ok().flatten(), offer.err());
        self.waiting.remove(&sender);
        if self.taken.get(&sender) != wanted.as_ref() {
            self.release(cx, &sender);
            match wanted {
                Some(offer) if self.has_room_for(&offer) => self.take(cx, sender.clone(), offer),
                Some(offer) => {
                    self.waiting.insert(sender.clone(), offer);
                    refusal = Some(Refusal::Full);
                }
                None => {}
            }
        }
        match refusal {
            Some(why) if self.refused.insert(sender.clone(), why) != refusal => {
                warn!("vpls {vpls} does not join the tree of {pe}: {why}");
            }
            Some(_) => {}
            None => _ = self.refused.remove(&sender),
        }
    }

    pub fn use_room(&mut self, cx: &mut Context) {
        while self.joins.len() < MAX_JOINS
            && let Some((_, Offer { tunnel, .. })) = self.waiting.first_key_value()
        {
            let tunnel = tunnel.clone();
            let on_it = self.waiting.iter().filter(|(_, offer)| offer.tunnel == tunnel);
            for (sender, offer) in Vec::from_iter(on_it.map(|(a, b)| (a.clone(), b.clone()))) {
                self.waiting.remove(&sender);
                self.refused.remove(&sender);
                self.take(cx, sender, offer);
            }
        }
    }

    fn has_room_for(&self, offer: &Offer) -> bool {
        self.joins.len() < MAX_JOINS || self.joins.contains_key(&offer.tunnel)
    }

    fn take(&mut self, cx: &mut Context, sender: Sender, offer: Offer) {
        *self.joins.entry(offer.tunnel.clone()).or_default() += 1;
        cx.tunnels.join(&offer.tunnel);
        // It takes no id, so it cannot find the model full.
        _ = cx.model.insert(receive(cx, &sender, &offer));
        self.taken.insert(sender, offer);
    }

    fn release(&mut self, cx: &mut Context, sender: &Sender) {
        let Some(offer) = self.taken.remove(sender) else { return };
        cx.model.remove(&receive(cx, sender, &offer).key());
        cx.tunnels.leave(&offer.tunnel);
        match self.joins.get_mut(&offer.tunnel) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.joins.remove(&offer.tunnel),
        }
    }
}

/// The model delivers to neither of two services that claim one label, or one tree without any.
fn receive(cx: &Context, (vpls, pe): &Sender, offer: &Offer) -> Binding {
    Binding::Receive(TreeReceive {
        vpls: vpls.clone(),
        tree: cx.tunnels.name(&offer.tunnel),
        label: offer.label,
        sender: *pe,
        peer_vlans: offer.vlans,
        control_word: false,
    })
}
