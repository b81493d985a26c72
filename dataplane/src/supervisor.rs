//! The thread that answers the control plane, so that workers do nothing but forward.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, select};
use softpe_channel::{Event, Request};

use crate::Programmer;
use crate::crew::Crew;
use crate::keeper::Keeper;
use crate::tables::Tables;

const TICK: Duration = Duration::from_millis(250);
/// Between the steps of a sweep, so that it does not keep a core from the control plane.
const SWEEP_PAUSE: Duration = Duration::from_micros(100);

pub struct Supervisor {
    pub programmer: Programmer,
    pub crew: Crew,
    pub keeper: Keeper,
    pub events: Sender<Event>,
    pub epoch: Instant,
    pub buffers: u64,
}

impl Supervisor {
    /// Runs until either channel closes or a worker dies.
    pub fn run(mut self, requests: &Receiver<Request>, stop: &Receiver<()>) {
        while self.crew.is_whole() {
            let due = self.keeper.tend(&self.crew);
            let wait =
                due.map_or(TICK, |due| due.saturating_duration_since(Instant::now()).min(TICK));
            let sweeping = self.programmer.age(self.epoch.elapsed());
            select! {
                recv(stop) -> _ => break,
                recv(requests) -> request => match request {
                    Ok(request) => self.serve(request),
                    Err(_) => break,
                },
                recv(self.keeper.opened) -> opened => {
                    let Ok(opened) = opened else { break };
                    if let Some(event) = self.keeper.receive(opened, &self.crew) {
                        select! {
                            send(self.events, event) -> _ => {}
                            recv(stop) -> _ => break,
                        }
                    }
                }
                default(if sweeping { SWEEP_PAUSE } else { wait }) => {}
            }
        }
        drop(self.crew);
        self.keeper.close();
    }

    fn serve(&mut self, request: Request) {
        let now = self.epoch.elapsed();
        match request {
            Request::Apply(commands, reply) => {
                self.programmer.apply(&commands, || self.crew.wake());
                reply(());
            }
            Request::Port(id, spec) => self.keeper.want(id, spec, &self.crew),
            Request::Inject(injections) => self.crew.inject(injections),
            Request::Measure(reply) => reply(self.programmer.measure(now)),
            Request::Counters(reply) => {
                let mut counters = self.programmer.counters(now);
                counters.buffers.total = self.buffers;
                reply(counters);
            }
            Request::ClearCounters(reply) => {
                self.programmer.clear_counters();
                reply(());
            }
            Request::Macs { filter, limit, reply } => {
                let mut macs = self.programmer.macs(filter, now);
                let some: Vec<_> = macs.by_ref().take(limit).collect();
                let total = some.len() + macs.count();
                reply((some, total));
            }
            Request::ClearMacs(filter, reply) => reply(self.programmer.clear_macs(filter, now)),
            Request::Trace(filter, tap, reply) => {
                self.add_tap(|tables| tables.traces.push((filter, tap.clone())));
                reply(());
            }
            Request::Capture(port, tap, reply) => {
                self.add_tap(|tables| tables.captures.push((port, tap.clone())));
                reply(());
            }
        }
    }

    fn add_tap(&mut self, add: impl Fn(&mut Tables)) {
        let change = |tables: &mut Tables| {
            tables.traces.retain(|(_, tap)| tap.is_open());
            tables.captures.retain(|(_, tap)| tap.is_open());
            add(tables);
        };
        self.programmer.change(change, || self.crew.wake());
    }
}
