//! The trees that arrive here.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use softpe_channel::ETreeVlans;
use softpe_wire::Label;
use tracing::warn;

use crate::model::binding::{Name, TreeReceive};
use crate::node::Context;
use crate::node::tunnels::TunnelId;

/// A service and one of its other PEs.
type Sender = (Name, Ipv4Addr);

#[derive(Default)]
pub(super) struct Leaf {
    taken: BTreeMap<Sender, Offer>,
    refused: BTreeMap<Sender, Refusal>,
}

/// How a PE sends a service's floods.
#[derive(Clone, PartialEq)]
pub(in crate::bgp) struct Offer {
    pub tunnel: TunnelId,
    pub label: Option<Label>,
    pub vlans: Option<ETreeVlans>,
}

#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(in crate::bgp) enum Refusal {
    #[error("tunnel type {0} is not supported")]
    TunnelType(u8),
    #[error("RSVP-TE builds it, and there is no [rsvp] here")]
    NoRsvp,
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
        match offer {
            Ok(_) => _ = self.refused.remove(&sender),
            Err(why) if self.refused.insert(sender.clone(), why) != Some(why) => {
                warn!("vpls {vpls} does not join the tree of {pe}: {why}");
            }
            Err(_) => {}
        }
        let wanted = offer.ok().flatten();
        if self.taken.get(&sender) == wanted.as_ref() {
            return;
        }
        wanted.as_ref().inspect(|new| cx.tunnels.join(&new.tunnel));
        if let Some(old) = self.taken.remove(&sender) {
            cx.model.stop_receiving(receive(cx, &sender, &old));
            cx.tunnels.leave(&old.tunnel);
        }
        if let Some(new) = wanted {
            cx.model.receive(receive(cx, &sender, &new));
            self.taken.insert(sender, new);
        }
    }
}

/// The model delivers to neither of two services that claim one label, or one tree without any.
pub(in crate::bgp) fn receive(cx: &Context, (vpls, pe): &Sender, offer: &Offer) -> TreeReceive {
    TreeReceive {
        vpls: vpls.clone(),
        tree: cx.tunnels.name(&offer.tunnel),
        label: offer.label,
        sender: *pe,
        peer_vlans: offer.vlans,
        control_word: false,
    }
}
