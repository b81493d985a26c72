//! Messages (RFC 2205 section 3.1) and bundles of them (RFC 2961 section 3).

use std::net::Ipv4Addr;

use serde::Serialize;

use super::{
    AdminStatus, Adspec, Attributes, Class, Error, ErrorCode, ErrorSpec, ExplicitHop, HEADER_LEN,
    Handling, Hello, Hop, MessageId, MessageType, Object, RecordedHop, Sender, Session,
    SessionAttribute, Style, TooLong, TrafficSpec,
};
use crate::{
    bytes::{Writer, flag},
    checksum, u16_at,
};

const VERSION: u8 = 1;
const REFRESH_REDUCTION: u8 = 0x01;

/// Any message but a Bundle.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Message {
    #[serde(rename = "type")]
    pub kind: MessageType,
    /// The sender takes Bundle and Srefresh messages (RFC 2961 section 2).
    pub refresh_reduction: bool,
    /// The IP TTL that it was sent with.
    pub send_ttl: u8,
    pub objects: Vec<Object>,
}

macro_rules! first_objects {
    ($($name:ident: $variant:ident -> $contents:ty,)*) => {$(
        pub fn $name(&self) -> Option<&$contents> {
            self.objects.iter().find_map(|object| -> Option<&$contents> {
                if let Object::$variant(contents) = object { Some(contents) } else { None }
            })
        }
    )*};
}

impl Message {
    /// With a TTL of 255 and no flag.
    pub fn new(kind: MessageType, objects: Vec<Object>) -> Self {
        Self { kind, refresh_reduction: false, send_ttl: u8::MAX, objects }
    }

    first_objects! {
        session: Session -> Session,
        hop: Hop -> Hop,
        time_values: TimeValues -> u32,
        error_spec: ErrorSpec -> ErrorSpec,
        style: Style -> Style,
        sender_template: SenderTemplate -> Sender,
        sender_tspec: SenderTspec -> TrafficSpec,
        adspec: Adspec -> Adspec,
        resv_confirm: ResvConfirm -> Ipv4Addr,
        label_request: LabelRequest -> u16,
        explicit_route: ExplicitRoute -> [ExplicitHop],
        record_route: RecordRoute -> [RecordedHop],
        hello: Hello -> Hello,
        required_attributes: RequiredAttributes -> Attributes,
        admin_status: AdminStatus -> AdminStatus,
        attributes: Attributes -> Attributes,
        session_attribute: SessionAttribute -> SessionAttribute,
    }

    /// With whether an acknowledgement is desired.
    pub fn message_id(&self) -> Option<(MessageId, bool)> {
        self.objects.iter().find_map(|object| match object {
            Object::MessageId { id, ack_desired } => Some((*id, *ack_desired)),
            _ => None,
        })
    }

    /// The error to answer with, if an object that is not supported refuses the message.
    pub fn rejection(&self) -> Option<ErrorCode> {
        self.objects.iter().find_map(|object| match object.handling()? {
            Handling::Reject(code) => Some(code),
            Handling::Ignore | Handling::Forward => None,
        })
    }

    /// The objects that are not supported and are to be passed on.
    pub fn forwarded(&self) -> impl Iterator<Item = &Object> {
        self.objects.iter().filter(|object| object.handling() == Some(Handling::Forward))
    }

    pub fn encoded_len(&self) -> usize {
        HEADER_LEN + self.objects.iter().map(Object::encoded_len).sum::<usize>()
    }

    pub fn encode(&self) -> Result<Vec<u8>, TooLong> {
        let flags = flag(self.refresh_reduction, REFRESH_REDUCTION);
        encode(self.kind, flags, self.send_ttl, |out| {
            out.each(&self.objects, |out, object| object.write(out));
        })
    }

    /// One message, which fills `bytes`. It has the classes that its type requires, though perhaps
    /// in a C-Type that is not supported: see [`Self::rejection`].
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let (mut message, mut body) = header(bytes)?;
        let required: &[Class] = match message.kind {
            MessageType::Path => &[Class::Session, Class::Hop, Class::TimeValues],
            MessageType::Resv => &[Class::Session, Class::Hop, Class::TimeValues, Class::Style],
            MessageType::PathErr => &[Class::Session, Class::ErrorSpec],
            MessageType::ResvErr => &[Class::Session, Class::Hop, Class::ErrorSpec, Class::Style],
            MessageType::PathTear => &[Class::Session, Class::Hop],
            MessageType::ResvTear => &[Class::Session, Class::Hop, Class::Style],
            MessageType::ResvConf => {
                &[Class::Session, Class::ErrorSpec, Class::ResvConfirm, Class::Style]
            }
            MessageType::Ack => &[Class::MessageIdAck],
            MessageType::Srefresh => &[Class::MessageIdList],
            MessageType::Hello => &[Class::Hello],
            MessageType::Bundle => return Err(Error::Bundle),
            MessageType::Other(code) => return Err(Error::UnknownType(code)),
        };
        while !body.is_empty() {
            message.objects.push(Object::read(&mut body)?);
        }
        let has = |class| message.objects.iter().any(|object| object.class() == class);
        match required.iter().find(|&&class| !has(class)) {
            Some(&class) => Err(Error::Missing { kind: message.kind, class }),
            None => Ok(message),
        }
    }
}

/// The payload of an IP datagram.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Datagram {
    /// The Send_TTL of the Bundle that the messages came in, which stands for their own.
    pub bundle_ttl: Option<u8>,
    /// A fault in one message of a Bundle costs the others nothing, unless it hides where they start.
    pub messages: Vec<Result<Message, Error>>,
}

impl Datagram {
    pub fn decode(bytes: &[u8]) -> Self {
        let alone = |message| Self { bundle_ttl: None, messages: vec![message] };
        if bytes.get(1) != Some(&MessageType::Bundle.code()) {
            return alone(Message::decode(bytes));
        }
        let (bundle, mut body) = match header(bytes) {
            Ok((_, [])) => return alone(Err(Error::Bundle)),
            Ok(parts) => parts,
            Err(error) => return alone(Err(error)),
        };
        let mut messages = Vec::new();
        while !body.is_empty() {
            let stated = u16_at(body, 6).map(usize::from).filter(|&len| len >= HEADER_LEN);
            let one = stated.and_then(|len| body.split_off(..len));
            messages.push(Message::decode(one.unwrap_or_else(|| std::mem::take(&mut body))));
        }
        Self { bundle_ttl: Some(bundle.send_ttl), messages }
    }
}

/// A Bundle of encoded messages. It is [`HEADER_LEN`] longer than they are together.
pub fn bundle(
    send_ttl: u8,
    messages: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> Result<Vec<u8>, TooLong> {
    encode(MessageType::Bundle, REFRESH_REDUCTION, send_ttl, |out| {
        out.each(messages, |out, message| out.bytes(message.as_ref()));
    })
}

/// Checks the common header. Gives a message with no objects yet, and what follows the header.
fn header(bytes: &[u8]) -> Result<(Message, &[u8]), Error> {
    let (header, body) = bytes.split_first_chunk::<HEADER_LEN>().ok_or(Error::Truncated)?;
    let [first, kind, sum @ .., send_ttl, _, high, low] = *header;
    if first >> 4 != VERSION {
        return Err(Error::Version(first >> 4));
    }
    let stated = usize::from(u16::from_be_bytes([high, low]));
    if stated != bytes.len() {
        return Err(Error::Length { stated, actual: bytes.len() });
    }
    if sum != [0, 0] && checksum::sum(0, bytes) != 0xffff {
        return Err(Error::Checksum);
    }
    let refresh_reduction = first & REFRESH_REDUCTION != 0;
    Ok((Message { kind: kind.into(), refresh_reduction, send_ttl, objects: Vec::new() }, body))
}

fn encode(
    kind: MessageType,
    flags: u8,
    send_ttl: u8,
    body: impl FnOnce(&mut Writer),
) -> Result<Vec<u8>, TooLong> {
    let mut out = Vec::with_capacity(256);
    out.extend([VERSION << 4 | flags, kind.code(), 0, 0, send_ttl, 0, 0, 0]);
    Writer::append(&mut out, |out| body(out)).map_err(|_| TooLong)?;
    let len = u16::try_from(out.len()).map_err(|_| TooLong)?;
    out[6..8].copy_from_slice(&len.to_be_bytes());
    // Zero would mean that there is no checksum.
    let sum = Some(!checksum::sum(0, &out)).filter(|&sum| sum != 0).unwrap_or(0xffff);
    out[2..4].copy_from_slice(&sum.to_be_bytes());
    Ok(out)
}
