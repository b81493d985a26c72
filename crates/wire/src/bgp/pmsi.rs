//! The PMSI Tunnel and PE Distinguisher Labels attributes (RFC 6514 sections 5 and 8).

use std::net::IpAddr;

use serde::Serialize;

use super::{P2mpFec, Reader, error::Reason};
use crate::{
    Label,
    bytes::{self, Writer, flag},
};

/// A field of three octets: the label in its high 20 bits, and the four bits below.
pub(super) fn read_label(value: &mut Reader) -> Result<(Label, u8), Reason> {
    let [a, b, c] = value.array()?;
    let label = Label::try_from(i64::from(u32::from_be_bytes([0, a, b, c]) >> 4));
    Ok((label.map_err(|_| Reason("a label is too large"))?, c & 0x0f))
}

pub(super) fn label_field(label: u32, low_bits: u8) -> [u8; 3] {
    let [_, a, b, c] = (label << 4).to_be_bytes();
    [a, b, c | low_bits & 0x0f]
}

/// The PMSI Tunnel attribute.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
pub struct Pmsi {
    /// The L flag.
    pub leaf_information_required: bool,
    /// The other flags, for a reflector to pass on.
    pub other_flags: u8,
    pub label: Option<Label>,
    /// The four bits below the label, for a reflector to pass on. EVPN puts a VNI in all 24.
    pub label_low_bits: u8,
    pub tunnel: Tunnel,
}

impl Pmsi {
    const L_FLAG: u8 = 0x01;
    /// RFC 7902 section 2.
    pub(super) const EXTENSION_FLAG: u8 = 0x40;

    /// With no flag.
    pub fn new(tunnel: Tunnel, label: Option<Label>) -> Self {
        Self { leaf_information_required: false, other_flags: 0, label, label_low_bits: 0, tunnel }
    }

    pub(super) fn read(value: &mut Reader) -> Result<Self, Reason> {
        let (flags, code, (label, label_low_bits)) = (value.u8()?, value.u8()?, read_label(value)?);
        Ok(Self {
            leaf_information_required: flags & Self::L_FLAG != 0,
            other_flags: flags & !Self::L_FLAG,
            label: (label.get() != 0).then_some(label),
            label_low_bits,
            tunnel: Tunnel::read(code, value)?,
        })
    }

    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        let flags = flag(self.leaf_information_required, Self::L_FLAG) | self.other_flags;
        let label = label_field(self.label.map_or(0, Label::get), self.label_low_bits);
        self.tunnel.write(out.u8(flags).u8(self.tunnel.code()).bytes(&label))
    }
}

/// A Tunnel Type and its Tunnel Identifier.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Tunnel {
    /// For explicit tracking alone.
    #[serde(rename = "none")]
    NoInformation,
    /// The fields come in the order of the SESSION object (RFC 4875 section 19.1), as other
    /// speakers send them, and not in the order that RFC 6514 lists them in.
    RsvpTe {
        p2mp_id: u32,
        tunnel_id: u16,
        extended_tunnel_id: IpAddr,
    },
    Mldp(P2mpFec),
    PimSsm(PimTree),
    PimSm(PimTree),
    BidirPim(PimTree),
    IngressReplication {
        endpoint: IpAddr,
    },
    MldpMp2mp {
        /// Which of the two MP2MP elements names it (RFC 6388 section 3.2).
        upstream: bool,
        #[serde(flatten)]
        fec: P2mpFec,
    },
    /// The Transport Tunnel of RFC 7524, or any type on routes that are not decoded.
    Other {
        code: u8,
        #[serde(with = "hex")]
        identifier: Vec<u8>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct PimTree {
    pub sender: IpAddr,
    pub group: IpAddr,
}

impl Tunnel {
    /// The Transport Tunnel.
    pub(super) const LAST_DEFINED: u8 = 8;

    const P2MP_FEC: u8 = 6;
    const MP2MP_UP_FEC: u8 = 7;
    const MP2MP_DOWN_FEC: u8 = 8;

    /// The Tunnel Type.
    pub fn code(&self) -> u8 {
        match self {
            Self::NoInformation => 0,
            Self::RsvpTe { .. } => 1,
            Self::Mldp(_) => 2,
            Self::PimSsm(_) => 3,
            Self::PimSm(_) => 4,
            Self::BidirPim(_) => 5,
            Self::IngressReplication { .. } => 6,
            Self::MldpMp2mp { .. } => 7,
            Self::Other { code, .. } => *code,
        }
    }

    /// The router that the identifier names: the root, the sender or the endpoint.
    pub fn address(&self) -> Option<IpAddr> {
        match self {
            Self::RsvpTe { extended_tunnel_id, .. } => Some(*extended_tunnel_id),
            Self::Mldp(fec) | Self::MldpMp2mp { fec, .. } => Some(fec.root),
            Self::PimSsm(tree) | Self::PimSm(tree) | Self::BidirPim(tree) => Some(tree.sender),
            Self::IngressReplication { endpoint } => Some(*endpoint),
            Self::NoInformation | Self::Other { .. } => None,
        }
    }

    fn read(code: u8, id: &mut Reader) -> Result<Self, Reason> {
        let pim = |id: &mut Reader| {
            let sender = id.take(id.0.len() / 2)?.last_address()?;
            Ok::<_, Reason>(PimTree { sender, group: id.last_address()? })
        };
        let fec = |id: &mut Reader| {
            let fec = bytes::Reader::new(id.rest()).whole(P2mpFec::read);
            fec.map_err(|_| Reason("the mLDP FEC element is malformed"))
        };
        Ok(match code {
            0 => Self::NoInformation,
            1 => {
                let (p2mp_id, _reserved, tunnel_id) = (id.u32()?, id.u16()?, id.u16()?);
                Self::RsvpTe { p2mp_id, tunnel_id, extended_tunnel_id: id.last_address()? }
            }
            2 | 7 => match (code, id.u8()?) {
                (2, Self::P2MP_FEC) => Self::Mldp(fec(id)?),
                (7, element @ (Self::MP2MP_UP_FEC | Self::MP2MP_DOWN_FEC)) => {
                    Self::MldpMp2mp { upstream: element == Self::MP2MP_UP_FEC, fec: fec(id)? }
                }
                _ => return Err(Reason("the FEC element does not suit the tunnel type")),
            },
            3 => Self::PimSsm(pim(id)?),
            4 => Self::PimSm(pim(id)?),
            5 => Self::BidirPim(pim(id)?),
            6 => Self::IngressReplication { endpoint: id.last_address()? },
            _ => Self::Other { code, identifier: id.rest().to_vec() },
        })
    }

    fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        match self {
            Self::NoInformation => out,
            Self::RsvpTe { p2mp_id, tunnel_id, extended_tunnel_id } => {
                out.u32(*p2mp_id).u16(0).u16(*tunnel_id).address(*extended_tunnel_id)
            }
            Self::Mldp(fec) => fec.write(out.u8(Self::P2MP_FEC)),
            Self::PimSsm(tree) | Self::PimSm(tree) | Self::BidirPim(tree) => {
                out.address(tree.sender).address(tree.group)
            }
            Self::IngressReplication { endpoint } => out.address(*endpoint),
            Self::MldpMp2mp { upstream: true, fec } => fec.write(out.u8(Self::MP2MP_UP_FEC)),
            Self::MldpMp2mp { upstream: false, fec } => fec.write(out.u8(Self::MP2MP_DOWN_FEC)),
            Self::Other { identifier, .. } => out.bytes(identifier),
        }
    }
}

/// An entry of the PE Distinguisher Labels attribute.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct PeLabel {
    /// Of the same family as the route's originator.
    pub address: IpAddr,
    pub label: Label,
}

impl PeLabel {
    pub(super) const IPV4_LEN: usize = 7;

    pub(super) fn read(list: &mut Reader, ipv4: bool) -> Result<Self, Reason> {
        let address = list.take(if ipv4 { 4 } else { 16 })?.last_address()?;
        if address.is_multicast() || address.is_unspecified() || address == IpAddr::from([255; 4]) {
            return Err(Reason("a PE address is not unicast"));
        }
        Ok(Self { address, label: read_label(list)?.0 })
    }

    pub(super) fn write<'w, 'a>(self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        out.address(self.address).bytes(&label_field(self.label.get(), 0))
    }
}
