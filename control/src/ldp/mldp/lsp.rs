//! One LSP, and how it is brought in line with routes, peers and users (RFC 6388 section 2.4).

use std::collections::{BTreeMap, BTreeSet};

use softpe_wire::Label;
use softpe_wire::ldp::{
    Fec, Mapping, Message, MessageId, Notification, P2mpFec, StatusCode, Unmapping,
};

use super::path::{self, Detached};
use super::{MAX_MAPPINGS, Mldp, recursion};
use crate::ldp::PeerId;
use crate::ldp::peers::Peers;
use crate::model::Key;
use crate::model::binding::{Binding, Hop, Name, Signal, Signalled, Tree};
use crate::node::Context;
use crate::node::tunnels::TunnelId;

pub(super) struct Lsp {
    /// In the model.
    pub name: Name,
    /// By peer, and by what that peer calls the LSP.
    pub downstream: BTreeMap<(PeerId, P2mpFec), Downstream>,
    /// Those of `downstream` that are in the model.
    pub branches: BTreeSet<PeerId>,
    pub upstream: Option<Upstream>,
    pub fault: Option<Detached>,
}

pub(super) struct Downstream {
    pub label: Label,
    pub is_told_cut_off: bool,
}

pub(super) struct Upstream {
    pub peer: PeerId,
    /// What it knows the LSP by.
    pub name: P2mpFec,
    pub label: Label,
    pub progress: Progress,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Progress {
    /// The dataplane has yet to get the label. The number tells one wait from the next.
    Installing(u64),
    Advertised,
    /// The peer has the label, and says that it does not reach the root.
    CutOff,
    /// The peer would not have it.
    Released,
}

impl Upstream {
    pub fn advertise(&mut self, peers: &mut Peers, request: Option<MessageId>) {
        let mut mapping = Mapping::new(Fec::P2mp(self.name.clone()), self.label);
        mapping.parameters.request_id = request;
        peers.send(self.peer, &Message::LabelMapping(mapping));
        self.progress = Progress::Advertised;
    }

    fn is_held(&self) -> bool {
        matches!(self.progress, Progress::Advertised | Progress::CutOff)
    }

    fn fault(&self) -> Option<Detached> {
        match self.progress {
            Progress::Installing(_) | Progress::Advertised => None,
            Progress::CutOff => Some(Detached::CutOff(self.peer)),
            Progress::Released => Some(Detached::Released(self.peer)),
        }
    }
}

impl Lsp {
    pub fn new(cx: &Context, fec: &P2mpFec) -> Self {
        let (downstream, branches, upstream, fault) = Default::default();
        let name = cx.tunnels.name(&TunnelId::Mldp(fec.clone()));
        Self { name, downstream, branches, upstream, fault }
    }

    /// Our label, if this peer has it.
    pub fn held_by(&mut self, peer: PeerId) -> Option<&mut Upstream> {
        self.upstream.as_mut().filter(|upstream| upstream.peer == peer && upstream.is_held())
    }

    /// Tells each downstream peer when it ceases to be fed from the root, and when it is again.
    fn tell_downstream(&mut self, peers: &mut Peers) {
        for ((peer, fec), downstream) in &mut self.downstream {
            let is_cut_off = self.fault.is_some() || !self.branches.contains(peer);
            if std::mem::replace(&mut downstream.is_told_cut_off, is_cut_off) != is_cut_off {
                let code = if is_cut_off { StatusCode::NoRoute } else { StatusCode::Success };
                let news = Notification {
                    fecs: vec![Fec::P2mp(fec.clone())],
                    extended_status: Some(downstream.label.get()),
                    ..Notification::new(code)
                };
                peers.send(*peer, &Message::Notification(news));
            }
        }
    }
}

impl Mldp {
    /// `installed` are the waits for the dataplane that have just ended.
    pub(super) fn follow(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        fec: &P2mpFec,
        installed: &BTreeSet<u64>,
    ) {
        let id = TunnelId::Mldp(fec.clone());
        let mut lsp = self.lsps.remove(fec).unwrap_or_else(|| Lsp::new(cx, fec));
        let (starts_here, is_leaf) = (fec.root == cx.router_id, cx.tunnels.is_joined(&id));
        let chosen = (!starts_here).then(|| path::upstream(cx, peers, fec));
        // RFC 6388 section 2.4.1.4: a mapping from the upstream router is kept, and not installed.
        let name = recursion::upstream_name(cx, fec);
        let branches = lsp
            .downstream
            .iter()
            .filter(|((peer, by), _)| chosen != Some(Ok(*peer)) || *by != name);
        let branches: Vec<(PeerId, Hop)> = branches
            .filter_map(|((peer, _), it)| {
                Some((*peer, path::branch(cx, peers, fec, *peer, it.label)?))
            })
            .collect();
        let is_needed = is_leaf || !branches.is_empty();
        let wanted =
            chosen.map(|it| it.and_then(|it| is_needed.then_some(it).ok_or(Detached::Idle)));

        // Section 2.4.3. One commit takes the old label and brings the new, so no frame comes twice.
        if let Some(old) =
            lsp.upstream.take_if(|old| wanted != Some(Ok(old.peer)) || old.name != name)
        {
            self.withdraw(cx, peers, &old);
        }
        if let Some(Detached::Crowded(peer)) = lsp.fault {
            self.quotas.entry(peer).and_modify(|quota| _ = quota.waiting.remove(fec));
        }
        let attach = |peer| self.attach(cx, peers, fec, &mut lsp, peer, installed);
        lsp.fault = wanted.and_then(|wanted| wanted.and_then(attach).err());
        if let Some(Upstream { peer, label, .. }) = lsp.upstream {
            // Any AS can send hellos in the peer's name.
            let may_feed = |ifindex| id.root().is_some_and(|root| cx.may_lead_to(ifindex, root));
            let links = peers.links(cx, peer).filter(|link| may_feed(link.ifindex));
            cx.advertise_over(label, Vec::from_iter(links.map(|link| link.interface)));
        }
        if let Some(via) = recursion::waypoint(cx, fec).filter(|via| fec.root != *via) {
            self.waypoints.insert(via);
        }
        lsp.name = cx.tunnels.name(&id);
        lsp.branches = branches.iter().map(|(peer, _)| *peer).collect();
        lsp.tell_downstream(peers);

        // A leaf that moves straight to another upstream router is not detached meanwhile.
        let is_attached = lsp.fault.is_none()
            && lsp.upstream.as_ref().is_some_and(|it| it.is_held() || cx.tunnels.is_attached(&id));
        cx.tunnels.set_attached(&id, is_attached);

        let rooted = cx.tunnels.rooted(&id);
        if rooted.is_none() && !is_leaf && lsp.downstream.is_empty() {
            return cx.model.remove(&Key::Tree(lsp.name));
        }
        let signalled = Signalled {
            signal: Signal::Mldp,
            id: id.to_string().into(),
            starts_here,
            is_leaf,
            upstream: lsp.upstream.as_ref().map(|upstream| upstream.peer),
            fault: lsp.reason().map(Name::from),
            arrivals: Vec::new(),
        };
        // A tree takes no id, so it cannot find the model full.
        _ = cx.model.insert(Binding::Tree(Tree {
            name: lsp.name.clone(),
            root: id.root(),
            in_label: lsp.upstream.as_ref().map(|upstream| upstream.label),
            branches: branches.into_iter().map(|(_, hop)| hop).collect(),
            control_word: rooted.is_some_and(|root| root.control_word),
            signalled: Some(signalled.into()),
        }));
        self.lsps.insert(fec.clone(), lsp);
    }

    /// Takes the next step towards `peer` having a label for the LSP.
    fn attach(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        fec: &P2mpFec,
        lsp: &mut Lsp,
        peer: PeerId,
        installed: &BTreeSet<u64>,
    ) -> Result<(), Detached> {
        let Some(upstream) = &mut lsp.upstream else {
            let quota = self.quotas.entry(peer).or_default();
            if quota.taken == MAX_MAPPINGS {
                quota.waiting.insert(fec.clone());
                return Err(Detached::Crowded(peer));
            }
            let name = recursion::upstream_name(cx, fec);
            let label = match self.spares.take(cx, &(peer, name.clone())) {
                Ok(Some(spare)) => spare,
                Ok(None) => cx.labels.allocate(cx.now)?,
                Err(until) => {
                    self.damped.set(fec.clone(), until);
                    return Err(Detached::Damped(peer));
                }
            };
            quota.taken += 1;
            self.serial += 1;
            self.installing.push(cx, (fec.clone(), self.serial));
            let progress = Progress::Installing(self.serial);
            lsp.upstream = Some(Upstream { peer, name, label, progress });
            return Ok(());
        };
        if matches!(upstream.progress, Progress::Installing(serial) if installed.contains(&serial))
        {
            upstream.advertise(peers, None);
        }
        upstream.fault().map_or(Ok(()), Err)
    }

    fn withdraw(&mut self, cx: &mut Context, peers: &mut Peers, old: &Upstream) {
        let fec = &old.name;
        self.quotas.entry(old.peer).and_modify(|quota| quota.taken -= 1);
        let holder = (old.is_held() && peers.session(old.peer).is_some()).then_some(old.peer);
        if let Some(peer) = holder {
            let withdraw = Unmapping::new(Fec::P2mp(fec.clone()), Some(old.label));
            peers.send(peer, &Message::LabelWithdraw(withdraw));
        }
        self.spares.keep(cx, (old.peer, fec.clone()), old.label);
        self.withdrawn.retire(cx, peers, fec, old.label, holder.as_slice());
    }
}
