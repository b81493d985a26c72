//! One service: the sites that it has discovered, and the PE that stands for each.
//!
//! A route makes its site stale, and a site its PEs, so a change costs the same in any service.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use softpe_wire::bgp::{Attributes, ExtendedCommunity, NlriKey, VeId};
use tracing::warn;

use super::blocks::Blocks;
use super::pseudowire;
use crate::bgp::path::{self, Path, Source};
use crate::bgp::rib::Rib;
use crate::config::BgpVpls;
use crate::model::binding::{Binding, Name, Pseudowire};
use crate::model::{Key, Part};
use crate::node::Context;

pub(super) struct Service {
    name: Name,
    config: BgpVpls,
    pub blocks: Blocks,
    sites: BTreeMap<VeId, Site>,
    /// Each remote PE with each site that it announces.
    claims: BTreeMap<Ipv4Addr, Vec<VeId>>,
    stale: BTreeSet<VeId>,
}

#[derive(Default)]
struct Site {
    /// Of its imported routes, sorted.
    keys: Vec<NlriKey>,
    /// The remote PEs that announce it, sorted.
    pes: Vec<Ipv4Addr>,
    /// The one that path selection picks (RFC 4761 section 3.5). It may be this router.
    chosen: Option<Ipv4Addr>,
}

impl Service {
    pub fn new(name: Name, config: BgpVpls, rib: &mut Rib) -> Self {
        config.import.iter().for_each(|target| rib.import(*target));
        let (sites, claims, stale) = Default::default();
        Self { name, blocks: Blocks::new(config.rd, config.ve_id), config, sites, claims, stale }
    }

    /// Whether its labels can stay. If a target goes, the PEs that had it go on sending for a
    /// while, and their VE IDs may by then be another customer's.
    pub fn can_become(&self, new: &BgpVpls) -> bool {
        let old = &self.config;
        (old.rd, old.ve_id) == (new.rd, new.ve_id)
            && old.import.is_subset(&new.import)
            && old.export.is_subset(&new.export)
    }

    pub fn configure(&mut self, rib: &mut Rib, new: &BgpVpls) {
        new.import.difference(&self.config.import).for_each(|target| rib.import(*target));
        if mem::replace(&mut self.config, new.clone()) != *new {
            self.blocks.outdate();
        }
        self.blocks.shortage = None;
        self.stale.extend(self.sites.keys());
    }

    pub fn close(self, cx: &mut Context, rib: &mut Rib) {
        let ours = self.claims.keys().filter(|pe| !self.config.ldp_peers.contains(pe));
        ours.for_each(|pe| cx.model.remove(&self.key(*pe)));
        self.config.import.iter().for_each(|target| rib.stop_importing(*target));
        self.blocks.close(cx, rib);
    }

    /// Says whether it was short of labels.
    pub fn handle_labels_free(&mut self) -> bool {
        self.blocks.shortage.take().inspect(|_| self.stale.extend(self.sites.keys())).is_some()
    }

    pub fn handle_route(&mut self, rib: &Rib, ve_id: VeId, key: &NlriKey) {
        let is_imported = rib.imported(key, &self.config.import).next().is_some();
        set(&mut self.sites.entry(ve_id).or_default().keys, key.clone(), is_imported);
        self.stale.insert(ve_id);
    }

    pub fn announce(&mut self, rib: &mut Rib, serial: u64) {
        let targets = self.config.export.iter().copied().map(ExtendedCommunity::RouteTarget);
        let info = ExtendedCommunity::Layer2Info(pseudowire::offer(&self.config));
        let extended_communities = targets.chain([info]).collect();
        let attributes = Attributes { extended_communities, ..Attributes::default() };
        self.blocks.announce(rib, serial, &attributes);
        self.stale.insert(self.config.ve_id);
    }

    /// Brings the model up to date with the stale sites.
    pub fn update(&mut self, cx: &mut Context, rib: &Rib) {
        let was_short = self.blocks.shortage.is_some();
        let first = self.blocks.first(cx).ok();
        let own =
            first.and_then(|key| rib.paths(&key).iter().find(|it| it.source == Source::Local));
        let (rival, mut pes) = (self.rival(cx), BTreeSet::new());
        for ve_id in mem::take(&mut self.stale) {
            self.choose(rib, ve_id, own.filter(|_| ve_id == self.config.ve_id), &mut pes);
        }
        if rival != self.rival(cx) {
            pes.extend(self.claims.keys());
        }
        pes.retain(|pe| !self.config.ldp_peers.contains(pe));
        for pe in pes {
            let Some(pseudowire) = self.pseudowire(cx, rib, pe) else {
                cx.model.remove(&self.key(pe));
                continue;
            };
            if let Err(full) = cx.model.insert(Binding::Pseudowire(pseudowire)) {
                warn!("vpls {} gets no pseudowire to {pe}: {full}", self.name);
            }
        }
        if let Some(shortage) = self.blocks.shortage.filter(|_| !was_short) {
            warn!("vpls {} lacks a label block: {shortage}", self.name);
        }
    }

    /// Picks a site's PE, and adds to `touched` all that have or had a claim to it.
    fn choose(
        &mut self,
        rib: &Rib,
        ve_id: VeId,
        own: Option<&Arc<Path>>,
        touched: &mut BTreeSet<Ipv4Addr>,
    ) {
        let Some(mut site) = self.sites.remove(&ve_id) else { return };
        let paths = site.paths(rib, &self.config);
        let pes = BTreeSet::from_iter(paths.clone().filter_map(|path| pe(path)));
        site.chosen = path::best(paths.chain(own)).and_then(|path| pe(path));
        for &pe in site.pes.iter().chain(&pes) {
            let claims = self.claims.entry(pe).or_default();
            set(claims, ve_id, pes.contains(&pe));
            if claims.is_empty() {
                self.claims.remove(&pe);
            }
            touched.insert(pe);
        }
        site.pes = pes.into_iter().collect();
        if !site.keys.is_empty() {
            self.sites.insert(ve_id, site);
        }
    }

    /// The PE that others pick for our own VE ID, if it is not this one.
    fn rival(&self, cx: &Context) -> Option<Ipv4Addr> {
        self.sites.get(&self.config.ve_id)?.chosen.filter(|chosen| *chosen != cx.router_id)
    }

    /// A label stands for a VE ID, so only the PE that is picked for a site may use it. A PE with
    /// several sites gets one pseudowire, that of the lowest.
    fn pseudowire(&mut self, cx: &mut Context, rib: &Rib, to: Ipv4Addr) -> Option<Pseudowire> {
        let claims = self.claims.get(&to)?;
        let won = claims.iter().find(|ve_id| self.sites[*ve_id].chosen == Some(to));
        let ve_id = *won.or(claims.first())?;
        let (site, own_id) = (&self.sites[&ve_id], self.config.ve_id);
        let blank = pseudowire::blank(&self.name, to, ve_id);
        let lost = self.rival(cx).map(|rival| (own_id, rival));
        let lost = lost.or(site.chosen.filter(|pe| *pe != to).map(|chosen| (ve_id, chosen)));
        if let Some((ve_id, chosen)) = lost {
            let why = format!("VE ID {ve_id} is also that of {chosen}, whose route is preferred");
            return Some(pseudowire::held(blank, why, false));
        }
        let routes = site.paths(rib, &self.config).filter(|path| pe(path) == Some(to));
        Some(match self.blocks.label_for(cx, ve_id) {
            Ok(in_label) => pseudowire::agree(blank, &self.config, in_label, routes),
            Err(shortage) => pseudowire::held(blank, shortage.to_string(), false),
        })
    }

    fn key(&self, pe: Ipv4Addr) -> Key {
        Key::Service(self.name.clone(), Part::Pseudowire(pe))
    }
}

impl Site {
    fn paths<'a>(
        &'a self,
        rib: &'a Rib,
        config: &'a BgpVpls,
    ) -> impl Iterator<Item = &'a Arc<Path>> + Clone {
        let paths = self.keys.iter().flat_map(|key| rib.imported(key, &config.import));
        paths.filter(|path| pe(path).is_some())
    }
}

/// LSPs lead only to IPv4 addresses.
fn pe(path: &Path) -> Option<Ipv4Addr> {
    if let IpAddr::V4(address) = path.next_hop { Some(address) } else { None }
}

/// Puts an item into a sorted list, or takes it out. Most have one, for which a tree is too large.
fn set<T: Ord>(sorted: &mut Vec<T>, item: T, is_in: bool) {
    match (sorted.binary_search(&item), is_in) {
        (Err(at), true) => sorted.insert(at, item),
        (Ok(at), false) => _ = sorted.remove(at),
        _ => {}
    }
}
