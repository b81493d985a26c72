//! Between pseudowires and the FEC elements that name them.

use std::net::Ipv4Addr;

use softpe_wire::Label;
use softpe_wire::ldp::{
    Agi, Aii, Fec, FecType, GeneralizedFec, Mapping, PwIdFec, PwType, TypedWildcard,
};

use super::offer::Offer;
use crate::config::{PwId, VplsId};

/// The addresses of the end that gives a label, and of the end that sends with it.
pub(super) type Ends = [Ipv4Addr; 2];

/// The pseudowires that an element names.
#[derive(Clone, Copy)]
pub(super) enum Scope {
    One(PwId),
    /// `None` stands for any.
    Many {
        element: Option<FecType>,
        pw_type: Option<PwType>,
        group: Option<u32>,
    },
    /// Identifiers that no service here can have.
    Foreign,
}

pub(super) fn is_pseudowire(fec: &Fec) -> bool {
    use TypedWildcard::{GeneralizedPwId, PwId};
    matches!(fec.kind(), FecType::PwId | FecType::GeneralizedPwId)
        || matches!(fec, Fec::TypedWildcard(PwId { .. } | GeneralizedPwId { .. }))
}

impl Scope {
    /// `group` is the message's PW Group ID. Which end is the source depends on the kind of
    /// message, and on who implemented it, so either will do.
    pub fn of(fec: &Fec, group: Option<u32>, [a, b]: Ends) -> Self {
        let typed = |element, pw_type| {
            let pw_type = Some(pw_type).filter(|it| *it != PwType::Wildcard);
            Self::Many { element: Some(element), pw_type, group: None }
        };
        let grouped = |group| Self::Many { element: Some(fec.kind()), pw_type: None, group };
        match fec {
            Fec::PwId(fec) => Self::One(PwId::Number { pw_id: fec.pw_id }),
            Fec::GeneralizedPwId(GeneralizedFec {
                agi: Agi::VplsId { value }, saii, taii, ..
            }) => {
                let null_aii = saii.is_null() && taii.is_null();
                let is_from = |from, to| [saii, taii] == aiis([from, to], false).each_ref();
                match null_aii || is_from(a, b) || is_from(b, a) {
                    true => Self::One(PwId::Generalized { vpls_id: VplsId(*value), null_aii }),
                    false => Self::Foreign,
                }
            }
            Fec::PwIdGroup { group_id, .. } => grouped(Some(*group_id)),
            Fec::PwGroup { .. } if group.is_some() => grouped(group),
            Fec::TypedWildcard(TypedWildcard::PwId { pw_type }) => typed(FecType::PwId, *pw_type),
            Fec::TypedWildcard(TypedWildcard::GeneralizedPwId { pw_type }) => {
                typed(FecType::GeneralizedPwId, *pw_type)
            }
            Fec::Wildcard => Self::Many { element: None, pw_type: None, group: None },
            _ => Self::Foreign,
        }
    }

    pub fn covers(self, id: PwId, offer: &Offer, in_group: u32) -> bool {
        let kind = match id {
            PwId::Number { .. } => FecType::PwId,
            PwId::Generalized { .. } => FecType::GeneralizedPwId,
        };
        match self {
            Self::One(one) => one == id,
            Self::Many { element, pw_type, group } => {
                element.is_none_or(|element| element == kind)
                    && pw_type.is_none_or(|pw_type| pw_type == offer.pw_type)
                    && group.is_none_or(|group| group == in_group)
            }
            Self::Foreign => false,
        }
    }
}

fn aiis(ends: Ends, are_null: bool) -> [Aii; 2] {
    ends.map(|address| if are_null { Aii::Null } else { Aii::Address { address } })
}

/// The element without interface parameters.
pub(super) fn element(id: PwId, offer: &Offer, group_id: u32, ends: Ends) -> Fec {
    let Offer { control_word, pw_type, .. } = *offer;
    match id {
        PwId::Number { pw_id } => {
            Fec::PwId(PwIdFec { group_id, ..PwIdFec::new(pw_id, pw_type, control_word) })
        }
        PwId::Generalized { vpls_id, null_aii } => {
            let (agi, [saii, taii]) = (Agi::VplsId { value: vpls_id.0 }, aiis(ends, null_aii));
            Fec::GeneralizedPwId(GeneralizedFec { control_word, pw_type, agi, saii, taii })
        }
    }
}

pub(super) fn mapping(fec: Fec, offer: &Offer, label: Label) -> Mapping {
    let mut mapping = Mapping::new(fec, label);
    match &mut mapping.fecs[..] {
        [Fec::PwId(fec)] => fec.interface = offer.parameters(),
        _ => mapping.parameters.interface = offer.parameters(),
    }
    mapping
}

/// What a mapping offers for one of its elements, and in which group.
pub(super) fn offered(fec: &Fec, mapping: &Mapping) -> Option<(Offer, u32)> {
    let beside = &mapping.parameters;
    match fec {
        Fec::PwId(fec) => {
            Some((Offer::read(fec.control_word, fec.pw_type, &fec.interface), fec.group_id))
        }
        Fec::GeneralizedPwId(fec) => {
            let offer = Offer::read(fec.control_word, fec.pw_type, &beside.interface);
            Some((offer, beside.pw_group_id.unwrap_or_default()))
        }
        _ => None,
    }
}

/// Whether an element has the PW type of an offer, or names no one pseudowire. The same PW ID may
/// be in use with another type (RFC 8077 section 6.1).
pub(super) fn has_type_of(fec: &Fec, offer: &Offer) -> bool {
    match fec {
        Fec::PwId(PwIdFec { pw_type, .. })
        | Fec::GeneralizedPwId(GeneralizedFec { pw_type, .. }) => *pw_type == offer.pw_type,
        _ => true,
    }
}
