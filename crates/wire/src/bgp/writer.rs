//! Encoding messages, and packing routes into UPDATEs.

use std::{collections::BTreeMap, net::IpAddr};

use super::{
    AttributeType, Attributes, Family, HEADER_LEN, MARKER, MAX_MESSAGE_LEN, MessageType, Nlri,
    Notification, Open, Session, TooLong, attributes::write_attribute,
};
use crate::bytes::Writer;

/// The room for routes, their next hop and other attributes: what the header, the two lengths,
/// the long header of the attribute with the routes, and its AFI and SAFI leave.
const UPDATE_ROOM: usize = MAX_MESSAGE_LEN - HEADER_LEN - 4 - 4 - 3;

/// Queues a session's messages.
#[derive(Debug, Default)]
pub struct MessageWriter {
    session: Session,
    buffer: Vec<u8>,
}

impl MessageWriter {
    pub fn set_session(&mut self, session: Session) {
        self.session = session;
    }

    pub fn open(&mut self, open: &Open) -> Result<(), TooLong> {
        let mut body = Vec::new();
        Writer::append(&mut body, |out| _ = open.write(out)).map_err(|_| TooLong::Capabilities)?;
        self.message(MessageType::Open, &body);
        Ok(())
    }

    pub fn keepalive(&mut self) {
        self.message(MessageType::KeepAlive, &[]);
    }

    /// Data that does not fit is cut off.
    pub fn notification(&mut self, Notification { code, data }: &Notification) {
        let mut body = [&code.code().to_be_bytes(), &data[..]].concat();
        body.truncate(MAX_MESSAGE_LEN - HEADER_LEN);
        self.message(MessageType::Notification, &body);
    }

    pub fn route_refresh(&mut self, family: Family) {
        let (afi, safi) = family.code();
        self.message(
            MessageType::RouteRefresh,
            &Writer::bounded(|out| out.u16(afi).u8(0).u8(safi)),
        );
    }

    pub fn end_of_rib(&mut self, family: Family) {
        match family {
            Family::IPV4_UNICAST => self.message(MessageType::Update, &[0; 4]),
            _ => self.update(AttributeType::MpUnreach, family, &[], &[], &[]),
        }
    }

    /// Announces routes of any families in as few UPDATEs as their order allows.
    ///
    /// The attributes are sent as given: what an external peer may see is the speaker's to
    /// decide. On an error nothing is queued, and the routes must not count as advertised
    /// (RFC 4271 section 9.2).
    pub fn announce<'r>(
        &mut self,
        next_hop: IpAddr,
        attributes: &Attributes,
        routes: impl IntoIterator<Item = &'r Nlri>,
    ) -> Result<(), TooLong> {
        let others = attributes.encode(self.session.four_octet_as);
        let others = others.map_err(|_| TooLong::Attributes)?;
        let next_hop = Writer::bounded(|out| out.sized8(|out| out.address(next_hop)).u8(0));
        let room = UPDATE_ROOM.saturating_sub(next_hop.len() + others.len());
        let batches = pack(routes, room, false);
        // A short list of routes has a header of three octets, and so one more of room.
        let fits = |batch: &Vec<u8>| {
            let short = 3 + next_hop.len() + batch.len() <= u8::MAX.into();
            batch.len() <= room + usize::from(short)
        };
        if !batches.values().flatten().all(fits) {
            return Err(TooLong::Attributes);
        }
        for (family, batches) in batches {
            for batch in batches {
                self.update(AttributeType::MpReach, family, &next_hop, &batch, &others);
            }
        }
        Ok(())
    }

    /// Withdraws routes of any families in as few UPDATEs as their order allows.
    pub fn withdraw<'r>(&mut self, routes: impl IntoIterator<Item = &'r Nlri>) {
        for (family, batches) in pack(routes, UPDATE_ROOM, true) {
            for batch in batches {
                self.update(AttributeType::MpUnreach, family, &[], &batch, &[]);
            }
        }
    }

    /// How many octets wait to be taken.
    pub fn len(&self) -> usize {
        self.buffer.len()
    }

    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }

    /// The messages written so far, back to back.
    pub fn take(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.buffer)
    }

    /// The attribute with the routes comes first (RFC 7606 section 5.1).
    fn update(
        &mut self,
        kind: AttributeType,
        family: Family,
        next_hop: &[u8],
        routes: &[u8],
        others: &[u8],
    ) {
        let (afi, safi) = family.code();
        let parts = [&afi.to_be_bytes()[..], &[safi], next_hop, routes];
        let body = Writer::bounded(|out| {
            out.u16(0).sized16(|out| write_attribute(out, kind, false, &parts).bytes(others))
        });
        self.message(MessageType::Update, &body);
    }

    fn message(&mut self, kind: MessageType, body: &[u8]) {
        let [high, low] = ((HEADER_LEN + body.len()) as u16).to_be_bytes();
        for part in [&MARKER[..], &[high, low, kind.code()], body] {
            self.buffer.extend_from_slice(part);
        }
    }
}

/// Each family's encoded routes, in batches of at most `room` octets or else of one route.
fn pack<'r>(
    routes: impl IntoIterator<Item = &'r Nlri>,
    room: usize,
    are_withdrawn: bool,
) -> BTreeMap<Family, Vec<Vec<u8>>> {
    let mut families = BTreeMap::<_, Vec<Vec<u8>>>::new();
    for route in routes {
        let encoded = Writer::bounded(|out| route.write(out, are_withdrawn));
        let batches = families.entry(route.family()).or_default();
        match batches.last_mut() {
            Some(batch) if batch.len() + encoded.len() <= room => batch.extend(encoded),
            _ => batches.push(encoded),
        }
    }
    families
}
