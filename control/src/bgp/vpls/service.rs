//! One service: the sites that it has discovered, and the PE that stands for each.
//!
//! A route makes its site stale, and a site its PEs, so a change costs the same in any service.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::Ipv4Addr;
use std::sync::Arc;

use softpe_wire::bgp::{Attributes, ExtendedCommunity, Layer2Info, Nlri, NlriKey, Pmsi, VeId};
use tracing::{info, warn};

use super::blocks::{Blocks, Lack};
use super::homing::{self, Rivals, Role};
use super::pseudowire::{self, Mismatch, Offer, hold};
use super::sending::{Legacy, Sending, Sendings, Use};
use crate::Few;
use crate::bgp::marks;
use crate::bgp::path::{self, Path, Source};
use crate::bgp::rib::Rib;
use crate::config::BgpVpls;
use crate::model::binding::{Binding, Hold, Name, Pseudowire};
use crate::model::{Key, Part};
use crate::node::{Context, Timers};

pub(super) struct Service {
    name: Name,
    config: BgpVpls,
    pub blocks: Blocks,
    pub pmsi: Option<Pmsi>,
    sites: BTreeMap<VeId, Site>,
    /// Each remote PE with each site that it announces.
    claims: BTreeMap<Ipv4Addr, Few<VeId>>,
    stale: BTreeSet<VeId>,
    /// It outlasts a site's routes, as the site's memory of ours may.
    sending: Sendings,
    /// That of its predecessors, for the sites that it has not sent to yet.
    inherited: Sendings,
    /// When to look at a site again.
    pub timers: Timers<VeId>,
    role: Role,
    /// All its circuits are down.
    is_down: bool,
}

#[derive(Default)]
struct Site {
    /// Of its imported routes, sorted.
    keys: Few<NlriKey>,
    /// The remote PEs that announce it, sorted.
    pes: Few<Ipv4Addr>,
    /// The one that path selection picks (RFC 4761 section 3.5). It may be this router.
    chosen: Option<Ipv4Addr>,
    /// That PE gives a preference, so it is no mistake if there are others.
    is_homed: bool,
}

impl Service {
    pub fn new(name: Name, config: BgpVpls, rib: &mut Rib, legacy: &mut Legacy) -> Self {
        let inherited = config.import.iter().flat_map(|target| legacy.take(target)).collect();
        config.import.iter().for_each(|target| rib.import(*target));
        let (blocks, role) = (Blocks::new(config.rd, config.ve_id), Role::Forwarder);
        let (pmsi, sites, claims, stale, sending, timers, is_down) = Default::default();
        Self {
            name,
            config,
            blocks,
            pmsi,
            sites,
            claims,
            stale,
            sending,
            inherited,
            timers,
            role,
            is_down,
        }
    }

    /// Whether its labels can stay. If a target goes, the PEs that had it go on sending for a
    /// while, and their VE IDs may by then be another customer's. If it begins to join trees, their
    /// roots go on flooding by pseudowire for a while.
    pub fn can_become(&self, new: &BgpVpls) -> bool {
        let old = &self.config;
        (old.rd, old.ve_id) == (new.rd, new.ve_id)
            && old.import.is_subset(&new.import)
            && old.export.is_subset(&new.export)
            && (old.joins_trees || !new.joins_trees)
    }

    pub fn configure(&mut self, cx: &mut Context, rib: &mut Rib, new: &BgpVpls) {
        new.import.difference(&self.config.import).for_each(|target| rib.import(*target));
        if Offer::new(&self.config).terms() != Offer::new(new).terms() {
            self.blocks.replace_all(cx);
        }
        if mem::replace(&mut self.config, new.clone()) != *new {
            self.blocks.outdate();
        }
        self.blocks.shortage = None;
        self.stale.extend(self.sites.keys());
    }

    pub fn close(mut self, cx: &mut Context, rib: &mut Rib, legacy: &mut Legacy) {
        self.inherited.append(&mut self.sending);
        for target in &self.config.import {
            legacy.leave(*target, &self.inherited, cx.now + self.blocks.hold_back);
        }
        let ours = self.claims.keys().filter(|pe| !self.config.ldp_peers.contains(pe));
        ours.for_each(|pe| cx.model.remove(&self.key(*pe)));
        self.config.import.iter().for_each(|target| rib.stop_importing(*target));
        cx.model.block_circuits(&self.name, None);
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
        let (Offer { info, e_tree }, down) = (Offer::new(&self.config), self.is_down);
        let info = Layer2Info { down, forwarder: self.role == Role::Forwarder && !down, ..info };
        let communities = targets.chain([ExtendedCommunity::Layer2Info(info)]);
        let extended_communities =
            communities.chain(e_tree.map(ExtendedCommunity::ETree)).collect();
        // A reflector that picks among routes with one route distinguisher must pick as PEs do.
        let local_pref = if down { Some(0) } else { self.config.preference.map(u32::from) };
        let attributes = Attributes {
            extended_communities,
            local_pref,
            pmsi: self.pmsi.clone(),
            ..Attributes::default()
        };
        self.blocks.announce(rib, serial, &attributes);
        self.stale.insert(self.config.ve_id);
    }

    /// Brings the model up to date with the stale sites.
    pub fn update(&mut self, cx: &mut Context, rib: &mut Rib) {
        let was_short = self.blocks.shortage.is_some();
        let first = self.blocks.first(cx).ok();
        let own =
            first.and_then(|key| rib.paths(&key).iter().find(|it| it.source == Source::Local));
        self.stale.extend(std::iter::from_fn(|| self.timers.pop(cx.now)));
        let (was_alone, mut pes) = (self.claims.is_empty(), BTreeSet::new());
        let is_contested = self.stale.contains(&self.config.ve_id);
        let rival = self.rival(cx);
        for ve_id in mem::take(&mut self.stale) {
            self.choose(rib, ve_id, own.filter(|_| ve_id == self.config.ve_id), &mut pes);
        }
        self.blocks.make_room(cx, rib, |ve_id| self.sites.contains_key(&ve_id));
        self.take_role(cx, rib, was_alone && !self.claims.is_empty());
        if rival != self.rival(cx) || is_contested && rival.is_some() {
            pes.extend(self.claims.keys());
        }
        pes.into_iter().for_each(|pe| self.bind(cx, rib, pe));
        while mem::take(&mut self.blocks.has_replaced) {
            for pe in Vec::from_iter(self.claims.keys().copied()) {
                self.bind(cx, rib, pe);
            }
        }
        if let Some(shortage) = self.blocks.shortage.filter(|_| !was_short) {
            warn!("vpls {} lacks a label block: {shortage}", self.name);
        }
    }

    /// Decides whether this PE forwards for its site. `is_joining` is set as the first routes come.
    fn take_role(&mut self, cx: &mut Context, rib: &Rib, is_joining: bool) {
        let site = self.sites.get(&self.config.ve_id);
        let mut others = site.into_iter().flat_map(|site| site.paths(rib, &self.config));
        let forward = others.any(|path| Offer::read(path).info.forwarder);
        let are_awaited = is_joining && (forward || self.config.preference.is_some());
        let are_seen = site.is_some_and(|site| !site.pes.is_empty());
        let rivals = Rivals { chosen: self.rival(cx), are_seen, forward, are_awaited };
        let (role, is_down) = (self.role.next(rivals, cx.now), cx.model.is_cut_off(&self.name));
        if (role, is_down) != (self.role, self.is_down) {
            self.blocks.outdate();
        }
        self.is_down = is_down;
        if mem::replace(&mut self.role, role) == role {
            return;
        }
        if let Role::Successor(until) = role {
            self.timers.set(self.config.ve_id, until);
        }
        match role.blocks() {
            Some(why) => info!("vpls {} blocks its circuits: {why}", self.name),
            None => info!("vpls {} forwards for its site", self.name),
        }
        cx.model.block_circuits(&self.name, role.blocks().map(Name::from));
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
        let pes = BTreeSet::from_iter(paths.clone().filter_map(|path| path.pe()));
        let best = homing::elect(paths.chain(own));
        let is_homed = best.is_some_and(|path| Offer::read(path).info.preference != 0);
        (site.chosen, site.is_homed) = (best.and_then(|path| path.pe()), is_homed);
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
    fn bind(&mut self, cx: &mut Context, rib: &Rib, to: Ipv4Addr) {
        if self.config.ldp_peers.contains(&to) {
            return;
        }
        let Some(claims) = self.claims.get(&to) else { return cx.model.remove(&self.key(to)) };
        let won = claims.iter().find(|ve_id| self.sites[*ve_id].chosen == Some(to));
        let ve_id = *won.unwrap_or(&claims[0]);
        let mut pseudowire = pseudowire::blank(&self.name, to, ve_id);
        // Option (e): split horizon must let frames pass between the two ASes' meshes.
        pseudowire.spoke = self.config.borders.contains_key(&to);
        let routes = self.sites[&ve_id].paths(rib, &self.config).filter(|it| it.pe() == Some(to));
        let via = path::best(routes).and_then(|route| route.via());
        pseudowire.signal.iter_mut().for_each(|signal| signal.via = via);
        let outcome = self.negotiate(cx, rib, ve_id, &mut pseudowire);
        let lost = self.lost(self.config.ve_id, cx.router_id).or(outcome.err());
        if let Some(signal) = &mut pseudowire.signal {
            signal.hold = lost;
        }
        if let Err(full) = cx.model.insert(Binding::Pseudowire(pseudowire)) {
            warn!("vpls {} gets no pseudowire to {to}: {full}", self.name);
        }
    }

    /// Why a PE does not stand for a site, if it does not.
    fn lost(&self, ve_id: VeId, pe: Ipv4Addr) -> Option<Hold> {
        let site = self.sites.get(&ve_id)?;
        let chosen = site.chosen.filter(|chosen| *chosen != pe)?;
        let why = format!("VE ID {ve_id} is also that of {chosen}, whose route is preferred");
        Some(hold(why, site.is_homed))
    }

    /// Fills in as much of a pseudowire as is agreed.
    fn negotiate(
        &mut self,
        cx: &mut Context,
        rib: &Rib,
        ve_id: VeId,
        pseudowire: &mut Pseudowire,
    ) -> Result<(), Hold> {
        let (to, own_id) = (pseudowire.peer, self.config.ve_id);
        self.lost(ve_id, to).map_or(Ok(()), Err)?;
        self.blocks.serve(cx, ve_id).map_err(|why| self.lacks(cx, ve_id, why))?;
        let label_in = |path: &Path| match &path.nlri {
            Nlri::LabelBlock(block) => block.label_for(own_id),
            _ => None,
        };
        let routes = self.sites[&ve_id].paths(rib, &self.config);
        let route = path::best(routes.filter(|it| it.pe() == Some(to) && label_in(it).is_some()));
        let Some((label, theirs)) = route.and_then(|it| Some((label_in(it)?, Offer::read(it))))
        else {
            return Err(hold(format!("the peer has announced no label for VE ID {own_id}"), true));
        };
        pseudowire.out_label = Some(label);
        // A site's blocks may come by two ASBRs for a moment, and each label is its own ASBR's.
        pseudowire.signal.iter_mut().for_each(|it| it.via = route.and_then(|route| route.via()));
        // A standby notes how the forwarder sends, since it will take over the same label.
        let forwarder = self.rival(cx).and_then(|rival| {
            let route = homing::elect(self.sites[&own_id].paths(rib, &self.config))?;
            Some((Offer::read(route), rival))
        });
        let address = self.config.borders.get(&to).copied().unwrap_or(cx.router_id);
        let (ours, from) = forwarder.unwrap_or((Offer::new(&self.config), address));
        if marks::is_stand_in(to) && ours.vlans().zip(theirs.vlans()).is_some_and(|(a, b)| a != b) {
            return Err(Mismatch::Nameless.into());
        }
        let encapsulation = ours.agree(&theirs, from < to)?;
        let new = Use { label, theirs: theirs.terms(), encapsulation };
        let inherited = self.inherited.remove(&ve_id).filter(|it| it.concerns(label));
        let sending = self.sending.entry(ve_id).or_insert(inherited.unwrap_or(Sending::new(new)));
        let wait = sending.follow(new, cx.now);
        if forwarder.is_some() {
            return Ok(());
        }
        let labels = self.blocks.labels_for(cx, ve_id, encapsulation);
        let (label, former) = labels.map_err(|why| self.lacks(cx, ve_id, why))?;
        pseudowire.in_label = Some(label);
        pseudowire.signal.iter_mut().for_each(|signal| signal.former_label = former);
        encapsulation.apply(pseudowire, &ours, &theirs);
        let Some(until) = wait else { return Ok(()) };
        self.timers.set(ve_id, until);
        let why = "the peer may not have heard yet that the encapsulation has changed";
        Err(Hold { receives: true, ..hold(why.into(), true) })
    }

    /// The pool itself says when it has labels again.
    fn lacks(&mut self, cx: &Context, ve_id: VeId, why: Lack) -> Hold {
        if !matches!(why, Lack::Pool(_)) {
            self.timers.set(ve_id, self.blocks.relief(cx.now));
        }
        hold(why.to_string(), false)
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
        paths.filter(|path| path.pe().is_some())
    }
}

/// Puts an item into a sorted list, or takes it out. Most have one, for which a tree is too large.
fn set<T: Ord>(sorted: &mut Few<T>, item: T, is_in: bool) {
    match (sorted.binary_search(&item), is_in) {
        (Err(at), true) => sorted.insert(at, item),
        (Ok(at), false) => _ = sorted.remove(at),
        _ => {}
    }
}
