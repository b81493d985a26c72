//! Frames built byte by byte, without the codecs under test.

use std::net::{IpAddr, Ipv6Addr};

pub type Address = [u8; 6];

pub const BROADCAST: Address = [0xff; 6];
pub const DOT1Q: u16 = 0x8100;
pub const DOT1AD: u16 = 0x88a8;
pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
pub const MPLS: u16 = 0x8847;
pub const MPLS_UPSTREAM: u16 = 0x8848;
pub const MAC_CONTROL: u16 = 0x8808;
pub const EXPERIMENTAL: u16 = 0x88b5;
pub const HOP_BY_HOP: u8 = 0;
pub const IGMP: u8 = 2;
pub const UDP: u8 = 17;
pub const ROUTING: u8 = 43;
pub const FRAGMENT: u8 = 44;
pub const AUTHENTICATION: u8 = 51;
pub const ICMPV6: u8 = 58;
pub const DESTINATION_OPTIONS: u8 = 60;
pub const PIM: u8 = 103;
pub const DHCP_SERVERS: Ipv6Addr = Ipv6Addr::new(0xff05, 0, 0, 0, 0, 0, 1, 3);

pub fn port_mac(port: usize) -> Address {
    [2, 0, 0, 0, 1, port as u8]
}

pub fn neighbour_mac(neighbour: u8) -> Address {
    [2, 0, 0, 0, 2, neighbour]
}

/// Host addresses start with each nibble that could pass for a control word or an IP header.
pub fn host(n: u8) -> Address {
    [[0x02, 0x12, 0x46, 0x62][usize::from(n % 4)], 0, 0, 0, 3, n]
}

pub fn l2_control(last: u8) -> Address {
    [0x01, 0x80, 0xc2, 0, 0, last]
}

pub fn word(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes([*bytes.get(at)?, *bytes.get(at + 1)?]))
}

pub fn ethernet(to: Address, from: Address, ether_type: u16, payload: &[u8]) -> Vec<u8> {
    [&to[..], &from, &ether_type.to_be_bytes(), payload].concat()
}

/// A frame of `len` bytes that is not IP.
pub fn plain(to: Address, from: Address, len: usize) -> Vec<u8> {
    let payload: Vec<u8> = (14..len).map(|n| (n % 251) as u8).collect();
    ethernet(to, from, EXPERIMENTAL, &payload)
}

pub fn tagged(frame: &[u8], tpid: u16, tci: u16) -> Vec<u8> {
    [&frame[..12], &tpid.to_be_bytes(), &tci.to_be_bytes(), &frame[12..]].concat()
}

/// A label stack entry (RFC 3032 section 2.1).
#[derive(Debug, Clone, Copy)]
pub struct Entry {
    pub label: u32,
    pub class: u8,
    pub bottom: bool,
    pub ttl: u8,
}

impl Entry {
    pub fn read(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (&[a, b, c, ttl], rest) = bytes.split_first_chunk()?;
        let label = u32::from_be_bytes([0, a, b, c]) >> 4;
        Some((Self { label, class: c >> 1 & 7, bottom: c & 1 == 1, ttl }, rest))
    }

    pub fn bytes(self) -> [u8; 4] {
        let low = [0, 0, self.class << 1 | u8::from(self.bottom), self.ttl];
        (self.label << 12 | u32::from_be_bytes(low)).to_be_bytes()
    }
}

/// A whole label stack, with TTL 255 and traffic class 0.
pub fn stack(labels: &[u32]) -> Vec<u8> {
    let entry = |(n, &label)| Entry { label, class: 0, bottom: n + 1 == labels.len(), ttl: 255 };
    labels.iter().enumerate().map(entry).flat_map(Entry::bytes).collect()
}

/// A frame from the neighbour of `Rig::running`.
pub fn arriving(labels: &[u32], payload: &[u8]) -> Vec<u8> {
    ethernet(port_mac(0), neighbour_mac(0), MPLS, &[&stack(labels), payload].concat())
}

/// A frame to the neighbour of `Rig::running`.
pub fn leaving(labels: &[u32], payload: &[u8]) -> Vec<u8> {
    ethernet(neighbour_mac(0), port_mac(0), MPLS, &[&stack(labels), payload].concat())
}

pub fn with_control_word(frame: &[u8]) -> Vec<u8> {
    [&[0; 4], frame].concat()
}

pub fn checksum(words: impl Iterator<Item = u16>) -> [u8; 2] {
    let add = |sum: u16, word| {
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    };
    (!words.fold(0, add)).to_be_bytes()
}

/// An IP packet and its EtherType.
pub fn ip(from: IpAddr, to: IpAddr, protocol: u8, payload: &[u8]) -> (u16, Vec<u8>) {
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let [high, low] = (20 + payload.len() as u16).to_be_bytes();
            let fixed = [0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0];
            let mut packet = [&fixed[..], &from.octets(), &to.octets(), payload].concat();
            let sum = checksum((0..10).filter_map(|n| word(&packet, 2 * n)));
            packet[10..12].copy_from_slice(&sum);
            (IPV4, packet)
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let [high, low] = (payload.len() as u16).to_be_bytes();
            let fixed = [0x60, 0, 0, 0, high, low, protocol, 64];
            (IPV6, [&fixed[..], &from.octets(), &to.octets(), payload].concat())
        }
        _ => panic!("{from} and {to} are of two families"),
    }
}
