//! Hellos (RFC 3209 section 5.3).

use std::mem;
use std::time::Duration;

use softpe_wire::rsvp::{Hello, Message, MessageType, Object};

use super::wire::Wire;
use crate::config::Rsvp;

pub(super) struct Hellos {
    ours: u32,
    /// Zero until it has sent one.
    theirs: u32,
    /// It has sent `ours` back, so it has done all that our restart makes it do.
    knows_us: bool,
    /// It answers at the interval that is configured now.
    keeps_pace: bool,
    is_request_due: bool,
    is_answer_due: bool,
}

pub(super) struct Outcome {
    pub has_restarted: bool,
    pub has_met_us: bool,
}

impl Hellos {
    pub fn new() -> Self {
        let (theirs, knows_us, keeps_pace, is_request_due, is_answer_due) = Default::default();
        let ours = fastrand::u32(1..);
        Self { ours, theirs, knows_us, keeps_pace, is_request_due, is_answer_due }
    }

    pub fn are_spoken(&self) -> bool {
        self.theirs != 0
    }

    pub fn forget_pace(&mut self) {
        self.keeps_pace = false;
    }

    /// Gives the time until the next.
    pub fn request(&mut self, config: &Rsvp) -> Option<Duration> {
        self.is_request_due = config.hello_period().is_some();
        config.hello_period()
    }

    /// How long the neighbour may say nothing, if it is known to speak Hello.
    pub fn patience(&self, config: &Rsvp) -> Option<Duration> {
        config.hello_period().filter(|_| self.keeps_pace).map(|period| period * 7 / 2)
    }

    pub fn handle(&mut self, hello: &Hello) -> Outcome {
        let old = mem::replace(&mut self.theirs, hello.source_instance);
        let knew_us = mem::replace(&mut self.knows_us, hello.destination_instance == self.ours);
        self.keeps_pace = self.are_spoken();
        self.is_answer_due |= !hello.ack;
        Outcome {
            has_restarted: old != 0 && old != self.theirs,
            has_met_us: self.knows_us && !knew_us,
        }
    }

    pub fn flush(&mut self, wire: &mut Wire) {
        for (ack, is_due) in [(true, &mut self.is_answer_due), (false, &mut self.is_request_due)] {
            if mem::take(is_due) {
                let (source_instance, destination_instance) = (self.ours, self.theirs);
                let hello = Object::Hello(Hello { ack, source_instance, destination_instance });
                // Section 5.1.
                wire.send(Message { send_ttl: 1, ..Message::new(MessageType::Hello, vec![hello]) });
            }
        }
    }
}
