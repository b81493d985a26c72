//! VLAN tags (IEEE 802.1Q and 802.1ad).

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::OutOfRange;

/// A VLAN ID that can name a VLAN: 1 to 4094.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "i64")]
pub struct VlanId(u16);

impl VlanId {
    /// The bits of a tag's control information that hold the VLAN ID.
    pub const MASK: u16 = 0x0fff;

    #[inline]
    pub const fn get(self) -> u16 {
        self.0
    }
}

impl TryFrom<i64> for VlanId {
    type Error = OutOfRange;

    fn try_from(value: i64) -> Result<Self, OutOfRange> {
        OutOfRange::check("VLAN ID", value, 1, 4094).map(|id| Self(id as u16))
    }
}

impl fmt::Display for VlanId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The EtherType that opens a VLAN tag.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[repr(u16)]
pub enum Tpid {
    #[default]
    #[serde(rename = "802.1q")]
    Dot1Q = 0x8100,
    #[serde(rename = "802.1ad")]
    Dot1Ad = 0x88a8,
}

impl Tpid {
    #[inline]
    pub fn opens_tag(ethertype: u16) -> bool {
        ethertype == Self::Dot1Q as u16 || ethertype == Self::Dot1Ad as u16
    }
}
