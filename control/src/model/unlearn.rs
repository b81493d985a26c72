//! Addresses that peers have withdrawn, until the next commit.

use std::collections::BTreeMap;
use std::mem;
use std::net::Ipv4Addr;

use softpe_channel::Command;
use softpe_wire::Mac;

use super::Model;
use super::binding::Name;
use super::tables::Delta;

/// Beyond so many addresses in one commit, a pseudowire forgets all of its own instead.
const MAX_LISTED: usize = 65_536;

#[derive(Default)]
pub(super) struct Unlearning {
    /// By service and peer. `None` is every address.
    listed: BTreeMap<(Name, Ipv4Addr), Option<Vec<Mac>>>,
    count: usize,
    /// The services to flush, each with the peer that is spared, if all have spared the same.
    flushed: BTreeMap<Name, Option<Ipv4Addr>>,
}

impl Unlearning {
    pub fn is_empty(&self) -> bool {
        self.listed.is_empty() && self.flushed.is_empty()
    }
}

impl Model {
    /// Forgets those of some addresses that were learned from a peer.
    pub fn unlearn(&mut self, vpls: &Name, peer: Ipv4Addr, macs: &[Mac]) {
        let Unlearning { listed, count, .. } = &mut self.unlearning;
        *count = count.saturating_add(macs.len());
        match listed.entry((vpls.clone(), peer)).or_insert(Some(Vec::new())) {
            Some(list) if *count <= MAX_LISTED => list.extend(macs),
            list => *list = None,
        }
    }

    /// Forgets a service's addresses, but for those that were learned from a peer.
    pub fn unlearn_all_but(&mut self, vpls: &Name, peer: Ipv4Addr) {
        let spared = self.unlearning.flushed.entry(vpls.clone()).or_insert(Some(peer));
        spared.take_if(|spared| *spared != peer);
    }

    /// Flushes go into `delta`.
    pub(super) fn take_unlearning(&mut self, delta: &mut Delta) -> Vec<Command> {
        let Unlearning { listed, flushed, .. } = mem::take(&mut self.unlearning);
        for (vpls, spared) in &flushed {
            let Some(service) = self.service(vpls) else { continue };
            let others = service.pseudowires.iter().filter(|pw| Some(pw.peer) != *spared);
            delta.flush.extend(others.map(|pw| self.store.member(*pw)));
            delta.flush.extend(service.circuits.iter().map(|ac| self.store.member(*ac)));
        }
        let command = |((vpls, peer), macs)| {
            let member = self.store.member(self.store.pseudowire(&vpls, peer)?);
            Some(match macs {
                Some(macs) => Command::Forget(self.vsi_id(&vpls)?, member, macs),
                None => Command::Flush(member),
            })
        };
        listed.into_iter().filter_map(command).collect()
    }
}
