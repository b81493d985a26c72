//! The labels that sites take, and the bound on those of each neighbour.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use softpe_wire::Label;
use tracing::warn;

use super::SiteKey;
use super::election::Course;
use crate::config::Signalling;
use crate::node::{Context, Exhausted};

/// A larger block that found no room would keep the pool from looking for small ones.
const MAX_BLOCK: u16 = 256;

/// A freed label counts for as long as the pool holds it back, so routes that flap cannot drain that.
#[derive(Default)]
pub(super) struct Budget {
    spent: BTreeMap<Ipv4Addr, u32>,
    lapsing: VecDeque<(Instant, Ipv4Addr, u16)>,
    hold_back: Duration,
    waiting: BTreeSet<SiteKey>,
}

/// Why a route gets no labels.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(super) enum Shortage {
    #[error("the routes of {0} have taken {1} labels, or would; see `label-limit`")]
    Limit(Ipv4Addr, u32),
    #[error("a label block has {0} labels, and only 1 to {MAX_BLOCK} are swapped")]
    Size(u16),
    #[error("a label block has labels that are reserved or too large")]
    Reserved,
    #[error(transparent)]
    Pool(#[from] Exhausted),
}

impl Budget {
    pub fn configure(&mut self, signalling: &Signalling) {
        self.hold_back = self.hold_back.max(signalling.label_hold_back());
    }

    /// Gives the first of `size` labels in a row.
    pub fn take(
        &mut self,
        cx: &mut Context,
        site: SiteKey,
        course: &Course,
        size: u16,
    ) -> Result<Label, Shortage> {
        if !(1..=MAX_BLOCK).contains(&size) {
            return Err(Shortage::Size(size));
        }
        let payer = course.entry.as_ref().map(|it| (it.address, it.stitching.label_limit));
        let spent = payer.and_then(|(address, _)| self.spent.get(&address)).map_or(0, |it| *it);
        let taken = match payer {
            Some((address, limit)) if spent + u32::from(size) > limit => {
                Err(Shortage::Limit(address, limit))
            }
            _ if size == 1 => cx.labels.allocate(cx.now).map_err(Shortage::from),
            _ => cx.labels.allocate_block(size, cx.now).map_err(Shortage::from),
        };
        match taken {
            Ok(_) => self.spent.extend(payer.map(|(it, _)| (it, spent + u32::from(size)))),
            Err(why) => self.wait(site, why),
        }
        taken
    }

    /// Has a site look again when there are labels.
    pub fn wait(&mut self, site @ (rd, ve_id): SiteKey, why: Shortage) {
        if self.waiting.is_empty() {
            warn!("BGP has no labels to pass on {rd} VE {ve_id}: {why}");
        }
        self.waiting.insert(site);
    }

    pub fn give(&mut self, cx: &mut Context, course: &Course, base: Label, size: u16) {
        cx.labels.free_block(base, size, cx.now);
        let until = cx.now + self.hold_back;
        self.lapsing.extend(course.entry.as_ref().map(|border| (until, border.address, size)));
    }

    /// Says whether any labels have ceased to count.
    pub fn lapse(&mut self, now: Instant) -> bool {
        let due = self.lapsing.iter().take_while(|(until, ..)| *until <= now).count();
        for (_, address, size) in self.lapsing.drain(..due) {
            let left = self.spent.remove(&address).map(|spent| spent - u32::from(size));
            self.spent.extend(left.filter(|left| *left > 0).map(|left| (address, left)));
        }
        due > 0
    }

    pub fn take_waiting(&mut self) -> BTreeSet<SiteKey> {
        mem::take(&mut self.waiting)
    }

    pub fn forget(&mut self, site: SiteKey) {
        self.waiting.remove(&site);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.lapsing.front().filter(|_| !self.waiting.is_empty()).map(|(until, ..)| *until)
    }
}
