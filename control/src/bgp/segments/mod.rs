//! The ASBR of option (b): it swaps label blocks (RFC 4761 section 3.4.2), and stitches the segments
//! of each sender's trees (RFC 7117 sections 7.2 and 8.4.2). It has no VSI.
//!
//! A sender reaches the PEs of other ASes either all by pseudowire or all by segments. So an ASBR
//! that brings a tree into its AS sees to every member there, with a copy for each that its own
//! tunnel does not reach.
//!
//! Every label here is of one site, and lasts no longer than that site's first label block. An answer
//! names the block, so a stitch never joins the segments of two customers.

mod audience;
mod blocks;
mod budget;
mod election;
mod report;
mod route;
mod segment;
mod site;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::Ipv4Addr;
use std::time::Instant;

use softpe_wire::Label;
use softpe_wire::bgp::{
    McastVpls, McastVplsKey, Nlri, NlriKey, RouteDistinguisher, RouteTarget, SPmsi, VeId,
};

use super::application::Application;
use super::rib::Rib;
use crate::config::Signalling;
use crate::node::host::HostChange;
use crate::node::tunnels::TunnelId;
use crate::node::{Awaiting, Context};
use budget::Budget;
use election::{Course, Terms};
use segment::{Lane, Tunnels};
use site::Site;

/// What the routes of one VE are known by.
type SiteKey = (RouteDistinguisher, VeId);

#[derive(Default)]
pub(super) struct Segments {
    /// Only those that cross a border here.
    sites: BTreeMap<SiteKey, Site>,
    /// Each PE that a route from another AS names, with its sites.
    named: BTreeMap<Ipv4Addr, BTreeSet<SiteKey>>,
    shared: Shared,
    imports: BTreeSet<RouteTarget>,
    /// Services whose label blocks have changed, sites to elect again, and those with work to do.
    stale_targets: BTreeSet<RouteTarget>,
    stale: BTreeSet<SiteKey>,
    touched: BTreeSet<SiteKey>,
}

/// What the sites have in common.
#[derive(Default)]
struct Shared {
    terms: Terms,
    budget: Budget,
    tunnels: Tunnels,
    installing: Awaiting<(SiteKey, Installed)>,
}

/// What may be advertised once the dataplane has it.
enum Installed {
    Block(Label),
    Segment(Lane, Label),
}

impl Application for Segments {
    fn configure(&mut self, cx: &mut Context, rib: &mut Rib, signalling: &Signalling) {
        self.shared.terms = Terms::new(signalling);
        self.shared.budget.configure(signalling);
        let imports = self.shared.terms.imports(cx.router_id);
        imports.difference(&self.imports).for_each(|target| rib.import(*target));
        self.imports.difference(&imports).for_each(|target| rib.stop_importing(*target));
        self.imports = imports;
        self.stale_targets.extend(&self.shared.terms.targets);
        self.stale.extend(self.sites.keys());
        self.sites.values_mut().for_each(Site::outdate);
    }

    fn handle_host(&mut self, change: HostChange) {
        if change == HostChange::LabelsFree {
            self.retry();
        }
    }

    fn handle_tunnel(&mut self, id: &TunnelId) {
        for (key, lane) in self.shared.tunnels.riders(id) {
            self.sites.entry(*key).and_modify(|site| site.outdate_lane(lane.clone()));
            self.touched.insert(*key);
        }
    }

    /// It may turn out that a router of this AS has the address of a PE in another.
    fn handle_lsp(&mut self, to: Ipv4Addr) {
        self.stale.extend(self.named.get(&to).into_iter().flatten());
    }

    fn handle_route(&mut self, _: &Rib, target: RouteTarget, key: &NlriKey) {
        let route = match key.route() {
            _ if !self.imports.contains(&target) => return,
            Nlri::LabelBlock(block) => {
                self.stale_targets.insert(target);
                self.stale.insert((block.rd, block.ve_id));
                return;
            }
            Nlri::McastVpls(route) => match **route {
                McastVpls::SPmsi(stream) => McastVplsKey::SPmsi(stream),
                McastVpls::Leaf { key, .. } => key,
            },
            _ => return,
        };
        let key = match route {
            McastVplsKey::LabelBlock { rd, ve_id } => Some((rd, ve_id)),
            McastVplsKey::SPmsi(stream) => self.sender(stream),
            McastVplsKey::AutoDiscovery { .. } => None,
        };
        if let Some(site) = key.and_then(|key| self.sites.get_mut(&key)) {
            site.outdate_route(route);
            self.touched.extend(key);
        }
    }

    fn advance(&mut self, cx: &mut Context, rib: &mut Rib) {
        if self.shared.budget.lapse(cx.now) {
            self.retry();
        }
        while let Some((key, installed)) = self.shared.installing.pop(cx) {
            self.sites.entry(key).and_modify(|site| site.handle_installed(installed));
            self.touched.insert(key);
        }
        for key in rib.with_any_target(&mem::take(&mut self.stale_targets)) {
            if let Nlri::LabelBlock(block) = key.route() {
                self.stale.insert((block.rd, block.ve_id));
            }
        }
        mem::take(&mut self.stale).into_iter().for_each(|key| self.elect(cx, rib, key));
        // A site that has lost its streams gives their routes up before another takes them.
        let mut touched = Vec::from_iter(mem::take(&mut self.touched));
        touched.sort_by_key(|key| self.sites.get(key).is_some_and(|site| site.has_streams));
        for key in touched {
            self.sites.entry(key).and_modify(|site| site.advance(cx, rib, &mut self.shared));
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.shared.budget.deadline()
    }
}

impl Segments {
    /// A site that comes by another way, or with other labels, begins afresh.
    fn elect(&mut self, cx: &mut Context, rib: &mut Rib, key: SiteKey) {
        let course = Course::elect(cx, rib, &self.shared.terms, key);
        let is_kept = |site: &Site| course.as_ref().is_some_and(|new| site.course.can_become(new));
        if !self.sites.get(&key).is_some_and(is_kept) {
            let old = self.sites.remove(&key);
            let names = [old.as_ref().map(|old| &old.course), course.as_ref()];
            let [was, is] = names.map(|course| course.map(|course| course.named));
            let relayed = old.map(|old| old.close(cx, rib, &mut self.shared)).unwrap_or_default();
            match course.clone() {
                Some(course) => _ = self.sites.insert(key, Site::new(key, course, relayed)),
                None => relayed.iter().for_each(|route| rib.stop_relaying(route)),
            }
            if let Some(pe) = was.flatten()
                && self.named.get_mut(&pe).is_some_and(|it| it.remove(&key) && it.is_empty())
            {
                self.named.remove(&pe);
            }
            is.flatten().inspect(|pe| _ = self.named.entry(*pe).or_default().insert(key));
            was.into_iter().chain(is).for_each(|named| self.assign_streams(key.0, named));
        }
        if let Some((site, course)) = self.sites.get_mut(&key).zip(course) {
            site.follow(rib, course);
            self.touched.insert(key);
        }
    }

    /// An S-PMSI route names a PE and no site, so it goes with the PE's first. If no route names
    /// its PE, it goes with a site only if there is no other that it could be of.
    fn assign_streams(&mut self, rd: RouteDistinguisher, named: Option<Ipv4Addr>) {
        let sites = self.sites.range_mut(all_of(rd)).filter(|(_, site)| site.course.named == named);
        let sites = Vec::from_iter(sites);
        let is_clear = named.is_some() || sites.len() == 1;
        for (index, (key, site)) in sites.into_iter().enumerate() {
            if mem::replace(&mut site.has_streams, is_clear && index == 0) != site.has_streams {
                site.outdate();
                self.touched.insert(*key);
            }
        }
    }

    /// A site that names no PE would take any stream with its RD, so it comes last.
    fn sender(&self, stream: SPmsi) -> Option<SiteKey> {
        let sites = self.sites.range(all_of(stream.rd)).filter(|(_, site)| site.sends(stream));
        sites.min_by_key(|(_, site)| site.course.named.is_none()).map(|(key, _)| *key)
    }

    /// Labels may be had again.
    fn retry(&mut self) {
        for key in self.shared.budget.take_waiting() {
            self.sites.entry(key).and_modify(Site::outdate);
            self.touched.insert(key);
        }
    }
}

fn all_of(rd: RouteDistinguisher) -> std::ops::RangeInclusive<SiteKey> {
    (rd, VeId::MIN)..=(rd, VeId::MAX)
}
