//! RSVP's raw IP socket on one core interface.
//!
//! With a socket for each, the kernel gives none of them what arrives elsewhere, and a flood on one
//! link fills no other's queue.

use std::io::{self, ErrorKind, Read};
use std::net::SocketAddrV4;
use std::num::NonZeroU32;
use std::task::{Context, Poll};

use etherparse::{IpNumber, Ipv4Header, Ipv4HeaderSlice};
use socket2::{Domain, SockRef, Socket, Type};
use softpe_wire::rsvp::PROTOCOL;
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;
use tracing::debug;

use crate::node::transport::Packet;

/// Some thousands of messages: all that a neighbour sends when it comes back.
const QUEUE: i32 = 4 << 20;
/// More packets than a socket holds before its queue is grown.
const STRAYS: usize = 4096;
/// RFC 2113 section 2.1.
const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];

pub struct RawSocket {
    /// It is no UDP socket, but is read like one.
    socket: UdpSocket,
    ifindex: u32,
}

impl RawSocket {
    pub fn open(&ifindex: &u32) -> io::Result<Self> {
        let protocol = i32::from(PROTOCOL).into();
        let socket = Socket::new(Domain::IPV4, Type::RAW.nonblocking(), Some(protocol))?;
        socket.bind_device_by_index_v4(NonZeroU32::new(ifindex))?;
        // Until it was bound, it heard every interface.
        _ = (0..STRAYS).find(|_| (&socket).read(&mut [0]).is_err());
        socket.set_header_included_v4(true)?;
        softpe_ports::take_router_alerts(&socket, QUEUE)?;
        Ok(Self { socket: UdpSocket::from_std(socket.into())?, ifindex })
    }

    /// A packet that cannot be sent is lost, as it might be on the way.
    pub fn send(&self, packet: &Packet) {
        // Given a header, the kernel routes by the socket address, and not by the header's.
        let to = SocketAddrV4::new(packet.next_hop, 0).into();
        if let Err(error) =
            encode(packet).and_then(|it| SockRef::from(&self.socket).send_to(&it, &to))
        {
            debug!(to = %packet.next_hop, %error, "cannot send an RSVP packet");
        }
    }

    pub fn poll_receive(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Option<Packet> {
        loop {
            let mut buffer = ReadBuf::new(buffer);
            let Poll::Ready(read) = self.socket.poll_recv(cx, &mut buffer) else { return None };
            match read.and_then(|()| decode(buffer.filled(), self.ifindex)) {
                Ok(packet) => return Some(packet),
                Err(error) => debug!(%error, "cannot receive an RSVP packet"),
            }
        }
    }
}

fn encode(packet: &Packet) -> io::Result<Vec<u8>> {
    let mut header = Ipv4Header {
        dscp: (super::TOS as u8 >> 2).try_into().map_err(io::Error::other)?,
        dont_fragment: false,
        time_to_live: packet.ttl,
        protocol: IpNumber(PROTOCOL),
        source: packet.source.octets(),
        destination: packet.destination.octets(),
        options: if packet.router_alert { ROUTER_ALERT.into() } else { Default::default() },
        ..Ipv4Header::default()
    };
    header.set_payload_len(packet.payload.len()).map_err(io::Error::other)?;
    // The kernel fills in the identification and the checksum.
    Ok([&header.to_bytes()[..], &packet.payload].concat())
}

fn decode(bytes: &[u8], ifindex: u32) -> io::Result<Packet> {
    let header = Ipv4HeaderSlice::from_slice(bytes).map_err(|_| ErrorKind::InvalidData)?;
    Ok(Packet {
        ifindex,
        next_hop: header.destination_addr(),
        source: header.source_addr(),
        destination: header.destination_addr(),
        ttl: header.ttl(),
        router_alert: has_router_alert(header.options()),
        payload: bytes[header.slice().len()..].to_vec(),
    })
}

fn has_router_alert(mut options: &[u8]) -> bool {
    loop {
        options = match *options {
            _ if options.starts_with(&ROUTER_ALERT) => return true,
            [1, ..] => &options[1..],
            [2..=255, len @ 2..=255, ..] => options.get(len.into()..).unwrap_or_default(),
            _ => return false,
        };
    }
}
