//! MLD, versions 1 and 2 (RFC 3810).

use std::net::{IpAddr, Ipv6Addr};

use crate::bytes::Writer;
use crate::membership::{Message, Query, Record, Version, compress, expand};
use crate::snooped::{Error, Reader};

const QUERY: u8 = 130;
const V1_REPORT: u8 = 131;
const DONE: u8 = 132;
const V2_REPORT: u8 = 143;

/// Reads an ICMPv6 message. The checksum is not looked at.
pub fn decode(bytes: &[u8]) -> Result<Message, Error> {
    let body = &mut Reader::new(bytes);
    let [kind, ..] = body.array::<4>()?;
    match kind {
        V2_REPORT => return Record::read_all(body, address).map(Message::Records),
        QUERY | V1_REPORT | DONE => {}
        other => return Ok(Message::Other(other)),
    }
    let (code, _reserved, group) = (body.u16()?.into(), body.u16()?, address(body)?);
    Ok(match kind {
        V1_REPORT => Message::Report(Version::AnySource, group),
        DONE => Message::Leave(group),
        // Section 8.1.
        _ if body.is_empty() => Message::Query(Query::older(Version::AnySource, group, code)),
        _ => Message::Query(Query::filtering(group, expand(code, 12), body, address)?),
    })
}

/// The checksum is left 0.
pub(crate) fn encode(message: &Message) -> Vec<u8> {
    Writer::bounded(|out| match message {
        Message::Query(query) => {
            let code = match query.version {
                Version::Filtering => compress(query.max_response_ms, 12),
                _ => query.max_response_ms.min(0xffff),
            };
            let group = query.group.unwrap_or(Ipv6Addr::UNSPECIFIED.into());
            query.write_rest(out.bytes(&[QUERY, 0, 0, 0]).u16(code as u16).u16(0).address(group))
        }
        Message::Report(_, group) => out.u8(V1_REPORT).bytes(&[0; 7]).address(*group),
        Message::Leave(group) => out.u8(DONE).bytes(&[0; 7]).address(*group),
        Message::Records(records) => Record::write_all(records, out.bytes(&[V2_REPORT, 0, 0, 0])),
        Message::Other(kind) => out.u8(*kind).bytes(&[0; 7]),
    })
}

fn address(body: &mut Reader) -> Result<IpAddr, Error> {
    body.array::<16>().map(IpAddr::from)
}
