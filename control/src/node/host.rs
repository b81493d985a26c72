//! The kernel's routes, addresses and core interfaces, as plain data.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

pub use ipnet::Ipv4Net as Prefix;

use crate::model::Link;
use crate::model::binding::Name;

/// A configured interface.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Interface {
    pub link: Link,
    /// Where the kernel does IP for it, which may be a VLAN's subinterface, while that is up.
    pub ip_ifindex: Option<u32>,
    pub ip_mtu: u32,
}

/// One of a route's equal-cost ways out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Gateway {
    pub ifindex: u32,
    /// `None` if the destination is on the link.
    pub address: Option<Ipv4Addr>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Fact {
    /// The best route to a prefix, or `None`. One without gateways leads nowhere.
    Route(Prefix, Option<Vec<Gateway>>),
    /// All the host's addresses, each with its interface index.
    Addresses(BTreeSet<(u32, Ipv4Addr)>),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum HostChange {
    Route(Prefix),
    Addresses,
    /// A core interface has come up or gone down, so any route may lead elsewhere.
    Cores,
    /// The label pool had run out, and has a label again.
    LabelsFree,
}

/// A gateway on a core interface that is up.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct NextHop {
    pub interface: Name,
    pub ifindex: u32,
    pub address: Ipv4Addr,
}

#[derive(Default)]
pub(crate) struct Host {
    routes: BTreeMap<Prefix, Vec<Gateway>>,
    addresses: BTreeSet<(u32, Ipv4Addr)>,
    cores: BTreeMap<u32, Name>,
    ifindexes: BTreeMap<Name, u32>,
    mtus: BTreeMap<u32, u32>,
}

impl Host {
    pub(super) fn apply(&mut self, fact: Fact) -> Option<HostChange> {
        match fact {
            Fact::Route(prefix, new) if self.routes.get(&prefix) == new.as_ref() => None,
            Fact::Route(prefix, new) => {
                match new {
                    Some(gateways) => self.routes.insert(prefix, gateways),
                    None => self.routes.remove(&prefix),
                };
                Some(HostChange::Route(prefix))
            }
            Fact::Addresses(new) if self.addresses == new => None,
            Fact::Addresses(new) => {
                self.addresses = new;
                Some(HostChange::Addresses)
            }
        }
    }

    /// `is_closed` picks the borders that no label protocol may cross.
    pub(super) fn set_cores(
        &mut self,
        mut cores: Vec<(u32, Name)>,
        is_closed: impl Fn(&Name) -> bool,
    ) -> Option<HostChange> {
        let ifindexes = cores.iter().map(|(ifindex, name)| (name.clone(), *ifindex)).collect();
        let were_up = std::mem::replace(&mut self.ifindexes, ifindexes);
        cores.retain(|(_, name)| !is_closed(name));
        let old = std::mem::replace(&mut self.cores, cores.into_iter().collect());
        (old != self.cores || were_up != self.ifindexes).then_some(HostChange::Cores)
    }

    pub(super) fn set_mtus(&mut self, mtus: BTreeMap<u32, u32>) {
        self.mtus = mtus;
    }

    /// The longest IP packet that a core interface takes, if it is up.
    pub fn mtu(&self, ifindex: u32) -> Option<usize> {
        self.mtus.get(&ifindex).map(|&mtu| mtu as usize)
    }

    /// The core interfaces that are up, by the index under which the kernel does IP for them.
    /// A border is among them only in option (c).
    pub fn cores(&self) -> &BTreeMap<u32, Name> {
        &self.cores
    }

    /// Of any core interface that is up.
    pub fn ifindex(&self, core: &str) -> Option<u32> {
        self.ifindexes.get(core).copied()
    }

    pub fn core_addresses(&self) -> impl Iterator<Item = Ipv4Addr> {
        let on_cores = self.addresses.iter().filter(|(on, _)| self.cores.contains_key(on));
        on_cores.map(|(_, address)| *address)
    }

    pub fn addresses(&self) -> impl Iterator<Item = Ipv4Addr> {
        self.addresses.iter().map(|(_, address)| *address)
    }

    /// Of an interface's addresses, the one that is most like a neighbour's.
    pub fn address_towards(&self, ifindex: u32, neighbour: Ipv4Addr) -> Option<Ipv4Addr> {
        let own = (ifindex, Ipv4Addr::UNSPECIFIED)..=(ifindex, Ipv4Addr::BROADCAST);
        let own = self.addresses.range(own).map(|(_, address)| *address);
        own.min_by_key(|address| address.to_bits() ^ neighbour.to_bits())
    }

    /// The core interfaces on which an address is some route's gateway. It reads every route.
    pub fn links_to(&self, neighbour: Ipv4Addr) -> BTreeSet<u32> {
        let gateways = self.routes.values().flatten().filter(|it| it.address == Some(neighbour));
        gateways.map(|it| it.ifindex).filter(|it| self.cores.contains_key(it)).collect()
    }

    pub fn has_route(&self, prefix: Prefix) -> bool {
        self.routes.contains_key(&prefix)
    }

    /// Where the route to exactly this prefix leads into the core.
    pub fn next_hops(&self, prefix: Prefix) -> impl Iterator<Item = NextHop> {
        self.gateways(prefix, (prefix.prefix_len() == 32).then(|| prefix.addr()))
    }

    /// Where the longest route that covers an address leads into the core, if there is a route.
    pub fn next_hops_towards(&self, to: Ipv4Addr) -> Option<impl Iterator<Item = NextHop>> {
        let mut covering = std::iter::successors(Some(Prefix::from(to)), Prefix::supernet);
        covering.find(|prefix| self.has_route(*prefix)).map(|best| self.gateways(best, Some(to)))
    }

    fn gateways(&self, prefix: Prefix, on_link: Option<Ipv4Addr>) -> impl Iterator<Item = NextHop> {
        self.routes.get(&prefix).into_iter().flatten().filter_map(move |gateway| {
            let interface = self.cores.get(&gateway.ifindex)?.clone();
            Some(NextHop {
                interface,
                ifindex: gateway.ifindex,
                address: gateway.address.or(on_link)?,
            })
        })
    }
}
