//! What may come from a neighbour in another AS, and go to it (RFC 7117 sections 7 and 13).

use std::net::{IpAddr, Ipv4Addr};

use softpe_wire::bgp::{
    Attributes, Community, ExtendedCommunity, Ipv6CommunityType, McastVpls, Nlri, Pmsi,
    RouteTarget, Tunnel,
};

use crate::config::{BgpNeighbor, InterAs};

impl BgpNeighbor {
    pub(super) fn may_send(&self, nlri: &Nlri, attributes: &Attributes) -> bool {
        match (nlri, &self.border) {
            (Nlri::Labelled(route), Some(border)) => {
                route.as_host().is_some_and(|pe| border.imports(pe))
            }
            // It may answer this router, and none beyond.
            _ if self.is_stitched() && is_leaf(nlri) => {
                self.local_address.is_some_and(|ours| is_for(ours, attributes))
            }
            _ => self.shares_route(nlri, attributes),
        }
    }

    pub(super) fn may_get(&self, nlri: &Nlri, attributes: &Attributes) -> bool {
        match (nlri, &self.border) {
            (Nlri::Labelled(route), Some(border)) => {
                route.as_host().is_some_and(|pe| border.exports(pe))
            }
            // It would be taken for a loop.
            _ if self.is_stitched() && attributes.as_path.contains(self.asn) => false,
            _ => self.shares_route(nlri, attributes),
        }
    }

    /// Takes from its attributes all that would reach further than it may. `routes` are to be held.
    pub(super) fn confine(&self, routes: &[Nlri], next_hop: IpAddr, attributes: &mut Attributes) {
        if self.route_targets.is_some() {
            let are_leaves = routes.iter().all(is_leaf);
            let ours = self.local_address.map(|address| RouteTarget::ipv4(address, 0));
            attributes.extended_communities.retain(|community| match community {
                ExtendedCommunity::RouteTarget(it) if self.is_stitched() && are_leaves => {
                    Some(*it) == ours
                }
                ExtendedCommunity::RouteTarget(it) => {
                    self.shares(it) || are_leaves && names_root(it)
                }
                _ => true,
            });
            attributes.ipv6_communities.retain(|it| it.kind != Ipv6CommunityType::RouteTarget);
        }
        if self.option() == Some(InterAs::E) {
            keep_from_trees(next_hop, attributes);
            if !attributes.communities.contains(&Community::NO_ADVERTISE) {
                attributes.communities.push(Community::NO_ADVERTISE);
            }
        }
    }

    pub(super) fn is_stitched(&self) -> bool {
        self.option() == Some(InterAs::B)
    }

    fn shares_route(&self, nlri: &Nlri, attributes: &Attributes) -> bool {
        let is_shared = |target| self.shares(&target) || is_leaf(nlri) && names_root(&target);
        match nlri {
            // Discovery for LDP would lead to a session across the border.
            Nlri::AutoDiscovery(_) if self.border.is_some() => false,
            // Selective trees end at an ASBR that has the service (section 8.4.1.1).
            Nlri::McastVpls(_) if self.option() == Some(InterAs::E) => false,
            Nlri::Membership(_) | Nlri::Labelled(_) => true,
            _ => self.route_targets.is_none() || attributes.route_targets().any(is_shared),
        }
    }
}

/// Trees stay within each AS in option (e) (section 7.1.2).
pub(super) fn keep_from_trees(endpoint: IpAddr, attributes: &mut Attributes) {
    attributes.pmsi = Some(Pmsi::new(Tunnel::IngressReplication { endpoint }, None));
}

/// Between ASBRs each segment is one hop, whose label the far end gives (section 7.2.2.1).
pub(super) fn offer_segment(nlri: &Nlri, endpoint: IpAddr, attributes: &mut Attributes) {
    let tunnel = Tunnel::IngressReplication { endpoint };
    match (nlri, &mut attributes.pmsi) {
        (Nlri::LabelBlock(_), pmsi) => *pmsi = Some(Pmsi::new(tunnel, None)),
        (_, Some(pmsi)) if !is_leaf(nlri) && pmsi.tunnel != Tunnel::NoInformation => {
            (pmsi.tunnel, pmsi.label) = (tunnel, None);
        }
        _ => {}
    }
}

/// Whether a Leaf A-D route answers this router.
pub(super) fn is_for(router: Ipv4Addr, leaf: &Attributes) -> bool {
    leaf.route_targets().any(|target| target == RouteTarget::ipv4(router, 0))
}

pub(super) fn is_leaf(nlri: &Nlri) -> bool {
    matches!(nlri, Nlri::McastVpls(route) if matches!(**route, McastVpls::Leaf { .. }))
}

/// The target of a Leaf A-D route is a router's, not a service's (section 8.3).
fn names_root(target: &RouteTarget) -> bool {
    matches!(target.octets(), [1, .., 0, 0])
}
