//! The channel itself.

use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use softpe_wire::Mac;

use crate::{
    Captured, Command, Counters, Injection, LearnedMac, MacFilter, Measurement, MemberId, PortId,
    PortSpec, PortState, Punts, Tap, Trace, TraceFilter, VsiId,
};

/// The control plane's end. Every queue is bounded.
pub struct Channel {
    /// Served one at a time, in order.
    pub requests: Sender<Request>,
    /// Must be read all the time. It closes if the dataplane dies.
    pub events: Receiver<Event>,
    pub punts: Punts,
}

/// Called once, on a thread of the dataplane. It must not block.
pub type Reply<T> = Box<dyn FnOnce(T) + Send>;

pub enum Request {
    /// Applies the commands whole, between batches, and replies once every worker has them.
    /// From then on the ids that they removed may be given out again.
    Apply(Vec<Command>, Reply<()>),
    /// Opens a port, or with `None` closes it. Each spec is answered by an [`Event::Port`].
    Port(PortId, Option<PortSpec>),
    /// Sends the frames before the next request is served.
    Inject(Vec<(VsiId, Injection)>),
    Measure(Reply<Measurement>),
    Counters(Reply<Counters>),
    ClearCounters(Reply<()>),
    /// At most `limit` of the addresses, in no order, and how many match in all.
    Macs {
        filter: MacFilter,
        limit: usize,
        reply: Reply<(Vec<LearnedMac>, usize)>,
    },
    /// Replies with how many were forgotten.
    ClearMacs(MacFilter, Reply<usize>),
    /// Replies once every worker traces.
    Trace(TraceFilter, Arc<Tap<Trace>>, Reply<()>),
    /// Replies once every worker captures.
    Capture(PortId, Arc<Tap<Captured>>, Reply<()>),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Event {
    /// What became of this spec. It is sent again whenever the state changes.
    Port(PortId, PortSpec, PortState),
    /// An address moves too often, and for a while stays with `held`. May be lost under load.
    MacFlap { vsi: VsiId, mac: Mac, held: MemberId, other: MemberId },
    /// The service has begun to meet its MAC limit. May be lost under load.
    MacLimit(VsiId),
    /// Addresses that were behind circuits or spokes that are down. May be lost under load.
    MacsLost(Vec<(VsiId, Mac)>),
}
