//! What the leaves of all services have in common: their Leaf A-D routes, and room for tunnels.

use std::net::Ipv4Addr;

use hashbrown::HashMap;
use softpe_wire::Label;
use softpe_wire::bgp::{
    Attributes, Community, ExtendedCommunity, Pmsi, RouteTarget, SPmsi, Tunnel,
};

use super::leaf_ad;
use crate::Few;
use crate::bgp::marks::Mark;
use crate::bgp::rib::Rib;
use crate::node::Context;

/// It leaves inclusive trees some of what one LDP neighbor takes.
const MAX_TUNNELS: usize = 16_384;

#[derive(Default)]
pub(super) struct Answers {
    /// A route may have the targets of several services. The first one's answer is sent.
    given: HashMap<SPmsi, Few<Answer>>,
    tunnels: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Answer {
    /// The route's next hop.
    pub upstream: Ipv4Addr,
    /// That is a PE in another AS, as with option (c).
    pub leaves_as: bool,
    /// This PE asks for a copy of its own, with the label of its pseudowire if that has one yet.
    pub copy: Option<Option<Label>>,
}

impl Answers {
    /// RFC 7117 section 8.3.
    pub fn change(
        &mut self,
        cx: &Context,
        rib: &mut Rib,
        route: SPmsi,
        [old, new]: [Option<Answer>; 2],
    ) {
        if old == new {
            return;
        }
        let given = self.given.entry(route).or_default();
        if let Some(at) = given.iter().position(|answer| Some(*answer) == old) {
            given.remove(at);
        }
        given.extend(new);
        let nlri = leaf_ad(route, cx.router_id);
        if let Some(&Answer { upstream, leaves_as, copy }) = given.first() {
            let target = ExtendedCommunity::RouteTarget(RouteTarget::ipv4(upstream, 0));
            let endpoint = cx.router_id.into();
            let mut attributes = Attributes {
                extended_communities: vec![target],
                communities: Vec::from_iter((!leaves_as).then_some(Community::NO_EXPORT)),
                pmsi: copy.map(|label| Pmsi::new(Tunnel::IngressReplication { endpoint }, label)),
                ..Attributes::default()
            };
            if copy.is_some() {
                Mark::Pseudowire.put_on(&mut attributes);
            }
            rib.originate(nlri, attributes);
        } else {
            self.given.remove(&route);
            rib.withdraw(&nlri.key());
        }
    }

    /// Says whether there was room for one more.
    pub fn take_tunnel(&mut self) -> bool {
        let has_room = self.tunnels < MAX_TUNNELS;
        self.tunnels += usize::from(has_room);
        has_room
    }

    pub fn give_up_tunnel(&mut self) {
        self.tunnels -= 1;
    }
}
