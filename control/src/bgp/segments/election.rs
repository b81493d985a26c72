//! Which way a site's routes come to this ASBR, and which borders they go on over.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::sync::Arc;

use softpe_wire::Label;
use softpe_wire::bgp::{Community, Nlri, NlriKey, RouteTarget};

use super::SiteKey;
use crate::bgp::marks;
use crate::bgp::path::{self, Path, Source};
use crate::bgp::rib::Rib;
use crate::bgp::view::Relation;
use crate::config::{Signalling, Stitching};
use crate::model::binding::{Name, Signal};
use crate::node::Context;

/// The configuration.
#[derive(Default)]
pub(super) struct Terms {
    borders: Vec<Arc<Border>>,
    /// Those of all borders.
    pub targets: BTreeSet<RouteTarget>,
    pub has_ldp: bool,
    pub has_rsvp: bool,
}

/// A neighbour in option (b).
#[derive(PartialEq)]
pub(super) struct Border {
    pub address: Ipv4Addr,
    /// Ours on the link.
    pub local_address: Ipv4Addr,
    pub interface: Name,
    pub stitching: Stitching,
    /// What builds the tunnels for its trees, unless they are replicated.
    pub signal: Option<Signal>,
    asn: u32,
    targets: BTreeSet<RouteTarget>,
}

/// How a site crosses this ASBR.
#[derive(Clone)]
pub(super) struct Course {
    /// The chosen path of its first label block. The other blocks and the trees go as it does.
    pub lead: Arc<Path>,
    pub upstream: Ipv4Addr,
    pub base: Label,
    pub targets: BTreeSet<RouteTarget>,
    /// The border that it comes over, unless it comes from within this AS.
    pub entry: Option<Arc<Border>>,
    pub exits: Vec<Arc<Border>>,
    /// The PE that the route names, and what that is known by from here on.
    pub named: Option<Ipv4Addr>,
    pub pe: Ipv4Addr,
}

impl Terms {
    pub fn new(signalling: &Signalling) -> Self {
        let borders = signalling.stitching_borders().filter_map(|(address, neighbor)| {
            let border = neighbor.border.as_ref()?;
            let tree = border.stitching.tree.as_ref().and_then(|name| signalling.trees.get(name));
            Some(Arc::new(Border {
                address: *address,
                local_address: neighbor.local_address?,
                interface: border.interface.clone(),
                stitching: border.stitching.clone(),
                signal: tree.map(|it| it.signal).filter(|it| *it != Signal::IngressReplication),
                asn: neighbor.asn,
                targets: neighbor.route_targets.clone()?,
            }))
        });
        let borders = Vec::from_iter(borders);
        let targets = borders.iter().flat_map(|border| &border.targets).copied().collect();
        let (has_ldp, has_rsvp) = (signalling.ldp.is_some(), signalling.rsvp.is_some());
        Self { borders, targets, has_ldp, has_rsvp }
    }

    /// The services' targets, and those of the answers to this router.
    pub fn imports(&self, router_id: Ipv4Addr) -> BTreeSet<RouteTarget> {
        let addresses = self.borders.iter().flat_map(|border| [border.local_address, router_id]);
        let own = addresses.map(|address| RouteTarget::ipv4(address, 0));
        own.chain(self.targets.iter().copied()).collect()
    }

    /// The border that a path came over.
    pub fn entry(&self, path: &Path) -> Option<&Arc<Border>> {
        self.borders.iter().find(|border| path.neighbor() == Some(border.address))
    }

    /// All ASBRs of an AS must pick the same path (RFC 7117 section 7.2.2.2), so none prefers its own
    /// neighbour's. Each path is judged as a reflector sees it, and the lowest ASBR wins a tie.
    fn choose<'a>(&self, cx: &Context, rib: &'a Rib, key: &NlriKey) -> Option<&'a Arc<Path>> {
        let paths = rib.paths(key).iter().filter(|path| {
            path.source != Source::Local
                && path.attributes.route_targets().any(|target| self.targets.contains(&target))
                && path.is_from_border == self.entry(path).is_some()
                && path.next_hop.is_ipv4()
                && !path.attributes.communities.contains(&Community::NO_ADVERTISE)
        });
        let seen = |path: &Arc<Path>| match path.neighbor().filter(|_| path.is_from_border) {
            None => path.clone(),
            Some(address) => Arc::new(Path {
                nlri: path.nlri.clone(),
                source: Source::Peer(address, Relation::Internal),
                originator: cx.router_id,
                attributes: path.attributes.clone(),
                ..**path
            }),
        };
        let by_neighbor = BTreeMap::from_iter(paths.map(|path| (path.neighbor(), path)));
        let rivals = Vec::from_iter(by_neighbor.values().map(|path| seen(path)));
        by_neighbor.get(&path::best(rivals.iter())?.neighbor()).copied()
    }
}

impl Course {
    /// `None` if the site does not cross a border here.
    pub fn elect(cx: &Context, rib: &Rib, terms: &Terms, (rd, ve_id): SiteKey) -> Option<Self> {
        let lead = rib.blocks(rd, ve_id).find_map(|key| terms.choose(cx, rib, key))?.clone();
        let Nlri::LabelBlock(block) = lead.nlri else { return None };
        let (route, entry) = (&*lead.attributes, terms.entry(&lead).cloned());
        let targets = BTreeSet::from_iter(route.route_targets());
        let stays = [Community::NO_EXPORT, Community::NO_EXPORT_SUBCONFED];
        let leaves = !route.communities.iter().any(|community| stays.contains(community));
        let exits = terms.borders.iter().filter(|border| {
            leaves && !route.as_path.contains(border.asn) && !border.targets.is_disjoint(&targets)
        });
        let exits = Vec::from_iter(exits.cloned());
        if entry.is_none() && exits.is_empty() {
            return None;
        }
        // Two ASes may use the same addresses, and neither may pass for a PE of the other.
        let is_ours = |pe: &Ipv4Addr| cx.is_own(*pe) || cx.model.is_inside(*pe);
        let named = if entry.is_some() { marks::pe(route) } else { lead.pe() };
        let pe = named.filter(|pe| entry.is_none() || !is_ours(pe));
        let (upstream, pe) = (lead.next_hop_v4()?, pe.unwrap_or(marks::stand_in(ve_id)));
        Some(Self { upstream, base: block.base, targets, entry, exits, named, pe, lead })
    }

    /// Whether its labels can stay.
    pub fn can_become(&self, new: &Self) -> bool {
        (self.upstream, self.base, self.named, self.pe)
            == (new.upstream, new.base, new.named, new.pe)
            && (&self.targets, &self.entry) == (&new.targets, &new.entry)
    }

    /// The path of another of the site's routes that comes the same way, for the same service.
    pub fn path<'a>(&self, rib: &'a Rib, key: &NlriKey) -> Option<&'a Arc<Path>> {
        path::best(rib.paths(key).iter().filter(|path| {
            (path.next_hop, path.is_from_border) == (self.lead.next_hop, self.lead.is_from_border)
                && BTreeSet::from_iter(path.attributes.route_targets()) == self.targets
        }))
    }
}
