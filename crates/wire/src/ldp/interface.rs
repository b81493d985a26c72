//! The interface parameter sub-TLVs of a pseudowire (RFC 8077 section 6.4).

use std::net::IpAddr;

use serde::Serialize;

use super::{
    Error, Family, StatusCode,
    bytes::{Reader, Writer, flag},
};
use crate::VlanId;

const MTU: u8 = 0x01;
const DESCRIPTION: u8 = 0x03;
const REQUESTED_VLAN: u8 = 0x06;
const VCCV: u8 = 0x0c;
const FLOW_LABEL: u8 = 0x17;
const E_TREE: u8 = 0x1a;
const SELECTIVE_TREE: u8 = 0x1b;

/// A sub-TLV's length counts its type and itself.
const HEADER_LEN: u8 = 2;

/// The parameters that a PE gave. Unknown ones are passed over.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize)]
pub struct InterfaceParameters {
    pub mtu: Option<u16>,
    /// The peer's text: escape it before showing it.
    pub description: Option<String>,
    /// RFC 4448 section 4.3.
    pub requested_vlan: Option<u16>,
    pub vccv: Option<Vccv>,
    pub flow_label: Option<FlowLabel>,
    pub e_tree: Option<ETree>,
    /// The streams that a P2MP pseudowire carries. Empty for all of them.
    pub selective_trees: Vec<SelectiveTree>,
}

/// The connectivity checks that a PE supports, a bit each (RFC 5085 section 5.3.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct Vccv {
    pub cc_types: u8,
    pub cv_types: u8,
}

/// RFC 6391 section 4.1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct FlowLabel {
    pub transmit: bool,
    pub receive: bool,
}

impl FlowLabel {
    const T_BIT: u16 = 0x8000;
    const R_BIT: u16 = 0x4000;
}

/// RFC 7796 section 6.1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct ETree {
    /// The P bit.
    pub leaf_only: bool,
    /// The V bit.
    pub can_map_vlans: bool,
    pub root_vlan: VlanId,
    pub leaf_vlan: VlanId,
}

impl ETree {
    pub(crate) const P_BIT: u16 = 0x0002;
    pub(crate) const V_BIT: u16 = 0x0001;

    fn read(value: &mut Reader) -> Result<Self, Error> {
        // To pass the sub-TLV over would make the peer's leaves roots, and to close the session
        // would harm other services. So only this message is refused.
        let vlan = |field: u16| {
            VlanId::try_from(i64::from(field & VlanId::MASK)).map_err(|_| {
                Error::new(StatusCode::GenericMisconfiguration, "an E-Tree VLAN ID is reserved")
            })
        };
        let (flags, root, leaf) = (value.u16()?, value.u16()?, value.u16()?);
        Ok(Self {
            leaf_only: flags & Self::P_BIT != 0,
            can_map_vlans: flags & Self::V_BIT != 0,
            root_vlan: vlan(root)?,
            leaf_vlan: vlan(leaf)?,
        })
    }
}

/// RFC 8338 figure 3. None is a wildcard.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct SelectiveTree {
    pub source: Option<IpAddr>,
    pub group: Option<IpAddr>,
}

impl SelectiveTree {
    /// The RFC gives the lengths no unit. We send bits, as BGP does, and accept octets too.
    fn read_address(value: &mut Reader) -> Result<Option<IpAddr>, Error> {
        match value.u8()? {
            0 => Ok(None),
            4 | 32 => value.address(Family::Ipv4).map(Some),
            16 | 128 => value.address(Family::Ipv6).map(Some),
            _ => Err(Error::malformed("a selective tree's address is neither IPv4 nor IPv6")),
        }
    }

    fn write<'w, 'a>(self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        out.each([self.source, self.group], |out, address| match address {
            None => out.u8(0),
            Some(address) => out.u8(if address.is_ipv4() { 32 } else { 128 }).address(address),
        })
    }
}

impl InterfaceParameters {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn read(list: &mut Reader) -> Result<Self, Error> {
        let mut all = Self::default();
        while !list.is_empty() {
            let (kind, len) = (list.u8()?, list.u8()?.checked_sub(HEADER_LEN));
            let len = len.ok_or(Error::malformed("an interface parameter's length is below 2"))?;
            list.take(len.into())?.whole(|value| all.read_one(kind, value))?;
        }
        Ok(all)
    }

    fn read_one(&mut self, kind: u8, value: &mut Reader) -> Result<(), Error> {
        match kind {
            MTU => self.mtu = Some(value.u16()?),
            DESCRIPTION => self.description = Some(String::from_utf8_lossy(value.rest()).into()),
            REQUESTED_VLAN => self.requested_vlan = Some(value.u16()?),
            VCCV => self.vccv = Some(Vccv { cc_types: value.u8()?, cv_types: value.u8()? }),
            FLOW_LABEL => {
                let flags = value.u16()?;
                self.flow_label = Some(FlowLabel {
                    transmit: flags & FlowLabel::T_BIT != 0,
                    receive: flags & FlowLabel::R_BIT != 0,
                });
            }
            E_TREE => self.e_tree = Some(ETree::read(value)?),
            SELECTIVE_TREE => self.selective_trees.push(SelectiveTree {
                source: SelectiveTree::read_address(value)?,
                group: SelectiveTree::read_address(value)?,
            }),
            _ => _ = value.rest(),
        }
        Ok(())
    }

    pub(super) fn write<'w, 'a>(&self, out: &'w mut Writer<'a>) -> &'w mut Writer<'a> {
        out.sub_tlvs(MTU, self.mtu, Writer::u16)
            .sub_tlvs(DESCRIPTION, &self.description, |out, text| out.bytes(text.as_bytes()))
            .sub_tlvs(REQUESTED_VLAN, self.requested_vlan, Writer::u16)
            .sub_tlvs(VCCV, self.vccv, |out, vccv| out.u8(vccv.cc_types).u8(vccv.cv_types))
            .sub_tlvs(FLOW_LABEL, self.flow_label, |out, FlowLabel { transmit, receive }| {
                out.u16(flag(transmit, FlowLabel::T_BIT) | flag(receive, FlowLabel::R_BIT))
            })
            .sub_tlvs(E_TREE, self.e_tree, |out, tree| {
                out.u16(flag(tree.leaf_only, ETree::P_BIT) | flag(tree.can_map_vlans, ETree::V_BIT))
                    .u16(tree.root_vlan.get())
                    .u16(tree.leaf_vlan.get())
            })
            .sub_tlvs(SELECTIVE_TREE, &self.selective_trees, |out, tree| tree.write(out))
    }
}

impl Writer<'_> {
    /// Writes a sub-TLV for each of `values`.
    fn sub_tlvs<T>(
        &mut self,
        kind: u8,
        values: impl IntoIterator<Item = T>,
        write: impl Fn(&mut Self, T) -> &mut Self,
    ) -> &mut Self {
        self.each(values, |out, value| {
            out.u8(kind).sized::<1>(HEADER_LEN.into(), |out| write(out, value))
        })
    }
}
