//! IGMP, MLD and PIM, field by field against tshark.

use std::fs;
use std::net::IpAddr;

use etherparse::{IpNumber, PacketBuilder};
use serde_json::Value;
use softpe_wire::membership::{Message, Query, Record, RecordType, Version};
use softpe_wire::snooped::Sender;
use softpe_wire::{Mac, checksum};

use crate::support::{MAC1, MAC2, PE1, captures, decode, items, pcap};
use crate::translation::Translation;
use crate::tshark::{self, Fields};

/// The RFCs' numbers for the words in our JSON.
const CODES: &str = "
    mode-is-include=1 mode-is-exclude=2 change-to-include=3 change-to-exclude=4
    allow-new-sources=5 block-old-sources=6 hello=0 register=1 register-stop=2 join-prune=3
    bootstrap=4 assert=5 graft=6 graft-ack=7 candidate-rp-advertisement=8";

fn igmp(message: &Value, out: &mut Translation) {
    let (kind, version) = (message["type"].as_str().unwrap(), message["version"].as_u64());
    let code = match (kind, version) {
        // The first version of PIM is a type of IGMP.
        ("0x14", None) => return out.put("pim.version", 1),
        (_, None) => return out.copy(message, "type=igmp.type"),
        ("query", _) => 0x11,
        ("leave", _) => 0x17,
        (_, Some(version)) => [0x12, 0x16, 0x22][version as usize - 1],
    };
    out.put("igmp.type", code);
    out.copy(message, "version=igmp.version group=igmp.maddr sources=igmp.saddr");
    if kind == "query" && version > Some(1) {
        out.put("igmp.max_resp", message["max_response_ms"].as_u64().unwrap() / 100);
    }
    if kind == "query" && version == Some(3) {
        out.copy(message, "suppress=igmp.s robustness=igmp.qrv interval=igmp.qqic");
    }
    for record in items(&message["records"]) {
        out.copy(record, "type=igmp.record_type group=igmp.maddr sources=igmp.saddr");
    }
}

fn mld(message: &Value, out: &mut Translation) {
    let (kind, is_v2) = (message["type"].as_str().unwrap(), message["version"] == 2);
    let code = match kind {
        "query" => 130,
        "done" => 132,
        _ if is_v2 => 143,
        _ => 131,
    };
    out.put("icmpv6.type", code);
    out.copy(message, "group=icmpv6.mld.multicast_address sources=icmpv6.mld.source_address");
    if kind == "query" && is_v2 {
        out.copy(
            message,
            "max_response_ms=icmpv6.mld.maximum_response_code suppress=icmpv6.mld.flag.s
             robustness=icmpv6.mld.flag.qrv interval=icmpv6.mld.qqi",
        );
    } else {
        out.copy(message, "max_response_ms=icmpv6.mld.maximum_response_delay");
    }
    for record in items(&message["records"]) {
        out.copy(
            record,
            "type=icmpv6.mldr.mar.record_type group=icmpv6.mldr.mar.multicast_address
             sources=icmpv6.mldr.mar.source_address",
        );
    }
}

fn pim(message: &Value, is_ipv6: bool, out: &mut Translation) {
    let [six, ip6] = if is_ipv6 { ["6", "_ip6"] } else { ["", ""] };
    out.copy(
        message,
        &format!(
            "type=pim.type hold_time=pim.holdtime dr_priority=pim.dr_priority
             generation_id=pim.generation_id addresses=pim.address_list{ip6}
             upstream=pim.upstream_neighbor{ip6} source=pim.source{ip6} rpt=pim.rpt
             preference=pim.metric_pref metric=pim.metric
             null_register=pim.register_flag.null_register"
        ),
    );
    out.copy(
        &message["lan_prune_delay"],
        "tracking=pim.t propagation_delay_ms=pim.propagation_delay
         override_interval_ms=pim.override_interval",
    );
    // tshark gives each group twice.
    let group = format!("group=pim.group{ip6} group=pim.group{ip6}");
    out.copy(message, &group);
    for set in items(&message["groups"]) {
        out.copy(set, &format!("{group} bidirectional=pim.group_addr.flags.b"));
        for (list, name) in [("joins", "join"), ("prunes", "prune")] {
            out.put(&format!("pim.num{list}"), items(&set[list]).len());
            let fields = format!(
                "address=pim.{name}_ip{six} sparse=pim.source_addr.flags.s
                 wildcard=pim.source_addr.flags.w rpt=pim.source_addr.flags.r"
            );
            items(&set[list]).iter().for_each(|source| out.copy(source, &fields));
        }
    }
}

/// What tshark must not have found more of than we did.
const LISTS: &str = "igmp.saddr igmp.record_type icmpv6.mld.source_address pim.numjoins pim.t
    icmpv6.mldr.mar.record_type icmpv6.mldr.mar.source_address pim.dr_priority pim.generation_id";

/// Asserts that both read the same, and counts the messages.
fn compare(name: &str, capture: &[u8], theirs: &[tshark::Frame]) -> usize {
    let ours = decode(capture, &[]).clean().frames();
    assert_eq!(ours.len(), theirs.len(), "frames in {name}");
    let mut count = 0;
    for (ours, theirs) in ours.iter().zip(theirs) {
        let (layers, mut out) = (items(&ours["layers"]), Translation::new(CODES));
        let last = layers.last().unwrap();
        let message = &last["messages"][0];
        match last["protocol"].as_str().unwrap() {
            "igmp" => igmp(message, &mut out),
            "mld" => mld(message, &mut out),
            "pim" => pim(message, layers.iter().any(|it| it["protocol"] == "ipv6"), &mut out),
            _ => {}
        }
        count += usize::from(!out.fields.is_empty());
        let names = out.fields.keys().map(String::as_str).chain(LISTS.split_whitespace());
        let values = |name: &str| theirs.values(name).into_iter().map(String::from).collect();
        let mut theirs: Fields = names.map(|name| (name.into(), values(name))).collect();
        theirs.retain(|_, values| !values.is_empty());
        assert_eq!(out.fields, theirs, "{name}, frame {}", ours["frame"]);
    }
    count
}

#[test]
fn captures_read_as_in_tshark() {
    let Some(paths) = captures(&["igmp", "mld", "pim"]) else { return };
    let files: Vec<_> = paths.iter().map(|path| fs::read(path).unwrap()).collect();
    let Some(theirs) = tshark::read_each(&files) else { return };
    for ((path, file), theirs) in paths.iter().zip(&files).zip(&theirs) {
        let is_snooped = |frame: &&tshark::Frame| {
            ["igmp", "pim"].iter().any(|name| !frame.values(name).is_empty())
                || matches!(frame.values("icmpv6.type")[..], ["130" | "131" | "132" | "143"])
        };
        let count = compare(&path.to_string_lossy(), file, theirs);
        assert_eq!(count, theirs.iter().filter(is_snooped).count(), "{path:?}");
    }
}

/// Every message that we can write, in both families.
fn memberships() -> Vec<Vec<u8>> {
    let families = [
        ["192.0.2.1", "233.252.0.1", "203.0.113.1", "203.0.113.2"],
        ["fe80::1", "ff3e::db8:0:1", "2001:db8::1", "2001:db8::2"],
    ];
    let frames = |family: [&str; 4]| {
        let [address, group, sources @ ..] = family.map(|it| it.parse::<IpAddr>().unwrap());
        let query = |version, group, sources: &[IpAddr]| {
            Message::Query(Query {
                version,
                group,
                sources: sources.to_vec(),
                max_response_ms: if version == Version::Filtering { 51_200 } else { 2500 },
                suppress: group.is_some(),
                robustness: Some(3),
                interval: Some(60),
            })
        };
        let record = |kind: u8| {
            let sources = sources[..usize::from(kind) % 3].to_vec();
            Record { kind: RecordType::from(kind), group, sources }
        };
        let mut messages = vec![
            query(Version::AnySource, None, &[]),
            query(Version::AnySource, Some(group), &[]),
            query(Version::Filtering, None, &[]),
            query(Version::Filtering, Some(group), &sources),
            Message::Report(Version::AnySource, group),
            Message::Leave(group),
            Message::Records((1..=6).map(record).collect()),
        ];
        if address.is_ipv4() {
            messages.push(query(Version::Igmp1, None, &[]));
            messages.push(Message::Report(Version::Igmp1, group));
        }
        let sender = Sender { mac: Mac(MAC1), tags: &[0x81, 0, 0, 7], address };
        messages.iter().map(|message| sender.frame(message)).collect::<Vec<_>>()
    };
    families.into_iter().flat_map(frames).collect()
}

/// A frame of a PIM message, given in hex without its first four octets.
fn pim_frame(is_ipv6: bool, kind: u8, body: &str) -> Vec<u8> {
    let body = hex::decode(body.replace([' ', '\n'], "")).unwrap();
    let mut message = [&[0x20 | kind, 0, 0, 0], &body[..]].concat();
    let [from, to] = ["fe80::1", "ff02::d"].map(|it| it.parse::<std::net::Ipv6Addr>().unwrap());
    let pseudo_header = [&from.octets()[..], &to.octets(), &[0, message.len() as u8, 0, 103]];
    let covered = [if is_ipv6 { pseudo_header.concat() } else { vec![] }, message.clone()];
    message[2..4].copy_from_slice(&(!checksum::sum(0, &covered.concat())).to_be_bytes());
    let (link, mut frame) = (PacketBuilder::ethernet2(MAC1, MAC2), Vec::new());
    match is_ipv6 {
        true => link.ipv6(from.octets(), to.octets(), 1),
        false => link.ipv4(PE1, [224, 0, 0, 13], 1),
    }
    .write(&mut frame, IpNumber::PIM, &message)
    .unwrap();
    frame
}

/// What the captures lack: IPv6, Asserts, the T bit and address lists.
fn pim_frames() -> Vec<Vec<u8>> {
    let (unicast, group) = ("20010db8000000000000000000000001", "ff3e0000000000000db8000000000001");
    let hello = format!("0001 0002 0069  0002 0004 81f4 09c4  0018 0012 0200 {unicast}");
    let join_prune = format!(
        "0200 {unicast} 00 01 00d2  0200 0080 {group} 0001 0001
         0200 0780 {unicast}  0200 0580 {unicast}"
    );
    vec![
        pim_frame(true, 0, &hello),
        pim_frame(true, 3, &join_prune),
        pim_frame(true, 5, &format!("0200 0080 {group} 0200 {unicast} 0000006e 00000014")),
        pim_frame(false, 5, "0100 0020 e9fc0001  0100 cb007101  8000006e 00000014"),
    ]
}

#[test]
fn tshark_reads_what_we_write_and_what_the_captures_lack() {
    let frames = [memberships(), pim_frames()].concat();
    let capture = pcap(&frames);
    let Some(theirs) = tshark::read(&capture) else { return };
    assert_eq!(compare("our frames", &capture, &theirs), frames.len());
    for frame in &theirs {
        assert_eq!(frame.complaints(), [""; 0]);
        let statuses = ["igmp.checksum.status", "icmpv6.checksum.status", "pim.cksum.status"];
        assert_eq!(statuses.map(|name| frame.values(name)).concat(), ["1"]);
    }
}

#[test]
fn a_wrong_checksum_or_a_short_message_is_an_error() {
    let mut frames =
        [memberships().remove(6), memberships().pop().unwrap(), pim_frames().remove(1)];
    frames.iter_mut().for_each(|frame| *frame.last_mut().unwrap() ^= 1);
    decode(&pcap(frames), &[]).failed(&["checksum"; 3]);
    for (protocol, line) in [
        ("igmp", "11 64 0000 00000000 02 7d"),
        ("igmp", "22 00 0000 0000 0002 04 00 0000 e9fc0001"),
        ("mld", "83 00 0000 0000 0000 ff3e"),
        ("pim", "20 00 0000 0001 0002 00"),
    ] {
        decode(line.as_bytes(), &["--hex-as", protocol]).failed(&["ends early"]);
    }
}
