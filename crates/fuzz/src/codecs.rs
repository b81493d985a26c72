//! Each codec decodes anything without a panic, and can read again what it writes of it.

use softpe_wire::{bgp, ldp, rsvp, snooped};

use crate::{script, snooper};

pub fn bgp(input: &[u8]) {
    for step in script::read(input) {
        let session =
            bgp::Session { four_octet_as: step.how & 2 == 0, external: step.how & 4 != 0 };
        let Ok(message) = bgp::Message::decode(&step.bgp(), session) else { continue };
        let bgp::Message::Update(update) = message else { continue };
        let mut writer = bgp::MessageWriter::default();
        writer.set_session(session);
        writer.withdraw(&update.withdrawn);
        let announced = update
            .announced
            .filter(|it| writer.announce(it.next_hop, &update.attributes, &it.routes).is_ok());
        let (mut reader, mut routes) = (bgp::MessageReader::default(), Vec::new());
        reader.set_session(session);
        reader.push(&writer.take());
        while let Some(message) = reader.next_message().expect("our own messages") {
            let bgp::Message::Update(again) = message else { continue };
            routes.extend(again.announced.into_iter().flat_map(|it| it.routes));
        }
        assert_eq!(routes, announced.map_or(Vec::new(), |it| it.routes));
    }
}

pub fn ldp(input: &[u8]) {
    for step in script::read(input) {
        let Ok(pdu) = ldp::Pdu::decode(&step.ldp([198, 51, 100, 2])) else { continue };
        let (mut writer, mut reader) = (ldp::PduWriter::new(pdu.sender), ldp::PduReader::default());
        pdu.messages.iter().flatten().for_each(|it| _ = writer.push(&it.message));
        reader.push(&writer.take());
        while let Some(again) = reader.next_pdu().expect("our own PDUs") {
            assert!(again.messages.iter().all(Result::is_ok), "{pdu:?} became {again:?}");
        }
    }
}

pub fn rsvp(input: &[u8]) {
    for step in script::read(input) {
        for message in rsvp::Datagram::decode(&step.rsvp()).messages.into_iter().flatten() {
            let Ok(bytes) = message.encode() else { continue };
            assert_eq!(bytes.len(), message.encoded_len());
            let again = rsvp::Message::decode(&bytes).expect("our own message");
            assert_eq!(again.encode().ok(), Some(bytes), "{message:?} became {again:?}");
        }
    }
}

pub fn snooped(input: &[u8]) {
    for step in script::read(input) {
        let frame = snooper::frame(step);
        let Ok(packet) = snooped::Packet::decode(&frame) else { continue };
        // Only queries are ever written.
        if let snooped::Message::Membership(query @ softpe_wire::membership::Message::Query(_)) =
            &packet.message
        {
            let frame = packet.sender.frame(query);
            assert_eq!(snooped::Packet::decode(&frame).as_ref(), Ok(&packet));
        }
    }
}
