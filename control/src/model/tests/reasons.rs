//! What the operator is told.

use serde_json::json;

use super::*;

fn pw_reason(rig: &Rig) -> Option<String> {
    rig.model.pseudowires(&Counters::default()).remove(0).reason
}

#[test]
fn a_pseudowire_that_is_down_says_why_and_still_receives() {
    let mut rig = Rig::new(blue([]));
    assert_eq!(pw_reason(&rig), None);
    let expect = |rig: &mut Rig, cause: &str| {
        rig.commit();
        let reason = format!("the LSP to 198.51.100.2 by 192.0.2.2 is down: {cause}");
        assert_eq!(pw_reason(rig), Some(reason));
        assert!(rig.member("pw 2").1.outputs.is_empty() && rig.action(102).is_some());
    };
    rig.lose(2);
    expect(&mut rig, "next hop 192.0.2.2 on core0 is not resolved to a MAC address");
    let id = rig.model.port_id("core0").unwrap();
    let failed = PortState::Failed(Obstacle::new("it is busy", "free it"));
    rig.model.set_port_state(id, &rig.ports[&id], failed);
    expect(&mut rig, "port core0 cannot be opened: it is busy; free it");
    rig.model.set_link("core0", Some(Link { up: false, ..link(1) }));
    expect(&mut rig, "interface core0 is down or has no carrier");
    rig.model.set_link("core0", None);
    expect(&mut rig, "interface core0 does not exist");
    rig.configure(blue([]).into_iter().filter(|binding| *binding != lsp(2)).collect());
    assert_eq!(pw_reason(&rig).unwrap(), "there is no LSP to 198.51.100.2");
}

#[test]
fn a_tree_that_is_down_says_why() {
    let null = Tree { branches: vec![hop(7, 3)], ..tree("null", &[]) };
    let trees = [tree("bare", &[]), tree("lost", &[7, 20]), null];
    let rig = Rig::new(blue(trees.map(Binding::Tree)));
    let reasons = rig.model.trees(&Counters::default()).into_iter().flat_map(|tree| tree.reason);
    assert_eq!(
        reasons.collect::<Vec<_>>(),
        [
            "tree bare has no branches",
            "the branch to 192.0.2.20 is down: next hop 192.0.2.20 on core0 is not resolved to a \
             MAC address",
            "the branch to 192.0.2.7 is down: its label is 3, and only an unreserved label can \
             name a tree",
        ]
    );
}

#[test]
fn coming_up_raises_no_warning_and_going_down_does() {
    let mut rig = Rig::default();
    rig.model.set_link("core0", Some(link(1)));
    let service = [Binding::Vpls(vpls("blue")), Binding::Pseudowire(pw("blue", 2))];
    assert_eq!(rig.configure([[core("core0"), lsp(2)], service].concat()).notices, []);
    let opened = rig.open_ports().notices;
    assert_eq!(opened[0].to_string(), "port core0 is up: af-xdp-copy on veth, 1 queue");
    assert_eq!(opened.iter().map(Notice::is_warning).collect::<Vec<_>>(), [false, false]);
    rig.model.set_neighbour("core0", neighbour(2), Some(mac(2)));
    assert_eq!(lines(&rig.commit().notices), ["pw 198.51.100.2 in blue is up"]);
    assert_eq!(rig.lose(2).notices.iter().map(Notice::is_warning).collect::<Vec<_>>(), [true]);
}

#[test]
fn a_small_core_mtu_is_warned_about_once_with_the_number_needed() {
    let mut rig = Rig::new(blue([]));
    let mut warnings = |mtu| {
        rig.model.set_link("core0", Some(Link { mtu, ..link(1) }));
        let notices = [rig.commit().notices, rig.open_ports().notices].concat();
        assert_eq!(pw_reason(&rig), None);
        lines(&notices).into_iter().filter(|line| line.contains("MTU")).collect::<Vec<_>>()
    };
    // 1500, an Ethernet header, the control word and two labels.
    assert_eq!(warnings(1526), [""; 0]);
    let [warning] = &warnings(1525)[..] else { panic!() };
    assert!(warning.starts_with("vpls blue needs an MTU of 1526 on core0, which has 1525"));
}

#[test]
fn a_difference_reads_one_line_a_binding() {
    let rig = Rig::new(blue([Binding::Circuit(ac("blue", "ce1", Some(10)))]));
    let mut jumbo = vpls("blue");
    jumbo.policy.mtu = 9000;
    let new = blue([
        Binding::Vpls(jumbo),
        Binding::Lsp(Lsp { to: pe(2), hops: vec![hop(3, 17)] }),
        Binding::Pseudowire(pw("blue", 5)),
        send("blue", "hd", Scope::Selective(group(1))),
    ]);
    assert_eq!(
        lines(&rig.model.difference(&new)),
        [
            "~ lsp to 198.51.100.2: next-hop 192.0.2.2 -> 192.0.2.3, label 1002 -> 17",
            "~ vpls blue: mtu 1500 -> 9000",
            "- ac ce1.10 in blue",
            "+ pw 198.51.100.5 in blue",
            "+ send (*,233.252.0.1) on tree hd label 600 in blue",
        ]
    );
}

#[test]
fn views_add_up_the_counters_and_read_back_from_json() {
    let rig = Rig::new(blue([
        Binding::Tree(tree("all", &[7])),
        Binding::Tree(arriving("a", 2, 4001)),
        Binding::Tree(arriving("b", 2, 4002)),
        Binding::Transit(Transit { in_label: label(50), hops: vec![hop(2, 3)] }),
        send("blue", "all", to_peers(&[2, 3])),
        Binding::Receive(receive("blue", "a", Some(500), 2)),
        Binding::Receive(receive("blue", "b", Some(500), 2)),
    ]));
    let (model, port) = (&rig.model, rig.model.port_id("ce0").unwrap());
    let meters = [
        (Meter::Circuit(CircuitKey { port, vlan: None }), 1),
        (Meter::Label(label(102)), 2),
        (Meter::ContextLabel(ContextLabel { root: pe(2), label: label(500) }), 4),
        (Meter::Member(rig.member("tree all").0), 8),
        (Meter::Member(rig.member("pw 4").0), 16),
    ];
    let meters = meters.map(|(meter, frames)| (meter, Traffic { frames, bytes: 60 * frames }));
    let mut counters = Counters { meters: meters.into(), ..Counters::default() };
    counters.ports.entry(port).or_default().drops.insert(DropReason::NoCircuit, 3);

    let services = model.vpls(&counters);
    let json = json!(services[0]);
    assert_eq!([&json["rx-frames"], &json["tx-frames"], &json["macs"]], [7, 24, 0]);
    assert_eq!(json["flood"], json!(["ac ce0", "tree all", "pw 198.51.100.4"]));
    assert_eq!(serde_json::from_value::<view::Vpls>(json).unwrap(), services[0]);
    assert_eq!(model.trees(&counters)[1].traffic.tx_frames, 8);

    let row = |l: &view::Label| format!("{} {} {}", l.label, l.action, l.traffic.frames);
    assert_eq!(
        model.labels(&counters).iter().map(row).collect::<Vec<_>>().join(", "),
        "50 pop 0, 102 vpls 2, 103 vpls 0, 104 vpls 0, 4001 tree 0, 4002 tree 0, 500 vpls 4"
    );
    let description = DropReason::NoCircuit.description();
    assert_eq!(
        json!(model.drops(&counters)),
        json!([{ "port": "ce0", "reason": "no-circuit", "description": description, "frames": 3 }])
    );
    let (vsi, member) = (model.vsi_id("blue").unwrap(), rig.member("ac ce0").0);
    let macs = model.macs(&[9, 1].map(|n| LearnedMac { vsi, mac: mac(n), member, age: 5 }));
    assert_eq!(
        json!(macs[0]),
        json!({ "vpls": "blue", "mac": "02:00:00:00:00:01", "member": "ac ce0", "age": 5 })
    );
}
