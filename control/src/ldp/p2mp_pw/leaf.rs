//! The P2MP pseudowires that arrive here.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::Instant;

use softpe_channel::ContextLabel;
use softpe_wire::Label;
use softpe_wire::ldp::{
    self as wire, Fec, Message, P2mpPwFec, Parameters, PwStatus, Request, StatusCode, Unmapping,
};
use tracing::warn;

use super::fec::{self, Named, Sai};
use super::mapping::{Mapping, Why};
use crate::config::{PwId, Signalling};
use crate::ldp::peers::Peers;
use crate::ldp::{PeerId, view};
use crate::model::binding::Name;
use crate::model::view::State;
use crate::node::tunnels::TunnelId;
use crate::node::{Awaiting, Context, Timers};

/// A root that maps more loses its session. So does one that is owed three times as many answers.
const MAX_MAPPINGS: usize = 20_000;

type Key = (PeerId, Sai);

#[derive(Default)]
pub(super) struct Leaf {
    /// The service and the MTU of each ordinary pseudowire.
    services: BTreeMap<(PeerId, PwId), (Name, u16)>,
    /// The labels that static entries receive.
    fixed: BTreeSet<ContextLabel>,
    has_rsvp: bool,
    sessions: BTreeMap<PeerId, Session>,
    by_service: BTreeMap<Name, BTreeSet<Key>>,
    stale: BTreeSet<Key>,
    stale_tunnels: BTreeSet<TunnelId>,
    /// With the serial of the session that each is for.
    answers: Awaiting<(PeerId, u64, Message)>,
    handovers: Timers<Key>,
    serial: u64,
}

#[derive(Default)]
struct Session {
    serial: u64,
    mappings: BTreeMap<Sai, Mapping>,
    labels: BTreeMap<Label, BTreeSet<Sai>>,
    answers: usize,
}

/// What happens.
impl Leaf {
    pub fn configure(&mut self, cx: &mut Context, signalling: &Signalling) {
        self.has_rsvp = signalling.rsvp.is_some();
        let pws = signalling.ldp_pseudowires.values();
        self.services = pws.map(|pw| ((pw.peer, pw.id), (pw.vpls.clone(), pw.mtu))).collect();
        let old = mem::replace(&mut self.fixed, cx.model.configured_context_labels().collect());
        for label in old.union(&self.fixed) {
            self.dispute(cx, *label);
        }
        self.by_service.clear();
        let all = self
            .sessions
            .iter()
            .flat_map(|(root, session)| session.mappings.keys().map(|sai| (*root, sai.clone())));
        for key in Vec::from_iter(all) {
            self.list(key);
        }
    }

    pub fn touch(&mut self, vpls: &Name) {
        self.stale.extend(self.by_service.get(vpls).into_iter().flatten().cloned());
    }

    pub fn handle_tunnel(&mut self, id: &TunnelId) {
        self.stale_tunnels.insert(id.clone());
    }

    pub fn handle_session_up(&mut self, peer: PeerId) {
        self.serial += 1;
        self.sessions.insert(peer, Session { serial: self.serial, ..Session::default() });
    }

    pub fn handle_session_down(&mut self, cx: &mut Context, peer: PeerId) {
        for sai in self.named(peer, &Named::new(&Fec::Wildcard, None), None) {
            self.forget(cx, (peer, sai));
        }
        self.sessions.remove(&peer);
    }

    pub fn learn(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        root: PeerId,
        fec: &P2mpPwFec,
        message: &wire::Mapping,
    ) {
        let (key, new) = ((root, Sai::of(fec)), Mapping::new(fec, message));
        let old = self.sessions.get_mut(&root).and_then(|it| it.mappings.get_mut(&key.1));
        match old {
            Some(old)
                if (&old.fec, old.label, &old.interface) == (fec, new.label, &new.interface) =>
            {
                old.service = old.asked.take().or(old.service.take());
                old.turns.hear_again(message.parameters.pw_status);
                self.stale.insert(key);
                return;
            }
            Some(old) if old.label != new.label => {
                let release = Unmapping::new(Fec::P2mpPw(old.fec.clone()), Some(old.label));
                self.answer(cx, peers, root, Message::LabelRelease(release));
            }
            _ => {}
        }
        self.forget(cx, key.clone());
        let Some(session) = self.sessions.get_mut(&root) else { return };
        let rivals = session.labels.entry(new.label).or_default();
        self.stale.extend(rivals.first().map(|sai| (root, sai.clone())));
        rivals.insert(key.1.clone());
        session.mappings.insert(key.1.clone(), new);
        if session.mappings.len() > MAX_MAPPINGS {
            let why = format!("it has mapped more than {MAX_MAPPINGS} P2MP pseudowires");
            peers.close(cx, root, StatusCode::Shutdown, why);
        }
        self.dispute(cx, ContextLabel { root, label: message.label });
        self.list(key);
    }

    pub fn handle_withdraw(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        root: PeerId,
        fec: &Fec,
        withdraw: &Unmapping,
    ) {
        let Unmapping { label, parameters: Parameters { pw_group_id, .. }, .. } = *withdraw;
        if !fec::is_downstream(fec) {
            for sai in self.named(root, &Named::new(fec, pw_group_id), label) {
                self.forget(cx, (root, sai));
            }
        }
        if *fec != Fec::Wildcard {
            let parameters = Parameters { pw_group_id, ..Parameters::default() };
            let release = Unmapping { fecs: vec![fec.clone()], label, parameters };
            self.answer(cx, peers, root, Message::LabelRelease(release));
        }
    }

    pub fn handle_status(&mut self, root: PeerId, named: &Named, status: PwStatus) {
        for sai in self.named(root, named, None) {
            let mapping = self.sessions.get_mut(&root).and_then(|it| it.mappings.get_mut(&sai));
            mapping.into_iter().for_each(|mapping| mapping.turns.hear(status));
            self.stale.insert((root, sai));
        }
    }

    fn named(&self, root: PeerId, named: &Named, label: Option<Label>) -> Vec<Sai> {
        let Some(Session { mappings, .. }) = self.sessions.get(&root) else { return Vec::new() };
        let some = match named {
            Named::One(sai) => mappings.range(sai..=sai),
            Named::Several { .. } => mappings.range::<Sai, _>(..),
        };
        let some = some.filter(|(_, it)| label.is_none_or(|label| label == it.label));
        some.filter(|(_, it)| named.includes(&it.fec, it.group)).map(|it| it.0.clone()).collect()
    }

    fn service(&self, (root, sai): &Key) -> Option<(Name, u16)> {
        self.services.get(&(*root, sai.pw_id()?)).cloned()
    }

    fn list(&mut self, key: Key) {
        if let Some((vpls, _)) = self.service(&key) {
            self.by_service.entry(vpls).or_default().insert(key.clone());
        }
        self.stale.insert(key);
    }

    fn forget(&mut self, cx: &mut Context, key: Key) {
        let (root, sai) = (key.0, &key.1);
        let Some(session) = self.sessions.get_mut(&root) else { return };
        let Some(mut mapping) = session.mappings.remove(sai) else { return };
        mapping.uninstall(cx);
        mapping.join(cx, None);
        let rivals = session.labels.entry(mapping.label).or_default();
        rivals.remove(sai);
        match rivals.first() {
            Some(rival) => _ = self.stale.insert((root, rival.clone())),
            None => _ = session.labels.remove(&mapping.label),
        }
        self.dispute(cx, ContextLabel { root, label: mapping.label });
        self.handovers.cancel(&key);
        self.service(&key).and_then(|(vpls, _)| Some(self.by_service.get_mut(&vpls)?.remove(&key)));
    }

    /// A root has one label space, so a static entry for a label that it signals is a mistake.
    fn dispute(&self, cx: &mut Context, at: ContextLabel) {
        let is_mapped =
            self.sessions.get(&at.root).is_some_and(|it| it.labels.contains_key(&at.label));
        cx.model.set_disputed(at, is_mapped && self.fixed.contains(&at));
    }

    /// Sends a message once the dataplane has caught up, and in order.
    fn answer(&mut self, cx: &mut Context, peers: &mut Peers, root: PeerId, message: Message) {
        let Some(session) = self.sessions.get_mut(&root) else { return };
        session.answers += 1;
        self.answers.push(cx, (root, session.serial, message));
        if session.answers > 3 * MAX_MAPPINGS {
            let why = "it changes P2MP pseudowires faster than the dataplane can follow";
            peers.close(cx, root, StatusCode::Shutdown, why.into());
        }
    }
}

/// What comes of it.
impl Leaf {
    pub fn advance(&mut self, cx: &mut Context, peers: &mut Peers) {
        while let Some((root, serial, message)) = self.answers.pop(cx) {
            if let Some(session) = self.sessions.get_mut(&root).filter(|it| it.serial == serial) {
                session.answers -= 1;
                peers.send(root, &message);
            }
        }
        self.stale.extend(std::iter::from_fn(|| self.handovers.pop(cx.now)));
        let tunnels = mem::take(&mut self.stale_tunnels);
        let roots: BTreeSet<_> = tunnels.iter().filter_map(TunnelId::root).collect();
        for (root, session) in roots.iter().filter_map(|root| self.sessions.get_key_value(root)) {
            let on = session.mappings.iter().filter(|(_, it)| it.is_on(|id| tunnels.contains(id)));
            self.stale.extend(on.map(|(sai, _)| (*root, sai.clone())));
        }
        for key in mem::take(&mut self.stale) {
            for message in self.follow(cx, &key).into_iter().flatten() {
                self.answer(cx, peers, key.0, message);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.handovers.next()
    }

    /// Joins or leaves, installs or removes, and returns what the root is to be told.
    fn follow(&mut self, cx: &mut Context, key @ &(root, ref sai): &Key) -> Option<Vec<Message>> {
        let service = self.service(key);
        let Session { mappings, labels, .. } = self.sessions.get_mut(&root)?;
        let (mapping, mut messages) = (mappings.get_mut(sai)?, Vec::new());
        let label = mapping.label;
        let accepted = service.ok_or(Why::Unwanted).and_then(|(vpls, mtu)| {
            if *mapping.service.get_or_insert_with(|| vpls.clone()) != vpls {
                if mapping.asked.is_none() {
                    let request = Request::new(Fec::P2mpPw(mapping.fec.clone()));
                    messages.push(Message::LabelRequest(request));
                    mapping.asked = Some(vpls);
                }
                return Err(Why::Reassigned);
            }
            if labels[&label].len() > 1 || self.fixed.contains(&ContextLabel { root, label }) {
                return Err(Why::Disputed);
            }
            let pw = cx.model.pseudowire(&vpls, root);
            let pw = pw.filter(|pw| pw.hold().is_none_or(|hold| hold.receives));
            mapping.accept(pw.ok_or(Why::NoPseudowire)?, mtu, self.has_rsvp)
        });
        mapping.join(cx, accepted.as_ref().ok());
        let ready =
            accepted.and_then(|id| cx.tunnels.is_attached(&id).then_some(()).ok_or(Why::Detached));
        let status = ready.map_or_else(Why::status, |()| Some(PwStatus::FORWARDING));
        if let Some(status) = status.filter(|status| mapping.turns.report(cx.now, *status)) {
            messages.push(mapping.status(status));
        }
        let why = ready.and(mapping.turns.check(cx.now)).err();
        match why {
            None => mapping.install(cx, root),
            Some(_) => mapping.uninstall(cx),
        }
        if let Some(end) = mapping.turns.not_before {
            self.handovers.set(key.clone(), end);
        }
        if mem::replace(&mut mapping.why, why) != why
            && let Some((why, vpls)) = why.zip(mapping.service.as_ref())
            && why != Why::NoPseudowire
            && (status == Some(PwStatus::NOT_FORWARDING) || why == Why::Unjoinable)
        {
            warn!("the P2MP pseudowire from {root} in {vpls} is refused: {why}");
        }
        Some(messages)
    }

    pub fn view(&self) -> impl Iterator<Item = view::Binding> {
        let all = self.sessions.iter().flat_map(|(root, session)| {
            session.mappings.iter().map(move |(sai, mapping)| (*root, sai, mapping))
        });
        all.map(|(root, sai, Mapping { label, why, .. })| view::Binding {
            fec: match sai.pw_id() {
                Some(id) => format!("p2mp {id} from {root}"),
                None => format!("p2mp pseudowire from {root}"),
            },
            kind: view::FecKind::P2mpPseudowire,
            state: if why.is_none() { State::Up } else { State::Down },
            reason: why.map(|why| why.to_string()),
            local_label: None,
            remote: vec![view::Remote { peer: root, label: *label, in_use: why.is_none() }],
        })
    }
}
