//! The selective tunnels that start here, and each service's label on them.
//!
//! Tunnel numbers and upstream labels come from the label pool, which holds freed ones back. So
//! neither stands for another service while a leaf may remember it.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::Ipv4Addr;
use std::time::Duration;

use softpe_channel::Stream;
use softpe_wire::Label;

use super::Terms;
use crate::config::{SignalledTree, Signalling};
use crate::model::binding::{Name, Signal};
use crate::node::tunnels::{self, TunnelId};
use crate::node::{Context, Exhausted};

/// Where a stream is to go.
#[derive(Clone)]
pub(super) struct Way {
    pub key: Key,
    pub switchover_delay: Duration,
}

/// Streams with the same one share a tunnel.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    pub tree: Name,
    pub signal: Signal,
    /// The serial number of the service that has it to itself, and so needs no inner label.
    service: Option<u64>,
    /// The stream that has it to itself. A leaf that joins for (*,*) gets no other that way.
    stream: Option<Stream>,
}

/// Finds each stream its way, by one configuration.
pub(super) struct Ways<'a> {
    trees: &'a BTreeMap<Name, SignalledTree>,
    /// How many services name each tree, for (*,*) and for other streams.
    services: BTreeMap<(&'a Name, bool), usize>,
}

/// A stream's place on a tunnel.
#[derive(Clone)]
pub(super) struct Lane {
    pub way: Way,
    /// `None` for ingress replication.
    pub tunnel: Option<(TunnelId, Name)>,
    pub label: Option<Label>,
}

#[derive(Default)]
pub(super) struct Lanes {
    numbers: BTreeMap<Key, Label>,
    tunnels: BTreeMap<TunnelId, Tunnel>,
}

#[derive(Default)]
struct Tunnel {
    /// By serial number, with its label and how many streams it has here.
    services: BTreeMap<u64, (Option<Label>, usize)>,
    /// Where the root signals them: whether each is reached, and the streams that it wants.
    leaves: BTreeMap<Ipv4Addr, (bool, BTreeSet<(Name, Stream)>)>,
}

impl<'a> Ways<'a> {
    pub fn new(signalling: &'a Signalling) -> Self {
        let mut services = BTreeMap::new();
        for config in signalling.bgp.iter().flat_map(|bgp| bgp.selective.values()) {
            let named = config.streams.iter().map(|(stream, tree)| (tree, *stream == Stream::ALL));
            BTreeSet::from_iter(named)
                .into_iter()
                .for_each(|it| *services.entry(it).or_default() += 1);
        }
        Self { trees: &signalling.trees, services }
    }

    pub fn named(&self, terms: &Terms, tree: &Name, stream: Stream) -> Option<Way> {
        let is_all = stream == Stream::ALL;
        let is_alone = self.services.get(&(tree, is_all)) == Some(&1);
        self.way(tree, is_alone.then_some(terms.serial), is_all.then_some(stream))
    }

    /// To be completed with [`Way::only_for`].
    pub fn promoted(&self, terms: &Terms, tree: &Name) -> Option<Way> {
        self.way(tree, Some(terms.serial), None)
    }

    fn way(&self, tree: &Name, service: Option<u64>, stream: Option<Stream>) -> Option<Way> {
        let config = self.trees.get(tree)?;
        let key = Key { tree: tree.clone(), signal: config.signal, service, stream };
        Some(Way {
            key,
            switchover_delay: Duration::from_secs(config.stream_switchover_delay.into()),
        })
    }
}

impl Way {
    pub fn only_for(&self, stream: Stream) -> Self {
        Self { key: Key { stream: Some(stream), ..self.key.clone() }, ..*self }
    }
}

impl Lanes {
    pub fn open(&mut self, cx: &mut Context, terms: &Terms, way: &Way) -> Result<Lane, Exhausted> {
        let Key { tree, signal, service, .. } = way.key.clone();
        if signal == Signal::IngressReplication {
            return Ok(Lane { way: way.clone(), tunnel: None, label: None });
        }
        let number = match self.numbers.entry(way.key.clone()) {
            Entry::Occupied(number) => number.get().get(),
            Entry::Vacant(number) => number.insert(cx.labels.allocate(cx.now)?).get(),
        };
        let id = TunnelId::new(signal, cx.router_id, number);
        let services = &mut self.tunnels.entry(id.clone()).or_default().services;
        let label = match services.get(&terms.serial) {
            Some((label, _)) => Ok(*label),
            None => service.is_none().then(|| cx.labels.allocate(cx.now)).transpose(),
        };
        if let Ok(label) = label {
            services.entry(terms.serial).or_insert((label, 0)).1 += 1;
        } else if services.is_empty() {
            self.forget(cx, &way.key, &id);
        }
        let label = label?;
        let name = SignalledTree::labelled_name(&tree, number);
        let root = tunnels::Root { id: id.clone(), name: name.clone(), tree, control_word: false };
        cx.tunnels.root(root);
        Ok(Lane { way: way.clone(), tunnel: Some((id, name)), label })
    }

    /// Its leaves must have been removed.
    pub fn close(&mut self, cx: &mut Context, terms: &Terms, lane: &Lane) {
        let Some((id, _)) = &lane.tunnel else { return };
        cx.tunnels.unroot(id);
        let Some(Tunnel { services, .. }) = self.tunnels.get_mut(id) else { return };
        match services.get_mut(&terms.serial) {
            Some((_, streams @ 2..)) => *streams -= 1,
            _ => {
                services.remove(&terms.serial);
                lane.label.inspect(|label| cx.labels.free(*label, cx.now));
            }
        }
        if services.is_empty() {
            self.forget(cx, &lane.way.key, id);
        }
    }

    /// Both lists are sorted.
    pub fn set_leaves(
        &mut self,
        cx: &mut Context,
        lane: &Lane,
        stream: (Name, Stream),
        [old, new]: [&[Ipv4Addr]; 2],
    ) {
        let Some((id, _)) = &lane.tunnel else { return };
        let Some(Tunnel { leaves, .. }) = self.tunnels.get_mut(id) else { return };
        for pe in new.iter().filter(|pe| old.binary_search(pe).is_err()) {
            cx.tunnels.add_leaf(id, *pe);
            if id.signal() == Signal::RsvpTe {
                let blank = || (cx.tunnels.reaches(id, *pe), BTreeSet::new());
                leaves.entry(*pe).or_insert_with(blank).1.insert(stream.clone());
            }
        }
        for pe in old.iter().filter(|pe| new.binary_search(pe).is_err()) {
            cx.tunnels.remove_leaf(id, *pe);
            if leaves.get_mut(pe).is_some_and(|(_, it)| it.remove(&stream) && it.is_empty()) {
                leaves.remove(pe);
            }
        }
    }

    /// Gives the streams of the leaves that a tunnel has come to reach, or has ceased to.
    pub fn follow_reach(&mut self, cx: &Context, id: &TunnelId) -> Vec<(Name, Stream)> {
        let mut changed = Vec::new();
        for (pe, (is_reached, streams)) in
            self.tunnels.get_mut(id).into_iter().flat_map(|it| &mut it.leaves)
        {
            if mem::replace(is_reached, cx.tunnels.reaches(id, *pe)) != *is_reached {
                changed.extend(streams.iter().cloned());
            }
        }
        changed
    }

    fn forget(&mut self, cx: &mut Context, key: &Key, id: &TunnelId) {
        self.tunnels.remove(id);
        self.numbers.remove(key).inspect(|number| cx.labels.free(*number, cx.now));
    }
}
