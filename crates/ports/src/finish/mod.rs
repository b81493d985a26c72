//! Does the work that a sender on veth or tap leaves to a network card: checksums and segmentation.

use std::net::IpAddr;

use softpe_channel::DropReason;
use softpe_wire::ip::{Header, TCP, UDP};
use softpe_wire::{array_at, checksum, u16_at};

use crate::{Frame, Pool};

/// Room for the longest frame that awaits segmentation: an IP packet, and what is in front of it.
pub const MAX_UNSEGMENTED: usize = (1 << 16) + 128;

const TCP_CHECKSUM: usize = 16;
const UDP_CHECKSUM: usize = 6;
const TCP_FLAGS: usize = 13;
const FIN_AND_PSH: u8 = 0x09;
const CWR: u8 = 0x80;
/// Above what 64 KiB make at the smallest segment size that Linux's TCP sends by default.
const MAX_SEGMENTS: usize = 2048;

/// What is left to do on a frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Work {
    Nothing,
    /// Sum from `start` to `end` into the field at `start + field`, which holds the sum of the
    /// pseudo-header.
    Checksum {
        start: usize,
        field: usize,
        end: usize,
    },
    /// Cut the payload into pieces of `size`.
    Segment {
        protocol: u8,
        size: usize,
    },
    Impossible,
}

impl Work {
    /// Tells from the frame alone, since XDP gives no word of it. A checksum that is right and
    /// happens to equal the pseudo-header's sum comes out the same again.
    pub fn guess(frame: &[u8], mtu: usize) -> Self {
        let Some(ip) = transport(frame) else { return Self::Nothing };
        let field = checksum_field(ip.protocol);
        let pseudo_header = pseudo_header(&ip, ip.end - ip.transport);
        if u16_at(&frame[..ip.end], ip.transport + field) != Some(pseudo_header) {
            return Self::Nothing;
        }
        if ip.end - ip.start <= mtu {
            return Self::Checksum { start: ip.transport, field, end: ip.end };
        }
        match payload_start(frame, &ip) {
            Some(payload) if ip.protocol == TCP => {
                Self::Segment { protocol: TCP, size: mtu.saturating_sub(payload - ip.start) }
            }
            // Where the sender meant each datagram to end is not known.
            _ => Self::Impossible,
        }
    }

    /// Reads a `struct virtio_net_hdr`, for a frame of `len` bytes into which `inserted` bytes of
    /// tag have been put since.
    pub fn from_virtio(header: [u8; 10], inserted: usize, len: usize) -> Self {
        const NEEDS_CHECKSUM: u8 = 1;
        const ECN: u8 = 0x80;
        let number = |at: usize| usize::from(u16::from_ne_bytes([header[at], header[at + 1]]));
        match header[1] & !ECN {
            0 if header[0] & NEEDS_CHECKSUM == 0 => Self::Nothing,
            0 => Self::Checksum { start: number(6) + inserted, field: number(8), end: len },
            1 | 4 => Self::Segment { protocol: TCP, size: number(4) },
            5 => Self::Segment { protocol: UDP, size: number(4) },
            _ => Self::Impossible,
        }
    }

    /// Does it where the frame lies. False if it cannot be done so.
    pub fn in_place(self, frame: &mut [u8]) -> bool {
        match self {
            Self::Nothing => true,
            Self::Checksum { start, field, end } => match frame.get_mut(start..end) {
                Some(covered) if field + 2 <= covered.len() => {
                    complete(covered, field);
                    true
                }
                _ => false,
            },
            Self::Segment { .. } | Self::Impossible => false,
        }
    }
}

/// Where received frames go.
pub struct Inbox<'a, D> {
    pub pool: &'a mut Pool,
    pub frames: &'a mut Vec<Frame>,
    pub dropped: D,
}

impl<D: FnMut(DropReason, u64)> Inbox<'_, D> {
    /// Copies a frame into the pool, with `work` done.
    pub fn copy(&mut self, frame: &mut [u8], work: Work) {
        match work {
            Work::Segment { protocol, size } if self.segment(frame, protocol, size).is_some() => {}
            _ if work.in_place(frame) => drop(self.add(frame, &[])),
            _ => (self.dropped)(DropReason::BadOffload, 1),
        }
    }

    fn add(&mut self, head: &[u8], tail: &[u8]) -> Option<&mut [u8]> {
        let len = head.len() + tail.len();
        let Some(frame) = self.pool.take(len) else {
            let too_long = len > Pool::MAX_FRAME;
            (self.dropped)(if too_long { DropReason::RxTooLong } else { DropReason::NoBuffer }, 1);
            return None;
        };
        self.frames.push(frame);
        let bytes = &mut self.pool.bytes_mut()[frame.range()];
        bytes[..head.len()].copy_from_slice(head);
        bytes[head.len()..].copy_from_slice(tail);
        Some(bytes)
    }

    fn segment(&mut self, frame: &[u8], protocol: u8, size: usize) -> Option<()> {
        let ip = transport(frame).filter(|ip| ip.protocol == protocol)?;
        let (headers, payload) = frame[..ip.end].split_at_checked(payload_start(frame, &ip)?)?;
        if payload.is_empty() || payload.len() > size * MAX_SEGMENTS {
            return None;
        }
        let last = (payload.len() - 1) / size;
        for (index, piece) in payload.chunks(size).enumerate() {
            if let Some(segment) = self.add(headers, piece) {
                mend_ip(segment, &ip, index);
                mend_transport(&mut segment[ip.transport..], &ip, index * size, index == last);
            }
        }
        Some(())
    }
}

/// The header of a whole TCP or UDP packet.
fn transport(frame: &[u8]) -> Option<Header> {
    let whole = |ip: &Header| !ip.fragment && ip.transport <= ip.end && ip.end <= frame.len();
    Header::of(frame).filter(|ip| matches!(ip.protocol, TCP | UDP) && whole(ip))
}

fn payload_start(frame: &[u8], ip: &Header) -> Option<usize> {
    if ip.protocol == UDP {
        return Some(ip.transport + 8);
    }
    let words = usize::from(frame.get(ip.transport + 12)? >> 4);
    (words >= 5).then_some(ip.transport + 4 * words)
}

fn checksum_field(protocol: u8) -> usize {
    if protocol == TCP { TCP_CHECKSUM } else { UDP_CHECKSUM }
}

fn pseudo_header(ip: &Header, len: usize) -> u16 {
    let add = |sum: u32, address| match address {
        IpAddr::V4(address) => checksum::sum(sum, &address.octets()),
        IpAddr::V6(address) => checksum::sum(sum, &address.octets()),
    };
    add(add(u32::from(ip.protocol) + len as u32, ip.source).into(), ip.destination)
}

fn put(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

fn complete(covered: &mut [u8], field: usize) {
    let sum = !checksum::sum(0, covered);
    // In UDP zero means that there is no checksum (RFC 768).
    put(covered, field, if sum == 0 && field == UDP_CHECKSUM { !0 } else { sum });
}

fn mend_ip(segment: &mut [u8], ip: &Header, index: usize) {
    let len = segment.len() - ip.start;
    let header = &mut segment[ip.start..ip.transport];
    if ip.source.is_ipv6() {
        return put(header, 4, (len - 40) as u16);
    }
    put(header, 2, len as u16);
    put(header, 4, u16_at(header, 4).unwrap_or(0).wrapping_add(index as u16));
    put(header, 10, 0);
    complete(header, 10);
}

/// `segment` starts at its transport header, and its payload was at `offset` in the whole.
fn mend_transport(segment: &mut [u8], ip: &Header, offset: usize, last: bool) {
    if ip.protocol == TCP {
        let sequence = array_at(segment, 4).map_or(0, u32::from_be_bytes);
        segment[4..8].copy_from_slice(&sequence.wrapping_add(offset as u32).to_be_bytes());
        if offset > 0 {
            segment[TCP_FLAGS] &= !CWR;
        }
        if !last {
            segment[TCP_FLAGS] &= !FIN_AND_PSH;
        }
    } else {
        put(segment, 4, segment.len() as u16);
    }
    let field = checksum_field(ip.protocol);
    put(segment, field, pseudo_header(ip, segment.len()));
    complete(segment, field);
}

#[cfg(test)]
mod tests;
