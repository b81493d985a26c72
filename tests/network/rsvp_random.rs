//! A tree whose explicit routes cross and meet, under reloads, cuts and lost messages.

use std::time::Duration;

use fastrand::Rng;
use softpe_control::model::Model;
use softpe_sim::Network;

use crate::rsvp_support::*;

const CHAIN: &str = "pe1-s-p-m-pe2-pe3-q-m-n-pe4-p-q-s";
const WAYPOINTS: [&str; 5] = ["p", "q", "m", "n", "pe2"];
const LEAVES: [u16; 3] = [2, 3, 4];

fn any_routes(random: &mut Rng) -> String {
    let routes = LEAVES.map(|leaf| match WAYPOINTS.get(random.usize(..WAYPOINTS.len() + 2)) {
        Some(via) => format!("{{ leaf = '@pe{leaf}', via = ['@{via} loose'] }},"),
        None => String::new(),
    });
    format!("routes = [{}]", routes.concat())
}

/// Whether every leaf gets a broadcast. It fails if one gets it twice.
fn is_whole(net: &mut Network) -> bool {
    let trace = net.broadcast("a1");
    let got = trace.receivers();
    assert!(got.is_sorted_by(|a, b| a < b), "{got:?} by {:?}", trace.links());
    got == ["a2", "a3", "a4"]
}

fn trial(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let mut routes = any_routes(&mut random);
    let mut net = started(Network::seeded(seed, CHAIN), "", &routes, &LEAVES);
    let links = Vec::from_iter(CHAIN.split('-').zip(CHAIN.split('-').skip(1)));
    net.conditions.loss = 0.05;
    for _ in 0..30 {
        let (near, far) = links[random.usize(1..links.len())];
        match random.u8(..8) {
            0..=1 => net.cut(near, far),
            2..=3 => links.iter().for_each(|(near, far)| net.mend(near, far)),
            change => {
                if change < 6 {
                    routes = any_routes(&mut random);
                }
                let send = format!("'all', except = ['@pe{}'] }}", random.u8(2..=4));
                let text = root("", &routes, &LEAVES);
                net.reload("pe1", &text.replacen("'all' }", &send, random.usize(..2)));
            }
        }
        for step in 0..random.u32(..40) {
            is_whole(&mut net);
            net.run(Duration::from_micros(500 << (step / 4)));
        }
    }

    links.iter().for_each(|(near, far)| net.mend(near, far));
    net.reload("pe1", &root("", &routes, &LEAVES));
    net.run_seconds(60);
    assert!(is_whole(&mut net), "{:#?}", net.rsvp("pe1").leaves());
    net.conditions.loss = 0.0;
    ["pe1", "pe2", "pe3", "pe4"].iter().for_each(|pe| _ = net.reload(pe, "[rsvp]"));
    net.run_seconds(160);
    for router in net.names() {
        assert_eq!(net.rsvp(&router).sessions(), [], "{router}");
        assert_eq!(net.show(&router, Model::labels), [], "{router}");
    }
}

/// SOFTPE_SEEDS sets how many networks are tried.
#[test]
fn no_frame_comes_twice_and_all_heals_with_nothing_left_over() {
    let seeds = std::env::var("SOFTPE_SEEDS").map_or(3, |count| count.parse().expect("a count"));
    (0..seeds).for_each(trial);
}
