//! Who a session is between, for the routes of both directions.

use std::net::Ipv4Addr;

use super::peer::Peer;
use crate::bgp::session::Terms;
use crate::bgp::view::Relation;
use crate::config::{BgpLocal, BgpNeighbor};
use crate::node::Context;

pub(super) struct Ends {
    pub router_id: Ipv4Addr,
    pub local: BgpLocal,
    pub address: Ipv4Addr,
    pub relation: Relation,
    pub config: BgpNeighbor,
    pub identifier: Ipv4Addr,
}

impl Ends {
    pub fn new(cx: &Context, peer: &Peer, terms: &Terms) -> Self {
        Self {
            router_id: cx.router_id,
            local: peer.local,
            address: peer.address,
            relation: peer.relation(),
            config: peer.config.clone(),
            identifier: terms.identifier,
        }
    }
}
