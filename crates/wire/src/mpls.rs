//! Labels and label stack entries (RFC 3032 section 2.1).

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{OutOfRange, array_at};

/// A 20-bit MPLS label.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "i64")]
pub struct Label(u32);

impl Label {
    pub const IPV4_EXPLICIT_NULL: Self = Self(0);
    pub const IPV6_EXPLICIT_NULL: Self = Self(2);
    /// Stands for "push nothing", and never appears in a frame.
    pub const IMPLICIT_NULL: Self = Self(3);
    pub const FIRST_UNRESERVED: Self = Self(16);
    pub const MAX: Self = Self((1 << 20) - 1);

    /// A label that may be bound to something: not one of the 16 reserved values.
    pub fn unreserved(value: i64) -> Result<Self, OutOfRange> {
        OutOfRange::check("label", value, Self::FIRST_UNRESERVED.0, Self::MAX.0).map(Self)
    }

    /// The flow label for a flow with this hash. It is never reserved (RFC 6391 section 3).
    #[inline]
    pub fn for_flow(hash: u32) -> Self {
        let first = Self::FIRST_UNRESERVED.0;
        Self(first + hash % (Self::MAX.0 + 1 - first))
    }

    #[inline]
    pub const fn get(self) -> u32 {
        self.0
    }

    #[inline]
    pub fn is_reserved(self) -> bool {
        self < Self::FIRST_UNRESERVED
    }

    #[inline]
    pub fn is_explicit_null(self) -> bool {
        self == Self::IPV4_EXPLICIT_NULL || self == Self::IPV6_EXPLICIT_NULL
    }
}

impl TryFrom<i64> for Label {
    type Error = OutOfRange;

    fn try_from(value: i64) -> Result<Self, OutOfRange> {
        OutOfRange::check("label", value, 0, Self::MAX.0).map(Self)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One entry of a label stack: label, traffic class, bottom-of-stack bit and TTL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StackEntry(u32);

impl StackEntry {
    pub const LEN: usize = 4;

    #[inline]
    pub fn new(label: Label, bottom: bool, ttl: u8) -> Self {
        Self(label.0 << 12 | u32::from(bottom) << 8 | u32::from(ttl))
    }

    #[inline(always)]
    pub fn at(bytes: &[u8], at: usize) -> Option<Self> {
        array_at(bytes, at).map(|entry| Self(u32::from_be_bytes(entry)))
    }

    #[inline]
    pub fn label(self) -> Label {
        Label(self.0 >> 12)
    }

    pub fn traffic_class(self) -> u8 {
        (self.0 >> 9) as u8 & 7
    }

    #[inline]
    pub fn is_bottom(self) -> bool {
        self.0 & 0x100 != 0
    }

    #[inline]
    pub fn ttl(self) -> u8 {
        self.0 as u8
    }

    #[inline]
    pub fn with_label(self, label: Label) -> Self {
        Self(label.0 << 12 | self.0 & 0xfff)
    }

    /// An entry to push above this one, with its traffic class and TTL.
    #[inline]
    pub fn above(self, label: Label) -> Self {
        Self(self.with_label(label).0 & !0x100)
    }

    #[inline]
    pub fn with_ttl(self, ttl: u8) -> Self {
        Self(self.0 & !0xff | u32::from(ttl))
    }

    #[inline]
    pub fn to_bytes(self) -> [u8; 4] {
        self.0.to_be_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_swap_keeps_the_traffic_class_and_the_bottom_bit() {
        let entry = StackEntry::at(&[0x12, 0x34, 0x5b, 0x40], 0).unwrap();
        assert_eq!((entry.label().get(), entry.is_bottom(), entry.ttl()), (0x12345, true, 64));
        assert_eq!(entry.with_label(Label::MAX).with_ttl(63).to_bytes(), [0xff, 0xff, 0xfb, 63]);
    }

    #[test]
    fn ranges_end_where_the_rfc_says() {
        assert!(Label::unreserved(15).is_err() && Label::unreserved(16).is_ok());
        assert!(Label::try_from(1_048_575).is_ok() && Label::try_from(1_048_576).is_err());
        for hash in [0, 15, 1_048_559, 1_048_560, u32::MAX] {
            assert!(Label::unreserved(Label::for_flow(hash).get().into()).is_ok());
        }
    }
}
