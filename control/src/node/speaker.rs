//! What a signalling protocol is to the node, and what the node is to it.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Instant;

use softpe_channel::Stream;
use softpe_wire::{Label, Mac};

use super::commits::Commits;
use super::host::{Host, HostChange, Prefix};
use super::injections::Injections;
use super::interest::Interest;
use super::labels::LabelPool;
use super::rates::Rates;
use super::transport::{Event, Outbox};
use super::tunnels::{TunnelId, Tunnels};
use crate::config::{BgpBorder, LdpPseudowire, PwId, Signalling};
use crate::model::binding::{Binding, Grant, Name};
use crate::model::{Key, Model, Punted};

/// All that a speaker can see and do.
pub(crate) struct Context {
    pub now: Instant,
    pub router_id: Ipv4Addr,
    /// A speaker is a source of bindings: it inserts and removes its own.
    pub model: Model,
    /// Upstream-assigned labels come from it too, so that no two protocols give the same.
    pub labels: LabelPool,
    pub tunnels: Tunnels,
    pub interest: Interest,
    /// What BGP has found or lost, until LDP takes it to signal (RFC 6074).
    pub discovered: BTreeMap<(Ipv4Addr, PwId), Option<LdpPseudowire>>,
    pub rates: Rates,
    pub injections: Injections,
    /// Those in option (c), which trees may cross.
    pub borders: Vec<BgpBorder>,
    pub host: Host,
    pub commits: Commits,
    pub transport: Outbox,
}

impl Context {
    /// Whether a core interface that is up leads to another AS.
    pub fn is_border(&self, ifindex: u32) -> bool {
        self.host.cores().get(&ifindex).is_some_and(|interface| self.model.is_border(interface))
    }

    /// Whether a core interface may lead to a PE: it is no border, or that PE is one beyond it.
    pub fn may_lead_to(&self, ifindex: u32, pe: Ipv4Addr) -> bool {
        !self.is_border(ifindex) || self.across(ifindex).any(|border| border.imports(pe))
    }

    /// Whether routers on a core interface may reach a PE by way of this one.
    pub fn may_reach(&self, ifindex: u32, pe: Ipv4Addr) -> bool {
        !self.is_border(ifindex) || self.across(ifindex).any(|border| border.exports(pe))
    }

    fn across(&self, ifindex: u32) -> impl Iterator<Item = &BgpBorder> {
        let interface = self.host.cores().get(&ifindex);
        self.borders.iter().filter(move |border| Some(&border.interface) == interface)
    }

    /// Has those of some interfaces that are borders honour a label of the pool, and no others. It
    /// lasts until the label is freed. A pseudowire's label needs none: the model sees to that.
    pub fn advertise_over(&mut self, label: Label, interfaces: impl IntoIterator<Item = Name>) {
        let borders = Vec::from_iter(interfaces.into_iter().filter(|it| self.model.is_border(it)));
        if borders.is_empty() {
            return self.model.remove(&Key::Grant(label));
        }
        self.labels.note_granted(label);
        // It takes no id, so it cannot find the model full.
        _ = self.model.insert(Binding::Grant(Grant { label, borders }));
    }

    pub fn is_own(&self, address: Ipv4Addr) -> bool {
        self.has_address_in(address.into())
    }

    pub fn has_address_in(&self, prefix: Prefix) -> bool {
        prefix.contains(&self.router_id) || self.host.addresses().any(|it| prefix.contains(&it))
    }
}

/// What has happened to a service.
#[derive(Clone, Copy)]
pub(crate) enum ServiceChange<'a> {
    /// The dataplane has it anew, so any of its members may have gone up or down.
    Applied,
    /// One of its circuits has its carrier back, so addresses may have moved here.
    CircuitRestored,
    /// These addresses were behind a circuit or a spoke that is down.
    MacsLost(&'a [Mac]),
}

/// A protocol's state machine. The `handle_*` methods may only note what is to be done, so that a
/// burst of input costs one pass, in `advance`.
pub(crate) trait Speaker {
    /// Called at the start and at every reload. A configured binding that stood in the place of
    /// one of the speaker's may be gone, so it inserts its own again.
    fn configure(&mut self, cx: &mut Context, signalling: &Signalling);

    fn handle_host(&mut self, cx: &mut Context, change: HostChange);

    /// What is wanted of a tunnel has changed, or whether its leaf end is attached.
    fn handle_tunnel(&mut self, _: &TunnelId) {}

    /// A service's receivers have gained or lost this state, or with [`Stream::ALL`] the wish for
    /// everything.
    fn handle_interest(&mut self, _vpls: &Name, _: Stream) {}

    /// An IGMP, MLD or PIM message has come into a service that snoops.
    fn handle_punt(&mut self, _: &mut Context, _: &Punted) {}

    /// `cx.rates` has been measured anew.
    fn handle_rates(&mut self, _: &mut Context) {}

    fn handle_service(&mut self, _: &mut Context, _vpls: &Name, _: ServiceChange) {}

    /// The dataplane has the LSP or the labelled route to this router anew, or has lost it.
    fn handle_lsp(&mut self, _to: Ipv4Addr) {}

    fn handle_transport(&mut self, cx: &mut Context, event: Event);

    /// Runs timers, acts on what was noted and on what the dataplane now has, and sends.
    fn advance(&mut self, cx: &mut Context);

    fn deadline(&mut self) -> Option<Instant>;
}
