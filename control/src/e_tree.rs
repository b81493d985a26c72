//! What two PEs' E-Tree terms come to, by LDP or by BGP (RFC 7796 section 6).

use softpe_channel::ETreeVlans;
use softpe_wire::VlanId;
use softpe_wire::ldp::ETree;

use crate::config::ETreeTerms;

/// Why they make no pseudowire.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(crate) enum Conflict {
    #[error("the peer has VLAN {0} for both roots and leaves")]
    OneVlan(VlanId),
    #[error(
        "the root and leaf VLANs are {}/{} here and {}/{} at the peer, and neither end maps them",
        .0.root_vlan, .0.leaf_vlan, .1.root_vlan, .1.leaf_vlan
    )]
    NoVlanMapping(ETreeVlans, ETreeVlans),
    #[error("both ends have only leaves, so it is not needed")]
    LeafToLeaf,
}

pub(crate) fn offer(ETreeTerms { vlans, vlan_mapping, leaf_only }: ETreeTerms) -> ETree {
    let ETreeVlans { root_vlan, leaf_vlan } = vlans;
    ETree { leaf_only, can_map_vlans: vlan_mapping, root_vlan, leaf_vlan }
}

pub(crate) fn vlans(ETree { root_vlan, leaf_vlan, .. }: ETree) -> ETreeVlans {
    ETreeVlans { root_vlan, leaf_vlan }
}

/// The peer's VLANs, if it is for us to map to them. `is_lower` compares the two addresses.
pub(crate) fn agree(
    ours: ETree,
    theirs: ETree,
    is_lower: bool,
) -> Result<Option<ETreeVlans>, Conflict> {
    let maps = match (ours.can_map_vlans, theirs.can_map_vlans) {
        _ if theirs.root_vlan == theirs.leaf_vlan => {
            return Err(Conflict::OneVlan(theirs.root_vlan));
        }
        _ if vlans(ours) == vlans(theirs) => false,
        (false, false) => return Err(Conflict::NoVlanMapping(vlans(ours), vlans(theirs))),
        (true, true) => is_lower,
        (can_map, _) => can_map,
    };
    if ours.leaf_only && theirs.leaf_only {
        return Err(Conflict::LeafToLeaf);
    }
    Ok(maps.then(|| vlans(theirs)))
}
