//! Ethernet addresses and headers.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Tpid, u16_at};

pub const ADDRESSES_LEN: usize = 12;
pub const HEADER_LEN: usize = 14;
pub const TAG_LEN: usize = 4;

pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
pub const MPLS: u16 = 0x8847;
/// MPLS whose top label is upstream-assigned (RFC 5332 section 4).
pub const MPLS_UPSTREAM: u16 = 0x8848;

/// The EtherType behind all of a frame's VLAN tags, and where its payload starts.
#[inline]
pub fn payload(frame: &[u8]) -> Option<(u16, usize)> {
    let mut at = ADDRESSES_LEN;
    loop {
        let ethertype = u16_at(frame, at)?;
        if !Tpid::opens_tag(ethertype) {
            return Some((ethertype, at + 2));
        }
        at += TAG_LEN;
    }
}

/// A MAC address.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Self = Self([0xff; 6]);
    pub const PAUSE: Self = Self([0x01, 0x80, 0xc2, 0, 0, 0x01]);
    pub const SPANNING_TREE: Self = Self([0x01, 0x80, 0xc2, 0, 0, 0]);

    /// The address as a number, its first octet lowest.
    #[inline]
    pub fn to_bits(self) -> u64 {
        let [a, b, c, d, e, f] = self.0;
        u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
    }

    /// The reverse of [`Mac::to_bits`]. The top 16 bits are ignored.
    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        let [a, b, c, d, e, f, ..] = bits.to_le_bytes();
        Self([a, b, c, d, e, f])
    }

    /// One of the 16 addresses that IEEE 802.1Q reserves for layer 2 control protocols.
    #[inline]
    pub fn is_bridge_reserved(self) -> bool {
        self.to_bits() & !(0x0f << 40) == Self::SPANNING_TREE.to_bits()
    }

    /// In the range for multicast frames that carry MPLS (RFC 5332 section 8).
    #[inline]
    pub fn is_mpls_multicast(self) -> bool {
        matches!(self.0, [0x01, 0x00, 0x5e, 0x80..=0x8f, _, _])
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a MAC address such as 02:00:5e:00:53:01")]
pub struct InvalidMac(String);

impl FromStr for Mac {
    type Err = InvalidMac;

    /// Reads six octets, three groups of two octets, two of three or one of six.
    fn from_str(text: &str) -> Result<Self, InvalidMac> {
        let groups: Vec<&str> = text.trim().split([':', '-', '.', ' ']).collect();
        let width = match groups.len() {
            count @ (1 | 2 | 3 | 6) => 12 / count,
            _ => return Err(InvalidMac(text.into())),
        };
        let mut bits = 0u64;
        for group in groups {
            // Only single octets are usually written without their leading zero.
            let whole = group.len() == width || (width == 2 && group.len() == 1);
            match u64::from_str_radix(group, 16) {
                Ok(value) if whole && !group.starts_with('+') => bits = bits << (4 * width) | value,
                _ => return Err(InvalidMac(text.into())),
            }
        }
        Ok(Self::from_bits((bits << 16).swap_bytes()))
    }
}

impl TryFrom<String> for Mac {
    type Error = InvalidMac;

    fn try_from(text: String) -> Result<Self, InvalidMac> {
        text.parse()
    }
}

impl From<Mac> for String {
    fn from(mac: Mac) -> Self {
        mac.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_mean_the_same_address() {
        let spellings = "02:00:5e:00:53:0a 02-00-5E-00-53-0A 0200.5e00.530a 02005e-00530a 02005E00530A 2:0:5e:0:53:a";
        for text in spellings.split(' ') {
            assert_eq!(text.parse(), Ok(Mac([2, 0, 0x5e, 0, 0x53, 0x0a])), "{text}");
        }
        for text in
            ["", "02:00:5e:00:53", "02:00:5e:00:53:+a", "200.5e00.530a", "02:00:5e:00:53:0g"]
        {
            assert!(text.parse::<Mac>().is_err(), "{text}");
        }
    }
}
