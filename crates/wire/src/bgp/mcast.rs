//! The routes of MCAST-VPN (RFC 6514 section 4, RFC 6515, RFC 6625) and of MCAST-VPLS
//! (RFC 7117 section 9.2).

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr},
};

use serde::Serialize;

use super::{Reader, RouteDistinguisher, VeId, error::Reason, nlri::Refusal};
use crate::bytes::Writer;

const INTRA_AS_I_PMSI: u8 = 1;
const INTER_AS_I_PMSI: u8 = 2;
const S_PMSI: u8 = 3;
const LEAF: u8 = 4;
const SOURCE_ACTIVE: u8 = 5;
const SHARED_TREE_JOIN: u8 = 6;
const SOURCE_TREE_JOIN: u8 = 7;

const UNKNOWN_TYPE: Refusal = Refusal::Skip("its route type is unknown");
const UNKNOWN_KEY: Refusal = Refusal::Skip("its route key is of an unknown form");

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct IntraAsIPmsi {
    pub rd: RouteDistinguisher,
    pub originator: IpAddr,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct InterAsIPmsi {
    pub rd: RouteDistinguisher,
    pub source_as: u32,
}

/// An S-PMSI A-D route, which is the same in both families. None is a wildcard.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct SPmsi {
    pub rd: RouteDistinguisher,
    pub source: Option<IpAddr>,
    pub group: Option<IpAddr>,
    pub originator: IpAddr,
}

/// A C-multicast route.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Join {
    pub rd: RouteDistinguisher,
    pub source_as: u32,
    /// In a Shared Tree Join, the RP.
    pub source: IpAddr,
    pub group: IpAddr,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum McastVpn {
    IntraAsIPmsi(IntraAsIPmsi),
    InterAsIPmsi(InterAsIPmsi),
    SPmsi(SPmsi),
    Leaf { key: McastVpnKey, originator: IpAddr },
    SourceActive { rd: RouteDistinguisher, source: IpAddr, group: IpAddr },
    SharedTreeJoin(Join),
    SourceTreeJoin(Join),
}

/// The MCAST-VPN route that a Leaf A-D route answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(into = "McastVpn")]
pub enum McastVpnKey {
    IntraAsIPmsi(IntraAsIPmsi),
    InterAsIPmsi(InterAsIPmsi),
    SPmsi(SPmsi),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum McastVpls {
    SPmsi(SPmsi),
    Leaf { key: McastVplsKey, originator: IpAddr },
}

/// The route that an MCAST-VPLS Leaf A-D route answers.
///
/// RFC 7117 section 7.2.2.2 gives `<RD, VE-ID>` no framing. It is sent bare, and told from an
/// S-PMSI route by its first octet, and its two sizes by the length of the whole.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum McastVplsKey {
    SPmsi(SPmsi),
    LabelBlock { rd: RouteDistinguisher, ve_id: VeId },
    AutoDiscovery { rd: RouteDistinguisher, pe: Ipv4Addr },
}

/// A customer's address behind its length in bits. `ipv4` is its family, where the AFI has one.
fn read_address(body: &mut Reader, ipv4: Option<bool>) -> Result<Option<IpAddr>, Refusal> {
    let address = match body.u8()? {
        0 => return Ok(None),
        bits @ (32 | 128) => body.take((bits / 8).into())?.last_address()?,
        _ => return Err(Refusal::Skip("its source or group is neither an address nor a wildcard")),
    };
    match ipv4.is_none_or(|ipv4| ipv4 == address.is_ipv4()) {
        true => Ok(Some(address)),
        false => Err(Reason("a source or group does not suit the AFI").into()),
    }
}

fn write_flow<'w, 'a>(out: &'w mut Writer<'a>, flow: [Option<IpAddr>; 2]) -> &'w mut Writer<'a> {
    out.each(flow, |out, address| match address {
        None => out.u8(0),
        Some(address) => out.u8(if address.is_ipv4() { 32 } else { 128 }).address(address),
    })
}

/// RFC 4607 section 1.
fn is_source_specific(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => matches!(group.segments(), [0xff30..=0xff3f, 0, ..]),
    }
}

impl SPmsi {
    fn read(body: &mut Reader, ipv4: Option<bool>) -> Result<Self, Refusal> {
        let (rd, source) = (RouteDistinguisher::read(body)?, read_address(body, ipv4)?);
        let group = read_address(body, ipv4)?;
        if source.zip(group).is_some_and(|(source, group)| source.is_ipv4() != group.is_ipv4()) {
            return Err(Refusal::Skip("its source and group are of different families"));
        }
        Ok(Self { rd, source, group, originator: body.last_address()? })
    }

    fn write<'w, 'a>(self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        out.u8(S_PMSI).sized8(|out| {
            write_flow(out.bytes(&self.rd.0), [self.source, self.group]).address(self.originator)
        })
    }
}

impl From<McastVpnKey> for McastVpn {
    fn from(key: McastVpnKey) -> Self {
        match key {
            McastVpnKey::IntraAsIPmsi(route) => Self::IntraAsIPmsi(route),
            McastVpnKey::InterAsIPmsi(route) => Self::InterAsIPmsi(route),
            McastVpnKey::SPmsi(route) => Self::SPmsi(route),
        }
    }
}

impl McastVpnKey {
    fn read(kind: u8, body: &mut Reader, ipv4: bool) -> Result<Self, Refusal> {
        if kind == S_PMSI {
            return SPmsi::read(body, Some(ipv4)).map(Self::SPmsi);
        }
        let rd = RouteDistinguisher::read(body)?;
        Ok(match kind {
            INTRA_AS_I_PMSI => {
                Self::IntraAsIPmsi(IntraAsIPmsi { rd, originator: body.last_address()? })
            }
            _ => {
                let source_as = Reader::new(body.rest()).whole(Reader::u32)?;
                Self::InterAsIPmsi(InterAsIPmsi { rd, source_as })
            }
        })
    }
}

impl McastVpn {
    /// The Originating Router's IP Address, in the types that have one.
    pub fn originator(&self) -> Option<IpAddr> {
        match *self {
            Self::IntraAsIPmsi(IntraAsIPmsi { originator, .. })
            | Self::SPmsi(SPmsi { originator, .. })
            | Self::Leaf { originator, .. } => Some(originator),
            _ => None,
        }
    }

    pub(super) fn read(kind: u8, body: &mut Reader, ipv4: bool) -> Result<Self, Refusal> {
        let address = |body: &mut Reader| {
            read_address(body, Some(ipv4))?.ok_or(Refusal::Skip("its route type has no wildcards"))
        };
        let join = |body: &mut Reader| {
            let (rd, source_as) = (RouteDistinguisher::read(body)?, body.u32()?);
            Ok::<_, Refusal>(Join { rd, source_as, source: address(body)?, group: address(body)? })
        };
        Ok(match kind {
            INTRA_AS_I_PMSI..=S_PMSI => McastVpnKey::read(kind, body, ipv4)?.into(),
            LEAF => {
                let kind @ INTRA_AS_I_PMSI..=S_PMSI = body.u8()? else { return Err(UNKNOWN_KEY) };
                let key = McastVpnKey::read(kind, &mut body.sized8()?, ipv4)?;
                Self::Leaf { key, originator: body.last_address()? }
            }
            SOURCE_ACTIVE => {
                let rd = RouteDistinguisher::read(body)?;
                let (source, group) = (address(body)?, address(body)?);
                // RFC 6514 section 4.5.
                if is_source_specific(group) {
                    return Err(Refusal::Skip("it is a Source Active route for an SSM group"));
                }
                Self::SourceActive { rd, source, group }
            }
            SHARED_TREE_JOIN => Self::SharedTreeJoin(join(body)?),
            SOURCE_TREE_JOIN => Self::SourceTreeJoin(join(body)?),
            _ => return Err(UNKNOWN_TYPE),
        })
    }

    pub(super) fn write<'w, 'a>(self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        match self {
            Self::IntraAsIPmsi(IntraAsIPmsi { rd, originator }) => {
                out.u8(INTRA_AS_I_PMSI).sized8(|out| out.bytes(&rd.0).address(originator))
            }
            Self::InterAsIPmsi(InterAsIPmsi { rd, source_as }) => {
                out.u8(INTER_AS_I_PMSI).sized8(|out| out.bytes(&rd.0).u32(source_as))
            }
            Self::SPmsi(route) => route.write(out),
            Self::Leaf { key, originator } => {
                out.u8(LEAF).sized8(|out| Self::from(key).write(out).address(originator))
            }
            Self::SourceActive { rd, source, group } => out
                .u8(SOURCE_ACTIVE)
                .sized8(|out| write_flow(out.bytes(&rd.0), [source, group].map(Some))),
            Self::SharedTreeJoin(join) => join.write(out.u8(SHARED_TREE_JOIN)),
            Self::SourceTreeJoin(join) => join.write(out.u8(SOURCE_TREE_JOIN)),
        }
    }
}

impl Join {
    fn write<'w, 'a>(self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        let Self { rd, source_as, source, group } = self;
        out.sized8(|out| write_flow(out.bytes(&rd.0).u32(source_as), [source, group].map(Some)))
    }
}

impl McastVpls {
    pub fn originator(&self) -> IpAddr {
        let (Self::SPmsi(SPmsi { originator, .. }) | Self::Leaf { originator, .. }) = *self;
        originator
    }

    pub(super) fn read(kind: u8, body: &mut Reader) -> Result<Self, Refusal> {
        let rd = RouteDistinguisher::read;
        let key = match (kind, body.0.first(), body.0.len()) {
            (S_PMSI, ..) => return SPmsi::read(body, None).map(Self::SPmsi),
            (LEAF, Some(&S_PMSI), _) => {
                body.u8()?;
                McastVplsKey::SPmsi(SPmsi::read(&mut body.sized8()?, None)?)
            }
            (LEAF, _, 14 | 26) => {
                McastVplsKey::LabelBlock { rd: rd(body)?, ve_id: VeId(body.u16()?) }
            }
            (LEAF, _, 16 | 28) => McastVplsKey::AutoDiscovery { rd: rd(body)?, pe: body.ipv4()? },
            (LEAF, ..) => return Err(UNKNOWN_KEY),
            _ => return Err(UNKNOWN_TYPE),
        };
        Ok(Self::Leaf { key, originator: body.last_address()? })
    }

    pub(super) fn write<'w, 'a>(self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        match self {
            Self::SPmsi(route) => route.write(out),
            Self::Leaf { key, originator } => out.u8(LEAF).sized8(|out| {
                match key {
                    McastVplsKey::SPmsi(route) => route.write(out),
                    McastVplsKey::LabelBlock { rd, ve_id } => out.bytes(&rd.0).u16(ve_id.0),
                    McastVplsKey::AutoDiscovery { rd, pe } => out.bytes(&rd.0).address(pe),
                }
                .address(originator)
            }),
        }
    }
}

impl fmt::Display for SPmsi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [source, group] = [self.source, self.group]
            .map(|address| address.map_or("*".into(), |address| address.to_string()));
        write!(f, "S-PMSI {} ({source}, {group}) from {}", self.rd, self.originator)
    }
}

impl fmt::Display for Join {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} AS {} ({}, {})", self.rd, self.source_as, self.source, self.group)
    }
}

impl fmt::Display for McastVpn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::IntraAsIPmsi(IntraAsIPmsi { rd, originator }) => {
                write!(f, "Intra-AS I-PMSI {rd} from {originator}")
            }
            Self::InterAsIPmsi(InterAsIPmsi { rd, source_as }) => {
                write!(f, "Inter-AS I-PMSI {rd} from AS {source_as}")
            }
            Self::SPmsi(route) => route.fmt(f),
            Self::Leaf { key, originator } => write!(f, "Leaf {originator} of {}", Self::from(key)),
            Self::SourceActive { rd, source, group } => {
                write!(f, "Source Active {rd} ({source}, {group})")
            }
            Self::SharedTreeJoin(join) => write!(f, "Shared Tree Join {join}"),
            Self::SourceTreeJoin(join) => write!(f, "Source Tree Join {join}"),
        }
    }
}

impl fmt::Display for McastVpls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Self::Leaf { originator, .. } = self {
            write!(f, "Leaf {originator} of ")?;
        }
        match self {
            Self::SPmsi(route) | Self::Leaf { key: McastVplsKey::SPmsi(route), .. } => route.fmt(f),
            Self::Leaf { key: McastVplsKey::LabelBlock { rd, ve_id }, .. } => {
                write!(f, "{rd} VE {ve_id}")
            }
            Self::Leaf { key: McastVplsKey::AutoDiscovery { rd, pe }, .. } => {
                write!(f, "{rd} PE {pe}")
            }
        }
    }
}
