//! Labelled routes to PEs (RFC 8277), which carry pseudowires between ASes in option (c).
//!
//! Every router resolves them over its LSPs. An ASBR also gives each PE a label of its own, which
//! stands for that PE however the way there changes.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::{IpAddr, Ipv4Addr};

use softpe_wire::Label;
use softpe_wire::bgp::{Attributes, Community, LabelledPrefix, Nlri, NlriKey, RouteTarget};
use tracing::warn;

use super::application::Application;
use super::path::{self, Path, Source};
use super::rib::Rib;
use super::view;
use crate::config::{BgpBorder, Signalling};
use crate::model::Key;
use crate::model::binding::{Binding, LabelledRoute, Name, Relay};
use crate::model::view::State;
use crate::node::host::HostChange;
use crate::node::{Awaiting, Context, Exhausted};

#[derive(Default)]
pub(super) struct Labelled {
    borders: BTreeMap<Ipv4Addr, BgpBorder>,
    /// The neighbours across borders whose sessions are up.
    sessions: Vec<Ipv4Addr>,
    pes: BTreeMap<Ipv4Addr, Pe>,
    /// Each next hop with each PE that has a path by it.
    by_next_hop: BTreeSet<(Ipv4Addr, Ipv4Addr)>,
    stale: BTreeSet<Ipv4Addr>,
    installing: Awaiting<(Ipv4Addr, Label)>,
    is_short: bool,
}

#[derive(Default)]
struct Pe {
    next_hops: Vec<Ipv4Addr>,
    route: Option<LabelledRoute>,
    /// The borders that it is announced over.
    borders: Vec<Name>,
    label: Option<Label>,
    is_installed: bool,
    fault: Option<Fault>,
}

#[derive(Debug, Clone, Copy, thiserror::Error)]
enum Fault {
    #[error("there is no LSP to its next hop, {0}")]
    Unresolved(IpAddr),
    #[error("its label, {0}, is reserved")]
    Reserved(Label),
    #[error("its LSP is down")]
    Down,
    #[error(transparent)]
    Starved(#[from] Exhausted),
}

impl Application for Labelled {
    fn configure(&mut self, cx: &mut Context, _: &mut Rib, signalling: &Signalling) {
        self.borders = signalling.labelled_borders().map(|(at, it)| (at, it.clone())).collect();
        self.stale.extend(self.pes.keys());
        if !self.borders.is_empty() {
            self.stale.extend(cx.model.lsp_ends().chain([cx.router_id]));
        }
    }

    fn handle_host(&mut self, change: HostChange) {
        if change == HostChange::LabelsFree && mem::take(&mut self.is_short) {
            self.stale.extend(self.pes.keys());
        }
    }

    fn handle_lsp(&mut self, to: Ipv4Addr) {
        let beyond =
            self.by_next_hop.range((to, Ipv4Addr::UNSPECIFIED)..=(to, Ipv4Addr::BROADCAST));
        self.stale.extend(beyond.map(|(_, pe)| *pe));
        if self.pes.contains_key(&to) || self.borders.values().any(|border| border.exports(to)) {
            self.stale.insert(to);
        }
    }

    /// These routes have no targets.
    fn handle_route(&mut self, _: &Rib, _: RouteTarget, _: &NlriKey) {}

    fn advance(&mut self, cx: &mut Context, rib: &mut Rib) {
        while let Some((to, label)) = self.installing.pop(cx) {
            if let Some(pe) = self.pes.get_mut(&to).filter(|pe| pe.label == Some(label)) {
                pe.is_installed = true;
                self.stale.insert(to);
            }
        }
        self.stale.extend(rib.take_labelled_news());
        for to in mem::take(&mut self.stale) {
            self.follow(cx, rib, to);
        }
    }
}

impl Labelled {
    /// Says whether that leaves anything to do.
    pub fn follow_sessions(&mut self, sessions: Vec<Ipv4Addr>) -> bool {
        let is_changed = mem::replace(&mut self.sessions, sessions) != self.sessions;
        if is_changed {
            self.stale.extend(self.pes.keys());
        }
        is_changed
    }

    fn follow(&mut self, cx: &mut Context, rib: &mut Rib, to: Ipv4Addr) {
        let mut pe = self.pes.remove(&to).unwrap_or_default();
        let key = nlri(to, Label::IMPLICIT_NULL).key();
        let paths = rib.paths(&key).iter().filter(|path| path.source != Source::Local);
        let next_hops = paths.clone().filter_map(|path| next_hop(path)).collect();
        for via in mem::replace(&mut pe.next_hops, next_hops) {
            self.by_next_hop.remove(&(via, to));
        }
        self.by_next_hop.extend(pe.next_hops.iter().map(|via| (*via, to)));

        // RFC 4271 section 9.1.2.1: a path that cannot be resolved takes no part in the choice.
        let (is_self, is_inside) = (to == cx.router_id, cx.model.is_inside(to));
        let usable = paths.clone().filter(|path| resolve(cx, to, path).is_ok());
        let best = path::best(usable).filter(|_| !is_self && !is_inside).cloned();
        pe.route = best.as_ref().and_then(|path| resolve(cx, to, path).ok());
        pe.fault = match best {
            _ if is_inside => (!cx.model.has_lsp(to)).then_some(Fault::Down),
            None if !is_self => paths.clone().find_map(|path| resolve(cx, to, path).err()),
            _ => None,
        };
        // None of the bindings here takes an id, so none can find the model full.
        match pe.route {
            Some(route) => _ = cx.model.insert(Binding::Labelled(route)),
            None => cx.model.remove(&Key::Labelled(to)),
        }

        let is_reached = is_self || best.is_some() || is_inside && pe.fault.is_none();
        let offers = self.borders.iter().filter(|(address, border)| {
            is_reached && border.exports(to) && best.as_ref().is_none_or(|it| leaves(it, **address))
        });
        // The label outlasts a session, but a neighbour without one has not been given it.
        let told = offers.clone().filter(|(address, _)| self.sessions.contains(address));
        pe.borders = told.map(|(_, border)| border.interface.clone()).collect();
        let crosses = offers.count() > 0 || best.as_ref().is_some_and(|it| it.is_from_border);
        let label = self.bind(cx, to, &mut pe, crosses && !is_self);
        let label = if is_self { crosses.then_some(Label::IMPLICIT_NULL) } else { label };
        match (label, &best) {
            (Some(label), None) => rib.originate(nlri(to, label), Attributes::default()),
            _ => rib.withdraw(&key),
        }
        match label.zip(best) {
            Some((label, path)) => rib.relay(&path, nlri(to, label), path.attributes.clone()),
            None => rib.stop_relaying(&key),
        }
        if crosses || !pe.next_hops.is_empty() {
            self.pes.insert(to, pe);
        }
    }

    /// Takes or frees our own label for a PE, and gives it once the dataplane has it.
    fn bind(
        &mut self,
        cx: &mut Context,
        to: Ipv4Addr,
        pe: &mut Pe,
        is_wanted: bool,
    ) -> Option<Label> {
        if !is_wanted {
            let label = pe.label.take()?;
            cx.model.remove(&Key::Transit(label));
            cx.labels.free(label, cx.now);
            return None;
        }
        let in_label = match pe.label.map_or_else(|| cx.labels.allocate(cx.now), Ok) {
            Ok(label) => label,
            Err(shortage) => {
                if !mem::replace(&mut self.is_short, true) {
                    warn!("BGP has no label for {to}: {shortage}");
                }
                pe.fault = Some(shortage.into());
                return None;
            }
        };
        let (via, label) = pe.route.map_or((to, Label::IMPLICIT_NULL), |it| (it.via, it.label));
        _ = cx.model.insert(Binding::Relay(Relay { in_label, via, label, size: 1 }));
        cx.advertise_over(in_label, pe.borders.iter().cloned());
        if pe.label.replace(in_label).is_none() {
            pe.is_installed = false;
            self.installing.push(cx, (to, in_label));
        }
        pe.is_installed.then_some(in_label)
    }

    pub fn report(&self) -> Vec<view::LabelledRoute> {
        let view = |(to, pe): (&Ipv4Addr, &Pe)| view::LabelledRoute {
            to: *to,
            state: if pe.fault.is_none() { State::Up } else { State::Down },
            reason: pe.fault.map(|fault| fault.to_string()),
            next_hop: pe.route.map(|route| route.via),
            out_label: pe.route.map(|route| route.label),
            in_label: pe.label,
            borders: pe.borders.clone(),
        };
        self.pes.iter().map(view).collect()
    }
}

fn nlri(to: Ipv4Addr, label: Label) -> Nlri {
    Nlri::Labelled(LabelledPrefix::host(to, label))
}

fn next_hop(path: &Path) -> Option<Ipv4Addr> {
    if let IpAddr::V4(address) = path.next_hop { Some(address) } else { None }
}

fn resolve(cx: &Context, to: Ipv4Addr, path: &Path) -> Result<LabelledRoute, Fault> {
    let unresolved = Fault::Unresolved(path.next_hop);
    let Nlri::Labelled(LabelledPrefix { label, .. }) = path.nlri else { return Err(unresolved) };
    if label.is_reserved() && ![Label::IMPLICIT_NULL, Label::IPV4_EXPLICIT_NULL].contains(&label) {
        return Err(Fault::Reserved(label));
    }
    let via = next_hop(path).filter(|via| cx.model.has_lsp(*via)).ok_or(unresolved)?;
    Ok(LabelledRoute { to, via, label })
}

/// Whether a path may go to an ASBR of another AS.
fn leaves(path: &Path, to: Ipv4Addr) -> bool {
    let stays = [Community::NO_EXPORT, Community::NO_EXPORT_SUBCONFED, Community::NO_ADVERTISE];
    !matches!(path.source, Source::Peer(from, _) if from == to)
        && !path.attributes.communities.iter().any(|community| stays.contains(community))
}
