//! The ASBRs that carry a service's floods to its members in other ASes, in option (b).

use std::collections::BTreeMap;
use std::mem;
use std::net::Ipv4Addr;

use softpe_wire::Label;
use softpe_wire::bgp::{McastVplsKey, Nlri, RouteDistinguisher, RouteTarget, VeId};

use super::members::Members;
use crate::bgp::marks;
use crate::bgp::path::{Path, Source};
use crate::bgp::rib::Rib;
use crate::config::BgpFloods;
use crate::e_tree;
use crate::model::binding::{Binding, Feed, Name};
use crate::model::{Key, Part};
use crate::node::Context;

#[derive(Default)]
pub(super) struct Asbrs {
    /// Each with its label, unless it joins the service's tunnel.
    answers: BTreeMap<Ipv4Addr, Option<Label>>,
    /// Their answers are asked for only while they matter.
    is_importing: bool,
}

impl BgpFloods {
    /// An ASBR cannot see what a PE imports, so it takes a site's trees to the PEs that export one
    /// of the site's own targets. In a hub and spoke those are the wrong ones.
    pub(in crate::bgp) fn suits_segments(&self) -> bool {
        self.import == self.export
    }
}

impl Asbrs {
    pub fn on_tunnel(&self) -> Vec<Ipv4Addr> {
        self.answers.iter().filter(|(_, label)| label.is_none()).map(|(asbr, _)| *asbr).collect()
    }

    pub fn follow(
        &mut self,
        cx: &mut Context,
        rib: &mut Rib,
        vpls: &Name,
        floods: &BgpFloods,
        members: &Members,
    ) {
        let site = floods.site.filter(|_| members.take_segments());
        let answers = site.into_iter().flat_map(|(rd, ve_id)| {
            asbr_answers(cx, rib, floods, McastVplsKey::LabelBlock { rd, ve_id })
        });
        let answers = answers.collect();
        self.set(cx, rib, vpls, answers, site.is_some());
    }

    pub fn close(&mut self, cx: &mut Context, rib: &mut Rib, vpls: &Name) {
        self.set(cx, rib, vpls, BTreeMap::new(), false);
    }

    fn set(
        &mut self,
        cx: &mut Context,
        rib: &mut Rib,
        vpls: &Name,
        answers: BTreeMap<Ipv4Addr, Option<Label>>,
        is_importing: bool,
    ) {
        match (mem::replace(&mut self.is_importing, is_importing), is_importing) {
            (false, true) => rib.import(RouteTarget::ipv4(cx.router_id, 0)),
            (true, false) => rib.stop_importing(RouteTarget::ipv4(cx.router_id, 0)),
            _ => {}
        }
        for asbr in mem::replace(&mut self.answers, answers).into_keys() {
            if self.answers.get(&asbr).is_none_or(Option::is_none) {
                cx.model.remove(&Key::Service(vpls.clone(), Part::Feed(asbr)));
            }
        }
        for (asbr, label) in self.answers.iter().filter_map(|(it, label)| Some((*it, (*label)?))) {
            // If the model is full, the pseudowires go on as before.
            _ = cx.model.insert(Binding::Feed(Feed { vpls: vpls.clone(), asbr, label }));
        }
    }
}

/// The ASBRs of this AS that answer one of a service's routes, each with its label if it gives one.
pub(in crate::bgp) fn asbr_answers<'a>(
    cx: &Context,
    rib: &'a Rib,
    floods: &BgpFloods,
    route: McastVplsKey,
) -> impl Iterator<Item = (Ipv4Addr, Option<Label>)> + use<'a> {
    let bases = floods.site.map(|site| own_bases(rib, floods, site)).unwrap_or_default();
    let ours = RouteTarget::ipv4(cx.router_id, 0);
    rib.answers(route).filter_map(move |(asbr, path)| {
        let is_current = marks::block(&path.attributes).is_some_and(|base| bases.contains(&base));
        let is_inside = path.attributes.as_path.length() == 0;
        let label = path.attributes.pmsi.as_ref().and_then(|pmsi| pmsi.label);
        let is_sound = !label.is_some_and(Label::is_reserved);
        (is_current && is_inside && is_sound && path.has_target(ours)).then_some((asbr, label))
    })
}

/// Of the label blocks that this PE announces for the service as it now is.
fn own_bases(rib: &Rib, floods: &BgpFloods, (rd, ve_id): (RouteDistinguisher, VeId)) -> Vec<u32> {
    let base = |path: &Path| {
        let Nlri::LabelBlock(block) = path.nlri else { return None };
        let is_current = path.attributes.route_targets().all(|it| floods.export.contains(&it))
            && path.attributes.e_tree().map(e_tree::vlans) == floods.e_tree;
        (path.source == Source::Local && is_current).then_some(block.base.get())
    };
    rib.blocks(rd, ve_id).flat_map(|key| rib.paths(key)).filter_map(|path| base(path)).collect()
}
