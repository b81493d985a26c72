//! A service's own label blocks (RFC 4761 section 3.2.1).
//!
//! A label stands for one VE ID of one service throughout, and is read in one way, so that no frame
//! in flight is misread. To read a site's frames in another way its block is replaced, and the former
//! one goes on serving the other sites.
//!
//! Peers choose their VE IDs and encapsulations, so the blocks that they can make a service hold,
//! and leave behind, are bounded. Otherwise one service could drain the pool of all the others.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use softpe_wire::Label;
use softpe_wire::bgp::{Attributes, LabelBlock, Nlri, NlriKey, RouteDistinguisher, VeId};

use super::pseudowire::Encapsulation;
use crate::bgp::rib::Rib;
use crate::node::{Context, Exhausted};

const SIZE: u16 = 16;
/// Some PEs take every block to start here, so this one is always announced.
const FIRST_OFFSET: u16 = 1;
const MAX_BLOCKS: usize = 256;
/// How many blocks peers may have it give up within the pool's hold-back.
const MAX_RETIRED: usize = 256;

pub(super) struct Blocks {
    rd: RouteDistinguisher,
    ve_id: VeId,
    by_offset: BTreeMap<u16, Block>,
    former: BTreeMap<u16, Block>,
    /// The end of the hold-back of each that peers have had it give up.
    retired: VecDeque<Instant>,
    pub hold_back: Duration,
    /// Set when a block is replaced or makes room, which gives other sites new labels too.
    pub has_replaced: bool,
    /// The offsets whose routes are out of date, each with the announcement that it waits for.
    unannounced: BTreeMap<u16, Option<u64>>,
    /// Set from when the pool had no block until it is worth asking again.
    pub shortage: Option<Exhausted>,
}

/// Why a site gets no label.
#[derive(Debug, Clone, Copy, thiserror::Error)]
pub(super) enum Lack {
    #[error("the service has {MAX_BLOCKS} label blocks already; number its VE IDs closer together")]
    Room,
    #[error(
        "its peers have had {MAX_RETIRED} label blocks replaced, and those are still held back"
    )]
    Churn,
    #[error(transparent)]
    Pool(#[from] Exhausted),
}

struct Block {
    route: LabelBlock,
    /// How each label is read, from its first use on.
    readings: [Option<Encapsulation>; SIZE as usize],
}

impl Block {
    /// A sender's label, unless that is read in another way.
    fn take(&mut self, sender: VeId, reading: Encapsulation) -> Option<Label> {
        let first = &mut self.readings[usize::from(sender.get() - self.route.offset)];
        self.route.label_for(sender).filter(|_| *first.get_or_insert(reading) == reading)
    }

    fn close(self, cx: &mut Context, rib: &mut Rib) {
        rib.withdraw(&Nlri::LabelBlock(self.route).key());
        self.free(cx);
    }

    fn free(self, cx: &mut Context) {
        cx.labels.free_block(self.route.base, self.route.size, cx.now);
    }
}

impl Blocks {
    pub fn new(rd: RouteDistinguisher, ve_id: VeId) -> Self {
        let (by_offset, former, has_replaced, unannounced, shortage) = Default::default();
        let (retired, hold_back) = Default::default();
        Self {
            rd,
            ve_id,
            by_offset,
            former,
            retired,
            hold_back,
            has_replaced,
            unannounced,
            shortage,
        }
    }

    /// Allocates the blocks that are due, and gives the route by which others discover this PE.
    pub fn first(&mut self, cx: &mut Context) -> Result<NlriKey, Exhausted> {
        let missing = self.former.keys().filter(|offset| !self.by_offset.contains_key(offset));
        for offset in Vec::from_iter(missing.copied()) {
            _ = self.block(cx, offset);
        }
        self.block(cx, FIRST_OFFSET).map(|block| Nlri::LabelBlock(block.route).key())
    }

    /// Adds a block for a VE, if none serves it.
    pub fn serve(&mut self, cx: &mut Context, sender: VeId) -> Result<(), Lack> {
        let offset = offset_for(sender);
        if self.by_offset.len() >= MAX_BLOCKS && !self.by_offset.contains_key(&offset) {
            return Err(Lack::Room);
        }
        Ok(self.block(cx, offset).map(drop)?)
    }

    /// At the limit, gives up the blocks that serve no site. Below it they wait for their sites.
    pub fn make_room(&mut self, cx: &mut Context, rib: &mut Rib, is_site: impl Fn(VeId) -> bool) {
        if self.by_offset.len() < MAX_BLOCKS {
            return;
        }
        let is_idle = |Block { route, .. }: &&Block| {
            let served = (0..route.size).map(|index| i64::from(route.offset + index));
            route.offset != FIRST_OFFSET && !served.flat_map(VeId::try_from).any(&is_site)
        };
        let idle = self.by_offset.values().filter(is_idle).map(|block| block.route.offset);
        for offset in Vec::from_iter(idle) {
            if self.retire(cx.now).is_err() {
                return;
            }
            self.unannounced.remove(&offset);
            self.has_replaced = true;
            let blocks = [self.by_offset.remove(&offset), self.former.remove(&offset)];
            blocks.into_iter().flatten().for_each(|block| block.close(cx, rib));
        }
    }

    /// When a site that has met a limit is to try again.
    pub fn relief(&self, now: Instant) -> Instant {
        self.retired.iter().copied().find(|end| *end > now).unwrap_or(now + self.hold_back)
    }

    /// The label that a VE is to send to us with, and the former one if that is read alike.
    pub fn labels_for(
        &mut self,
        cx: &mut Context,
        sender: VeId,
        reading: Encapsulation,
    ) -> Result<(Label, Option<Label>), Lack> {
        let offset = offset_for(sender);
        let Some(label) = self.block(cx, offset)?.take(sender, reading) else {
            self.retire(cx.now)?;
            self.replace(cx, offset);
            return self.labels_for(cx, sender, reading);
        };
        let index = usize::from(sender.get() - offset);
        let former = self.former.get(&offset).filter(|it| it.readings[index] == Some(reading));
        Ok((label, former.and_then(|it| it.route.label_for(sender))))
    }

    /// Our terms have changed, and a VE that we do not know of yet may be sending by the old ones.
    pub fn replace_all(&mut self, cx: &mut Context) {
        for offset in Vec::from_iter(self.by_offset.keys().copied()) {
            self.replace(cx, offset);
        }
    }

    /// The attributes have changed.
    pub fn outdate(&mut self) {
        self.unannounced = self.by_offset.keys().map(|offset| (*offset, None)).collect();
    }

    /// Puts what is newly out of date into an announcement, and says whether there is any.
    pub fn schedule(&mut self, serial: u64) -> bool {
        let new = self.unannounced.values_mut().filter(|due| due.is_none());
        new.map(|due| *due = Some(serial)).count() > 0
    }

    /// The dataplane has all that it was given before [`Blocks::schedule`].
    pub fn announce(&mut self, rib: &mut Rib, serial: u64, attributes: &Attributes) {
        self.unannounced.retain(|offset, due| {
            if *due == Some(serial) {
                rib.originate(Nlri::LabelBlock(self.by_offset[offset].route), attributes.clone());
            }
            *due != Some(serial)
        });
    }

    pub fn close(self, cx: &mut Context, rib: &mut Rib) {
        for block in self.by_offset.into_values().chain(self.former.into_values()) {
            block.close(cx, rib);
        }
    }

    /// Counts a block that is to be given up for a peer's sake.
    fn retire(&mut self, now: Instant) -> Result<(), Lack> {
        self.retired.retain(|end| *end > now);
        if self.retired.len() >= MAX_RETIRED {
            return Err(Lack::Churn);
        }
        self.retired.push_back(now + self.hold_back);
        Ok(())
    }

    /// Its route stands until its successor's is announced.
    fn replace(&mut self, cx: &mut Context, offset: u16) {
        let Some(block) = self.by_offset.remove(&offset) else { return };
        self.unannounced.remove(&offset);
        self.has_replaced = true;
        if let Some(older) = self.former.insert(offset, block) {
            older.free(cx);
        }
    }

    fn block(&mut self, cx: &mut Context, offset: u16) -> Result<&mut Block, Exhausted> {
        let vacant = match self.by_offset.entry(offset) {
            Entry::Occupied(block) => return Ok(block.into_mut()),
            Entry::Vacant(vacant) => vacant,
        };
        let size = offset.checked_sub(FIRST_OFFSET).map_or(1, |before| SIZE.min(u16::MAX - before));
        let base = self.shortage.map_or_else(|| cx.labels.allocate_block(size, cx.now), Err);
        self.shortage = base.err();
        let route = LabelBlock { rd: self.rd, ve_id: self.ve_id, offset, size, base: base? };
        self.unannounced.insert(offset, None);
        Ok(vacant.insert(Block { route, readings: Default::default() }))
    }
}

fn offset_for(sender: VeId) -> u16 {
    sender.get().checked_sub(FIRST_OFFSET).map_or(0, |index| FIRST_OFFSET + index / SIZE * SIZE)
}
