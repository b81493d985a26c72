//! `[[tree]]` with `signal`, and what services send on one.

use std::net::Ipv4Addr;
use std::time::Duration;

use serde::Serialize;

use super::diagnostics::Span;
use super::reader::Reader;
use super::report::At;
use super::service::Service;
use super::table::Table;
use super::transport::Course;
use super::{Engineering, value};
use crate::model::binding::{Name, Signal};
use crate::node::tunnels::{Root, TunnelId};

const SIGNAL: &[(&str, Signal)] = &[
    ("mldp", Signal::Mldp),
    ("rsvp-te", Signal::RsvpTe),
    ("ingress-replication", Signal::IngressReplication),
];

/// A tree's inclusive tunnels have the numbers up to this in their names.
const LAST_INCLUSIVE: u32 = 4096;

/// A tree that starts here, and that a protocol builds.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct SignalledTree {
    pub signal: Signal,
    pub control_word: bool,
    /// In seconds.
    pub switchover_delay: u16,
    /// The same for a stream, which has another default.
    pub stream_switchover_delay: u16,
    #[serde(flatten)]
    pub grouping: Option<Grouping>,
    #[serde(flatten)]
    pub engineering: Engineering,
}

/// Automatic aggregation.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Grouping {
    /// In percent.
    pub max_unwanted: u8,
    pub max_trees: usize,
    /// In seconds.
    pub regroup_delay: u16,
}

/// A service's floods on a signalled tree, for LDP to give a label.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct P2mpPseudowire {
    pub peers: Vec<Ipv4Addr>,
}

impl SignalledTree {
    /// `None` if there is no tunnel to build.
    pub(crate) fn root(&self, name: &Name, router_id: Ipv4Addr) -> Option<Root> {
        let id = TunnelId::configured(self.signal, router_id, number(name))?;
        Some(Root { id, name: name.clone(), tree: name.clone(), control_word: self.control_word })
    }

    pub(crate) fn regroup_delay(&self) -> Duration {
        Duration::from_secs(self.grouping.map_or(0, |it| it.regroup_delay).into())
    }

    /// A tree's tunnels are `all`, `all#2`, `all#3` and so on.
    pub(crate) fn tunnel_name(tree: &Name, index: usize) -> Name {
        if index == 0 { tree.clone() } else { format!("{tree}#{}", index + 1).into() }
    }

    /// That of a tunnel which is numbered by a label, and is none of those.
    pub(crate) fn labelled_name(tree: &Name, number: u32) -> Name {
        let suffix = if number > LAST_INCLUSIVE { number } else { number + (1 << 20) };
        format!("{tree}#{suffix}").into()
    }

    /// The name of the tree that a tunnel is one of.
    pub(crate) fn family(tunnel: &str) -> &str {
        let split = tunnel.rsplit_once('#').filter(|(_, number)| number.parse::<usize>().is_ok());
        split.map_or(tunnel, |(tree, _)| tree)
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
        let switchover_delay = table.value("switchover-delay", value::DELAY);
        let grouping = self.grouping(&mut table);
        let engineering = self.engineering(signal.map(|signal| signal.value), &mut table);
        let sound = table.finish(&[]);
        let mldp = signal.filter(|signal| signal.value == Signal::Mldp);
        if let Some(signal) = mldp.filter(|_| self.signalling.ldp.is_none()) {
            self.report.error(signal.span, "an mLDP tree needs LDP", "add an [ldp] section");
        }
        let rsvp = signal.filter(|signal| signal.value == Signal::RsvpTe);
        if let Some(signal) = rsvp.filter(|_| self.signalling.rsvp.is_none()) {
            self.report.error(signal.span, "an RSVP-TE tree needs RSVP", "add an [rsvp] section");
        }
        let name = self.claim_tree_name(name?, sound.map(|()| Course::Signalled))?;
        if let Some(first) = self.transport.numbers.repeat(number(&name.value), name.span) {
            let cause = "these two names give the same tree identifier";
            self.report.conflict(first, name.span, cause, "rename one");
        }
        let tree = SignalledTree {
            signal: signal?.value,
            control_word,
            switchover_delay: switchover_delay.unwrap_or(1),
            stream_switchover_delay: switchover_delay.unwrap_or(3),
            grouping,
            engineering,
        };
        self.signalling.trees.insert(name.value, tree);
        Some(())
    }

    fn grouping(&self, table: &mut Table<'_>) -> Option<Grouping> {
        let max_unwanted = table.value("max-unwanted", value::PERCENT);
        let max_trees = table.value("max-trees", value::MAX_TREES).unwrap_or(64);
        let regroup_delay = table.value("regroup-delay", value::DELAY).unwrap_or(30);
        for key in ["max-trees", "regroup-delay"] {
            if let Some(span) = table.place(key).filter(|_| !table.has("max-unwanted")) {
                let cause = format!("`{key}` has no effect while all services share one tunnel");
                self.report.error(span, cause, "add `max-unwanted`, or remove it");
            }
        }
        Some(Grouping { max_unwanted: max_unwanted?, max_trees, regroup_delay })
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
        let signal = self.signalling.trees.get(&tree.value).map(|tree| tree.signal);
        if signal == Some(Signal::IngressReplication) {
            let cure = "remove this entry: without one, floods go by pseudowire";
            return self.report.error(tree.span, "ingress replication is announced by `bgp`", cure);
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
