//! tshark reads what we encode. What it cannot dissect is in the codec's own tests.

use std::net::IpAddr;

use softpe_wire::ldp::*;
use softpe_wire::{Label, Mac};

use crate::support::{MAC1, MAC2, PE1, PE2, datagram, decode, pcap, pdus, session, writer};
use crate::{fields, tshark};

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn label(value: i64) -> Label {
    value.try_into().unwrap()
}

fn prefix(address: &str, length: u8) -> Fec {
    Fec::Prefix(Prefix::new(ip(address), length).unwrap())
}

fn pwid(interface: InterfaceParameters) -> Fec {
    Fec::PwId(PwIdFec { group_id: 9, interface, ..PwIdFec::new(7, PwType::Ethernet, true) })
}

fn generalized(saii: Aii, taii: Aii) -> Fec {
    let agi = Agi::VplsId { value: [0, 0x0a, 0xfd, 0xe8, 0, 0, 0, 1] };
    let pw_type = PwType::EthernetTagged;
    Fec::GeneralizedPwId(GeneralizedFec { control_word: false, pw_type, agi, saii, taii })
}

fn mapping(fec: Fec, parameters: Parameters) -> Message {
    Message::LabelMapping(Mapping { parameters, ..Mapping::new(fec, label(1_048_575)) })
}

/// A message, and tshark's fields for it as `name=value,value`.
pub type Sample = (Message, &'static str);

fn discovery() -> Vec<Sample> {
    let link = Hello {
        hold_time: 15,
        gtsm: true,
        transport_address: Some(PE1.into()),
        ..Hello::default()
    };
    let targeted = Hello {
        hold_time: 45,
        targeted: true,
        request_targeted: true,
        gtsm: false,
        transport_address: Some(ip("2001:db8::1")),
        configuration_sequence: Some(8),
    };
    vec![
        (
            Message::Hello(link),
            "msg.type=0x100 hello.hold=15 hello.targeted=0 hello.requested=0 hello.gtsm=1
             ipv4.taddr=198.51.100.1 hdr.version=1 hdr.ldpid.lsr=198.51.100.1 hdr.ldpid.lsid=0",
        ),
        (
            Message::Hello(targeted),
            "hello.hold=45 hello.targeted=1 hello.requested=1 hello.gtsm=0 ipv6.taddr=2001:db8::1
             hello.cnf_seqno=8",
        ),
    ]
}

fn sessions() -> Vec<Sample> {
    use Capability::{DynamicAnnouncement, P2mp, P2mpPw, TypedWildcard};
    let peer = LdpId { lsr_id: PE2.into(), label_space: 3 };
    let unusual = Initialization {
        downstream_on_demand: true,
        loop_detection: true,
        path_vector_limit: 32,
        max_pdu_length: 1500.into(),
        ..Initialization::new(peer, 30, vec![])
    };
    let capabilities = vec![DynamicAnnouncement, TypedWildcard, P2mp, P2mpPw];
    let changes = [(P2mp, true), (P2mpPw, false)];
    let changes =
        changes.map(|(capability, advertised)| CapabilityChange { capability, advertised });
    let status = Status::about(StatusCode::NoRoute, MessageId(77), MessageType::LabelRequest);
    let returning = Notification {
        extended_status: Some(5),
        returned_pdu: pdus(&[Message::KeepAlive]),
        returned_message: vec![2, 1, 0, 4, 0, 0, 0, 6],
        ..Notification::new(Status { forward: true, ..status })
    };
    vec![
        (
            Message::Initialization(Initialization::new(peer, 180, capabilities)),
            "msg.type=0x200 sess.ver=1 sess.ka=180 sess.advbit=0 sess.ldetbit=0 sess.mxpdu=4096
             sess.rxlsr=198.51.100.2 sess.rxls=3 type=0x500,0x506,0x50b,0x508,0x703
             unknown=0,2,2,2,2 value=80,80,80,80:00",
        ),
        (
            Message::Initialization(unusual),
            "sess.ka=30 sess.advbit=1 sess.ldetbit=1 sess.pvlim=32 sess.mxpdu=1500",
        ),
        (Message::KeepAlive, "msg.type=0x201 msg.len=4"),
        (
            Message::Capability { changes: changes.into() },
            "msg.type=0x202 type=0x508,0x703 value=80,00:00",
        ),
        (
            Message::Address { addresses: vec![PE1.into(), ip("192.0.2.1")] },
            "msg.type=0x300 addrl.addr_family=1 addrl.addr=198.51.100.1,192.0.2.1",
        ),
        (
            Message::AddressWithdraw { addresses: vec![ip("2001:db8::1")] },
            "msg.type=0x301 addrl.addr_family=2 addrl.addr=2001:db8::1",
        ),
        (
            Message::Notification(Notification::new(StatusCode::Shutdown)),
            "msg.type=1 unknown=0 status.data=0xa status.ebit=1 status.fbit=0 status.msg.id=0",
        ),
        (
            Message::Notification(returning),
            "status.data=0xd status.ebit=0 status.fbit=1 status.msg.id=77 status.msg.type=0x401
             extstatus.data=5 returned.ldpid.lsr=198.51.100.1 returned.msg.id=6",
        ),
    ]
}

fn transport() -> Vec<Sample> {
    let looped = Parameters {
        request_id: Some(MessageId(4)),
        hop_count: Some(2),
        path_vector: vec![PE1.into(), PE2.into()],
        ..Parameters::default()
    };
    let inner = P2mpFec { root: [203, 0, 113, 1].into(), opaque: Opaque::GenericLspId(5) };
    let tree = |opaque| Fec::P2mp(P2mpFec { root: PE2.into(), opaque });
    vec![
        (
            mapping(prefix("203.0.113.255", 25), looped),
            "msg.type=0x400 fec.type=2 fec.af=1 fec.len=25 fec.pfval=203.0.113.128
             generic.label=1048575 lbl_req_msg_id=4 hc.value=2 pv.lsrid=198.51.100.1,198.51.100.2",
        ),
        (
            Message::LabelRequest(Request::new(prefix("2001:db8::", 32))),
            "msg.type=0x401 fec.af=2 fec.len=32 fec.pfval=2001:db8::",
        ),
        (
            Message::LabelAbortRequest {
                fecs: vec![prefix("0.0.0.0", 0)],
                request_id: MessageId(2),
            },
            "msg.type=0x404 fec.len=0 lbl_req_msg_id=2",
        ),
        (
            Message::LabelWithdraw(Unmapping::new(Fec::Wildcard, Some(label(16)))),
            "msg.type=0x402 fec.type=1 generic.label=16",
        ),
        (
            Message::LabelRelease(Unmapping::new(prefix("192.0.2.0", 24), None)),
            "msg.type=0x403 type=0x100 fec.pfval=192.0.2.0",
        ),
        (
            mapping(tree(Opaque::GenericLspId(5)), Parameters::default()),
            "fec.type=6 fec.af=1 fec.len=4 ldp_p2mp.ipv4_rtnodeaddr=198.51.100.2
             ldp_p2mp.opvalue=01:00:04:00:00:00:05",
        ),
        (
            // tshark shows the octets of RFC 6512 figure 3, and does not read into them.
            mapping(tree(Opaque::Recursive(inner.into())), Parameters::default()),
            "ldp_p2mp.ipv4_rtnodeaddr=198.51.100.2 ldp_p2mp.oplength=20
             ldp_p2mp.opvalue=07:00:11:06:00:01:04:cb:00:71:01:00:07:01:00:04:00:00:00:05",
        ),
        (
            Message::LabelWithdraw(Unmapping::new(tree(Opaque::L2vpnMcast(6)), Some(label(17)))),
            "ldp_p2mp.opvalue=0d:00:04:00:00:00:06 generic.label=17",
        ),
    ]
}

fn pseudowires() -> Vec<Sample> {
    let mtu = InterfaceParameters { mtu: Some(1500), ..Default::default() };
    let (root_vlan, leaf_vlan) = (100.try_into().unwrap(), 4094.try_into().unwrap());
    let all = InterfaceParameters {
        description: Some("blue".into()),
        requested_vlan: Some(10),
        vccv: Some(Vccv { cc_types: 1, cv_types: 2 }),
        flow_label: Some(FlowLabel { transmit: true, receive: false }),
        e_tree: Some(ETree { leaf_only: true, can_map_vlans: false, root_vlan, leaf_vlan }),
        ..mtu.clone()
    };
    let forwarding = Parameters { pw_status: Some(PwStatus::FORWARDING), ..Default::default() };
    let beside = Parameters { interface: mtu, pw_group_id: Some(3), ..forwarding.clone() };
    let bare = || pwid(InterfaceParameters::default());
    let release =
        |code| Message::LabelRelease(Unmapping::new(bare(), Some(label(16))).with_status(code));
    let flush = |macs| Message::MacWithdraw(MacWithdraw { fecs: vec![bare()], macs });
    let [saii, taii] = [PE1, PE2].map(|address| Aii::Address { address: address.into() });
    let global = Aii::Global { global_id: 65000, prefix: PE1.into(), ac_id: 2 };
    let faults = PwStatus::NOT_FORWARDING | PwStatus::PSN_RECEIVE_FAULT;
    vec![
        (
            mapping(pwid(all), forwarding),
            "fec.type=0x80 fec.pw.controlword=1 fec.pw.pwtype=5 fec.pw.groupid=9 fec.pw.pwid=7
             fec.vc.intparam.id=1,3,6,0xc,0x17,0x1a fec.vc.intparam.mtu=1500
             fec.vc.intparam.desc=blue fec.vc.intparam.vlanid=10
             fec.vc.intparam.vccv.cctype_cw=1 fec.vc.intparam.vccv.cvtype_lspping=1
             fec.vc.intparam.flowlabel.t=1 fec.vc.intparam.flowlabel.r=0
             unknown_data=00:02:00:64:0f:fe type=0x100,0x200,0x96a unknown=0,0,2 pwstatus.code=0",
        ),
        (
            mapping(generalized(saii, taii), beside),
            "fec.type=0x81 fec.pw.controlword=0 fec.pw.pwtype=4 fec.gen.agi.type=1
             fec.gen.agi.value=00:0a:fd:e8:00:00:00:01 fec.gen.saii.type=1
             fec.gen.saii.value=c6:33:64:01 fec.gen.taii.value=c6:33:64:02 intparam.mtu=1500
             pwgrouping.value=3",
        ),
        (
            mapping(generalized(global, Aii::Null), Parameters::default()),
            "fec.gen.saii.type=2 fec.gen.saii.value=00:00:fd:e8:c6:33:64:01:00:00:00:02
             fec.gen.taii.length=0",
        ),
        (
            Message::Notification(Notification::pw_status(bare(), faults)),
            "type=0x300,0x96a,0x100 status.data=0x28 status.ebit=0 pwstatus.code=9
             pwstatus.code.pwnotforward=1 pwstatus.code.pwpsnpwingressrecvfault=1 fec.pw.pwid=7",
        ),
        (release(StatusCode::WrongCBit), "status.data=0x25 status.ebit=0 unknown=0,0,2"),
        (release(StatusCode::ETreeVlanMappingUnsupported), "status.data=0x20000003 status.ebit=1"),
        (release(StatusCode::LeafToLeafPwReleased), "status.data=0x20000004 status.ebit=0"),
        (
            flush(vec![Mac(MAC1), Mac(MAC2)]),
            "msg.type=0x301 type=0x101,0x100,0x404 unknown=0,0,2 fec.pw.pwid=7
             mac=02:00:00:00:00:01,02:00:00:00:00:02",
        ),
        (flush(vec![]), "type=0x101,0x100,0x404 len=2,12,0"),
    ]
}

pub fn samples() -> Vec<Sample> {
    [discovery(), sessions(), transport(), pseudowires()].concat()
}

#[test]
fn tshark_reads_every_kind_of_message_as_it_was_meant() {
    let samples = samples();
    // tshark 4.0 reads ten octets at the start of every FEC TLV, and calls a PDU that ends sooner
    // malformed. A KeepAlive behind each message of the session gives it those.
    let pdu = |(message, _): &Sample| match message {
        Message::Hello(_) => pdus(std::slice::from_ref(message)),
        _ => pdus(&[message.clone(), Message::KeepAlive]),
    };
    let encoded: Vec<_> = samples.iter().map(pdu).collect();
    let (hellos, others) = encoded.split_at(discovery().len());
    let capture = pcap(hellos.iter().map(|pdu| datagram(pdu)).chain(session(others)));
    let Some(frames) = tshark::read(&capture) else { return };
    assert_eq!(frames.len(), samples.len());
    let mut faults = Vec::new();
    for ((message, expected), frame) in samples.iter().zip(&frames) {
        let (kind, fields) = (message.kind(), frame.ldp_messages().remove(0));
        faults
            .extend(frame.complaints().iter().map(|text| format!("{kind}: {text} in {fields:?}")));
        let lacking = tshark::lacking(&fields, expected);
        faults.extend(lacking.iter().map(|pair| format!("{kind}: no {pair} in {fields:?}")));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));

    // tshark has vouched for these bytes, so they now test the decoder.
    for ((message, _), pdu) in samples.iter().zip(&encoded) {
        assert_eq!(&Pdu::decode(pdu).unwrap().messages[0].as_ref().unwrap().message, message);
    }
    assert_eq!(decode(&capture, &[]).clean().message_ids().len(), hellos.len() + 2 * others.len());
}

#[test]
fn thousands_of_mappings_fill_pdus_of_the_agreed_length() {
    let mut writer = writer();
    writer.set_max_pdu_length(1000.into());
    for id in 1..=4000 {
        let fec = Fec::PwId(PwIdFec::new(id, PwType::Ethernet, true));
        writer.push(&Message::LabelMapping(Mapping::new(fec, label(i64::from(id) + 15)))).unwrap();
    }
    let capture = pcap(session(writer.take().chunks(1460)));
    let Some(frames) = tshark::read(&capture) else { return };
    assert_eq!(fields::compare("4,000", &decode(&capture, &[]).clean(), &frames), 4000);
    let all = |field| frames.iter().flat_map(move |frame| frame.values(field));
    let numbers = |field| all(field).map(|value| value.parse().unwrap()).collect::<Vec<u32>>();
    assert_eq!(numbers("ldp.msg.tlv.fec.pw.pwid"), Vec::from_iter(1..=4000));
    assert_eq!(numbers("ldp.msg.tlv.generic.label"), Vec::from_iter(16..=4015));
    // A mapping takes 32 octets, so 30 fit behind the header.
    assert_eq!(numbers("ldp.hdr.pdu_len"), [vec![6 + 30 * 32; 133], vec![6 + 10 * 32]].concat());
}
