//! Discovery, sessions, passwords and reloads.

use std::time::Duration;

use softpe_control::ldp::view::Role;
use softpe_sim::{LdpPeer, Network};
use softpe_wire::ldp::{Capability, CapabilityChange, Message, Notification, StatusCode};

use crate::support::*;

fn pair(a: &str, b: &str) -> Network {
    let mut net = Network::new("a-b");
    net.start("a", a);
    net.start("b", b);
    net.settle();
    net
}

fn uptime(net: &Network, router: &str, peer: &str) -> Option<u64> {
    neighbor(net, router, peer)?.uptime_seconds
}

#[test]
fn the_higher_address_connects_and_the_lower_timers_hold_for_an_hour() {
    let mut net = pair("[ldp]\nkeepalive-time = 6", "[ldp]\nhello-hold-time = 3");
    net.run_seconds(3600);
    for (router, peer, role) in [("a", "b", Role::Passive), ("b", "a", Role::Active)] {
        let seen = neighbor(&net, router, peer).unwrap();
        assert_eq!((seen.role, seen.uptime_seconds), (Some(role), Some(3600)));
        assert_eq!((seen.keepalive_time, seen.adjacencies[0].hold_time), (Some(6), 3));
        assert_eq!(seen.addresses, [net.address(peer), net.id(peer)]);
    }
}

#[test]
fn a_silent_link_ends_the_session_when_the_hold_time_is_over() {
    let mut net = pair("[ldp]", "[ldp]");
    net.mute("a", "b");
    let took = net.run_until("the session to end", |net| !has_session(net, "a", "b"));
    assert_eq!(took.as_secs(), 14);
    assert!(binding(&net, "a", "b").is_none());
    net.mend("a", "b");
    net.run_until("the session", |net| has_session(net, "a", "b"));
}

#[test]
fn each_timer_ends_a_session_with_its_own_code() {
    let (mut net, mut x) = with_scripted_peer("[ldp]\nkeepalive-time = 10");
    net.run_seconds(11);
    assert_eq!(notified(&x.received(&mut net)), [(StatusCode::KeepAliveTimerExpired, true)]);
    let (mut net, mut x) = with_scripted_peer("[ldp]");
    net.run_seconds(16);
    assert_eq!(notified(&x.received(&mut net)), [(StatusCode::HoldTimerExpired, true)]);
    let (mut net, mut x) = with_scripted_peer("[ldp]");
    net.stop("dut");
    net.settle();
    assert_eq!(notified(&x.received(&mut net)), [(StatusCode::Shutdown, true)]);
}

#[test]
fn a_restart_of_either_side_heals_with_labels_that_the_last_run_did_not_have() {
    for router in ["pe1", "p", "pe2"] {
        let ends = [Network::stop, Network::kill, Network::crash].into_iter().zip([2, 2, 11]);
        for (end, seconds) in ends {
            let mut net = blue_over_ldp(Network::new("pe1-p-pe2"));
            let labels = |net: &Network| {
                let all = net.ldp(router).bindings().into_iter();
                Vec::from_iter(all.filter_map(|it| it.local_label).filter(|it| !it.is_reserved()))
            };
            let old = labels(&net);
            end(&mut net, router);
            net.start_again(router);
            let took = net.run_until("traffic", is_connected);
            assert!(took < Duration::from_secs(seconds), "{router} took {took:?}");
            net.settle();
            let new = labels(&net);
            assert!(
                new.len() == 2 && new.iter().all(|label| !old.contains(label)),
                "{old:?} {new:?}"
            );
        }
    }
}

#[test]
fn a_restarted_neighbor_that_is_also_a_target_has_its_link_back_at_once() {
    let targeting = |peer| format!("ldp.neighbor = [{{ address = '@{peer}', targeted = true }}]");
    for seed in 0..8 {
        let mut net = Network::seeded(seed, "a-b");
        net.start("a", &targeting("b"));
        net.start("b", &targeting("a"));
        net.settle();
        net.kill("a");
        net.settle();
        net.start_again("a");
        net.settle();
        assert_eq!(neighbor(&net, "a", "b").unwrap().adjacencies.len(), 2);
    }
}

#[test]
fn a_targeted_session_needs_both_sides_to_ask_and_outlives_a_cut() {
    let targeting =
        |peer| format!(r#"ldp.neighbor = [{{ address = "@{peer}", targeted = true }}]"#);
    let mut net = Network::new("a-p-b a-q1-q2-b");
    net.start("a", &targeting("b"));
    net.start_rest("[ldp]");
    net.run_seconds(20);
    assert_says(neighbor(&net, "a", "b").unwrap().reason, "it sends no targeted hellos");
    assert_eq!(neighbor(&net, "b", "a"), None);

    net.reload("b", &targeting("a"));
    net.settle();
    net.cut("p", "b");
    net.run_seconds(100);
    assert_eq!(uptime(&net, "a", "b"), Some(100));
    net.reload("b", "[ldp]");
    net.settle();
    assert_says(neighbor(&net, "a", "b").unwrap().reason, "it sent Shutdown");
}

#[test]
fn a_session_comes_up_only_with_the_same_password() {
    let own = |peer| format!(r#"ldp.neighbor = [{{ address = "@{peer}", password = "one" }}]"#);
    let (one, two) = (r#"ldp.password = "one""#, r#"ldp.password = "two""#);
    assert!(
        neighbor(&pair(one, &own("a")), "a", "b").is_some_and(|it| it.md5 && it.reason.is_none())
    );
    assert!(has_session(&pair(&format!("{two}\n{}", own("b")), one), "a", "b"));
    for (a, b) in [(one, two), (one, "[ldp]"), ("[ldp]", one)] {
        let mut net = pair(a, b);
        net.run_seconds(20);
        assert_says(neighbor(&net, "a", "b").unwrap().reason, "check routes and passwords");
        assert_says(neighbor(&net, "b", "a").unwrap().reason, "check routes and passwords");
        net.reload("b", a);
        net.run_until("the session", |net| has_session(net, "a", "b"));
    }
}

#[test]
fn a_reload_touches_only_the_sessions_that_it_must_and_shows_no_password() {
    let mut net = Network::new("a-b-c");
    net.start("b", "");
    net.start_rest("[ldp]");
    net.run_seconds(7);
    assert_eq!(net.reload("b", "[ldp]"), ["+ ldp"]);
    net.settle();
    net.run_seconds(10);

    let keyed = |peer| {
        format!(
            "[ldp]\nhello-hold-time = 9\nneighbor = [{{ address = '@{peer}', password = 'hush' }}]"
        )
    };
    let changes = net.reload("b", &keyed("c"));
    assert_eq!(changes, ["~ ldp: hello-hold-time 15 -> 9", "+ ldp neighbor 198.51.100.3"]);
    net.reload("c", &keyed("b"));
    net.run_seconds(30);
    assert_eq!(uptime(&net, "b", "a"), Some(40));
    assert!(uptime(&net, "b", "c").is_some_and(|uptime| uptime <= 30));
    let changes = net.reload("b", &keyed("c").replace("hush", "shush"));
    assert_eq!(changes, ["~ ldp neighbor 198.51.100.3"]);

    net.reload("b", "");
    net.settle();
    assert!(!has_session(&net, "a", "b"));
    assert!(net.ldp("b").neighbors().is_empty() && net.ldp("b").bindings().is_empty());
}

#[test]
fn capabilities_come_with_the_initialization_and_change_later() {
    let (mut net, _) = with_scripted_peer("[ldp]");
    let mut x = LdpPeer::new(&net, "x", "dut");
    net.kill("x");
    x.establish(&mut net, &[Capability::P2mp]);
    assert_eq!(neighbor(&net, "dut", "x").unwrap().capabilities, ["p2mp"]);
    let change = |capability, advertised| CapabilityChange { capability, advertised };
    let changes = vec![change(Capability::P2mp, false), change(Capability::P2mpPw, true)];
    x.send(&mut net, Message::Capability { changes });
    assert_eq!(neighbor(&net, "dut", "x").unwrap().capabilities, ["p2mp-pw"]);
}

#[test]
fn after_a_refused_initialization_the_next_try_waits_ever_longer() {
    use softpe_control::node::transport::{Action, Event, Listener, Protocol};
    use softpe_wire::ldp::{LdpId, PORT, PduWriter};

    let mut net = Network::new("x-dut");
    net.start("dut", "[ldp]");
    let mut x = LdpPeer::new(&net, "x", "dut");
    let address = std::net::SocketAddrV4::new(net.id("x"), PORT);
    net.act("x", Protocol::Ldp, Action::Listen(vec![Listener { address, keys: Vec::new() }]));
    let mut tries = Vec::new();
    while net.elapsed() < Duration::from_secs(360) {
        x.hello(&mut net);
        for event in net.take_events("x") {
            let Event::Accepted(id, _) = event else { continue };
            let mut writer = PduWriter::new(LdpId::platform(net.id("x")));
            let refusal = Notification::new(StatusCode::RejectedAdvertisementMode);
            writer.push(&Message::Notification(refusal)).unwrap();
            net.act("x", Protocol::Ldp, Action::Write(id, writer.take()));
            tries.push(net.elapsed());
        }
    }
    let pauses: Vec<_> = tries.windows(2).map(|pair| (pair[1] - pair[0]).as_secs()).collect();
    assert_eq!(pauses, [15, 30, 60, 120, 120]);
}

#[test]
fn a_refused_file_is_explained_without_its_password() {
    let mut net = pair("[ldp]", "[ldp]");
    let long = "hush".repeat(21);
    for (text, cause) in [
        (&*format!("ldp.password = '{long}'"), "`password` is empty or too long"),
        ("ldp.password = hush", "invalid TOML"),
        ("ldp.pasword = 'hush'", "did you mean `password`"),
        ("ldp.neighbor = [{ password = 'hush', address = '@a' }]", "this router's own"),
        ("ldp.neighbor = [{ address = '@b' }, { address = '@b' }]", "listed twice"),
        ("ldp.keepalive-time = 2", "from 3 to 3600"),
        ("label-range = [2000, 1000]", "not a range of labels"),
    ] {
        let refusal = net.try_reload("a", text).unwrap_err();
        assert!(refusal.contains(cause) && !refusal.contains("hush"), "{refusal}");
    }
}
