//! Keeps the ports that the control plane wants open.
//!
//! Opening and closing block, so they run on a thread of their own. Whether a socket is attached
//! is decided here, in the order of the requests: a port's id may go to another customer's
//! interface, and by then no socket of the old one may be left on it.

use std::collections::BTreeMap;
use std::io;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded};
use softpe_channel::{Event, Id, PortId, PortSpec, PortState};
use softpe_ports::{Endpoint, OpenError, Opener, Port};

use crate::crew::Crew;

/// The kernel frees a closed socket's queue some time later.
const BUSY_RETRY: Duration = Duration::from_millis(20);
const BLOCKED_RETRY: Duration = Duration::from_secs(1);
const STALE_CHECK: Duration = Duration::from_millis(500);

enum Job {
    Open(PortId, PortSpec),
    Close(Port, Vec<Endpoint>),
    Release(Box<dyn Send>),
}

pub struct Opened(PortId, PortSpec, Result<(Port, Vec<Endpoint>), OpenError>);

struct Wanted {
    spec: PortSpec,
    open: Option<Port>,
    /// Keeps the host off the circuit while the port is opened again.
    silence: Option<Box<dyn Send>>,
    /// When to try to open it, or to see whether it has gone stale.
    due: Instant,
    reported: Option<PortState>,
}

pub struct Keeper {
    wanted: BTreeMap<PortId, Wanted>,
    /// One at a time, so that a port is always closed before its successor is opened.
    opening: bool,
    jobs: Sender<Job>,
    pub opened: Receiver<Opened>,
    thread: JoinHandle<()>,
}

impl Keeper {
    pub fn new(mut opener: Opener) -> io::Result<Self> {
        let ((jobs, inbox), (results, opened)) = (bounded(2 * PortId::LIMIT + 2), bounded(1));
        let thread = thread::Builder::new().name("ports".into()).spawn(move || {
            for job in inbox {
                match job {
                    Job::Open(id, spec) => {
                        let result = opener.open(&spec);
                        drop(results.send(Opened(id, spec, result)));
                    }
                    Job::Close(port, endpoints) => drop((endpoints, port)),
                    Job::Release(silence) => drop(silence),
                }
            }
        })?;
        Ok(Self { wanted: BTreeMap::new(), opening: false, jobs, opened, thread })
    }

    pub fn want(&mut self, id: PortId, spec: Option<PortSpec>, crew: &Crew) {
        let mut silence = None;
        if let Some(old) = self.wanted.remove(&id) {
            if let Some(port) = old.open {
                drop(self.jobs.send(Job::Close(port, crew.detach(id))));
            }
            let place = |spec: &PortSpec| (spec.ifindex, spec.role);
            match old.silence {
                held if spec.as_ref().map(place) == Some(place(&old.spec)) => silence = held,
                Some(held) => drop(self.jobs.send(Job::Release(held))),
                None => {}
            }
        }
        if let Some(spec) = spec {
            let now = Instant::now();
            self.wanted.insert(id, Wanted { spec, open: None, silence, due: now, reported: None });
        }
    }

    /// Does what is due, and says when to call again.
    pub fn tend(&mut self, crew: &Crew) -> Option<Instant> {
        let now = Instant::now();
        for (id, wanted) in self.wanted.iter_mut().filter(|(_, wanted)| wanted.due <= now) {
            if let Some(port) = wanted.open.take_if(|port| port.is_stale()) {
                drop(self.jobs.send(Job::Close(port, crew.detach(*id))));
            } else if wanted.open.is_some() {
                wanted.due = now + STALE_CHECK;
            }
        }
        let closed = self.wanted.iter().filter(|(_, wanted)| wanted.open.is_none());
        if let Some((id, wanted)) = closed.min_by_key(|(_, wanted)| wanted.due)
            && wanted.due <= now
            && !self.opening
        {
            self.opening = self.jobs.send(Job::Open(*id, wanted.spec.clone())).is_ok();
        }
        let waiting = self.wanted.values().filter(|wanted| wanted.open.is_none() && !self.opening);
        waiting.map(|wanted| wanted.due).min()
    }

    /// Gives the news for the control plane, if there is any.
    pub fn receive(&mut self, Opened(id, spec, result): Opened, crew: &Crew) -> Option<Event> {
        self.opening = false;
        let Some(wanted) = self.wanted.get_mut(&id).filter(|wanted| wanted.spec == spec) else {
            let (port, endpoints) = result.ok()?;
            drop(self.jobs.send(Job::Close(port, endpoints)));
            return None;
        };
        let (state, wait) = match result {
            Ok((port, endpoints)) => {
                crew.attach(id, endpoints);
                wanted.silence = port.silence();
                (PortState::Open(wanted.open.insert(port).info().clone()), STALE_CHECK)
            }
            Err(OpenError::Busy) => {
                wanted.due = Instant::now() + BUSY_RETRY;
                return None;
            }
            Err(OpenError::Blocked(obstacle)) => (PortState::Failed(obstacle), BLOCKED_RETRY),
        };
        wanted.due = Instant::now() + wait;
        let news = wanted.reported.replace(state.clone()).is_none_or(|before| before != state);
        news.then_some(Event::Port(id, spec, state))
    }

    /// Puts every interface back as it was. The workers must have ended.
    pub fn close(self) {
        let Self { wanted, jobs, opened, thread, .. } = self;
        drop(jobs);
        opened.iter().for_each(drop);
        drop(thread.join());
        drop(wanted);
    }
}
