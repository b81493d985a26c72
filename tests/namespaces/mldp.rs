//! mLDP between real routers, with tshark reading along.

use std::collections::BTreeSet;

use anyhow::Result;
use serde_json::json;
use softpe_lab::{Io, Node, Router, Tap, wait_until, write_pcap};

use crate::ldp::{join, route};
use crate::support::{on, output};

fn config(host: &str, peer: &Router, send: &str) -> String {
    format!(
        r#"[ldp]
        [[vpls]]
        name = "blue"
        ac = [{{ interface = "{host}" }}]
        pw = [{{ peer = "{}", pw-id = 7 }}]
        {send}"#,
        peer.id
    )
}

#[test]
fn tshark_reads_a_join_and_a_prune() -> Result<()> {
    on(Io::AfXdp, &["tshark"], |net| {
        let (root, p, leaf) = (net.router("root", 1)?, net.router("p", 2)?, net.router("leaf", 3)?);
        let (link, _other) = (join(&root, &p)?, join(&p, &leaf)?);
        route(&root, &leaf, &p)?;
        route(&leaf, &root, &p)?;
        p.node.sysctl("ipv4/ip_forward", "1")?;
        let (a, b) = (root.host("a", 1)?, leaf.host("b", 2)?);
        let tree = "[[tree]]\nname = 'all'\nsignal = 'mldp'";
        let send = format!("send = [{{ tree = 'all', peers = ['{}'] }}]\n{tree}", leaf.id);
        root.configure(&config("a", &leaf, &send))?;
        leaf.configure(&config("b", &root, ""))?;
        p.configure("[ldp]")?;
        [&root, &p, &leaf].into_iter().try_for_each(|router| router.spawn(&[]))?;
        [&root, &p, &leaf].into_iter().try_for_each(Router::wait_up)?;
        let label =
            p.wait_row("tree", json!({ "role": "transit", "state": "up" }))?["in-label"].take();
        leaf.wait_row("ldp bindings", json!({ "kind": "p2mp-pseudowire", "state": "up" }))?;
        wait_until("a flood on the tree", || {
            a.broadcast("flood").and(b.tap.count("flood")).map(|it| it > 0)
        })?;
        let last = link.forth.copies("flood")?.pop();
        assert_eq!(json!(last.map(|frame| frame.labels()[0])), label);
        root.reload(&config("a", &leaf, tree))?;
        root.wait_row("tree", json!({ "reason": "no leaf has joined it" }))?;

        // The distinct lines of some fields, in the packets that pass a filter.
        let tshark = |side: &Tap, filter: &str, fields: &[&str]| {
            let file = net.directory().join("mldp.pcap");
            write_pcap(&file, &side.frames()?)?;
            let (file, filter) =
                (file.to_string_lossy(), format!("tcp && !(ip.addr == {}) && {filter}", leaf.id));
            let mut arguments =
                vec!["-n", "-r", &file, "-Y", &filter, "-Tfields", "-Eaggregator=/s"];
            arguments.extend(fields.iter().flat_map(|field| ["-e", field]));
            let text = output(&Node::new("tshark")?, "tshark", &arguments)?;
            anyhow::Ok(BTreeSet::from_iter(text.split_whitespace().map(String::from)))
        };
        let fields = [
            "ldp.msg.type",
            "ldp.msg.tlv.ldp_p2mp.ipv4_rtnodeaddr",
            "ldp.msg.tlv.ldp_p2mp.opvalue",
            "ldp.msg.tlv.generic.label",
        ];
        let p2mp = "ldp.msg.tlv.fec.type == 6";
        // The opaque value is type 13, length 4 and the CRC-32 of "all".
        let common =
            [&*root.id.to_string(), "0d00043b1871dd", &label.to_string()].map(String::from);
        for (side, kinds) in [(&link.back, &["0x0400", "0x0402"][..]), (&link.forth, &["0x0403"])] {
            wait_until(&format!("messages of types {kinds:?}"), || {
                let seen = tshark(side, p2mp, &fields)?;
                Ok(kinds.iter().all(|kind| seen.contains(*kind)))
            })?;
            let seen = tshark(side, p2mp, &fields)?;
            assert!(common.iter().all(|it| seen.contains(it)), "{common:?} in {seen:?}");
            assert!(
                tshark(side, "ldp.msg.type == 0x0200", &["ldp.msg.tlv.type"])?.contains("0x0508")
            );
            let complaints =
                "ldp && (_ws.malformed || _ws.expert.severity >= warning) && !tcp.analysis.flags";
            assert_eq!(tshark(side, complaints, &["_ws.expert.message"])?, BTreeSet::new());
        }
        Ok(())
    })
}
