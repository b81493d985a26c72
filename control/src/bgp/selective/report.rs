//! Fills the views of `show streams`.

use softpe_channel::{Counters, Meter, Stream, Traffic};
use softpe_wire::bgp::Tunnel;

use super::leaf::{self, Origin, Route};
use super::members::Request;
use super::root::{Flow, MISFIT, Stage};
use super::{Selective, Service, policy, view};
use crate::bgp::trees;
use crate::model::binding::Signal;
use crate::model::view::{Sent, State};
use crate::node::Context;
use crate::node::tunnels::TunnelId;

impl Selective {
    /// By service, the root's first.
    pub fn report(&self, cx: &Context, counters: &Counters) -> Vec<view::Stream> {
        let mut views = Vec::from_iter(cx.model.static_streams(counters).map(|it| fixed(cx, it)));
        for service in self.services.values() {
            let mut rates = super::rates(cx, &service.terms.name);
            for (&stream, flow) in &service.root.flows {
                // One that is only for tracking says nothing but who can be tracked.
                if stream != Stream::ALL || flow.lane.is_some() {
                    let mut view = service.sent(cx, counters, stream, flow);
                    let is_metered = stream.source.and(stream.group).is_some();
                    let rate = rates.remove(&stream).or(is_metered.then_some(0));
                    rate.inspect(|rate| view.set_rate(*rate));
                    views.push(view);
                }
            }
            for (stream, rate) in
                rates.into_iter().filter(|it| !policy::is_named(&service.terms, it.0))
            {
                let mut view = view::Stream::new(&service.terms.name, stream, cx.router_id);
                view.set_rate(rate);
                views.push(view);
            }
            for (&origin, sender) in &service.leaf.senders {
                let has_tunnel = |it: &Route| it.path.as_deref().and_then(leaf::tunnel).is_some();
                let shown =
                    sender.routes.iter().filter(|it| *it.0 != Stream::ALL || has_tunnel(it.1));
                views.extend(shown.map(|(stream, route)| {
                    let mut view = service.received(cx, counters, (origin, *stream), route);
                    if sender.is_crowded {
                        view.reason = Some("its sender announces too many streams".into());
                    }
                    view
                }));
            }
        }
        views.sort_by_key(|it| (it.vpls.clone(), it.role == view::Role::Leaf, it.group, it.source));
        views
    }
}

impl Service {
    fn sent(&self, cx: &Context, counters: &Counters, stream: Stream, flow: &Flow) -> view::Stream {
        let (vpls, members) = (&self.terms.name, &self.root.members);
        let tunnel = flow.lane.as_ref().and_then(|lane| lane.tunnel.as_ref());
        let is_down = |name| !cx.model.is_tree_up(name) || members.has_misfit();
        let takes_tunnel =
            |pe| tunnel.is_some_and(|(id, name)| cx.tunnels.reaches(id, pe) && !is_down(name));
        let is_copied = |pe: &_| match flow.leaves.get(pe) {
            _ if members.is_abroad(*pe) => cx.model.is_copied_to(vpls, stream, *pe),
            Some(request) => *request != Request::Tunnel || !takes_tunnel(*pe),
            None => !members.is_tracked(*pe) || stream == Stream::ALL,
        };
        let is_asked = flow.leaves.values().any(|request| *request == Request::Tunnel);
        let reason = match tunnel {
            Some(_) if members.has_misfit() => Some(MISFIT.into()),
            Some((_, name)) if is_asked && is_down(name) => Some(format!("tree {name} is down")),
            None if flow.is_waiting() => Some("no label is left in `label-range`".into()),
            _ => None,
        };
        let meter = cx.model.vsi_id(vpls).map(|vsi| Meter::Stream(vsi, stream));
        let traffic = meter.and_then(|meter| counters.meters.get(&meter)).copied();
        let is_counted = flow.stage == Stage::Sending && stream != Stream::ALL;
        let traffic = is_counted.then(|| traffic.unwrap_or_default());
        let named = self.terms.config.streams.contains_key(&stream).then_some(view::Policy::Named);
        let view = view::Stream {
            stage: match flow.stage {
                Stage::Idle => view::Stage::Tracked,
                Stage::Joining => view::Stage::Switching,
                Stage::Sending => view::Stage::Selective,
                Stage::Returning | Stage::Draining | Stage::Rejoining => view::Stage::Returning,
            },
            policy: named.or(self.policy.is_candidate(stream).then_some(view::Policy::Automatic)),
            tree: tunnel.map(|(_, name)| name.clone()),
            signal: flow.lane.as_ref().map(|lane| lane.way.key.signal),
            label: flow.lane.as_ref().and_then(|lane| lane.label),
            leaves: flow.leaves.keys().copied().collect(),
            by_pseudowire: members
                .pes()
                .filter(|pe| flow.lane.is_some() && is_copied(pe))
                .collect(),
            unwanted: self.root.unwanted(stream),
            reason,
            ..view::Stream::new(vpls, stream, cx.router_id)
        };
        counted(view, traffic)
    }

    fn received(
        &self,
        cx: &Context,
        counters: &Counters,
        (origin, stream): (Origin, Stream),
        route: &Route,
    ) -> view::Stream {
        let (vpls, path) = (&self.terms.name, route.path.as_deref());
        let tunnel = path.and_then(leaf::tunnel);
        let id = tunnel.and_then(TunnelId::from_pmsi);
        let is_replicated = matches!(tunnel, Some(Tunnel::IngressReplication { .. }));
        let joined = route.offer.as_deref().filter(|_| route.obstacle.is_none());
        let from = joined.map(|offer| trees::receive(cx, &(vpls.clone(), origin.0), offer));
        let received = from.map(|from| cx.model.received(&from, counters));
        let detached = joined.filter(|offer| !cx.tunnels.is_attached(&offer.tunnel));
        let detached = detached.map(|it| format!("tree {} does not reach this PE", it.tunnel));
        let is_copied = route.is_wanted && (is_replicated || route.obstacle.is_some());
        let view = view::Stream {
            role: view::Role::Leaf,
            stage: match (route.is_wanted, self.leaf.is_leaving(origin, stream)) {
                (false, _) => view::Stage::Unwanted,
                (true, true) => view::Stage::Leaving,
                (true, false) if tunnel.is_none() => view::Stage::Tracked,
                (true, false) => view::Stage::Joined,
            },
            tree: id.as_ref().map(|id| cx.tunnels.name(id)),
            signal: id
                .map(|id| id.signal())
                .or(is_replicated.then_some(Signal::IngressReplication)),
            label: path.and_then(|path| path.attributes.pmsi.as_ref()?.label),
            leaves: Vec::from_iter(route.is_wanted.then_some(cx.router_id)),
            by_pseudowire: Vec::from_iter(is_copied.then_some(cx.router_id)),
            reason: (route.obstacle.map(|why| why.to_string()))
                .or(received.as_ref().and_then(|it| it.reason.clone()))
                .or(detached),
            ..view::Stream::new(vpls, stream, origin.0)
        };
        counted(view, received.map(|it| it.traffic))
    }
}

/// A stream on a static tree, whose leaves are not known.
fn fixed(cx: &Context, sent: Sent) -> view::Stream {
    let is_up = sent.state == State::Up;
    let stream = Stream { source: sent.source, group: sent.group };
    let view = view::Stream {
        stage: if is_up { view::Stage::Selective } else { view::Stage::Inclusive },
        policy: Some(view::Policy::Named),
        tree: Some(sent.tree),
        label: sent.label,
        reason: sent.reason,
        ..view::Stream::new(&sent.vpls, stream, cx.router_id)
    };
    counted(view, is_up.then_some(sent.traffic))
}

fn counted(view: view::Stream, traffic: Option<Traffic>) -> view::Stream {
    let (frames, bytes) = traffic.map(|it| (it.frames, it.bytes)).unzip();
    view::Stream { frames, bytes, ..view }
}
