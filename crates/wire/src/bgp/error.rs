//! Faults: those that reset a session, and those that cost only routes or an attribute.

use std::fmt;

use serde::Serialize;

use super::{AttributeType, ErrorCode, MAX_MESSAGE_LEN, Notification};
use crate::bytes::Malformed;

/// What is wrong with a value.
#[derive(Debug, Clone, Copy)]
pub(super) struct Reason(pub &'static str);

impl Malformed for Reason {
    fn malformed(reason: &'static str) -> Self {
        Self(reason)
    }
}

/// What is wrong with a message, and where.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Fault {
    pub attribute: Option<AttributeType>,
    pub reason: &'static str,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(attribute) = self.attribute {
            write!(f, "{attribute} attribute: ")?;
        }
        f.write_str(self.reason)
    }
}

/// A fault that resets the session.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}: {fault}", notification.code)]
pub struct Error {
    /// To be sent before closing.
    pub notification: Notification,
    pub fault: Fault,
}

impl Error {
    pub(super) fn new(code: ErrorCode, data: &[u8], reason: &'static str) -> Self {
        let notification = Notification { code, data: data.to_vec() };
        Self { notification, fault: Fault { attribute: None, reason } }
    }

    pub(super) fn within(mut self, attribute: AttributeType) -> Self {
        self.fault.attribute = Some(attribute);
        self
    }
}

/// What cannot be encoded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum TooLong {
    #[error("the path attributes leave no room for a route in {MAX_MESSAGE_LEN} octets")]
    Attributes,
    #[error("the capabilities do not fit in an OPEN's 255 octets of parameters")]
    Capabilities,
}
