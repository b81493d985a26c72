//! From a [`Message`] to its octets.

use std::net::IpAddr;

use super::{
    Capability, F_BIT, Family, Fec, Hello, Initialization, Message, MessageId, Notification,
    Parameters, Status, TlvType, U_BIT, VERSION,
    bytes::{Writer, flag},
};
use crate::Label;

/// The flags of the Status, Common Hello Parameters, Common Session Parameters and capability TLVs.
pub(super) mod bits {
    pub const FATAL: u32 = 1 << 31;
    pub const FORWARD: u32 = 1 << 30;
    pub const TARGETED: u16 = 0x8000;
    pub const REQUEST_TARGETED: u16 = 0x4000;
    pub const GTSM: u16 = 0x2000;
    pub const ON_DEMAND: u8 = 0x80;
    pub const LOOP_DETECTION: u8 = 0x40;
    pub const S: u8 = 0x80;
}

impl Writer<'_> {
    /// An address list in `message` has to be of one family.
    pub fn message(&mut self, id: MessageId, message: &Message) -> &mut Self {
        let unknown = matches!(message, Message::Unknown { .. });
        self.u16(message.kind().code() | flag(unknown, U_BIT))
            .sized16(|out| out.u32(id.0).body(message))
    }

    fn body(&mut self, message: &Message) -> &mut Self {
        match message {
            Message::Notification(notification) => self.notification(notification),
            Message::Hello(hello) => self.hello(hello),
            Message::Initialization(session) => self.initialization(session),
            Message::KeepAlive => self,
            Message::Capability { changes } => self
                .each(changes, |out, change| out.capability(change.capability, change.advertised)),
            Message::Address { addresses } | Message::AddressWithdraw { addresses } => {
                self.addresses(addresses)
            }
            // RFC 5036 makes the Address List mandatory, and FRR insists on it.
            Message::MacWithdraw(withdraw) => {
                self.addresses(&[]).fecs(&withdraw.fecs).tlv(TlvType::MacList, |out| {
                    out.each(&withdraw.macs, |out, mac| out.bytes(&mac.0))
                })
            }
            Message::LabelMapping(mapping) => {
                self.labelled(&mapping.fecs, Some(mapping.label), &mapping.parameters)
            }
            Message::LabelRequest(request) => {
                self.labelled(&request.fecs, None, &request.parameters)
            }
            Message::LabelWithdraw(unmapping) | Message::LabelRelease(unmapping) => {
                self.labelled(&unmapping.fecs, unmapping.label, &unmapping.parameters)
            }
            Message::LabelAbortRequest { fecs, request_id } => {
                self.fecs(fecs).number(TlvType::LabelRequestMessageId, Some(request_id.0))
            }
            Message::Unknown { body, .. } => self.bytes(body),
        }
    }

    fn tlv(&mut self, kind: TlvType, value: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        let ignorable =
            matches!(kind, TlvType::MacList | TlvType::PwStatus | TlvType::ReturnedTlvs);
        self.u16(kind.code() | flag(ignorable, U_BIT)).sized16(value)
    }

    fn tlv_if(
        &mut self,
        present: bool,
        kind: TlvType,
        value: impl FnOnce(&mut Self) -> &mut Self,
    ) -> &mut Self {
        if present { self.tlv(kind, value) } else { self }
    }

    fn number(&mut self, kind: TlvType, value: Option<u32>) -> &mut Self {
        self.each(value, |out, value| out.tlv(kind, |out| out.u32(value)))
    }

    fn octets(&mut self, kind: TlvType, value: &[u8]) -> &mut Self {
        self.tlv_if(!value.is_empty(), kind, |out| out.bytes(value))
    }

    fn fecs(&mut self, fecs: &[Fec]) -> &mut Self {
        self.tlv_if(!fecs.is_empty(), TlvType::Fec, |out| out.each(fecs, |out, fec| fec.write(out)))
    }

    fn addresses(&mut self, addresses: &[IpAddr]) -> &mut Self {
        let family = addresses.first().copied().map_or(Family::Ipv4, Family::of);
        self.tlv(TlvType::AddressList, |out| {
            out.u16(family.code()).each(addresses.iter().copied(), Self::address)
        })
    }

    fn status(&mut self, status: Status, u_bit: bool) -> &mut Self {
        let flags = flag(status.fatal, bits::FATAL) | flag(status.forward, bits::FORWARD);
        self.u16(TlvType::Status.code() | flag(u_bit, U_BIT) | flag(status.forward, F_BIT)).sized16(
            |out| {
                out.u32(flags | status.code.code())
                    .u32(status.message_id.map_or(0, |id| id.0))
                    .u16(status.message_type.map_or(0, |kind| kind.code()))
            },
        )
    }

    fn capability(&mut self, capability: Capability, advertised: bool) -> &mut Self {
        // RFC 8338 section 4 adds a reserved octet.
        let reserved = (capability == Capability::P2mpPw).then_some(0);
        self.u16(capability.code() | U_BIT)
            .sized16(|out| out.u8(flag(advertised, bits::S)).each(reserved, Self::u8))
    }

    fn notification(&mut self, notification: &Notification) -> &mut Self {
        let returned = &notification.returned_tlvs;
        self.status(notification.status, false)
            .number(TlvType::PwStatus, notification.pw_status.map(|status| status.0))
            .fecs(&notification.fecs)
            .number(TlvType::PwGroupId, notification.pw_group_id)
            .number(TlvType::LabelRequestMessageId, notification.request_id.map(|id| id.0))
            .number(TlvType::ExtendedStatus, notification.extended_status)
            .octets(TlvType::ReturnedPdu, &notification.returned_pdu)
            .octets(TlvType::ReturnedMessage, &notification.returned_message)
            .tlv_if(!returned.is_empty(), TlvType::ReturnedTlvs, |out| {
                out.each(returned, |out, tlv| {
                    out.u16(tlv.kind.code() | flag(tlv.u_bit, U_BIT) | flag(tlv.f_bit, F_BIT))
                        .sized16(|out| out.bytes(&tlv.value))
                })
            })
    }

    fn hello(&mut self, hello: &Hello) -> &mut Self {
        let flags = flag(hello.targeted, bits::TARGETED)
            | flag(hello.request_targeted, bits::REQUEST_TARGETED)
            | flag(hello.gtsm, bits::GTSM);
        self.tlv(TlvType::CommonHelloParameters, |out| out.u16(hello.hold_time).u16(flags))
            .each(hello.transport_address, |out, address| {
                let kind = match address {
                    IpAddr::V4(_) => TlvType::Ipv4TransportAddress,
                    IpAddr::V6(_) => TlvType::Ipv6TransportAddress,
                };
                out.tlv(kind, |out| out.address(address))
            })
            .number(TlvType::ConfigurationSequenceNumber, hello.configuration_sequence)
    }

    fn initialization(&mut self, session: &Initialization) -> &mut Self {
        let flags = flag(session.downstream_on_demand, bits::ON_DEMAND)
            | flag(session.loop_detection, bits::LOOP_DETECTION);
        self.tlv(TlvType::CommonSessionParameters, |out| {
            out.u16(VERSION)
                .u16(session.keepalive_time)
                .u8(flags)
                .u8(session.path_vector_limit)
                .u16(session.max_pdu_length.get())
                .bytes(&session.receiver.to_bytes())
        })
        .each(&session.capabilities, |out, capability| out.capability(*capability, true))
    }

    /// The label follows the FEC at once, since mandatory parameters come first.
    fn labelled(&mut self, fecs: &[Fec], label: Option<Label>, optional: &Parameters) -> &mut Self {
        let Parameters { interface, path_vector, .. } = optional;
        self.fecs(fecs)
            .number(TlvType::GenericLabel, label.map(Label::get))
            .number(TlvType::LabelRequestMessageId, optional.request_id.map(|id| id.0))
            .octets(TlvType::HopCount, optional.hop_count.as_slice())
            .tlv_if(!path_vector.is_empty(), TlvType::PathVector, |out| {
                out.each(path_vector.iter().copied(), Self::address)
            })
            .tlv_if(!interface.is_empty(), TlvType::PwInterfaceParameters, |out| {
                interface.write(out)
            })
            .number(TlvType::PwGroupId, optional.pw_group_id)
            .number(TlvType::PwStatus, optional.pw_status.map(|status| status.0))
            .each(optional.status, |out, status| out.status(status, true))
    }
}
