//! A customer's host: the kernel's own stack, with its default offloads.

use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::getegid;
use socket2::{Domain, Protocol, Socket, Type};
use softpe_wire::{Mac, checksum, ethernet};

use crate::frame::payload;
use crate::{Frame, Node, PATIENCE, Tap, UDP_PORT, Veth, fence, wait_for};

/// A node with one interface, [`Host::INTERFACE`].
pub struct Host {
    pub node: Node,
    /// What the host has received.
    pub tap: Tap,
    pub mac: Mac,
    pub ip: Ipv4Addr,
}

impl Host {
    pub const INTERFACE: &str = "eth0";

    /// Makes a host at 203.0.113.`number`, behind an interface of `edge` that has the host's name.
    pub fn new(name: &str, number: u8, edge: &Node) -> Result<Self> {
        Self::with_veth(name, number, edge, Veth::ACCESS)
    }

    pub fn with_veth(name: &str, number: u8, edge: &Node, veth: Veth) -> Result<Self> {
        let node = Node::new(name)?;
        veth.join((&node, Self::INTERFACE), (edge, name))?;
        Self::on(node, number)
    }

    /// Makes a host of a node that has its interface.
    pub(crate) fn on(node: Node, number: u8) -> Result<Self> {
        node.sysctl("ipv4/ping_group_range", &format!("{0} {0}", getegid()))?;
        let (mac, ip) = (Mac([2, 0, 0, 0xce, 0, number]), Ipv4Addr::new(203, 0, 113, number));
        let interface = node.interface(Self::INTERFACE)?;
        interface.set_mac(mac)?;
        interface.add_address(ip, 24)?;
        interface.route(Ipv4Addr::new(224, 0, 0, 0), 4, None)?;
        let tap = interface.tap()?;
        Ok(Self { node, tap, mac, ip })
    }

    pub fn name(&self) -> &str {
        self.node.name()
    }

    /// Turns IPv6 on, and returns the host's address in 2001:db8::/64.
    pub fn enable_ipv6(&self) -> Result<Ipv6Addr> {
        let address = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, self.ip.octets()[3].into());
        self.node.sysctl(&format!("ipv6/conf/{}/accept_dad", Self::INTERFACE), "0")?;
        self.node.sysctl(&format!("ipv6/conf/{}/disable_ipv6", Self::INTERFACE), "0")?;
        self.node.interface(Self::INTERFACE)?.add_address(address, 64)?;
        Ok(address)
    }

    /// Starts a frame from this host.
    pub fn frame(&self, to: Mac) -> Frame {
        Frame::new(to, self.mac)
    }

    /// A frame of a stream, which the host's own stack does not see.
    pub fn stream(&self, vlan: Option<u16>, group: Ipv4Addr, note: &str) -> Result<Frame> {
        self.multicast(vlan, group).udp(self.ip.into(), group.into(), note)
    }

    /// An IGMPv3 report (RFC 3376 section 4.2). Each record is its type, its group and its sources.
    pub fn report(&self, records: &[(u8, Ipv4Addr, &[Ipv4Addr])]) -> Frame {
        let mut message = vec![0x22, 0, 0, 0, 0, 0, 0, records.len() as u8];
        for (kind, group, sources) in records {
            message.extend([*kind, 0, 0, sources.len() as u8]);
            message.extend([group].into_iter().chain(*sources).flat_map(Ipv4Addr::octets));
        }
        let (routers, [high, low]) =
            (Ipv4Addr::new(224, 0, 0, 22), (24 + message.len() as u16).to_be_bytes());
        let fixed = [0x46, 0xc0, high, low, 0, 0, 0, 0, 1, 2, 0, 0];
        let mut header =
            [&fixed[..], &self.ip.octets(), &routers.octets(), &[0x94, 4, 0, 0]].concat();
        for (bytes, at) in [(&mut header, 10), (&mut message, 2)] {
            let sum = !checksum::sum(0, bytes);
            bytes[at..at + 2].copy_from_slice(&sum.to_be_bytes());
        }
        self.multicast(None, routers).then(&header).then(&message).padded(60)
    }

    fn multicast(&self, vlan: Option<u16>, group: Ipv4Addr) -> Frame {
        let [_, b, c, d] = group.octets();
        let frame = self.frame(Mac([1, 0, 0x5e, b & 0x7f, c, d]));
        vlan.into_iter().fold(frame, Frame::vlan).ethertype(ethernet::IPV4)
    }

    pub fn send(&self, to: Mac, note: &str) -> Result<()> {
        self.tap.send(&self.frame(to).note(note))
    }

    pub fn broadcast(&self, note: &str) -> Result<()> {
        self.send(Mac::BROADCAST, note)
    }

    /// A [`fence`] of broadcasts from this host to `others`.
    pub fn fence(&self, others: &[&Host]) -> Result<()> {
        let taps: Vec<&Tap> = others.iter().map(|host| &host.tap).collect();
        fence(|note| self.broadcast(note), &taps)
    }

    pub fn ping(&self, to: impl Into<IpAddr>) -> Result<Duration> {
        ping(&self.node, to.into())
    }

    /// Sends `len` random bytes by TCP to `server` at `address`, and checks each one there.
    pub fn transfer(&self, server: &Host, address: impl Into<IpAddr>, len: usize) -> Result<()> {
        let address = address.into();
        let mut sent = vec![0; len];
        fastrand::fill(&mut sent);
        let transfer = || {
            let listener = server.node.enter(|| Ok(TcpListener::bind((address, 0))?))?;
            let address = listener.local_addr()?;
            let mut sender =
                self.node.enter(|| Ok(TcpStream::connect_timeout(&address, PATIENCE)?))?;
            // On Linux this bounds `accept`, and the accepted socket inherits it.
            socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE))?;
            sender.set_write_timeout(Some(PATIENCE))?;
            let (mut receiver, mut received) = (listener.accept()?.0, Vec::new());
            thread::scope(|scope| {
                let sent = &sent;
                scope.spawn(move || sender.write_all(sent));
                // A trickle would keep `read_to_end` going for ever.
                let (deadline, mut piece) = (Instant::now() + PATIENCE, vec![0; 1 << 16]);
                while Instant::now() < deadline
                    && let len @ 1.. = receiver.read(&mut piece)?
                {
                    received.extend_from_slice(&piece[..len]);
                }
                drop(receiver);
                anyhow::Ok(())
            })?;
            ensure!(received.len() == len, "{} of {len} bytes arrived", received.len());
            ensure!(received == sent, "the bytes that arrived are not those that were sent");
            Ok(())
        };
        transfer().with_context(|| format!("TCP from {} to {}", self.name(), server.name()))
    }

    /// Sends one UDP datagram that holds a note, to a host or a group.
    pub fn send_udp(&self, to: impl Into<IpAddr>, note: &str) -> Result<()> {
        let to = to.into();
        let socket = self.node.enter(|| Ok(UdpSocket::bind((unspecified(to), 0))?))?;
        socket.send_to(&payload(note), (to, UDP_PORT))?;
        Ok(())
    }

    /// Sends `count` such datagrams in one call, and leaves it to the interface to cut them apart.
    pub fn send_udp_batch(&self, to: impl Into<IpAddr>, note: &str, count: usize) -> Result<()> {
        let (to, datagram) = (to.into(), payload(note));
        let socket = self.node.enter(|| Ok(UdpSocket::bind((unspecified(to), 0))?))?;
        setsockopt(&socket, sockopt::UdpGsoSegment, &datagram.len().try_into()?)?;
        socket.send_to(&datagram.repeat(count), (to, UDP_PORT))?;
        Ok(())
    }

    /// Listens for what [`Host::send_udp`] sends to `address`, and joins it if it is a group.
    pub fn listen(&self, address: impl Into<IpAddr>) -> Result<Listener> {
        let address = address.into();
        let socket = self.node.enter(|| Ok(UdpSocket::bind((address, UDP_PORT))?))?;
        match address {
            _ if !address.is_multicast() => {}
            IpAddr::V4(group) => socket.join_multicast_v4(&group, &self.ip)?,
            IpAddr::V6(group) => socket.join_multicast_v6(&group, 0)?,
        }
        socket.set_nonblocking(true)?;
        Ok(Listener(socket))
    }

    /// As [`Host::listen`], for what one source sends to a group. Dropping it leaves the group.
    pub fn listen_to(&self, source: Ipv4Addr, group: Ipv4Addr) -> Result<Listener> {
        let socket = self.node.enter(|| Ok(UdpSocket::bind((group, UDP_PORT))?))?;
        socket2::SockRef::from(&socket).join_ssm_v4(&source, &group, &self.ip)?;
        socket.set_nonblocking(true)?;
        Ok(Listener(socket))
    }
}

/// A UDP socket on a host. What reaches it has passed the kernel's checks of checksums.
pub struct Listener(UdpSocket);

impl Listener {
    /// Takes the datagrams that are waiting, and counts those with this note.
    pub fn take(&self, note: &str) -> Result<usize> {
        Ok(self.datagrams()?.iter().filter(|datagram| **datagram == payload(note)).count())
    }

    /// Takes the datagrams that are waiting.
    pub fn datagrams(&self) -> Result<Vec<Vec<u8>>> {
        let (mut all, mut buffer) = (Vec::new(), [0; 1500]);
        while let Some(len) = receive(&self.0, &mut buffer)? {
            all.push(buffer[..len].to_vec());
        }
        Ok(all)
    }
}

/// Sends one echo request, never a second, and returns the round-trip time.
fn ping(node: &Node, to: IpAddr) -> Result<Duration> {
    let (domain, protocol, echo_request) = match to {
        IpAddr::V4(_) => (Domain::IPV4, Protocol::ICMPV4, 8),
        IpAddr::V6(_) => (Domain::IPV6, Protocol::ICMPV6, 128),
    };
    let socket: UdpSocket =
        node.enter(|| Ok(Socket::new(domain, Type::DGRAM, Some(protocol))?))?.into();
    socket.set_read_timeout(Some(Duration::from_millis(100)))?;
    // The kernel fills in the identifier and the checksum, and passes on only the reply.
    let request = [&[echo_request, 0, 0, 0, 0, 0, 0, 1][..], &payload("ping")].concat();
    let start = Instant::now();
    socket.send_to(&request, SocketAddr::new(to, 0))?;
    let mut reply = [0; 64];
    let what = format!("{to} to answer a ping from {}", node.name());
    let len = wait_for(&what, || receive(&socket, &mut reply))?;
    ensure!(reply[..len].ends_with(&payload("ping")), "{to} echoed something else");
    Ok(start.elapsed())
}

fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> Result<Option<usize>> {
    match socket.recv(buffer) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        len => Ok(Some(len?)),
    }
}

fn unspecified(like: IpAddr) -> IpAddr {
    if like.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}
