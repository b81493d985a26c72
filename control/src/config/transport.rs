//! Paths through the core: `[[lsp]]`, `[[transit]]` and `[[tree]]`.

use std::net::{IpAddr, Ipv4Addr};

use hashbrown::{HashMap, HashSet};
use softpe_wire::Label;

use super::reader::Reader;
use super::report::{At, Claims};
use super::table::Table;
use super::{SignalledTree, value};
use crate::model::binding::{Binding, Hop, Lsp, Name, Transit, Tree};
use crate::node::tunnels::TunnelId;

type BranchKey = (Name, IpAddr, Label);

#[derive(Default)]
pub struct Transport {
    pub lsps: Claims<Ipv4Addr>,
    /// Peers that have been reported as out of reach.
    warned: HashSet<Ipv4Addr>,
    /// `None` for a tree that was refused.
    trees: HashMap<Name, At<Option<Course>>>,
    /// Of the trees that start here.
    branches: Claims<BranchKey>,
    /// Of the signalled trees.
    pub numbers: Claims<u32>,
}

/// Where a tree comes from.
#[derive(Clone, Copy)]
pub enum Course {
    StartsHere,
    /// It starts here too.
    Signalled,
    Arrives {
        root: Option<Ipv4Addr>,
    },
}

impl Reader<'_> {
    fn hop(&self, table: &mut Table<'_>, label: Option<Label>) -> Option<Hop> {
        let interface = table.required("interface", value::INTERFACE);
        let next_hop = table.required("next-hop", value::NEXT_HOP);
        self.require_core(interface.as_ref()?);
        Some(Hop { interface: interface?.value, next_hop: next_hop?.value, label: label? })
    }

    fn unicast_hop(&self, table: &mut Table<'_>) -> Option<Hop> {
        let label = table.value("label", value::TRANSPORT_LABEL);
        self.hop(table, label.or(Some(Label::IMPLICIT_NULL)))
    }

    pub fn lsp(&mut self, mut table: Table<'_>) -> Option<()> {
        let to = table.required("to", value::ROUTER);
        let hop = self.unicast_hop(&mut table);
        table.finish(&[]);
        let to = to?;
        self.other_router("to", to);
        if let Some(first) = self.transport.lsps.repeat(to.value, to.span) {
            let cause = format!("there are two LSPs to {}", to.value);
            self.report.conflict(first, to.span, cause, "remove one: all services share the other");
        }
        self.bindings.push(Binding::Lsp(Lsp { to: to.value, hops: vec![hop?] }));
        Some(())
    }

    /// Warns, once for each peer, that its pseudowires will stay down.
    pub fn expect_lsp(&mut self, At { value: peer, span }: At<Ipv4Addr>) {
        let is_signalled = self.signalling.ldp.is_some() || self.signalling.rsvp.is_some();
        let is_reached = is_signalled || self.transport.lsps.get(&peer).is_some();
        if !is_reached && self.transport.warned.insert(peer) {
            let cause = format!("no LSP leads to {peer}, so pseudowires to it stay down");
            self.report.warn(span, cause, format!("add an [[lsp]] section with `to = \"{peer}\"`"));
        }
    }

    pub fn transit(&mut self, mut table: Table<'_>) -> Option<()> {
        const HOP: [&str; 3] = ["label", "interface", "next-hop"];
        let in_label = table.required("in-label", value::LABEL);
        let goes_on = HOP.iter().any(|key| table.has(key));
        let hop = if goes_on { self.unicast_hop(&mut table) } else { table.absent(&HOP) };
        table.finish(&[]);
        self.claim_in_label(in_label?);
        let hops = hop.into_iter().collect();
        self.bindings.push(Binding::Transit(Transit { in_label: in_label?.value, hops }));
        Some(())
    }

    pub fn tree(&mut self, mut table: Table<'_>) -> Option<()> {
        let name = table.required("name", value::NAME);
        if table.has("signal") {
            return self.signalled_tree(name, table);
        }
        table.absent::<()>(&["signal"]);
        let root = table.optional("root", value::ROUTER);
        let in_label = table.optional("in-label", value::LABEL);
        let control_word = table.flag("control-word").is_some();
        let starts_here = !table.has("in-label");
        let branches = table.tables("branches");
        let leads_nowhere = starts_here && branches.is_empty();
        let sound = table.finish(&[]);

        let branches = self.branches(branches, starts_here && sound.is_some());
        in_label.inspect(|&label| self.claim_in_label(label));
        let course = sound.and_then(|()| self.course(root, starts_here));
        let At { value: name, span } = self.claim_tree_name(name?, course)?;
        let root = match course? {
            Course::StartsHere | Course::Signalled => self.router_id.map(|own| own.value),
            Course::Arrives { root } => root,
        };
        if leads_nowhere {
            let cause = format!("tree `{name}` neither arrives here nor leads anywhere");
            self.report.warn(span, cause, "add `branches` if it starts here, or else `in-label`");
        }
        let in_label = in_label.map(|label| label.value);
        let tree = Tree { name, root, in_label, branches, control_word, signalled: None };
        self.bindings.push(Binding::Tree(tree));
        Some(())
    }

    pub fn claim_tree_name(&mut self, given: At<Name>, course: Option<Course>) -> Option<At<Name>> {
        let (name, span) = (&given.value, given.span);
        if let Some(first) = self.transport.trees.get(name) {
            let cause = format!("two trees are named `{name}`");
            self.report.conflict(first.span, span, cause, "rename one");
            return None;
        }
        if let Some(prefix) = TunnelId::PREFIXES.iter().find(|it| name.starts_with(**it)) {
            let cause = format!("names that begin `{prefix}` are for others' trees");
            self.report.error(span, cause, "rename it");
        }
        if SignalledTree::family(name) != &**name {
            let cause = "names that end in `#` and a number are for a tree's further tunnels";
            self.report.error(span, cause, "rename it");
        }
        self.transport.trees.insert(name.clone(), At { value: course, span });
        Some(given)
    }

    fn course(&self, root: Option<At<Ipv4Addr>>, starts_here: bool) -> Option<Course> {
        match root {
            None if starts_here => Some(Course::StartsHere),
            None => Some(Course::Arrives { root: None }),
            Some(root) if !starts_here => {
                self.other_router("root", root)?;
                Some(Course::Arrives { root: Some(root.value) })
            }
            Some(root) if root.value == self.router_id?.value => Some(Course::StartsHere),
            Some(root) => {
                let cause = format!("this tree starts at {}, but has no `in-label`", root.value);
                let cure =
                    "add the `in-label` that it arrives with, or remove `root` to start it here";
                self.report.error(root.span, cause, cure);
                None
            }
        }
    }

    fn branches(&mut self, tables: Vec<Table<'_>>, starts_here: bool) -> Vec<Hop> {
        let mut own = Claims::default();
        let mut branches = Vec::new();
        for mut table in tables {
            let span = table.span;
            let label = table.required("label", value::LABEL);
            let hop = self.hop(&mut table, label.map(|label| label.value));
            table.finish(&[]);
            let Some(hop) = hop else { continue };
            let key = (hop.interface.clone(), hop.next_hop, hop.label);
            let branch = || format!("the branch to {} with label {}", hop.next_hop, hop.label);
            if let Some(first) = own.repeat(key.clone(), span) {
                let cause = format!("{} is listed twice", branch());
                self.report.conflict(first, span, cause, "remove one, or every frame goes twice");
            } else if starts_here && let Some(first) = self.transport.branches.repeat(key, span) {
                let cause = format!("{} is on two trees", branch());
                let cure =
                    "give each tree its own label, so that the neighbour can tell them apart";
                self.report.conflict(first, span, cause, cure);
            }
            branches.push(hop);
        }
        branches
    }

    /// The tree that a service names, unless it is missing or was refused.
    pub fn find_tree(&self, At { value: name, span }: &At<Name>) -> Option<At<Course>> {
        let Some(tree) = self.transport.trees.get(name) else {
            let cure = match self.report.closest(name, self.transport.trees.keys().map(|k| &**k)) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => format!("add a [[tree]] section with `name = \"{name}\"`"),
            };
            self.report.error(*span, format!("there is no tree named `{name}`"), cure);
            return None;
        };
        Some(At { value: tree.value?, span: tree.span })
    }
}
