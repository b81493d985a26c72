//! Customer streams that leave the VSI's usual flood list.

use std::net::IpAddr;

use hashbrown::HashMap;
use softpe_channel::{Id, MemberId, Stream, VsiId};

use crate::stats::MeterId;

/// A selective entry.
#[derive(Debug)]
pub struct StreamEntry {
    pub meter: MeterId,
    pub members: Box<[MemberId]>,
}

/// IPv4 has a map of its own for its short keys.
#[derive(Debug)]
pub struct Streams<T> {
    v4: HashMap<(u32, u32, u32), T>,
    v6: HashMap<(u32, u128, u128), T>,
}

impl<T> Default for Streams<T> {
    fn default() -> Self {
        Self { v4: HashMap::new(), v6: HashMap::new() }
    }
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

impl<T> Streams<T> {
    /// Says whether the stream had an entry before.
    pub fn set(&mut self, vsi: VsiId, stream: Stream, entry: Option<T>) -> bool {
        match Key::new(vsi, stream) {
            Key::V4(key) => super::set(&mut self.v4, key, entry),
            Key::V6(key) => super::set(&mut self.v6, key, entry),
        }
    }

    /// The best match, in the order of RFC 7117 section 12.
    #[inline(always)]
    pub fn get(&self, vsi: VsiId, source: IpAddr, group: IpAddr) -> Option<(Stream, &T)> {
        self.get_by_group(vsi, source, group).or_else(|| self.exact(vsi, Some(source), None))
    }

    /// (S,G), or else (*,G).
    #[inline(always)]
    pub fn get_by_group(&self, vsi: VsiId, source: IpAddr, group: IpAddr) -> Option<(Stream, &T)> {
        match self.exact(vsi, Some(source), Some(group)) {
            None => self.exact(vsi, None, Some(group)),
            found => found,
        }
    }

    #[inline(always)]
    fn exact(
        &self,
        vsi: VsiId,
        source: Option<IpAddr>,
        group: Option<IpAddr>,
    ) -> Option<(Stream, &T)> {
        let stream = Stream { source, group };
        let entry = match Key::new(vsi, stream) {
            Key::V4(key) => self.v4.get(&key),
            Key::V6(key) => self.v6.get(&key),
        };
        entry.map(|entry| (stream, entry))
    }
}
