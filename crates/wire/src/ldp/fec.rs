//! FEC elements (RFC 5036 section 3.4.1). Those of pseudowires are in `pw`.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use serde::{Serialize, Serializer};

use super::{
    Error, Family, FecType, GeneralizedFec, P2mpPwFec, P2pPwFec, PwIdFec, PwType, StatusCode,
    bytes::{Reader, Writer},
    pw,
};
use crate::{OutOfRange, macros::serialize_as_text};

/// One element of a FEC TLV.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Fec {
    Wildcard,
    #[serde(serialize_with = "prefix_field")]
    Prefix(Prefix),
    TypedWildcard(TypedWildcard),
    P2mp(P2mpFec),
    /// FEC 128.
    #[serde(rename = "pwid")]
    PwId(PwIdFec),
    /// FEC 128 without a PW ID: every pseudowire of the group.
    #[serde(rename = "pwid-group")]
    PwIdGroup {
        control_word: bool,
        pw_type: PwType,
        group_id: u32,
    },
    /// FEC 129.
    #[serde(rename = "generalized-pwid")]
    GeneralizedPwId(GeneralizedFec),
    /// FEC 130, P2MP PW Upstream.
    P2mpPw(P2mpPwFec),
    /// FEC 132, P2P PW Downstream.
    P2pPw(P2pPwFec),
    /// FEC 129, 130 or 132 without identifiers: every pseudowire of the message's PW Group ID.
    PwGroup {
        element: FecType,
        control_word: bool,
        pw_type: PwType,
    },
}

fn prefix_field<S: Serializer>(prefix: &Prefix, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map([("prefix", prefix)])
}

impl Fec {
    pub fn kind(&self) -> FecType {
        match self {
            Self::Wildcard => FecType::Wildcard,
            Self::Prefix(_) => FecType::Prefix,
            Self::TypedWildcard(_) => FecType::TypedWildcard,
            Self::P2mp(_) => FecType::P2mp,
            Self::PwId(_) | Self::PwIdGroup { .. } => FecType::PwId,
            Self::GeneralizedPwId(_) => FecType::GeneralizedPwId,
            Self::P2mpPw(_) => FecType::P2mpPw,
            Self::P2pPw(_) => FecType::P2pPw,
            Self::PwGroup { element, .. } => *element,
        }
    }

    /// Reads a FEC TLV's value. TLVs nested in a P2MP PW element go to `nested`.
    pub(super) fn read_all<'a>(
        value: &mut Reader<'a>,
        nested: &mut Vec<Reader<'a>>,
    ) -> Result<Vec<Self>, Error> {
        let fecs = value.list(|value| match value.u8()?.into() {
            FecType::Wildcard => Ok(Self::Wildcard),
            FecType::Prefix => Prefix::read(value).map(Self::Prefix),
            FecType::TypedWildcard => TypedWildcard::read(value).map(Self::TypedWildcard),
            FecType::P2mp => P2mpFec::read(value).map(Self::P2mp),
            FecType::Other(_) => Err(unknown("an element is of unknown type")),
            element => pw::read(element, value, nested),
        })?;
        let solitary =
            |fec: &Self| matches!(fec, Self::Wildcard | Self::TypedWildcard(_) | Self::P2mp(_));
        match fecs.len() {
            0 => Err(Error::malformed("there is no element")),
            2.. if fecs.iter().any(solitary) => {
                Err(Error::malformed("a wildcard or P2MP element is not alone"))
            }
            _ => Ok(fecs),
        }
    }

    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        out.u8(self.kind().code());
        match self {
            Self::Wildcard => out,
            Self::Prefix(prefix) => prefix.write(out),
            Self::TypedWildcard(wildcard) => wildcard.write(out),
            Self::P2mp(fec) => fec.write(out),
            Self::PwId(fec) => fec.write(out),
            Self::PwIdGroup { control_word, pw_type, group_id } => {
                out.u16(pw::type_field(*control_word, *pw_type)).u8(0).u32(*group_id)
            }
            Self::GeneralizedPwId(fec) => fec.write(out),
            Self::P2mpPw(fec) => fec.write(out),
            Self::P2pPw(fec) => fec.write(out),
            Self::PwGroup { control_word, pw_type, .. } => {
                out.u16(pw::type_field(*control_word, *pw_type)).u8(0)
            }
        }
    }
}

fn unknown(reason: &'static str) -> Error {
    Error::new(StatusCode::UnknownFec, reason)
}

/// An address prefix. Its host bits are zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    address: IpAddr,
    length: u8,
}

impl Prefix {
    /// The first `length` bits of `address`.
    pub fn new(address: IpAddr, length: u8) -> Result<Self, OutOfRange> {
        let bits = Self::host(address).length.into();
        let host_bits = bits - OutOfRange::check("prefix length", length.into(), 0, bits)?;
        let mask = u128::MAX.checked_shl(host_bits).unwrap_or(0);
        let address = match address {
            IpAddr::V4(address) => Ipv4Addr::from_bits(address.to_bits() & mask as u32).into(),
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & mask).into(),
        };
        Ok(Self { address, length })
    }

    pub fn host(address: IpAddr) -> Self {
        Self { address, length: if address.is_ipv4() { 32 } else { 128 } }
    }

    pub fn address(self) -> IpAddr {
        self.address
    }

    pub fn length(self) -> u8 {
        self.length
    }

    fn read(value: &mut Reader) -> Result<Self, Error> {
        let (family, length) = (value.family()?, value.u8()?);
        let mut padded = [0; 32];
        let octets = value.take(length.div_ceil(8).into())?.0;
        padded[..octets.len()].copy_from_slice(octets);
        Self::new(Reader::new(&padded).address(family)?, length)
            .map_err(|_| Error::malformed("a prefix is longer than an address"))
    }

    fn write<'w, 'a>(self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        let octets = self.length.div_ceil(8).into();
        out.u16(Family::of(self.address).code()).u8(self.length);
        match self.address {
            IpAddr::V4(address) => out.bytes(&address.octets()[..octets]),
            IpAddr::V6(address) => out.bytes(&address.octets()[..octets]),
        }
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.length)
    }
}

serialize_as_text!(Prefix);

/// Every FEC of one type (RFC 5918, RFC 6388 section 9, RFC 8338 section 3.3).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(tag = "element", rename_all = "kebab-case")]
pub enum TypedWildcard {
    Prefix {
        family: Family,
    },
    P2mp {
        family: Family,
    },
    #[serde(rename = "pwid")]
    PwId {
        pw_type: PwType,
    },
    #[serde(rename = "generalized-pwid")]
    GeneralizedPwId {
        pw_type: PwType,
    },
    /// Without `tunnel_type`, a PMSI Tunnel Type, on any tunnel.
    P2mpPw {
        pw_type: PwType,
        tunnel_type: Option<u8>,
    },
    P2pPw {
        pw_type: PwType,
    },
}

impl TypedWildcard {
    const ANY_TUNNEL: u8 = 0xff;

    fn read(value: &mut Reader) -> Result<Self, Error> {
        let (element, mut info) = (value.u8()?.into(), value.sized8()?);
        // Some speakers leave the PW type out to mean all of them.
        let pw_type = |info: &mut Reader| match info.is_empty() {
            true => Ok(PwType::Wildcard),
            false => pw::read_type_field(info).map(|(_, pw_type)| pw_type),
        };
        Ok(match element {
            FecType::Prefix => Self::Prefix { family: info.family()? },
            FecType::P2mp => Self::P2mp { family: info.family()? },
            FecType::PwId => Self::PwId { pw_type: pw_type(&mut info)? },
            FecType::GeneralizedPwId => Self::GeneralizedPwId { pw_type: pw_type(&mut info)? },
            FecType::P2mpPw => Self::P2mpPw {
                pw_type: pw_type(&mut info)?,
                tunnel_type: Some(info.u8()?).filter(|kind| *kind != Self::ANY_TUNNEL),
            },
            FecType::P2pPw => Self::P2pPw { pw_type: pw_type(&mut info)? },
            _ => return Err(unknown("a typed wildcard is for an unknown type")),
        })
    }

    fn write<'w, 'a>(self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        let (element, field, tunnel_type) = match self {
            Self::Prefix { family } => (FecType::Prefix, family.code(), None),
            Self::P2mp { family } => (FecType::P2mp, family.code(), None),
            Self::PwId { pw_type } => (FecType::PwId, pw_type.code(), None),
            Self::GeneralizedPwId { pw_type } => (FecType::GeneralizedPwId, pw_type.code(), None),
            Self::P2mpPw { pw_type, tunnel_type } => {
                (FecType::P2mpPw, pw_type.code(), tunnel_type.or(Some(Self::ANY_TUNNEL)))
            }
            Self::P2pPw { pw_type } => (FecType::P2pPw, pw_type.code(), Some(Self::ANY_TUNNEL)),
        };
        out.u8(element.code()).sized8(|out| out.u16(field).each(tunnel_type, Writer::u8))
    }
}

/// The name of an mLDP tree (RFC 6388 section 2.2).
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct P2mpFec {
    pub root: IpAddr,
    pub opaque: Opaque,
}

impl P2mpFec {
    /// Reads the element from behind its type.
    pub(crate) fn read(value: &mut Reader) -> Result<Self, Error> {
        Self::read_within(value, Opaque::MAX_DEPTH)
    }

    /// The FEC that takes this one through routers that have a route only to `root`.
    pub fn wrapped(self, root: IpAddr) -> Self {
        Self { root, opaque: Opaque::Recursive(self.into()) }
    }

    /// The FEC inside a recursive one.
    pub fn inner(&self) -> Option<&Self> {
        if let Opaque::Recursive(inner) = &self.opaque { Some(inner) } else { None }
    }

    fn read_within(value: &mut Reader, depth: u8) -> Result<Self, Error> {
        let (family, root) = (value.family()?, value.sized8()?);
        let root = root.whole(|root| root.address(family));
        let root = root.map_err(|_| unknown("the root's length does not suit its family"))?;
        Ok(Self { root, opaque: Opaque::read(value.sized16()?.0, depth) })
    }

    pub(crate) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        self.write_root(out).sized16(|out| out.bytes(&self.opaque.to_bytes()))
    }

    fn write_root<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        out.u16(Family::of(self.root).code()).sized8(|out| out.address(self.root))
    }
}

/// What tells one root's trees apart (RFC 6388 section 2.3). It is encoded as it was decoded.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Opaque {
    GenericLspId(u32),
    /// For the trees of P2MP pseudowires (RFC 8338 section 7.3).
    L2vpnMcast(u32),
    /// RFC 6512 section 2.1.
    Recursive(Box<P2mpFec>),
    /// Any other elements, headers included. A transit LSR need not understand them.
    Other(#[serde(with = "hex")] Vec<u8>),
}

impl Opaque {
    const GENERIC_LSP_ID: u8 = 1;
    const RECURSIVE: u8 = 7;
    const L2VPN_MCAST: u8 = 13;
    /// FECs that are nested deeper stay as octets.
    const MAX_DEPTH: u8 = 4;

    /// The Opaque Value field.
    pub fn to_bytes(&self) -> Vec<u8> {
        let element = |kind, id: &u32| [&[kind, 0, 4][..], &id.to_be_bytes()].concat();
        match self {
            Self::GenericLspId(id) => element(Self::GENERIC_LSP_ID, id),
            Self::L2vpnMcast(id) => element(Self::L2VPN_MCAST, id),
            Self::Other(elements) => elements.clone(),
            Self::Recursive(fec) => {
                let root = Writer::bounded(|out| fec.write_root(out.u8(FecType::P2mp.code())));
                // If a length overflows, so does that of the FEC around it, which reports it.
                let sized = |it: &[u8]| [&(it.len() as u16).to_be_bytes(), it].concat();
                let value = [root, sized(&fec.opaque.to_bytes())].concat();
                [vec![Self::RECURSIVE], sized(&value)].concat()
            }
        }
    }

    fn read_recursive(elements: &[u8], depth: u8) -> Option<Self> {
        let ([Self::RECURSIVE, high, low, kind], fec) = elements.split_first_chunk()? else {
            return None;
        };
        let is_whole = usize::from(u16::from_be_bytes([*high, *low])) == 1 + fec.len();
        let depth = depth.checked_sub(1).filter(|_| is_whole && *kind == FecType::P2mp.code())?;
        let fec = Reader::new(fec).whole(|fec| P2mpFec::read_within(fec, depth));
        fec.ok().map(|fec| Self::Recursive(fec.into()))
    }

    fn read(elements: &[u8], depth: u8) -> Self {
        match *elements {
            [Self::GENERIC_LSP_ID, 0, 4, a, b, c, d] => {
                Self::GenericLspId(u32::from_be_bytes([a, b, c, d]))
            }
            [Self::L2VPN_MCAST, 0, 4, a, b, c, d] => {
                Self::L2vpnMcast(u32::from_be_bytes([a, b, c, d]))
            }
            _ => Self::read_recursive(elements, depth)
                .unwrap_or_else(|| Self::Other(elements.into())),
        }
    }
}
