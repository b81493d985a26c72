//! One route that binds a tree: how its frames arrive, what we answer, and what we pass on.

use std::mem;
use std::sync::Arc;

use softpe_wire::Label;
use softpe_wire::bgp::{
    AttributeType, Attributes, Community, ExtendedCommunity, McastVpls, McastVplsKey, Nlri,
    NlriKey, Pmsi, RouteTarget, SPmsi, Tunnel,
};

use super::budget::Shortage;
use super::election::{Course, Terms};
use super::segment::{Lane, Segment, Wish};
use crate::bgp::marks::{self, Mark};
use crate::bgp::path::Path;
use crate::bgp::rib::Rib;
use crate::bgp::trees;
use crate::model::binding::{Inlet, Signal};
use crate::node::Context;
use crate::node::tunnels::TunnelId;

/// A site's first label block, which stands for its inclusive tree, or one of its S-PMSI routes.
pub(super) struct Route {
    pub path: Arc<Path>,
    /// Without one the upstream router is asked for a copy.
    pub arrival: Option<Arrival>,
    /// It has none while it is only for tracking, or is short of labels.
    pub lane: Option<Lane>,
    pub shortage: Option<Shortage>,
    /// It is a stream that goes on as the inclusive tree (RFC 7117 section 8.4.2.1.1).
    pub is_merged: bool,
    pub wishes: Vec<Wish>,
    joined: Option<TunnelId>,
    answer: Option<NlriKey>,
}

/// A tunnel that can be joined.
#[derive(Clone)]
pub(super) struct Arrival {
    tunnel: TunnelId,
    pub inlet: Inlet,
}

impl Arrival {
    /// No tunnel crosses a border, whatever a route says.
    pub fn read(cx: &Context, terms: &Terms, path: &Path) -> Option<Self> {
        let pmsi = path.attributes.pmsi.as_ref().filter(|_| !path.is_from_border)?;
        let root = path.next_hop_v4()?;
        let tunnel = trees::joinable(root, pmsi, terms.has_rsvp).ok()?;
        let inlet = Inlet { name: cx.tunnels.name(&tunnel), root, label: pmsi.label };
        (terms.has_ldp || tunnel.signal() != Signal::Mldp).then_some(Self { tunnel, inlet })
    }

    pub fn lane(&self) -> Lane {
        self.inlet.label.map_or_else(|| Lane::Tunnel(self.inlet.name.clone()), Lane::Context)
    }
}

impl Route {
    pub fn new(path: Arc<Path>) -> Self {
        let (arrival, lane, shortage, is_merged, wishes, joined, answer) = Default::default();
        Self { path, arrival, lane, shortage, is_merged, wishes, joined, answer }
    }

    /// That of a stream, unless it is merged.
    pub fn own_lane(&self, stream: SPmsi) -> Option<Lane> {
        let route = &self.path.attributes;
        let is_tracking = route.pmsi.as_ref().is_some_and(|it| it.tunnel == Tunnel::NoInformation);
        let copied = || marks::lane(route).map_or(Lane::Alone(stream), Lane::Marked);
        (!is_tracking).then(|| self.arrival.as_ref().map_or_else(copied, Arrival::lane))
    }

    /// Joins and answers. `label` is ours, once the dataplane has it.
    pub fn ask(
        &mut self,
        cx: &mut Context,
        rib: &mut Rib,
        (key, course): (McastVplsKey, &Course),
        label: Option<Label>,
    ) {
        // RFC 7117 sections 7.2.2.2 and 8.4.2.1.
        let is_owed = course.entry.is_some() && matches!(key, McastVplsKey::LabelBlock { .. });
        if self.shortage.is_some() || !(is_owed || self.is_merged || !self.wishes.is_empty()) {
            return self.stop_asking(cx, rib);
        }
        self.join(cx, self.arrival.as_ref().map(|arrival| arrival.tunnel.clone()));
        let needs_label = self.arrival.is_none() && self.lane.is_some();
        if needs_label && label.is_none() {
            return;
        }
        let (own, scope) = match &course.entry {
            Some(border) => (border.local_address, Community::NO_ADVERTISE),
            None => (cx.router_id, Community::NO_EXPORT),
        };
        let target = ExtendedCommunity::RouteTarget(RouteTarget::ipv4(course.upstream, 0));
        let tunnel = Tunnel::IngressReplication { endpoint: own.into() };
        let mut attributes = Attributes {
            extended_communities: vec![target],
            communities: vec![scope],
            pmsi: needs_label.then(|| Pmsi::new(tunnel, label)),
            ..Attributes::default()
        };
        Mark::block(course.base).put_on(&mut attributes);
        let nlri = Nlri::from(McastVpls::Leaf { key, originator: own.into() });
        self.answer = Some(nlri.key());
        rib.originate(nlri, attributes);
    }

    pub fn stop_asking(&mut self, cx: &mut Context, rib: &mut Rib) {
        self.join(cx, None);
        self.answer.take().inspect(|key| rib.withdraw(key));
    }

    /// Passes on an S-PMSI route, always with the L flag, since only answers draw its stream.
    pub fn relay(&self, cx: &Context, rib: &mut Rib, segment: Option<&Segment>) {
        if self.is_merged || self.shortage.is_some() {
            return rib.stop_relaying(&self.path.nlri.key());
        }
        let copies =
            || Pmsi::new(Tunnel::IngressReplication { endpoint: cx.router_id.into() }, None);
        let pmsi = segment.map(|segment| segment.pmsi().unwrap_or_else(copies));
        let pmsi = pmsi.unwrap_or(Pmsi::new(Tunnel::NoInformation, None));
        let mark = Mark::Lane(segment.map_or(0, |segment| segment.label.get()));
        let pmsi = Some(Pmsi { leaf_information_required: true, ..pmsi });
        let attributes = rib.share(passed_on(&self.path, pmsi, mark));
        rib.relay(&self.path, self.path.nlri.clone(), attributes);
    }

    fn join(&mut self, cx: &mut Context, tunnel: Option<TunnelId>) {
        tunnel.as_ref().inspect(|new| cx.tunnels.join(new));
        mem::replace(&mut self.joined, tunnel).inspect(|old| cx.tunnels.leave(old));
    }
}

/// A path's attributes as this AS is to have them. Those for a border are made from these.
pub(super) fn passed_on(path: &Path, pmsi: Option<Pmsi>, mark: Mark) -> Attributes {
    let mut attributes = Attributes { pmsi, ..Attributes::clone(&path.attributes) };
    attributes.partial.remove(AttributeType::PmsiTunnel);
    mark.put_on(&mut attributes);
    attributes
}
