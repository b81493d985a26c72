//! `[[vpls]]`, and how its pseudowires are tagged.

use std::net::Ipv4Addr;

use softpe_channel::{ETreeVlans, Id, L2Control, MemberId, Policy, VsiId};

use super::diagnostics::Span;
use super::pseudowire::Pseudowires;
use super::reader::Reader;
use super::report::{At, Claims};
use super::table::Table;
use super::value;
use crate::model::binding::{Binding, Name, PwMode, UnknownUnicast, Vpls};

const L2_CONTROL: &[(&str, L2Control)] =
    &[("tunnel", L2Control::Tunnel), ("stp-only", L2Control::StpOnly), ("drop", L2Control::Drop)];
const UNKNOWN_UNICAST: &[(&str, UnknownUnicast)] =
    &[("tree", UnknownUnicast::Tree), ("pw", UnknownUnicast::Pw)];

#[derive(Default)]
pub struct Services {
    pub mac_limits: usize,
    count: usize,
    members: usize,
    names: Claims<Name>,
    pub pseudowires: Pseudowires,
}

/// The VPLS whose entries are being read.
pub struct Service {
    pub name: Name,
    /// Tells services apart even if their names clash or were refused.
    pub index: usize,
    pub peers: Claims<Ipv4Addr, Peer>,
    pub mtu: u16,
    pub e_tree: Option<ETreeVlans>,
    pub maps_vlans: bool,
    pub has_bgp: bool,
    /// False if it is an E-Tree, or has a fault that may hide that it is one.
    plain: bool,
}

/// What trees must know of a pseudowire: where it is declared a spoke, and where a plain PE.
#[derive(Clone, Copy)]
pub struct Peer {
    pub spoke: Option<Span>,
    pub plain: Option<Span>,
    pub is_static: bool,
}

impl Reader<'_> {
    pub fn vpls(&mut self, mut table: Table<'_>) -> Option<()> {
        self.services.count += 1;
        self.check_limit(self.services.count, VsiId::LIMIT, "services", table.span);
        let name = table.required("name", value::NAME);
        let policy = Policy {
            mtu: table.value("mtu", value::MTU).unwrap_or(1500),
            mac_limit: table.value("mac-limit", value::MAC_LIMIT).unwrap_or(65_536),
            mac_age: table.value("mac-age", value::MAC_AGE).unwrap_or(300),
            l2_control: table.word("l2-control", L2_CONTROL).map(|at| at.value).unwrap_or_default(),
        };
        let unknown_unicast =
            table.word("unknown-unicast", UNKNOWN_UNICAST).map(|at| at.value).unwrap_or_default();
        let mut e_tree = table.table("e-tree");
        let maps_vlans = e_tree.as_mut().and_then(|it| it.value("vlan-mapping", value::BOOL));
        let e_tree = self.vlan_pair(e_tree).map(|pair| pair.value);
        let [circuits, pseudowires, sends, receives] =
            ["ac", "pw", "send", "receive"].map(|key| table.tables(key));
        let bgp = table.table("bgp");
        let snooping = self.snooping(&mut table);
        let plain = !table.has("e-tree") & table.finish(&[]).is_some();

        if let Some(At { value: name, span }) = &name
            && let Some(first) = self.services.names.repeat(name.clone(), *span)
        {
            let cause = format!("two services are named `{name}`");
            self.report.conflict(first, *span, cause, "rename one, or merge them");
        }
        let name = name.map(|name| name.value).unwrap_or_default();
        self.signalling.snooping.extend(snooping.map(|snooping| (name.clone(), snooping)));
        self.services.mac_limits =
            self.services.mac_limits.saturating_add(policy.mac_limit as usize);
        self.bindings.push(Binding::Vpls(Vpls {
            name: name.clone(),
            policy,
            e_tree,
            unknown_unicast,
        }));

        let index = self.services.count;
        let (peers, mtu, maps_vlans) = (Claims::default(), policy.mtu, maps_vlans.unwrap_or(true));
        let has_bgp = bgp.is_some();
        let mut service = Service { name, index, peers, mtu, e_tree, maps_vlans, has_bgp, plain };
        let first = self.bindings.len();
        circuits.into_iter().for_each(|table| _ = self.circuit(&service, table));
        let is_leaf = |it: &Binding| matches!(it, Binding::Circuit(ac) if ac.leaf);
        let only_leaves = self.bindings[first..].iter().map(is_leaf).reduce(|all, it| all && it);
        self.pseudowires(&mut service, pseudowires, only_leaves == Some(true));
        bgp.and_then(|table| self.bgp_vpls(&service, table, only_leaves == Some(true)));
        self.multicast(&service, sends, receives);
        Some(())
    }

    pub fn count_member(&mut self, span: Span) {
        self.services.members += 1;
        let what = "attachment circuits, pseudowires and trees in services";
        self.check_limit(self.services.members, MemberId::LIMIT, what, span);
    }

    pub fn mode(
        &self,
        service: &Service,
        table: &mut Table<'_>,
        plain: Option<Span>,
        leaf_only: Option<Span>,
    ) -> PwMode {
        let tagged = table.flag("tagged");
        let vlan = table.optional("vlan", value::VLAN);
        let peer_vlans = self.peer_vlans(service, table, plain);
        self.require_e_tree(service, "peer-plain", plain);
        self.require_e_tree(service, "peer-leaf-only", leaf_only);
        self.refuse_with_plain("peer-leaf-only", leaf_only, plain);
        if let (Some(vlan), None) = (vlan, tagged) {
            let cause = "`vlan` has no effect on a raw pseudowire";
            self.report.error(vlan.span, cause, "add `tagged = true`, or remove `vlan`");
        }
        match (service.e_tree, tagged) {
            (None, Some(_)) => PwMode::Tagged { vlan: vlan.map(|vlan| vlan.value) },
            (None, None) => PwMode::Raw,
            (Some(_), None) if plain.is_some() => PwMode::Raw,
            (Some(_), None) => PwMode::ETree { peer_vlans: peer_vlans.map(|pair| pair.value) },
            (Some(_), Some(span)) => {
                let cure = "remove `tagged`: an E-Tree's pseudowires carry the root or leaf VLAN";
                self.report.error(span, "`tagged` cannot be used in an E-Tree", cure);
                PwMode::Raw
            }
        }
    }

    /// Reads `peer-vlans`. `plain` is where that peer is said to know nothing of E-Tree.
    pub fn peer_vlans(
        &self,
        service: &Service,
        table: &mut Table<'_>,
        plain: Option<Span>,
    ) -> Option<At<ETreeVlans>> {
        let pair = self.vlan_pair(table.table("peer-vlans"))?;
        self.require_e_tree(service, "peer-vlans", Some(pair.span));
        self.refuse_with_plain("peer-vlans", Some(pair.span), plain);
        let ETreeVlans { root_vlan, leaf_vlan } = pair.value;
        if service.e_tree == Some(ETreeVlans { root_vlan: leaf_vlan, leaf_vlan: root_vlan }) {
            let cause = "`peer-vlans` are this service's own VLANs, crossed";
            let cure =
                "check the peer's `e-tree`: if these are the wrong way round, leaves reach leaves";
            self.report.warn(pair.span, cause, cure);
        }
        Some(pair)
    }

    fn vlan_pair(&self, table: Option<Table<'_>>) -> Option<At<ETreeVlans>> {
        let mut table = table?;
        let span = table.span;
        let [root, leaf] = ["root-vlan", "leaf-vlan"].map(|key| table.required(key, value::VLAN));
        table.finish(&[]);
        let (root, leaf) = (root?, leaf?);
        if root.value == leaf.value {
            let cause = format!("`root-vlan` and `leaf-vlan` are both {}", root.value);
            self.report.error(leaf.span, cause, "give two VLANs: they tell roots from leaves");
            return None;
        }
        Some(At { value: ETreeVlans { root_vlan: root.value, leaf_vlan: leaf.value }, span })
    }

    pub fn require_e_tree(&self, service: &Service, key: &str, given: Option<Span>) {
        if let Some(span) = given.filter(|_| service.plain) {
            let cause = format!("`{key}` is for an E-Tree, and this service has no `e-tree`");
            let cure =
                "add `e-tree = { root-vlan = 100, leaf-vlan = 101 }` to it, or remove the key";
            self.report.error(span, cause, cure);
        }
    }

    fn refuse_with_plain(&self, key: &str, given: Option<Span>, plain: Option<Span>) {
        if let (Some(given), Some(plain)) = (given, plain) {
            let cure = "remove one: a plain VPLS PE has neither leaves nor E-Tree VLANs";
            self.report.conflict(given, plain, format!("`{key}` contradicts `peer-plain`"), cure);
        }
    }
}
