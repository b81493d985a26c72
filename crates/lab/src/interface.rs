//! A node's interfaces, with their addresses, routes and neighbours.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result, bail};
use rtnetlink::packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use rtnetlink::packet_route::route::RouteScope;
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use rtnetlink::{LinkMessageBuilder, LinkUnspec, RouteMessageBuilder};
use softpe_wire::Mac;

use crate::{Node, wait_until};

/// One interface of a node.
#[derive(Clone)]
pub struct Interface<'a> {
    pub(crate) node: &'a Node,
    pub(crate) name: String,
    pub(crate) index: u32,
}

impl Node {
    pub fn interface(&self, name: &str) -> Result<Interface<'_>> {
        let link = self.link(LinkUnspec::new_with_name(name));
        let link = link.with_context(|| format!("{} has no interface {name}", self.name()))?;
        Ok(Interface { node: self, name: name.into(), index: link.header.index })
    }

    fn link(&self, which: LinkMessageBuilder<LinkUnspec>) -> Result<LinkMessage> {
        match self.netlink.ask(Message::GetLink(which.build()), 0)?.pop() {
            Some(Message::NewLink(link)) => Ok(link),
            reply => bail!("asked for a link, and got {reply:?}"),
        }
    }
}

impl Interface<'_> {
    pub fn up(&self) -> Result<()> {
        self.set(self.link().up())
    }

    pub fn down(&self) -> Result<()> {
        self.set(self.link().down())
    }

    /// Deletes the interface, and with a veth its other end.
    pub fn delete(self) -> Result<()> {
        self.named(self.node.netlink.change(Message::DelLink(self.link().build())))
    }

    pub fn rename(self, name: &str) -> Result<()> {
        self.set(self.link().name(name.to_owned()))
    }

    pub fn set_mtu(&self, mtu: u32) -> Result<()> {
        self.set(self.link().mtu(mtu))
    }

    pub fn set_mac(&self, mac: Mac) -> Result<()> {
        self.set(self.link().address(mac.0.into()))
    }

    pub fn mac(&self) -> Result<Mac> {
        self.attribute(|attribute| match attribute {
            LinkAttribute::Address(bytes) => bytes.try_into().ok().map(Mac),
            _ => None,
        })
    }

    /// Frames received, by the kernel's count. Unlike a tap, this keeps up with any load.
    pub fn received(&self) -> Result<u64> {
        self.attribute(|attribute| match attribute {
            LinkAttribute::Stats64(counters) => Some(counters.rx_packets),
            _ => None,
        })
    }

    /// Waits until frames can pass, which is a moment after both ends are up.
    pub fn wait_running(&self) -> Result<()> {
        wait_until(&format!("a carrier on {self}"), || {
            Ok(self.node.link(self.link())?.header.flags.contains(LinkFlags::Running))
        })
    }

    pub fn add_address(&self, address: impl Into<IpAddr>, prefix_len: u8) -> Result<()> {
        let address = address.into();
        let mut message = AddressMessage::default();
        message.header.family = family(address);
        message.header.prefix_len = prefix_len;
        message.header.flags = AddressHeaderFlags::Nodad;
        message.header.index = self.index;
        message.attributes =
            vec![AddressAttribute::Local(address), AddressAttribute::Address(address)];
        self.named(self.node.netlink.create(Message::NewAddress(message)))
    }

    /// Routes a prefix out of this interface, in place of any route to it.
    pub fn route(&self, to: Ipv4Addr, prefix_len: u8, via: Option<Ipv4Addr>) -> Result<()> {
        let route = RouteMessageBuilder::<Ipv4Addr>::new()
            .destination_prefix(to, prefix_len)
            .output_interface(self.index);
        let route = match via {
            Some(gateway) => route.gateway(gateway),
            None => route.scope(RouteScope::Link),
        };
        self.named(self.node.netlink.replace(Message::NewRoute(route.build())))
    }

    /// Makes a permanent neighbour entry, in place of any other for the address.
    pub fn set_neighbour(&self, address: impl Into<IpAddr>, mac: Mac) -> Result<()> {
        let address = address.into();
        let mut message = NeighbourMessage::default();
        message.header.family = family(address);
        message.header.ifindex = self.index;
        message.header.state = NeighbourState::Permanent;
        message.attributes = vec![
            NeighbourAttribute::Destination(match address {
                IpAddr::V4(address) => NeighbourAddress::Inet(address),
                IpAddr::V6(address) => NeighbourAddress::Inet6(address),
            }),
            NeighbourAttribute::LinkLayerAddress(mac.0.into()),
        ];
        self.named(self.node.netlink.replace(Message::NewNeighbour(message)))
    }

    pub(crate) fn link(&self) -> LinkMessageBuilder<LinkUnspec> {
        LinkUnspec::new_with_index(self.index)
    }

    pub(crate) fn set(&self, link: LinkMessageBuilder<LinkUnspec>) -> Result<()> {
        self.named(self.node.netlink.change(Message::SetLink(link.build())))
    }

    pub(crate) fn named<T>(&self, result: Result<T>) -> Result<T> {
        result.with_context(|| format!("cannot configure {self}"))
    }

    fn attribute<T>(&self, pick: impl FnMut(LinkAttribute) -> Option<T>) -> Result<T> {
        let attributes = self.node.link(self.link())?.attributes;
        attributes.into_iter().find_map(pick).with_context(|| format!("{self} does not say"))
    }
}

impl fmt::Display for Interface<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "interface {} of {}", self.name, self.node.name())
    }
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}
