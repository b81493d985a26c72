//! What two PEs' routes come to (RFC 4761 sections 3.2.3 and 3.2.4, RFC 7796 section 6.2).

use std::net::Ipv4Addr;

use softpe_channel::ETreeVlans;
use softpe_wire::bgp::{ETree, FlowLabel, Layer2Info, Nlri, VeId};

use crate::bgp::path::Path;
use crate::config::BgpVpls;
use crate::e_tree::{self, Conflict};
use crate::model::binding::{
    FlowLabels, Hold, Name, Pseudowire, PwMode, PwSignal, Replica, Signaller,
};

/// What a PE's routes say.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Offer {
    pub info: Layer2Info,
    pub e_tree: Option<ETree>,
}

/// The part of an offer that bears on what follows the label.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Terms(bool, FlowLabel, Option<(ETreeVlans, bool)>);

/// What follows the label. If it changes at one end, it changes at the other.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Encapsulation {
    control_word: bool,
    flow_label: FlowLabels,
    /// As they are on the wire.
    vlans: Option<ETreeVlans>,
}

/// Why two offers make no pseudowire.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(super) enum Mismatch {
    #[error("the peer's encapsulation is {0}, which is not VPLS")]
    NotVpls(u8),
    #[error("the peer's MTU is {0}, and ours is {1}")]
    Mtu(u16, u16),
    #[error("the peer asks for sequence numbers, which are not sent")]
    Sequenced,
    #[error("the peer has other E-Tree VLANs, and no address to tell which end is to map them")]
    Nameless,
    #[error(transparent)]
    ETree(#[from] Conflict),
}

impl Offer {
    pub fn new(config: &BgpVpls) -> Self {
        let info = Layer2Info {
            control_word: config.control_word,
            flow_label: FlowLabel { transmit: config.flow_label, receive: config.flow_label },
            preference: config.preference.unwrap_or(0),
            ..Layer2Info::vpls(config.mtu)
        };
        Self { info, e_tree: config.e_tree.map(e_tree::offer) }
    }

    pub fn read(path: &Path) -> Self {
        let info = path.attributes.layer2_info().unwrap_or(Layer2Info::vpls(0));
        Self { info, e_tree: path.attributes.e_tree() }
    }

    pub fn vlans(&self) -> Option<ETreeVlans> {
        self.e_tree.map(e_tree::vlans)
    }

    pub fn terms(&self) -> Terms {
        let e_tree = self.e_tree.map(|it| (e_tree::vlans(it), it.can_map_vlans));
        Terms(self.info.control_word, self.info.flow_label, e_tree)
    }

    /// `is_lower` compares our address with the peer's.
    pub fn agree(&self, peer: &Self, is_lower: bool) -> Result<Encapsulation, Mismatch> {
        let (ours, theirs) = (self.info, peer.info);
        if theirs.encapsulation != ours.encapsulation {
            return Err(Mismatch::NotVpls(theirs.encapsulation));
        } else if ours.mtu != 0 && ![0, ours.mtu].contains(&theirs.mtu) {
            return Err(Mismatch::Mtu(theirs.mtu, ours.mtu));
        } else if theirs.sequenced {
            // RFC 8614 section 3.2.
            return Err(Mismatch::Sequenced);
        }
        let vlans = self.e_tree.zip(peer.e_tree).map(|(ours, theirs)| {
            e_tree::agree(ours, theirs, is_lower).map(|to| to.unwrap_or(e_tree::vlans(ours)))
        });
        Ok(Encapsulation {
            // RFC 8614 section 3.1.
            control_word: ours.control_word && theirs.control_word,
            // RFC 8395 section 3.
            flow_label: FlowLabels {
                send: ours.flow_label.transmit && theirs.flow_label.receive,
                receive: ours.flow_label.receive && theirs.flow_label.transmit,
            },
            vlans: vlans.transpose()?,
        })
    }
}

impl Encapsulation {
    pub fn apply(self, to: &mut Pseudowire, ours: &Offer, theirs: &Offer) {
        (to.control_word, to.flow_label) = (self.control_word, self.flow_label);
        let Some((ours, theirs)) = ours.e_tree.zip(theirs.e_tree) else { return };
        to.mode = PwMode::ETree { peer_vlans: self.vlans.filter(|it| *it != e_tree::vlans(ours)) };
        to.peer_leaf_only = theirs.leaf_only;
        to.signal.iter_mut().for_each(|signal| signal.peer_vlans = Some(e_tree::vlans(theirs)));
    }
}

impl From<Mismatch> for Hold {
    fn from(why: Mismatch) -> Self {
        hold(why.to_string(), why == Conflict::LeafToLeaf.into())
    }
}

/// How an ASBR makes a frame from a site's tree look as if it came by that site's pseudowire to the
/// PE of the route `to`. `None` if there is no such pseudowire, or it has another tag than the tree.
pub(in crate::bgp) fn replica(from: &Path, to: &Path) -> Option<Replica> {
    let (Nlri::LabelBlock(sender), Nlri::LabelBlock(block)) = (&from.nlri, &to.nlri) else {
        return None;
    };
    let (theirs, ours) = (Offer::read(to), Offer::read(from));
    let is_alike = ours.e_tree.is_none() || ours.vlans() == theirs.vlans();
    let Encapsulation { control_word, flow_label, .. } =
        ours.agree(&theirs, true).ok().filter(|_| is_alike)?;
    let label = block.label_for(sender.ve_id)?;
    Some(Replica { to: to.pe()?, label, control_word, flow_label: flow_label.send })
}

/// One that keeps a pseudowire from receiving too.
pub(super) fn hold(why: String, is_routine: bool) -> Hold {
    Hold { reason: why.into(), receives: false, is_routine }
}

/// One without labels.
pub(super) fn blank(vpls: &Name, peer: Ipv4Addr, ve_id: VeId) -> Pseudowire {
    let id = format!("ve-id {ve_id}").into();
    let signal = PwSignal {
        by: Signaller::Bgp,
        id,
        former_label: None,
        peer_vlans: None,
        via: None,
        hold: None,
    };
    Pseudowire {
        vpls: vpls.clone(),
        peer,
        in_label: None,
        out_label: None,
        control_word: false,
        flow_label: FlowLabels::default(),
        spoke: false,
        mode: PwMode::Raw,
        peer_leaf_only: false,
        signal: Some(signal),
    }
}
