//! The Ethernet pseudowire control word (RFC 4448 section 4.6, RFC 4385).

pub const LEN: usize = 4;

/// What is sent: sequence number 0 says that sequencing is not in use.
pub const UNSEQUENCED: [u8; LEN] = [0; LEN];

/// What a received control word says about the rest of the frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Payload {
    Frame,
    /// The associated channel (RFC 4385 section 5).
    Channel,
    Invalid,
}

/// The twelve bits after the first four must be ignored (RFC 4448 section 4.6).
#[inline]
pub fn payload(word: [u8; LEN]) -> Payload {
    match word[0] >> 4 {
        0 => Payload::Frame,
        1 => Payload::Channel,
        _ => Payload::Invalid,
    }
}
