//! Formats that tshark does not dissect, against octets written out from the RFCs' figures.

use super::*;
use crate::{Label, Mac};

const AGI: &str = "01 08 000afde800000001";
const SAII: &str = "02 0c 0000fde8 c6336401 00000007";
const MLDP: &str = "02 11 06 0001 04 c6336401 0007 0d 0004 00000009";
const PARAMETERS: &str = "096b <01 04 05dc 1b 0c 20 cb007101 20 e8010101 1b 08 00 20 ef010101>
                          096c <00000003>";

fn p2mp_pw(tunnel: PmsiTunnel) -> P2mpPwFec {
    P2mpPwFec {
        control_word: true,
        pw_type: PwType::Ethernet,
        agi: Agi::VplsId { value: [0, 0x0a, 0xfd, 0xe8, 0, 0, 0, 1] },
        saii: Aii::Global { global_id: 65000, prefix: PE1.into(), ac_id: 7 },
        tunnel,
    }
}

fn over_mldp() -> P2mpPwFec {
    p2mp_pw(PmsiTunnel::Mldp(P2mpFec { root: PE1.into(), opaque: Opaque::L2vpnMcast(9) }))
}

fn root_mapping() -> Message {
    let selective_trees = vec![
        SelectiveTree { source: Some([203, 0, 113, 1].into()), group: Some([232, 1, 1, 1].into()) },
        SelectiveTree { source: None, group: Some([239, 1, 1, 1].into()) },
    ];
    let interface = InterfaceParameters { mtu: Some(1500), selective_trees, ..Default::default() };
    Message::LabelMapping(Mapping {
        parameters: Parameters { interface, pw_group_id: Some(3), ..Default::default() },
        ..Mapping::new(Fec::P2mpPw(over_mldp()), Label::FIRST_UNRESERVED)
    })
}

fn withdraw(fec: Fec, element: &str) -> (Message, String) {
    (Message::LabelWithdraw(Unmapping::new(fec, None)), format!("0402 <00000001 0100 <{element}>>"))
}

pub fn figures() -> Vec<(Message, String)> {
    let (control_word, pw_type) = (false, PwType::Ethernet);
    let typed = |wildcard, element| withdraw(Fec::TypedWildcard(wildcard), element);
    let rsvp = PmsiTunnel::RsvpTe { p2mp_id: 1, tunnel_id: 2, extended_tunnel_id: PE1.into() };
    let cannot_join =
        Notification::pw_status(Fec::P2pPw(over_mldp().downstream()), PwStatus::PSN_RECEIVE_FAULT);
    let (root_vlan, leaf_vlan) = (100.try_into().unwrap(), 101.try_into().unwrap());
    let e_tree = Some(ETree { leaf_only: false, can_map_vlans: true, root_vlan, leaf_vlan });
    let flow_label = Some(FlowLabel { transmit: false, receive: true });
    let interface = InterfaceParameters { e_tree, flow_label, ..Default::default() };
    let opaque = Opaque::Other(octets("ff 0001 <ab>"));
    let change = CapabilityChange { capability: Capability::P2mpPw, advertised: true };
    vec![
        // RFC 8338 figures 2 and 3, 4, 5 and 6.
        (
            root_mapping(),
            format!(
                "0400 <00000001 0100 <82 8005 2b {AGI} {SAII} {MLDP}> 0200 <00000010> {PARAMETERS}>"
            ),
        ),
        withdraw(
            Fec::P2mpPw(p2mp_pw(rsvp)),
            &format!("82 8005 26 {AGI} {SAII} 01 0c 00000001 0000 0002 c6336401"),
        ),
        (
            Message::Notification(cannot_join),
            format!(
                "0001 <00000001 0300 <00000028 00000000 0000> 896a <00000008>
                 0100 <84 8005 18 {AGI} {SAII}>>"
            ),
        ),
        typed(TypedWildcard::P2mpPw { pw_type, tunnel_type: Some(2) }, "05 82 03 0005 02"),
        typed(TypedWildcard::P2mpPw { pw_type, tunnel_type: None }, "05 82 03 0005 ff"),
        typed(TypedWildcard::P2pPw { pw_type }, "05 84 03 0005 ff"),
        (Message::Capability { changes: vec![change] }, "0202 <00000001 8703 <8000>>".into()),
        // The other typed wildcards.
        typed(TypedWildcard::Prefix { family: Family::Ipv4 }, "05 02 02 0001"),
        typed(TypedWildcard::P2mp { family: Family::Ipv6 }, "05 06 02 0002"),
        typed(TypedWildcard::PwId { pw_type: PwType::Wildcard }, "05 80 02 7fff"),
        typed(TypedWildcard::GeneralizedPwId { pw_type }, "05 81 02 0005"),
        // RFC 8077 section 6.5.
        withdraw(Fec::PwIdGroup { control_word, pw_type, group_id: 3 }, "80 0005 00 00000003"),
        withdraw(
            Fec::PwGroup { element: FecType::GeneralizedPwId, control_word, pw_type },
            "81 0005 00",
        ),
        withdraw(Fec::PwGroup { element: FecType::P2mpPw, control_word, pw_type }, "82 0005 00"),
        // RFC 6391 figure 3 and RFC 7796 figure 8.
        withdraw(
            Fec::PwId(PwIdFec { interface, ..PwIdFec::new(7, PwType::EthernetTagged, true) }),
            "80 8004 10 00000000 00000007 17 04 4000 1a 08 0001 0064 0065",
        ),
        // RFC 6388 sections 2.2 and 2.3: an IPv6 root and an extended type.
        withdraw(
            Fec::P2mp(P2mpFec { root: "2001:db8::1".parse().unwrap(), opaque }),
            "06 0002 10 20010db8000000000000000000000001 <ff 0001 <ab>>",
        ),
    ]
}

#[test]
fn messages_and_figures_agree_both_ways() {
    for (message, figure) in figures() {
        assert_eq!(hex::encode(encode(&message)), hex::encode(pdu(&figure)), "{message:?}");
        assert_eq!(decode(&figure).unwrap().message, message);
    }
}

#[test]
fn parameters_inside_a_p2mp_pw_element_count_as_those_beside_it() {
    let element = format!("82 8005 4f {AGI} {SAII} {MLDP} {PARAMETERS}");
    let received = decode(&format!("0400 <00000001 0100 <{element}> 0200 <00000010>>"));
    assert_eq!(received.unwrap().message, root_mapping());
}

#[test]
fn a_mac_withdraw_needs_no_address_list_and_unknown_interface_parameters_are_passed_over() {
    let fec = "0100 <80 0005 07 00000000 00000007 fd 03 00>";
    let received = decode(&format!("0301 <00000001 {fec} 8404 <020000000001>>")).unwrap();
    let fecs = vec![Fec::PwId(PwIdFec::new(7, PwType::Ethernet, false))];
    let macs = vec![Mac([2, 0, 0, 0, 0, 1])];
    assert_eq!(received.message, Message::MacWithdraw(MacWithdraw { fecs, macs }));
}
