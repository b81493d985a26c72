//! UDP, with the interface and both addresses of each datagram.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;
use std::task::{Context, Poll};

use nix::libc::{in_addr, in_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tracing::debug;

use crate::node::transport::{Datagram, Endpoint};

pub struct DatagramSocket {
    socket: UdpSocket,
    port: u16,
    buffer: Vec<u8>,
    /// One for each group and interface, since by default a socket may join only 20.
    _members: Vec<Socket>,
}

impl DatagramSocket {
    pub fn bind(endpoint: &Endpoint) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
        socket.set_multicast_loop_v4(false)?;
        socket.set_tos_v4(super::TOS)?;
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        socket.bind(&SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, endpoint.port).into())?;
        Ok(Self {
            _members: join(endpoint)?,
            socket: UdpSocket::from_std(socket.into())?,
            port: endpoint.port,
            buffer: vec![0; 1 << 16],
        })
    }

    /// The same socket in other groups, if it can serve.
    pub fn rejoin(self, endpoint: &Endpoint) -> Option<Self> {
        let _members = join(endpoint).ok().filter(|_| endpoint.port == self.port)?;
        Some(Self { _members, ..self })
    }

    /// A datagram that cannot be sent is lost, as it might be on the way.
    pub fn send(&self, datagram: &Datagram) {
        let address = |address: Ipv4Addr| in_addr { s_addr: address.to_bits().to_be() };
        let info = in_pktinfo {
            ipi_ifindex: datagram.ifindex as _,
            ipi_spec_dst: address(datagram.source),
            ipi_addr: address(Ipv4Addr::UNSPECIFIED),
        };
        let to = SockaddrIn::from(SocketAddrV4::new(datagram.destination, self.port));
        let (payload, info) =
            (IoSlice::new(&datagram.payload), ControlMessage::Ipv4PacketInfo(&info));
        let socket = self.socket.as_raw_fd();
        if let Err(error) = sendmsg(socket, &[payload], &[info], MsgFlags::empty(), Some(&to)) {
            debug!(%to, %error, "cannot send a datagram");
        }
    }

    pub fn poll_receive(&mut self, cx: &mut Context<'_>) -> Option<Datagram> {
        while let Poll::Ready(Ok(())) = self.socket.poll_recv_ready(cx) {
            let read = || receive(&self.socket, &mut self.buffer);
            match self.socket.try_io(Interest::READABLE, read) {
                Ok(datagram) => return Some(datagram),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => debug!(%error, "cannot receive a datagram"),
            }
        }
        None
    }
}

fn join(endpoint: &Endpoint) -> io::Result<Vec<Socket>> {
    let join = |&(group, ifindex): &(Ipv4Addr, u32)| {
        let member = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        member.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(ifindex))?;
        Ok(member)
    };
    endpoint.groups.iter().map(join).collect()
}

fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<Datagram> {
    let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(in_pktinfo));
    let message = recvmsg::<SockaddrIn>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut control),
        MsgFlags::empty(),
    )?;
    let info = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => Some(info),
        _ => None,
    });
    let (info, from) = info.zip(message.address).ok_or(ErrorKind::InvalidData)?;
    let len = message.bytes;
    Ok(Datagram {
        source: from.ip(),
        ifindex: info.ipi_ifindex as u32,
        destination: u32::from_be(info.ipi_addr.s_addr).into(),
        payload: buffer[..len].to_vec(),
    })
}
