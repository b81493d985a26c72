//! How BGP sessions come and go.

use softpe_control::bgp::view::SessionState;
use softpe_sim::{BgpPeer, Network};
use softpe_wire::bgp::{ErrorCode, Family, MARKER, Message, MessageWriter, Open};

use crate::bgp_support::*;
use crate::support::assert_says;

fn dut(chains: &str, keys: &str) -> Network {
    let mut net = Network::new(chains);
    net.start("dut", &bgp(AS, &[("x", keys)]));
    net.settle();
    net
}

#[test]
fn two_routers_that_start_together_keep_one_session() {
    for seed in 0..40 {
        let mut net = Network::seeded(seed, "a-p-b");
        net.start("a", &bgp(4_200_000_000, &[("b", INTERNAL)]));
        net.start("b", &bgp(AS, &[("a", "asn = 4200000000")]));
        net.run_seconds(3);
        assert!(is_up(&net, "a", "b") && is_up(&net, "b", "a"));
        net.run_seconds(600);
        assert!(is_up(&net, "a", "b") && neighbor(&net, "a", "b").uptime_seconds >= Some(600));
    }
}

#[test]
fn a_collision_leaves_the_connection_of_the_higher_identifier() {
    for (chains, ours_stays) in [("dut-x", false), ("x-dut", true)] {
        for ours_first in [false, true] {
            let mut net = dut(chains, INTERNAL);
            let ours = BgpPeer::accept(&mut net, "x");
            let mut both = [BgpPeer::connect(&mut net, "x", "dut"), ours];
            let open = open(&net, "x", AS, &[Family::Vpls]);
            let mut heard = [Vec::new(), Vec::new()];
            for at in [ours_first, !ours_first].map(usize::from) {
                heard[at] = both[at].send(&mut net, |out| out.open(&open).unwrap());
            }
            let (winner, loser) = (usize::from(ours_stays), usize::from(!ours_stays));
            heard[loser].extend(both[loser].received(&mut net));
            let cease = Some((ErrorCode::ConnectionCollisionResolution, &[][..]));
            assert_eq!(notified(&heard[loser]), cease);
            both[winner].send(&mut net, MessageWriter::keepalive);
            assert!(both[loser].is_closed() && is_up(&net, "dut", "x"));

            let late = BgpPeer::connect(&mut net, "x", "dut").received(&mut net);
            assert!(notified(&late) == cease && is_up(&net, "dut", "x"));
        }
    }
}

#[test]
fn each_bad_opening_gets_its_notification() {
    let mut net = dut("dut-x", "asn = 65000, passive = true, families = ['l2vpn-vpls']");
    let sound = open(&net, "x", AS, &[Family::Vpls]);
    let encode = |opens: &[&Open], keepalives| {
        let mut out = MessageWriter::default();
        out.open(opens[0]).unwrap();
        (0..keepalives).for_each(|_| out.keepalive());
        opens[1..].iter().for_each(|open| out.open(open).unwrap());
        out.take()
    };
    let other = |open: Open| encode(&[&open], 0);
    let cases: [(_, _, &[u8]); 9] = [
        (other(open(&net, "x", 65001, &[Family::Vpls])), ErrorCode::BadPeerAs, &[]),
        (other(open(&net, "dut", AS, &[Family::Vpls])), ErrorCode::BadBgpIdentifier, &[]),
        (other(Open { hold_time: 2, ..sound.clone() }), ErrorCode::UnacceptableHoldTime, &[]),
        (other(open(&net, "x", AS, &[])), ErrorCode::UnsupportedCapability, &[1, 4, 0, 25, 0, 65]),
        ([&MARKER[..], &[0, 19, 4]].concat(), ErrorCode::UnexpectedInOpenSent, &[4]),
        (encode(&[&sound, &sound], 0), ErrorCode::UnexpectedInOpenConfirm, &[1]),
        (encode(&[&sound, &sound], 1), ErrorCode::UnexpectedInEstablished, &[1]),
        (b"GET / HTTP/1.1".to_vec(), ErrorCode::ConnectionNotSynchronized, &[]),
        ([&MARKER[..], &[16, 1, 2]].concat(), ErrorCode::BadMessageLength, &[16, 1]),
    ];
    for (bytes, code, data) in cases {
        let mut x = BgpPeer::connect(&mut net, "x", "dut");
        assert_eq!(notified(&x.send_bytes(&mut net, bytes)), Some((code, data)));
        assert!(x.is_closed());
        assert_says(neighbor(&net, "dut", "x").reason, &code.to_string());
    }
}

#[test]
fn a_stranger_is_refused() {
    let mut net = dut("x-dut-y", INTERNAL);
    let mut y = BgpPeer::connect(&mut net, "y", "dut");
    let heard = y.received(&mut net);
    assert!(heard.len() == 1 && y.is_closed());
    assert_eq!(notified(&heard), Some((ErrorCode::ConnectionRejected, &[][..])));
    assert_eq!(Vec::from_iter(net.bgp("dut").drops().iter().map(|drop| drop.count)), [1]);
}

#[test]
fn the_lower_hold_time_holds_and_zero_stops_the_timers() {
    for (hold_time, keepalives, expires) in [(9, 2, true), (0, 0, false)] {
        let mut net = dut("dut-x", INTERNAL);
        let mut x = BgpPeer::connect(&mut net, "x", "dut");
        let open = Open { hold_time, ..open(&net, "x", AS, &[Family::Vpls]) };
        let first = x.establish(&mut net, &open);
        assert_eq!(first, [Message::KeepAlive, Message::EndOfRib(Family::Vpls)]);
        net.run_seconds(8);
        assert_eq!(x.received(&mut net), vec![Message::KeepAlive; keepalives]);
        net.run_seconds(if expires { 1 } else { 1000 });
        let expiry = expires.then_some((ErrorCode::HoldTimerExpired, &[][..]));
        assert_eq!(notified(&x.received(&mut net)), expiry);
        assert_eq!(is_up(&net, "dut", "x"), !expires);
    }
}

#[test]
fn passwords_and_ports_must_match_and_a_crash_heals() {
    let mut net = Network::new("a-b");
    let a =
        |password| bgp(AS, &[("b", &format!("{INTERNAL}, port = 1179, password = '{password}'"))]);
    let b = bgp(AS, &[("a", "asn = 65000, passive = true, password = 'hush'")]);
    net.start("a", &a("wrong"));
    net.start("b", &(b + "port = 1179"));
    net.run_seconds(100);
    assert_says(neighbor(&net, "a", "b").reason, "`password`");
    let changes = net.reload("a", &a("hush"));
    assert_eq!(changes, ["~ bgp neighbor 198.51.100.2"]);
    net.settle();
    assert!(is_up(&net, "a", "b"));

    net.crash("a");
    net.start_again("a");
    assert!(net.run_until("a session", |net| is_up(net, "a", "b")).as_secs() < 3);
}

#[test]
fn a_reload_ends_only_the_sessions_that_it_changes() {
    let mut net = Network::new("x-dut-y dut-z");
    net.start("dut", &bgp(AS, &[("x", INTERNAL), ("y", INTERNAL), ("z", INTERNAL)]));
    let mut peers = ["x", "y", "z"].map(|name| scripted(&mut net, name, AS));
    let mut codes = |net: &mut Network| {
        net.settle();
        peers.each_mut().map(|peer| notified(&peer.received(net)).map(|it| it.0))
    };
    net.reload("dut", &bgp(AS, &[("x", "asn = 65000, route-limit = 5"), ("y", CLIENT)]));
    let (changed, gone) = (ErrorCode::OtherConfigurationChange, ErrorCode::PeerDeconfigured);
    assert_eq!(codes(&mut net), [None, Some(changed), Some(gone)]);
    net.stop("dut");
    assert_eq!(codes(&mut net), [Some(ErrorCode::AdministrativeShutdown), None, None]);
}

#[test]
fn a_peer_over_its_route_limit_is_kept_away_for_a_minute() {
    let mut net = dut("dut-x", "asn = 65000, route-limit = 2");
    let mut x = scripted(&mut net, "x", AS);
    for rd in [1, 2, 2] {
        assert_eq!(announce(&mut net, &mut x, "x", &block(rd, 1), &attributes(rd)), []);
    }
    let heard = announce(&mut net, &mut x, "x", &block(3, 1), &attributes(1));
    let data = [0, 25, 65, 0, 0, 0, 2];
    assert_eq!(notified(&heard), Some((ErrorCode::MaximumPrefixesReached, &data[..])));
    assert_eq!(routes(&net, "dut", "l2vpn-vpls"), []);
    net.run_seconds(59);
    assert_eq!(neighbor(&net, "dut", "x").session, SessionState::Idle);
    assert!(notified(&BgpPeer::connect(&mut net, "x", "dut").received(&mut net)).is_some());
    net.run_seconds(1);
    scripted(&mut net, "x", AS);
}

#[test]
fn a_peer_that_talks_and_does_not_read_loses_its_session() {
    let mut net = dut("dut-x", INTERNAL);
    let mut x = scripted(&mut net, "x", AS);
    net.deafen("x", true);
    net.run_until("the session to end", |net| {
        x.send(net, MessageWriter::keepalive);
        net.run_seconds(10);
        !is_up(net, "dut", "x")
    });
    assert_says(neighbor(&net, "dut", "x").reason, "does not read");
}
