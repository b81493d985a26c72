//! The FEC elements and the status of pseudowires (RFC 8077 section 6, RFC 8338 section 3.2).

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr},
    ops::BitOr,
};

use serde::Serialize;

use super::{
    Error, Family, Fec, FecType, InterfaceParameters, P2mpFec, PwType,
    bytes::{Reader, Writer, flag},
};

const C_BIT: u16 = 0x8000;

pub(super) fn type_field(control_word: bool, pw_type: PwType) -> u16 {
    flag(control_word, C_BIT) | pw_type.code() & !C_BIT
}

pub(super) fn read_type_field(value: &mut Reader) -> Result<(bool, PwType), Error> {
    value.u16().map(|field| (field & C_BIT != 0, (field & !C_BIT).into()))
}

/// Reads a pseudowire's element from behind its type.
pub(super) fn read<'a>(
    element: FecType,
    value: &mut Reader<'a>,
    nested: &mut Vec<Reader<'a>>,
) -> Result<Fec, Error> {
    let (control_word, pw_type) = read_type_field(value)?;
    let info_len = value.u8()?.into();
    if element == FecType::PwId {
        let group_id = value.u32()?;
        if info_len == 0 {
            return Ok(Fec::PwIdGroup { control_word, pw_type, group_id });
        }
        let mut info = value.take(info_len)?;
        let (pw_id, interface) = (info.u32()?, InterfaceParameters::read(&mut info)?);
        return Ok(Fec::PwId(PwIdFec { control_word, pw_type, group_id, pw_id, interface }));
    }
    if info_len == 0 {
        return Ok(Fec::PwGroup { element, control_word, pw_type });
    }
    value.take(info_len)?.whole(|info| {
        let (agi, saii) = (Agi::read(info)?, Aii::read(info)?);
        Ok(match element {
            FecType::GeneralizedPwId => {
                let taii = Aii::read(info)?;
                Fec::GeneralizedPwId(GeneralizedFec { control_word, pw_type, agi, saii, taii })
            }
            FecType::P2mpPw => {
                let tunnel = PmsiTunnel::read(info)?;
                nested.push(Reader::new(info.rest()));
                Fec::P2mpPw(P2mpPwFec { control_word, pw_type, agi, saii, tunnel })
            }
            _ => Fec::P2pPw(P2pPwFec { control_word, pw_type, agi, saii }),
        })
    })
}

/// The PWid FEC element (RFC 8077 section 6.1).
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
pub struct PwIdFec {
    pub control_word: bool,
    pub pw_type: PwType,
    pub group_id: u32,
    pub pw_id: u32,
    /// To be left empty except in a Label Mapping (RFC 8077 sections 6.3.2 and 6.5).
    pub interface: InterfaceParameters,
}

impl PwIdFec {
    /// An element in group 0, without interface parameters.
    pub fn new(pw_id: u32, pw_type: PwType, control_word: bool) -> Self {
        Self { control_word, pw_type, group_id: 0, pw_id, interface: Default::default() }
    }

    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        // The length comes before the Group ID, but does not count it.
        out.u16(type_field(self.control_word, self.pw_type))
            .sized::<1>(-4, |out| self.interface.write(out.u32(self.group_id).u32(self.pw_id)))
    }
}

/// The Generalized PWid FEC element (RFC 8077 section 6.2.2).
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
pub struct GeneralizedFec {
    pub control_word: bool,
    pub pw_type: PwType,
    pub agi: Agi,
    pub saii: Aii,
    pub taii: Aii,
}

impl GeneralizedFec {
    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        out.u16(type_field(self.control_word, self.pw_type))
            .sized8(|out| self.taii.write(self.saii.write(self.agi.write(out))))
    }
}

/// The P2MP PW Upstream FEC element (RFC 8338 section 3.2.1).
///
/// The RFC puts the Interface Parameters and PW Group ID TLVs beside the FEC TLV in section 3, and
/// inside the element in figure 2. Both decode to [`Parameters`](super::Parameters), and they
/// are sent beside it.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
pub struct P2mpPwFec {
    pub control_word: bool,
    pub pw_type: PwType,
    pub agi: Agi,
    pub saii: Aii,
    pub tunnel: PmsiTunnel,
}

impl P2mpPwFec {
    /// The element by which a leaf names this pseudowire in its status (RFC 8338 section 5).
    pub fn downstream(&self) -> P2pPwFec {
        let Self { control_word, pw_type, agi, saii, .. } = self.clone();
        P2pPwFec { control_word, pw_type, agi, saii }
    }

    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        out.u16(type_field(self.control_word, self.pw_type))
            .sized8(|out| self.tunnel.write(self.saii.write(self.agi.write(out))))
    }
}

/// The P2P PW Downstream FEC element (RFC 8338 section 3.2.2).
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
pub struct P2pPwFec {
    pub control_word: bool,
    pub pw_type: PwType,
    pub agi: Agi,
    pub saii: Aii,
}

impl P2pPwFec {
    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        out.u16(type_field(self.control_word, self.pw_type))
            .sized8(|out| self.saii.write(self.agi.write(out)))
    }
}

/// An Attachment Group Identifier.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Agi {
    /// Type 0 and no value.
    Null,
    /// Type 1: in VPLS, the VPLS-id (RFC 6074 section 3.2.3).
    VplsId {
        #[serde(with = "hex")]
        value: [u8; 8],
    },
    Other {
        code: u8,
        #[serde(with = "hex")]
        value: Vec<u8>,
    },
}

impl Agi {
    /// Whether it has no value, whatever its type (RFC 8077 section 6.2.2).
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null) || matches!(self, Self::Other { value, .. } if value.is_empty())
    }

    fn read(info: &mut Reader) -> Result<Self, Error> {
        let (code, mut value) = (info.u8()?, info.sized8()?);
        Ok(match (code, value.0.len()) {
            (0, 0) => Self::Null,
            (1, 8) => Self::VplsId { value: value.array()? },
            _ => Self::Other { code, value: value.0.to_vec() },
        })
    }

    fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        match self {
            Self::Null => out.u16(0),
            Self::VplsId { value } => out.u8(1).sized8(|out| out.bytes(value)),
            Self::Other { code, value } => out.u8(*code).sized8(|out| out.bytes(value)),
        }
    }
}

/// An Attachment Individual Identifier.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Aii {
    /// Type 0 and no value.
    Null,
    /// Type 1: in VPLS, a PE's address (RFC 6074 section 3.2.3).
    Address { address: Ipv4Addr },
    /// Type 2, which names the root of a P2MP pseudowire.
    Global { global_id: u32, prefix: Ipv4Addr, ac_id: u32 },
    Other {
        code: u8,
        #[serde(with = "hex")]
        value: Vec<u8>,
    },
}

impl Aii {
    /// Whether it has no value, whatever its type (RFC 8077 section 6.2.2).
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null) || matches!(self, Self::Other { value, .. } if value.is_empty())
    }

    fn read(info: &mut Reader) -> Result<Self, Error> {
        let (code, mut value) = (info.u8()?, info.sized8()?);
        Ok(match (code, value.0.len()) {
            (0, 0) => Self::Null,
            (1, 4) => Self::Address { address: value.ipv4()? },
            (2, 12) => {
                Self::Global { global_id: value.u32()?, prefix: value.ipv4()?, ac_id: value.u32()? }
            }
            _ => Self::Other { code, value: value.0.to_vec() },
        })
    }

    fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        match self {
            Self::Null => out.u16(0),
            Self::Address { address } => out.u8(1).sized8(|out| out.address(*address)),
            Self::Global { global_id, prefix, ac_id } => {
                out.u8(2).sized8(|out| out.u32(*global_id).address(*prefix).u32(*ac_id))
            }
            Self::Other { code, value } => out.u8(*code).sized8(|out| out.bytes(value)),
        }
    }
}

/// The LSP that carries a P2MP pseudowire (RFC 6514 section 5).
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum PmsiTunnel {
    /// The fields come in the order of the SESSION object (RFC 4875 section 19.1).
    RsvpTe {
        p2mp_id: u32,
        tunnel_id: u16,
        extended_tunnel_id: IpAddr,
    },
    Mldp(P2mpFec),
    Other {
        code: u8,
        #[serde(with = "hex")]
        value: Vec<u8>,
    },
}

impl PmsiTunnel {
    const RSVP_TE: u8 = 1;
    const MLDP: u8 = 2;

    /// The PMSI Tunnel Type.
    pub fn kind(&self) -> u8 {
        match self {
            Self::RsvpTe { .. } => Self::RSVP_TE,
            Self::Mldp(_) => Self::MLDP,
            Self::Other { code, .. } => *code,
        }
    }

    fn read(info: &mut Reader) -> Result<Self, Error> {
        let code = info.u8()?;
        info.sized8()?.whole(|id| match code {
            Self::RSVP_TE => {
                let (p2mp_id, _reserved, tunnel_id) = (id.u32()?, id.u16()?, id.u16()?);
                let family = if id.0.len() == 4 { Family::Ipv4 } else { Family::Ipv6 };
                Ok(Self::RsvpTe { p2mp_id, tunnel_id, extended_tunnel_id: id.address(family)? })
            }
            Self::MLDP => match id.u8()?.into() {
                FecType::P2mp => P2mpFec::read(id).map(Self::Mldp),
                _ => Err(Error::malformed("an mLDP tunnel is not named by a P2MP element")),
            },
            _ => Ok(Self::Other { code, value: id.rest().to_vec() }),
        })
    }

    fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        match self {
            Self::RsvpTe { p2mp_id, tunnel_id, extended_tunnel_id } => {
                out.u8(Self::RSVP_TE).sized8(|out| {
                    out.u32(*p2mp_id).u16(0).u16(*tunnel_id).address(*extended_tunnel_id)
                })
            }
            Self::Mldp(fec) => {
                out.u8(Self::MLDP).sized8(|out| fec.write(out.u8(FecType::P2mp.code())))
            }
            Self::Other { code, value } => out.u8(*code).sized8(|out| out.bytes(value)),
        }
    }
}

/// The faults of a pseudowire, a bit each (RFC 8077 section 6.3.2).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize)]
pub struct PwStatus(pub u32);

impl PwStatus {
    pub const FORWARDING: Self = Self(0);
    pub const NOT_FORWARDING: Self = Self(0x01);
    pub const AC_RECEIVE_FAULT: Self = Self(0x02);
    pub const PSN_RECEIVE_FAULT: Self = Self(0x08);
    pub const PSN_TRANSMIT_FAULT: Self = Self(0x10);
    pub const STANDBY: Self = Self(0x20);

    pub fn is_forwarding(self) -> bool {
        self == Self::FORWARDING
    }

    pub fn contains(self, faults: Self) -> bool {
        self.0 & faults.0 == faults.0
    }
}

impl BitOr for PwStatus {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl fmt::Display for PwStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NAMES: [&str; 6] = [
            "not forwarding",
            "AC receive fault",
            "AC transmit fault",
            "PSN receive fault",
            "PSN transmit fault",
            "standby",
        ];
        if self.is_forwarding() {
            return f.write_str("forwarding");
        }
        let name =
            |bit: usize| NAMES.get(bit).map_or(format!("bit {bit}"), |name| name.to_string());
        let faults: Vec<_> = (0..32).filter(|bit| self.0 >> bit & 1 != 0).map(name).collect();
        f.write_str(&faults.join(", "))
    }
}
