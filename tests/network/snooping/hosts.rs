//! Viewers that come and go.

use softpe_channel::Stream;
use softpe_wire::membership::RecordType::{
    Allow, Block, IsExclude, IsInclude, ToExclude, ToInclude,
};
use softpe_wire::membership::{Message, Version};

use super::rig::*;

const ON: &str = "snooping = true";

#[test]
fn a_stream_goes_to_its_viewers_and_a_leave_costs_the_others_nothing() {
    for family in BOTH {
        let (mut rig, group) = (Rig::new(ON), family.group(1));
        assert_eq!(rig.watching(group), NOBODY);
        for port in ["a", "a", "b"] {
            assert_eq!(rig.join(port, group), NOBODY, "a host got another's report");
        }
        assert_eq!(rig.watching(group), ["a", "b"]);
        assert_eq!(rig.watching(family.group(2)), NOBODY);
        let any_source = Stream { source: None, group: Some(group) };
        assert_eq!(Vec::from_iter(rig.net.interest("pe1").streams("tv")), [any_source]);
        assert_eq!(rig.net.interest("pe2").streams("tv").count(), 0);
        assert!(!rig.net.interest("pe1").wants_all("tv"));

        rig.leave("a", group);
        rig.run_unbroken(5, group, &["a", "b"]);
        rig.leave("a", group);
        rig.run_unbroken(3, group, &["b"]);
        assert_eq!(rig.watching(group), ["b"]);
        rig.leave("b", group);
        rig.run(2.2);
        assert_eq!(rig.watching(group), NOBODY);
        assert_eq!(rig.net.interest("pe1").streams("tv").count(), 0);
    }
}

#[test]
fn link_local_groups_flood_and_take_no_state() {
    let mut rig = Rig::new(ON);
    for group in ["224.0.0.251", "ff02::1:ff00:1", "ff02::1:2", "ff05::1:3"] {
        let group = group.parse().unwrap();
        rig.join("a", group);
        assert_eq!(rig.watching(group), ["a", "b", "c", "d"]);
    }
    assert_eq!(rig.net.snooping("pe1").groups(None, None, 0).total, 0);
}

/// The tables of RFC 3376 section 6.4, from INCLUDE({1,2}) and EXCLUDE({1,2},{3,4}), for a record
/// that names 2, 3 and 5. Source 6 is never named. No host answers a query.
#[test]
fn source_lists_follow_the_tables_of_the_rfc() {
    let cases = [
        // In EXCLUDE mode, the record, what is forwarded at once, and what after the queries.
        (false, IsInclude, "1235", "1235"),
        (false, Allow, "1235", "1235"),
        (false, Block, "12", "1"),
        (false, ToInclude, "1235", "235"),
        (false, IsExclude, "1246", "1246"),
        (false, ToExclude, "1246", "146"),
        (true, IsInclude, "12356", "12356"),
        (true, Allow, "12356", "12356"),
        (true, Block, "1256", "16"),
        (true, ToInclude, "12356", "235"),
        (true, IsExclude, "12456", "12456"),
        (true, ToExclude, "12456", "146"),
    ];
    for family in BOTH {
        let mut rig = Rig::new(ON);
        let sources = |numbers: &[u8]| Vec::from_iter(numbers.iter().map(|n| family.source(*n)));
        for (number, (is_excluding, kind, at_once, later)) in (1..).zip(cases) {
            let group = family.group(number);
            let forwarded = |rig: &mut Rig| -> String {
                let gets = |n: &u8| rig.stream(family.source(*n), group) == ["a"];
                (1..=6).filter(gets).map(|n| n.to_string()).collect()
            };
            if is_excluding {
                rig.say("a", family, &record(IsExclude, group, &sources(&[3, 4])));
            }
            rig.say("a", family, &record(Allow, group, &sources(&[1, 2])));
            rig.say("a", family, &record(kind, group, &sources(&[2, 3, 5])));
            assert_eq!(forwarded(&mut rig), at_once, "{kind}, excluding: {is_excluding}");
            rig.run(2.2);
            assert_eq!(forwarded(&mut rig), later, "{kind}, excluding: {is_excluding}");
        }
    }
}

#[test]
fn one_ports_filter_does_not_touch_anothers() {
    let (mut rig, group, [s1, s2, s3]) =
        (Rig::new(ON), IPV4.group(1), [1, 2, 3].map(|n| IPV4.source(n)));
    rig.say("a", IPV4, &record(Allow, group, &[s1]));
    rig.say("b", IPV4, &record(ToExclude, group, &[s1, s2]));
    rig.join("c", group);
    assert_eq!(rig.stream(s1, group), ["a", "c"]);
    assert_eq!(rig.stream(s2, group), ["c"]);
    assert_eq!(rig.stream(s3, group), ["b", "c"]);
    let sources = rig.net.interest("pe1").streams("tv").map(|stream| stream.source);
    assert_eq!(Vec::from_iter(sources), [None, Some(s1)]);

    // A second host behind `a` still wants the source that the first gives up.
    rig.seat("a", group, record(IsInclude, group, &[s1]));
    rig.say("a", IPV4, &record(Block, group, &[s1]));
    rig.run_unbroken(4, group, &["a", "c"]);
    assert_eq!(rig.queries.last().unwrap().3.sources, [s1]);
}

#[test]
fn older_hosts_are_not_cut_off_by_what_they_cannot_answer() {
    let (mut rig, [g1, g2], source) = (Rig::new(ON), [1, 2].map(|n| IPV4.group(n)), IPV4.source(1));
    rig.say("a", IPV4, &Message::Report(Version::Igmp1, g1));
    rig.say("a", IPV4, &report(g2));
    rig.run(400.0);
    rig.say("a", IPV4, &Message::Leave(g1));
    rig.say("a", IPV4, &record(ToInclude, g1, &[]));
    rig.say("a", IPV4, &record(Block, g2, &[source]));
    rig.say("a", IPV4, &record(ToExclude, g2, &[source]));
    rig.run(5.0);
    assert_eq!([rig.watching(g1), rig.watching(g2)], [["a"], ["a"]]);
}

#[test]
fn viewers_are_asked_at_the_start_and_when_their_port_comes_up() {
    for family in BOTH {
        let (mut rig, group) = (Rig::new("snooping = { vlans = [7] }"), family.group(1));
        rig.seat("a", group, report(group));
        rig.tags = vlan(7);
        rig.seat("b", group, report(group));
        rig.net.kill("pe1");
        rig.net.start_again("pe1");
        rig.run(1.0);
        assert_eq!(rig.watching(group), ["a", "b"]);

        rig.net.cut("pe1", "a");
        rig.net.cut("pe1", "b");
        rig.run(1.0);
        assert_eq!(rig.net.interest("pe1").streams("tv").count(), 0);
        rig.net.mend("pe1", "b");
        rig.run(0.3);
        assert_eq!(rig.watching(group), ["b"]);

        // The first word from a VLAN shows that it is there to be asked.
        rig.tags = vlan(8);
        rig.seat("c", group, report(group));
        rig.join("d", family.group(2));
        rig.run(0.3);
        assert_eq!(rig.watching(group), ["b", "c"]);
    }
}

#[test]
fn reloads_keep_state_and_turning_snooping_on_costs_no_frame() {
    let (mut rig, group) = (Rig::new(""), IPV4.group(1));
    let pe1 = |ports: &[&str], keys| service(ports, "pe2", keys);
    rig.join("a", group);
    assert_eq!(rig.net.reload("pe1", &pe1(&["a", "b", "c"], ON)), ["+ snooping in tv"]);
    assert!(rig.net.interest("pe1").wants_all("tv"));
    rig.run_unbroken(4, group, &["a"]);
    assert_eq!(rig.watching(group), ["a", "d"]);

    rig.viewers.clear();
    let joining = r#"b, snooping.join = [{ source = "203.0.113.1", group = "233.252.0.1" }]"#;
    let changes = rig.net.reload("pe1", &pe1(&["a", joining, "c"], "snooping.robustness = 3"));
    assert_eq!(changes, ["~ snooping in tv: robustness 2 -> 3", "+ snooping on ac b in tv"]);
    rig.run_unbroken(1, group, &["a"]);
    assert_eq!(rig.watching(group), ["a", "b", "d"]);
    assert_eq!(rig.stream(IPV4.source(2), group), ["a", "d"]);

    rig.net.reload("pe1", &pe1(&["b", "c", "e"], ON));
    rig.run(0.1);
    assert_eq!(rig.watching(group), ["d"]);
    rig.join("e", group);
    rig.net.reload("pe1", &pe1(&["b", "c", "e"], ""));
    rig.run(0.1);
    assert_eq!(rig.watching(group), ["b", "c", "d", "e"]);
    let interest = rig.net.interest("pe1");
    assert!(interest.wants_all("tv") && interest.streams("tv").count() == 0);
}

#[test]
fn clearing_ends_only_what_no_host_reports() {
    let (mut rig, group) = (Rig::new(ON), IPV4.group(1));
    rig.join("a", group);
    rig.say("b", IPV4, &report(group));
    rig.net.clear_groups("pe1");
    rig.run_unbroken(4, group, &["a"]);
    assert_eq!(rig.watching(group), ["a"]);
}

#[test]
fn spokes_and_bridges_get_reports_and_only_the_streams_that_they_report() {
    let pe1 = service(
        &["a", "b, snooping.bridge = true", "c, snooping.router = true"],
        "pe2, spoke = true",
        ON,
    );
    let mut rig = Rig::of(&pe1, &service(&["head", "d"], "pe1, spoke = true", ON));
    let (group, carried) = (IPV4.group(1), |rig: &mut Rig| rig.watching(IPV4.group(1)));
    assert_eq!(carried(&mut rig), NOBODY);
    assert!(rig.net.interest("pe1").wants_all("tv"));
    assert_eq!(rig.join("a", group), ["b", "c"]);
    assert_eq!(carried(&mut rig), ["a", "c"]);

    // The spoke asks its far side in turn, so a second viewer there is safe.
    rig.join("b", group);
    rig.leave("a", group);
    rig.run_unbroken(4, group, &["b", "c"]);
    assert_eq!(carried(&mut rig), ["b", "c"]);
    rig.leave("b", group);
    rig.run(2.2);
    assert_eq!(carried(&mut rig), NOBODY);

    // A querier draws all streams over a spoke, but not to a bridge.
    rig.query("b", IPV4.station(1), &general());
    assert_eq!(carried(&mut rig), ["c"]);
}
