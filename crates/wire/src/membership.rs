//! What IGMP and MLD say. They say the same, in different layouts (RFC 3810 section 1).

use std::net::IpAddr;

use serde::Serialize;

use crate::bytes::{Writer, flag};
use crate::macros::code_points;
use crate::snooped::{Error, Reader};

/// A generation of both protocols.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// IGMPv1, which has no leaves and no specific queries.
    Igmp1,
    /// IGMPv2 and MLDv1.
    AnySource,
    /// IGMPv3 and MLDv2.
    Filtering,
}

impl Version {
    /// Its number in IGMP, or for IPv6 in MLD.
    pub fn number(self, is_ipv6: bool) -> u8 {
        self as u8 + u8::from(!is_ipv6)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Message {
    Query(Query),
    /// Of a version before [`Version::Filtering`].
    Report(Version, IpAddr),
    /// In MLD, Done.
    Leave(IpAddr),
    /// A report of [`Version::Filtering`].
    Records(Vec<Record>),
    /// Any other type, such as DVMRP's.
    Other(u8),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Query {
    #[serde(skip)]
    pub version: Version,
    /// `None` in a General Query.
    pub group: Option<IpAddr>,
    pub sources: Vec<IpAddr>,
    /// 0 in IGMPv1.
    pub max_response_ms: u32,
    /// Suppress Router-Side Processing.
    pub suppress: bool,
    /// The querier's, if it says.
    pub robustness: Option<u8>,
    /// The querier's, in seconds, if it says.
    pub interval: Option<u16>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Record {
    #[serde(rename = "type")]
    pub kind: RecordType,
    pub group: IpAddr,
    pub sources: Vec<IpAddr>,
}

code_points! {
    /// RFC 3376 section 4.2.12.
    RecordType(u8) {
        IsInclude = 1 "Mode Is Include",
        IsExclude = 2 "Mode Is Exclude",
        ToInclude = 3 "Change To Include",
        ToExclude = 4 "Change To Exclude",
        Allow = 5 "Allow New Sources",
        Block = 6 "Block Old Sources",
    }
}

pub(crate) type ReadAddress = fn(&mut Reader) -> Result<IpAddr, Error>;

const SUPPRESS: u8 = 0x08;
const ROBUSTNESS: u8 = 0x07;

impl Query {
    pub(crate) fn older(version: Version, group: IpAddr, max_response_ms: u32) -> Self {
        let (group, sources) = (Some(group).filter(|group| !group.is_unspecified()), Vec::new());
        let (suppress, robustness, interval) = Default::default();
        Self { version, group, sources, max_response_ms, suppress, robustness, interval }
    }

    /// Reads what follows the group in a query of [`Version::Filtering`].
    pub(crate) fn filtering(
        group: IpAddr,
        max_response_ms: u32,
        body: &mut Reader,
        address: ReadAddress,
    ) -> Result<Self, Error> {
        let (flags, interval, count) = (body.u8()?, body.u8()?, body.u16()?);
        Ok(Self {
            sources: (0..count).map(|_| address(body)).collect::<Result<_, _>>()?,
            suppress: flags & SUPPRESS != 0,
            robustness: Some(flags & ROBUSTNESS).filter(|it| *it != 0),
            interval: Some(expand(interval.into(), 4) as u16).filter(|it| *it != 0),
            ..Self::older(Version::Filtering, group, max_response_ms)
        })
    }

    /// Writes what follows the group, if its version has anything there.
    pub(crate) fn write_rest<'w, 'b>(&self, out: &'w mut Writer<'b>) -> &'w mut Writer<'b> {
        if self.version < Version::Filtering {
            return out;
        }
        let robustness = self.robustness.filter(|it| *it <= ROBUSTNESS).unwrap_or(0);
        out.u8(flag(self.suppress, SUPPRESS) | robustness)
            .u8(compress(self.interval.unwrap_or(0).into(), 4) as u8)
            .u16(self.sources.len() as u16)
            .each(&self.sources, |out, source| out.address(*source))
    }
}

impl Record {
    /// Reads what follows a report's checksum. Auxiliary and additional data are ignored.
    pub(crate) fn read_all(body: &mut Reader, address: ReadAddress) -> Result<Vec<Self>, Error> {
        let (_reserved, count) = (body.u16()?, body.u16()?);
        let record = |_| {
            let (kind, auxiliary_words, count) = (body.u8()?.into(), body.u8()?, body.u16()?);
            let group = address(body)?;
            let sources = (0..count).map(|_| address(body)).collect::<Result<_, _>>()?;
            body.take(usize::from(auxiliary_words) * 4)?;
            Ok(Self { kind, group, sources })
        };
        (0..count).map(record).collect()
    }

    pub(crate) fn write_all<'w, 'b>(all: &[Self], out: &'w mut Writer<'b>) -> &'w mut Writer<'b> {
        out.u16(0).u16(all.len() as u16).each(all, |out, Self { kind, group, sources }| {
            out.u8(kind.code()).u8(0).u16(sources.len() as u16).address(*group);
            out.each(sources, |out, source| out.address(*source))
        })
    }
}

/// The value of a code that above half its range is a floating-point number, with three bits of
/// exponent and `mantissa` bits more (RFC 3376 section 4.1.1, RFC 3810 section 5.1.3).
pub(crate) fn expand(code: u32, mantissa: u32) -> u32 {
    let one = 1 << mantissa;
    if code < one << 3 { code } else { (code & (one - 1) | one) << ((code >> mantissa & 7) + 3) }
}

/// The code for `value`, or for the next lower value that has one.
pub(crate) fn compress(value: u32, mantissa: u32) -> u32 {
    let one = 1 << mantissa;
    if value < one << 3 {
        return value;
    }
    let value = value.min((one << 11) - 1);
    let exponent = value.ilog2() - mantissa - 3;
    (8 | exponent) << mantissa | value >> (exponent + 3) & (one - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_times_are_floating_point() {
        assert_eq!([127, 0x80, 0x8f, 0xfe].map(|code| expand(code, 4)), [127, 128, 248, 30_720]);
        assert_eq!([32_767, 0x8000, 0xffff].map(|it| expand(it, 12)), [32_767, 32_768, 8_387_584]);
        assert!((0..=0xff).all(|code| compress(expand(code, 4), 4) == code));
        assert!((0..=0xffff).all(|code| compress(expand(code, 12), 12) == code));
        assert_eq!([135, 136, u32::MAX].map(|value| compress(value, 4)), [0x80, 0x81, 0xff]);
    }
}
