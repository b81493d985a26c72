//! What a neighbour is told: when, how often, and until it has acknowledged it (RFC 2961).

use std::collections::BTreeMap;
use std::mem;
use std::time::{Duration, Instant};

use softpe_wire::rsvp::{Message, MessageId, MessageIdList, MessageType, Object, Sender, Session};

use super::wire::Wire;
use crate::node::Timers;

/// Section 6.2. It doubles each time.
const FIRST_RETRY: Duration = Duration::from_millis(500);
/// After these, a state is sent again at each refresh.
const RETRIES: u32 = 4;
/// So many messages may await their acknowledgement.
const WINDOW: usize = 256;
/// A neighbour that acknowledges nothing gets a burst at a time.
const BURST: usize = 64;
const PAUSE: Duration = Duration::from_millis(10);
const MAX_BACKLOG: usize = 400_000;

/// State that we keep up at a neighbour.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Said {
    Path(Session, Sender),
    /// Without a sender, it is for all that share a reservation.
    Resv(Session, Option<Sender>),
}

#[derive(Default)]
pub(super) struct Outbox {
    is_capable: bool,
    kept: BTreeMap<Said, Kept>,
    by_id: BTreeMap<u32, Said>,
    /// By ticket. A state that changes goes to the back, so that it never overtakes a tear.
    queue: BTreeMap<u64, Queued>,
    last_ticket: u64,
    unacknowledged: BTreeMap<u32, Flight>,
    retries: Timers<u32>,
    answers: Vec<Object>,
    is_summary_due: bool,
    /// When the present burst ends, and what it has held.
    burst: Option<(Instant, usize)>,
    pub retransmissions: u64,
}

struct Kept {
    objects: Vec<Object>,
    ticket: Option<u64>,
    id: Option<u32>,
}

enum Queued {
    State(Said),
    Once(Message),
}

struct Flight {
    message: Message,
    retries: u32,
}

impl Outbox {
    pub fn is_capable(&self) -> bool {
        self.is_capable
    }

    pub fn is_empty(&self) -> bool {
        self.kept.is_empty()
    }

    pub fn len(&self) -> usize {
        self.kept.len()
    }

    pub fn backlog(&self) -> usize {
        self.queue.len() + self.unacknowledged.len()
    }

    pub fn set_capable(&mut self, is_capable: bool) {
        if mem::replace(&mut self.is_capable, is_capable) != is_capable {
            (self.unacknowledged, self.retries) = Default::default();
            self.repeat_all();
        }
    }

    pub fn keep(&mut self, key: Said, objects: Vec<Object>) {
        if self.kept.get(&key).is_none_or(|old| old.objects != objects) {
            self.forget(&key);
            self.kept.insert(key, Kept { objects, ticket: None, id: None });
            self.repeat(key);
        }
    }

    pub fn forget(&mut self, key: &Said) -> Option<Vec<Object>> {
        let Kept { ticket, id, objects } = self.kept.remove(key)?;
        ticket.inspect(|ticket| _ = self.queue.remove(ticket));
        id.inspect(|id| self.retire(*id));
        Some(objects)
    }

    /// False if there is no room.
    pub fn send(&mut self, message: Message) -> bool {
        let has_room = self.queue.len() < MAX_BACKLOG;
        if has_room {
            self.last_ticket += 1;
            self.queue.insert(self.last_ticket, Queued::Once(message));
        }
        has_room
    }

    pub fn repeat_all(&mut self) {
        Vec::from_iter(self.kept.keys().copied()).into_iter().for_each(|key| self.repeat(key));
    }

    /// A state goes whole unless the neighbour knows it by an ID.
    pub fn refresh(&mut self) {
        let unknown = self.kept.iter().filter(|(_, kept)| kept.id.is_none());
        Vec::from_iter(unknown.map(|(key, _)| *key)).into_iter().for_each(|key| self.repeat(key));
        self.is_summary_due = true;
    }

    /// Answers IDs in a summary that name no state of ours.
    pub fn disown(&mut self, ids: Vec<MessageId>) {
        self.answers.extend(ids.into_iter().map(Object::MessageIdNack));
    }

    /// Both those that a message has, and the one that it asks for.
    pub fn handle_acknowledgements(&mut self, message: &Message, epoch: u32) {
        for object in &message.objects {
            match *object {
                Object::MessageId { id, ack_desired: true } => {
                    self.answers.push(Object::MessageIdAck(id));
                }
                Object::MessageIdAck(id) if id.epoch == epoch => self.land(id.id),
                Object::MessageIdNack(id) if id.epoch == epoch => {
                    self.by_id.get(&id.id).copied().inspect(|key| self.repeat(*key));
                }
                _ => {}
            }
        }
    }

    pub fn flush(&mut self, wire: &mut Wire, last_id: &mut MessageId) {
        for answers in mem::take(&mut self.answers).chunks(wire.room() / 12) {
            wire.send(Message::new(MessageType::Ack, answers.to_vec()));
        }
        while let Some(id) = self.retries.pop(wire.now()) {
            self.retry(wire, id);
        }
        if mem::take(&mut self.is_summary_due) {
            let known = self.by_id.keys().filter(|id| !self.unacknowledged.contains_key(id));
            for ids in Vec::from_iter(known.copied()).chunks(wire.room() / 4 - 2) {
                let list = MessageIdList { epoch: last_id.epoch, ids: ids.to_vec() };
                let summary = vec![Object::MessageIdList(list)];
                self.launch(wire, last_id, Message::new(MessageType::Srefresh, summary));
            }
        }
        while !self.queue.is_empty() && self.take_turn(wire.now()) {
            let Some((key, message)) = self.next() else { continue };
            if !self.is_capable {
                wire.send(message);
                continue;
            }
            self.launch(wire, last_id, message);
            if let Some(key) = key {
                self.by_id.insert(last_id.id, key);
                self.kept.entry(key).and_modify(|kept| kept.id = Some(last_id.id));
            }
        }
    }

    /// Sends all that waits, as last words.
    pub fn drain(&mut self, wire: &mut Wire) {
        while let Some((_, message)) = self.next() {
            wire.send(message);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let is_paused = !self.is_capable && !self.queue.is_empty();
        let pause = self.burst.filter(|_| is_paused).map(|(end, _)| end);
        pause.into_iter().chain(self.retries.next()).min()
    }

    pub fn repeat(&mut self, key: Said) {
        let Some(kept) = self.kept.get_mut(&key).filter(|kept| kept.ticket.is_none()) else {
            return;
        };
        self.last_ticket += 1;
        kept.ticket = Some(self.last_ticket);
        self.queue.insert(self.last_ticket, Queued::State(key));
        kept.id.take().inspect(|id| self.retire(*id));
    }

    fn next(&mut self) -> Option<(Option<Said>, Message)> {
        Some(match self.queue.pop_first()?.1 {
            Queued::Once(message) => (None, message),
            Queued::State(key) => {
                let kept = self.kept.get_mut(&key)?;
                kept.ticket = None;
                let is_path = matches!(key, Said::Path(..));
                let kind = if is_path { MessageType::Path } else { MessageType::Resv };
                (Some(key), Message::new(kind, kept.objects.clone()))
            }
        })
    }

    fn take_turn(&mut self, now: Instant) -> bool {
        if self.is_capable {
            return self.unacknowledged.len() < WINDOW;
        }
        self.burst.take_if(|(end, _)| *end <= now);
        let (_, sent) = self.burst.get_or_insert((now + PAUSE, 0));
        *sent += 1;
        *sent <= BURST
    }

    fn launch(&mut self, wire: &mut Wire, last_id: &mut MessageId, mut message: Message) {
        last_id.id = last_id.id.wrapping_add(1);
        message.objects.insert(0, Object::MessageId { id: *last_id, ack_desired: true });
        wire.send_again(&mut message);
        self.unacknowledged.insert(last_id.id, Flight { message, retries: 0 });
        self.retries.set(last_id.id, wire.now() + FIRST_RETRY);
    }

    fn retry(&mut self, wire: &mut Wire, id: u32) {
        match self.unacknowledged.get_mut(&id).filter(|flight| flight.retries < RETRIES) {
            Some(flight) => {
                flight.retries += 1;
                self.retransmissions += 1;
                wire.send_again(&mut flight.message);
                self.retries.set(id, wire.now() + FIRST_RETRY * (1 << flight.retries));
            }
            None => {
                if let Some(kept) = self.by_id.get(&id).and_then(|key| self.kept.get_mut(key)) {
                    kept.id = None;
                }
                self.retire(id);
            }
        }
    }

    fn land(&mut self, id: u32) {
        self.unacknowledged.remove(&id);
        self.retries.cancel(&id);
    }

    fn retire(&mut self, id: u32) {
        self.by_id.remove(&id);
        self.land(id);
    }
}
