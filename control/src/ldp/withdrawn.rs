//! Labels that have been withdrawn, until every peer that had them has released them.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use hashbrown::HashMap;
use softpe_wire::Label;
use softpe_wire::ldp::StatusCode;

use super::PeerId;
use super::peers::Peers;
use crate::node::Context;

/// A peer that leaves more labels than this unreleased loses its session, or it could drain the pool.
const MAX_UNRELEASED: usize = 150_000;

/// `K` is what an application knows a FEC by.
pub(super) struct Withdrawn<K> {
    debts: BTreeMap<PeerId, Debts<K>>,
    /// How many peers have yet to release each label.
    holders: HashMap<Label, usize>,
}

struct Debts<K> {
    labels: BTreeMap<K, BTreeSet<Label>>,
    count: usize,
}

impl<K> Default for Withdrawn<K> {
    fn default() -> Self {
        Self { debts: BTreeMap::new(), holders: HashMap::new() }
    }
}

impl<K: Ord + Clone> Withdrawn<K> {
    /// Returns a label to the pool once `holders`, who have been sent a withdraw, release it.
    pub fn retire(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        fec: &K,
        label: Label,
        holders: &[PeerId],
    ) {
        match holders.len() {
            0 => cx.labels.free(label, cx.now),
            count => *self.holders.entry(label).or_default() += count,
        }
        for &peer in holders {
            let debts =
                self.debts.entry(peer).or_insert(Debts { labels: BTreeMap::new(), count: 0 });
            debts.labels.entry(fec.clone()).or_default().insert(label);
            debts.count += 1;
            if debts.count > MAX_UNRELEASED {
                let why = format!("it has not released {MAX_UNRELEASED} withdrawn labels");
                peers.close(cx, peer, StatusCode::Shutdown, why);
            }
        }
    }

    /// Takes a Label Release, where `None` is a wildcard. Says whether it answered a withdraw.
    pub fn release(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        fec: Option<&K>,
        label: Option<Label>,
    ) -> bool {
        let Some(debts) = self.debts.get_mut(&peer) else { return false };
        let fecs =
            fec.map_or_else(|| debts.labels.keys().cloned().collect(), |it| vec![it.clone()]);
        let mut released = Vec::new();
        for fec in fecs {
            let Some(labels) = debts.labels.get_mut(&fec) else { continue };
            match label {
                Some(label) => released.extend(labels.take(&label)),
                None => released.extend(mem::take(labels)),
            }
            if labels.is_empty() {
                debts.labels.remove(&fec);
            }
        }
        debts.count -= released.len();
        if debts.count == 0 {
            self.debts.remove(&peer);
        }
        for label in &released {
            match self.holders.get_mut(label) {
                Some(count @ 2..) => *count -= 1,
                _ => {
                    self.holders.remove(label);
                    cx.labels.free(*label, cx.now);
                }
            }
        }
        !released.is_empty()
    }

    /// Whether a peer has yet to release a label of this FEC.
    pub fn is_owed(&self, peer: PeerId, fec: &K) -> bool {
        self.debts.get(&peer).is_some_and(|debts| debts.labels.contains_key(fec))
    }

    pub fn handle_session_down(&mut self, cx: &mut Context, peer: PeerId) {
        self.release(cx, peer, None, None);
    }
}
