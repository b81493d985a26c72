//! How fast each customer stream enters from the edge, in the services that ask for it with
//! [`Model::set_metering`]. Speakers hear of each measurement in `Speaker::handle_rates`.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use softpe_channel::{Measurement, Stream};

use crate::model::Model;
use crate::model::binding::Name;

const PERIOD: Duration = Duration::from_secs(1);
/// A service's lightest streams beyond so many count as silent.
const MAX_STREAMS: usize = 16_384;

/// Of the customer's frames, without labels or service tag.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate {
    pub bits_per_second: u64,
    pub frames_per_second: u64,
}

#[derive(Default)]
pub struct Rates {
    /// Sorted.
    services: BTreeMap<Name, Vec<(Stream, Rate)>>,
    /// `None` while nothing is metered.
    due: Option<Instant>,
    is_asked: bool,
    /// The last measurement was a period ago, so the next has a known beginning.
    is_running: bool,
}

/// For readers.
impl Rates {
    /// Of an (S,G) in the last period.
    pub fn of(&self, vpls: &str, stream: Stream) -> Rate {
        let streams = self.streams(vpls);
        streams.binary_search_by_key(&stream, |it| it.0).map_or(Rate::default(), |at| streams[at].1)
    }

    /// Each (S,G) that sent in the last period, sorted.
    pub fn streams(&self, vpls: &str) -> &[(Stream, Rate)] {
        self.services.get(vpls).map_or(&[], Vec::as_slice)
    }
}

/// For the node.
impl Rates {
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.due.filter(|_| !self.is_asked)
    }

    /// Whether to ask the dataplane now.
    pub(super) fn poll(&mut self, now: Instant, model: &Model) -> bool {
        if self.is_asked {
            return false;
        }
        if !model.is_metering() {
            *self = Self::default();
        } else if self.due.is_none_or(|due| due <= now) {
            (self.due, self.is_asked) = (Some(now + PERIOD), true);
        }
        self.is_asked
    }

    pub(super) fn set(&mut self, model: &Model, Measurement { period, streams }: Measurement) {
        self.is_asked = false;
        if !std::mem::replace(&mut self.is_running, true) {
            return;
        }
        let per_second = |count: u64| (count as f64 / period.as_secs_f64()).round() as u64;
        self.services.clear();
        for (vsi, stream, traffic) in streams {
            let Some(vpls) = model.metered(vsi) else { continue };
            let bits_per_second = per_second(traffic.bytes * 8);
            let rate = Rate { bits_per_second, frames_per_second: per_second(traffic.frames) };
            self.services.entry(vpls.clone()).or_default().push((stream, rate));
        }
        for streams in self.services.values_mut() {
            if streams.len() > MAX_STREAMS {
                streams.select_nth_unstable_by_key(MAX_STREAMS, |(_, rate)| Reverse(*rate));
                streams.truncate(MAX_STREAMS);
            }
            streams.sort_unstable();
        }
    }
}
