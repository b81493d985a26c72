//! What random trials seldom reach: rates, long runs of one kind, and sizes.

use std::collections::BTreeSet;
use std::time::Duration;

use softpe_channel::DropReason::*;
use softpe_channel::Event;

use crate::frames::*;
use crate::rig::{Drops, MAX_MACS, Outcome, Rig};

/// One service with `keys`, and pseudowires to `peers` PEs. The labels of each are 100 and up.
fn service(keys: &str, peers: u32, mtu: u32) -> Rig {
    let peer = |n| match n {
        ..250 => format!("'203.0.113.{}'", n + 1),
        250..500 => format!("'198.51.100.{}'", n - 248),
        _ => format!("'192.0.2.{}'", n - 497),
    };
    let lsps: String = (0..peers)
        .map(|n| format!("{{ to = {}, interface = 'core0', next-hop = '192.0.2.2' }},\n", peer(n)))
        .collect();
    let pws: String = (0..peers)
        .map(|n| format!("{{ peer = {}, in-label = {1}, out-label = {1} }},\n", peer(n), 100 + n))
        .collect();
    let text = format!(
        "core = [{{ interface = 'core0' }}]
        lsp = [{lsps}]
        [[vpls]]
        name = 'blue'
        pw = [{pws}]
        {keys}"
    );
    Rig::running(&text, mtu)
}

const ONE_AC: &str = "ac = [{ interface = 'ce0' }]";
const MULTICAST: Address = [3, 0, 0, 0, 0, 1];

#[test]
fn storm_control_holds_each_kind_of_flood_to_its_own_rate() {
    let keys = "[[vpls.ac]]
        interface = 'ce0'
        storm-control = { broadcast = 100, multicast = 200, unknown-unicast = 50 }";
    let mut rig = service(keys, 1, 1600);
    let kinds = [
        (BROADCAST, 100, StormBroadcast),
        (MULTICAST, 200, StormMulticast),
        (host(9), 50, StormUnknownUnicast),
    ];
    let mut passed = [0; 3];
    for tick in 0..=200 {
        for ((to, rate, reason), passed) in kinds.into_iter().zip(&mut passed) {
            let outcome = rig.receive("ce0", &vec![plain(to, host(0), 60); 30]);
            *passed += outcome.sent.len();
            assert_eq!(outcome.drops, [(reason, 30 - outcome.sent.len() as u64)].into());
            // One frame, a burst of 100 ms, and the rate since.
            assert_eq!(*passed, 1 + rate / 10 + rate * tick / 100, "{reason:?} at tick {tick}");
        }
        rig.dataplane.advance(Duration::from_millis(10));
    }
    rig.dataplane.advance(Duration::from_secs(60));
    let outcome = rig.receive("ce0", &vec![plain(BROADCAST, host(0), 60); 100]);
    assert_eq!(outcome.sent.len(), 11, "silence saves up no more than one burst");
}

#[test]
fn a_storm_costs_nobody_else_a_frame() {
    let keys = "ac = [
        { interface = 'ce0', storm-control = { broadcast = 1, unknown-unicast = 1 } },
        { interface = 'ce1', storm-control = { broadcast = 1 } }]";
    let mut rig = service(keys, 0, 1600);
    let outcome = rig.receive("ce0", &vec![plain(BROADCAST, host(0), 60); 50]);
    assert_eq!((outcome.sent.len(), outcome.drops), (1, [(StormBroadcast, 49)].into()));
    let other = plain(BROADCAST, host(1), 60);
    assert_eq!(rig.receive("ce1", &[&other]), Outcome::sent("ce0", &other));
    for to in [host(1), MULTICAST] {
        assert_eq!(rig.receive("ce0", &vec![plain(to, host(0), 60); 50]).sent.len(), 50);
    }
}

#[test]
fn a_flapping_address_is_held_reported_once_and_then_free_to_move() {
    let keys = "ac = [{ interface = 'ce0' }, { interface = 'ce1' }, { interface = 'ce2' }]";
    let mut rig = service(keys, 0, 1600);
    let (from_it, to_it) = (plain(BROADCAST, host(0), 60), plain(host(0), host(2), 60));
    for moves in 0..40 {
        let port = ["ce0", "ce1"][moves % 2];
        assert_eq!(rig.receive(port, &[&from_it]).sent.len(), 2, "damping drops nothing");
        let held = if moves <= 10 { port } else { "ce0" };
        assert_eq!(rig.receive("ce2", &[&to_it]), Outcome::sent(held, &to_it), "move {moves}");
    }
    let [Event::MacFlap { mac, held, other, .. }] = rig.dataplane.events()[..] else {
        panic!("not one report of a flap");
    };
    let names = [held, other].map(|member| rig.model.member_name(member).unwrap());
    assert_eq!((mac.0, names), (host(0), ["ac ce0".into(), "ac ce1".into()]));
    let counted = rig.dataplane.counters().learning[&rig.model.vsi_id("blue").unwrap()];
    assert_eq!((counted.moved, counted.damped), (10, 15));

    rig.dataplane.advance(Duration::from_secs(4));
    rig.receive("ce1", &[&from_it]);
    assert_eq!(rig.receive("ce2", &[&to_it]), Outcome::sent("ce1", &to_it));
}

#[test]
fn control_frames_follow_the_policy_in_both_directions() {
    for (policy, carried) in [
        ("tunnel", [0].into_iter().chain(2..16).collect()),
        ("stp-only", vec![0]),
        ("drop", vec![]),
    ] {
        let mut rig = service(&format!("{ONE_AC}\nl2-control = '{policy}'"), 1, 1600);
        for last in 0..=0x21 {
            let frame = plain(l2_control(last), host(0), 60);
            let payload = with_control_word(&frame);
            let due = match last >= 16 || carried.contains(&last) {
                true => [
                    Outcome::sent("core0", &leaving(&[100], &payload)),
                    Outcome::sent("ce0", &frame),
                ],
                false => [L2Control; 2].map(Outcome::dropped),
            };
            let out = rig.receive("ce0", &[&frame]);
            let back = rig.receive("core0", &[arriving(&[100], &payload)]);
            assert_eq!([out, back], due, "{policy}, {last:#x}");
        }
    }
}

/// The copies outnumber the buffers, for short frames and for jumbo ones.
#[test]
fn a_wide_flood_gives_every_peer_every_frame_in_order() {
    const PEERS: u32 = 700;
    let mut rig = service(&format!("{ONE_AC}\nmtu = 9000"), PEERS, 9100);
    for (count, len) in [(40, 60), (8, 9014)] {
        let frames: Vec<_> = (0..count).map(|n| plain(BROADCAST, host(n), len)).collect();
        let outcome = rig.receive("ce0", &frames);
        assert_eq!(outcome.drops, Drops::new());
        assert_eq!(outcome.sent.len(), frames.len() * PEERS as usize);
        for (frame, copies) in frames.iter().zip(outcome.sent.chunks(PEERS as usize)) {
            let payload = with_control_word(frame);
            let due: BTreeSet<_> = (0..PEERS).map(|n| leaving(&[100 + n], &payload)).collect();
            assert!(due == copies.iter().map(|(_, copy)| copy.clone()).collect(), "{len} bytes");
        }
    }
}

#[test]
fn frames_of_every_size_pass_whole_up_to_the_mtu() {
    let keys = "mtu = 9216\nac = [{ interface = 'ce0' }, { interface = 'ce1', vlan = 7 }]";
    let mut rig = service(keys, 1, 9300);
    let longest = plain(BROADCAST, host(0), 9216 + 14);
    for len in (14..2100).chain((2100..9200).step_by(61)).chain(9200..=longest.len()) {
        let frame = &longest[..len];
        let (payload, on_vlan) = (with_control_word(frame), tagged(frame, DOT1Q, 7));
        let copies = [("ce0", frame), ("ce1", &on_vlan), ("core0", &leaving(&[100], &payload))];
        for (port, sent) in [("ce1", &on_vlan), ("core0", &arriving(&[100], &payload))] {
            let mut outcome = rig.receive(port, &[sent]);
            outcome.sent.sort();
            let due = copies.iter().filter(|(to, _)| *to != port);
            let sent = due.map(|(to, copy)| (to.to_string(), copy.to_vec())).collect();
            assert!(outcome == Outcome { sent, drops: Drops::new() }, "{len} bytes from {port}");
        }
    }
    let over = plain(BROADCAST, host(0), longest.len() + 1);
    assert_eq!(rig.receive("ce0", &[&over]), Outcome::dropped(ServiceMtu));
    let two_tags = tagged(&tagged(&longest, DOT1Q, 1), DOT1AD, 2);
    assert_eq!(rig.receive("ce0", &[&two_tags]).sent.len(), 2);
    assert_eq!(rig.receive("ce0", &[tagged(&two_tags, DOT1Q, 3)]), Outcome::dropped(ServiceMtu));
}

#[test]
fn a_stack_may_have_eight_labels_to_look_up() {
    let mut rig = service(ONE_AC, 1, 1600);
    let frame = plain(BROADCAST, host(0), 60);
    for nulls in [7, 8, 300] {
        let labels = [vec![0; nulls], vec![100]].concat();
        let outcome = rig.receive("core0", &[arriving(&labels, &with_control_word(&frame))]);
        let due =
            if nulls < 8 { Outcome::sent("ce0", &frame) } else { Outcome::dropped(BadLabelStack) };
        assert_eq!(outcome, due, "under {nulls} explicit nulls");
    }
}

/// A full table has buckets that overflow, and ageing then opens gaps among them.
#[test]
fn a_full_table_finds_exactly_what_it_holds() {
    let keys = "mac-age = 20\nac = [{ interface = 'ce0' }, { interface = 'ce1' }]";
    let mut rig = service(keys, 1, 1600);
    let address = |n: usize| [2, 0, 0, 4, (n >> 8) as u8, n as u8];
    let speak = |rig: &mut Rig, hosts: &[usize]| {
        for batch in hosts.chunks(256) {
            let frames: Vec<_> = batch.iter().map(|n| plain(BROADCAST, address(*n), 60)).collect();
            assert_eq!(rig.receive("ce0", &frames).sent.len(), 2 * batch.len());
        }
    };
    let known = |rig: &mut Rig, hosts: &[usize]| {
        let mut known = Vec::new();
        for batch in hosts.chunks(256) {
            let frames: Vec<_> = batch.iter().map(|n| plain(address(*n), host(0), 60)).collect();
            let sent = rig.receive("ce1", &frames).sent;
            let flooded: BTreeSet<_> =
                sent.iter().filter(|(port, _)| port == "core0").map(|(_, f)| &f[22..28]).collect();
            assert_eq!(sent.len(), batch.len() + flooded.len());
            known.extend(batch.iter().copied().filter(|n| !flooded.contains(&address(*n)[..])));
        }
        known
    };
    let all: Vec<_> = (0..MAX_MACS + 100).collect();
    speak(&mut rig, &all);
    assert_eq!(known(&mut rig, &all), all[..MAX_MACS]);

    let mut talkers: Vec<_> = (0..MAX_MACS).step_by(3).collect();
    rig.dataplane.advance(Duration::from_secs(15));
    speak(&mut rig, &talkers);
    rig.dataplane.advance(Duration::from_secs(15));
    assert_eq!(known(&mut rig, &all), talkers);

    speak(&mut rig, &all[MAX_MACS..]);
    talkers.extend(&all[MAX_MACS..]);
    assert_eq!(known(&mut rig, &all), talkers);
}
