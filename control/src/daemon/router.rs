//! The loop that owns the model. Changes gather while one commit is with the dataplane, and go
//! as the next.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{mem, thread};

use crossbeam_channel::{Sender, TrySendError};
use hashbrown::{HashMap, HashSet};
use softpe_channel::{Channel, Counters, Event, PortState, Request};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{MissedTickBehavior, interval, sleep};
use tracing::{info, warn};

use super::Fatal;
use super::handle::{Handle, Job};
use crate::config::{Config, Diagnostics, Place, Severity};
use crate::model::binding::{Name, PortKind};
use crate::model::{Commit, Link, Model};
use crate::netlink::{Netlink, PROBE_INTERVAL, Resolver};
use crate::protocol::Status;

const EVENT_QUEUE: usize = 256;
/// How soon to try again when the dataplane's queue is full.
const RETRY: Duration = Duration::from_millis(5);

pub struct Router {
    pub model: Model,
    pub(super) file: PathBuf,
    /// As it was at the start, without its bindings.
    pub(super) started_with: Config,
    pub(super) reloads: u64,
    pub(super) reloads_refused: u64,
    started: Instant,
    ports_must_open: bool,

    netlink: Netlink,
    resolver: Resolver,
    /// What the model has been told about, and must be told to forget.
    links: Vec<Name>,
    next_hops: Vec<(Name, std::net::IpAddr)>,

    handle: Handle,
    jobs: mpsc::UnboundedReceiver<Job>,
    events: mpsc::Receiver<Event>,
    requests: Sender<Request>,
    /// At most one commit, and one request for each task.
    outbox: VecDeque<Request>,
    is_changed: bool,
    is_applying: bool,
    awaiting_commit: Vec<oneshot::Sender<()>>,
}

impl Router {
    pub(super) async fn start(
        file: &Path,
        mut config: Config,
        channel: Channel,
        strict: bool,
    ) -> Result<(Self, Handle), Fatal> {
        let (forward, events) = mpsc::channel(EVENT_QUEUE);
        let relay = move || channel.events.iter().all(|event| forward.blocking_send(event).is_ok());
        thread::Builder::new().name("events".into()).spawn(relay)?;
        let (handle, jobs) = Handle::new();
        let bindings = mem::take(&mut config.bindings);
        let mut router = Self {
            model: Model::new(),
            file: std::path::absolute(file)?,
            started_with: config,
            reloads: 0,
            reloads_refused: 0,
            started: Instant::now(),
            ports_must_open: strict,
            netlink: Netlink::open().await.map_err(Fatal::Netlink)?,
            resolver: Resolver::default(),
            links: Vec::new(),
            next_hops: Vec::new(),
            handle: handle.clone(),
            jobs,
            events,
            requests: channel.requests,
            outbox: VecDeque::new(),
            is_changed: false,
            is_applying: false,
            awaiting_commit: Vec::new(),
        };
        router.model.configure(bindings).map_err(std::io::Error::other)?;
        router.refresh();
        Ok((router, handle))
    }

    pub(super) async fn run(mut self) -> Result<Infallible, Fatal> {
        let mut probes = interval(PROBE_INTERVAL);
        probes.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            if self.is_changed && !self.is_applying && self.outbox.is_empty() {
                self.commit();
            }
            self.empty_outbox()?;
            // Netlink waits for the commit, so that a link's going down is never overwritten.
            let is_committed = !self.is_changed;
            tokio::select! {
                // Netlink goes before probes, which must not go by an old picture.
                biased;
                event = self.events.recv() => self.hear(event.ok_or(Fatal::Dataplane)?)?,
                Some(job) = self.jobs.recv() => job(&mut self),
                changed = self.netlink.changed(), if is_committed => {
                    changed.map_err(Fatal::Netlink)?;
                    self.refresh();
                }
                _ = probes.tick(), if is_committed && !self.resolver.is_empty() => self.refresh(),
                () = sleep(RETRY), if !self.outbox.is_empty() => {}
            }
        }
    }

    pub(super) fn send(&mut self, request: Request) {
        self.outbox.push_back(request);
    }

    /// Resolves once the dataplane has every change made so far.
    pub(super) fn next_commit(&mut self) -> oneshot::Receiver<()> {
        let (done, applied) = oneshot::channel();
        self.awaiting_commit.push(done);
        self.is_changed = true;
        applied
    }

    pub(super) fn is_settled(&self) -> bool {
        self.model.is_settled() && self.resolver.is_settled(Instant::now())
    }

    pub(super) fn declare_ready(&mut self) {
        self.ports_must_open = false;
        let Config { router_id, socket, .. } = &self.started_with;
        info!(%router_id, socket = %socket.display(), "ready");
    }

    pub fn status(&self, counters: &Counters) -> Status {
        let settings = &self.started_with.dataplane;
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            router_id: self.started_with.router_id,
            file: self.file.to_string_lossy().into(),
            uptime_seconds: self.started.elapsed().as_secs(),
            workers: settings.cpus.len().max(1),
            cpus: settings.cpus.clone(),
            io: settings.io,
            busy_poll: settings.busy_poll,
            buffers: counters.buffers,
            macs: counters.learning.values().map(|learning| learning.macs).sum(),
            max_macs: settings.max_macs,
            reloads: self.reloads,
            reloads_refused: self.reloads_refused,
        }
    }

    /// Tells the model how its interfaces and next hops are, and keeps those resolved.
    pub(super) fn refresh(&mut self) {
        let (mirror, now) = (self.netlink.mirror(), Instant::now());
        let ports: HashMap<Name, PortKind> =
            self.model.interfaces().map(|(name, kind)| (name.clone(), kind)).collect();
        for name in mem::replace(&mut self.links, ports.keys().cloned().collect()) {
            if !ports.contains_key(&name) {
                self.model.set_link(&name, None);
            }
        }
        for name in &self.links {
            let link = mirror.interface(name);
            let link = link.map(|l| Link { ifindex: l.index, mac: l.mac, mtu: l.mtu, up: l.is_up });
            self.model.set_link(name, link);
        }

        let before = mem::replace(&mut self.next_hops, self.model.next_hops());
        let wanted: HashSet<_> = self.next_hops.iter().collect();
        for (name, address) in before.iter().filter(|hop| !wanted.contains(hop)) {
            self.model.set_neighbour(name, *address, None);
        }
        for (name, address) in &self.next_hops {
            let vlan = match ports.get(name) {
                Some(PortKind::Core { vlan }) => *vlan,
                _ => None,
            };
            let link = mirror.interface(name).map(|port| mirror.ip_interface(port, vlan));
            let key = link.filter(|link| link.is_up).map(|link| (link.index, *address));
            let mac = key.and_then(|key| self.resolver.resolve(mirror, key, now));
            self.model.set_neighbour(name, *address, mac);
        }
        self.resolver.sweep();
        for (key, probe) in self.resolver.probes(mirror, now) {
            self.netlink.probe(key, probe);
        }
        self.is_changed = true;
    }

    fn commit(&mut self) {
        self.is_changed = false;
        let Commit { commands, ports, notices } = self.model.commit();
        let waiting = mem::take(&mut self.awaiting_commit);
        if !commands.is_empty() || !waiting.is_empty() {
            self.is_applying = true;
            let applied = self.handle.reply(|router, ()| {
                router.is_applying = false;
                waiting.into_iter().for_each(|done| _ = done.send(()));
            });
            self.send(Request::Apply(commands, applied));
        }
        self.outbox.extend(ports.into_iter().map(|(port, spec)| Request::Port(port, spec)));
        for notice in notices {
            if notice.is_warning() { warn!("{notice}") } else { info!("{notice}") }
        }
    }

    fn empty_outbox(&mut self) -> Result<(), Fatal> {
        while let Some(request) = self.outbox.pop_front() {
            match self.requests.try_send(request) {
                Ok(()) => {}
                Err(TrySendError::Full(request)) => {
                    self.outbox.push_front(request);
                    break;
                }
                Err(TrySendError::Disconnected(_)) => return Err(Fatal::Dataplane),
            }
        }
        Ok(())
    }

    fn hear(&mut self, event: Event) -> Result<(), Diagnostics> {
        let vpls = |vsi| self.model.vsi_name(vsi).map(|name| &**name);
        match event {
            Event::Port(_, spec, PortState::Failed(obstacle)) if self.ports_must_open => {
                let (config, place) = (&self.started_with, Place::Interface(spec.interface));
                return Err(config.diagnose(Severity::Error, place, obstacle.cause, obstacle.cure));
            }
            Event::Port(port, spec, state) => {
                self.model.set_port_state(port, &spec, state);
                self.is_changed = true;
            }
            Event::MacFlap { vsi, mac, held, other } => warn!(
                vpls = vpls(vsi),
                %mac,
                held = self.model.member_name(held),
                other = self.model.member_name(other),
                "a MAC address flaps, and is held where it is for a while; look for a loop"
            ),
            Event::MacLimit(vsi) => warn!(
                vpls = vpls(vsi),
                "the MAC limit is reached, so frames to new addresses are flooded; see `mac-limit`"
            ),
        }
        Ok(())
    }
}
