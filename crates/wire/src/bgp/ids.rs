//! The names of VPNs and their sites.

use std::{fmt, net::Ipv4Addr, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{Reader, error::Reason};
use crate::{OutOfRange, macros::serialize_as_text};

/// A text that is not the identifier that it is meant to be.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a {what}: {reason}")]
pub struct BadId {
    pub(super) text: String,
    pub(super) what: &'static str,
    pub(super) reason: &'static str,
}

// The forms of an administrator and its number (RFC 4364 section 4.2, RFC 4360 section 3).
pub(super) const AS2: u8 = 0;
pub(super) const IPV4: u8 = 1;
pub(super) const AS4: u8 = 2;

fn ipv4_value(address: Ipv4Addr, number: u16) -> u64 {
    u64::from(address.to_bits()) << 16 | u64::from(number)
}

/// The form, and the 48 bits of the value. An `L` asks for the 4-octet form of a small AS number.
fn parse(text: &str) -> Result<(u8, u64), &'static str> {
    const SHAPE: &str = "write AS:NUMBER or IPV4:NUMBER, such as 65000:1 or 198.51.100.1:7";
    let (administrator, number) = text.split_once(':').ok_or(SHAPE)?;
    let number: u64 = number.parse().map_err(|_| SHAPE)?;
    let short = u16::try_from(number)
        .map_err(|_| "behind an address or a 4-octet AS number, the number is at most 65535");
    if let Ok(address) = administrator.parse() {
        return Ok((IPV4, ipv4_value(address, short?)));
    }
    let digits = administrator.strip_suffix('L');
    let asn: u32 = digits.unwrap_or(administrator).parse().map_err(|_| SHAPE)?;
    if digits.is_some() || asn > u16::MAX.into() {
        return Ok((AS4, u64::from(asn) << 16 | u64::from(short?)));
    }
    u32::try_from(number).map_err(|_| "the number is at most 4294967295")?;
    Ok((AS2, u64::from(asn) << 32 | number))
}

fn show(f: &mut fmt::Formatter<'_>, form: u16, octets: [u8; 8]) -> fmt::Result {
    let bits = u64::from_be_bytes(octets);
    let (administrator, number) = ((bits >> 16) as u32, bits as u16);
    match form.try_into() {
        Ok(AS2) => write!(f, "{}:{}", administrator >> 16, bits as u32),
        Ok(IPV4) => write!(f, "{}:{number}", Ipv4Addr::from(administrator)),
        Ok(AS4) if administrator <= u16::MAX.into() => write!(f, "{administrator}L:{number}"),
        Ok(AS4) => write!(f, "{administrator}:{number}"),
        _ => write!(f, "{bits:#018x}"),
    }
}

/// Defines an identifier of eight octets. The first two are `$base` with the form at `$shift`.
macro_rules! identifier {
    ($(#[$doc:meta])* $name:ident $what:literal, $base:literal, $shift:literal, $last_form:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(pub(super) [u8; 8]);

        impl $name {
            fn new(form: u8, value: u64) -> Self {
                Self((($base | u64::from(form) << $shift) << 48 | value).to_be_bytes())
            }

            pub fn ipv4(address: Ipv4Addr, number: u16) -> Self {
                Self::new(IPV4, ipv4_value(address, number))
            }

            /// As on the wire.
            pub const fn octets(self) -> [u8; 8] {
                self.0
            }
        }

        impl FromStr for $name {
            type Err = BadId;

            fn from_str(text: &str) -> Result<Self, BadId> {
                let bad = |reason| BadId { text: text.into(), what: $what, reason };
                match parse(text).map_err(bad)? {
                    (form @ ..=$last_form, value) => Ok(Self::new(form, value)),
                    _ => Err(bad("the AS number is at most 65535")),
                }
            }
        }

        impl TryFrom<String> for $name {
            type Error = BadId;

            fn try_from(text: String) -> Result<Self, BadId> {
                text.parse()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                show(f, u16::from_be_bytes([self.0[0], self.0[1]]) >> $shift, self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        serialize_as_text!($name);
    };
}

identifier! {
    /// RFC 4364 section 4.2. One of an unknown type is kept, and displays in hex.
    RouteDistinguisher "route distinguisher", 0x00, 0, AS4
}

identifier! {
    /// RFC 4360 section 4, RFC 5668.
    RouteTarget "route target", 0x02, 8, AS4
}

identifier! {
    /// The L2VPN identifier (RFC 6074 section 6). Its octets are the AGI of FEC 129.
    VplsId "VPLS identifier", 0x0a, 8, IPV4
}

impl RouteDistinguisher {
    pub(super) fn read(value: &mut Reader) -> Result<Self, Reason> {
        value.array().map(Self)
    }
}

impl RouteTarget {
    pub fn from_octets(octets: [u8; 8]) -> Option<Self> {
        matches!(octets, [AS2..=AS4, 0x02, ..]).then_some(Self(octets))
    }
}

impl VplsId {
    pub fn from_octets(octets: [u8; 8]) -> Option<Self> {
        matches!(octets, [AS2..=IPV4, 0x0a, ..]).then_some(Self(octets))
    }
}

/// A VPLS Edge identifier, from 1. RFC 4761 does not forbid 0, so a peer's is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "i64")]
pub struct VeId(pub(super) u16);

impl VeId {
    /// The bounds of what a route may have, for ranges.
    pub const MIN: Self = Self(0);
    pub const MAX: Self = Self(u16::MAX);

    pub const fn get(self) -> u16 {
        self.0
    }
}

impl TryFrom<i64> for VeId {
    type Error = OutOfRange;

    fn try_from(value: i64) -> Result<Self, OutOfRange> {
        OutOfRange::check("VE ID", value, 1, u16::MAX.into()).map(|id| Self(id as u16))
    }
}

impl FromStr for VeId {
    type Err = BadId;

    fn from_str(text: &str) -> Result<Self, BadId> {
        let id = text.parse::<i64>().ok().and_then(|id| id.try_into().ok());
        id.ok_or_else(|| BadId { text: text.into(), what: "VE ID", reason: "write 1 to 65535" })
    }
}

impl fmt::Display for VeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
