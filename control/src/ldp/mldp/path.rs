//! Which peer an LSP comes from, and by which link it goes on to another.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use softpe_wire::Label;
use softpe_wire::ldp::{Capability, P2mpFec};

use super::recursion;
use crate::ldp::PeerId;
use crate::ldp::peers::Peers;
use crate::model::binding::Hop;
use crate::node::host::NextHop;
use crate::node::{Context, Exhausted};

/// Why the root's frames do not come here.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(super) enum Detached {
    #[error("there is no route to its root")]
    Unrouted,
    #[error("the route to its root does not lead out of a core interface that is up")]
    NotCore,
    #[error("the route to its root leads to another AS, and `import-prefixes` lacks the root")]
    NotImported,
    #[error("the next hop to its root, {0}, is no LDP neighbor")]
    Stranger(Ipv4Addr),
    #[error("the next hop to its root, {0}, does not do mLDP")]
    Incapable(PeerId),
    #[error("no peer that has given a label for it can be a branch")]
    Idle,
    #[error("the upstream router, {0}, brings as many trees as one may")]
    Crowded(PeerId),
    #[error("it has left the upstream router, {0}, too often, and waits for an earlier label")]
    Damped(PeerId),
    #[error(transparent)]
    Starved(#[from] Exhausted),
    #[error("the upstream router, {0}, is cut off from the root")]
    CutOff(PeerId),
    #[error("the upstream router, {0}, has released our label")]
    Released(PeerId),
}

/// RFC 6388 section 2.4.1.1.
pub(super) fn upstream(cx: &Context, peers: &Peers, fec: &P2mpFec) -> Result<PeerId, Detached> {
    let IpAddr::V4(pe) = fec.root else { return Err(Detached::Unrouted) };
    let root = recursion::waypoint(cx, fec).unwrap_or(pe);
    let mut why = Detached::NotCore;
    // An ASBR is reached by its link, whatever the kernel's routes say.
    let hops = match cx.model.border_to(root) {
        Some(interface) => {
            let ifindex = cx.host.ifindex(interface).ok_or(Detached::NotCore)?;
            vec![NextHop { interface: interface.clone(), ifindex, address: root }]
        }
        None => cx.host.next_hops_towards(root).ok_or(Detached::Unrouted)?.collect(),
    };
    let candidates = hops.into_iter().map(|hop| {
        cx.may_lead_to(hop.ifindex, pe).then_some(()).ok_or(Detached::NotImported)?;
        let peer = peers.at(&hop).ok_or(Detached::Stranger(hop.address))?;
        peers.is_capable(peer, Capability::P2mp).then_some(peer).ok_or(Detached::Incapable(peer))
    });
    let candidates: BTreeSet<_> =
        candidates.filter_map(|peer| peer.map_err(|it| why = it).ok()).collect();
    let hash = crc32fast::hash(&fec.opaque.to_bytes()) as usize;
    hash.checked_rem(candidates.len()).and_then(|at| candidates.into_iter().nth(at)).ok_or(why)
}

/// One link to the peer, and if possible one that the route to it takes (section 2.4.1.2).
pub(super) fn branch(
    cx: &Context,
    peers: &Peers,
    fec: &P2mpFec,
    peer: PeerId,
    label: Label,
) -> Option<Hop> {
    let routed = cx.host.next_hops_towards(peer).into_iter().flatten();
    let routed: Vec<_> = routed.map(|hop| hop.ifindex).collect();
    let links = peers.links(cx, peer).filter(|_| peers.is_capable(peer, Capability::P2mp));
    // Another AS may join the trees of the PEs that are announced to it. A recursive FEC would have
    // such a PE join any other's.
    let links = links.filter(|link| match (fec.root, fec.inner()) {
        (IpAddr::V4(root), None) => cx.may_reach(link.ifindex, root),
        _ => !cx.is_border(link.ifindex),
    });
    let link = links.min_by_key(|link| !routed.contains(&link.ifindex))?;
    Some(Hop { interface: link.interface, next_hop: link.address.into(), label })
}
