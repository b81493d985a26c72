//! P2MP pseudowires from every PE, while anything happens.

use std::time::Duration;

use fastrand::Rng;
use softpe_control::ldp::view::FecKind;
use softpe_control::model::Model;
use softpe_sim::Network;

use crate::p2mp_support::*;
use crate::signal::{Signal, under_both};

const PES: usize = 4;
const CHAINS: &str = "pe1-p-pe2-q-pe3-pe4-p-q-pe1 p-q";

fn others(pe: usize) -> Vec<usize> {
    (1..=PES).filter(|other| *other != pe).collect()
}

/// Each peer of each service is on either tree or on none. A service may be missing.
fn any_config(by: Signal, random: &mut Rng, pe: usize) -> String {
    let mut text = trees(by).replace("true", if random.u8(..4) == 0 { "false" } else { "true" });
    for name in SERVICES {
        let mut lists = [const { Vec::new() }; 3];
        others(pe).into_iter().for_each(|peer| lists[[0, 0, 1, 2][random.usize(..4)]].push(peer));
        if random.u8(..8) > 0 {
            text += &service(name, pe, PES, &send(&[("all", &lists[0]), ("other", &lists[1])]));
        }
    }
    text
}

fn on_one_tree(by: Signal, pe: usize) -> String {
    let all = send(&[("all", &others(pe))]);
    both(by, pe, PES, &all, &all)
}

fn ports() -> impl Iterator<Item = (&'static str, usize)> {
    SERVICES.into_iter().flat_map(|name| (1..=PES).map(move |pe| (name, pe)))
}

/// Whether each site gets exactly one copy from each other. It fails at a leak or a duplicate.
fn is_whole(net: &mut Network) -> bool {
    ports().fold(true, |is_whole, (name, pe)| {
        let expected = Vec::from_iter(others(pe).iter().map(|other| format!("{name}{other}")));
        is_whole & (flood(net, &format!("{name}{pe}")) == expected.join(" "))
    })
}

fn trial(by: Signal, seed: u64) {
    let (mut net, mut random) = (Network::seeded(seed, CHAINS), Rng::with_seed(seed));
    (1..=PES).for_each(|pe| net.start(&format!("pe{pe}"), &on_one_tree(by, pe)));
    net.start_rest(by.sections());
    let routers = net.names();
    let links = CHAINS.split(' ').next().unwrap().split('-');
    let links = Vec::from_iter(links.clone().zip(links.skip(1)));
    net.conditions.igp_delay = Some(Duration::from_millis(random.u64(1..10)));
    for _ in 0..40 {
        let (router, pe) = (&routers[random.usize(..routers.len())], random.usize(1..=PES));
        let (near, far) = links[random.usize(..links.len())];
        match random.u8(..16) {
            0..=1 => net.cut(near, far),
            2 => net.mute(near, far),
            3..=6 => links.iter().for_each(|(near, far)| net.mend(near, far)),
            7..=8 => {
                [Network::stop, Network::kill, Network::crash][random.usize(..3)](&mut net, router);
                net.start_again(router);
            }
            9 => net.stall_dataplane(router, true),
            _ => _ = net.reload(&format!("pe{pe}"), &any_config(by, &mut random, pe)),
        }
        for _ in 0..random.usize(..40) {
            is_whole(&mut net);
            net.run(Duration::from_micros(random.u64(200..1500)));
        }
        if random.u8(..3) == 0 {
            routers.iter().for_each(|router| net.stall_dataplane(router, false));
            for _ in 0..random.usize(..20) {
                net.run(Duration::from_millis(random.u64(1..3000)));
                is_whole(&mut net);
            }
        }
    }

    routers.iter().for_each(|router| net.stall_dataplane(router, false));
    links.iter().for_each(|(near, far)| net.mend(near, far));
    (1..=PES).for_each(|pe| _ = net.reload(&format!("pe{pe}"), &on_one_tree(by, pe)));
    for _ in 0..120 {
        is_whole(&mut net);
        net.run_seconds(1);
    }
    assert!(is_whole(&mut net), "{:?}", Vec::from_iter(routers.iter().map(|it| reasons(&net, it))));
    for (name, pe) in ports() {
        let trace = net.broadcast(&format!("{name}{pe}"));
        let mut reached = Vec::from_iter(trace.crossings.iter().map(|copy| &copy.to));
        reached.sort();
        assert!(reached.is_sorted_by(|a, b| a < b), "{name}{pe} is on no tree: {reached:?}");
    }

    for pe in 1..=PES {
        net.reload(
            &format!("pe{pe}"),
            &both(by, pe, PES, "", "").replace(&trees(by), by.sections()),
        );
    }
    net.settle();
    assert!(is_whole(&mut net));
    for router in &routers {
        let is_left = |kind| matches!(kind, FecKind::P2mp | FecKind::P2mpPseudowire);
        assert!(!net.ldp(router).bindings().iter().any(|it| is_left(it.kind)), "{router}");
        assert_eq!(net.show(router, Model::trees), []);
        assert!(net.show(router, Model::labels).iter().all(|it| it.context.is_none()));
    }
    // With the services gone too, only the LSPs' labels are still out of the pool.
    routers.iter().for_each(|router| _ = net.reload(router, by.sections()));
    // RSVP holds a label back for as long as a Resv lasts.
    net.run_seconds(by.either(61, 189));
    for router in &routers {
        assert_eq!(net.labels_taken(router), routers.len() - 1, "{router}");
    }
}

fn no_frame_leaks_or_comes_twice_and_all_heals_with_no_label_left_over(by: Signal) {
    let seeds = std::env::var("SOFTPE_SEEDS").map_or(6, |count| count.parse().expect("a count"));
    (0..seeds).for_each(|seed| trial(by, seed));
}

under_both! {
    no_frame_leaks_or_comes_twice_and_all_heals_with_no_label_left_over,
}
