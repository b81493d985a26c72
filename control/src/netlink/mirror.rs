//! A copy of the kernel's links and neighbours, kept from netlink messages.

use std::net::IpAddr;

use hashbrown::HashMap;
use rtnetlink::packet_route::link::{
    InfoData, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourExtFlags, NeighbourFlags, NeighbourMessage,
    NeighbourState,
};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use softpe_wire::{Mac, VlanId};

/// An interface index, and an address on that interface's link.
pub type NeighbourKey = (u32, IpAddr);

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    pub mac: Mac,
    pub mtu: u32,
    /// Administratively up, with carrier.
    pub is_up: bool,
    parent: Option<u32>,
    vlan: Option<u16>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Neighbour {
    /// Permanent, or kept by someone else. Asking the kernel to resolve it would undo that.
    Fixed(Option<Mac>),
    Reachable(Mac),
    /// Stale, or being confirmed. It is still the best address known.
    Unconfirmed(Mac),
}

impl Neighbour {
    pub fn mac(self) -> Option<Mac> {
        match self {
            Self::Fixed(mac) => mac,
            Self::Reachable(mac) | Self::Unconfirmed(mac) => Some(mac),
        }
    }
}

/// What a message meant, in rising order of importance.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    Nothing,
    Something,
    /// This must be acted on before the link is seen to come back, or the flap is missed.
    LinkLost,
}

/// The kernel's own limits bound both tables.
#[derive(Debug, Default)]
pub struct Mirror {
    interfaces: HashMap<u32, Interface>,
    indexes: HashMap<String, u32>,
    neighbours: HashMap<NeighbourKey, Neighbour>,
}

impl Mirror {
    pub fn interface(&self, name: &str) -> Option<&Interface> {
        self.interfaces.get(self.indexes.get(name)?)
    }

    /// Where the kernel does IP for a port: on its VLAN's subinterface, or else on the port.
    pub fn ip_interface<'a>(&'a self, port: &'a Interface, vlan: Option<VlanId>) -> &'a Interface {
        let subinterface = vlan.and_then(|vlan| {
            let wanted = (Some(port.index), Some(vlan.get()));
            self.interfaces.values().find(|other| (other.parent, other.vlan) == wanted)
        });
        subinterface.unwrap_or(port)
    }

    pub fn neighbour(&self, key: NeighbourKey) -> Option<Neighbour> {
        self.neighbours.get(&key).copied()
    }

    pub fn apply(&mut self, message: RouteNetlinkMessage) -> Change {
        // A bridge reports its ports coming and going with the same messages, in its own family.
        let is_link = |link: &LinkMessage| link.header.interface_family == AddressFamily::Unspec;
        match message {
            RouteNetlinkMessage::NewLink(link) if is_link(&link) => {
                self.set_interface(link.header.index, Some(Interface::from(link)))
            }
            RouteNetlinkMessage::DelLink(link) if is_link(&link) => {
                self.neighbours.retain(|(index, _), _| *index != link.header.index);
                self.set_interface(link.header.index, None)
            }
            RouteNetlinkMessage::NewNeighbour(entry) => self.set_neighbour(&entry, true),
            RouteNetlinkMessage::DelNeighbour(entry) => self.set_neighbour(&entry, false),
            _ => Change::Nothing,
        }
    }

    fn set_interface(&mut self, index: u32, new: Option<Interface>) -> Change {
        let old = self.interfaces.remove(&index);
        if let Some(old) = &old
            && self.indexes.get(&old.name) == Some(&index)
        {
            self.indexes.remove(&old.name);
        }
        let is_up = |interface: &Option<Interface>| interface.as_ref().is_some_and(|i| i.is_up);
        let change = match old == new {
            true => Change::Nothing,
            false if is_up(&old) && !is_up(&new) => Change::LinkLost,
            false => Change::Something,
        };
        if let Some(new) = new {
            self.indexes.insert(new.name.clone(), index);
            self.interfaces.insert(index, new);
        }
        change
    }

    fn set_neighbour(&mut self, entry: &NeighbourMessage, exists: bool) -> Change {
        let (mut address, mut mac) = (None, None);
        let mut foreign = entry.header.flags.contains(NeighbourFlags::ExtLearned);
        for attribute in &entry.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                    address = Some(IpAddr::V4(*ip));
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                    address = Some(IpAddr::V6(*ip));
                }
                NeighbourAttribute::LinkLayerAddress(bytes) => mac = ethernet_address(bytes),
                NeighbourAttribute::ExtFlags(flags) => {
                    foreign |= flags.contains(NeighbourExtFlags::Managed);
                }
                _ => {}
            }
        }
        let is_ip = matches!(entry.header.family, AddressFamily::Inet | AddressFamily::Inet6);
        let is_proxy = entry.header.flags.contains(NeighbourFlags::Proxy);
        let Some(address) = address.filter(|_| is_ip && !is_proxy) else { return Change::Nothing };

        use NeighbourState::{Delay, Noarp, Permanent, Probe, Reachable, Stale};
        let new = match entry.header.state {
            _ if !exists => None,
            _ if foreign => Some(Neighbour::Fixed(mac)),
            Permanent | Noarp => Some(Neighbour::Fixed(mac)),
            Reachable => mac.map(Neighbour::Reachable),
            Stale | Delay | Probe => mac.map(Neighbour::Unconfirmed),
            _ => None,
        };
        let key = (entry.header.ifindex, address);
        let old = match new {
            Some(new) => self.neighbours.insert(key, new),
            None => self.neighbours.remove(&key),
        };
        match old.and_then(Neighbour::mac) == new.and_then(Neighbour::mac) {
            true => Change::Nothing,
            false => Change::Something,
        }
    }
}

impl From<LinkMessage> for Interface {
    fn from(link: LinkMessage) -> Self {
        let flags = link.header.flags;
        let mut interface = Self {
            index: link.header.index,
            is_up: flags.contains(LinkFlags::Up | LinkFlags::Running | LinkFlags::LowerUp),
            ..Self::default()
        };
        let mut parent_is_elsewhere = false;
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Address(bytes) => {
                    interface.mac = ethernet_address(&bytes).unwrap_or_default();
                }
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
                LinkAttribute::Link(parent) => interface.parent = Some(parent),
                LinkAttribute::LinkNetNsId(_) => parent_is_elsewhere = true,
                LinkAttribute::LinkInfo(info) => interface.vlan = info.iter().find_map(vlan_id),
                _ => {}
            }
        }
        interface.parent.take_if(|_| parent_is_elsewhere);
        interface
    }
}

fn ethernet_address(bytes: &[u8]) -> Option<Mac> {
    bytes.try_into().ok().map(Mac)
}

fn vlan_id(info: &LinkInfo) -> Option<u16> {
    let LinkInfo::Data(InfoData::Vlan(details)) = info else { return None };
    details.iter().find_map(|detail| match detail {
        InfoVlan::Id(id) => Some(*id),
        _ => None,
    })
}

#[cfg(test)]
pub(super) mod tests {
    use RouteNetlinkMessage::{DelLink, NewLink, NewNeighbour};

    use super::*;

    pub const HOP: NeighbourKey = (7, IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 2)));
    pub const MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);

    fn link(index: u32, name: &str) -> LinkMessage {
        let mut link = LinkMessage::default();
        link.header.index = index;
        link.header.flags = LinkFlags::Up | LinkFlags::Running | LinkFlags::LowerUp;
        link.attributes.push(LinkAttribute::IfName(name.into()));
        link
    }

    pub fn neighbour(state: NeighbourState) -> RouteNetlinkMessage {
        let mut entry = crate::netlink::neighbour_message(HOP);
        entry.header.state = state;
        entry.attributes.push(NeighbourAttribute::LinkLayerAddress(MAC.0.into()));
        NewNeighbour(entry)
    }

    #[test]
    fn a_renamed_interface_answers_to_its_new_name_alone() {
        let mut mirror = Mirror::default();
        mirror.apply(NewLink(link(7, "old")));
        assert_eq!(mirror.apply(NewLink(link(7, "old"))), Change::Nothing);
        assert_eq!(mirror.apply(NewLink(link(7, "new"))), Change::Something);
        assert_eq!(mirror.interface("old"), None);
        assert_eq!(mirror.interface("new").unwrap().index, 7);
    }

    #[test]
    fn deleting_a_link_takes_its_neighbours_but_leaving_a_bridge_does_not() {
        let mut mirror = Mirror::default();
        mirror.apply(NewLink(link(7, "core0")));
        mirror.apply(neighbour(NeighbourState::Stale));
        let mut bridge_port = link(7, "core0");
        bridge_port.header.interface_family = AddressFamily::Bridge;
        assert_eq!(mirror.apply(DelLink(bridge_port)), Change::Nothing);
        assert_eq!(mirror.neighbour(HOP), Some(Neighbour::Unconfirmed(MAC)));
        assert_eq!(mirror.apply(DelLink(link(7, "core0"))), Change::LinkLost);
        assert_eq!((mirror.interface("core0"), mirror.neighbour(HOP)), (None, None));
    }

    #[test]
    fn a_tagged_port_does_ip_on_its_subinterface_if_it_has_one() {
        let mut mirror = Mirror::default();
        let mut subinterface = link(8, "core0.10");
        let vlan = LinkInfo::Data(InfoData::Vlan(vec![InfoVlan::Id(10)]));
        subinterface
            .attributes
            .extend([LinkAttribute::Link(7), LinkAttribute::LinkInfo(vec![vlan])]);
        mirror.apply(NewLink(link(7, "core0")));
        mirror.apply(NewLink(subinterface));
        let port = mirror.interface("core0").unwrap();
        let index = |vlan: i64| mirror.ip_interface(port, vlan.try_into().ok()).index;
        assert_eq!([index(10), index(11), index(0)], [8, 7, 7]);
    }
}
