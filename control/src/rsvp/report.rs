//! What `show` says.

use std::net::Ipv4Addr;
use std::time::Instant;

use softpe_wire::rsvp::{ErrorCode, RecordedHop, Sender, Session as SessionId};

use super::session::{Group, Leg, Session, Way, lsp_id};
use super::view::{self, Kind};
use super::{Rsvp, tunnel_id};
use crate::model::view::{State, TreeRole};
use crate::node::Context;

pub struct Report<'a> {
    rsvp: &'a Rsvp,
    cx: &'a Context,
    now: Instant,
}

impl Rsvp {
    pub(crate) fn report<'a>(&'a self, cx: &'a Context, now: Instant) -> Report<'a> {
        Report { rsvp: self, cx, now }
    }
}

impl Report<'_> {
    pub fn neighbors(&self) -> Vec<view::Neighbor> {
        self.rsvp.shared.peers.neighbors(self.cx, self.now)
    }

    pub fn sessions(&self) -> Vec<view::Session> {
        let lsps = self.rsvp.sessions.values().flat_map(|session| {
            let groups = Vec::from_iter(&session.groups);
            let lsps = groups.chunk_by(|a, b| lsp_id(a.0) == lsp_id(b.0));
            Vec::from_iter(lsps.filter_map(|groups| session.lsp_view(self.cx, groups)))
        });
        lsps.collect()
    }

    pub fn leaves(&self) -> Vec<view::Leaf> {
        let mut leaves = Vec::new();
        for session in self.rsvp.sessions.values() {
            let first = leaves.len();
            for (sender, group) in &session.groups {
                let view =
                    |(leaf, leg): (&_, _)| session.leaf_view(self.cx, sender, group, *leaf, leg);
                leaves.extend(group.legs.iter().map(view));
            }
            leaves[first..].sort_by_key(|it| (it.lsp_id, it.leaf));
        }
        leaves
    }

    pub fn interfaces(&self) -> Vec<view::Interface> {
        let cores = self.cx.host.cores().values();
        let cores = cores.filter(|_| self.rsvp.shared.peers.config().is_some()).map(|interface| {
            let (reservable_bandwidth, reserved_bandwidth) =
                self.rsvp.shared.admission.of(interface);
            view::Interface {
                interface: interface.clone(),
                reservable_bandwidth,
                reserved_bandwidth,
            }
        });
        cores.collect()
    }

    pub fn drops(&self) -> Vec<view::Drop> {
        self.rsvp.shared.peers.drops()
    }
}

fn state<T>(fault: &Option<T>) -> State {
    if fault.is_none() { State::Up } else { State::Down }
}

impl Leg {
    /// Why it is down, and at which router.
    fn fault(&self, cx: &Context) -> Option<(String, Ipv4Addr)> {
        let own = self.complaint.filter(|code| code.code != ErrorCode::NOTIFY);
        let report = self.report.filter(|_| !self.is_complete());
        let silent = ErrorCode::NON_RSVP_ROUTER;
        Some(match (own, report, self.next_hop()) {
            (Some(code), _, Some(next)) if code == silent => {
                ("the next hop does not answer".into(), next.address)
            }
            (Some(code), ..) => (code.to_string(), cx.router_id),
            (_, Some(error), _) if error.code == silent => {
                ("the router next to the failing hop does not answer RSVP".into(), error.node)
            }
            (_, Some(error), _) => (error.code.to_string(), error.node),
            (.., next) => {
                let next = next.filter(|_| !self.is_complete())?;
                ("no Resv has come from the next hop".into(), next.address)
            }
        })
    }
}

impl Session {
    fn names(&self, group: &Group) -> (String, String, Kind) {
        let (id, kind) = match self.id {
            SessionId::P2p { endpoint, tunnel_id, extended_tunnel_id } => {
                (format!("{extended_tunnel_id}:{tunnel_id}:{endpoint}"), Kind::P2p)
            }
            SessionId::P2mp { .. } => {
                (tunnel_id(self.id).map(|id| id.to_string()).unwrap_or_default(), Kind::P2mp)
            }
        };
        let name = group.path().and_then(|path| path.attribute()).map(|it| &it.name);
        // It comes from another router, and goes to a terminal.
        let name = name.map_or_else(|| id.clone(), |name| name.replace(char::is_control, "?"));
        (name, id, kind)
    }

    fn lsp_view(&self, cx: &Context, groups: &[(&Sender, &Group)]) -> Option<view::Session> {
        let &(sender, first) = groups.first()?;
        let (name, id, kind) = self.names(first);
        let legs = || groups.iter().flat_map(|(_, group)| group.legs.values());
        let faults = Vec::from_iter(legs().filter_map(|leg| leg.fault(cx)));
        let (leaves, ending) =
            (legs().count(), legs().filter(|it| it.way == Way::EndsHere).count());
        let reason = faults.first().filter(|_| faults.len() == leaves);
        let upstream = groups.iter().filter_map(|(sender, group)| {
            Some((group.path()?.peer()?.address, self.label(sender, group)))
        });
        let mut upstream = Vec::from_iter(upstream);
        upstream.sort_by_key(|(peer, label)| (*peer, label.is_none()));
        upstream.dedup_by_key(|(peer, _)| *peer);
        let view = |(previous_hop, in_label)| view::Upstream { previous_hop, in_label };
        Some(view::Session {
            name,
            id,
            kind,
            role: match ending {
                _ if self.ingress.is_some() => TreeRole::Root,
                0 => TreeRole::Transit,
                _ if ending == leaves => TreeRole::Leaf,
                _ => TreeRole::Bud,
            },
            sender: sender.address,
            lsp_id: sender.lsp_id,
            state: state(&reason),
            reason: reason.map(|(why, at)| format!("at {at}: {why}")),
            pending: self.ingress.as_ref().is_some_and(|it| it.is_next(sender.lsp_id)),
            bandwidth: first.path()?.bandwidth(),
            upstream: upstream.into_iter().map(view).collect(),
            leaves,
            leaves_up: leaves - faults.len(),
        })
    }

    fn leaf_view(
        &self,
        cx: &Context,
        sender: &Sender,
        group: &Group,
        leaf: Ipv4Addr,
        leg: &Leg,
    ) -> view::Leaf {
        let ((name, id, kind), next) = (self.names(group), leg.next_hop());
        let (reason, failing_hop) = leg.fault(cx).unzip();
        let record = leg.reservation.iter().flat_map(|it| &it.record);
        view::Leaf {
            name,
            id,
            kind,
            lsp_id: sender.lsp_id,
            leaf,
            state: state(&reason),
            reason,
            failing_hop,
            muted: group.path().is_some_and(|path| path.is_muted()),
            interface: next.and_then(|next| cx.host.cores().get(&next.ifindex).cloned()),
            next_hop: next.map(|next| next.address),
            out_label: leg.reservation.as_ref().map(|it| it.label),
            route: record.filter_map(RecordedHop::address).collect(),
        }
    }
}
