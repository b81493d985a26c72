//! The S-PMSI A-D routes that one service imports, and what it does about each.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use softpe_channel::Stream;
use softpe_wire::Label;
use softpe_wire::bgp::{AutoDiscovery, Nlri, RouteDistinguisher, SPmsi, Tunnel};
use tracing::warn;

use super::answers::{Answer, Answers};
use super::matching::{Matcher, States};
use super::{Terms, s_pmsi, stream};
use crate::bgp::discovery::is_stray;
use crate::bgp::path::{self, Path};
use crate::bgp::rib::Rib;
use crate::bgp::trees::{self, Offer, Refusal};
use crate::node::tunnels::TunnelId;
use crate::node::{Context, Timers};

/// A sender with more routes gets no answer at all, so that it sends everything by pseudowire,
/// until it is down to the second number.
const MAX_ROUTES: usize = 32_768;
const FEW_ENOUGH_ROUTES: usize = 30_000;
/// Of one sender.
const MAX_TUNNELS: usize = 4096;
/// For how long a root of another make is taken to go on sending a stream on a wildcard's tunnel,
/// once it has announced another (section 8.1).
const SWITCHOVER: Duration = Duration::from_secs(3);

/// One VSI on another PE (RFC 7117 section 8.2).
pub(super) type Origin = (Ipv4Addr, RouteDistinguisher);

#[derive(Default)]
pub(super) struct Leaf {
    pub senders: BTreeMap<Origin, Sender>,
    /// The routes to read from the RIB, and the states that have come or gone.
    news: BTreeSet<(Origin, Stream)>,
    states: BTreeSet<Stream>,
    stale: BTreeSet<(Origin, Stream)>,
    /// Routes that no longer match, and are still answered.
    leaving: Timers<(Origin, Stream)>,
}

#[derive(Default)]
pub(super) struct Sender {
    pub routes: BTreeMap<Stream, Route>,
    matcher: Matcher,
    /// How many routes want each, and whether it found room. They all fare alike, since a copy of
    /// one stream beside the tunnel of another might bring it twice.
    tunnels: BTreeMap<TunnelId, (usize, bool)>,
    joined: usize,
    pub is_crowded: bool,
    /// Ours on the pseudowire to it.
    label: Option<Label>,
    /// The last that was logged.
    obstacle: Option<Obstacle>,
}

pub(super) struct Route {
    /// `None` once it is withdrawn.
    pub path: Option<Arc<Path>>,
    pub is_wanted: bool,
    /// The tunnel that it asks for. `obstacle` says if that is not joined.
    pub offer: Option<Box<Offer>>,
    pub obstacle: Option<Obstacle>,
    answer: Option<Answer>,
}

/// Why a stream that has a tunnel is asked for by pseudowire.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(super) enum Obstacle {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("this service joins no such tree")]
    Declined,
    #[error("too many selective trees are joined")]
    Full,
}

impl Leaf {
    /// LSPs lead only to IPv4 addresses.
    pub fn handle_route(&mut self, route: SPmsi) {
        if let IpAddr::V4(pe) = route.originator {
            self.news.insert(((pe, route.rd), stream(route)));
        }
    }

    /// Says whether that can matter.
    pub fn handle_interest(&mut self, state: Stream) -> bool {
        !self.senders.is_empty() && self.states.insert(state)
    }

    /// The configuration may have changed.
    pub fn review(&mut self) {
        self.news.extend(self.senders.iter().flat_map(|(origin, sender)| sender.keys(*origin)));
    }

    pub fn close(&mut self, cx: &mut Context, rib: &mut Rib, answers: &mut Answers, terms: &Terms) {
        for (origin, sender) in &mut self.senders {
            for key in Vec::from_iter(sender.keys(*origin)) {
                sender.follow(cx, rib, answers, terms, key, false);
            }
        }
    }

    pub fn follow_pseudowires(&mut self, cx: &Context, terms: &Terms) {
        for (origin, sender) in &mut self.senders {
            if mem::replace(&mut sender.label, own_label(cx, terms, origin.0)) != sender.label {
                self.stale.extend(sender.keys(*origin));
            }
        }
    }

    pub fn advance(
        &mut self,
        cx: &mut Context,
        rib: &mut Rib,
        answers: &mut Answers,
        terms: &Terms,
    ) {
        let states = States(&cx.interest, &terms.name);
        for state in mem::take(&mut self.states) {
            for (origin, sender) in &mut self.senders {
                if state == Stream::ALL {
                    self.stale.extend(sender.keys(*origin));
                } else {
                    let routes = sender.matcher.follow_state(states, state);
                    self.stale.extend(routes.into_iter().map(|route| (*origin, route)));
                }
            }
        }
        mem::take(&mut self.news).into_iter().for_each(|key| self.read(cx, rib, terms, key));
        let over = BTreeSet::from_iter(std::iter::from_fn(|| self.leaving.pop(cx.now)));
        self.stale.extend(&over);
        while let Some(key @ (origin, stream)) = self.stale.pop_first() {
            let Some(sender) = self.senders.get_mut(&origin) else { continue };
            let Some(route) = sender.routes.get(&stream) else { continue };
            let may_want = route.path.is_some() && !sender.is_crowded;
            let matches = sender.matcher.matches(States(&cx.interest, &terms.name), stream);
            // A viewer who comes straight back, or zaps to and fro, costs the core nothing.
            let lingers = may_want && !matches && route.is_wanted && !over.contains(&key);
            if !lingers {
                self.leaving.cancel(&key);
            } else if self.leaving.get(&key).is_none() {
                self.leaving.set(key, cx.now + withdraw_delay(terms));
            }
            let is_gone = route.path.is_none();
            sender.follow(cx, rib, answers, terms, key, may_want && matches || lingers);
            if is_gone {
                sender.routes.remove(&stream);
            }
            if sender.follow_count(terms, origin.0) {
                self.stale.extend(sender.keys(origin));
            }
            if sender.routes.is_empty() {
                self.senders.remove(&origin);
            }
        }
    }

    pub fn is_leaving(&self, origin: Origin, stream: Stream) -> bool {
        self.leaving.get(&(origin, stream)).is_some()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.leaving.next()
    }

    fn read(&mut self, cx: &Context, rib: &Rib, terms: &Terms, key: (Origin, Stream)) {
        let (origin, stream) = key;
        let paths = rib.imported(&s_pmsi(nlri(key)).key(), &terms.floods.import);
        let path = path::best(paths.filter(|path| path.next_hop.is_ipv4()));
        let path = path.filter(|_| is_of_service(rib, terms, origin)).cloned();
        if path.is_none() && !self.senders.contains_key(&origin) {
            return;
        }
        let new = || Sender { label: own_label(cx, terms, origin.0), ..Sender::default() };
        let sender = self.senders.entry(origin).or_insert_with(new);
        let diverts = path.as_deref().map(|path| tunnel(path).is_some());
        let others = sender.matcher.set_route(States(&cx.interest, &terms.name), stream, diverts);
        // `advance` takes the timer off those that still match.
        for wider in others.iter().filter(|it| **it != stream && sender.routes.contains_key(it)) {
            if self.leaving.get(&(origin, *wider)).is_none() {
                self.leaving.set((origin, *wider), cx.now + SWITCHOVER + withdraw_delay(terms));
            }
        }
        self.stale.extend(others.into_iter().chain([stream]).map(|route| (origin, route)));
        let blank =
            Route { path: None, is_wanted: false, offer: None, obstacle: None, answer: None };
        sender.routes.entry(stream).or_insert(blank).path = path;
    }
}

impl Sender {
    fn keys(&self, origin: Origin) -> impl Iterator<Item = (Origin, Stream)> {
        self.routes.keys().map(move |stream| (origin, *stream))
    }

    /// Says whether it has crossed the limit, either way.
    fn follow_count(&mut self, terms: &Terms, pe: Ipv4Addr) -> bool {
        let limit = if self.is_crowded { FEW_ENOUGH_ROUTES } else { MAX_ROUTES };
        let was_crowded = mem::replace(&mut self.is_crowded, self.routes.len() > limit);
        if self.is_crowded && !was_crowded {
            let vpls = &terms.name;
            warn!("vpls {vpls} joins no selective tree of {pe}: it has over {MAX_ROUTES} streams");
        }
        was_crowded != self.is_crowded
    }

    /// Joins, leaves and answers as one route now needs.
    fn follow(
        &mut self,
        cx: &mut Context,
        rib: &mut Rib,
        answers: &mut Answers,
        terms: &Terms,
        key @ ((pe, _), stream): (Origin, Stream),
        is_wanted: bool,
    ) {
        let Some(mut route) = self.routes.remove(&stream) else { return };
        let path = route.path.as_deref().filter(|_| is_wanted);
        let upstream = path.and_then(|path| match path.next_hop {
            IpAddr::V4(upstream) => Some((path, upstream)),
            IpAddr::V6(_) => None,
        });
        let is_replicated =
            matches!(path.and_then(tunnel), Some(Tunnel::IngressReplication { .. }));
        let offer = upstream.filter(|(path, _)| tunnel(path).is_some() && !is_replicated).map(
            |(path, root)| {
                trees::offer(root, &path.attributes, &terms.floods)?.ok_or(Obstacle::Declined)
            },
        );
        let (offer, refusal) = match offer.transpose() {
            Ok(offer) => (offer.map(Box::new), None),
            Err(why) => (None, Some(why)),
        };
        if route.offer != offer {
            offer.as_deref().inspect(|new| self.join(cx, answers, terms, pe, new));
            let old = mem::replace(&mut route.offer, offer);
            old.inspect(|old| self.leave(cx, answers, terms, pe, old));
        }
        let is_full = route.offer.as_ref().is_some_and(|it| !self.tunnels[&it.tunnel].1);
        (route.is_wanted, route.obstacle) =
            (is_wanted, refusal.or(is_full.then_some(Obstacle::Full)));
        if let Some(why) = route.obstacle.filter(|why| *why != Obstacle::Declined)
            && self.obstacle.replace(why) != Some(why)
        {
            warn!("vpls {} asks {pe} for {stream} by pseudowire: {why}", terms.name);
        }

        let is_asked = |path: &Path| {
            path.attributes.pmsi.as_ref().is_some_and(|it| it.leaf_information_required)
        };
        let answer = upstream.filter(|(path, _)| is_asked(path)).map(|(path, upstream)| Answer {
            upstream,
            leaves_as: upstream == pe && path.attributes.as_path.length() > 0,
            copy: (is_replicated || route.obstacle.is_some()).then_some(self.label),
        });
        answers.change(cx, rib, nlri(key), [mem::replace(&mut route.answer, answer), answer]);
        self.routes.insert(stream, route);
    }

    fn join(
        &mut self,
        cx: &mut Context,
        room: &mut Answers,
        terms: &Terms,
        pe: Ipv4Addr,
        to: &Offer,
    ) {
        let (routes, is_joined) = self.tunnels.entry(to.tunnel.clone()).or_insert_with(|| {
            let is_joined = self.joined < MAX_TUNNELS && room.take_tunnel();
            self.joined += usize::from(is_joined);
            (0, is_joined)
        });
        *routes += 1;
        if *is_joined {
            cx.tunnels.join(&to.tunnel);
            cx.model.receive(trees::receive(cx, &(terms.name.clone(), pe), to));
        }
    }

    fn leave(
        &mut self,
        cx: &mut Context,
        room: &mut Answers,
        terms: &Terms,
        pe: Ipv4Addr,
        it: &Offer,
    ) {
        let Some((routes, is_joined)) = self.tunnels.get_mut(&it.tunnel) else { return };
        *routes -= 1;
        if *is_joined {
            cx.model.stop_receiving(trees::receive(cx, &(terms.name.clone(), pe), it));
            cx.tunnels.leave(&it.tunnel);
        }
        if *routes == 0 && self.tunnels.remove(&it.tunnel).is_some_and(|(_, was_joined)| was_joined)
        {
            self.joined -= 1;
            room.give_up_tunnel();
        }
    }
}

/// `None` if the route is only for tracking.
pub(super) fn tunnel(route: &Path) -> Option<&Tunnel> {
    Some(&route.attributes.pmsi.as_ref()?.tunnel).filter(|it| **it != Tunnel::NoInformation)
}

/// An S-PMSI route has no VPLS-id, but it has the RD of a route that does (section 8.2).
fn is_of_service(rib: &Rib, terms: &Terms, (pe, rd): Origin) -> bool {
    let key = Nlri::AutoDiscovery(AutoDiscovery { rd, pe }).key();
    terms.vpls_id.is_none()
        || rib.imported(&key, &terms.floods.import).any(|path| !is_stray(terms.vpls_id, path))
}

fn withdraw_delay(terms: &Terms) -> Duration {
    Duration::from_secs(terms.config.withdraw_delay.into())
}

fn own_label(cx: &Context, terms: &Terms, pe: Ipv4Addr) -> Option<Label> {
    cx.model.pseudowire(&terms.name, pe)?.in_label
}

fn nlri(((pe, rd), Stream { source, group }): (Origin, Stream)) -> SPmsi {
    SPmsi { rd, source, group, originator: pe.into() }
}
