//! A site's label blocks, each swapped for one of ours (RFC 4761 section 3.4.2).

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use softpe_wire::Label;
use softpe_wire::bgp::{LabelBlock, Nlri, NlriKey, Pmsi};

use super::budget::Shortage;
use super::election::Course;
use super::route::passed_on;
use super::{Installed, Shared, SiteKey};
use crate::bgp::marks::Mark;
use crate::bgp::rib::Rib;
use crate::model::Key;
use crate::model::binding::{Binding, Relay};
use crate::node::Context;

pub(super) struct Blocks {
    swaps: BTreeMap<NlriKey, Swap>,
    /// A route stands until its successor's labels are installed, or the other ASBRs would step in.
    relayed: BTreeSet<NlriKey>,
    pub shortage: Option<Shortage>,
}

struct Swap {
    relay: Relay,
    is_installed: bool,
}

impl Blocks {
    pub fn new(relayed: BTreeSet<NlriKey>) -> Self {
        Self { swaps: BTreeMap::new(), relayed, shortage: None }
    }

    /// Whether one of our blocks starts with this label.
    pub fn has_base(&self, base: u32) -> bool {
        self.swaps.values().any(|swap| swap.relay.in_label.get() == base)
    }

    pub fn handle_installed(&mut self, base: Label) {
        let swaps = self.swaps.values_mut().filter(|swap| swap.relay.in_label == base);
        swaps.for_each(|swap| swap.is_installed = true);
    }

    /// `pmsi` is that of the inclusive segment. Without such a segment nothing is passed on.
    pub fn follow(
        &mut self,
        cx: &mut Context,
        rib: &mut Rib,
        shared: &mut Shared,
        (site, course): (SiteKey, &Course),
        pmsi: Option<Option<Pmsi>>,
    ) {
        let paths = rib.blocks(site.0, site.1).filter_map(|key| course.path(rib, key));
        let paths = Vec::from_iter(paths.filter(|_| pmsi.is_some()).cloned());
        let mut old = mem::take(&mut self.swaps);
        self.shortage = None;
        for path in paths {
            let (key, Nlri::LabelBlock(block)) = (path.nlri.key(), path.nlri.clone()) else {
                continue;
            };
            let is_same = |it: &Swap| (it.relay.label, it.relay.size) == (block.base, block.size);
            let kept = old.get(&key).is_some_and(is_same).then(|| old.remove(&key)).flatten();
            let swap = match kept.map_or_else(|| Swap::open(cx, shared, site, course, block), Ok) {
                Ok(swap) => swap,
                Err(why) => {
                    self.shortage = Some(why);
                    continue;
                }
            };
            for single in swap.relay.singles() {
                let borders = course.exits.iter().map(|border| border.interface.clone());
                cx.advertise_over(single.in_label, borders);
            }
            if swap.is_installed {
                let nlri = Nlri::LabelBlock(LabelBlock { base: swap.relay.in_label, ..block });
                let attributes = passed_on(&path, pmsi.clone().flatten(), Mark::Pe(course.pe));
                let attributes = rib.share(attributes);
                rib.relay(&path, nlri, attributes);
                self.relayed.insert(key.clone());
            }
            self.swaps.insert(key, swap);
        }
        old.into_values().for_each(|swap| swap.close(cx, shared, course));
        for key in self.relayed.iter().filter(|key| !self.swaps.contains_key(key)) {
            rib.stop_relaying(key);
        }
        self.relayed.retain(|key| self.swaps.contains_key(key));
    }

    /// Gives the routes that still stand.
    pub fn close(
        self,
        cx: &mut Context,
        shared: &mut Shared,
        course: &Course,
    ) -> BTreeSet<NlriKey> {
        self.swaps.into_values().for_each(|swap| swap.close(cx, shared, course));
        self.relayed
    }
}

impl Swap {
    fn open(
        cx: &mut Context,
        shared: &mut Shared,
        site: SiteKey,
        course: &Course,
        LabelBlock { base: label, size, .. }: LabelBlock,
    ) -> Result<Self, Shortage> {
        // A null label would uncover whatever the sender has put beneath ours.
        if label.is_reserved() || label.get() + u32::from(size) > Label::MAX.get() + 1 {
            return Err(Shortage::Reserved);
        }
        let in_label = shared.budget.take(cx, site, course, size)?;
        let relay = Relay { in_label, via: course.upstream, label, size };
        // It takes no id, so it cannot find the model full.
        _ = cx.model.insert(Binding::Relay(relay));
        shared.installing.push(cx, (site, Installed::Block(in_label)));
        Ok(Self { relay, is_installed: false })
    }

    fn close(self, cx: &mut Context, shared: &mut Shared, course: &Course) {
        cx.model.remove(&Key::Transit(self.relay.in_label));
        shared.budget.give(cx, course, self.relay.in_label, self.relay.size);
    }
}
