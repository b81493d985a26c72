//! The services whose streams the dataplane measures.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use softpe_channel::{Command, VsiId};

use super::Model;
use super::binding::Name;

#[derive(Default)]
pub(super) struct Metering {
    /// Each with its id, once the dataplane has been told.
    services: BTreeMap<Name, Option<VsiId>>,
    started: BTreeSet<Name>,
    stopped: Vec<VsiId>,
}

impl Metering {
    pub fn is_changed(&self) -> bool {
        !self.started.is_empty() || !self.stopped.is_empty()
    }
}

impl Model {
    /// Says whether a service's streams are measured. That ends when the service goes.
    pub fn set_metering(&mut self, vpls: &Name, is_on: bool) {
        let Metering { services, started, stopped } = &mut self.metering;
        if !is_on {
            started.remove(vpls);
            stopped.extend(services.remove(vpls).flatten());
        } else if !services.contains_key(vpls) {
            services.insert(vpls.clone(), None);
            started.insert(vpls.clone());
        }
    }

    pub(crate) fn is_metering(&self) -> bool {
        !self.metering.services.is_empty()
    }

    /// The service that has had this id since the last commit, if it is metered.
    pub(crate) fn metered(&self, vsi: VsiId) -> Option<&Name> {
        self.vsi_name(vsi).filter(|vpls| self.metering.services.get(*vpls) == Some(&Some(vsi)))
    }

    /// `computed` are the services that may have gone.
    pub(super) fn commit_metering(&mut self, computed: &[Name], commands: &mut Vec<Command>) {
        let started = mem::take(&mut self.metering.started);
        for vpls in computed.iter().chain(&started) {
            if self.vsi_id(vpls).is_none() {
                self.set_metering(vpls, false);
            }
        }
        commands.extend(self.metering.stopped.drain(..).map(|vsi| Command::Metering(vsi, false)));
        for vpls in started {
            if let Some(vsi) = self.vsi_id(&vpls) {
                self.metering.services.insert(vpls, Some(vsi));
                commands.push(Command::Metering(vsi, true));
            }
        }
    }
}
