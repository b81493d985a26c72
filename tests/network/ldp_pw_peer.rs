//! Pseudowires to a peer that says only what the test tells it to.

use softpe_control::model::Model;
use softpe_control::model::view::State;
use softpe_sim::{LdpPeer, Network, frame, mac};
use softpe_wire::ldp::*;
use softpe_wire::{Label, Mac, VlanId};

use crate::pw_support::{learned, pe, pw};
use crate::support::*;

/// The service `blue` on port `a`, with a pseudowire to `x`, whose LSP is up. Also returns the
/// first mapping for that pseudowire.
fn start(service: &str, keys: &str) -> (Network, LdpPeer, Mapping) {
    start_with(&pe("{ interface = 'a' }", service, &format!("{{ peer = '@x', {keys} }}")))
}

fn start_with(text: &str) -> (Network, LdpPeer, Mapping) {
    let mut net = Network::new("dut-x");
    net.start("dut", text);
    net.settle();
    let mut x = LdpPeer::new(&net, "x", "dut");
    let first = mappings(&x.establish(&mut net, &[])).remove(0);
    x.send(&mut net, mapping("198.51.100.2/32", 3));
    (net, x, first)
}

fn element(pw_id: u32) -> PwIdFec {
    PwIdFec::new(pw_id, PwType::Ethernet, true)
}

fn offer(pw_id: u32, value: i64, change: impl FnOnce(&mut PwIdFec, &mut Parameters)) -> Message {
    let mut fec = element(pw_id);
    fec.interface.mtu = Some(1500);
    let mut parameters = Parameters { pw_status: Some(PwStatus::FORWARDING), ..Default::default() };
    change(&mut fec, &mut parameters);
    Message::LabelMapping(Mapping { parameters, ..Mapping::new(Fec::PwId(fec), label(value)) })
}

fn usual(pw_id: u32, value: i64) -> Message {
    offer(pw_id, value, |_, _| {})
}

fn release(of: &Mapping) -> Message {
    Message::LabelRelease(Unmapping::new(of.fecs[0].clone(), Some(of.label)))
}

fn mappings(messages: &[Message]) -> Vec<Mapping> {
    let of_pseudowire = |message: &Message| match message {
        Message::LabelMapping(it) if it.fecs[0].kind() != FecType::Prefix => Some(it.clone()),
        _ => None,
    };
    messages.iter().filter_map(of_pseudowire).collect()
}

/// The messages about pseudowires, in a few words each.
fn gist(messages: &[Message]) -> Vec<String> {
    let words = |message: &Message| {
        let (fecs, detail) = match message {
            Message::LabelMapping(it) => {
                (&it.fecs, it.parameters.pw_status.map(|it| it.to_string()))
            }
            Message::LabelRequest(it) => (&it.fecs, None),
            Message::LabelWithdraw(it) | Message::LabelRelease(it) => {
                (&it.fecs, it.parameters.status.map(|it| it.code.to_string()))
            }
            Message::Notification(it) => (&it.fecs, it.pw_status.map(|it| it.to_string())),
            _ => return None,
        };
        let detail = detail.map(|it| format!(": {it}")).unwrap_or_default();
        (fecs.first()?.kind() != FecType::Prefix).then(|| format!("{}{detail}", message.kind()))
    };
    messages.iter().filter_map(words).collect()
}

fn has_control_word(mapping: &Mapping) -> bool {
    matches!(&mapping.fecs[..], [Fec::PwId(fec)] if fec.control_word)
}

/// The label with which a broadcast leaves.
fn sent_with(net: &mut Network) -> Option<u32> {
    Some(net.broadcast("a").crossings.first()?.labels()[0].get())
}

/// Sends a station's broadcast from `x`, with a control word. Returns how many ports got it.
fn arrive(net: &mut Network, label: Label, station: &str) -> usize {
    let header = [2, 0, 0, 1, 0, 1, 2, 0, 0, 2, 0, 1, 0x88, 0x47];
    let entry = (label.get() << 12 | 0x1ff).to_be_bytes();
    let bytes = [&header[..], &entry, &[0; 4], &frame(Mac::BROADCAST, mac(station))].concat();
    net.inject_at("dut", "x", &bytes).deliveries.len()
}

#[test]
fn a_peer_without_the_control_word_gets_wrong_c_bit_and_a_new_label() {
    let (mut net, mut x, first) = start("", "pw-id = 7");
    let answers = x.send(&mut net, offer(7, 70, |fec, _| fec.control_word = false));
    let expected = [
        "Label Withdraw: Wrong C-Bit",
        "Label Mapping: not forwarding",
        "Notification: forwarding",
    ];
    assert_eq!(gist(&answers), expected);
    let second = &mappings(&answers)[0];
    assert!(has_control_word(&first) && !has_control_word(second) && first.label != second.label);
    assert!(gist(&x.send(&mut net, release(&first))).is_empty());
    assert_eq!((sent_with(&mut net), arrive(&mut net, first.label, "s")), (Some(70), 0));
}

#[test]
fn a_peers_control_word_is_ignored_until_it_gives_way() {
    let (mut net, mut x, _) = start("", "pw-id = 7, control-word = false");
    assert!(gist(&x.send(&mut net, usual(7, 70))).is_empty());
    assert_says(pw(&mut net, "dut").reason, "control word is off here and on at the peer");
    let withdraw = Unmapping::new(Fec::PwId(element(7)), Some(label(70)));
    let withdraw = Message::LabelWithdraw(withdraw.with_status(StatusCode::WrongCBit));
    assert!(mappings(&x.send(&mut net, withdraw)).is_empty());
    x.send(&mut net, offer(7, 71, |fec, _| fec.control_word = false));
    assert_eq!(sent_with(&mut net), Some(71));
}

#[test]
fn a_new_preference_is_negotiated_in_the_order_of_section_7_3() {
    let (mut net, mut x, first) = start("", "pw-id = 7, control-word = false");
    x.send(&mut net, offer(7, 70, |fec, _| fec.control_word = false));
    net.reload("dut", &pe("{ interface = 'a' }", "", "{ peer = '@x', pw-id = 7 }"));
    assert_eq!(gist(&x.idle(&mut net, 10)), ["Label Withdraw", "Label Release"]);
    // This one may have been sent before the peer knew.
    assert_eq!(gist(&x.send(&mut net, usual(7, 71))), ["Label Release"]);
    assert_eq!(gist(&x.send(&mut net, release(&first))), ["Label Request"]);
    assert_eq!(sent_with(&mut net), None);
    let second = mappings(&x.send(&mut net, usual(7, 72))).remove(0);
    assert!(has_control_word(&second));
    assert_eq!((sent_with(&mut net), arrive(&mut net, second.label, "s")), (Some(72), 1));
}

#[test]
fn a_peer_without_pw_status_hears_of_faults_by_withdrawal() {
    let (mut net, mut x, first) = start("", "pw-id = 7");
    assert!(gist(&x.send(&mut net, offer(7, 70, |_, beside| beside.pw_status = None))).is_empty());
    assert_eq!(sent_with(&mut net), Some(70));
    let lose_lsp = Message::LabelWithdraw(Unmapping::new(fec("198.51.100.2/32"), None));
    assert_eq!(gist(&x.send(&mut net, lose_lsp)), ["Label Withdraw"]);
    assert!(gist(&x.send(&mut net, release(&first))).is_empty());
    net.stall_dataplane("dut", true);
    assert!(gist(&x.send(&mut net, mapping("198.51.100.2/32", 3))).is_empty());
    net.stall_dataplane("dut", false);
    let second = mappings(&x.idle(&mut net, 1)).remove(0);
    assert_eq!((sent_with(&mut net), arrive(&mut net, second.label, "s")), (Some(70), 1));
}

#[test]
fn group_and_wildcard_messages_reach_what_they_name() {
    let service =
        |id| format!("[[vpls]]\nname = 's{id}'\npw = [{{ peer = '@x', pw-id = {id} }}]\n");
    let (mut net, mut x, _) =
        start_with(&format!("[ldp]\n{}", String::from_iter((1..=3).map(service))));
    let group =
        |group_id| Fec::PwIdGroup { control_word: true, pw_type: PwType::Ethernet, group_id };
    let withdraw =
        |fec, value: Option<i64>| Message::LabelWithdraw(Unmapping::new(fec, value.map(label)));
    let typed = |pw_type| Fec::TypedWildcard(TypedWildcard::PwId { pw_type });
    let status =
        |fec| Message::Notification(Notification::pw_status(fec, PwStatus::AC_RECEIVE_FAULT));
    for (message, up) in [
        (withdraw(group(0), None), "13"),
        (withdraw(group(9), None), "123"),
        (status(group(1)), "2"),
        (status(Fec::PwId(element(3))), "12"),
        (withdraw(Fec::PwId(element(1)), Some(99)), "123"),
        (withdraw(Fec::PwId(element(1)), None), "23"),
        (withdraw(Fec::Wildcard, Some(72)), "13"),
        (withdraw(typed(PwType::EthernetTagged), None), "123"),
        (withdraw(typed(PwType::Wildcard), None), ""),
    ] {
        x.send_all(
            &mut net,
            (1..=3).map(|id| offer(id, 70 + i64::from(id), |fec, _| fec.group_id = id % 2)),
        );
        x.send(&mut net, message.clone());
        let all = net.show("dut", Model::pseudowires);
        let seen = all.iter().filter(|pw| pw.state == State::Up).map(|pw| &pw.vpls[1..]);
        assert_eq!(String::from_iter(seen), up, "{message:?}");
    }
}

#[test]
fn fec_129_names_both_ends_and_a_foreign_target_is_released() {
    let (mut net, mut x, first) = start("", "vpls-id = '65000:7'");
    let aii = |last| Aii::Address { address: [198, 51, 100, last].into() };
    let between = |from, to| {
        let agi = Agi::VplsId { value: [0, 0x0a, 0xfd, 0xe8, 0, 0, 0, 7] };
        let (pw_type, saii, taii) = (PwType::Ethernet, aii(from), aii(to));
        Fec::GeneralizedPwId(GeneralizedFec { control_word: true, pw_type, agi, saii, taii })
    };
    assert_eq!((&first.fecs, first.parameters.interface.mtu), (&vec![between(1, 2)], Some(1500)));
    let map = |fec| {
        let parameters = Parameters {
            pw_group_id: Some(5),
            pw_status: Some(PwStatus::FORWARDING),
            ..first.parameters.clone()
        };
        Message::LabelMapping(Mapping { parameters, ..Mapping::new(fec, label(70)) })
    };
    let refusal = gist(&x.send(&mut net, map(between(2, 9))));
    assert_eq!(refusal, ["Label Release: Unassigned/Unrecognized TAI"]);
    x.send(&mut net, map(between(2, 1)));
    for (group, expected) in [(4, Some(70)), (5, None)] {
        let (element, pw_type) = (FecType::GeneralizedPwId, PwType::Ethernet);
        let mut withdraw =
            Unmapping::new(Fec::PwGroup { element, control_word: true, pw_type }, None);
        withdraw.parameters.pw_group_id = Some(group);
        x.send(&mut net, Message::LabelWithdraw(withdraw));
        assert_eq!(sent_with(&mut net), expected);
    }
}

#[test]
fn unusable_mappings_get_their_release_codes() {
    let vlan = |id: i64| VlanId::try_from(id).unwrap();
    let e_tree = |leaf_only, root| {
        offer(7, 70, |fec, _| {
            fec.pw_type = PwType::EthernetTagged;
            let (root_vlan, leaf_vlan) = (vlan(root), vlan(101));
            fec.interface.e_tree =
                Some(ETree { leaf_only, can_map_vlans: false, root_vlan, leaf_vlan });
        })
    };
    let service = "e-tree = { root-vlan = 100, leaf-vlan = 101, vlan-mapping = false }";
    let text = pe("{ interface = 'a', role = 'leaf' }", service, "{ peer = '@x', pw-id = 7 }");
    for (message, released, reason) in [
        (e_tree(false, 200), Some("E-Tree VLAN Mapping Not Supported"), "neither end maps"),
        (e_tree(true, 100), Some("Leaf-to-Leaf PW Released"), "only leaves"),
        (e_tree(false, 101), None, "VLAN 101 for both"),
        (usual(7, 3), Some("Generic Misconfiguration Error"), "reserved"),
        (offer(7, 70, |fec, _| fec.interface.mtu = None), None, "the peer gives none"),
    ] {
        let (mut net, mut x, _) = start_with(&text);
        let answers = gist(&x.send(&mut net, message));
        assert_eq!(answers.iter().find_map(|it| it.strip_prefix("Label Release: ")), released);
        assert_says(pw(&mut net, "dut").reason, reason);
        assert!(sent_with(&mut net).is_none() && !x.is_closed());
    }
}

#[test]
fn a_requested_vlan_is_sent() {
    let (mut net, mut x, _) = start("", "pw-id = 7, tagged = true, vlan = 5");
    let message = offer(7, 70, |fec, _| {
        (fec.pw_type, fec.interface.requested_vlan) = (PwType::EthernetTagged, Some(9));
    });
    x.send(&mut net, message);
    assert_eq!(net.broadcast("a").crossings[0].frame[22 + 12..][..4], [0x81, 0, 0, 9]);
}

#[test]
fn mappings_are_retained_up_to_a_limit_and_asked_for_beyond_it() {
    let (mut net, mut x, _) = start("", "pw-id = 7");
    let mut answers = x.send_all(&mut net, (100..100 + 16_385).map(|id| usual(id, id.into())));
    answers.extend(x.idle(&mut net, 1));
    assert_eq!(gist(&answers), ["Label Release: No Label Resources"]);
    x.send(&mut net, usual(7, 70));
    assert_eq!(sent_with(&mut net), Some(70));
    for (id, asks, expected) in [(100, false, Some(100)), (16_484, true, None)] {
        net.reload(
            "dut",
            &pe("{ interface = 'a' }", "", &format!("{{ peer = '@x', pw-id = {id} }}")),
        );
        assert_eq!(gist(&x.idle(&mut net, 1)).contains(&"Label Request".into()), asks);
        assert_eq!(sent_with(&mut net), expected);
    }
}

#[test]
fn a_peer_that_keeps_releasing_and_asking_cannot_drain_the_labels() {
    let (mut net, mut x, mut last) = start("", "pw-id = 7");
    let request = Message::LabelRequest(Request::new(Fec::PwId(element(7))));
    let mut given = 1;
    while let Some(next) = mappings(&x.send_all(&mut net, [release(&last), request.clone()])).pop()
    {
        assert!(next.label != last.label && next.parameters.request_id.is_some() && given < 20);
        (last, given) = (next, given + 1);
    }
    assert_eq!((given, mappings(&x.idle(&mut net, 3)).len()), (16, 1));
}

#[test]
fn a_mac_withdraw_reaches_only_the_senders_addresses_in_its_own_service() {
    let red =
        "[[vpls]]\nname = 'red'\nac = [{ interface = 'r' }]\npw = [{ peer = '@x', pw-id = 8 }]";
    let (mut net, mut x, first) =
        start_with(&(pe("{ interface = 'a' }", "", "{ peer = '@x', pw-id = 7 }") + red));
    x.send(&mut net, usual(7, 70));
    _ = (net.broadcast("a"), net.broadcast("r"));
    assert_eq!(["s", "t"].map(|station| arrive(&mut net, first.label, station)), [1, 1]);
    // Red's pseudowire is not up, and no service has the id 9.
    for (id, stations, left) in [(8, "", "arst"), (9, "", "arst"), (7, "ars", "art"), (7, "", "rt")]
    {
        let macs = stations.chars().map(|it| mac(&it.to_string())).collect();
        x.send(
            &mut net,
            Message::MacWithdraw(MacWithdraw { fecs: vec![Fec::PwId(element(id))], macs }),
        );
        let known = "arst".chars().filter(|it| learned(&mut net, "dut", &it.to_string()).is_some());
        assert_eq!(String::from_iter(known), left);
    }
}

#[test]
fn a_shortage_of_labels_is_told_and_heeded() {
    // The LSP to x takes the other label.
    let text = |mtu| {
        let service = pe("{ interface = 'a' }", mtu, "{ peer = '@x', pw-id = 7 }");
        format!("label-range = [5000, 5001]\n{service}")
    };
    let (mut net, mut x, first) = start_with(&text(""));
    x.send(&mut net, Message::Notification(Notification::new(StatusCode::NoLabelResources)));
    net.reload("dut", &text("mtu = 1400"));
    assert_eq!(gist(&x.send(&mut net, release(&first))), ["Label Withdraw"]);
    let relief = Notification::new(StatusCode::LabelResourcesAvailable);
    assert_eq!(gist(&x.send(&mut net, Message::Notification(relief))), ["Label Request"]);

    let request = Message::LabelRequest(Request::new(Fec::PwId(element(7))));
    assert_eq!(notified(&x.send(&mut net, request)), [(StatusCode::NoLabelResources, false)]);
    let later = x.idle(&mut net, 61);
    assert_eq!(notified(&later), [(StatusCode::LabelResourcesAvailable, false)]);
    assert_eq!(mappings(&later).len(), 1);
}
