//! TCP MD5 signatures (RFC 2385).

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;

use crate::sys::set_option;

const FLAG_PREFIX: u8 = 1;

/// `struct tcp_md5sig`, with a `sockaddr_in` in its 128 bytes of address.
#[repr(C)]
struct Signature {
    family: u16,
    port: u16,
    address: [u8; 4],
    rest_of_address: [u8; 120],
    flags: u8,
    prefix_len: u8,
    key_len: u16,
    ifindex: i32,
    key: [u8; libc::TCP_MD5SIG_MAXKEYLEN],
}

/// Makes a socket sign what it sends to a prefix, and drop what comes from there unsigned.
pub fn set_tcp_md5_key(
    socket: &impl AsRawFd,
    prefix: Ipv4Addr,
    prefix_len: u8,
    key: &[u8],
) -> io::Result<()> {
    let mut signature = Signature {
        family: libc::AF_INET as u16,
        port: 0,
        address: prefix.octets(),
        rest_of_address: [0; 120],
        flags: FLAG_PREFIX,
        prefix_len,
        key_len: key.len() as u16,
        ifindex: 0,
        key: [0; libc::TCP_MD5SIG_MAXKEYLEN],
    };
    signature.key.get_mut(..key.len()).ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(key);
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG_EXT, signature)
}
