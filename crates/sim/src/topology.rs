//! Links, and the routes over them. Every router's kernel forwards IP, whether softpe runs or not.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;

use softpe_control::node::host::{Fact, Gateway, Prefix};

use crate::Network;
use crate::network::Happening;
use crate::router::Router;

const MAX_HOPS: usize = 64;

pub(crate) struct Link {
    /// Each end's router and interface index.
    pub ends: [(usize, u32); 2],
    pub state: LinkState,
    /// It joins two ASes.
    pub is_border: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum LinkState {
    Up,
    Cut,
    Muted,
}

impl Network {
    pub fn id(&self, router: &str) -> Ipv4Addr {
        self.routers[self.index(router)].id
    }

    /// The router's address on each of its links.
    pub fn address(&self, router: &str) -> Ipv4Addr {
        self.routers[self.index(router)].address
    }

    pub fn ifindex(&self, router: &str, interface: &str) -> u32 {
        self.routers[self.index(router)].ifindex(interface)
    }

    pub fn names(&self) -> Vec<String> {
        self.routers.iter().map(|router| router.name.clone()).collect()
    }

    /// Takes the carrier from an interface: from a customer's port, or from both ends of a link.
    /// A second link between two routers has a `+` after its names.
    pub fn cut(&mut self, router: &str, interface: &str) {
        self.set_state(router, interface, LinkState::Cut);
    }

    /// Makes a link lose everything, while it keeps its carrier and its routes.
    pub fn mute(&mut self, router: &str, interface: &str) {
        self.set_state(router, interface, LinkState::Muted);
    }

    pub fn mend(&mut self, router: &str, interface: &str) {
        self.set_state(router, interface, LinkState::Up);
    }

    /// Routes a prefix, such as `203.0.113.0/24` or `@pe2/32`, out of these interfaces, whatever
    /// the shortest paths are. With no interfaces there is no route.
    pub fn route(&mut self, router: &str, prefix: &str, interfaces: &[&str]) {
        let prefix = self.expand(prefix).parse().expect("a prefix");
        let at = self.index(router);
        let gateway = |interface: &&str| self.gateway(at, self.routers[at].ifindex(interface));
        let gateways: Vec<_> = interfaces.iter().map(gateway).collect();
        self.routers[at].pinned.insert(prefix);
        self.set_route(at, prefix, (!gateways.is_empty()).then_some(gateways));
    }

    /// Gives every AS routes to a router's id.
    pub fn leak(&mut self, router: &str) {
        let at = self.index(router);
        self.routers[at].is_leaked = true;
        self.converge();
    }

    pub(crate) fn is_border(&self, router: usize, ifindex: u32) -> bool {
        let link = self.routers[router].interface(ifindex).and_then(|it| it.link);
        link.is_some_and(|link| self.links[link].is_border)
    }

    #[track_caller]
    pub(crate) fn index(&self, name: &str) -> usize {
        let found = self.routers.iter().position(|router| router.name == name);
        found.unwrap_or_else(|| panic!("there is no router {name}"))
    }

    /// Puts each router's id for its `@name`, and its address on links for its `%name`.
    pub(crate) fn expand(&self, text: &str) -> String {
        let mut routers: Vec<_> = self.routers.iter().collect();
        routers.sort_by_key(|router| std::cmp::Reverse(router.name.len()));
        let expand = |text: String, it: &&Router| {
            let text = text.replace(&format!("@{}", it.name), &it.id.to_string());
            text.replace(&format!("%{}", it.name), &it.address.to_string())
        };
        routers.iter().fold(text.into(), expand)
    }

    pub(crate) fn lay(&mut self, chain: &str) {
        let mut previous = None;
        let mut are_borders = chain.matches(['-', '=']).map(|link| link == "=");
        for name in chain.split(['-', '=']) {
            if self.routers.iter().all(|router| router.name != name) {
                let number = u8::try_from(self.routers.len() + 1).expect("at most 255 routers");
                self.routers.push(Router::new(name, number, self.random.u32(..)));
            }
            let this = self.index(name);
            if let Some(other) = previous.replace(this) {
                let ends = [(other, this), (this, other)].map(|(near, far)| {
                    let name = self.routers[far].name.clone();
                    (near, self.routers[near].add_interface(name, Some(self.links.len())))
                });
                let is_border = are_borders.next() == Some(true);
                self.links.push(Link { ends, state: LinkState::Up, is_border });
            }
        }
    }

    /// The router and the interface index at the other end of a link, and the link's state.
    pub(crate) fn far_end(&self, router: usize, ifindex: u32) -> Option<(usize, u32, LinkState)> {
        let link = &self.links[self.routers[router].interface(ifindex)?.link?];
        let (far, far_ifindex) = link.ends[usize::from(link.ends[0] == (router, ifindex))];
        Some((far, far_ifindex, link.state))
    }

    /// Where something sent out of an interface arrives, if it does.
    pub(crate) fn cross(&self, router: usize, ifindex: u32) -> Option<(usize, u32)> {
        let (far, ifindex, state) = self.far_end(router, ifindex)?;
        (state == LinkState::Up).then_some((far, ifindex))
    }

    /// Where an IP packet arrives, if it does.
    pub(crate) fn forward(&self, mut at: usize, to: Ipv4Addr) -> Option<(usize, u32)> {
        for _ in 0..MAX_HOPS {
            let (next, ifindex) = self.cross(at, self.egress(at, to)?)?;
            if [self.routers[next].id, self.routers[next].address].contains(&to) {
                return Some((next, ifindex));
            }
            at = next;
        }
        None
    }

    /// The interface that the kernel routes an address out of.
    pub(crate) fn egress(&self, at: usize, to: Ipv4Addr) -> Option<u32> {
        let router = &self.routers[at];
        let on_link = router.ifindexes().filter(|it| self.gateway(at, *it).address == Some(to));
        let covering = (0..=32).rev().filter_map(|len| Some(Prefix::new(to, len).ok()?.trunc()));
        let route = covering.filter_map(|prefix| router.routes.get(&prefix)).next();
        let routed = route.into_iter().flatten().map(|gateway| gateway.ifindex);
        on_link.chain(routed).find(|ifindex| self.has_carrier(at, *ifindex))
    }

    pub(crate) fn has_carrier(&self, router: usize, ifindex: u32) -> bool {
        match self.far_end(router, ifindex) {
            Some((.., state)) => state != LinkState::Cut,
            None => self.routers[router].interface(ifindex).is_some_and(|port| !port.is_unplugged),
        }
    }

    /// Gives every router a route to every other's id in its AS, by all the paths with the fewest
    /// hops. The two ends of a border have routes to each other.
    pub(crate) fn converge(&mut self) {
        for to in 0..self.routers.len() {
            let (mut distances, mut queue) = (BTreeMap::from([(to, 0)]), VecDeque::from([to]));
            let is_leaked = self.routers[to].is_leaked;
            while let Some(at) = queue.pop_front() {
                let further = distances[&at] + 1;
                for (_, far) in self.neighbours(at, is_leaked) {
                    distances.entry(far).or_insert_with(|| {
                        queue.push_back(far);
                        further
                    });
                }
            }
            let prefix = Prefix::from(self.routers[to].id);
            for at in 0..self.routers.len() {
                let is_inside = distances.contains_key(&at);
                let is_closer = |(_, far): &(u32, usize)| match is_inside {
                    true => distances.get(far) < distances.get(&at),
                    false => *far == to,
                };
                let closer = self.neighbours(at, is_leaked || !is_inside).filter(is_closer);
                let gateways: Vec<_> =
                    closer.map(|(ifindex, _)| self.gateway(at, ifindex)).collect();
                if !self.routers[at].pinned.contains(&prefix) {
                    self.set_route(at, prefix, (!gateways.is_empty()).then_some(gateways));
                }
            }
        }
    }

    fn neighbours(&self, at: usize, abroad: bool) -> impl Iterator<Item = (u32, usize)> {
        let live = self.routers[at].ifindexes().filter(move |it| self.has_carrier(at, *it));
        let live = live.filter(move |it| abroad || !self.is_border(at, *it));
        live.filter_map(move |ifindex| Some((ifindex, self.far_end(at, ifindex)?.0)))
    }

    fn gateway(&self, at: usize, ifindex: u32) -> Gateway {
        let address = self.far_end(at, ifindex).map(|(far, ..)| self.routers[far].address);
        Gateway { ifindex, address }
    }

    fn set_route(&mut self, at: usize, prefix: Prefix, gateways: Option<Vec<Gateway>>) {
        let routes = &mut self.routers[at].routes;
        let old = match gateways.clone() {
            Some(gateways) => routes.insert(prefix, gateways),
            None => routes.remove(&prefix),
        };
        if old != gateways {
            self.drive(at, |node, now| node.handle_host(now, Fact::Route(prefix, gateways)));
        }
    }

    fn set_state(&mut self, router: &str, interface: &str, state: LinkState) {
        let at = self.index(router);
        let ifindex = self.routers[at].ifindex(interface);
        let interface = &mut self.routers[at].interfaces[ifindex as usize - 1];
        let Some(link) = interface.link else {
            interface.is_unplugged = state == LinkState::Cut;
            return self.survey(at);
        };
        self.links[link].state = state;
        self.links[link].ends.into_iter().for_each(|(router, _)| self.survey(router));
        if let Some(delay) = self.conditions.igp_delay {
            self.schedule(delay, Happening::Converge);
        }
    }
}
