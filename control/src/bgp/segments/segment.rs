//! One stitch: the frames that arrive in one way, and all who are to get them.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::Ipv4Addr;

use softpe_wire::Label;
use softpe_wire::bgp::{McastVplsKey, Pmsi, SPmsi};

use super::budget::Shortage;
use super::election::Course;
use super::{Installed, Shared, SiteKey};
use crate::config::SignalledTree;
use crate::model::Key;
use crate::model::binding::{Binding, Inlet, Leg, Name, Replica, Signal, Stitch};
use crate::node::Context;
use crate::node::tunnels::{self, TunnelId};

/// For one router. An ASBR of another make may give a label for each stream that shares a tunnel.
const MAX_COPIES: usize = 8;

/// Frames that cannot be told apart without a look inside. Their routes share a segment, or a router
/// that wants two of the streams would get each twice.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lane {
    Inclusive,
    /// An upstream-assigned label, on any of its root's tunnels.
    Context(Label),
    Tunnel(Name),
    /// A lane of the ASBR before this one.
    Marked(u32),
    Alone(SPmsi),
}

/// What one router downstream asks of a segment.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Wish {
    pub from: Ipv4Addr,
    /// It joins our tunnel.
    pub joins: bool,
    /// What it gets unless that reaches it.
    pub copy: Option<Replica>,
}

pub(super) struct Segment {
    /// Ours for the router before us, and on a shared tunnel. It numbers a tunnel of its own too.
    pub label: Label,
    pub inlet: Option<Inlet>,
    pub is_installed: bool,
    pub routes: BTreeSet<McastVplsKey>,
    /// How many of its routes have each.
    wishes: BTreeMap<Wish, usize>,
    tunnel: Option<Tunnel>,
    leaves: BTreeSet<Ipv4Addr>,
}

/// One that starts here.
struct Tunnel {
    root: tunnels::Root,
    is_shared: bool,
}

#[derive(Default)]
pub(super) struct Tunnels {
    /// The number of each tree's aggregate tunnel.
    aggregates: BTreeMap<(Name, Signal), Label>,
    riders: BTreeMap<TunnelId, BTreeSet<(SiteKey, Lane)>>,
}

impl Tunnels {
    /// The segments that must know whom a tunnel reaches.
    pub fn riders(&self, id: &TunnelId) -> impl Iterator<Item = &(SiteKey, Lane)> + use<'_> {
        self.riders.get(id).filter(|_| id.signal() == Signal::RsvpTe).into_iter().flatten()
    }
}

impl Segment {
    pub fn open(
        cx: &mut Context,
        shared: &mut Shared,
        (site, course): (SiteKey, &Course),
        lane: &Lane,
        inlet: Option<Inlet>,
    ) -> Result<Self, Shortage> {
        let label = shared.budget.take(cx, site, course, 1)?;
        let tunnel = Tunnel::open(cx, &mut shared.tunnels, course, (site, lane), label);
        let tunnel = tunnel.inspect_err(|why| {
            shared.budget.give(cx, course, label, 1);
            shared.budget.wait(site, *why);
        })?;
        cx.advertise_over(label, course.entry.iter().map(|border| border.interface.clone()));
        shared.installing.push(cx, (site, Installed::Segment(lane.clone(), label)));
        let (routes, wishes, leaves) = Default::default();
        Ok(Self { label, inlet, is_installed: false, routes, wishes, tunnel, leaves })
    }

    pub fn close(
        mut self,
        cx: &mut Context,
        shared: &mut Shared,
        (site, course): (SiteKey, &Course),
        lane: Lane,
    ) {
        self.name_leaves(cx, BTreeSet::new());
        if let Some(tunnel) = self.tunnel {
            tunnel.close(cx, &mut shared.tunnels, (site, lane));
        }
        cx.model.remove(&Key::Stitch(self.label));
        shared.budget.give(cx, course, self.label, 1);
    }

    /// What its routes tell this AS, if it has a tunnel there.
    pub fn pmsi(&self) -> Option<Pmsi> {
        let Tunnel { root, is_shared } = self.tunnel.as_ref()?;
        Some(Pmsi::new(root.id.pmsi(), is_shared.then_some(self.label)))
    }

    /// Takes one route's wishes in place of its former ones.
    pub fn change(&mut self, old: &[Wish], new: &[Wish]) {
        new.iter().for_each(|wish| *self.wishes.entry(*wish).or_default() += 1);
        for wish in old {
            match self.wishes.get_mut(wish) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = self.wishes.remove(wish),
            }
        }
    }

    pub fn program(&mut self, cx: &mut Context) {
        let joining = self.wishes.keys().filter(|wish| wish.joins);
        self.name_leaves(cx, joining.map(|wish| wish.from).collect());
        let tunnel = self.tunnel.as_ref();
        let tree =
            tunnel.map(|it| Leg::Tree(it.root.name.clone(), it.is_shared.then_some(self.label)));
        let is_reached = |router| {
            self.leaves.contains(&router)
                && tunnel.is_some_and(|it| cx.tunnels.reaches(&it.root.id, router))
        };
        let unreached = self.wishes.keys().filter(|wish| !is_reached(wish.from));
        let copies = Vec::from_iter(BTreeSet::from_iter(unreached.filter_map(|wish| wish.copy)));
        let copies = copies.chunk_by(|a, b| a.to == b.to).flat_map(|it| it.iter().take(MAX_COPIES));
        let legs = tree.into_iter().chain(copies.copied().map(Leg::Replica)).collect();
        let stitch = Stitch { label: self.label, tree: self.inlet.clone(), legs };
        // It takes no id, so it cannot find the model full.
        _ = cx.model.insert(Binding::Stitch(stitch));
    }

    fn name_leaves(&mut self, cx: &mut Context, new: BTreeSet<Ipv4Addr>) {
        let Some(Tunnel { root, .. }) = &self.tunnel else { return };
        let old = mem::replace(&mut self.leaves, new);
        self.leaves.difference(&old).for_each(|leaf| cx.tunnels.add_leaf(&root.id, *leaf));
        old.difference(&self.leaves).for_each(|leaf| cx.tunnels.remove_leaf(&root.id, *leaf));
    }
}

impl Tunnel {
    /// Only the ASBR that brings a tree into an AS has a tunnel for it.
    fn open(
        cx: &mut Context,
        all: &mut Tunnels,
        course: &Course,
        (site, lane): (SiteKey, &Lane),
        label: Label,
    ) -> Result<Option<Self>, Shortage> {
        let Some(border) = &course.entry else { return Ok(None) };
        let Some((tree, signal)) = border.stitching.tree.clone().zip(border.signal) else {
            return Ok(None);
        };
        let is_shared = border.stitching.aggregate && *lane == Lane::Inclusive;
        let number = match all.aggregates.entry((tree.clone(), signal)) {
            _ if !is_shared => label,
            Entry::Occupied(number) => *number.get(),
            Entry::Vacant(number) => *number.insert(cx.labels.allocate(cx.now)?),
        };
        let id = TunnelId::new(signal, cx.router_id, number.get());
        all.riders.entry(id.clone()).or_default().insert((site, lane.clone()));
        let name = SignalledTree::labelled_name(&tree, number.get());
        let root = tunnels::Root { id, name, tree, control_word: false };
        cx.tunnels.root(root.clone());
        Ok(Some(Self { root, is_shared }))
    }

    fn close(self, cx: &mut Context, all: &mut Tunnels, rider: (SiteKey, Lane)) {
        let tunnels::Root { id, tree, .. } = self.root;
        cx.tunnels.unroot(&id);
        if all.riders.get_mut(&id).is_some_and(|riders| riders.remove(&rider) && riders.is_empty())
        {
            all.riders.remove(&id);
            if self.is_shared {
                all.aggregates
                    .remove(&(tree, id.signal()))
                    .inspect(|it| cx.labels.free(*it, cx.now));
            }
        }
    }
}
