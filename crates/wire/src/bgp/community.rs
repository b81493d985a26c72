//! Communities (RFC 1997) and extended communities (RFC 4360, RFC 5701).

use std::{
    fmt,
    net::{Ipv4Addr, Ipv6Addr},
    str::FromStr,
};

use serde::{Serialize, Serializer};

use super::{
    BadId, ETree, FlowLabel, Reader, RouteTarget, VplsId,
    error::Reason,
    ids::{AS2, AS4, IPV4},
};
use crate::{
    VlanId,
    bytes::{Writer, flag},
    macros::{code_points, serialize_as_text},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Community(pub u32);

impl Community {
    pub const NO_EXPORT: Self = Self(0xffff_ff01);
    pub const NO_ADVERTISE: Self = Self(0xffff_ff02);
    pub const NO_EXPORT_SUBCONFED: Self = Self(0xffff_ff03);

    const NAMES: [(Self, &str); 3] = [
        (Self::NO_EXPORT, "no-export"),
        (Self::NO_ADVERTISE, "no-advertise"),
        (Self::NO_EXPORT_SUBCONFED, "no-export-subconfed"),
    ];
}

impl fmt::Display for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMES.iter().find(|(named, _)| named == self) {
            Some((_, name)) => f.write_str(name),
            None => write!(f, "{}:{}", self.0 >> 16, self.0 as u16),
        }
    }
}

impl FromStr for Community {
    type Err = BadId;

    fn from_str(text: &str) -> Result<Self, BadId> {
        let half = |half: &str| half.parse::<u16>().ok().map(u32::from);
        let numbered =
            text.split_once(':').and_then(|(a, b)| Some(Self(half(a)? << 16 | half(b)?)));
        let named = Self::NAMES.iter().find(|(_, name)| *name == text).map(|(named, _)| *named);
        let reason = "write AS:NUMBER with both at most 65535, no-export or no-advertise";
        numbered.or(named).ok_or_else(|| BadId { text: text.into(), what: "community", reason })
    }
}

serialize_as_text!(Community);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum ExtendedCommunity {
    #[serde(serialize_with = "value_field")]
    RouteTarget(RouteTarget),
    Layer2Info(Layer2Info),
    #[serde(serialize_with = "value_field")]
    VplsId(VplsId),
    /// RFC 7796 section 6.2.
    ETree(ETree),
    /// RFC 6514 section 6. A number above 65535 is sent in the 4-octet form in any case.
    SourceAs {
        asn: u32,
        four_octet: bool,
    },
    /// RFC 6514 section 7.
    VrfRouteImport {
        address: Ipv4Addr,
        number: u16,
    },
    Other {
        #[serde(with = "hex")]
        value: [u8; 8],
    },
}

fn value_field<S: Serializer>(value: &impl Serialize, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map([("value", value)])
}

impl ExtendedCommunity {
    const LAYER2_INFO: [u8; 2] = [0x80, 0x0a];
    const E_TREE: [u8; 2] = [0x80, 0x0b];
    const SOURCE_AS2: [u8; 2] = [AS2, 0x09];
    const SOURCE_AS4: [u8; 2] = [AS4, 0x09];
    const VRF_ROUTE_IMPORT: [u8; 2] = [IPV4, 0x0b];

    /// Whether it may leave the AS (RFC 4360 section 6).
    pub fn is_transitive(&self) -> bool {
        !matches!(self, Self::Other { value } if value[0] & 0x40 != 0)
    }

    pub(super) fn read(list: &mut Reader) -> Result<Self, Reason> {
        let octets = list.array()?;
        let known = RouteTarget::from_octets(octets).map(Self::RouteTarget);
        if let Some(known) = known.or(VplsId::from_octets(octets).map(Self::VplsId)) {
            return Ok(known);
        }
        let mut value = Reader::new(&octets);
        Ok(match value.array()? {
            Self::LAYER2_INFO => Self::Layer2Info(Layer2Info::read(&mut value)?),
            Self::E_TREE => Self::ETree(read_e_tree(&mut value)?),
            Self::SOURCE_AS2 if octets.ends_with(&[0; 4]) => {
                Self::SourceAs { asn: value.u16()?.into(), four_octet: false }
            }
            Self::SOURCE_AS4 if octets.ends_with(&[0; 2]) => {
                Self::SourceAs { asn: value.u32()?, four_octet: true }
            }
            Self::VRF_ROUTE_IMPORT => {
                Self::VrfRouteImport { address: value.ipv4()?, number: value.u16()? }
            }
            _ => Self::Other { value: octets },
        })
    }

    pub(super) fn write<'w, 'a>(self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        match self {
            Self::RouteTarget(RouteTarget(value))
            | Self::VplsId(VplsId(value))
            | Self::Other { value } => out.bytes(&value),
            Self::Layer2Info(info) => info.write(out.bytes(&Self::LAYER2_INFO)),
            Self::ETree(ETree { leaf_only, can_map_vlans, root_vlan, leaf_vlan }) => {
                out.bytes(&Self::E_TREE).u16(root_vlan.get()).u16(leaf_vlan.get());
                out.u16(flag(leaf_only, ETree::P_BIT) | flag(can_map_vlans, ETree::V_BIT))
            }
            Self::SourceAs { asn, four_octet } => match u16::try_from(asn) {
                Ok(asn) if !four_octet => out.bytes(&Self::SOURCE_AS2).u16(asn).u32(0),
                _ => out.bytes(&Self::SOURCE_AS4).u32(asn).u16(0),
            },
            Self::VrfRouteImport { address, number } => {
                out.bytes(&Self::VRF_ROUTE_IMPORT).address(address).u16(number)
            }
        }
    }
}

fn read_e_tree(value: &mut Reader) -> Result<ETree, Reason> {
    // To pass the community over would make the peer's leaves roots, so the route has to go.
    let vlan = |field: u16| {
        VlanId::try_from(i64::from(field & VlanId::MASK))
            .map_err(|_| Reason("an E-Tree VLAN ID is reserved"))
    };
    let (root_vlan, leaf_vlan, flags) = (vlan(value.u16()?)?, vlan(value.u16()?)?, value.u16()?);
    let (leaf_only, can_map_vlans) = (flags & ETree::P_BIT != 0, flags & ETree::V_BIT != 0);
    Ok(ETree { leaf_only, can_map_vlans, root_vlan, leaf_vlan })
}

/// RFC 4761 section 3.2.4, RFC 8614, RFC 8395 section 2, and what BGP multihoming adds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct Layer2Info {
    pub encapsulation: u8,
    /// The C bit.
    pub control_word: bool,
    /// The S bit.
    pub sequenced: bool,
    /// The T and R bits.
    pub flow_label: FlowLabel,
    /// The D bit of multihoming: every attachment circuit of the site is down.
    pub down: bool,
    /// The F bit of multihoming: the sender is the site's forwarder. When it is cleared, the
    /// addresses learned from the sender are flushed.
    pub forwarder: bool,
    /// The bits that have no name, for a reflector to pass on.
    pub other_flags: u8,
    /// Some speakers send 0 for "do not check".
    pub mtu: u16,
    /// The VE preference of multihoming, or 0. RFC 4761 reserves the field.
    pub preference: u16,
}

impl Layer2Info {
    /// The encapsulation of VPLS.
    pub const VPLS: u8 = 19;

    const S: u8 = 0x01;
    const C: u8 = 0x02;
    const R: u8 = 0x04;
    const T: u8 = 0x08;
    const F: u8 = 0x20;
    const D: u8 = 0x80;
    const UNNAMED: u8 = 0x50;

    /// With no flag and no preference.
    pub fn vpls(mtu: u16) -> Self {
        Self::new(Self::VPLS, 0, mtu, 0)
    }

    fn new(encapsulation: u8, flags: u8, mtu: u16, preference: u16) -> Self {
        let has = |bit: u8| flags & bit != 0;
        Self {
            encapsulation,
            control_word: has(Self::C),
            sequenced: has(Self::S),
            flow_label: FlowLabel { transmit: has(Self::T), receive: has(Self::R) },
            down: has(Self::D),
            forwarder: has(Self::F),
            other_flags: flags & Self::UNNAMED,
            mtu,
            preference,
        }
    }

    fn read(value: &mut Reader) -> Result<Self, Reason> {
        Ok(Self::new(value.u8()?, value.u8()?, value.u16()?, value.u16()?))
    }

    fn write<'w, 'a>(self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        let flags = flag(self.control_word, Self::C)
            | flag(self.sequenced, Self::S)
            | flag(self.flow_label.transmit, Self::T)
            | flag(self.flow_label.receive, Self::R)
            | flag(self.down, Self::D)
            | flag(self.forwarder, Self::F)
            | self.other_flags & Self::UNNAMED;
        out.u8(self.encapsulation).u8(flags).u16(self.mtu).u16(self.preference)
    }
}

code_points! {
    /// RFC 5701 section 3, RFC 6515 section 5.
    Ipv6CommunityType(u16) {
        RouteTarget = 0x0002 "Route Target",
        VrfRouteImport = 0x000b "VRF Route Import",
    }
}

/// An IPv6 Address Specific Extended Community.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct Ipv6Community {
    #[serde(rename = "type")]
    pub kind: Ipv6CommunityType,
    pub address: Ipv6Addr,
    pub number: u16,
}

impl Ipv6Community {
    /// Whether it may leave the AS (RFC 5701 section 2).
    pub fn is_transitive(&self) -> bool {
        self.kind.code() & 0x4000 == 0
    }

    pub(super) fn read(list: &mut Reader) -> Result<Self, Reason> {
        let (kind, address) = (list.u16()?.into(), list.array::<16>()?.into());
        Ok(Self { kind, address, number: list.u16()? })
    }

    pub(super) fn write<'w, 'a>(self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        out.u16(self.kind.code()).address(self.address).u16(self.number)
    }
}
