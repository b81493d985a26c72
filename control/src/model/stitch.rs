//! Segmented trees (RFC 7117 section 7.2): an ASBR's stitches, and what a PE feeds an ASBR with.

use std::net::Ipv4Addr;

use softpe_channel::{
    Command, ContextLabel, LabelAction, Member, NextHop, Output, StormLimits, Tag,
};
use softpe_wire::Label;

use super::Model;
use super::binding::{Binding, Hop, Inlet, Leg, Replica, Stitch, Tree};
use super::graph::Unit;
use super::key::Key;
use super::service::Service;
use super::tables::Yield;
use super::usable::Down;

impl Model {
    pub(super) fn stitch(&self, label: Label) -> Option<&Stitch> {
        if let Binding::Stitch(it) = self.store.get(&Key::Stitch(label))? { Some(it) } else { None }
    }

    pub(super) fn stitch_yield(&self, label: Label) -> Option<Yield> {
        let stitch = self.stitch(label)?;
        let entry = match stitch.tree {
            // The tree's own label is the way in.
            Some(Inlet { label: None, .. }) => return None,
            Some(Inlet { root, label: Some(label), .. }) => {
                Command::ContextStitch(ContextLabel { root, label }, self.outputs(stitch))
            }
            None => {
                let (branches, outputs) = (Vec::new(), self.outputs(stitch));
                Command::Label(label, Some(LabelAction::Stitch { branches, outputs }))
            }
        };
        Some(Yield { entries: vec![entry], facts: Vec::new() })
    }

    /// The stitches whose segments arrive on a tree, in no order.
    pub(super) fn stitches_from<'a>(&'a self, tree: &'a Tree) -> impl Iterator<Item = &'a Stitch> {
        let readers = self.store.graph.readers(&Unit::Tree(tree.name.clone()));
        readers.take_while(|_| !tree.starts_here()).filter_map(|unit| match unit {
            Unit::Stitch(label) => self.stitch(*label),
            _ => None,
        })
    }

    /// The stitch that a tree's own label stands for.
    pub(super) fn sole_stitch<'a>(&'a self, tree: &'a Tree) -> Option<&'a Stitch> {
        let mut stitches = self.stitches_from(tree);
        let first =
            stitches.next().filter(|it| matches!(it.tree, Some(Inlet { label: None, .. })))?;
        let is_alone =
            stitches.next().is_none() && self.store.receives(&tree.name).next().is_none();
        is_alone.then_some(first)
    }

    pub(super) fn outputs(&self, stitch: &Stitch) -> Vec<Output> {
        stitch.legs.iter().filter_map(|leg| self.usable_leg(stitch, leg).ok()).flatten().collect()
    }

    /// An ASBR has no pseudowires to fall back on, so a tree goes on with the branches that it has.
    pub(super) fn usable_leg(&self, stitch: &Stitch, leg: &Leg) -> Result<Vec<Output>, Down> {
        match leg {
            Leg::Tree(name, inner) => {
                let tree = self.store.tree(name).ok_or_else(|| Down::NoTree(name.clone()))?;
                let output = |branch: &Hop| {
                    let hop = self.usable_branch(branch).ok()?;
                    let labels = [branch.label].into_iter().chain(*inner).collect();
                    Some(Output::Mpls { hop, labels, flow_label: false, control_word: false })
                };
                let outputs = Vec::from_iter(tree.branches.iter().filter_map(output));
                if outputs.is_empty() {
                    self.usable_tree(tree)?;
                }
                Ok(outputs)
            }
            Leg::Replica(replica) => {
                // No address is read here, so segments and not flows are spread over equal paths.
                let paths = self.usable_lsp(replica.to)?;
                let path = paths[stitch.label.get() as usize % paths.len()];
                Ok(vec![self.replicate(*replica, path)])
            }
        }
    }

    fn replicate(&self, replica: Replica, (hop, path): (NextHop, &Hop)) -> Output {
        let Replica { to, label, control_word, flow_label } = replica;
        let labels = path.pushed().into_iter().chain(self.route_label(to)).chain([label]).collect();
        Output::Mpls { hop, labels, flow_label, control_word }
    }
}

impl Replica {
    /// One whose frames are as they are on a tree.
    pub fn bare(to: Ipv4Addr, label: Label) -> Self {
        Self { to, label, control_word: false, flow_label: false }
    }
}

impl Service<'_> {
    pub fn feed_member(&self, asbr: Ipv4Addr, label: Label) -> Member {
        let paths = self.model.usable_lsp(asbr).into_iter().flatten();
        let mut abroad = self.pseudowires.iter().filter(|pw| pw.via().is_some());
        Member {
            vsi: self.id,
            mesh: true,
            leaves_only: abroad.all(|pw| pw.peer_leaf_only),
            storm: StormLimits::default(),
            tag: self.vpls.e_tree.map(Tag::ETree),
            outputs: paths.map(|it| self.model.replicate(Replica::bare(asbr, label), it)).collect(),
            multipath: true,
        }
    }
}
