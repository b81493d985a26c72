//! The Label Distribution Protocol (RFC 5036), with capabilities (RFC 5561), pseudowires
//! (RFC 8077, RFC 4762), mLDP (RFC 6388) and P2MP pseudowires (RFC 8338).
//!
//! ```
//! use softpe_wire::{Label, ldp::*};
//!
//! let fec = Fec::Prefix(Prefix::host([198, 51, 100, 1].into()));
//! let mapping = Message::LabelMapping(Mapping::new(fec, Label::IMPLICIT_NULL));
//! let mut writer = PduWriter::new(LdpId::platform([198, 51, 100, 1].into()));
//! writer.push(&mapping)?;
//!
//! let mut reader = PduReader::default();
//! reader.push(&writer.take());
//! while let Some(pdu) = reader.next_pdu()? {
//!     for received in pdu.messages {
//!         match received {
//!             Ok(received) => assert_eq!(received.message, mapping),
//!             // Answer with it, then close the session if `error.is_fatal()`.
//!             Err(error) => drop(writer.push(&error.notification())?),
//!         }
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod bytes;
mod codes;
mod decode;
mod encode;
mod error;
mod fec;
mod interface;
mod message;
mod pdu;
mod pw;
#[cfg(test)]
mod tests;

pub use codes::{Capability, Family, FecType, MessageType, PwType, StatusCode, TlvType};
pub use error::{Error, TooLong};
pub use fec::{Fec, Opaque, P2mpFec, Prefix, TypedWildcard};
pub use interface::{ETree, FlowLabel, InterfaceParameters, SelectiveTree, Vccv};
pub use message::{
    CapabilityChange, Hello, Initialization, MacWithdraw, Mapping, Message, MessageId,
    Notification, Parameters, RawTlv, Received, Request, Status, Unmapping,
};
pub use pdu::{LdpId, MaxPduLength, Pdu, PduReader, PduWriter};
pub use pw::{Agi, Aii, GeneralizedFec, P2mpPwFec, P2pPwFec, PmsiTunnel, PwIdFec, PwStatus};

/// The UDP port of discovery and the TCP port of sessions (RFC 5036 section 3.10.1).
pub const PORT: u16 = 646;

const VERSION: u16 = 1;
/// In a message or TLV type: a receiver that does not know the type ignores it silently.
const U_BIT: u16 = 0x8000;
/// In a TLV type: a receiver that ignores the TLV still forwards it.
const F_BIT: u16 = 0x4000;
