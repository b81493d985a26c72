//! Whole frames of IGMP, MLD and PIM, with their checksums.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::bytes::{Malformed, Writer};
use crate::ip::{self, Header};
use crate::membership::{self, Message::*};
use crate::{Mac, checksum, ethernet, igmp, mld, pim};

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Malformed(&'static str),
    #[error("its checksum is wrong")]
    Checksum,
}

impl Malformed for Error {
    fn malformed(reason: &'static str) -> Self {
        Self::Malformed(reason)
    }
}

pub(crate) type Reader<'a> = crate::bytes::Reader<'a, Error>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Message {
    Membership(membership::Message),
    Pim(pim::Message),
}

/// A frame that may be believed (RFC 4541 section 2.1.1, rule 5).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet<'a> {
    pub sender: Sender<'a>,
    pub message: Message,
}

/// Where a frame comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sender<'a> {
    pub mac: Mac,
    /// The frame's VLAN tags, as they are on the wire.
    pub tags: &'a [u8],
    pub address: IpAddr,
}

impl<'a> Packet<'a> {
    /// Neither Router Alert nor a TTL of 1 is asked for: some vendors send neither.
    pub fn decode(frame: &'a [u8]) -> Result<Self, Error> {
        let header = Header::of(frame).ok_or(Error::Malformed("it is not IP"))?;
        let Header { source, destination, protocol, start, transport, end, fragment } = header;
        let payload = frame.get(transport..end).filter(|_| !fragment);
        let payload = payload.ok_or(Error::Malformed("the packet is not whole"))?;
        if source.is_ipv4() && checksum::sum(0, &frame[start..transport]) != 0xffff
            || !is_intact(source, destination, protocol, payload)
        {
            return Err(Error::Checksum);
        }
        let message = match (protocol, source) {
            (ip::IGMP, IpAddr::V4(_)) => Message::Membership(igmp::decode(payload)?),
            (ip::ICMPV6, IpAddr::V6(_)) => Message::Membership(mld::decode(payload)?),
            (ip::PIM, _) => Message::Pim(pim::decode(payload)?),
            _ => return Err(Error::Malformed("it is neither IGMP, MLD nor PIM")),
        };
        let mac = Mac(Reader::new(&frame[6..]).array()?);
        let tags = &frame[ethernet::ADDRESSES_LEN..start - 2];
        Ok(Self { sender: Sender { mac, tags, address: source }, message })
    }
}

/// Whether the checksum of an IGMP, MLD or PIM message is right.
pub fn is_intact(source: IpAddr, destination: IpAddr, protocol: u8, message: &[u8]) -> bool {
    let is_right = |bytes| sum(source, destination, protocol, bytes) == 0xffff;
    // A Register's may cover its header alone (RFC 7761 section 4.9.3).
    let is_register = protocol == ip::PIM && message.first() == Some(&0x21);
    is_right(message) || is_register && message.get(..8).is_some_and(is_right)
}

fn sum(source: IpAddr, destination: IpAddr, protocol: u8, message: &[u8]) -> u16 {
    let pseudo_header = match (source, destination) {
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            let sum = checksum::sum(message.len() as u32 + u32::from(protocol), &source.octets());
            checksum::sum(sum.into(), &destination.octets())
        }
        _ => 0,
    };
    checksum::sum(pseudo_header.into(), message)
}

impl Sender<'_> {
    /// The frame for an IGMP or MLD message whose addresses are of the sender's family, and which
    /// fits a packet. It has Router Alert and a TTL of 1.
    pub fn frame(&self, message: &membership::Message) -> Vec<u8> {
        const MIN_FRAME_LEN: usize = 60;
        let (source, is_ipv4) = (self.address, self.address.is_ipv4());
        let local = |v4, v6| match is_ipv4 {
            true => IpAddr::from(Ipv4Addr::new(224, 0, 0, v4)),
            false => IpAddr::from(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, v6)),
        };
        let destination = match message {
            Query(membership::Query { group: Some(group), .. }) | Report(_, group) => *group,
            Query(_) | Other(_) => local(1, 1),
            Leave(_) => local(2, 2),
            Records(_) => local(22, 0x16),
        };
        let (protocol, mut payload) = match is_ipv4 {
            true => (ip::IGMP, igmp::encode(message)),
            false => (ip::ICMPV6, mld::encode(message)),
        };
        let checksum = !sum(source, destination, protocol, &payload);
        payload[2..4].copy_from_slice(&checksum.to_be_bytes());

        let len = payload.len() as u16;
        let mut header = Writer::bounded(|out| match is_ipv4 {
            true => {
                out.bytes(&[0x46, 0xc0]).u16(24 + len).bytes(&[0, 0, 0x40, 0, 1, protocol, 0, 0]);
                out.address(source).address(destination).bytes(&[0x94, 4, 0, 0])
            }
            false => {
                out.u32(6 << 28).u16(8 + len).bytes(&[0, 1]);
                out.address(source).address(destination).bytes(&[protocol, 0, 5, 2, 0, 0, 1, 0])
            }
        });
        if is_ipv4 {
            let checksum = !checksum::sum(0, &header);
            header[10..12].copy_from_slice(&checksum.to_be_bytes());
        }
        let mut frame = Writer::bounded(|out| {
            match destination {
                IpAddr::V4(group) => out.u16(0x0100).u32(0x5e00_0000 | group.to_bits() & 0x7f_ffff),
                IpAddr::V6(group) => out.u16(0x3333).u32(group.to_bits() as u32),
            };
            let ethertype = if is_ipv4 { ethernet::IPV4 } else { ethernet::IPV6 };
            out.bytes(&self.mac.0).bytes(self.tags).u16(ethertype).bytes(&header).bytes(&payload)
        });
        frame.resize(frame.len().max(MIN_FRAME_LEN), 0);
        frame
    }
}
