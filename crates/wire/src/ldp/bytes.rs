//! Reading the fields of a TLV's value.

use std::net::IpAddr;

use super::{Error, Family, StatusCode};
use crate::bytes::Malformed;
pub(super) use crate::bytes::{Writer, flag};

/// What is left of a value. To run out is Malformed TLV Value (RFC 5036 section 3.5.1.2.2).
pub(super) type Reader<'a> = crate::bytes::Reader<'a, Error>;

impl Malformed for Error {
    fn malformed(reason: &'static str) -> Self {
        Self::malformed(reason)
    }
}

impl Reader<'_> {
    pub fn address(&mut self, family: Family) -> Result<IpAddr, Error> {
        match family {
            Family::Ipv4 => self.array::<4>().map(IpAddr::from),
            Family::Ipv6 => self.array::<16>().map(IpAddr::from),
            Family::Other(_) => Err(UNSUPPORTED_FAMILY),
        }
    }

    /// An address family that has to be IPv4 or IPv6.
    pub fn family(&mut self) -> Result<Family, Error> {
        match self.u16()?.into() {
            Family::Other(_) => Err(UNSUPPORTED_FAMILY),
            family => Ok(family),
        }
    }
}

const UNSUPPORTED_FAMILY: Error =
    Error::new(StatusCode::UnsupportedAddressFamily, "the family is neither IPv4 nor IPv6");
