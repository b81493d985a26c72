//! An RSVP neighbour that says only what a test tells it to.

use std::net::Ipv4Addr;
use std::time::Duration;

use softpe_control::node::transport::{Action, Event, Packet, Protocol};
use softpe_wire::rsvp::{Datagram, Hop, Message, MessageType};

use crate::Network;

/// Time for a message to cross a few routers and be answered.
const MOMENT: Duration = Duration::from_millis(50);

/// It plays a router on which softpe does not run, towards a neighbour on which it does. Its host
/// takes every packet with Router Alert that it has a route for.
pub struct RsvpPeer {
    router: String,
    ifindex: u32,
    address: Ipv4Addr,
    neighbour: Ipv4Addr,
}

impl RsvpPeer {
    pub fn new(net: &mut Network, router: &str, towards: &str) -> Self {
        let host = &net.routers[net.index(router)];
        let (ifindex, interfaces) = (host.ifindex(towards), host.ifindexes().collect());
        net.act(router, Protocol::Rsvp, Action::Attach(interfaces));
        let (address, neighbour) = (net.address(router), net.address(towards));
        Self { router: router.into(), ifindex, address, neighbour }
    }

    /// Its RSVP_HOP.
    pub fn hop(&self) -> Hop {
        Hop { address: self.address, handle: self.ifindex }
    }

    /// Sends a message to the neighbour's address. Returns what has come by a moment later.
    pub fn send(&self, net: &mut Network, message: &Message) -> Vec<Message> {
        self.send_packet(net, self.packet(message))
    }

    /// The same for a message that is addressed to a router further on, with Router Alert.
    pub fn send_through(&self, net: &mut Network, to: Ipv4Addr, message: &Message) -> Vec<Message> {
        self.send_packet(
            net,
            Packet { destination: to, router_alert: true, ..self.packet(message) },
        )
    }

    pub fn send_bytes(&self, net: &mut Network, payload: &[u8]) -> Vec<Message> {
        self.send_packet(
            net,
            Packet::direct(self.ifindex, self.address, self.neighbour, payload.into()),
        )
    }

    /// What [`RsvpPeer::send`] would send.
    pub fn packet(&self, message: &Message) -> Packet {
        let payload = message.encode().expect("the message fits its length fields");
        let packet = Packet::direct(self.ifindex, self.address, self.neighbour, payload);
        Packet { ttl: message.send_ttl, ..packet }
    }

    pub fn send_packet(&self, net: &mut Network, packet: Packet) -> Vec<Message> {
        net.act(&self.router, Protocol::Rsvp, Action::SendPacket(packet));
        net.run(MOMENT);
        self.received(net)
    }

    /// What has come since it last looked, but for Hellos. Bundles are taken apart.
    pub fn received(&self, net: &mut Network) -> Vec<Message> {
        let packets = self.received_packets(net).into_iter();
        let messages = packets.flat_map(|packet| Datagram::decode(&packet.payload).messages);
        let messages = messages.map(|message| message.expect("a sound message"));
        messages.filter(|message| message.kind != MessageType::Hello).collect()
    }

    pub fn received_packets(&self, net: &mut Network) -> Vec<Packet> {
        let is_ours = |it: &Event| matches!(it, Event::Packet(it) if it.ifindex == self.ifindex);
        let events = net.take_events_if(&self.router, is_ours).into_iter();
        events.filter_map(|it| if let Event::Packet(it) = it { Some(it) } else { None }).collect()
    }
}
