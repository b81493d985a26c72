//! P2MP pseudowires, towards a scripted root or leaf.

use softpe_control::model::Model;
use softpe_sim::{LdpPeer, Network, frame, mac};
use softpe_wire::ldp::{
    Agi, Aii, Capability, ETree, Fec, FecType, FlowLabel, Mapping, Message, Notification, Opaque,
    P2mpFec, P2mpPwFec, PmsiTunnel, PwIdFec, PwStatus, PwType, Request, StatusCode, TypedWildcard,
    Unmapping,
};
use softpe_wire::{Label, Mac};

use crate::p2mp_support::*;
use crate::signal::Signal;
use crate::support::{assert_says, fec, has_session, label, notified};

const CAPABLE: &[Capability] = &[Capability::P2mp, Capability::P2mpPw];

/// softpe is pe1, and has both services' pseudowires up to pe2. Returns all that pe2 was sent.
fn start(blue: &str, capabilities: &[Capability]) -> (Network, LdpPeer, Vec<Message>) {
    let mut net = Network::new("pe1-pe2");
    net.start("pe1", &both(Signal::Mldp, 1, 2, blue, ""));
    net.settle();
    let mut peer = LdpPeer::new(&net, "pe2", "pe1");
    peer.establish(&mut net, capabilities);
    let pws = [7, 8].map(|id| {
        let mut pw = PwIdFec::new(id, PwType::Ethernet, true);
        pw.interface.mtu = Some(1500);
        let mut mapping = Mapping::new(Fec::PwId(pw), label(i64::from(id) * 100));
        mapping.parameters.pw_status = Some(PwStatus::FORWARDING);
        Message::LabelMapping(mapping)
    });
    peer.queue(&Message::LabelMapping(Mapping::new(fec("198.51.100.2/32"), Label::IMPLICIT_NULL)));
    let heard = peer.send_all(&mut net, pws);
    (net, peer, heard)
}

fn element(ac_id: u32, root: &str) -> P2mpPwFec {
    let lsp = P2mpFec { root: root.parse().unwrap(), opaque: Opaque::L2vpnMcast(1) };
    let saii = Aii::Global { global_id: 0, prefix: [198, 51, 100, 2].into(), ac_id };
    let (agi, tunnel) = (Agi::Null, PmsiTunnel::Mldp(lsp));
    P2mpPwFec { control_word: false, pw_type: PwType::Ethernet, agi, saii, tunnel }
}

fn own(ac_id: u32) -> P2mpPwFec {
    element(ac_id, "198.51.100.2")
}

fn offer(fec: P2mpPwFec, value: i64, mtu: u16) -> Message {
    let mut mapping = Mapping::new(Fec::P2mpPw(fec), label(value));
    mapping.parameters.interface.mtu = Some(mtu);
    Message::LabelMapping(mapping)
}

fn statuses(messages: &[Message]) -> Vec<PwStatus> {
    let status = |message: &Message| match message {
        Message::Notification(it) if matches!(it.fecs[..], [Fec::P2pPw(_) | Fec::P2mpPw(_)]) => {
            it.pw_status
        }
        _ => None,
    };
    messages.iter().filter_map(status).collect()
}

fn p2mp_mapping(messages: &[Message]) -> Option<(P2mpPwFec, &Mapping)> {
    messages.iter().find_map(|message| match message {
        Message::LabelMapping(it) => match &it.fecs[0] {
            Fec::P2mpPw(fec) => Some((fec.clone(), it)),
            _ => None,
        },
        _ => None,
    })
}

/// The ports that get what pe2 sends on its tree under an inner label.
fn delivered(net: &mut Network, inner: u32, word: &[u8]) -> String {
    let Some(outer) = net.show("pe1", Model::trees).iter().find_map(|tree| tree.in_label) else {
        return String::new();
    };
    let link = [2, 0, 0, 1, 0, 1, 2, 0, 0, 2, 0, 1, 0x88, 0x47];
    let [outer, inner] = [outer.get() << 12 | 0xff, inner << 12 | 0x1ff].map(u32::to_be_bytes);
    let sent = frame(Mac::BROADCAST, mac("far"));
    let trace = net.inject_at("pe1", "pe2", &[&link[..], &outer, &inner, word, &sent].concat());
    assert!(trace.deliveries.iter().all(|copy| copy.frame == sent));
    trace.receivers().join(" ")
}

/// The top label of each copy of a flood.
fn copies(net: &mut Network) -> Vec<u32> {
    net.broadcast("blue1").crossings.iter().map(|copy| copy.labels()[0].get()).collect()
}

#[test]
fn a_leaf_follows_each_pseudowires_c_bit_and_takes_a_greater_mtu() {
    let (mut net, mut root, _) = start("", CAPABLE);
    let with_word = P2mpPwFec { control_word: true, ..own(8) };
    let heard = root.send_all(&mut net, [offer(own(7), 20, 1500), offer(with_word, 21, 9000)]);
    assert_eq!(statuses(&heard).last(), Some(&PwStatus::FORWARDING));
    assert_eq!(delivered(&mut net, 20, &[]), "", "the root may still flood by pseudowire");
    root.idle(&mut net, 1);
    assert_eq!([delivered(&mut net, 20, &[]), delivered(&mut net, 21, &[0; 4])], ["blue1", "red1"]);

    let status = |it| Message::Notification(Notification::pw_status(Fec::P2mpPw(own(7)), it));
    root.send(&mut net, status(PwStatus::AC_RECEIVE_FAULT));
    assert_eq!(delivered(&mut net, 20, &[]), "");
    root.send(&mut net, status(PwStatus::FORWARDING));
    assert_eq!(delivered(&mut net, 20, &[]), "blue1");

    // The release waits for the dataplane.
    let all =
        Fec::TypedWildcard(TypedWildcard::P2mpPw { pw_type: PwType::Wildcard, tunnel_type: None });
    let release = Message::LabelRelease(Unmapping::new(all.clone(), None));
    net.stall_dataplane("pe1", true);
    let heard = root.send(&mut net, Message::LabelWithdraw(Unmapping::new(all, None)));
    assert!(!heard.contains(&release));
    net.stall_dataplane("pe1", false);
    assert!(root.idle(&mut net, 1).contains(&release));
    assert!(net.show("pe1", Model::trees).iter().all(|tree| tree.in_label.is_none()));
}

#[test]
fn a_leaf_refuses_what_does_not_suit_or_is_not_the_roots_to_give() {
    let (mut net, mut root, _) = start("", CAPABLE);
    root.send(&mut net, offer(own(8), 21, 1500));
    let tagged = P2mpPwFec { pw_type: PwType::EthernetTagged, ..own(7) };
    let other = P2mpPwFec { tunnel: PmsiTunnel::Other { code: 6, value: vec![] }, ..own(7) };
    let (refused, unjoined) = (PwStatus::NOT_FORWARDING, PwStatus::PSN_RECEIVE_FAULT);
    for (mapping, status, reason) in [
        (offer(own(7), 20, 1499), refused, "MTU, 1499"),
        (offer(tagged, 20, 1500), refused, "PW type"),
        (offer(element(7, "198.51.100.9"), 20, 1500), refused, "another root's"),
        (offer(element(7, "198.51.100.1"), 20, 1500), refused, "another root's"),
        (offer(own(7), 0, 1500), refused, "reserved"),
        (offer(other, 20, 1500), unjoined, "not built by mLDP"),
    ] {
        assert_eq!(statuses(&root.send(&mut net, mapping)).first(), Some(&status), "{reason}");
        root.idle(&mut net, 1);
        assert_says(reasons(&net, "pe1"), reason);
        assert_eq!([20, 0, 21].map(|it| delivered(&mut net, it, &[])), ["", "", "red1"]);
    }
    // One that no service has is retained without a word, and still disputes its label.
    let heard = root.send(&mut net, offer(own(9), 30, 1500));
    assert_eq!(heard, []);
    assert_eq!(statuses(&root.send(&mut net, offer(own(9), 21, 1500))), [refused]);
    assert_eq!(delivered(&mut net, 21, &[]), "");
    root.send(&mut net, Message::LabelWithdraw(Unmapping::new(Fec::P2mpPw(own(9)), None)));
    root.idle(&mut net, 1);
    assert_eq!(delivered(&mut net, 21, &[]), "red1");
}

#[test]
fn a_root_that_maps_too_many_loses_its_session() {
    let (mut net, mut root, _) = start("", CAPABLE);
    root.send_all(&mut net, (0..=20_000).map(|n| offer(own(100 + n), 100 + i64::from(n), 1500)));
    net.settle();
    assert!(!has_session(&net, "pe1", "pe2"));
    assert_eq!(reasons(&net, "pe1"), None);
}

#[test]
fn an_incapable_peer_is_offered_nothing_and_keeps_its_pseudowire() {
    let (mut net, _, heard) = start(&send(&[("all", &[2])]), &[Capability::P2mp]);
    assert!(p2mp_mapping(&heard).is_none());
    assert_eq!(copies(&mut net), [700]);
    assert_says(reasons(&net, "pe1"), "does not do P2MP pseudowires");
}

#[test]
fn a_root_takes_silence_for_success_and_a_fault_or_release_for_the_pseudowire() {
    let (mut net, mut leaf, heard) = start(&send(&[("all", &[2])]), CAPABLE);
    let (fec, mapping) = p2mp_mapping(&heard).expect("an offer");
    let PmsiTunnel::Mldp(lsp @ P2mpFec { opaque: Opaque::L2vpnMcast(_), .. }) = fec.tunnel.clone()
    else {
        panic!("{fec:?}")
    };
    assert_eq!(mapping.parameters.interface.mtu, Some(1500));
    assert_eq!(copies(&mut net), [700], "the tree has no branch");
    leaf.send(&mut net, Message::LabelMapping(Mapping::new(Fec::P2mp(lsp), label(50))));
    assert_eq!(copies(&mut net), [50]);

    let status =
        |it| Message::Notification(Notification::pw_status(Fec::P2pPw(fec.downstream()), it));
    let heard = leaf.send(&mut net, status(PwStatus::PSN_RECEIVE_FAULT));
    assert_eq!((statuses(&heard), copies(&mut net)), (vec![PwStatus::STANDBY], vec![700]));
    net.stall_dataplane("pe1", true);
    assert_eq!(leaf.send(&mut net, status(PwStatus::FORWARDING)), []);
    net.stall_dataplane("pe1", false);
    let heard = leaf.idle(&mut net, 1);
    assert_eq!((statuses(&heard), copies(&mut net)), (vec![PwStatus::FORWARDING], vec![50]));

    leaf.send(&mut net, Message::LabelRelease(Unmapping::new(Fec::P2mpPw(fec.clone()), None)));
    assert_eq!(copies(&mut net), [700]);
    let request = |fec| Message::LabelRequest(Request::new(Fec::P2mpPw(fec)));
    assert_eq!(notified(&leaf.send(&mut net, request(own(8)))), [(StatusCode::NoRoute, false)]);
    assert!(p2mp_mapping(&leaf.send(&mut net, request(fec))).is_some());
    assert_eq!(copies(&mut net), [50]);
}

/// The mapping of blue's P2MP pseudowire under label 20, changed.
fn offer_with(fec: P2mpPwFec, change: impl FnOnce(&mut Mapping)) -> Message {
    let Message::LabelMapping(mut mapping) = offer(fec, 20, 1500) else { unreachable!() };
    change(&mut mapping);
    Message::LabelMapping(mapping)
}

#[test]
fn a_leaf_refuses_a_flow_label_and_one_vlan_for_roots_and_leaves() {
    let (mut net, mut root, _) = start("", CAPABLE);
    let flow_label = Some(FlowLabel { transmit: true, receive: false });
    let mapping = offer_with(own(7), |it| it.parameters.interface.flow_label = flow_label);
    assert_eq!(statuses(&root.send(&mut net, mapping)), [PwStatus::NOT_FORWARDING]);
    assert_says(reasons(&net, "pe1"), "flow label");

    let (mut net, mut root, _) = start("e-tree = { root-vlan = 100, leaf-vlan = 101 }", CAPABLE);
    let e_tree = |leaf: i64| {
        let [root_vlan, leaf_vlan] = [100, leaf].map(|it| it.try_into().unwrap());
        Some(ETree { leaf_only: false, can_map_vlans: false, root_vlan, leaf_vlan })
    };
    let mut pw = PwIdFec::new(7, PwType::EthernetTagged, true);
    (pw.interface.mtu, pw.interface.e_tree) = (Some(1500), e_tree(101));
    // Its change from a plain PE makes the leaf start over, which ends with these.
    let ordinary = Message::LabelMapping(Mapping::new(Fec::PwId(pw.clone()), label(701)));
    root.send(&mut net, ordinary.clone());
    root.send(&mut net, Message::LabelRelease(Unmapping::new(Fec::PwId(pw), None)));
    root.send(&mut net, ordinary);
    let tagged = P2mpPwFec { pw_type: PwType::EthernetTagged, ..own(7) };
    let mapping = offer_with(tagged, |it| it.parameters.interface.e_tree = e_tree(100));
    assert_eq!(statuses(&root.send(&mut net, mapping)), [PwStatus::NOT_FORWARDING]);
    assert_says(reasons(&net, "pe1"), "one E-Tree VLAN");
}

#[test]
fn a_leaf_reports_that_it_does_not_forward_while_its_ordinary_pseudowire_is_down() {
    let (mut net, mut root, _) = start("", CAPABLE);
    root.send(&mut net, offer(own(7), 20, 1500));
    root.idle(&mut net, 1);
    assert_eq!(delivered(&mut net, 20, &[]), "blue1");
    let mut pw = PwIdFec::new(7, PwType::Ethernet, true);
    let withdraw = Message::LabelWithdraw(Unmapping::new(Fec::PwId(pw.clone()), None));
    assert_eq!(statuses(&root.send(&mut net, withdraw)), [PwStatus::NOT_FORWARDING]);
    assert_eq!(delivered(&mut net, 20, &[]), "");

    pw.interface.mtu = Some(1500);
    let mut heard =
        root.send(&mut net, Message::LabelMapping(Mapping::new(Fec::PwId(pw), label(700))));
    heard.extend(root.idle(&mut net, 1));
    assert_eq!(statuses(&heard).last(), Some(&PwStatus::FORWARDING));
    assert_eq!(delivered(&mut net, 20, &[]), "blue1");
}

#[test]
fn an_empty_agi_of_any_type_is_null_and_a_group_withdraw_takes_only_its_group() {
    let (mut net, mut root, _) = start("", CAPABLE);
    let typed = P2mpPwFec { agi: Agi::Other { code: 1, value: Vec::new() }, ..own(7) };
    let grouped = offer_with(typed, |it| it.parameters.pw_group_id = Some(5));
    root.send_all(&mut net, [grouped, offer(own(8), 21, 1500)]);
    root.idle(&mut net, 1);
    assert_eq!([20, 21].map(|it| delivered(&mut net, it, &[])), ["blue1", "red1"]);

    let (element, pw_type) = (FecType::P2mpPw, PwType::Ethernet);
    let mut group = Unmapping::new(Fec::PwGroup { element, control_word: false, pw_type }, None);
    group.parameters.pw_group_id = Some(5);
    let heard = root.send(&mut net, Message::LabelWithdraw(group.clone()));
    assert_eq!(heard, [Message::LabelRelease(group)]);
    assert_eq!([20, 21].map(|it| delivered(&mut net, it, &[])), ["", "red1"]);
}

#[test]
fn a_root_answers_every_label_request_with_its_id_or_with_no_route() {
    let (mut net, mut leaf, heard) = start(&send(&[("all", &[2])]), CAPABLE);
    let fec = Fec::P2mpPw(p2mp_mapping(&heard).expect("an offer").0);
    let request = Message::LabelRequest(Request::new(fec.clone()));
    let release = Message::LabelRelease(Unmapping::new(fec, None));
    for before in [None, Some(release.clone())] {
        leaf.send_all(&mut net, before);
        let id = leaf.queue(&request);
        let heard = leaf.send_all(&mut net, []);
        assert_eq!(p2mp_mapping(&heard).expect("an answer").1.parameters.request_id, Some(id));
    }
    let without = both(Signal::Mldp, 1, 2, "", "");
    // The offer ends while the answer waits for the dataplane.
    leaf.send(&mut net, release);
    net.stall_dataplane("pe1", true);
    assert_eq!(leaf.send(&mut net, request.clone()), []);
    net.reload("pe1", &without);
    net.stall_dataplane("pe1", false);
    assert_eq!(notified(&leaf.idle(&mut net, 1)), [(StatusCode::NoRoute, false)]);
    // It has been withdrawn, and not yet released.
    for text in [&both(Signal::Mldp, 1, 2, &send(&[("all", &[2])]), ""), &without] {
        net.reload("pe1", text);
        leaf.idle(&mut net, 1);
    }
    assert_eq!(notified(&leaf.send(&mut net, request)), [(StatusCode::NoRoute, false)]);
}
