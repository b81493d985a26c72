//! BGP-4 (RFC 4271, RFC 4760) for VPLS (RFC 4761, RFC 6074), its multicast (RFC 7117), multicast
//! VPNs (RFC 6514), labelled routes (RFC 8277) and route target constraint (RFC 4684), with the
//! error handling of RFC 7606.
//!
//! ```
//! use softpe_wire::{Label, bgp::*};
//!
//! let (rd, ve_id, base) = ("65000:1".parse()?, "1".parse()?, Label::unreserved(800)?);
//! let route = Nlri::LabelBlock(LabelBlock { rd, ve_id, offset: 1, size: 8, base });
//! let attributes = Attributes {
//!     local_pref: Some(100),
//!     extended_communities: vec![
//!         ExtendedCommunity::RouteTarget("65000:1".parse()?),
//!         ExtendedCommunity::Layer2Info(Layer2Info::vpls(1500)),
//!     ],
//!     ..Attributes::default()
//! };
//! let mut writer = MessageWriter::default();
//! writer.announce([198, 51, 100, 1].into(), &attributes, [&route])?;
//!
//! let mut reader = MessageReader::default();
//! reader.push(&writer.take());
//! // On an error, send `error.notification` and close the session.
//! let Some(Message::Update(update)) = reader.next_message()? else { panic!() };
//! assert_eq!(update.announced.unwrap().routes, [route]);
//! assert_eq!(update.attributes, attributes);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod as_path;
mod attributes;
mod codes;
mod community;
mod error;
mod ids;
mod labelled;
mod mcast;
mod message;
mod nlri;
mod open;
mod pmsi;
mod update;
mod writer;

pub use as_path::{AsPath, Segment, SegmentType};
pub use attributes::{Aggregator, Attributes, Origin, Partial, RawAttribute};
pub use codes::{AttributeType, ErrorCode, Family, MessageType};
pub use community::{Community, ExtendedCommunity, Ipv6Community, Ipv6CommunityType, Layer2Info};
pub use error::{Error, Fault, TooLong};
pub use ids::{BadId, RouteDistinguisher, RouteTarget, VeId, VplsId};
pub use labelled::LabelledPrefix;
pub use mcast::{
    InterAsIPmsi, IntraAsIPmsi, Join, McastVpls, McastVplsKey, McastVpn, McastVpnKey, SPmsi,
};
pub use message::{Message, MessageReader, Notification, Session};
pub use nlri::{AutoDiscovery, LabelBlock, Membership, Nlri, NlriKey, Skipped};
pub use open::{Capability, Open};
pub use pmsi::{PeLabel, PimTree, Pmsi, Tunnel};
pub use update::{Announced, OpaqueRoutes, TreatAsWithdraw, Update};
pub use writer::MessageWriter;

pub use crate::ldp::{ETree, FlowLabel, P2mpFec};

pub const PORT: u16 = 179;
/// The longest message (RFC 4271 section 4.1).
pub const MAX_MESSAGE_LEN: usize = 4096;
/// What every message starts with.
pub const MARKER: [u8; 16] = [0xff; 16];

const HEADER_LEN: usize = 19;
/// Stands for a 4-octet AS number in a 2-octet field (RFC 6793).
const AS_TRANS: u16 = 23456;

/// What is left of a value. The caller knows which error code a failure calls for.
type Reader<'a> = crate::bytes::Reader<'a, error::Reason>;

fn two_octet_as(asn: u32) -> u16 {
    asn.try_into().unwrap_or(AS_TRANS)
}
