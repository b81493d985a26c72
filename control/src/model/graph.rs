//! Which parts of the tables a change can reach.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use hashbrown::HashMap;
use softpe_channel::{ContextLabel, Stream};
use softpe_wire::Label;

use super::binding::{Binding, Hop, Leg, Name, Pseudowire, Stitch, Vpls};
use super::selection::Carrier;

/// Something that is computed as one, or that such a thing reads.
///
/// A commit takes them in this order, and one may mark those after it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Unit {
    /// An interface: its binding, its link and its state.
    Port(Name),
    Neighbour(Name, IpAddr),
    Lsp(Ipv4Addr),
    Transit(Label),
    Grant(Label),
    /// A tree as services see it.
    Tree(Name),
    Stitch(Label),
    /// A tree's own label and state. Nothing reads it, so that a change to one service does not
    /// reach the others on the tree.
    Switching(Name),
    /// A service's pseudowires and its own settings.
    Mesh(Name),
    /// These two are of a service's selections.
    Carrier(Box<(Name, Carrier)>),
    Stream(Box<(Name, Stream)>),
    Service(Name),
    /// What a service receives from a tree under a label.
    Receive(Box<(Name, Name, Option<Label>)>),
    Dispute(ContextLabel),
}

impl Unit {
    /// The service of one that receives, or else itself.
    pub fn owner(&self) -> Self {
        if let Self::Receive(it) = self { Self::Service(it.0.clone()) } else { self.clone() }
    }

    pub fn lsp(&self) -> Option<Ipv4Addr> {
        if let Self::Lsp(to) = self { Some(*to) } else { None }
    }
}

#[derive(Default)]
pub(super) struct Graph {
    /// Who reads each unit, and through how many bindings.
    readers: HashMap<Unit, HashMap<Unit, u32>>,
    /// Those that are read. Every commit asks for them.
    pub neighbours: BTreeSet<(Name, IpAddr)>,
    /// Holds every reader of what it holds.
    stale: BTreeSet<Unit>,
    /// The PEs whose LSP has gained or lost a reader or a source.
    pub lsp_needs: BTreeSet<Ipv4Addr>,
}

impl Graph {
    pub fn add(&mut self, binding: &Binding) {
        let edges = self.touch_binding(binding);
        self.connect(edges);
    }

    pub fn remove(&mut self, binding: &Binding) {
        let edges = self.touch_binding(binding);
        self.disconnect(edges);
    }

    /// Each edge is an input and its reader.
    pub fn connect(&mut self, edges: impl IntoIterator<Item = (Unit, Unit)>) {
        for (input, reader) in edges {
            if let Unit::Neighbour(interface, address) = &input {
                self.neighbours.insert((interface.clone(), *address));
            }
            *self.readers.entry(input).or_default().entry(reader).or_default() += 1;
        }
    }

    pub fn disconnect(&mut self, edges: impl IntoIterator<Item = (Unit, Unit)>) {
        for (input, reader) in edges {
            let Some(readers) = self.readers.get_mut(&input) else { continue };
            match readers.get_mut(&reader) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = readers.remove(&reader),
            }
            if readers.is_empty() {
                self.readers.remove(&input);
                if let Unit::Neighbour(interface, address) = input {
                    self.neighbours.remove(&(interface, address));
                }
            }
        }
    }

    /// Marks a unit and all that depends on it.
    pub fn touch(&mut self, unit: Unit) {
        let mut pending = vec![unit];
        while let Some(unit) = pending.pop() {
            if self.stale.insert(unit.clone()) {
                pending.extend(self.readers(&unit).cloned());
            }
        }
    }

    pub fn has_stale(&self) -> bool {
        !self.stale.is_empty()
    }

    pub fn pop_stale(&mut self) -> Option<Unit> {
        self.stale.pop_first()
    }

    pub fn is_read(&self, input: &Unit) -> bool {
        self.readers.contains_key(input)
    }

    /// The services that read a unit directly, in no order.
    pub fn services(&self, input: &Unit) -> impl Iterator<Item = &Name> + use<'_> {
        self.readers(input).filter_map(|unit| match unit {
            Unit::Service(name) => Some(name),
            _ => None,
        })
    }

    pub fn inputs(&self) -> impl Iterator<Item = &Unit> {
        self.readers.keys()
    }

    pub fn readers(&self, input: &Unit) -> impl Iterator<Item = &Unit> + use<'_> {
        self.readers.get(input).into_iter().flat_map(HashMap::keys)
    }

    /// Marks what a binding is part of, and returns what it makes depend on what.
    fn touch_binding(&mut self, binding: &Binding) -> Vec<(Unit, Unit)> {
        let service = |name: &Name| Unit::Service(name.clone());
        let (unit, inputs) = match binding {
            Binding::Port(port) => (Unit::Port(port.interface.clone()), vec![]),
            Binding::Lsp(lsp) => (Unit::Lsp(lsp.to), ways(&lsp.hops)),
            Binding::Transit(transit) => (Unit::Transit(transit.in_label), ways(&transit.hops)),
            Binding::Labelled(route) => (Unit::Lsp(route.to), vec![Unit::Lsp(route.via)]),
            Binding::Relay(relay) => (Unit::Transit(relay.in_label), vec![Unit::Lsp(relay.via)]),
            Binding::Grant(grant) => {
                (Unit::Grant(grant.label), grant.borders.iter().cloned().map(Unit::Port).collect())
            }
            Binding::Tree(tree) => {
                let others = tree.arrivals().iter().filter(|it| Some(it.label) != tree.in_label);
                let others = others.flat_map(|arrival| ways(&arrival.branches));
                (Unit::Tree(tree.name.clone()), others.chain(ways(&tree.branches)).collect())
            }
            Binding::Stitch(stitch) => {
                let way = |leg: &Leg| match leg {
                    Leg::Tree(tree, _) => Unit::Tree(tree.clone()),
                    Leg::Replica(replica) => Unit::Lsp(replica.to),
                };
                let inlet = stitch.tree.iter().map(|tree| Unit::Tree(tree.name.clone()));
                (Unit::Stitch(stitch.label), stitch.legs.iter().map(way).chain(inlet).collect())
            }
            Binding::Feed(feed) => (service(&feed.vpls), vec![Unit::Lsp(feed.asbr)]),
            Binding::Vpls(vpls) => (service(&vpls.name), vec![]),
            Binding::Circuit(ac) => (service(&ac.vpls), vec![Unit::Port(ac.interface.clone())]),
            Binding::Pseudowire(pw) => (service(&pw.vpls), vec![Unit::Lsp(pw.far_end())]),
            Binding::Send(send) => (service(&send.vpls), vec![Unit::Tree(send.tree.clone())]),
            Binding::Receive(from) => (
                Unit::Receive((from.vpls.clone(), from.tree.clone(), from.label).into()),
                vec![Unit::Tree(from.tree.clone()), Unit::Mesh(from.vpls.clone())],
            ),
        };
        let mut edges: Vec<_> = inputs.into_iter().map(|input| (input, unit.clone())).collect();
        if let Binding::Tree(tree) = binding {
            self.touch(Unit::Switching(tree.name.clone()));
            edges.push((unit.clone(), Unit::Switching(tree.name.clone())));
        } else if let Binding::Receive(from) = binding {
            self.touch(Unit::Switching(from.tree.clone()));
            // Without an inner label, the tree's own label enters the service.
            if from.label.is_none() {
                edges.push((unit.clone(), Unit::Switching(from.tree.clone())));
            }
        } else if let Binding::Stitch(Stitch { tree: Some(tree), .. }) = binding {
            self.touch(Unit::Switching(tree.name.clone()));
            if tree.label.is_none() {
                edges.push((unit.clone(), Unit::Switching(tree.name.clone())));
            }
        } else if let Binding::Vpls(Vpls { name: vpls, .. })
        | Binding::Pseudowire(Pseudowire { vpls, .. }) = binding
        {
            self.touch(Unit::Mesh(vpls.clone()));
        }
        let lsps = edges.iter().map(|(input, _)| input).chain([&unit]);
        self.lsp_needs.extend(lsps.filter_map(Unit::lsp));
        self.touch(unit);
        edges
    }
}

fn ways(hops: &[Hop]) -> Vec<Unit> {
    let units = |hop: &Hop| {
        [Unit::Port(hop.interface.clone()), Unit::Neighbour(hop.interface.clone(), hop.next_hop)]
    };
    hops.iter().flat_map(units).collect()
}
