//! Which frames are part of an IP multicast stream.

use std::net::IpAddr;

use crate::frames::*;

const IGMP: u8 = 2;
const HOP_BY_HOP: u8 = 0;
const ICMPV6: u8 = 58;
const DESTINATION_OPTIONS: u8 = 60;

/// The source and group, unless the frame is for everyone (RFC 4541 sections 2.1.2 and 3).
pub fn of(frame: &[u8]) -> Option<(IpAddr, IpAddr)> {
    if frame[0] & 1 == 0 || frame[..6] == BROADCAST {
        return None;
    }
    let at = (12..).step_by(4).find(|at| !matches!(word(frame, *at), Some(DOT1Q | DOT1AD)))?;
    let (ether_type, packet) = (word(frame, at)?, &frame[at + 2..]);
    match (ether_type, packet.first()? >> 4) {
        (IPV4, 4) => {
            let group: [u8; 4] = *packet.get(16..)?.first_chunk()?;
            let source: [u8; 4] = *packet[12..].first_chunk()?;
            let routed = group[0] >> 4 == 0xe && group[..3] != [224, 0, 0];
            (routed && packet[0] & 0xf >= 5 && packet[9] != IGMP)
                .then(|| (source.into(), group.into()))
        }
        (IPV6, 6) => {
            let group: [u8; 16] = *packet.get(24..)?.first_chunk()?;
            let source: [u8; 16] = *packet[8..].first_chunk()?;
            let routed = group[0] == 0xff && group[1] & 0xf > 2;
            (routed && is_mld(packet) != Some(true)).then(|| (source.into(), group.into()))
        }
        _ => None,
    }
}

fn is_mld(packet: &[u8]) -> Option<bool> {
    let (mut protocol, mut at) = (packet[6], 40);
    while matches!(protocol, HOP_BY_HOP | DESTINATION_OPTIONS) {
        (protocol, at) = (*packet.get(at)?, at + 8 + 8 * usize::from(*packet.get(at + 1)?));
    }
    Some(protocol == ICMPV6 && matches!(packet.get(at)?, 130..=132 | 143))
}
