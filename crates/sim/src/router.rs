//! A router: a host that stays, and a softpe on it that comes and goes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use softpe_channel::{Counters, Event, PortId, PortInfo, PortMode, PortState};
use softpe_control::config::{self, Config};
use softpe_control::model::binding::Name;
use softpe_control::model::{self, Commit, Model};
use softpe_control::node::host::{self, Fact, Gateway, Prefix};
use softpe_control::node::interest::Interest;
use softpe_control::node::rates::Rates;
use softpe_control::node::{CommitId, Node};
use softpe_control::{bgp, ldp, rsvp, snooping};
use softpe_dataplane::InMemory;
use softpe_wire::Mac;

use crate::Network;
use crate::frames::Copies;
use crate::network::Happening;
use crate::transport::Sockets;

const MAX_MACS: usize = 16_384;

pub(crate) struct Router {
    pub name: String,
    pub id: Ipv4Addr,
    pub address: Ipv4Addr,
    /// Their indexes count from 1.
    pub interfaces: Vec<Interface>,
    pub routes: BTreeMap<Prefix, Vec<Gateway>>,
    /// Prefixes that are routed by hand.
    pub pinned: BTreeSet<Prefix>,
    /// Other ASes have routes to it.
    pub is_leaked: bool,
    pub sockets: Sockets,
    pub softpe: Option<Softpe>,
    bookmark: u32,
    text: String,
}

pub(crate) struct Interface {
    pub name: String,
    /// `None` for a customer's port.
    pub link: Option<usize>,
    pub is_unplugged: bool,
    /// Its link is left out of `core`.
    is_access: bool,
    /// Further keys of its entry in `core`.
    keys: String,
}

pub(crate) struct Softpe {
    pub node: Node,
    engine: InMemory,
    /// As the dataplane has them. The model may have given an id to another interface since.
    ports: BTreeMap<PortId, Name>,
    run: u64,
    /// How far the engine's clock has been moved.
    engine_time: Duration,
    wake: Option<Instant>,
    is_stalled: bool,
    held: Option<(CommitId, Commit)>,
}

impl Router {
    pub fn new(name: &str, number: u8, bookmark: u32) -> Self {
        let (id, address) = ([198, 51, 100, number].into(), [192, 0, 2, number].into());
        let (interfaces, routes, pinned, sockets, softpe, text) = Default::default();
        Self {
            name: name.into(),
            id,
            address,
            interfaces,
            routes,
            pinned,
            is_leaked: false,
            sockets,
            softpe,
            bookmark,
            text,
        }
    }

    pub fn add_interface(&mut self, mut name: String, link: Option<usize>) -> u32 {
        while self.find(&name).is_some() {
            name.push('+');
        }
        let keys = String::new();
        self.interfaces.push(Interface { name, link, is_unplugged: false, is_access: false, keys });
        self.interfaces.len() as u32
    }

    pub fn find(&self, interface: &str) -> Option<u32> {
        self.interfaces.iter().position(|it| it.name == interface).map(|at| at as u32 + 1)
    }

    #[track_caller]
    pub fn ifindex(&self, interface: &str) -> u32 {
        self.find(interface).unwrap_or_else(|| panic!("{} has no interface {interface}", self.name))
    }

    pub fn interface(&self, ifindex: u32) -> Option<&Interface> {
        self.interfaces.get((ifindex as usize).checked_sub(1)?)
    }

    pub fn ifindexes(&self) -> impl Iterator<Item = u32> + use<> {
        1..=self.interfaces.len() as u32
    }

    fn mac(&self, ifindex: u32) -> Mac {
        let [.., high, low] = ifindex.to_be_bytes();
        Mac([2, 0, 0, self.id.octets()[3], high, low])
    }
}

impl Softpe {
    pub fn port(&self, interface: &str) -> Option<PortId> {
        self.ports.iter().find(|(_, name)| ***name == *interface).map(|(port, _)| *port)
    }

    pub fn with_interfaces(&self, sent: Vec<(PortId, Vec<u8>)>) -> Copies {
        let name = |(port, frame)| Some((self.ports.get(&port)?.to_string(), frame));
        sent.into_iter().filter_map(name).collect()
    }

    pub fn engine(&mut self, elapsed: Duration) -> &mut InMemory {
        self.engine.advance(elapsed - std::mem::replace(&mut self.engine_time, elapsed));
        &mut self.engine
    }
}

impl Network {
    /// Starts softpe with this configuration, after `router-id` and a `core` of every link.
    #[track_caller]
    pub fn start(&mut self, router: &str, text: &str) {
        let at = self.index(router);
        assert!(self.routers[at].softpe.is_none(), "{router} is running already");
        self.serial += 1;
        self.routers[at].softpe = Some(Softpe {
            node: Node::new(self.now(), self.routers[at].id, self.routers[at].bookmark),
            engine: InMemory::new(MAX_MACS).expect("memory for an engine"),
            ports: BTreeMap::new(),
            run: self.serial,
            engine_time: self.elapsed(),
            wake: None,
            is_stalled: false,
            held: None,
        });
        self.reload(router, text);
        let host = &self.routers[at];
        let links = host.ifindexes().filter(|ifindex| self.far_end(at, *ifindex).is_some());
        let mut facts = vec![Fact::Addresses(links.map(|it| (it, host.address)).collect())];
        facts.extend(host.routes.iter().map(|(to, by)| Fact::Route(*to, Some(by.clone()))));
        self.drive(at, |node, now| facts.into_iter().for_each(|fact| node.handle_host(now, fact)));
    }

    /// Leaves a link out of the router's `core` from now on, so that it can be a customer's.
    pub fn make_access(&mut self, router: &str, interface: &str) {
        let at = self.index(router);
        let ifindex = self.routers[at].ifindex(interface);
        self.routers[at].interfaces[ifindex as usize - 1].is_access = true;
    }

    /// Gives a link's entry in `core` a `reservable-bandwidth` from now on.
    pub fn limit_bandwidth(&mut self, router: &str, interface: &str, bandwidth: &str) {
        let at = self.index(router);
        let ifindex = self.routers[at].ifindex(interface);
        let keys = format!(", reservable-bandwidth = '{bandwidth}'");
        self.routers[at].interfaces[ifindex as usize - 1].keys = keys;
    }

    /// Makes a router's next run take its labels from here on, not from a random place.
    pub fn set_bookmark(&mut self, router: &str, label: u32) {
        let at = self.index(router);
        self.routers[at].bookmark = label;
    }

    /// Starts every router that is not running.
    #[track_caller]
    pub fn start_rest(&mut self, text: &str) {
        for name in self.names() {
            if self.routers[self.index(&name)].softpe.is_none() {
                self.start(&name, text);
            }
        }
    }

    /// Starts a router that has stopped, with the configuration that it had.
    pub fn start_again(&mut self, router: &str) {
        self.start(router, &self.routers[self.index(router)].text.clone());
    }

    /// Returns the changes, as `softpe reload` prints them.
    #[track_caller]
    pub fn reload(&mut self, router: &str, text: &str) -> Vec<String> {
        self.try_reload(router, text).unwrap_or_else(|why| panic!("{router} refuses:\n{why}"))
    }

    pub fn try_reload(&mut self, router: &str, text: &str) -> Result<Vec<String>, String> {
        let at = self.index(router);
        let Config { bindings, signalling, .. } = self.parse(at, text)?;
        let changes = self.node(router).difference(self.now(), &bindings, &signalling);
        let changes = changes.map_err(|refusal| refusal.to_string())?;
        let outcome = self.tell(at, |node, now| node.configure(now, bindings, signalling));
        outcome.transpose().map_err(|refusal| refusal.to_string())?;
        self.routers[at].text = text.into();
        self.survey(at);
        Ok(changes.iter().map(ToString::to_string).collect())
    }

    /// As SIGTERM does: it takes leave of its peers.
    pub fn stop(&mut self, router: &str) {
        self.drive(self.index(router), Node::shut_down);
        self.kill(router);
    }

    /// As SIGKILL does: the kernel closes its connections.
    pub fn kill(&mut self, router: &str) {
        self.end(router, true);
    }

    /// It ends, and no peer hears of it until it sends on a connection.
    pub fn crash(&mut self, router: &str) {
        self.end(router, false);
    }

    /// Makes the dataplane apply no commit, or go on.
    pub fn stall_dataplane(&mut self, router: &str, is_stalled: bool) {
        let (at, softpe) = (self.index(router), self.softpe(router));
        softpe.is_stalled = is_stalled;
        if let (run, Some((id, commit))) = (softpe.run, softpe.held.take()) {
            self.apply(at, run, id, commit);
        }
    }

    /// How many signalled labels are in use or held back.
    pub fn labels_taken(&self, router: &str) -> usize {
        self.node(router).labels_taken(self.now())
    }

    /// What its metered services' streams sent in the last second.
    #[track_caller]
    pub fn rates(&self, router: &str) -> &Rates {
        self.node(router).rates()
    }

    /// The views of `show ldp`.
    #[track_caller]
    pub fn ldp(&self, router: &str) -> ldp::view::Report<'_> {
        self.node(router).ldp(self.now())
    }

    /// The views of `show groups` and `show snooping`.
    #[track_caller]
    pub fn snooping(&self, router: &str) -> snooping::Report<'_> {
        self.node(router).snooping(self.now())
    }

    /// As `softpe clear groups` does.
    pub fn clear_groups(&mut self, router: &str) {
        self.drive(self.index(router), |node, now| _ = node.clear_groups(now, None, None));
    }

    /// What its receivers want, as selective trees see it.
    #[track_caller]
    pub fn interest(&self, router: &str) -> &Interest {
        self.node(router).interest()
    }

    /// The views of `show rsvp`.
    #[track_caller]
    pub fn rsvp(&self, router: &str) -> rsvp::view::Report<'_> {
        self.node(router).rsvp(self.now())
    }

    /// The views of `show bgp`.
    #[track_caller]
    pub fn bgp(&self, router: &str) -> bgp::view::Report<'_> {
        self.node(router).bgp(self.now())
    }

    #[track_caller]
    fn node(&self, router: &str) -> &Node {
        let softpe = self.routers[self.index(router)].softpe.as_ref();
        &softpe.unwrap_or_else(|| panic!("{router} is not running")).node
    }

    /// A view of the model, such as `net.show("pe1", Model::pseudowires)`.
    #[track_caller]
    pub fn show<T>(&mut self, router: &str, view: impl FnOnce(&Model, &Counters) -> T) -> T {
        let counters = self.engine(router).counters();
        view(self.node(router).model(), &counters)
    }

    /// The views of `show streams`.
    #[track_caller]
    pub fn streams(&mut self, router: &str) -> Vec<bgp::streams::Stream> {
        let counters = self.engine(router).counters();
        self.node(router).streams(&counters)
    }

    #[track_caller]
    pub fn segments(&mut self, router: &str) -> Vec<bgp::view::Segment> {
        let counters = self.engine(router).counters();
        self.node(router).segments(&counters)
    }

    /// For its counters and the addresses that it has learned.
    #[track_caller]
    pub fn engine(&mut self, router: &str) -> &mut InMemory {
        let elapsed = self.elapsed();
        self.softpe(router).engine(elapsed)
    }

    /// Hands a node something, and carries out all that it then asks for.
    pub(crate) fn drive(&mut self, at: usize, input: impl FnOnce(&mut Node, Instant)) {
        let Some(mut softpe) = self.routers[at].softpe.take() else { return };
        let (now, span) = (self.now(), self.span(at));
        let node = &mut softpe.node;
        input(node, now);
        node.advance(now);
        if node.poll_measurement() {
            let measurement = softpe.engine(self.elapsed()).measure();
            softpe.node.handle_measurement(now, measurement);
            softpe.node.advance(now);
        }
        let injections = softpe.node.poll_injections();
        if !injections.is_empty() {
            let sent = softpe.engine(self.elapsed()).inject(&injections);
            self.schedule_soon(Happening::Originate(at, softpe.with_interfaces(sent)));
        }
        let node = &mut softpe.node;
        if node.is_commit_due() {
            node.handle_neighbours(|ifindex, address| self.resolve(at, ifindex, address));
        }
        if let Some((id, commit)) = node.poll_commit() {
            self.routers[at].bookmark = node.bookmark();
            self.schedule_soon(Happening::Apply(at, softpe.run, id, commit));
        }
        let actions: Vec<_> = std::iter::from_fn(|| node.poll_transport()).collect();
        if let Some(deadline) = node.poll_timeout()
            && softpe.wake.is_none_or(|wake| deadline < wake)
        {
            softpe.wake = Some(deadline);
            self.schedule(deadline.saturating_duration_since(now), Happening::Wake(at));
        }
        self.routers[at].softpe = Some(softpe);
        drop(span);
        actions.into_iter().for_each(|(protocol, action)| self.perform(at, protocol, action));
    }

    pub(crate) fn wake(&mut self, at: usize) {
        let (now, softpe) = (self.now(), self.routers[at].softpe.as_mut());
        if softpe.is_some_and(|softpe| softpe.wake.take_if(|wake| *wake <= now).is_some()) {
            self.drive(at, |_, _| {});
        }
    }

    pub(crate) fn apply(&mut self, at: usize, run: u64, id: CommitId, commit: Commit) {
        let elapsed = self.elapsed();
        let Some(softpe) = self.routers[at].softpe.as_mut().filter(|it| it.run == run) else {
            return;
        };
        if softpe.is_stalled {
            return softpe.held = Some((id, commit));
        }
        for (port, spec) in &commit.ports {
            softpe.ports.remove(port);
            softpe.ports.extend(spec.as_ref().map(|spec| (*port, spec.interface.clone())));
        }
        let engine = softpe.engine(elapsed);
        engine.apply(&commit.commands);
        let events = engine.events();
        let (mode, driver) = (PortMode::AfPacket, "memory".into());
        let open = PortState::Open(PortInfo { mode, driver, queues: 1, finishes_offloads: false });
        self.drive(at, |node, _| {
            node.handle_applied(id);
            events.into_iter().for_each(|event| node.handle_dataplane(event));
            for (port, spec) in commit.ports {
                spec.into_iter()
                    .for_each(|it| node.handle_dataplane(Event::Port(port, it, open.clone())));
            }
        });
    }

    /// Tells a node how its interfaces are. One that it names and the host lacks is made.
    pub(crate) fn survey(&mut self, at: usize) {
        let Some(softpe) = &self.routers[at].softpe else { return };
        let names: Vec<_> =
            softpe.node.model().interfaces().map(|(name, _)| name.clone()).collect();
        let mut interfaces = BTreeMap::new();
        for name in names {
            let router = &mut self.routers[at];
            let ifindex =
                router.find(&name).unwrap_or_else(|| router.add_interface(name.to_string(), None));
            let (mac, up) = (router.mac(ifindex), self.has_carrier(at, ifindex));
            let link = model::Link { ifindex, mac, mtu: 9216, up };
            let (ip_ifindex, ip_mtu) = (up.then_some(ifindex), self.conditions.ip_mtu);
            interfaces.insert(name, host::Interface { link, ip_ifindex, ip_mtu });
        }
        self.drive(at, |node, now| {
            node.handle_interfaces(now, |name, _| interfaces.get(name).copied())
        });
    }

    fn tell<T>(&mut self, at: usize, input: impl FnOnce(&mut Node, Instant) -> T) -> Option<T> {
        let (now, _span) = (self.now(), self.span(at));
        Some(input(&mut self.routers[at].softpe.as_mut()?.node, now))
    }

    fn span(&self, at: usize) -> tracing::span::EnteredSpan {
        tracing::info_span!("on", router = %self.routers[at].name, at = ?self.elapsed()).entered()
    }

    fn resolve(&self, at: usize, ifindex: u32, address: IpAddr) -> Option<Mac> {
        let (far, ifindex, _) = self.far_end(at, ifindex)?;
        let far = &self.routers[far];
        (address == far.address || address == far.id).then(|| far.mac(ifindex))
    }

    #[track_caller]
    pub(crate) fn softpe(&mut self, router: &str) -> &mut Softpe {
        let at = self.index(router);
        self.routers[at].softpe.as_mut().unwrap_or_else(|| panic!("{router} is not running"))
    }

    fn end(&mut self, router: &str, is_announced: bool) {
        let at = self.index(router);
        self.routers[at].softpe = None;
        self.drop_sockets(at, is_announced);
    }

    fn parse(&self, at: usize, text: &str) -> Result<Config, String> {
        let router = &self.routers[at];
        let core = |(ifindex, it): (u32, &Interface)| {
            let (name, border) = (&it.name, self.is_border(at, ifindex));
            let is_core = it.link.is_some() && !it.is_access;
            is_core.then(|| format!("{{ interface = '{name}', border = {border}{} }}, ", it.keys))
        };
        let cores: String = router.ifindexes().zip(&router.interfaces).filter_map(core).collect();
        let text =
            format!("router-id = \"{}\"\ncore = [{cores}]\n{}", router.id, self.expand(text));
        config::parse(&router.name, text.as_bytes()).map_err(|found| found.to_string())
    }
}
