//! The neighbours, as `show bgp neighbors` has them.

use std::time::Instant;

use super::Peers;
use super::peer::Peer;
use crate::bgp::view::{Neighbor, NeighborFamily, SessionState};
use crate::model::view::State;

impl Peers {
    pub fn report(&self, now: Instant) -> Vec<Neighbor> {
        self.peers.values().map(|peer| peer.report(now)).collect()
    }
}

impl Peer {
    fn report(&self, now: Instant) -> Neighbor {
        let (up, session) = (self.up.as_ref(), self.sessions.iter().max_by_key(|it| it.state));
        let terms = session.and_then(|session| session.terms.as_ref());
        let waiting = if self.is_idle { SessionState::Idle } else { SessionState::Active };
        let reason = self.last_error.as_deref().unwrap_or(match session {
            None if self.config.passive => "it has not connected",
            _ => "it has not answered yet",
        });
        let families = up.iter().flat_map(|up| {
            up.import.held.iter().map(|(family, held)| NeighborFamily {
                family: family.to_string(),
                routes_received: *held,
                end_of_rib: up.import.ended.contains(family),
            })
        });
        Neighbor {
            address: self.address,
            asn: self.config.asn,
            relation: self.relation(),
            border: self.config.border.as_ref().map(|border| border.interface.to_string()),
            state: if up.is_some() { State::Up } else { State::Down },
            reason: up.is_none().then(|| reason.into()),
            session: session.map_or(waiting, |session| session.state),
            router_id: terms.map(|terms| terms.identifier),
            md5: self.config.password.is_some(),
            uptime_seconds: up.map(|up| now.saturating_duration_since(up.since).as_secs()),
            hold_time: terms.map(|terms| terms.hold_time),
            families: families.collect(),
            routes_received: up.map_or(0, |up| up.import.count()),
            route_limit: self.config.route_limit,
            routes_sent: up.map_or(0, |up| up.export.sent.len()),
            routes_pending: up.map_or(0, |up| up.export.pending.len()),
            backlog_bytes: session.map_or(0, |session| session.connection.backlog()),
            counters: self.counters,
            last_error: self.last_error.clone(),
        }
    }
}
