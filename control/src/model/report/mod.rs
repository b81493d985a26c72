//! Fills the views from the model and the dataplane's counters.

mod aggregation;
mod service;
mod stitch;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use softpe_channel::{
    ContextLabel, Counters, DropReason, LearnedMac, Meter, NextHop, PortState, Traffic,
};
use softpe_wire::Label;

use super::Model;
use super::binding::{Binding, Hop, Name, PortKind, Tree, TreeReceive};
use super::service::Service;
use super::tables::Ingress;
use super::usable::Down;
use super::view::{self, LabelAction, State, Totals, TreeRole};

fn status<T>(usable: Result<T, Down>) -> (State, Option<String>) {
    usable.map_or_else(|why| (State::Down, Some(why.to_string())), |_| (State::Up, None))
}

fn sum(counters: &Counters, meters: impl IntoIterator<Item = Meter>) -> Traffic {
    let counted = meters.into_iter().filter_map(|meter| counters.meters.get(&meter));
    counted.fold(Traffic::default(), |sum, traffic| sum + *traffic)
}

fn hop_view(hop: &Hop, usable: Result<NextHop, Down>) -> view::Branch {
    let (state, reason) = status(usable);
    let Hop { interface, next_hop, label } = hop.clone();
    view::Branch { interface, next_hop, label, state, reason }
}

impl Model {
    pub fn ports(&self, counters: &Counters) -> Vec<view::Port> {
        let ports = self.interfaces().map(|(interface, kind)| {
            let (state, reason) = status(self.usable_port(interface));
            let (role, vlan) = match kind {
                PortKind::Core { vlan, .. } => (view::PortRole::Core, vlan),
                PortKind::Access { .. } => (view::PortRole::Access, None),
            };
            let link = self.links.get(interface);
            let info = self.driven.get(interface).and_then(|port| match &port.state {
                Some(PortState::Open(info)) => Some(info),
                _ => None,
            });
            let counted = self.port_id(interface).and_then(|id| counters.ports.get(&id));
            view::Port {
                interface: interface.clone(),
                role,
                state,
                reason,
                vlan,
                border: self.is_border(interface),
                ifindex: link.map(|link| link.ifindex),
                mac: link.map(|link| link.mac),
                mtu: link.map(|link| link.mtu),
                mode: info.map(|info| info.mode),
                driver: info.map(|info| info.driver.clone()),
                queues: info.map(|info| info.queues),
                finishes_offloads: info.map(|info| info.finishes_offloads),
                traffic: counted.map(|port| Totals::new(port.rx, port.tx)).unwrap_or_default(),
                drops: counted.map_or(0, |port| port.drops.values().sum()),
            }
        });
        ports.collect()
    }

    pub fn borders(&self, counters: &Counters) -> Vec<view::Border> {
        let all = self.labels(counters);
        let view = |interface: &Name| {
            let port = self.port_id(interface).filter(|_| self.is_border(interface))?;
            let (state, reason) = status(self.usable_port(interface));
            let granted = BTreeSet::from_iter(self.tables.granted(port));
            let labels =
                all.iter().filter(|it| it.context.is_none() && granted.contains(&it.label));
            let drops = counters.ports.get(&port).map(|counted| &counted.drops);
            let refused =
                *drops.and_then(|it| it.get(&DropReason::LabelNotAdvertised)).unwrap_or(&0);
            let (interface, labels) = (interface.clone(), labels.cloned().collect());
            Some(view::Border { interface, state, reason, labels, refused })
        };
        self.interfaces().filter_map(|(interface, _)| view(interface)).collect()
    }

    pub fn vpls(&self, counters: &Counters) -> Vec<view::Vpls> {
        self.services().map(|service| service.view(counters)).collect()
    }

    pub fn pseudowires(&self, counters: &Counters) -> Vec<view::Pseudowire> {
        let mut views = Vec::new();
        for service in self.services() {
            views
                .extend(service.pseudowires.iter().map(|pw| service.pseudowire_view(pw, counters)));
        }
        views
    }

    pub fn trees(&self, counters: &Counters) -> Vec<view::Tree> {
        let mut views = BTreeMap::new();
        for binding in self.store.all() {
            if let Binding::Tree(tree) = binding {
                views.insert(&tree.name, (self.tree_view(tree), BTreeSet::new()));
            }
        }
        for service in self.services() {
            for (member, sent) in service.sent(service.flooding(), counters) {
                if let Some((view, members)) = views.get_mut(&sent.tree) {
                    view.sent.push(sent);
                    members.insert(Meter::Member(member));
                }
            }
            for from in service.receives() {
                if let Some((view, _)) = views.get_mut(&from.tree) {
                    view.received.push(self.received(from, counters));
                }
            }
        }
        let total = |(view, members): (view::Tree, _)| {
            let rx = sum(counters, view.in_label.map(Meter::Label));
            let aggregation = aggregation::of(&view);
            view::Tree { aggregation, traffic: Totals::new(rx, sum(counters, members)), ..view }
        };
        views.into_values().map(total).collect()
    }

    /// The streams that the configuration puts on static trees.
    pub(crate) fn static_streams(&self, counters: &Counters) -> impl Iterator<Item = view::Sent> {
        let having = self.services().filter(|it| it.sends.iter().any(|it| it.stream().is_some()));
        let sent = having.flat_map(|it| Vec::from_iter(it.sent(it.flooding(), counters)));
        sent.map(|(_, sent)| sent).filter(|sent| sent.selective)
    }

    fn tree_view(&self, tree: &Tree) -> view::Tree {
        let (state, reason) = status(self.usable_tree(tree));
        let branch = |hop| hop_view(hop, self.usable_branch(hop));
        let signalled = tree.signalled.as_ref();
        view::Tree {
            name: tree.name.clone(),
            role: match (self.is_received(tree), tree.branches.is_empty()) {
                _ if tree.starts_here() => TreeRole::Root,
                (true, false) => TreeRole::Bud,
                (true, true) => TreeRole::Leaf,
                (false, true) if signalled.is_none() => TreeRole::Leaf,
                (false, _) => TreeRole::Transit,
            },
            signal: signalled.map(|it| it.signal),
            id: signalled.map(|it| it.id.clone()),
            upstream: signalled.and_then(|it| it.upstream),
            state,
            reason,
            root: tree.root,
            in_label: tree.in_label,
            control_word: tree.control_word,
            branches: tree.branches.iter().map(branch).collect(),
            sent: Vec::new(),
            received: Vec::new(),
            aggregation: None,
            traffic: Totals::default(),
        }
    }

    /// The platform's labels, then each root's.
    pub fn labels(&self, counters: &Counters) -> Vec<view::Label> {
        let mut views = Vec::new();
        for binding in self.store.all() {
            if let Binding::Relay(relay) = binding {
                let singles = relay.singles().map(Binding::Relay);
                views.extend(singles.filter_map(|single| self.label(&single, counters)));
            } else {
                views.extend(self.label(binding, counters));
            }
        }
        views.sort_by_key(|view| (view.context, view.label));
        views.dedup();
        views
    }

    fn label(&self, binding: &Binding, counters: &Counters) -> Option<view::Label> {
        let view = |context: Option<Ipv4Addr>, label, action, usable: Result<(), Down>| {
            let (ingress, meter) = way_in(context, label);
            let (state, reason) = status(self.uncontested(ingress).and(usable));
            let (vpls, peer, tree, out_label, interface, next_hop, paths) = Default::default();
            view::Label {
                context,
                label,
                action,
                state,
                reason,
                vpls,
                peer,
                tree,
                out_label,
                interface,
                next_hop,
                paths,
                traffic: sum(counters, [meter]),
            }
        };
        Some(match binding {
            Binding::Transit(transit) => match self.foremost(&transit.hops) {
                None => view(None, transit.in_label, LabelAction::Terminate, Ok(())),
                Some(hop) => {
                    let out_label = hop.pushed();
                    let action = out_label.map_or(LabelAction::Pop, |_| LabelAction::Swap);
                    let base = view(None, transit.in_label, action, self.usable_hop(hop).map(drop));
                    let (interface, next_hop) = (Some(hop.interface.clone()), Some(hop.next_hop));
                    let paths = self.path_views(&transit.hops);
                    view::Label { out_label, interface, next_hop, paths, ..base }
                }
            },
            Binding::Relay(relay) => {
                let hops = self.direct_lsp(relay.via);
                let (hop, usable) = (self.foremost(hops), self.usable_over(relay.via, hops));
                let own = Some(relay.label).filter(|label| *label != Label::IMPLICIT_NULL);
                let out_label = own.or(hop.and_then(Hop::pushed));
                let action = out_label.map_or(LabelAction::Pop, |_| LabelAction::Swap);
                view::Label {
                    peer: Some(relay.via),
                    out_label,
                    interface: hop.map(|hop| hop.interface.clone()),
                    next_hop: hop.map(|hop| hop.next_hop),
                    paths: self.path_views(hops),
                    ..view(None, relay.in_label, action, usable.map(drop))
                }
            }
            Binding::Tree(tree) => {
                let usable = self.usable_tree(tree).map(drop);
                let sole = self.sole_receive(tree);
                view::Label {
                    tree: Some(tree.name.clone()),
                    vpls: sole.map(|from| from.vpls.clone()),
                    peer: sole.map(|from| from.sender),
                    ..view(None, tree.in_label?, LabelAction::Tree, usable)
                }
            }
            Binding::Stitch(stitch) => match &stitch.tree {
                None => view(None, stitch.label, LabelAction::Stitch, Ok(())),
                Some(tree) => view(Some(tree.root), tree.label?, LabelAction::Stitch, Ok(())),
            },
            Binding::Pseudowire(pw) => {
                let usable = pw.tagging(self.store.vpls(&pw.vpls)?).and(pw.receives());
                let base = view(None, pw.in_label?, LabelAction::Vpls, usable);
                view::Label { vpls: Some(pw.vpls.clone()), peer: Some(pw.peer), ..base }
            }
            Binding::Receive(from) => {
                let root = self.store.tree(&from.tree)?.root?;
                let usable = self.usable_receive(from).map(drop);
                let base = view(Some(root), from.label?, LabelAction::Vpls, usable);
                view::Label { vpls: Some(from.vpls.clone()), peer: Some(from.sender), ..base }
            }
            _ => return None,
        })
    }

    pub fn drops(&self, counters: &Counters) -> Vec<view::Drop> {
        let mut views = Vec::new();
        for (port, _) in self.interfaces() {
            let counted = self.port_id(port).and_then(|id| counters.ports.get(&id));
            let drops = counted.into_iter().flat_map(|counted| &counted.drops);
            views.extend(drops.filter(|(_, frames)| **frames > 0).map(|(&reason, &frames)| {
                let description = reason.description().into();
                view::Drop { port: port.clone(), reason, description, frames }
            }));
        }
        views
    }

    /// Addresses of a service or member that is gone are left out.
    pub fn macs(&self, learned: &[LearnedMac]) -> Vec<view::Mac> {
        let view = |&LearnedMac { vsi, mac, member, age }| {
            let (vpls, member) = (self.vsi_name(vsi)?.clone(), self.member_name(member)?);
            Some(view::Mac { vpls, mac, member, age })
        };
        let mut views: Vec<_> = learned.iter().filter_map(view).collect();
        views.sort_unstable_by(|a, b| (&a.vpls, a.mac).cmp(&(&b.vpls, b.mac)));
        views
    }

    fn services(&self) -> impl Iterator<Item = Service<'_>> {
        self.store.all().filter_map(|binding| match binding {
            Binding::Vpls(vpls) => self.service(&vpls.name),
            _ => None,
        })
    }

    /// The path that stands for all: the first that is usable, if any is.
    fn foremost<'a>(&self, paths: &'a [Hop]) -> Option<&'a Hop> {
        paths.iter().find(|hop| self.usable_hop(hop).is_ok()).or(paths.first())
    }

    fn path_views(&self, paths: &[Hop]) -> Vec<view::Branch> {
        paths.iter().map(|hop| hop_view(hop, self.usable_hop(hop))).collect()
    }

    fn uncontested(&self, ingress: Ingress) -> Result<(), Down> {
        if self.tables.is_contested(ingress) { Err(Down::Contested) } else { Ok(()) }
    }

    /// The meter of the label that brings a service's frames in from a tree.
    fn receive_meter(&self, from: &TreeReceive) -> Result<Meter, Down> {
        let (tree, _) = self.usable_receive(from)?;
        let label = from.label.or(tree.in_label).ok_or_else(|| Down::Root(from.tree.clone()))?;
        let (ingress, meter) = way_in(from.label.and(tree.root), label);
        self.uncontested(ingress).map(|()| meter)
    }

    pub(crate) fn received(&self, from: &TreeReceive, counters: &Counters) -> view::Received {
        let meter = self.receive_meter(from);
        let traffic = sum(counters, meter.clone());
        let (state, reason) = status(meter);
        let TreeReceive { vpls, tree, label, sender, .. } = from.clone();
        view::Received { vpls, tree, label, sender, state, reason, traffic }
    }
}

fn way_in(context: Option<Ipv4Addr>, label: Label) -> (Ingress, Meter) {
    match context.map(|root| ContextLabel { root, label }) {
        Some(label) => (Ingress::Context(label), Meter::ContextLabel(label)),
        None => (Ingress::Label(label), Meter::Label(label)),
    }
}
