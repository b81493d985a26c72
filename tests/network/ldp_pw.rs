//! Pseudowires between softpe routers.

use std::time::Duration;

use softpe_control::model::binding::Signaller;
use softpe_sim::{Network, frame, mac};
use softpe_wire::{Label, Mac};

use crate::pw_support::*;
use crate::support::*;

#[test]
fn a_pseudowire_comes_up_with_no_label_in_any_file() {
    for id in ["pw-id = 7", "vpls-id = '65000:7'", "vpls-id = '192.0.2.1:7', null-aii = true"] {
        let mut net = pair(&pe1("", id), &pe2("", id));
        assert_carries(&mut net);
        let (one, two) = (pw(&mut net, "pe1"), pw(&mut net, "pe2"));
        assert_eq!((one.in_label, one.out_label), (two.out_label, two.in_label));
        assert_eq!((one.signalled_by, one.control_word), (Some(Signaller::Ldp), true));
        let words =
            id.replace(", null-aii = true", " null-aii").replace("= ", "").replace('\'', "");
        assert_eq!(one.id.as_deref(), Some(&*words));
        assert_eq!(net.broadcast("a").crossings[0].labels().last(), one.out_label.as_ref());
    }
}

#[test]
fn a_pseudowire_that_is_down_says_why() {
    let mut net = Network::new("pe1-p-pe2");
    net.start("pe1", &pe1("", ID));
    net.start("p", "[ldp]");
    net.settle();
    assert_says(pw(&mut net, "pe1").reason, "there is no LDP session");
    net.start("pe2", &pe2("", "pw-id = 8"));
    net.settle();
    assert_says(pw(&mut net, "pe1").reason, "the peer has given no label");
    for (service, keys, reason) in [
        ("mtu = 9000", ID, "MTU is 1500 here and 9000 at the peer"),
        (
            "",
            "pw-id = 7, tagged = true",
            "PW type is Ethernet here and Ethernet Tagged at the peer",
        ),
    ] {
        net.reload("pe2", &pe2(service, keys));
        net.settle();
        let pw = pw(&mut net, "pe1");
        assert!(pw.in_label.is_some() && pw.out_label.is_some());
        assert_says(pw.reason, reason);
        assert_silent(&mut net);
    }
    net.reload("pe2", &pe2("", ID));
    net.settle();
    assert_carries(&mut net);
}

fn labels(net: &mut Network) -> [Option<Label>; 2] {
    ["pe1", "pe2"].map(|router| pw(net, router).in_label)
}

#[test]
fn the_control_word_is_used_exactly_while_both_ends_prefer_it() {
    let keys = |prefers: bool| format!("{ID}, control-word = {prefers}");
    let all = [[true, true], [true, false], [false, true], [false, false]];
    for (seed, (before, after)) in (0..).zip(all.into_iter().flat_map(|a| all.map(|b| (a, b)))) {
        let mut net = seeded_pair(seed, &pe1("", &keys(before[0])), &pe2("", &keys(before[1])));
        for [one, two] in [before, after] {
            net.reload("pe1", &pe1("", &keys(one)));
            net.reload("pe2", &pe2("", &keys(two)));
            net.settle();
            assert_carries(&mut net);
            let on_the_wire = net.broadcast("a").crossings[1].frame.len() - 14 - 4 - 60;
            assert_eq!(on_the_wire, if one && two { 4 } else { 0 }, "{before:?} to {after:?}");
        }
    }
}

#[test]
fn flow_labels_are_negotiated_for_each_direction() {
    let choices = [
        ("false", false, false),
        ("'send'", true, false),
        ("'receive'", false, true),
        ("true", true, true),
    ];
    let mut net = pair(&pe1("", ID), &pe2("", ID));
    for (one, one_sends, one_receives) in choices {
        for (two, two_sends, two_receives) in choices {
            net.reload("pe1", &pe1("", &format!("{ID}, flow-label = {one}")));
            net.reload("pe2", &pe2("", &format!("{ID}, flow-label = {two}")));
            net.run_seconds(5);
            assert_carries(&mut net);
            let has_one =
                ["a", "b"].map(|port| net.broadcast(port).crossings[1].labels().len() == 2);
            assert_eq!(has_one, [one_sends && two_receives, two_sends && one_receives]);
        }
    }
}

#[test]
fn nothing_is_sent_until_the_far_dataplane_has_the_label() {
    let mut net = pair(&pe1("", ID), &pe2("", "pw-id = 8"));
    net.stall_dataplane("pe2", true);
    net.reload("pe2", &pe2("", ID));
    net.settle();
    assert_says(pw(&mut net, "pe1").reason, "the peer's status is: not forwarding");
    assert_silent(&mut net);
    net.stall_dataplane("pe2", false);
    net.settle();
    assert_carries(&mut net);
}

#[test]
fn a_lost_lsp_is_told_to_the_peer() {
    let mut net = pair(&pe1("", ID), &pe2("", ID));
    let before = labels(&mut net);
    net.route("pe1", "198.51.100.0/24", &["p"]);
    net.route("pe1", "@pe2/32", &[]);
    net.settle();
    assert_says(pw(&mut net, "pe1").reason, "there is no LSP");
    assert_says(pw(&mut net, "pe2").reason, "PSN transmit fault");
    net.route("pe1", "@pe2/32", &["p"]);
    net.settle();
    assert_carries(&mut net);
    assert_eq!(labels(&mut net), before);
}

#[test]
fn every_kind_of_restart_heals_with_new_labels() {
    let mut net = pair(&pe1("", ID), &pe2("", ID));
    for end in [Network::stop, Network::kill, Network::crash] {
        for router in ["pe1", "pe2"] {
            let before = labels(&mut net);
            end(&mut net, router);
            net.start_again(router);
            net.run_until("the pseudowire", is_connected);
            assert!(labels(&mut net).iter().zip(before).all(|(now, before)| *now != before));
        }
    }
}

#[test]
fn a_reload_touches_only_what_changed() {
    let red = |port, peer, keys| {
        format!(
            "[[vpls]]\nname = 'red'\nac = [{{ interface = '{port}' }}]\npw = [{{ peer = '@{peer}', {keys} }}]"
        )
    };
    let mut net = pair(&pe1("", ID), &pe2("", ID));
    assert_carries(&mut net);
    let before = labels(&mut net);
    let fixed = "in-label = 100, out-label = 100";
    for (keys, change) in [
        ("pw-id = 8", "+ ldp pw 198.51.100.3 in red"),
        ("pw-id = 9", "~ ldp pw 198.51.100.3 in red: pw-id 8 -> 9"),
        (fixed, "- ldp pw 198.51.100.3 in red"),
        ("vpls-id = '1:1'", "- pw 198.51.100.3 in red"),
    ] {
        let changes = net.reload("pe1", &(pe1("", ID) + &red("c", "pe2", keys)));
        assert!(changes.iter().any(|it| it == change), "{changes:?}");
        assert!(changes.iter().all(|it| !it.contains("blue")), "{changes:?}");
        net.reload("pe2", &(pe2("", ID) + &red("d", "pe1", keys)));
        net.settle();
        assert_eq!((reached(&mut net, "c"), labels(&mut net)), ("d".into(), before));
        assert_eq!(learned(&mut net, "pe1", "b").as_deref(), Some("pw 198.51.100.3"));
    }
}

#[test]
fn the_targeted_session_lasts_as_long_as_a_pseudowire_needs_it() {
    let mut net = pair(&pe1("", ID), &pe2("", ID));
    net.reload("pe1", &pe1("", "pw-id = 8"));
    net.settle();
    assert_eq!(neighbor(&net, "pe2", "pe1").unwrap().last_error, None);
    net.reload("pe1", "[ldp]");
    net.settle();
    assert!(neighbor(&net, "pe1", "pe2").is_none() && !has_session(&net, "pe2", "pe1"));
}

#[test]
fn a_pseudowire_waits_for_a_label_to_come_free() {
    // The two LSPs take the first two labels.
    let short = |keys| format!("label-range = [100, 102]\n{}", pe1("", keys));
    let mut net = pair(&short(ID), &pe2("", ID));
    assert_carries(&mut net);
    net.reload("pe1", &short("pw-id = 7, control-word = false"));
    net.settle();
    assert_says(pw(&mut net, "pe1").reason, "widen `label-range`");
    assert!(net.run_until("a label", is_connected) > Duration::from_secs(55));
}

/// Both ends are reloaded, and their dataplanes stalled, at random while frames flow. Copies of
/// earlier frames arrive again later.
#[test]
fn no_change_makes_a_frame_be_misread_or_misdelivered() {
    let configuration = |random: &mut fastrand::Rng, at: &str, peer: &str, swaps: bool| {
        let vlans = random.choice([(100, 101), (101, 100), (200, 201)]).unwrap();
        let ids = if swaps && random.u8(..8) == 0 { [8, 7] } else { [7, 8] };
        let mut text = String::from("[ldp]\n");
        for (name, id) in ["blue", "red"].into_iter().zip(ids) {
            let (word, flow) = (random.bool(), random.choice(["true", "false", "'send'"]).unwrap());
            text += &format!(
                "[[vpls]]\nname = '{name}'\ne-tree = {{ root-vlan = {}, leaf-vlan = {} }}
                ac = [{{ interface = '{name}-root{at}' }}, {{ interface = '{name}-leaf{at}', role = 'leaf' }}]
                pw = [{{ peer = '@pe{peer}', pw-id = {id}, control-word = {word}, flow-label = {flow} }}]\n",
                vlans.0, vlans.1
            );
        }
        text
    };
    let mut crossed = 0;
    for seed in 0..6 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let swaps = seed % 3 == 0;
        let [one, two] =
            [("1", "2"), ("2", "1")].map(|(at, peer)| configuration(random, at, peer, swaps));
        let mut net = seeded_pair(seed, &one, &two);
        let mut late = Vec::new();
        for _ in 0..600 {
            if random.u8(..40) == 0 {
                let (at, peer) = if random.bool() { ("1", "2") } else { ("2", "1") };
                let text = configuration(random, at, peer, swaps);
                net.reload(&format!("pe{at}"), &text);
            }
            if random.u8(..6) == 0 {
                net.stall_dataplane(random.choice(["pe1", "pe2"]).unwrap(), random.u8(..3) == 0);
            }
            net.run(Duration::from_micros(random.u64(..1500)));
            let port = random.choice(["blue-leaf1", "blue-root1", "red-leaf2"]).unwrap();
            let mut trace = net.broadcast(port);
            late.extend(trace.crossings.pop().filter(|it| it.from == "p").map(|it| (port, it)));
            let mut arrivals = vec![(port, trace)];
            for (port, held) in late.iter().rev().step_by(7).take(8) {
                arrivals.push((port, net.inject_at(&held.to, "p", &held.frame)));
            }
            for (from, trace) in arrivals {
                for copy in trace.deliveries {
                    assert_eq!(copy.frame, frame(Mac::BROADCAST, mac(from)));
                    assert!(!(from.contains("leaf") && copy.port.contains("leaf")), "{from}");
                    // Swapped ids join blue to red, as the operator has asked.
                    assert!(swaps || from[..3] == copy.port[..3], "{from} to {}", copy.port);
                }
            }
        }
        crossed += late.len();
        ["pe1", "pe2"].into_iter().for_each(|router| net.stall_dataplane(router, false));
        net.run_seconds(10);
        assert_eq!(net.broadcast("blue-root1").receivers().len(), 3);
        assert_eq!(net.broadcast("red-leaf2").receivers().len(), 2);
    }
    assert!(crossed > 100, "only {crossed} frames crossed");
}

#[test]
fn a_frame_with_one_services_old_label_does_not_enter_the_next() {
    let mut net = pair(&pe1("", ID), &pe2("", ID));
    let held = net.broadcast("a").crossings.pop().unwrap();
    net.reload("pe2", &pe2("", ID).replace("blue", "red"));
    net.settle();
    assert_carries(&mut net);
    assert!(net.inject_at("pe2", "p", &held.frame).deliveries.is_empty());
}
