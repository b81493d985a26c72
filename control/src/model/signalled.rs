//! What protocols that signal pseudowires ask of the model.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use softpe_channel::{Command, ContextLabel};

use super::binding::{Binding, Lsp, Name, Pseudowire, TreeReceive, TreeSend};
use super::graph::Unit;
use super::tables::Yield;
use super::{Key, Link, Model};

impl Model {
    pub fn pseudowire(&self, vpls: &Name, peer: Ipv4Addr) -> Option<&Pseudowire> {
        self.store.pseudowire(vpls, peer)
    }

    /// Sets a receive that several routes may give, until each has called [`Model::stop_receiving`].
    pub fn receive(&mut self, from: TreeReceive) {
        let binding = Binding::Receive(from);
        *self.receivers.entry(binding.key()).or_default() += 1;
        // It takes no id, so it cannot find the model full.
        _ = self.insert(binding);
    }

    pub fn stop_receiving(&mut self, from: TreeReceive) {
        let key = Binding::Receive(from).key();
        match self.receivers.get_mut(&key) {
            Some(count @ 2..) => *count -= 1,
            _ => {
                self.receivers.remove(&key);
                self.remove(&key);
            }
        }
    }

    /// The inner labels that the configuration receives.
    pub fn configured_context_labels(&self) -> impl Iterator<Item = ContextLabel> {
        self.store.configured().filter_map(|key| match self.store.get(key)? {
            Binding::Receive(from) => Some(ContextLabel { root: from.sender, label: from.label? }),
            _ => None,
        })
    }

    /// Makes a label lead nowhere, because its root gives it another meaning than a binding does.
    pub fn set_disputed(&mut self, label: ContextLabel, is_disputed: bool) {
        let is_new =
            if is_disputed { self.disputed.insert(label) } else { self.disputed.remove(&label) };
        if is_new {
            self.store.graph.touch(Unit::Dispute(label));
        }
    }

    /// Keeps an E-Tree off its static trees, while a peer may not have heard of its VLANs.
    pub fn set_unconfirmed(&mut self, vpls: &Name, peer: Ipv4Addr, is_unconfirmed: bool) {
        let (all, key) = (&mut self.unconfirmed, (vpls.clone(), peer));
        let is_new = if is_unconfirmed { all.insert(key) } else { all.remove(&key) };
        if is_new {
            self.store.graph.touch(Unit::Service(vpls.clone()));
        }
    }

    /// A peer that may misread what a service sends on a tree. A signalled one has a new label.
    pub(super) fn unconfirmed(&self, send: &TreeSend) -> Option<Ipv4Addr> {
        let first = (send.vpls.clone(), Ipv4Addr::UNSPECIFIED);
        let (_, peer) = self.unconfirmed.range(first..).next().filter(|it| it.0 == send.vpls)?;
        self.store.tree(&send.tree)?.signalled.is_none().then_some(*peer)
    }

    /// A second claim to the label.
    pub(super) fn dispute_yield(&self, label: ContextLabel) -> Option<Yield> {
        let entries = vec![Command::ContextLabel(label, None)];
        self.disputed.contains(&label).then_some(Yield { entries, facts: Vec::new() })
    }

    pub fn is_tree_up(&self, name: &Name) -> bool {
        self.store.tree(name).is_some_and(|tree| self.usable_tree(tree).is_ok())
    }

    /// What the signalled tree of this name is known by.
    pub fn tunnel_of(&self, tree: &Name) -> Option<&Name> {
        Some(&self.store.tree(tree)?.signalled.as_ref()?.id)
    }

    /// The PEs that need an LSP.
    pub fn lsp_needs(&self) -> impl Iterator<Item = Ipv4Addr> {
        self.store.graph.inputs().filter_map(Unit::lsp)
    }

    /// The PEs for which [`Model::lacks_lsp`] may have changed since the last call.
    pub fn take_lsp_needs(&mut self) -> BTreeSet<Ipv4Addr> {
        std::mem::take(&mut self.store.graph.lsp_needs)
    }

    /// Whether a PE needs an LSP, and has none but what was offered.
    pub fn lacks_lsp(&self, to: Ipv4Addr) -> bool {
        self.store.graph.is_read(&Unit::Lsp(to)) && self.store.is_open(&Key::Lsp(to))
    }

    /// Sets an LSP that gives way to a configured or an inserted one.
    pub fn offer_lsp(&mut self, lsp: Lsp) {
        self.store.set_fallback(Key::Lsp(lsp.to), Some(Binding::Lsp(lsp)));
    }

    pub fn revoke_lsp(&mut self, to: Ipv4Addr) {
        self.store.set_fallback(Key::Lsp(to), None);
    }

    /// Whether an LSP to another PE can be used.
    pub fn reaches(&self, peer: Ipv4Addr) -> bool {
        self.usable_lsp(peer).is_ok()
    }

    /// The services that would regain a circuit's carrier if an interface became this.
    pub fn regaining_carrier(&self, interface: &Name, link: Option<Link>) -> Vec<Name> {
        let was_down = self.links.get(interface).is_some_and(|old| !old.up);
        let services = self.store.graph.services(&Unit::Port(interface.clone()));
        services.take_while(|_| was_down && link.is_some_and(|link| link.up)).cloned().collect()
    }

    /// Whether a service has a pseudowire up, other than the one to `peer`.
    pub fn has_other_pseudowire_up(&self, vpls: &Name, peer: Ipv4Addr) -> bool {
        self.service(vpls).is_some_and(|service| {
            let mut others = service.pseudowires.iter().filter(|pw| pw.peer != peer);
            others.any(|pw| self.usable_pseudowire(service.vpls, pw).is_ok())
        })
    }
}
