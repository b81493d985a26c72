//! Wire formats, without I/O.
//!
//! This crate is internal to softpe: its interface may change in any release.

pub mod bgp;
mod bytes;
pub mod checksum;
pub mod control_word;
pub mod ethernet;
pub mod igmp;
pub mod ip;
pub mod ldp;
mod macros;
pub mod membership;
pub mod mld;
pub mod mpls;
pub mod pim;
pub mod rsvp;
pub mod snooped;
mod vlan;

pub use ethernet::Mac;
pub use mpls::Label;
pub use vlan::{Tpid, VlanId};

/// A number that does not fit the field it is meant for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{what} {value} is outside {min} to {max}")]
pub struct OutOfRange {
    what: &'static str,
    value: i64,
    min: u32,
    max: u32,
}

impl OutOfRange {
    fn check(what: &'static str, value: i64, min: u32, max: u32) -> Result<u32, Self> {
        let fits = u32::try_from(value).ok().filter(|value| (min..=max).contains(value));
        fits.ok_or(Self { what, value, min, max })
    }
}

/// The `N` bytes at `at`, if `bytes` reaches that far.
#[inline(always)]
pub fn array_at<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..at + N)?.try_into().ok()
}

/// The big-endian 16-bit field at `at`, if `bytes` reaches that far.
#[inline(always)]
pub fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    array_at(bytes, at).map(u16::from_be_bytes)
}
