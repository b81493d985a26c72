//! BGP-VPLS (RFC 4761): each service's label blocks, and a pseudowire to each PE that it discovers.

mod blocks;
mod homing;
mod pseudowire;
mod sending;
mod service;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::Instant;

use hashbrown::HashMap;
use softpe_wire::bgp::{Nlri, NlriKey, Pmsi, RouteTarget};

use super::application::Application;
use super::rib::Rib;
use crate::config::Signalling;
use crate::model::binding::Name;
use crate::node::host::HostChange;
use crate::node::{Awaiting, Context, ServiceChange, Timers};
pub(super) use pseudowire::replica;
use sending::Legacy;
use service::Service;

#[derive(Default)]
pub(super) struct Services {
    services: BTreeMap<Name, Service>,
    /// The configuration lets only one service import a target.
    importers: HashMap<RouteTarget, Name>,
    stale: BTreeSet<Name>,
    /// Services with something to announce, each with the serial number of that.
    announcements: Awaiting<(Name, u64)>,
    legacy: Legacy,
    serial: u64,
    timers: Timers<Name>,
}

impl Services {
    /// Every label block of the service carries it, once the dataplane has caught up.
    pub fn set_pmsi(&mut self, vpls: &Name, pmsi: &Option<Pmsi>) {
        if let Some(service) = self.services.get_mut(vpls).filter(|it| it.pmsi != *pmsi) {
            service.pmsi = pmsi.clone();
            service.blocks.outdate();
            self.stale.insert(vpls.clone());
        }
    }
}

impl Application for Services {
    fn configure(&mut self, cx: &mut Context, rib: &mut Rib, signalling: &Signalling) {
        self.legacy.lapse(cx.now);
        let none = BTreeMap::new();
        let wanted = signalling.bgp.as_ref().map_or(&none, |bgp| &bgp.services);
        for (name, service) in mem::take(&mut self.services) {
            match wanted.get(&name).filter(|new| service.can_become(new)) {
                Some(_) => _ = self.services.insert(name, service),
                None => service.close(cx, rib, &mut self.legacy),
            }
        }
        self.importers.clear();
        let hold_back = signalling.label_hold_back();
        for (name, config) in wanted {
            let new = || Service::new(name.clone(), config.clone(), rib, &mut self.legacy);
            let service = self.services.entry(name.clone()).or_insert_with(new);
            service.blocks.hold_back = service.blocks.hold_back.max(hold_back);
            service.configure(cx, rib, config);
            self.importers.extend(config.import.iter().map(|target| (*target, name.clone())));
        }
        self.stale = wanted.keys().cloned().collect();
    }

    fn handle_host(&mut self, change: HostChange) {
        if change == HostChange::LabelsFree {
            let short = self
                .services
                .iter_mut()
                .filter_map(|(name, service)| service.handle_labels_free().then(|| name.clone()));
            self.stale.extend(short);
        }
    }

    fn handle_service(&mut self, vpls: &Name, change: ServiceChange) {
        if matches!(change, ServiceChange::Applied) && self.services.contains_key(vpls) {
            self.stale.insert(vpls.clone());
        }
    }

    fn handle_route(&mut self, rib: &Rib, target: RouteTarget, key: &NlriKey) {
        if let Nlri::LabelBlock(block) = key.route()
            && let Some(name) = self.importers.get(&target)
            && let Some(service) = self.services.get_mut(name)
        {
            service.handle_route(rib, block.ve_id, key);
            self.stale.insert(name.clone());
        }
    }

    fn advance(&mut self, cx: &mut Context, rib: &mut Rib) {
        while let Some((name, serial)) = self.announcements.pop(cx) {
            if let Some(service) = self.services.get_mut(&name) {
                service.announce(rib, serial);
                self.stale.insert(name);
            }
        }
        self.stale.extend(std::iter::from_fn(|| self.timers.pop(cx.now)));
        for name in mem::take(&mut self.stale) {
            let Some(service) = self.services.get_mut(&name) else { continue };
            service.update(cx, rib);
            match service.timers.next() {
                Some(deadline) => self.timers.set(name.clone(), deadline),
                None => self.timers.cancel(&name),
            }
            self.serial += 1;
            if service.blocks.schedule(self.serial) {
                self.announcements.push(cx, (name, self.serial));
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }
}
