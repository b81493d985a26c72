//! Objects (RFC 2205 section 3.1.2).

use std::net::Ipv4Addr;

use serde::Serialize;

use super::{
    AdminStatus, Adspec, Attributes, Class, Error, ErrorCode, ErrorSpec, ExplicitHop, Hello, Hop,
    MessageId, MessageIdList, Reader, RecordedHop, Sender, Session, SessionAttribute, Style,
    TrafficSpec, error::Reason, route,
};
use crate::{
    Label,
    bytes::{Writer, flag},
};

const ACK_DESIRED: u32 = 1 << 24;

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "kebab-case", tag = "type", content = "value")]
pub enum Object {
    Session(Session),
    Hop(Hop),
    /// The refresh period in milliseconds.
    TimeValues(u32),
    ErrorSpec(ErrorSpec),
    Style(Style),
    Flowspec(TrafficSpec),
    FilterSpec(Sender),
    SenderTemplate(Sender),
    SenderTspec(TrafficSpec),
    Adspec(Adspec),
    /// The receiver that wants a ResvConf.
    ResvConfirm(Ipv4Addr),
    Label(Label),
    /// The L3PID, an EtherType.
    LabelRequest(u16),
    ExplicitRoute(Vec<ExplicitHop>),
    RecordRoute(Vec<RecordedHop>),
    Hello(Hello),
    MessageId {
        #[serde(flatten)]
        id: MessageId,
        ack_desired: bool,
    },
    MessageIdAck(MessageId),
    MessageIdNack(MessageId),
    MessageIdList(MessageIdList),
    /// The destination of an S2L sub-LSP.
    SubLsp(Ipv4Addr),
    /// Of Diffserv-aware TE (RFC 4124 section 6.2), which is read but not supported.
    ClassType(u8),
    RequiredAttributes(Attributes),
    AdminStatus(AdminStatus),
    Attributes(Attributes),
    SecondaryExplicitRoute(Vec<ExplicitHop>),
    SecondaryRecordRoute(Vec<RecordedHop>),
    SessionAttribute(SessionAttribute),
    Other(RawObject),
}

/// An object whose class or C-Type is not decoded.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
pub struct RawObject {
    pub class: u8,
    pub c_type: u8,
    /// Whole 32-bit words.
    #[serde(with = "hex")]
    pub contents: Vec<u8>,
}

/// What a router does with an object that it does not support (RFC 2205 section 3.10).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Handling {
    /// Refuses the whole message.
    Reject(ErrorCode),
    Ignore,
    /// Ignores it, and puts it unchanged in the messages that result from this one.
    Forward,
}

impl Object {
    pub fn class(&self) -> Class {
        self.kind().0
    }

    /// With the object's header.
    pub fn encoded_len(&self) -> usize {
        let mut out = Vec::with_capacity(64);
        Writer::append(&mut out, |out| _ = self.write_contents(out))
            .map_or(1 << 16, |()| 4 + out.len())
    }

    /// `None` for an object that is supported.
    pub fn handling(&self) -> Option<Handling> {
        let (Self::Other(_) | Self::ClassType(_)) = self else { return None };
        let (class, c_type) = self.kind();
        let value = u16::from_be_bytes([class.code(), c_type]);
        Some(match class {
            Class::Null | Class::Integrity | Class::Scope | Class::Other(0x80..0xc0) => {
                Handling::Ignore
            }
            Class::PolicyData | Class::Other(0xc0..) => Handling::Forward,
            Class::ClassType | Class::Other(_) => {
                Handling::Reject(ErrorCode { code: ErrorCode::UNKNOWN_CLASS, value })
            }
            Class::Flowspec | Class::SenderTspec if c_type == 2 => {
                Handling::Reject(ErrorCode::SERVICE_UNSUPPORTED)
            }
            _ => Handling::Reject(ErrorCode { code: ErrorCode::UNKNOWN_C_TYPE, value }),
        })
    }

    fn kind(&self) -> (Class, u8) {
        let of_sender = |sender: &Sender| if sender.sub_group.is_some() { 12 } else { 7 };
        match self {
            Self::Session(Session::P2p { .. }) => (Class::Session, 7),
            Self::Session(Session::P2mp { .. }) => (Class::Session, 13),
            Self::Hop(_) => (Class::Hop, 1),
            Self::TimeValues(_) => (Class::TimeValues, 1),
            Self::ErrorSpec(_) => (Class::ErrorSpec, 1),
            Self::Style(_) => (Class::Style, 1),
            Self::Flowspec(_) => (Class::Flowspec, 2),
            Self::FilterSpec(sender) => (Class::FilterSpec, of_sender(sender)),
            Self::SenderTemplate(sender) => (Class::SenderTemplate, of_sender(sender)),
            Self::SenderTspec(_) => (Class::SenderTspec, 2),
            Self::Adspec(_) => (Class::Adspec, 2),
            Self::ResvConfirm(_) => (Class::ResvConfirm, 1),
            Self::Label(_) => (Class::Label, 1),
            Self::LabelRequest(_) => (Class::LabelRequest, 1),
            Self::ExplicitRoute(_) => (Class::ExplicitRoute, 1),
            Self::RecordRoute(_) => (Class::RecordRoute, 1),
            Self::Hello(hello) => (Class::Hello, if hello.ack { 2 } else { 1 }),
            Self::MessageId { .. } => (Class::MessageId, 1),
            Self::MessageIdAck(_) => (Class::MessageIdAck, 1),
            Self::MessageIdNack(_) => (Class::MessageIdAck, 2),
            Self::MessageIdList(_) => (Class::MessageIdList, 1),
            Self::SubLsp(_) => (Class::SubLsp, 1),
            Self::ClassType(_) => (Class::ClassType, 1),
            Self::RequiredAttributes(_) => (Class::RequiredAttributes, 1),
            Self::AdminStatus(_) => (Class::AdminStatus, 1),
            Self::Attributes(_) => (Class::Attributes, 1),
            Self::SecondaryExplicitRoute(_) => (Class::SecondaryExplicitRoute, 2),
            Self::SecondaryRecordRoute(_) => (Class::SecondaryRecordRoute, 2),
            Self::SessionAttribute(it) => {
                (Class::SessionAttribute, if it.affinities.is_some() { 1 } else { 7 })
            }
            Self::Other(raw) => (raw.class.into(), raw.c_type),
        }
    }

    /// Takes the first object off `rest`.
    pub(super) fn read(rest: &mut &[u8]) -> Result<Self, Error> {
        let &[high, low, class, c_type] = rest.first_chunk().ok_or(Error::ObjectLength)?;
        let len = usize::from(u16::from_be_bytes([high, low]));
        let object = rest.split_off(..len).filter(|_| len >= 4 && len % 4 == 0);
        let contents = &object.ok_or(Error::ObjectLength)?[4..];
        let known = Reader::new(contents).whole(|it| Self::read_contents(class.into(), c_type, it));
        let known =
            known.map_err(|Reason(reason)| Error::Object { class: class.into(), reason })?;
        let raw = || Self::Other(RawObject { class, c_type, contents: contents.to_vec() });
        Ok(known.unwrap_or_else(raw))
    }

    fn read_contents(class: Class, c_type: u8, it: &mut Reader) -> Result<Option<Self>, Reason> {
        let message_id = |it: &mut Reader| {
            Ok::<_, Reason>(MessageId { epoch: it.u32()? & MessageId::EPOCH_MASK, id: it.u32()? })
        };
        Ok(Some(match (class, c_type) {
            (Class::Session, 7) => Self::Session(Session::P2p {
                endpoint: it.ipv4()?,
                tunnel_id: it.u32()? as u16,
                extended_tunnel_id: it.ipv4()?,
            }),
            (Class::Session, 13) => Self::Session(Session::P2mp {
                p2mp_id: it.u32()?,
                tunnel_id: it.u32()? as u16,
                extended_tunnel_id: it.ipv4()?,
            }),
            (Class::Hop, 1) => Self::Hop(Hop { address: it.ipv4()?, handle: it.u32()? }),
            (Class::TimeValues, 1) => Self::TimeValues(it.u32()?),
            (Class::ErrorSpec, 1) => Self::ErrorSpec(ErrorSpec {
                node: it.ipv4()?,
                flags: it.u8()?,
                code: ErrorCode { code: it.u8()?, value: it.u16()? },
            }),
            // The bits above the five that are defined may be ignored (RFC 2205 appendix A.7).
            (Class::Style, 1) => Self::Style((it.u32()? & 0b11111).into()),
            (Class::Flowspec, 2) => return Ok(TrafficSpec::read(it)?.map(Self::Flowspec)),
            (Class::SenderTspec, 2) => return Ok(TrafficSpec::read(it)?.map(Self::SenderTspec)),
            (Class::FilterSpec, 7 | 12) => Self::FilterSpec(Sender::read(it, c_type == 12)?),
            (Class::SenderTemplate, 7 | 12) => {
                Self::SenderTemplate(Sender::read(it, c_type == 12)?)
            }
            (Class::Adspec, 2) => Self::Adspec(Adspec(it.rest().to_vec())),
            (Class::ResvConfirm, 1) => Self::ResvConfirm(it.ipv4()?),
            (Class::Label, 1) => Self::Label(route::label(it.u32()?)?),
            (Class::LabelRequest, 1) => Self::LabelRequest(it.u32()? as u16),
            (Class::ExplicitRoute, 1) => Self::ExplicitRoute(it.list(ExplicitHop::read)?),
            (Class::RecordRoute, 1) => Self::RecordRoute(it.list(RecordedHop::read)?),
            (Class::Hello, 1 | 2) => Self::Hello(Hello {
                ack: c_type == 2,
                source_instance: it.u32()?,
                destination_instance: it.u32()?,
            }),
            (Class::MessageId, 1) => {
                let ack_desired = { *it }.u32()? & ACK_DESIRED != 0;
                Self::MessageId { id: message_id(it)?, ack_desired }
            }
            (Class::MessageIdAck, 1) => Self::MessageIdAck(message_id(it)?),
            (Class::MessageIdAck, 2) => Self::MessageIdNack(message_id(it)?),
            (Class::MessageIdList, 1) => Self::MessageIdList(MessageIdList {
                epoch: it.u32()? & MessageId::EPOCH_MASK,
                ids: it.list(Reader::u32)?,
            }),
            (Class::SubLsp, 1) => Self::SubLsp(it.ipv4()?),
            (Class::ClassType, 1) => Self::ClassType(it.u32()? as u8 & 0b111),
            (Class::RequiredAttributes, 1) => Self::RequiredAttributes(Attributes::read(it)?),
            (Class::AdminStatus, 1) => Self::AdminStatus(AdminStatus(it.u32()?)),
            (Class::Attributes, 1) => Self::Attributes(Attributes::read(it)?),
            (Class::SecondaryExplicitRoute, 2) => {
                Self::SecondaryExplicitRoute(it.list(ExplicitHop::read)?)
            }
            (Class::SecondaryRecordRoute, 2) => {
                Self::SecondaryRecordRoute(it.list(RecordedHop::read)?)
            }
            (Class::SessionAttribute, 1 | 7) => {
                Self::SessionAttribute(SessionAttribute::read(it, c_type == 1)?)
            }
            _ => {
                it.rest();
                return Ok(None);
            }
        }))
    }

    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        let (class, c_type) = self.kind();
        out.sized::<2>(2, |out| self.write_contents(out.u8(class.code()).u8(c_type)))
    }

    fn write_contents<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        let epoch = |epoch| epoch & MessageId::EPOCH_MASK;
        match self {
            Self::Session(Session::P2p { endpoint, tunnel_id, extended_tunnel_id }) => {
                out.address(*endpoint).u16(0).u16(*tunnel_id).address(*extended_tunnel_id)
            }
            Self::Session(Session::P2mp { p2mp_id, tunnel_id, extended_tunnel_id }) => {
                out.u32(*p2mp_id).u16(0).u16(*tunnel_id).address(*extended_tunnel_id)
            }
            Self::Hop(hop) => out.address(hop.address).u32(hop.handle),
            Self::TimeValues(word) | Self::AdminStatus(AdminStatus(word)) => out.u32(*word),
            Self::ErrorSpec(ErrorSpec { node, flags, code }) => {
                out.address(*node).u8(*flags).u8(code.code).u16(code.value)
            }
            Self::Style(style) => out.u32(style.code()),
            Self::Flowspec(spec) | Self::SenderTspec(spec) => spec.write(out),
            Self::FilterSpec(sender) | Self::SenderTemplate(sender) => sender.write(out),
            Self::ResvConfirm(address) | Self::SubLsp(address) => out.address(*address),
            Self::Label(label) => out.u32(label.get()),
            Self::LabelRequest(l3pid) => out.u16(0).u16(*l3pid),
            Self::ExplicitRoute(hops) | Self::SecondaryExplicitRoute(hops) => {
                out.each(hops, |out, hop| hop.write(out))
            }
            Self::RecordRoute(hops) | Self::SecondaryRecordRoute(hops) => {
                out.each(hops, |out, hop| hop.write(out))
            }
            Self::Hello(hello) => out.u32(hello.source_instance).u32(hello.destination_instance),
            Self::MessageId { id, ack_desired } => {
                out.u32(flag(*ack_desired, ACK_DESIRED) | epoch(id.epoch)).u32(id.id)
            }
            Self::MessageIdAck(id) | Self::MessageIdNack(id) => out.u32(epoch(id.epoch)).u32(id.id),
            Self::MessageIdList(list) => {
                out.u32(epoch(list.epoch)).each(&list.ids, |out, id| out.u32(*id))
            }
            Self::ClassType(class_type) => out.u32((*class_type).into()),
            Self::SessionAttribute(attribute) => attribute.write(out),
            Self::Adspec(Adspec(contents))
            | Self::Attributes(Attributes(contents))
            | Self::RequiredAttributes(Attributes(contents))
            | Self::Other(RawObject { contents, .. }) => out.bytes(contents),
        }
    }
}
