//! Trees whose root is in another AS (RFC 6512 section 2.2).
//!
//! A router with a labelled route to the root wraps the FEC in one whose root is that route's next
//! hop, and that router unwraps it. Both keep the LSP under the inner FEC, so that it is one LSP
//! by whichever name a peer or a user asks for it.

use std::net::{IpAddr, Ipv4Addr};

use softpe_wire::ldp::P2mpFec;

use crate::node::Context;

/// The router that an LSP is built towards: the next hop of the root's labelled route, or the root.
pub(super) fn waypoint(cx: &Context, fec: &P2mpFec) -> Option<Ipv4Addr> {
    let IpAddr::V4(root) = fec.root else { return None };
    Some(cx.model.labelled_route(root).map_or(root, |route| route.via))
}

/// What the upstream router is to know an LSP by. An ASBR at the far end of a border has a route to
/// the root itself.
pub(super) fn upstream_name(cx: &Context, fec: &P2mpFec) -> P2mpFec {
    match waypoint(cx, fec) {
        Some(via) if fec.root != via && cx.model.is_inside(via) => fec.clone().wrapped(via.into()),
        _ => fec.clone(),
    }
}

/// The LSP that a peer means.
pub(super) fn meant(cx: &Context, mut name: &P2mpFec) -> P2mpFec {
    while let Some(inner) = name.inner().filter(|inner| inner.root.is_ipv4())
        && (name.root == cx.router_id || upstream_name(cx, inner) == *name)
    {
        name = inner;
    }
    name.clone()
}
