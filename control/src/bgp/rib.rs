//! Every path that peers and applications have given, by key and by route target.
//!
//! Routes that nothing imports are kept too, so a new import needs no route refresh.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use softpe_wire::Label;
use softpe_wire::bgp::{
    Attributes, LabelBlock, McastVpls, McastVplsKey, Membership, Nlri, NlriKey, RouteDistinguisher,
    RouteTarget, SPmsi, VeId,
};

use super::path::{self, Path, Source};
use crate::Few;

/// A route with more targets than this is indexed once, under `None`, to bound what it costs.
const MAX_INDEXED_TARGETS: usize = 16;

#[derive(Default)]
pub(super) struct Rib {
    /// Our identifier and AS. It is set before any application originates or imports.
    identity: Option<(Ipv4Addr, u32)>,
    /// The best path comes first.
    routes: BTreeMap<NlriKey, Few<Arc<Path>>>,
    relayed: BTreeMap<NlriKey, Arc<Path>>,
    by_target: HashMap<Option<RouteTarget>, BTreeSet<NlriKey>>,
    attributes: HashSet<Arc<Attributes>>,
    /// How many sets of attributes were in use at the last sweep.
    attributes_in_use: usize,
    /// How many times each target is imported.
    imports: BTreeMap<RouteTarget, usize>,
    /// For the applications.
    news: BTreeSet<(RouteTarget, NlriKey)>,
    /// The PEs whose labelled routes from peers have changed.
    labelled_news: BTreeSet<Ipv4Addr>,
    /// For the peers.
    changed: BTreeSet<NlriKey>,
}

/// What applications use.
impl Rib {
    /// Announces a route with `router-id` as its next hop, in place of ours with the same key.
    pub fn originate(&mut self, nlri: Nlri, attributes: Attributes) {
        let Some((id, _)) = self.identity else { return };
        let (source, attributes) = (Source::Local, self.share(attributes));
        let (next_hop, is_from_border) = (id.into(), false);
        self.insert(Path { nlri, source, is_from_border, next_hop, originator: id, attributes });
    }

    /// Lets a peer's path cross a border, in either direction, with this router as its next hop and
    /// so with our own labels. No other path of a peer crosses.
    pub fn relay(&mut self, path: &Path, nlri: Nlri, attributes: Arc<Attributes>) {
        let Some((id, _)) = self.identity else { return };
        let (key, new) = (nlri.key(), Path { nlri, next_hop: id.into(), attributes, ..*path });
        if self.relayed(&key).is_none_or(|old| **old != new) {
            self.relayed.insert(key.clone(), new.into());
            self.changed.insert(key);
        }
    }

    pub fn stop_relaying(&mut self, key: &NlriKey) {
        self.changed.extend(self.relayed.remove_entry(key).map(|(key, _)| key));
    }

    pub fn relayed(&self, key: &NlriKey) -> Option<&Arc<Path>> {
        self.relayed.get(key)
    }

    pub fn withdraw(&mut self, key: &NlriKey) {
        self.remove(key, Source::Local);
    }

    /// Asks peers for the routes with a target, and has the applications hear of each, until
    /// [`Rib::stop_importing`] has been called as many times.
    pub fn import(&mut self, target: RouteTarget) {
        *self.imports.entry(target).or_default() += 1;
        self.originate(self.membership(target), Attributes::default());
        let present: Vec<_> = self.with_target(target).map(|key| (target, key.clone())).collect();
        self.news.extend(present);
    }

    pub fn stop_importing(&mut self, target: RouteTarget) {
        match self.imports.get_mut(&target) {
            Some(count @ 2..) => *count -= 1,
            _ => {
                self.imports.remove(&target);
                self.withdraw(&self.membership(target).key());
            }
        }
    }

    /// Every path of a key, the best first.
    pub fn paths(&self, key: &NlriKey) -> &[Arc<Path>] {
        self.routes.get(key).map_or(&[], Few::as_slice)
    }

    /// Those of a key's paths that came from peers with one of these targets. Another path of the
    /// same key may be another customer's.
    pub fn imported<'a>(
        &'a self,
        key: &NlriKey,
        targets: &'a BTreeSet<RouteTarget>,
    ) -> impl Iterator<Item = &'a Arc<Path>> + Clone + use<'a> {
        self.paths(key).iter().filter(|path| {
            path.source != Source::Local
                && path.attributes.route_targets().any(|target| targets.contains(&target))
        })
    }

    /// The keys of a site's label blocks, by offset.
    pub fn blocks(&self, rd: RouteDistinguisher, ve_id: VeId) -> impl Iterator<Item = &NlriKey> {
        let key = |offset| {
            Nlri::LabelBlock(LabelBlock { rd, ve_id, offset, size: 0, base: Label::MAX }).key()
        };
        self.routes.range(key(0)..=key(u16::MAX)).map(|(key, _)| key)
    }

    /// The S-PMSI A-D routes that have this route distinguisher.
    pub fn streams(&self, rd: RouteDistinguisher) -> impl Iterator<Item = SPmsi> {
        let first =
            SPmsi { rd, source: None, group: None, originator: Ipv4Addr::UNSPECIFIED.into() };
        self.multicast_from(McastVpls::SPmsi(first)).map_while(move |(route, _)| match route {
            McastVpls::SPmsi(route) if route.rd == rd => Some(route),
            _ => None,
        })
    }

    /// Peers' Leaf A-D routes in answer to a route, each with its originator.
    pub fn answers(&self, key: McastVplsKey) -> impl Iterator<Item = (Ipv4Addr, &Arc<Path>)> {
        let first = McastVpls::Leaf { key, originator: Ipv4Addr::UNSPECIFIED.into() };
        let routes = self.multicast_from(first).map_while(move |(route, paths)| match route {
            McastVpls::Leaf { key: its, originator: IpAddr::V4(leaf) } if its == key => {
                Some(paths.iter().map(move |path| (leaf, path)))
            }
            _ => None,
        });
        routes.flatten().filter(|(_, path)| path.source != Source::Local)
    }

    fn multicast_from(&self, first: McastVpls) -> impl Iterator<Item = (McastVpls, &[Arc<Path>])> {
        self.routes.range(Nlri::from(first).key()..).map_while(|(key, paths)| match key.route() {
            Nlri::McastVpls(route) => Some((**route, paths.as_slice())),
            _ => None,
        })
    }

    /// The keys that have a path with this target.
    pub fn with_target(&self, target: RouteTarget) -> impl Iterator<Item = &NlriKey> {
        let under = |index| self.by_target.get(&index).into_iter().flatten();
        let has_it = move |key: &&NlriKey| self.paths(key).iter().any(|it| it.has_target(target));
        under(Some(target)).chain(under(None).filter(has_it))
    }
}

/// What the rest of the speaker uses.
impl Rib {
    /// The keys that have a path with one of these targets, some more than once.
    pub fn with_any_target(
        &self,
        targets: &BTreeSet<RouteTarget>,
    ) -> impl Iterator<Item = &NlriKey> {
        let under = |index| self.by_target.get(&index).into_iter().flatten();
        let has_one = |key: &&NlriKey| {
            let mut all = self.paths(key).iter().flat_map(|path| path.attributes.route_targets());
            all.any(|target| targets.contains(&target))
        };
        targets.iter().flat_map(move |it| under(Some(*it))).chain(under(None).filter(has_one))
    }

    pub fn set_identity(&mut self, id: Ipv4Addr, asn: u32) {
        if self.identity == Some((id, asn)) {
            return;
        }
        let targets: Vec<_> = self.imports.keys().copied().collect();
        targets.iter().for_each(|target| self.withdraw(&self.membership(*target).key()));
        self.identity = Some((id, asn));
        for target in targets {
            self.originate(self.membership(target), Attributes::default());
        }
    }

    pub fn all(&self) -> impl Iterator<Item = (&NlriKey, &[Arc<Path>])> {
        self.routes.iter().map(|(key, paths)| (key, paths.as_slice()))
    }

    /// The one copy of a set of attributes.
    pub fn share(&mut self, attributes: Attributes) -> Arc<Attributes> {
        if let Some(shared) = self.attributes.get(&attributes) {
            return shared.clone();
        }
        if self.attributes.len() > 2 * self.attributes_in_use + 64 {
            self.attributes.retain(|shared| Arc::strong_count(shared) > 1);
            self.attributes_in_use = self.attributes.len();
        }
        self.attributes.get_or_insert(Arc::new(attributes)).clone()
    }

    /// Says whether the source had no path of that key.
    pub fn insert(&mut self, path: Path) -> bool {
        let key = path.nlri.key();
        !self.paths(&key).iter().any(|old| **old == path)
            && !self.replace(&key, path.source, Some(path))
    }

    /// Says whether there was one.
    pub fn remove(&mut self, key: &NlriKey, source: Source) -> bool {
        self.paths(key).iter().any(|path| path.source == source) && self.replace(key, source, None)
    }

    pub fn remove_all(&mut self, source: Source) {
        let given = self.all().filter(|(_, paths)| paths.iter().any(|it| it.source == source));
        for key in given.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.replace(&key, source, None);
        }
    }

    pub fn take_news(&mut self) -> BTreeSet<(RouteTarget, NlriKey)> {
        mem::take(&mut self.news)
    }

    pub fn take_labelled_news(&mut self) -> BTreeSet<Ipv4Addr> {
        mem::take(&mut self.labelled_news)
    }

    pub fn take_changed(&mut self) -> BTreeSet<NlriKey> {
        mem::take(&mut self.changed)
    }

    pub fn is_settled(&self) -> bool {
        self.news.is_empty() && self.labelled_news.is_empty() && self.changed.is_empty()
    }

    fn membership(&self, target: RouteTarget) -> Nlri {
        Nlri::Membership(Membership::exact(self.identity.map_or(0, |(_, asn)| asn), target))
    }

    /// Says whether the source had a path of that key.
    fn replace(&mut self, key: &NlriKey, source: Source, new: Option<Path>) -> bool {
        let paths = self.routes.entry(key.clone()).or_default();
        let were_under = indexes(paths);
        let old = paths.iter().position(|path| path.source == source).map(|at| paths.remove(at));
        let touched = old.as_deref().into_iter().chain(&new);
        let targets = touched.flat_map(|path| path.attributes.route_targets());
        let imported = targets.filter(|target| self.imports.contains_key(target));
        self.news.extend(imported.map(|target| (target, key.clone())));
        self.changed.insert(key.clone());
        if let (Nlri::Labelled(route), Source::Peer(..)) = (key.route(), source) {
            self.labelled_news.extend(route.as_host());
        }

        paths.extend(new.map(Arc::new));
        let are_under = indexes(paths);
        let best = path::best(paths.iter()).map(|best| best.source);
        match paths.iter().position(|path| Some(path.source) == best) {
            Some(at) => paths.swap(0, at),
            None => _ = self.routes.remove(key),
        }
        for index in are_under.difference(&were_under) {
            self.by_target.entry(*index).or_default().insert(key.clone());
        }
        for index in were_under.difference(&are_under) {
            if self.by_target.get_mut(index).is_some_and(|keys| keys.remove(key) && keys.is_empty())
            {
                self.by_target.remove(index);
            }
        }
        old.is_some()
    }
}

/// Where a key with these paths is in `by_target`.
fn indexes(paths: &[Arc<Path>]) -> BTreeSet<Option<RouteTarget>> {
    let mut indexes = BTreeSet::new();
    for target in paths.iter().flat_map(|path| path.attributes.route_targets()) {
        if indexes.insert(Some(target)) && indexes.len() > MAX_INDEXED_TARGETS {
            return BTreeSet::from([None]);
        }
    }
    indexes
}
