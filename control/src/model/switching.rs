//! The labels of transit LSPs and of trees.

use softpe_channel::{Branch, Command, ContextLabel, Delivery, LabelAction};
use softpe_wire::Label;

use super::Model;
use super::binding::{Binding, Hop, Name, Relay, Tree};
use super::graph::Unit;
use super::key::Key;
use super::notice::{Fact, Subject};
use super::tables::Yield;

impl Model {
    pub(super) fn transit_yield(&self, label: Label) -> Option<Yield> {
        let transit = match self.store.get(&Key::Transit(label))? {
            Binding::Transit(transit) => transit,
            Binding::Relay(relay) => return Some(self.relay_yield(*relay)),
            _ => return None,
        };
        let mut facts = Vec::new();
        let action = transit.hops.first().map_or(LabelAction::Terminate, |first| {
            let usable = self.usable_paths(&transit.hops).map_err(|(_, why)| why);
            facts.push(Fact::state(Subject::Transit(label), &usable));
            let path =
                |(next, hop): (_, &Hop)| Branch { hop: Some(next), label: hop.label, tunnel: None };
            LabelAction::Forward(match usable {
                Ok(paths) => paths.into_iter().map(path).collect(),
                Err(_) => vec![Branch { hop: None, label: first.label, tunnel: None }],
            })
        });
        Some(Yield { entries: vec![Command::Label(label, Some(action))], facts })
    }

    fn relay_yield(&self, relay: Relay) -> Yield {
        let usable = self.usable_over(relay.via, self.direct_lsp(relay.via));
        let facts = vec![Fact::state(Subject::Transit(relay.in_label), &usable)];
        let entry = |Relay { in_label, label, .. }| {
            let path = |&(next, hop): &(_, &Hop)| match label {
                Label::IMPLICIT_NULL => Branch { hop: Some(next), label: hop.label, tunnel: None },
                _ => Branch { hop: Some(next), label, tunnel: hop.pushed() },
            };
            let paths = match &usable {
                Ok(paths) => paths.iter().map(path).collect(),
                Err(_) => vec![Branch { hop: None, label, tunnel: None }],
            };
            Command::Label(in_label, Some(LabelAction::Forward(paths)))
        };
        Yield { entries: relay.singles().map(entry).collect(), facts }
    }

    pub(super) fn tree_yield(&self, name: &Name) -> Option<Yield> {
        let tree = self.store.tree(name)?;
        let mut facts = vec![Fact::state(Subject::Tree(name.clone()), &self.usable_tree(tree))];
        // A selective tunnel comes and goes with its viewers, which is no news.
        let mut readers = self.store.graph.readers(&Unit::Tree(name.clone()));
        if readers.any(|unit| matches!(unit, Unit::Carrier(_))) {
            facts.clear();
        }
        let listed = tree.arrivals().iter().map(|it| (it.label, &it.branches, it.delivers));
        let only = tree.in_label.filter(|_| tree.arrivals().is_empty());
        let mut entries = Vec::new();
        for (label, hops, delivers) in listed.chain(only.map(|it| (it, &tree.branches, true))) {
            let mut branches = Vec::new();
            for branch in hops {
                let usable = self.usable_branch(branch);
                facts.push(Fact::state(Subject::Branch(name.clone(), branch.next_hop), &usable));
                branches.push(Branch { hop: usable.ok(), label: branch.label, tunnel: None });
            }
            let action = match self.sole_stitch(tree).filter(|_| delivers) {
                Some(stitch) => LabelAction::Stitch { branches, outputs: self.outputs(stitch) },
                None => LabelAction::Tree {
                    branches,
                    delivery: self.delivery(tree).filter(|_| delivers),
                },
            };
            entries.push(Command::Label(label, Some(action)));
        }
        Some(Yield { entries, facts })
    }

    /// A signalled label that cannot be used is claimed all the same, so that it cannot lead into
    /// another service for which its root announces it too.
    pub(super) fn receive_yield(&self, key: &(Name, Name, Option<Label>)) -> Option<Yield> {
        let from = self.store.receive(key)?;
        let tree = self.store.tree(&from.tree)?;
        let label = ContextLabel { root: tree.root?, label: from.label? };
        let entry = self.usable_receive(from).ok().map(|(_, entry)| entry);
        let command = match (entry, tree.signalled.is_some()) {
            (None, false) => return None,
            (Some(entry), true) => Command::SignalledContextLabel(label, entry),
            _ => Command::ContextLabel(label, entry),
        };
        Some(Yield { entries: vec![command], facts: Vec::new() })
    }

    fn delivery(&self, tree: &Tree) -> Option<Delivery> {
        match self.sole_receive(tree) {
            // A segment and a service that both claim the tree may be different customers'.
            Some(_) if self.stitches_from(tree).next().is_some() => None,
            Some(from) => self.usable_receive(from).ok().map(|(_, entry)| Delivery::Enter(entry)),
            None if tree.signalled.as_ref().is_some_and(|it| !it.is_leaf) => None,
            None => Some(Delivery::Context {
                root: tree.root?,
                signalled: tree.signalled.is_some(),
                control_word: tree.control_word,
            }),
        }
    }
}
