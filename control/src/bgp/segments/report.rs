//! Fills the views of `show bgp segments`.

use std::collections::BTreeMap;

use softpe_channel::{Counters, Traffic};
use softpe_wire::bgp::{McastVplsKey, Nlri};

use super::route::Route;
use super::site::Site;
use super::{Segments, SiteKey};
use crate::bgp::marks;
use crate::bgp::path::Path;
use crate::bgp::rib::Rib;
use crate::bgp::view::{Segment, SegmentRole};
use crate::model::view::State;
use crate::node::Context;

impl Segments {
    /// By site, its inclusive tree first.
    pub fn report(&self, cx: &Context, rib: &Rib, counters: &Counters) -> Vec<Segment> {
        let mut views = Vec::new();
        for (key, site) in &self.sites {
            let view = |(route, it)| site.view(cx, counters, *key, route, it);
            views.extend(site.routes.iter().map(view));
        }
        let mut standby = BTreeMap::new();
        let terms = &self.shared.terms;
        for path in rib.with_any_target(&terms.targets).flat_map(|key| rib.paths(key)) {
            let Nlri::LabelBlock(block) = path.nlri else { continue };
            let key = (block.rd, block.ve_id);
            let is_ours = self.sites.get(&key).is_some_and(|site| site.course.entry.is_some());
            if !is_ours && terms.entry(path).is_some() {
                standby.entry(key).or_insert_with(|| blank(key, path));
            }
        }
        views.extend(standby.into_values());
        views.sort_by_cached_key(|it| {
            let is_stream = it.role != SegmentRole::Inclusive;
            (it.route_targets.clone(), it.ve_id, it.rd.clone(), is_stream, it.group, it.source)
        });
        views
    }
}

impl Site {
    fn view(
        &self,
        cx: &Context,
        counters: &Counters,
        site: SiteKey,
        key: &McastVplsKey,
        route: &Route,
    ) -> Segment {
        let stream = if let McastVplsKey::SPmsi(stream) = key { Some(stream) } else { None };
        let segment = route.lane.as_ref().and_then(|lane| self.segments.get(lane));
        let is_wanted = !route.wishes.is_empty() || route.is_merged;
        let arrived = segment.map(|segment| cx.model.stitched(segment.label, counters));
        let shortage = route.shortage.or(self.blocks.shortage.filter(|_| stream.is_none()));
        let fault = arrived.clone().and_then(Result::err).filter(|_| is_wanted);
        let reason = shortage.map(|why| why.to_string()).or(fault);
        let inlet = route.arrival.as_ref().map(|arrival| &arrival.inlet);
        Segment {
            pe: self.course.pe,
            role: match stream {
                None => SegmentRole::Inclusive,
                _ if route.is_merged => SegmentRole::Merged,
                _ if segment.is_none() && shortage.is_none() => SegmentRole::Tracked,
                _ => SegmentRole::Selective,
            },
            source: stream.and_then(|stream| stream.source),
            group: stream.and_then(|stream| stream.group),
            state: if reason.is_none() { State::Up } else { State::Down },
            reason,
            in_tree: inlet.map(|inlet| inlet.name.clone()),
            in_label: inlet.map_or(segment.map(|segment| segment.label), |inlet| inlet.label),
            out: segment.map(|segment| cx.model.legs(segment.label)).unwrap_or_default(),
            traffic: arrived.and_then(Result::ok).unwrap_or_default(),
            ..blank(site, &route.path)
        }
    }
}

fn blank((rd, ve_id): SiteKey, path: &Path) -> Segment {
    Segment {
        route_targets: path.attributes.route_targets().map(|it| it.to_string()).collect(),
        rd: rd.to_string(),
        ve_id: ve_id.get(),
        pe: marks::pe(&path.attributes).unwrap_or(marks::stand_in(ve_id)),
        role: SegmentRole::Standby,
        source: None,
        group: None,
        state: State::Up,
        reason: None,
        upstream: path.next_hop_v4().unwrap_or(path.originator),
        in_tree: None,
        in_label: None,
        out: Vec::new(),
        traffic: Traffic::default(),
    }
}
