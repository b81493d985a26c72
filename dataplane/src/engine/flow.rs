//! What makes frames one flow, for the flow label (RFC 6391) and among paths of equal cost.

use std::net::IpAddr;

use softpe_wire::mpls::StackEntry;
use softpe_wire::{array_at, ip};

/// The most labels that are hashed.
const MAX_DEPTH: usize = 8;

/// Equal for frames with the same MAC addresses, IP addresses, protocol and TCP or UDP ports.
pub fn hash(frame: &[u8]) -> u32 {
    let word = |at| array_at(frame, at).map_or(0, u32::from_le_bytes);
    let mut hash = [0, 4, 8].into_iter().fold(0, |hash, at| mix(hash, word(at).into()));
    if let Some(header) = ip::Header::of(frame) {
        // Later fragments have no ports, and must keep to the path of the first.
        let has_ports = matches!(header.protocol, ip::TCP | ip::UDP) && !header.fragment;
        let ports = if has_ports { word(header.transport) } else { 0 };
        hash = mix(hash, u64::from(ports) << 8 | u64::from(header.protocol));
        for address in [header.source, header.destination] {
            hash = match address {
                IpAddr::V4(address) => mix(hash, address.to_bits().into()),
                IpAddr::V6(address) => {
                    mix(mix(hash, (address.to_bits() >> 64) as u64), address.to_bits() as u64)
                }
            };
        }
    }
    (hash >> 32) as u32
}

/// Equal for packets with the same labels. Only under an LSP's own label, where the payload is
/// known to be IP, do its addresses count: a pseudowire's payload is never guessed at.
pub fn hash_labelled(packet: &[u8], salt: u64) -> u32 {
    let mut hash = mix(0, salt);
    for depth in 0..MAX_DEPTH {
        let Some(entry) = StackEntry::at(packet, depth * StackEntry::LEN) else { break };
        if !entry.label().is_reserved() {
            hash = mix(hash, entry.label().get().into());
        }
        if entry.is_bottom() {
            let addresses = ip::addresses(&packet[StackEntry::LEN..]).filter(|_| depth == 0);
            hash =
                addresses.into_iter().flatten().fold(hash, |hash, byte| mix(hash, (*byte).into()));
            break;
        }
    }
    (mix(hash, 0) >> 32) as u32
}

/// Which of `paths` a flow takes.
pub fn pick(hash: u32, paths: usize) -> usize {
    ((u64::from(hash) * paths as u64) >> 32) as usize
}

fn mix(hash: u64, word: u64) -> u64 {
    (hash.rotate_left(26) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
