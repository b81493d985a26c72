//! H-VPLS, and MAC address withdrawal.

use softpe_sim::Network;

use crate::pw_support::*;
use crate::support::*;

/// A mesh of pe1, pe2 and pe3 with ports `a`, `b` and `c`. The MTU-s has ports `m` and `n`, a spoke
/// to pe1 and a standby to pe2. The pseudowire from pe1 to pe2 is static.
fn hierarchy(keys: &str) -> Network {
    let mut net = Network::new("pe1-pe2-pe3-pe1 pe1-mtu-pe2");
    let to = |peer: &str, more: &str| format!("{{ peer = '@{peer}', {ID}{keys}{more} }}");
    let fixed = |peer| format!("{{ peer = '@{peer}', in-label = 100, out-label = 100 }}");
    let spoke = || to("mtu", ", spoke = true");
    for (router, ports, pws) in [
        ("pe1", "a", vec![fixed("pe2"), to("pe3", ""), spoke()]),
        ("pe2", "b", vec![fixed("pe1"), to("pe3", ""), spoke()]),
        ("pe3", "c", vec![to("pe1", ""), to("pe2", "")]),
        ("mtu", "mn", vec![to("pe1", ""), to("pe2", ", standby = true")]),
    ] {
        let acs = Vec::from_iter(ports.chars().map(|port| format!("{{ interface = '{port}' }}")));
        net.start(router, &pe(&acs.join(", "), "", &pws.join(", ")));
    }
    net.settle();
    let seen = ["a", "b", "c", "m", "n"].map(|port| reached(&mut net, port));
    assert_eq!(seen, ["b c m n", "a c m n", "a b m n", "a b c n", "a b c m"]);
    net
}

fn known(net: &mut Network, router: &str) -> String {
    "abcmn".chars().filter(|it| learned(net, router, &it.to_string()).is_some()).collect()
}

#[test]
fn a_lost_circuits_addresses_are_withdrawn_through_the_spoke_into_the_mesh() {
    let mut net = hierarchy("");
    net.cut("mtu", "m");
    net.settle();
    assert_eq!(["mtu", "pe1", "pe3"].map(|router| known(&mut net, router)), ["abcn"; 3]);
    assert_eq!(known(&mut net, "pe2"), "abcmn");
}

#[test]
fn a_restored_circuit_flushes_all_but_what_is_behind_the_sender() {
    let mut net = hierarchy("");
    net.cut("mtu", "m");
    net.settle();
    net.mend("mtu", "m");
    net.settle();
    assert_eq!(["pe1", "pe3"].map(|router| known(&mut net, router)), ["n", "an"]);
}

#[test]
fn none_is_sent_where_that_is_turned_off() {
    let mut net = hierarchy(", mac-withdraw = false");
    for change in [Network::cut, Network::mend] {
        change(&mut net, "mtu", "m");
        net.settle();
        assert_eq!(known(&mut net, "pe1"), "abcmn");
    }
}

#[test]
fn the_standby_spoke_takes_over_and_gives_way_without_a_duplicate() {
    let mut net = hierarchy("");
    assert_says(reason_to(&mut net, "pe2", "mtu"), "standby");
    let watch = |net: &mut Network| {
        for _ in 0..300 {
            net.run(std::time::Duration::from_millis(1));
            let trace = net.broadcast("c");
            assert!(trace.receivers().windows(2).all(|two| two[0] != two[1]), "{trace:?}");
        }
    };
    net.kill("pe1");
    watch(&mut net);
    assert_eq!(net.send("c", "m").receivers(), ["b", "m"]);
    assert_eq!(reached(&mut net, "m"), "b c n");
    assert_eq!(learned(&mut net, "pe3", "m").as_deref(), Some("pw 198.51.100.2"));

    net.start_again("pe1");
    watch(&mut net);
    net.run_until("the primary", |net| reason_to(net, "mtu", "pe1").is_none());
    net.settle();
    // pe3 would else send to pe2, which has the spoke no more.
    assert_eq!(learned(&mut net, "pe3", "m"), None);
    assert_says(reason_to(&mut net, "mtu", "pe2"), "stands by");
    assert_eq!(reached(&mut net, "m"), "a b c n");
}

#[test]
fn a_slow_access_switch_never_hears_both_of_its_spokes() {
    let mut net = hierarchy("");
    net.kill("pe1");
    net.settle();
    net.start_again("pe1");
    net.stall_dataplane("pe1", true);
    net.run_seconds(2);
    assert_says(reason_to(&mut net, "mtu", "pe1"), "the peer's status");
    ["mtu", "pe2"].into_iter().for_each(|router| net.stall_dataplane(router, true));
    net.stall_dataplane("pe1", false);
    net.settle();
    assert_eq!(reached(&mut net, "c"), "a b m n");
    ["mtu", "pe2"].into_iter().for_each(|router| net.stall_dataplane(router, false));
    net.settle();
    assert_says(reason_to(&mut net, "mtu", "pe2"), "stands by");
    assert_eq!(reached(&mut net, "c"), "a b m n");
}

fn reason_to(net: &mut Network, router: &str, peer: &str) -> Option<String> {
    let all = net.show(router, softpe_control::model::Model::pseudowires);
    all.into_iter().find(|pw| pw.peer == net.id(peer))?.reason
}
