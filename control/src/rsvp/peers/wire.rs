//! Messages to one neighbour, put into packets that fit the link.

use std::mem;
use std::net::Ipv4Addr;
use std::time::Instant;

use softpe_wire::rsvp::{self, HEADER_LEN, IP_HEADER_LEN, Message, MessageType, Session};

use super::PeerId;
use crate::node::Context;
use crate::node::transport::{Action, Packet, Protocol};

const MESSAGE_ID_LEN: usize = 12;
/// What may be cut at will is cut to this, in case the far end of a link has a smaller MTU.
const USUAL_MTU: usize = 1500;
/// RFC 791 has every host take this much.
const LEAST_MTU: usize = 576;

pub(super) struct Wire<'a> {
    cx: &'a mut Context,
    to: PeerId,
    source: Ipv4Addr,
    /// Whether we say that we reduce refreshes, and whether the neighbour does.
    reduces: bool,
    is_capable: bool,
    bundle: Vec<Vec<u8>>,
    too_long: usize,
}

impl PeerId {
    /// Ours, on its link.
    pub fn source(self, cx: &Context) -> Ipv4Addr {
        cx.host.address_towards(self.ifindex, self.address).unwrap_or(cx.router_id)
    }

    pub fn mtu(self, cx: &Context) -> usize {
        cx.host.mtu(self.ifindex).map_or(USUAL_MTU, |mtu| mtu.max(LEAST_MTU))
    }

    /// Whether a message with these objects, and an ID, fits its link.
    pub fn takes(self, cx: &Context, objects: &[rsvp::Object]) -> bool {
        let len: usize = objects.iter().map(rsvp::Object::encoded_len).sum();
        IP_HEADER_LEN + HEADER_LEN + MESSAGE_ID_LEN + len <= self.mtu(cx)
    }
}

impl<'a> Wire<'a> {
    pub fn new(cx: &'a mut Context, to: PeerId, reduces: bool, is_capable: bool) -> Self {
        let source = to.source(cx);
        Self { cx, to, source, reduces, is_capable, bundle: Vec::new(), too_long: 0 }
    }

    pub fn now(&self) -> Instant {
        self.cx.now
    }

    /// For the objects of a message that is cut to fit, beside its ID.
    pub fn room(&self) -> usize {
        self.to.mtu(self.cx).min(USUAL_MTU) - IP_HEADER_LEN - HEADER_LEN - MESSAGE_ID_LEN
    }

    pub fn send(&mut self, mut message: Message) {
        self.send_again(&mut message);
    }

    pub fn send_again(&mut self, message: &mut Message) {
        message.refresh_reduction = self.reduces;
        let fits = |bytes: &Vec<u8>| IP_HEADER_LEN + bytes.len() <= self.to.mtu(self.cx);
        let Some(bytes) = message.encode().ok().filter(fits) else { return self.too_long += 1 };
        if self.is_capable && message.kind != MessageType::Hello {
            if self.bundle.iter().map(Vec::len).sum::<usize>() + bytes.len() > self.room() {
                self.end_bundle();
            }
            return self.bundle.push(bytes);
        }
        let mut packet = Packet { ttl: message.send_ttl, ..self.packet(bytes) };
        // RFC 2205 section 3.1.3: these are addressed as the data is.
        if let MessageType::Path | MessageType::PathTear = message.kind
            && let Some((sender, destination)) = message.sender_template().zip(end(message))
        {
            packet = Packet { source: sender.address, destination, router_alert: true, ..packet };
        }
        self.put(packet);
    }

    /// Gives the number of messages that did not fit.
    pub fn finish(mut self) -> usize {
        self.end_bundle();
        self.too_long
    }

    fn end_bundle(&mut self) {
        let mut messages = mem::take(&mut self.bundle);
        let payload =
            if messages.len() > 1 { rsvp::bundle(u8::MAX, messages).ok() } else { messages.pop() };
        if let Some(payload) = payload {
            self.put(self.packet(payload));
        }
    }

    fn packet(&self, payload: Vec<u8>) -> Packet {
        Packet::direct(self.to.ifindex, self.source, self.to.address, payload)
    }

    fn put(&mut self, packet: Packet) {
        self.cx.transport.push(Protocol::Rsvp, Action::SendPacket(packet));
    }
}

fn end(message: &Message) -> Option<Ipv4Addr> {
    match message.session()? {
        Session::P2p { endpoint, .. } => Some(*endpoint),
        Session::P2mp { .. } => Some(message.sub_lsps().first()?.destination),
    }
}
