//! OPEN (RFC 4271 section 4.2) and its capabilities (RFC 5492).

use std::net::Ipv4Addr;

use serde::Serialize;

use super::{Error, ErrorCode, Family, Reader, error::Reason, two_octet_as};
use crate::bytes::Writer;

const VERSION: u8 = 4;
/// The one Optional Parameter in use.
const CAPABILITIES: u8 = 2;
/// In place of the first parameter's type: lengths have two octets (RFC 9072).
const EXTENDED_PARAMETERS: u8 = 255;

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Open {
    /// The 2-octet field. The sender's AS is [`Open::asn`].
    pub my_as: u16,
    /// In seconds: 0, or at least 3.
    pub hold_time: u16,
    pub identifier: Ipv4Addr,
    pub capabilities: Vec<Capability>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Capability {
    Multiprotocol {
        family: Family,
    },
    RouteRefresh,
    FourOctetAs {
        asn: u32,
    },
    Other {
        code: u8,
        #[serde(with = "hex")]
        value: Vec<u8>,
    },
}

impl Open {
    /// Offers `families`, route refresh and 4-octet AS numbers.
    pub fn new(
        asn: u32,
        hold_time: u16,
        identifier: Ipv4Addr,
        families: impl IntoIterator<Item = Family>,
    ) -> Self {
        let families = families.into_iter().map(|family| Capability::Multiprotocol { family });
        let capabilities =
            families.chain([Capability::RouteRefresh, Capability::FourOctetAs { asn }]).collect();
        Self { my_as: two_octet_as(asn), hold_time, identifier, capabilities }
    }

    pub fn asn(&self) -> u32 {
        self.four_octet_as().unwrap_or(self.my_as.into())
    }

    /// The AS in the capability, if it is offered.
    pub fn four_octet_as(&self) -> Option<u32> {
        self.capabilities.iter().find_map(|capability| match capability {
            Capability::FourOctetAs { asn } => Some(*asn),
            _ => None,
        })
    }

    pub fn families(&self) -> impl Iterator<Item = Family> {
        self.capabilities.iter().filter_map(|capability| match capability {
            Capability::Multiprotocol { family } => Some(*family),
            _ => None,
        })
    }

    pub fn route_refresh(&self) -> bool {
        self.capabilities.contains(&Capability::RouteRefresh)
    }

    /// RFC 4271 section 6.2, RFC 6286, RFC 7607. The session has to check that the AS is the one
    /// it expects, and that an internal peer's identifier is not its own.
    pub(super) fn decode(body: Reader) -> Result<Self, Error> {
        if body.0.first() != Some(&VERSION) {
            let code = ErrorCode::UnsupportedVersionNumber;
            return Err(Error::new(code, &[0, VERSION], "the version is not 4"));
        }
        let mut foreign_parameter = false;
        let open = body.whole(|body| Self::read(body, &mut foreign_parameter));
        let open = open.map_err(|Reason(why)| Error::new(ErrorCode::OpenMessageError, &[], why))?;
        let (code, reason) = if open.my_as == 0 || open.asn() == 0 {
            (ErrorCode::BadPeerAs, "it is 0")
        } else if matches!(open.hold_time, 1 | 2) {
            (ErrorCode::UnacceptableHoldTime, "it is 1 or 2 seconds")
        } else if open.identifier.is_unspecified() {
            (ErrorCode::BadBgpIdentifier, "it is 0")
        } else if foreign_parameter {
            (ErrorCode::UnsupportedOptionalParameter, "it is not Capabilities")
        } else {
            return Ok(open);
        };
        Err(Error::new(code, &[], reason))
    }

    fn read(body: &mut Reader, foreign_parameter: &mut bool) -> Result<Self, Reason> {
        let (_version, my_as, hold_time) = (body.u8()?, body.u16()?, body.u16()?);
        let (identifier, mut capabilities) = (body.ipv4()?, Vec::new());
        let extended = matches!(body.0, [1..=255, EXTENDED_PARAMETERS, ..]);
        let sized = if extended { Reader::sized16 } else { Reader::sized8 };
        if extended {
            body.u16()?;
        }
        let mut parameters = sized(body)?;
        while !parameters.is_empty() {
            match (parameters.u8()?, sized(&mut parameters)?) {
                (CAPABILITIES, mut list) => capabilities.extend(list.list(Capability::read)?),
                _ => *foreign_parameter = true,
            }
        }
        Ok(Self { my_as, hold_time, identifier, capabilities })
    }

    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        out.u8(VERSION).u16(self.my_as).u16(self.hold_time).address(self.identifier);
        out.sized8(|out| match self.capabilities.is_empty() {
            true => out,
            false => out
                .u8(CAPABILITIES)
                .sized8(|out| out.each(&self.capabilities, |out, item| item.write(out))),
        })
    }
}

impl Capability {
    const MULTIPROTOCOL: u8 = 1;
    const ROUTE_REFRESH: u8 = 2;
    const FOUR_OCTET_AS: u8 = 65;

    fn read(list: &mut Reader) -> Result<Self, Reason> {
        let code = list.u8()?;
        list.sized8()?.whole(|value| {
            Ok(match code {
                Self::MULTIPROTOCOL => {
                    let (afi, _reserved, safi) = (value.u16()?, value.u8()?, value.u8()?);
                    Self::Multiprotocol { family: Family::new(afi, safi) }
                }
                Self::ROUTE_REFRESH => Self::RouteRefresh,
                Self::FOUR_OCTET_AS => Self::FourOctetAs { asn: value.u32()? },
                _ => Self::Other { code, value: value.rest().to_vec() },
            })
        })
    }

    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        match self {
            Self::Multiprotocol { family } => {
                let (afi, safi) = family.code();
                out.u8(Self::MULTIPROTOCOL).sized8(|out| out.u16(afi).u8(0).u8(safi))
            }
            Self::RouteRefresh => out.u8(Self::ROUTE_REFRESH).u8(0),
            Self::FourOctetAs { asn } => out.u8(Self::FOUR_OCTET_AS).sized8(|out| out.u32(*asn)),
            Self::Other { code, value } => out.u8(*code).sized8(|out| out.bytes(value)),
        }
    }
}
