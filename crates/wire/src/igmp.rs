//! IGMP, versions 1 to 3 (RFC 3376).

use std::net::{IpAddr, Ipv4Addr};

use crate::bytes::Writer;
use crate::membership::{Message, Query, Record, Version, compress, expand};
use crate::snooped::{Error, Reader};

const QUERY: u8 = 0x11;
const V1_REPORT: u8 = 0x12;
const V2_REPORT: u8 = 0x16;
const LEAVE: u8 = 0x17;
const V3_REPORT: u8 = 0x22;

/// The checksum is not looked at.
pub fn decode(bytes: &[u8]) -> Result<Message, Error> {
    let body = &mut Reader::new(bytes);
    let (kind, code, _checksum) = (body.u8()?, u32::from(body.u8()?), body.u16()?);
    Ok(match kind {
        QUERY => {
            let group = address(body)?;
            // Section 7.1.
            Message::Query(match (body.is_empty(), code) {
                (true, 0) => Query::older(Version::Igmp1, Ipv4Addr::UNSPECIFIED.into(), 0),
                (true, _) => Query::older(Version::AnySource, group, code * 100),
                (false, _) => Query::filtering(group, expand(code, 4) * 100, body, address)?,
            })
        }
        V1_REPORT => Message::Report(Version::Igmp1, address(body)?),
        V2_REPORT => Message::Report(Version::AnySource, address(body)?),
        LEAVE => Message::Leave(address(body)?),
        V3_REPORT => Message::Records(Record::read_all(body, address)?),
        other => Message::Other(other),
    })
}

/// The checksum is left 0.
pub(crate) fn encode(message: &Message) -> Vec<u8> {
    Writer::bounded(|out| match message {
        Message::Query(query) => {
            let tenths = query.max_response_ms / 100;
            let code = match query.version {
                Version::Igmp1 => 0,
                Version::AnySource => tenths.clamp(1, 255),
                Version::Filtering => compress(tenths, 4),
            };
            let group = query.group.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
            query.write_rest(out.bytes(&[QUERY, code as u8, 0, 0]).address(group))
        }
        Message::Report(Version::Igmp1, group) => out.bytes(&[V1_REPORT, 0, 0, 0]).address(*group),
        Message::Report(_, group) => out.bytes(&[V2_REPORT, 0, 0, 0]).address(*group),
        Message::Leave(group) => out.bytes(&[LEAVE, 0, 0, 0]).address(*group),
        Message::Records(records) => Record::write_all(records, out.bytes(&[V3_REPORT, 0, 0, 0])),
        Message::Other(kind) => out.u8(*kind).bytes(&[0; 7]),
    })
}

fn address(body: &mut Reader) -> Result<IpAddr, Error> {
    body.array::<4>().map(IpAddr::from)
}
