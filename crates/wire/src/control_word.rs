//! The Ethernet pseudowire control word (RFC 4448 section 4.6, RFC 4385).

pub const LEN: usize = 4;

/// What is sent: sequence number 0 says that sequencing is not in use.
pub const UNSEQUENCED: [u8; LEN] = [0; LEN];

/// What a received control word says about the rest of the frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Payload {
    Frame,
    /// Part of a frame: the FRG bits of RFC 4385 section 3 are set. RFC 4448 would have them
    /// ignored, but RouterOS does fragment, and a piece must not be bridged as a frame.
    Fragment,
    /// The associated channel (RFC 4385 section 5).
    Channel,
    Invalid,
}

#[inline]
pub fn payload(word: [u8; LEN]) -> Payload {
    match (word[0] >> 4, word[1] >> 6) {
        (0, 0) => Payload::Frame,
        (0, _) => Payload::Fragment,
        (1, _) => Payload::Channel,
        _ => Payload::Invalid,
    }
}
