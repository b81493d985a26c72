//! The table entries of one service.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use softpe_channel::{
    CircuitKey, Command, ETreeVlans, Entry, LabelAction, Member, MemberId, NextHop, Output,
    StormLimits, Tag, Untag, Vsi, VsiId,
};
use softpe_wire::mpls::StackEntry;
use softpe_wire::{Label, Tpid, control_word, ethernet};

use super::Model;
use super::binding::{
    Binding, Circuit, Feed, Hold, Hop, Name, Pseudowire, PwMode, Signaller, TreeReceive, TreeSend,
    Vpls,
};
use super::flood::TreeMember;
use super::key::Part;
use super::notice::{Condition, Fact, Subject};
use super::tables::Yield;
use super::usable::Down;

/// A service's bindings, each kind in the order of its keys.
pub(super) struct Service<'a> {
    pub model: &'a Model,
    pub id: VsiId,
    pub vpls: &'a Vpls,
    pub circuits: Vec<&'a Circuit>,
    pub pseudowires: Vec<&'a Pseudowire>,
    pub sends: Vec<&'a TreeSend>,
    pub feeds: Vec<&'a Feed>,
}

impl Model {
    pub(super) fn service<'a>(&'a self, name: &'a Name) -> Option<Service<'a>> {
        let (id, vpls) = (self.vsi_id(name)?, self.store.vpls(name)?);
        let (circuits, pseudowires, sends, feeds) = Default::default();
        let mut service = Service { model: self, id, vpls, circuits, pseudowires, sends, feeds };
        for part in self.store.parts(name, Part::Vpls) {
            match part {
                Binding::Circuit(ac) => service.circuits.push(ac),
                Binding::Pseudowire(pw) => service.pseudowires.push(pw),
                Binding::Send(send) => service.sends.push(send),
                Binding::Feed(feed) => service.feeds.push(feed),
                // They sort last, and may be thousands.
                Binding::Receive(_) => break,
                _ => {}
            }
        }
        Some(service)
    }
}

impl Pseudowire {
    pub fn hold(&self) -> Option<&Hold> {
        self.signal.as_ref()?.hold.as_ref()
    }

    /// The ASBR that the peer is beyond.
    pub fn via(&self) -> Option<Ipv4Addr> {
        self.signal.as_ref()?.via
    }

    /// Where its LSP ends.
    pub(super) fn far_end(&self) -> Ipv4Addr {
        self.via().unwrap_or(self.peer)
    }

    /// Whether it is known how to read the peer's frames.
    pub(super) fn receives(&self) -> Result<(), Down> {
        self.hold().filter(|hold| !hold.receives).map_or(Ok(()), |hold| Err(hold.into()))
    }

    /// The tag to put on and the one to take off (RFC 4448 section 4.4.1, RFC 7796 section 5.3).
    pub(super) fn tagging(&self, vpls: &Vpls) -> Result<(Option<Tag>, Untag), Down> {
        Ok(match self.mode {
            PwMode::Raw => (None, Untag::Nothing),
            PwMode::Tagged { vlan } => {
                let tag = vlan.map_or(Tag::Preserved, |vlan| Tag::Vlan(Tpid::Dot1Q, vlan));
                (Some(tag), Untag::AnyVlan)
            }
            PwMode::ETree { peer_vlans } => {
                let own = vpls.e_tree.ok_or_else(|| Down::NotETree(vpls.name.clone()))?;
                let peer = peer_vlans.unwrap_or(own);
                // A peer that maps too sends our VLANs. They are taken where that is unambiguous.
                let ids = |pair: ETreeVlans| [pair.root_vlan, pair.leaf_vlan];
                let overlap = ids(own).iter().any(|vlan| ids(peer).contains(vlan));
                // By BGP, a peer that has restarted with other VLANs sends before we have heard.
                let is_by_bgp = self.signal.as_ref().is_some_and(|it| it.by == Signaller::Bgp);
                let also = if overlap || is_by_bgp { peer } else { own };
                (Some(Tag::ETree(peer)), Untag::ETree(peer, also))
            }
        })
    }
}

impl Service<'_> {
    pub fn yielded(&self) -> Yield {
        let mut out = Yield::default();
        self.circuits.iter().for_each(|ac| self.circuit(ac, &mut out));
        self.pseudowires
            .iter()
            .for_each(|pw| self.pseudowire(pw, self.model.store.member(*pw), &mut out));
        let flood = self.flooding();
        for (id, tree) in flood.trees {
            out.entries.push(Command::Member(id, Some(self.tree_member(tree))));
        }
        for &feed in &self.feeds {
            let member = self.feed_member(feed.asbr, feed.label);
            out.entries.push(Command::Member(self.model.store.member(feed), Some(member)));
        }
        for (stream, (_, members)) in flood.streams {
            out.entries.push(Command::Stream(self.id, stream, Some(members)));
        }
        let (edge, broadcast, unknown_unicast) = (flood.edge, flood.broadcast, flood.unknown);
        let vsi = Vsi { policy: self.vpls.policy, edge, broadcast, unknown_unicast };
        out.entries.push(Command::Vsi(self.id, Some(vsi.into())));
        out.facts.extend(self.small_mtus());
        out
    }

    pub fn receives(&self) -> impl Iterator<Item = &TreeReceive> {
        let parts = self.model.store.parts(&self.vpls.name, Part::Receive("".into(), None));
        parts.filter_map(|part| if let Binding::Receive(from) = part { Some(from) } else { None })
    }

    pub fn circuit_keys(&self, ac: &Circuit) -> impl Iterator<Item = CircuitKey> + use<> {
        let port =
            self.model.port_id(&ac.interface).filter(|_| self.model.is_access(&ac.interface));
        let vlans = [ac.vlan].into_iter().chain(ac.leaf_vlan.map(Some));
        vlans.filter_map(move |vlan| Some(CircuitKey { port: port?, vlan }))
    }

    fn circuit(&self, ac: &Circuit, out: &mut Yield) {
        let (vsi, id, leaf) = (self.id, self.model.store.member(ac), ac.leaf);
        let output =
            self.model.usable_circuit(ac).map(|(port, mtu)| Output::Ethernet { port, mtu });
        let (tag, untag) = match (ac.vlan, ac.leaf_vlan) {
            (None, _) => (None, Untag::Nothing),
            (Some(vlan), None) => (Some(Tag::Vlan(ac.tpid, vlan)), Untag::AnyVlan),
            (Some(root_vlan), Some(leaf_vlan)) => {
                let vlans = ETreeVlans { root_vlan, leaf_vlan };
                (Some(Tag::ETree(vlans)), Untag::ETree(vlans, vlans))
            }
        };
        let member = Member {
            vsi,
            mesh: false,
            leaves_only: leaf,
            storm: ac.storm_control,
            tag,
            outputs: output.map_or(vec![], |output| vec![output]),
            multipath: false,
        };
        out.entries.push(Command::Member(id, Some(member)));
        let entry = Entry { vsi, member: id, flow_label: false, control_word: false, untag, leaf };
        let keys = self.circuit_keys(ac).filter(|_| !self.model.blocked.contains_key(&ac.vpls));
        out.entries.extend(keys.map(|key| Command::Circuit(key, Some(entry))));
    }

    pub fn pseudowire(&self, pw: &Pseudowire, id: MemberId, out: &mut Yield) {
        let vsi = self.id;
        let Pseudowire { flow_label, control_word, .. } = *pw;
        let usable = self.model.usable_pseudowire(self.vpls, pw);
        out.facts.push(Fact::state(Subject::Pseudowire(pw.vpls.clone(), pw.peer), &usable));
        let routed = self.model.route_label(pw.far_end());
        let outputs = usable.iter().flatten().map(|&(hop, path)| {
            let labels = path.pushed().into_iter().chain(routed).chain(pw.out_label).collect();
            Output::Mpls { hop, labels, flow_label: flow_label.send, control_word }
        });
        // It is kept, and a list that grows has room for four.
        let mut kept = Vec::with_capacity(usable.as_ref().map_or(0, Vec::len));
        kept.extend(outputs);
        let tagging = pw.tagging(self.vpls).ok();
        let member = Member {
            vsi,
            mesh: !pw.spoke,
            leaves_only: pw.peer_leaf_only,
            storm: StormLimits::default(),
            tag: tagging.and_then(|(tag, _)| tag),
            outputs: kept,
            multipath: true,
        };
        out.entries.push(Command::Member(id, Some(member)));
        if let (Some((_, untag)), Some(label), Ok(())) = (tagging, pw.in_label, pw.receives()) {
            let flow_label = flow_label.receive;
            let entry = Entry { vsi, member: id, flow_label, control_word, untag, leaf: false };
            for label in pw.signal.iter().filter_map(|signal| signal.former_label).chain([label]) {
                out.entries.push(Command::Label(label, Some(LabelAction::Enter(entry))));
                // A peer beyond a border has been given this label, and no other of the service's.
                let paths = self.model.lsp(pw.far_end()).iter();
                out.entries.extend(paths.filter_map(|hop| self.model.grant(&hop.interface, label)));
            }
        }
    }

    pub fn tree_member(&self, tree: TreeMember) -> Member {
        let TreeMember { label, control_word, branches, leaves_only } = tree;
        let output = |(hop, outer): (NextHop, Label)| {
            let labels = [outer].into_iter().chain(label).collect();
            Output::Mpls { hop, labels, flow_label: false, control_word }
        };
        Member {
            vsi: self.id,
            mesh: true,
            leaves_only: leaves_only == Some(true),
            storm: StormLimits::default(),
            tag: self.vpls.e_tree.map(Tag::ETree),
            outputs: branches.into_iter().flatten().map(output).collect(),
            multipath: false,
        }
    }

    /// The core MTU for the service's longest frame without customer tags.
    fn mtu_needed(&self, labels: usize, control_word: bool, tag: bool) -> u32 {
        let overhead = labels * StackEntry::LEN
            + usize::from(control_word) * control_word::LEN
            + usize::from(tag) * ethernet::TAG_LEN;
        u32::from(self.vpls.policy.mtu) + (ethernet::HEADER_LEN + overhead) as u32
    }

    pub fn pseudowire_mtu(&self, pw: &Pseudowire, lsp: &Hop) -> u32 {
        let transport = lsp.pushed().into_iter().chain(self.model.route_label(pw.far_end()));
        let labels = transport.count() + 1 + usize::from(pw.flow_label.send);
        self.mtu_needed(labels, pw.control_word, pw.mode != PwMode::Raw)
    }

    /// One fact for each interface that is too small, with the most that is needed there.
    fn small_mtus(&self) -> Vec<Fact> {
        let mut needs = BTreeMap::<&Name, u32>::new();
        let mut need = |interface, mtu: u32| {
            needs.entry(interface).and_modify(|most| *most = mtu.max(*most)).or_insert(mtu);
        };
        for pw in &self.pseudowires {
            for lsp in self.model.lsp(pw.far_end()) {
                need(&lsp.interface, self.pseudowire_mtu(pw, lsp));
            }
        }
        for send in &self.sends {
            let Ok(tree) = self.model.rooted_tree(send) else { continue };
            let labels = 1 + usize::from(send.label.is_some());
            let mtu = self.mtu_needed(labels, tree.control_word, self.vpls.e_tree.is_some());
            tree.branches.iter().for_each(|branch| need(&branch.interface, mtu));
        }
        let small = needs.into_iter().filter_map(|(interface, needed)| {
            let mtu = self.model.links.get(interface)?.mtu;
            let condition = Condition::SmallMtu { interface: interface.clone(), mtu, needed };
            (mtu < needed).then(|| Fact(Subject::Vpls(self.vpls.name.clone()), condition))
        });
        small.collect()
    }
}
