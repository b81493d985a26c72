//! How a P2MP pseudowire names its service: by the identifier of the ordinary one beside it.

use std::net::Ipv4Addr;

use softpe_wire::ldp::{Agi, Aii, Fec, FecType, P2mpPwFec, PwType, TypedWildcard};

use crate::config::{PwId, VplsId};

/// The Source Attachment Identifier (RFC 8338 section 3.2.1).
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Sai {
    pub agi: Agi,
    pub saii: Aii,
}

impl Sai {
    pub fn new(root: Ipv4Addr, id: PwId) -> Self {
        let global = |ac_id| Aii::Global { global_id: 0, prefix: root, ac_id };
        match id {
            PwId::Number { pw_id } => Self { agi: Agi::Null, saii: global(pw_id) },
            PwId::Generalized { vpls_id: VplsId(value), null_aii } => Self {
                agi: Agi::VplsId { value },
                saii: if null_aii { Aii::Null } else { global(0) },
            },
        }
    }

    pub fn of(fec: &P2mpPwFec) -> Self {
        Self { agi: fec.agi.clone(), saii: fec.saii.clone() }
    }

    pub fn pw_id(&self) -> Option<PwId> {
        match (&self.agi, &self.saii) {
            (agi, Aii::Global { ac_id, .. }) if agi.is_null() => {
                Some(PwId::Number { pw_id: *ac_id })
            }
            (Agi::VplsId { value }, saii) => {
                Some(PwId::Generalized { vpls_id: VplsId(*value), null_aii: saii.is_null() })
            }
            _ => None,
        }
    }
}

/// The pseudowires that a FEC element is about.
pub(super) enum Named {
    One(Sai),
    /// `None` matches any.
    Several {
        pw_type: Option<PwType>,
        tunnel_type: Option<u8>,
        group: Option<u32>,
    },
}

impl Named {
    /// `group` is the message's PW Group ID.
    pub fn new(fec: &Fec, group: Option<u32>) -> Self {
        let (pw_type, tunnel_type, group) = match *fec {
            Fec::P2mpPw(ref fec) => return Self::One(Sai::of(fec)),
            Fec::P2pPw(ref fec) => {
                return Self::One(Sai { agi: fec.agi.clone(), saii: fec.saii.clone() });
            }
            Fec::PwGroup { .. } => (None, None, group),
            Fec::TypedWildcard(TypedWildcard::P2mpPw { pw_type, tunnel_type }) => {
                (Some(pw_type), tunnel_type, None)
            }
            Fec::TypedWildcard(TypedWildcard::P2pPw { pw_type }) => (Some(pw_type), None, None),
            _ => (None, None, None),
        };
        Self::Several { pw_type: pw_type.filter(|it| *it != PwType::Wildcard), tunnel_type, group }
    }

    pub fn includes(&self, fec: &P2mpPwFec, in_group: Option<u32>) -> bool {
        match self {
            Self::One(sai) => sai.agi == fec.agi && sai.saii == fec.saii,
            Self::Several { pw_type, tunnel_type, group } => {
                pw_type.is_none_or(|it| it == fec.pw_type)
                    && tunnel_type.is_none_or(|it| it == fec.tunnel.kind())
                    && group.is_none_or(|it| Some(it) == in_group)
            }
        }
    }
}

/// Whether it is the element by which a leaf reports its status.
pub(super) fn is_downstream(fec: &Fec) -> bool {
    fec.kind() == FecType::P2pPw || matches!(fec, Fec::TypedWildcard(TypedWildcard::P2pPw { .. }))
}
