//! Fitting messages into PDUs.

use std::net::{IpAddr, Ipv6Addr};

use super::*;
use crate::{Label, Mac};

fn narrow(message: &Message) -> Vec<Message> {
    let mut writer = writer();
    writer.set_max_pdu_length(256.into());
    writer.push(message).unwrap();
    read_all(&writer.take(), 256)
}

#[test]
fn a_long_or_mixed_address_list_is_split() {
    let ipv4 = (0..200).map(|last| IpAddr::from([192, 0, 2, last]));
    let ipv6 = (0..50).map(|last| Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, last).into());
    let all: Vec<_> = ipv4.chain(ipv6).collect();
    let parts =
        narrow(&Message::Address { addresses: all.clone() }).into_iter().map(|part| match part {
            Message::Address { addresses } => addresses,
            other => panic!("{other:?}"),
        });
    assert_eq!(parts.flatten().collect::<Vec<_>>(), all);
}

#[test]
fn a_long_mac_list_is_split_and_no_part_is_empty() {
    let fecs = vec![Fec::PwId(PwIdFec::new(7, PwType::Ethernet, true))];
    let macs: Vec<_> = (0..=254).map(|last| Mac([2, 0, 0, 0, 0, last])).collect();
    let whole = Message::MacWithdraw(MacWithdraw { fecs: fecs.clone(), macs: macs.clone() });
    let parts = narrow(&whole).into_iter().map(|part| match part {
        Message::MacWithdraw(part) if part.fecs == fecs && !part.macs.is_empty() => part.macs,
        other => panic!("{other:?}"),
    });
    assert_eq!(parts.flatten().collect::<Vec<_>>(), macs);
}

#[test]
fn a_message_that_cannot_fit_leaves_the_others_intact() {
    let interface =
        InterfaceParameters { description: Some("x".repeat(250)), ..Default::default() };
    let overflowing = Fec::PwId(PwIdFec { interface, ..PwIdFec::new(7, PwType::Ethernet, true) });
    let huge = Fec::P2mp(P2mpFec { root: PE1.into(), opaque: Opaque::Other(vec![0; 4096]) });
    let mut writer = writer();
    assert_eq!(writer.push(&Message::KeepAlive), Ok(MessageId(1)));
    for fec in [overflowing, huge] {
        assert_eq!(
            writer.push(&Message::LabelMapping(Mapping::new(fec, Label::MAX))),
            Err(TooLong)
        );
    }
    assert_eq!(writer.push(&Message::KeepAlive), Ok(MessageId(2)));
    assert_eq!(writer.take(), pdu("0201 <00000001> 0201 <00000002>"));
}

#[test]
fn a_proposal_of_255_or_less_is_the_default() {
    let lengths = [0, 255, 256].map(|proposal| MaxPduLength::from(proposal).get());
    assert_eq!(lengths, [4096, 4096, 256]);
    assert_eq!(MaxPduLength::from(0).min(1500.into()).get(), 1500);
}

#[test]
fn a_fec_that_is_nested_too_deep_keeps_its_octets() {
    let inner = P2mpFec { root: PE1.into(), opaque: Opaque::GenericLspId(5) };
    let deep = (0..100).fold(inner, |fec, _| fec.wrapped(PE1.into()));
    let mut octets = Vec::new();
    crate::bytes::Writer::append(&mut octets, |out| _ = deep.write(out)).unwrap();
    let read = P2mpFec::read(&mut crate::bytes::Reader::new(&octets)).unwrap();
    assert_eq!(std::iter::successors(Some(&read), |fec| fec.inner()).count(), 5);
    assert_eq!(read.opaque.to_bytes(), deep.opaque.to_bytes());
}
