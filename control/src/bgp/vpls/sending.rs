//! When a peer's label may be sent with.
//!
//! A peer reads our frames by the last route of ours that it has heard. So once we change what
//! follows its label, we send nothing until it shows that it has heard, by giving another label.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use softpe_wire::Label;
use softpe_wire::bgp::{RouteTarget, VeId};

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

#[derive(Clone)]
pub(super) struct Sending {
    last: Use,
    wait: Option<Box<Wait>>,
}

#[derive(Clone)]
struct Wait {
    until: Instant,
    /// Changes have crossed, so a new label may be the answer to an earlier one.
    is_in_doubt: bool,
}

/// How a service sends to each site.
pub(super) type Sendings = BTreeMap<VeId, Sending>;

/// How closed services sent, by the targets that they imported. A peer that has not heard of the
/// closing reads a successor's frames in the same way.
#[derive(Default)]
pub(super) struct Legacy(BTreeMap<RouteTarget, (Instant, Sendings)>);

impl Legacy {
    pub fn leave(&mut self, target: RouteTarget, sendings: &Sendings, until: Instant) {
        self.0.insert(target, (until, sendings.clone()));
    }

    pub fn take(&mut self, target: &RouteTarget) -> Sendings {
        self.0.remove(target).map(|(_, sendings)| sendings).unwrap_or_default()
    }

    pub fn lapse(&mut self, now: Instant) {
        self.0.retain(|_, (until, _)| now < *until);
    }
}

impl Sending {
    pub fn new(last: Use) -> Self {
        Self { last, wait: None }
    }

    /// Whether what a predecessor did bears on a label.
    pub fn concerns(&self, label: Label) -> bool {
        self.last.label == label || self.wait.is_some()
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
