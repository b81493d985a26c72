//! The two ends of a stitch.

use softpe_channel::{Counters, Traffic};
use softpe_wire::Label;

use super::{status, sum, way_in};
use crate::model::binding::{Inlet, Leg, Stitch};
use crate::model::usable::Down;
use crate::model::{Model, view};

impl Model {
    /// What has arrived for a stitch, or why nothing can.
    pub(crate) fn stitched(&self, label: Label, counters: &Counters) -> Result<Traffic, String> {
        let Some(stitch) = self.stitch(label) else { return Ok(Traffic::default()) };
        self.arrived(stitch, counters).map_err(|why| why.to_string())
    }

    pub(crate) fn legs(&self, label: Label) -> Vec<view::Leg> {
        let Some(stitch) = self.stitch(label) else { return Vec::new() };
        let view = |leg| {
            let (state, reason) = status(self.usable_leg(stitch, leg));
            let (tree, to, label) = match leg {
                Leg::Tree(name, label) => (Some(name.clone()), None, *label),
                Leg::Replica(replica) => (None, Some(replica.to), Some(replica.label)),
            };
            view::Leg { tree, to, label, state, reason }
        };
        stitch.legs.iter().map(view).collect()
    }

    fn arrived(&self, stitch: &Stitch, counters: &Counters) -> Result<Traffic, Down> {
        let (ingress, meter) = match &stitch.tree {
            None => way_in(None, stitch.label),
            Some(Inlet { name, root, label }) => {
                let tree = self.store.tree(name).ok_or_else(|| Down::NoTree(name.clone()))?;
                self.usable_tree(tree)?;
                if label.is_none() && self.sole_stitch(tree).is_none() {
                    return Err(Down::Shared(name.clone()));
                }
                let way = label.or(tree.in_label).ok_or_else(|| Down::NoTree(name.clone()))?;
                way_in(label.map(|_| *root), way)
            }
        };
        self.uncontested(ingress).map(|()| sum(counters, [meter]))
    }
}
