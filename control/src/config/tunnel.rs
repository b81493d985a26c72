//! `[[tree]]` with `signal`, and what services send on one.

use std::net::Ipv4Addr;

use serde::Serialize;
use softpe_wire::ldp::{Opaque, P2mpFec};

use super::diagnostics::Span;
use super::reader::Reader;
use super::report::At;
use super::service::Service;
use super::table::Table;
use super::transport::Course;
use crate::model::binding::{Name, Signal};
use crate::node::tunnels::{Root, TunnelId};

const SIGNAL: &[(&str, Signal)] = &[("mldp", Signal::Mldp)];

/// A tree that starts here, and that a protocol builds.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct SignalledTree {
    pub signal: Signal,
    pub control_word: bool,
}

/// A service's floods on a signalled tree, for LDP to give a label.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct P2mpPseudowire {
    pub peers: Vec<Ipv4Addr>,
}

impl SignalledTree {
    pub(crate) fn root(&self, name: &Name, router_id: Ipv4Addr) -> Root {
        let id = match self.signal {
            // P2MP pseudowires must have this type (RFC 8338 section 3.2.1).
            Signal::Mldp => TunnelId::Mldp(P2mpFec {
                root: router_id.into(),
                opaque: Opaque::L2vpnMcast(number(name)),
            }),
        };
        Root { id, name: name.clone(), control_word: self.control_word }
    }
}

/// It follows from the name alone, so that it outlasts reloads and restarts.
fn number(name: &str) -> u32 {
    crc32fast::hash(name.as_bytes())
}

impl Reader<'_> {
    pub fn signalled_tree(&mut self, name: Option<At<Name>>, mut table: Table<'_>) -> Option<()> {
        let signal = table.word("signal", SIGNAL);
        let control_word = table.flag("control-word").is_some();
        let sound = table.finish(&[]);
        if let Some(signal) = signal.filter(|_| self.signalling.ldp.is_none()) {
            self.report.error(signal.span, "an mLDP tree needs LDP", "add an [ldp] section");
        }
        let name = self.claim_tree_name(name?, sound.map(|()| Course::Signalled))?;
        if let Some(first) = self.transport.numbers.repeat(number(&name.value), name.span) {
            let cause = "these two names give the same tree identifier";
            self.report.conflict(first, name.span, cause, "rename one");
        }
        let tree = SignalledTree { signal: signal?.value, control_word };
        self.signalling.trees.insert(name.value, tree);
        Some(())
    }

    /// `others` are the entry's keys for a static tree, where it has them.
    pub fn p2mp_pseudowire(
        &mut self,
        service: &Service,
        tree: At<Name>,
        peers: Option<&[At<Ipv4Addr>]>,
        others: [(&str, Option<Span>); 3],
    ) {
        for (key, span) in others.into_iter().filter_map(|(key, span)| Some((key, span?))) {
            let cause = format!("`{key}` cannot go with a P2MP pseudowire");
            let cure = "remove it: LDP gives the label, and all floods go on the tree";
            self.report.error(span, cause, cure);
        }
        let Some(peers) = peers else {
            let cure = "add `peers`: the PEs that the tree is to reach";
            return self.report.error(tree.span, "a P2MP pseudowire needs `peers`", cure);
        };
        for &At { value: peer, span } in peers {
            if service.peers.get(&peer).is_some_and(|known| known.value.is_static) {
                let cause =
                    format!("the pseudowire to {peer} is static, and the tree is signalled");
                self.report.error(span, cause, "give it a `pw-id` in place of its labels");
            }
        }
        let peers = peers.iter().map(|peer| peer.value).collect();
        let key = (service.name.clone(), tree.value);
        self.signalling.p2mp_pseudowires.insert(key, P2mpPseudowire { peers });
    }
}
