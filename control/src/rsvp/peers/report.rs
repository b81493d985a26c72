//! What `show` says.

use std::time::Instant;

use super::Peers;
use crate::model::view::State;
use crate::node::Context;
use crate::rsvp::view;

impl Peers {
    pub fn neighbors(&self, cx: &Context, now: Instant) -> Vec<view::Neighbor> {
        let neighbors = self.peers.iter().filter_map(|(id, peer)| {
            let reason = match peer.up_since {
                Some(_) => None,
                None if peer.is_silent => Some("it does not answer"),
                None => Some("it has yet to answer"),
            };
            Some(view::Neighbor {
                address: id.address,
                interface: cx.host.cores().get(&id.ifindex)?.clone(),
                state: if reason.is_none() { State::Up } else { State::Down },
                reason: reason.map(String::from),
                hello: peer.hellos.are_spoken(),
                refresh_reduction: peer.outbox.is_capable(),
                uptime_seconds: peer.up_since.map(|since| now.duration_since(since).as_secs()),
                resets: peer.resets,
                states_sent: peer.outbox.len(),
                states_received: peer.inbox.len(),
                backlog: peer.outbox.backlog(),
                retransmissions: peer.outbox.retransmissions,
            })
        });
        neighbors.collect()
    }

    pub fn drops(&self) -> Vec<view::Drop> {
        let drop = |(&reason, &count): (&view::Dropped, _)| {
            let description = reason.description().into();
            view::Drop { reason, description, count }
        };
        self.dropped.iter().map(drop).collect()
    }
}
