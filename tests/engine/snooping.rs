//! Punts and their limits, injection and metering. The property test has forwarding by group.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use softpe_channel::DropReason::{PuntMemberLimit, PuntQueueFull, PuntServiceLimit};
use softpe_channel::{Injection, Recipients, RouterPorts, Step, Stream};
use softpe_control::model::{GroupRefusal, MemberName};

use crate::frames::*;
use crate::rig::{Drops, Rig};

const CONFIGURATION: &str = "
    core = [{ interface = 'core0' }]
    lsp = [
      { to = '198.51.100.2', interface = 'core0', next-hop = '192.0.2.2' },
      { to = '198.51.100.3', interface = 'core0', next-hop = '192.0.2.2' },
    ]
    [[vpls]]
    name = 'blue'
    e-tree = { root-vlan = 10, leaf-vlan = 11 }
    ac = [
      { interface = 'ce0' }, { interface = 'ce1' }, { interface = 'ce2' }, { interface = 'ce3' },
      { interface = 'ce4', role = 'leaf' },
    ]
    pw = [
      { peer = '198.51.100.2', in-label = 102, out-label = 202 },
      { peer = '198.51.100.3', in-label = 103, out-label = 203 },
    ]
    [[vpls]]
    name = 'red'
    ac = [{ interface = 'ce8' }, { interface = 'ce9' }]";

fn circuit(interface: &str) -> MemberName {
    MemberName::Circuit(interface.into(), None)
}

fn snooping() -> Rig {
    let mut rig = Rig::running(CONFIGURATION, 1600);
    for (vpls, router) in [("blue", "ce0"), ("red", "ce8")] {
        let ports = RouterPorts { reports: vec![circuit(router)], unregistered: Vec::new() };
        rig.model.set_snooping(&vpls.into(), Some([ports.clone(), ports]));
    }
    rig.settle();
    rig
}

fn multicast(source: IpAddr, group: IpAddr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let (ether_type, packet) = ip(source, group, protocol, payload);
    ethernet([1, 0, 0x5e, 0x7c, 0, 1], host(0), ether_type, &packet)
}

fn report() -> Vec<u8> {
    let message = [0x16, 0, 0, 0, 233, 252, 0, 1];
    multicast([203, 0, 113, 1].into(), [233, 252, 0, 1].into(), IGMP, &message)
}

/// A stream, and a frame of `len` bytes of it.
fn stream(number: u32, len: usize) -> (Stream, Vec<u8>) {
    let [_, a, b, c] = number.to_be_bytes();
    let (source, group) = ([203, 0, 113, 1].into(), [232, a, b, c].into());
    let frame = multicast(source, group, UDP, &vec![0; len - 34]);
    (Stream { source: Some(source), group: Some(group) }, frame)
}

/// Sends so many hundreds of reports, which must all reach the router. Gives the drops.
fn flood(rig: &mut Rig, interface: &str, hundreds: usize) -> Drops {
    let (reports, mut drops) = (vec![report(); 100], Drops::new());
    for _ in 0..hundreds {
        let outcome = rig.receive(interface, &reports);
        assert_eq!(outcome.sent.iter().filter(|(to, _)| to == "ce0" || to == "ce8").count(), 100);
        outcome.drops.into_iter().for_each(|(why, n)| *drops.entry(why).or_default() += n);
    }
    drops
}

#[test]
fn ports_that_flood_reports_silence_no_other_port_or_service() {
    let mut rig = snooping();
    // A second's worth, and the one that finds the bucket just empty.
    assert_eq!(flood(&mut rig, "ce1", 41), [(PuntMemberLimit, 99)].into());
    assert_eq!(rig.dataplane.punts().len(), 4001);
    assert_eq!(flood(&mut rig, "ce2", 40), Drops::new());
    assert_eq!(rig.dataplane.punts().len(), 4000);
    assert_eq!(Vec::from_iter(flood(&mut rig, "ce3", 40).into_keys()), [PuntServiceLimit]);
    assert_eq!(flood(&mut rig, "ce4", 1), Drops::new());
    assert_eq!(flood(&mut rig, "ce9", 30), Drops::new());
    rig.dataplane.punts();
    rig.dataplane.advance(Duration::from_secs(1));
    assert_eq!(flood(&mut rig, "ce1", 39), Drops::new());
}

#[test]
fn a_slow_control_plane_keeps_room_for_quiet_ports_and_other_services() {
    let mut rig = snooping();
    assert_eq!(flood(&mut rig, "ce1", 40), Drops::new());
    assert_eq!(Vec::from_iter(flood(&mut rig, "ce2", 10).into_keys()), [PuntQueueFull]);
    assert_eq!(flood(&mut rig, "ce3", 1), Drops::new());
    assert_eq!(flood(&mut rig, "ce9", 30), Drops::new());
    rig.dataplane.punts();
    assert_eq!(flood(&mut rig, "ce2", 10), Drops::new());
}

#[test]
fn a_service_does_not_wait_behind_anothers_backlog() {
    let mut rig = snooping();
    flood(&mut rig, "ce1", 3);
    flood(&mut rig, "ce9", 1);
    let red = rig.model.vsi_id("red").unwrap();
    let first = rig.dataplane.punts().into_iter().take(200);
    assert_eq!(first.filter(|punt| punt.vsi == red).count(), 100);
}

#[test]
fn a_punt_that_outlives_its_service_is_not_taken_for_the_next_with_its_ids() {
    let mut rig = snooping();
    rig.receive("ce9", &[report()]);
    let old = rig.dataplane.punts().remove(0);
    assert_eq!(rig.model.name_punt(old.clone()).unwrap().member, circuit("ce9"));

    let text = format!("router-id = '198.51.100.1'\n{CONFIGURATION}");
    rig.configure(text.rsplit_once("[[vpls]]").unwrap().0);
    assert_eq!(rig.model.name_punt(old.clone()), None);
    let group = rig.model.set_group(&"red".into(), stream(1, 60).0, Some(Vec::new()));
    assert_eq!(group, Err(GroupRefusal::NotSnooping));
    rig.configure(&text.replace("red", "green"));
    rig.model.set_snooping(&"green".into(), Some(Default::default()));
    rig.settle();
    rig.receive("ce9", &[report()]);
    let new = rig.dataplane.punts().remove(0);
    assert_eq!((new.vsi, new.member), (old.vsi, old.member), "the ids are in use again");
    assert_eq!(&*rig.model.name_punt(new).unwrap().vpls, "green");
    assert_eq!(rig.model.name_punt(old), None);
}

#[test]
fn a_change_to_one_of_many_groups_is_one_command() {
    let (mut rig, blue) = (snooping(), "blue".into());
    for number in 0..1000 {
        rig.model.set_group(&blue, stream(number, 60).0, Some(vec![circuit("ce1")])).unwrap();
    }
    rig.settle();
    rig.model.set_group(&blue, stream(7, 60).0, Some(vec![circuit("ce2")])).unwrap();
    let commit = rig.model.commit();
    assert_eq!((commit.commands.len(), commit.services.len()), (1, 0));
}

#[test]
fn an_injected_frame_obeys_e_tree_and_split_horizon() {
    let (mut rig, query) = (snooping(), plain([1, 0, 0x5e, 0, 0, 1], host(0), 60));
    let mut inject = |to, from, leaf| {
        let injection =
            rig.model.address("blue", Injection { to, from, leaf, frame: query.clone() });
        let free = rig.dataplane.counters().buffers.free;
        let sent = rig.dataplane.inject(injection.as_slice());
        assert_eq!(rig.dataplane.counters().buffers.free, free);
        let inner = with_control_word(&tagged(&query, DOT1Q, 10 + u16::from(leaf)));
        let describe = |(port, frame): (_, Vec<u8>)| match frame {
            _ if frame == query => rig.model.port_name(port).unwrap().to_string(),
            _ if frame == leaving(&[202], &inner) => "pw2".into(),
            _ if frame == leaving(&[203], &inner) => "pw3".into(),
            _ => panic!("{frame:02x?}"),
        };
        Vec::from_iter(sent.into_iter().map(describe)).join(" ")
    };
    let peer = MemberName::Pseudowire([198, 51, 100, 2].into());
    assert_eq!(inject(Recipients::All, None, false), "ce0 ce1 ce2 ce3 ce4 pw2 pw3");
    assert_eq!(inject(Recipients::All, Some(circuit("ce1")), true), "ce0 ce2 ce3 pw2 pw3");
    assert_eq!(inject(Recipients::All, Some(peer.clone()), false), "ce0 ce1 ce2 ce3 ce4");
    assert_eq!(inject(Recipients::Edge, None, true), "ce0 ce1 ce2 ce3");
    assert_eq!(inject(Recipients::One(peer), None, false), "pw2");
    assert_eq!(inject(Recipients::One(circuit("ce4")), None, true), "");
    assert_eq!(inject(Recipients::One(circuit("ce9")), None, false), "");
}

#[test]
fn a_trace_shows_the_group_the_report_and_the_punt() {
    let (mut rig, (known, frame)) = (snooping(), stream(1, 60));
    rig.model.set_group(&"red".into(), known, Some(vec![circuit("ce8")])).unwrap();
    rig.settle();
    let traces = rig.dataplane.trace(3);
    rig.receive("ce9", &[frame, stream(2, 60).1, report()]);
    let expected = [&[Step::Group(known)][..], &[Step::Unregistered], &[Step::Report, Step::Punt]];
    for steps in expected {
        let trace = traces.try_recv().unwrap();
        assert!(trace.steps[4..].starts_with(steps), "{trace:?}");
    }
}

/// Sends `rounds` batches into a metered service, and gives the frames measured for each stream.
fn measure(rounds: u32, batch: impl Fn(u32) -> Vec<Vec<u8>>) -> BTreeMap<Stream, u64> {
    let mut rig = snooping();
    rig.model.set_metering(&"red".into(), true);
    rig.settle();
    let port = rig.model.port_id("ce9").unwrap();
    (0..rounds).for_each(|round| drop(rig.dataplane.process(port, &batch(round))));
    let streams = rig.dataplane.measure().streams;
    assert_eq!(rig.dataplane.measure().streams, []);
    streams.into_iter().map(|(_, stream, traffic)| (stream, traffic.frames)).collect()
}

#[test]
fn sampling_is_fair_to_streams_that_take_turns() {
    let streams = [0, 1, 2, 3].map(|number| stream(number, 60));
    let batch = Vec::from_iter(streams.iter().cycle().take(256).map(|it| it.1.clone()));
    let measured = measure(400, |_| batch.clone());
    for (stream, _) in streams {
        // The standard deviation is under 2%.
        assert!(measured[&stream].abs_diff(400 * 64) < 400 * 64 / 7, "{measured:?}");
    }
}

#[test]
fn a_stream_is_not_measured_for_the_next_service_with_its_id() {
    let mut rig = snooping();
    rig.model.set_metering(&"red".into(), true);
    rig.settle();
    rig.receive("ce9", &[stream(1, 60).1]);
    let text = format!("router-id = '198.51.100.1'\n{CONFIGURATION}");
    rig.configure(text.rsplit_once("[[vpls]]").unwrap().0);
    rig.configure(&text.replace("red", "green"));
    rig.model.set_metering(&"green".into(), true);
    rig.settle();
    assert_eq!(rig.dataplane.measure().streams, []);
}
