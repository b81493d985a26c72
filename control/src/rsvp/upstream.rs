//! What previous hops are told: Resv, ResvTear and PathErr.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use softpe_wire::rsvp::{
    AdminStatus, ErrorSpec, Hop, MessageType, Object, RecordedHop, Sender, Session as SessionId,
    SessionAttribute, Style, TrafficSpec,
};

use super::path::Path;
use super::peers::{PeerId, Said};
use super::session::{Answered, Group, Leg, Session, Way};
use super::{Shared, Task};
use crate::Few;
use crate::node::Context;

fn style(is_shared: bool) -> Object {
    Object::Style(if is_shared { Style::SharedExplicit } else { Style::FixedFilter })
}

impl Answered {
    fn hop(&self, cx: &Context) -> Hop {
        Hop { address: self.peer.source(cx), handle: self.handle }
    }

    /// Point-to-point LSPs that share a reservation share its message (RFC 3209 section 4.6.4).
    pub fn said(&self, id: SessionId, sender: Sender) -> Said {
        Said::Resv(id, (!self.is_shared || sender.sub_group.is_some()).then_some(sender))
    }
}

impl Session {
    /// Takes back at once what is no longer true of the `changed` groups. What is newly true is told
    /// when the dataplane has it.
    pub fn answer(&mut self, cx: &mut Context, shared: &mut Shared, changed: &BTreeSet<Sender>) {
        let mut commit = None;
        for sender in changed {
            let due = self.due(*sender);
            self.complain(cx, shared, *sender);
            self.retract(cx, shared, *sender, due.as_ref());
            let Some(group) = self.groups.get_mut(sender) else { continue };
            group.awaits =
                due.map(|_| *commit.get_or_insert_with(|| shared.await_commit(cx, self.id)));
        }
        let is_ready = |group: &mut Group| group.awaits.take_if(|it| *it <= self.applied).is_some();
        let ready = self.groups.iter_mut().filter_map(|(it, group)| is_ready(group).then_some(*it));
        for sender in Vec::from_iter(ready) {
            let Some(due) = self.due(sender) else { continue };
            let (peer, said) = (due.peer, due.said(self.id, sender));
            self.groups.entry(sender).and_modify(|group| group.answered = Some(due));
            self.reserve(cx, shared, peer, said);
        }
    }

    fn due(&self, sender: Sender) -> Option<Answered> {
        let group = self.groups.get(&sender)?;
        let path = group.path()?;
        let ((peer, handle), label) = (path.from?, self.label(&sender, group)?);
        let complete = group.legs.iter().filter(|(_, leg)| leg.is_complete());
        let leaves: Few<_> = complete.map(|(leaf, _)| *leaf).collect();
        let is_shared = path.is_shared();
        (!leaves.is_empty()).then_some(Answered {
            peer,
            handle,
            is_shared,
            label,
            leaves,
            is_torn: false,
        })
    }

    fn complain(&mut self, cx: &Context, shared: &mut Shared, sender: Sender) {
        let Some(Group { paths, legs, .. }) = self.groups.get_mut(&sender) else { return };
        let Some((path, peer)) = paths.last().and_then(|it| Some((it, it.peer()?))) else { return };
        for (leaf, leg) in legs.iter_mut().filter(|(_, leg)| !leg.is_told) {
            let Some(code) = leg.complaint else { continue };
            leg.is_told = true;
            let error = ErrorSpec { node: cx.router_id, flags: 0, code };
            shared.peers.send(
                peer,
                MessageType::PathErr,
                path.error(self.id, sender, *leaf, error),
            );
            let reminder = (self.id, Task::Remind);
            if shared.timers.get(&reminder).is_none() {
                shared.timers.set(reminder, cx.now + shared.refresh_period());
            }
        }
    }

    fn retract(
        &mut self,
        cx: &Context,
        shared: &mut Shared,
        sender: Sender,
        due: Option<&Answered>,
    ) {
        let Some(group) = self.groups.get_mut(&sender) else { return };
        let Some(old) = &mut group.answered else { return };
        let (peer, said) = (old.peer, old.said(self.id, sender));
        let due =
            due.filter(|it| (it.peer, it.label, it.is_shared) == (peer, old.label, old.is_shared));
        let (kept, lost): (Few<_>, Few<_>) = old
            .leaves
            .iter()
            .copied()
            .partition(|leaf| due.is_some_and(|due| due.leaves.contains(leaf)));
        if lost.is_empty() {
            return;
        }
        if !old.is_torn {
            let mut objects = vec![Object::Session(self.id), Object::Hop(old.hop(cx))];
            objects.extend([style(old.is_shared), Object::FilterSpec(sender)]);
            objects
                .extend(sender.sub_group.iter().flat_map(|_| &lost).copied().map(Object::SubLsp));
            shared.peers.send(peer, MessageType::ResvTear, objects);
        }
        old.leaves = kept;
        group.answered.take_if(|old| old.leaves.is_empty());
        self.reserve(cx, shared, peer, said);
    }

    /// Keeps one Resv in line with the groups that it answers.
    fn reserve(&self, cx: &Context, shared: &mut Shared, peer: PeerId, said: Said) {
        let groups = match said {
            Said::Resv(_, Some(sender)) => self.groups.range(sender..=sender),
            _ => self.groups.range(..),
        };
        let flows = Vec::from_iter(groups.filter_map(|(sender, group)| {
            let answered = group.answered.as_ref();
            let answered =
                answered.filter(|it| it.peer == peer && it.said(self.id, *sender) == said);
            Some(Flow { sender: *sender, group, path: group.path()?, answered: answered? })
        }));
        let Some(widest) = flows.iter().max_by_key(|flow| flow.path.bandwidth()) else {
            shared.peers.forget(peer, &said);
            return;
        };
        let hop = widest.answered.hop(cx);
        let mut objects = Vec::from(shared.head(self.id, hop));
        objects.extend(widest.reflection().map(Object::AdminStatus));
        objects.extend(widest.carried().iter().cloned());
        objects.extend([style(widest.answered.is_shared), Object::Flowspec(widest.flowspec(cx))]);
        flows.iter().for_each(|flow| flow.describe(hop.address, &mut objects));
        // RFC 3209 section 4.4.3.
        if !peer.takes(cx, &objects) {
            objects.retain(|it| {
                !matches!(it, Object::RecordRoute(_) | Object::SecondaryRecordRoute(_))
            });
        }
        shared.peers.keep(peer, said, objects);
    }
}

/// One sender's part of a Resv.
struct Flow<'a> {
    sender: Sender,
    group: &'a Group,
    path: &'a Path,
    answered: &'a Answered,
}

impl Flow<'_> {
    fn legs(&self) -> impl Iterator<Item = (Ipv4Addr, &Leg)> {
        self.answered.leaves.iter().filter_map(|leaf| Some((*leaf, self.group.legs.get(leaf)?)))
    }

    /// The Path's ADMIN_STATUS, once every leaf has it (RFC 4875 section 12).
    fn reflection(&self) -> Option<AdminStatus> {
        let AdminStatus(asked) = self.path.admin.filter(|it| it.0 & AdminStatus::REFLECT != 0)?;
        let status = asked & !AdminStatus::REFLECT;
        let is_same = |AdminStatus(bits)| bits & !AdminStatus::REFLECT == status;
        let mut further = self.legs().filter_map(|(_, leg)| leg.reservation.as_ref());
        further.all(|it| it.admin.is_some_and(is_same)).then_some(AdminStatus(status))
    }

    /// The first leaf's that has any.
    fn carried(&self) -> &[Object] {
        let mut further = self.legs().filter_map(|(_, leg)| leg.reservation.as_ref());
        further.find(|it| !it.carried.is_empty()).map_or(&[], |it| &it.carried)
    }

    fn flowspec(&self, cx: &Context) -> TrafficSpec {
        let Path { tspec, adspec, .. } = self.path;
        let further = self.legs().filter_map(|(_, leg)| leg.reservation.as_ref()?.max_packet_size);
        let sizes = further.chain(adspec.as_ref().and_then(|adspec| adspec.properties().mtu));
        let link = self.answered.peer.mtu(cx) as u32;
        let max_packet_size = sizes.fold(tspec.max_packet_size.min(link), u32::min);
        TrafficSpec { max_packet_size, ..tspec.controlled_load() }
    }

    fn describe(&self, address: Ipv4Addr, objects: &mut Vec<Object>) {
        objects.extend([Object::FilterSpec(self.sender), Object::Label(self.answered.label)]);
        for (at, (leaf, leg)) in self.legs().enumerate() {
            let mut record = self.path.record.as_ref().map(|_| self.record(address, leg));
            objects.extend(record.take_if(|_| at == 0).map(Object::RecordRoute));
            objects.extend(self.sender.sub_group.map(|_| Object::SubLsp(leaf)));
            objects.extend(record.map(Object::SecondaryRecordRoute));
        }
    }

    fn record(&self, address: Ipv4Addr, leg: &Leg) -> Vec<RecordedHop> {
        let label = self.answered.label;
        let mut record = vec![RecordedHop::new(address)];
        if self.path.desires(SessionAttribute::LABEL_RECORDING) {
            record.push(RecordedHop::Label { label, flags: RecordedHop::GLOBAL_LABEL });
        }
        // RFC 6511 section 2.1.
        let attributes = self.path.flags();
        if leg.way == Way::EndsHere && attributes.0 != 0 {
            record.push(RecordedHop::Attributes { attributes });
        }
        record.extend(leg.reservation.iter().flat_map(|it| it.record.iter().cloned()));
        record
    }
}
