//! The loop that drives the node, with netlink, sockets, the dataplane and the clock.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::pending;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use crossbeam_channel::{Sender, TrySendError};
use softpe_channel::{Channel, Counters, Event, PortState, Punt, Punts, Request};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{MissedTickBehavior, interval, sleep, sleep_until};
use tracing::info;

use super::Fatal;
use super::bookmark::Bookmark;
use super::handle::{Handle, Job};
use super::pace::{LULL, Pace};
use super::transport::Transport;
use crate::config::{Config, Diagnostics, Place, Severity};
use crate::model::{Commit, Link, Model};
use crate::netlink::{Netlink, PROBE_INTERVAL, Resolver, Routes};
use crate::node::Node;
use crate::node::host::{Fact, Interface};
use crate::protocol::Status;

const EVENT_QUEUE: usize = 256;
/// The most punts in one turn of the loop, in units of [`Punt::cost`].
const PUNT_BATCH: u32 = 64;
/// How soon to try again when the dataplane's queue is full.
const RETRY: Duration = Duration::from_millis(5);

pub struct Router {
    pub node: Node,
    pub(super) file: PathBuf,
    /// As it was at the start, without its bindings and its signalling.
    pub(super) started_with: Config,
    pub(super) reloads: u64,
    pub(super) reloads_refused: u64,
    started: Instant,
    ports_must_open: bool,

    netlink: Netlink,
    resolver: Resolver,
    /// Followed from when a protocol is first on.
    routes: Option<Routes>,
    transport: Transport,
    bookmark: Bookmark,
    pace: Pace,

    handle: Handle,
    jobs: mpsc::UnboundedReceiver<Job>,
    events: mpsc::Receiver<Event>,
    punts: mpsc::Receiver<Vec<Punt>>,
    /// Until then every other input goes before punts.
    punts_yield_until: Instant,
    requests: Sender<Request>,
    /// At most one commit, one measurement, one lot of injections, and one request for each task.
    outbox: VecDeque<Request>,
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
        let punts = relay_punts(channel.punts)?;
        let (handle, jobs) = Handle::new();
        let bookmark = Bookmark::open(&config.socket);
        let mut node = Node::new(Instant::now(), config.router_id, bookmark.get());
        let (bindings, signalling) =
            (mem::take(&mut config.bindings), mem::take(&mut config.signalling));
        node.configure(Instant::now(), bindings, signalling).map_err(io::Error::other)?;
        let mut router = Self {
            node,
            file: std::path::absolute(file)?,
            started_with: config,
            reloads: 0,
            reloads_refused: 0,
            started: Instant::now(),
            ports_must_open: strict,
            netlink: Netlink::open().await.map_err(Fatal::Netlink)?,
            resolver: Resolver::default(),
            routes: None,
            transport: Transport::new(),
            bookmark,
            pace: Pace::default(),
            handle: handle.clone(),
            jobs,
            events,
            punts,
            punts_yield_until: Instant::now(),
            requests: channel.requests,
            outbox: VecDeque::new(),
            awaiting_commit: Vec::new(),
        };
        router.refresh();
        Ok((router, handle))
    }

    pub(super) async fn run(&mut self) -> Result<Infallible, Fatal> {
        let mut probes = interval(PROBE_INTERVAL);
        probes.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            // While there are both, punts and the other inputs each get half of the time.
            if self.punts_yield_until <= Instant::now()
                && let Ok(punts) = self.punts.try_recv()
            {
                self.snoop(punts).await;
            }
            self.advance()?;
            let deadline = self.node.poll_timeout();
            // Netlink waits for the commit, so that a link's going down is never overwritten.
            let is_committed = !self.node.has_changes();
            tokio::select! {
                // Netlink goes before probes, which must not go by an old picture.
                biased;
                event = self.events.recv() => self.hear(event.ok_or(Fatal::Dataplane)?)?,
                Some(job) = self.jobs.recv() => job(self),
                changed = self.netlink.changed(), if is_committed => {
                    changed.map_err(Fatal::Netlink)?;
                    self.refresh();
                }
                _ = probes.tick(), if is_committed && !self.resolver.is_empty() => self.resolve(),
                facts = route_changes(&mut self.routes) => {
                    let (facts, now) = (facts.map_err(Fatal::Netlink)?, Instant::now());
                    facts.into_iter().for_each(|fact| self.node.handle_host(now, fact));
                }
                (protocol, event) = self.transport.next() => {
                    self.node.handle_transport(Instant::now(), protocol, event);
                }
                Some(punts) = self.punts.recv() => self.snoop(punts).await,
                () = until(deadline) => {}
                () = sleep(LULL), if self.can_commit() => self.pace.note_lull(),
                () = sleep(RETRY), if !self.outbox.is_empty() => {}
            }
        }
    }

    /// Takes leave of every peer.
    pub(super) async fn stop(mut self) {
        self.node.shut_down(Instant::now());
        self.transmit();
        self.transport.finish().await;
    }

    pub fn model(&self) -> &Model {
        self.node.model()
    }

    pub(super) fn send(&mut self, request: Request) {
        self.outbox.push_back(request);
    }

    /// Resolves once the dataplane has every change made so far.
    pub(super) fn next_commit(&mut self) -> oneshot::Receiver<()> {
        let (done, applied) = oneshot::channel();
        self.awaiting_commit.push(done);
        self.node.request_commit();
        applied
    }

    pub(super) fn is_settled(&self) -> bool {
        self.model().is_settled() && self.resolver.is_settled(Instant::now())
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

    /// Tells the node how its interfaces and next hops are.
    pub(super) fn refresh(&mut self) {
        let mirror = self.netlink.mirror();
        self.node.handle_interfaces(Instant::now(), |name, vlan| {
            let port = mirror.interface(name)?;
            let link = Link { ifindex: port.index, mac: port.mac, mtu: port.mtu, up: port.is_up };
            let ip = mirror.ip_interface(port, vlan);
            Some(Interface { link, ip_ifindex: ip.is_up.then_some(ip.index), ip_mtu: ip.mtu })
        });
        self.resolve();
    }

    /// Keeps the node's next hops resolved.
    fn resolve(&mut self) {
        let (mirror, now) = (self.netlink.mirror(), Instant::now());
        self.node.handle_neighbours(|ifindex, address| {
            self.resolver.resolve(mirror, (ifindex, address), now)
        });
        self.resolver.sweep();
        for (key, probe) in self.resolver.probes(mirror, now) {
            self.netlink.probe(key, probe);
        }
    }

    /// Lets the node do what is due, and carries out what it asks for.
    fn advance(&mut self) -> Result<(), Fatal> {
        if self.routes.is_none() && self.node.is_signalling() {
            self.routes = Some(Routes::follow().map_err(Fatal::Netlink)?);
        }
        self.node.advance(Instant::now());
        if self.node.is_signalling() {
            self.bookmark.keep(self.node.bookmark());
        }
        if self.node.poll_measurement() {
            self.send(Request::Measure(self.handle.reply(|router, measurement| {
                router.node.handle_measurement(Instant::now(), measurement);
            })));
        }
        if self.outbox.is_empty() {
            let injections = self.node.poll_injections();
            self.outbox.extend((!injections.is_empty()).then_some(Request::Inject(injections)));
        }
        self.empty_outbox()?;
        let now = Instant::now();
        if self.can_commit() && self.pace.allows_commit(now) {
            self.commit();
            self.pace.note_commit(now, Instant::now());
        }
        self.transmit();
        self.empty_outbox()
    }

    fn can_commit(&self) -> bool {
        self.node.is_commit_due() && self.outbox.is_empty()
    }

    fn transmit(&mut self) {
        while let Some((protocol, action)) = self.node.poll_transport() {
            self.transport.perform(protocol, action);
        }
    }

    fn commit(&mut self) {
        self.resolve();
        let Some((id, Commit { commands, ports, .. })) = self.node.poll_commit() else { return };
        let waiting = mem::take(&mut self.awaiting_commit);
        let applied = self.handle.reply(move |router, ()| {
            router.node.handle_applied(id);
            waiting.into_iter().for_each(|done| _ = done.send(()));
        });
        self.send(Request::Apply(commands, applied));
        self.outbox.extend(ports.into_iter().map(|(port, spec)| Request::Port(port, spec)));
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

    async fn snoop(&mut self, punts: Vec<Punt>) {
        let now = Instant::now();
        punts.into_iter().for_each(|punt| self.node.handle_punt(now, punt));
        let took = now.elapsed();
        // The sessions' sockets are read by other tasks.
        tokio::task::yield_now().await;
        self.punts_yield_until = Instant::now() + took;
    }

    fn hear(&mut self, event: Event) -> Result<(), Diagnostics> {
        match event {
            Event::Port(_, spec, PortState::Failed(obstacle)) if self.ports_must_open => {
                let (config, place) = (&self.started_with, Place::Interface(spec.interface));
                return Err(config.diagnose(Severity::Error, place, obstacle.cause, obstacle.cure));
            }
            event => self.node.handle_dataplane(event),
        }
        Ok(())
    }
}

fn relay_punts(mut punts: Punts) -> io::Result<mpsc::Receiver<Vec<Punt>>> {
    let (forward, batches) = mpsc::channel(1);
    thread::Builder::new().name("punts".into()).spawn(move || {
        while let Some(first) = punts.wait() {
            let (mut batch, mut cost) = (Vec::new(), 0);
            for punt in [first].into_iter().chain(punts.ready()) {
                cost += Punt::cost(punt.frame.len());
                batch.push(punt);
                if cost >= PUNT_BATCH {
                    break;
                }
            }
            if forward.blocking_send(batch).is_err() {
                break;
            }
        }
    })?;
    Ok(batches)
}

async fn route_changes(routes: &mut Option<Routes>) -> io::Result<Vec<Fact>> {
    match routes {
        Some(routes) => routes.changed().await,
        None => pending().await,
    }
}

async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline.into()).await,
        None => pending().await,
    }
}
