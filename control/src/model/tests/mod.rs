//! A model joined to a stand-in for the dataplane's tables, and bindings to feed it.

mod changes;
mod flooding;
mod random;
mod reasons;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use softpe_channel::*;
use softpe_wire::{Label, Tpid, VlanId};

use super::binding::*;
use super::tables::{Ingress, Slot};
use super::*;

fn pe(n: u8) -> Ipv4Addr {
    Ipv4Addr::new(198, 51, 100, n)
}

fn neighbour(n: u8) -> IpAddr {
    Ipv4Addr::new(192, 0, 2, n).into()
}

fn mac(n: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, n])
}

fn label(value: u32) -> Label {
    i64::from(value).try_into().unwrap()
}

fn vlan(id: i64) -> VlanId {
    id.try_into().unwrap()
}

fn vlans(root: i64, leaf: i64) -> ETreeVlans {
    ETreeVlans { root_vlan: vlan(root), leaf_vlan: vlan(leaf) }
}

fn group(n: u8) -> Stream {
    Stream { source: None, group: Some(Ipv4Addr::new(233, 252, 0, n).into()) }
}

fn link(ifindex: u8) -> Link {
    Link { ifindex: ifindex.into(), mac: mac(100 + ifindex), mtu: 9000, up: true }
}

fn open() -> PortState {
    let mode = PortMode::AfXdpCopy;
    PortState::Open(PortInfo { mode, driver: "veth".into(), queues: 1, finishes_offloads: false })
}

fn core(interface: &str) -> Binding {
    Binding::Port(Port {
        interface: interface.into(),
        kind: PortKind::Core { vlan: None, border: false },
    })
}

fn access(interface: &str) -> Binding {
    let kind = PortKind::Access { finish_offloads: None };
    Binding::Port(Port { interface: interface.into(), kind })
}

fn hop(n: u8, out: u32) -> Hop {
    Hop { interface: "core0".into(), next_hop: neighbour(n), label: label(out) }
}

fn lsp(n: u8) -> Binding {
    Binding::Lsp(Lsp { to: pe(n), hops: vec![hop(n, 1000 + u32::from(n))] })
}

fn vpls(name: &str) -> Vpls {
    let policy = Policy { mtu: 1500, mac_limit: 100, mac_age: 300, l2_control: L2Control::Tunnel };
    Vpls { name: name.into(), policy, e_tree: None, unknown_unicast: UnknownUnicast::Tree }
}

fn ac(vpls: &str, interface: &str, id: Option<i64>) -> Circuit {
    Circuit {
        leaf_vlan: None,
        vpls: vpls.into(),
        interface: interface.into(),
        vlan: id.map(vlan),
        tpid: Tpid::Dot1Q,
        leaf: false,
        storm_control: StormLimits::default(),
    }
}

fn pw(vpls: &str, peer: u8) -> Pseudowire {
    Pseudowire {
        vpls: vpls.into(),
        peer: pe(peer),
        in_label: Some(label(100 + u32::from(peer))),
        out_label: Some(label(150 + u32::from(peer))),
        control_word: true,
        flow_label: Default::default(),
        spoke: false,
        mode: PwMode::Raw,
        peer_leaf_only: false,
        signal: None,
    }
}

/// A tree that starts here, with a branch to each of these neighbours.
fn tree(name: &str, branches: &[u8]) -> Tree {
    let branches = branches.iter().map(|n| hop(*n, 3000 + u32::from(*n))).collect();
    Tree {
        name: name.into(),
        root: Some(pe(1)),
        in_label: None,
        branches,
        control_word: false,
        signalled: None,
    }
}

fn arriving(name: &str, root: u8, in_label: u32) -> Tree {
    Tree { root: Some(pe(root)), in_label: Some(label(in_label)), ..tree(name, &[]) }
}

fn to_peers(peers: &[u8]) -> Scope {
    Scope::Inclusive(peers.iter().copied().map(pe).collect())
}

fn send(vpls: &str, tree: &str, scope: Scope) -> Binding {
    Binding::Send(TreeSend {
        vpls: vpls.into(),
        tree: tree.into(),
        label: Some(label(600)),
        scope,
        hold: None,
    })
}

fn receive(vpls: &str, tree: &str, inner: Option<u32>, sender: u8) -> TreeReceive {
    let (vpls, tree) = (vpls.into(), tree.into());
    TreeReceive {
        vpls,
        tree,
        label: inner.map(label),
        sender: pe(sender),
        peer_vlans: None,
        control_word: false,
    }
}

/// Service blue on ce0, with pseudowires to PEs 2, 3 and 4. Later bindings replace earlier ones.
fn blue(more: impl IntoIterator<Item = Binding>) -> Vec<Binding> {
    let mut all = vec![core("core0"), access("ce0"), access("ce1"), Binding::Vpls(vpls("blue"))];
    all.push(Binding::Circuit(ac("blue", "ce0", None)));
    all.extend((2..=4).flat_map(|peer| [lsp(peer), Binding::Pseudowire(pw("blue", peer))]));
    all.extend(more);
    all
}

#[derive(Default)]
struct Rig {
    model: Model,
    tables: BTreeMap<Slot, Command>,
    ports: BTreeMap<PortId, PortSpec>,
}

impl Rig {
    /// With every link up, every neighbour resolved and every port open.
    fn new(bindings: Vec<Binding>) -> Self {
        let mut rig = Self::default();
        for (interface, ifindex) in [("core0", 1), ("ce0", 2), ("ce1", 3)] {
            rig.model.set_link(interface, Some(link(ifindex)));
        }
        (2..=9).for_each(|n| rig.model.set_neighbour("core0", neighbour(n), Some(mac(n))));
        rig.configure(bindings);
        rig.open_ports();
        rig
    }

    fn configure(&mut self, bindings: Vec<Binding>) -> Commit {
        self.model.configure(bindings).unwrap();
        self.commit()
    }

    fn open_ports(&mut self) -> Commit {
        self.ports.iter().for_each(|(id, spec)| self.model.set_port_state(*id, spec, open()));
        self.commit()
    }

    fn lose(&mut self, n: u8) -> Commit {
        self.model.set_neighbour("core0", neighbour(n), None);
        self.commit()
    }

    /// Applies a commit, checking that each of its commands is needed and in its place.
    fn commit(&mut self) -> Commit {
        let commit = self.model.commit();
        let (mut removed, mut setting) = (BTreeSet::new(), false);
        for command in &commit.commands {
            let slot = Slot::of(command);
            if let Command::Flush(_) = command {
                assert!(self.tables.contains_key(&slot), "{command:?} of no member");
            } else if *command == slot.removal() {
                assert!(!setting, "{command:?} comes late");
                assert!(self.tables.remove(&slot).is_some(), "{command:?} removes nothing");
                removed.insert(slot);
            } else {
                setting = true;
                assert!(matches!(slot, Slot::Ingress(_)) || !removed.contains(&slot), "{slot:?}");
                assert_ne!(self.tables.insert(slot, command.clone()).as_ref(), Some(command));
            }
        }
        for (id, spec) in commit.ports.iter().cloned() {
            let old = self.ports.remove(&id);
            assert_ne!(old, spec);
            self.ports.extend(spec.map(|spec| (id, spec)));
        }
        commit
    }

    /// A value with names in place of its ids.
    fn named(&self, value: &impl std::fmt::Debug) -> String {
        let mut pieces = format!("{value:?}");
        for kind in ["PortId(", "VsiId(", "MemberId("] {
            let name = |piece: &str| {
                let (index, rest) = piece.split_once(')').unwrap();
                let index = index.parse().unwrap();
                let name = match kind {
                    "PortId(" => self.model.port_name(Id::new(index).unwrap()).map(Name::to_string),
                    "VsiId(" => self.model.vsi_name(Id::new(index).unwrap()).map(Name::to_string),
                    _ => self.model.member_name(Id::new(index).unwrap()),
                };
                name.expect("an id that is in use") + rest
            };
            let mut split = pieces.split(kind);
            pieces = split.next().map(String::from).into_iter().chain(split.map(name)).collect();
        }
        pieces.replace("198.51.100.", "")
    }

    fn vsi(&self) -> &Vsi {
        match &self.tables[&Slot::Vsi(self.model.vsi_id("blue").unwrap())] {
            Command::Vsi(_, Some(vsi)) => vsi,
            other => panic!("{other:?}"),
        }
    }

    fn member(&self, name: &str) -> (MemberId, &Member) {
        let found = self.tables.values().find_map(|entry| match entry {
            Command::Member(id, Some(member)) if self.named(id) == name => Some((*id, member)),
            _ => None,
        });
        found.unwrap()
    }

    fn action(&self, value: u32) -> Option<&LabelAction> {
        match self.tables.get(&Slot::Ingress(Ingress::Label(label(value))))? {
            Command::Label(_, action) => action.as_ref(),
            other => panic!("{other:?}"),
        }
    }

    fn context(&self, root: u8, inner: u32) -> Option<Entry> {
        let key = ContextLabel { root: pe(root), label: label(inner) };
        match self.tables.get(&Slot::Ingress(Ingress::Context(key)))? {
            Command::ContextLabel(_, entry) => *entry,
            other => panic!("{other:?}"),
        }
    }
}

fn lines(items: &[impl ToString]) -> Vec<String> {
    items.iter().map(ToString::to_string).collect()
}
