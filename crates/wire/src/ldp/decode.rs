//! From a message's octets to a [`Received`].

use std::net::IpAddr;

use super::{
    Capability, CapabilityChange, Error, F_BIT, Family, Fec, Hello, Initialization,
    InterfaceParameters, LdpId, MacWithdraw, Mapping, Message, MessageId, MessageType,
    Notification, Parameters, PwStatus, RawTlv, Received, Request, Status, StatusCode, TlvType,
    U_BIT, Unmapping, VERSION, bytes::Reader, encode::bits,
};
use crate::{Label, Mac};

/// Takes the next message off a PDU's body.
pub(super) fn message(pdu: &mut Reader) -> Result<Received, Error> {
    let type_field = pdu.u16().ok();
    let message_type = type_field.map(|field| MessageType::from(field & !U_BIT));
    let message_id = crate::array_at(pdu.0, 2).map(|id| MessageId(u32::from_be_bytes(id)));
    let bad_length = |reason| Error::new(StatusCode::BadMessageLength, reason);
    let mut read = || {
        let mut body = pdu.sized16().map_err(|_| bad_length("it ends beyond its PDU"))?;
        let id = body.u32().map_err(|_| bad_length("it has no room for a Message ID"))?;
        contents(type_field.unwrap_or_default(), MessageId(id), body)
    };
    read().map_err(|mut error| {
        (error.message_type, error.message_id) = (message_type, message_id);
        error
    })
}

fn contents(type_field: u16, id: MessageId, body: Reader) -> Result<Received, Error> {
    let kind = MessageType::from(type_field & !U_BIT);
    let mut tlvs = Tlvs::default();
    match kind {
        MessageType::Other(_) if type_field & U_BIT == 0 => {
            return Err(Error::new(StatusCode::UnknownMessageType, "its U bit is clear"));
        }
        MessageType::Other(_) => {}
        MessageType::Initialization | MessageType::Capability => {
            tlvs.read(body).map_err(unsupported_capability)?;
        }
        _ => tlvs.read(body)?,
    }
    let ignored_tlvs = std::mem::take(&mut tlvs.ignored);
    Ok(Received { id, message: tlvs.into_message(kind, body)?, ignored_tlvs })
}

/// Among capabilities, an unknown TLV that is not private is one of them (RFC 5561 section 6).
fn unsupported_capability(mut error: Error) -> Error {
    const FIRST_PRIVATE: u16 = 0x3e00;
    if let Some(RawTlv { kind: TlvType::Other(..FIRST_PRIVATE), .. }) = error.tlv
        && error.code == StatusCode::UnknownTlv
    {
        error.code = StatusCode::UnsupportedCapability;
    }
    error
}

#[derive(Clone, Copy)]
struct Tlv<'a> {
    type_field: u16,
    value: Reader<'a>,
}

impl<'a> Tlv<'a> {
    fn read(list: &mut Reader<'a>) -> Result<Self, Error> {
        let mut read = || Ok(Self { type_field: list.u16()?, value: list.sized16()? });
        read().map_err(|_: Error| {
            Error::new(StatusCode::BadTlvLength, "a TLV ends beyond its message")
        })
    }

    fn kind(self) -> TlvType {
        (self.type_field & !(U_BIT | F_BIT)).into()
    }

    fn raw(self) -> RawTlv {
        RawTlv {
            kind: self.kind(),
            u_bit: self.type_field & U_BIT != 0,
            f_bit: self.type_field & F_BIT != 0,
            value: self.value.0.to_vec(),
        }
    }
}

/// The TLVs of one message, in whatever order they came. Its type then picks those that it needs.
#[derive(Default)]
struct Tlvs {
    fecs: Option<Vec<Fec>>,
    label: Option<Label>,
    parameters: Parameters,
    addresses: Option<Vec<IpAddr>>,
    macs: Option<Vec<Mac>>,
    hello: Option<Hello>,
    transport_address: Option<IpAddr>,
    configuration_sequence: Option<u32>,
    session: Option<Initialization>,
    capabilities: Vec<CapabilityChange>,
    extended_status: Option<u32>,
    returned_pdu: Vec<u8>,
    returned_message: Vec<u8>,
    returned_tlvs: Vec<RawTlv>,
    ignored: Vec<RawTlv>,
}

impl Tlvs {
    fn read(&mut self, mut body: Reader) -> Result<(), Error> {
        // All lengths are checked first, so that an advisory fault does not hide a bad one.
        let tlvs = body.list(Tlv::read)?;
        let mut nested = Vec::new();
        for tlv in tlvs {
            self.add(tlv, &mut nested)?;
        }
        for mut list in nested {
            for tlv in list.list(Tlv::read)? {
                match tlv.kind() {
                    TlvType::Fec | TlvType::GenericLabel => {
                        return Err(Error::malformed("a FEC element holds a FEC or a label"));
                    }
                    _ => self.add(tlv, &mut Vec::new())?,
                }
            }
        }
        Ok(())
    }

    fn add<'a>(&mut self, tlv: Tlv<'a>, nested: &mut Vec<Reader<'a>>) -> Result<(), Error> {
        tlv.value.whole(|value| self.read_value(tlv, value, nested)).map_err(|mut error| {
            error.tlv = Some(tlv.raw());
            error
        })
    }

    fn read_value<'a>(
        &mut self,
        tlv: Tlv,
        value: &mut Reader<'a>,
        nested: &mut Vec<Reader<'a>>,
    ) -> Result<(), Error> {
        let parameters = &mut self.parameters;
        match tlv.kind() {
            TlvType::Fec => self.fecs = Some(Fec::read_all(value, nested)?),
            TlvType::AddressList => {
                let family = value.family()?;
                self.addresses = Some(value.list(|list| list.address(family))?);
            }
            TlvType::HopCount => parameters.hop_count = Some(value.u8()?),
            TlvType::PathVector => parameters.path_vector = value.list(Reader::ipv4)?,
            TlvType::GenericLabel => {
                let label = Label::try_from(i64::from(value.u32()?));
                self.label = Some(label.map_err(|_| Error::malformed("it is over 20 bits"))?);
            }
            // Passing one over would turn the withdrawal of one label into that of all.
            TlvType::AtmLabel | TlvType::FrameRelayLabel => {
                return Err(Error::new(StatusCode::UnknownTlv, "only generic labels are in use"));
            }
            TlvType::Status => parameters.status = Some(status(value)?),
            TlvType::ExtendedStatus => self.extended_status = Some(value.u32()?),
            TlvType::ReturnedPdu => self.returned_pdu = value.rest().to_vec(),
            TlvType::ReturnedMessage => self.returned_message = value.rest().to_vec(),
            TlvType::ReturnedTlvs => {
                // What comes back may be what was wrong, so it has a right to be malformed.
                let mut list = Reader::new(value.rest());
                let tlvs = std::iter::from_fn(|| Tlv::read(&mut list).ok());
                self.returned_tlvs = tlvs.map(Tlv::raw).collect();
            }
            TlvType::CommonHelloParameters => self.hello = Some(hello(value)?),
            TlvType::Ipv4TransportAddress => {
                self.transport_address = Some(value.address(Family::Ipv4)?);
            }
            TlvType::Ipv6TransportAddress => {
                self.transport_address.get_or_insert(value.address(Family::Ipv6)?);
            }
            TlvType::ConfigurationSequenceNumber => {
                self.configuration_sequence = Some(value.u32()?);
            }
            TlvType::MacList => self.macs = Some(value.list(|list| list.array().map(Mac))?),
            TlvType::CommonSessionParameters => self.session = Some(session(value)?),
            TlvType::LabelRequestMessageId => parameters.request_id = Some(MessageId(value.u32()?)),
            TlvType::PwStatus => parameters.pw_status = Some(PwStatus(value.u32()?)),
            TlvType::PwInterfaceParameters => {
                parameters.interface = InterfaceParameters::read(value)?;
            }
            TlvType::PwGroupId => parameters.pw_group_id = Some(value.u32()?),
            TlvType::AtmSessionParameters | TlvType::FrameRelaySessionParameters => {
                self.ignore(tlv, value);
            }
            TlvType::Other(code) => match code.into() {
                Capability::Other(_) if tlv.type_field & U_BIT == 0 => {
                    return Err(Error::new(StatusCode::UnknownTlv, "its U bit is clear"));
                }
                Capability::Other(_) => self.ignore(tlv, value),
                capability => self.add_capability(capability, value)?,
            },
        }
        Ok(())
    }

    fn ignore(&mut self, tlv: Tlv, value: &mut Reader) {
        value.rest();
        self.ignored.push(tlv.raw());
    }

    /// RFC 5561 section 3.
    fn add_capability(&mut self, capability: Capability, value: &mut Reader) -> Result<(), Error> {
        if self.capabilities.iter().any(|seen| seen.capability == capability) {
            return Err(Error::malformed("the capability is given twice"));
        }
        let (flags, _data) = (value.u8()?, value.rest());
        self.capabilities.push(CapabilityChange { capability, advertised: flags & bits::S != 0 });
        Ok(())
    }

    fn into_message(self, kind: MessageType, body: Reader) -> Result<Message, Error> {
        let missing = |reason| Error::new(StatusCode::MissingMessageParameters, reason);
        let Self { label, parameters, .. } = self;
        let fecs = self.fecs.ok_or(missing("it has no FEC TLV"));
        let addresses = self.addresses.ok_or(missing("it has no Address List TLV"));
        Ok(match kind {
            MessageType::Notification => Message::Notification(Notification {
                status: parameters.status.ok_or(missing("it has no Status TLV"))?,
                fecs: fecs.unwrap_or_default(),
                pw_status: parameters.pw_status,
                pw_group_id: parameters.pw_group_id,
                request_id: parameters.request_id,
                extended_status: self.extended_status,
                returned_pdu: self.returned_pdu,
                returned_message: self.returned_message,
                returned_tlvs: self.returned_tlvs,
            }),
            MessageType::Hello => Message::Hello(Hello {
                transport_address: self.transport_address,
                configuration_sequence: self.configuration_sequence,
                ..self.hello.ok_or(missing("it has no Common Hello Parameters TLV"))?
            }),
            MessageType::Initialization => Message::Initialization(Initialization {
                // The S bit means nothing here (RFC 5561 section 6).
                capabilities: self.capabilities.iter().map(|change| change.capability).collect(),
                ..self.session.ok_or(missing("it has no Common Session Parameters TLV"))?
            }),
            MessageType::KeepAlive => Message::KeepAlive,
            MessageType::Capability => Message::Capability { changes: self.capabilities },
            MessageType::Address => Message::Address { addresses: addresses? },
            MessageType::AddressWithdraw => match self.macs {
                Some(macs) => Message::MacWithdraw(MacWithdraw { fecs: fecs?, macs }),
                None => Message::AddressWithdraw { addresses: addresses? },
            },
            MessageType::LabelMapping => Message::LabelMapping(Mapping {
                fecs: fecs?,
                label: label.ok_or(missing("it has no Label TLV"))?,
                parameters,
            }),
            MessageType::LabelRequest => Message::LabelRequest(Request { fecs: fecs?, parameters }),
            MessageType::LabelWithdraw => {
                Message::LabelWithdraw(Unmapping { fecs: fecs?, label, parameters })
            }
            MessageType::LabelRelease => {
                Message::LabelRelease(Unmapping { fecs: fecs?, label, parameters })
            }
            MessageType::LabelAbortRequest => Message::LabelAbortRequest {
                fecs: fecs?,
                request_id: (parameters.request_id)
                    .ok_or(missing("it has no Label Request Message ID TLV"))?,
            },
            MessageType::Other(_) => Message::Unknown { kind, body: body.0.to_vec() },
        })
    }
}

fn status(value: &mut Reader) -> Result<Status, Error> {
    let (code, id, kind) = (value.u32()?, value.u32()?, value.u16()? & !U_BIT);
    Ok(Status {
        code: (code & !(bits::FATAL | bits::FORWARD)).into(),
        fatal: code & bits::FATAL != 0,
        forward: code & bits::FORWARD != 0,
        message_id: (id != 0).then_some(MessageId(id)),
        message_type: (kind != 0).then(|| kind.into()),
    })
}

fn hello(value: &mut Reader) -> Result<Hello, Error> {
    let (hold_time, flags) = (value.u16()?, value.u16()?);
    Ok(Hello {
        hold_time,
        targeted: flags & bits::TARGETED != 0,
        request_targeted: flags & bits::REQUEST_TARGETED != 0,
        gtsm: flags & bits::GTSM != 0,
        ..Hello::default()
    })
}

fn session(value: &mut Reader) -> Result<Initialization, Error> {
    let (version, keepalive_time, flags) = (value.u16()?, value.u16()?, value.u8()?);
    let session = Initialization {
        keepalive_time,
        downstream_on_demand: flags & bits::ON_DEMAND != 0,
        loop_detection: flags & bits::LOOP_DETECTION != 0,
        path_vector_limit: value.u8()?,
        max_pdu_length: value.u16()?.into(),
        receiver: LdpId::read(value)?,
        capabilities: Vec::new(),
    };
    match (version, keepalive_time) {
        (VERSION, 0) => Err(Error::new(StatusCode::RejectedBadKeepAliveTime, "it is 0")),
        (VERSION, _) => Ok(session),
        _ => Err(Error::new(StatusCode::BadProtocolVersion, "the version is not 1")),
    }
}
