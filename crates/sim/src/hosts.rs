//! What a customer's host sends for IP multicast. None of it comes from softpe's codecs.

use std::net::IpAddr;

use etherparse::PacketBuilder;

use crate::mac;

fn ethernet(station: &str, group: IpAddr) -> Vec<u8> {
    match group {
        IpAddr::V4(group) => {
            let [_, b, c, d] = group.octets();
            [&[1, 0, 0x5e, b & 0x7f, c, d][..], &mac(station).0, &[8, 0]].concat()
        }
        IpAddr::V6(group) => {
            [&[0x33, 0x33][..], &group.octets()[12..], &mac(station).0, &[0x86, 0xdd]].concat()
        }
    }
}

/// A frame of 1,000 bytes.
pub fn datagram(station: &str, source: IpAddr, group: IpAddr) -> Vec<u8> {
    let ip = match (source, group) {
        (IpAddr::V4(source), IpAddr::V4(group)) => {
            PacketBuilder::ipv4(source.octets(), group.octets(), 8)
        }
        _ => PacketBuilder::ipv6(array(source), array(group), 8),
    };
    let (udp, mut frame) = (ip.udp(5000, 5000), ethernet(station, group));
    let payload = vec![0; 1000 - frame.len() - udp.size(0)];
    udp.write(&mut frame, &payload).unwrap();
    frame
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn array(address: IpAddr) -> [u8; 16] {
    octets(address).try_into().unwrap()
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum = etherparse::checksum::Sum16BitWords::new().add_slice(bytes);
    sum.ones_complement().to_ne_bytes()
}

/// An IGMPv3 or MLDv2 report that joins or leaves.
pub fn report(station: &str, source: Option<IpAddr>, group: IpAddr, is_wanted: bool) -> Vec<u8> {
    // RFC 3376 section 4.2.12: to include, to exclude, allow, block.
    let kind = if source.is_none() { 3 + u8::from(is_wanted) } else { 6 - u8::from(is_wanted) };
    let mut message = vec![if group.is_ipv4() { 0x22 } else { 143 }, 0, 0, 0, 0, 0, 0, 1];
    message.extend([kind, 0, 0, source.is_some().into()]);
    message.extend([group].into_iter().chain(source).flat_map(octets));
    let (to, protocol) = if group.is_ipv4() { ("224.0.0.22", 2) } else { ("ff02::16", 58) };
    on_link(station, to.parse().unwrap(), protocol, message)
}

/// A station's address in the family of `like`.
pub fn address(station: &str, like: IpAddr) -> IpAddr {
    let host = mac(station).0[5] % 100 + 100;
    match like {
        IpAddr::V4(_) => [203, 0, 113, host].into(),
        IpAddr::V6(_) => [0xfe80, 0, 0, 0, 0, 0, 0, host.into()].into(),
    }
}

/// An IGMP, MLD or PIM message of four octets or more, with Router Alert and its checksum.
pub fn on_link(station: &str, to: IpAddr, protocol: u8, mut message: Vec<u8>) -> Vec<u8> {
    let ends = [address(station, to), to].map(octets).concat();
    let len = message.len() as u16;
    message[2..4].fill(0);
    let (header, covered) = if to.is_ipv4() {
        let fixed = [&[0x46, 0][..], &(24 + len).to_be_bytes(), &[0, 0, 0, 0, 1, protocol, 0, 0]];
        let mut header = [&fixed.concat()[..], &ends, &[0x94, 4, 0, 0]].concat();
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum);
        (header, Vec::new())
    } else {
        let fixed = [&[0x60, 0, 0, 0][..], &(8 + len).to_be_bytes(), &[0, 1]].concat();
        let header = [&fixed[..], &ends, &[protocol, 0, 5, 2, 0, 0, 1, 0]].concat();
        (header, [&ends[..], &len.to_be_bytes(), &[0, protocol]].concat())
    };
    let sum = checksum(&[&covered[..], &message].concat());
    message[2..4].copy_from_slice(&sum);
    let mut frame = [ethernet(station, to), header, message].concat();
    frame.resize(frame.len().max(60), 0);
    frame
}
