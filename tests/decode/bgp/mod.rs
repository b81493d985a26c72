//! BGP.

mod captures;
mod encoded;
mod faults;
mod values;

use softpe_wire::bgp::*;

use crate::support::{PE1, pcap, session_between};

/// Hex digits, with any blanks between them.
fn octets(digits: &str) -> Vec<u8> {
    hex::decode(digits.split_whitespace().collect::<String>()).unwrap()
}

fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&MARKER[..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

fn capture(payloads: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    pcap(session_between((40000, PORT), payloads))
}

fn written(session: Session, write: impl FnOnce(&mut MessageWriter)) -> Vec<u8> {
    let mut writer = MessageWriter::default();
    writer.set_session(session);
    write(&mut writer);
    writer.take()
}

fn announce(session: Session, attributes: &Attributes, routes: &[Nlri]) -> Vec<u8> {
    written(session, |writer| writer.announce(PE1.into(), attributes, routes).unwrap())
}

#[track_caller]
fn update(octets: &[u8], session: Session) -> Update {
    match Message::decode(octets, session) {
        Ok(Message::Update(update)) => *update,
        other => panic!("{other:?} from {}", hex::encode(octets)),
    }
}

/// Asserts that the routes and attributes of an UPDATE mean the same once we have encoded them.
#[track_caller]
fn assert_encodes_back(original: &Update, session: Session) {
    if let Some(Announced { next_hop, routes }) = &original.announced {
        let mut expected = original.attributes.clone();
        expected.unknown.retain(|raw| raw.flags & 0x40 != 0);
        expected.unknown.iter_mut().for_each(|raw| raw.flags |= 0x20);
        expected.unknown.sort_by_key(|raw| raw.code);
        let write = |writer: &mut MessageWriter| {
            writer.announce(*next_hop, &original.attributes, routes).unwrap()
        };
        let again = update(&written(session, write), session);
        assert_eq!((&again.announced, again.attributes), (&original.announced, expected));
    }
    if !original.withdrawn.is_empty() {
        let again = written(session, |writer| writer.withdraw(&original.withdrawn));
        assert_eq!(update(&again, session).withdrawn, original.withdrawn);
    }
}

fn block(ve_id: u16, base: i64) -> LabelBlock {
    let (rd, ve_id) = ("65000:1".parse().unwrap(), i64::from(ve_id).try_into().unwrap());
    LabelBlock { rd, ve_id, offset: 1, size: 8, base: base.try_into().unwrap() }
}

const INTERNAL: Session = Session { four_octet_as: true, external: false };
const EXTERNAL: Session = Session { external: true, ..INTERNAL };
const TWO_OCTET: Session = Session { four_octet_as: false, ..INTERNAL };
