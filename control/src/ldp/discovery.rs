//! Hellos and the adjacencies that they make (RFC 5036 sections 2.4 and 3.5.2).

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use softpe_wire::ldp::{Hello, LdpId, Message, PORT, Pdu, PduWriter};

use super::PeerId;
use super::view::Ignored;
use crate::config;
use crate::node::transport::{Action, Datagram, Endpoint, Protocol};
use crate::node::{Context, Timers};

const ALL_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 2);
const ANY_PEER: [PeerId; 2] = [Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST];
/// So that one link cannot take every place for a peer.
const MAX_PER_LINK: usize = 64;

/// Where hellos are exchanged.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Venue {
    /// A core interface, by index.
    Link(u32),
    Target(Ipv4Addr),
}

/// A hello that is acceptable in itself.
pub(super) struct Greeting {
    pub venue: Venue,
    pub peer: PeerId,
    pub source: Ipv4Addr,
    pub transport_address: Ipv4Addr,
    pub sequence: Option<u32>,
    /// It came over a border.
    pub is_foreign: bool,
    hold_time: Duration,
}

#[derive(Default)]
pub(super) struct Discovery {
    /// Ours for links and for targets, while LDP is on.
    hold_times: Option<[u16; 2]>,
    sequence: u32,
    links: BTreeSet<u32>,
    /// How many times each is wanted.
    targets: BTreeMap<Ipv4Addr, usize>,
    /// The agreed hold times.
    adjacencies: BTreeMap<(Venue, PeerId), Duration>,
    hellos: Timers<Venue>,
    expiries: Timers<(Venue, PeerId)>,
}

impl Discovery {
    /// [`Discovery::follow_links`] is next.
    pub fn configure(&mut self, cx: &mut Context, config: Option<&config::Ldp>) {
        let was_on = self.hold_times.is_some();
        self.hold_times = config.map(|config| [config.hello_hold_time, config.targeted_hold_time]);
        // It tells a peer whose Initialization was refused to try again at once.
        self.sequence += 1;
        if was_on != config.is_some() {
            self.bind(cx);
        }
        self.greet_all(cx.now);
    }

    /// Returns the adjacencies that went with their links.
    pub fn follow_links(&mut self, cx: &mut Context) -> Vec<(Venue, PeerId)> {
        let links = cx.host.cores().keys().copied().filter(|_| self.hold_times.is_some()).collect();
        let old = std::mem::replace(&mut self.links, links);
        if old != self.links {
            self.bind(cx);
        }
        for link in self.links.difference(&old) {
            self.hellos.set(Venue::Link(*link), cx.now);
        }
        let gone: Vec<_> = old.difference(&self.links).copied().collect();
        gone.into_iter().flat_map(|link| self.leave(Venue::Link(link))).collect()
    }

    pub fn add_target(&mut self, now: Instant, target: Ipv4Addr) {
        let count = self.targets.entry(target).or_default();
        *count += 1;
        if *count == 1 {
            self.greet(now, Venue::Target(target));
        }
    }

    /// Returns the adjacency, if it goes.
    pub fn remove_target(&mut self, target: Ipv4Addr) -> Vec<(Venue, PeerId)> {
        if let Some(count @ 2..) = self.targets.get_mut(&target) {
            *count -= 1;
            return Vec::new();
        }
        self.targets.remove(&target);
        self.leave(Venue::Target(target))
    }

    /// The targets that send no hellos.
    pub fn silent_targets(&self) -> impl Iterator<Item = Ipv4Addr> {
        let targets = self.targets.keys().copied().filter(|_| self.hold_times.is_some());
        targets.filter(|target| self.peers(Venue::Target(*target)).next().is_none())
    }

    /// Sends the next hello now, if hellos are sent there at all.
    pub fn greet(&mut self, now: Instant, venue: Venue) {
        if self.attends(venue) {
            self.hellos.set(venue, now);
        }
    }

    pub fn greet_all(&mut self, now: Instant) {
        let links = self.links.iter().copied().map(Venue::Link);
        for venue in links.chain(self.targets.keys().copied().map(Venue::Target)) {
            self.hellos.set(venue, now);
        }
    }

    pub fn peers(&self, venue: Venue) -> impl Iterator<Item = PeerId> {
        self.at(venue).map(|(peer, _)| peer)
    }

    /// The agreed hold time, and when it runs out.
    pub fn adjacency(&self, venue: Venue, peer: PeerId) -> Option<(Duration, Instant)> {
        self.adjacencies.get(&(venue, peer)).copied().zip(self.expiries.get(&(venue, peer)))
    }

    pub fn read(&self, cx: &Context, datagram: &Datagram) -> Result<Greeting, Ignored> {
        if !self.links.contains(&datagram.ifindex) {
            return Err(Ignored::HelloNotFromCore);
        }
        let Pdu { sender, messages } =
            Pdu::decode(&datagram.payload).or(Err(Ignored::HelloMalformed))?;
        let hello = messages.into_iter().flatten().find_map(|received| match received.message {
            Message::Hello(hello) => Some(hello),
            _ => None,
        });
        let hello = hello.ok_or(Ignored::HelloMalformed)?;
        let is_other = |it: Ipv4Addr| {
            !(it == cx.router_id || it.is_unspecified() || it.is_loopback() || it.is_multicast())
        };
        let transport_address = match hello.transport_address.unwrap_or(datagram.source.into()) {
            IpAddr::V4(it)
                if is_other(it) && sender.lsr_id != cx.router_id && sender.label_space == 0 =>
            {
                it
            }
            _ => return Err(Ignored::HelloUnusable),
        };
        let (venue, default) = match (hello.targeted, datagram.destination) {
            (false, ALL_ROUTERS) => (Venue::Link(datagram.ifindex), 15),
            (true, to) if !to.is_multicast() => {
                let mut venues =
                    [datagram.source, transport_address].map(Venue::Target).into_iter();
                (venues.find(|venue| self.attends(*venue)).ok_or(Ignored::HelloUninvited)?, 45)
            }
            _ => return Err(Ignored::HelloUnusable),
        };
        let room = if hello.targeted { 1 } else { MAX_PER_LINK };
        if self.peers(venue).filter(|peer| *peer != sender.lsr_id).count() >= room {
            return Err(Ignored::HelloOverLimit);
        }
        let theirs = if hello.hold_time == 0 { default } else { hello.hold_time };
        let hold_time =
            Duration::from_secs(self.hold_time(venue).unwrap_or(default).min(theirs).into());
        let sequence = hello.configuration_sequence;
        Ok(Greeting {
            venue,
            peer: sender.lsr_id,
            source: datagram.source,
            transport_address,
            sequence,
            is_foreign: cx.is_border(datagram.ifindex),
            hold_time,
        })
    }

    /// Makes or keeps an adjacency. A new one is answered at once, so that no session waits.
    pub fn accept(&mut self, now: Instant, greeting: &Greeting) {
        let Greeting { venue, peer, hold_time, .. } = *greeting;
        self.expiries.set((venue, peer), now + hold_time);
        if self.adjacencies.insert((venue, peer), hold_time) != Some(hold_time) {
            self.greet(now, venue);
        }
    }

    /// Sends the hellos that are due, and returns the adjacencies that have run out.
    pub fn run_timers(&mut self, cx: &mut Context) -> Vec<(Venue, PeerId)> {
        while let Some(venue) = self.hellos.pop(cx.now) {
            let Some(hold_time) = self.hold_time(venue) else { continue };
            self.send(cx, venue, hold_time);
            let ours = Duration::from_secs(hold_time.into());
            let shortest = self.at(venue).map(|(_, agreed)| agreed).fold(ours, Duration::min);
            self.hellos.set(venue, cx.now + shortest / 3);
        }
        let expired: Vec<_> = std::iter::from_fn(|| self.expiries.pop(cx.now)).collect();
        expired.iter().for_each(|adjacency| _ = self.adjacencies.remove(adjacency));
        expired
    }

    pub fn forget(&mut self, venue: Venue, peer: PeerId) {
        self.adjacencies.remove(&(venue, peer));
        self.expiries.cancel(&(venue, peer));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.hellos.next().into_iter().chain(self.expiries.next()).min()
    }

    fn at(&self, venue: Venue) -> impl Iterator<Item = (PeerId, Duration)> {
        let all = self.adjacencies.range((venue, ANY_PEER[0])..=(venue, ANY_PEER[1]));
        all.map(|((_, peer), hold_time)| (*peer, *hold_time))
    }

    fn attends(&self, venue: Venue) -> bool {
        match venue {
            Venue::Link(link) => self.links.contains(&link),
            Venue::Target(target) => self.targets.contains_key(&target),
        }
    }

    fn hold_time(&self, venue: Venue) -> Option<u16> {
        let [link, target] = self.hold_times?;
        Some(if matches!(venue, Venue::Link(_)) { link } else { target })
    }

    fn leave(&mut self, venue: Venue) -> Vec<(Venue, PeerId)> {
        self.hellos.cancel(&venue);
        let gone: Vec<_> = self.peers(venue).map(|peer| (venue, peer)).collect();
        gone.iter().for_each(|(venue, peer)| self.forget(*venue, *peer));
        gone
    }

    fn bind(&self, cx: &mut Context) {
        let groups = self.links.iter().map(|link| (ALL_ROUTERS, *link)).collect();
        let endpoint = self.hold_times.and(Some(Endpoint { port: PORT, groups }));
        cx.transport.push(Protocol::Ldp, Action::Bind(endpoint));
    }

    fn send(&self, cx: &mut Context, venue: Venue, hold_time: u16) {
        let (targeted, source, ifindex, destination) = match venue {
            Venue::Link(link) => (false, Ipv4Addr::UNSPECIFIED, link, ALL_ROUTERS),
            Venue::Target(target) => (true, cx.router_id, 0, target),
        };
        let hello = Message::Hello(Hello {
            hold_time,
            targeted,
            request_targeted: targeted,
            gtsm: false,
            transport_address: Some(cx.router_id.into()),
            configuration_sequence: Some(self.sequence),
        });
        let mut writer = PduWriter::new(LdpId::platform(cx.router_id));
        writer.push(&hello).expect("a hello is short");
        let datagram = Datagram { source, ifindex, destination, payload: writer.take() };
        cx.transport.push(Protocol::Ldp, Action::Send(datagram));
    }
}
