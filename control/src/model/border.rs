//! Borders with other ASes: the labels that they honour, and the routes that cross them.

use std::net::Ipv4Addr;

use softpe_channel::Command;
use softpe_wire::Label;

use super::Model;
use super::binding::{Binding, LabelledRoute, Name, PortKind};
use super::key::Key;
use super::tables::Yield;

impl Model {
    pub fn is_border(&self, interface: &Name) -> bool {
        matches!(self.store.port_kind(interface), Some(PortKind::Core { border: true, .. }))
    }

    /// The labelled route that frames to a PE take. An LSP goes first.
    pub fn labelled_route(&self, to: Ipv4Addr) -> Option<LabelledRoute> {
        let Binding::Labelled(route) = self.store.get(&Key::Labelled(to))? else { return None };
        self.direct_lsp(to).is_empty().then_some(*route)
    }

    /// Whether an LSP, and not only a labelled route, can be used to reach a router.
    pub fn has_lsp(&self, to: Ipv4Addr) -> bool {
        self.usable_over(to, self.direct_lsp(to)).is_ok()
    }

    /// Whether a router has an LSP, up or down, that stays in this AS.
    pub fn is_inside(&self, to: Ipv4Addr) -> bool {
        self.direct_lsp(to).iter().any(|hop| !self.is_border(&hop.interface))
    }

    /// The border at whose far end a router has this address.
    pub fn border_to(&self, address: Ipv4Addr) -> Option<&Name> {
        let hop = self.direct_lsp(address).iter().find(|hop| hop.next_hop == address)?;
        self.is_border(&hop.interface).then_some(&hop.interface)
    }

    /// The routers that LSPs lead to.
    pub fn lsp_ends(&self) -> impl Iterator<Item = Ipv4Addr> {
        let lsps = self.store.all().skip_while(|binding| matches!(binding, Binding::Port(_)));
        lsps.map_while(|binding| if let Binding::Lsp(lsp) = binding { Some(lsp.to) } else { None })
    }

    pub(super) fn grant_yield(&self, label: Label) -> Option<Yield> {
        let Binding::Grant(grant) = self.store.get(&Key::Grant(label))? else { return None };
        let entries = grant.borders.iter().filter_map(|border| self.grant(border, label));
        Some(Yield { entries: entries.collect(), facts: Vec::new() })
    }

    pub(super) fn grant(&self, interface: &Name, label: Label) -> Option<Command> {
        let port = self.port_id(interface).filter(|_| self.is_border(interface))?;
        Some(Command::Grant(port, label, true))
    }
}
