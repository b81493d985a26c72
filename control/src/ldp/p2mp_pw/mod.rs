//! P2MP pseudowires (RFC 8338), which stand in for ordinary ones when a service floods.
//!
//! A leaf may be on the LSP for another service's sake, so only its having the upstream label
//! decides whether it takes the tree's copy. It must never have that label while the root floods to
//! it by pseudowire too, so the two take turns, each speaking once its dataplane has acted:
//!
//! - The root stops the pseudowire's copy, and then says Forwarding. Only then is the label installed.
//! - The leaf removes the label, and then reports a fault or releases. Only then does the copy resume.
//! - The root answers a fault with Standby, and the leaf reports no recovery before that. So it
//!   cannot take a Forwarding that crossed its fault for the answer to its recovery.
//!
//! A root shows that it takes turns by Standby in its mapping.

mod fec;
mod leaf;
mod mapping;
mod offer;
mod root;

use std::time::Instant;

use softpe_wire::ldp::{Capability, Fec, FecType, Message, Received, StatusCode, TypedWildcard};

use super::application::{Application, objection};
use super::peers::Peers;
use super::{PeerId, view};
use crate::config::Signalling;
use crate::model::binding::Name;
use crate::node::host::HostChange;
use crate::node::tunnels::TunnelId;
use crate::node::{Context, ServiceChange};
use fec::Named;
use leaf::Leaf;
use root::Root;

#[derive(Default)]
pub(super) struct P2mpPseudowires {
    root: Root,
    leaf: Leaf,
}

impl P2mpPseudowires {
    pub fn view(&self, cx: &Context, peers: &Peers) -> Vec<view::Binding> {
        self.root.view(cx, peers).into_iter().chain(self.leaf.view()).collect()
    }
}

impl Application for P2mpPseudowires {
    fn owns(&self, fec: &Fec) -> bool {
        matches!(
            fec,
            Fec::P2mpPw(_)
                | Fec::P2pPw(_)
                | Fec::PwGroup { element: FecType::P2mpPw | FecType::P2pPw, .. }
                | Fec::TypedWildcard(TypedWildcard::P2mpPw { .. } | TypedWildcard::P2pPw { .. })
        )
    }

    fn releases_late(&self, fec: &Fec) -> bool {
        self.owns(fec)
    }

    fn capabilities(&self) -> &'static [Capability] {
        &[Capability::P2mpPw]
    }

    fn configure(&mut self, cx: &mut Context, _: &mut Peers, signalling: &Signalling) {
        self.root.configure(cx, signalling);
        self.leaf.configure(cx, signalling);
    }

    fn handle_host(&mut self, _: &mut Context, change: HostChange) {
        if change == HostChange::LabelsFree {
            self.root.touch_all();
        }
    }

    fn handle_tunnel(&mut self, id: &TunnelId) {
        self.root.handle_tunnel(id);
        self.leaf.handle_tunnel(id);
    }

    fn handle_service(&mut self, _: &Context, _: &mut Peers, vpls: &Name, _: ServiceChange) {
        self.root.touch(vpls);
        self.leaf.touch(vpls);
    }

    fn handle_session_up(&mut self, _: &mut Context, _: &mut Peers, peer: PeerId) {
        self.leaf.handle_session_up(peer);
    }

    fn handle_session_down(&mut self, cx: &mut Context, peer: PeerId) {
        self.root.handle_session_down(cx, peer);
        self.leaf.handle_session_down(cx, peer);
    }

    fn handle_peer_changed(&mut self, peer: PeerId) {
        self.root.touch_peer(peer);
    }

    fn handle_message(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        peer: PeerId,
        fec: &Fec,
        received: &Received,
    ) {
        let named = |group| Named::new(fec, group);
        let is_downstream = fec::is_downstream(fec);
        match (&received.message, fec) {
            (Message::LabelMapping(mapping), Fec::P2mpPw(fec)) => {
                self.leaf.learn(cx, peers, peer, fec, mapping);
            }
            // The ordinary pseudowire is the way back to the root.
            (Message::LabelMapping(_), Fec::P2pPw(_)) => {}
            (Message::LabelMapping(_), _) => {
                peers.send(peer, &objection(StatusCode::UnknownFec, received));
            }
            (Message::LabelWithdraw(withdraw), _) => {
                self.leaf.handle_withdraw(cx, peers, peer, fec, withdraw);
            }
            (Message::LabelRelease(release), _) if !is_downstream => {
                let named = named(release.parameters.pw_group_id);
                self.root.handle_release(cx, peer, &named, release.label);
            }
            (Message::LabelRequest(_), _) => {
                let is_offered =
                    !is_downstream && self.root.answer(cx, peers, peer, &named(None), received.id);
                if !is_offered {
                    peers.send(peer, &objection(StatusCode::NoRoute, received));
                }
            }
            (Message::Notification(news), _) => match (news.pw_status, named(news.pw_group_id)) {
                (None, _) => {}
                (Some(status), named) if is_downstream => {
                    self.root.handle_status(cx, peers, peer, &named, status);
                }
                (Some(status), named) => self.leaf.handle_status(peer, &named, status),
            },
            _ => {}
        }
    }

    fn advance(&mut self, cx: &mut Context, peers: &mut Peers) {
        self.root.advance(cx, peers);
        self.leaf.advance(cx, peers);
    }

    fn deadline(&self) -> Option<Instant> {
        self.leaf.deadline()
    }
}
