//! An LDP peer that says only what a test tells it to.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use softpe_control::node::transport::{Action, ConnectionId, Datagram, Event, Protocol};
use softpe_wire::ldp::{
    Capability, Hello, Initialization, LdpId, Message, MessageId, PORT, PduReader, PduWriter,
};

use crate::Network;

/// Time for a message to arrive and be answered.
const MOMENT: Duration = Duration::from_millis(20);

/// It plays a router on which softpe does not run, towards one on which it does. It is the one to
/// connect, so it must be named later than that one in the network's chains.
pub struct LdpPeer {
    router: String,
    towards: String,
    id: LdpId,
    connections: u64,
    reader: PduReader,
    writer: PduWriter,
    is_closed: bool,
}

impl LdpPeer {
    pub fn new(net: &Network, router: &str, towards: &str) -> Self {
        let id = LdpId::platform(net.id(router));
        let (reader, writer) = (PduReader::default(), PduWriter::new(id));
        Self {
            router: router.into(),
            towards: towards.into(),
            id,
            connections: 0,
            reader,
            writer,
            is_closed: false,
        }
    }

    /// Brings a session up, and returns all that it was sent meanwhile.
    #[track_caller]
    pub fn establish(&mut self, net: &mut Network, capabilities: &[Capability]) -> Vec<Message> {
        self.hello(net);
        self.connect(net);
        let receiver = LdpId::platform(net.id(&self.towards));
        let proposal = Initialization::new(receiver, 180, capabilities.into());
        let addresses = vec![net.address(&self.router).into(), self.id.lsr_id.into()];
        let messages =
            [Message::Initialization(proposal), Message::KeepAlive, Message::Address { addresses }];
        let answers = self.send_all(net, messages);
        assert!(!self.is_closed, "the session did not come up: {answers:?}");
        answers
    }

    /// Sends a link hello if the two are neighbours, and else a targeted one.
    pub fn hello(&mut self, net: &mut Network) {
        let targeted = net.routers[net.index(&self.router)].find(&self.towards).is_none();
        let transport_address = Some(self.id.lsr_id.into());
        let mut writer = PduWriter::new(self.id);
        let hello = Message::Hello(Hello { targeted, transport_address, ..Hello::default() });
        writer.push(&hello).expect("a hello is short");
        self.send_datagram(net, targeted, writer.take());
    }

    pub fn send_datagram(&mut self, net: &mut Network, targeted: bool, payload: Vec<u8>) {
        let (source, ifindex, destination) = match targeted {
            true => (self.id.lsr_id, 0, net.id(&self.towards)),
            false => {
                let link = net.routers[net.index(&self.router)].ifindex(&self.towards);
                (Ipv4Addr::UNSPECIFIED, link, Ipv4Addr::new(224, 0, 0, 2))
            }
        };
        self.act(net, Action::Send(Datagram { source, ifindex, destination, payload }));
    }

    /// Opens a connection, and says nothing on it.
    pub fn connect(&mut self, net: &mut Network) {
        *self = Self {
            connections: self.connections + 1,
            ..Self::new(net, &self.router, &self.towards)
        };
        let to = SocketAddrV4::new(net.id(&self.towards), PORT);
        self.act(
            net,
            Action::Connect { id: self.connection(), from: self.id.lsr_id, to, key: None },
        );
    }

    /// Returns what has come by a moment later.
    pub fn send(&mut self, net: &mut Network, message: Message) -> Vec<Message> {
        self.send_all(net, [message])
    }

    pub fn send_all(
        &mut self,
        net: &mut Network,
        messages: impl IntoIterator<Item = Message>,
    ) -> Vec<Message> {
        messages.into_iter().for_each(|message| _ = self.queue(&message));
        self.send_bytes(net, &[])
    }

    /// Keeps a message for the next sending, and gives its ID.
    pub fn queue(&mut self, message: &Message) -> MessageId {
        self.writer.push(message).expect("the message fits a PDU")
    }

    /// Sends a message given as bytes, in a sound PDU.
    pub fn send_raw(&mut self, net: &mut Network, message: &[u8]) -> Vec<Message> {
        let len = (6 + message.len() as u16).to_be_bytes();
        self.send_bytes(
            net,
            &[&[0, 1][..], &len, &self.id.lsr_id.octets(), &[0, 0], message].concat(),
        )
    }

    pub fn send_bytes(&mut self, net: &mut Network, bytes: &[u8]) -> Vec<Message> {
        let bytes = [&self.writer.take(), bytes].concat();
        self.act(net, Action::Write(self.connection(), bytes));
        self.received(net)
    }

    /// Lets time pass, with hellos and KeepAlives. Returns what came, but for KeepAlives.
    pub fn idle(&mut self, net: &mut Network, seconds: u64) -> Vec<Message> {
        let mut received = Vec::new();
        for _ in 0..seconds {
            self.hello(net);
            net.run(Duration::from_secs(1) - 2 * MOMENT);
            received.extend(self.send(net, Message::KeepAlive));
        }
        received.retain(|message| *message != Message::KeepAlive);
        received
    }

    /// What has come since it last looked.
    pub fn received(&mut self, net: &mut Network) -> Vec<Message> {
        for event in net.take_events(&self.router) {
            match event {
                Event::Received(id, bytes) if id == self.connection() => self.reader.push(&bytes),
                Event::Closed(id, _) => self.is_closed |= id == self.connection(),
                _ => {}
            }
        }
        let pdus = std::iter::from_fn(|| self.reader.next_pdu().expect("a sound PDU"));
        pdus.flat_map(|pdu| pdu.messages).map(|it| it.expect("a sound message").message).collect()
    }

    /// Whether the other side had closed the connection when it last looked.
    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    fn connection(&self) -> ConnectionId {
        ConnectionId::Opened(self.connections)
    }

    fn act(&self, net: &mut Network, action: Action) {
        net.act(&self.router, Protocol::Ldp, action);
        net.run(MOMENT);
    }
}
