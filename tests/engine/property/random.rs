//! Random valid configurations. Labels, VLANs and names come from small sets, so that they repeat
//! wherever they may, and pass from one service to another on reconfiguration.

use std::net::IpAddr;
use std::ops::Range;

use fastrand::Rng;

use super::setup::*;
use crate::frames::{DOT1AD, DOT1Q};

pub const NEIGHBOURS: Range<u8> = 0..3;
pub const INNER_LABELS: Range<u32> = 16..20;
pub const IN_LABELS: Range<u32> = 16..64;
pub const VLANS: [u16; 5] = [1, 100, 101, 200, 4094];
const PEERS: Range<Peer> = 2..7;
const E_TREE_VLANS: [Vlans; 4] = [[100, 101], [101, 100], [200, 4094], [101, 1]];

pub trait Dice {
    fn pick<T: Copy>(&mut self, items: &[T]) -> T;

    fn one_in(&mut self, n: u32) -> bool;

    fn maybe<T: Copy>(&mut self, items: &[T]) -> Option<T> {
        self.one_in(2).then(|| self.pick(items))
    }
}

impl Dice for Rng {
    fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.usize(..items.len())]
    }

    fn one_in(&mut self, n: u32) -> bool {
        self.u32(..n) == 0
    }
}

/// A source and a group of one family. The groups of a family share one MAC address.
pub fn source_and_group(rng: &mut Rng) -> (IpAddr, IpAddr) {
    let (source, group) = (rng.u8(1..3), rng.u8(0..2));
    if rng.bool() {
        return ([203, 0, 113, source].into(), [232 + group, 252, 0, 1].into());
    }
    let group = [0xff3e, 0, 0, 0, 0, group.into(), 0xdb8, 1];
    ([0x2001, 0xdb8, 0, 0, 0, 0, 1, source.into()].into(), group.into())
}

fn hop(rng: &mut Rng, nulls: &[u32]) -> Hop {
    let any = rng.u32(16..1 << 20);
    let label = if nulls.is_empty() || rng.bool() { any } else { rng.pick(nulls) };
    Hop { port: rng.usize(..CORES), neighbour: rng.u8(NEIGHBOURS), label }
}

impl Setup {
    pub fn random(rng: &mut Rng) -> Self {
        let mut setup = Self::default();
        setup.draw_lsps(rng);
        for _ in 0..4 {
            let via = (!rng.one_in(3)).then(|| hop(rng, &[0, 2, IMPLICIT_NULL, IMPLICIT_NULL]));
            setup.transits.insert(setup.free_label(rng), via);
        }
        for n in 0..10 {
            let arrives = (n >= 4).then(|| (rng.u8(2..5), setup.free_label(rng)));
            let branches = rng.pick(if n >= 4 { &[0, 0, 1, 2] } else { &[0, 1, 1, 1, 2, 3] });
            let branches = (0..branches).map(|_| hop(rng, &[])).collect();
            let (control_word, aggregate) = (rng.one_in(3), !rng.one_in(3));
            let names_root = !rng.one_in(6);
            setup.trees.push(Tree { arrives, names_root, branches, control_word, aggregate });
        }
        for _ in 0..rng.usize(2..5) {
            setup.add_service(rng);
        }
        setup
    }

    pub fn change(&mut self, rng: &mut Rng) {
        let service = rng.usize(..self.services.len());
        match rng.u8(..8) {
            0 => *self = Self::random(rng),
            1 => self.draw_lsps(rng),
            2 => {
                let tree = rng.choice(&mut self.trees).unwrap();
                tree.control_word = rng.bool();
                tree.branches = (0..rng.u8(..3)).map(|_| hop(rng, &[])).collect();
            }
            3 => {
                // A circuit passes to another customer.
                let Some(ac) = self.services[service].acs.pop() else { return };
                rng.choice(&mut self.services).unwrap().acs.push(Ac { leaf: false, ..ac });
            }
            4 => {
                let Service { e_tree, acs, .. } = &mut self.services[service];
                acs.iter_mut().for_each(|ac| ac.leaf = e_tree.is_some() && rng.bool());
            }
            _ => {
                self.services.remove(service);
                self.add_service(rng);
            }
        }
    }

    fn draw_lsps(&mut self, rng: &mut Rng) {
        self.core_vlans = [None, rng.maybe(&VLANS), rng.maybe(&VLANS)];
        self.has_border = rng.bool();
        self.lsps = PEERS.map(|peer| (peer, hop(rng, &[0, 2, IMPLICIT_NULL]))).collect();
        self.lsps.retain(|_, _| !rng.one_in(12));
    }

    fn free_label(&self, rng: &mut Rng) -> u32 {
        let used: Vec<_> = self.in_labels().collect();
        let free = IN_LABELS.chain([(1 << 20) - 1]).filter(|label| !used.contains(label));
        rng.pick(&free.collect::<Vec<_>>())
    }

    fn add_service(&mut self, rng: &mut Rng) {
        let mut names = vec!["blue", "green", "red", "amber", "grey"];
        names.retain(|name| self.services.iter().all(|service| service.name != *name));
        let e_tree = rng.maybe(&E_TREE_VLANS);
        self.services.push(Service {
            name: rng.pick(&names).into(),
            mtu: rng.pick(&[100, 1500, 1500, 9000]),
            mac_limit: rng.pick(&[3, 6, 100, 100]),
            mac_age: rng.pick(&[2, 20, 300, 300]),
            l2_control: rng.pick(&["tunnel", "stp-only", "drop"]),
            unknown_unicast: rng.pick(&["tree", "tree", "pw"]),
            e_tree,
            ..Service::default()
        });
        let last = self.services.len() - 1;
        for _ in 0..rng.u8(2..6) {
            let ac = self.draw_ac(rng, e_tree.is_some());
            self.services[last].acs.extend(ac);
        }
        for peer in PEERS {
            let pw = (!rng.one_in(3)).then(|| self.draw_pw(rng, peer, e_tree.is_some()));
            self.services[last].pws.extend(pw);
        }
        for _ in 0..rng.u8(..12) {
            let send = self.draw_send(rng, &self.services[last]);
            self.services[last].sends.extend(send);
        }
        let overrides: Vec<_> =
            (0..PEERS.end).map(|_| rng.maybe(&E_TREE_VLANS).filter(|_| rng.bool())).collect();
        for tree in 0..self.trees.len() {
            let receive = self.draw_receive(rng, &self.services[last], tree, &overrides);
            self.services[last].receives.extend(receive);
        }
    }

    fn draw_ac(&self, rng: &mut Rng, e_tree: bool) -> Option<Ac> {
        let port = rng.usize(CORES..PORTS.len());
        let vlan = (!rng.one_in(4)).then(|| rng.pick(&VLANS));
        let tpid = if vlan.is_some() && rng.bool() { DOT1AD } else { DOT1Q };
        let clashes = |ac: &Ac| ac.port == port && (ac.vlan == vlan || ac.vlan.and(vlan).is_none());
        let free = !self.services.iter().flat_map(|service| &service.acs).any(clashes);
        free.then(|| Ac { port, vlan, tpid, leaf: e_tree && rng.bool() })
    }

    fn draw_pw(&self, rng: &mut Rng, peer: Peer, e_tree: bool) -> Pw {
        let mode = match (e_tree, rng.u8(..4)) {
            (true, 0) => Mode::Compatible,
            (true, 1) => Mode::Mapped(rng.pick(&E_TREE_VLANS)),
            (false, 0 | 1) => Mode::Tagged(rng.maybe(&VLANS)),
            _ => Mode::Default,
        };
        Pw {
            peer,
            in_label: self.free_label(rng),
            out_label: rng.u32(16..1 << 20),
            control_word: rng.bool(),
            flow_label: rng.one_in(3),
            spoke: rng.one_in(5),
            mode,
            leaf_only: e_tree && mode != Mode::Compatible && rng.one_in(3),
        }
    }

    fn others(&self, service: &Service) -> impl Iterator<Item = &Service> {
        self.services.iter().filter(|other| other.name != service.name)
    }

    fn draw_send(&self, rng: &mut Rng, service: &Service) -> Option<Send> {
        let tree = rng.usize(..4);
        let label = self.trees[tree].aggregate.then(|| rng.u32(16..32));
        let taken = |send: &Send| send.label == label && (label.is_some() || send.tree == tree);
        if self.others(service).flat_map(|other| &other.sends).any(taken) {
            return None;
        }
        let scope = if rng.one_in(3) {
            let mut peers: Vec<_> = service.mesh().map(|pw| pw.peer).collect();
            peers.retain(|_| !rng.one_in(3));
            for send in &service.sends {
                if let Scope::Inclusive(covered) = &send.scope {
                    peers.retain(|peer| !covered.contains(peer) && send.tree != tree);
                }
            }
            (!peers.is_empty()).then_some(Scope::Inclusive(peers))?
        } else {
            let (source, group) = source_and_group(rng);
            let (source, group) = (Some(source), Some(group));
            let streams = [(source, group), (None, group), (source, None)];
            Scope::Selective(if rng.one_in(10) { (None, None) } else { rng.pick(&streams) })
        };
        service.sends.iter().all(|send| send.scope != scope).then_some(Send { tree, label, scope })
    }

    fn draw_receive(
        &self,
        rng: &mut Rng,
        service: &Service,
        tree: usize,
        overrides: &[Option<Vlans>],
    ) -> Option<Receive> {
        let root_of = |tree: usize| self.trees[tree].arrives.map(|(root, _)| root);
        let pw = service.mesh().find(|pw| Some(pw.peer) == root_of(tree))?;
        let label = self.trees[tree].aggregate.then(|| rng.u32(INNER_LABELS));
        let taken = |other: &Receive| match label {
            Some(_) => (root_of(other.tree), other.label) == (root_of(tree), label),
            None => other.tree == tree,
        };
        let free = !self.others(service).flat_map(|other| &other.receives).any(taken);
        let mappable = service.e_tree.is_some() && pw.mode != Mode::Compatible;
        let vlans = overrides[usize::from(pw.peer)].filter(|_| mappable);
        (free && self.trees[tree].names_root && !rng.one_in(4)).then_some(Receive {
            tree,
            label,
            vlans,
        })
    }
}
