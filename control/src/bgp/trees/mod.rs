//! Inclusive trees (RFC 7117 sections 4 to 6): announcing ours, and joining those of other PEs.
//!
//! BGP has no acknowledgements, so nothing here relies on what another PE has heard:
//!
//! - An upstream label, and the identifier of a tunnel without one, come from the label pool. Each
//!   stands for one service throughout, so a leaf that is out of date loses frames at worst.
//! - A root changes between tree and pseudowires in one commit, and for all members at once. Only a
//!   member that takes no tree's frames gets a pseudowire's copy beside the tree's: one that
//!   says so, or that RSVP-TE has yet to reach.

mod asbrs;
mod bundle;
mod grouping;
mod leaf;
mod members;
mod root;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::Instant;

use hashbrown::HashMap;
use softpe_wire::bgp::{
    McastVpls, McastVplsKey, Nlri, NlriKey, Pmsi, RouteDistinguisher, RouteTarget, Tunnel,
};

use super::application::Application;
use super::discovery;
use super::rib::Rib;
use crate::config::{BgpFloods, Signalling};
use crate::model::binding::{Name, Signal};
use crate::node::host::HostChange;
use crate::node::tunnels::TunnelId;
use crate::node::{Context, ServiceChange};
use asbrs::Asbrs;
pub(super) use asbrs::asbr_answers;
use bundle::{Bundles, Place};
use leaf::Leaf;
pub(super) use leaf::{Offer, Refusal, receive};
use members::Members;
pub(super) use members::{joinable, offer, replicates};
use root::Root;

#[derive(Default)]
pub(super) struct Trees {
    services: BTreeMap<Name, Service>,
    importers: HashMap<RouteTarget, Name>,
    by_rd: HashMap<RouteDistinguisher, Name>,
    bundles: Bundles,
    root: Root,
    leaf: Leaf,
    stale: BTreeSet<Name>,
    /// The services whose routes may need another attribute.
    outdated: BTreeSet<Name>,
}

struct Service {
    config: BgpFloods,
    members: Members,
    asbrs: Asbrs,
    pmsi: Option<Pmsi>,
}

impl Application for Trees {
    fn configure(&mut self, cx: &mut Context, rib: &mut Rib, signalling: &Signalling) {
        let none = BTreeMap::new();
        let wanted = signalling.bgp.as_ref().map_or(&none, |bgp| &bgp.floods);
        for (name, service) in &mut self.services {
            if !wanted.get(name).is_some_and(|new| service.config.keeps_label_as(new)) {
                self.root.close(cx, name);
            }
            if !wanted.contains_key(name) {
                service.asbrs.close(cx, rib, name);
                service.members.pes().for_each(|pe| self.leaf.follow(cx, name, pe, Ok(None)));
            }
        }
        self.services.retain(|name, _| wanted.contains_key(name));
        self.importers.clear();
        self.by_rd.clear();
        for (name, config) in wanted {
            let new = || Service {
                config: config.clone(),
                members: Members::default(),
                asbrs: Asbrs::default(),
                pmsi: None,
            };
            let service = self.services.entry(name.clone()).or_insert_with(new);
            service.config = config.clone();
            service.members.review(rib, config, discovery::vpls_id(signalling, name));
            self.by_rd.extend(config.site.map(|(rd, _)| (rd, name.clone())));
            self.importers.extend(config.import.iter().map(|target| (*target, name.clone())));
        }
        self.bundles.configure(cx, signalling);
        self.stale = wanted.keys().cloned().collect();
        self.outdated = self.stale.clone();
        // A tree's name may pass to another tunnel, and no builder may see it on both.
        self.advance(cx, rib);
    }

    fn handle_host(&mut self, change: HostChange) {
        if change == HostChange::LabelsFree {
            self.stale.extend(self.root.short_of_labels());
        }
    }

    fn handle_route(&mut self, rib: &Rib, target: RouteTarget, key: &NlriKey) {
        if let Nlri::LabelBlock(_) | Nlri::AutoDiscovery(_) = key.route()
            && let Some(name) = self.importers.get(&target)
            && let Some(Service { config, members, .. }) = self.services.get_mut(name)
        {
            members.handle_route(rib, config, key);
            self.stale.insert(name.clone());
        } else if let Nlri::McastVpls(route) = key.route()
            && let McastVpls::Leaf { key: McastVplsKey::LabelBlock { rd, .. }, .. } = **route
        {
            self.stale.extend(self.by_rd.get(&rd).cloned());
        }
    }

    fn handle_tunnel(&mut self, id: &TunnelId) {
        self.root.handle_tunnel(id);
    }

    fn handle_service(&mut self, vpls: &Name, change: ServiceChange) {
        if let ServiceChange::Applied = change {
            self.root.handle_service(vpls);
        }
    }

    fn advance(&mut self, cx: &mut Context, rib: &mut Rib) {
        let peers = |name: &Name| self.services.get(name).map_or(&[][..], |it| it.members.peers());
        self.stale.extend(self.bundles.run_timers(cx, peers));
        while let Some(name) = self.stale.pop_first() {
            self.update(cx, rib, &name);
        }
        self.root.advance(cx);
    }

    fn deadline(&self) -> Option<Instant> {
        self.root.deadline().into_iter().chain(self.bundles.deadline()).min()
    }
}

impl Trees {
    /// What the routes of some services are to carry, once the dataplane has caught up.
    pub fn take_attributes(&mut self) -> Vec<(Name, Option<Pmsi>)> {
        let attribute = |name: Name| Some((name.clone(), self.services.get(&name)?.pmsi.clone()));
        mem::take(&mut self.outdated).into_iter().filter_map(attribute).collect()
    }

    fn update(&mut self, cx: &mut Context, rib: &mut Rib, name: &Name) {
        let Some(Service { config, members, asbrs, pmsi }) = self.services.get_mut(name) else {
            return;
        };
        let follow = |pe, offer| self.leaf.follow(cx, name, pe, offer);
        let have_changed = members.update(rib, config, follow);
        asbrs.follow(cx, rib, name, config, members);
        let tree = config.tree.as_ref();
        if let Some(tree) = tree.filter(|_| have_changed) {
            self.bundles.handle_members(cx, tree, name);
        }
        // An mLDP root has only our route to go by, and that has room for one attribute.
        let replicates = config.signal == Some(Signal::IngressReplication);
        let declines = !config.joins && (replicates || members.any_has_tree_to_join());
        let tree = tree.filter(|_| !declines);
        let place: Option<Place> = tree.and_then(|tree| self.bundles.place(cx, tree, name));
        let own = self.root.follow(cx, name, place, members, asbrs.on_tunnel());
        let replication = Tunnel::IngressReplication { endpoint: cx.router_id.into() };
        let new = if declines { Some(Pmsi::new(replication, None)) } else { own };
        if mem::replace(pmsi, new) != *pmsi {
            self.outdated.insert(name.clone());
        }
    }
}
