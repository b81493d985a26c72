//! Messages (RFC 5036 section 3.5).

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr},
};

use serde::Serialize;

use super::{
    Capability, Fec, InterfaceParameters, LdpId, MaxPduLength, MessageType, PwStatus, StatusCode,
    TlvType,
};
use crate::{Label, Mac};

/// The number by which a Notification refers to a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct MessageId(pub u32);

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A message as it arrived.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Received {
    pub id: MessageId,
    #[serde(flatten)]
    pub message: Message,
    /// TLVs that are to be passed over in silence.
    pub ignored_tlvs: Vec<RawTlv>,
}

/// What a message says. It serializes without its type: see [`Message::kind`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Message {
    Notification(Notification),
    Hello(Hello),
    Initialization(Initialization),
    KeepAlive,
    Capability {
        changes: Vec<CapabilityChange>,
    },
    Address {
        addresses: Vec<IpAddr>,
    },
    AddressWithdraw {
        addresses: Vec<IpAddr>,
    },
    /// An Address Withdraw that has a MAC List TLV.
    MacWithdraw(MacWithdraw),
    LabelMapping(Mapping),
    LabelRequest(Request),
    LabelWithdraw(Unmapping),
    LabelRelease(Unmapping),
    LabelAbortRequest {
        fecs: Vec<Fec>,
        request_id: MessageId,
    },
    /// A message of unknown type with the U bit set, which is to be ignored.
    Unknown {
        #[serde(skip)]
        kind: MessageType,
        #[serde(with = "hex")]
        body: Vec<u8>,
    },
}

impl Message {
    pub fn kind(&self) -> MessageType {
        match self {
            Self::Notification(_) => MessageType::Notification,
            Self::Hello(_) => MessageType::Hello,
            Self::Initialization(_) => MessageType::Initialization,
            Self::KeepAlive => MessageType::KeepAlive,
            Self::Capability { .. } => MessageType::Capability,
            Self::Address { .. } => MessageType::Address,
            Self::AddressWithdraw { .. } | Self::MacWithdraw(_) => MessageType::AddressWithdraw,
            Self::LabelMapping(_) => MessageType::LabelMapping,
            Self::LabelRequest(_) => MessageType::LabelRequest,
            Self::LabelWithdraw(_) => MessageType::LabelWithdraw,
            Self::LabelRelease(_) => MessageType::LabelRelease,
            Self::LabelAbortRequest { .. } => MessageType::LabelAbortRequest,
            Self::Unknown { kind, .. } => *kind,
        }
    }
}

/// A TLV whose value is not interpreted.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct RawTlv {
    #[serde(rename = "type")]
    pub kind: TlvType,
    pub u_bit: bool,
    pub f_bit: bool,
    #[serde(with = "hex")]
    pub value: Vec<u8>,
}

/// The Status TLV (RFC 5036 section 3.4.6).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Status {
    pub code: StatusCode,
    /// The E bit.
    pub fatal: bool,
    pub forward: bool,
    pub message_id: Option<MessageId>,
    pub message_type: Option<MessageType>,
}

impl Status {
    /// A status that answers the peer's message `id`.
    pub fn about(code: StatusCode, id: MessageId, kind: MessageType) -> Self {
        Self { message_id: Some(id), message_type: Some(kind), ..code.into() }
    }
}

impl From<StatusCode> for Status {
    fn from(code: StatusCode) -> Self {
        Self { code, fatal: code.is_fatal(), forward: false, message_id: None, message_type: None }
    }
}

/// RFC 5036 section 3.5.1.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Notification {
    pub status: Status,
    /// What a PW Status or an End-of-LIB is about.
    pub fecs: Vec<Fec>,
    pub pw_status: Option<PwStatus>,
    pub pw_group_id: Option<u32>,
    /// The request that a Label Request Aborted is about.
    pub request_id: Option<MessageId>,
    pub extended_status: Option<u32>,
    #[serde(with = "hex", skip_serializing_if = "Vec::is_empty")]
    pub returned_pdu: Vec<u8>,
    #[serde(with = "hex", skip_serializing_if = "Vec::is_empty")]
    pub returned_message: Vec<u8>,
    pub returned_tlvs: Vec<RawTlv>,
}

impl Notification {
    pub fn new(status: impl Into<Status>) -> Self {
        Self {
            status: status.into(),
            fecs: Vec::new(),
            pw_status: None,
            pw_group_id: None,
            request_id: None,
            extended_status: None,
            returned_pdu: Vec::new(),
            returned_message: Vec::new(),
            returned_tlvs: Vec::new(),
        }
    }

    /// The status of a pseudowire (RFC 8077 section 6.3.2).
    pub fn pw_status(fec: Fec, status: PwStatus) -> Self {
        Self { fecs: vec![fec], pw_status: Some(status), ..Self::new(StatusCode::PwStatus) }
    }
}

/// RFC 5036 section 3.5.2.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Hello {
    /// In seconds. 0 stands for the default, and 0xffff for ever.
    pub hold_time: u16,
    pub targeted: bool,
    pub request_targeted: bool,
    /// The sender offers TTL security (RFC 6720).
    pub gtsm: bool,
    /// The IPv4 one, if the message has both.
    pub transport_address: Option<IpAddr>,
    pub configuration_sequence: Option<u32>,
}

/// RFC 5036 section 3.5.3. A version other than 1 and a KeepAlive Time of 0 do not decode.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Initialization {
    /// In seconds.
    pub keepalive_time: u16,
    pub downstream_on_demand: bool,
    pub loop_detection: bool,
    pub path_vector_limit: u8,
    #[serde(serialize_with = "MaxPduLength::serialize_proposal")]
    pub max_pdu_length: MaxPduLength,
    pub receiver: LdpId,
    pub capabilities: Vec<Capability>,
}

impl Initialization {
    /// Proposes Downstream Unsolicited, no loop detection and the default Max PDU Length.
    pub fn new(receiver: LdpId, keepalive_time: u16, capabilities: Vec<Capability>) -> Self {
        Self {
            keepalive_time,
            downstream_on_demand: false,
            loop_detection: false,
            path_vector_limit: 0,
            max_pdu_length: MaxPduLength::DEFAULT,
            receiver,
            capabilities,
        }
    }
}

/// One parameter of a Capability message (RFC 5561 section 4).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct CapabilityChange {
    pub capability: Capability,
    /// The S bit: advertised, or else withdrawn.
    pub advertised: bool,
}

/// RFC 4762 section 6.2.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct MacWithdraw {
    /// Names the VPLS.
    pub fecs: Vec<Fec>,
    /// Empty for every address except those learned from the sender.
    pub macs: Vec<Mac>,
}

/// A Label Mapping (RFC 5036 section 3.5.7).
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Mapping {
    /// Never empty when decoded.
    pub fecs: Vec<Fec>,
    /// Upstream-assigned with [`Fec::P2mpPw`] (RFC 8338 section 3.5).
    pub label: Label,
    #[serde(flatten)]
    pub parameters: Parameters,
}

impl Mapping {
    pub fn new(fec: Fec, label: Label) -> Self {
        Self { fecs: vec![fec], label, parameters: Parameters::default() }
    }
}

/// A Label Request (RFC 5036 section 3.5.8).
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Request {
    pub fecs: Vec<Fec>,
    #[serde(flatten)]
    pub parameters: Parameters,
}

impl Request {
    pub fn new(fec: Fec) -> Self {
        Self { fecs: vec![fec], parameters: Parameters::default() }
    }
}

/// A Label Withdraw or a Label Release (RFC 5036 sections 3.5.10 and 3.5.11).
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Unmapping {
    pub fecs: Vec<Fec>,
    /// None for every label of the FEC.
    pub label: Option<Label>,
    #[serde(flatten)]
    pub parameters: Parameters,
}

impl Unmapping {
    pub fn new(fec: Fec, label: Option<Label>) -> Self {
        Self { fecs: vec![fec], label, parameters: Parameters::default() }
    }

    /// Gives the reason, such as Wrong C-Bit.
    pub fn with_status(mut self, status: impl Into<Status>) -> Self {
        self.parameters.status = Some(status.into());
        self
    }
}

/// The optional parameters of label messages.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Parameters {
    /// The Label Request that a mapping answers.
    pub request_id: Option<MessageId>,
    pub hop_count: Option<u8>,
    pub path_vector: Vec<Ipv4Addr>,
    pub status: Option<Status>,
    pub pw_status: Option<PwStatus>,
    /// For every pseudowire FEC but [`Fec::PwId`], which holds its own.
    pub interface: InterfaceParameters,
    /// For every pseudowire FEC but [`Fec::PwId`] and [`Fec::PwIdGroup`], which hold their own.
    pub pw_group_id: Option<u32>,
}
