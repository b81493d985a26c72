//! The tunnels of each `[[tree]]`, and which of them each service is on.

use std::collections::BTreeMap;
use std::mem;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use tracing::info;

use super::grouping;
use crate::config::{SignalledTree, Signalling};
use crate::model::binding::{Name, Signal};
use crate::node::tunnels::TunnelId;
use crate::node::{Context, Timers};

/// How long a service that has no tunnel waits after its first member, for the others.
const DISCOVERY: Duration = Duration::from_secs(1);
/// Tunnels without inner labels are numbered by labels, which are all below this.
const FIRST_SHARED: u32 = 1 << 20;

#[derive(Default)]
pub(super) struct Bundles {
    bundles: BTreeMap<Name, Bundle>,
    timers: Timers<(Name, Task)>,
    numbered: u32,
}

struct Bundle {
    config: SignalledTree,
    /// Each service with the index of its tunnel.
    services: BTreeMap<Name, Option<usize>>,
    /// The first is the configured one, which P2MP pseudowires use too. None if one service has
    /// the tree to itself.
    tunnels: Vec<TunnelId>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Task {
    Regroup,
    Place,
}

/// Where a service is to send.
#[derive(Clone)]
pub(super) struct Place {
    /// The tunnel's, in the model.
    pub name: Name,
    pub tree: Name,
    pub signal: Signal,
    /// One whose frames all have inner labels. Without it, the service gets its own.
    pub shared: Option<TunnelId>,
    pub switchover_delay: Duration,
}

impl Place {
    pub fn is_on(&self, other: &Self) -> bool {
        (&self.name, self.signal, &self.shared) == (&other.name, other.signal, &other.shared)
    }
}

impl Bundles {
    pub fn configure(&mut self, cx: &Context, signalling: &Signalling) {
        let mut old = mem::take(&mut self.bundles);
        for (name, services) in signalling.bgp_senders() {
            let Some(config) = signalling.trees.get(name) else { continue };
            if config.root(name, cx.router_id).is_none() {
                continue;
            }
            let first = cx.tunnels.configured(name).map(|root| root.id.clone());
            let old = old.remove(name).filter(|old| old.tunnels.first() == first.as_ref());
            let is_grouped = config.grouping.is_some() && first.is_some();
            let index = |vpls: &Name| match is_grouped {
                true => *old.as_ref()?.services.get(vpls)?,
                false => Some(0),
            };
            let services: BTreeMap<_, _> =
                services.into_iter().map(|vpls| (vpls.clone(), index(vpls))).collect();
            let regroup = old.as_ref().and_then(|old| {
                let has_lost = old.services.keys().any(|vpls| !services.contains_key(vpls));
                let at_once = (old.config.grouping != config.grouping).then_some(Duration::ZERO);
                at_once.or(has_lost.then(|| config.regroup_delay()))
            });
            let tunnels = old.map_or_else(|| Vec::from_iter(first), |old| old.tunnels);
            self.bundles.insert(name.clone(), Bundle { config: config.clone(), services, tunnels });
            self.schedule(name, Task::Place, cx.now + DISCOVERY);
            if let Some(delay) = regroup {
                self.schedule(name, Task::Regroup, cx.now + delay);
            }
        }
    }

    /// The PEs that a service's tree is for have changed.
    pub fn handle_members(&mut self, cx: &Context, tree: &Name, vpls: &Name) {
        let Some(bundle) = self.bundles.get(tree) else { return };
        let (task, delay) = match bundle.services.get(vpls) {
            Some(Some(_)) => (Task::Regroup, bundle.config.regroup_delay()),
            _ => (Task::Place, DISCOVERY),
        };
        self.schedule(tree, task, cx.now + delay);
    }

    pub fn place(&mut self, cx: &Context, tree: &Name, vpls: &Name) -> Option<Place> {
        let Bundle { config, services, tunnels } = self.bundles.get_mut(tree)?;
        let index = (*services.get(vpls)?)?;
        while index > 0 && tunnels.len() <= index {
            self.numbered = self.numbered.wrapping_add(1).max(FIRST_SHARED);
            tunnels.push(TunnelId::new(config.signal, cx.router_id, self.numbered));
        }
        Some(Place {
            name: SignalledTree::tunnel_name(tree, index),
            tree: tree.clone(),
            signal: config.signal,
            shared: tunnels.get(index).cloned(),
            switchover_delay: Duration::from_secs(config.switchover_delay.into()),
        })
    }

    /// Gives the services that have moved.
    pub fn run_timers<'a>(
        &mut self,
        cx: &Context,
        peers: impl Fn(&Name) -> &'a [Ipv4Addr],
    ) -> Vec<Name> {
        let mut moved = Vec::new();
        while let Some((tree, task)) = self.timers.pop(cx.now) {
            let Some(bundle) = self.bundles.get_mut(&tree) else { continue };
            let some = bundle.group(task, &peers);
            if some.is_empty() {
                continue;
            }
            info!("tree {tree} gives {} of its services another tunnel", some.len());
            if task == Task::Place {
                let later = cx.now + bundle.config.regroup_delay();
                self.schedule(&tree, Task::Regroup, later);
            }
            moved.extend(some);
        }
        moved
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// Further changes do not put a task off, so one that flaps cannot hold up the others.
    fn schedule(&mut self, tree: &Name, task: Task, at: Instant) {
        let key = (tree.clone(), task);
        if self.bundles[tree].limits().is_some() && self.timers.get(&key).is_none_or(|it| at < it) {
            self.timers.set(key, at);
        }
    }
}

impl Bundle {
    fn limits(&self) -> Option<grouping::Limits> {
        let grouping = self.config.grouping.filter(|_| !self.tunnels.is_empty())?;
        Some(grouping::Limits { unwanted: grouping.max_unwanted, trees: grouping.max_trees })
    }

    fn group<'a>(&mut self, task: Task, peers: impl Fn(&Name) -> &'a [Ipv4Addr]) -> Vec<Name> {
        let Some(limits) = self.limits() else { return Vec::new() };
        let service = |(vpls, &tunnel)| grouping::Service { members: peers(vpls), tunnel };
        let services = Vec::from_iter(self.services.iter().map(service));
        let tunnels = match task {
            Task::Regroup => grouping::regroup(&services, limits),
            Task::Place => grouping::place(&services, limits),
        };
        let both = self.services.iter_mut().zip(tunnels);
        both.filter_map(|((vpls, old), new)| (mem::replace(old, new) != new).then(|| vpls.clone()))
            .collect()
    }
}
