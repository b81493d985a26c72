//! Ports: what is asked of the dataplane for each interface, and what it answered.

use softpe_channel::{Command, MemberId, PortId, PortRole, PortSpec, PortState};
use softpe_wire::Mac;

use super::binding::{Binding, Name, PortKind};
use super::graph::Unit;
use super::key::Part;
use super::notice::{Condition, Fact, Subject};
use super::tables::{Delta, Yield};
use super::{Commit, Model};

/// A port that the dataplane has been asked to open.
pub(super) struct Driven {
    pub id: PortId,
    pub spec: PortSpec,
    /// The interface's, which the spec of an access port leaves out.
    mac: Mac,
    /// `None` until the dataplane has answered this spec.
    pub state: Option<PortState>,
    /// The dataplane has closed it of its own accord since the last commit, as for new queues.
    pub was_closed: bool,
}

impl Driven {
    pub fn mtu(&self) -> u16 {
        self.spec.mtu.try_into().unwrap_or(u16::MAX)
    }
}

impl Model {
    pub(super) fn is_access(&self, interface: &Name) -> bool {
        matches!(self.store.port_kind(interface), Some(PortKind::Access { .. }))
    }

    /// The port that an interface calls for now.
    pub(super) fn wanted_port(&self, interface: &Name) -> Option<Driven> {
        let link = self.links.get(interface)?;
        let (role, finish_offloads) = match self.store.port_kind(interface)? {
            PortKind::Core { vlan, .. } => (PortRole::Core { mac: link.mac, vlan }, None),
            PortKind::Access { finish_offloads } => (PortRole::Access, finish_offloads),
        };
        let (id, interface) = (self.port_id(interface)?, interface.clone());
        let (ifindex, mtu) = (link.ifindex, link.mtu);
        let spec = PortSpec { interface, ifindex, mtu, role, finish_offloads };
        Some(Driven { id, spec, mac: link.mac, state: None, was_closed: false })
    }

    /// Opens, closes or reopens an interface's port as needed.
    pub(super) fn drive(&mut self, interface: &Name, delta: &mut Delta, commit: &mut Commit) {
        let old = self.driven.remove(interface);
        let Some(mut new) = self.wanted_port(interface) else {
            return commit.ports.extend(old.map(|old| (old.id, None)));
        };
        let link = |port: &Driven| (port.spec.ifindex, port.mac);
        if old.as_ref().is_some_and(|old| old.was_closed || link(old) != link(&new)) {
            delta.flush.extend(self.circuits_on(interface));
        }
        match old {
            Some(old) if old.spec == new.spec => new.state = old.state,
            _ => commit.ports.push((new.id, Some(new.spec.clone()))),
        }
        self.driven.insert(interface.clone(), new);
    }

    fn circuits_on<'a>(&'a self, interface: &'a Name) -> impl Iterator<Item = MemberId> {
        let services = self.store.graph.services(&Unit::Port(interface.clone()));
        services.filter(|vpls| self.vsi_id(vpls).is_some()).flat_map(move |vpls| {
            let parts = self.store.parts(vpls, Part::Circuit(interface.clone(), None));
            parts.map_while(move |part| match part {
                Binding::Circuit(ac) if ac.interface == *interface => Some(self.store.member(ac)),
                _ => None,
            })
        })
    }

    pub(super) fn port_yield(&self, interface: &Name) -> Option<Yield> {
        let (id, subject) = (self.port_id(interface)?, Subject::Port(interface.clone()));
        let fact = match self.usable_port(interface) {
            Ok(Driven { state: Some(PortState::Open(info)), .. }) => {
                let plural = if info.queues == 1 { "" } else { "s" };
                let finishing = if info.finishes_offloads { ", finishing offloads" } else { "" };
                let (mode, driver, queues) = (info.mode, &info.driver, info.queues);
                let how = format!("{mode} on {driver}, {queues} queue{plural}{finishing}");
                Fact(subject, Condition::Open(how.into()))
            }
            usable => Fact::state(subject, &usable),
        };
        let entry = self.driven.get(interface).map(|port| Command::Port(id, Some(port.spec.role)));
        let border = self.is_border(interface).then_some(Command::Border(id, true));
        Some(Yield { entries: entry.into_iter().chain(border).collect(), facts: vec![fact] })
    }
}
