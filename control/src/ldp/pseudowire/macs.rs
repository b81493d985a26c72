//! MAC address withdrawal (RFC 4762 section 6.2).

use softpe_wire::Mac;
use softpe_wire::ldp::{MacWithdraw, Message};

use super::{Key, Pseudowires, fec};
use crate::ldp::peers::Peers;
use crate::model::binding::Name;
use crate::node::Context;

/// So many fit the shortest PDU that a peer may ask for.
const PER_MESSAGE: usize = 30;
/// A withdraw only hastens what ageing does, so it is not worth a slow peer's session.
const MAX_BACKLOG: usize = 1 << 20;

/// Who is told.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Audience {
    All,
    /// What comes from a spoke goes here and no further, so it cannot loop.
    Mesh,
}

impl Pseudowires {
    /// The pseudowire says which service is meant, so a peer has no say in any other.
    pub(super) fn obey(&mut self, cx: &mut Context, peers: &mut Peers, key: Key, macs: &[Mac]) {
        let Some(pw) = self.all.get(&key).filter(|pw| pw.receives()) else {
            return;
        };
        let (vpls, peer) = (&pw.wanted.vpls, pw.wanted.peer);
        match macs {
            [] => cx.model.unlearn_all_but(vpls, peer),
            macs => cx.model.unlearn(vpls, peer, macs),
        }
        match macs {
            _ if !pw.wanted.spoke => {}
            [] => _ = self.flushes.insert((vpls.clone(), Audience::Mesh)),
            macs => self.withdraw_macs(cx, peers, vpls, Audience::Mesh, macs),
        }
    }

    /// An empty list stands for all addresses but those behind this PE.
    pub(super) fn withdraw_macs(
        &self,
        cx: &Context,
        peers: &mut Peers,
        vpls: &Name,
        audience: Audience,
        macs: &[Mac],
    ) {
        for key @ (peer, id) in self.in_service(vpls) {
            let pw = &self.all[&key];
            let is_meant =
                pw.wanted.mac_withdraw && (audience == Audience::All || !pw.wanted.spoke);
            let has_room =
                peers.session(peer).is_some_and(|it| it.connection.backlog() < MAX_BACKLOG);
            let local = pw.progress.local.as_ref();
            let Some(local) = local.filter(|_| is_meant && has_room && pw.receives()) else {
                continue;
            };
            let fecs = vec![fec::element(id, &local.offer, 0, [cx.router_id, peer])];
            for macs in macs.chunks(PER_MESSAGE).chain(macs.is_empty().then_some(macs)) {
                let withdraw = MacWithdraw { fecs: fecs.clone(), macs: macs.to_vec() };
                peers.send(peer, &Message::MacWithdraw(withdraw));
            }
        }
    }
}
