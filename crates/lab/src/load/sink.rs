//! Checks and counts what arrives.

use std::time::Duration;

use super::Stream;
use crate::Frame;

pub const STAMP_LEN: usize = 8;
/// Of every frame this much is compared, which covers all headers.
const HEAD_LEN: usize = 96;
/// One frame in this many is compared whole. It is prime, so that every copy has its turn.
const SAMPLE: u64 = 17;
const MAX_LATENCIES: usize = 1 << 22;

pub fn stamp(time: Duration) -> [u8; STAMP_LEN] {
    (time.as_nanos() as u64).to_be_bytes()
}

/// What came of one offer.
#[derive(Debug, Default)]
pub struct Tally {
    /// For how long frames were sent.
    pub duration: Duration,
    pub sent: u64,
    /// How many arrived of each of the stream's copies.
    pub received: Vec<u64>,
    /// The copies that had arrived when sending ended.
    pub in_time: u64,
    /// Frames that were none of the copies, and the first of them.
    pub wrong: u64,
    pub first_wrong: Option<Frame>,
    /// In nanoseconds, sorted.
    latencies: Vec<u32>,
}

impl Tally {
    /// The copies that never arrived.
    pub fn lost(&self) -> u64 {
        self.received.iter().map(|received| self.sent.saturating_sub(*received)).sum()
    }

    /// The copies that arrived in excess of those called for.
    pub fn surplus(&self) -> u64 {
        self.received.iter().map(|received| received.saturating_sub(self.sent)).sum()
    }

    /// The time from generator to sink that this share of the copies kept within.
    pub fn latency(&self, share: f64) -> Option<Duration> {
        let rank = (self.latencies.len() as f64 * share).ceil() as usize;
        self.latencies.get(rank.saturating_sub(1)).map(|ns| Duration::from_nanos(u64::from(*ns)))
    }
}

pub struct Sink<'a> {
    copies: &'a [(usize, Frame)],
    /// Frames sent before this belong to an earlier offer.
    start: Duration,
    timed: bool,
    /// The copy that came last: the next is most likely the same, or the one after.
    last: usize,
    count: u64,
    tally: Tally,
}

impl<'a> Sink<'a> {
    pub fn new(stream: &'a Stream, start: Duration, timed: bool) -> Self {
        let tally = Tally { received: vec![0; stream.copies.len()], ..Tally::default() };
        Self { copies: &stream.copies, start, timed, last: 0, count: 0, tally }
    }

    pub fn received(&self) -> u64 {
        self.count
    }

    pub fn take(&mut self, interface: usize, frame: &[u8], now: Duration) {
        let Some((body, stamp)) = frame.split_last_chunk() else { return self.refuse(frame) };
        let sent = Duration::from_nanos(u64::from_be_bytes(*stamp));
        if !sent.is_zero() && sent < self.start {
            return;
        }
        let whole = self.count.is_multiple_of(SAMPLE);
        let body = if whole { body } else { &body[..body.len().min(HEAD_LEN)] };
        let fits = |index: &usize| {
            let (at, copy) = &self.copies[*index];
            *at == interface && copy.len() == frame.len() && copy.starts_with(body)
        };
        match (self.last..self.copies.len()).chain(0..self.last).find(fits) {
            Some(index) if (self.start..=now).contains(&sent) => {
                (self.last, self.count) = (index, self.count + 1);
                self.tally.received[index] += 1;
                if self.timed && self.tally.latencies.len() < MAX_LATENCIES {
                    let latency = (now - sent).as_nanos().try_into().unwrap_or(u32::MAX);
                    self.tally.latencies.push(latency);
                }
            }
            _ => self.refuse(frame),
        }
    }

    #[cold]
    fn refuse(&mut self, frame: &[u8]) {
        self.tally.wrong += 1;
        self.tally.first_wrong.get_or_insert_with(|| frame.to_vec().into());
    }

    pub fn finish(mut self, sent: u64, in_time: u64, duration: Duration) -> Tally {
        self.tally.latencies.sort_unstable();
        Tally { sent, in_time, duration, ..self.tally }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_copies_called_for_are_counted_and_timed() {
        let ms = Duration::from_millis;
        let copy = |label: u8| Frame::from(vec![label]).padded(200);
        let stream = Stream { frame: copy(0), copies: vec![(0, copy(1)), (1, copy(2))] };
        let sent_at = |label, time| [&copy(label)[..192], &stamp(ms(time))].concat();
        let mut damaged = sent_at(1, 10);
        damaged[150] = 1;

        let mut sink = Sink::new(&stream, ms(10), true);
        sink.take(0, &damaged, ms(20));
        sink.take(0, &sent_at(3, 10), ms(20));
        sink.take(0, &sent_at(2, 10), ms(20));
        sink.take(0, &sent_at(1, 30), ms(20));
        sink.take(0, &[1], ms(20));
        sink.take(0, &sent_at(1, 9), ms(20));
        (11..=13).for_each(|time| sink.take(0, &sent_at(1, time), ms(20)));
        sink.take(1, &sent_at(2, 19), ms(20));

        let tally = sink.finish(2, 4, ms(10));
        assert_eq!((tally.wrong, tally.first_wrong.as_deref()), (5, Some(&damaged[..])));
        assert_eq!((&tally.received[..], tally.lost(), tally.surplus()), (&[3, 1][..], 1, 1));
        assert_eq!((tally.latency(0.5), tally.latency(0.99)), (Some(ms(7)), Some(ms(9))));
    }
}
