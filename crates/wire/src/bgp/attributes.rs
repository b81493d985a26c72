//! The path attributes that routes share, and their encoding. `update` decodes them.

use std::{borrow::Cow, net::Ipv4Addr};

use serde::{Serialize, Serializer};

use super::{
    AsPath, AttributeType, Community, ETree, ExtendedCommunity, Ipv6Community, Layer2Info, PeLabel,
    Pmsi, RouteTarget, VplsId, as_path::write_asn, codes::flags,
};
use crate::bytes::{Overflow, Writer, flag};

/// The best comes first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Origin {
    #[default]
    Igp,
    Egp,
    Incomplete,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct Aggregator {
    pub asn: u32,
    pub address: Ipv4Addr,
}

/// An optional attribute that is not decoded. If it is transitive it is passed on with the
/// Partial bit, and otherwise not at all (RFC 4271 section 5).
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize)]
pub struct RawAttribute {
    pub code: u8,
    /// The Optional, Transitive and Partial bits, as received.
    pub flags: u8,
    #[serde(with = "hex")]
    pub value: Vec<u8>,
}

/// The known attributes that came with the Partial bit, which must stay set (RFC 4271 section 5).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Partial(u32);

impl Partial {
    fn bit(kind: AttributeType) -> u32 {
        1u32.checked_shl(kind.code().into()).unwrap_or(0)
    }

    pub fn contains(self, kind: AttributeType) -> bool {
        self.0 & Self::bit(kind) != 0
    }

    /// For an attribute that this speaker replaces with its own.
    pub fn remove(&mut self, kind: AttributeType) {
        self.0 &= !Self::bit(kind);
    }

    pub(super) fn insert(&mut self, kind: AttributeType) {
        self.0 |= Self::bit(kind);
    }
}

impl Serialize for Partial {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq((0..32).map(AttributeType::from).filter(|kind| self.contains(*kind)))
    }
}

/// Everything about a route but its next hop. An empty list stands for an absent attribute.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize)]
pub struct Attributes {
    pub origin: Origin,
    /// With any AS4_PATH merged in.
    pub as_path: AsPath,
    pub med: Option<u32>,
    pub local_pref: Option<u32>,
    pub atomic_aggregate: bool,
    pub aggregator: Option<Aggregator>,
    pub communities: Vec<Community>,
    pub originator_id: Option<Ipv4Addr>,
    pub cluster_list: Vec<Ipv4Addr>,
    pub extended_communities: Vec<ExtendedCommunity>,
    pub pmsi: Option<Pmsi>,
    pub ipv6_communities: Vec<Ipv6Community>,
    pub pe_labels: Vec<PeLabel>,
    pub unknown: Vec<RawAttribute>,
    pub partial: Partial,
}

impl Attributes {
    pub fn route_targets(&self) -> impl Iterator<Item = RouteTarget> {
        self.extended_communities.iter().filter_map(|community| match community {
            ExtendedCommunity::RouteTarget(target) => Some(*target),
            _ => None,
        })
    }

    pub fn layer2_info(&self) -> Option<Layer2Info> {
        self.extended_communities.iter().find_map(|community| match community {
            ExtendedCommunity::Layer2Info(info) => Some(*info),
            _ => None,
        })
    }

    pub fn e_tree(&self) -> Option<ETree> {
        self.extended_communities.iter().find_map(|community| match community {
            ExtendedCommunity::ETree(e_tree) => Some(*e_tree),
            _ => None,
        })
    }

    pub fn vpls_id(&self) -> Option<VplsId> {
        self.extended_communities.iter().find_map(|community| match community {
            ExtendedCommunity::VplsId(id) => Some(*id),
            _ => None,
        })
    }

    /// Every attribute with its header, in the order of their types (RFC 4271 section 5).
    pub(super) fn encode(&self, four_octet: bool) -> Result<Vec<u8>, Overflow> {
        let mut values = Vec::new();
        for kind in (0..32).map(AttributeType::from) {
            let (mut value, mut present) = (Vec::new(), false);
            Writer::append(&mut value, |out| {
                present = self.write(kind, four_octet, out).is_some()
            })?;
            if present {
                values.push((kind, self.partial.contains(kind), Cow::Owned(value)));
            }
        }
        let passed_on = self.unknown.iter().filter(|raw| raw.flags & flags::TRANSITIVE != 0);
        values.extend(passed_on.map(|raw| (raw.code.into(), true, Cow::Borrowed(&raw.value[..]))));
        values.sort_by_key(|(kind, ..)| kind.code());
        let mut encoded = Vec::new();
        Writer::append(&mut encoded, |out| {
            for (kind, partial, value) in &values {
                write_attribute(out, *kind, *partial, &[value]);
            }
        })?;
        Ok(encoded)
    }

    /// Writes the value of one attribute, or gives None if there is none to send.
    fn write<'w, 'a>(
        &self,
        kind: AttributeType,
        four_octet: bool,
        out: &'w mut Writer<'a>,
    ) -> Option<&'w mut Writer<'a>> {
        fn list<T: Copy>(items: &[T]) -> Option<impl Iterator<Item = T>> {
            (!items.is_empty()).then(|| items.iter().copied())
        }
        let needs_as4 = |asn: u32| !four_octet && asn > u16::MAX.into();
        Some(match kind {
            AttributeType::Origin => out.u8(self.origin as u8),
            AttributeType::AsPath => self.as_path.write(out, four_octet),
            AttributeType::Med => out.u32(self.med?),
            AttributeType::LocalPref => out.u32(self.local_pref?),
            AttributeType::AtomicAggregate if self.atomic_aggregate => out,
            AttributeType::Aggregator => {
                let Aggregator { asn, address } = self.aggregator?;
                write_asn(out, asn, four_octet).address(address)
            }
            AttributeType::Communities => {
                out.each(list(&self.communities)?, |out, community| out.u32(community.0))
            }
            AttributeType::OriginatorId => out.address(self.originator_id?),
            AttributeType::ClusterList => out.each(list(&self.cluster_list)?, Writer::address),
            AttributeType::ExtendedCommunities => {
                out.each(list(&self.extended_communities)?, |out, community| community.write(out))
            }
            AttributeType::As4Path if self.as_path.asns().any(needs_as4) => {
                Some(self.as_path.without_confederation())
                    .filter(|path| !path.0.is_empty())?
                    .write(out, true)
            }
            AttributeType::As4Aggregator => {
                let aggregator = self.aggregator.filter(|aggregator| needs_as4(aggregator.asn))?;
                out.u32(aggregator.asn).address(aggregator.address)
            }
            AttributeType::PmsiTunnel => self.pmsi.as_ref()?.write(out),
            AttributeType::Ipv6Communities => {
                out.each(list(&self.ipv6_communities)?, |out, community| community.write(out))
            }
            AttributeType::PeDistinguisherLabels => {
                out.each(list(&self.pe_labels)?, |out, entry| entry.write(out))
            }
            _ => return None,
        })
    }
}

/// Writes an attribute whose value is `parts`, one after the other.
pub(super) fn write_attribute<'w, 'a>(
    out: &'w mut Writer<'a>,
    kind: AttributeType,
    partial: bool,
    parts: &[&[u8]],
) -> &'w mut Writer<'a> {
    let long = parts.iter().map(|part| part.len()).sum::<usize>() > u8::MAX.into();
    out.u8(kind.flags() | flag(partial, flags::PARTIAL) | flag(long, flags::EXTENDED_LENGTH));
    match long {
        true => out.u8(kind.code()).sized16(|out| out.each(parts.iter().copied(), Writer::bytes)),
        false => out.u8(kind.code()).sized8(|out| out.each(parts.iter().copied(), Writer::bytes)),
    }
}
