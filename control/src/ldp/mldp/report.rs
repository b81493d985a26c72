//! What `show` says.

use softpe_wire::ldp::P2mpFec;

use super::Mldp;
use super::lsp::Lsp;
use crate::ldp::view;
use crate::model::view::State;
use crate::node::tunnels::TunnelId;

impl Lsp {
    /// Why it is down.
    pub fn reason(&self) -> Option<String> {
        match self.fault {
            Some(fault) => Some(fault.to_string()),
            None if self.upstream.is_none() && self.branches.is_empty() => {
                Some("no leaf has joined it".into())
            }
            None => None,
        }
    }
}

impl Mldp {
    pub fn view(&self) -> impl Iterator<Item = view::Binding> {
        self.lsps.iter().map(|(fec, lsp)| binding(fec, lsp))
    }
}

fn binding(fec: &P2mpFec, lsp: &Lsp) -> view::Binding {
    let remote = lsp.downstream.iter().map(|((peer, _), downstream)| view::Remote {
        peer: *peer,
        label: downstream.label,
        in_use: lsp.branches.contains(peer),
    });
    let reason = lsp.reason();
    view::Binding {
        fec: TunnelId::Mldp(fec.clone()).to_string(),
        kind: view::FecKind::P2mp,
        state: if reason.is_none() { State::Up } else { State::Down },
        reason,
        local_label: lsp.upstream.as_ref().map(|upstream| upstream.label),
        remote: remote.collect(),
    }
}
