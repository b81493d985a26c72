//! PDUs: cutting a stream into them, and packing messages into them (RFC 5036 section 3.1).

use std::{
    cmp::Ordering,
    fmt,
    net::{IpAddr, Ipv4Addr},
};

use serde::{Serialize, Serializer};

use super::{
    Error, MacWithdraw, Message, MessageId, Received, StatusCode, TooLong, VERSION,
    bytes::{Reader, Writer},
    decode,
};
use crate::{macros::serialize_as_text, u16_at};

/// The Version and PDU Length fields, which PDU Length does not count.
const PREAMBLE_LEN: usize = 4;
const HEADER_LEN: usize = 10;
/// An LDP Identifier and a message without parameters.
const MIN_PDU_LENGTH: u16 = 14;

/// An LDP Identifier: an LSR and one of its label spaces.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LdpId {
    pub lsr_id: Ipv4Addr,
    pub label_space: u16,
}

impl LdpId {
    /// The platform-wide label space of an LSR.
    pub const fn platform(lsr_id: Ipv4Addr) -> Self {
        Self { lsr_id, label_space: 0 }
    }

    pub(super) fn read(value: &mut Reader) -> Result<Self, Error> {
        Ok(Self { lsr_id: value.ipv4()?, label_space: value.u16()? })
    }

    pub(super) fn to_bytes(self) -> [u8; 6] {
        let ([a, b, c, d], [e, f]) = (self.lsr_id.octets(), self.label_space.to_be_bytes());
        [a, b, c, d, e, f]
    }
}

impl fmt::Display for LdpId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.lsr_id, self.label_space)
    }
}

serialize_as_text!(LdpId);

/// The longest PDU of a session, at least 256. It is the `min` of both sides' proposals.
///
/// It keeps the proposal as it was made, and compares by the length that the proposal stands for.
#[derive(Debug, Clone, Copy, Eq)]
pub struct MaxPduLength(u16);

impl MaxPduLength {
    pub const DEFAULT: Self = Self(4096);
    pub const MAX: Self = Self(u16::MAX);

    /// A proposal of 255 or less stands for the default (RFC 5036 section 3.5.3).
    pub const fn get(self) -> u16 {
        if self.0 <= 255 { Self::DEFAULT.0 } else { self.0 }
    }

    pub(super) fn serialize_proposal<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(to)
    }
}

impl Ord for MaxPduLength {
    fn cmp(&self, other: &Self) -> Ordering {
        self.get().cmp(&other.get())
    }
}

impl PartialOrd for MaxPduLength {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for MaxPduLength {
    fn eq(&self, other: &Self) -> bool {
        self.get() == other.get()
    }
}

impl Default for MaxPduLength {
    fn default() -> Self {
        Self::DEFAULT
    }
}

impl From<u16> for MaxPduLength {
    fn from(proposal: u16) -> Self {
        Self(proposal)
    }
}

/// A decoded PDU.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pdu {
    /// A session has to compare this with its peer, and answer Bad LDP Identifier.
    pub sender: LdpId,
    /// Each message, or its fault. Nothing follows a fatal one.
    pub messages: Vec<Result<Received, Error>>,
}

impl Pdu {
    /// Decodes a PDU that stands alone, as in a UDP datagram.
    pub fn decode(datagram: &[u8]) -> Result<Self, Error> {
        match Self::decode_first(datagram, MaxPduLength::MAX)? {
            Some((pdu, len)) if len == datagram.len() => Ok(pdu),
            _ => Err(Error::new(StatusCode::BadPduLength, "it is not that of the datagram")),
        }
    }

    /// Decodes the PDU that `stream` starts with and gives its size, or None if it is not all there.
    pub fn decode_first(stream: &[u8], max: MaxPduLength) -> Result<Option<(Self, usize)>, Error> {
        if u16_at(stream, 0).is_some_and(|version| version != VERSION) {
            return Err(Error::new(StatusCode::BadProtocolVersion, "the version is not 1"));
        }
        let len = match u16_at(stream, 2) {
            None => return Ok(None),
            Some(..MIN_PDU_LENGTH) => {
                return Err(Error::new(StatusCode::BadPduLength, "it is below 14"));
            }
            Some(len) if len > max.get() => {
                return Err(Error::new(StatusCode::BadPduLength, "it is over the maximum"));
            }
            Some(len) => PREAMBLE_LEN + usize::from(len),
        };
        let Some(mut body) = stream.get(PREAMBLE_LEN..len).map(Reader::new) else {
            return Ok(None);
        };
        let mut pdu = Self { sender: LdpId::read(&mut body)?, messages: Vec::new() };
        while !body.is_empty() {
            let message = decode::message(&mut body);
            if message.as_ref().is_err_and(Error::is_fatal) {
                body.rest();
            }
            pdu.messages.push(message);
        }
        Ok(Some((pdu, len)))
    }
}

/// Cuts a session's TCP stream into PDUs.
///
/// If it is drained after each `push`, it holds no more than that push and one PDU.
#[derive(Debug, Default)]
pub struct PduReader {
    buffer: Vec<u8>,
    decoded: usize,
    max: MaxPduLength,
}

impl PduReader {
    pub fn set_max_pdu_length(&mut self, max: MaxPduLength) {
        self.max = max;
    }

    pub fn push(&mut self, received: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.decoded));
        self.buffer.extend_from_slice(received);
    }

    /// The next whole PDU. An error is fatal, and every later call repeats it.
    pub fn next_pdu(&mut self) -> Result<Option<Pdu>, Error> {
        let first = Pdu::decode_first(&self.buffer[self.decoded..], self.max)?;
        Ok(first.map(|(pdu, len)| {
            self.decoded += len;
            pdu
        }))
    }
}

/// Numbers messages, and packs them into as few PDUs as their order allows.
#[derive(Debug)]
pub struct PduWriter {
    sender: LdpId,
    max: MaxPduLength,
    last_id: u32,
    buffer: Vec<u8>,
    /// Where the last PDU in `buffer` starts.
    open: usize,
}

impl PduWriter {
    pub fn new(sender: LdpId) -> Self {
        Self { sender, max: MaxPduLength::DEFAULT, last_id: 0, buffer: Vec::new(), open: 0 }
    }

    /// Speakers differ on whether the limit counts the first four octets, so here it does.
    pub fn set_max_pdu_length(&mut self, max: MaxPduLength) {
        self.max = max;
    }

    /// Queues a message and gives its ID.
    ///
    /// A list of addresses or MACs that is too long for a PDU, or that mixes families, goes out as
    /// several messages, and the ID is the last one's.
    pub fn push(&mut self, message: &Message) -> Result<MessageId, TooLong> {
        let parts = match split_families(message) {
            Some(parts) => parts,
            None => match self.push_whole(message) {
                Ok(id) => return Ok(id),
                Err(TooLong) => halve(message).ok_or(TooLong)?,
            },
        };
        self.push(&parts[0])?;
        self.push(&parts[1])
    }

    /// How many octets wait to be taken.
    pub fn len(&self) -> usize {
        self.buffer.len()
    }

    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }

    /// The PDUs written so far, back to back.
    pub fn take(&mut self) -> Vec<u8> {
        self.open = 0;
        std::mem::take(&mut self.buffer)
    }

    fn push_whole(&mut self, message: &Message) -> Result<MessageId, TooLong> {
        // A Status TLV cannot refer to ID 0.
        let id = MessageId(self.last_id.checked_add(1).unwrap_or(1));
        let (start, max) = (self.buffer.len(), usize::from(self.max.get()));
        Writer::append(&mut self.buffer, |out| _ = out.message(id, message))
            .map_err(|_| TooLong)?;
        if HEADER_LEN + self.buffer.len() - start > max {
            self.buffer.truncate(start);
            return Err(TooLong);
        }
        if start == 0 || self.buffer.len() - self.open > max {
            let preamble = VERSION.to_be_bytes().into_iter().chain([0, 0]);
            self.buffer.splice(start..start, preamble.chain(self.sender.to_bytes()));
            self.open = start;
        }
        let pdu = &mut self.buffer[self.open..];
        let len = (pdu.len() - PREAMBLE_LEN) as u16;
        pdu[2..PREAMBLE_LEN].copy_from_slice(&len.to_be_bytes());
        self.last_id = id.0;
        Ok(id)
    }
}

/// Two messages in place of one whose address list mixes families.
fn split_families(message: &Message) -> Option<[Message; 2]> {
    split_addresses(message, |addresses| addresses.iter().partition(|address| address.is_ipv4()))
}

/// Two messages that each have half of the list in `message`.
fn halve(message: &Message) -> Option<[Message; 2]> {
    fn halves<T: Clone>(list: &[T]) -> (Vec<T>, Vec<T>) {
        let (first, second) = list.split_at(list.len() / 2);
        (first.to_vec(), second.to_vec())
    }
    match message {
        // An empty half would mean "flush all".
        Message::MacWithdraw(MacWithdraw { fecs, macs }) if macs.len() > 1 => {
            let part = |macs| Message::MacWithdraw(MacWithdraw { fecs: fecs.clone(), macs });
            Some(<[_; 2]>::from(halves(macs)).map(part))
        }
        _ => split_addresses(message, halves),
    }
}

fn split_addresses(
    message: &Message,
    split: impl FnOnce(&[IpAddr]) -> (Vec<IpAddr>, Vec<IpAddr>),
) -> Option<[Message; 2]> {
    let (addresses, part): (_, fn(_) -> _) = match message {
        Message::Address { addresses } => (addresses, |addresses| Message::Address { addresses }),
        Message::AddressWithdraw { addresses } => {
            (addresses, |addresses| Message::AddressWithdraw { addresses })
        }
        _ => return None,
    };
    let parts = <[_; 2]>::from(split(addresses));
    parts.iter().all(|part| !part.is_empty()).then(|| parts.map(part))
}
