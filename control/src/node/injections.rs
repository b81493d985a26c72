//! Frames that speakers send into a snooping service, such as queries.

use std::mem;

use softpe_channel::{Injection, VsiId};

use crate::model::binding::Name;
use crate::model::{MemberName, Model};

/// Enough for every service to query in both families at once, twice over.
const MAX_WAITING: usize = 65_536;

#[derive(Default)]
pub struct Injections(Vec<(Name, Injection<MemberName>)>);

impl Injections {
    /// Says whether there was room. Like any frame it is lost if its member is down or gone.
    pub fn push(&mut self, vpls: &Name, injection: Injection<MemberName>) -> bool {
        let has_room = self.0.len() < MAX_WAITING;
        self.0.extend(has_room.then(|| (vpls.clone(), injection)));
        has_room
    }

    /// Those of a service that only begins to snoop wait for the next commit.
    pub(super) fn take(&mut self, model: &Model) -> Vec<(VsiId, Injection)> {
        let ready: Vec<_>;
        (self.0, ready) =
            mem::take(&mut self.0).into_iter().partition(|(vpls, _)| model.is_about_to_snoop(vpls));
        ready.into_iter().filter_map(|(vpls, injection)| model.address(&vpls, injection)).collect()
    }
}
