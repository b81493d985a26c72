//! The BGP speaker (RFC 4271, RFC 4760), over IPv4 and for VPN and labelled routes only.
//!
//! [`Peers`] keeps sessions, and moves routes between them and the [`Rib`]. Each [`Application`]
//! originates routes into the RIB and acts on those that it imports, and knows nothing of sessions.

mod application;
mod discovery;
mod labelled;
mod marks;
mod path;
mod peers;
mod rib;
mod segments;
mod selective;
mod session;
mod trees;
pub mod view;
mod vpls;

use std::net::Ipv4Addr;
use std::time::Instant;

use softpe_channel::{Counters, Stream};

use crate::config::Signalling;
use crate::model::binding::Name;
use crate::node::host::HostChange;
use crate::node::transport::Event;
use crate::node::tunnels::TunnelId;
use crate::node::{Context, ServiceChange, Speaker};
use application::Application;
use discovery::Discovery;
use labelled::Labelled;
use peers::Peers;
use rib::Rib;
use segments::Segments;
use selective::Selective;
pub use selective::view as streams;
use trees::Trees;
use vpls::Services;

#[derive(Default)]
pub(crate) struct Bgp {
    peers: Peers,
    rib: Rib,
    applications: Applications,
}

#[derive(Default)]
struct Applications {
    labelled: Labelled,
    vpls: Services,
    discovery: Discovery,
    trees: Trees,
    selective: Selective,
    segments: Segments,
}

impl Applications {
    fn all(&mut self) -> [&mut dyn Application; 6] {
        [
            &mut self.labelled,
            &mut self.vpls,
            &mut self.discovery,
            &mut self.trees,
            &mut self.selective,
            &mut self.segments,
        ]
    }

    /// Puts trees on the routes of their services, and says whether there was any to put.
    fn hand_over_trees(&mut self, cx: &mut Context) -> bool {
        let attributes = self.trees.take_attributes();
        for (vpls, pmsi) in &attributes {
            self.vpls.set_pmsi(vpls, pmsi);
            self.discovery.set_pmsi(cx, vpls, pmsi);
        }
        !attributes.is_empty()
    }
}

impl Bgp {
    pub fn streams(&self, cx: &Context, counters: &Counters) -> Vec<streams::Stream> {
        self.applications.selective.report(cx, counters)
    }

    pub fn segments(&self, cx: &Context, counters: &Counters) -> Vec<view::Segment> {
        self.applications.segments.report(cx, &self.rib, counters)
    }
}

impl Speaker for Bgp {
    fn configure(&mut self, cx: &mut Context, signalling: &Signalling) {
        self.peers.configure(cx, &mut self.rib, signalling.bgp.as_ref());
        if let Some(bgp) = &signalling.bgp {
            self.rib.set_identity(cx.router_id, bgp.local.asn);
        }
        for application in self.applications.all() {
            application.configure(cx, &mut self.rib, signalling);
        }
    }

    fn handle_host(&mut self, cx: &mut Context, change: HostChange) {
        self.peers.handle_host(cx, change);
        for application in self.applications.all() {
            application.handle_host(change);
        }
    }

    fn handle_tunnel(&mut self, id: &TunnelId) {
        for application in self.applications.all() {
            application.handle_tunnel(id);
        }
    }

    fn handle_service(&mut self, _: &mut Context, vpls: &Name, change: ServiceChange) {
        for application in self.applications.all() {
            application.handle_service(vpls, change);
        }
    }

    fn handle_lsp(&mut self, to: Ipv4Addr) {
        self.applications.all().into_iter().for_each(|application| application.handle_lsp(to));
    }

    fn handle_interest(&mut self, vpls: &Name, stream: Stream) {
        for application in self.applications.all() {
            application.handle_interest(vpls, stream);
        }
    }

    fn handle_transport(&mut self, cx: &mut Context, event: Event) {
        self.peers.handle_transport(cx, &mut self.rib, event);
    }

    fn advance(&mut self, cx: &mut Context) {
        self.peers.run_timers(cx, &mut self.rib);
        // Sending can end a session, and that gives the applications more to do.
        loop {
            for (target, key) in self.rib.take_news() {
                for application in self.applications.all() {
                    application.handle_route(&self.rib, target, &key);
                }
            }
            for application in self.applications.all() {
                application.advance(cx, &mut self.rib);
            }
            let has_more = self.applications.hand_over_trees(cx);
            self.peers.flush(cx, &mut self.rib);
            let is_stale = self.applications.labelled.follow_sessions(self.peers.borders_up());
            if self.rib.is_settled() && !has_more && !is_stale {
                break;
            }
        }
    }

    fn deadline(&mut self) -> Option<Instant> {
        let applications = self.applications.all().map(|application| application.deadline());
        applications.into_iter().chain([self.peers.deadline()]).flatten().min()
    }
}
