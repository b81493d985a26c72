//! Single rtnetlink requests, for a thread that has no async runtime.

use std::io::{self, Read};

use socket2::{Domain, Socket, Type};
use softpe_wire::array_at;

const HEADER_LEN: usize = 16;
/// The top two bits of an attribute's type are flags.
const TYPE_MASK: u16 = 0x3fff;

/// Sends one message, and returns the body of the answer.
pub fn request(kind: u16, flags: i32, body: &[u8]) -> io::Result<Vec<u8>> {
    let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, None)?;
    let len = (HEADER_LEN + body.len()) as u32;
    let flags = (flags | libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
    let (len, kind, flags) = (len.to_ne_bytes(), kind.to_ne_bytes(), flags.to_ne_bytes());
    socket.send(&[&len[..], &kind, &flags, &[0; 8], body].concat())?;
    let mut answer = vec![0; socket.recv_with_flags(&mut [], libc::MSG_PEEK | libc::MSG_TRUNC)?];
    (&socket).read_exact(&mut answer)?;
    let kind = array_at(&answer, 4).map(u16::from_ne_bytes).map(i32::from);
    match array_at(&answer, HEADER_LEN).map(i32::from_ne_bytes) {
        Some(error @ ..0) if kind == Some(libc::NLMSG_ERROR) => {
            Err(io::Error::from_raw_os_error(-error))
        }
        _ => Ok(answer.get(HEADER_LEN..).unwrap_or_default().to_vec()),
    }
}

pub fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let len = 4 + value.len();
    let mut bytes = [&(len as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(len.next_multiple_of(4), 0);
    bytes
}

/// The values of those of `attributes` that are of this kind.
pub fn find(mut attributes: &[u8], kind: u16) -> impl Iterator<Item = &[u8]> {
    let all = std::iter::from_fn(move || {
        let len = usize::from(u16::from_ne_bytes(array_at(attributes, 0)?));
        let found = (u16::from_ne_bytes(array_at(attributes, 2)?), attributes.get(4..len)?);
        attributes = attributes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(found)
    });
    all.filter(move |(found, _)| found & TYPE_MASK == kind).map(|(_, value)| value)
}
