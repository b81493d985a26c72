//! What an inclusive tree gains, and what it wastes.

use std::collections::BTreeSet;

use crate::model::view::{Aggregation, Sent, Tree};

pub(super) fn of(tree: &Tree) -> Option<Aggregation> {
    let floods = Vec::from_iter(tree.sent.iter().filter(|sent| !sent.peers.is_empty()));
    let leaves = BTreeSet::from_iter(floods.iter().flat_map(|sent| &sent.peers)).len();
    let wanted: usize = floods.iter().map(|sent| sent.peers.len()).sum();
    let saved = |sent: &&Sent| {
        let each = sent.peers.len() as i64 - tree.branches.len() as i64;
        each.saturating_mul(sent.traffic.frames as i64)
    };
    (leaves > 0).then(|| Aggregation {
        services: floods.iter().map(|sent| sent.vpls.clone()).collect(),
        leaves,
        congruency: wanted as f64 / (floods.len() * leaves) as f64,
        ingress_copies: wanted,
        tree_copies: floods.len() * tree.branches.len(),
        copies_saved: floods.iter().map(saved).fold(0, i64::saturating_add),
    })
}
