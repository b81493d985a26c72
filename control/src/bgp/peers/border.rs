//! What may come from a neighbour in another AS, and go to it (RFC 7117 sections 7 and 13).

use std::net::IpAddr;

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
            _ => self.shares_route(nlri, attributes),
        }
    }

    pub(super) fn may_get(&self, nlri: &Nlri, attributes: &Attributes) -> bool {
        match (nlri, &self.border) {
            (Nlri::Labelled(route), Some(border)) => {
                route.as_host().is_some_and(|pe| border.exports(pe))
            }
            _ => self.shares_route(nlri, attributes),
        }
    }

    /// Takes from its attributes all that would reach further than it may. `routes` are to be held.
    pub(super) fn confine(&self, routes: &[Nlri], next_hop: IpAddr, attributes: &mut Attributes) {
        if self.route_targets.is_some() {
            let are_leaves = routes.iter().all(is_leaf);
            attributes.extended_communities.retain(|community| match community {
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

    fn shares_route(&self, nlri: &Nlri, attributes: &Attributes) -> bool {
        let is_shared = |target| self.shares(&target) || is_leaf(nlri) && names_root(&target);
        match nlri {
            // Discovery for LDP would lead to a session across the border.
            Nlri::AutoDiscovery(_) if self.option() == Some(InterAs::E) => false,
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

fn is_leaf(nlri: &Nlri) -> bool {
    matches!(nlri, Nlri::McastVpls(route) if matches!(**route, McastVpls::Leaf { .. }))
}

/// The target of a Leaf A-D route is a router's, not a service's (section 8.3).
fn names_root(target: &RouteTarget) -> bool {
    matches!(target.octets(), [1, .., 0, 0])
}
