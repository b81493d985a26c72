//! Our labels, and what the model is told to do with them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use softpe_wire::Label;
use softpe_wire::rsvp::{AttributeFlags, ErrorCode, Sender, Session as SessionId};

use super::peers::PeerId;
use super::session::{Group, Leg, LspId, Session, Way, lsp_id};
use super::{Serial, tunnel_id};
use crate::model::Key;
use crate::model::binding::{Arrival, Binding, Hop, Lsp, Name, Signal, Signalled, Transit, Tree};
use crate::node::Context;
use crate::node::tunnels::TunnelId;

/// What a session has in the model, but for transit labels.
pub(super) enum Installed {
    Tree(Name),
    Lsp(Ipv4Addr),
}

/// Where an LSP's frames come from: a previous hop, or this router.
type Input = (LspId, Option<PeerId>);

/// What is done with the frames of one input.
#[derive(Default)]
struct Outputs {
    branches: Vec<Hop>,
    delivers: bool,
}

/// The input that feeds an output, and the output's label.
struct Feed {
    rank: (bool, Serial),
    from: Option<PeerId>,
    label: Option<(Serial, Label)>,
}

impl Group {
    /// Whether it is a point-to-point LSP whose last label the router before is to pop.
    fn pops(&self, sender: &Sender) -> bool {
        sender.sub_group.is_none()
            && self.legs.values().all(|leg| leg.way == Way::EndsHere)
            && self.path().is_some_and(|path| !path.flags().contains(AttributeFlags::NON_PHP))
    }

    /// The label that it needs.
    fn input(&self, sender: &Sender) -> Option<(LspId, PeerId)> {
        let is_needed = self.legs.values().any(Leg::is_complete) && !self.pops(sender);
        Some((lsp_id(sender), self.path()?.peer().filter(|_| is_needed)?))
    }
}

impl Session {
    /// What the previous hop is to send with.
    pub fn label(&self, sender: &Sender, group: &Group) -> Option<Label> {
        let own = || self.labels.get(&group.input(sender)?).copied();
        group.pops(sender).then_some(Label::IMPLICIT_NULL).or_else(own)
    }

    /// A label that is freed is held back for longer than a neighbour keeps a Resv that is not
    /// refreshed, so a lost ResvTear does no harm. Adds the groups that gain one to `changed`.
    pub fn assign_labels(&mut self, cx: &mut Context, changed: &mut BTreeSet<Sender>) {
        let mut unused = self.labels.clone();
        let mut new = BTreeSet::new();
        for (sender, group) in &mut self.groups {
            let Some(input) = group.input(sender) else { continue };
            unused.remove(&input);
            if !self.labels.contains_key(&input) {
                self.labels.extend(cx.labels.allocate(cx.now).ok().map(|label| (input, label)));
                new.insert(input);
            }
            if new.contains(&input) {
                changed.insert(*sender);
                let lacks = !self.labels.contains_key(&input);
                for leg in group.legs.values_mut().filter(|leg| leg.is_complete()) {
                    let other =
                        leg.complaint.filter(|it| *it != ErrorCode::LABEL_ALLOCATION_FAILURE);
                    leg.complain(lacks.then_some(ErrorCode::LABEL_ALLOCATION_FAILURE).or(other));
                }
            }
        }
        for (input, label) in unused {
            self.labels.remove(&input);
            cx.model.remove(&Key::Transit(label));
            cx.labels.free(label, cx.now);
        }
    }

    pub fn install(&mut self, cx: &mut Context) {
        let mut outputs = self.outputs(cx);
        let own = self.ingress.as_ref().map(|it| ((cx.router_id, it.lsp_id()), None));
        let own = own.and_then(|input| outputs.remove(&input)).unwrap_or_default().branches;
        let arrivals = self.labels.iter().map(|(&(lsp, peer), &label)| {
            let Outputs { branches, delivers } =
                outputs.remove(&(lsp, Some(peer))).unwrap_or_default();
            (peer, Arrival { label, branches, delivers })
        });
        let arrivals = Vec::from_iter(arrivals);
        match (self.id, tunnel_id(self.id)) {
            (_, Some(id)) => self.install_tree(cx, &id, own, arrivals),
            (SessionId::P2p { endpoint, .. }, _) => self.install_lsp(cx, endpoint, own, arrivals),
            (SessionId::P2mp { .. }, None) => {}
        }
    }

    /// Takes its tree out of the model if that is to have another name.
    pub fn yield_name(&mut self, cx: &mut Context) {
        if let (Some(Installed::Tree(name)), Some(id)) = (&self.installed, tunnel_id(self.id))
            && self.is_outdated
            && *name != cx.tunnels.name(&id)
        {
            self.remove_tree(cx, &id);
        }
    }

    pub fn tell_users(&self, cx: &mut Context) {
        let Some(id) = tunnel_id(self.id) else { return };
        if cx.tunnels.is_joined(&id) {
            let ends_here = |group: &Group| group.legs.values().any(|it| it.way == Way::EndsHere);
            let is_attached = self.groups.values().any(|it| it.answered.is_some() && ends_here(it));
            cx.tunnels.set_attached(&id, is_attached);
        }
        if id.root() == Some(cx.router_id) {
            cx.tunnels.set_reached(&id, self.ingress.iter().flat_map(|it| it.reached()).collect());
        }
    }

    /// Each output of an LSP is fed by one input alone, so that branches that meet again make no
    /// copies (RFC 4875 section 18.1.1). The oldest leaf that delivers chooses it. So a graft
    /// changes nothing, and a leaf that is muted before it is pruned hands over while both are fed.
    fn outputs(&self, cx: &Context) -> BTreeMap<Input, Outputs> {
        let mut feeds = BTreeMap::<(LspId, Option<PeerId>), Feed>::new();
        for (sender, group) in &self.groups {
            let Some(path) = group.path() else { continue };
            let (rank, from) = ((path.is_muted(), path.serial), path.peer());
            for leg in group.legs.values().filter(|leg| leg.is_complete()) {
                let label = leg.reservation.as_ref().map(|it| (it.serial, it.label));
                let feed = feeds.entry((lsp_id(sender), leg.next_hop()));
                let feed = feed.or_insert(Feed { rank, from, label });
                (feed.rank, feed.from) = (feed.rank, feed.from).min((rank, from));
                feed.label = feed.label.max(label);
            }
        }
        let mut outputs = BTreeMap::<Input, Outputs>::new();
        for ((lsp, to), Feed { rank: (is_muted, _), from, label }) in feeds {
            let outputs = outputs.entry((lsp, from)).or_default();
            match to.zip(label) {
                None => outputs.delivers = !is_muted,
                Some((to, (_, label))) => {
                    let interface = cx.host.cores().get(&to.ifindex).cloned();
                    let hop = |interface| Hop { interface, next_hop: to.address.into(), label };
                    outputs.branches.extend(interface.map(hop));
                }
            }
        }
        outputs
    }

    fn install_lsp(
        &mut self,
        cx: &mut Context,
        to: Ipv4Addr,
        hops: Vec<Hop>,
        arrivals: Vec<(PeerId, Arrival)>,
    ) {
        for (_, Arrival { label, branches, delivers }) in arrivals {
            if branches.is_empty() && !delivers {
                cx.model.remove(&Key::Transit(label));
            } else {
                // It takes no id, so it cannot find the model full.
                _ = cx.model.insert(Binding::Transit(Transit { in_label: label, hops: branches }));
            }
        }
        if !hops.is_empty() {
            cx.model.offer_lsp(Lsp { to, hops });
            self.installed = Some(Installed::Lsp(to));
        } else if let Some(Installed::Lsp(to)) = self.installed.take() {
            cx.model.revoke_lsp(to);
        }
    }

    fn install_tree(
        &mut self,
        cx: &mut Context,
        id: &TunnelId,
        own: Vec<Hop>,
        mut arrivals: Vec<(PeerId, Arrival)>,
    ) {
        let (rooted, is_leaf) = (cx.tunnels.rooted(id), cx.tunnels.is_joined(id));
        if rooted.is_none() && !is_leaf && arrivals.is_empty() {
            return self.remove_tree(cx, id);
        }
        // RFC 6511 section 2.2: nothing is delivered until a user has said what the tunnel is for.
        arrivals.iter_mut().for_each(|(_, arrival)| arrival.delivers &= is_leaf);
        let foremost = arrivals.iter().max_by_key(|(_, it)| (it.delivers, it.branches.len()));
        let fault = match foremost {
            None if rooted.is_none() => Some("its root has not signalled it to here"),
            None if own.is_empty() => Some("no leaf has answered"),
            _ => None,
        };
        let name = cx.tunnels.name(id);
        let tree = Tree {
            name: name.clone(),
            root: id.root(),
            in_label: foremost.map(|(_, arrival)| arrival.label),
            branches: foremost.map_or(own, |(_, arrival)| arrival.branches.clone()),
            control_word: rooted.is_some_and(|root| root.control_word),
            signalled: Some(Box::new(Signalled {
                signal: Signal::RsvpTe,
                id: id.to_string().into(),
                starts_here: id.root() == Some(cx.router_id),
                is_leaf,
                upstream: foremost.map(|(peer, _)| peer.address),
                fault: fault.map(Name::from),
                arrivals: arrivals.into_iter().map(|(_, arrival)| arrival).collect(),
            })),
        };
        // A tree takes no id, so it cannot find the model full.
        _ = cx.model.insert(Binding::Tree(tree));
        self.installed = Some(Installed::Tree(name));
    }

    fn remove_tree(&mut self, cx: &mut Context, id: &TunnelId) {
        // Another protocol's tunnel may have taken the name already.
        if let Some(Installed::Tree(name)) = self.installed.take()
            && cx.model.tunnel_of(&name).is_some_and(|holder| **holder == id.to_string())
        {
            cx.model.remove(&Key::Tree(name));
        }
    }
}
