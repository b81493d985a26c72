//! Brings one pseudowire in line with what is wanted, what the peer has said and what the
//! dataplane has.

use std::collections::BTreeMap;
use std::mem;
use std::time::{Duration, Instant};

use softpe_wire::Label;
use softpe_wire::ldp::{Fec, Message, Notification, PwStatus, Request, StatusCode, Unmapping};
use tracing::warn;

use super::offer::{Encapsulation, Mismatch, Offer};
use super::report::Why;
use super::{Dataplane, Local, Progress, Pseudowire, Remote, Shared, Standing, fec};
use crate::config::{LdpPseudowire, PwId};
use crate::ldp::PeerId;
use crate::ldp::peers::Peers;
use crate::node::Context;

/// How long a peer has to answer with its control word preference. It may not have the pseudowire.
const PATIENCE: Duration = Duration::from_secs(5);
/// A pseudowire earns a label in this time, and may save up so many. Freed labels are held back,
/// so a peer that kept on negotiating could otherwise drain the pool.
const LABEL_INTERVAL: Duration = Duration::from_secs(2);
const LABEL_BURST: u32 = 16;

pub(super) struct Turn<'a> {
    pub cx: &'a mut Context,
    pub peers: &'a mut Peers,
    pub shared: &'a mut Shared,
    /// `None` without a session.
    pub mappings: Option<&'a mut BTreeMap<PwId, Remote>>,
    pub pw: &'a mut Pseudowire,
    pub peer: PeerId,
    pub id: PwId,
}

impl Turn<'_> {
    /// `is_stood_in_for` says that the service's standby takes frames.
    pub fn take(&mut self, is_stood_in_for: bool) {
        let (fault, agreed) = (self.fault(), self.negotiate());
        let was_refused = matches!(self.pw.why, Some(Why::Full(_)));
        self.pw.why = self.hindrance(fault, agreed);
        let binding = self.pw.binding(self.remote(), agreed.ok(), is_stood_in_for);
        let inserted = self.cx.model.insert(binding);
        if let Err(full) = inserted {
            if !was_refused {
                warn!("pw {} in {} is down: {full}", self.peer, self.pw.wanted.vpls);
            }
            self.pw.why = Some(Why::Full(full));
        }
        self.install(agreed.is_ok() && fault.is_none() && inserted == Ok(true));
        self.tell(fault);
    }

    pub fn change(&mut self, new: LdpPseudowire) {
        let old = &self.pw.wanted;
        let [before, after] = [old, &new].map(|wanted| Offer::new(wanted, None));
        if before.without_role() != after.without_role() || old.vpls != new.vpls {
            self.start_over();
            self.pw.progress.is_renegotiating |= before.control_word != after.control_word;
        } else if before != after {
            // RFC 7796 section 6.1: what was released as leaf to leaf may be of use now.
            if self.remote().is_some_and(|remote| remote.standing == Standing::Refused) {
                self.give_up_remote(Standing::Returned, None);
                self.pw.progress.must_request = true;
            }
            self.pw.progress.declined = None;
            if let Some(local) = &mut self.pw.progress.local {
                local.offer.e_tree = after.e_tree;
            }
        }
        self.pw.wanted = new;
    }

    /// Gives up both labels, as RFC 8077 section 7.3 does for the control word.
    pub fn start_over(&mut self) {
        if let Some((local, holders)) = self.withdraw(None) {
            self.shared.withdrawn.retire(self.cx, self.peers, &self.id, local.label, &holders);
        }
        self.give_up_remote(Standing::Returned, None);
        let Progress { request, is_renegotiating, .. } = self.pw.progress;
        let is_on = self.mappings.is_some();
        self.pw.progress =
            Progress { request, is_renegotiating, must_request: is_on, ..Progress::default() };
    }

    /// The peer has released our label of its own accord.
    pub fn handle_release(&mut self, status: Option<StatusCode>) {
        match self.pw.progress.local.take_if(|local| local.advertised == 1) {
            Some(local) => {
                self.cx.labels.free(local.label, self.cx.now);
                self.pw.progress.declined = Some(status);
            }
            // The release may have crossed a later mapping, so that the peer has the label again.
            None => self.replace(None),
        }
    }

    fn remote(&self) -> Option<Remote> {
        self.mappings
            .as_ref()?
            .get(&self.id)
            .copied()
            .filter(|it| it.standing != Standing::Returned)
    }

    /// Releases the peer's label, unless that has been done.
    fn give_up_remote(&mut self, standing: Standing, status: Option<StatusCode>) {
        let Some(remote) = self.mappings.as_mut().and_then(|all| all.get_mut(&self.id)) else {
            return;
        };
        if mem::replace(&mut remote.standing, standing) == Standing::Held {
            self.peers
                .send(self.peer, &remote.release(self.id, [self.peer, self.cx.router_id], status));
        }
    }

    /// What keeps this end from forwarding, whatever the peer says.
    fn fault(&self) -> Option<PwStatus> {
        let (model, wanted) = (&self.cx.model, &self.pw.wanted);
        if wanted.standby && model.has_other_pseudowire_up(&wanted.vpls, self.peer) {
            return Some(PwStatus::STANDBY);
        }
        (!model.reaches(self.peer)).then_some(PwStatus::PSN_TRANSMIT_FAULT)
    }

    fn negotiate(&mut self) -> Result<Encapsulation, Why> {
        if self.mappings.is_none() {
            self.pw.progress = Progress::default();
            return Err(Why::NoSession);
        }
        if let Some(remote) = self.remote() {
            self.pw.progress.withdraws_on_fault = remote.status.is_none();
        }
        self.revise();
        if self.shared.withdrawn.is_owed(self.peer, &self.id) {
            return Err(Why::Unreleased);
        }
        self.request();
        let remote = self.remote();
        let offer = match &self.pw.progress.local {
            Some(local) => local.offer,
            None => Offer::new(&self.pw.wanted, remote.as_ref().map(|remote| &remote.offer)),
        };
        let agreed = remote.ok_or(Why::Unmapped).and_then(|remote| self.judge(&offer, remote));
        let bound = self.bind(offer, remote.is_some());
        let agreed = match (agreed, bound) {
            (Err(why), Err(Why::Declined(None))) => Err(why),
            // The peer may only be waiting for our label.
            (Ok(_) | Err(Why::Unmapped | Why::Mismatch(Mismatch::ControlWord)), Err(why)) => {
                Err(why)
            }
            (agreed, _) => agreed,
        }?;
        self.pw.progress.local.iter_mut().for_each(|local| local.encapsulation = Some(agreed));
        Ok(agreed)
    }

    /// Withdraws our label if it no longer suits what the peer has said.
    fn revise(&mut self) {
        let Some(local) = &self.pw.progress.local else { return };
        if self.pw.progress.withdraws_on_fault && self.fault().is_some() {
            return self.replace(None);
        }
        let Some(Remote { offer: theirs, .. }) = self.remote() else { return };
        let ideal = Offer::new(&self.pw.wanted, Some(&theirs));
        let agreed = local.offer.agree(&theirs, &self.pw.wanted, self.cx.router_id).ok();
        let is_retyped = ideal.pw_type != local.offer.pw_type;
        if local.offer.control_word && !theirs.control_word {
            self.replace(Some(StatusCode::WrongCBit));
        } else if is_retyped && theirs.e_tree.is_none() {
            self.replace(None);
        } else if is_retyped || agreed.zip(local.encapsulation).is_some_and(|(a, b)| a != b) {
            self.start_over();
        }
    }

    fn request(&mut self) {
        let progress = &mut self.pw.progress;
        if !mem::take(&mut progress.must_request) {
            return;
        }
        if mem::take(&mut progress.is_renegotiating) {
            progress.patience = Some(self.cx.now + PATIENCE);
        }
        if self.remote().is_none() {
            let offer = Offer::new(&self.pw.wanted, None);
            let fec = fec::element(self.id, &offer, 0, [self.peer, self.cx.router_id]);
            self.peers.send(self.peer, &Message::LabelRequest(Request::new(fec)));
        }
    }

    /// Releases the peer's label where the RFCs say so.
    fn judge(&mut self, offer: &Offer, remote: Remote) -> Result<Encapsulation, Why> {
        let agreed = offer.agree(&remote.offer, &self.pw.wanted, self.cx.router_id);
        let (why, status) = match agreed {
            _ if remote.label.is_reserved() => {
                (Why::Reserved(remote.label), Some(StatusCode::GenericMisconfiguration))
            }
            Ok(_) if remote.standing == Standing::Refused => (Why::Unmapped, None),
            Ok(agreed) => return Ok(agreed),
            Err(mismatch) => (Why::Mismatch(mismatch), mismatch.release()),
        };
        if status.is_some() {
            self.give_up_remote(Standing::Refused, status);
        }
        Err(why)
    }

    /// Takes a label, if it has none and the time has come.
    fn bind(&mut self, offer: Offer, has_heard: bool) -> Result<(), Why> {
        let (progress, now) = (&self.pw.progress, self.cx.now);
        if progress.local.is_some() {
            return Ok(());
        }
        if let Some(status) = progress.declined {
            return Err(Why::Declined(status));
        }
        if let Some(fault) = self.fault().filter(|_| progress.withdraws_on_fault) {
            return Err(Why::Withheld(fault));
        }
        if !self.shared.vlans.are_applied(&self.pw.wanted.vpls) {
            return Err(Why::Retagging);
        }
        // If both ends renegotiate at once, each has the other's request to answer.
        let patience = progress.patience.filter(|_| !has_heard && progress.request.is_none());
        self.wait(patience, Why::Unmapped)?;
        let indebted_until = self.pw.indebted_until.max(now) + LABEL_INTERVAL;
        self.wait(indebted_until.checked_sub(LABEL_INTERVAL * LABEL_BURST), Why::Damped)?;
        let label = self.cx.labels.allocate(now);
        if let Some(request) = self.pw.progress.request.take_if(|_| label.is_err()) {
            self.peers.refuse(self.peer, request, StatusCode::NoLabelResources);
        }
        let label = label.map_err(Why::Starved)?;
        self.pw.indebted_until = indebted_until;
        let (advertised, told, encapsulation) = Default::default();
        let dataplane = Dataplane::Lacks;
        self.pw.progress.local =
            Some(Local { label, offer, advertised, told, encapsulation, dataplane });
        Ok(())
    }

    fn wait(&mut self, until: Option<Instant>, why: Why) -> Result<(), Why> {
        let Some(until) = until.filter(|until| self.cx.now < *until) else { return Ok(()) };
        self.shared.timers.set((self.peer, self.id), until);
        Err(why)
    }

    /// Why it may not send.
    fn hindrance(
        &self,
        fault: Option<PwStatus>,
        agreed: Result<Encapsulation, Why>,
    ) -> Option<Why> {
        let theirs = self.remote().and_then(|remote| remote.status).unwrap_or_default();
        let local = self.pw.progress.local.as_ref();
        let is_installed = local.is_some_and(|local| local.dataplane == Dataplane::Has);
        match agreed {
            Err(why) => Some(why),
            Ok(_) if fault == Some(PwStatus::STANDBY) => Some(Why::Standby),
            Ok(_) if !theirs.is_forwarding() => Some(Why::Reported(theirs)),
            Ok(_) => (fault.is_some() || !is_installed).then_some(Why::Installing),
        }
    }

    fn install(&mut self, is_ready: bool) {
        let Some(local) = &mut self.pw.progress.local else { return };
        if !is_ready {
            local.dataplane = Dataplane::Lacks;
        } else if local.dataplane == Dataplane::Lacks {
            self.shared.serial += 1;
            local.dataplane = Dataplane::Awaited(self.shared.serial);
            self.shared.installing.push(self.cx, ((self.peer, self.id), self.shared.serial));
        }
    }

    /// Sends the mapping or the status, if the peer lacks it.
    fn tell(&mut self, fault: Option<PwStatus>) {
        let Progress { local: Some(local), request, withdraws_on_fault, .. } =
            &mut self.pw.progress
        else {
            return;
        };
        let status = match local.dataplane {
            // To such a peer, a mapping says that we forward.
            Dataplane::Awaited(_) if *withdraws_on_fault => return,
            Dataplane::Has => PwStatus::FORWARDING,
            _ => fault.unwrap_or(PwStatus::NOT_FORWARDING),
        };
        let fec = || fec::element(self.id, &local.offer, 0, [self.cx.router_id, self.peer]);
        let message = match local.told.replace((local.offer, status)) {
            Some((offer, told)) if offer == local.offer && request.is_none() => {
                if told == status || *withdraws_on_fault {
                    local.told = Some((offer, told));
                    return;
                }
                Message::Notification(Notification::pw_status(fec(), status))
            }
            _ => {
                let mut mapping = fec::mapping(fec(), &local.offer, local.label);
                mapping.parameters.pw_status = Some(status);
                mapping.parameters.request_id = request.take();
                local.advertised = local.advertised.saturating_add(1);
                Message::LabelMapping(mapping)
            }
        };
        self.peers.send(self.peer, &message);
    }

    /// Withdraws our label, so that another can follow at once.
    fn replace(&mut self, status: Option<StatusCode>) {
        if let Some((local, holders)) = self.withdraw(status) {
            self.shared.replaced.retire(self.cx, self.peers, &self.id, local.label, &holders);
        }
    }

    /// Returns our label, and the peer if that has it.
    fn withdraw(&mut self, status: Option<StatusCode>) -> Option<(Local, Vec<PeerId>)> {
        let local = self.pw.progress.local.take()?;
        if local.advertised == 0 {
            return Some((local, Vec::new()));
        }
        let fec = fec::element(self.id, &local.offer, 0, [self.cx.router_id, self.peer]);
        self.peers.send(self.peer, &Message::LabelWithdraw(unmapping(fec, local.label, status)));
        Some((local, vec![self.peer]))
    }
}

impl Remote {
    pub(super) fn release(&self, id: PwId, ends: fec::Ends, status: Option<StatusCode>) -> Message {
        let fec = fec::element(id, &self.offer, self.group, ends);
        Message::LabelRelease(unmapping(fec, self.label, status))
    }
}

fn unmapping(fec: Fec, label: Label, status: Option<StatusCode>) -> Unmapping {
    let mut unmapping = Unmapping::new(fec, Some(label));
    unmapping.parameters.status = status.map(Into::into);
    unmapping
}
