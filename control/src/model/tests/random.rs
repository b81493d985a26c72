//! Any sequence of changes leaves the tables that a fresh model makes of the final state.
//!
//! The bindings draw on few names and labels, so that they often clash or refer to nothing.

use fastrand::Rng;

use super::*;

const INTERFACES: [&str; 4] = ["core0", "core1", "ce0", "ce1"];

fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

fn any_hop(rng: &mut Rng) -> Hop {
    let interface = pick(rng, &INTERFACES[..2]).into();
    Hop { interface, ..hop(rng.u8(2..4), pick(rng, &[3, 20, 21, 22, 23])) }
}

fn any_hops(rng: &mut Rng) -> Vec<Hop> {
    (0..rng.u8(..3)).map(|_| any_hop(rng)).collect()
}

fn any_binding(rng: &mut Rng) -> Binding {
    let (service, name) = (pick(rng, &["blue", "red"]), pick(rng, &["a", "b", "c"]));
    let (peer, in_label) = (rng.u8(2..5), label(rng.u32(100..120)));
    let inner = pick(rng, &[None, Some(500), Some(501)]);
    let pair = pick(rng, &[None, Some(vlans(100, 101)), Some(vlans(200, 201))]);
    let (one, other) = (rng.u8(..4) == 0, rng.bool());
    match rng.u8(..14) {
        0 => core(pick(rng, &INTERFACES[..2])),
        1 => access(pick(rng, &INTERFACES[1..])),
        2 => Binding::Lsp(Lsp { to: pe(peer), hops: any_hops(rng) }),
        3 => Binding::Transit(Transit { in_label, hops: any_hops(rng) }),
        4 | 5 => Binding::Tree(Tree {
            name: name.into(),
            root: (!one).then_some(pe(peer)),
            in_label: other.then_some(in_label),
            branches: any_hops(rng),
            control_word: rng.bool(),
            signalled: None,
        }),
        6 | 7 => {
            let unknown_unicast = if one { UnknownUnicast::Pw } else { UnknownUnicast::Tree };
            Binding::Vpls(Vpls { e_tree: pair, unknown_unicast, ..vpls(service) })
        }
        8 => {
            let ac = ac(service, pick(rng, &INTERFACES[1..]), other.then_some(10));
            Binding::Circuit(Circuit { leaf: one, ..ac })
        }
        9 | 10 => {
            let e_tree = PwMode::ETree { peer_vlans: pair };
            let mode = pick(rng, &[PwMode::Raw, PwMode::Tagged { vlan: None }, e_tree, e_tree]);
            let base = pw(service, peer);
            Binding::Pseudowire(Pseudowire {
                in_label: Some(in_label),
                mode,
                spoke: one,
                peer_leaf_only: other,
                ..base
            })
        }
        11 => send(service, name, to_peers(&[peer, 5])),
        12 => send(service, name, Scope::Selective(if one { Stream::ALL } else { group(1) })),
        _ => Binding::Receive(TreeReceive {
            peer_vlans: pair,
            ..receive(service, name, inner, peer)
        }),
    }
}

#[derive(Default)]
struct World {
    configured: Vec<Binding>,
    signalled: BTreeMap<Key, Binding>,
    links: BTreeMap<&'static str, Option<Link>>,
    neighbours: BTreeMap<(&'static str, IpAddr), Option<Mac>>,
}

impl World {
    fn change(&mut self, model: &mut Model, rng: &mut Rng) {
        let present = rng.u8(..8) > 0;
        match rng.u8(..8) {
            0 => {
                let interface = pick(rng, &INTERFACES);
                let (mtu, up) = (pick(rng, &[1500, 9000]), rng.u8(..8) > 0);
                let link = present.then(|| Link { mtu, up, ..link(rng.u8(1..3)) });
                self.links.insert(interface, link);
                model.set_link(interface, link);
            }
            1 => {
                let (interface, address) = (pick(rng, &INTERFACES[..2]), neighbour(rng.u8(2..4)));
                let mac = present.then(|| mac(rng.u8(..2)));
                self.neighbours.insert((interface, address), mac);
                model.set_neighbour(interface, address, mac);
            }
            2 => {
                let binding = any_binding(rng);
                if model.insert(binding.clone()).unwrap() {
                    self.signalled.insert(binding.key(), binding);
                }
            }
            3 => {
                let key = any_binding(rng).key();
                self.signalled.remove(&key);
                model.remove(&key);
            }
            _ => {
                self.configured.retain(|_| rng.u8(..20) > 0);
                self.configured.extend([any_binding(rng), any_binding(rng)]);
                self.configured
                    .iter()
                    .for_each(|binding| _ = self.signalled.remove(&binding.key()));
                model.configure(self.configured.clone()).unwrap();
            }
        }
    }

    fn fresh(&self) -> Rig {
        let mut rig = Rig::default();
        self.links.iter().for_each(|(interface, link)| rig.model.set_link(interface, *link));
        self.neighbours.iter().for_each(|((on, at), mac)| rig.model.set_neighbour(on, *at, *mac));
        rig.configure(self.signalled.values().chain(&self.configured).cloned().collect());
        rig.open_ports();
        rig
    }
}

impl Rig {
    fn snapshot(&self) -> Vec<String> {
        let ports = self.ports.iter().map(|port| self.named(&port));
        let mut all: Vec<_> = self.tables.values().map(|e| self.named(e)).chain(ports).collect();
        all.sort();
        let (model, none) = (&self.model, &Counters::default());
        let views = (model.vpls(none), model.pseudowires(none), model.trees(none));
        all.push(format!(
            "{:?}",
            (views, model.ports(none), model.labels(none), model.next_hops())
        ));
        all
    }

    /// Whatever leads into a VSI, or out of it, names members of that VSI alone.
    fn assert_services_apart(&self) {
        for entry in self.tables.values() {
            let (vsi, members) = match entry.clone() {
                Command::Vsi(id, Some(v)) => {
                    (id, [v.edge, v.broadcast, v.unknown_unicast].concat())
                }
                Command::Stream(id, _, Some(members)) => (id, members),
                Command::Member(id, Some(member)) => (member.vsi, vec![id]),
                Command::Circuit(_, Some(entry))
                | Command::ContextLabel(_, Some(entry))
                | Command::Label(_, Some(LabelAction::Enter(entry)))
                | Command::Label(
                    _,
                    Some(LabelAction::Tree { delivery: Some(Delivery::Enter(entry)), .. }),
                ) => (entry.vsi, vec![entry.member]),
                _ => continue,
            };
            assert!(self.tables.contains_key(&Slot::Vsi(vsi)), "{entry:?}");
            for id in members {
                let member = self.tables.get(&Slot::Member(id));
                assert!(matches!(member, Some(Command::Member(_, Some(m))) if m.vsi == vsi));
            }
        }
    }
}

#[test]
fn history_leaves_no_trace() {
    let mut seen = BTreeSet::new();
    let rare = ["Stream(", "ContextLabel(", "delivery: Some(Enter", "Mpls {", "broadcast: [tree"];
    for seed in 0..20 {
        let (mut rng, mut world, mut rig) =
            (Rng::with_seed(seed), World::default(), Rig::default());
        for step in 0..100 {
            for _ in 0..rng.u8(1..4) {
                world.change(&mut rig.model, &mut rng);
            }
            rig.commit();
            rig.assert_services_apart();
            rig.open_ports();
            let snapshot = rig.snapshot();
            assert_eq!(snapshot, world.fresh().snapshot(), "seed {seed}, step {step}");
            seen.extend(rare.iter().filter(|kind| snapshot.iter().any(|e| e.contains(*kind))));
        }
        rig.model.configure(Vec::new()).unwrap();
        world.signalled.keys().for_each(|key| rig.model.remove(key));
        rig.commit();
        assert!(rig.tables.is_empty() && rig.ports.is_empty());
        assert_eq!(rig.model.store.graph.inputs().count(), 0);
    }
    assert_eq!(seen, rare.iter().collect(), "the changes must reach every kind of entry");
}
