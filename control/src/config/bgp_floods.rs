//! `send` on a signalled tree, in a service with `bgp`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use serde::Serialize;
use softpe_channel::ETreeVlans;
use softpe_wire::bgp::{RouteDistinguisher, RouteTarget, VeId};

use super::Signalling;
use super::bgp::entries;
use super::diagnostics::Span;
use super::reader::Reader;
use super::report::At;
use super::service::Service;
use crate::model::Change;
use crate::model::binding::{Name, Signal};
use crate::node::tunnels::Root;

/// What a service's routes and trees have to do with each other.
#[derive(Debug, Clone, PartialEq)]
pub struct BgpFloods {
    /// What its label blocks are known by, if it has any.
    pub site: Option<(RouteDistinguisher, VeId)>,
    pub tree: Option<Name>,
    /// That tree's.
    pub signal: Option<Signal>,
    /// PEs that are known to join no tree.
    pub except: BTreeSet<Ipv4Addr>,
    pub import: BTreeSet<RouteTarget>,
    pub export: BTreeSet<RouteTarget>,
    /// Whether it joins the mLDP trees of other PEs.
    pub joins: bool,
    /// An RSVP-TE root learns whom it reaches, so its tree is joined whatever this PE announces.
    pub joins_rsvp_te: bool,
    pub e_tree: Option<ETreeVlans>,
    /// Those in `pw`.
    pub configured_peers: BTreeSet<Ipv4Addr>,
}

impl BgpFloods {
    pub(super) fn difference(maps: [Option<&BTreeMap<Name, Self>>; 2]) -> Vec<Change> {
        #[derive(PartialEq, Serialize)]
        struct Send<'a> {
            tree: &'a Name,
            except: &'a BTreeSet<Ipv4Addr>,
        }
        let [old, new] = maps.map(|map| {
            BTreeMap::from_iter(map.into_iter().flatten().filter_map(|(vpls, it)| {
                Some((vpls, Send { tree: it.tree.as_ref()?, except: &it.except }))
            }))
        });
        entries("bgp send in", [Some(&old), Some(&new)])
    }

    /// Whether a leaf that has yet to hear of the change may go on taking its frames.
    pub(crate) fn keeps_label_as(&self, new: &Self) -> bool {
        self.e_tree == new.e_tree && self.export.is_subset(&new.export)
    }
}

impl Signalling {
    /// The services with `bgp` that name each tree.
    pub(crate) fn bgp_senders(&self) -> BTreeMap<&Name, Vec<&Name>> {
        let mut senders = BTreeMap::<_, Vec<_>>::new();
        for (vpls, floods) in self.bgp.iter().flat_map(|bgp| &bgp.floods) {
            if let Some(tree) = &floods.tree {
                senders.entry(tree).or_default().push(vpls);
            }
        }
        senders
    }

    /// Their identifiers outlast their services, so all their frames have inner labels. A tree
    /// that one service with `bgp` has to itself, or that has only streams and segments, is left for BGP to root.
    pub(crate) fn shared_tunnels(&self, router_id: Ipv4Addr) -> impl Iterator<Item = Root> {
        let mut own = self.bgp_senders();
        own.retain(|_, services| services.len() == 1);
        self.p2mp_pseudowires.keys().for_each(|(_, tree)| _ = own.remove(tree));
        let mut selective = self.selective_trees();
        selective.extend(self.segment_trees());
        self.bgp_senders().keys().for_each(|tree| _ = selective.remove(tree));
        self.p2mp_pseudowires.keys().for_each(|(_, tree)| _ = selective.remove(tree));
        let is_shared = move |name: &Name| !own.contains_key(name) && !selective.contains(name);
        let shared = self.trees.iter().filter(move |(name, _)| is_shared(name));
        shared.filter_map(move |(name, tree)| tree.root(name, router_id))
    }
}

impl Reader<'_> {
    /// Those of a service without `send`.
    pub fn bgp_floods(
        &self,
        service: &Service,
        import: &BTreeSet<RouteTarget>,
        export: &BTreeSet<RouteTarget>,
    ) -> BgpFloods {
        BgpFloods {
            site: None,
            tree: None,
            signal: None,
            except: BTreeSet::new(),
            import: import.clone(),
            export: export.clone(),
            joins: self.signalling.ldp.is_some(),
            joins_rsvp_te: self.signalling.rsvp.is_some(),
            e_tree: service.e_tree,
            configured_peers: service.peers.keys().copied().collect(),
        }
    }

    /// `others` are the entry's keys for other kinds of tree, where it has them.
    pub fn check_bgp_send(&self, tree: &At<Name>, others: [(&str, Option<Span>); 2]) {
        for (key, span) in others.into_iter().filter_map(|(key, span)| Some((key, span?))) {
            let cause = format!("`{key}` cannot go with a tree that BGP announces");
            let cure = "remove it: BGP gives the label, and finds the PEs";
            self.report.error(span, cause, cure);
        }
        if self.signalling.trees.get(&tree.value).is_some_and(|it| it.control_word) {
            let cause = format!("BGP cannot announce the control word of tree `{}`", tree.value);
            self.report.error(tree.span, cause, "remove `control-word` from the tree");
        }
    }

    pub fn bgp_send(
        &mut self,
        service: &Service,
        tree: At<Name>,
        except: Option<At<Vec<At<Ipv4Addr>>>>,
    ) -> Option<()> {
        self.count_member(tree.span);
        let config = self.signalling.trees.get(&tree.value)?;
        let bgp = self.signalling.bgp.as_mut()?;
        let floods = bgp.floods.get_mut(&service.name)?;
        if floods.tree.replace(tree.value).is_some() {
            let cause = "a service with `bgp` can announce only one inclusive tree";
            self.report.error(tree.span, cause, "remove this entry");
        }
        floods.signal = Some(config.signal);
        floods.except = except.iter().flat_map(|list| &list.value).map(|pe| pe.value).collect();
        // Only label blocks can be replaced in step with a route, as joining again would need.
        if let Some(service) = bgp.services.get_mut(&service.name) {
            floods.joins &= config.signal != Signal::IngressReplication;
            service.joins_trees = floods.joins;
        }
        Some(())
    }
}
