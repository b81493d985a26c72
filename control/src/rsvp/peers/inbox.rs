//! How long what a neighbour has said holds, and in what order it was said.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use softpe_wire::rsvp::{Message, MessageId, Object, Sender, Session};

use crate::config::Rsvp;

/// States that run out within this of each other cost one search.
const SWEEP: Duration = Duration::from_secs(1);
const LONGEST_PERIOD: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Heard {
    Path(Session, Sender),
    /// For one leaf, since a sub-group's may come in several messages (RFC 4875 section 6.2).
    Resv(Session, Sender, Ipv4Addr),
}

#[derive(Default)]
pub struct Inbox {
    states: BTreeMap<Heard, State>,
    by_id: BTreeMap<MessageId, BTreeSet<Heard>>,
    sweep: Option<Instant>,
}

struct State {
    id: Option<MessageId>,
    lifetime: Duration,
    expires: Instant,
}

impl Inbox {
    pub(super) fn is_empty(&self) -> bool {
        self.states.is_empty()
    }

    pub(super) fn len(&self) -> usize {
        self.states.len()
    }

    /// Whether a later message about this state has come first (RFC 2961 section 4.5).
    pub fn is_overtaken(&self, state: &Heard, message: &Message) -> bool {
        let ids = self.states.get(state).and_then(|state| state.id).zip(message.message_id());
        ids.is_some_and(|(old, (new, _))| {
            old.epoch == new.epoch && old.id.wrapping_sub(new.id).cast_signed() > 0
        })
    }

    /// Starts a state's lifetime anew. Says whether the message has another ID than the last.
    pub fn hold(&mut self, now: Instant, key: Heard, message: &Message) -> bool {
        let period = Duration::from_millis(message.time_values().map_or(0, |ms| *ms).into());
        let lifetime = Rsvp::lifetime(period.min(LONGEST_PERIOD));
        let (id, expires) = (message.message_id().map(|(id, _)| id), now + lifetime);
        let old = self.forget(&key);
        if let Some(id) = id {
            self.by_id.entry(id).or_default().insert(key);
        }
        self.states.insert(key, State { id, lifetime, expires });
        self.sweep = Some(self.sweep.map_or(expires, |sweep| sweep.min(expires)));
        old != id
    }

    /// Gives the ID that it had.
    pub fn forget(&mut self, key: &Heard) -> Option<MessageId> {
        let id = self.states.remove(key)?.id?;
        let named = self.by_id.get_mut(&id)?;
        named.remove(key);
        if named.is_empty() {
            self.by_id.remove(&id);
        }
        Some(id)
    }

    /// Takes an Srefresh, and gives the IDs that name no state (section 5.3).
    pub(super) fn refresh(&mut self, now: Instant, message: &Message) -> Vec<MessageId> {
        let mut unknown = Vec::new();
        for object in &message.objects {
            let Object::MessageIdList(list) = object else { continue };
            for id in list.ids.iter().map(|&id| MessageId { epoch: list.epoch, id }) {
                let named = self.by_id.get(&id);
                unknown.extend(named.is_none().then_some(id));
                for key in named.into_iter().flatten() {
                    self.states.entry(*key).and_modify(|it| it.expires = now + it.lifetime);
                }
            }
        }
        unknown
    }

    pub(super) fn expire(&mut self, now: Instant) -> Vec<Heard> {
        let expired = self.states.iter().filter(|(_, state)| state.expires <= now);
        let expired = Vec::from_iter(expired.map(|(key, _)| *key));
        expired.iter().for_each(|key| _ = self.forget(key));
        let next = self.states.values().map(|state| state.expires).min();
        self.sweep = next.map(|next| next.max(now + SWEEP));
        expired
    }

    pub(super) fn clear(&mut self) -> impl Iterator<Item = Heard> + use<> {
        mem::take(self).states.into_keys()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.sweep
    }
}
