//! The few fields of an IPv4 or IPv6 header that forwarding reads.

use std::net::{IpAddr, Ipv6Addr};

use crate::{array_at, checksum, ethernet, u16_at};

pub const IGMP: u8 = 2;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;
pub const PIM: u8 = 103;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;

/// The IP header of an Ethernet frame. Offsets count from the start of the frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub start: usize,
    /// Where the header of `protocol` starts.
    pub transport: usize,
    /// Where the packet ends by its own account, which may be beyond the frame.
    pub end: usize,
    /// An IPv4 fragment. In IPv6 `protocol` says so.
    pub fragment: bool,
}

impl Header {
    /// Finds the header behind any VLAN tags.
    #[inline(always)]
    pub fn of(frame: &[u8]) -> Option<Self> {
        match ethernet::payload(frame)? {
            (ethernet::IPV4, start) => Self::v4(frame, start),
            (ethernet::IPV6, start) => Self::v6(frame, start),
            _ => None,
        }
    }

    #[inline(always)]
    fn v4(frame: &[u8], start: usize) -> Option<Self> {
        let header: [u8; 20] = array_at(frame, start)?;
        (0x45..=0x4f).contains(&header[0]).then_some(Self {
            source: array_at::<4>(&header, 12)?.into(),
            destination: array_at::<4>(&header, 16)?.into(),
            protocol: header[9],
            start,
            transport: start + usize::from(header[0] & 0xf) * 4,
            end: start + usize::from(u16_at(&header, 2)?),
            fragment: u16_at(&header, 6)? & 0x3fff != 0,
        })
    }

    fn v6(frame: &[u8], start: usize) -> Option<Self> {
        let header: [u8; 40] = array_at(frame, start)?;
        let (mut protocol, mut transport) = (header[6], start + header.len());
        while matches!(protocol, HOP_BY_HOP | DESTINATION_OPTIONS)
            && let Some([next, length]) = array_at(frame, transport)
        {
            (protocol, transport) = (next, transport + 8 + usize::from(length) * 8);
        }
        (header[0] >> 4 == 6).then_some(Self {
            source: array_at::<16>(&header, 8)?.into(),
            destination: array_at::<16>(&header, 24)?.into(),
            protocol,
            start,
            transport,
            end: start + header.len() + usize::from(u16_at(&header, 4)?),
            fragment: false,
        })
    }

    /// Control messages are told by their protocol, since they may be addressed to any group.
    #[inline(always)]
    pub fn role(&self, frame: &[u8]) -> Role {
        if self.protocol == UDP { Role::Data } else { self.rare_role(frame) }
    }

    fn rare_role(&self, frame: &[u8]) -> Role {
        let packet = &frame[..self.end.min(frame.len())];
        let is_ipv4 = self.source.is_ipv4();
        let (mut protocol, mut at) = match frame.get(self.start + 6) {
            Some(&first) if !is_ipv4 => (first, self.start + 40),
            _ => (self.protocol, self.transport),
        };
        // Only the first fragment has the message's type.
        let mut is_first = !is_ipv4 || u16_at(frame, self.start + 6).is_some_and(|it| it << 3 == 0);
        while is_first && let Some([next, length]) = array_at(packet, at) {
            at += match protocol {
                AUTHENTICATION => 8 + usize::from(length) * 4,
                _ if is_ipv4 => break,
                HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => 8 + usize::from(length) * 8,
                FRAGMENT => {
                    is_first = u16_at(packet, at + 2).is_some_and(|it| it >> 3 == 0);
                    8
                }
                _ => break,
            };
            protocol = next;
        }
        match (protocol, is_ipv4, packet.get(at).filter(|_| is_first)) {
            (IGMP, true, Some(0x12 | 0x16 | 0x17 | 0x22)) => Role::Report,
            (ICMPV6, false, Some(131 | 132 | 143)) => Role::Report,
            (IGMP, true, _) | (ICMPV6, false, Some(130 | 151..=153)) | (PIM, ..) => Role::Control,
            _ => Role::Data,
        }
    }
}

/// What an IP multicast packet is to a snooping switch (RFC 4541 section 2.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Data,
    /// An IGMP or MLD report or leave.
    Report,
    /// A query, any other IGMP, multicast router discovery (RFC 4286), or PIM.
    Control,
}

/// A link-local group, or that of all DHCPv6 servers (RFC 8415 section 7.1).
#[inline]
pub fn is_always_flooded(group: IpAddr) -> bool {
    is_link_local_group(group) || group == Ipv6Addr::new(0xff05, 0, 0, 0, 0, 0, 1, 3)
}

/// A group that every station of a LAN may need (RFC 4541 sections 2.1.2 and 3).
#[inline]
pub fn is_link_local_group(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => matches!(group.octets(), [224, 0, 0, _]),
        IpAddr::V6(group) => matches!(group.octets(), [0xff, scope, ..] if scope & 0xf <= 2),
    }
}

/// The source and destination of `packet`, or `None` if it is not IP.
pub fn addresses(packet: &[u8]) -> Option<&[u8]> {
    match packet.first()? >> 4 {
        4 => packet.get(12..20),
        6 => packet.get(8..40),
        _ => None,
    }
}

/// Sets the TTL or hop limit of `packet` and returns its EtherType, or `None` if it is not IP.
pub fn set_ttl(packet: &mut [u8], ttl: u8) -> Option<u16> {
    match packet.first()? >> 4 {
        4 if packet.len() >= 20 => {
            let old = u16_at(packet, 8)?;
            packet[8] = ttl;
            let sum = checksum::adjust(u16_at(packet, 10)?, old, u16_at(packet, 8)?);
            packet[10..12].copy_from_slice(&sum.to_be_bytes());
            Some(ethernet::IPV4)
        }
        6 if packet.len() >= 40 => {
            packet[7] = ttl;
            Some(ethernet::IPV6)
        }
        _ => None,
    }
}
