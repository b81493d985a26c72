//! Which of a service's streams get a tunnel by their rate (RFC 7117 section 8).
//!
//! A stream's waste is its rate times the PEs that get it and do not want it. That is known only
//! once it is tracked, which it is from when it could pass the threshold if nobody wanted it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use softpe_channel::Stream;
use tracing::info;

use super::Terms;
use super::lanes::{Way, Ways};
use super::root::{Root, Wish};
use crate::config::Promotion;
use crate::node::Context;

/// Also how long a stream's leaves have to answer.
const PERIOD: Duration = Duration::from_secs(1);
/// Beyond those that `max-trees` has room for.
const MAX_WAITING: usize = 1024;
/// At either cap, a stream takes the place of one that counts so many times less.
const DISPLACES: u64 = 2;

#[derive(Default)]
pub(super) struct Policy {
    /// These two are set while the service has `promote-kbps`.
    way: Option<Way>,
    next_review: Option<Instant>,
    candidates: BTreeMap<Stream, Candidate>,
}

#[derive(Default)]
struct Candidate {
    is_promoted: bool,
    /// Since when it has been below `demote-kbps`.
    low_since: Option<Instant>,
}

impl Policy {
    /// The root has just been left with the configuration's wishes alone.
    pub fn configure(&mut self, cx: &mut Context, terms: &Terms, ways: &Ways, root: &mut Root) {
        let promotion = terms.config.promotion.as_ref();
        self.way = promotion.and_then(|it| ways.promoted(terms, &it.tree));
        self.next_review = promotion.map(|_| self.next_review.unwrap_or(cx.now + PERIOD));
        self.candidates.retain(|stream, _| promotion.is_some() && !is_named(terms, *stream));
        let mut room = promotion.map_or(0, |it| it.max_trees);
        for (stream, candidate) in &mut self.candidates {
            candidate.is_promoted &= room > 0;
            room -= usize::from(candidate.is_promoted);
            root.wish(*stream, Some(wish(&self.way, *stream, candidate.is_promoted)));
        }
    }

    pub fn advance(&mut self, cx: &Context, terms: &Terms, root: &mut Root) {
        if let Some(promotion) = &terms.config.promotion
            && self.next_review.is_some_and(|at| at <= cx.now)
        {
            self.next_review = Some(cx.now + PERIOD);
            let rates = super::rates(cx, &terms.name);
            self.judge(cx.now, terms, promotion, &rates, root);
            self.track(terms, promotion, &rates, root);
        }
    }

    pub fn is_candidate(&self, stream: Stream) -> bool {
        self.candidates.contains_key(&stream)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_review
    }

    /// Promotes, demotes and forgets the streams that are tracked.
    fn judge(
        &mut self,
        now: Instant,
        terms: &Terms,
        promotion: &Promotion,
        rates: &BTreeMap<Stream, u64>,
        root: &mut Root,
    ) {
        let [above, below] = [promotion.promote_kbps, promotion.demote_kbps].map(bits);
        let delay = Duration::from_secs(promotion.demote_delay.into());
        let (mut promoted, mut waiting, mut changes) = (Vec::new(), Vec::new(), Vec::new());
        self.candidates.retain(|&stream, it| {
            let rate = rates.get(&stream).copied().unwrap_or(0);
            let times = |pes: usize| rate.saturating_mul(pes as u64);
            let (waste, most) = (times(root.unwanted(stream)), times(root.members.tracked()));
            let level = if it.is_promoted { waste } else { most };
            it.low_since = (level < below.max(1)).then(|| it.low_since.unwrap_or(now));
            let is_over = it.low_since.is_some_and(|since| since + delay <= now);
            match (it.is_promoted, is_over) {
                (true, true) => changes.push((stream, false)),
                (true, false) => promoted.push((Reverse(waste), stream)),
                (false, true) => root.wish(stream, None),
                (false, false) => {
                    waiting.extend((waste > above).then_some((Reverse(waste), stream)))
                }
            }
            it.is_promoted || !is_over
        });
        promoted.sort_unstable();
        waiting.sort_unstable();
        let room = promotion.max_trees.saturating_sub(promoted.len()).min(waiting.len());
        changes.extend(waiting.drain(..room).map(|(_, stream)| (stream, true)));
        // The tunnel that is given up is for the next review to hand out.
        let rivals = waiting.iter().zip(promoted.iter().rev());
        let displaced = rivals.take_while(|(new, old)| new.0.0 / DISPLACES > old.0.0);
        changes.extend(displaced.map(|(_, (_, old))| (*old, false)));

        for (stream, is_promoted) in changes {
            let verb = if is_promoted { "promotes" } else { "demotes" };
            info!("vpls {} {verb} {stream}", terms.name);
            self.candidates.insert(stream, Candidate { is_promoted, low_since: None });
            root.wish(stream, Some(wish(&self.way, stream, is_promoted)));
        }
    }

    /// Begins to track the heaviest streams that there is room for.
    fn track(
        &mut self,
        terms: &Terms,
        promotion: &Promotion,
        rates: &BTreeMap<Stream, u64>,
        root: &mut Root,
    ) {
        let pes = root.members.tracked() as u64;
        let mut new = Vec::from_iter(rates.iter().filter(|(stream, rate)| {
            rate.saturating_mul(pes) > bits(promotion.promote_kbps)
                && !self.is_candidate(**stream)
                && !is_named(terms, **stream)
        }));
        new.sort_unstable_by_key(|(_, rate)| Reverse(**rate));
        let mut room = (promotion.max_trees + MAX_WAITING).saturating_sub(self.candidates.len());
        if new.len() > room {
            let waiting = self.candidates.iter().filter(|(_, it)| !it.is_promoted);
            let rate = |stream| rates.get(stream).copied().unwrap_or(0);
            let mut lightest = Vec::from_iter(waiting.map(|(stream, _)| (rate(stream), *stream)));
            lightest.sort_unstable();
            let rivals = new[room..].iter().zip(lightest);
            for (_, (_, old)) in rivals.take_while(|(new, old)| new.1 / DISPLACES > old.0) {
                self.candidates.remove(&old);
                root.wish(old, None);
                room += 1;
            }
            new.truncate(room);
        }
        for (stream, _) in new {
            self.candidates.insert(*stream, Candidate::default());
            root.wish(*stream, Some(Wish::Track));
        }
    }
}

fn wish(way: &Option<Way>, stream: Stream, is_promoted: bool) -> Wish {
    let way = way.as_ref().filter(|_| is_promoted);
    way.map_or(Wish::Track, |way| Wish::Carry(way.only_for(stream)))
}

/// Whether the configuration has put an (S,G) on a tree, by itself or by a wildcard but (*,*).
pub(super) fn is_named(terms: &Terms, stream: Stream) -> bool {
    let forms = [stream, Stream { source: None, ..stream }, Stream { group: None, ..stream }];
    forms.iter().any(|form| terms.config.streams.contains_key(form))
}

fn bits(kilobits: u32) -> u64 {
    u64::from(kilobits) * 1000
}
