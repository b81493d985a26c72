//! What an IP multicast frame is to a snooping switch (RFC 4541 sections 2.1 and 3).

use std::net::IpAddr;

use crate::frames::*;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    /// With its source and group.
    Stream(IpAddr, IpAddr),
    Report {
        is_ipv6: bool,
    },
    /// Any other message that the snooper reads.
    Control,
    /// It is for everyone.
    Other,
}

pub fn kind(frame: &[u8]) -> Kind {
    of_ip(frame).unwrap_or(Kind::Other)
}

fn of_ip(frame: &[u8]) -> Option<Kind> {
    if frame[0] & 1 == 0 || frame[..6] == BROADCAST {
        return None;
    }
    let at = (12..).step_by(4).find(|at| !matches!(word(frame, *at), Some(DOT1Q | DOT1AD)))?;
    let (ether_type, packet) = (word(frame, at)?, &frame[at + 2..]);
    let within = |length: usize| &packet[..length.min(packet.len())];
    match (ether_type, packet.first()? >> 4) {
        (IPV4, 4) if packet[0] & 0xf >= 5 => {
            let group: [u8; 4] = *packet.get(16..)?.first_chunk()?;
            let source: [u8; 4] = *packet[12..].first_chunk()?;
            let message = within(word(packet, 2)?.into()).get(4 * usize::from(packet[0] & 0xf)..);
            let message = message.filter(|_| word(packet, 6).unwrap() & 0x1fff == 0);
            match unwrap(packet[9], message.unwrap_or_default(), &[AUTHENTICATION]) {
                _ if group[0] >> 4 != 0xe => None,
                (IGMP, [0x12 | 0x16 | 0x17 | 0x22, ..]) => Some(Kind::Report { is_ipv6: false }),
                (IGMP | PIM, _) => Some(Kind::Control),
                _ => (group[..3] != [224, 0, 0]).then(|| Kind::Stream(source.into(), group.into())),
            }
        }
        (IPV6, 6) => {
            let group: [u8; 16] = *packet.get(24..)?.first_chunk()?;
            let source: [u8; 16] = *packet[8..].first_chunk()?;
            let extensions = [HOP_BY_HOP, ROUTING, FRAGMENT, AUTHENTICATION, DESTINATION_OPTIONS];
            let rest = &within(40 + usize::from(word(packet, 4)?))[40..];
            let routed = group[1] & 0xf > 2 && IpAddr::from(group) != DHCP_SERVERS;
            match unwrap(packet[6], rest, &extensions) {
                _ if group[0] != 0xff => None,
                (ICMPV6, [131 | 132 | 143, ..]) => Some(Kind::Report { is_ipv6: true }),
                (ICMPV6, [130 | 151..=153, ..]) | (PIM, _) => Some(Kind::Control),
                _ => routed.then(|| Kind::Stream(source.into(), group.into())),
            }
        }
        _ => None,
    }
}

/// The protocol behind the extension headers, and as much of its start as this packet has.
fn unwrap<'a>(protocol: u8, bytes: &'a [u8], extensions: &[u8]) -> (u8, &'a [u8]) {
    let (true, &[next, length, ..]) = (extensions.contains(&protocol), bytes) else {
        return (protocol, bytes);
    };
    let length = match protocol {
        FRAGMENT if word(bytes, 2).is_none_or(|offset| offset > 7) => return (next, &[]),
        FRAGMENT => 8,
        AUTHENTICATION => 4 * (usize::from(length) + 2),
        _ => 8 * (usize::from(length) + 1),
    };
    unwrap(next, bytes.get(length..).unwrap_or_default(), extensions)
}
