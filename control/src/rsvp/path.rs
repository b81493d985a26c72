//! What a Path asks for, and the Path that passes it on.

use std::net::Ipv4Addr;

use softpe_wire::rsvp::{
    AdminStatus, Adspec, AttributeFlags, ErrorCode, ErrorSpec, ExplicitHop, Handling, Hop, Message,
    Object, RecordedHop, Sender, Session as SessionId, SessionAttribute, TrafficSpec,
};

use super::peers::PeerId;
use super::{Serial, route};
use crate::Few;
use crate::node::Context;

/// Of the objects that are kept only to be passed on.
pub(super) const MAX_CARRIED_LEN: usize = 1024;
pub(super) const OVER_LIMIT: ErrorCode = ErrorCode { code: ErrorCode::SYSTEM, value: 0 };
/// A leaf delivers nothing under either bit (RFC 3473 section 7.1).
const MUTING: u32 = AdminStatus::TESTING | AdminStatus::DOWN;

/// A leaf with its explicit route from here on, which is empty if it has none.
pub(super) type Leaf = (Ipv4Addr, Vec<ExplicitHop>);

#[derive(Clone, PartialEq)]
pub(super) struct Path {
    /// The previous hop and its handle, or `None` at the ingress.
    pub from: Option<(PeerId, u32)>,
    pub leaves: Few<Leaf>,
    /// From the LABEL_REQUEST to the sender descriptor, but for the ADMIN_STATUS.
    pub carried: Vec<Object>,
    pub admin: Option<AdminStatus>,
    pub tspec: TrafficSpec,
    pub adspec: Option<Adspec>,
    pub record: Option<Vec<RecordedHop>>,
    /// When it first came from that hop.
    pub serial: Serial,
}

impl Path {
    /// The error is for the whole message.
    pub fn read(
        cx: &Context,
        peer: PeerId,
        id: SessionId,
        sender: Sender,
        message: &Message,
    ) -> Result<Self, ErrorCode> {
        let required = message.required_attributes();
        if required.is_some_and(|it| it.flags().contains(AttributeFlags::INTEGRITY)) {
            return Err(ErrorCode::UNSUPPORTED_INTEGRITY);
        }
        let supported = AttributeFlags::NON_PHP | AttributeFlags::OOB_MAPPING;
        required.and_then(|it| it.unsupported(supported)).map_or(Ok(()), Err)?;
        let tspec = message.sender_tspec().filter(|it| it.bits_per_second().is_some());
        let tspec = *tspec.ok_or(ErrorCode::BAD_TSPEC)?;

        let (SessionId::P2p { extended_tunnel_id: root, .. }
        | SessionId::P2mp { extended_tunnel_id: root, .. }) = id;
        let record = message.record_route();
        let passed = record.into_iter().flatten().filter_map(RecordedHop::address);
        let originator = sender.sub_group.map(|it| it.originator);
        // RFC 3209 section 4.4.4. What names us as its origin has come round too.
        if passed.chain([root, sender.address]).chain(originator).any(|it| cx.is_own(it)) {
            return Err(ErrorCode::ROUTING_LOOP);
        }
        let is_carried = |object: &&Object| match object {
            Object::LabelRequest(_) | Object::SessionAttribute(_) => true,
            Object::Attributes(_) | Object::RequiredAttributes(_) => true,
            other => other.handling() == Some(Handling::Forward),
        };
        let carried = Vec::from_iter(message.objects.iter().filter(is_carried).cloned());
        let adspec = message.objects.iter().find(|it| matches!(it, Object::Adspec(_)));
        if carried.iter().chain(adspec).map(Object::encoded_len).sum::<usize>() > MAX_CARRIED_LEN {
            return Err(OVER_LIMIT);
        }
        Ok(Self {
            from: Some((peer, message.hop().map_or(0, |hop| hop.handle))),
            leaves: route::read(cx, id, message)?,
            carried,
            admin: message.admin_status().copied(),
            tspec,
            adspec: message.adspec().cloned(),
            record: record.filter(|it| route::is_modest(it)).map(<[_]>::to_vec),
            serial: Serial::default(),
        })
    }

    pub fn peer(&self) -> Option<PeerId> {
        self.from.map(|(peer, _)| peer)
    }

    pub fn bandwidth(&self) -> u64 {
        self.tspec.bits_per_second().unwrap_or(0)
    }

    pub fn is_muted(&self) -> bool {
        self.admin.is_some_and(|AdminStatus(bits)| bits & MUTING != 0)
    }

    pub fn attribute(&self) -> Option<&SessionAttribute> {
        self.carried.iter().find_map(|object| match object {
            Object::SessionAttribute(attribute) => Some(attribute),
            _ => None,
        })
    }

    /// Whether its SESSION_ATTRIBUTE has this flag.
    pub fn desires(&self, flag: u8) -> bool {
        self.attribute().is_some_and(|attribute| attribute.flags & flag != 0)
    }

    pub fn is_shared(&self) -> bool {
        self.desires(SessionAttribute::SHARED_EXPLICIT)
    }

    /// Those of RFC 6511 that it has.
    pub fn flags(&self) -> AttributeFlags {
        let flags = self.carried.iter().filter_map(|object| match object {
            Object::Attributes(it) | Object::RequiredAttributes(it) => Some(it.flags().0),
            _ => None,
        });
        let known = AttributeFlags::NON_PHP | AttributeFlags::OOB_MAPPING;
        AttributeFlags(flags.fold(0, |all, flags| all | flags) & known.0)
    }

    /// The objects of a PathErr about one of its leaves.
    pub fn error(
        &self,
        id: SessionId,
        sender: Sender,
        leaf: Ipv4Addr,
        error: ErrorSpec,
    ) -> Vec<Object> {
        let mut objects = vec![Object::Session(id), Object::ErrorSpec(error)];
        objects.extend([Object::SenderTemplate(sender), Object::SenderTspec(self.tspec)]);
        objects.extend(sender.sub_group.map(|_| Object::SubLsp(leaf)));
        objects
    }

    /// The objects of a Path for some leaves (RFC 4875 section 5.1). `head` ends with TIME_VALUES.
    pub fn onward(&self, head: [Object; 3], hop: Hop, sender: Sender, to: &[Leaf]) -> Vec<Object> {
        let mut routes = route::compress(to).into_iter();
        let first = routes.next();
        let mut objects = Vec::with_capacity(self.carried.len() + 8);
        objects.extend(head);
        let (first_leaf, explicit) = first.unzip();
        objects.extend(explicit.filter(|it| !it.is_empty()).map(Object::ExplicitRoute));
        objects.extend(self.carried.iter().cloned());
        objects.extend(self.admin.map(Object::AdminStatus));
        objects.extend([Object::SenderTemplate(sender), Object::SenderTspec(self.tspec)]);
        objects.extend(self.adspec.clone().map(Object::Adspec));
        if let Some(record) = &self.record {
            let ours = [RecordedHop::new(hop.address)];
            objects.push(Object::RecordRoute([&ours, &record[..]].concat()));
        }
        if sender.sub_group.is_some() {
            objects.extend(first_leaf.map(Object::SubLsp));
            for (leaf, route) in routes {
                objects.push(Object::SubLsp(leaf));
                objects
                    .extend((!route.is_empty()).then_some(Object::SecondaryExplicitRoute(route)));
            }
        }
        objects
    }
}
