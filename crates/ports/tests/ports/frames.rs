//! Which frames a port takes, and in what state.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use etherparse::PacketBuilder;
use softpe_channel::{Io, PortMode, PortRole, PortSpec, Traffic};
use softpe_wire::{Mac, VlanId};

use crate::BOTH;
use crate::rig::*;

const OURS: [u8; 6] = [2, 0, 0, 0, 0, 1];
/// A veth refuses a native program if it has fewer queues than its peer.
const GENERIC: [&str; 2] = ["numrxqueues 1 numtxqueues 1", "numrxqueues 2 numtxqueues 2"];

#[test]
fn frames_of_every_size_pass_both_ways_in_each_mode() {
    isolated(BOTH, |rig| {
        let kinds = [(["", ""], PortMode::AfXdpCopy), (GENERIC, PortMode::AfXdpGeneric)];
        for (port, ([near, far], mode)) in kinds.into_iter().enumerate() {
            let name = format!("p{port}");
            veth(&name, &format!("mtu 9216 {near}"), &format!("mtu 9216 {far}"));
            let opened = rig.access(port, &name);
            assert_eq!(
                opened.info().mode,
                if rig.io == Io::AfXdp { mode } else { PortMode::AfPacket }
            );
            let far = Tap::on(&format!("{name}-far"));
            for len in [14, 60, 1514, 1792, 1793, 1822, 1823, 3584, 3585, 9230] {
                let frames = [frame(len)];
                far.send(&frames[0]);
                assert_eq!(rig.receive(port, 1), frames);
                assert_eq!(rig.send(port, &frames), Traffic { frames: 1, bytes: len as u64 });
                assert_eq!(far.next(), frames[0]);
            }
        }
        assert!(rig.drops.0.is_empty(), "{:?}", rig.drops);
        rig.assert_no_leak();
    });
}

/// Makes `name` with a bridge behind it, which hands frames on with their outer tag offloaded.
fn behind_bridge(name: &str) -> Tap {
    veth(name, "", "");
    veth("in", "", "");
    sh(&format!(
        "ip link add name br type bridge mcast_snooping 0; ip link set dev br up
         ip link set dev {name}-far master br; ip link set dev in-far master br"
    ));
    Tap::on("in")
}

#[test]
fn tags_arrive_in_place_even_if_the_peer_offloads_them() {
    isolated(BOTH, |rig| {
        let (bridged, _port) = (behind_bridge("ac"), rig.access(0, "ac"));
        let single = tagged(&frame(60), 0x8100, 0xa00a);
        for frame in [tagged(&single, 0x88a8, 20), single, tagged(&frame(60), 0x8100, 0), frame(60)]
        {
            for tap in [&bridged, &Tap::on("ac-far")] {
                tap.send(&frame);
                assert_eq!(rig.receive(0, 1).concat(), frame);
            }
        }
    });
}

fn labelled(to: [u8; 6], ethertype: u16, entry: u32, payload: &[u8]) -> Vec<u8> {
    [&to[..], &[2, 0, 0, 0, 0, 2], &ethertype.to_be_bytes(), &entry.to_be_bytes(), payload].concat()
}

fn core(name: &str, vlan: Option<u16>) -> PortSpec {
    let vlan = vlan.map(|id| VlanId::try_from(i64::from(id)).unwrap());
    spec(name, PortRole::Core { mac: Mac(OURS), vlan })
}

#[test]
fn a_core_port_takes_only_its_own_mpls() {
    let to = |mac, ethertype| labelled(mac, ethertype, 100 << 12 | 0x140, &[0x45; 46]);
    let ours = [to(OURS, 0x8847), to([1, 0, 0x5e, 0x8f, 1, 2], 0x8848)];
    let others =
        [to(OURS, 0x88b5), to([2, 0, 0, 0, 0, 9], 0x8847), to([1, 0, 0x5e, 0x7f, 1, 2], 0x8847)];
    for (vlan, wrong) in [(None, [Some(7), Some(8)]), (Some(7), [None, Some(8)])] {
        isolated(BOTH, |rig| {
            let (bridged, _port) = (behind_bridge("core"), rig.open(0, &core("core", vlan)));
            let on = |vlan: Option<u16>, frame: &Vec<u8>| {
                vlan.map_or(frame.clone(), |id| tagged(frame, 0x8100, 0x2000 | id))
            };
            let taken = ours.each_ref().map(|frame| on(vlan, frame));
            let kernel = Tap::on("core");
            for tap in [bridged, Tap::on("core-far")] {
                let mut passed = others.iter().map(|frame| on(vlan, frame)).collect::<Vec<_>>();
                passed.extend(wrong.map(|vlan| on(vlan, &ours[0])));
                passed.iter().chain(&taken).for_each(|frame| tap.send(frame));
                assert_eq!(rig.receive(0, 2), taken);
                if rig.io == Io::AfXdp {
                    // The kernel's packet sockets see them with the tag taken off.
                    for frame in others.iter().chain([&ours[0]; 2]) {
                        assert_eq!(kernel.next(), *frame);
                    }
                }
            }
        });
    }
}

#[test]
fn ip_under_explicit_null_reaches_the_kernel() {
    let (mut v4, mut v6) = (Vec::new(), Vec::new());
    PacketBuilder::ipv4([192, 0, 2, 2], [192, 0, 2, 1], 9).udp(1, 2).write(&mut v4, b"a").unwrap();
    let address = 0x2001_0db8_u128.rotate_right(32).to_be_bytes();
    PacketBuilder::ipv6(address, address, 9).udp(1, 2).write(&mut v6, b"a").unwrap();
    for (vlan, [near, far]) in [(None, ["", ""]), (Some(7), ["", ""]), (None, GENERIC)] {
        isolated(BOTH, |rig| {
            veth("core", near, far);
            let _port = rig.open(0, &core("core", vlan));
            let (far, kernel) = (Tap::on("core-far"), Tap::on("core"));
            let on_vlan =
                |frame: Vec<u8>| vlan.map_or(frame.clone(), |id| tagged(&frame, 0x8100, id));
            for (label, ethertype, packet) in [(0, 0x0800, &v4), (2, 0x86dd, &v6)] {
                far.send(&on_vlan(labelled(OURS, 0x8847, label << 12 | 0x140, packet)));
                let header = &labelled(OURS, ethertype, 0, &[])[..14];
                let mut popped = [header, packet].concat();
                if rig.io == Io::AfPacket {
                    // A tap sees the label, and then the priority tag if another tag is outermost.
                    kernel.next();
                    popped = vlan.map_or(popped.clone(), |_| tagged(&popped, 0x8100, 0));
                }
                assert_eq!(kernel.next(), popped);
            }
            for (entry, payload) in [(0x040, &v4), (0x1140, &v4), (0x140, &vec![0; 40])] {
                let frame = on_vlan(labelled(OURS, 0x8847, entry, payload));
                far.send(&frame);
                assert_eq!(rig.receive(0, 1), [frame]);
            }
        });
    }
}

const WAIT: Option<Duration> = Some(Duration::from_secs(10));

fn tcp(client: &Host, server: &Host, address: &str) {
    let listener = server.run(|| TcpListener::bind((address, 0)).unwrap());
    let to = listener.local_addr().unwrap();
    let mut sender = client.run(|| TcpStream::connect_timeout(&to, WAIT.unwrap()).unwrap());
    let (mut receiver, mut received, data) = (listener.accept().unwrap().0, vec![], frame(1 << 20));
    receiver.set_read_timeout(WAIT).and(sender.set_write_timeout(WAIT)).unwrap();
    std::thread::scope(|scope| {
        let data = &data;
        scope.spawn(move || sender.write_all(data).unwrap());
        receiver.read_to_end(&mut received).unwrap();
    });
    assert!(received == data);
}

/// Sends `datagrams` in one call, with segmentation offload if there are several.
fn udp(client: &Host, server: &Host, address: &str, datagrams: usize) {
    let receiver = server.run(|| UdpSocket::bind((address, 0)).unwrap());
    let sender = client.run(|| UdpSocket::bind("[::]:0").unwrap());
    let (size, mut buffer) = (1001, [0; 2000]);
    // SAFETY: the value is four bytes long.
    let set = unsafe {
        let value = std::ptr::from_ref::<i32>(&size).cast();
        libc::setsockopt(sender.as_raw_fd(), libc::SOL_UDP, libc::UDP_SEGMENT, value, 4)
    };
    assert_eq!(set, 0);
    let data = frame(datagrams * size as usize - 1);
    sender.send_to(&data, receiver.local_addr().unwrap()).unwrap();
    receiver.set_read_timeout(WAIT).unwrap();
    for datagram in data.chunks(size as usize) {
        let len = receiver.recv(&mut buffer).unwrap();
        assert_eq!(&buffer[..len], datagram);
    }
}

#[test]
fn hosts_with_default_offloads_exchange_tcp_and_udp() {
    for [near, far] in [["", ""], GENERIC] {
        isolated(BOTH, |rig| {
            ["p0", "p1"].iter().for_each(|name| veth(name, near, far));
            let (client, server) = (Host::new("p0-far", 1), Host::new("p1-far", 2));
            let ports = [rig.access(0, "p0"), rig.access(1, "p1")];
            let generic = ports[0].info().mode == PortMode::AfXdpGeneric;
            rig.bridge(|| {
                for address in ["192.0.2.2", "2001:db8::2"] {
                    tcp(&client, &server, address);
                    udp(&client, &server, address, 1);
                    udp(&client, &server, address, if generic { 1 } else { 20 });
                }
            });
            // TCP would mend by retransmission what was segmented wrongly.
            let snmp = server.run(|| sh("grep ^Tcp: /proc/net/snmp"));
            assert!(snmp.contains("InCsumErrors\n") && snmp.ends_with(" 0\n"), "{snmp}");
            rig.drops.0.remove(&softpe_channel::DropReason::RxOverrun);
            assert!(rig.drops.0.is_empty(), "{:?}", rig.drops);
            rig.assert_no_leak();
        });
    }
}

#[test]
fn a_guests_oversize_segment_on_a_tap_is_cut() {
    isolated(BOTH, |rig| {
        let mut guest = File::options().read(true).write(true).open("/dev/net/tun").unwrap();
        let flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as u16;
        let mut request = [&b"vm"[..], &[0; 14], &flags.to_ne_bytes(), &[0; 22]].concat();
        let (fd, request) = (guest.as_raw_fd(), request.as_mut_ptr());
        // SAFETY: that is an `ifreq`.
        let made = unsafe { libc::ioctl(fd, libc::TUNSETIFF, request) };
        assert_eq!(made, 0);
        sh("ip link set dev vm up");
        let (_port, data, mut whole) = (rig.access(0, "vm"), frame(40 * 1460), Vec::new());
        let builder =
            PacketBuilder::ethernet2([2; 6], OURS).ipv4([192, 0, 2, 1], [192, 0, 2, 2], 9);
        builder.tcp(1, 2, 3, 4).write(&mut whole, &data).unwrap();
        let pseudo_header = softpe_wire::checksum::sum(6 + whole.len() as u32 - 34, &whole[26..34]);
        whole[50..52].copy_from_slice(&pseudo_header.to_be_bytes());
        // A checksum to finish and TCP over IPv4; the headers' length, the size, the sum's place.
        let virtio = [0x0101, 54, 1460, 34, 16].map(u16::to_ne_bytes).concat();
        guest.write_all(&[virtio, whole].concat()).unwrap();
        let segments = rig.receive(0, 40);
        assert!(segments.iter().map(|segment| &segment[54..]).eq(data.chunks(1460)));
    });
}

#[test]
fn a_port_that_does_not_finish_offloads_alters_nothing() {
    isolated(BOTH, |rig| {
        veth("ac", "", "");
        let host = Host::new("ac-far", 1);
        let spec = PortSpec { finish_offloads: Some(false), ..spec("ac", PortRole::Access) };
        let (_port, outgoing) = (rig.open(0, &spec), host.run(|| Tap::on("ac-far")));
        host.run(|| {
            sh("ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:01 dev ac-far");
            UdpSocket::bind("192.0.2.1:1").unwrap().send_to(b"unfinished", "192.0.2.2:2").unwrap();
        });
        let unfinished =
            std::iter::repeat_with(|| outgoing.next()).find(|frame| frame[..6] == OURS);
        until("the same frame", || rig.poll(0).contains(unfinished.as_ref().unwrap()));
    });
}
