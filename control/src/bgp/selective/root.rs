//! The streams that one service announces, and their switchover (RFC 7117 sections 8.1 and 8.2).
//!
//! A stream has one entry in the dataplane, so no frame goes two ways. It moves to a tunnel only
//! after its leaves have had time to join, and they are told to leave only after it has moved back.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use softpe_channel::Stream;
use softpe_wire::bgp::{Attributes, ETree, ExtendedCommunity, Pmsi, SPmsi, Tunnel};
use tracing::warn;

use super::lanes::{Lane, Lanes, Way, Ways};
use super::members::{Members, Request};
use super::{Shared, Terms, s_pmsi};
use crate::bgp::rib::Rib;
use crate::model::binding::Signal;
use crate::model::{Passage, Selection};
use crate::node::{Context, Timers};

/// For the last frames on a tunnel to arrive, which a withdrawal might overtake.
const DRAIN: Duration = Duration::from_millis(200);
/// For RSVP-TE to reach a new leaf, before that gets a copy by pseudowire. The change from the copy
/// to the tunnel costs it some frames, which is worse than a later start.
const GRAFT: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Root {
    pub flows: BTreeMap<Stream, Flow>,
    pub members: Members,
    /// Each with the PEs whose answers are to be read.
    stale: BTreeMap<Stream, BTreeSet<Ipv4Addr>>,
    timers: Timers<Stream>,
    /// The new leaves that a stream's tunnel has yet to reach.
    grafts: Timers<(Stream, Ipv4Addr)>,
    /// Some stream is (S,*).
    has_any_group: bool,
    is_short_of_labels: bool,
}

#[derive(Default)]
pub(super) struct Flow {
    wish: Option<Wish>,
    pub stage: Stage,
    /// It has one from `Joining` to `Draining`.
    pub lane: Option<Lane>,
    /// When it last began `Sending`.
    since: Option<Instant>,
    pub leaves: BTreeMap<Ipv4Addr, Request>,
    /// Those that the tunnel has been given, sorted.
    named: Vec<Ipv4Addr>,
    /// Its route says what it should, and every member's answer has been read as it now counts.
    is_current: bool,
}

#[derive(Clone)]
pub(super) enum Wish {
    /// To know who wants it.
    Track,
    Carry(Way),
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Stage {
    #[default]
    Idle,
    Joining,
    Sending,
    /// The dataplane has yet to take it off the tunnel.
    Returning,
    Draining,
    /// Its tunnel is withdrawn, and its leaves are given time to join that of a wildcard.
    Rejoining,
}

impl Root {
    /// Leaves no wish but those of the configuration.
    pub fn configure(&mut self, terms: &Terms, ways: &Ways) {
        for stream in Vec::from_iter(self.flows.keys().copied()) {
            self.wish(stream, None);
        }
        self.flows.values_mut().for_each(|flow| flow.is_current = false);
        if terms.config.sends() {
            self.wish(Stream::ALL, Some(Wish::Track));
        }
        for (stream, tree) in &terms.config.streams {
            self.wish(*stream, ways.named(terms, tree, *stream).map(Wish::Carry));
        }
        // One that is on its way back still counts.
        self.has_any_group = self.flows.keys().any(|it| it.source.is_some() && it.group.is_none());
    }

    pub fn wish(&mut self, stream: Stream, wish: Option<Wish>) {
        self.flows.entry(stream).or_default().wish = wish;
        self.outdate(stream);
    }

    pub fn outdate(&mut self, stream: Stream) {
        self.stale.entry(stream).or_default();
    }

    /// Ends everything at once.
    pub fn close(&mut self, cx: &mut Context, rib: &mut Rib, shared: &mut Shared, terms: &Terms) {
        for (stream, mut flow) in mem::take(&mut self.flows) {
            flow.release(cx, &mut shared.lanes, terms, stream);
            self.end(cx, rib, terms, stream, flow);
        }
    }

    pub fn handle_answer(&mut self, stream: Stream, leaf: IpAddr) {
        if let (IpAddr::V4(pe), true) = (leaf, self.flows.contains_key(&stream)) {
            self.stale.entry(stream).or_default().insert(pe);
        }
    }

    /// Says whether it was short of labels.
    pub fn handle_labels_free(&mut self) -> bool {
        let was_short = mem::take(&mut self.is_short_of_labels);
        if was_short {
            self.outdate_all(&[]);
        }
        was_short
    }

    /// The dataplane no longer sends the stream on its tunnel.
    pub fn handle_returned(&mut self, cx: &Context, stream: Stream) {
        if let Some(flow) = self.flows.get_mut(&stream) {
            flow.stage = Stage::Draining;
            self.timers.set(stream, cx.now + DRAIN);
        }
    }

    pub fn follow_pseudowires(&mut self, cx: &mut Context, terms: &Terms) {
        if !self.flows.is_empty() {
            cx.model.set_peers_seen(&terms.name);
            let changed = self.members.follow_pseudowires(cx, terms);
            if !changed.is_empty() {
                self.outdate_all(&changed);
            }
        }
    }

    pub fn advance(&mut self, cx: &mut Context, rib: &mut Rib, shared: &mut Shared, terms: &Terms) {
        let due = BTreeSet::from_iter(std::iter::from_fn(|| self.timers.pop(cx.now)));
        due.iter().for_each(|stream| self.outdate(*stream));
        while let Some((stream, _)) = self.grafts.pop(cx.now) {
            self.outdate(stream);
        }
        if let Some(pes) = self.members.run_timers(cx.now) {
            self.outdate_all(&pes);
        }
        let had_misfit = self.members.has_misfit();
        while let Some((stream, pes)) = self.stale.pop_first() {
            let Some(mut flow) = self.flows.remove(&stream) else { continue };
            self.step(cx, shared, terms, stream, &mut flow, due.contains(&stream));
            if flow.wish.is_none() && flow.stage == Stage::Idle {
                self.end(cx, rib, terms, stream, flow);
                continue;
            }
            // Answers may be there from before, and what each means goes by the route.
            let pes = match mem::replace(&mut flow.is_current, true) {
                true => pes,
                false => {
                    rib.originate(s_pmsi(route(cx, terms, stream)), flow.attributes(cx, terms));
                    self.members.pes().chain(pes).collect()
                }
            };
            let lane = flow.lane.as_ref().filter(|_| flow.stage == Stage::Sending);
            let tunnel = lane.and_then(|lane| lane.tunnel.as_ref());
            let ours = route(cx, terms, stream);
            let asbrs = self.members.read_asbrs(cx, rib, terms, ours, tunnel.is_some());
            let former = flow.leaves.keys().filter(|leaf| self.members.is_asbr(**leaf));
            let others = BTreeSet::from_iter(former.chain(asbrs.keys()).copied());
            for pe in pes.into_iter().chain(others) {
                let read = || self.members.read(cx, rib, ours, tunnel.is_some(), pe);
                let new = asbrs.get(&pe).copied().or_else(read);
                let old = flow.leaves.remove(&pe);
                if old.is_none()
                    && new == Some(Request::Tunnel)
                    && tunnel.is_some_and(|(id, _)| !cx.tunnels.reaches(id, pe))
                {
                    self.grafts.set((stream, pe), cx.now + GRAFT);
                }
                flow.leaves.extend(new.map(|new| (pe, new)));
                self.members.count(cx, terms, pe, [old, new]);
            }
            flow.name_leaves(cx, &mut shared.lanes, terms, stream);
            self.program(cx, terms, stream, &flow);
            self.flows.insert(stream, flow);
        }
        if had_misfit != self.members.has_misfit() {
            if !had_misfit {
                warn!("vpls {} sends its streams by pseudowire: {MISFIT}", terms.name);
            }
            self.flows.iter().for_each(|(stream, flow)| self.program(cx, terms, *stream, flow));
        }
    }

    /// How many PEs are known not to want a stream.
    pub fn unwanted(&self, stream: Stream) -> usize {
        let flow = self.flows.get(&stream).filter(|_| stream != Stream::ALL);
        flow.map_or(0, |flow| self.members.tracked() - flow.leaves.len())
    }

    pub fn deadline(&self) -> Option<Instant> {
        [self.timers.next(), self.grafts.next(), self.members.deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    fn outdate_all(&mut self, pes: &[Ipv4Addr]) {
        self.flows.keys().for_each(|stream| self.stale.entry(*stream).or_default().extend(pes));
    }

    /// Moves a flow on towards what is wished of it. `is_due` is set if its timer has run out.
    fn step(
        &mut self,
        cx: &mut Context,
        shared: &mut Shared,
        terms: &Terms,
        stream: Stream,
        flow: &mut Flow,
        is_due: bool,
    ) {
        let way = if let Some(Wish::Carry(way)) = &flow.wish { Some(way.clone()) } else { None };
        let lane = flow.lane.as_ref().map(|lane| &lane.way);
        let is_kept = lane.map(|it| &it.key) == way.as_ref().map(|it| &it.key);
        let delay = lane.map_or(Duration::ZERO, |it| it.switchover_delay);
        match (flow.stage, is_kept, is_due) {
            (Stage::Joining, true, true) => {
                (flow.stage, flow.since, flow.is_current) = (Stage::Sending, Some(cx.now), false);
            }
            (Stage::Sending, false, _) => {
                flow.stage = Stage::Returning;
                shared.returning.push(cx, (terms.name.clone(), terms.serial, stream));
            }
            (Stage::Joining, false, _) | (Stage::Draining, _, true) => {
                flow.release(cx, &mut shared.lanes, terms, stream);
                self.timers.cancel(&stream);
                if self.is_covered(stream) {
                    flow.stage = Stage::Rejoining;
                    self.timers.set(stream, cx.now + delay);
                }
            }
            (Stage::Rejoining, _, true) => flow.stage = Stage::Idle,
            _ => {}
        }
        let Some(way) = way.filter(|_| flow.lane.is_none()) else { return };
        match shared.lanes.open(cx, terms, &way) {
            Ok(lane) => {
                (flow.lane, flow.stage, flow.is_current) = (Some(lane), Stage::Joining, false);
                self.timers.set(stream, cx.now + way.switchover_delay);
            }
            Err(shortage) if !mem::replace(&mut self.is_short_of_labels, true) => {
                warn!("vpls {} has no tunnel for {stream}: {shortage}", terms.name);
            }
            Err(_) => {}
        }
    }

    /// Whether a wildcard but (*,*) would take a stream's frames, if it had no entry of its own.
    fn is_covered(&self, stream: Stream) -> bool {
        let has = |wider: Stream| self.flows.contains_key(&wider);
        match (stream.source, stream.group) {
            (_, None) => false,
            (None, _) => self.has_any_group,
            _ => has(Stream { source: None, ..stream }) || has(Stream { group: None, ..stream }),
        }
    }

    fn program(&self, cx: &mut Context, terms: &Terms, stream: Stream, flow: &Flow) {
        let selection = match (flow.stage, &flow.lane) {
            (Stage::Idle, _) => None,
            (Stage::Sending, Some(lane)) => Some(self.selection(cx, stream, flow, lane)),
            // Its leaves are between its tunnel and the wildcard's, so neither will do.
            _ => self.is_covered(stream).then(Selection::default),
        };
        if let Err(full) = cx.model.select(&terms.name, stream, selection) {
            warn!("vpls {} sends {stream} by every pseudowire: {full}", terms.name);
            // That takes no id, so it cannot find the model full.
            _ = cx.model.select(&terms.name, stream, Some(Selection::default()));
        }
    }

    fn selection(&self, cx: &Context, stream: Stream, flow: &Flow, lane: &Lane) -> Selection {
        let tunnel = lane.tunnel.as_ref().filter(|_| !self.members.has_misfit());
        let tree = tunnel.map(|(_, name)| (name.clone(), lane.label));
        // By the letter of section 8.3 a PE need not answer (*,*), and it still needs broadcast.
        let mut selection =
            Selection { tree, is_pruned: stream != Stream::ALL, ..Selection::default() };
        for (&pe, request) in &flow.leaves {
            let is_reached = tunnel.is_some_and(|(id, _)| cx.tunnels.reaches(id, pe));
            match *request {
                request if self.members.is_asbr(pe) => {
                    let passage = match request {
                        Request::Copy(Some(label)) => Passage::Feed(label),
                        Request::Tunnel if is_reached => Passage::Tree,
                        _ => Passage::Closed,
                    };
                    selection.asbrs.push((pe, passage));
                }
                Request::Copy(label) => selection.replicated.push((pe, label)),
                _ if is_reached => selection.on_tree.push(pe),
                _ if tunnel.is_some() && self.grafts.get(&(stream, pe)).is_some() => {}
                _ => selection.replicated.push((pe, None)),
            }
        }
        // A leaf joins an mLDP tunnel by itself, and a copy by pseudowire would come beside it.
        if let Some(since) =
            flow.since.filter(|_| tunnel.is_some_and(|(id, _)| id.signal() == Signal::Mldp))
        {
            selection.on_tree.extend(self.members.newcomers(since));
            selection.on_tree.sort_unstable();
        }
        selection
    }

    /// The flow has no lane.
    fn end(&mut self, cx: &mut Context, rib: &mut Rib, terms: &Terms, stream: Stream, flow: Flow) {
        rib.withdraw(&s_pmsi(route(cx, terms, stream)).key());
        // Putting a stream back takes no id.
        _ = cx.model.select(&terms.name, stream, None);
        for (pe, request) in flow.leaves {
            self.members.count(cx, terms, pe, [Some(request), None]);
        }
    }
}

pub(super) const MISFIT: &str = "a PE that knows nothing of E-Tree joins their trees, or one with other VLANs or targets is beyond an ASBR";

impl Flow {
    /// Whether it is to have a tunnel, and has none.
    pub fn is_waiting(&self) -> bool {
        matches!(self.wish, Some(Wish::Carry(_))) && self.lane.is_none()
    }

    fn release(&mut self, cx: &mut Context, lanes: &mut Lanes, terms: &Terms, stream: Stream) {
        if let Some(lane) = self.lane.take() {
            let old = mem::take(&mut self.named);
            lanes.set_leaves(cx, &lane, (terms.name.clone(), stream), [&old, &[]]);
            lanes.close(cx, terms, &lane);
        }
        (self.stage, self.is_current) = (Stage::Idle, false);
    }

    fn name_leaves(&mut self, cx: &mut Context, lanes: &mut Lanes, terms: &Terms, stream: Stream) {
        let Some(lane) = self.lane.as_ref().filter(|lane| lane.tunnel.is_some()) else { return };
        let joining = self.leaves.iter().filter(|(_, request)| **request == Request::Tunnel);
        let old = mem::replace(&mut self.named, joining.map(|(pe, _)| *pe).collect());
        lanes.set_leaves(cx, lane, (terms.name.clone(), stream), [&old, &self.named]);
    }

    fn attributes(&self, cx: &Context, terms: &Terms) -> Attributes {
        let (tunnel, label) = match &self.lane {
            None => (Tunnel::NoInformation, None),
            Some(Lane { tunnel: Some((id, _)), label, .. }) => (id.pmsi(), *label),
            Some(_) => (Tunnel::IngressReplication { endpoint: cx.router_id.into() }, None),
        };
        // Only the VLANs count here: they say how the tunnel's frames are tagged.
        let e_tree = terms.floods.e_tree.map(|it| {
            let (root_vlan, leaf_vlan) = (it.root_vlan, it.leaf_vlan);
            ETree { root_vlan, leaf_vlan, leaf_only: false, can_map_vlans: false }
        });
        let targets = terms.floods.export.iter().copied().map(ExtendedCommunity::RouteTarget);
        Attributes {
            extended_communities: targets.chain(e_tree.map(ExtendedCommunity::ETree)).collect(),
            pmsi: Some(Pmsi { leaf_information_required: true, ..Pmsi::new(tunnel, label) }),
            ..Attributes::default()
        }
    }
}

fn route(cx: &Context, terms: &Terms, Stream { source, group }: Stream) -> SPmsi {
    SPmsi { rd: terms.config.rd, source, group, originator: cx.router_id.into() }
}
