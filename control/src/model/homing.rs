//! What the choice of a site's forwarder asks of the model.

use super::binding::{Binding, Name};
use super::graph::Unit;
use super::key::Part;
use super::{Model, set};

impl Model {
    /// Makes a service's circuits neither send nor receive, or with `None` lifts that.
    pub fn block_circuits(&mut self, vpls: &Name, why: Option<Name>) {
        if set(&mut self.blocked, vpls.clone(), why) {
            self.store.graph.touch(Unit::Service(vpls.clone()));
        }
    }

    /// Whether a service has circuits, and the ports of all are down.
    pub fn is_cut_off(&self, vpls: &Name) -> bool {
        let are_down = self.store.parts(vpls, Part::Vpls).skip(1).map_while(|part| match part {
            Binding::Circuit(ac) => Some(self.usable_port(&ac.interface).is_err()),
            _ => None,
        });
        are_down.reduce(|all, this| all && this).unwrap_or(false)
    }
}
