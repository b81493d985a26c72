//! RSVP (RFC 2205) over IPv4, with traffic engineering (RFC 3209), point-to-multipoint LSPs
//! (RFC 4875, RFC 6511) and refresh reduction (RFC 2961).
//!
//! A message is a list of objects, in the order of the wire.
//!
//! ```
//! use softpe_wire::rsvp::*;
//!
//! let hello = Hello { ack: false, source_instance: 7, destination_instance: 0 };
//! let message = Message::new(MessageType::Hello, vec![Object::Hello(hello)]);
//! let bytes = message.encode()?;
//! assert_eq!(bytes.len(), message.encoded_len());
//! for received in Datagram::decode(&bytes).messages {
//!     assert_eq!(received?.hello(), Some(&hello));
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod codes;
mod descriptor;
mod error;
mod fields;
mod intserv;
mod message;
mod object;
mod route;
#[cfg(test)]
mod tests;

pub use codes::{Class, ErrorCode, MessageType, Style};
pub use descriptor::{Flow, SubLsp};
pub use error::{Error, TooLong};
pub use fields::{
    AdminStatus, Affinities, AttributeFlags, Attributes, ErrorSpec, Hello, Hop, MessageId,
    MessageIdList, Sender, Session, SessionAttribute, SubGroup,
};
pub use intserv::{Adspec, Float, PathProperties, Rspec, TrafficSpec};
pub use message::{Datagram, Message, bundle};
pub use object::{Handling, Object, RawObject};
pub use route::{ExplicitHop, RecordedHop};

/// The IP protocol number.
pub const PROTOCOL: u8 = 46;
/// The common header, which a Bundle has too.
pub const HEADER_LEN: usize = 8;
/// An IPv4 header with Router Alert: what to take off an MTU.
pub const IP_HEADER_LEN: usize = 24;

type Reader<'a> = crate::bytes::Reader<'a, error::Reason>;
