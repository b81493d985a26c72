//! What peers say of pseudowires.

use softpe_wire::Label;
use softpe_wire::ldp::{Fec, Mapping, Message, Notification, Received, StatusCode, Unmapping};

use super::fec::{self, Scope};
use super::offer::Offer;
use super::{Pseudowires, Remote, Standing};
use crate::config::PwId;
use crate::ldp::PeerId;
use crate::ldp::application::objection;
use crate::ldp::peers::Peers;
use crate::node::Context;

/// Beyond this many mappings from a peer, those for pseudowires that are not wanted are released.
/// They are asked for again when they are.
const MAX_RETAINED: usize = 16_384;

impl Pseudowires {
    pub(super) fn receive(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        peer: PeerId,
        fec: &Fec,
        received: &Received,
    ) {
        let group = match &received.message {
            Message::LabelWithdraw(it) | Message::LabelRelease(it) => it.parameters.pw_group_id,
            Message::Notification(it) => it.pw_group_id,
            _ => None,
        };
        let scope = Scope::of(fec, group, [peer, cx.router_id]);
        match (&received.message, scope) {
            (Message::LabelMapping(mapping), Scope::One(id)) => {
                self.learn(cx, peers, (peer, id), fec, mapping);
            }
            // RFC 8077 section 6.2.3.
            (Message::LabelMapping(mapping), _) if matches!(fec, Fec::GeneralizedPwId(_)) => {
                let release = Unmapping::new(fec.clone(), Some(mapping.label));
                let release = release.with_status(StatusCode::UnrecognizedTai);
                peers.send(peer, &Message::LabelRelease(release));
            }
            (Message::LabelMapping(mapping), _) if mapping.parameters.request_id.is_some() => {
                self.regain(peer, mapping.label);
            }
            (Message::LabelMapping(_), _) | (Message::LabelRequest(_), Scope::Many { .. }) => {
                peers.send(peer, &objection(StatusCode::UnknownFec, received));
            }
            (Message::LabelRequest(_), Scope::One(id)) if self.all.contains_key(&(peer, id)) => {
                self.all.entry((peer, id)).and_modify(|pw| {
                    (pw.progress.request, pw.progress.declined) = (Some(received.id), None);
                });
                self.stale.insert((peer, id));
            }
            (Message::LabelRequest(_), _) => {
                peers.send(peer, &objection(StatusCode::NoRoute, received));
            }
            (Message::LabelWithdraw(withdraw), _) => {
                let is_named = |remote: &Remote| match withdraw.label {
                    Some(label) => label == remote.label,
                    None => fec::has_type_of(fec, &remote.offer),
                };
                self.amend(peer, scope, |remote| (!is_named(&remote)).then_some(remote));
            }
            (Message::LabelRelease(release), _) => {
                self.take_back(cx, peers, peer, (fec, scope), release);
            }
            (Message::Notification(Notification { pw_status: Some(status), .. }), _) => {
                self.amend(peer, scope, |remote| match fec::has_type_of(fec, &remote.offer) {
                    true => Some(Remote { status: Some(*status), ..remote }),
                    false => Some(remote),
                });
            }
            (Message::MacWithdraw(withdraw), Scope::One(id)) => {
                self.obey(cx, peers, (peer, id), &withdraw.macs);
            }
            _ => {}
        }
    }

    fn learn(
        &mut self,
        cx: &Context,
        peers: &mut Peers,
        key @ (peer, id): (PeerId, PwId),
        fec: &Fec,
        mapping: &Mapping,
    ) {
        let Some(mappings) = self.mappings.get_mut(&peer) else { return };
        let Some((offer, group)) = fec::offered(fec, mapping) else { return };
        let (label, status) = (mapping.label, mapping.parameters.pw_status);
        let remote = Remote { label, offer, group, status, standing: Standing::Held };
        let (pw, old) = (self.all.get_mut(&key), mappings.get(&id).copied());
        let mut release = |remote: Remote, status| {
            peers.send(peer, &remote.release(id, [peer, cx.router_id], status));
        };
        if pw.is_none() && old.is_none() && mappings.len() >= MAX_RETAINED {
            return release(remote, Some(StatusCode::NoLabelResources));
        }
        let is_other_kind = !offer.is_ethernet() && old.is_some_and(|old| old.offer.is_ethernet());
        if is_other_kind {
            return release(remote, None);
        }
        if self.shared.withdrawn.is_owed(peer, &id) {
            mappings.insert(id, Remote { standing: Standing::Returned, ..remote });
            return release(remote, None);
        }
        if let Some(old) = old.filter(|old| old.label != label && old.standing == Standing::Held) {
            release(old, None);
        }
        mappings.insert(id, remote);
        let Some(pw) = pw else { return };
        // Two ends that release each other's mappings must not go on for ever.
        let ours = Offer::new(&pw.wanted, Some(&offer));
        if ours.agree(&offer, &pw.wanted, cx.router_id).err().and_then(|it| it.release()).is_none()
        {
            pw.progress.declined = None;
        }
        self.stale.insert(key);
    }

    /// FRR 8.4 answers a request with the label alone: no PW ID, C bit, MTU or status. It is the
    /// label that we have returned, and its particulars still hold.
    fn regain(&mut self, peer: PeerId, label: Label) {
        let mut all = self.mappings.get_mut(&peer).into_iter().flatten();
        if let Some((id, remote)) = all.find(|(_, it)| it.label == label)
            && remote.standing == Standing::Returned
            && !self.shared.withdrawn.is_owed(peer, id)
        {
            remote.standing = Standing::Held;
            self.stale.insert((peer, *id));
        }
    }

    /// Changes or removes the peer's mappings in a scope.
    fn amend(&mut self, peer: PeerId, scope: Scope, change: impl Fn(Remote) -> Option<Remote>) {
        let Some(mappings) = self.mappings.get_mut(&peer) else { return };
        let candidates = match scope {
            Scope::One(id) => mappings.range(id..=id),
            _ => mappings.range(..),
        };
        let named =
            candidates.filter(|(id, remote)| scope.covers(**id, &remote.offer, remote.group));
        for (id, remote) in Vec::from_iter(named.map(|(id, remote)| (*id, *remote))) {
            match change(remote) {
                Some(remote) => mappings.insert(id, remote),
                None => mappings.remove(&id),
            };
            self.stale.insert((peer, id));
        }
    }

    fn take_back(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        peer: PeerId,
        (fec, scope): (&Fec, Scope),
        release: &Unmapping,
    ) {
        let ids = match scope {
            Scope::One(id) => vec![id],
            _ => self.with_peer(peer).map(|(key, _)| key.1).collect(),
        };
        for id in ids {
            let pw = self.all.get(&(peer, id));
            let local = pw.and_then(|pw| pw.progress.local.as_ref());
            let offer = local.map(|it| it.offer).or(pw.map(|pw| Offer::new(&pw.wanted, None)));
            if offer.is_some_and(|offer| !scope.covers(id, &offer, 0)) {
                continue;
            }
            let was_withdrawn = self.shared.withdrawn.release(cx, peer, Some(&id), release.label)
                | self.shared.replaced.release(cx, peer, Some(&id), release.label);
            let is_current = local.filter(|local| local.advertised > 0).is_some_and(|local| {
                let is_meant = !was_withdrawn && fec::has_type_of(fec, &local.offer);
                release.label.map_or(is_meant, |label| label == local.label)
            });
            if let Some(mut turn) = self.turn(cx, peers, (peer, id)).filter(|_| is_current) {
                turn.handle_release(release.parameters.status.map(|status| status.code));
            }
            self.stale.insert((peer, id));
        }
    }
}
