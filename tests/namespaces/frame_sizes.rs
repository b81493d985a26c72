//! Jumbo frames, and frames that do not fit.

use anyhow::Result;
use serde_json::json;
use softpe_lab::{Host, Io, Network, Veth};
use softpe_wire::Tpid;

use crate::support::Pair;

on_both!(
    jumbo_frames_cross_whole,
    a_frame_too_big_for_its_egress_is_counted_and_never_cut,
    a_small_core_mtu_is_warned_about_with_the_number_needed,
    a_full_frame_leaves_under_either_kind_of_tag,
);

fn jumbo_frames_cross_whole(net: &Network) -> Result<()> {
    let (pe1, pe2) = (net.router("pe1", 1)?, net.router("pe2", 2)?);
    let link = pe1.link_with(&pe2, Veth { mtu: 9300, ..Veth::CORE })?;
    let access = Veth { mtu: 9216, ..Veth::ACCESS };
    let a = Host::with_veth("a", 1, &pe1.node, access)?;
    let b = Host::with_veth("b", 2, &pe2.node, access)?;
    let pair = Pair { a, pe1, link, pe2, b };
    pair.start("", "mtu = 9216")?;
    let Pair { a, pe1, b, .. } = &pair;
    let mode = if net.io() == Io::AfXdp { "af-xdp-copy" } else { "af-packet" };
    pe1.wait_row("ports", json!({ "interface": "a", "mode": mode }))?;

    // Around the ends of the first buffers, with and without the labels.
    for len in (1765..1800).chain(3560..3590).chain([9216, 9230]) {
        let note = format!("{len} bytes");
        let start = a.frame(b.mac).note(&note);
        let filling = Vec::from_iter((start.len()..len).map(|at| (at % 251) as u8));
        let sent = start.then(&filling);
        a.tap.send(&sent)?;
        assert!(b.tap.expect(&note)? == sent, "{note}");
        b.tap.clear()?;
    }
    a.transfer(b, b.ip, 4 << 20)
}

fn a_frame_too_big_for_its_egress_is_counted_and_never_cut(net: &Network) -> Result<()> {
    let pe = net.router("pe", 1)?;
    let jumbo = Veth { mtu: 9000, ..Veth::ACCESS };
    let (a, b) = (Host::with_veth("a", 1, &pe.node, jumbo)?, pe.host("b", 2)?);
    let c = Host::with_veth("c", 3, &pe.node, jumbo)?;
    pe.start(
        r#"[[vpls]]
        name = "blue"
        mtu = 4000
        ac = [{ interface = "a" }, { interface = "b" }, { interface = "c" }]"#,
    )?;
    for len in [1514, 1515, 4014, 4015] {
        a.tap.send(&a.frame(b.mac).note("sized").padded(len))?;
    }
    a.fence(&[&b, &c])?;
    let lengths = |host: &Host| -> Result<Vec<usize>> {
        Ok(host.tap.copies("sized")?.iter().map(|frame| frame.len()).collect())
    };
    assert_eq!((lengths(&b)?, lengths(&c)?), (vec![1514], vec![1514, 1515, 4014]));
    pe.wait_row("drops", json!({ "reason": "egress-mtu", "frames": 2 }))?;
    pe.wait_row("drops", json!({ "reason": "service-mtu", "frames": 1 }))?;
    Ok(())
}

fn a_small_core_mtu_is_warned_about_with_the_number_needed(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    let Pair { a, pe1, b, .. } = &pair;
    let core = pe1.node.interface("pe2")?;
    core.set_mtu(1521)?;
    pair.start("", "")?;
    // The customer's header, the control word and one label.
    pe1.process(|process| process.wait_for_log("needs an MTU of 1522 on pe2, which has 1521"))?;
    a.tap.send(&a.frame(b.mac).note("one short").padded(1514))?;
    pe1.wait_row("drops", json!({ "reason": "egress-mtu", "frames": 1 }))?;

    core.set_mtu(1522)?;
    pe1.wait_row("pw", json!({ "state": "up", "core-mtu": 1522, "core-mtu-needed": 1522 }))?;
    pe1.wait_up()?;
    a.tap.send(&a.frame(b.mac).note("enough").padded(1514))?;
    assert_eq!(b.tap.expect("enough")?.len(), 1514);
    assert_eq!(pair.link.count("one short")?, 0);
    Ok(())
}

fn a_full_frame_leaves_under_either_kind_of_tag(net: &Network) -> Result<()> {
    let pe = net.router("pe", 1)?;
    let (a, b, c) = (pe.host("a", 1)?, pe.host("b", 2)?, pe.host("c", 3)?);
    pe.start(
        r#"[[vpls]]
        name = "blue"
        ac = [
            { interface = "a" },
            { interface = "b", vlan = 10 },
            { interface = "c", vlan = 10, tpid = "802.1ad" },
        ]"#,
    )?;
    if net.io() == Io::AfPacket {
        // A packet socket may exceed the MTU only by an 802.1Q tag.
        a.tap.send(&a.frame(b.mac).note("refused").padded(1514))?;
        pe.wait_row("drops", json!({ "port": "c", "reason": "egress-mtu", "frames": 1 }))?;
        pe.node.interface("c")?.set_mtu(1504)?;
        pe.wait_row("ports", json!({ "interface": "c", "mtu": 1504, "state": "up" }))?;
        pe.wait_up()?;
    }
    a.tap.send(&a.frame(b.mac).note("full").padded(1514))?;
    for (host, tpid) in [(&b, Tpid::Dot1Q), (&c, Tpid::Dot1Ad)] {
        let tagged = a.frame(b.mac).tag(tpid, 10).note("full").padded(1518);
        assert!(host.tap.expect("full")? == tagged, "{tpid:?}");
    }
    Ok(())
}
