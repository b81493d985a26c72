//! What each message does to the state that is held.

use std::net::Ipv4Addr;
use std::time::Duration;

use softpe_wire::Label;
use softpe_wire::rsvp::{
    Class, ErrorCode, ErrorSpec, Flow, Handling, Message, MessageType, Object, RecordedHop, Sender,
    Session as SessionId, Style, SubLsp,
};
use tracing::debug;

use super::downstream::{BETTER_PATH, hop};
use super::path::{MAX_CARRIED_LEN, OVER_LIMIT, Path};
use super::peers::{Heard, PeerId};
use super::session::{Reservation, Session, Way};
use super::view::Dropped;
use super::{Rsvp, Shared, route};
use crate::node::Context;

/// Of those that neighbours signal.
const MAX_SUB_LSPS: usize = 250_000;
const MAX_GROUPS_IN_SESSION: usize = 16_384;
/// The same error is passed on no more often, in case previous hops form a loop.
const ECHO: Duration = Duration::from_millis(400);

/// The objects of the PathErr that refuses a Path, or of the ResvErr that refuses a Resv.
pub(super) fn refusal(
    cx: &Context,
    peer: PeerId,
    message: &Message,
    code: ErrorCode,
) -> Vec<Object> {
    let of = |classes: &'static [Class]| {
        message.objects.iter().filter(|object| classes.contains(&object.class())).cloned()
    };
    let mut objects = Vec::from_iter(of(&[Class::Session]));
    let error = Object::ErrorSpec(ErrorSpec { node: cx.router_id, flags: 0, code });
    if message.kind == MessageType::Path {
        objects.push(error);
        objects.extend(of(&[Class::SenderTemplate, Class::SenderTspec, Class::SubLsp]));
    } else {
        objects.extend([Object::Hop(hop(cx, peer)), error]);
        objects.extend(of(&[Class::Style, Class::Flowspec, Class::FilterSpec, Class::SubLsp]));
    }
    objects
}

/// A message without what holds for one hop alone.
fn relayed(message: &Message) -> impl Iterator<Item = Object> {
    let objects = message.objects.iter().filter(|object| {
        !matches!(object.class(), Class::MessageId | Class::MessageIdAck)
            && object.handling() != Some(Handling::Ignore)
    });
    objects.cloned()
}

/// The unknown objects that are to be passed on, unless they are too many to keep.
fn forwarded(message: &Message) -> Vec<Object> {
    let fits = message.forwarded().map(Object::encoded_len).sum::<usize>() <= MAX_CARRIED_LEN;
    message.forwarded().filter(|_| fits).cloned().collect()
}

impl Rsvp {
    pub(super) fn receive(&mut self, cx: &mut Context, peer: PeerId, message: &Message) {
        let Err((why, code)) = self.take(cx, peer, message) else { return };
        debug!("a {} from {} is dropped: {}", message.kind, peer.address, why.description());
        self.shared.peers.count(why);
        let kind = match message.kind {
            MessageType::Path => MessageType::PathErr,
            MessageType::Resv => MessageType::ResvErr,
            _ => return,
        };
        if let Some(code) = code {
            let objects = refusal(cx, peer, message, code);
            self.shared.peers.refuse(cx, peer, kind, objects);
        }
    }

    fn take(&mut self, cx: &mut Context, peer: PeerId, message: &Message) -> Result<(), Refusal> {
        if let Some(code) = message.rejection() {
            return Err((Dropped::UnknownObject, Some(code)));
        }
        let id = *message.session().ok_or(MALFORMED)?;
        if message.kind == MessageType::Path {
            self.sessions.entry(id).or_insert_with(|| Session::new(id));
        }
        let (session, shared) = (self.sessions.get_mut(&id).ok_or(NO_STATE)?, &mut self.shared);
        let outcome = match message.kind {
            MessageType::Path => session.take_path(cx, shared, peer, message),
            MessageType::Resv => session.take_resv(cx, shared, peer, message),
            MessageType::PathTear => session.take_path_tear(shared, peer, message),
            MessageType::ResvTear => session.take_resv_tear(shared, peer, message),
            MessageType::PathErr => session.take_path_err(cx, shared, peer, message),
            MessageType::ResvErr => session.take_resv_err(cx, shared, peer, message),
            _ => Err(NO_STATE),
        };
        if !session.marked.is_empty() || session.is_outdated {
            self.stale.insert(id);
        }
        outcome
    }
}

/// Why a message is dropped, and the error that answers it.
type Refusal = (Dropped, Option<ErrorCode>);

const MALFORMED: Refusal = (Dropped::Malformed, None);
const NO_STATE: Refusal = (Dropped::NoState, Some(ErrorCode::NO_PATH));
const OVERTAKEN: Refusal = (Dropped::OutOfOrder, None);

impl Session {
    fn take_path(
        &mut self,
        cx: &Context,
        shared: &mut Shared,
        peer: PeerId,
        message: &Message,
    ) -> Result<(), Refusal> {
        let sender = *message.sender_template().ok_or(MALFORMED)?;
        let is_tree = matches!(self.id, SessionId::P2mp { .. });
        let has_leaves = !is_tree || !message.sub_lsps().is_empty();
        if sender.sub_group.is_some() != is_tree || !has_leaves || message.label_request().is_none()
        {
            return Err(MALFORMED);
        }
        let state = Heard::Path(self.id, sender);
        if is_overtaken(shared, peer, &state, message) {
            return Err(OVERTAKEN);
        }
        let group = self.groups.get(&sender);
        let old = group.and_then(|group| group.paths.iter().position(|it| it.peer() == Some(peer)));
        let replaced = group.zip(old).map_or(0, |(group, at)| group.paths[at].leaves.len());
        let is_crowded = group.is_none() && self.groups.len() >= MAX_GROUPS_IN_SESSION;
        let path = Path::read(cx, peer, self.id, sender, message).and_then(|path| {
            let fits = shared.sub_lsps - replaced + path.leaves.len() <= MAX_SUB_LSPS;
            (fits && !is_crowded).then_some(path).ok_or(OVER_LIMIT)
        });
        let mut path = path.map_err(|code| {
            self.forget(shared, peer, state);
            (if code == OVER_LIMIT { Dropped::OverLimit } else { Dropped::Refused }, Some(code))
        })?;
        let inbox = shared.peers.inbox(peer).ok_or(NO_STATE)?;
        let has_new_id = inbox.hold(cx.now, state, message);

        let group = self.groups.entry(sender).or_default();
        path.serial = old.map_or_else(|| shared.serial(), |at| group.paths[at].serial);
        let held = old.map(|at| &group.paths[at]);
        let is_changed = held != Some(&path);
        // A neighbour that says it all again may have lost our answer.
        let is_repeated = held.is_none_or(|held| held.admin == path.admin);
        if is_repeated && (is_changed || has_new_id) {
            if let Some(answered) = group.answered.as_ref().filter(|it| it.peer == peer) {
                shared.peers.repeat(peer, answered.said(self.id, sender));
            }
            for leg in group.legs.values_mut() {
                leg.is_told = false;
                self.marked.extend(leg.complaint.map(|_| sender));
            }
        }
        if is_changed {
            shared.sub_lsps = shared.sub_lsps - replaced + path.leaves.len();
            match old {
                Some(at) => group.paths[at] = path,
                None => group.paths.push(path),
            }
            self.marked.insert(sender);
        }
        Ok(())
    }

    fn take_path_tear(
        &mut self,
        shared: &mut Shared,
        peer: PeerId,
        message: &Message,
    ) -> Result<(), Refusal> {
        let sender = *message.sender_template().ok_or(MALFORMED)?;
        let state = Heard::Path(self.id, sender);
        let answered = self.groups.get_mut(&sender).ok_or(NO_STATE)?.answered.as_mut();
        let answered = answered.filter(|it| it.peer == peer);
        if is_overtaken(shared, peer, &state, message) {
            // The Path stays, but its sender dropped our Resv when it sent this.
            if let Some(answered) = answered {
                shared.peers.repeat(peer, answered.said(self.id, sender));
            }
            return Err(OVERTAKEN);
        }
        if let Some(answered) = answered {
            answered.is_torn = true;
        }
        self.forget(shared, peer, state);
        Ok(())
    }

    fn take_resv(
        &mut self,
        cx: &Context,
        shared: &mut Shared,
        peer: PeerId,
        message: &Message,
    ) -> Result<(), Refusal> {
        if !matches!(message.style(), Some(Style::FixedFilter | Style::SharedExplicit)) {
            return Err((Dropped::Refused, Some(ErrorCode::UNKNOWN_STYLE)));
        }
        // It is refused only if it is of no use at all, since one sender may have gone meanwhile.
        let mut outcome = Err(MALFORMED);
        for flow in message.flows() {
            let taken = self.take_flow(cx, shared, peer, message, &flow);
            outcome = outcome.or(taken);
        }
        outcome
    }

    fn take_flow(
        &mut self,
        cx: &Context,
        shared: &mut Shared,
        peer: PeerId,
        message: &Message,
        flow: &Flow,
    ) -> Result<(), Refusal> {
        let (id, label) = (self.id, flow.label.ok_or(MALFORMED)?);
        // RFC 7117 section 6.1: with a null label, a leaf could not tell whose the next one is.
        let is_null = [Label::IMPLICIT_NULL, Label::IPV4_EXPLICIT_NULL].contains(&label);
        let is_fit = !label.is_reserved() || is_null && flow.sender.sub_group.is_none();
        let mut outcome = Err((Dropped::NoState, Some(ErrorCode::NO_SENDER)));
        for leaf in self.named(peer, flow.sender, &flow.sub_lsps) {
            let state = Heard::Resv(id, flow.sender, leaf);
            let listed = flow.sub_lsps.iter().skip(1).find(|it| it.destination == leaf);
            let record = listed.map_or(flow.record_route, |it| it.secondary_record_route);
            let record = record.filter(|it| route::is_modest(it)).unwrap_or_default();
            if is_overtaken(shared, peer, &state, message) {
                outcome = outcome.or(Err(OVERTAKEN));
                continue;
            }
            // RFC 3209 section 4.4.4. A secondary route begins at its branch, which may be us.
            let mut passed =
                record.iter().skip(listed.iter().len()).filter_map(RecordedHop::address);
            if passed.any(|address| cx.is_own(address)) {
                outcome = outcome.or(Err((Dropped::Refused, None)));
                continue;
            }
            if !is_fit {
                let code = ErrorCode::UNACCEPTABLE_LABEL;
                let error = ErrorSpec { node: peer.address, flags: 0, code };
                self.forget(shared, peer, state);
                self.report(cx, shared, (flow.sender, leaf), error, Vec::new());
                outcome = Err((Dropped::Refused, Some(code)));
                continue;
            }
            let (sender, group) = self.group_sent_as(flow.sender).ok_or(NO_STATE)?;
            let leg = group.legs.get_mut(&leaf).ok_or(NO_STATE)?;
            shared.peers.inbox(peer).ok_or(NO_STATE)?.hold(cx.now, state, message);
            let same = leg.reservation.as_ref().filter(|old| old.label == label);
            let reservation = Some(Reservation {
                label,
                record: record.to_vec(),
                admin: message.admin_status().copied(),
                max_packet_size: flow.flowspec.map(|it| it.max_packet_size).filter(|it| *it > 0),
                carried: forwarded(message),
                serial: same.map_or_else(|| shared.serial(), |old| old.serial),
            });
            if leg.reservation != reservation {
                (leg.reservation, leg.report) = (reservation, None);
                self.marked.insert(sender);
            }
            outcome = Ok(());
        }
        outcome
    }

    fn take_resv_tear(
        &mut self,
        shared: &mut Shared,
        peer: PeerId,
        message: &Message,
    ) -> Result<(), Refusal> {
        let mut outcome = Err(NO_STATE);
        for flow in message.flows() {
            for leaf in self.named(peer, flow.sender, &flow.sub_lsps) {
                let state = Heard::Resv(self.id, flow.sender, leaf);
                if !is_overtaken(shared, peer, &state, message) {
                    self.forget(shared, peer, state);
                }
                outcome = Ok(());
            }
        }
        outcome
    }

    fn take_path_err(
        &mut self,
        cx: &Context,
        shared: &mut Shared,
        peer: PeerId,
        message: &Message,
    ) -> Result<(), Refusal> {
        let (&sent, &error) =
            message.sender_template().zip(message.error_spec()).ok_or(MALFORMED)?;
        let leaves = self.named(peer, sent, &message.sub_lsps());
        for &leaf in &leaves {
            let state = Heard::Resv(self.id, sent, leaf);
            if is_overtaken(shared, peer, &state, message) {
                continue;
            }
            if error.flags & ErrorSpec::PATH_STATE_REMOVED != 0 {
                self.forget(shared, peer, state);
            }
            self.report(cx, shared, (sent, leaf), error, forwarded(message));
        }
        if leaves.is_empty() { Err(NO_STATE) } else { Ok(()) }
    }

    /// Notes an error from further on, and passes it towards the ingress.
    fn report(
        &mut self,
        cx: &Context,
        shared: &mut Shared,
        (sent, leaf): (Sender, Ipv4Addr),
        error: ErrorSpec,
        forwarded: Vec<Object>,
    ) {
        // Our own state stays (RFC 4875 section 11.3).
        let error = ErrorSpec { flags: error.flags & !ErrorSpec::PATH_STATE_REMOVED, ..error };
        let id = self.id;
        let Some((sender, group)) = self.group_sent_as(sent) else { return };
        let Some((path, leg)) = group.paths.last().zip(group.legs.get_mut(&leaf)) else { return };
        if error.code.code != ErrorCode::NOTIFY {
            leg.report = Some(error);
        }
        if leg.last_relayed.is_some_and(|(last, at)| last == error && cx.now < at + ECHO) {
            return;
        }
        leg.last_relayed = Some((error, cx.now));
        if let Some(peer) = path.peer() {
            let mut objects = path.error(id, sender, leaf, error);
            objects.splice(2..2, forwarded);
            shared.peers.send(peer, MessageType::PathErr, objects);
        } else if let Some(ingress) = &mut self.ingress
            && [BETTER_PATH, ErrorCode::LOCALLY_REPAIRED].contains(&error.code)
        {
            ingress.handle_better_path(cx.now, sender.lsp_id);
            self.is_outdated = true;
        }
    }

    /// It goes on to the next hops whose reservations it is about (RFC 2205 section 3.1.8).
    fn take_resv_err(
        &mut self,
        cx: &mut Context,
        shared: &mut Shared,
        peer: PeerId,
        message: &Message,
    ) -> Result<(), Refusal> {
        let flow = message.flows().into_iter().next().ok_or(MALFORMED)?;
        let group = self.groups.get(&flow.sender);
        let group = group.filter(|it| it.answered.as_ref().is_some_and(|it| it.peer == peer));
        for &(to, sent) in &group.ok_or(NO_STATE)?.sent {
            let objects = relayed(message).map(|object| match object {
                Object::Hop(_) => Object::Hop(hop(cx, to)),
                Object::FilterSpec(sender) if sender == flow.sender => Object::FilterSpec(sent),
                other => other,
            });
            let objects = objects.collect();
            shared.peers.refuse(cx, to, MessageType::ResvErr, objects);
        }
        Ok(())
    }

    /// The leaves that a next hop means, of those that it was sent: all, if it lists none.
    fn named(&mut self, peer: PeerId, sent: Sender, listed: &[SubLsp]) -> Vec<Ipv4Addr> {
        let Some((_, group)) = self.group_sent_as(sent) else { return Vec::new() };
        let is_listed = |leaf| listed.is_empty() || listed.iter().any(|it| it.destination == leaf);
        let theirs = group.legs.iter().filter(|(_, leg)| leg.way == Way::Onward(peer, sent));
        theirs.map(|(leaf, _)| *leaf).filter(|leaf| is_listed(*leaf)).collect()
    }
}

fn is_overtaken(shared: &mut Shared, peer: PeerId, state: &Heard, message: &Message) -> bool {
    shared.peers.inbox(peer).is_some_and(|inbox| inbox.is_overtaken(state, message))
}
