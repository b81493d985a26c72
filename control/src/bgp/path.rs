//! A route as one source gave it, and the choice among several.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use softpe_wire::bgp::{Attributes, Nlri, RouteTarget};

use super::marks;
use super::view::Relation;

pub(super) const DEFAULT_LOCAL_PREF: u32 = 100;

#[derive(Debug, PartialEq)]
pub(super) struct Path {
    pub nlri: Nlri,
    pub source: Source,
    /// It came from the ASBR at the far end of a border, and its next hop means nothing elsewhere.
    pub is_from_border: bool,
    pub next_hop: IpAddr,
    /// The ORIGINATOR_ID, or else the source's identifier. It is kept out of `attributes`, so that
    /// the routes of different PEs can share those.
    pub originator: Ipv4Addr,
    pub attributes: Arc<Attributes>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Source {
    Local,
    Peer(Ipv4Addr, Relation),
}

impl Source {
    pub fn relation(self) -> Option<Relation> {
        if let Self::Peer(_, relation) = self { Some(relation) } else { None }
    }
}

impl Relation {
    /// Whether routes from such a peer go to that one (RFC 4271 section 9.2, RFC 4456 section 6).
    pub(super) fn passes_to(self, other: Self) -> bool {
        (self, other) != (Self::Internal, Self::Internal)
    }
}

impl Path {
    pub fn has_target(&self, target: RouteTarget) -> bool {
        self.attributes.route_targets().any(|it| it == target)
    }

    /// LSPs lead only to IPv4 addresses.
    pub fn next_hop_v4(&self) -> Option<Ipv4Addr> {
        if let IpAddr::V4(address) = self.next_hop { Some(address) } else { None }
    }

    /// The PE whose label block or auto-discovery route it is. Neither names an originator.
    pub fn pe(&self) -> Option<Ipv4Addr> {
        let is_block = matches!(self.nlri, Nlri::LabelBlock(_));
        let named = marks::pe(&self.attributes).filter(|_| is_block && !self.is_from_border);
        self.next_hop_v4().map(|next_hop| named.unwrap_or(next_hop))
    }

    /// The ASBR that has taken that PE's place as the next hop, in option (b).
    pub fn via(&self) -> Option<Ipv4Addr> {
        self.next_hop_v4().filter(|next_hop| self.pe() != Some(*next_hop))
    }

    /// The neighbour that it came from.
    pub fn neighbor(&self) -> Option<Ipv4Addr> {
        if let Source::Peer(address, _) = self.source { Some(address) } else { None }
    }

    /// The steps before MED. Less is better.
    fn rank(&self) -> impl Ord + use<> {
        let Attributes { local_pref, as_path, origin, .. } = &*self.attributes;
        (Reverse(local_pref.unwrap_or(DEFAULT_LOCAL_PREF)), as_path.length(), *origin)
    }

    /// MEDs compare only between routes from one AS, so they give no order.
    fn loses_on_med_to(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|path| &path.attributes);
        ours.as_path.neighbor() == theirs.as_path.neighbor()
            && ours.med.unwrap_or(0) > theirs.med.unwrap_or(0)
    }

    /// The steps after MED. Our own route counts as internal, so that all PEs choose alike.
    fn tie_break(&self) -> impl Ord + use<> {
        let is_internal = self.source.relation() != Some(Relation::External);
        (is_internal, self.originator, self.attributes.cluster_list.len(), self.source)
    }
}

/// The decision process (RFC 4271 section 9.1.2.2, RFC 4456 section 9), without IGP costs.
pub(super) fn best<'a>(
    paths: impl Iterator<Item = &'a Arc<Path>> + Clone,
) -> Option<&'a Arc<Path>> {
    let top = paths.clone().map(|path| path.rank()).min()?;
    let tied = paths.filter(|path| path.rank() == top);
    let has_med = |path: &Path| path.attributes.med.is_some();
    let loses = |path: &Path| has_med(path) && tied.clone().any(|it| path.loses_on_med_to(it));
    tied.clone().filter(|path| !loses(path)).min_by_key(|path| path.tie_break())
}
