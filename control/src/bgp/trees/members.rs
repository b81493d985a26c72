//! A service's other PEs, and what their routes say about trees.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::Ipv4Addr;
use std::sync::Arc;

use softpe_wire::bgp::{Attributes, NlriKey, Pmsi, Tunnel, VplsId};

use super::leaf::{Offer, Refusal};
use crate::Few;
use crate::bgp::discovery::is_stray;
use crate::bgp::path::{self, Path};
use crate::bgp::rib::Rib;
use crate::config::BgpFloods;
use crate::e_tree;
use crate::model::binding::Signal;
use crate::node::tunnels::TunnelId;

#[derive(Default)]
pub(super) struct Members {
    vpls_id: Option<VplsId>,
    /// The PEs of each imported key.
    routes: BTreeMap<NlriKey, Few<Ipv4Addr>>,
    members: BTreeMap<Ipv4Addr, Member>,
    stale: BTreeSet<Ipv4Addr>,
    /// Those that our tree stands in for, sorted.
    peers: Vec<Ipv4Addr>,
    /// Those that are beyond an ASBR in option (b). Segments reach all of them or none.
    pub abroad: BTreeSet<Ipv4Addr>,
    doubts: BTreeMap<Ipv4Addr, Doubt>,
}

#[derive(Default)]
struct Member {
    /// Sorted.
    keys: Few<NlriKey>,
    /// Its root cannot tell who has joined.
    has_tree_to_join: bool,
}

/// Why a member needs a pseudowire's copy, though it may join our tree all the same.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(super) enum Doubt {
    #[error("has an entry in `pw`")]
    Configured,
    #[error("knows nothing of E-Tree")]
    Plain,
    #[error("uses tunnel type {0}")]
    TunnelType(u8),
    #[error("is beyond an ASBR, which cannot map its E-Tree VLANs")]
    Mapped,
    #[error("is beyond an ASBR, which cannot find the members while `import` and `export` differ")]
    Lopsided,
}

impl Members {
    pub fn pes(&self) -> impl Iterator<Item = Ipv4Addr> {
        self.members.keys().copied()
    }

    pub fn peers(&self) -> &[Ipv4Addr] {
        &self.peers
    }

    pub fn doubt(&self) -> Option<(Ipv4Addr, Doubt)> {
        self.doubts.first_key_value().map(|(pe, doubt)| (*pe, *doubt))
    }

    /// Whether there are members beyond ASBRs, and segments can serve them.
    pub fn take_segments(&self) -> bool {
        !self.abroad.is_empty() && !self.doubts.keys().any(|pe| self.abroad.contains(pe))
    }

    pub fn any_has_tree_to_join(&self) -> bool {
        self.members.values().any(|member| member.has_tree_to_join)
    }

    /// The configuration may have changed.
    pub fn review(&mut self, rib: &Rib, floods: &BgpFloods, vpls_id: Option<VplsId>) {
        self.vpls_id = vpls_id;
        for key in Vec::from_iter(self.routes.keys().cloned()) {
            self.handle_route(rib, floods, &key);
        }
    }

    pub fn handle_route(&mut self, rib: &Rib, floods: &BgpFloods, key: &NlriKey) {
        let paths = rib.imported(key, &floods.import).filter(|it| !is_stray(self.vpls_id, it));
        let pes = Few::from_iter(paths.filter_map(|path| path.pe()));
        for pe in self.routes.remove(key).iter().flatten().chain(&pes) {
            let keys = &mut self.members.entry(*pe).or_default().keys;
            match (keys.binary_search(key), pes.contains(pe)) {
                (Err(at), true) => keys.insert(at, key.clone()),
                (Ok(at), false) => _ = keys.remove(at),
                _ => {}
            }
            self.stale.insert(*pe);
        }
        if !pes.is_empty() {
            self.routes.insert(key.clone(), pes);
        }
    }

    /// Tells `follow` what each stale member offers now, and says whether `peers` has changed.
    pub fn update(
        &mut self,
        rib: &Rib,
        floods: &BgpFloods,
        mut follow: impl FnMut(Ipv4Addr, Result<Option<Offer>, Refusal>),
    ) -> bool {
        let mut have_changed = false;
        for pe in mem::take(&mut self.stale) {
            let Some(member) = self.members.get_mut(&pe) else { continue };
            let is_its = |it: &&Arc<Path>| it.pe() == Some(pe) && !is_stray(self.vpls_id, it);
            let best = |key| path::best(rib.imported(key, &floods.import).filter(is_its));
            let paths = Vec::from_iter(member.keys.iter().filter_map(best));
            let routes = Vec::from_iter(paths.iter().map(|path| &*path.attributes));
            let is_abroad = paths.iter().any(|path| path.via().is_some());
            _ = if is_abroad { self.abroad.insert(pe) } else { self.abroad.remove(&pe) };
            // A PE's label blocks agree but for a moment. Two trees might bring a frame twice.
            let with_tree = paths.iter().find(|path| tree(&path.attributes).is_some());
            member.has_tree_to_join =
                with_tree.and_then(|it| tree(&it.attributes)).is_some_and(|it| !is_rsvp_te(it));
            let read = |it: &&Arc<Path>| offer(it.via().unwrap_or(pe), &it.attributes, floods);
            follow(pe, with_tree.map_or(Ok(None), read));

            // The routes of a PE that begins to join have new labels, so one is enough to tell.
            // RSVP-TE tries every member (RFC 7117 section 4.2).
            let is_willing =
                |it: &&Attributes| floods.signal == Some(Signal::RsvpTe) || !replicates(it);
            let may_join =
                is_abroad || routes.iter().any(is_willing) && !floods.except.contains(&pe);
            match routes.iter().find_map(|it| doubt(pe, is_abroad, it, floods)).filter(|_| may_join)
            {
                Some(doubt) => _ = self.doubts.insert(pe, doubt),
                None => _ = self.doubts.remove(&pe),
            }
            let count = self.peers.len();
            match (self.peers.binary_search(&pe), may_join) {
                (Err(at), true) => self.peers.insert(at, pe),
                (Ok(at), false) => _ = self.peers.remove(at),
                _ => {}
            }
            have_changed |= count != self.peers.len();
            if routes.is_empty() {
                self.members.remove(&pe);
            }
        }
        have_changed
    }
}

pub(in crate::bgp) fn replicates(route: &Attributes) -> bool {
    route.pmsi.as_ref().is_some_and(|it| matches!(it.tunnel, Tunnel::IngressReplication { .. }))
}

fn tree(route: &Attributes) -> Option<&Tunnel> {
    let tunnel = &route.pmsi.as_ref()?.tunnel;
    (!replicates(route) && *tunnel != Tunnel::NoInformation).then_some(tunnel)
}

fn is_rsvp_te(tunnel: &Tunnel) -> bool {
    matches!(tunnel, Tunnel::RsvpTe { .. })
}

fn doubt(pe: Ipv4Addr, is_abroad: bool, route: &Attributes, floods: &BgpFloods) -> Option<Doubt> {
    if floods.configured_peers.contains(&pe) {
        Some(Doubt::Configured)
    } else if floods.e_tree.is_some() && route.e_tree().is_none() {
        Some(Doubt::Plain)
    } else if is_abroad && !floods.suits_segments() {
        Some(Doubt::Lopsided)
    } else if is_abroad {
        let is_other =
            floods.e_tree.is_some() && floods.e_tree != route.e_tree().map(e_tree::vlans);
        is_other.then_some(Doubt::Mapped)
    } else if floods.signal == Some(Signal::RsvpTe) {
        None
    } else {
        // Where this PE has both protocols, the others are taken to have both.
        let has_mldp =
            |it: &Tunnel| matches!(it, Tunnel::Mldp(_)) || is_rsvp_te(it) && floods.joins_rsvp_te;
        tree(route).filter(|it| !has_mldp(it)).map(|it| Doubt::TunnelType(it.code()))
    }
}

/// RFC 7117 section 4.2. `root` is the route's next hop.
pub(in crate::bgp) fn offer(
    root: Ipv4Addr,
    route: &Attributes,
    floods: &BgpFloods,
) -> Result<Option<Offer>, Refusal> {
    let is_wanted = |it: &&Pmsi| floods.joins || is_rsvp_te(&it.tunnel) && floods.joins_rsvp_te;
    let Some(pmsi) = route.pmsi.as_ref().filter(is_wanted) else { return Ok(None) };
    let vlans = route.e_tree().map(e_tree::vlans);
    match joinable(root, pmsi, floods.joins_rsvp_te)? {
        // Such a root floods to us by pseudowire, even before it has our route.
        _ if floods.configured_peers.contains(&root) => Err(Refusal::Configured),
        _ if vlans.is_some() && floods.e_tree.is_none() => Err(Refusal::Tagged),
        tunnel => Ok(Some(Offer { tunnel, label: pmsi.label, vlans })),
    }
}

/// The tunnel of a route whose next hop is `root`, if any router could join it.
pub(in crate::bgp) fn joinable(
    root: Ipv4Addr,
    pmsi: &Pmsi,
    has_rsvp: bool,
) -> Result<TunnelId, Refusal> {
    let tunnel =
        TunnelId::from_pmsi(&pmsi.tunnel).ok_or(Refusal::TunnelType(pmsi.tunnel.code()))?;
    match pmsi.label {
        _ if is_rsvp_te(&pmsi.tunnel) && !has_rsvp => Err(Refusal::NoRsvp),
        // RFC 5331 section 7: the label would be looked up in another router's space.
        _ if tunnel.root() != Some(root) => Err(Refusal::Foreign),
        _ if !tunnel.is_joinable() => Err(Refusal::TooLong),
        Some(label) if label.is_reserved() => Err(Refusal::Reserved(label)),
        _ => Ok(tunnel),
    }
}
