//! A service's own label blocks (RFC 4761 section 3.2.1).
//!
//! A block stays as long as its service. So a label stands for one VE ID of one service throughout,
//! and sites that come and go cannot drain the pool.

use std::collections::BTreeMap;

use softpe_wire::Label;
use softpe_wire::bgp::{Attributes, LabelBlock, Nlri, NlriKey, RouteDistinguisher, VeId};

use crate::bgp::rib::Rib;
use crate::node::{Context, Exhausted};

const SIZE: u16 = 16;
/// Some PEs take every block to start here, so this one is always announced.
const FIRST_OFFSET: u16 = 1;

pub(super) struct Blocks {
    rd: RouteDistinguisher,
    ve_id: VeId,
    by_offset: BTreeMap<u16, LabelBlock>,
    /// The offsets whose routes are out of date, each with the announcement that it waits for.
    unannounced: BTreeMap<u16, Option<u64>>,
    /// Set from when the pool had no block until it is worth asking again.
    pub shortage: Option<Exhausted>,
}

impl Blocks {
    pub fn new(rd: RouteDistinguisher, ve_id: VeId) -> Self {
        Self { rd, ve_id, by_offset: BTreeMap::new(), unannounced: BTreeMap::new(), shortage: None }
    }

    /// The route by which others discover this PE.
    pub fn first(&mut self, cx: &mut Context) -> Result<NlriKey, Exhausted> {
        self.block(cx, FIRST_OFFSET, SIZE).map(|block| Nlri::LabelBlock(block).key())
    }

    /// The label that a VE sends to us with. A block is added if none serves it.
    pub fn label_for(&mut self, cx: &mut Context, sender: VeId) -> Result<Label, Exhausted> {
        let (offset, size) = match sender.get().checked_sub(FIRST_OFFSET) {
            Some(index) => {
                (FIRST_OFFSET + index / SIZE * SIZE, SIZE.min(u16::MAX - index / SIZE * SIZE))
            }
            None => (0, FIRST_OFFSET),
        };
        let block = self.block(cx, offset, size)?;
        Ok(block.label_for(sender).expect("the block serves it, with labels from the pool"))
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
                rib.originate(Nlri::LabelBlock(self.by_offset[offset]), attributes.clone());
            }
            *due != Some(serial)
        });
    }

    pub fn close(self, cx: &mut Context, rib: &mut Rib) {
        for block in self.by_offset.into_values() {
            rib.withdraw(&Nlri::LabelBlock(block).key());
            cx.labels.free_block(block.base, block.size, cx.now);
        }
    }

    fn block(&mut self, cx: &mut Context, offset: u16, size: u16) -> Result<LabelBlock, Exhausted> {
        if let Some(block) = self.by_offset.get(&offset) {
            return Ok(*block);
        }
        let base = self.shortage.map_or_else(|| cx.labels.allocate_block(size, cx.now), Err);
        self.shortage = base.err();
        let block = LabelBlock { rd: self.rd, ve_id: self.ve_id, offset, size, base: base? };
        self.by_offset.insert(offset, block);
        self.unannounced.insert(offset, None);
        Ok(block)
    }
}
