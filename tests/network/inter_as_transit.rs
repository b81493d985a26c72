//! Option (b) through a transit AS, which has two borders with the east.
//!
//! ```text
//!   w1 -+                        +- tc = ec -+      +- e1
//!       wp - wb = ta - tp -------+           ep ----+
//!   w2 -+                        +- td = ed -+      +- e2
//! ```

use std::time::Duration;

use softpe_control::bgp::view::SegmentRole;
use softpe_sim::{Network, Trace};

use crate::inter_as_b::{SHARED, SIGNALS, learned, with_signal};
use crate::inter_as_streams::selective;
use crate::inter_as_support::*;
use crate::selective_support::{NEWS, play, watch};

const TRANSIT: u32 = 65003;
const SITES: [&str; 4] = ["e1", "e2", "w1", "w2"];
const BORDERS: [(&str, &str); 3] = [("wb", "ta"), ("tc", "ec"), ("td", "ed")];

/// The AS's place in the row, and its number.
fn place(router: &str) -> (usize, u32) {
    match &router[..1] {
        "w" => (0, WEST),
        "t" => (1, TRANSIT),
        _ => (2, EAST),
    }
}

/// Each AS's P router is its reflector.
fn config(net: &Network, name: &str) -> String {
    let (asn, reflector) = (place(name).1, format!("{}p", &name[..1]));
    let inside = |to: &str, keys| format!("{{ address = '@{to}', asn = {asn}, {keys} }}, ");
    let bgp = |neighbors: String| format!("[ldp]\n[bgp]\nasn = {asn}\nneighbor = [{neighbors}]\n");
    let mut ends = BORDERS.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]);
    if let Some((_, far)) = ends.find(|(near, _)| *near == name) {
        let border = across(name, far, place(far).1, &format!("{SHARED}, tree = 'all'"));
        bgp(inside(&reflector, "") + &border) + TREE
    } else if name == reflector {
        let clients = net.names().into_iter().filter(|it| it != name && place(it).1 == asn);
        bgp(clients.map(|client| inside(&client, "reflector-client = true")).collect())
    } else {
        selective(&pe(name)).replace(&format!("@{}b", &name[..1]), &format!("@{reflector}"))
    }
}

fn three_ases(signals: [&str; 3]) -> Network {
    let mut net = Network::new("w1-wp-wb=ta-tp-tc=ec-ep-e1 w2-wp tp-td=ed-ep-e2");
    for name in net.names() {
        net.start(&name, &with_signal(&config(&net, &name), signals[place(&name).0]));
    }
    net.run_seconds(30);
    watch(&mut net, "e2", NEWS);
    net.run_seconds(8);
    net
}

/// The eastern ASBRs that a frame passes.
fn gates(trace: &Trace) -> Vec<&str> {
    let gates = trace.crossings.iter().map(|copy| &*copy.to);
    gates.filter(|to| ["ec", "ed"].contains(to)).collect()
}

#[track_caller]
fn assert_served(net: &mut Network) {
    for from in SITES {
        let others = Vec::from_iter(SITES.into_iter().filter(|pe| *pe != from));
        let trace = net.broadcast(from);
        assert_eq!(trace.receivers(), others, "from {from}");
        let in_west = trace.crossings.iter().filter(|copy| copy.to == "wb").count();
        assert_eq!((gates(&trace).len(), in_west), (1, 1), "from {from}: {:?}", trace.links());
        for to in others {
            assert_eq!(learned(net, to, from), Some(format!("pw {}", net.id(from))));
        }
        let roots = SITES.map(|pe| format!("{pe}-root"));
        assert_eq!(net.broadcast(&format!("{from}-leaf")).receivers(), roots);
    }
    for (from, to) in [("w1", "e2"), ("e1", "w2")] {
        assert_eq!(net.send(from, to).receivers(), [to]);
    }
    let trace = play(net, "w1", NEWS);
    assert_eq!(trace.receivers(), ["e2"]);
    assert!(trace.crossings.iter().all(|copy| !["e1", "w2"].contains(&&*copy.to)));
}

/// Frames may be lost, but each stays in its service, and no leaf hears a leaf.
#[track_caller]
fn assert_apart(net: &mut Network) {
    for pe in SITES {
        for (port, allowed) in [
            ("", &[""][..]),
            ("-root", &["-root", "-leaf"]),
            ("-leaf", &["-root"]),
            ("-own", &["-own"]),
        ] {
            let trace = net.broadcast(&format!("{pe}{port}"));
            let reached = trace.receivers();
            assert!(
                reached.iter().all(|to| allowed.contains(&&to[2..])),
                "{pe}{port}: {reached:?}"
            );
        }
    }
    assert!(play(net, "w1", NEWS).receivers().iter().all(|to| to.len() == 2));
}

fn watch_until_settled(net: &mut Network) {
    for pause in (0..40).map(|step| 1.25_f64.powi(step) / 1000.0) {
        assert_apart(net);
        net.run(Duration::from_secs_f64(pause));
    }
}

#[test]
fn each_as_has_its_own_technology_and_the_other_asbr_takes_over() {
    for turn in 0..SIGNALS.len() {
        let mut signals = SIGNALS;
        signals.rotate_left(turn);
        let mut net = three_ases(signals);
        assert_served(&mut net);

        let active = gates(&net.broadcast("w1"))[0].to_string();
        let standby = if active == "ec" { "ed" } else { "ec" };
        let w1 = net.id("w1");
        let roles = net.segments(standby).into_iter().filter(|it| it.pe == w1).map(|it| it.role);
        assert_eq!(Vec::from_iter(roles), [SegmentRole::Standby; 2], "{signals:?}");

        net.kill(&active);
        watch_until_settled(&mut net);
        assert_served(&mut net);
        assert_eq!(gates(&net.broadcast("w1")), [standby], "{signals:?}");

        net.start_again(&active);
        watch_until_settled(&mut net);
        assert_served(&mut net);
    }
}

#[test]
fn a_border_that_is_cut_gives_way_to_the_other() {
    let mut net = three_ases(["mldp"; 3]);
    for (near, far) in [("tc", "ec"), ("td", "ed")] {
        net.cut(near, far);
        watch_until_settled(&mut net);
        assert_served(&mut net);
        net.mend(near, far);
        watch_until_settled(&mut net);
    }
}
