//! What plugs into the speaker to give some routes a meaning.

use std::net::Ipv4Addr;
use std::time::Instant;

use softpe_channel::Stream;
use softpe_wire::bgp::{NlriKey, RouteTarget};

use super::rib::Rib;
use crate::config::Signalling;
use crate::model::binding::Name;
use crate::node::host::HostChange;
use crate::node::tunnels::TunnelId;
use crate::node::{Context, ServiceChange};

/// It speaks with [`Rib::originate`] and [`Rib::withdraw`], and listens with [`Rib::import`]. As with
/// a speaker, `handle_*` may only note what is stale, and leave the work to `advance`.
pub(super) trait Application {
    /// Called at the start and at every reload, with BGP on or off. A configured binding that stood
    /// in the place of one of its own may be gone, so it inserts those again.
    fn configure(&mut self, cx: &mut Context, rib: &mut Rib, signalling: &Signalling);

    fn handle_host(&mut self, change: HostChange);

    fn handle_tunnel(&mut self, _: &TunnelId) {}

    fn handle_service(&mut self, _vpls: &Name, _: ServiceChange) {}

    fn handle_lsp(&mut self, _to: Ipv4Addr) {}

    fn handle_interest(&mut self, _vpls: &Name, _: Stream) {}

    /// A path with this target has come, changed or gone, or the target is newly imported.
    /// [`Rib::imported`] has what is left. Every application hears of every imported target, in
    /// every family, and of this router's own routes too.
    fn handle_route(&mut self, rib: &Rib, target: RouteTarget, key: &NlriKey);

    fn advance(&mut self, cx: &mut Context, rib: &mut Rib);

    fn deadline(&self) -> Option<Instant> {
        None
    }
}
