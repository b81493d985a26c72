//! Fills the views of peers.

use std::time::Instant;

use super::{Peer, Peers};
use crate::ldp::PeerId;
use crate::ldp::discovery::Venue;
use crate::ldp::view::{self, Role, SessionState};
use crate::model::view::State;
use crate::node::Context;

impl Peers {
    pub fn neighbors(&self, cx: &Context, now: Instant) -> Vec<view::Neighbor> {
        let found = self.peers.iter().map(|(id, peer)| self.found(cx, now, *id, peer));
        let silent = self.discovery.silent_targets().filter(|it| !self.peers.contains_key(it));
        let silent = silent.map(|id| self.blank(id, "it sends no targeted hellos"));
        let mut all: Vec<_> = found.chain(silent).collect();
        all.sort_by_key(|neighbor| neighbor.lsr_id);
        all
    }

    pub fn ignored(&self) -> Vec<view::Drop> {
        let view = |(&reason, &count): (&view::Ignored, _)| view::Drop {
            reason,
            description: reason.description().into(),
            count,
        };
        self.ignored.iter().map(view).collect()
    }

    fn blank(&self, lsr_id: PeerId, reason: &str) -> view::Neighbor {
        view::Neighbor {
            lsr_id,
            state: State::Down,
            reason: Some(reason.into()),
            session: SessionState::NonExistent,
            transport_address: None,
            role: None,
            md5: self.config.as_ref().is_some_and(|config| config.password(lsr_id).is_some()),
            uptime_seconds: None,
            keepalive_time: None,
            adjacencies: Vec::new(),
            addresses: Vec::new(),
            capabilities: Vec::new(),
            prefixes: 0,
            advisories_sent: 0,
            advisories_received: 0,
            backlog_bytes: 0,
            last_error: None,
        }
    }

    fn found(&self, cx: &Context, now: Instant, id: PeerId, peer: &Peer) -> view::Neighbor {
        let adjacency = |venue: &Venue| {
            let (hold_time, expiry) = self.discovery.adjacency(*venue, id)?;
            let (interface, target) = match venue {
                Venue::Link(ifindex) => (cx.host.cores().get(ifindex).cloned(), None),
                Venue::Target(target) => (None, Some(*target)),
            };
            let expires_in = expiry.saturating_duration_since(now).as_secs();
            Some(view::Adjacency { interface, target, hold_time: hold_time.as_secs(), expires_in })
        };
        let (role, waiting) = match peer.is_passive(cx) {
            true => (Role::Active, "the session is being opened"),
            false => (Role::Passive, "it has not connected; check routes and passwords"),
        };
        let password = self.config.as_ref().and_then(|it| it.password(peer.transport_address));
        let base = view::Neighbor {
            session: peer.session.as_ref().map_or(SessionState::NonExistent, |it| it.state),
            transport_address: Some(peer.transport_address),
            role: Some(role),
            md5: password.is_some(),
            adjacencies: peer.venues.keys().filter_map(adjacency).collect(),
            last_error: peer.last_error.clone(),
            ..self.blank(id, peer.last_error.as_deref().unwrap_or(waiting))
        };
        let Some(session) = self.session(id) else { return base };
        let word = |capability| serde_json::to_value(capability).ok()?.as_str().map(Into::into);
        view::Neighbor {
            state: State::Up,
            reason: None,
            uptime_seconds: Some(now.saturating_duration_since(session.since).as_secs()),
            keepalive_time: Some(session.keepalive_time.as_secs()),
            addresses: session.addresses.iter().copied().collect(),
            capabilities: session.capabilities.iter().filter_map(word).collect(),
            advisories_sent: session.advisories_sent,
            advisories_received: session.advisories_received,
            backlog_bytes: session.connection.backlog(),
            ..base
        }
    }
}
