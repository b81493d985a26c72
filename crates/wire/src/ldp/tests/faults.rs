//! RFC 5036 sections 3.3 and 3.5.1.2.

use super::*;
use StatusCode::*;

const KEEPALIVE: &str = "0201 <00000002>";
const PREFIX: &str = "0100 <02 0001 20 c6336401>";
const LABEL: &str = "0200 <00000010>";
const SESSION: &str = "0500 <0001 00b4 0000 0000 c6336402 0000>";

/// A message type, the TLVs of a bad message, its status, and whether that ends the session.
fn bad_messages() -> Vec<(&'static str, String, StatusCode, bool)> {
    let fec =
        |element: &str, code, fatal| ("0400", format!("0100 <{element}> {LABEL}"), code, fatal);
    let pwid = |length_and_parameter: &str, code, fatal| {
        let (length, parameter) = length_and_parameter.split_at(2);
        fec(&format!("80 0005 {length} 00000000 00000007 {parameter}"), code, fatal)
    };
    vec![
        ("0777", "abcdef".into(), UnknownMessageType, false),
        ("0400", format!("{PREFIX} {LABEL} 0777 <00>"), UnknownTlv, false),
        ("0402", format!("{PREFIX} 0201 <00010020>"), UnknownTlv, false),
        ("0400", PREFIX.into(), MissingMessageParameters, false),
        ("0403", LABEL.into(), MissingMessageParameters, false),
        ("0404", PREFIX.into(), MissingMessageParameters, false),
        ("0301", "8404 <>".into(), MissingMessageParameters, false),
        ("0001", "".into(), MissingMessageParameters, false),
        ("0100", "".into(), MissingMessageParameters, false),
        ("0200", "".into(), MissingMessageParameters, false),
        ("0300", "".into(), MissingMessageParameters, false),
        ("0300", "0101 <0006 020000000001>".into(), UnsupportedAddressFamily, false),
        ("0300", "0101 <0001 c63364>".into(), MalformedTlvValue, true),
        ("0301", format!("{PREFIX} 8404 <0200000000>"), MalformedTlvValue, true),
        ("0400", format!("{PREFIX} 0200 0005 00000010"), BadTlvLength, true),
        ("0400", format!("0777 <> {PREFIX} {LABEL} 02"), BadTlvLength, true),
        ("0400", format!("{PREFIX} 0200 <00100000>"), MalformedTlvValue, true),
        ("0400", format!("{PREFIX} 0200 <0000001000>"), MalformedTlvValue, true),
        ("0200", SESSION.replace("<0001", "<0002"), BadProtocolVersion, true),
        ("0200", SESSION.replace("00b4", "0000"), RejectedBadKeepAliveTime, true),
        ("0200", format!("{SESSION} 8508 <80> 8508 <80>"), MalformedTlvValue, true),
        ("0200", format!("{SESSION} 0777 <80>"), UnsupportedCapability, true),
        ("0200", format!("{SESSION} 3e01 <00000009>"), UnknownTlv, false),
        ("0202", "0777 <80>".into(), UnsupportedCapability, false),
        fec("", MalformedTlvValue, true),
        fec("03 0001 04 c6336401", UnknownFec, false),
        fec("05 77 00", UnknownFec, false),
        fec("02 0003 08 0a", UnsupportedAddressFamily, false),
        fec("02 0001 21 c633640100", MalformedTlvValue, true),
        fec("02 0001 20 c633", MalformedTlvValue, true),
        fec("01 02 0001 00", MalformedTlvValue, true),
        fec("06 0001 05 c633640100 <>", UnknownFec, false),
        fec("81 0005 04 0000 0000", MalformedTlvValue, true),
        pwid("06 01 00", MalformedTlvValue, true),
        pwid("07 01 03 05", MalformedTlvValue, true),
        pwid("0c 1a 08 0000 0000 0065", GenericMisconfiguration, false),
    ]
}

#[test]
fn a_bad_message_gets_its_status_and_only_a_fatal_one_loses_those_behind_it() {
    for (kind, tlvs, code, fatal) in bad_messages() {
        let bytes = pdu(&format!("{KEEPALIVE} {kind} <00000009 {tlvs}> {KEEPALIVE}"));
        let messages = Pdu::decode(&bytes).unwrap().messages;
        let error = messages[1].as_ref().expect_err(&tlvs);
        let kind = MessageType::from(u16::from_str_radix(kind, 16).unwrap());
        assert_eq!((error.code, error.is_fatal()), (code, fatal), "{kind} {tlvs}");
        assert_eq!((error.message_type, error.message_id), (Some(kind), Some(MessageId(9))));
        assert_eq!(messages.iter().flatten().count(), if fatal { 1 } else { 2 }, "{kind} {tlvs}");
    }
}

#[test]
fn a_message_length_has_to_cover_the_id_and_stay_in_the_pdu() {
    for (message, id) in [("0201 0005 00000009", Some(9)), ("0201 0003 000000", None), ("02", None)]
    {
        let messages = Pdu::decode(&pdu(&format!("{KEEPALIVE} {message}"))).unwrap().messages;
        let [Ok(_), Err(error)] = &messages[..] else { panic!("{messages:?}") };
        let seen = (error.code, error.is_fatal(), error.message_id);
        assert_eq!(seen, (BadMessageLength, true, id.map(MessageId)));
    }
}

#[test]
fn a_bad_header_is_refused_without_waiting_for_the_rest() {
    let first =
        |header| Pdu::decode_first(&octets(header), MaxPduLength::DEFAULT).map_err(|e| e.code);
    assert_eq!(first("0002"), Err(BadProtocolVersion));
    assert_eq!([first("0001 000d"), first("0001 1001")], [Err(BadPduLength), Err(BadPduLength)]);
    assert_eq!([first("0001 000e"), first("0001 1000")], [Ok(None), Ok(None)]);
    assert_eq!(Pdu::decode(&[pdu(KEEPALIVE), vec![0]].concat()).unwrap_err().code, BadPduLength);
}

#[test]
fn what_is_unknown_and_has_the_u_bit_is_no_fault() {
    let unknown = Message::Unknown { kind: MessageType::Other(0x777), body: vec![0xab] };
    assert_eq!(decode("8777 <00000001 ab>").unwrap().message, unknown);

    let plain = decode(&format!("0400 <00000001 {PREFIX} {LABEL}>")).unwrap();
    let extended = decode(&format!("0400 <00000001 {PREFIX} c777 <ab> {LABEL}>")).unwrap();
    let tlv = RawTlv { kind: TlvType::Other(0x777), u_bit: true, f_bit: true, value: vec![0xab] };
    assert_eq!(extended, Received { ignored_tlvs: vec![tlv], ..plain });
}

#[test]
fn the_answer_names_the_message_and_returns_the_tlv() {
    for (message, answer) in [
        ("0201 <00000009 4777 <ab>>".into(), "0300 <00000006 00000009 0201> 8304 <4777 <ab>>"),
        ("0201 <00000009 02>".into(), "0300 <80000007 00000009 0201>"),
        (
            format!("0200 <00000009 {SESSION} 0777 <80>>"),
            "0300 <0000002e 00000009 0200> 8304 <0777 <80>>",
        ),
    ] {
        let notification = decode(&message).unwrap_err().notification();
        assert_eq!(encode(&notification), pdu(&format!("0001 <00000001 {answer}>")), "{message}");
    }
}

#[test]
fn the_e_bits_are_those_of_the_summary_in_section_3_9() {
    let column: String =
        (0..=0x19).map(|code| u8::from(StatusCode::from(code).is_fatal()).to_string()).collect();
    assert_eq!(column, "01110101111000001111100011");
}

#[test]
fn mutated_pdus_never_panic_and_what_decodes_survives_encoding() {
    let good = figures::figures().into_iter().map(|(_, figure)| figure);
    let bad =
        bad_messages().into_iter().map(|(kind, tlvs, ..)| format!("{kind} <00000009 {tlvs}>"));
    let mut random = fastrand::Rng::with_seed(5036);
    let (mut decoded, mut refused) = (0, 0);
    for seed in good.chain(bad).map(|message| pdu(&message)) {
        let truncated = (0..seed.len()).map(|len| {
            let mut bytes = seed.clone();
            bytes[2..4].copy_from_slice(&(len.saturating_sub(4) as u16).to_be_bytes());
            bytes[12..14].copy_from_slice(&(len.saturating_sub(14) as u16).to_be_bytes());
            bytes[..len].to_vec()
        });
        let mutated = (0..2000).map(|_| {
            let mut bytes = seed.clone();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(10..bytes.len());
                bytes[at] = [random.u8(..), random.u8(..8), bytes[at] ^ 1 << random.u8(..8)]
                    [random.usize(..3)];
            }
            bytes
        });
        for pdu in truncated.chain(mutated).filter_map(|bytes| Pdu::decode(&bytes).ok()) {
            for outcome in pdu.messages {
                *if outcome.is_ok() { &mut decoded } else { &mut refused } += 1;
                let message = outcome.map_or_else(|error| error.notification(), |ok| ok.message);
                let again = Pdu::decode(&encode(&message)).unwrap().messages.remove(0).unwrap();
                assert_eq!(encode(&again.message), encode(&message));
            }
        }
    }
    assert!(decoded > 10_000 && refused > 10_000, "{decoded} decoded, {refused} refused");
}
