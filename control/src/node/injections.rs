//! Frames that speakers send into a snooping service, such as queries.

use std::mem;

use hashbrown::HashMap;
use softpe_channel::{Injection, VsiId};

use crate::model::binding::Name;
use crate::model::{MemberName, Model};

/// Enough for every service to query in both families at once, twice over.
pub(crate) const MAX_WAITING: usize = 65_536;
/// How many a service may add even to a queue that others have filled.
const ASSURED: usize = 64;

#[derive(Default)]
pub struct Injections {
    waiting: Vec<(Name, Injection<MemberName>)>,
    /// What each service has offered since the queue became full.
    excess: HashMap<Name, usize>,
}

impl Injections {
    /// Says whether there was room. Like any frame it is lost if its member is down or gone.
    pub fn push(&mut self, vpls: &Name, injection: Injection<MemberName>) -> bool {
        let has_room = self.waiting.len() < MAX_WAITING || {
            let excess = self.excess.entry(vpls.clone()).or_default();
            *excess += 1;
            *excess <= ASSURED
        };
        self.waiting.extend(has_room.then(|| (vpls.clone(), injection)));
        has_room
    }

    /// Those of a service that only begins to snoop wait for the next commit.
    pub(super) fn take(&mut self, model: &Model) -> Vec<(VsiId, Injection)> {
        let ready: Vec<_>;
        self.excess.clear();
        (self.waiting, ready) = mem::take(&mut self.waiting)
            .into_iter()
            .partition(|(vpls, _)| model.is_about_to_snoop(vpls));
        ready.into_iter().filter_map(|(vpls, injection)| model.address(&vpls, injection)).collect()
    }
}

#[cfg(test)]
mod tests {
    use softpe_channel::Recipients;

    use super::*;

    #[test]
    fn a_service_that_fills_the_queue_leaves_another_its_share() {
        let query = Injection { to: Recipients::All, from: None, leaf: false, frame: Vec::new() };
        let mut queue = Injections::default();
        let mut fill = |vpls: Name| (0..).take_while(|_| queue.push(&vpls, query.clone())).count();
        assert_eq!([fill("red".into()), fill("blue".into())], [MAX_WAITING + ASSURED, ASSURED]);
    }
}
