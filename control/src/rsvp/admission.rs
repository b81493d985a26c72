//! Bandwidth, booked on a core port when a Path leaves by it.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use softpe_wire::rsvp::{Sender, Session as SessionId};

use super::Shared;
use super::path::Path;
use super::peers::PeerId;
use super::session::{LspId, Session, lsp_id};
use crate::model::binding::Name;
use crate::node::Context;

/// One copy of a session's frames, in bits per second. LSPs that share a reservation, as in
/// make-before-break, have no ID here (RFC 3209 section 2.5).
pub(super) type Claims = BTreeMap<Claim, u64>;
type Claim = (Name, PeerId, Option<LspId>);

#[derive(Default)]
pub(super) struct Admission {
    limits: BTreeMap<Name, u64>,
    booked: BTreeMap<Name, u128>,
    refused: BTreeSet<SessionId>,
    has_freed: bool,
}

impl Admission {
    /// What is booked stays, even beyond a lower limit.
    pub fn configure(&mut self, limits: BTreeMap<Name, u64>) {
        self.limits = limits;
    }

    /// The limit, and what is booked.
    pub fn of(&self, interface: &Name) -> (Option<u64>, u64) {
        let booked =
            self.booked.get(interface).map_or(0, |it| (*it).try_into().unwrap_or(u64::MAX));
        (self.limits.get(interface).copied(), booked)
    }

    /// The sessions that were refused, if there may be room now.
    pub fn take_hopeful(&mut self) -> BTreeSet<SessionId> {
        if mem::take(&mut self.has_freed) { mem::take(&mut self.refused) } else { BTreeSet::new() }
    }

    /// Raises a session's claim to what a Path asks for, if there is room.
    pub fn admit(&mut self, id: SessionId, claims: &mut Claims, claim: Claim, wanted: u64) -> bool {
        let more = wanted.saturating_sub(claims.get(&claim).copied().unwrap_or(0));
        let (limit, booked) = self.of(&claim.0);
        if more == 0 {
            return true;
        }
        // A rate has 24 bits on the wire, and may have been rounded up.
        if limit.is_some_and(|limit| booked.saturating_add(more) > limit + (limit >> 23)) {
            self.refused.insert(id);
            return false;
        }
        *self.booked.entry(claim.0.clone()).or_default() += u128::from(more);
        claims.insert(claim, wanted);
        true
    }

    pub fn forget(&mut self, id: &SessionId) {
        self.refused.remove(id);
    }
}

pub(super) fn claim(cx: &Context, peer: PeerId, sender: &Sender, path: &Path) -> Option<Claim> {
    let interface =
        cx.host.cores().get(&peer.ifindex).filter(|it| !cx.model.is_border(it))?.clone();
    Some((interface, peer, (!path.is_shared()).then(|| lsp_id(sender))))
}

impl Session {
    /// Gives back what no Path needs any more. Only what it had `before` this turn is news to those
    /// that were refused: otherwise a session that takes and gives back would wake itself for ever.
    pub fn settle_claims(&mut self, cx: &Context, shared: &mut Shared, before: &Claims) {
        if self.claims.is_empty() {
            return;
        }
        let mut needed = Claims::new();
        for (sender, group) in &self.groups {
            let Some(path) = group.path() else { continue };
            for claim in group.sent.iter().filter_map(|sent| claim(cx, sent.0, sender, path)) {
                let most = needed.entry(claim).or_default();
                *most = path.bandwidth().max(*most);
            }
        }
        let Admission { booked, has_freed, .. } = &mut shared.admission;
        self.claims.retain(|claim, held| {
            let kept = needed.get(claim).map_or(0, |needed| *needed.min(held));
            let freed = mem::replace(held, kept) - kept;
            booked.entry(claim.0.clone()).and_modify(|booked| *booked -= u128::from(freed));
            *has_freed |= before.get(claim).is_some_and(|before| kept < *before);
            kept > 0
        });
    }
}
