//! The configured neighbours, and the flow of routes between them and the RIB.

mod border;
mod constraint;
mod ends;
mod export;
mod import;
mod peer;
mod report;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Instant;

use softpe_wire::bgp::{Attributes, ErrorCode, Membership, MessageWriter, Nlri};
use tracing::warn;

use super::rib::Rib;
use super::session::Ending;
use crate::config;
use crate::node::Context;
use crate::node::host::HostChange;
use crate::node::transport::{Action, Connection, ConnectionId, Event, Listener, Protocol};
use peer::Peer;

/// The wish for every route (RFC 4684 section 4).
const EVERYTHING: Nlri = Nlri::Membership(Membership::DEFAULT);

#[derive(Default)]
pub(super) struct Peers {
    peers: BTreeMap<Ipv4Addr, Peer>,
    listeners: Vec<Listener>,
    /// Connections from addresses that are no neighbour's.
    pub strangers: u64,
}

impl Peers {
    pub fn configure(&mut self, cx: &mut Context, rib: &mut Rib, config: Option<&config::Bgp>) {
        let listeners = config.map(listeners).unwrap_or_default();
        if self.listeners != listeners {
            cx.transport.push(Protocol::Bgp, Action::Listen(listeners.clone()));
            self.listeners = listeners;
        }
        self.peers.retain(|address, peer| {
            let ending = match config {
                Some(config) if config.neighbors.contains_key(address) => return true,
                Some(_) => Ending::with(ErrorCode::PeerDeconfigured, "it is no longer configured"),
                None => Ending::with(ErrorCode::AdministrativeShutdown, "BGP is stopping"),
            };
            peer.end_all(cx, rib, ending);
            false
        });
        let Some(config) = config else { return };
        for (&address, neighbor) in &config.neighbors {
            let local = config.local_to(neighbor);
            let new = || Peer::new(cx.now, address, local, neighbor.clone());
            let peer = self.peers.entry(address).or_insert_with(new);
            peer.configure(cx, rib, local, neighbor);
        }
    }

    pub fn handle_host(&mut self, cx: &Context, change: HostChange) {
        if change == HostChange::Cores {
            let borders = self.peers.values_mut().filter(|peer| peer.config.border.is_some());
            borders.for_each(|peer| peer.hurry(cx.now));
        }
        if let HostChange::Route(prefix) = change
            && cx.host.has_route(prefix)
        {
            let reached = self.peers.range_mut(prefix.network()..=prefix.broadcast());
            reached.for_each(|(_, peer)| peer.hurry(cx.now));
        }
    }

    pub fn handle_transport(&mut self, cx: &mut Context, rib: &mut Rib, event: Event) {
        match event {
            Event::Accepted(id, from) => self.handle_accepted(cx, rib, id, from),
            Event::Connected(id)
            | Event::Received(id, _)
            | Event::Written(id, _)
            | Event::Closed(id, _) => {
                if let Some(peer) = self.peers.values_mut().find(|peer| peer.owns(id)) {
                    peer.handle_transport(cx, rib, id, event);
                }
            }
            Event::Datagram(_) | Event::Packet(_) => {}
        }
    }

    pub fn run_timers(&mut self, cx: &mut Context, rib: &mut Rib) {
        self.peers.values_mut().for_each(|peer| peer.run_timers(cx, rib));
    }

    /// Notes what has changed in the RIB, and writes as much as each peer has room for.
    pub fn flush(&mut self, cx: &mut Context, rib: &mut Rib) {
        self.ask_for_everything(rib);
        let changed = rib.take_changed();
        for peer in self.peers.values_mut() {
            if let Some(up) = &mut peer.up {
                changed.iter().for_each(|key| up.export.review(key, rib));
            }
            peer.flush(cx, rib);
        }
    }

    /// The neighbours across borders whose sessions are up.
    pub fn borders_up(&self) -> Vec<Ipv4Addr> {
        let up = self.peers.iter().filter(|(_, it)| it.config.border.is_some() && it.up.is_some());
        up.map(|(address, _)| *address).collect()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.peers.values().filter_map(Peer::deadline).min()
    }

    fn handle_accepted(
        &mut self,
        cx: &mut Context,
        rib: &mut Rib,
        id: ConnectionId,
        from: Ipv4Addr,
    ) {
        let connection = Connection::new(cx, Protocol::Bgp, id);
        if let Some(peer) = self.peers.get_mut(&from) {
            return peer.handle_accepted(cx, rib, connection);
        }
        self.strangers += 1;
        if self.strangers.is_power_of_two() {
            warn!(count = self.strangers, "BGP refuses a connection: {from} is not a neighbor");
        }
        refuse(cx, connection, ErrorCode::ConnectionRejected);
    }

    /// A reflector wants all its clients' routes. And a peer without route target constraint cannot
    /// say what it wants, so every route that could go to it is asked for.
    fn ask_for_everything(&mut self, rib: &mut Rib) {
        let mut exports: Vec<_> =
            self.peers.values_mut().filter_map(|it| Some(&mut it.up.as_mut()?.export)).collect();
        let unconstrained: BTreeSet<_> =
            exports.iter().filter_map(|it| it.unconstrained()).collect();
        let mut is_asked = false;
        for export in &mut exports {
            is_asked |= export.ask_for_everything(&unconstrained);
        }
        match is_asked {
            true => rib.originate(EVERYTHING, Attributes::default()),
            false => rib.withdraw(&EVERYTHING.key()),
        }
    }
}

/// Closes a connection that gets no session, with a Cease (RFC 4486 section 4).
fn refuse(cx: &mut Context, connection: Connection, code: ErrorCode) {
    let mut writer = MessageWriter::default();
    writer.notification(&code.into());
    cx.transport.push(Protocol::Bgp, Action::Write(connection.id(), writer.take()));
    connection.close(cx);
}

/// A connection is known by where it comes from, so each has every neighbour's key.
fn listeners(config: &config::Bgp) -> Vec<Listener> {
    let keys = config.neighbors.iter();
    let keys = keys.filter_map(|(address, it)| Some(((*address).into(), it.password.clone()?)));
    let own = config.neighbors.values().filter_map(|neighbor| neighbor.local_address);
    let listener =
        |at| Listener { address: SocketAddrV4::new(at, config.port), keys: keys.clone().collect() };
    BTreeSet::from_iter(own.chain([config.local.address])).into_iter().map(listener).collect()
}
