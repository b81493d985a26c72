//! A service's other PEs, as the root of its selective trees knows them.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use softpe_wire::Label;
use softpe_wire::bgp::{McastVplsKey, RouteTarget, SPmsi, Tunnel};

use super::{Terms, leaf_ad};
use crate::bgp::path::{self, Source};
use crate::bgp::rib::Rib;
use crate::bgp::{marks, trees};
use crate::model::binding::PwMode;
use crate::node::{Context, Timers};

/// For a new member's first answer, which its mLDP joins may overtake.
const FIRST_ANSWER: Duration = Duration::from_secs(3);

/// Only a PE with a mesh pseudowire can be a leaf, whoever else answers, or an ASBR for such PEs.
#[derive(Default)]
pub(super) struct Members {
    peers: BTreeMap<Ipv4Addr, Peer>,
    /// How many of our routes each answers.
    answers: BTreeMap<Ipv4Addr, usize>,
    /// How many answers are [`Request::Misfit`].
    misfits: usize,
    /// Those whose pseudowire is so new that their silence means nothing yet.
    newcomers: Timers<Ipv4Addr>,
    /// If some peers are beyond ASBRs, whether all of those take frames as they are on a tunnel.
    abroad: Option<bool>,
    labels: Labels,
}

/// Whether the labels in answers are used. An answer names only our RD, which may have been another
/// customer's, in this run or the last. Such an answer is gone within the hold-back.
#[derive(Default, Clone, Copy, PartialEq)]
enum Labels {
    #[default]
    Unasked,
    DoubtedUntil(Instant),
    Trusted,
}

#[derive(Clone, Copy, PartialEq)]
struct Peer {
    out_label: Option<Label>,
    /// In an E-Tree, it cannot take the tag off.
    is_plain: bool,
    is_excepted: bool,
    /// If it is beyond an ASBR, whether it takes frames as they are on a tunnel.
    abroad: Option<bool>,
}

/// What a Leaf A-D route comes to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Request {
    /// The route's tunnel, or if it has none a copy by pseudowire.
    Tunnel,
    /// With a label, unless it is the pseudowire's.
    Copy(Option<Label>),
    /// It joins a tunnel whose frames it cannot read.
    Misfit,
}

impl Members {
    pub fn pes(&self) -> impl ExactSizeIterator<Item = Ipv4Addr> {
        self.peers.keys().copied()
    }

    /// Those that say what they want.
    pub fn tracked(&self) -> usize {
        self.answers.len()
    }

    pub fn is_tracked(&self, pe: Ipv4Addr) -> bool {
        self.answers.contains_key(&pe)
    }

    pub fn is_abroad(&self, pe: Ipv4Addr) -> bool {
        self.peers.get(&pe).is_some_and(|peer| peer.abroad.is_some())
    }

    /// Whether a leaf is an ASBR, and no PE.
    pub fn is_asbr(&self, leaf: Ipv4Addr) -> bool {
        !self.peers.contains_key(&leaf)
    }

    /// What the ASBRs' answers to one of our routes ask for.
    pub fn read_asbrs(
        &self,
        cx: &Context,
        rib: &Rib,
        terms: &Terms,
        route: SPmsi,
        has_tunnel: bool,
    ) -> BTreeMap<Ipv4Addr, Request> {
        let Some(are_alike) = self.abroad else { return BTreeMap::new() };
        let answers = trees::asbr_answers(cx, rib, &terms.floods, McastVplsKey::SPmsi(route));
        let request = |label: Option<Label>| match label {
            Some(_) => Request::Copy(label.filter(|_| are_alike)),
            None if has_tunnel && !are_alike => Request::Misfit,
            None => Request::Tunnel,
        };
        let answers = answers.filter(|(asbr, _)| self.is_asbr(*asbr));
        answers.map(|(asbr, label)| (asbr, request(label))).collect()
    }

    /// Whether no tunnel may be used, as it could bring a member a stream beside its own copy.
    pub fn has_misfit(&self) -> bool {
        self.misfits > 0
    }

    /// Gives the PEs that have come, gone or changed.
    pub fn follow_pseudowires(&mut self, cx: &Context, terms: &Terms) -> Vec<Ipv4Addr> {
        if self.labels == Labels::Unasked {
            self.labels = Labels::DoubtedUntil(cx.now + terms.hold_back);
        }
        let pseudowires = cx.model.mesh_pseudowires(&terms.name).into_iter();
        let new = BTreeMap::from_iter(pseudowires.map(|pw| {
            let is_plain =
                terms.floods.e_tree.is_some() && !matches!(pw.mode, PwMode::ETree { .. });
            let is_excepted = terms.floods.except.contains(&pw.peer);
            let vlans = pw.signal.as_ref().and_then(|signal| signal.peer_vlans);
            let is_alike = pw.hold().is_some_and(|it| !it.receives) || vlans == terms.floods.e_tree;
            let abroad = pw.via().map(|_| is_alike && terms.floods.suits_segments());
            (pw.peer, Peer { out_label: pw.out_label, is_plain, is_excepted, abroad })
        }));
        let gone = self.peers.keys().filter(|pe| !new.contains_key(pe));
        let others = new.iter().filter(|(pe, it)| self.peers.get(pe) != Some(it)).map(|(pe, _)| pe);
        let changed = gone.chain(others).copied().collect();
        let has_label = |it: &Peer| it.out_label.is_some();
        for (pe, peer) in new.iter().filter(|(_, peer)| peer.abroad.is_none()) {
            if self.peers.get(pe).is_none_or(|old| has_label(peer) && !has_label(old)) {
                self.newcomers.set(*pe, cx.now + FIRST_ANSWER);
            }
        }
        self.abroad = new.values().filter_map(|peer| peer.abroad).reduce(|all, it| all && it);
        self.peers = new;
        changed
    }

    /// The members that have come since then, and may yet prove to have joined.
    pub fn newcomers(&self, since: Instant) -> impl Iterator<Item = Ipv4Addr> {
        let is_new =
            move |pe: &_| self.newcomers.get(pe).is_some_and(|end| end > since + FIRST_ANSWER);
        let any = self.newcomers.next().map(|_| self.pes());
        any.into_iter().flatten().filter(move |pe| is_new(pe) && !self.is_tracked(*pe))
    }

    /// If any member has ceased to be new or doubted, gives those whose answers are to be read again.
    pub fn run_timers(&mut self, now: Instant) -> Option<Vec<Ipv4Addr>> {
        let has_aged = std::iter::from_fn(|| self.newcomers.pop(now)).count() > 0;
        if self.doubt_end().is_some_and(|end| end <= now) {
            self.labels = Labels::Trusted;
            return Some(self.pes().collect());
        }
        has_aged.then(Vec::new)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.newcomers.next().into_iter().chain(self.doubt_end()).min()
    }

    fn doubt_end(&self) -> Option<Instant> {
        if let Labels::DoubtedUntil(end) = self.labels { Some(end) } else { None }
    }

    /// What a PE's answer to one of our routes asks for.
    pub fn read(
        &self,
        cx: &Context,
        rib: &Rib,
        route: SPmsi,
        has_tunnel: bool,
        pe: Ipv4Addr,
    ) -> Option<Request> {
        let peer = self.peers.get(&pe).filter(|peer| peer.abroad.is_none())?;
        let ours = RouteTarget::ipv4(cx.router_id, 0);
        let paths = rib.paths(&leaf_ad(route, pe).key()).iter().filter(|it| !it.is_from_border);
        let path =
            path::best(paths.filter(|it| it.source != Source::Local && it.has_target(ours)))?;
        Some(match &path.attributes.pmsi {
            _ if marks::is_by_pseudowire(&path.attributes) => Request::Copy(None),
            Some(pmsi) if matches!(pmsi.tunnel, Tunnel::IngressReplication { .. }) => {
                let is_other = |it: &Label| !it.is_reserved() && Some(*it) != peer.out_label;
                Request::Copy(
                    pmsi.label.filter(is_other).filter(|_| self.labels == Labels::Trusted),
                )
            }
            _ if peer.is_excepted => Request::Copy(None),
            _ if peer.is_plain && has_tunnel => Request::Misfit,
            _ => Request::Tunnel,
        })
    }

    pub fn count(
        &mut self,
        cx: &mut Context,
        terms: &Terms,
        pe: Ipv4Addr,
        change: [Option<Request>; 2],
    ) {
        let [old, new] = change.map(|it| usize::from(it == Some(Request::Misfit)));
        self.misfits = self.misfits + new - old;
        let [old, new] = change.map(|it| usize::from(it.is_some()));
        if old != new {
            // An ASBR that has not found our members does not speak for them.
            let speaks = terms.floods.suits_segments() || !self.is_asbr(pe);
            let answers = self.answers.entry(pe).or_default();
            *answers = *answers + new - old;
            cx.model.set_tracked(&terms.name, pe, speaks && *answers > 0);
            if *answers == 0 {
                self.answers.remove(&pe);
            }
        }
    }
}
