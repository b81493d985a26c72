//! `softpe show`, against traffic that the test has counted itself.

use anyhow::Result;
use serde_json::json;
use softpe_lab::{Frame, Io, Network};
use softpe_wire::Mac;

use crate::support::Pair;

on_both!(every_view_tells_the_same_as_a_table_and_as_json);

fn every_view_tells_the_same_as_a_table_and_as_json(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    let Pair { a, pe1, pe2, b, .. } = &pair;
    let tree = format!(r#"name = "video", branches = [{{ {}, label = 3001 }}]"#, pe2.hop());
    pair.start_pe1(
        &format!("tree = [{{ {tree} }}]"),
        r#"send = [{ tree = "video", peers = ["198.51.100.2"] }]"#,
    )?;
    let tree = r#"tree = [{ name = "video", root = "198.51.100.1", in-label = 3001 }]"#;
    pair.start_pe2(tree, r#"receive = [{ tree = "video" }]"#)?;

    // Into pe1 from a: one frame to drop, two for the tree, three for the pseudowire. One from b.
    b.broadcast("from b")?;
    a.tap.expect("from b")?;
    a.tap.send(&Frame::new(b.mac, Mac::BROADCAST).note("from a group address"))?;
    a.fence(&[b])?;
    for note in ["one", "two", "three"] {
        a.send(b.mac, note)?;
        b.tap.expect(note)?;
    }

    let mode = if net.io() == Io::AfXdp { "af-xdp-copy" } else { "af-packet" };
    let views = [
        (
            "ports",
            2,
            json!({ "interface": "a", "role": "access", "state": "up", "mode": mode }),
            json!({ "rx-frames": 6, "rx-bytes": 360, "tx-frames": 1, "drops": 1 }),
        ),
        (
            "vpls",
            1,
            json!({ "name": "blue", "state": "up" }),
            json!({ "macs": 2, "pseudowires-up": 1 }),
        ),
        ("mac", 2, json!({ "vpls": "blue", "mac": b.mac, "member": "pw 198.51.100.2" }), json!({})),
        (
            "pw",
            1,
            json!({ "peer": "198.51.100.2", "state": "up", "in-label": 101, "out-label": 102 }),
            json!({ "rx-frames": 1, "tx-frames": 3 }),
        ),
        (
            "tree",
            1,
            json!({ "name": "video", "role": "root", "state": "up" }),
            json!({ "tx-frames": 2 }),
        ),
        (
            "labels",
            1,
            json!({ "label": 101, "action": "vpls" }),
            json!({ "vpls": "blue", "frames": 1 }),
        ),
        ("drops", 1, json!({ "port": "a", "reason": "bad-source", "frames": 1 }), json!({})),
    ];
    for (what, rows, in_both, in_json) in views {
        let mut all = in_both.clone();
        in_json.as_object().into_iter().flatten().for_each(|(key, value)| all[key] = value.clone());
        pe1.wait_row(what, all)?;
        assert_eq!(pe1.show(what)?.len(), rows, "{what}");

        let table = pe1.command(&["show", what])?;
        let values = in_both.as_object().into_iter().flat_map(|fields| fields.values());
        let cells = Vec::from_iter(
            values.map(|value| format!(" {} ", value.to_string().trim_matches('"'))),
        );
        let has_all = |line: &str| cells.iter().all(|cell| format!(" {line} ").contains(cell));
        assert!(table.lines().any(has_all), "no line has {cells:?}:\n{table}");
    }
    Ok(())
}
