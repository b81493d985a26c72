//! What each end's Label Mapping offers, and what two offers come to.

use std::net::Ipv4Addr;

use softpe_wire::VlanId;
use softpe_wire::ldp::{ETree, FlowLabel, InterfaceParameters, PwType, StatusCode};

use crate::config::LdpPseudowire;
use crate::e_tree::{self, Conflict};
use crate::model::binding::{FlowLabels, PwMode};

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Offer {
    pub control_word: bool,
    pub pw_type: PwType,
    mtu: Option<u16>,
    flow_label: FlowLabels,
    requested_vlan: Option<VlanId>,
    pub e_tree: Option<ETree>,
}

/// All that decides what follows the pseudowire's label, in either direction.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Encapsulation {
    pub control_word: bool,
    pub flow_label: FlowLabels,
    pub mode: PwMode,
}

/// Why two offers make no pseudowire.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(super) enum Mismatch {
    #[error("the PW type is {0} here and {1} at the peer")]
    PwType(PwType, PwType),
    #[error("MTU is {0} here and {1} at the peer")]
    Mtu(u16, u16),
    #[error("MTU is {0} here, and the peer gives none")]
    NoMtu(u16),
    #[error("the control word is off here and on at the peer, which has yet to turn it off")]
    ControlWord,
    #[error("the service is an E-Tree at the peer and not here, which needs a raw pseudowire")]
    NotETree,
    #[error(transparent)]
    ETree(#[from] Conflict),
}

impl Mismatch {
    /// The status with which the peer's label is released, if it is.
    pub fn release(self) -> Option<StatusCode> {
        match self {
            Self::ETree(Conflict::NoVlanMapping(..)) => {
                Some(StatusCode::ETreeVlanMappingUnsupported)
            }
            Self::ETree(Conflict::LeafToLeaf) => Some(StatusCode::LeafToLeafPwReleased),
            _ => None,
        }
    }
}

impl Offer {
    /// Ours. It gives way to a peer that has no control word (RFC 8077 section 7.2) or no E-Tree
    /// (RFC 7796 section 6.1).
    pub fn new(wanted: &LdpPseudowire, theirs: Option<&Self>) -> Self {
        let is_tagged = match wanted.mode {
            PwMode::Raw => false,
            PwMode::Tagged { .. } => true,
            PwMode::ETree { .. } => theirs.is_none_or(|theirs| theirs.e_tree.is_some()),
        };
        Self {
            control_word: wanted.control_word && theirs.is_none_or(|theirs| theirs.control_word),
            pw_type: if is_tagged { PwType::EthernetTagged } else { PwType::Ethernet },
            mtu: Some(wanted.mtu),
            flow_label: wanted.flow_label,
            requested_vlan: None,
            // Also in compatible mode, or a peer that became an E-Tree would take us for a plain PE.
            e_tree: wanted.e_tree.map(e_tree::offer),
        }
    }

    pub fn read(control_word: bool, pw_type: PwType, given: &InterfaceParameters) -> Self {
        let directions = |it: FlowLabel| FlowLabels { send: it.transmit, receive: it.receive };
        Self {
            control_word,
            pw_type,
            mtu: given.mtu,
            flow_label: given.flow_label.map(directions).unwrap_or_default(),
            requested_vlan: given.requested_vlan.and_then(|it| i64::from(it).try_into().ok()),
            e_tree: given.e_tree,
        }
    }

    pub fn parameters(&self) -> InterfaceParameters {
        let FlowLabels { send: transmit, receive } = self.flow_label;
        InterfaceParameters {
            mtu: self.mtu,
            flow_label: (transmit || receive).then_some(FlowLabel { transmit, receive }),
            e_tree: self.e_tree,
            ..InterfaceParameters::default()
        }
    }

    pub fn is_ethernet(&self) -> bool {
        matches!(self.pw_type, PwType::Ethernet | PwType::EthernetTagged)
    }

    pub fn is_leaf_only(&self) -> bool {
        self.e_tree.is_some_and(|e_tree| e_tree.leaf_only)
    }

    /// The same but for the P bit, which has no bearing on how frames are read.
    pub fn without_role(self) -> Self {
        Self { e_tree: self.e_tree.map(|e_tree| ETree { leaf_only: false, ..e_tree }), ..self }
    }

    /// What our offer and the peer's come to.
    pub fn agree(
        &self,
        theirs: &Self,
        wanted: &LdpPseudowire,
        router_id: Ipv4Addr,
    ) -> Result<Encapsulation, Mismatch> {
        let mode = match (self.e_tree, theirs.e_tree, wanted.mode) {
            (Some(ours), Some(theirs), _) => {
                PwMode::ETree { peer_vlans: e_tree::agree(ours, theirs, router_id < wanted.peer)? }
            }
            (_, Some(_), PwMode::Tagged { .. }) => return Err(Mismatch::NotETree),
            // RFC 4448 section 4.3.
            (.., PwMode::Tagged { vlan }) => {
                PwMode::Tagged { vlan: theirs.requested_vlan.or(vlan) }
            }
            _ => PwMode::Raw,
        };
        match theirs.mtu {
            _ if self.pw_type != theirs.pw_type => {
                Err(Mismatch::PwType(self.pw_type, theirs.pw_type))
            }
            None => Err(Mismatch::NoMtu(wanted.mtu)),
            Some(mtu) if mtu != wanted.mtu => Err(Mismatch::Mtu(wanted.mtu, mtu)),
            _ if self.control_word != theirs.control_word => Err(Mismatch::ControlWord),
            _ => {
                // RFC 6391 section 4.
                let send = self.flow_label.send && theirs.flow_label.receive;
                let receive = self.flow_label.receive && theirs.flow_label.send;
                let flow_label = FlowLabels { send, receive };
                Ok(Encapsulation { control_word: self.control_word, flow_label, mode })
            }
        }
    }
}
