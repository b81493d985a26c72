//! Which changes the dataplane has.

use std::collections::VecDeque;

use super::Context;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct CommitId(u64);

#[derive(Default)]
pub(crate) struct Commits {
    requested: CommitId,
    begun: CommitId,
    applied: CommitId,
}

impl Commits {
    /// The commit that will hold every change made so far.
    pub(super) fn request(&mut self) -> CommitId {
        self.requested = CommitId(self.begun.0 + 1);
        self.requested
    }

    pub(super) fn is_requested(&self) -> bool {
        self.requested > self.begun
    }

    pub(super) fn is_applying(&self) -> bool {
        self.begun > self.applied
    }

    pub(super) fn begin(&mut self) -> CommitId {
        self.begun.0 += 1;
        self.begun
    }

    pub(super) fn set_applied(&mut self, commit: CommitId) {
        self.applied = commit;
    }
}

/// What a speaker will do once the dataplane has caught up, such as to advertise a label.
pub(crate) struct Awaiting<T>(VecDeque<(CommitId, T)>);

impl<T> Default for Awaiting<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> Awaiting<T> {
    /// Holds `item` until the dataplane has every binding that is in the model now.
    pub fn push(&mut self, cx: &mut Context, item: T) {
        self.0.push_back((cx.commits.request(), item));
    }

    /// An item whose wait is over. The world may have changed meanwhile.
    pub fn pop(&mut self, cx: &Context) -> Option<T> {
        let is_over = self.0.front()?.0 <= cx.commits.applied;
        is_over.then(|| self.0.pop_front())?.map(|(_, item)| item)
    }
}
