//! Explicit routes, and the choice of a next hop (RFC 3209 section 4.3.4, RFC 4875 section 4.5).

use std::net::Ipv4Addr;

use softpe_wire::rsvp::{ErrorCode, ExplicitHop, Message, Session as SessionId};

use super::path::{Leaf, OVER_LIMIT};
use super::peers::PeerId;
use crate::Few;
use crate::node::Context;
use crate::node::host::Prefix;

/// Of an explicit or a recorded route.
const MAX_SUBOBJECTS: usize = 128;
const MAX_LEAVES_IN_PATH: usize = 1024;

/// The abstract node that a subobject names, and whether it is loose.
fn node(hop: &ExplicitHop) -> Option<(Prefix, bool)> {
    let ExplicitHop::Ipv4 { address, prefix_len, loose } = *hop else { return None };
    Some((Prefix::new(address, prefix_len).ok()?, loose))
}

fn is_here(cx: &Context, hop: &ExplicitHop) -> bool {
    node(hop).is_some_and(|(node, _)| cx.has_address_in(node))
}

fn is_same(a: &ExplicitHop, b: &ExplicitHop) -> bool {
    node(a).zip(node(b)).is_some_and(|(a, b)| a.0 == b.0)
}

pub(super) fn is_modest<T>(route: &[T]) -> bool {
    route.len() <= MAX_SUBOBJECTS
}

/// The leaves of a Path, each with its whole route.
pub(super) fn read(cx: &Context, id: SessionId, path: &Message) -> Result<Few<Leaf>, ErrorCode> {
    let explicit = path.explicit_route().unwrap_or_default();
    match path.explicit_route().map(<[_]>::first) {
        Some(Some(first)) if is_here(cx, first) => {}
        Some(first) => match first.and_then(node) {
            Some((_, true)) => {}
            Some(_) => return Err(ErrorCode::BAD_INITIAL_SUBOBJECT),
            None => return Err(ErrorCode::BAD_EXPLICIT_ROUTE),
        },
        None => {}
    }
    let listed =
        path.sub_lsps().into_iter().map(|it| (it.destination, it.secondary_explicit_route));
    let mut listed = match id {
        SessionId::P2p { endpoint, .. } => vec![(endpoint, None)],
        SessionId::P2mp { .. } => listed.collect(),
    };
    if listed.len() > MAX_LEAVES_IN_PATH {
        return Err(OVER_LIMIT);
    }
    listed.iter_mut().take(1).for_each(|(_, route)| *route = Some(explicit));
    let routes = Vec::from_iter(listed.iter().map(|(_, route)| route.unwrap_or_default()));
    let mut leaves = Few::<Leaf>::new();
    for (at, (leaf, _)) in listed.iter().enumerate() {
        if leaves.iter().all(|(other, _)| other != leaf) {
            leaves.push((*leaf, expand(cx, &routes, at)?));
        }
    }
    Ok(leaves)
}

/// An SERO starts at a branch, which another of `routes` passes. They may come in any order.
fn expand(
    cx: &Context,
    routes: &[&[ExplicitHop]],
    mut at: usize,
) -> Result<Vec<ExplicitHop>, ErrorCode> {
    let mut whole = routes[at].to_vec();
    while let Some(branch) = whole.first().filter(|first| at != 0 && !is_here(cx, first)) {
        let passing = routes.iter().enumerate().find_map(|(index, route)| {
            let place = route.iter().position(|hop| is_same(hop, branch))?;
            (place > 0 || index == 0).then(|| (index, &route[..=place]))
        });
        let (index, stem) = passing.ok_or(ErrorCode::BAD_EXPLICIT_ROUTE)?;
        whole.splice(..1, stem.iter().cloned());
        at = index;
        if !is_modest(&whole) {
            break;
        }
    }
    is_modest(&whole).then_some(whole).ok_or(ErrorCode::BAD_EXPLICIT_ROUTE)
}

/// Leaves with routes come first. Each route but the first starts where it parts from the others.
pub(super) fn compress(leaves: &[Leaf]) -> Vec<Leaf> {
    let mut sorted = Vec::from_iter(leaves);
    sorted.sort_by_key(|(_, route)| route.is_empty());
    let rest = |(at, (leaf, route)): (usize, &&Leaf)| {
        let shared =
            |(_, other): &&Leaf| other.iter().zip(route).take_while(|(a, b)| a == b).count();
        let stem = sorted[..at].iter().map(shared).max().unwrap_or(0);
        (*leaf, route[stem.saturating_sub(1)..].to_vec())
    };
    sorted.iter().enumerate().map(rest).collect()
}

/// What is left of a route beyond this router.
pub(super) fn beyond<'a>(cx: &Context, route: &'a [ExplicitHop]) -> &'a [ExplicitHop] {
    &route[route.iter().take_while(|hop| is_here(cx, hop)).count()..]
}

/// The next hops that are equally good, at least one.
pub(super) fn next_hops(
    cx: &Context,
    route: &[ExplicitHop],
    leaf: Ipv4Addr,
) -> Result<Few<PeerId>, ErrorCode> {
    let (to, error) = match route.first().map(node) {
        None => (leaf, ErrorCode::NO_ROUTE),
        Some(Some((node, true))) => (node.addr(), ErrorCode::BAD_LOOSE_NODE),
        Some(Some((node, false))) => (node.addr(), ErrorCode::BAD_STRICT_NODE),
        Some(None) => return Err(ErrorCode::BAD_EXPLICIT_ROUTE),
    };
    let routed = cx.host.next_hops_towards(to).into_iter().flatten();
    let mut hops: Few<_> =
        routed.map(|hop| PeerId { ifindex: hop.ifindex, address: hop.address }).collect();
    // The kernel cannot say whose a router ID is. If the hop is further off, the next router objects.
    if !route.is_empty() && hops.iter().all(|hop| hop.address != to) {
        let links = cx.host.links_to(to);
        if !links.is_empty() {
            hops = links.into_iter().map(|ifindex| PeerId { ifindex, address: to }).collect();
        }
    }
    hops.retain(|hop| !cx.is_border(hop.ifindex));
    if hops.is_empty() { Err(error) } else { Ok(hops) }
}

/// The route that `peer` is sent, which must begin with that router (step 6).
pub(super) fn by_way_of(peer: PeerId, route: &[ExplicitHop]) -> Vec<ExplicitHop> {
    let is_further = |(node, is_loose): (Prefix, bool)| is_loose && !node.contains(&peer.address);
    let stop = route.first().and_then(node).is_some_and(is_further);
    let stop = stop.then(|| ExplicitHop::strict(peer.address));
    stop.into_iter().chain(route.iter().cloned()).collect()
}

/// Whether a change to the kernel's route to a prefix may move a leaf.
pub(super) fn depends_on(route: &[ExplicitHop], leaf: Ipv4Addr, prefix: Prefix) -> bool {
    // Any route may reveal a strict hop as its gateway.
    !route.is_empty() || prefix.contains(&leaf)
}
