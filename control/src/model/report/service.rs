//! The views of one service and its members.

use std::collections::BTreeSet;

use softpe_channel::{Counters, MemberId, Meter, Stream, Tag};

use super::{status, sum};
use crate::model::binding::{Circuit, Hop, Pseudowire, PwMode, Scope};
use crate::model::flood::Flooding;
use crate::model::service::Service;
use crate::model::tables::Ingress;
use crate::model::usable::Down;
use crate::model::view::{self, State, Totals};

impl Service<'_> {
    pub(super) fn view(&self, counters: &Counters) -> view::Vpls {
        let (model, vpls, flood) = (self.model, self.vpls, self.flooding());
        let circuits: Vec<_> =
            self.circuits.iter().map(|ac| self.circuit_view(ac, counters)).collect();
        let is_up = |pw: &&&Pseudowire| model.usable_pseudowire(vpls, pw).is_ok();
        let pseudowires_up = self.pseudowires.iter().filter(is_up).count();
        let up = pseudowires_up > 0 || circuits.iter().any(|ac| ac.state == State::Up);
        let (state, reason) = status(up.then_some(()).ok_or(Down::NoMemberUp));

        let rx: BTreeSet<_> = (self.circuits.iter())
            .flat_map(|ac| self.circuit_keys(ac).map(Meter::Circuit))
            .chain(self.pseudowires.iter().filter_map(|pw| pw.in_label.map(Meter::Label)))
            .chain(self.receives().filter_map(|from| model.receive_meter(from).ok()))
            .collect();
        let tx = (self.circuits.iter().map(|ac| model.store.member(*ac)))
            .chain(self.pseudowires.iter().map(|pw| model.store.member(*pw)))
            .chain(self.feeds.iter().map(|feed| model.store.member(*feed)))
            .chain(flood.trees.keys().copied())
            .chain(model.carriers(&vpls.name));
        let traffic = Totals::new(sum(counters, rx), sum(counters, tx.map(Meter::Member)));

        let names = |mesh: &[MemberId]| -> Vec<String> {
            flood.edge.iter().chain(mesh).filter_map(|id| model.member_name(*id)).collect()
        };
        let (broadcast, unknown_unicast_flood) = (names(&flood.broadcast), names(&flood.unknown));
        let (streams, inclusive) =
            self.sent(flood, counters).map(|(_, it)| it).partition(|sent| sent.selective);
        view::Vpls {
            name: vpls.name.clone(),
            state,
            reason,
            mtu: vpls.policy.mtu,
            mac_limit: vpls.policy.mac_limit,
            mac_age: vpls.policy.mac_age,
            l2_control: vpls.policy.l2_control,
            unknown_unicast: vpls.unknown_unicast,
            root_vlan: vpls.e_tree.map(|vlans| vlans.root_vlan),
            leaf_vlan: vpls.e_tree.map(|vlans| vlans.leaf_vlan),
            circuits,
            pseudowires: self.pseudowires.len(),
            pseudowires_up,
            flood: broadcast,
            unknown_unicast_flood,
            inclusive,
            streams,
            received: self.receives().map(|from| model.received(from, counters)).collect(),
            learning: counters.learning.get(&self.id).copied().unwrap_or_default(),
            traffic,
        }
    }

    fn circuit_view(&self, ac: &Circuit, counters: &Counters) -> view::Circuit {
        let keys = || self.circuit_keys(ac);
        let claim = keys().try_for_each(|key| self.model.uncontested(Ingress::Circuit(key)));
        let (state, reason) = status(claim.and(self.model.usable_circuit(ac)));
        let tx = sum(counters, [Meter::Member(self.model.store.member(ac))]);
        view::Circuit {
            interface: ac.interface.clone(),
            vlan: ac.vlan,
            leaf_vlan: ac.leaf_vlan,
            tpid: ac.vlan.map(|_| ac.tpid),
            role: if ac.leaf { view::CircuitRole::Leaf } else { view::CircuitRole::Root },
            state,
            reason,
            broadcast_limit: ac.storm_control.broadcast,
            multicast_limit: ac.storm_control.multicast,
            unknown_unicast_limit: ac.storm_control.unknown_unicast,
            traffic: Totals::new(sum(counters, keys().map(Meter::Circuit)), tx),
        }
    }

    pub(super) fn pseudowire_view(&self, pw: &Pseudowire, counters: &Counters) -> view::Pseudowire {
        let (state, reason) = status(self.model.usable_pseudowire(self.vpls, pw));
        let (vlan, vlans) = match pw.tagging(self.vpls) {
            Ok((Some(Tag::Vlan(_, vlan)), _)) => (Some(vlan), None),
            Ok((Some(Tag::ETree(vlans)), _)) => (None, Some(vlans)),
            _ => (None, None),
        };
        let paths = self.model.lsp(pw.far_end());
        let lsp = self.model.foremost(paths);
        let tx = sum(counters, [Meter::Member(self.model.store.member(pw))]);
        view::Pseudowire {
            vpls: pw.vpls.clone(),
            peer: pw.peer,
            via: pw.via(),
            state,
            reason,
            signalled_by: pw.signal.as_ref().map(|signal| signal.by),
            id: pw.signal.as_ref().map(|signal| signal.id.clone()),
            in_label: pw.in_label,
            out_label: pw.out_label,
            control_word: pw.control_word,
            send_flow_label: pw.flow_label.send,
            receive_flow_label: pw.flow_label.receive,
            spoke: pw.spoke,
            mode: match pw.mode {
                _ if self.is_plain(pw) => view::PwMode::Compatible,
                PwMode::Raw => view::PwMode::Raw,
                PwMode::Tagged { .. } => view::PwMode::Tagged,
                PwMode::ETree { .. } if vlans == self.vpls.e_tree => view::PwMode::ETree,
                PwMode::ETree { .. } => view::PwMode::VlanMapping,
            },
            vlan,
            root_vlan: vlans.map(|vlans| vlans.root_vlan),
            leaf_vlan: vlans.map(|vlans| vlans.leaf_vlan),
            peer_leaf_only: pw.peer_leaf_only,
            interface: lsp.map(|lsp| lsp.interface.clone()),
            next_hop: lsp.map(|lsp| lsp.next_hop),
            lsp_label: lsp.and_then(Hop::pushed),
            route_label: self.model.route_label(pw.far_end()),
            paths: self.model.path_views(paths),
            core_mtu: lsp.and_then(|lsp| Some(self.model.links.get(&lsp.interface)?.mtu)),
            core_mtu_needed: lsp.map(|lsp| self.pseudowire_mtu(pw, lsp)),
            traffic: Totals::new(sum(counters, pw.in_label.map(Meter::Label)), tx),
        }
    }

    /// One view for each of the service's sends, with its member.
    pub(super) fn sent(
        &self,
        flood: Flooding,
        counters: &Counters,
    ) -> impl Iterator<Item = (MemberId, view::Sent)> {
        let signalled = self.model.selective_sends(&self.vpls.name).map(|send| {
            let usable = self.tree(&send).branches.map(drop);
            (send, usable)
        });
        let sends = self.sends.iter().map(|send| (*send).clone()).zip(flood.sends);
        sends.chain(signalled).map(|(send, usable)| {
            let (member, stream) = (self.model.store.member(&send), send.stream());
            let meter = match stream.filter(|stream| *stream != Stream::ALL) {
                Some(stream) => usable.is_ok().then_some(Meter::Stream(self.id, stream)),
                None => Some(Meter::Member(member)),
            };
            let (state, reason) = status(usable);
            let sent = view::Sent {
                vpls: send.vpls.clone(),
                tree: send.tree.clone(),
                label: send.label,
                selective: stream.is_some(),
                source: stream.and_then(|stream| stream.source),
                group: stream.and_then(|stream| stream.group),
                peers: if let Scope::Inclusive(peers) = &send.scope {
                    peers.clone()
                } else {
                    vec![]
                },
                state,
                reason,
                traffic: sum(counters, meter),
            };
            (member, sent)
        })
    }
}
