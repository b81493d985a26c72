//! The contents of objects.

use std::{fmt, net::Ipv4Addr, ops::BitOr};

use serde::{Serialize, Serializer, ser::SerializeStruct};

use super::{ErrorCode, Reader, error::Reason};
use crate::bytes::Writer;

/// RFC 3209 section 4.6.1.1 and RFC 4875 section 19.1.1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(untagged)]
pub enum Session {
    P2p { endpoint: Ipv4Addr, tunnel_id: u16, extended_tunnel_id: Ipv4Addr },
    P2mp { p2mp_id: u32, tunnel_id: u16, extended_tunnel_id: Ipv4Addr },
}

/// The interface that a message was last sent from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Hop {
    pub address: Ipv4Addr,
    /// The Logical Interface Handle. A Resv returns the Path's.
    pub handle: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ErrorSpec {
    /// Where the error was found.
    pub node: Ipv4Addr,
    pub flags: u8,
    pub code: ErrorCode,
}

impl ErrorSpec {
    /// RFC 3473 section 4.4.
    pub const PATH_STATE_REMOVED: u8 = 0x04;
}

impl Serialize for ErrorSpec {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut out = serializer.serialize_struct("ErrorSpec", 5)?;
        out.serialize_field("node", &self.node)?;
        out.serialize_field("flags", &self.flags)?;
        out.serialize_field("code", &self.code.code)?;
        out.serialize_field("value", &self.code.value)?;
        out.serialize_field("meaning", &self.code)?;
        out.end()
    }
}

/// A SENDER_TEMPLATE or a FILTER_SPEC (RFC 3209 section 4.6.2.1, RFC 4875 section 19.2.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Sender {
    pub address: Ipv4Addr,
    pub lsp_id: u16,
    /// Makes it the P2MP form.
    pub sub_group: Option<SubGroup>,
}

/// Tells apart the Path messages of one P2MP LSP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct SubGroup {
    pub originator: Ipv4Addr,
    pub id: u16,
}

impl Sender {
    pub(super) fn read(value: &mut Reader, p2mp: bool) -> Result<Self, Reason> {
        let mut pair = || Ok::<_, Reason>((value.ipv4()?, value.u32()? as u16));
        let (address, lsp_id) = pair()?;
        let sub_group = p2mp.then(pair).transpose()?;
        let sub_group = sub_group.map(|(originator, id)| SubGroup { originator, id });
        Ok(Self { address, lsp_id, sub_group })
    }

    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        out.address(self.address).u32(self.lsp_id.into());
        out.each(self.sub_group, |out, group| out.address(group.originator).u32(group.id.into()))
    }
}

/// RFC 3209 section 4.7.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
pub struct SessionAttribute {
    pub affinities: Option<Affinities>,
    /// 0 is the highest and 7 the lowest.
    pub setup_priority: u8,
    pub holding_priority: u8,
    pub flags: u8,
    /// For display alone. The first 255 octets are sent.
    pub name: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct Affinities {
    pub exclude_any: u32,
    pub include_any: u32,
    pub include_all: u32,
}

impl SessionAttribute {
    pub const LABEL_RECORDING: u8 = 0x02;
    pub const SHARED_EXPLICIT: u8 = 0x04;

    pub(super) fn read(value: &mut Reader, with_affinities: bool) -> Result<Self, Reason> {
        let affinities = with_affinities.then(|| {
            let (exclude_any, include_any, include_all) =
                (value.u32()?, value.u32()?, value.u32()?);
            Ok::<_, Reason>(Affinities { exclude_any, include_any, include_all })
        });
        let affinities = affinities.transpose()?;
        let [setup_priority, holding_priority, flags] = value.array()?;
        // One octet stands in for what is not UTF-8, so that the name does not grow.
        let name = String::from_utf8_lossy(value.sized8()?.rest());
        let name = name.trim_end_matches('\0').replace(char::REPLACEMENT_CHARACTER, "?");
        value.rest();
        Ok(Self { affinities, setup_priority, holding_priority, flags, name })
    }

    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        let name = &self.name.as_bytes()[..self.name.len().min(255)];
        out.each(self.affinities, |out, it| {
            out.u32(it.exclude_any).u32(it.include_any).u32(it.include_all)
        });
        out.bytes(&[self.setup_priority, self.holding_priority, self.flags]);
        out.sized8(|out| out.bytes(name)).bytes(padding(name.len()))
    }
}

fn padding(len: usize) -> &'static [u8] {
    &[0; 3][..len.next_multiple_of(4) - len]
}

/// The first 32 attribute flags. Bit 0 is the most significant (RFC 5420 section 3.1).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct AttributeFlags(pub u32);

impl AttributeFlags {
    /// RFC 4875 section 20.4.
    pub const INTEGRITY: Self = Self::bit(3);
    /// RFC 6511 section 4.1.
    pub const NON_PHP: Self = Self::bit(7);
    pub const OOB_MAPPING: Self = Self::bit(8);

    const fn bit(number: u32) -> Self {
        Self(1 << (31 - number))
    }

    pub fn contains(self, flags: Self) -> bool {
        self.0 & flags.0 == flags.0
    }

    /// The numbers of the bits that are set.
    pub fn numbers(self) -> impl Iterator<Item = u16> {
        (0..32).filter(move |&number| self.contains(Self::bit(number.into())))
    }
}

impl BitOr for AttributeFlags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Serialize for AttributeFlags {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.numbers().map(|number| match Self::bit(number.into()) {
            Self::INTEGRITY => "integrity".into(),
            Self::NON_PHP => "non-php".into(),
            Self::OOB_MAPPING => "oob-mapping".into(),
            _ => format!("bit-{number}"),
        }))
    }
}

/// The TLVs of LSP_ATTRIBUTES or LSP_REQUIRED_ATTRIBUTES, kept as they came (RFC 5420 section 3).
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Attributes(pub(super) Vec<u8>);

impl Attributes {
    const FLAGS_TLV: u16 = 1;

    pub fn new(flags: AttributeFlags) -> Self {
        Self(Writer::bounded(|out| out.u16(Self::FLAGS_TLV).u16(8).u32(flags.0)))
    }

    pub fn flags(&self) -> AttributeFlags {
        let value = self.tlvs().find(|(kind, _)| *kind == Self::FLAGS_TLV).map(|tlv| tlv.1);
        let word = value.and_then(|value| value.first_chunk().copied());
        AttributeFlags(word.map_or(0, u32::from_be_bytes))
    }

    /// The error for required attributes that ask for more than `supported`.
    pub fn unsupported(&self, supported: AttributeFlags) -> Option<ErrorCode> {
        self.tlvs().find_map(|(kind, value)| {
            if kind != Self::FLAGS_TLV {
                return Some(ErrorCode { code: ErrorCode::UNKNOWN_ATTRIBUTES_TLV, value: kind });
            }
            let known = supported.0.to_be_bytes().into_iter().chain(std::iter::repeat(0));
            let unknown = value.iter().zip(known).map(|(asked, known)| asked & !known);
            let (at, bits) = unknown.enumerate().find(|(_, bits)| *bits != 0)?;
            let value = u16::try_from(at * 8 + bits.leading_zeros() as usize).unwrap_or(u16::MAX);
            Some(ErrorCode { code: ErrorCode::UNKNOWN_ATTRIBUTES_BIT, value })
        })
    }

    fn tlvs(&self) -> impl Iterator<Item = (u16, &[u8])> {
        let mut rest = Reader::new(&self.0);
        std::iter::from_fn(move || Self::tlv(&mut rest).ok())
    }

    fn tlv<'a>(rest: &mut Reader<'a>) -> Result<(u16, &'a [u8]), Reason> {
        let (kind, len) = (rest.u16()?, usize::from(rest.u16()?));
        // The length counts the header. In RFC 4420, which some routers still follow, it did not.
        let old_form = kind == Self::FLAGS_TLV && len == rest.0.len();
        let len = if old_form { Some(len) } else { len.checked_sub(4) };
        let value = rest.take(len.ok_or(Reason("a TLV is shorter than its header"))?)?.rest();
        rest.take(padding(value.len()).len())?;
        Ok((kind, value))
    }

    pub(super) fn read(value: &mut Reader) -> Result<Self, Reason> {
        let all = value.0.to_vec();
        value.list(Self::tlv).map(|_| Self(all))
    }
}

impl fmt::Debug for Attributes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Attributes({})", hex::encode(&self.0))
    }
}

impl Serialize for Attributes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let others = self.tlvs().map(|tlv| tlv.0).filter(|&kind| kind != Self::FLAGS_TLV);
        let mut out = serializer.serialize_struct("Attributes", 2)?;
        out.serialize_field("flags", &self.flags())?;
        out.serialize_field("other_tlvs", &others.collect::<Vec<_>>())?;
        out.end()
    }
}

/// RFC 3473 section 7.1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct AdminStatus(pub u32);

impl AdminStatus {
    /// The egress is to return the object in its Resv.
    pub const REFLECT: u32 = 1 << 31;
    pub const TESTING: u32 = 0x04;
    pub const DOWN: u32 = 0x02;
}

/// RFC 3209 section 5.2.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct Hello {
    /// An answer, as opposed to a request.
    pub ack: bool,
    pub source_instance: u32,
    pub destination_instance: u32,
}

/// RFC 2961 section 4.2.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct MessageId {
    /// The low 24 bits are sent.
    pub epoch: u32,
    pub id: u32,
}

impl MessageId {
    pub const EPOCH_MASK: u32 = 0x00ff_ffff;
}

/// RFC 2961 section 5.1.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
pub struct MessageIdList {
    pub epoch: u32,
    pub ids: Vec<u32>,
}
