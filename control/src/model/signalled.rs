//! What protocols that signal pseudowires ask of the model.

use std::net::Ipv4Addr;

use super::binding::Name;
use super::graph::Unit;
use super::{Link, Model};

impl Model {
    /// Whether an LSP to another PE can be used.
    pub fn reaches(&self, peer: Ipv4Addr) -> bool {
        self.usable_lsp(peer).is_ok()
    }

    /// The services that would regain a circuit's carrier if an interface became this.
    pub fn regaining_carrier(&self, interface: &Name, link: Option<Link>) -> Vec<Name> {
        let was_down = self.links.get(interface).is_some_and(|old| !old.up);
        let services = self.store.graph.services(&Unit::Port(interface.clone()));
        services.take_while(|_| was_down && link.is_some_and(|link| link.up)).cloned().collect()
    }

    /// Whether a service has a pseudowire up, other than the one to `peer`.
    pub fn has_other_pseudowire_up(&self, vpls: &Name, peer: Ipv4Addr) -> bool {
        self.service(vpls).is_some_and(|service| {
            let mut others = service.pseudowires.iter().filter(|pw| pw.peer != peer);
            others.any(|pw| self.usable_pseudowire(service.vpls, pw).is_ok())
        })
    }
}
