//! Pseudowires that BGP signals, proved by frames.

use std::collections::BTreeSet;

use softpe_sim::{BgpPeer, Crossing, Network};
use softpe_wire::Label;
use softpe_wire::bgp::{Attributes, FlowLabel, Layer2Info, Nlri};

use crate::bgp_support::*;
use crate::support::{assert_says, label};

/// Of every copy of a broadcast, on every link.
fn labels_from_a(net: &mut Network) -> Vec<Label> {
    net.broadcast("a").crossings.iter().flat_map(Crossing::labels).collect()
}

/// `dut` has VE ID 2 on port `a`, and the test plays its neighbour `x`.
fn with_scripted_pe(top: &str, keys: &str) -> (Network, BgpPeer) {
    let mut net = Network::new("dut-x");
    let lsp = "lsp = [{ to = '@x', interface = 'x', next-hop = '@x' }]";
    let (bgp, service) = (bgp(AS, &[("x", INTERNAL)]), service(1, "a", 2, keys));
    net.start("dut", &format!("{top}\n{lsp}\n{bgp}{service}"));
    let x = scripted(&mut net, "x", AS);
    (net, x)
}

#[test]
fn pes_find_each_other_and_get_only_their_own_services_routes() {
    let one = service(1, "a", 1, "") + &service(2, "x", 1, "flow-label = true");
    let two = service(1, "b", 2, "control-word = false") + &service(2, "y", 2, "flow-label = true");
    let mut net = reflected([&one, &two, &service(1, "c", 65535, "")]);
    assert_eq!(net.broadcast("a").receivers(), ["b", "c"]);
    assert_eq!(net.broadcast("c").receivers(), ["a", "b"]);
    assert_eq!(net.broadcast("y").receivers(), ["x"]);
    assert_eq!(net.send("a", "c").receivers(), ["c"]);
    assert!(routes(&net, "pe3", "65000:2").is_empty() && !routes(&net, "rr", "65000:2").is_empty());

    let before = labels_from_a(&mut net);
    net.reload("pe3", &pe(&(service(1, "c", 65535, "") + &service(2, "z", 300, ""))));
    net.settle();
    assert_eq!(net.broadcast("z").receivers(), ["x", "y"]);
    assert_eq!(labels_from_a(&mut net), before);

    net.kill("pe2");
    net.settle();
    assert_eq!(pws(&mut net, "pe1").len(), 2);
    net.start_again("pe2");
    net.run_until("service", |net| net.broadcast("b").receivers() == ["a", "c"]);
}

#[test]
fn spokes_reach_only_their_hub_across_ases() {
    let mut net = Network::new("pe1-hub-pe2");
    let service = |port, ve_id, import, export| {
        let targets = format!("import = ['1:{import}'], export = ['1:{export}']");
        service(1, port, ve_id, "").replace("route-target = '65000:1'", &targets)
    };
    let hub = bgp(AS, &[("pe1", "asn = 1"), ("pe2", "asn = 2")]);
    net.start("hub", &format!("[ldp]\n{hub}{}", service("h", 9, 2, 1)));
    for (name, port, n) in [("pe1", "a", 1), ("pe2", "b", 2)] {
        let bgp = bgp(n.into(), &[("hub", INTERNAL)]);
        net.start(name, &format!("[ldp]\n{bgp}{}", service(port, n, 1, 2)));
    }
    net.run_seconds(3);
    assert_eq!(net.broadcast("h").receivers(), ["a", "b"]);
    assert_eq!(net.broadcast("a").receivers(), ["h"]);
}

#[test]
fn memberships_cross_two_reflectors() {
    let mut net = Network::new("pe1-rr-rr2-pe2");
    net.start("rr", &format!("[ldp]\n{}", bgp(AS, &[("pe1", CLIENT), ("rr2", INTERNAL)])));
    net.start("rr2", &format!("[ldp]\n{}", bgp(AS, &[("pe2", CLIENT), ("rr", INTERNAL)])));
    net.start("pe1", &pe(&(service(1, "a", 1, "") + &service(2, "x", 1, ""))));
    net.start("pe2", &pe(&service(1, "b", 2, "")).replace("@rr", "@rr2"));
    net.run_seconds(3);
    assert_eq!(net.broadcast("a").receivers(), ["b"]);
    assert_eq!(net.broadcast("b").receivers(), ["a"]);
    assert!(routes(&net, "rr2", "65000:2").is_empty() && !routes(&net, "rr", "65000:2").is_empty());
}

#[test]
fn of_two_pes_with_one_ve_id_only_one_is_used() {
    // With the first's route distinguisher, and with one of its own.
    for third in [service(1, "c", 2, ""), service(1, "c", 2, "").replace("'2:1'", "'3:1'")] {
        let mut net = reflected([&service(1, "a", 1, ""), &service(1, "b", 2, ""), &third]);
        assert_eq!(net.broadcast("a").receivers(), ["b"]);
        assert!(net.broadcast("c").receivers().is_empty());
        assert_says(pws(&mut net, "pe3").remove(0).reason, "VE ID 2 is also that of 198.51.100.3");
        net.stop("pe2");
        net.settle();
        assert_eq!(net.broadcast("a").receivers(), ["c"]);
        assert_eq!(net.broadcast("c").receivers(), ["a"]);
    }
}

#[test]
fn a_reload_hands_a_pseudowire_to_the_file_and_back_and_changes_the_mtu() {
    let sites = [service(1, "a", 1, ""), service(1, "b", 2, ""), service(1, "c", 3, "")];
    let mut net = reflected([&sites[0], &sites[1], &sites[2]]);
    let before = labels_from_a(&mut net);
    for (keys, receivers) in [
        ("pw = [{ peer = '@pe2', in-label = 100, out-label = 100 }]", &["c"][..]),
        ("pw = [{ peer = '@pe2', pw-id = 7 }]", &["c"]),
        ("mtu = 9000", &[]),
    ] {
        for (keys, receivers) in [(keys, receivers), ("", &["b", "c"])] {
            net.reload("pe1", &pe(&(sites[0].clone() + keys)));
            net.settle();
            assert_eq!(net.broadcast("a").receivers(), receivers, "with {keys:?}");
        }
    }
    assert_eq!(labels_from_a(&mut net), before);
    assert_eq!(neighbor(&net, "pe1", "rr").counters.sessions, 1);
}

#[test]
fn layer2_info_decides_what_is_sent() {
    let (mut net, mut x) = with_scripted_pe("", "flow-label = true");
    let plain = Layer2Info::vpls(1500);
    let flow =
        |transmit, receive| Layer2Info { flow_label: FlowLabel { transmit, receive }, ..plain };
    for (info, outcome) in [
        (plain, Ok((false, 1))),
        (Layer2Info { control_word: true, mtu: 0, ..plain }, Ok((true, 1))),
        (flow(true, false), Ok((false, 1))),
        (flow(false, true), Ok((false, 2))),
        (Layer2Info::vpls(9000), Err("MTU is 9000")),
        (Layer2Info { sequenced: true, ..plain }, Err("sequence numbers")),
        (Layer2Info { encapsulation: 5, ..plain }, Err("not VPLS")),
    ] {
        announce(&mut net, &mut x, "x", &block(1, 1), &with_info(1, info));
        let (pw, labels) = (pws(&mut net, "dut").remove(0), labels_from_a(&mut net));
        match outcome {
            Ok(form) => {
                assert_eq!(((pw.control_word, labels.len()), labels[0]), (form, label(801)))
            }
            Err(why) => {
                assert_says(pw.reason, why);
                assert_eq!(labels, []);
            }
        }
    }
}

#[test]
fn another_customers_path_with_the_same_key_is_not_used() {
    let mut net = Network::new("x-dut-y");
    net.start("dut", &(bgp(AS, &[("x", INTERNAL), ("y", INTERNAL)]) + &service(1, "a", 2, "")));
    let [mut x, mut y] = ["x", "y"].map(|name| scripted(&mut net, name, AS));
    let preferred = Attributes { local_pref: Some(200), ..attributes(2) };
    announce(&mut net, &mut x, "x", &block(1, 1), &attributes(1));
    announce(&mut net, &mut y, "y", &block(1, 1), &preferred);
    assert_eq!(Vec::from_iter(pws(&mut net, "dut").iter().map(|it| it.peer)), [net.id("x")]);
    announce(&mut net, &mut x, "x", &block(1, 1), &attributes(3));
    assert_eq!(pws(&mut net, "dut"), []);
}

#[test]
fn a_new_block_is_announced_only_once_the_dataplane_has_it() {
    let (mut net, mut x) = with_scripted_pe("", "");
    net.stall_dataplane("dut", true);
    assert_eq!(announce(&mut net, &mut x, "x", &block(1, 40), &attributes(1)), []);
    net.stall_dataplane("dut", false);
    net.settle();
    let heard = announced(&x.received(&mut net));
    let [(Nlri::LabelBlock(new), _)] = heard[..] else { panic!("{heard:?}") };
    assert_eq!((new.offset, new.size), (33, 16));
    assert_eq!(pws(&mut net, "dut")[0].in_label, Some(label(i64::from(new.base.get()) + 7)));
}

#[test]
fn a_block_is_held_back_before_another_service_gets_it() {
    let range = "label-range = [1000, 1015]";
    let (mut net, mut x) = with_scripted_pe(range, "");
    let bgp = bgp(AS, &[("x", INTERNAL)]);
    // The name stays, and the customer changes.
    net.reload("dut", &format!("{range}\n{bgp}{}", service(1, "a", 2, "").replace("0:1", "0:2")));
    let heard = announce(&mut net, &mut x, "x", &block(1, 1), &attributes(2));
    assert_eq!((withdrawn(&heard).len(), announced(&heard).len()), (1, 0));
    assert_says(pws(&mut net, "dut").remove(0).reason, "label-range");
    let waited = net.run_until("a block", |net| {
        net.run_seconds(1);
        !announced(&x.send(net, |out| out.keepalive())).is_empty()
    });
    assert!((209..215).contains(&waited.as_secs()), "{waited:?}");
    assert_eq!(pws(&mut net, "dut")[0].in_label, Some(label(1000)));
}

#[test]
fn scattered_ve_ids_take_only_so_many_blocks_and_idle_ones_make_room() {
    let (mut net, mut x) = with_scripted_pe("", "");
    let site = |number: u8| block(1, 16 * i64::from(number) + 17);
    let mut heard = announce(&mut net, &mut x, "x", &block(1, 1), &attributes(1));
    heard.extend(x.send(&mut net, |out| {
        for number in 0..=255 {
            out.announce([203, 0, 113, number].into(), &attributes(1), [&site(number)]).unwrap();
        }
    }));
    // The first block was announced before.
    assert_eq!(announced(&heard).len(), 255);
    let last = |net: &mut Network| pws(net, "dut").pop().unwrap();
    assert_says(last(&mut net).reason, "256 label blocks already");
    assert_eq!(labels_from_a(&mut net), [label(801)]);

    let heard = x.send(&mut net, |out| out.withdraw([&site(7)]));
    assert_eq!((withdrawn(&heard).len(), announced(&heard).len()), (1, 1));
    assert!(last(&mut net).in_label.is_some());
}

#[test]
fn a_peer_that_keeps_changing_its_encapsulation_cannot_drain_the_labels() {
    let (mut net, mut x) = with_scripted_pe("", "");
    let mut labels = BTreeSet::new();
    for turn in 0..300 {
        let info = Layer2Info { control_word: turn % 2 == 1, ..Layer2Info::vpls(1500) };
        announce(&mut net, &mut x, "x", &block(1, 1), &with_info(1, info));
        labels.extend(pws(&mut net, "dut")[0].in_label);
    }
    assert_eq!(labels.len(), 1 + 256);
    assert_says(pws(&mut net, "dut").remove(0).reason, "still held back");
    net.run_until("a block", |net| {
        net.run_seconds(5);
        x.send(net, |out| out.keepalive());
        labels_from_a(net) == [label(801)]
    });
    assert!(pws(&mut net, "dut")[0].control_word);
}
