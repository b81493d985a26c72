//! Streams that get a tunnel by their rate, and lose it.

use std::time::Duration;

use softpe_control::bgp::streams::{Policy, Stage};
use softpe_sim::Network;

use crate::selective_support::*;

/// Each frame a second is 8 kbit/s.
fn promoting(keys: &str) -> Network {
    let send = format!("{ALL}, {{ tree = 'hd', promote-kbps = 100, demote-delay = 3, {keys} }}");
    let mut net = viewers("signal = 'mldp'\nswitchover-delay = 1", &send);
    watch(&mut net, "a2", NEWS);
    watch(&mut net, "a2", FILM);
    net
}

/// Sends so many frames a second of NEWS and of FILM, none of which `a2` may miss or get twice.
/// Gives their stages.
#[track_caller]
fn air(net: &mut Network, seconds: u32, rates: [u32; 2]) -> [Option<Stage>; 2] {
    for tick in 0..seconds * 20 {
        for (channel, rate) in [NEWS, FILM].into_iter().zip(rates) {
            for _ in tick * rate / 20..(tick + 1) * rate / 20 {
                let trace = play(net, "a1", channel);
                assert_eq!(trace.receivers().iter().filter(|port| **port == "a2").count(), 1);
            }
        }
        net.run(Duration::from_millis(50));
    }
    let streams = net.streams("pe1");
    [NEWS, FILM].map(|(_, group)| {
        streams.iter().find(|it| it.group == group.parse().ok()).map(|it| it.stage)
    })
}

#[test]
fn a_stream_is_promoted_by_its_waste_and_demoted_with_hysteresis() {
    let mut net = promoting("");
    // Three PEs could waste 120 kbit/s of NEWS, and two do waste 80.
    assert_eq!(air(&mut net, 5, [5, 2]), [Some(Stage::Tracked), Some(Stage::Inclusive)]);
    assert_eq!(reach(&mut net, "a1", NEWS), "a2 | pe2 pe3 pe4 | 1");
    assert_eq!(air(&mut net, 5, [10, 2])[0], Some(Stage::Selective));
    let news = row(&mut net, "pe1", NEWS);
    assert_eq!((news.policy, news.unwanted), (Some(Policy::Automatic), 2));
    assert_eq!((news.bits_per_second, news.saved_bits_per_second), (Some(80_000), Some(160_000)));
    assert_eq!(reach(&mut net, "a1", NEWS), "a2 | pe2 | 1");

    // Between the thresholds it stays, and below them for less than the delay.
    for (seconds, rate) in [(6, 5), (2, 1), (3, 5)] {
        assert_eq!(air(&mut net, seconds, [rate, 0])[0], Some(Stage::Selective));
    }
    // A stream that all want wastes nothing, however heavy it is.
    watch(&mut net, "a3", NEWS);
    watch(&mut net, "a4", NEWS);
    assert_eq!(air(&mut net, 6, [20, 0])[0], Some(Stage::Tracked));
    assert_eq!(air(&mut net, 7, [0, 0]), [None, None]);
}

#[test]
fn at_the_cap_the_tunnel_goes_to_the_most_wasteful() {
    let mut net = promoting("max-trees = 1");
    let (first, second) = ([Stage::Selective, Stage::Tracked], [Stage::Tracked, Stage::Selective]);
    assert_eq!(air(&mut net, 6, [10, 15]), second.map(Some));
    assert_eq!(air(&mut net, 5, [20, 15]), second.map(Some));
    assert_eq!(air(&mut net, 6, [40, 15]), first.map(Some));
}
