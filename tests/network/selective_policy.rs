//! Streams that get a tunnel by their rate, and lose it.

use std::net::Ipv4Addr;
use std::time::Duration;

use softpe_control::bgp::streams::{Policy, Stage};
use softpe_sim::Network;

use crate::selective_support::*;
use crate::signal::{Signal, under_both};

under_both!(
    a_stream_is_promoted_by_its_waste_and_demoted_with_hysteresis,
    at_the_cap_the_tunnel_goes_to_the_most_wasteful,
);

/// Each frame a second is 8 kbit/s.
fn promoting(by: Signal, keys: &str) -> Network {
    let send = format!("{ALL}, {{ tree = 'hd', promote-kbps = 100, demote-delay = 3, {keys} }}");
    let mut net = viewers(&format!("{}\nswitchover-delay = 1", signal(by)), &send);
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

fn a_stream_is_promoted_by_its_waste_and_demoted_with_hysteresis(by: Signal) {
    let mut net = promoting(by, "");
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

fn at_the_cap_the_tunnel_goes_to_the_most_wasteful(by: Signal) {
    let mut net = promoting(by, "max-trees = 1");
    let (first, second) = ([Stage::Selective, Stage::Tracked], [Stage::Tracked, Stage::Selective]);
    assert_eq!(air(&mut net, 6, [10, 15]), second.map(Some));
    assert_eq!(air(&mut net, 5, [20, 15]), second.map(Some));
    assert_eq!(air(&mut net, 6, [40, 15]), first.map(Some));
}

#[test]
fn a_heavy_stream_is_promoted_however_many_light_ones_came_first() {
    let head = head("signal = 'mldp'\nswitchover-delay = 1");
    let send = "{ tree = 'hd', promote-kbps = 1, max-trees = 1 }";
    let mut net = star(&[head.clone() + &snooping(1, 1, send), head + &snooping(1, 2, "")]);
    let source = NEWS.0.parse().unwrap();
    for number in 0..1100 {
        let group = Ipv4Addr::from_bits(232 << 24 | number);
        net.inject("a1", &datagram("a1", source, group.into()));
    }
    net.run_seconds(2);
    let candidates =
        |net: &mut Network| net.streams("pe1").iter().filter(|it| it.policy.is_some()).count();
    assert_eq!(candidates(&mut net), 1025);
    for _ in 0..60 {
        play(&mut net, "a1", NEWS);
        net.run(Duration::from_millis(100));
    }
    assert_eq!((row(&mut net, "pe1", NEWS).stage, candidates(&mut net)), (Stage::Selective, 1025));
}
