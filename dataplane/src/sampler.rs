//! How much each customer stream sends, as one worker sees it.
//!
//! A service's frames are all counted while they are few. As they mount up within a period, one in
//! ever more stands for them all, so that metering costs next to nothing when time is short.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::{Mutex, PoisonError};
use std::{io, mem};

use bytemuck::Zeroable;
use hashbrown::DefaultHashBuilder;
use softpe_channel::{Id, Stream, Traffic, VsiId};
use softpe_ports::{Pages, prefetch};

use crate::stats::Counter;

/// The mean gap between samples grows by one frame after each so many frames of a period.
const FRAMES_PER_STEP: u64 = 8192;
const WIDEST_GAP: u64 = 256;
const BUCKETS: usize = 8192;
const WAYS: usize = 8;

pub struct Sampler {
    paces: Pages<Pace>,
    /// The reader holds the lock only to swap the tallies, and the worker never waits for it.
    tally: Mutex<Tally>,
    spare: Mutex<Tally>,
    /// Seeded, because customers choose the addresses.
    hasher: DefaultHashBuilder,
}

/// Of one service.
#[derive(Zeroable)]
struct Pace {
    /// Frames still to let by before the next sample, and how many there were at first.
    skip: Counter,
    skipped: Counter,
    /// Frames in the tally whose number is `period`.
    frames: Counter,
    period: Counter,
}

#[derive(Clone, Copy, PartialEq, Hash, Zeroable)]
struct Key {
    source: u128,
    group: u128,
    vsi: u16,
    is_ipv4: bool,
}

#[derive(Clone, Copy, Zeroable)]
struct Slot {
    key: Key,
    /// 0 while the slot is free.
    frames: u64,
    bytes: u64,
    /// The bytes of streams that found no room while it was the lightest of its bucket.
    debt: u64,
}

struct Tally {
    period: u64,
    buckets: Pages<[Slot; WAYS]>,
    used: Vec<u16>,
    /// The last sample and its bucket, which is being fetched: waiting for it would cost most of all.
    pending: Option<(usize, Key, Traffic)>,
    random: fastrand::Rng,
}

impl Sampler {
    pub fn new() -> io::Result<Self> {
        let tally = |period| {
            let (buckets, used) = (Pages::sparse(BUCKETS)?, Vec::with_capacity(BUCKETS));
            io::Result::Ok(Mutex::new(Tally {
                period,
                buckets,
                used,
                pending: None,
                random: fastrand::Rng::new(),
            }))
        };
        let (paces, hasher) = (Pages::sparse(VsiId::LIMIT)?, DefaultHashBuilder::default());
        Ok(Self { paces, tally: tally(1)?, spare: tally(0)?, hasher })
    }

    /// Whether this frame is for [`Sampler::sample`].
    #[inline(always)]
    pub fn is_due(&self, vsi: VsiId) -> bool {
        let skip = &self.paces[vsi.index()].skip;
        skip.get().checked_sub(1).map(|left| skip.set(left)).is_none()
    }

    /// Counts a frame for its source and group, if it is part of a stream, and draws the next gap.
    pub fn sample(&self, vsi: VsiId, stream: Option<(IpAddr, IpAddr)>, len: u32) {
        let Ok(mut tally) = self.tally.try_lock() else { return };
        let pace = &self.paces[vsi.index()];
        let frames = pace.skipped.get() + 1;
        if let Some((source, group)) = stream {
            let bits = |address| match address {
                IpAddr::V4(address) => address.to_bits().into(),
                IpAddr::V6(address) => address.to_bits(),
            };
            let (vsi, is_ipv4) = (vsi.index() as u16, group.is_ipv4());
            let key = Key { source: bits(source), group: bits(group), vsi, is_ipv4 };
            let bucket = self.hasher.hash_one(key) as usize % BUCKETS;
            tally.settle();
            tally.buckets[bucket][..2].iter().for_each(|slot| prefetch(&slot.frames));
            prefetch(&tally.buckets[bucket]);
            tally.pending = Some((bucket, key, Traffic { frames, bytes: frames * u64::from(len) }));
        }
        let before = if pace.period.get() == tally.period { pace.frames.get() } else { 0 };
        pace.period.set(tally.period);
        pace.frames.set(before + frames);
        // A fixed gap would keep step with streams that take turns.
        let mean = (before / FRAMES_PER_STEP).min(WIDEST_GAP - 1);
        let skip = tally.random.u64(..=2 * mean);
        pace.skip.set(skip);
        pace.skipped.set(skip);
    }

    /// Hands over what was counted since the last call.
    pub fn drain(&self, mut take: impl FnMut(VsiId, Stream, Traffic)) {
        let mut spare = self.spare.lock().unwrap_or_else(PoisonError::into_inner);
        spare.period += 2;
        mem::swap(&mut *spare, &mut *self.tally.lock().unwrap_or_else(PoisonError::into_inner));
        spare.settle();
        let Tally { buckets, used, .. } = &mut *spare;
        for bucket in used.drain(..) {
            for slot in buckets[usize::from(bucket)].iter_mut().take_while(|it| it.frames != 0) {
                let Slot { key, frames, bytes, .. } = mem::replace(slot, Slot::zeroed());
                let address = |bits: u128| match key.is_ipv4 {
                    true => Some(Ipv4Addr::from_bits(bits as u32).into()),
                    false => Some(Ipv6Addr::from_bits(bits).into()),
                };
                let stream = Stream { source: address(key.source), group: address(key.group) };
                let vsi = VsiId::new(key.vsi.into()).unwrap_or_default();
                take(vsi, stream, Traffic { frames, bytes });
            }
        }
    }
}

impl Tally {
    /// In a full bucket a newcomer wears down the lightest stream, and takes its place once that
    /// has sent less than all who came for it (after Misra and Gries). So the heavy ones stay.
    fn settle(&mut self) {
        let Some((index, key, Traffic { frames, bytes })) = self.pending.take() else { return };
        let bucket = &mut self.buckets[index];
        if bucket[0].frames == 0 {
            self.used.push(index as u16);
        }
        if let Some(slot) = bucket.iter_mut().find(|slot| slot.frames == 0 || slot.key == key) {
            (slot.key, slot.frames, slot.bytes) = (key, slot.frames + frames, slot.bytes + bytes);
        } else if let Some(lightest) = bucket.iter_mut().min_by_key(|it| it.bytes - it.debt) {
            lightest.debt += bytes;
            if lightest.debt >= lightest.bytes {
                *lightest = Slot { key, frames, bytes, debt: 0 };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heavy_streams_find_room_among_more_light_ones_than_fit() {
        let (sampler, source) = (Sampler::new().unwrap(), IpAddr::from([203, 0, 113, 1]));
        let group = |number: u32| IpAddr::V4(Ipv4Addr::from_bits(232 << 24 | number));
        let (light, heavy) = (2 * (BUCKETS * WAYS) as u32, 50);
        for number in 0..light {
            // Over many services, so that every frame stands for itself alone.
            let vsi = VsiId::new(1 + number as usize % 100).unwrap();
            sampler.sample(vsi, Some((source, group(number))), 60);
            if number >= light - 5000 {
                sampler.sample(VsiId::default(), Some((source, group(number % heavy))), 1500);
            }
        }
        let (mut all, mut found) = (0, Vec::new());
        sampler.drain(|vsi, _, traffic| {
            all += 1;
            found.extend((vsi == VsiId::default()).then_some(traffic.frames));
        });
        assert!(all <= BUCKETS * WAYS);
        assert_eq!(found, vec![u64::from(5000 / heavy); heavy as usize]);
    }
}
