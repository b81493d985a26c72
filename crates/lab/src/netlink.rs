//! Blocking rtnetlink requests to one namespace.

use std::sync::{Mutex, PoisonError};

use anyhow::Result;
use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage,
    NetlinkPayload,
};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};

pub struct Netlink(Mutex<Socket>);

impl Netlink {
    /// Opens a socket to the namespace of the calling thread.
    pub fn open() -> Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self(Mutex::new(socket)))
    }

    pub fn create(&self, message: Message) -> Result<()> {
        self.ask(message, NLM_F_CREATE | NLM_F_EXCL).map(drop)
    }

    pub fn replace(&self, message: Message) -> Result<()> {
        self.ask(message, NLM_F_CREATE | NLM_F_REPLACE).map(drop)
    }

    pub fn change(&self, message: Message) -> Result<()> {
        self.ask(message, 0).map(drop)
    }

    /// Sends a request and gathers the replies, up to the acknowledgement or the end of the dump.
    pub fn ask(&self, message: Message, flags: u16) -> Result<Vec<Message>> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);

        let socket = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        socket.send(&bytes, 0)?;
        let mut replies = Vec::new();
        loop {
            let (datagram, _) = socket.recv_from_full()?;
            let mut at = 0;
            while at < datagram.len() {
                let reply = NetlinkMessage::<Message>::deserialize(&datagram[at..])?;
                at += (reply.header.length as usize).next_multiple_of(4);
                match reply.payload {
                    NetlinkPayload::InnerMessage(message) => replies.push(message),
                    NetlinkPayload::Error(error) if error.code.is_some() => {
                        return Err(error.to_io().into());
                    }
                    _ => return Ok(replies),
                }
            }
        }
    }
}
