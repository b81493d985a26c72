//! `softpe show` says why something is down, and `softpe clear` forgets what it is told to.

use anyhow::Result;
use serde_json::{Value, json};
use softpe_lab::{Frame, Veth};
use softpe_wire::Mac;

use crate::operator::{ODD_NAME, assert_line, client, complaint};
use crate::support::{Pair, lsp, on_xdp, station};
use crate::switch::Switch;
use crate::trace::start_with_tree;

#[test]
fn whatever_is_down_has_its_reason_until_it_is_mended() -> Result<()> {
    on_xdp(|net| {
        let (pe, peer) = (net.router("pe", 1)?, net.router("peer", 2)?);
        let _link = pe.link_with(&peer, Veth { mtu: 1500, queues: 1 })?;
        let a = pe.host("a", 1)?;
        a.node.interface("eth0")?.down()?;
        let silent = "interface = 'peer', next-hop = '192.0.2.9'";
        pe.configure(&format!(
            r#"lsp = [{{ {}, label = 1002 }}, {{ to = "198.51.100.9", {silent} }}]
            transit = [{{ in-label = 50, {silent}, label = 51 }}]
            tree = [{{ name = "all", branches = [{{ {silent}, label = 3001 }}] }}]
            [[vpls]]
            name = "blue"
            ac = [{{ interface = "a" }}]
            pw = [
              {{ peer = "198.51.100.2", in-label = 102, out-label = 102 }},
              {{ peer = "198.51.100.3", in-label = 103, out-label = 103 }},
              {{ peer = "198.51.100.9", in-label = 109, out-label = 109 }},
            ]
            send = [{{ tree = "all", peers = ["198.51.100.2"] }}]
            [[vpls]]
            name = '{ODD_NAME}'
            ac = [{{ interface = "absent", vlan = 10 }}]"#,
            lsp(&peer)
        ))?;
        pe.spawn(&[])?;
        pe.wait_ready()?;
        pe.wait_row("pw", json!({ "peer": peer.id, "state": "up" }))?;

        let unresolved = "next hop 192.0.2.9 on peer is not resolved";
        for (what, row, reason) in [
            ("ports", "a access down", "interface a is down or has no carrier"),
            ("ports", "absent access down", "interface absent does not exist"),
            ("vpls", "blue a down", "no carrier"),
            ("vpls", &format!("{ODD_NAME} down"), "none of its circuits and pseudowires is up"),
            ("pw", "198.51.100.2 up", "core MTU 1500, needs 1526"),
            ("pw", "198.51.100.3 down", "there is no LSP to 198.51.100.3"),
            ("pw", "198.51.100.9 down", unresolved),
            ("tree", "all root down", unresolved),
            ("tree", "all 192.0.2.9 peer 3001 down", unresolved),
            ("tree", "all blue", unresolved),
            ("labels", "platform 50", unresolved),
        ] {
            assert_line(&pe.command(&["show", what])?, &[row, reason]);
            assert_reasons(&pe.show(what)?.into());
        }

        a.node.interface("eth0")?.up()?;
        pe.node.interface("peer")?.set_neighbour([192, 0, 2, 9], station(9))?;
        let up = json!({ "state": "up", "reason": null });
        pe.wait_row("tree", up)?;
        pe.wait_row("pw", json!({ "peer": "198.51.100.9", "state": "up", "reason": null }))?;
        pe.wait_row("ports", json!({ "interface": "a", "state": "up", "reason": null })).map(drop)
    })
}

fn assert_reasons(value: &Value) {
    assert_eq!(value["state"] == "down", value["state"].is_string() && value["reason"].is_string());
    value.as_object().into_iter().flat_map(|fields| fields.values()).for_each(assert_reasons);
    value.as_array().into_iter().flatten().for_each(assert_reasons);
}

#[test]
fn a_name_selects_rows_and_one_that_names_nothing_is_an_error() -> Result<()> {
    on_xdp(|net| {
        let pair = Pair::new(net)?;
        let pe = &pair.pe1;
        let other = "pw = [{ peer = '198.51.100.2', in-label = 201, out-label = 202 }]";
        pair.start_pe1("", &format!("[[vpls]]\nname = '{ODD_NAME}'\n{other}"))?;
        for (what, name, rows) in [
            ("port", "a", 1),
            ("vpls", ODD_NAME, 1),
            ("pw", "blue", 1),
            ("pw", "198.51.100.2", 2),
            ("labels", "201", 1),
            ("drops", "a", 0),
            ("macs", "blue", 0),
        ] {
            let shown: Vec<Value> =
                serde_json::from_str(&pe.command(&["show", what, name, "--json"])?)?;
            assert_eq!(shown.len(), rows, "{what} {name}");
        }
        for what in ["ports", "vpls", "pw", "tree", "labels", "drops", "mac"] {
            let said = complaint(&mut client(pe, &format!("show {what} red\x1b[2J")))?;
            assert_line(&said, &["error: there is no", r#""red\u{1b}[2J""#]);
        }
        Ok(())
    })
}

#[test]
fn clear_mac_forgets_one_address_in_any_spelling_or_one_service_or_all() -> Result<()> {
    on_xdp(|net| {
        let switch = Switch::new(net, "[[vpls]]\nname = 'red'")?;
        let (pe, [a, b, _], mac) = (&switch.pe, &switch.hosts, station(0xa));
        switch.announce(b, b.mac)?;
        let spellings = "02:00:5e:00:53:0a 02-00-5E-00-53-0A 0200.5e00.530a 02005e-00530a \
                         02005E00530A 2:0:5e:0:53:a";
        for spelling in spellings.split(' ') {
            a.tap.clear()?;
            switch.announce(b, mac)?;
            let shown = pe.command(&["show", "mac", "--mac", spelling])?;
            assert_line(&shown, &["blue 02:00:5e:00:53:0a ac b"]);
            assert_eq!(shown.lines().count(), 2, "{shown}");
            assert_eq!(pe.command(&["clear", "mac", "--mac", spelling])?, "cleared 1 address\n");
            assert_eq!([switch.copies_for(mac)?, switch.copies_for(b.mac)?], [[1, 1], [1, 0]]);
        }

        let some = client(pe, "show mac --limit 1").output()?;
        assert_line(&String::from_utf8(some.stderr)?, &["1 of 2 addresses"]);
        assert_eq!(pe.command(&["clear", "mac", "red"])?, "cleared 0 addresses\n");
        assert_eq!(pe.command(&["clear", "mac", "blue"])?, "cleared 2 addresses\n");
        assert_eq!(switch.copies_for(b.mac)?, [1, 1]);
        assert_eq!(pe.command(&["clear", "mac"])?, "cleared 1 address\n");
        assert_eq!(pe.command(&["show", "mac"])?, "no addresses\n");
        Ok(())
    })
}

#[test]
fn clear_counters_zeroes_them_all_and_keeps_the_addresses() -> Result<()> {
    on_xdp(|net| {
        let pair = Pair::new(net)?;
        let Pair { a, pe1, b, .. } = &pair;
        start_with_tree(&pair)?;
        a.tap.send(&Frame::new(b.mac, Mac::BROADCAST).note("from a group address"))?;
        a.fence(&[b]).and(b.fence(&[a]))?;
        let counted = |what| -> Result<u64> { Ok(total(&pe1.show(what)?.into())) };
        let views = ["ports", "vpls", "pw", "tree", "labels", "drops"];
        for what in views {
            assert!(counted(what)? > 0, "{what}");
        }
        pe1.command(&["clear", "counters"])?;
        for what in views {
            assert_eq!(counted(what)?, 0, "{what}");
        }
        a.fence(&[b])?;
        pe1.wait_row("vpls", json!({ "macs": 2, "learned": 0, "rx-frames": 2 })).map(drop)
    })
}

/// The sum of every counter, at any depth.
fn total(value: &Value) -> u64 {
    let is_counter =
        |key: &str| ["frames", "bytes", "drops", "learned"].iter().any(|end| key.ends_with(end));
    let fields = value.as_object().into_iter().flatten();
    let own = fields.map(|(key, value)| {
        value.as_u64().filter(|_| is_counter(key)).unwrap_or_else(|| total(value))
    });
    own.chain(value.as_array().into_iter().flatten().map(total)).sum()
}
