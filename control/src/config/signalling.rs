//! What protocols share, and `[ldp]`.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use serde::Serialize;
use softpe_wire::Label;

use super::bgp::Bgp;
use super::reader::Reader;
use super::report::{At, Claims};
use super::table::Table;
use super::{LdpPseudowire, P2mpPseudowire, Rsvp, SignalledTree, Snooping, value};
use crate::model::Change;
use crate::model::binding::Name;
use crate::node::transport::Password;

/// How long news that a label is gone may take to stop the last frame that has it.
const LABEL_DRAIN: Duration = Duration::from_secs(30);

/// The part of a configuration that goes to the speakers.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Signalling {
    pub label_range: LabelRange,
    pub ldp: Option<Ldp>,
    pub rsvp: Option<Rsvp>,
    pub bgp: Option<Bgp>,
    pub trees: BTreeMap<Name, SignalledTree>,
    /// By service and peer.
    pub ldp_pseudowires: BTreeMap<(Name, Ipv4Addr), LdpPseudowire>,
    /// By service and tree.
    pub p2mp_pseudowires: BTreeMap<(Name, Name), P2mpPseudowire>,
    /// By service.
    pub snooping: BTreeMap<Name, Snooping>,
}

/// The labels that protocols give out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct LabelRange {
    pub first: Label,
    pub last: Label,
}

/// Times are in seconds.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Ldp {
    pub hello_hold_time: u16,
    pub targeted_hold_time: u16,
    pub keepalive_time: u16,
    /// For every peer that has none of its own.
    pub password: Option<Password>,
    #[serde(skip)]
    pub neighbors: BTreeMap<Ipv4Addr, LdpNeighbor>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct LdpNeighbor {
    pub targeted: bool,
    pub password: Option<Password>,
}

impl Default for LabelRange {
    fn default() -> Self {
        let label = |value| Label::unreserved(value).expect("it is in range");
        Self { first: label(500_000), last: label(999_999) }
    }
}

impl LabelRange {
    pub fn contains(self, label: Label) -> bool {
        (self.first..=self.last).contains(&label)
    }
}

impl Ldp {
    pub fn password(&self, peer: Ipv4Addr) -> Option<&Password> {
        let own = self.neighbors.get(&peer).and_then(|neighbor| neighbor.password.as_ref());
        own.or(self.password.as_ref())
    }
}

impl Signalling {
    pub fn is_on(&self) -> bool {
        self.ldp.is_some() || self.rsvp.is_some() || self.bgp.is_some()
    }

    /// A peer that is cut off uses a label until its session times out.
    pub(crate) fn label_hold_back(&self) -> Duration {
        let timeout = self.ldp.as_ref().map_or(0, |ldp| ldp.keepalive_time);
        // BGP has no release. A withdrawal may wait a hold time here, and another at a reflector.
        let neighbors = self.bgp.iter().flat_map(|bgp| bgp.neighbors.values());
        let timeout = neighbors.map(|neighbor| 2 * neighbor.hold_time).fold(timeout, u16::max);
        // A ResvTear may be lost, and then the label is used until its Resv lapses.
        let lapse = self.rsvp.as_ref().map(|rsvp| Rsvp::lifetime(rsvp.refresh_period()));
        Duration::from_secs(timeout.into()).max(lapse.unwrap_or_default()) + LABEL_DRAIN
    }

    pub(crate) fn difference(&self, new: &Self) -> Vec<Change> {
        let neighbors = |of: &Self| of.ldp.as_ref().map(|ldp| ldp.neighbors.clone());
        let [old_peers, new_peers] = [self, new].map(|of| neighbors(of).unwrap_or_default());
        let gone = old_peers.keys().filter(|address| !new_peers.contains_key(address));
        let peers = gone.chain(new_peers.keys()).map(|address| {
            let subject = format_args!("ldp neighbor {address}");
            Change::between(&subject, old_peers.get(address), new_peers.get(address))
        });
        let range =
            Change::between(&"label-range", Some(&self.label_range), Some(&new.label_range));
        let ldp = Change::between(&"ldp", self.ldp.as_ref(), new.ldp.as_ref());
        let ldp = ldp.filter(|_| self.ldp_alone() != new.ldp_alone());
        let rsvp = Change::between(&"rsvp", self.rsvp.as_ref(), new.rsvp.as_ref());
        let gone = self.trees.keys().filter(|name| !new.trees.contains_key(*name));
        let trees = gone.chain(new.trees.keys()).map(|name| {
            Change::between(&format_args!("tree {name}"), self.trees.get(name), new.trees.get(name))
        });
        let (old_sends, new_sends) = (&self.p2mp_pseudowires, &new.p2mp_pseudowires);
        let gone = old_sends.keys().filter(|key| !new_sends.contains_key(key));
        let sends = gone.chain(new_sends.keys()).map(|key @ (vpls, tree)| {
            let subject = format_args!("p2mp pw on tree {tree} in {vpls}");
            Change::between(&subject, old_sends.get(key), new_sends.get(key))
        });
        let (old_pws, new_pws) = (&self.ldp_pseudowires, &new.ldp_pseudowires);
        let gone = old_pws.keys().filter(|key| !new_pws.contains_key(key));
        let pseudowires = gone.chain(new_pws.keys()).map(|key @ (vpls, peer)| {
            let subject = format_args!("ldp pw {peer} in {vpls}");
            Change::between(&subject, old_pws.get(key), new_pws.get(key))
        });
        let changes = [range, ldp, rsvp]
            .into_iter()
            .chain(peers)
            .chain(trees)
            .chain(pseudowires)
            .chain(sends);
        changes
            .flatten()
            .chain(Snooping::difference(&self.snooping, &new.snooping))
            .chain(Bgp::difference(self.bgp.as_ref(), new.bgp.as_ref()))
            .collect()
    }

    fn ldp_alone(&self) -> Option<Ldp> {
        self.ldp.clone().map(|ldp| Ldp { neighbors: BTreeMap::new(), ..ldp })
    }
}

impl Reader<'_> {
    pub fn signalling(&mut self, file: &mut Table<'_>) {
        let range = file.list("label-range", value::LABEL);
        self.signalling.label_range = range.and_then(|at| self.label_range(at)).unwrap_or_default();
        self.signalling.ldp = file.table("ldp").map(|table| self.ldp(table));
        self.signalling.rsvp = file.table("rsvp").map(|table| self.rsvp(table));
        self.signalling.bgp = file.table("bgp").and_then(|table| self.bgp(table));
    }

    /// Refuses a static label that a protocol might give out too.
    pub fn check_outside_label_range(&self, key: &str, At { value: label, span }: At<Label>) {
        let range @ LabelRange { first, last } = self.signalling.label_range;
        if self.signalling.is_on() && range.contains(label) {
            let cause = format!("{key} {label} is in the range for signalled labels");
            let cure = format!("give a label outside {first} to {last}, or set `label-range`");
            self.report.error(span, cause, cure);
        }
    }

    fn label_range(&self, range: At<Vec<At<Label>>>) -> Option<LabelRange> {
        match range.value[..] {
            [first, last] if first.value <= last.value => {
                Some(LabelRange { first: first.value, last: last.value })
            }
            _ => {
                let cure = "give the lowest and the highest label, as in [500000, 999999]";
                self.report.error(range.span, "`label-range` is not a range of labels", cure);
                None
            }
        }
    }

    fn ldp(&mut self, mut table: Table<'_>) -> Ldp {
        let mut ldp = Ldp {
            // RFC 5036 section 3.5.2.
            hello_hold_time: table.value("hello-hold-time", value::HOLD_TIME).unwrap_or(15),
            targeted_hold_time: table.value("targeted-hold-time", value::HOLD_TIME).unwrap_or(45),
            keepalive_time: table.value("keepalive-time", value::HOLD_TIME).unwrap_or(30),
            password: table.value("password", value::PASSWORD),
            neighbors: BTreeMap::new(),
        };
        let mut seen = Claims::default();
        for mut table in table.tables("neighbor") {
            let address = table.required("address", value::ROUTER);
            let targeted = table.flag("targeted").is_some();
            let password = table.value("password", value::PASSWORD);
            table.finish(&[]);
            let Some(address) = address else { continue };
            self.other_router("address", address);
            if let Some(first) = seen.repeat(address.value, address.span) {
                let cause = format!("LDP neighbor {} is listed twice", address.value);
                self.report.conflict(first, address.span, cause, "merge the two entries");
            }
            ldp.neighbors.insert(address.value, LdpNeighbor { targeted, password });
        }
        table.finish(&[]);
        ldp
    }
}
