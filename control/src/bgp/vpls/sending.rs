//! When a peer's label may be sent with.
//!
//! A peer reads our frames by the last route of ours that it has heard. So once we change what
//! follows its label, we send nothing until it shows that it has heard, by giving another label.

use std::time::{Duration, Instant};

use softpe_wire::Label;

use super::pseudowire::{Encapsulation, Terms};

/// How long to wait for a peer that keeps its label.
const PATIENCE: Duration = Duration::from_secs(30);

/// How our site's frames go to another site.
#[derive(Clone, Copy)]
pub(super) struct Use {
    pub label: Label,
    pub theirs: Terms,
    pub encapsulation: Encapsulation,
}

pub(super) struct Sending {
    last: Use,
    wait: Option<Box<Wait>>,
}

struct Wait {
    until: Instant,
    /// Changes have crossed, so a new label may be the answer to an earlier one.
    is_in_doubt: bool,
}

impl Sending {
    pub fn new(last: Use) -> Self {
        Self { last, wait: None }
    }

    /// The end of the wait, if nothing is to be sent yet.
    pub fn follow(&mut self, new: Use, now: Instant) -> Option<Instant> {
        let old = std::mem::replace(&mut self.last, new);
        let is_changed = new.encapsulation != old.encapsulation;
        let is_by_peer = new.theirs != old.theirs;
        let wait = |is_in_doubt| Some(Box::new(Wait { until: now + PATIENCE, is_in_doubt }));
        self.wait = match self.wait.take().filter(|wait| now < wait.until) {
            None if is_changed && !is_by_peer => wait(false),
            Some(_) if is_changed || is_by_peer => wait(true),
            wait => wait.filter(|wait| wait.is_in_doubt || new.label == old.label),
        };
        self.wait.as_ref().map(|wait| wait.until)
    }
}
