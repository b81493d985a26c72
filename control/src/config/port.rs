//! Interfaces: `[[core]]`, `[[port]]` and attachment circuits.

use hashbrown::HashMap;
use softpe_channel::{Id, PortId, StormLimits};
use softpe_wire::{Tpid, VlanId};

use super::diagnostics::Span;
use super::reader::Reader;
use super::report::{At, Claims};
use super::service::Service;
use super::table::Table;
use super::value;
use crate::model::MemberName;
use crate::model::binding::{Binding, Circuit, Name, Port, PortKind};

const TPIDS: &[(&str, Tpid)] = &[("802.1q", Tpid::Dot1Q), ("802.1ad", Tpid::Dot1Ad)];
const IS_LEAF: &[(&str, bool)] = &[("root", false), ("leaf", true)];

#[derive(Default)]
pub struct Ports {
    kinds: HashMap<Name, At<PortKind>>,
    circuits: Claims<(Name, Option<VlanId>)>,
    /// Whether the first circuit on an interface takes the whole port.
    whole: Claims<Name, bool>,
    tuned: Claims<Name>,
}

impl Ports {
    pub fn count(&self) -> usize {
        self.kinds.len()
    }

    pub fn kind(&self, interface: &Name) -> Option<At<PortKind>> {
        self.kinds.get(interface).copied()
    }

    /// In the order of the file.
    pub fn into_list(self) -> Vec<At<Port>> {
        let port =
            |(interface, At { value, span })| At { value: Port { interface, kind: value }, span };
        let mut ports: Vec<_> = self.kinds.into_iter().map(port).collect();
        ports.sort_by_key(|port| port.span);
        ports
    }
}

impl Reader<'_> {
    /// Returns what the interface already is, if this is not its first mention.
    fn add_port(&mut self, interface: &At<Name>, kind: PortKind) -> Option<At<PortKind>> {
        let At { value: name, span } = interface.clone();
        let first = self.ports.kinds.get(&name).copied();
        if first.is_none() {
            self.ports.kinds.insert(name, At { value: kind, span });
            self.check_limit(self.ports.count(), PortId::LIMIT, "interfaces", span);
        }
        first
    }

    pub fn core(&mut self, mut table: Table<'_>) -> Option<()> {
        let interface = table.required("interface", value::INTERFACE);
        let vlan = table.value("vlan", value::VLAN);
        let reservable = table.optional("reservable-bandwidth", value::BANDWIDTH);
        let border = table.flag("border").is_some();
        let labels = table.list("border-labels", value::LABEL);
        table.finish(&[]);
        let interface = interface?;
        if let Some(bandwidth) = reservable {
            self.reservable_bandwidth(&interface.value, bandwidth);
        }
        labels.into_iter().for_each(|labels| self.border_labels(&interface.value, border, labels));
        if let Some(first) = self.add_port(&interface, PortKind::Core { vlan, border }) {
            let cause = format!("interface `{}` has two [[core]] entries", interface.value);
            let cure = "remove one: a core interface has one VLAN, or none";
            self.report.conflict(first.span, interface.span, cause, cure);
        }
        Some(())
    }

    pub fn require_core(&self, interface: &At<Name>) {
        let is_core = |kind: &At<PortKind>| matches!(kind.value, PortKind::Core { .. });
        let name = &interface.value;
        if self.ports.kinds.get(name).is_some_and(is_core) {
            return;
        }
        let cores = self.ports.kinds.iter().filter(|port| is_core(port.1)).map(|port| &**port.0);
        let mut cure = format!("add a [[core]] section with `interface = \"{name}\"`");
        if let Some(meant) = self.report.closest(name, cores) {
            cure = format!("did you mean `{meant}`? Else {cure}");
        }
        self.report.error(interface.span, format!("`{name}` is not a core interface"), cure);
    }

    pub fn port(&mut self, mut table: Table<'_>) -> Option<()> {
        let interface = table.required("interface", value::INTERFACE);
        let finish = table.value("finish-offloads", value::BOOL);
        table.finish(&[]);
        let At { value: name, span } = interface?;
        if let Some(first) = self.ports.tuned.repeat(name.clone(), span) {
            let cause = format!("interface `{name}` has two [[port]] entries");
            self.report.conflict(first, span, cause, "remove one");
            return None;
        }
        match self.ports.kinds.get_mut(&name).map(|kind| &mut kind.value) {
            Some(PortKind::Access { finish_offloads }) => *finish_offloads = finish,
            _ => {
                let cause = format!("interface `{name}` has no attachment circuit");
                self.report.error(span, cause, "remove this [[port]], or name it in an `ac`");
            }
        }
        Some(())
    }

    pub fn circuit(&mut self, service: &Service, mut table: Table<'_>) -> Option<()> {
        self.count_member(table.span);
        let interface = table.required("interface", value::INTERFACE);
        let vlan = table.value("vlan", value::VLAN);
        let leaf_vlan = table.optional("leaf-vlan", value::VLAN);
        let tpid = table.word("tpid", TPIDS).filter(|tpid| tpid.value != Tpid::default());
        let leaf = table.word("role", IS_LEAF).filter(|leaf| leaf.value);
        let storm_control = table.table("storm-control").map(storm_limits).unwrap_or_default();
        let snooping = self.snooping_port(service, &mut table);
        let sound = table.finish(&[]);

        let interface = interface?;
        let first = self.add_port(&interface, PortKind::Access { finish_offloads: None });
        if let Some(At { value: PortKind::Core { .. }, span }) = first {
            let name = &interface.value;
            let cause = format!("`{name}` is both a core interface and an attachment circuit");
            let cure = "put customers on interfaces of their own: a core interface honours labels";
            self.report.conflict(span, interface.span, cause, cure);
            return None;
        }
        sound?;
        self.require_e_tree(service, "role", leaf.map(|leaf| leaf.span));
        if let (Some(tpid), None) = (tpid, vlan) {
            let cause = "`tpid` has no effect without `vlan`";
            self.report.error(
                tpid.span,
                cause,
                "add `vlan`, or remove `tpid` to take the whole port",
            );
        }
        self.claim_circuit(&interface.value, vlan, interface.span);
        if let Some(At { value: leaf_vlan, span }) = leaf_vlan {
            self.require_e_tree(service, "leaf-vlan", Some(span));
            let others = [("role", leaf.map(|it| it.span)), ("tpid", tpid.map(|it| it.span))];
            for (key, other) in others.into_iter().filter_map(|(key, at)| Some((key, at?))) {
                let cure = "remove one: with `leaf-vlan`, 802.1Q tags tell roots from leaves";
                self.report.conflict(other, span, format!("`leaf-vlan` contradicts `{key}`"), cure);
            }
            match vlan {
                Some(_) => self.claim_circuit(&interface.value, Some(leaf_vlan), span),
                None => self.report.error(span, "`leaf-vlan` needs `vlan`", "add the roots' VLAN"),
            }
        }
        if let Some(port) = snooping {
            let member = MemberName::Circuit(interface.value.clone(), vlan);
            self.add_snooping_port(service, member, port);
        }
        self.bindings.push(Binding::Circuit(Circuit {
            vpls: service.name.clone(),
            interface: interface.value,
            vlan,
            leaf_vlan: leaf_vlan.map(|vlan| vlan.value),
            tpid: tpid.map_or(Tpid::default(), |tpid| tpid.value),
            leaf: leaf.is_some(),
            storm_control,
        }));
        Some(())
    }

    fn claim_circuit(&mut self, name: &Name, vlan: Option<VlanId>, span: Span) {
        if let Some(first) = self.ports.circuits.repeat((name.clone(), vlan), span) {
            let vlan = vlan.map(|vlan| format!(" VLAN {vlan}")).unwrap_or_default();
            let cause = format!("attachment circuit `{name}`{vlan} is used twice");
            self.report.conflict(
                first,
                span,
                cause,
                "remove one, or give each a `vlan` of its own",
            );
        } else if let Some(first) = self.ports.whole.claim(name.clone(), vlan.is_none(), span)
            && (first.value || vlan.is_none())
        {
            let cause = format!("`{name}` is taken as a whole port and also by VLAN");
            let cure = "give every attachment circuit on this interface a `vlan`";
            self.report.conflict(first.span, span, cause, cure);
        }
    }
}

fn storm_limits(mut table: Table<'_>) -> StormLimits {
    let limits = StormLimits {
        broadcast: table.value("broadcast", value::RATE),
        multicast: table.value("multicast", value::RATE),
        unknown_unicast: table.value("unknown-unicast", value::RATE),
    };
    table.finish(&[]);
    limits
}
