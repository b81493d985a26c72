//! Messages, and cutting a stream into them (RFC 4271 sections 4.1 and 6.1).

use std::{fmt, ops::Range};

use serde::Serialize;

use super::{
    Capability, Error, ErrorCode, Family, HEADER_LEN, MARKER, MAX_MESSAGE_LEN, MessageType, Open,
    Reader, Update, update,
};
use crate::{bytes::Writer, u16_at};

/// What the form and the meaning of an UPDATE depend on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Session {
    /// Both sides offered 4-octet AS numbers.
    pub four_octet_as: bool,
    /// The peer is in another AS.
    pub external: bool,
}

impl Session {
    pub fn between(ours: &Open, theirs: &Open) -> Self {
        let four_octet_as = ours.four_octet_as().is_some() && theirs.four_octet_as().is_some();
        Self { four_octet_as, external: ours.asn() != theirs.asn() }
    }
}

impl Default for Session {
    fn default() -> Self {
        Self { four_octet_as: true, external: false }
    }
}

/// A message as it was received. [`MessageWriter`](super::MessageWriter) sends them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Message {
    Open(Open),
    Update(Box<Update>),
    /// The UPDATE that ends a family's first routes (RFC 4724 section 2).
    EndOfRib(Family),
    Notification(Notification),
    KeepAlive,
    /// Only subtype 0 is a request (RFC 7313).
    RouteRefresh {
        family: Family,
        subtype: u8,
    },
}

impl Message {
    pub fn kind(&self) -> MessageType {
        match self {
            Self::Open(_) => MessageType::Open,
            Self::Update(_) | Self::EndOfRib(_) => MessageType::Update,
            Self::Notification(_) => MessageType::Notification,
            Self::KeepAlive => MessageType::KeepAlive,
            Self::RouteRefresh { .. } => MessageType::RouteRefresh,
        }
    }

    /// The octets of the message that `stream` starts with, or None if it is not all there.
    pub fn first(stream: &[u8]) -> Result<Option<&[u8]>, Error> {
        if !MARKER.starts_with(&stream[..stream.len().min(MARKER.len())]) {
            let code = ErrorCode::ConnectionNotSynchronized;
            return Err(Error::new(code, &[], "the marker is not all ones"));
        }
        match u16_at(stream, MARKER.len()).map(usize::from) {
            None => Ok(None),
            Some(len @ HEADER_LEN..=MAX_MESSAGE_LEN) => Ok(stream.get(..len)),
            Some(len) => Err(bad_length(len, "it is outside 19 to 4096")),
        }
    }

    /// Decodes exactly one message.
    pub fn decode(octets: &[u8], session: Session) -> Result<Self, Error> {
        if Self::first(octets)?.map(<[u8]>::len) != Some(octets.len()) {
            return Err(bad_length(octets.len(), "it is not that of the message"));
        }
        let (kind, body) = (octets[HEADER_LEN - 1], &octets[HEADER_LEN..]);
        match (kind.into(), body) {
            (MessageType::Open, _) if body.len() >= 10 => {
                Open::decode(Reader::new(body)).map(Self::Open)
            }
            (MessageType::Update, _) if body.len() >= 4 => {
                update::decode(Reader::new(body), session)
            }
            (MessageType::Notification, [code, subcode, data @ ..]) => {
                let code = u16::from_be_bytes([*code, *subcode]).into();
                Ok(Self::Notification(Notification { code, data: data.to_vec() }))
            }
            (MessageType::KeepAlive, []) => Ok(Self::KeepAlive),
            // Route filters may follow (RFC 5291), which we never ask for.
            (MessageType::RouteRefresh, &[high, low, subtype, safi, ..]) => {
                let family = Family::new(u16::from_be_bytes([high, low]), safi);
                Ok(Self::RouteRefresh { family, subtype })
            }
            (MessageType::Other(_), _) => {
                Err(Error::new(ErrorCode::BadMessageType, &[kind], "the type is unknown"))
            }
            _ => Err(bad_length(octets.len(), "it does not suit the message's type")),
        }
    }
}

fn bad_length(len: usize, reason: &'static str) -> Error {
    Error::new(ErrorCode::BadMessageLength, &(len as u16).to_be_bytes(), reason)
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Notification {
    pub code: ErrorCode,
    #[serde(with = "hex")]
    pub data: Vec<u8>,
}

impl Notification {
    /// Names the families that a peer would have to offer (RFC 5492 section 5).
    pub fn unsupported_families(families: impl IntoIterator<Item = Family>) -> Self {
        let data = Writer::bounded(|out| {
            out.each(families, |out, family| Capability::Multiprotocol { family }.write(out))
        });
        Self { code: ErrorCode::UnsupportedCapability, data }
    }

    /// RFC 4486 section 4.
    pub fn too_many_routes(family: Family, limit: u32) -> Self {
        let (afi, safi) = family.code();
        let data = Writer::bounded(|out| out.u16(afi).u8(safi).u32(limit));
        Self { code: ErrorCode::MaximumPrefixesReached, data }
    }

    /// The words that the peer's operator gave for a shutdown (RFC 9003).
    pub fn communication(&self) -> Option<&str> {
        use ErrorCode::{AdministrativeReset, AdministrativeShutdown};
        let text = Reader::new(&self.data).sized8().ok()?.0;
        let has_one = matches!(self.code, AdministrativeShutdown | AdministrativeReset);
        str::from_utf8(text).ok().filter(|text| has_one && !text.is_empty())
    }
}

impl From<ErrorCode> for Notification {
    fn from(code: ErrorCode) -> Self {
        Self { code, data: Vec::new() }
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.code.fmt(f)?;
        self.communication().map_or(Ok(()), |text| write!(f, ": {text:?}"))
    }
}

/// Cuts a session's TCP stream into messages.
///
/// If it is drained after each `push`, it holds no more than that push and one message.
#[derive(Debug, Default)]
pub struct MessageReader {
    session: Session,
    buffer: Vec<u8>,
    decoded: usize,
    last: Range<usize>,
}

impl MessageReader {
    /// To be called once the peer's OPEN is read, before the next message.
    pub fn set_session(&mut self, session: Session) {
        self.session = session;
    }

    pub fn push(&mut self, received: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.decoded));
        self.buffer.extend_from_slice(received);
        self.last = 0..0;
    }

    /// The next whole message. An error is fatal, and every later call repeats it.
    pub fn next_message(&mut self) -> Result<Option<Message>, Error> {
        self.last = 0..0;
        let Some(octets) = Message::first(&self.buffer[self.decoded..])? else { return Ok(None) };
        self.last = self.decoded..self.decoded + octets.len();
        let message = Message::decode(octets, self.session)?;
        self.decoded = self.last.end;
        Ok(Some(message))
    }

    /// The message that was just decoded or refused, for the log (RFC 7606 section 6).
    pub fn last_octets(&self) -> &[u8] {
        &self.buffer[self.last.clone()]
    }
}
