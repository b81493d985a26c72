//! Customers' frames between the planes: copies of control messages go up, and queries come down.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crossbeam_channel::{Receiver, Sender, unbounded};

use crate::{Id, MemberId, VsiId};

/// What may wait, in units of [`Punt::cost`]: for one service, and for all together. Only the first
/// half of each is open to members that send more than their assured share.
const SERVICE_DEPTH: u32 = 8192;
const DEPTH: u32 = 4 * SERVICE_DEPTH;

/// A copy of an IGMP, MLD or PIM message, without labels or service tag.
#[derive(Debug, Clone, PartialEq)]
pub struct Punt {
    pub vsi: VsiId,
    pub member: MemberId,
    /// The [`Snooping::serial`](crate::Snooping::serial) that the worker went by.
    pub serial: u64,
    /// An E-Tree leaf sent it.
    pub leaf: bool,
    pub frame: Vec<u8>,
}

impl Punt {
    /// How many messages a frame counts as. A long report holds many records, each of them work.
    pub fn cost(length: usize) -> u32 {
        1 + (length / 256) as u32
    }
}

struct Backlog {
    services: Box<[AtomicU32]>,
    total: AtomicU32,
}

/// The workers' end of the queue of punts. It never makes them wait.
pub struct Punter(Sender<Punt>, Arc<Backlog>);

/// The control plane's end. It is apart from the events, which no customer can then hold up.
/// Services take turns, so one whose messages are many or costly delays only itself.
pub struct Punts {
    receiver: Receiver<Punt>,
    backlog: Arc<Backlog>,
    /// By the service's index. None is empty.
    queues: BTreeMap<usize, VecDeque<Punt>>,
    turn: usize,
}

pub fn punt_queue() -> (Punter, Punts) {
    let services = (0..VsiId::LIMIT).map(|_| AtomicU32::new(0)).collect();
    let backlog = Arc::new(Backlog { services, total: 0.into() });
    // The backlog is the bound.
    let (sender, receiver) = unbounded();
    (Punter(sender, backlog.clone()), Punts { receiver, backlog, queues: BTreeMap::new(), turn: 0 })
}

impl Punter {
    /// Queues a copy of `frame` in `punt`, and says whether there was room.
    pub fn offer(&self, punt: Punt, frame: &[u8], is_assured: bool) -> bool {
        let (Backlog { services, total }, cost) = (&*self.1, Punt::cost(frame.len()));
        let service = &services[punt.vsi.index()];
        let share = if is_assured { 1 } else { 2 };
        if service.load(Relaxed) + cost > SERVICE_DEPTH / share
            || total.load(Relaxed) + cost > DEPTH / share
        {
            return false;
        }
        service.fetch_add(cost, Relaxed);
        total.fetch_add(cost, Relaxed);
        self.0.send(Punt { frame: frame.to_vec(), ..punt }).is_ok()
    }
}

impl Punts {
    /// Waits for a punt, or gives `None` once the dataplane has ended.
    pub fn wait(&mut self) -> Option<Punt> {
        self.take().or_else(|| self.receiver.recv().ok().inspect(|punt| self.release(punt)))
    }

    /// Those that are there now.
    pub fn ready(&mut self) -> impl Iterator<Item = Punt> {
        std::iter::from_fn(|| self.take())
    }

    fn take(&mut self) -> Option<Punt> {
        for punt in self.receiver.try_iter() {
            self.queues.entry(punt.vsi.index()).or_default().push_back(punt);
        }
        let service = *self.queues.range(self.turn..).chain(&self.queues).next()?.0;
        let queue = self.queues.get_mut(&service)?;
        let punt = queue.pop_front()?;
        if queue.is_empty() {
            self.queues.remove(&service);
        }
        self.turn = service + 1;
        self.release(&punt);
        Some(punt)
    }

    fn release(&self, punt: &Punt) {
        let cost = Punt::cost(punt.frame.len());
        self.backlog.services[punt.vsi.index()].fetch_sub(cost, Relaxed);
        self.backlog.total.fetch_sub(cost, Relaxed);
    }
}

/// A frame that the control plane sends in a service. `M` names a member.
#[derive(Debug, Clone, PartialEq)]
pub struct Injection<M = MemberId> {
    pub to: Recipients<M>,
    /// The member that it speaks for. It does not go back there, nor from the mesh to the mesh.
    pub from: Option<M>,
    /// It speaks for an E-Tree leaf, and so reaches none.
    pub leaf: bool,
    /// Without labels or service tag.
    pub frame: Vec<u8>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Recipients<M = MemberId> {
    One(M),
    /// Every circuit and spoke.
    Edge,
    /// Wherever a broadcast goes.
    All,
}
