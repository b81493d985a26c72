//! A router's whole control plane, without I/O or clocks. The daemon drives one with sockets, and
//! the in-memory network drives many on virtual time.
//!
//! A driver hands over what has happened with `handle_*`, calls [`Node::advance`], and carries out
//! what `poll_*` returns. It comes back when more happens, or at [`Node::poll_timeout`].

mod commits;
pub mod host;
pub mod injections;
pub mod interest;
mod labels;
pub mod rates;
mod speaker;
mod timers;
pub mod transport;
pub mod tunnels;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use softpe_channel::{Event, Injection, Measurement, Punt, VsiId};
use softpe_wire::{Label, Mac, VlanId};
use tracing::{info, warn};

pub(crate) use commits::Awaiting;
pub use commits::CommitId;
use commits::Commits;
use host::{Fact, Host, HostChange, Interface};
use labels::LabelPool;
pub(crate) use labels::{Exhausted, Receipt};
pub(crate) use speaker::{Context, ServiceChange, Speaker};
pub(crate) use timers::Timers;

use crate::bgp::{self, Bgp};
use crate::config::Signalling;
use crate::ldp::{self, Ldp};
use crate::model::binding::{Binding, Name, PortKind};
use crate::model::{Change, Commit, Full, Key, Model};
use crate::rsvp::{self, Rsvp};
use crate::snooping::{self, Snooper};

/// Why a valid configuration cannot replace the running one.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0}; make the change in two reloads")]
    Full(#[from] Full),
    #[error("label {0} was given out by signalling, and may still be in use; choose another")]
    Signalled(Label),
}

pub struct Node {
    cx: Context,
    speakers: Speakers,
    signalling: Signalling,
    /// What the model has been told about, and must be told to forget.
    interfaces: Vec<Name>,
    next_hops: Vec<(Name, IpAddr)>,
    /// The services in the commit that is with the dataplane.
    applying: Vec<Name>,
    applying_lsps: Vec<Ipv4Addr>,
}

/// Each is there from the start, and idle unless it is configured.
#[derive(Default)]
struct Speakers {
    ldp: Ldp,
    rsvp: Rsvp,
    bgp: Bgp,
    snooper: Snooper,
}

impl Speakers {
    fn all(&mut self) -> [&mut dyn Speaker; 4] {
        [&mut self.snooper, &mut self.ldp, &mut self.rsvp, &mut self.bgp]
    }

    fn of(&mut self, protocol: transport::Protocol) -> &mut dyn Speaker {
        match protocol {
            transport::Protocol::Ldp => &mut self.ldp,
            transport::Protocol::Bgp => &mut self.bgp,
            transport::Protocol::Rsvp => &mut self.rsvp,
        }
    }
}

impl Node {
    /// `bookmark` is the last [`Node::bookmark`] of the previous run, or failing that is random.
    pub fn new(now: Instant, router_id: Ipv4Addr, bookmark: u32) -> Self {
        let cx = Context {
            now,
            router_id,
            model: Model::new(),
            labels: LabelPool::new(bookmark),
            tunnels: tunnels::Tunnels::default(),
            interest: interest::Interest::default(),
            discovered: BTreeMap::new(),
            rates: rates::Rates::default(),
            injections: injections::Injections::default(),
            borders: Vec::new(),
            host: Host::default(),
            commits: Commits::default(),
            transport: transport::Outbox::default(),
        };
        let mut speakers = Speakers::default();
        speakers.rsvp.seed(u64::from(bookmark) << 32 | u64::from(router_id.to_bits()));
        let (signalling, interfaces, next_hops, applying, applying_lsps) = Default::default();
        Self { cx, speakers, signalling, interfaces, next_hops, applying, applying_lsps }
    }

    pub fn model(&self) -> &Model {
        &self.cx.model
    }

    pub fn rates(&self) -> &rates::Rates {
        &self.cx.rates
    }

    pub fn ldp(&self, now: Instant) -> ldp::view::Report<'_> {
        self.speakers.ldp.report(&self.cx, now)
    }

    pub fn rsvp(&self, now: Instant) -> rsvp::view::Report<'_> {
        self.speakers.rsvp.report(&self.cx, now)
    }

    pub fn bgp(&self, now: Instant) -> bgp::view::Report<'_> {
        self.speakers.bgp.report(now)
    }

    pub fn streams(&self, counters: &softpe_channel::Counters) -> Vec<bgp::streams::Stream> {
        self.speakers.bgp.streams(&self.cx, counters)
    }

    pub fn segments(&self, counters: &softpe_channel::Counters) -> Vec<bgp::view::Segment> {
        self.speakers.bgp.segments(&self.cx, counters)
    }

    pub fn interest(&self) -> &interest::Interest {
        &self.cx.interest
    }

    pub fn snooping(&self, now: Instant) -> snooping::Report<'_> {
        self.speakers.snooper.report(now)
    }

    /// Asks hosts again what they have joined, and returns how many memberships are in doubt.
    pub fn clear_groups(
        &mut self,
        now: Instant,
        vpls: Option<&str>,
        group: Option<IpAddr>,
    ) -> usize {
        self.speakers.snooper.clear(now, vpls, group)
    }

    /// Whether any protocol is on. If none is, routes and addresses are not needed.
    pub fn is_signalling(&self) -> bool {
        self.signalling.is_on()
    }

    /// Where the next run is to begin its labels, so that they are none of this run's: a peer may
    /// send with those until it learns of the restart. Keep it before any is advertised.
    pub fn bookmark(&self) -> u32 {
        self.cx.labels.bookmark()
    }

    /// How many labels of `label-range` are in use or held back.
    pub fn labels_taken(&self, now: Instant) -> usize {
        self.cx.labels.count(now)
    }

    /// What [`Node::configure`] would do.
    pub fn difference(
        &self,
        now: Instant,
        bindings: &[Binding],
        signalling: &Signalling,
    ) -> Result<Vec<Change>, Refusal> {
        self.check_labels(now, bindings)?;
        let mut changes = self.signalling.difference(signalling);
        changes.extend(self.cx.model.difference(bindings));
        Ok(changes)
    }

    /// Replaces the configuration whole, or changes nothing. [`Node::handle_interfaces`] is next.
    pub fn configure(
        &mut self,
        now: Instant,
        bindings: Vec<Binding>,
        signalling: Signalling,
    ) -> Result<(), Refusal> {
        self.check_labels(now, &bindings)?;
        let fixed: Vec<_> = bindings.iter().filter_map(Binding::own_label).collect();
        self.cx.model.configure(bindings)?;
        self.cx.labels.configure(&signalling, fixed);
        self.set_signalling(now, signalling);
        Ok(())
    }

    /// Takes leave of every peer.
    pub fn shut_down(&mut self, now: Instant) {
        self.set_signalling(now, Signalling::default());
    }

    /// Asks how each configured interface is. The VLAN is a core port's.
    pub fn handle_interfaces(
        &mut self,
        now: Instant,
        mut look_up: impl FnMut(&Name, Option<VlanId>) -> Option<Interface>,
    ) {
        let Context { model, host, .. } = &mut self.cx;
        let ports: Vec<_> = model.interfaces().map(|(name, kind)| (name.clone(), kind)).collect();
        let names = ports.iter().map(|(name, _)| name.clone()).collect();
        for name in std::mem::replace(&mut self.interfaces, names) {
            if self.interfaces.binary_search(&name).is_err() {
                model.set_link(&name, None);
            }
        }
        let (mut cores, mut mtus, mut restored) = (Vec::new(), BTreeMap::new(), Vec::new());
        for (name, kind) in ports {
            let vlan = if let PortKind::Core { vlan, .. } = kind { Some(vlan) } else { None };
            let interface = look_up(&name, vlan.flatten());
            let link = interface.map(|interface| interface.link);
            restored.extend(model.regaining_carrier(&name, link));
            model.set_link(&name, link);
            let ifindex = vlan.and(interface).and_then(|interface| interface.ip_ifindex);
            mtus.extend(ifindex.zip(interface.map(|interface| interface.ip_mtu)));
            cores.extend(ifindex.map(|ifindex| (ifindex, name)));
        }
        host.set_mtus(mtus);
        let is_closed = |name: &Name| model.is_border(name) && !self.signalling.crosses(name);
        let change = host.set_cores(cores, is_closed);
        self.attach_rsvp();
        self.tell_speakers(now, change);
        restored.iter().for_each(|vpls| self.tell_of_service(vpls, ServiceChange::CircuitRestored));
    }

    /// Asks for the MAC address of each next hop, by interface index. Speakers bring new next hops,
    /// so this goes before every commit, and after a change to the kernel's neighbours.
    pub fn handle_neighbours(&mut self, mut resolve: impl FnMut(u32, IpAddr) -> Option<Mac>) {
        let Context { model, host, .. } = &mut self.cx;
        for hop in std::mem::replace(&mut self.next_hops, model.next_hops()) {
            if self.next_hops.binary_search(&hop).is_err() {
                model.set_neighbour(&hop.0, hop.1, None);
            }
        }
        for (name, address) in &self.next_hops {
            let mac = host.ifindex(name).and_then(|ifindex| resolve(ifindex, *address));
            model.set_neighbour(name, *address, mac);
        }
    }

    pub fn handle_host(&mut self, now: Instant, fact: Fact) {
        let change = self.cx.host.apply(fact);
        self.tell_speakers(now, change);
    }

    pub fn handle_transport(
        &mut self,
        now: Instant,
        protocol: transport::Protocol,
        event: transport::Event,
    ) {
        self.cx.now = now;
        // The interface may have ceased to be a core while the packet waited.
        if matches!(&event, transport::Event::Packet(it) if self.cx.host.mtu(it.ifindex).is_none())
        {
            return;
        }
        self.speakers.of(protocol).handle_transport(&mut self.cx, event);
    }

    pub fn handle_dataplane(&mut self, event: Event) {
        let model = &self.cx.model;
        let vpls = |vsi| model.vsi_name(vsi).map(|name| &**name);
        match event {
            Event::Port(port, spec, state) => self.cx.model.set_port_state(port, &spec, state),
            Event::MacFlap { vsi, mac, held, other } => warn!(
                vpls = vpls(vsi),
                %mac,
                held = model.member_name(held),
                other = model.member_name(other),
                "a MAC address flaps, and is held where it is for a while; look for a loop"
            ),
            Event::MacsLost(mut lost) => {
                lost.sort_unstable_by_key(|(vsi, _)| *vsi);
                for lost in lost.chunk_by(|a, b| a.0 == b.0) {
                    let Some(vpls) = self.cx.model.vsi_name(lost[0].0).cloned() else { continue };
                    let macs = Vec::from_iter(lost.iter().map(|(_, mac)| *mac));
                    self.tell_of_service(&vpls, ServiceChange::MacsLost(&macs));
                }
            }
            Event::MacLimit(vsi) => warn!(
                vpls = vpls(vsi),
                "the MAC limit is reached, so frames to new addresses are flooded; see `mac-limit`"
            ),
        }
    }

    pub fn handle_punt(&mut self, now: Instant, punt: Punt) {
        self.cx.now = now;
        let Some(punted) = self.cx.model.name_punt(punt) else { return };
        for speaker in self.speakers.all() {
            speaker.handle_punt(&mut self.cx, &punted);
        }
    }

    pub fn handle_measurement(&mut self, now: Instant, measurement: Measurement) {
        self.cx.now = now;
        self.cx.rates.set(&self.cx.model, measurement);
        for speaker in self.speakers.all() {
            speaker.handle_rates(&mut self.cx);
        }
    }

    /// The dataplane has this commit.
    pub fn handle_applied(&mut self, commit: CommitId) {
        self.cx.commits.set_applied(commit);
        for vpls in std::mem::take(&mut self.applying) {
            self.tell_of_service(&vpls, ServiceChange::Applied);
        }
        for to in std::mem::take(&mut self.applying_lsps) {
            self.speakers.all().into_iter().for_each(|speaker| speaker.handle_lsp(to));
        }
    }

    /// Does what is due: by the time, and by all that was handed over since the last call.
    pub fn advance(&mut self, now: Instant) {
        self.cx.now = now;
        if self.cx.labels.take_relief(now) {
            self.tell_speakers(now, Some(HostChange::LabelsFree));
        }
        // What one speaker does to a tunnel or to the interest gives others more to do.
        loop {
            let tunnels = self.cx.tunnels.take_changes();
            let interest = self.cx.interest.take_changes();
            for speaker in self.speakers.all() {
                tunnels.iter().for_each(|id| speaker.handle_tunnel(id));
                interest.iter().for_each(|(vpls, stream)| speaker.handle_interest(vpls, *stream));
                speaker.advance(&mut self.cx);
            }
            let Context { tunnels, interest, discovered, .. } = &self.cx;
            if !tunnels.has_changes() && !interest.has_changes() && discovered.is_empty() {
                break;
            }
        }
        if self.signalling.rsvp.is_none() {
            self.cx.transport.attach(std::iter::empty());
        }
        for label in self.cx.labels.take_lapsed() {
            self.cx.model.remove(&Key::Grant(label));
        }
    }

    /// Asks for a commit even if nothing changes, to learn when the dataplane has caught up.
    pub fn request_commit(&mut self) -> CommitId {
        self.cx.commits.request()
    }

    pub fn has_changes(&self) -> bool {
        self.cx.model.is_changed() || self.cx.commits.is_requested()
    }

    /// Changes gather while one commit is with the dataplane, and go as the next.
    pub fn is_commit_due(&self) -> bool {
        self.has_changes() && !self.cx.commits.is_applying()
    }

    /// Each commit is to be answered with [`Node::handle_applied`], even an empty one.
    pub fn poll_commit(&mut self) -> Option<(CommitId, Commit)> {
        if !self.is_commit_due() {
            return None;
        }
        let mut commit = self.cx.model.commit();
        self.applying = std::mem::take(&mut commit.services);
        self.applying_lsps = std::mem::take(&mut commit.lsps);
        for notice in &commit.notices {
            if notice.is_warning() { warn!("{notice}") } else { info!("{notice}") }
        }
        Some((self.cx.commits.begin(), commit))
    }

    /// Their ids are those of the last commit, so the dataplane must have them before the next.
    pub fn poll_injections(&mut self) -> Vec<(VsiId, Injection)> {
        if self.cx.commits.is_applying() {
            return Vec::new();
        }
        self.cx.injections.take(&self.cx.model)
    }

    /// Whether the dataplane is to measure now. Answer with [`Node::handle_measurement`].
    pub fn poll_measurement(&mut self) -> bool {
        self.cx.rates.poll(self.cx.now, &self.cx.model)
    }

    pub fn poll_transport(&mut self) -> Option<(transport::Protocol, transport::Action)> {
        self.cx.transport.pop()
    }

    /// When [`Node::advance`] has something to do, if nothing happens before.
    pub fn poll_timeout(&mut self) -> Option<Instant> {
        let speakers = self.speakers.all().map(|speaker| speaker.deadline());
        speakers
            .into_iter()
            .chain([self.cx.rates.deadline(), self.cx.labels.relief()])
            .flatten()
            .min()
    }

    fn check_labels(&self, now: Instant, bindings: &[Binding]) -> Result<(), Refusal> {
        let mut fixed = bindings.iter().filter_map(Binding::own_label);
        let taken = fixed.find(|label| self.cx.labels.is_taken(*label, now));
        taken.map_or(Ok(()), |label| Err(Refusal::Signalled(label)))
    }

    fn set_signalling(&mut self, now: Instant, signalling: Signalling) {
        (self.cx.now, self.signalling) = (now, signalling);
        self.cx.borders = self.signalling.labelled_borders().map(|(_, it)| it.clone()).collect();
        self.attach_rsvp();
        let Context { tunnels, router_id, .. } = &mut self.cx;
        tunnels.configure(self.signalling.shared_tunnels(*router_id));
        for speaker in self.speakers.all() {
            speaker.configure(&mut self.cx, &self.signalling);
        }
    }

    /// A speaker that is turned off keeps its sockets until it has said its last words, in `advance`.
    fn attach_rsvp(&mut self) {
        if self.signalling.rsvp.is_some() {
            self.cx.transport.attach(self.cx.host.cores().keys().copied());
        }
    }

    fn tell_of_service(&mut self, vpls: &Name, change: ServiceChange) {
        for speaker in self.speakers.all() {
            speaker.handle_service(&mut self.cx, vpls, change);
        }
    }

    fn tell_speakers(&mut self, now: Instant, change: Option<HostChange>) {
        self.cx.now = now;
        let Some(change) = change else { return };
        for speaker in self.speakers.all() {
            speaker.handle_host(&mut self.cx, change);
        }
    }
}
