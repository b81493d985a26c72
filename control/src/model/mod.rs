//! The service model: bindings and facts about the host go in, dataplane commands come out.
//!
//! It does no I/O. Each change marks the units that depend on it: ports, transit LSPs, trees and
//! services. [`Model::commit`] computes those again and returns what differs from last time.

pub mod binding;
mod border;
mod change;
mod flood;
mod graph;
mod groups;
mod homing;
mod ids;
mod key;
mod metering;
mod notice;
mod port;
mod report;
mod selection;
mod service;
mod signalled;
mod stitch;
mod store;
mod switching;
mod tables;
#[cfg(test)]
mod tests;
mod unlearn;
mod usable;
pub mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr};

use hashbrown::{HashMap, HashSet};
use softpe_channel::{Command, ContextLabel, MemberId, PortId, PortSpec, PortState, VsiId};
use softpe_wire::Mac;

use binding::{Binding, Name, PortKind};
pub use change::{Action, Change, FieldChange};
use graph::Unit;
use groups::Groups;
pub use groups::{GroupRefusal, MemberName, MemberState, Punted};
pub use ids::Full;
pub use key::{Key, Part};
use metering::Metering;
pub use notice::Notice;
use port::Driven;
use selection::Selections;
pub use selection::{Passage, Selection};
use store::Store;
use tables::{Delta, Tables};
use unlearn::Unlearning;

/// An interface as the kernel has it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Link {
    pub ifindex: u32,
    pub mac: Mac,
    pub mtu: u32,
    /// Administratively up, with carrier.
    pub up: bool,
}

/// Commits must be applied in order and each whole: the next may reuse the ids that one removes.
#[derive(Debug, Default)]
pub struct Commit {
    pub commands: Vec<Command>,
    /// Ports to open, or with `None` to close.
    pub ports: Vec<(PortId, Option<PortSpec>)>,
    pub notices: Vec<Notice>,
    /// The services that were computed again, sorted.
    pub services: Vec<Name>,
    /// The routers whose LSP or labelled route may have changed.
    pub lsps: Vec<Ipv4Addr>,
}

#[derive(Default)]
pub struct Model {
    store: Store,
    links: HashMap<Name, Link>,
    neighbours: HashMap<(Name, IpAddr), Mac>,
    /// The services whose circuits are blocked, and why.
    blocked: HashMap<Name, Name>,
    driven: HashMap<Name, Driven>,
    disputed: HashSet<ContextLabel>,
    /// The peers that may read a service's static trees with E-Tree VLANs that it no longer has.
    unconfirmed: BTreeSet<(Name, Ipv4Addr)>,
    selections: HashMap<Name, Selections>,
    /// How many routes give each receive that [`Model::receive`] has set.
    receivers: BTreeMap<Key, usize>,
    tables: Tables,
    unlearning: Unlearning,
    groups: Groups,
    metering: Metering,
}

impl Model {
    pub fn new() -> Self {
        Self::default()
    }

    /// What [`Model::configure`] would do.
    pub fn difference(&self, bindings: &[Binding]) -> Vec<Change> {
        self.store.difference(bindings)
    }

    /// Replaces the configuration's bindings whole, or changes nothing.
    pub fn configure(&mut self, bindings: Vec<Binding>) -> Result<(), Full> {
        self.store.configure(bindings)
    }

    /// Sets a protocol's binding. Returns false, changing nothing, if its key is configured.
    pub fn insert(&mut self, binding: Binding) -> Result<bool, Full> {
        self.store.insert(binding)
    }

    /// Withdraws a protocol's binding. A configured one stays.
    pub fn remove(&mut self, key: &Key) {
        self.store.remove(key);
    }

    /// Links and neighbours are kept until they are set to `None`, in use or not.
    pub fn set_link(&mut self, interface: &str, link: Option<Link>) {
        let interface = Name::from(interface);
        if set(&mut self.links, interface.clone(), link) {
            self.store.graph.touch(Unit::Port(interface));
        }
    }

    pub fn set_neighbour(&mut self, interface: &str, address: IpAddr, mac: Option<Mac>) {
        let interface = Name::from(interface);
        if set(&mut self.neighbours, (interface.clone(), address), mac) {
            self.store.graph.touch(Unit::Neighbour(interface, address));
        }
    }

    /// Takes the dataplane's answer to a spec, unless a later spec has been committed.
    pub fn set_port_state(&mut self, port: PortId, spec: &PortSpec, state: PortState) {
        if let Some(driven) = self.driven.get_mut(&spec.interface)
            && (driven.id, &driven.spec) == (port, spec)
            && driven.state.as_ref() != Some(&state)
        {
            driven.was_closed |= matches!(driven.state.replace(state), Some(PortState::Open(_)));
            self.store.graph.touch(Unit::Port(spec.interface.clone()));
        }
    }

    /// The interfaces to watch, sorted.
    pub fn interfaces(&self) -> impl Iterator<Item = (&Name, PortKind)> {
        self.store.ports()
    }

    /// The neighbours to keep resolved, sorted.
    pub fn next_hops(&self) -> Vec<(Name, IpAddr)> {
        self.store.graph.neighbours.iter().cloned().collect()
    }

    /// Whether every port whose interface exists has had the dataplane's answer.
    pub fn is_settled(&self) -> bool {
        self.interfaces().filter_map(|(name, _)| self.wanted_port(name)).all(|wanted| {
            let driven = self.driven.get(&wanted.spec.interface);
            driven.is_some_and(|driven| driven.spec == wanted.spec && driven.state.is_some())
        })
    }

    /// Whether anything has changed since the last commit.
    pub fn is_changed(&self) -> bool {
        self.store.graph.has_stale()
            || !self.unlearning.is_empty()
            || self.groups.is_changed()
            || self.metering.is_changed()
    }

    /// What the changes since the last commit come to.
    pub fn commit(&mut self) -> Commit {
        let (mut commit, mut delta) = (Commit::default(), Delta::default());
        // Ports come first in this order, so all else sees them as they will be.
        while let Some(unit) = self.store.graph.pop_stale() {
            let yielded = match &unit {
                Unit::Port(interface) => {
                    self.drive(interface, &mut delta, &mut commit);
                    self.port_yield(interface)
                }
                Unit::Transit(label) => self.transit_yield(*label),
                Unit::Stitch(label) => self.stitch_yield(*label),
                Unit::Switching(tree) => self.tree_yield(tree),
                Unit::Mesh(vpls) => {
                    self.follow_mesh(vpls);
                    continue;
                }
                Unit::Carrier(it) => self.carrier_yield(&it.0, &it.1),
                Unit::Stream(it) => self.stream_yield(&it.0, it.1),
                Unit::Receive(it) => self.receive_yield(it),
                Unit::Service(name) => {
                    commit.services.push(name.clone());
                    self.service(name).map(|service| service.yielded())
                }
                Unit::Dispute(label) => self.dispute_yield(*label),
                Unit::Grant(label) => self.grant_yield(*label),
                Unit::Lsp(to) => {
                    commit.lsps.push(*to);
                    continue;
                }
                Unit::Neighbour(..) | Unit::Tree(_) => continue,
            };
            self.tables.replace(unit, yielded.unwrap_or_default(), &mut delta);
        }
        let unlearning = self.take_unlearning(&mut delta);
        self.tables.finish(delta, &mut commit);
        self.commit_groups(&commit.services, &mut commit.commands);
        self.commit_metering(&commit.services, &mut commit.commands);
        commit.commands.extend(unlearning);
        // A renamed interface is closed under its old name before it is opened under the new.
        commit.ports.sort_by_key(|(_, spec)| spec.is_some());
        self.store.recycle_ids();
        commit
    }

    pub fn port_id(&self, interface: &str) -> Option<PortId> {
        self.store.port_ids.get(interface)
    }

    pub fn vsi_id(&self, vpls: &str) -> Option<VsiId> {
        self.store.vsi_ids.get(vpls)
    }

    pub fn port_name(&self, port: PortId) -> Option<&Name> {
        self.store.port_ids.key(port)
    }

    pub fn vsi_name(&self, vsi: VsiId) -> Option<&Name> {
        self.store.vsi_ids.key(vsi)
    }

    /// Such as `ac ce1.10`, `pw 198.51.100.2` or `tree video`.
    pub fn member_name(&self, member: MemberId) -> Option<String> {
        self.store.member_ids.key(member).map(ToString::to_string)
    }
}

/// Sets or removes an entry, and says whether that changed anything.
fn set<K: Eq + Hash, V: Clone + PartialEq>(
    map: &mut HashMap<K, V>,
    key: K,
    new: Option<V>,
) -> bool {
    new != match new.clone() {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    }
}
