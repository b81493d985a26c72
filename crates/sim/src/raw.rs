//! RSVP's packets, which routers read on the way.

use std::collections::VecDeque;
use std::time::Duration;

use softpe_control::node::transport::{Event, Packet, Protocol};

use crate::Network;
use crate::network::Happening;

/// A packet that was put on a link.
#[derive(Debug, Clone)]
pub struct Sent {
    pub at: Duration,
    pub from: String,
    pub to: String,
    pub packet: Packet,
}

/// The raw sockets of a router.
#[derive(Default)]
pub(crate) struct RawSockets {
    pub interfaces: Vec<u32>,
    /// What has come while it is deaf.
    unread: VecDeque<Packet>,
}

impl Network {
    /// Runs `during`, and gives the RSVP packets that were sent meanwhile, lost ones too.
    pub fn watch_rsvp(&mut self, during: impl FnOnce(&mut Self)) -> Vec<Sent> {
        self.watched = Some(Vec::new());
        during(self);
        self.watched.take().unwrap_or_default()
    }

    pub(crate) fn send_packet(&mut self, at: usize, mut packet: Packet) {
        let router = &self.routers[at];
        let len = packet.payload.len() + if packet.router_alert { 24 } else { 20 };
        let fits = router.softpe.is_none() || len <= self.conditions.ip_mtu as usize;
        assert!(fits, "{} sends an RSVP packet of {len} bytes, beyond the MTU", router.name);
        if packet.source.is_unspecified() {
            packet.source = router.address;
        }
        let far = self.far_end(at, packet.ifindex).map(|(far, ..)| &self.routers[far]);
        let is_neighbour = far.is_some_and(|far| [far.id, far.address].contains(&packet.next_hop));
        // One that is further off is reached by the kernel's routes.
        let out =
            if is_neighbour { Some(packet.ifindex) } else { self.egress(at, packet.next_hop) };
        if out == Some(packet.ifindex) && router.sockets.raw.interfaces.contains(&packet.ifindex) {
            self.put_on_link(at, packet);
        }
    }

    fn put_on_link(&mut self, at: usize, packet: Packet) {
        let Some((there, ifindex)) = self.cross(at, packet.ifindex) else { return };
        let (now, [from, to]) = (self.elapsed(), [at, there].map(|it| &self.routers[it].name));
        if let Some(watched) = &mut self.watched {
            watched.push(Sent {
                at: now,
                from: from.clone(),
                to: to.clone(),
                packet: packet.clone(),
            });
        }
        if self.random.f64() < self.conditions.loss {
            return;
        }
        // A link keeps its packets in order.
        let soon = now + self.delay();
        let last = self.last_arrivals.entry((there, ifindex)).or_default();
        *last = soon.max(*last);
        let (after, next_hop) = (*last - now, packet.destination);
        self.schedule(after, Happening::Packet(there, Packet { ifindex, next_hop, ..packet }));
    }

    pub(crate) fn receive_packet(&mut self, at: usize, packet: Packet) {
        let router = &mut self.routers[at];
        let is_local = [router.id, router.address].contains(&packet.destination);
        let is_heard = router.sockets.raw.interfaces.contains(&packet.ifindex);
        // The kernel looks for Router Alert only in what it has a route for.
        let onward = if is_local { None } else { self.egress(at, packet.destination) };
        if is_heard && (is_local || packet.router_alert && onward.is_some()) {
            self.routers[at].sockets.raw.unread.push_back(packet);
            self.read_packets(at);
        } else if let Some(ifindex) = onward.filter(|_| packet.ttl > 1) {
            self.put_on_link(at, Packet { ifindex, ttl: packet.ttl - 1, ..packet });
        }
    }

    pub(crate) fn read_packets(&mut self, at: usize) {
        while !self.routers[at].sockets.deaf_to.contains(&Protocol::Rsvp)
            && let Some(packet) = self.routers[at].sockets.raw.unread.pop_front()
        {
            self.deliver(at, Protocol::Rsvp, Event::Packet(packet));
        }
    }
}
