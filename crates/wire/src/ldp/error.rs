//! Faults, each with the answer that RFC 5036 section 3.5.1.2 prescribes.

use std::fmt;

use super::{Message, MessageId, MessageType, Notification, RawTlv, Status, StatusCode};

/// Why a PDU or a message was not decoded.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    pub code: StatusCode,
    /// The message at fault. None for a fault in the PDU's header.
    pub message_type: Option<MessageType>,
    /// None also if the message ends before its ID.
    pub message_id: Option<MessageId>,
    /// The TLV at fault.
    pub tlv: Option<RawTlv>,
    reason: &'static str,
}

impl Error {
    pub(super) const fn new(code: StatusCode, reason: &'static str) -> Self {
        Self { code, message_type: None, message_id: None, tlv: None, reason }
    }

    pub(super) const fn malformed(reason: &'static str) -> Self {
        Self::new(StatusCode::MalformedTlvValue, reason)
    }

    /// Whether the session has to close. Otherwise only the message at fault is lost.
    pub fn is_fatal(&self) -> bool {
        // RFC 5561 section 6 closes the session, although the answer's E bit is clear.
        let refused = self.code == StatusCode::UnsupportedCapability
            && self.message_type == Some(MessageType::Initialization);
        self.code.is_fatal() || refused
    }

    /// The answer on a session. Faults in discovery get none.
    pub fn notification(&self) -> Message {
        /// Keeps the answer within the least Max PDU Length that a peer can ask for.
        const RETURNED_MAX: usize = 200;

        // RFC 5561 sections 3 and 8.
        let returns = matches!(
            self.code,
            StatusCode::UnknownTlv
                | StatusCode::MalformedTlvValue
                | StatusCode::UnsupportedCapability
        );
        let returned = self.tlv.iter().filter(|tlv| returns && tlv.value.len() <= RETURNED_MAX);
        let (message_id, message_type) = (self.message_id, self.message_type);
        Message::Notification(Notification {
            returned_tlvs: returned.cloned().collect(),
            ..Notification::new(Status { message_id, message_type, ..self.code.into() })
        })
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.code)?;
        if let Some(kind) = self.message_type {
            write!(f, " in {kind} message")?;
        }
        if let Some(id) = self.message_id {
            write!(f, " {id}")?;
        }
        if let Some(tlv) = &self.tlv {
            write!(f, ", {} TLV", tlv.kind)?;
        }
        write!(f, ": {}", self.reason)
    }
}

impl std::error::Error for Error {}

/// A message that cannot be encoded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the message is too long for a PDU, or a part of it for its length field")]
pub struct TooLong;
