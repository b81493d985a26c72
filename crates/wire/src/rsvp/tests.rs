use std::net::Ipv4Addr;

use super::*;
use crate::Label;

const ROOT: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
const LEAF: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 2);
const OTHER_LEAF: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 3);

/// From the figures of RFC 4875 section 19, with no checksum.
const RESV: &str = "1102 0000 ff00 00c0
    000c 1701 01abcdef 00000009
    0010 010d 00000007 00000102 c6336401
    000c 0301 c0000202 00000003
    0008 0501 00007530
    0008 0801 00000012
    0024 0902 00000007 05000006 7f000005 47f42400 44bb8000 7f800000 00000014 000005dc
    0014 0a0c c6336401 00000005 c6336401 00000006
    0008 1001 000003e9
    0014 1501 0108c633 64022000 05080000 01800000
    0008 3201 c6336402
    0008 3201 c6336403
    0014 c902 0108c633 64032000 03080101 000003ea
    0008 f001 01020304";

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.split_whitespace().collect::<String>()).unwrap()
}

/// A Hello, followed by `objects`.
fn with(objects: &str) -> Result<Message, Error> {
    let mut message = bytes(&format!("1014 0000 0100 0000  000c 1601 00000001 00000000 {objects}"));
    message[7] = message.len() as u8;
    Message::decode(&message)
}

#[test]
fn a_p2mp_resv_is_read_and_written_as_the_rfc_draws_it() {
    let resv = Message::decode(&bytes(RESV)).unwrap();
    let session = Session::P2mp { p2mp_id: 7, tunnel_id: 0x102, extended_tunnel_id: ROOT };
    assert_eq!(resv.session(), Some(&session));
    assert_eq!(resv.message_id(), Some((MessageId { epoch: 0xab_cdef, id: 9 }, true)));
    assert_eq!(resv.forwarded().count(), 1);
    let attributes = AttributeFlags::NON_PHP | AttributeFlags::OOB_MAPPING;
    let label = Label::unreserved(1002).unwrap();
    let sub_lsp = |destination, secondary_record_route| SubLsp {
        destination,
        secondary_explicit_route: None,
        secondary_record_route,
    };
    let first = [RecordedHop::new(LEAF), RecordedHop::Attributes { attributes }];
    let second = [RecordedHop::new(OTHER_LEAF), RecordedHop::Label { label, flags: 1 }];
    let sub_group = Some(SubGroup { originator: ROOT, id: 6 });
    let flow = Flow {
        flowspec: Some(TrafficSpec::sender(1_000_000, 1500).controlled_load()),
        sender: Sender { address: ROOT, lsp_id: 5, sub_group },
        label: Label::unreserved(1001).ok(),
        record_route: Some(&first),
        sub_lsps: vec![sub_lsp(LEAF, None), sub_lsp(OTHER_LEAF, Some(&second[..]))],
    };
    assert_eq!(resv.flows(), [flow]);

    let mut encoded = resv.encode().unwrap();
    assert_eq!(encoded.len(), resv.encoded_len());
    assert_eq!(crate::checksum::sum(0, &encoded), 0xffff);
    encoded[2..4].fill(0);
    assert_eq!(encoded, bytes(RESV));
}

#[test]
fn each_fault_has_its_error() {
    let changed = |at: usize, to| {
        let mut message = bytes(RESV);
        message[at] = to;
        Message::decode(&message).unwrap_err()
    };
    assert_eq!(Message::decode(&[0x10, 1, 0]), Err(Error::Truncated));
    assert_eq!(changed(0, 0x20), Error::Version(2));
    assert_eq!(changed(1, 99), Error::UnknownType(99));
    assert_eq!(
        changed(1, 3),
        Error::Missing { kind: MessageType::PathErr, class: Class::ErrorSpec }
    );
    assert_eq!(changed(2, 1), Error::Checksum);
    assert_eq!(changed(7, 0xc4), Error::Length { stated: 196, actual: 192 });
    for object in ["0000 0501", "0006 0501 0000", "000c 0501 00000000", "00"] {
        assert_eq!(with(object), Err(Error::ObjectLength), "{object}");
    }
    for (object, error) in [
        ("0004 0501", "TIME_VALUES object: the value ends early"),
        ("000c 0501 00000000 00000000", "TIME_VALUES object: the value is too long"),
        ("0008 1001 00100000", "LABEL object: a label has more than 20 bits"),
        ("000c 1401 0108c000 02012100", "EXPLICIT_ROUTE object: a prefix is longer than 32 bits"),
        ("0008 1501 01000000", "RECORD_ROUTE object: a subobject's length is under 4"),
        ("0008 c501 00020002", "LSP_ATTRIBUTES object: a TLV is shorter than its header"),
    ] {
        let said = with(object).unwrap_err().to_string();
        assert!(said.starts_with(error), "{said}");
    }
}

#[test]
fn unknown_objects_are_treated_by_their_class_bits() {
    let reject = |code, value| Handling::Reject(ErrorCode { code, value });
    for (object, handling) in [
        ("0004 7f01", reject(13, 0x7f01)),
        ("0004 8001", Handling::Ignore),
        ("0004 bf01", Handling::Ignore),
        ("0004 c001", Handling::Forward),
        ("0008 0009 ffffffff", Handling::Ignore),
        ("0004 0108", reject(14, 0x0108)),
        ("0008 4201 00000001", reject(13, 0x4201)),
        ("0014 0c02 00000003 06000002 80000001 000005dc", reject(21, 2)),
    ] {
        assert_eq!(with(object).unwrap().objects[1].handling(), Some(handling), "{object}");
    }
}

#[test]
fn attribute_flags_are_read_in_both_forms_and_checked_when_required() {
    for object in ["000c 4301 00010008 11000000", "000c 4301 00010004 11000000"] {
        let message = with(object).unwrap();
        let required = message.required_attributes().unwrap();
        let both = AttributeFlags::INTEGRITY | AttributeFlags::NON_PHP;
        assert_eq!(required.flags(), both);
        assert_eq!(required.unsupported(both), None);
        let unknown = required.unsupported(AttributeFlags::INTEGRITY);
        assert_eq!(unknown, Some(ErrorCode { code: 30, value: 7 }));
    }
}

#[test]
fn a_bad_message_in_a_bundle_costs_the_others_nothing() {
    let (good, mut bad) = (bytes(RESV), bytes(RESV));
    bad[2] = 1;
    let resv = Message::decode(&good);
    let datagram = Datagram::decode(&bundle(9, [&good, &bad, &good, &vec![0; 4]]).unwrap());
    assert_eq!(datagram.bundle_ttl, Some(9));
    assert_eq!(
        datagram.messages,
        [resv.clone(), Err(Error::Checksum), resv, Err(Error::Truncated)]
    );
    let nested = bundle(9, [bundle(9, [&good]).unwrap()]).unwrap();
    assert_eq!(Datagram::decode(&nested).messages, [Err(Error::Bundle)]);
    assert_eq!(bundle(9, vec![&good; 400]), Err(TooLong));
}

#[test]
fn whatever_decodes_from_damaged_bytes_encodes_to_the_same_message() {
    let mut random = fastrand::Rng::with_seed(46);
    let (whole, mut decoded) = (bytes(RESV), 0);
    for _ in 0..20_000 {
        let mut damaged = whole.clone();
        for _ in 0..random.usize(1..4) {
            damaged[random.usize(4..whole.len())] = random.u8(..) >> random.u8(..8);
        }
        if let Ok(message) = Message::decode(&damaged) {
            decoded += 1;
            assert_eq!(Message::decode(&message.encode().unwrap()), Ok(message));
        }
    }
    assert!(decoded > 1000, "{decoded}");
}
