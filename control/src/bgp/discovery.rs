//! Auto-discovery for services whose pseudowires LDP signals (RFC 6074 section 3.2.2).

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::{IpAddr, Ipv4Addr};

use hashbrown::HashMap;
use softpe_wire::bgp::{
    Attributes, AutoDiscovery, ExtendedCommunity, Nlri, NlriKey, Pmsi, RouteTarget, VplsId,
};
use tracing::warn;

use super::application::Application;
use super::path::Path;
use super::rib::Rib;
use crate::config::{BgpDiscovery, Signalling};
use crate::e_tree;
use crate::model::binding::Name;
use crate::node::host::HostChange;
use crate::node::{Awaiting, Context};

#[derive(Default)]
pub(super) struct Discovery {
    services: BTreeMap<Name, Service>,
    /// The configuration lets only one service import a target.
    importers: HashMap<RouteTarget, Name>,
    stale: BTreeSet<(Name, NlriKey)>,
    /// With the serial number of the last call of `configure`, which outdates them.
    trees: Awaiting<(u64, Name, Option<Pmsi>)>,
    serial: u64,
}

struct Service {
    config: BgpDiscovery,
    /// The PEs that each route leads to.
    routes: BTreeMap<NlriKey, BTreeSet<Ipv4Addr>>,
    /// How many routes lead to each PE.
    members: BTreeMap<Ipv4Addr, usize>,
    strays: u64,
    pmsi: Option<Pmsi>,
}

impl Discovery {
    /// The service's route carries it, once the dataplane has caught up.
    pub fn set_pmsi(&mut self, cx: &mut Context, vpls: &Name, pmsi: &Option<Pmsi>) {
        if self.services.contains_key(vpls) {
            self.trees.push(cx, (self.serial, vpls.clone(), pmsi.clone()));
        }
    }
}

impl Application for Discovery {
    /// Every PE is found anew. LDP hears only the outcome, so its pseudowires are not disturbed.
    fn configure(&mut self, cx: &mut Context, rib: &mut Rib, signalling: &Signalling) {
        let old = mem::take(&mut self.services);
        self.importers.clear();
        self.serial += 1;
        for (name, config) in signalling.bgp.iter().flat_map(|bgp| &bgp.discovering) {
            config.import.iter().for_each(|target| rib.import(*target));
            self.importers.extend(config.import.iter().map(|target| (*target, name.clone())));
            let (routes, members, strays) = Default::default();
            // Under other targets, the old tree would bring its frames to another customer.
            let vlans = |it: &BgpDiscovery| it.e_tree.map(|it| it.vlans);
            let same = old.get(name).filter(|old| {
                vlans(&old.config) == vlans(config) && old.config.export.is_subset(&config.export)
            });
            let pmsi = same.and_then(|old| old.pmsi.clone());
            let service = Service { config: config.clone(), routes, members, strays, pmsi };
            self.services.insert(name.clone(), service);
        }
        let kept = BTreeSet::from_iter(self.services.values().map(|it| it.config.rd));
        for service in old.values() {
            service.members.keys().for_each(|pe| service.tell(cx, *pe, false));
            service.config.import.iter().for_each(|target| rib.stop_importing(*target));
            if !kept.contains(&service.config.rd) {
                rib.withdraw(&service.route(cx).key());
            }
        }
        for (name, service) in &mut self.services {
            rib.originate(service.route(cx), service.attributes());
            let targets = service.config.import.clone();
            for key in targets.iter().flat_map(|target| rib.with_target(*target)) {
                service.follow(cx, rib, name, key);
            }
        }
    }

    fn handle_host(&mut self, _: HostChange) {}

    fn handle_route(&mut self, _: &Rib, target: RouteTarget, key: &NlriKey) {
        self.stale.extend(self.importers.get(&target).map(|name| (name.clone(), key.clone())));
    }

    fn advance(&mut self, cx: &mut Context, rib: &mut Rib) {
        while let Some((serial, name, pmsi)) = self.trees.pop(cx) {
            if let Some(service) = self.services.get_mut(&name).filter(|_| serial == self.serial) {
                service.pmsi = pmsi;
                rib.originate(service.route(cx), service.attributes());
            }
        }
        for (name, key) in mem::take(&mut self.stale) {
            if let Some(service) = self.services.get_mut(&name) {
                service.follow(cx, rib, &name, &key);
            }
        }
    }
}

/// That of a service with auto-discovery.
pub(super) fn vpls_id(signalling: &Signalling, vpls: &Name) -> Option<VplsId> {
    VplsId::from_octets(signalling.bgp.as_ref()?.discovering.get(vpls)?.vpls_id.0)
}

/// Whether a route that a service imports is another VPLS's. Its PE may be a member all the same.
pub(super) fn is_stray(ours: Option<VplsId>, path: &Path) -> bool {
    let is_discovery = matches!(path.nlri, Nlri::AutoDiscovery(_));
    ours.is_some() && is_discovery && path.attributes.vpls_id() != ours
}

impl Service {
    fn route(&self, cx: &Context) -> Nlri {
        Nlri::AutoDiscovery(AutoDiscovery { rd: self.config.rd, pe: cx.router_id })
    }

    fn vpls_id(&self) -> Option<VplsId> {
        VplsId::from_octets(self.config.vpls_id.0)
    }

    fn attributes(&self) -> Attributes {
        let targets = self.config.export.iter().copied().map(ExtendedCommunity::RouteTarget);
        let id = self.vpls_id().map(ExtendedCommunity::VplsId);
        // It tells a tree's leaves what tag its frames have, and a root who can take one off.
        let e_tree = self.config.e_tree.map(e_tree::offer).map(ExtendedCommunity::ETree);
        let extended_communities = targets.chain(id).chain(e_tree).collect();
        Attributes { extended_communities, pmsi: self.pmsi.clone(), ..Attributes::default() }
    }

    fn follow(&mut self, cx: &mut Context, rib: &Rib, name: &Name, key: &NlriKey) {
        let Nlri::AutoDiscovery(_) = key.route() else { return };
        let mut new = BTreeSet::new();
        for path in rib.imported(key, &self.config.import) {
            let IpAddr::V4(pe) = path.next_hop else { continue };
            if !is_stray(self.vpls_id(), path) {
                new.insert(pe);
                continue;
            }
            self.strays += 1;
            if self.strays.is_power_of_two() {
                let id = self.config.vpls_id;
                warn!("vpls {name} ignores a route of {pe}, whose VPLS-id is not {id}");
            }
        }
        let old = self.routes.remove(key).unwrap_or_default();
        for &pe in old.symmetric_difference(&new) {
            let count = self.members.remove(&pe).unwrap_or(0);
            let count = if new.contains(&pe) { count + 1 } else { count - 1 };
            self.members.extend((count > 0).then_some((pe, count)));
            self.tell(cx, pe, count > 0);
        }
        self.routes.extend((!new.is_empty()).then(|| (key.clone(), new)));
    }

    fn tell(&self, cx: &mut Context, pe: Ipv4Addr, is_member: bool) {
        if !self.config.listed_peers.contains(&pe) {
            let pseudowire = self.config.pseudowire(pe);
            cx.discovered.insert((pe, pseudowire.id), is_member.then_some(pseudowire));
        }
    }
}
