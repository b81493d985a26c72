//! IGMP, MLD and PIM snooping (RFC 4541, RFC 8220): which circuits and spokes want which streams.
//!
//! The engine forwards each message itself and punts a copy. What is learned from the copies goes
//! to the model, which prunes the edge by it, and to `cx.interest`, which prunes the mesh.

mod hosts;
mod joins;
mod lan;
mod listener;
mod membership;
mod pim;
mod ports;
mod publish;
mod querier;
mod report;
mod service;
mod share;
mod survey;
pub mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::IpAddr;
use std::time::Instant;

use crate::config::Signalling;
use crate::model::Punted;
use crate::model::binding::Name;
use crate::node::host::HostChange;
use crate::node::transport::Event;
use crate::node::{Context, ServiceChange, Speaker, Timers};
pub use report::Report;
use service::Service;

#[derive(Default)]
pub(crate) struct Snooper {
    services: BTreeMap<Name, Service>,
    /// Those that have had input since the last pass.
    touched: BTreeSet<Name>,
    timers: Timers<Name>,
}

impl Snooper {
    pub fn report(&self, now: Instant) -> Report<'_> {
        Report { services: &self.services, now }
    }

    /// Asks hosts again what they have joined, and returns how many memberships are in doubt.
    pub fn clear(&mut self, now: Instant, vpls: Option<&str>, group: Option<IpAddr>) -> usize {
        let chosen = self.services.iter_mut().filter(|it| vpls.is_none_or(|vpls| **it.0 == *vpls));
        let clear = |(name, service): (&Name, &mut Service)| {
            self.touched.insert(name.clone());
            service.now = now;
            service.clear(group)
        };
        chosen.map(clear).sum()
    }

    fn touch(&mut self, cx: &Context, vpls: &Name) -> Option<&mut Service> {
        let service = self.services.get_mut(vpls)?;
        self.touched.insert(vpls.clone());
        service.now = cx.now;
        Some(service)
    }
}

impl Speaker for Snooper {
    fn configure(&mut self, cx: &mut Context, signalling: &Signalling) {
        let mut old = mem::take(&mut self.services);
        for (vpls, config) in &signalling.snooping {
            let mut service = old.remove(vpls).unwrap_or_else(|| Service::new(cx, vpls, config));
            service.configure(cx, config);
            self.services.insert(vpls.clone(), service);
            self.touched.insert(vpls.clone());
        }
        for (vpls, service) in old {
            self.timers.cancel(&vpls);
            service.withdraw(cx);
        }
    }

    fn handle_host(&mut self, _: &mut Context, _: HostChange) {}

    fn handle_punt(&mut self, cx: &mut Context, punted: &Punted) {
        if let Some(service) = self.touch(cx, &punted.vpls) {
            service.hear(punted);
        }
    }

    fn handle_service(&mut self, cx: &mut Context, vpls: &Name, change: ServiceChange) {
        if let (ServiceChange::Applied, Some(service)) = (change, self.touch(cx, vpls)) {
            service.follow_members(cx.model.members(vpls));
        }
    }

    fn handle_transport(&mut self, _: &mut Context, _: Event) {}

    fn advance(&mut self, cx: &mut Context) {
        self.touched.extend(std::iter::from_fn(|| self.timers.pop(cx.now)));
        for vpls in mem::take(&mut self.touched) {
            let Some(service) = self.services.get_mut(&vpls) else { continue };
            service.run_timers(cx.now);
            service.publish(cx);
            if let Some(deadline) = service.timers.next() {
                self.timers.set(vpls, deadline);
            }
        }
    }

    fn deadline(&mut self) -> Option<Instant> {
        self.timers.next()
    }
}
