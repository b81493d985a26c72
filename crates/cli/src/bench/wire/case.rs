//! The work that every forwarder is given.

use std::net::Ipv4Addr;

use anyhow::Result;
use serde::Serialize;
use softpe_lab::{Frame, Stream};
use softpe_wire::Mac;
use softpe_wire::ethernet::{HEADER_LEN, IPV4};

/// The forwarder's interfaces, which are named after the nodes that they face.
pub const ACCESS: &str = "ce";
pub const CORE: &str = "core";

/// The two ends of the core link.
pub const PE: Mac = station(1);
pub const NEXT_HOP: Mac = station(2);
/// A customer's stations: behind the circuit, and behind the first pseudowire.
const NEAR: Mac = station(101);
const FAR: Mac = station(102);
const GROUP: Mac = Mac([0x01, 0x00, 0x5e, 0x7c, 0, 1]);

pub const TREE_LABEL: u32 = 4000;
pub const INNER_LABEL: u32 = 500;
pub const TTL: u8 = 255;

const fn station(number: u8) -> Mac {
    Mac([2, 0, 0x5e, 0, 0x53, number])
}

pub struct Pseudowire {
    pub peer: Ipv4Addr,
    pub in_label: u32,
    /// The transport label, then the pseudowire's.
    pub out_labels: [u32; 2],
}

pub fn pseudowire(index: u8) -> Pseudowire {
    let label = |base| base + u32::from(index);
    let peer = Ipv4Addr::new(198, 51, 100, 11 + index);
    Pseudowire { peer, in_label: label(100), out_labels: [label(1000), label(200)] }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Case {
    /// Known unicast from a circuit into one pseudowire, under two labels
    Encap,
    /// Multicast from a tree, under two labels, to one circuit
    Tree,
    /// Broadcast from a circuit into eight pseudowires
    Flood8,
}

impl Case {
    pub fn copies(self) -> u8 {
        if self == Self::Flood8 { 8 } else { 1 }
    }

    /// What is in front of the customer's frame as it comes in.
    pub fn header_in(self) -> Frame {
        match self {
            Self::Tree => Frame::new(PE, NEXT_HOP).mpls(&[TREE_LABEL, INNER_LABEL], TTL),
            Self::Encap | Self::Flood8 => Frame::default(),
        }
    }

    /// What is in front of each copy as it leaves.
    pub fn headers_out(self) -> Vec<Frame> {
        let header = |index| match self {
            Self::Tree => Frame::default(),
            _ => Frame::new(NEXT_HOP, PE).mpls(&pseudowire(index).out_labels, TTL),
        };
        (0..self.copies()).map(header).collect()
    }

    /// Without `labelled`, the frames are bare and each copy leaves by an interface of its own.
    pub fn stream(self, len: usize, labelled: bool) -> Result<Stream> {
        let frame = match self {
            Self::Encap => datagram(FAR, NEAR, [203, 0, 113, 2], len),
            Self::Tree => datagram(GROUP, FAR, [233, 252, 0, 1], len),
            Self::Flood8 => datagram(Mac::BROADCAST, NEAR, [203, 0, 113, 255], len),
        }?;
        if !labelled {
            let copies = (0..self.copies().into()).map(|link| (link, frame.clone())).collect();
            return Ok(Stream { frame, copies });
        }
        let copies = self.headers_out().into_iter().map(|header| (0, header.then(&frame)));
        Ok(Stream { copies: copies.collect(), frame: self.header_in().then(&frame) })
    }

    /// The frame from the far side that makes the destination known, if there is one.
    pub fn answer(self, labelled: bool) -> Option<Frame> {
        let header = Frame::new(PE, NEXT_HOP).mpls(&[pseudowire(0).in_label], TTL);
        let header = if labelled { header } else { Frame::default() };
        (self == Self::Encap).then(|| header.then(&Frame::new(NEAR, FAR).note("answer")))
    }
}

/// It has no UDP checksum, because the generator writes the time into the payload.
fn datagram(to: Mac, from: Mac, address: [u8; 4], len: usize) -> Result<Frame> {
    const PAYLOAD_AT: usize = HEADER_LEN + 20 + 8;
    let note: String = ('a'..='z').cycle().take(len - PAYLOAD_AT - "<>".len()).collect();
    let frame = Frame::new(to, from).ethertype(IPV4);
    let mut bytes = frame.udp([203, 0, 113, 1].into(), address.into(), &note)?.to_vec();
    bytes[PAYLOAD_AT - 2..PAYLOAD_AT].fill(0);
    Ok(bytes.into())
}
