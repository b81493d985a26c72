//! Where each leaf of a sub-group is sent, and the Paths that go there.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::mem;
use std::net::Ipv4Addr;

use softpe_wire::rsvp::{
    ErrorCode, Hop, MessageType, Object, Sender, Session as SessionId, SubGroup,
};

use super::path::{Leaf, OVER_LIMIT, Path};
use super::peers::{Heard, PeerId, Said};
use super::session::{Group, Leg, Session, Way};
use super::{Shared, admission, route};
use crate::node::Context;

/// Asks the ingress for a new LSP (RFC 4736 section 4.2).
pub(super) const BETTER_PATH: ErrorCode = ErrorCode { code: ErrorCode::NOTIFY, value: 6 };

impl Shared {
    /// The objects that a Path and a Resv begin with.
    pub fn head(&self, id: SessionId, hop: Hop) -> [Object; 3] {
        let period = self.refresh_period().as_millis() as u32;
        [Object::Session(id), Object::Hop(hop), Object::TimeValues(period)]
    }
}

/// Ours, in what goes to a next hop.
pub(super) fn hop(cx: &Context, peer: PeerId) -> Hop {
    Hop { address: peer.source(cx), handle: peer.ifindex }
}

impl Session {
    pub fn forward(&mut self, cx: &Context, shared: &mut Shared, sender: Sender) {
        let Some(mut group) = self.groups.remove(&sender) else { return };
        let Group { paths, legs, sent, .. } = &mut group;
        let (mut old_legs, old_sent) = (mem::take(legs), mem::take(sent));
        if let Some(path) = paths.last() {
            let mut onward = BTreeMap::<PeerId, Vec<Leaf>>::new();
            for (leaf, whole) in &path.leaves {
                let leg = legs.entry(*leaf).or_insert(old_legs.remove(leaf).unwrap_or_default());
                if cx.is_own(*leaf) {
                    leg.complain(None);
                    self.turn(shared, *leaf, leg, Way::EndsHere);
                    continue;
                }
                let route = route::beyond(cx, whole);
                let is_same = mem::replace(&mut leg.route, route.to_vec()) == route;
                match self.choose(cx, shared, (sender, path), (*leaf, leg), is_same) {
                    Ok((peer, complaint)) => {
                        leg.complain(complaint);
                        onward
                            .entry(peer)
                            .or_default()
                            .push((*leaf, route::by_way_of(peer, route)));
                    }
                    Err(error) => {
                        leg.complain(Some(error));
                        self.turn(shared, *leaf, leg, Way::Nowhere);
                    }
                }
            }
            for (peer, leaves) in onward {
                for (piece, leaves, objects) in
                    self.fit(cx, shared, (sender, path), peer, legs, leaves)
                {
                    let way = piece.map_or(Way::Nowhere, |piece| Way::Onward(peer, piece));
                    for leaf in &leaves {
                        let Some(leg) = legs.get_mut(leaf) else { continue };
                        self.turn(shared, *leaf, leg, way);
                        leg.complain(piece.map_or(Some(OVER_LIMIT), |_| leg.complaint));
                    }
                    if let Some(piece) = piece {
                        shared.peers.keep(peer, Said::Path(self.id, piece), objects);
                        sent.push((peer, piece));
                    }
                }
            }
        }
        for (leaf, mut leg) in old_legs {
            self.turn(shared, leaf, &mut leg, Way::Nowhere);
        }
        for (peer, piece) in old_sent {
            if !sent.contains(&(peer, piece)) {
                self.tear(cx, shared, peer, piece);
            }
            if sent.iter().all(|new| new.1 != piece) {
                self.pieces.remove(&piece);
            }
        }
        self.groups.insert(sender, group);
    }

    /// Gives the next hop, and what the ingress should know of it.
    fn choose(
        &mut self,
        cx: &Context,
        shared: &mut Shared,
        (sender, path): (Sender, &Path),
        (leaf, leg): (Ipv4Addr, &Leg),
        has_same_route: bool,
    ) -> Result<(PeerId, Option<ErrorCode>), ErrorCode> {
        let mut hops = route::next_hops(cx, &leg.route, leaf)?;
        // All leaves of a session rank equal paths alike, so that they do not part and meet again.
        hops.sort_by_cached_key(|hop| {
            let mut hasher = DefaultHasher::new();
            (self.id, hop).hash(&mut hasher);
            (shared.peers.is_silent(*hop), hasher.finish())
        });
        // Moving a working leaf would cost frames, so the ingress is asked to make before it
        // breaks. Without a recorded route, what seems to work might be a loop.
        let works = leg.reservation.is_some() && has_same_route && path.record.is_some();
        let held = leg.next_hop().filter(|_| works);
        let mut error = ErrorCode::NO_ROUTE;
        for peer in held.into_iter().chain(hops.iter().copied()) {
            let Some(claim) = admission::claim(cx, peer, &sender, path) else { continue };
            error = if path.peer() == Some(peer) {
                ErrorCode::ROUTING_LOOP
            } else if !shared.peers.meet(cx, peer) {
                OVER_LIMIT
            } else if !shared.admission.admit(self.id, &mut self.claims, claim, path.bandwidth()) {
                ErrorCode::BANDWIDTH_UNAVAILABLE
            } else if shared.peers.is_silent(peer) {
                return Ok((peer, Some(ErrorCode::NON_RSVP_ROUTER)));
            } else {
                return Ok((peer, (!hops.contains(&peer)).then_some(BETTER_PATH)));
            };
        }
        Err(error)
    }

    /// The Paths for some leaves: one, or if that is too long, one for each in a sub-group of ours
    /// (RFC 4875 section 5.2.3). One that cannot be sent has no sender.
    fn fit(
        &mut self,
        cx: &Context,
        shared: &Shared,
        (sender, path): (Sender, &Path),
        peer: PeerId,
        legs: &BTreeMap<Ipv4Addr, Leg>,
        leaves: Vec<Leaf>,
    ) -> Vec<(Option<Sender>, Vec<Ipv4Addr>, Vec<Object>)> {
        let (id, hop) = (self.id, hop(cx, peer));
        let build = |sender, to: &[Leaf]| path.onward(shared.head(id, hop), hop, sender, to);
        // A leaf stays in its piece, because a move would cost it frames.
        let piece_of = |leaf: &Ipv4Addr| match legs.get(leaf)?.way {
            Way::Onward(_, piece) => Some(piece),
            _ => None,
        };
        let (apart, mut together): (Vec<_>, Vec<_>) =
            leaves.into_iter().partition(|(leaf, _)| piece_of(leaf).is_some_and(|it| it != sender));
        let mut objects = build(sender, &together);
        let mut apart = Vec::from_iter(apart.into_iter().map(|it| (piece_of(&it.0), it)));
        if together.len() > 1 && !peer.takes(cx, &objects) {
            // Those that were in it go last.
            together.sort_by_key(|(leaf, _)| piece_of(leaf).is_none());
            let counts = Vec::from_iter(2..together.len());
            let more = counts.partition_point(|n| peer.takes(cx, &build(sender, &together[..*n])));
            apart.extend(together.drain(1 + more..).map(|leaf| (None, leaf)));
            objects = build(sender, &together);
        }
        let mut paths = Vec::new();
        if !together.is_empty() {
            paths.push((Some(sender), together.iter().map(|(leaf, _)| *leaf).collect(), objects));
        }
        for (piece, leaf) in apart {
            let piece = piece.or_else(|| self.new_piece(cx, sender));
            paths.push((piece, vec![leaf.0], build(piece.unwrap_or(sender), &[leaf])));
        }
        for (piece, _, objects) in paths.iter_mut().filter(|it| !peer.takes(cx, &it.2)) {
            // RFC 3209 section 4.4.3.
            objects.retain(|object| !matches!(object, Object::RecordRoute(_)));
            if let Some(piece) = piece.take_if(|_| !peer.takes(cx, objects)) {
                self.pieces.remove(&piece);
            }
        }
        paths
    }

    fn new_piece(&mut self, cx: &Context, sender: Sender) -> Option<Sender> {
        let piece =
            |id| Sender { sub_group: Some(SubGroup { originator: cx.router_id, id }), ..sender };
        let first = self.pieces.len() as u16;
        let mut pieces = (0..=u16::MAX).map(|step| piece(first.wrapping_add(step)));
        let piece = pieces.find(|piece| !self.pieces.contains_key(piece))?;
        self.pieces.insert(piece, sender);
        Some(piece)
    }

    /// What the old next hop has said holds no longer.
    fn turn(&self, shared: &mut Shared, leaf: Ipv4Addr, leg: &mut Leg, way: Way) {
        if let Way::Onward(peer, sent) = mem::replace(&mut leg.way, way)
            && way != Way::Onward(peer, sent)
        {
            (leg.reservation, leg.report) = (None, None);
            if let Some(inbox) = shared.peers.inbox(peer) {
                inbox.forget(&Heard::Resv(self.id, sent, leaf));
            }
        }
    }

    fn tear(&self, cx: &Context, shared: &mut Shared, peer: PeerId, sent: Sender) {
        let said = Said::Path(self.id, sent);
        let path = shared.peers.forget(peer, &said).unwrap_or_default();
        let is_named = |it: &Object| matches!(it, Object::SenderTspec(_) | Object::SubLsp(_));
        let mut objects = vec![Object::Session(self.id), Object::Hop(hop(cx, peer))];
        objects.push(Object::SenderTemplate(sent));
        objects.extend(path.into_iter().filter(is_named));
        shared.peers.send(peer, MessageType::PathTear, objects);
    }
}
