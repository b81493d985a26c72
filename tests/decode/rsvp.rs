//! RSVP: other vendors' messages and our own, against tshark.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use etherparse::{IpNumber, PacketBuilder};
use serde_json::Value;
use softpe_wire::rsvp::*;
use softpe_wire::{Label, ip};

use crate::captures::with_tshark;
use crate::support::{MAC1, MAC2, PE1, PE2, decode, decode_text, items, pcap};
use crate::tshark;

/// Each of tshark's fields without `rsvp.`, and ours that it shows: the objects' types, and a key.
const FIELDS: &str = "
    session.ip session endpoint
    session.p2mp_id session p2mp_id
    session.tunnel_id session tunnel_id
    session.ext_tunnel_id session extended_tunnel_id
    hop.neighbor_address_ipv4 hop address
    hop.logical_interface hop handle
    refresh_interval time-values value
    error.error_node_ipv4 error-spec node
    error_flags error-spec flags
    error.error_code error-spec code
    error_value error-spec value
    style.style style value
    sender.ip,template_filter.ipv4_tunnel_sender_address sender-template,filter-spec address
    sender.lsp_id sender-template,filter-spec lsp_id
    template_filter.sub_group_originator_id sender-template,filter-spec originator
    template_filter.sub_group_id sender-template,filter-spec id
    tspec.service_header sender-tspec service
    tspec.token_bucket_rate sender-tspec rate
    tspec.token_bucket_size sender-tspec bucket
    tspec.peak_data_rate sender-tspec peak
    flowspec.service_header flowspec service
    flowspec.token_bucket_rate,flowspec.rate flowspec rate
    flowspec.token_bucket_size flowspec bucket
    flowspec.peak_data_rate flowspec peak
    flowspec.slack_term flowspec slack
    minimum_policed_unit sender-tspec,flowspec min_policed_unit
    maximum_packet_size sender-tspec,flowspec max_packet_size
    confirm.receiver_address_ipv4 resv-confirm value
    label.label label value
    label_request.l3pid label-request value
    ero_rro_subobjects.ipv4_hop explicit-route,record-route address
    ero_rro_subobjects.label record-route label
    loose_hop explicit-route loose
    hello.source_instance hello source_instance
    hello.destination_instance hello destination_instance
    message_id.epoch message-id epoch
    message_id.message_id message-id id
    message_id_ack.epoch message-id-ack,message-id-nack epoch
    message_id_ack.message_id message-id-ack,message-id-nack id
    message_id_list.message_id message-id-list ids
    s2l_sub_lsp.destination_ipv4_address sub-lsp value
    dste.classtype class-type value
    admin_status.bits admin-status value
    session_attribute.setup_priority session-attribute setup_priority
    session_attribute.hold_priority session-attribute holding_priority
    session_attribute.flags session-attribute flags
    session_attribute.name session-attribute name";

/// Every value that has this key, at any depth.
fn gather(value: &Value, key: &str) -> Vec<String> {
    let text = |value: &Value| value.to_string().trim_matches('"').to_owned();
    let field = |(name, value): (&String, &Value)| match value {
        Value::Array(all) if name == key => all.iter().map(text).collect(),
        _ if name == key => vec![text(value)],
        _ => gather(value, key),
    };
    let own = value.as_object().into_iter().flatten().flat_map(field);
    own.chain(items(value).iter().flat_map(|item| gather(item, key))).collect()
}

/// One form for what the two write differently.
fn plain(text: &str) -> String {
    let octets = hex::decode(text.replace(':', "")).ok().filter(|_| text.contains(':'));
    let octets = octets.and_then(|octets| <[u8; 4]>::try_from(octets).ok()).map(Ipv4Addr::from);
    let number = match text {
        "false" => Some(0.0),
        "true" => Some(1.0),
        "fixed-filter" => Some(10.0),
        "shared-explicit" => Some(18.0),
        _ => octets.or(text.parse().ok()).map(|it| f64::from(it.to_bits())).or(text.parse().ok()),
    };
    number.map_or(text.into(), |number| number.to_string())
}

/// Gives the rows of [`FIELDS`] that had anything to compare.
fn compare(place: &str, ours: &[Value], theirs: &[tshark::Frame]) -> BTreeSet<&'static str> {
    const TYPES: &str = "- path resv patherr resverr pathtear resvtear resvconf - - - - - ack - \
                         srefresh - - - - hello";
    let mut seen = BTreeSet::new();
    assert_eq!(ours.len(), theirs.len(), "{place}");
    for (ours, theirs) in ours.iter().zip(theirs) {
        let place = format!("{place}, frame {}", ours["frame"]);
        let messages =
            Vec::from_iter(items(&ours["layers"]).iter().flat_map(|it| items(&it["messages"])));
        let name = |code: &str| TYPES.split(' ').nth(code.parse().unwrap()).filter(|it| *it != "-");
        let kinds = Vec::from_iter(theirs.values("rsvp.msg").into_iter().filter_map(name));
        assert_eq!(
            Vec::from_iter(messages.iter().map(|it| it["type"].as_str().unwrap())),
            kinds,
            "{place}"
        );
        let objects = Vec::from_iter(messages.iter().flat_map(|it| items(&it["objects"])));
        assert_eq!(objects.len(), theirs.values("rsvp.object").len(), "{place}");
        assert!(objects.iter().all(|it| it["type"] != "other"), "{place}");
        let values = |kinds: &str, key| {
            let objects =
                objects.iter().filter(|it| kinds.split(',').any(|kind| it["type"] == kind));
            Vec::from_iter(objects.flat_map(|it| gather(it, key)).map(|it| plain(&it)))
        };
        let shown = |fields: &str| {
            let is_among =
                |name: &str| fields.split(',').any(|it| name.strip_prefix("rsvp.") == Some(it));
            Vec::from_iter(theirs.0.iter().filter(|it| is_among(&it.0)).map(|it| plain(&it.1)))
        };
        for row in FIELDS.trim().lines() {
            let [fields, kinds, key] = Vec::from_iter(row.split_whitespace())[..] else { panic!() };
            // It shows this bit for some subobjects of a recorded route too, which have none.
            if key == "loose" && values(kinds, key).is_empty() {
                continue;
            }
            assert_eq!(values(kinds, key), shown(fields), "{fields} in {place}");
            seen.extend(values(kinds, key).first().map(|_| row));
        }
        let adspec =
            ["hops", "bandwidth", "latency", "mtu"].map(|key| values("adspec", key)).concat();
        let general = shown("adspec.uint,adspec.float");
        assert_eq!(adspec, general[..general.len().min(4)], "{place}");
    }
    seen
}

#[test]
fn every_captured_message_has_the_fields_that_tshark_shows_and_is_written_back_unchanged() {
    let Some(files) = with_tshark(&["rsvp"], 0) else { return };
    for ((path, contents), theirs) in files {
        let ours = decode(&contents, &[]).clean().frames();
        assert!(!compare(&path.to_string_lossy(), &ours, &theirs).is_empty(), "{path:?}");
        let mut reader = pcap_file::pcap::PcapReader::new(&contents[..]).unwrap();
        while let Some(packet) = reader.next_raw_packet().transpose().unwrap() {
            let header = ip::Header::of(&packet.data).unwrap();
            let bytes = &packet.data[header.transport..header.end];
            let written = Message::decode(bytes).unwrap().encode().unwrap();
            // Some have no checksum.
            assert_eq!(written[4..], bytes[4..], "{path:?}");
            assert!(written[..4] == bytes[..4] || bytes[2..4] == [0, 0], "{path:?}");
        }
    }
}

fn frame(payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    let packet = PacketBuilder::ethernet2(MAC1, MAC2).ipv4(PE1, PE2, 255);
    packet.write(&mut frame, IpNumber(PROTOCOL), payload).unwrap();
    frame
}

/// One of each type, with every object that can be sent.
fn messages() -> Vec<Message> {
    use Object as O;
    let [root, leaf, other] = [PE1, PE2, [198, 51, 100, 3]].map(Ipv4Addr::from);
    let via = Ipv4Addr::new(192, 0, 2, 5);
    let session =
        O::Session(Session::P2mp { p2mp_id: 70_000, tunnel_id: 2, extended_tunnel_id: root });
    let sender =
        Sender { address: root, lsp_id: 3, sub_group: Some(SubGroup { originator: via, id: 4 }) };
    let (hop, time) = (O::Hop(Hop { address: via, handle: 6 }), O::TimeValues(30_000));
    let (tspec, id) = (TrafficSpec::sender(8_000_000, 1500), MessageId { epoch: 0xab_cdef, id: 9 });
    let (label, attributes) =
        (Label::unreserved(1001).unwrap(), AttributeFlags::NON_PHP | AttributeFlags::OOB_MAPPING);
    let error =
        |code| O::ErrorSpec(ErrorSpec { node: via, flags: ErrorSpec::PATH_STATE_REMOVED, code });
    let descriptor = [O::SenderTemplate(sender), O::SenderTspec(tspec), O::SubLsp(leaf)];
    let flow = [
        O::Style(Style::SharedExplicit),
        O::Flowspec(tspec.controlled_load()),
        O::FilterSpec(sender),
    ];
    let path = [
        time.clone(),
        O::ExplicitRoute(vec![ExplicitHop::strict(via), ExplicitHop::loose(leaf)]),
        O::LabelRequest(0x0800),
        O::SessionAttribute(SessionAttribute {
            affinities: None,
            setup_priority: 7,
            holding_priority: 1,
            flags: SessionAttribute::SHARED_EXPLICIT,
            name: "video".into(),
        }),
        O::RequiredAttributes(Attributes::new(AttributeFlags::INTEGRITY)),
        O::Attributes(Attributes::new(attributes)),
        O::AdminStatus(AdminStatus(AdminStatus::REFLECT | AdminStatus::DOWN)),
    ];
    let recorded = vec![
        RecordedHop::new(via),
        RecordedHop::Label { label, flags: RecordedHop::GLOBAL_LABEL },
        RecordedHop::Attributes { attributes },
    ];
    let head = [O::MessageId { id, ack_desired: true }, session.clone(), hop];
    let hello = Hello { ack: true, source_instance: 11, destination_instance: 12 };
    let message = |kind, parts: &[&[Object]]| Message::new(kind, parts.concat());
    vec![
        message(
            MessageType::Path,
            &[
                &head,
                &path,
                &descriptor,
                &[O::SubLsp(other), O::SecondaryExplicitRoute(vec![ExplicitHop::strict(other)])],
            ],
        ),
        message(
            MessageType::Resv,
            &[
                &head,
                &[time, O::ResvConfirm(leaf)],
                &flow,
                &[
                    O::Label(label),
                    O::RecordRoute(recorded),
                    O::SubLsp(leaf),
                    O::SubLsp(other),
                    O::SecondaryRecordRoute(vec![RecordedHop::new(other)]),
                ],
            ],
        ),
        message(
            MessageType::PathErr,
            &[&[session.clone(), error(ErrorCode::REMERGE_DETECTED)], &descriptor],
        ),
        message(MessageType::ResvErr, &[&head, &[error(ErrorCode::UNACCEPTABLE_LABEL)], &flow]),
        message(MessageType::PathTear, &[&head, &descriptor]),
        message(MessageType::ResvTear, &[&head, &flow]),
        message(
            MessageType::ResvConf,
            &[&[session, error(ErrorCode::CONFIRMATION), O::ResvConfirm(leaf)], &flow],
        ),
        message(MessageType::Ack, &[&[O::MessageIdAck(id), O::MessageIdNack(id)]]),
        message(
            MessageType::Srefresh,
            &[&[O::MessageIdList(MessageIdList { epoch: 5, ids: vec![1, 2, 3] })]],
        ),
        message(MessageType::Hello, &[&[O::Hello(hello)]]),
    ]
}

#[test]
fn tshark_reads_each_of_our_messages_as_we_do_without_complaint() {
    let mut payloads = Vec::from_iter(messages().iter().map(|it| it.encode().unwrap()));
    payloads.push(bundle(255, &payloads[2..5]).unwrap());
    let capture = pcap(payloads.iter().map(|payload| frame(payload)));
    let Some(theirs) = tshark::read(&capture) else { return };
    let seen = compare("ours", &decode(&capture, &[]).clean().frames(), &theirs);
    let unseen = FIELDS.trim().lines().filter(|row| !seen.contains(row));
    let unseen = Vec::from_iter(unseen.filter_map(|row| row.split_whitespace().next()));
    assert_eq!(unseen, ["session.ip", "flowspec.slack_term", "dste.classtype"]);
    theirs.iter().for_each(|frame| assert_eq!(frame.complaints(), [""; 0]));
    let flags =
        ["integrity", "nophp", "oobmap"].map(|it| theirs[0].values(&format!("rsvp.lsp_attr.{it}")));
    assert_eq!(flags, [["1", "0"], ["0", "1"], ["0", "1"]]);
}

#[test]
fn faults_are_errors_and_an_unknown_object_says_how_it_is_treated() {
    let mut tear = messages().remove(4);
    let unknown = |class| Object::Other(RawObject { class, c_type: 1, contents: vec![1, 2, 3, 4] });
    tear.objects.extend([100, 150, 250].map(unknown));
    let sound = tear.encode().unwrap();
    let mut damaged = sound.clone();
    damaged[20] ^= 1;
    let lines = [&damaged, &sound[..24], &sound].map(hex::encode).join("\n");
    let decoded = decode_text(lines.as_bytes(), &["--hex-as", "rsvp"]);
    let text =
        decoded.failed(&["line 1: RSVP: the checksum", "line 2: RSVP: the header gives"]).stdout;
    for line in [
        "\n    pathtear send_ttl=255\n",
        " objects session p2mp_id=70000 tunnel_id=2 extended_tunnel_id=198.51.100.1\n",
        " class=100 c_type=1 contents=01020304 handling=reject error=\"unknown object class 100\"\n",
        " class=150 c_type=1 contents=01020304 handling=ignore\n",
        " class=250 c_type=1 contents=01020304 handling=forward\n",
    ] {
        assert!(text.contains(line), "no {line:?} in {text}");
    }
}
