//! One upstream label that a root has given, and whether this leaf may take its frames.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use softpe_channel::ETreeVlans;
use softpe_wire::Label;
use softpe_wire::ldp::{
    self as wire, Aii, Fec, InterfaceParameters, Message, Notification, P2mpPwFec, PmsiTunnel,
    PwStatus, PwType,
};

use crate::model::Key;
use crate::model::binding::{Binding, Name, Pseudowire, PwMode, TreeReceive};
use crate::node::Context;
use crate::node::tunnels::{P2mpSession, TunnelId};

/// How long a root that does not take turns is given to stop the pseudowire's copy.
const HANDOVER: Duration = Duration::from_millis(250);

pub(super) struct Mapping {
    pub fec: P2mpPwFec,
    pub label: Label,
    pub interface: InterfaceParameters,
    pub group: Option<u32>,
    /// The service that it has been taken for. It is for no other, until the root has said it again.
    pub service: Option<Name>,
    /// The service for which the root has been asked to.
    pub asked: Option<Name>,
    pub turns: Turns,
    /// `None` while the label is installed.
    pub why: Option<Why>,
    joined: Option<TunnelId>,
    installed: Option<Key>,
}

/// The statuses that root and leaf have exchanged.
pub(super) struct Turns {
    root_takes_turns: bool,
    root: PwStatus,
    reported: PwStatus,
    /// The root has yet to answer our fault.
    is_unanswered: bool,
    pub not_before: Option<Instant>,
}

/// Why the label is not installed.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(super) enum Why {
    #[error("no service here has this pseudowire")]
    Unwanted,
    #[error("the ordinary pseudowire to the root is down")]
    NoPseudowire,
    #[error("it was given for another service, and has been asked for again")]
    Reassigned,
    #[error("its tree or its SAII is another root's")]
    Foreign,
    #[error("its label is reserved")]
    Reserved,
    #[error("its label is also another's, so neither is delivered")]
    Disputed,
    #[error("its PW type, {0}, does not suit the service")]
    PwType(PwType),
    #[error("the root's MTU, {0}, is below the service's")]
    Mtu(u16),
    #[error("its frames would have a flow label, which a tree does not carry")]
    FlowLabel,
    #[error("it has one E-Tree VLAN for both roots and leaves")]
    OneVlan,
    #[error("its tree is not built by mLDP, nor by RSVP-TE with [rsvp] here")]
    Unjoinable,
    #[error("its tree is down")]
    Detached,
    #[error("the root has yet to stop the ordinary pseudowire's copy")]
    Handover,
    #[error("the root reports: {0}")]
    Root(PwStatus),
}

impl Why {
    /// RFC 8338 sections 3 and 3.1. With `None` there is nothing to tell the root.
    pub fn status(self) -> Option<PwStatus> {
        match self {
            Self::Unwanted | Self::Handover | Self::Root(_) => None,
            Self::Unjoinable | Self::Detached => Some(PwStatus::PSN_RECEIVE_FAULT),
            _ => Some(PwStatus::NOT_FORWARDING),
        }
    }
}

impl Turns {
    pub fn hear(&mut self, status: PwStatus) {
        self.is_unanswered &= !status.contains(PwStatus::STANDBY);
        if !self.is_unanswered {
            self.root = status;
        }
    }

    /// The status in a repeated mapping answers nothing.
    pub fn hear_again(&mut self, status: Option<PwStatus>) {
        self.root = status.filter(|_| !self.root_takes_turns).unwrap_or(self.root);
    }

    /// Says whether the root is to be told.
    pub fn report(&mut self, now: Instant, status: PwStatus) -> bool {
        if status == self.reported || status.is_forwarding() && self.is_unanswered {
            return false;
        }
        match (self.root_takes_turns, self.reported.is_forwarding()) {
            (true, true) => (self.root, self.is_unanswered) = (PwStatus::STANDBY, true),
            (true, false) => {}
            (false, _) => self.not_before = status.is_forwarding().then_some(now + HANDOVER),
        }
        self.reported = status;
        true
    }

    /// Whether the root no longer floods to us by pseudowire.
    pub fn check(&mut self, now: Instant) -> Result<(), Why> {
        self.not_before.take_if(|end| *end <= now);
        match self.root {
            _ if !self.reported.is_forwarding() || self.not_before.is_some() => Err(Why::Handover),
            PwStatus::FORWARDING => Ok(()),
            PwStatus::STANDBY if self.root_takes_turns => Err(Why::Handover),
            fault => Err(Why::Root(fault)),
        }
    }
}

impl Mapping {
    pub fn new(fec: &P2mpPwFec, mapping: &wire::Mapping) -> Self {
        let root = mapping.parameters.pw_status.unwrap_or_default();
        Self {
            fec: fec.clone(),
            label: mapping.label,
            interface: mapping.parameters.interface.clone(),
            group: mapping.parameters.pw_group_id,
            service: None,
            asked: None,
            turns: Turns {
                root_takes_turns: root == PwStatus::STANDBY,
                root,
                reported: PwStatus::FORWARDING,
                is_unanswered: false,
                not_before: None,
            },
            why: Some(Why::Unwanted),
            joined: None,
            installed: None,
        }
    }

    pub fn status(&self, status: PwStatus) -> Message {
        Message::Notification(Notification::pw_status(Fec::P2pPw(self.fec.downstream()), status))
    }

    /// The tunnel to join, if the root's terms suit the service (RFC 8338 sections 3.1 and 3.2.1).
    pub fn accept(&self, pw: &Pseudowire, mtu: u16, has_rsvp: bool) -> Result<TunnelId, Why> {
        let tunnel = match self.fec.tunnel {
            PmsiTunnel::Mldp(ref lsp) => TunnelId::Mldp(lsp.clone()),
            PmsiTunnel::RsvpTe { p2mp_id, tunnel_id, extended_tunnel_id: IpAddr::V4(root) }
                if has_rsvp =>
            {
                TunnelId::RsvpTe(P2mpSession { root, p2mp_id, tunnel_id })
            }
            _ => return Err(Why::Unjoinable),
        };
        // The label is looked up in the space of the tree's root.
        if tunnel.root() != Some(pw.peer)
            || matches!(self.fec.saii, Aii::Global { prefix, .. } if prefix != pw.peer)
        {
            return Err(Why::Foreign);
        }
        if self.label.is_reserved() {
            return Err(Why::Reserved);
        }
        match (self.fec.pw_type, pw.mode, self.interface.e_tree) {
            (PwType::EthernetTagged, PwMode::ETree { .. }, _) => {}
            (PwType::Ethernet, PwMode::Raw | PwMode::Tagged { .. }, None) => {}
            (other, ..) => return Err(Why::PwType(other)),
        }
        if self.interface.flow_label.is_some_and(|it| it.transmit) {
            return Err(Why::FlowLabel);
        }
        if self.interface.e_tree.is_some_and(|it| it.root_vlan == it.leaf_vlan) {
            return Err(Why::OneVlan);
        }
        match self.interface.mtu {
            Some(theirs) if theirs < mtu => Err(Why::Mtu(theirs)),
            _ => Ok(tunnel),
        }
    }

    pub fn is_on(&self, is_among: impl FnOnce(&TunnelId) -> bool) -> bool {
        self.joined.as_ref().is_some_and(is_among)
    }

    pub fn join(&mut self, cx: &mut Context, tunnel: Option<&TunnelId>) {
        if self.joined.as_ref() != tunnel {
            tunnel.inspect(|id| cx.tunnels.join(id));
            self.joined.as_ref().inspect(|id| cx.tunnels.leave(id));
            self.joined = tunnel.cloned();
        }
    }

    pub fn install(&mut self, cx: &mut Context, root: Ipv4Addr) {
        let Some((vpls, tunnel)) = self.service.clone().zip(self.joined.as_ref()) else { return };
        let vlans =
            |it: wire::ETree| ETreeVlans { root_vlan: it.root_vlan, leaf_vlan: it.leaf_vlan };
        let receive = Binding::Receive(TreeReceive {
            vpls,
            tree: cx.tunnels.name(tunnel),
            label: Some(self.label),
            sender: root,
            peer_vlans: self.interface.e_tree.map(vlans),
            control_word: self.fec.control_word,
        });
        if let Some(old) = self.installed.replace(receive.key()).filter(|old| *old != receive.key())
        {
            cx.model.remove(&old);
        }
        // It takes no id, so it cannot find the model full.
        _ = cx.model.insert(receive);
    }

    pub fn uninstall(&mut self, cx: &mut Context) {
        self.installed.take().inspect(|key| cx.model.remove(key));
    }
}
