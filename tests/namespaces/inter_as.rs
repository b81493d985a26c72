//! Labelled routes through the real binary, with GoBGP as the other AS's border router.

use std::fs;
use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};
use softpe_lab::{Frame, Io, wait_for, wait_until};
use softpe_wire::Mac;

use crate::bgp::tshark;
use crate::support::{on, output};

#[test]
fn labelled_routes_go_both_ways_with_gobgp_and_their_labels_are_switched() -> Result<()> {
    on(Io::AfXdp, &["gobgpd", "gobgp", "tshark"], |net| {
        let (pe, asbr, other) =
            (net.router("pe", 1)?, net.router("asbr", 2)?, net.router("other", 3)?);
        let (inside, border) = (asbr.link(&pe)?, asbr.border(&other)?);
        let (ours, theirs) = (asbr.address, other.address);
        let file = net.directory().join("gobgpd.toml");
        let text = format!(
            "global.config = {{ as = 65002, router-id = '{}' }}
            [[neighbors]]
            config = {{ neighbor-address = '{ours}', peer-as = 65001 }}
            transport.config.passive-mode = true
            [[neighbors.afi-safis]]
            config.afi-safi-name = 'ipv4-labelled-unicast'",
            other.id
        );
        fs::write(&file, text)?;
        let mut command = Command::new("gobgpd");
        command.args(["--pprof-disable", "--api-hosts=127.0.0.1:50051", "-f"]).arg(file);
        let mut gobgpd = other.node.spawn(command, &net.directory().join("gobgpd.log"))?;
        gobgpd.wait_for_log(&ours.to_string())?;
        let gobgp = |words: &str| {
            let words = format!("-u 127.0.0.1 global rib -a ipv4-mpls {words}");
            output(&other.node, "gobgp", &Vec::from_iter(words.split(' ')))
        };
        gobgp(&format!("add 198.51.100.200/32 800 nexthop {theirs}"))?;
        gobgp(&format!("add 203.0.113.0/24 801 nexthop {theirs}"))?;

        asbr.start(&format!(
            "lsp = [{{ to = '{}', {}, label = 700 }}]
                [bgp]
                asn = 65001
                [[bgp.neighbor]]
                address = '{theirs}'
                asn = 65002
                local-address = '{ours}'
                interface = 'other'
                option = 'c'
                import-prefixes = ['198.51.100.128/25']
                export-prefixes = ['198.51.100.1/32']",
            pe.id,
            pe.hop()
        ))?;
        let wanted = json!({ "to": "198.51.100.200", "state": "up", "out-label": 800 });
        let outwards = asbr.wait_row("bgp labeled", wanted)?["in-label"].as_u64().unwrap();
        let route = wait_for("GoBGP to have our route", || {
            let routes: Value = serde_json::from_str(&gobgp("-j")?)?;
            Ok(routes.get("198.51.100.1/32").cloned())
        })?;
        let inwards = route[0]["nlri"]["labels"][0].as_u64().unwrap();
        assert!(route.to_string().contains(&format!(r#""nexthop":"{ours}""#)), "{route}");
        asbr.wait_show("bgp neighbors", "a route filtered", |rows| {
            (rows[0]["counters"]["routes-filtered"] == 1).then_some(())
        })?;

        let (from, port) = (Mac([2, 0, 0, 0, 0, 9]), |name| asbr.node.interface(name)?.mac());
        let frame =
            |to, label: u64, note| Frame::new(to, from).mpls(&[label as u32, 99], 64).note(note);
        border.forth.send(&frame(port("other")?, outwards, "refused"))?;
        border.forth.send(&frame(port("other")?, inwards, "inwards"))?;
        inside.forth.send(&frame(port("pe")?, outwards, "outwards"))?;
        assert_eq!(inside.forth.expect("inwards")?.labels(), [700, 99]);
        assert_eq!(border.forth.expect("outwards")?.labels(), [800, 99]);
        asbr.wait_row("borders", json!({ "interface": "other", "refused": 1 }))?;
        let shown =
            asbr.command(&["show", "bgp", "labeled"])? + &asbr.command(&["show", "borders"])?;
        assert_eq!(shown.matches(&inwards.to_string()).count(), 2, "{shown}");

        gobgp("del 198.51.100.200/32 800")?;
        asbr.wait_show("bgp labeled", "one route", |rows| (rows.len() == 1).then_some(()))?;
        inside.middle.interface("a")?.down()?;
        wait_until("GoBGP to lose our route", || Ok(!gobgp("-j")?.contains("198.51.100.1/32")))?;
        assert_eq!(asbr.show("bgp neighbors")?[0]["counters"]["sessions"], 1);
        assert_eq!(tshark(net, &border, "bgp", "ip.ttl")?, "1");
        let complaints = "bgp && (_ws.malformed || _ws.expert.severity >= error)";
        assert_eq!(tshark(net, &border, complaints, "_ws.expert.message")?, "");
        Ok(())
    })
}
