//! The LDP speaker (RFC 5036), over IPv4 and with one label space.
//!
//! [`Peers`] finds neighbours and keeps sessions with them, and knows nothing of labels. Each
//! [`Application`] binds labels to its own kinds of FEC over those sessions.

mod application;
mod discovery;
mod mldp;
mod outbox;
mod p2mp_pw;
mod peers;
mod prefix;
mod pseudowire;
mod session;
pub mod view;
mod withdrawn;

use std::net::Ipv4Addr;
use std::time::Instant;

use crate::config::Signalling;
use crate::model::binding::Name;
use crate::node::host::HostChange;
use crate::node::transport::Event;
use crate::node::tunnels::TunnelId;
use crate::node::{Context, ServiceChange, Speaker};
use application::Application;
use mldp::Mldp;
use p2mp_pw::P2mpPseudowires;
use peers::Peers;
use prefix::Prefixes;
use pseudowire::Pseudowires;

/// A peer's LSR Id.
type PeerId = Ipv4Addr;

#[derive(Default)]
pub(crate) struct Ldp {
    peers: Peers,
    applications: Applications,
}

#[derive(Default)]
struct Applications {
    prefixes: Prefixes,
    mldp: Mldp,
    pseudowires: Pseudowires,
    /// After the ordinary ones, whose state they follow.
    p2mp_pseudowires: P2mpPseudowires,
}

impl Applications {
    fn all(&mut self) -> [&mut dyn Application; 4] {
        [&mut self.prefixes, &mut self.mldp, &mut self.pseudowires, &mut self.p2mp_pseudowires]
    }
}

impl Ldp {
    /// Tells the applications what has become of sessions, and what came on them.
    fn dispatch(&mut self, cx: &mut Context) {
        while let Some((peer, news)) = self.peers.next_news() {
            application::dispatch(&mut self.applications.all(), cx, &mut self.peers, peer, news);
        }
    }
}

impl Speaker for Ldp {
    fn configure(&mut self, cx: &mut Context, signalling: &Signalling) {
        let capabilities = self.applications.all().map(|application| application.capabilities());
        self.peers.configure(cx, signalling.ldp.clone(), &capabilities.concat());
        self.dispatch(cx);
        for application in self.applications.all() {
            application.configure(cx, &mut self.peers, signalling);
        }
    }

    fn handle_host(&mut self, cx: &mut Context, change: HostChange) {
        self.peers.handle_host(cx, change);
        self.dispatch(cx);
        for application in self.applications.all() {
            application.handle_host(cx, change);
        }
    }

    fn handle_tunnel(&mut self, id: &TunnelId) {
        self.applications.all().into_iter().for_each(|application| application.handle_tunnel(id));
    }

    fn handle_lsp(&mut self, to: Ipv4Addr) {
        self.applications.all().into_iter().for_each(|application| application.handle_lsp(to));
    }

    fn handle_service(&mut self, cx: &mut Context, vpls: &Name, change: ServiceChange) {
        for application in self.applications.all() {
            application.handle_service(cx, &mut self.peers, vpls, change);
        }
    }

    fn handle_transport(&mut self, cx: &mut Context, event: Event) {
        self.peers.handle_transport(cx, event);
        self.dispatch(cx);
    }

    fn advance(&mut self, cx: &mut Context) {
        self.peers.run_timers(cx);
        // Sending can end a session, and that gives the applications more to do.
        loop {
            self.peers.announce_changes();
            self.dispatch(cx);
            for application in self.applications.all() {
                application.advance(cx, &mut self.peers);
            }
            self.peers.flush(cx);
            if !self.peers.has_news() {
                break;
            }
        }
    }

    fn deadline(&mut self) -> Option<Instant> {
        let applications = self.applications.all().map(|application| application.deadline());
        applications.into_iter().chain([self.peers.deadline()]).flatten().min()
    }
}
