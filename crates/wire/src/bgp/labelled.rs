//! IPv4 routes with one label (RFC 8277 section 2.2).

use std::fmt;
use std::net::Ipv4Addr;

use serde::{Serialize, Serializer, ser::SerializeStruct};

use super::{
    Reader,
    error::Reason,
    nlri::Refusal,
    pmsi::{label_field, read_label},
};
use crate::{Label, bytes::Writer};

const LABEL_BITS: u8 = 24;
/// What a withdrawal has in place of a label (section 2.4).
const COMPATIBILITY: [u8; 3] = [0x80, 0, 0];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LabelledPrefix {
    /// Zero beyond `length`.
    address: Ipv4Addr,
    length: u8,
    /// It means nothing in a withdrawal.
    pub label: Label,
}

impl LabelledPrefix {
    pub fn host(address: Ipv4Addr, label: Label) -> Self {
        Self { address, length: 32, label }
    }

    pub fn with_label(self, label: Label) -> Self {
        Self { label, ..self }
    }

    /// The address, if the prefix has only one.
    pub fn as_host(&self) -> Option<Ipv4Addr> {
        (self.length == 32).then_some(self.address)
    }

    pub(super) fn read(list: &mut Reader) -> Result<Self, Refusal> {
        let bits = list.u8()?;
        let body = &mut list.take(bits.div_ceil(8).into())?;
        let length = bits.checked_sub(LABEL_BITS).ok_or(Reason("a route has no label"))?;
        // Several labels need a capability that is never offered, but RFC 3107 had none.
        if length > 32 {
            return Err(Refusal::Skip("it has more than one label"));
        }
        let (label, mut octets) = (read_label(body)?.0, [0; 4]);
        octets[..body.0.len()].copy_from_slice(body.0);
        let mask = u32::MAX.checked_shl((32 - length).into()).unwrap_or(0);
        Ok(Self { address: (u32::from_be_bytes(octets) & mask).into(), length, label })
    }

    pub(super) fn write<'w, 'a>(
        &self,
        out: &'w mut Writer<'a>,
        is_withdrawn: bool,
    ) -> &'w mut Writer<'a> {
        let label = if is_withdrawn { COMPATIBILITY } else { label_field(self.label.get(), 1) };
        let prefix = &self.address.octets()[..self.length.div_ceil(8).into()];
        out.u8(LABEL_BITS + self.length).bytes(&label).bytes(prefix)
    }
}

impl fmt::Display for LabelledPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{} label {}", self.address, self.length, self.label)
    }
}

impl Serialize for LabelledPrefix {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("LabelledPrefix", 3)?;
        fields.serialize_field("type", "labeled-prefix")?;
        fields.serialize_field("prefix", &format!("{}/{}", self.address, self.length))?;
        fields.serialize_field("label", &self.label)?;
        fields.end()
    }
}
