//! Faults of format. They are counted and never answered (RFC 2205 appendix B).

use super::{Class, MessageType};
use crate::bytes::Malformed;

/// Why a message was not decoded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the message ends within its header")]
    Truncated,
    #[error("version {0} is not RSVP version 1")]
    Version(u8),
    #[error("the header gives a length of {stated}, and there are {actual} octets")]
    Length { stated: usize, actual: usize },
    #[error("the checksum is wrong")]
    Checksum,
    #[error("message type {0} is unknown")]
    UnknownType(u8),
    #[error("an object's length is under 4, no multiple of 4, or beyond the message")]
    ObjectLength,
    #[error("{class} object: {reason}")]
    Object { class: Class, reason: &'static str },
    #[error("the {kind} message has no {class} object")]
    Missing { kind: MessageType, class: Class },
    #[error("a Bundle is empty or holds another")]
    Bundle,
}

/// A message that cannot be encoded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the message, or a part of it, is too long for its length field")]
pub struct TooLong;

/// What is wrong with an object's contents.
pub(super) struct Reason(pub &'static str);

impl Malformed for Reason {
    fn malformed(reason: &'static str) -> Self {
        Self(reason)
    }
}
