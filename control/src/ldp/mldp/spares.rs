//! The labels that LSPs have withdrawn, for when they return to the same upstream router.
//!
//! A label is held back so that it does not change its meaning, and for its own LSP it does not.
//! So however fast a route or a session flaps, an LSP takes only a few labels for each router.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use softpe_wire::Label;
use softpe_wire::ldp::P2mpFec;

use crate::ldp::PeerId;
use crate::node::{Context, Receipt, Timers};

/// An LSP that has withdrawn this many from one router waits for one of them.
const PER_UPSTREAM: usize = 4;
/// Frames that are on their way under a label may also have come by the LSP's next router.
const REST: Duration = Duration::from_millis(250);
/// How often an LSP that waits for a release looks again.
const RETRY: Duration = Duration::from_secs(1);
/// Beyond this many pairs of router and LSP, labels are only held back.
const MAX_KEYS: usize = 100_000;

/// The upstream router, and what it knows the LSP by.
type Key = (PeerId, P2mpFec);

#[derive(Default)]
pub(super) struct Spares {
    /// Each with the end of its rest.
    labels: BTreeMap<Key, Vec<(Instant, Receipt)>>,
    expiries: Timers<Key>,
}

impl Spares {
    /// Notes a label that is about to be withdrawn or freed.
    pub fn keep(&mut self, cx: &Context, key: Key, label: Label) {
        while let Some(old) = self.expiries.pop(cx.now) {
            self.labels.remove(&old);
        }
        if self.labels.len() < MAX_KEYS || self.labels.contains_key(&key) {
            let receipt = cx.labels.receipt(label, cx.now);
            self.expiries.set(key.clone(), receipt.expiry());
            self.labels.entry(key).or_default().push((cx.now + REST, receipt));
        }
    }

    /// A label to use again, or `None` if the LSP may have a new one, or else when to ask again.
    pub fn take(&mut self, cx: &mut Context, key: &Key) -> Result<Option<Label>, Instant> {
        let (Some(spares), now) = (self.labels.get_mut(key), cx.now) else { return Ok(None) };
        spares.retain(|(_, receipt)| now < receipt.expiry());
        let reclaim = |(rested, receipt): &(Instant, Receipt)| {
            *rested <= now && cx.labels.reclaim(receipt, now)
        };
        match spares.iter().position(reclaim) {
            Some(at) => Ok(Some(spares.remove(at).1.label())),
            None if spares.len() < PER_UPSTREAM => Ok(None),
            None => {
                let rests = spares.iter().map(|(rested, _)| *rested);
                Err(rests.filter(|rested| now < *rested).min().unwrap_or(now + RETRY))
            }
        }
    }
}
