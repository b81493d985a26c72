//! All that is held for one tunnel.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::Ipv4Addr;
use std::time::Instant;

use softpe_wire::Label;
use softpe_wire::rsvp::{
    AdminStatus, ErrorCode, ErrorSpec, ExplicitHop, Object, RecordedHop, Sender,
    Session as SessionId,
};

use super::admission::Claims;
use super::forwarding::Installed;
use super::ingress::Ingress;
use super::path::Path;
use super::peers::{Heard, PeerId};
use super::{Serial, Shared, Task};
use crate::Few;
use crate::node::Context;

/// A sender's address and LSP ID. A tunnel has two LSPs while one is made to replace the other.
pub(super) type LspId = (Ipv4Addr, u16);

pub(super) struct Session {
    pub id: SessionId,
    pub groups: BTreeMap<Sender, Group>,
    /// Ours. Each previous hop has its own, so that frames of a re-merge can be told apart.
    pub labels: BTreeMap<(LspId, PeerId), Label>,
    /// The sub-groups into which we have split a Path, with the one that it came as.
    pub pieces: BTreeMap<Sender, Sender>,
    pub claims: Claims,
    pub ingress: Option<Ingress>,
    pub installed: Option<Installed>,
    pub applied: Serial,
    pub marked: BTreeSet<Sender>,
    /// The model's part must be worked out again, even if no group is marked.
    pub is_outdated: bool,
}

/// A sub-group, or a point-to-point LSP.
#[derive(Default)]
pub(super) struct Group {
    /// One for each previous hop. The last to have come holds: the others were rerouted.
    pub paths: Few<Path>,
    /// By leaf.
    pub legs: BTreeMap<Ipv4Addr, Leg>,
    /// The Paths that we send.
    pub sent: Few<(PeerId, Sender)>,
    pub answered: Option<Answered>,
    /// Its Resv waits for the dataplane.
    pub awaits: Option<Serial>,
}

/// The leaves that a previous hop has our Resv for.
pub(super) struct Answered {
    pub peer: PeerId,
    pub handle: u32,
    pub is_shared: bool,
    pub label: Label,
    pub leaves: Few<Ipv4Addr>,
    /// It has torn its Path down, and dropped the reservation with it.
    pub is_torn: bool,
}

/// An S2L sub-LSP, from here on.
#[derive(Default)]
pub(super) struct Leg {
    pub route: Vec<ExplicitHop>,
    pub way: Way,
    pub reservation: Option<Reservation>,
    /// What this router has to say of it, and whether the previous hop has been told.
    pub complaint: Option<ErrorCode>,
    pub is_told: bool,
    /// The last error from further on.
    pub report: Option<ErrorSpec>,
    pub last_relayed: Option<(ErrorSpec, Instant)>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Way {
    #[default]
    Nowhere,
    EndsHere,
    /// With the sub-group that it is sent in.
    Onward(PeerId, Sender),
}

#[derive(PartialEq)]
pub(super) struct Reservation {
    pub label: Label,
    pub record: Vec<RecordedHop>,
    pub admin: Option<AdminStatus>,
    pub max_packet_size: Option<u32>,
    /// Unknown objects that are to be passed on.
    pub carried: Vec<Object>,
    /// When the label came.
    pub serial: Serial,
}

pub(super) fn lsp_id(sender: &Sender) -> LspId {
    (sender.address, sender.lsp_id)
}

impl Group {
    pub fn path(&self) -> Option<&Path> {
        self.paths.last()
    }
}

impl Leg {
    pub fn next_hop(&self) -> Option<PeerId> {
        if let Way::Onward(peer, _) = self.way { Some(peer) } else { None }
    }

    /// Whether frames can go from here to its leaf.
    pub fn is_complete(&self) -> bool {
        self.way == Way::EndsHere || self.reservation.is_some()
    }

    pub fn complain(&mut self, complaint: Option<ErrorCode>) {
        self.is_told &= mem::replace(&mut self.complaint, complaint) == complaint;
    }
}

impl Session {
    pub fn new(id: SessionId) -> Self {
        let (groups, labels, pieces, claims, ingress, installed, applied, marked) =
            Default::default();
        let is_outdated = true;
        Self {
            id,
            groups,
            labels,
            pieces,
            claims,
            ingress,
            installed,
            applied,
            marked,
            is_outdated,
        }
    }

    /// Brings neighbours and the model in line with what is held. False if nothing is left.
    pub fn follow(&mut self, cx: &mut Context, shared: &mut Shared) -> bool {
        let (mut changed, claims) = (BTreeSet::new(), self.claims.clone());
        // What routing finds may make the ingress ask for something else.
        loop {
            let marked = mem::take(&mut self.marked);
            marked.iter().for_each(|sender| self.forward(cx, shared, *sender));
            changed.extend(marked);
            self.lead(cx, shared);
            if self.marked.is_empty() {
                break;
            }
        }
        if mem::take(&mut self.is_outdated) || !changed.is_empty() {
            self.settle_claims(cx, shared, &claims);
            self.assign_labels(cx, &mut changed);
            self.install(cx);
        }
        self.answer(cx, shared, &changed);
        self.tell_users(cx);
        for sender in &changed {
            if self.groups.get(sender).is_some_and(|group| group.paths.is_empty()) {
                self.groups.remove(sender);
            }
        }
        let is_left = !self.groups.is_empty() || self.ingress.is_some() || self.installed.is_some();
        if !is_left {
            shared.timers.cancel(&(self.id, Task::Remind));
            shared.admission.forget(&self.id);
        }
        is_left
    }

    /// Marks the groups that have such a leg, and says whether any is marked.
    pub fn mark(&mut self, is: impl Fn(Ipv4Addr, &Leg) -> bool) -> bool {
        let groups = self.groups.iter();
        let groups =
            groups.filter(|(_, group)| group.legs.iter().any(|(leaf, leg)| is(*leaf, leg)));
        self.marked.extend(groups.map(|(sender, _)| *sender));
        !self.marked.is_empty()
    }

    pub fn remind(&mut self) {
        let legs = self.groups.values_mut().flat_map(|group| group.legs.values_mut());
        legs.for_each(|leg| leg.is_told = false);
        self.mark(|_, leg| leg.complaint.is_some());
    }

    /// The sub-group that we send as `sent`, with the name that it came by.
    pub fn group_sent_as(&mut self, sent: Sender) -> Option<(Sender, &mut Group)> {
        let sender = *self.pieces.get(&sent).unwrap_or(&sent);
        Some((sender, self.groups.get_mut(&sender)?))
    }

    /// Drops a state that a neighbour has torn down or let lapse.
    pub fn forget(&mut self, shared: &mut Shared, peer: PeerId, state: Heard) {
        if let Some(inbox) = shared.peers.inbox(peer) {
            inbox.forget(&state);
        }
        let sender = match state {
            Heard::Path(_, sender) => {
                let Some(group) = self.groups.get_mut(&sender) else { return };
                let Some(at) = group.paths.iter().position(|it| it.peer() == Some(peer)) else {
                    return;
                };
                shared.sub_lsps -= group.paths.remove(at).leaves.len();
                sender
            }
            Heard::Resv(_, sent, leaf) => {
                let Some((sender, group)) = self.group_sent_as(sent) else { return };
                let leg = group.legs.get_mut(&leaf);
                let Some(leg) = leg.filter(|leg| leg.way == Way::Onward(peer, sent)) else {
                    return;
                };
                leg.reservation = None;
                sender
            }
        };
        self.marked.insert(sender);
    }

    /// Drops every neighbour's Path.
    pub fn forget_all(&mut self, shared: &mut Shared) {
        let paths = self.groups.iter().flat_map(|(sender, group)| {
            group.paths.iter().filter_map(move |path| Some((path.peer()?, *sender)))
        });
        for (peer, sender) in Vec::from_iter(paths) {
            self.forget(shared, peer, Heard::Path(self.id, sender));
        }
    }
}
