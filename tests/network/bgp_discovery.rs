//! LDP's pseudowires to the PEs that BGP finds (RFC 6074).

use softpe_control::model::binding::Signaller;
use softpe_sim::{Crossing, Network};

use crate::bgp_support::*;
use crate::pw_support::reached;

fn found(number: u32, port: &str) -> String {
    service(number, port, 1, "").replace("ve-id = 1", &format!("vpls-id = '{AS}:{number}'"))
}

fn reload(net: &mut Network, router: &str, services: &str) {
    net.reload(router, &pe(services));
    net.run_seconds(6);
}

#[test]
fn pes_come_and_go_and_the_others_keep_their_labels() {
    let one = found(1, "a") + &found(2, "x");
    let mut net = reflected([&one, &found(1, "b"), &found(2, "z")]);
    net.run_seconds(6);
    assert_eq!(["a", "b", "z"].map(|port| reached(&mut net, port)), ["b", "a", "x"]);
    let pw = pws(&mut net, "pe1").remove(0);
    assert_eq!((pw.signalled_by, pw.id), (Some(Signaller::Ldp), Some("vpls-id 65000:1".into())));

    let labels = |net: &mut Network| {
        Vec::from_iter(net.broadcast("x").crossings.iter().map(Crossing::labels))
    };
    let before = labels(&mut net);
    reload(&mut net, "pe3", &(found(1, "c") + &found(2, "z")));
    assert_eq!(["a", "c"].map(|port| reached(&mut net, port)), ["b c", "a b"]);
    reload(&mut net, "pe2", "");
    assert_eq!((reached(&mut net, "a"), pws(&mut net, "pe1").len()), ("c".into(), 2));
    assert_eq!(labels(&mut net), before);
    assert!(net.ldp("pe1").neighbors().iter().all(|it| it.lsr_id != net.id("pe2")));
}

#[test]
fn another_vpls_id_or_a_label_block_makes_no_pseudowire() {
    let stray = found(1, "b").replace("vpls-id = '65000:1'", "vpls-id = '65000:9'");
    let mut net = reflected([&found(1, "a"), &stray, &service(1, "c", 3, "")]);
    assert!(["pe1", "pe2", "pe3"].iter().all(|router| pws(&mut net, router).is_empty()));
}

#[test]
fn a_reload_hands_a_pseudowire_to_the_file_or_to_bgp_and_back() {
    let mut net = reflected([&found(1, "a"), &found(1, "b"), &service(1, "c", 3, "")]);
    for (other, receivers) in [
        (found(1, "a") + "pw = [{ peer = '@pe2', vpls-id = '65000:1' }]", "b"),
        (found(1, "a") + "pw = [{ peer = '@pe2', pw-id = 7 }]", ""),
        (service(1, "a", 1, ""), "c"),
    ] {
        for (services, receivers) in [(other, receivers), (found(1, "a"), "b")] {
            reload(&mut net, "pe1", &services);
            assert_eq!(reached(&mut net, "a"), receivers, "with {services}");
        }
    }
}

#[test]
fn a_discovered_e_tree_keeps_leaves_apart() {
    let site = |n, vlans| {
        let leaf = format!("}}, {{ interface = 'l{n}', role = 'leaf' }}]");
        found(1, &format!("r{n}")).replace("}]", &leaf) + &format!("e-tree = {{ {vlans} }}")
    };
    let one = site(1, "root-vlan = 1, leaf-vlan = 2");
    let mut net = reflected([&one, &site(2, "root-vlan = 2, leaf-vlan = 1"), ""]);
    net.run_seconds(6);
    assert_eq!(["l1", "r2"].map(|port| reached(&mut net, port)), ["r1 r2", "l1 l2 r1"]);
}
