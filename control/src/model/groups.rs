//! Which circuits and spokes of a snooping service get each customer stream.
//!
//! The snooper names members, and they get their ids at each commit, so a list can never lead
//! into another service. A name that is no circuit or spoke of the service just then is left out.
//! A change to a group costs the length of its list; only a change of members reads all groups.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display, Formatter};
use std::mem;
use std::net::Ipv4Addr;

use hashbrown::HashMap;
use softpe_channel::{
    Command, Injection, MemberId, Punt, Recipients, RouterPorts, Snooping, Stream, VsiId,
};
use softpe_wire::VlanId;

use super::Model;
use super::binding::Name;
use crate::Few;

/// Over all services.
const MAX_GROUPS: usize = 1 << 20;

/// A member of a service that frames come in by. What a tree brings counts as from the pseudowire
/// to its sender.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum MemberName {
    Circuit(Name, Option<VlanId>),
    Pseudowire(Ipv4Addr),
}

#[derive(Debug, Clone, PartialEq)]
pub struct MemberState {
    pub name: MemberName,
    /// If not, it is a circuit or a spoke.
    pub mesh: bool,
    pub leaves_only: bool,
    pub up: bool,
}

/// An IGMP, MLD or PIM message that came into a snooping service. It has been forwarded.
#[derive(Debug, Clone, PartialEq)]
pub struct Punted {
    pub vpls: Name,
    pub member: MemberName,
    /// If not, it came by a circuit or a spoke.
    pub mesh: bool,
    /// An E-Tree leaf sent it.
    pub leaf: bool,
    /// Without labels or service tag, and with any tags of the customer's.
    pub frame: Vec<u8>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum GroupRefusal {
    #[error("the service does not snoop")]
    NotSnooping,
    #[error("the group table is full: all services together may have {MAX_GROUPS} entries")]
    Full,
}

#[derive(Default)]
pub(super) struct Groups {
    services: HashMap<Name, Snooped>,
    /// The services that the dataplane has been told to snoop in.
    names: HashMap<VsiId, Name>,
    stale: BTreeSet<Name>,
    count: usize,
    /// Counts commits.
    serial: u64,
}

#[derive(Default)]
struct Snooped {
    /// For IPv4 and IPv6. `None` once it is to snoop no more.
    routers: Option<[RouterPorts<MemberName>; 2]>,
    groups: HashMap<Stream, Few<MemberName>>,
    changed: BTreeSet<Stream>,
    /// What the dataplane has been told.
    told: Option<(VsiId, Snooping)>,
    members: BTreeMap<MemberName, Place>,
    /// With the serial from which the id has had this meaning.
    names: HashMap<MemberId, (MemberName, u64)>,
}

#[derive(Clone, Copy, PartialEq)]
struct Place {
    id: MemberId,
    mesh: bool,
}

impl Model {
    /// Makes a service snoop, with these ports for IPv4 and IPv6. With `None` it stops and loses
    /// its groups, as it does when the service goes.
    pub fn set_snooping(&mut self, vpls: &Name, routers: Option<[RouterPorts<MemberName>; 2]>) {
        let Groups { services, stale, count, .. } = &mut self.groups;
        if services.get(vpls).and_then(|it| it.routers.as_ref()) == routers.as_ref() {
            return;
        }
        let snooped = services.entry(vpls.clone()).or_default();
        if routers.is_none() {
            *count -= snooped.groups.len();
            snooped.changed.extend(mem::take(&mut snooped.groups).into_keys());
        }
        snooped.routers = routers;
        stale.insert(vpls.clone());
    }

    /// Sets all the circuits and spokes that get (S,G) or (*,G), router ports included. An empty
    /// list keeps it from them all, and `None` removes the entry.
    pub fn set_group(
        &mut self,
        vpls: &Name,
        stream: Stream,
        members: Option<Vec<MemberName>>,
    ) -> Result<(), GroupRefusal> {
        let Groups { services, stale, count, .. } = &mut self.groups;
        let Some(snooped) = services.get_mut(vpls).filter(|it| it.routers.is_some()) else {
            return members.map_or(Ok(()), |_| Err(GroupRefusal::NotSnooping));
        };
        let others = *count - usize::from(snooped.groups.contains_key(&stream));
        if others == MAX_GROUPS && members.is_some() {
            return Err(GroupRefusal::Full);
        }
        *count = others + usize::from(members.is_some());
        if super::set(&mut snooped.groups, stream, members.map(Few::from_iter)) {
            snooped.changed.insert(stream);
            stale.insert(vpls.clone());
        }
        Ok(())
    }

    /// A service's circuits and pseudowires, sorted.
    pub fn members(&self, vpls: &Name) -> Vec<MemberState> {
        let Some(service) = self.service(vpls) else { return Vec::new() };
        let circuits = service.circuits.iter().map(|ac| MemberState {
            name: MemberName::Circuit(ac.interface.clone(), ac.vlan),
            mesh: false,
            leaves_only: ac.leaf,
            up: self.usable_circuit(ac).is_ok(),
        });
        let pseudowires = service.pseudowires.iter().map(|pw| MemberState {
            name: MemberName::Pseudowire(pw.peer),
            mesh: !pw.spoke,
            leaves_only: pw.peer_leaf_only,
            up: self.usable_pseudowire(service.vpls, pw).is_ok(),
        });
        circuits.chain(pseudowires).collect()
    }

    /// `None` if its member or service has gone, even if another has the id by now.
    pub fn name_punt(&self, punt: Punt) -> Option<Punted> {
        let vpls = self.groups.names.get(&punt.vsi)?;
        let snooped = self.groups.services.get(vpls).filter(|it| it.routers.is_some())?;
        let (member, _) = snooped.names.get(&punt.member).filter(|it| it.1 <= punt.serial)?;
        let (mesh, Punt { leaf, frame, .. }) = (snooped.members.get(member)?.mesh, punt);
        Some(Punted { vpls: vpls.clone(), member: member.clone(), mesh, leaf, frame })
    }

    /// Whether a service is to snoop, and the dataplane has yet to be told.
    pub(crate) fn is_about_to_snoop(&self, vpls: &str) -> bool {
        self.groups.services.get(vpls).is_some_and(|it| it.told.is_none())
    }

    /// In the ids of the last commit. `None` unless the service snoops and has those members.
    pub fn address(
        &self,
        vpls: &str,
        Injection { to, from, leaf, frame }: Injection<MemberName>,
    ) -> Option<(VsiId, Injection)> {
        let snooped = self.groups.services.get(vpls)?;
        let id = |name| snooped.members.get(&name).map(|place| place.id);
        let to = match to {
            Recipients::One(name) => Recipients::One(id(name)?),
            Recipients::Edge => Recipients::Edge,
            Recipients::All => Recipients::All,
        };
        let from = from.map_or(Some(None), |name| id(name).map(Some))?;
        Some((snooped.told.as_ref()?.0, Injection { to, from, leaf, frame }))
    }

    /// `computed` are the services whose members may have changed.
    pub(super) fn commit_groups(&mut self, computed: &[Name], commands: &mut Vec<Command>) {
        let mut groups = mem::take(&mut self.groups);
        groups.serial += 1;
        let snooping = computed.iter().filter(|vpls| groups.services.contains_key(*vpls));
        groups.stale.extend(snooping.cloned());
        for vpls in mem::take(&mut groups.stale) {
            let Some(snooped) = groups.services.get_mut(&vpls) else { continue };
            let Some(vsi) = self.vsi_id(&vpls).filter(|_| snooped.routers.is_some()) else {
                groups.count -= snooped.groups.len();
                if let Some((vsi, _)) = groups.services.remove(&vpls).and_then(|it| it.told) {
                    groups.names.remove(&vsi);
                    commands.push(Command::Snooping(vsi, None));
                }
                continue;
            };
            let mut serial = snooped.told.as_ref().map_or(0, |(_, told)| told.serial);
            if (snooped.told.is_none() || computed.binary_search(&vpls).is_ok())
                && snooped.set_members(self.places(&vpls), groups.serial)
            {
                serial = groups.serial;
            }
            snooped.tell(vsi, serial, commands);
            groups.names.insert(vsi, vpls);
        }
        self.groups = groups;
    }

    fn places(&self, vpls: &Name) -> BTreeMap<MemberName, Place> {
        let Some(service) = self.service(vpls) else { return BTreeMap::new() };
        let circuits = service.circuits.iter().map(|ac| {
            let place = Place { id: self.store.member(*ac), mesh: false };
            (MemberName::Circuit(ac.interface.clone(), ac.vlan), place)
        });
        let pseudowires = service.pseudowires.iter().map(|pw| {
            (MemberName::Pseudowire(pw.peer), Place { id: self.store.member(*pw), mesh: !pw.spoke })
        });
        circuits.chain(pseudowires).collect()
    }
}

impl Groups {
    pub fn is_changed(&self) -> bool {
        !self.stale.is_empty()
    }
}

impl Snooped {
    /// Says whether they are other than before.
    fn set_members(&mut self, members: BTreeMap<MemberName, Place>, serial: u64) -> bool {
        let old = mem::replace(&mut self.members, members);
        let new = &self.members;
        if old == *new {
            return false;
        }
        let differs = |name: &MemberName| old.get(name) != new.get(name);
        if old.iter().chain(new).any(|(name, place)| !place.mesh && differs(name)) {
            let touched = self.groups.iter().filter(|(_, members)| members.iter().any(differs));
            self.changed.extend(touched.map(|(stream, _)| *stream));
        }
        self.names.retain(|_, (name, _)| !differs(name));
        for (name, place) in new {
            self.names.entry(place.id).or_insert_with(|| (name.clone(), serial));
        }
        true
    }

    fn tell(&mut self, vsi: VsiId, serial: u64, commands: &mut Vec<Command>) {
        let Some(routers) = &self.routers else { return };
        let [ipv4, ipv6] = routers.each_ref().map(|ports| RouterPorts {
            reports: self.edge(&ports.reports),
            unregistered: self.edge(&ports.unregistered),
        });
        let snooping = Snooping { serial, ipv4, ipv6 };
        if self.told.as_ref().is_none_or(|(_, told)| *told != snooping) {
            commands.push(Command::Snooping(vsi, Some(snooping.clone().into())));
            self.told = Some((vsi, snooping));
        }
        for stream in mem::take(&mut self.changed) {
            let members = self.groups.get(&stream).map(|members| self.edge(members));
            commands.push(Command::Group(vsi, stream, members));
        }
    }

    fn edge(&self, names: &[MemberName]) -> Vec<MemberId> {
        let places = names.iter().filter_map(|name| self.members.get(name));
        let mut ids: Vec<_> = places.filter(|place| !place.mesh).map(|place| place.id).collect();
        ids.sort_unstable();
        ids.dedup();
        ids
    }
}

/// Such as `ac ce1.10` or `pw 198.51.100.2`.
impl Display for MemberName {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Circuit(interface, None) => write!(f, "ac {interface}"),
            Self::Circuit(interface, Some(vlan)) => write!(f, "ac {interface}.{vlan}"),
            Self::Pseudowire(peer) => write!(f, "pw {peer}"),
        }
    }
}
