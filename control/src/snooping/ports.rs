//! A service's circuits and spokes, as they come and go.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::IpAddr;

use super::membership::Usage;
use super::service::Service;
use super::survey::Scope;
use crate::config::{Snooping, SnoopingPort};
use crate::model::{MemberName, MemberState};

/// Stands for a member's name in keys.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PortNumber(u32);

pub struct Port {
    pub name: MemberName,
    /// Only E-Tree leaves are behind it.
    pub is_leaf: bool,
    pub is_up: bool,
    pub config: SnoopingPort,
    pub usage: Usage,
}

#[derive(Default)]
pub struct Ports {
    edge: BTreeMap<PortNumber, Port>,
    numbers: BTreeMap<MemberName, PortNumber>,
    last: PortNumber,
    mesh_usage: Usage,
    /// By group, with the source if there is one.
    pub static_joins: BTreeMap<IpAddr, Vec<(PortNumber, Option<IpAddr>)>>,
}

impl PortNumber {
    /// All mesh pseudowires together. It sorts first.
    pub const MESH: Self = Self(0);
}

impl Port {
    /// Whether an E-Tree leaf's query may fail to reach some of its hosts.
    pub fn may_have_leaves(&self) -> bool {
        self.is_leaf || self.is_spoke()
    }

    pub fn is_spoke(&self) -> bool {
        matches!(self.name, MemberName::Pseudowire(_))
    }
}

impl Ports {
    /// `None` for the mesh.
    pub fn get(&self, number: PortNumber) -> Option<&Port> {
        self.edge.get(&number)
    }

    pub fn find(&self, name: &MemberName) -> Option<PortNumber> {
        self.numbers.get(name).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (PortNumber, &Port)> {
        self.edge.iter().map(|(number, port)| (*number, port))
    }

    pub fn is_up(&self, number: PortNumber) -> bool {
        self.get(number).is_some_and(|port| port.is_up)
    }

    pub fn names<'a>(&self, numbers: impl IntoIterator<Item = &'a PortNumber>) -> Vec<MemberName> {
        numbers.into_iter().filter_map(|number| Some(self.get(*number)?.name.clone())).collect()
    }

    /// What a port has, and what it may have.
    pub fn usage(&self, number: PortNumber, config: &Snooping) -> (Usage, Usage) {
        let port = self.get(number);
        let limit = Usage {
            groups: port.and_then(|it| it.config.group_limit).unwrap_or(config.port_group_limit),
            sources: port.and_then(|it| it.config.source_limit).unwrap_or(config.port_source_limit),
        };
        (port.map_or(self.mesh_usage, |port| port.usage), limit)
    }

    pub fn usage_mut(&mut self, number: PortNumber) -> &mut Usage {
        self.edge.get_mut(&number).map_or(&mut self.mesh_usage, |port| &mut port.usage)
    }

    fn add(&mut self, name: &MemberName) -> (PortNumber, &mut Port) {
        let number = *self.numbers.entry(name.clone()).or_insert_with(|| {
            self.last.0 += 1;
            self.last
        });
        let (is_leaf, is_up, config, usage) = Default::default();
        let new = || Port { name: name.clone(), is_leaf, is_up, config, usage };
        (number, self.edge.entry(number).or_insert_with(new))
    }
}

impl Service {
    /// A port that goes down loses all that was learned on it, and one that comes up is asked.
    pub fn follow_members(&mut self, members: Vec<MemberState>) {
        let mut gone: BTreeSet<_> = self.ports.edge.keys().copied().collect();
        let (mut lost, mut risen, mut is_changed) = (BTreeSet::new(), BTreeSet::new(), false);
        for member in members.iter().filter(|member| !member.mesh) {
            let config = self.config.ports.get(&member.name).cloned().unwrap_or_default();
            let (number, port) = self.ports.add(&member.name);
            is_changed |= !gone.remove(&number) || port.config != config;
            (port.is_leaf, port.config) = (member.leaves_only, config);
            match (mem::replace(&mut port.is_up, member.up), member.up) {
                (true, false) => _ = lost.insert(number),
                (false, true) => _ = risen.insert(number),
                _ => {}
            }
        }
        lost.extend(&gone);
        if !is_changed && lost.is_empty() && risen.is_empty() {
            return;
        }
        self.forget_ports(&lost);
        self.ports.edge.retain(|number, _| !gone.contains(number));
        self.ports.numbers.retain(|_, number| !gone.contains(number));
        // A report may overtake the news that its port is up.
        let early = self.memberships.keys().filter(|key| risen.contains(&key.port));
        self.stale_groups.extend(early.map(|key| key.group));
        risen.into_iter().for_each(|port| self.start_survey(Scope::Port(port)));
        self.list_static_joins();
        self.has_stale_routers = true;
    }

    fn forget_ports(&mut self, lost: &BTreeSet<PortNumber>) {
        let keys = self.memberships.keys().filter(|key| lost.contains(&key.port));
        Vec::from_iter(keys.copied()).into_iter().for_each(|key| self.forget(key));
        let (mut routers, mut neighbors) = (Vec::new(), Vec::new());
        for (key, lan) in &self.lans {
            routers.extend(lan.routers.keys().filter(|it| lost.contains(it)).map(|it| (*key, *it)));
            let behind = lan.neighbors.all.iter().filter(|(_, it)| lost.contains(&it.port));
            neighbors.extend(behind.map(|(address, _)| (*key, *address)));
        }
        routers.into_iter().for_each(|(lan, port)| self.forget_router(lan, port));
        neighbors.into_iter().for_each(|(lan, address)| self.forget_neighbor(lan, address));
    }

    fn list_static_joins(&mut self) {
        let mut joins = BTreeMap::<_, Vec<_>>::new();
        for (number, port) in self.ports.iter().filter(|(_, port)| port.is_up) {
            for (source, group) in
                port.config.join.iter().filter_map(|it| Some((it.source, it.group?)))
            {
                joins.entry(group).or_default().push((number, source));
            }
        }
        let old = mem::replace(&mut self.ports.static_joins, joins);
        let new = &self.ports.static_joins;
        self.stale_groups
            .extend(old.keys().chain(new.keys()).filter(|it| old.get(it) != new.get(it)));
    }
}
