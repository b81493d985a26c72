//! Which of one sender's routes match what receivers here have asked for (RFC 7117 section 8.3).

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use softpe_channel::Stream;

use crate::node::interest::Interest;

const LOWEST: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// A stream, sorted by group. (*,*) is first, and then each (S,*).
type ByGroup = (Option<IpAddr>, Option<IpAddr>);

#[derive(Default)]
pub(super) struct Matcher {
    routes: BTreeSet<ByGroup>,
    /// The routes that take their stream off a wider one's tunnel. One without a tunnel does not.
    diverting: BTreeSet<Stream>,
    /// The states that have no diverting route of their own. Kept while there is an (S,*) route.
    open: Option<BTreeSet<Stream>>,
}

/// What a service's receivers have asked for.
#[derive(Clone, Copy)]
pub(super) struct States<'a>(pub &'a Interest, pub &'a str);

impl Matcher {
    /// `diverts` is `None` if the route is gone. Gives the routes that may match otherwise now.
    pub fn set_route(&mut self, states: States, to: Stream, diverts: Option<bool>) -> Vec<Stream> {
        put(&mut self.routes, (to.group, to.source), diverts.is_some());
        let is_changed = put(&mut self.diverting, to, diverts == Some(true));
        if self.of_any_group().next().is_none() {
            self.open = None;
        } else if self.open.is_none() {
            let all = states.0.streams(states.1);
            self.open = Some(all.filter(|state| !self.diverting.contains(state)).collect());
        }
        if is_changed && to.group.is_some() { self.wider(states, to) } else { Vec::new() }
    }

    /// Gives the routes that may match otherwise now.
    pub fn follow_state(&mut self, states: States, state: Stream) -> Vec<Stream> {
        let mut routes = self.wider(states, state);
        match state.source {
            Some(_) => routes.push(state),
            None => {
                let from = self.routes.range((state.group, None)..);
                routes.extend(from.take_while(|it| it.0 == state.group).map(stream));
            }
        }
        routes
    }

    pub fn matches(&self, States(interest, vpls): States, route: Stream) -> bool {
        match (route.source, route.group) {
            _ if interest.wants_all(vpls) => true,
            // It also carries broadcast (section 12), which no state asks for.
            (None, None) => true,
            // Section 8.2 can be read to write a wildcard as an address of zeros.
            (source, group) if source.into_iter().chain(group).any(|it| it.is_unspecified()) => {
                true
            }
            (Some(_), Some(_)) => {
                interest.has(vpls, route) || interest.has(vpls, Stream { source: None, ..route })
            }
            (None, Some(group)) => (interest.of_group(vpls, group))
                .any(|state| state == route || !self.diverting.contains(&state)),
            // The section leaves out (*,G) states, whose receivers would then lose this source.
            (Some(source), None) => {
                self.is_open(Some(source), source.is_ipv4()) || self.is_open(None, source.is_ipv4())
            }
        }
    }

    /// Brings `open` up to date for a state, and gives the wildcards that cover it.
    fn wider(&mut self, States(interest, vpls): States, state: Stream) -> Vec<Stream> {
        let any_source = |it: &Self| [true, false].map(|is_ipv4| it.is_open(None, is_ipv4));
        let before = any_source(self);
        if let Some(open) = &mut self.open {
            put(open, state, interest.has(vpls, state) && !self.diverting.contains(&state));
        }
        match state.source {
            Some(_) => vec![Stream { source: None, ..state }, Stream { group: None, ..state }],
            None if before == any_source(self) => Vec::new(),
            None => self.of_any_group().collect(),
        }
    }

    fn is_open(&self, source: Option<IpAddr>, is_ipv4: bool) -> bool {
        let group = Some(if is_ipv4 { LOWEST } else { Ipv6Addr::UNSPECIFIED.into() });
        let next = self.open.as_ref().and_then(|it| it.range(Stream { source, group }..).next());
        next.is_some_and(|it| it.source == source && it.group.map(|g| g.is_ipv4()) == Some(is_ipv4))
    }

    /// The (S,*) routes.
    fn of_any_group(&self) -> impl Iterator<Item = Stream> {
        self.routes.range((None, Some(LOWEST))..(Some(LOWEST), None)).map(stream)
    }
}

fn stream(&(group, source): &ByGroup) -> Stream {
    Stream { source, group }
}

/// Says whether that changed the set.
fn put<T: Ord>(set: &mut BTreeSet<T>, item: T, is_in: bool) -> bool {
    if is_in { set.insert(item) } else { set.remove(&item) }
}
