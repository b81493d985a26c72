//! Who gets a service's flooded frames, and by which tree or pseudowire (RFC 7117 section 12).

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use softpe_channel::{MemberId, NextHop, Stream};
use softpe_wire::Label;

use super::binding::{Name, Pseudowire, PwMode, Scope, TreeSend, UnknownUnicast};
use super::service::Service;
use super::usable::Down;

#[derive(Default)]
pub(super) struct Flooding {
    pub edge: Vec<MemberId>,
    pub broadcast: Vec<MemberId>,
    pub unknown: Vec<MemberId>,
    /// The tree and the members of each stream but (*,*).
    pub streams: BTreeMap<Stream, (Name, Vec<MemberId>)>,
    pub trees: BTreeMap<MemberId, TreeMember>,
    /// For each of the service's sends, whether it can be used.
    pub sends: Vec<Result<(), Down>>,
}

pub(super) struct TreeMember {
    pub label: Option<Label>,
    pub control_word: bool,
    pub branches: Result<Vec<(NextHop, Label)>, Down>,
    /// `None` while it is for nobody.
    pub leaves_only: Option<bool>,
}

impl Service<'_> {
    pub fn flooding(&self) -> Flooding {
        let store = &self.model.store;
        let (spokes, mesh): (Vec<&Pseudowire>, _) = self.pseudowires.iter().partition(|p| p.spoke);
        let ids = |pws: &[&Pseudowire]| pws.iter().map(|pw| store.member(*pw)).collect::<Vec<_>>();
        let (plain, capable): (Vec<_>, Vec<_>) = mesh.iter().partition(|pw| self.is_plain(pw));
        // A selective tree is for every mesh peer that can take it.
        let selective = match (&capable[..], &plain[..]) {
            ([], []) => Some(false),
            _ => leaves_only(capable.iter().map(|pw: &&Pseudowire| pw.peer_leaf_only)),
        };
        let plain = ids(&plain);

        let mut flood = Flooding::default();
        let mut covered: BTreeSet<Ipv4Addr> = spokes.iter().map(|pw| pw.peer).collect();
        for send in &self.sends {
            let id = store.member(*send);
            let tree = flood.trees.entry(id).or_insert_with(|| self.tree(send));
            let served = self.served(send);
            let leaves = match send.scope {
                Scope::Inclusive(_) => leaves_only(served.iter().map(|(_, leaves)| *leaves)),
                Scope::Selective(_) => selective,
            };
            tree.leaves_only = leaves_only(tree.leaves_only.into_iter().chain(leaves));
            let twice = served.iter().find(|(peer, _)| covered.contains(peer));
            let taken = send.stream().and_then(|stream| flood.streams.get(&stream));
            let usable = match (&tree.branches, leaves, twice, taken) {
                (Err(why), ..) => Err(why.clone()),
                (_, None, ..) => Err(Down::ServesNobody(send.tree.clone())),
                (_, _, Some((peer, _)), _) => Err(Down::CoveredTwice(*peer)),
                (.., Some((other, _))) => Err(Down::StreamTaken(other.clone())),
                _ => {
                    let unconfirmed = self.model.unconfirmed(send).map(Down::Unconfirmed);
                    send.hold.clone().map(Down::Unbuilt).or(unconfirmed).map_or(Ok(()), Err)
                }
            };
            match (&usable, send.stream()) {
                (Err(_), _) => {}
                (Ok(()), None) => {
                    covered.extend(served.iter().map(|(peer, _)| peer));
                    flood.broadcast.push(id);
                }
                (Ok(()), Some(stream)) => {
                    flood.streams.insert(stream, (send.tree.clone(), [&[id], &plain[..]].concat()));
                }
            }
            flood.sends.push(usable);
        }

        for feed in self.feeds.iter().filter(|feed| self.model.reaches(feed.asbr)) {
            covered.extend(mesh.iter().filter(|pw| pw.via().is_some()).map(|pw| pw.peer));
            flood.broadcast.push(store.member(*feed));
        }
        let uncovered = mesh.iter().filter(|pw| !covered.contains(&pw.peer));
        flood.broadcast.extend(uncovered.map(|pw| store.member(*pw)));
        if let Some((_, members)) = flood.streams.remove(&Stream::ALL) {
            flood.broadcast = members;
        }
        if let Some(members) = self.model.selected(&self.vpls.name, Stream::ALL) {
            flood.broadcast = members;
        }
        flood.unknown = match self.vpls.unknown_unicast {
            UnknownUnicast::Tree => flood.broadcast.clone(),
            UnknownUnicast::Pw => ids(&mesh),
        };
        flood.edge = self.circuits.iter().map(|ac| store.member(*ac)).chain(ids(&spokes)).collect();
        flood
    }

    /// Compatible mode. A tree would bring this peer the E-Tree's tag, which it cannot take off.
    pub fn is_plain(&self, pw: &Pseudowire) -> bool {
        self.vpls.e_tree.is_some() && !matches!(pw.mode, PwMode::ETree { .. })
    }

    /// The peers that an inclusive tree stands in for, and whether each has only leaves.
    fn served(&self, send: &TreeSend) -> Vec<(Ipv4Addr, bool)> {
        let Scope::Inclusive(peers) = &send.scope else { return Vec::new() };
        let serve = |&peer| match self.pseudowires.binary_search_by_key(&peer, |pw| pw.peer) {
            Ok(at) if self.is_plain(self.pseudowires[at]) => None,
            // A PE whose pseudowires are all held, as at a site that another serves, sends nothing.
            Ok(at) if self.pseudowires[at].receives().is_err() => None,
            Ok(at) => Some((peer, self.pseudowires[at].peer_leaf_only)),
            Err(_) => Some((peer, false)),
        };
        peers.iter().filter_map(serve).collect()
    }

    pub fn tree(&self, send: &TreeSend) -> TreeMember {
        let tree = self.model.rooted_tree(send);
        TreeMember {
            label: send.label,
            control_word: tree.as_ref().is_ok_and(|tree| tree.control_word),
            branches: tree.and_then(|tree| self.model.usable_tree(tree)),
            leaves_only: None,
        }
    }
}

/// Whether all of some peers have only leaves, or `None` if there are none.
fn leaves_only(peers: impl Iterator<Item = bool>) -> Option<bool> {
    peers.reduce(|all, this| all && this)
}
