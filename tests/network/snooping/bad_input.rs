//! Limits, broken messages, and many groups.

use softpe_wire::ip::Header;
use softpe_wire::membership::{Message, Record, RecordType};

use super::pim::{self, SOURCE};
use super::rig::*;

#[test]
fn limits_keep_one_port_from_starving_another() {
    let keys = "snooping = { group-limit = 4, port-group-limit = 2, source-limit = 3 }";
    let pe1 =
        service(&["a", "b, snooping = { group-limit = 9, source-limit = 2 }", "c"], "pe2", keys);
    let mut rig = Rig::of(&pe1, &service(&["head"], "pe1", ""));
    let (group, sources) = (|n| IPV4.group(n), [1, 2, 3].map(|n| IPV4.source(n)));
    (1..=3).for_each(|n| _ = rig.join("a", group(n)));
    [1, 4, 5, 6].into_iter().for_each(|n| _ = rig.join("b", group(n)));
    let viewers = [1, 2, 3, 4, 5, 6].map(|n| rig.watching(group(n)).concat());
    assert_eq!(viewers, ["ab", "a", "", "b", "b", ""]);

    rig.say("b", IPV4, &record(RecordType::Allow, group(2), &sources));
    rig.say("c", IPV4, &record(RecordType::Allow, group(2), &sources));
    assert_eq!(sources.map(|source| rig.stream(source, group(2)).concat()), ["abc", "ab", "a"]);
    let drops = ["port-group-limit=1", "group-limit=1", "port-source-limit=1", "source-limit=2"];
    assert_eq!(rig.drops("pe1"), drops);

    rig.leave("b", group(5));
    rig.run(2.2);
    rig.join("b", group(6));
    assert_eq!(rig.watching(group(6)), ["b"]);
}

#[test]
fn broken_messages_are_counted_and_not_believed() {
    for family in BOTH {
        let (mut rig, group) = (Rig::new("snooping = true"), family.group(1));
        let message = record(RecordType::Allow, group, &[1, 2, 3].map(|n| family.source(n)));
        let good = rig.frame("a", family.station(1), &message);
        let Header { transport, end, protocol, source, destination, .. } =
            Header::of(&good).unwrap();
        let mut wrong = good.clone();
        wrong[end - 1] ^= 8;
        rig.inject("a", &wrong);
        rig.inject("a", &good[..end - 1]);
        rig.inject(
            "a",
            &packet("a", &[], source, destination, protocol, &good[transport..end - 4]),
        );
        rig.say("a", family, &record(RecordType::ToExclude, family.source(1), &[]));
        rig.say("a", family, &record(RecordType::Allow, group, &[group]));
        assert_eq!(rig.drops("pe1"), ["malformed=2", "bad-checksum=1", "bad-address=2"]);
        assert_eq!(rig.watching(group), NOBODY);
        rig.inject("a", &good);
        assert_eq!(rig.watching(group), ["a"]);
    }
}

/// Messages are garbled under a checksum that is right, so that they reach the state machines.
#[test]
fn garbage_on_two_ports_costs_a_third_nothing_and_leaves_nothing_behind() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut rig = Rig::new("snooping = { port-group-limit = 40, port-source-limit = 60 }");
    BOTH.into_iter().for_each(|family| _ = rig.join("c", family.group(1)));
    for round in 0..4000 {
        let (family, port) = (BOTH[random.usize(..2)], ["a", "b"][random.usize(..2)]);
        let (group, from) = (family.group(random.u16(1..4)), family.station(random.u8(1..4)));
        let sources = [(); 2].map(|()| family.source(random.u8(1..5)));
        let [joins, prunes] = sources.map(|source| [(source, SOURCE | random.u8(..4))]);
        let upstream = family.station(random.u8(1..4));
        rig.tags = if random.u8(..4) == 0 { vlan(random.u8(..3)) } else { Vec::new() };
        let frame = match random.u8(..8) {
            0 => rig.frame(port, from, &Message::Query(general())),
            1 => rig.frame(port, from, &report(group)),
            2 => rig.frame(port, from, &Message::Leave(group)),
            3 => pim::frame(port, from, &pim::hello(random.u16(..9), &[0, 19, 0, 4, 0, 0, 0, 1])),
            4 => pim::frame(port, from, &pim::join_prune(upstream, group, &joins, &prunes)),
            _ => rig.frame(port, from, &record(random.u8(1..7).into(), group, &sources)),
        };
        let Header { transport, end, protocol, destination, .. } = Header::of(&frame).unwrap();
        let mut message = frame[transport..end].to_vec();
        for _ in 0..random.u8(..3) {
            let at = random.usize(..message.len());
            message[at] = [0, 0xff, random.u8(..)][random.usize(..3)];
        }
        if random.u8(..8) == 0 {
            message.truncate(random.usize(..message.len()));
        }
        rig.inject(port, &packet(port, &rig.tags.clone(), from, destination, protocol, &message));
        if round % 10 == 0 {
            rig.run(0.1);
            assert!(rig.watching(family.group(1)).contains(&"c".into()), "in round {round}");
        }
    }
    let service = rig.net.snooping("pe1").services().remove(0);
    assert!(service.messages.join_prunes > 100 && service.usage.sources > 20, "{service:?}");
    assert!(service.members.iter().all(|it| it.usage.groups <= 40 && it.usage.sources <= 60));
    assert!(rig.net.snooping("pe1").groups(None, None, 1000).total > 20);

    ["a", "b", "c"].into_iter().for_each(|port| rig.net.cut("pe1", port));
    rig.run(0.1);
    let service = rig.net.snooping("pe1").services().remove(0);
    assert_eq!((service.usage.groups, service.usage.sources, service.neighbors.len()), (0, 0, 0));
    assert_eq!(rig.net.interest("pe1").streams("tv").count(), 0);
}

#[test]
fn ten_thousand_groups_are_held_while_others_come_and_go() {
    let mut rig = Rig::new("snooping = true");
    let say = |rig: &mut Rig, port, kind, first: u16| {
        let record = |n| Record { kind, group: IPV4.group(n), sources: Vec::new() };
        rig.say(port, IPV4, &Message::Records((first..first + 100).map(record).collect()));
        rig.run(0.09);
    };
    (0..100).for_each(|n| say(&mut rig, "a", RecordType::ToExclude, n * 100));
    for first in (0..10).map(|n| 9500 + n * 100) {
        say(&mut rig, "b", RecordType::ToExclude, first);
        assert!(rig.watching(IPV4.group(first + 99)).contains(&"b".into()));
        say(&mut rig, "b", RecordType::ToInclude, first);
    }
    rig.run(2.2);
    assert_eq!(rig.net.snooping("pe1").groups(None, None, 0).total, 10_000);
    assert_eq!([0, 9999, 10_000].map(|n| rig.watching(IPV4.group(n)).concat()), ["a", "a", ""]);
}
