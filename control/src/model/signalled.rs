//! What protocols that signal pseudowires ask of the model.

use std::net::Ipv4Addr;

use super::Model;
use super::binding::Name;

impl Model {
    /// Whether an LSP to another PE can be used.
    pub fn reaches(&self, peer: Ipv4Addr) -> bool {
        self.usable_lsp(peer).is_ok()
    }

    /// Whether a service has a pseudowire up, other than the one to `peer`.
    pub fn has_other_pseudowire_up(&self, vpls: &Name, peer: Ipv4Addr) -> bool {
        self.service(vpls).is_some_and(|service| {
            let mut others = service.pseudowires.iter().filter(|pw| pw.peer != peer);
            others.any(|pw| self.usable_pseudowire(service.vpls, pw).is_ok())
        })
    }
}
