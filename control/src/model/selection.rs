//! Streams that a protocol takes off their service's flood list (RFC 7117 section 8).
//!
//! Each is a unit of its own, and so is each member that carries some. A change to one stream, or
//! to a tree's branches, therefore computes neither the service nor its other streams.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::Ipv4Addr;

use hashbrown::HashMap;
use softpe_channel::{Command, MemberId, Stream, VsiId};
use softpe_wire::Label;

use super::binding::{Name, Pseudowire, Scope, TreeSend};
use super::flood::TreeMember;
use super::graph::Unit;
use super::key::MemberKey;
use super::tables::Yield;
use super::{Full, Model};

/// How a stream crosses the core. The default is by every mesh pseudowire.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Selection {
    /// With its upstream-assigned label.
    pub tree: Option<(Name, Option<Label>)>,
    /// The peers that get it on the tree, or by pseudowire while that is down. Sorted.
    pub on_tree: Vec<Ipv4Addr>,
    /// Those that get a copy of their own, under a label if it is not the pseudowire's. Sorted.
    pub replicated: Vec<(Ipv4Addr, Option<Label>)>,
    /// The ASBRs that want it. Once one of them gets it, no peer beyond an ASBR gets a copy.
    pub asbrs: Vec<(Ipv4Addr, Passage)>,
    /// Tracked peers that are in neither list get nothing.
    pub is_pruned: bool,
}

/// How a stream gets to an ASBR in option (b).
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Passage {
    Tree,
    /// A copy under its label.
    Feed(Label),
    /// It cannot, so the peers beyond need their own copies.
    Closed,
}

/// A member that selections have in common.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Carrier {
    Tree(Name, Option<Label>),
    /// A pseudowire with another label.
    Replica(Ipv4Addr, Label),
    Feed(Ipv4Addr, Label),
}

/// Of one service.
#[derive(Default)]
pub(super) struct Selections {
    streams: BTreeMap<Stream, Selection>,
    /// The peers that say which streams they want.
    tracked: BTreeSet<Ipv4Addr>,
    /// Peers that came after the selections were made. They may have joined a tree by themselves.
    unseen: BTreeSet<Ipv4Addr>,
    /// The streams that each tree has a leaf for.
    watched: HashMap<Name, BTreeSet<Stream>>,
    /// These two are as of the last commit.
    mesh: Option<Mesh>,
    trees_up: BTreeSet<Carrier>,
}

#[derive(PartialEq)]
struct Mesh {
    vsi: VsiId,
    /// Each with its pseudowire, and whether it is tracked.
    peers: Vec<(Ipv4Addr, MemberId, bool)>,
    /// The pseudowires of the other peers, which are beyond ASBRs, and whether any ASBR is tracked.
    abroad: (Vec<MemberId>, bool),
}

impl Selection {
    fn carriers(&self) -> impl Iterator<Item = Carrier> {
        let replica = |&(peer, label): &(_, Option<_>)| Some(Carrier::Replica(peer, label?));
        self.on().into_iter().chain(self.replicated.iter().filter_map(replica)).chain(self.feeds())
    }

    fn feeds(&self) -> impl Iterator<Item = Carrier> {
        self.asbrs.iter().filter_map(|&(asbr, passage)| match passage {
            Passage::Feed(label) => Some(Carrier::Feed(asbr, label)),
            _ => None,
        })
    }

    fn has_asbr_on_tree(&self) -> bool {
        self.asbrs.iter().any(|(_, passage)| *passage == Passage::Tree)
    }

    fn on(&self) -> Option<Carrier> {
        self.tree.clone().map(|(tree, label)| Carrier::Tree(tree, label))
    }

    fn watched(&self) -> Option<&Name> {
        let has_leaf = !self.on_tree.is_empty() || self.has_asbr_on_tree();
        self.tree.as_ref().filter(|_| has_leaf).map(|(tree, _)| tree)
    }
}

/// For protocols.
impl Model {
    /// `None` puts the stream back. No static `send` of the service may name it. Nothing changes
    /// on an error.
    pub fn select(
        &mut self,
        vpls: &Name,
        stream: Stream,
        new: Option<Selection>,
    ) -> Result<(), Full> {
        if self.selection(vpls, stream) == new.as_ref() {
            return Ok(());
        }
        let carriers = Vec::from_iter(new.iter().flat_map(Selection::carriers));
        let keys = carriers.iter().map(|carrier| MemberKey::carrier(vpls, carrier));
        self.store.member_ids.check_room(keys)?;
        carriers.into_iter().for_each(|carrier| self.hold_carrier(vpls, carrier, true));

        let service = self.selections_mut(vpls);
        let old = service.streams.remove(&stream);
        if let Some(tree) = old.as_ref().and_then(Selection::watched)
            && let Some(streams) = service.watched.get_mut(tree)
            && streams.remove(&stream)
            && streams.is_empty()
        {
            service.watched.remove(tree);
        }
        if let Some(tree) = new.as_ref().and_then(Selection::watched) {
            service.watched.entry(tree.clone()).or_default().insert(stream);
        }
        service.streams.extend(new.map(|new| (stream, new)));
        if service.streams.is_empty() {
            self.store.graph.touch(Unit::Mesh(vpls.clone()));
        }
        for carrier in old.iter().flat_map(Selection::carriers) {
            self.hold_carrier(vpls, carrier, false);
        }
        self.store.graph.touch(unit(vpls, stream));
        Ok(())
    }

    /// Says whether a peer tells which streams it wants. One that does not gets them all.
    pub fn set_tracked(&mut self, vpls: &Name, peer: Ipv4Addr, is_tracked: bool) {
        let tracked = &mut self.selections_mut(vpls).tracked;
        if if is_tracked { tracked.insert(peer) } else { tracked.remove(&peer) } {
            self.store.graph.touch(Unit::Mesh(vpls.clone()));
        }
    }

    /// Says that the service's selections allow for every peer that it has now.
    pub fn set_peers_seen(&mut self, vpls: &Name) {
        if let Some(service) = self.selections.get_mut(vpls)
            && !mem::take(&mut service.unseen).is_empty()
        {
            service.streams.keys().for_each(|stream| self.store.graph.touch(unit(vpls, *stream)));
        }
    }

    pub fn selection(&self, vpls: &str, stream: Stream) -> Option<&Selection> {
        self.selections.get(vpls)?.streams.get(&stream)
    }

    /// Sorted by peer.
    pub fn mesh_pseudowires<'a>(&'a self, vpls: &'a Name) -> Vec<&'a Pseudowire> {
        let all = self.service(vpls).into_iter().flat_map(|service| service.pseudowires);
        all.filter(|pw| !pw.spoke).collect()
    }

    fn selections_mut(&mut self, vpls: &Name) -> &mut Selections {
        self.selections.entry(vpls.clone()).or_insert_with(|| {
            self.store.graph.touch(Unit::Mesh(vpls.clone()));
            Selections::default()
        })
    }

    fn hold_carrier(&mut self, vpls: &Name, carrier: Carrier, is_held: bool) {
        let key = Some(MemberKey::carrier(vpls, &carrier));
        let way = match &carrier {
            Carrier::Tree(tree, _) => Unit::Tree(tree.clone()),
            Carrier::Replica(peer, _) | Carrier::Feed(peer, _) => Unit::Lsp(*peer),
        };
        let unit = Unit::Carrier((vpls.clone(), carrier).into());
        let edges = [way, Unit::Mesh(vpls.clone())].map(|input| (input, unit.clone()));
        if is_held {
            self.store.member_ids.hold(key);
            self.store.graph.connect(edges);
        } else {
            self.store.member_ids.release(key);
            self.store.graph.disconnect(edges);
        }
        self.store.graph.touch(unit);
    }
}

/// For a commit, in this order.
impl Model {
    /// Marks the service's streams if their pseudowires are others now.
    pub(super) fn follow_mesh(&mut self, vpls: &Name) {
        let Some(service) = self.selections.get(vpls) else { return };
        if service.streams.is_empty() && service.tracked.is_empty() {
            self.selections.remove(vpls);
            return;
        }
        let peer =
            |pw: &Pseudowire| (pw.peer, self.store.member(pw), service.tracked.contains(&pw.peer));
        let (abroad, near): (Vec<_>, Vec<_>) =
            self.mesh_pseudowires(vpls).into_iter().partition(|pw| pw.via().is_some());
        let peers = Vec::from_iter(near.into_iter().map(peer));
        let has_asbr = service.tracked.len() > peers.iter().filter(|(.., it)| *it).count();
        let abroad = Vec::from_iter(abroad.into_iter().map(|pw| self.store.member(pw)));
        let mesh = self.vsi_id(vpls).map(|vsi| Mesh { vsi, peers, abroad: (abroad, has_asbr) });
        let Some(service) = self.selections.get_mut(vpls) else { return };
        if let Some((old, new)) = service.mesh.as_ref().zip(mesh.as_ref()) {
            let is_new = |peer: &_| old.peers.binary_search_by_key(peer, |it| it.0).is_err();
            service.unseen.extend(new.peers.iter().map(|it| it.0).filter(is_new));
        }
        if mem::replace(&mut service.mesh, mesh) != service.mesh {
            service.streams.keys().for_each(|stream| self.store.graph.touch(unit(vpls, *stream)));
        }
    }

    /// Also marks the streams that change between a tree and pseudowires.
    pub(super) fn carrier_yield(&mut self, vpls: &Name, carrier: &Carrier) -> Option<Yield> {
        let yielded = self.carrier_member(vpls, carrier);
        if let Carrier::Tree(tree, _) = carrier
            && let Some(Selections { trees_up, watched, .. }) = self.selections.get_mut(vpls)
        {
            let is_up = yielded.as_ref().is_some_and(|(_, is_up)| *is_up);
            if if is_up { trees_up.insert(carrier.clone()) } else { trees_up.remove(carrier) } {
                let streams = watched.get(tree).into_iter().flatten();
                streams.for_each(|stream| self.store.graph.touch(unit(vpls, *stream)));
            }
        }
        yielded.map(|(entry, _)| Yield { entries: vec![entry], facts: Vec::new() })
    }

    pub(super) fn stream_yield(&self, vpls: &Name, stream: Stream) -> Option<Yield> {
        let (vsi, members) = (self.vsi_id(vpls)?, self.selected(vpls, stream)?);
        Some(Yield { entries: vec![Command::Stream(vsi, stream, Some(members))], facts: vec![] })
    }

    /// The members that a stream goes to, if it is selected.
    pub(super) fn selected(&self, vpls: &Name, stream: Stream) -> Option<Vec<MemberId>> {
        let service = self.selections.get(vpls)?;
        let (selection, mesh) = (service.streams.get(&stream)?, service.mesh.as_ref()?);
        let id = |carrier: Carrier| self.store.member_ids.get(&MemberKey::carrier(vpls, &carrier));
        let tree = selection.on().filter(|it| service.trees_up.contains(it));
        let tree = tree.filter(|_| selection.watched().is_some()).and_then(id);
        let copy = |&(peer, pseudowire, is_tracked): &(Ipv4Addr, MemberId, bool)| {
            let asked = selection.replicated.binary_search_by_key(&peer, |(peer, _)| *peer);
            match asked.map(|at| selection.replicated[at].1) {
                Ok(Some(label)) => id(Carrier::Replica(peer, label)),
                Ok(None) => Some(pseudowire),
                _ if tree.is_some() && service.unseen.contains(&peer) => None,
                _ if selection.on_tree.binary_search(&peer).is_ok() => {
                    tree.is_none().then_some(pseudowire)
                }
                _ => (!is_tracked || !selection.is_pruned).then_some(pseudowire),
            }
        };
        let (abroad, is_tracked) = &mesh.abroad;
        let is_fed =
            selection.feeds().next().is_some() || tree.is_some() && selection.has_asbr_on_tree();
        let is_unwanted = *is_tracked && selection.is_pruned && selection.asbrs.is_empty();
        let abroad = abroad.iter().copied().filter(|_| !is_fed && !is_unwanted);
        let copies = mesh.peers.iter().filter_map(copy).chain(selection.feeds().filter_map(id));
        Some(tree.into_iter().chain(copies).chain(abroad).collect())
    }

    /// Whether a selected stream goes on the pseudowire to a peer.
    pub fn is_copied_to(&self, vpls: &Name, stream: Stream, peer: Ipv4Addr) -> bool {
        let both = self.selected(vpls, stream).zip(self.store.pseudowire(vpls, peer));
        both.is_some_and(|(members, pw)| members.contains(&self.store.member(pw)))
    }

    /// The member's entry, and whether it is a tree that can be used.
    fn carrier_member(&self, vpls: &Name, carrier: &Carrier) -> Option<(Command, bool)> {
        let id = self.store.member_ids.get(&MemberKey::carrier(vpls, carrier))?;
        let service = self.service(vpls)?;
        match *carrier {
            Carrier::Tree(ref tree, label) => {
                let mut peers = service.pseudowires.iter().filter(|pw| !pw.spoke);
                let leaves_only = Some(peers.all(|pw| pw.peer_leaf_only));
                let tree = service.tree(&send(vpls, Stream::ALL, tree, label));
                let is_up = tree.branches.is_ok();
                let member = service.tree_member(TreeMember { leaves_only, ..tree });
                Some((Command::Member(id, Some(member)), is_up))
            }
            Carrier::Feed(asbr, label) => {
                Some((Command::Member(id, Some(service.feed_member(asbr, label))), false))
            }
            Carrier::Replica(peer, label) => {
                let pw = self.store.pseudowire(vpls, peer)?.clone();
                let pw = Pseudowire { in_label: None, out_label: Some(label), ..pw };
                let mut out = Yield::default();
                service.pseudowire(&pw, id, &mut out);
                Some((out.entries.pop()?, false))
            }
        }
    }
}

/// For the views.
impl Model {
    /// A service's selections that have a tree, as the static `send` of each would be.
    pub(super) fn selective_sends(&self, vpls: &Name) -> impl Iterator<Item = TreeSend> {
        let streams = self.selections.get(vpls).into_iter().flat_map(|it| &it.streams);
        streams.filter_map(|(stream, selection)| {
            let (tree, label) = selection.tree.as_ref()?;
            Some(send(vpls, *stream, tree, *label))
        })
    }

    pub(super) fn carriers(&self, vpls: &Name) -> BTreeSet<MemberId> {
        let all = self.selections.get(vpls).into_iter().flat_map(|it| it.streams.values());
        let id = |carrier| self.store.member(MemberKey::carrier(vpls, &carrier));
        all.flat_map(Selection::carriers).map(id).collect()
    }
}

fn send(vpls: &Name, stream: Stream, tree: &Name, label: Option<Label>) -> TreeSend {
    let (vpls, tree) = (vpls.clone(), tree.clone());
    TreeSend { vpls, tree, label, scope: Scope::Selective(stream), hold: None }
}

/// (*,*) is the service's own flood list.
fn unit(vpls: &Name, stream: Stream) -> Unit {
    match stream {
        Stream::ALL => Unit::Service(vpls.clone()),
        _ => Unit::Stream((vpls.clone(), stream).into()),
    }
}
