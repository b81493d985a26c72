//! TCP reassembly.

use etherparse::PacketBuilder;
use softpe_wire::ldp::{Message, PORT};

use crate::support::*;

/// The size of a PDU with one KeepAlive.
const LEN: usize = 18;

/// That many PDUs, whose messages have the IDs from 1 up.
fn keepalives(count: usize) -> Vec<u8> {
    let mut writer = writer();
    let pdu = |_| writer.push(&Message::KeepAlive).map(|_| writer.take()).unwrap();
    (0..count).flat_map(pdu).collect()
}

/// A SYN, then these parts of `stream`. Sequence numbers wrap after the 20th byte.
fn parts(stream: &[u8], ranges: &[(usize, usize)]) -> Vec<Vec<u8>> {
    const FIRST: u32 = u32::MAX - 19;
    let part =
        |&(from, to): &(usize, usize)| segment(FIRST.wrapping_add(from as u32), &stream[from..to]);
    [segment_from(40000, FIRST - 1, true, &[])].into_iter().chain(ranges.iter().map(part)).collect()
}

#[test]
fn a_pdu_is_printed_with_the_frame_that_completes_it() {
    let decoded = decode(&pcap(session(keepalives(2).chunks(1))), &[]).clean();
    assert_eq!(decoded.message_ids(), [(18, 1), (36, 2)]);
}

#[test]
fn retransmitted_overlapping_and_reordered_segments_give_each_message_once() {
    let ranges = [(0, 25), (0, 25), (60, 90), (45, 70), (10, 40), (40, 45), (0, 90)];
    let decoded = decode(&pcap(parts(&keepalives(5), &ranges)), &[]).clean();
    assert_eq!(decoded.message_ids(), [(2, 1), (6, 2), (7, 3), (7, 4), (7, 5)]);
    assert_eq!(decoded.frames()[2]["notes"][0], "a retransmission");
}

#[test]
fn a_capture_may_begin_at_any_byte_of_a_pdu() {
    let samples = crate::encoded::samples().into_iter().map(|(message, _)| message);
    // A Returned PDU cannot be told from the start of a PDU.
    let returns = |m: &Message| matches!(m, Message::Notification(n) if !n.returned_pdu.is_empty());
    let samples: Vec<_> = samples.filter(|message| !returns(message)).collect();
    let stream = [pdus(&samples), keepalives(1)].concat();
    let starts = 1..stream.len() - LEN;
    let frames = starts.clone().map(|at| segment_from(2000 + at as u16, 1, false, &stream[at..]));
    let decoded = decode(&pcap(frames), &[]).clean();
    assert_eq!(decoded.message_ids(), starts.map(|at| (at as u64, 1)).collect::<Vec<_>>());
    assert!(decoded.stdout.contains("the capture begins mid-stream: skipped 5 bytes"));
}

#[test]
fn a_missing_segment_costs_only_the_pdus_that_it_touches() {
    let stream = keepalives(4);
    let whole = decode(&pcap(parts(&stream, &[(0, 18), (36, 72)])), &[]).clean();
    assert_eq!(whole.message_ids(), [(2, 1), (3, 3), (3, 4)]);
    assert!(whole.stdout.contains("the capture lacks 18 bytes"));

    let torn = decode(&pcap(parts(&stream, &[(0, 25), (40, 72)])), &[])
        .failed(&["frame 3: the LDP PDU is cut short after 7 bytes", "frame 3: skipped 14 bytes"]);
    assert_eq!(torn.message_ids(), [(2, 1), (3, 4)]);
}

#[test]
fn a_gap_that_the_receiver_acknowledged_is_not_waited_for() {
    let stream = keepalives(4);
    let mut ack = Vec::new();
    let reverse = PacketBuilder::ethernet2(MAC2, MAC1).ipv4(PE2, PE1, 255).tcp(PORT, 40000, 1, 100);
    reverse.ack(36).write(&mut ack, &[]).unwrap();
    let part = |at: usize| segment(at as u32, &stream[at..at + LEN]);
    let decoded = decode(&pcap([part(0), ack, part(36), part(54)]), &[]).clean();
    assert_eq!(decoded.message_ids(), [(1, 1), (3, 3), (4, 4)]);
}

#[test]
fn what_waits_behind_a_gap_is_bounded() {
    let mut frames = session(keepalives(400).chunks(LEN));
    frames.remove(1);
    let ids = decode(&pcap(frames), &[]).clean().message_ids();
    assert_eq!((ids.len(), ids[1], ids[398]), (399, (257, 3), (399, 400)));
}

#[test]
fn the_number_of_streams_is_bounded() {
    let stream = keepalives(2);
    let torn = segment_from(1999, 1, false, &stream[..25]);
    let others = (2000..3025).map(|port| segment_from(port, 1, false, &stream));
    let decoded = decode(&pcap([torn].into_iter().chain(others)), &[])
        .failed(&["frame 1: the LDP PDU is cut short"]);
    let numbers: Vec<_> = decoded.frames().iter().map(|frame| frame["frame"].clone()).collect();
    assert_eq!(numbers[1024..], [1025, 1, 1026]);
}

#[test]
fn a_new_connection_on_the_same_ports_starts_afresh() {
    let stream = keepalives(1);
    let syn = |sequence| segment_from(40000, sequence, true, &[]);
    let frames = [syn(500), segment(501, &stream), syn(100), segment(101, &stream)];
    assert_eq!(decode(&pcap(frames), &[]).clean().message_ids(), [(2, 1), (4, 1)]);
}

#[test]
fn decoding_resumes_after_a_bad_pdu_header() {
    let mut stream = keepalives(3);
    stream[LEN + 1] = 2;
    let decoded = decode(&pcap(parts(&stream, &[(0, 54)])), &[])
        .failed(&["frame 2: LDP: Bad Protocol Version"]);
    assert_eq!(decoded.message_ids(), [(2, 1), (2, 3)]);
}

#[test]
fn a_fault_in_the_first_pdu_seen_is_not_taken_for_a_late_start() {
    let mut stream = keepalives(2);
    stream[13] = 5;
    for len in [LEN, 2 * LEN] {
        decode(&pcap([segment(1, &stream[..len])]), &[]).failed(&["LDP: Bad Message Length"]);
    }
    decode(&pcap([segment(1, &stream[..15])]), &[]).failed(&["no whole LDP PDU in 15 bytes"]);
}

#[test]
fn a_session_over_ipv6_decodes() {
    let address = |last| std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, last).octets();
    let mut frame = Vec::new();
    let ipv6 = PacketBuilder::ethernet2(MAC1, MAC2).ipv6(address(1), address(2), 255);
    ipv6.tcp(PORT, 40000, 1, 100).write(&mut frame, &keepalives(1)).unwrap();
    let decoded = decode(&pcap([frame]), &[]).clean();
    assert_eq!(decoded.frames()[0]["layers"][1]["source"], "2001:db8::1");
    assert_eq!(decoded.message_ids(), [(1, 1)]);
}
