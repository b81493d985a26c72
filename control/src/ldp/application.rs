//! What plugs into the speaker to distribute labels for some kinds of FEC.

use std::net::Ipv4Addr;
use std::time::Instant;

use softpe_wire::ldp::{
    Capability, Fec, Message, Notification, Parameters, Received, Status, StatusCode, Unmapping,
};

use super::PeerId;
use super::peers::{News, Peers};
use crate::config::Signalling;
use crate::model::binding::Name;
use crate::node::host::HostChange;
use crate::node::tunnels::TunnelId;
use crate::node::{Context, ServiceChange};

/// As with a speaker, `handle_*` may only note what is stale, and leave the work to `advance`.
pub(super) trait Application {
    /// Whether messages about this FEC are its business. All get those about [`Fec::Wildcard`].
    fn owns(&self, fec: &Fec) -> bool;

    /// Whether it answers a Label Withdraw of this FEC itself, once the dataplane has let go.
    fn releases_late(&self, _: &Fec) -> bool {
        false
    }

    /// Whether it speaks with peers in other ASes. If not, it never hears of them.
    fn crosses_borders(&self) -> bool {
        false
    }

    /// What every session announces for it.
    fn capabilities(&self) -> &'static [Capability] {
        &[]
    }

    /// Called at the start and at every reload, with LDP on or off. A configured binding that stood
    /// in the place of one of its own may be gone, so it inserts those again.
    fn configure(&mut self, cx: &mut Context, peers: &mut Peers, signalling: &Signalling);

    fn handle_host(&mut self, cx: &mut Context, change: HostChange);

    fn handle_tunnel(&mut self, _: &TunnelId) {}

    fn handle_lsp(&mut self, _to: Ipv4Addr) {}

    fn handle_service(&mut self, _: &Context, _: &mut Peers, _vpls: &Name, _: ServiceChange) {}

    fn handle_session_up(&mut self, cx: &mut Context, peers: &mut Peers, peer: PeerId);

    /// Every label that the peer gave is void, and every one that it held is released.
    fn handle_session_down(&mut self, cx: &mut Context, peer: PeerId);

    /// Its addresses, links or capabilities have changed, so [`Peers::at`] may answer otherwise.
    fn handle_peer_changed(&mut self, peer: PeerId);

    /// Called once for each FEC element that it owns in a label message, a MAC withdraw or an
    /// advisory notification. A Label Withdraw has been answered, unless it releases late.
    fn handle_message(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        peer: PeerId,
        fec: &Fec,
        received: &Received,
    );

    fn advance(&mut self, cx: &mut Context, peers: &mut Peers);

    fn deadline(&self) -> Option<Instant> {
        None
    }
}

pub(super) fn dispatch(
    applications: &mut [&mut dyn Application],
    cx: &mut Context,
    peers: &mut Peers,
    peer: PeerId,
    news: News,
) {
    let is_foreign = peers.is_foreign(peer);
    let each = applications.iter_mut().filter(|it| !is_foreign || it.crosses_borders());
    match news {
        News::Up => each.for_each(|it| it.handle_session_up(cx, peers, peer)),
        News::Down => each.for_each(|it| it.handle_session_down(cx, peer)),
        News::Changed => each.for_each(|it| it.handle_peer_changed(peer)),
        News::Message(received) => deliver(applications, cx, peers, peer, &received),
    }
}

/// The notification that answers a message with a fault that is not fatal.
pub(super) fn objection(code: StatusCode, to: &Received) -> Message {
    Message::Notification(Notification::new(Status::about(code, to.id, to.message.kind())))
}

fn deliver(
    applications: &mut [&mut dyn Application],
    cx: &mut Context,
    peers: &mut Peers,
    peer: PeerId,
    received: &Received,
) {
    let fecs = match &received.message {
        Message::LabelMapping(mapping) => &mapping.fecs,
        Message::LabelRequest(request) => &request.fecs,
        Message::LabelWithdraw(unmapping) | Message::LabelRelease(unmapping) => &unmapping.fecs,
        Message::LabelAbortRequest { fecs, .. } => fecs,
        Message::MacWithdraw(withdraw) => &withdraw.fecs,
        Message::Notification(notification) => &notification.fecs,
        _ => return,
    };
    let is_unmapping =
        matches!(received.message, Message::LabelWithdraw(_) | Message::LabelRelease(_));
    let is_for = |application: &dyn Application, fec: &Fec| match fec {
        // RFC 5036 section 3.4.1.
        Fec::Wildcard => is_unmapping,
        fec => application.owns(fec),
    };
    // RFC 5036 section 3.4.1.1: one element that is not understood aborts the message.
    if let Some(foreign) = fecs.iter().find(|fec| !applications.iter().any(|it| is_for(*it, fec))) {
        let code = match foreign {
            _ if matches!(received.message, Message::Notification(_)) => return,
            Fec::Prefix(_) => StatusCode::UnsupportedAddressFamily,
            _ => StatusCode::UnknownFec,
        };
        return peers.send(peer, &objection(code, received));
    }
    if let Message::LabelWithdraw(withdraw) = &received.message {
        let pw_group_id = withdraw.parameters.pw_group_id;
        let parameters = Parameters { pw_group_id, ..Parameters::default() };
        let mut release = Unmapping { parameters, ..withdraw.clone() };
        release.fecs.retain(|fec| !applications.iter().any(|it| it.releases_late(fec)));
        if !release.fecs.is_empty() {
            peers.send(peer, &Message::LabelRelease(release));
        }
    }
    let is_foreign = peers.is_foreign(peer);
    let hears =
        |it: &dyn Application, fec| is_for(it, fec) && (!is_foreign || it.crosses_borders());
    for fec in fecs {
        for application in applications.iter_mut().filter(|it| hears(**it, fec)) {
            application.handle_message(cx, peers, peer, fec, received);
        }
    }
}
