//! Bad input gets an error that names its place and its cause, and loses nothing else.

use std::process::Command;

use pcap_file::DataLink;

use crate::support::*;

const KEEPALIVE: &str = "0001000e c6336401 0000 0201 0004 00000007";

#[test]
fn a_file_that_is_no_capture_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    for (name, cause) in [("absent.pcap", "No such file"), ("", "Is a directory")] {
        let path = directory.path().join(name);
        let output = Command::new(SOFTPE).arg("decode").arg(&path).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert!(said.contains(&format!("cannot read {}: {cause}", path.display())), "{said}");
    }
    decode(b"", &[]).failed(&["it is empty"]);
    decode(b"\x1f\x8b\x08\0", &[]).failed(&["it is compressed"]);
    decode(b"\x7fELF\x02\x01\0\0", &[]).failed(&["not a pcap, pcapng or hex file"]);
    decode(&pcap([hello()])[..10], &[]).failed(&["its header is bad: the file is cut short"]);
    decode(&vec![b'0'; 2 << 20], &[]).failed(&["line 1: it is longer than"]);
    let wifi = pcapng(DataLink::IEEE802_11, &[hello()]);
    decode(&wifi, &[]).failed(&["frame 1: link type 105 is not supported"]);
}

#[test]
fn a_file_that_is_cut_short_is_printed_up_to_there() {
    let frames = [hello(), hello()];
    for file in [pcap(&frames), pcapng(DataLink::ETHERNET, &frames)] {
        let decoded =
            decode(&file[..file.len() - 5], &[]).failed(&["frame 2: the file is cut short"]);
        assert_eq!(decoded.message_ids(), [(1, 1)]);
    }
}

#[test]
fn a_bad_pcapng_block_loses_no_other() {
    let mut file = pcapng(DataLink::ETHERNET, &[hello(), hello()]);
    let interface_id = pcapng(DataLink::ETHERNET, &[]).len() + 8;
    file[interface_id] = 9;
    assert_eq!(decode(&file, &[]).failed(&["frame 1: "]).message_ids(), [(2, 1)]);
}

#[test]
fn a_bad_frame_loses_no_other() {
    let good = hello();
    let behind = |ethertype: [u8; 2], rest: &[u8]| [&good[..12], &ethertype, rest].concat();
    let frames = [
        good[..9].to_vec(),
        behind([0x81, 0], &[0]),
        behind([0x88, 0x47], &[0, 1, 0, 64]),
        behind([0x81, 0], &[0, 1, 0x81, 0].repeat(100)),
        good[..20].to_vec(),
        good[..50].to_vec(),
        datagram(&good[42..60]),
        good.clone(),
    ];
    let decoded = decode(&pcap(frames), &[]).failed(&[
        "standard input: frame 1: the Ethernet header is cut short",
        "frame 2: the VLAN tag is cut short",
        "frame 3: the label stack has no bottom",
        "frame 4: it has more than 64 headers",
        "frame 5: bad IP header",
        "frame 6: the IP packet is longer than its frame",
        "frame 7: the LDP PDU is cut short after 18 bytes",
    ]);
    assert_eq!(decoded.message_ids(), [(8, 1)]);
    assert_eq!(decoded.frames()[2]["errors"][0], "the label stack has no bottom");
}

#[test]
fn a_bad_line_or_message_loses_no_other() {
    let unknown_first = "00010016 c6336401 0000 0777 0004 00000005 0201 0004 00000006";
    let lines = ["# a comment", "", "00zz", "000", "1234", "0001000e", unknown_first, KEEPALIVE];
    let decoded = decode(lines.join("\r\n").as_bytes(), &[]).failed(&[
        "line 3: 'z' is not a hex digit",
        "line 4: it has an odd number of hex digits",
        "line 5: it is neither LDP nor BGP; say what it is with --hex-as",
        "line 6: the LDP PDU is cut short",
        "line 7: LDP: Unknown Message Type in 0x0777 message 5",
    ]);
    assert_eq!(decoded.message_ids(), [(7, 6), (8, 7)]);
}

#[test]
fn a_hex_line_can_be_said_to_start_elsewhere() {
    let frame = hello();
    for (layer, at) in [("ethernet", 0), ("ip", 14), ("ldp", 42)] {
        let decoded = decode(hex::encode(&frame[at..]).as_bytes(), &["--hex-as", layer]).clean();
        assert_eq!(decoded.message_ids(), [(1, 1)]);
    }
}

#[test]
fn mutated_frames_never_panic_and_are_all_printed() {
    let mut random = fastrand::Rng::with_seed(5036);
    let encoded = crate::encoded::samples().into_iter().map(|(message, _)| pdus(&[message]));
    let stack = [0x88, 0xa8, 0, 5, 0x88, 0x47, 0, 0x3e, 0xa0, 64, 0, 6, 0x61, 64, 0, 0, 0, 0];
    let wrapped = |frame: &Vec<u8>| [&frame[..12], &stack, frame].concat();
    let mut seeds = [session(encoded), vec![hello()]].concat();
    seeds.extend(seeds.iter().map(wrapped).collect::<Vec<_>>());
    let frames: Vec<_> = seeds.iter().cycle().take(8000).map(|f| mutate(&mut random, f)).collect();
    // Each with what stands in place of the Ethernet header of an IPv4 packet.
    let cooked = [&[0; 14][..], &[8, 0]].concat();
    let others: [(_, &[u8]); 4] = [
        (DataLink::PPP, &[0xff, 3, 0, 0x21]),
        (DataLink::FRELAY, &[0x18, 0x61, 3, 0xcc]),
        (DataLink::LINUX_SLL, &cooked),
        (DataLink::RAW, &[]),
    ];
    let others = others.map(|(link, header)| {
        let packets = seeds.iter().cycle().take(500).map(|frame| [header, &frame[14..]].concat());
        (link, Vec::from_iter(packets.map(|packet| mutate(&mut random, &packet))))
    });
    for (link, frames) in others.into_iter().chain([(DataLink::ETHERNET, frames)]) {
        let (decoded, count) = (decode_text(&pcapng(link, &frames), &[]), frames.len());
        assert_eq!(decoded.status, Some(1), "{}", decoded.stderr);
        assert!(decoded.stdout.matches(" UTC\n").count() == count);
    }
}

#[test]
fn mutated_files_never_panic() {
    let mut random = fastrand::Rng::with_seed(646);
    let frames = [hello(), hello()];
    for file in [pcap(&frames), pcapng(DataLink::ETHERNET, &frames), KEEPALIVE.into()] {
        for _ in 0..100 {
            let mutated = mutate(&mut random, &file);
            let Decoded { status, stderr, .. } = decode(&mutated, &[]);
            let explained = status == Some(1) && stderr.starts_with("error: ");
            assert!(status == Some(0) || explained, "{}: {stderr}", hex::encode(mutated));
        }
    }
}
