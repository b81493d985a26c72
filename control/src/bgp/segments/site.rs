//! One VE that crosses a border here: its label blocks, its trees' routes, and their segments.
//!
//! An answer makes one route stale and a route its segment, so a join costs the same however many
//! streams there are.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Arc;

use softpe_wire::bgp::{McastVpls, McastVplsKey, Nlri, NlriKey, SPmsi};

use super::audience::Audience;
use super::blocks::Blocks;
use super::budget::Shortage;
use super::election::Course;
use super::route::{Arrival, Route};
use super::segment::{Lane, Segment};
use super::{Installed, Shared, SiteKey};
use crate::bgp::rib::Rib;
use crate::node::Context;

pub(super) struct Site {
    key: SiteKey,
    pub course: Course,
    /// Its PE's S-PMSI routes go with it, and with no other site.
    pub has_streams: bool,
    pub blocks: Blocks,
    pub routes: BTreeMap<McastVplsKey, Route>,
    pub segments: BTreeMap<Lane, Segment>,
    audience: Audience,
    /// Every route is to be looked at again.
    is_stale: bool,
    are_blocks_stale: bool,
    stale_routes: BTreeSet<McastVplsKey>,
    stale_lanes: BTreeSet<Lane>,
}

impl Site {
    /// `relayed` are the label blocks of its predecessor that are still announced.
    pub fn new(key: SiteKey, course: Course, relayed: BTreeSet<NlriKey>) -> Self {
        Self {
            key,
            course,
            has_streams: false,
            blocks: Blocks::new(relayed),
            routes: BTreeMap::new(),
            segments: BTreeMap::new(),
            audience: Audience::default(),
            is_stale: true,
            are_blocks_stale: true,
            stale_routes: BTreeSet::new(),
            stale_lanes: BTreeSet::new(),
        }
    }

    /// Its own label blocks or its service's may have changed.
    pub fn follow(&mut self, rib: &Rib, course: Course) {
        let audience = Audience::read(rib, &course);
        self.is_stale |= audience != self.audience
            || !Arc::ptr_eq(&course.lead, &self.course.lead)
            || course.exits != self.course.exits;
        (self.course, self.audience, self.are_blocks_stale) = (course, audience, true);
    }

    /// Gives the label blocks that are still announced.
    pub fn close(self, cx: &mut Context, rib: &mut Rib, shared: &mut Shared) -> BTreeSet<NlriKey> {
        self.routes.into_iter().for_each(|(key, route)| end(cx, rib, key, route));
        for (lane, segment) in self.segments {
            segment.close(cx, shared, (self.key, &self.course), lane);
        }
        shared.budget.forget(self.key);
        self.blocks.close(cx, shared, &self.course)
    }

    pub fn sends(&self, stream: SPmsi) -> bool {
        self.has_streams && self.course.named.is_none_or(|pe| stream.originator == pe)
    }

    pub fn outdate(&mut self) {
        self.is_stale = true;
    }

    pub fn outdate_route(&mut self, route: McastVplsKey) {
        // The answers to (*,*) tell which members get every stream.
        let is_all = matches!(route, McastVplsKey::SPmsi(it) if it == everything(it));
        self.is_stale |= is_all && self.course.entry.is_some();
        self.stale_routes.insert(route);
    }

    pub fn outdate_lane(&mut self, lane: Lane) {
        self.stale_lanes.insert(lane);
    }

    pub fn handle_installed(&mut self, installed: Installed) {
        match installed {
            Installed::Block(base) => {
                self.blocks.handle_installed(base);
                self.are_blocks_stale = true;
            }
            Installed::Segment(lane, label) => {
                if let Some(segment) = self.segments.get_mut(&lane).filter(|it| it.label == label) {
                    segment.is_installed = true;
                    self.stale_routes.extend(&segment.routes);
                }
            }
        }
    }

    pub fn advance(&mut self, cx: &mut Context, rib: &mut Rib, shared: &mut Shared) {
        let (rd, ve_id) = self.key;
        let inclusive = McastVplsKey::LabelBlock { rd, ve_id };
        if mem::take(&mut self.is_stale) {
            let streams = Vec::from_iter(rib.streams(rd).filter(|it| self.sends(*it)));
            self.stale_routes.extend(streams.into_iter().map(McastVplsKey::SPmsi));
            self.stale_routes.extend(self.routes.keys().chain([&inclusive]));
            self.are_blocks_stale = true;
        }
        // The others depend on this one.
        if self.stale_routes.remove(&inclusive) {
            self.follow_route(cx, rib, shared, inclusive);
        }
        if mem::take(&mut self.are_blocks_stale) {
            let pmsi = self.segments.get(&Lane::Inclusive).map(Segment::pmsi);
            self.blocks.follow(cx, rib, shared, (self.key, &self.course), pmsi);
        }
        for route in mem::take(&mut self.stale_routes) {
            self.follow_route(cx, rib, shared, route);
        }
        for lane in mem::take(&mut self.stale_lanes) {
            let Some(mut segment) = self.segments.remove(&lane) else { continue };
            if segment.routes.is_empty() {
                segment.close(cx, shared, (self.key, &self.course), lane);
            } else {
                segment.program(cx);
                self.segments.insert(lane, segment);
            }
        }
    }

    fn follow_route(
        &mut self,
        cx: &mut Context,
        rib: &mut Rib,
        shared: &mut Shared,
        key: McastVplsKey,
    ) {
        let stream = if let McastVplsKey::SPmsi(stream) = key { Some(stream) } else { None };
        let mut old = self.routes.remove(&key);
        if let Some(Route { lane: Some(lane), wishes, .. }) = &mut old
            && let Some(segment) = self.segments.get_mut(lane)
        {
            segment.routes.remove(&key);
            segment.change(wishes, &[]);
            self.stale_lanes.insert(lane.clone());
        }
        let path = match stream {
            None => Some(&self.course.lead),
            Some(_) if !self.segments.contains_key(&Lane::Inclusive) => None,
            Some(stream) => self.course.path(rib, &s_pmsi(stream)).filter(|_| self.sends(stream)),
        };
        let Some(path) = path.cloned() else {
            return old.into_iter().for_each(|route| end(cx, rib, key, route));
        };
        let mut route = old.unwrap_or_else(|| Route::new(path.clone()));
        (route.arrival, route.path) = (Arrival::read(cx, &shared.terms, &path), path);
        self.place(cx, shared, stream, &mut route);

        let all =
            stream.map(everything).filter(|all| self.course.path(rib, &s_pmsi(*all)).is_some());
        route.wishes = match route.is_merged {
            true => Vec::new(),
            false => self.audience.wishes(cx, rib, (&self.course, &self.blocks), key, all),
        };
        let mut segment = route.lane.as_ref().and_then(|lane| self.segments.get_mut(lane));
        if let Some(segment) = &mut segment {
            segment.routes.insert(key);
            segment.change(&[], &route.wishes);
            self.stale_lanes.extend(route.lane.clone());
        }
        let label = segment.as_ref().filter(|it| it.is_installed).map(|it| it.label);
        route.ask(cx, rib, (key, &self.course), label);
        if stream.is_some() {
            route.relay(cx, rib, segment.as_deref());
        }
        self.routes.insert(key, route);
    }

    /// Gives a route its lane, and the lane a segment.
    fn place(
        &mut self,
        cx: &mut Context,
        shared: &mut Shared,
        stream: Option<SPmsi>,
        route: &mut Route,
    ) {
        let own = stream.map_or(Some(Lane::Inclusive), |stream| route.own_lane(stream));
        route.is_merged = stream.is_some_and(|stream| self.merges(stream, own.as_ref()));
        let opened =
            own.as_ref().filter(|_| !route.is_merged).map(|it| self.open(cx, shared, it, route));
        route.shortage = opened.and_then(Result::err);
        // The inclusive segment's label will do for any stream from a border.
        if stream.is_some() && self.course.entry.is_some() && route.shortage.take().is_some() {
            route.is_merged = true;
        }
        let lane = own.filter(|_| route.shortage.is_none());
        route.lane = lane.map(|own| if route.is_merged { Lane::Inclusive } else { own });
    }

    fn merges(&self, stream: SPmsi, lane: Option<&Lane>) -> bool {
        let (rd, ve_id) = self.key;
        match &self.course.entry {
            // No PE here has a pseudowire to an originator that is known by another address.
            Some(border) => border.stitching.merge_selective || stream.originator != self.course.pe,
            // A root may send a stream with the label of its inclusive tree.
            None => self.routes.get(&McastVplsKey::LabelBlock { rd, ve_id }).is_some_and(|it| {
                it.arrival.as_ref().is_some_and(|arrival| Some(&arrival.lane()) == lane)
            }),
        }
    }

    fn open(
        &mut self,
        cx: &mut Context,
        shared: &mut Shared,
        lane: &Lane,
        route: &Route,
    ) -> Result<(), Shortage> {
        let inlet = route.arrival.as_ref().map(|arrival| arrival.inlet.clone());
        match self.segments.get_mut(lane) {
            None => {
                let segment = Segment::open(cx, shared, (self.key, &self.course), lane, inlet)?;
                self.segments.insert(lane.clone(), segment);
            }
            Some(segment) if *lane == Lane::Inclusive && segment.inlet != inlet => {
                (segment.inlet, segment.is_installed) = (inlet, false);
                let installed = Installed::Segment(Lane::Inclusive, segment.label);
                shared.installing.push(cx, (self.key, installed));
            }
            Some(_) => {}
        }
        Ok(())
    }
}

fn end(cx: &mut Context, rib: &mut Rib, key: McastVplsKey, mut route: Route) {
    route.stop_asking(cx, rib);
    if let McastVplsKey::SPmsi(stream) = key {
        rib.stop_relaying(&s_pmsi(stream));
    }
}

fn s_pmsi(stream: SPmsi) -> NlriKey {
    Nlri::from(McastVpls::SPmsi(stream)).key()
}

/// The (*,*) of the same sender.
fn everything(stream: SPmsi) -> SPmsi {
    SPmsi { source: None, group: None, ..stream }
}
