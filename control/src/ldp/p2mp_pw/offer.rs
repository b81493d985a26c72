//! What a root has told one leaf of one P2MP pseudowire.

use softpe_channel::ETreeVlans;
use softpe_wire::Label;
use softpe_wire::ldp::{
    ETree, Fec, Mapping, Message, MessageId, Notification, P2mpPwFec, PmsiTunnel, PwStatus, PwType,
    Unmapping,
};

use super::fec::Sai;
use crate::config::PwId;
use crate::model::binding::Name;
use crate::node::tunnels::{P2mpSession, TunnelId};

/// All of ours are in this one.
pub(super) const GROUP: u32 = 0;

/// How frames under a label are to be read. Other terms need another label.
#[derive(Clone, PartialEq)]
pub(super) struct Terms {
    pub tunnel: TunnelId,
    pub control_word: bool,
    pub mtu: u16,
    pub e_tree: Option<ETreeVlans>,
}

pub(super) struct Offer {
    pub id: PwId,
    pub tree: Name,
    pub label: Label,
    pub fec: P2mpPwFec,
    pub stage: Stage,
    /// The leaf's Label Request, which the first mapping is to answer.
    pub request: Option<MessageId>,
    terms: Terms,
}

/// The numbers tell one wait for the dataplane from the next.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    /// A leaf need not report success (RFC 8338 section 5), so its copy stops before it is mapped.
    Mapping(u64),
    Granting(u64),
    Granted,
    Faulty(PwStatus),
    /// The leaf has released the label of its own accord.
    Declined,
    Withdrawn {
        may_be_installed: bool,
    },
}

impl Offer {
    pub fn new(sai: Sai, id: PwId, tree: Name, label: Label, terms: Terms, stage: Stage) -> Self {
        let tunnel = match terms.tunnel.clone() {
            TunnelId::Mldp(lsp) => PmsiTunnel::Mldp(lsp),
            TunnelId::RsvpTe(P2mpSession { root, p2mp_id, tunnel_id }) => {
                PmsiTunnel::RsvpTe { p2mp_id, tunnel_id, extended_tunnel_id: root.into() }
            }
        };
        let fec = P2mpPwFec {
            control_word: terms.control_word,
            pw_type: if terms.e_tree.is_some() { PwType::EthernetTagged } else { PwType::Ethernet },
            agi: sai.agi,
            saii: sai.saii,
            tunnel,
        };
        Self { id, tree, label, fec, stage, request: None, terms }
    }

    /// Whether the leaf is to get no copy by pseudowire.
    pub fn covers(&self) -> bool {
        match self.stage {
            Stage::Mapping(_) | Stage::Granting(_) | Stage::Granted => true,
            Stage::Faulty(_) | Stage::Declined => false,
            Stage::Withdrawn { may_be_installed } => may_be_installed,
        }
    }

    /// Whether the leaf has the label, and has not been asked to give it up.
    pub fn is_mapped(&self) -> bool {
        matches!(self.stage, Stage::Granting(_) | Stage::Granted | Stage::Faulty(_))
    }

    pub fn mapping(&self, status: PwStatus, request: Option<MessageId>) -> Message {
        let mut mapping = Mapping::new(Fec::P2mpPw(self.fec.clone()), self.label);
        let parameters = &mut mapping.parameters;
        (parameters.pw_status, parameters.request_id) = (Some(status), request);
        (parameters.pw_group_id, parameters.interface.mtu) = (Some(GROUP), Some(self.terms.mtu));
        // One copy serves all, so the root cannot map VLANs.
        parameters.interface.e_tree =
            self.terms.e_tree.map(|ETreeVlans { root_vlan, leaf_vlan }| ETree {
                leaf_only: false,
                can_map_vlans: false,
                root_vlan,
                leaf_vlan,
            });
        Message::LabelMapping(mapping)
    }

    pub fn status(&self, status: PwStatus) -> Message {
        Message::Notification(Notification::pw_status(Fec::P2mpPw(self.fec.clone()), status))
    }

    pub fn withdraw(&self) -> Message {
        Message::LabelWithdraw(Unmapping::new(Fec::P2mpPw(self.fec.clone()), Some(self.label)))
    }
}
