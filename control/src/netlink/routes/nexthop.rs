//! Nexthop objects (linux/nexthop.h), which the netlink library does not read.

use std::net::Ipv4Addr;

use rtnetlink::packet_core::NlasIterator;
use softpe_wire::array_at;

use crate::node::host::Gateway;

pub const RTM_NEWNEXTHOP: u16 = 104;
pub const RTM_DELNEXTHOP: u16 = 105;
pub const RTM_GETNEXTHOP: u16 = 106;
pub const RTNLGRP_NEXTHOP: u32 = 32;

const HEADER_LEN: usize = 8;
const GROUP_ENTRY_LEN: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;

#[derive(Debug, PartialEq)]
pub enum Nexthop {
    Gateway(Gateway),
    /// The ids of gateways. A blackhole, or an IPv6 gateway, is an empty group.
    Group(Vec<u32>),
}

/// The object and its id.
pub fn parse(payload: &[u8]) -> Option<(u32, Nexthop)> {
    let number = |bytes: &[u8]| array_at(bytes, 0).map(u32::from_ne_bytes);
    let (mut id, mut ifindex, mut address, mut group) = (None, None, Ok(None), Vec::new());
    for attribute in NlasIterator::new(payload.get(HEADER_LEN..)?) {
        let attribute = attribute.ok()?;
        let value = attribute.value();
        match attribute.kind() {
            NHA_ID => id = number(value),
            NHA_GROUP => group = value.chunks(GROUP_ENTRY_LEN).filter_map(number).collect(),
            NHA_OIF => ifindex = number(value),
            NHA_GATEWAY => address = <[u8; 4]>::try_from(value).map(Ipv4Addr::from).map(Some),
            _ => {}
        }
    }
    let gateway = ifindex.zip(address.ok()).map(|(ifindex, address)| Gateway { ifindex, address });
    Some((id?, gateway.map_or(Nexthop::Group(group), Nexthop::Gateway)))
}
