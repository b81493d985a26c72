//! What follows a label stack, and the text form.

use softpe_wire::ldp::*;
use softpe_wire::mpls::StackEntry;

use crate::support::*;

fn labelled(labels: &[i64], payload: &[u8]) -> Vec<u8> {
    let entry = |(at, label): (usize, &i64)| {
        StackEntry::new((*label).try_into().unwrap(), at + 1 == labels.len(), 64).to_bytes()
    };
    let stack: Vec<_> = labels.iter().enumerate().flat_map(entry).collect();
    [&MAC2[..], &MAC1, &[0x88, 0x47], &stack, payload].concat()
}

/// A customer's ARP frame, to an address that starts with `first`.
fn arp(first: u8) -> Vec<u8> {
    [&[first, 0, 0, 0, 0, 9][..], &MAC1, &[0x08, 0x06], &[0; 46]].concat()
}

/// For each frame, whether its payload was guessed, and the layers behind the stack.
fn inner(decoded: &Decoded) -> Vec<String> {
    let describe = |frame: &serde_json::Value| {
        let names = items(&frame["layers"])[2..].iter().map(|l| l["protocol"].as_str().unwrap());
        let how = if frame["layers"][1]["guessed"] == true { "guessed" } else { "known" };
        [how].into_iter().chain(names).collect::<Vec<_>>().join(" ")
    };
    decoded.frames().iter().map(describe).collect()
}

#[test]
fn the_guess_is_not_misled_by_the_first_nibble_and_is_marked() {
    let ip = hello().split_off(14);
    let with_word = [&[0; 4], &arp(2)[..]].concat();
    let payloads = [arp(0), arp(0x10), arp(0x45), arp(0x60), with_word, ip.clone(), vec![0xee; 40]];
    let frames = payloads.iter().map(|payload| labelled(&[1002, 102], payload));
    let decoded = decode(&pcap(frames.chain([labelled(&[0], &ip)])), &[]).clean();
    let others = [
        "guessed control-word ethernet arp",
        "guessed ipv4 udp ldp",
        "guessed data",
        "known ipv4 udp ldp",
    ];
    assert_eq!(inner(&decoded), [["guessed ethernet arp"; 4], others].concat());
}

#[test]
fn the_payload_can_be_stated_for_all_labels_and_for_one() {
    let capture = pcap([labelled(&[102], &arp(0)), labelled(&[1002, 103, 99_999], &arp(0))]);
    let flags = ["--mpls-payload", "103=ethernet-cw", "--mpls-payload", "data"];
    let expected = ["known data", "known control-word ethernet llc"];
    assert_eq!(inner(&decode(&capture, &flags).clean()), expected);

    let refused = decode(&capture, &["--mpls-payload", "1048576=ip"]);
    assert!(refused.status == Some(2) && refused.stderr.contains("outside 0 to 1048575"));
}

#[test]
fn a_fault_behind_a_guess_is_a_note_and_behind_a_statement_an_error() {
    let capture = pcap([labelled(&[102], &[0, 0, 0, 0, 2, 0])]);
    let cause = "the Ethernet header is cut short";
    assert!(decode(&capture, &[]).clean().stdout.contains(&format!("if the guess holds, {cause}")));
    decode(&capture, &["--mpls-payload", "ethernet-cw"]).failed(&[cause]);
}

#[test]
fn the_text_form_is_a_line_for_each_layer_and_message() {
    let description = Some("a\x1b[2J".into());
    let interface = InterfaceParameters { mtu: Some(1500), description, ..Default::default() };
    let pw = Fec::PwId(PwIdFec { interface, ..PwIdFec::new(7, PwType::Ethernet, true) });
    let mappings = [(Fec::Prefix(Prefix::host(PE1.into())), 3), (pw, 102)]
        .map(|(fec, label)| Message::LabelMapping(Mapping::new(fec, label.try_into().unwrap())));
    let frame = labelled(&[1002], &segment(1, &pdus(&mappings))[14..]);
    let expected = r"frame 1 at 00:00:00.000000 UTC
  ethernet source=02:00:00:00:00:01 destination=02:00:00:00:00:02
  mpls stack=[label=1002 tc=0 ttl=64] payload=ip guessed
  ipv4 source=198.51.100.1 destination=198.51.100.2 ttl=255
  tcp source_port=40000 destination_port=646 sequence=1 acknowledgment=1 length=81
  ldp sender=198.51.100.1:0
    label-mapping id=1 fecs=[prefix 198.51.100.1/32] label=3
    label-mapping id=2 fecs=[pwid control_word pw_type=ethernet group_id=0 pw_id=7 interface={mtu=1500 description=a\u{1b}[2J}] label=102
";
    assert_eq!(decode_text(&pcap([frame]), &[]).clean().stdout, expected);
}
