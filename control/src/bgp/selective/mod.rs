//! Selective trees (RFC 7117 section 8): announcing ours, and joining those that have a stream for
//! a receiver here.
//!
//! A root asks for Leaf A-D routes on every route, and always announces (*,*), which a leaf always
//! answers. So it knows three kinds of member: one that joins, one that asks for a copy of its own,
//! and one that answers nothing and therefore gets every stream by pseudowire.
//!
//! A route's originator is the PE that sends. Its next hop is the tunnel's root, and gets the answer.

mod answers;
mod lanes;
mod leaf;
mod matching;
mod members;
mod policy;
mod report;
mod root;
pub mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use softpe_channel::Stream;
use softpe_wire::bgp::{
    McastVpls, McastVplsKey, Nlri, NlriKey, RouteDistinguisher, RouteTarget, SPmsi, VplsId,
};

use super::application::Application;
use super::discovery;
use super::rib::Rib;
use crate::config::{BgpFloods, BgpSelective, Signalling};
use crate::model::binding::Name;
use crate::node::host::HostChange;
use crate::node::tunnels::TunnelId;
use crate::node::{Awaiting, Context, ServiceChange, Timers};
use answers::Answers;
use lanes::{Lanes, Ways};
use leaf::Leaf;
use policy::Policy;
use root::Root;

#[derive(Default)]
pub(super) struct Selective {
    services: BTreeMap<Name, Service>,
    importers: HashMap<RouteTarget, Name>,
    by_rd: HashMap<RouteDistinguisher, Name>,
    /// That of the answers to our routes, while any service has some.
    own_target: Option<RouteTarget>,
    shared: Shared,
    stale: BTreeSet<Name>,
    stale_tunnels: BTreeSet<TunnelId>,
    timers: Timers<Name>,
    serial: u64,
}

/// What the services have in common.
#[derive(Default)]
struct Shared {
    lanes: Lanes,
    answers: Answers,
    /// Streams that have left their tunnels, each with its service's serial number.
    returning: Awaiting<(Name, u64, Stream)>,
}

struct Service {
    terms: Terms,
    leaf: Leaf,
    root: Root,
    policy: Policy,
    /// Its pseudowires may have changed.
    is_applied: bool,
}

/// A service's configuration.
struct Terms {
    name: Name,
    /// It changes when no leaf that remembers the service's labels may get its frames any more.
    serial: u64,
    vpls_id: Option<VplsId>,
    hold_back: Duration,
    floods: BgpFloods,
    config: BgpSelective,
}

impl Application for Selective {
    fn configure(&mut self, cx: &mut Context, rib: &mut Rib, signalling: &Signalling) {
        let bgp = signalling.bgp.as_ref();
        let wanted = |name: &Name| Some((bgp?.floods.get(name)?, bgp?.selective.get(name)?));
        for (name, mut service) in mem::take(&mut self.services) {
            let Service { terms, leaf, root, policy, .. } = &mut service;
            let is_kept = wanted(&name).is_some_and(|(floods, config)| {
                terms.floods.keeps_label_as(floods)
                    && terms.floods.suits_segments() == floods.suits_segments()
                    && terms.config.rd == config.rd
            });
            if !is_kept {
                root.close(cx, rib, &mut self.shared, terms);
                self.serial += 1;
                (*root, *policy, terms.serial) = (Root::default(), Policy::default(), self.serial);
            }
            match wanted(&name) {
                Some(_) => _ = self.services.insert(name, service),
                None => {
                    leaf.close(cx, rib, &mut self.shared.answers, terms);
                    cx.model.set_metering(&name, false);
                }
            }
        }
        self.importers.clear();
        self.by_rd.clear();
        let (ways, hold_back) = (Ways::new(signalling), signalling.label_hold_back());
        for name in bgp.iter().flat_map(|bgp| bgp.selective.keys()) {
            let Some((floods, config)) = wanted(name) else { continue };
            let (floods, config) = (floods.clone(), config.clone());
            self.importers.extend(floods.import.iter().map(|target| (*target, name.clone())));
            cx.model.set_metering(name, config.sends());
            self.by_rd.insert(config.rd, name.clone());
            self.serial += 1;
            let old = self.services.remove(name);
            let serial = old.as_ref().map_or(self.serial, |old| old.terms.serial);
            let vpls_id = discovery::vpls_id(signalling, name);
            let terms = Terms { name: name.clone(), serial, vpls_id, hold_back, floods, config };
            let (mut leaf, mut root, mut policy) =
                old.map_or_else(Default::default, |old| (old.leaf, old.root, old.policy));
            leaf.review();
            root.configure(&terms, &ways);
            policy.configure(cx, &terms, &ways, &mut root);
            let service = Service { terms, leaf, root, policy, is_applied: true };
            self.services.insert(name.clone(), service);
        }
        self.stale = self.services.keys().cloned().collect();

        // RFC 7117 section 8.2.
        let sends = self.services.values().any(|service| service.terms.config.sends());
        let own_target = sends.then(|| RouteTarget::ipv4(cx.router_id, 0));
        if self.own_target != own_target {
            own_target.inspect(|target| rib.import(*target));
            mem::replace(&mut self.own_target, own_target).inspect(|old| rib.stop_importing(*old));
        }
    }

    fn handle_host(&mut self, change: HostChange) {
        if change == HostChange::LabelsFree {
            for (name, service) in &mut self.services {
                if service.root.handle_labels_free() {
                    self.stale.insert(name.clone());
                }
            }
        }
    }

    fn handle_service(&mut self, vpls: &Name, change: ServiceChange) {
        if let (ServiceChange::Applied, Some(service)) = (change, self.services.get_mut(vpls)) {
            service.is_applied = true;
            self.stale.insert(vpls.clone());
        }
    }

    fn handle_tunnel(&mut self, id: &TunnelId) {
        self.stale_tunnels.insert(id.clone());
    }

    fn handle_interest(&mut self, vpls: &Name, state: Stream) {
        if self.services.get_mut(vpls).is_some_and(|it| it.leaf.handle_interest(state)) {
            self.stale.insert(vpls.clone());
        }
    }

    fn handle_route(&mut self, rib: &Rib, target: RouteTarget, key: &NlriKey) {
        if let Nlri::AutoDiscovery(vsi) = key.route()
            && let Some(service) =
                self.importers.get(&target).and_then(|it| self.services.get_mut(it))
        {
            let its = rib.streams(vsi.rd).filter(|route| route.originator == vsi.pe);
            its.for_each(|route| service.leaf.handle_route(route));
            self.stale.insert(service.terms.name.clone());
        }
        let Nlri::McastVpls(route) = key.route() else { return };
        let name = match **route {
            McastVpls::SPmsi(_) => self.importers.get(&target),
            McastVpls::Leaf { key: McastVplsKey::SPmsi(ours), .. } => {
                self.by_rd.get(&ours.rd).filter(|_| self.own_target == Some(target))
            }
            McastVpls::Leaf { .. } => None,
        };
        let Some(service) = name.and_then(|name| self.services.get_mut(name)) else { return };
        match **route {
            McastVpls::SPmsi(theirs) => service.leaf.handle_route(theirs),
            McastVpls::Leaf { key: McastVplsKey::SPmsi(ours), originator } => {
                service.root.handle_answer(stream(ours), originator);
            }
            McastVpls::Leaf { .. } => {}
        }
        self.stale.insert(service.terms.name.clone());
    }

    fn advance(&mut self, cx: &mut Context, rib: &mut Rib) {
        for id in mem::take(&mut self.stale_tunnels) {
            for (name, stream) in self.shared.lanes.follow_reach(cx, &id) {
                self.services.entry(name.clone()).and_modify(|it| it.root.outdate(stream));
                self.stale.insert(name);
            }
        }
        while let Some((name, serial, stream)) = self.shared.returning.pop(cx) {
            if let Some(it) = self.services.get_mut(&name).filter(|it| it.terms.serial == serial) {
                it.root.handle_returned(cx, stream);
                self.stale.insert(name);
            }
        }
        self.stale.extend(std::iter::from_fn(|| self.timers.pop(cx.now)));
        for name in mem::take(&mut self.stale) {
            let Some(service) = self.services.get_mut(&name) else { continue };
            match service.advance(cx, rib, &mut self.shared) {
                Some(deadline) => self.timers.set(name, deadline),
                None => self.timers.cancel(&name),
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }
}

impl Service {
    /// Gives its next deadline.
    fn advance(&mut self, cx: &mut Context, rib: &mut Rib, shared: &mut Shared) -> Option<Instant> {
        let Self { terms, leaf, root, policy, is_applied } = self;
        if mem::take(is_applied) {
            leaf.follow_pseudowires(cx, terms);
            root.follow_pseudowires(cx, terms);
        }
        leaf.advance(cx, rib, &mut shared.answers, terms);
        policy.advance(cx, terms, root);
        root.advance(cx, rib, shared, terms);
        [leaf.deadline(), root.deadline(), policy.deadline()].into_iter().flatten().min()
    }
}

fn stream(route: SPmsi) -> Stream {
    Stream { source: route.source, group: route.group }
}

fn s_pmsi(route: SPmsi) -> Nlri {
    Nlri::McastVpls(McastVpls::SPmsi(route).into())
}

fn leaf_ad(route: SPmsi, leaf: std::net::Ipv4Addr) -> Nlri {
    let (key, originator) = (McastVplsKey::SPmsi(route), leaf.into());
    Nlri::McastVpls(McastVpls::Leaf { key, originator }.into())
}

/// Each (S,G) that enters a service here, in bits per second.
fn rates(cx: &Context, vpls: &Name) -> BTreeMap<Stream, u64> {
    cx.rates.streams(vpls).iter().map(|(stream, rate)| (*stream, rate.bits_per_second)).collect()
}
