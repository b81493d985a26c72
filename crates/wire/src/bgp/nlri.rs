//! Routes: those of VPLS and of route target constraint. Those of multicast are in `mcast`.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr},
};

use serde::{Serialize, Serializer, ser::SerializeStruct};

use super::{
    Family, LabelledPrefix, McastVpls, McastVpn, Reader, RouteDistinguisher, RouteTarget, VeId,
    error::Reason,
    pmsi::{label_field, read_label},
};
use crate::{Label, OutOfRange, bytes::Writer};

/// A route of one of [`Family::KNOWN`]. The large kinds are boxed, to keep the common ones small.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(untagged)]
pub enum Nlri {
    Membership(Membership),
    LabelBlock(LabelBlock),
    AutoDiscovery(AutoDiscovery),
    McastVpls(Box<McastVpls>),
    McastVpnIpv4(Box<McastVpn>),
    McastVpnIpv6(Box<McastVpn>),
    Labelled(LabelledPrefix),
}

const _: () = assert!(size_of::<Nlri>() <= 24);

/// What a RIB holds a route under: a later route with the same key replaces or withdraws it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NlriKey(Nlri);

impl NlriKey {
    /// A label block's size and base, and a prefix's label, mean nothing here.
    pub fn route(&self) -> &Nlri {
        &self.0
    }

    pub fn family(&self) -> Family {
        self.0.family()
    }
}

/// A route that is passed over, at no cost to the others (RFC 7606 section 5.4).
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Skipped {
    pub family: Family,
    pub reason: &'static str,
    #[serde(with = "hex")]
    pub nlri: Vec<u8>,
}

/// Why a route is not taken.
pub(super) enum Refusal {
    Skip(&'static str),
    Malformed(Reason),
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self::Malformed(reason)
    }
}

impl Nlri {
    pub fn family(&self) -> Family {
        match self {
            Self::Membership(_) => Family::RouteTarget,
            Self::LabelBlock(_) | Self::AutoDiscovery(_) => Family::Vpls,
            Self::McastVpls(_) => Family::McastVpls,
            Self::McastVpnIpv4(_) => Family::McastVpnIpv4,
            Self::McastVpnIpv6(_) => Family::McastVpnIpv6,
            Self::Labelled(_) => Family::Labelled,
        }
    }

    /// The whole route, except for its labels (RFC 4761 section 3.5, RFC 8277 section 2.5).
    pub fn key(&self) -> NlriKey {
        NlriKey(match self {
            Self::LabelBlock(block) => {
                Self::LabelBlock(LabelBlock { size: 0, base: Label::MAX, ..*block })
            }
            Self::Labelled(route) => Self::Labelled(route.with_label(Label::MAX)),
            other => other.clone(),
        })
    }

    /// The Originating Router's IP Address, in the routes that have one.
    pub fn originator(&self) -> Option<IpAddr> {
        match self {
            Self::McastVpls(route) => Some(route.originator()),
            Self::McastVpnIpv4(route) | Self::McastVpnIpv6(route) => route.originator(),
            _ => None,
        }
    }

    pub(super) fn read_all(
        family: Family,
        list: &mut Reader,
        skipped: &mut Vec<Skipped>,
    ) -> Result<Vec<Self>, Reason> {
        let mut routes = Vec::new();
        while !list.is_empty() {
            let start = list.0;
            match Self::read(family, list) {
                Ok(route) => routes.push(route),
                Err(Refusal::Skip(reason)) => {
                    let nlri = start[..start.len() - list.0.len()].to_vec();
                    skipped.push(Skipped { family, reason, nlri });
                }
                Err(Refusal::Malformed(reason)) => return Err(reason),
            }
        }
        Ok(routes)
    }

    fn read(family: Family, list: &mut Reader) -> Result<Self, Refusal> {
        match family {
            Family::RouteTarget => return Ok(Self::Membership(Membership::read(list)?)),
            Family::Vpls => return Self::read_vpls(&mut list.sized16()?),
            Family::Labelled => return LabelledPrefix::read(list).map(Self::Labelled),
            _ => {}
        }
        let (kind, body) = (list.u8()?, &mut list.sized8()?);
        let route = match family {
            Family::McastVpnIpv4 => Self::McastVpnIpv4(McastVpn::read(kind, body, true)?.into()),
            Family::McastVpnIpv6 => Self::McastVpnIpv6(McastVpn::read(kind, body, false)?.into()),
            _ => Self::McastVpls(McastVpls::read(kind, body)?.into()),
        };
        if body.is_empty() { Ok(route) } else { Err(Reason("a route is too long").into()) }
    }

    /// The length tells the two forms apart (RFC 6074 section 7).
    fn read_vpls(body: &mut Reader) -> Result<Self, Refusal> {
        let (len, rd) = (body.0.len(), RouteDistinguisher::read(body)?);
        match len {
            ..=12 => Ok(Self::AutoDiscovery(AutoDiscovery { rd, pe: body.ipv4()? })),
            17 => {
                let (ve_id, offset, size) = (VeId(body.u16()?), body.u16()?, body.u16()?);
                let base = read_label(body)?.0;
                Ok(Self::LabelBlock(LabelBlock { rd, ve_id, offset, size, base }))
            }
            // The point-to-point L2VPNs of RFC 6624 share the family, and have longer routes.
            _ => Err(Refusal::Skip("its length is neither 12 nor 17")),
        }
    }

    pub(super) fn write<'w, 'a>(
        &self,
        out: &'w mut Writer<'a>,
        is_withdrawn: bool,
    ) -> &'w mut Writer<'a> {
        match self {
            Self::Labelled(route) => route.write(out, is_withdrawn),
            Self::Membership(membership) => membership.write(out),
            Self::LabelBlock(block) => out.sized16(|out| {
                out.bytes(&block.rd.0).u16(block.ve_id.0).u16(block.offset).u16(block.size);
                // Other speakers expect the bottom-of-stack bit, although RFC 4761 has none.
                out.bytes(&label_field(block.base.get(), 1))
            }),
            Self::AutoDiscovery(route) => {
                out.sized16(|out| out.bytes(&route.rd.0).address(route.pe))
            }
            Self::McastVpls(route) => route.write(out),
            Self::McastVpnIpv4(route) | Self::McastVpnIpv6(route) => route.write(out),
        }
    }
}

impl From<McastVpls> for Nlri {
    fn from(route: McastVpls) -> Self {
        Self::McastVpls(route.into())
    }
}

impl fmt::Display for Nlri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Membership(membership) => membership.fmt(f),
            Self::Labelled(route) => route.fmt(f),
            Self::LabelBlock(LabelBlock { rd, ve_id, offset, size, base }) => {
                write!(f, "{rd} VE {ve_id} offset {offset} size {size} base {base}")
            }
            Self::AutoDiscovery(AutoDiscovery { rd, pe }) => write!(f, "{rd} PE {pe}"),
            Self::McastVpls(route) => route.fmt(f),
            Self::McastVpnIpv4(route) | Self::McastVpnIpv6(route) => route.fmt(f),
        }
    }
}

/// The labels on which a VE receives from `size` others (RFC 4761 section 3.2.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(tag = "type", rename = "label-block")]
pub struct LabelBlock {
    pub rd: RouteDistinguisher,
    pub ve_id: VeId,
    /// The first VE ID that the block serves.
    pub offset: u16,
    pub size: u16,
    pub base: Label,
}

impl LabelBlock {
    /// The label that `sender` sends with (RFC 4761 section 3.2.3). None if the block does not
    /// serve it, or would give it a label that is reserved or too large.
    pub fn label_for(&self, sender: VeId) -> Option<Label> {
        let index = sender.0.checked_sub(self.offset).filter(|index| *index < self.size)?;
        Label::unreserved(i64::from(self.base.get()) + i64::from(index)).ok()
    }
}

/// A member of a VPLS whose pseudowires LDP signals (RFC 6074 section 3.2.2.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(tag = "type", rename = "auto-discovery")]
pub struct AutoDiscovery {
    pub rd: RouteDistinguisher,
    pub pe: Ipv4Addr,
}

/// A wish for the routes whose targets start with some bits (RFC 4684 section 4).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Membership {
    origin_as: u32,
    /// Zero beyond `length`.
    target: [u8; 8],
    length: u8,
}

impl Membership {
    /// The wish for every route.
    pub const DEFAULT: Self = Self { origin_as: 0, target: [0; 8], length: 0 };

    const AS_BITS: u8 = 32;
    const MAX_BITS: u8 = 96;

    pub fn exact(origin_as: u32, target: RouteTarget) -> Self {
        Self { origin_as, target: target.0, length: Self::MAX_BITS }
    }

    /// `length` counts the 32 bits of the AS too.
    pub fn prefix(origin_as: u32, target: [u8; 8], length: u8) -> Result<Self, OutOfRange> {
        let (min, max) = (Self::AS_BITS.into(), Self::MAX_BITS.into());
        OutOfRange::check("prefix length", length.into(), min, max)?;
        Ok(Self { origin_as, target: Self::masked(target, length), length })
    }

    /// None in the default.
    pub fn origin_as(&self) -> Option<u32> {
        (self.length > 0).then_some(self.origin_as)
    }

    pub fn length(&self) -> u8 {
        self.length
    }

    /// The target, if it asks for exactly one.
    pub fn route_target(&self) -> Option<RouteTarget> {
        RouteTarget::from_octets(self.target).filter(|_| self.length == Self::MAX_BITS)
    }

    pub fn covers(&self, target: RouteTarget) -> bool {
        Self::masked(target.0, self.length) == self.target
    }

    fn masked(target: [u8; 8], length: u8) -> [u8; 8] {
        let mask = u64::MAX.checked_shl((Self::MAX_BITS - length).into()).unwrap_or(0);
        (u64::from_be_bytes(target) & mask).to_be_bytes()
    }

    /// The octets of the target that `length` reaches into.
    fn target_prefix(&self) -> &[u8] {
        &self.target[..self.length.saturating_sub(Self::AS_BITS).div_ceil(8).into()]
    }

    fn read(list: &mut Reader) -> Result<Self, Reason> {
        let length @ 1.. = list.u8()? else { return Ok(Self::DEFAULT) };
        let mut padded = [0; 32];
        let octets = list.take(length.div_ceil(8).into())?.0;
        padded[..octets.len()].copy_from_slice(octets);
        let mut prefix = Reader::new(&padded);
        Self::prefix(prefix.u32()?, prefix.array()?, length)
            .map_err(|_| Reason("a prefix length is neither 0 nor 32 to 96"))
    }

    fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        out.u8(self.length).each(self.origin_as(), Writer::u32).bytes(self.target_prefix())
    }
}

impl fmt::Display for Membership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.origin_as(), self.route_target()) {
            (None, _) => f.write_str("any target"),
            (Some(asn), Some(target)) => write!(f, "target {target} from AS {asn}"),
            (Some(asn), None) => {
                write!(f, "targets 0x{}/{} from AS {asn}", hex::encode(self.target), self.length)
            }
        }
    }
}

impl Serialize for Membership {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let target = self.route_target();
        let inexact = target.is_none() && !self.target_prefix().is_empty();
        let mut fields = serializer.serialize_struct("Membership", 5)?;
        fields.serialize_field("type", "membership")?;
        fields.serialize_field("length", &self.length)?;
        fields.serialize_field("origin_as", &self.origin_as())?;
        fields.serialize_field("route_target", &target)?;
        fields.serialize_field("prefix", &inexact.then(|| hex::encode(self.target_prefix())))?;
        fields.end()
    }
}
