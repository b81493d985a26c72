//! Selective entries: customer streams that leave the VSI's usual flood list.

use std::net::IpAddr;

use hashbrown::HashMap;
use softpe_channel::{Id, MemberId, Stream, VsiId};

use crate::stats::MeterId;

#[derive(Debug)]
pub struct StreamEntry {
    pub meter: MeterId,
    pub members: Box<[MemberId]>,
}

/// IPv4 has a map of its own for its short keys.
#[derive(Default)]
pub struct Streams {
    v4: HashMap<(u32, u32, u32), StreamEntry>,
    v6: HashMap<(u32, u128, u128), StreamEntry>,
}

enum Key {
    V4((u32, u32, u32)),
    V6((u32, u128, u128)),
}

impl Key {
    #[inline(always)]
    fn new(vsi: VsiId, Stream { source, group }: Stream) -> Self {
        let bits = |address| match address {
            None => 0,
            Some(IpAddr::V4(address)) => address.to_bits().into(),
            Some(IpAddr::V6(address)) => address.to_bits(),
        };
        // The flag tells a wildcard from the unspecified address, which is a possible source.
        let scope = (vsi.index() as u32) << 1 | u32::from(source.is_some());
        match source.or(group) {
            Some(IpAddr::V4(_)) => Self::V4((scope, bits(source) as u32, bits(group) as u32)),
            _ => Self::V6((scope, bits(source), bits(group))),
        }
    }
}

impl Streams {
    /// Says whether the stream had an entry before.
    pub fn set(&mut self, vsi: VsiId, stream: Stream, entry: Option<StreamEntry>) -> bool {
        match Key::new(vsi, stream) {
            Key::V4(key) => super::set(&mut self.v4, key, entry),
            Key::V6(key) => super::set(&mut self.v6, key, entry),
        }
    }

    /// The best match, in the order of RFC 7117 section 12.
    #[inline]
    pub fn get(&self, vsi: VsiId, source: IpAddr, group: IpAddr) -> Option<(Stream, &StreamEntry)> {
        let (source, group) = (Some(source), Some(group));
        let entry = |source, group| {
            let stream = Stream { source, group };
            let entry = match Key::new(vsi, stream) {
                Key::V4(key) => self.v4.get(&key),
                Key::V6(key) => self.v6.get(&key),
            };
            entry.map(|entry| (stream, entry))
        };
        entry(source, group).or_else(|| entry(None, group)).or_else(|| entry(source, None))
    }
}
