//! The subobjects of explicit and recorded routes (RFC 3209 sections 4.3.3 and 4.4.1).

use std::net::Ipv4Addr;

use serde::Serialize;

use super::{AttributeFlags, Reader, error::Reason};
use crate::{
    Label,
    bytes::{Writer, flag},
};

const IPV4: u8 = 1;
const LABEL: u8 = 3;
/// RFC 5420 section 7.2.
const ATTRIBUTES: u8 = 5;
const LOOSE: u8 = 0x80;

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
#[serde(untagged)]
pub enum ExplicitHop {
    Ipv4 {
        address: Ipv4Addr,
        prefix_len: u8,
        loose: bool,
    },
    /// An error for the router that has to follow it, and for no other.
    Other {
        kind: u8,
        loose: bool,
        #[serde(with = "hex")]
        contents: Vec<u8>,
    },
}

impl ExplicitHop {
    pub const fn strict(address: Ipv4Addr) -> Self {
        Self::Ipv4 { address, prefix_len: 32, loose: false }
    }

    pub const fn loose(address: Ipv4Addr) -> Self {
        Self::Ipv4 { address, prefix_len: 32, loose: true }
    }

    pub(super) fn read(list: &mut Reader) -> Result<Self, Reason> {
        let (first, contents) = subobject(list)?;
        let (kind, loose) = (first & !LOOSE, first & LOOSE != 0);
        contents.whole(|contents| match kind {
            IPV4 => match (contents.ipv4()?, contents.array()?) {
                (address, [prefix_len @ ..=32, _]) => Ok(Self::Ipv4 { address, prefix_len, loose }),
                _ => Err(Reason("a prefix is longer than 32 bits")),
            },
            _ => Ok(Self::Other { kind, loose, contents: contents.rest().to_vec() }),
        })
    }

    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        match self {
            Self::Ipv4 { address, prefix_len, loose } => {
                out.u8(IPV4 | flag(*loose, LOOSE)).u8(8).address(*address).u8(*prefix_len).u8(0)
            }
            Self::Other { kind, loose, contents } => {
                out.u8(kind | flag(*loose, LOOSE)).sized::<1>(2, |out| out.bytes(contents))
            }
        }
    }
}

/// The router that sent the message comes first.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
#[serde(untagged)]
pub enum RecordedHop {
    Ipv4 {
        address: Ipv4Addr,
        flags: u8,
    },
    /// Of the address before it.
    Label {
        label: Label,
        flags: u8,
    },
    /// What the router at the address before it honours.
    Attributes {
        attributes: AttributeFlags,
    },
    Other {
        kind: u8,
        #[serde(with = "hex")]
        contents: Vec<u8>,
    },
}

impl RecordedHop {
    /// A label's flag: it holds on every interface.
    pub const GLOBAL_LABEL: u8 = 0x01;

    pub const fn new(address: Ipv4Addr) -> Self {
        Self::Ipv4 { address, flags: 0 }
    }

    pub fn address(&self) -> Option<Ipv4Addr> {
        match self {
            Self::Ipv4 { address, .. } => Some(*address),
            _ => None,
        }
    }

    pub(super) fn read(list: &mut Reader) -> Result<Self, Reason> {
        let (kind, contents) = subobject(list)?;
        Ok(match (kind, contents.0) {
            (IPV4, &[a, b, c, d, _, flags]) => Self::Ipv4 { address: [a, b, c, d].into(), flags },
            (IPV4, _) => return Err(Reason("an IPv4 subobject is not 8 octets long")),
            (LABEL, &[flags, 1, a, b, c, d]) => {
                Self::Label { label: label(u32::from_be_bytes([a, b, c, d]))?, flags }
            }
            (ATTRIBUTES, &[_, _, a, b, c, d]) => {
                Self::Attributes { attributes: AttributeFlags(u32::from_be_bytes([a, b, c, d])) }
            }
            (kind, contents) => Self::Other { kind, contents: contents.to_vec() },
        })
    }

    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        match self {
            Self::Ipv4 { address, flags } => out.u8(IPV4).u8(8).address(*address).u8(32).u8(*flags),
            Self::Label { label, flags } => out.u8(LABEL).u8(8).u8(*flags).u8(1).u32(label.get()),
            Self::Attributes { attributes } => out.u8(ATTRIBUTES).u8(8).u16(0).u32(attributes.0),
            Self::Other { kind, contents } => {
                out.u8(*kind).sized::<1>(2, |out| out.bytes(contents))
            }
        }
    }
}

pub(super) fn label(word: u32) -> Result<Label, Reason> {
    Label::try_from(i64::from(word)).map_err(|_| Reason("a label has more than 20 bits"))
}

fn subobject<'a>(list: &mut Reader<'a>) -> Result<(u8, Reader<'a>), Reason> {
    let [first, len] = list.array()?;
    if len < 4 || len % 4 != 0 {
        return Err(Reason("a subobject's length is under 4 or no multiple of 4"));
    }
    Ok((first, list.take(usize::from(len) - 2)?))
}
