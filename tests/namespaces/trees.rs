//! Flooding on trees.

use anyhow::Result;
use serde_json::json;
use softpe_lab::{Frame, Host, Link, Network, Router};

use crate::support::{Pair, lsp};

on_both!(
    a_tree_that_is_down_gives_way_to_pseudowires,
    a_source_seen_on_a_tree_is_learned_against_the_pseudowire,
    two_roots_may_use_one_inner_label_for_different_customers,
);

const RECEIVE: &str = r#"receive = [{ tree = "all", label = 600 }]"#;
const SEND: &str = r#"send = [{ tree = "all", label = 600, peers = ["198.51.100.2"] }]"#;
const TREE_FROM_PE1: &str = r#"tree = [{ name = "all", root = "198.51.100.1", in-label = 3001 }]"#;

fn tree_by(next: &Router) -> String {
    format!(r#"tree = [{{ name = "all", branches = [{{ {}, label = 3001 }}] }}]"#, next.hop())
}

/// The label stack of each copy of a frame on a link.
fn stacks(link: &Link, note: &str) -> Result<Vec<Vec<u32>>> {
    Ok(link.copies(note)?.iter().map(Frame::labels).collect())
}

/// The tree goes from pe1 to pe2 by way of p, and the pseudowire goes straight.
fn a_tree_that_is_down_gives_way_to_pseudowires(net: &Network) -> Result<()> {
    let (pair, p) = (Pair::new(net)?, net.router("p", 9)?);
    let Pair { a, pe1, link: straight, pe2, b } = &pair;
    let (detour, _onward) = (pe1.link(&p)?, p.link(pe2)?);
    let branch = format!("{{ {}, label = 3001 }}", pe2.hop());
    p.start(&format!(r#"tree = [{{ name = "all", in-label = 3001, branches = [{branch}] }}]"#))?;
    pair.start_pe1(&tree_by(&p), SEND)?;
    pair.start_pe2(TREE_FROM_PE1, RECEIVE)?;

    let cable = detour.middle.interface("a")?;
    for (note, up) in [("before", true), ("during", false), ("after", true)] {
        if up {
            cable.up()?
        } else {
            cable.down()?
        }
        let member = if up { "tree all" } else { "pw 198.51.100.2" };
        pe1.wait_row("vpls", json!({ "flood": ["ac a", member] }))?;
        a.broadcast(note)?;
        a.fence(&[b])?;
        let copies = [stacks(&detour, note)?, stacks(straight, note)?];
        let expected = if up { [vec![vec![3001, 600]], vec![]] } else { [vec![], vec![vec![102]]] };
        assert_eq!((copies, b.tap.count(note)?), (expected, 1), "{note}");
    }
    Ok(())
}

fn a_source_seen_on_a_tree_is_learned_against_the_pseudowire(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    let Pair { a, link, pe2, b, .. } = &pair;
    pair.start_pe1(&tree_by(pe2), SEND)?;
    pair.start_pe2(TREE_FROM_PE1, RECEIVE)?;

    a.broadcast("on the tree")?;
    b.tap.expect("on the tree")?;
    assert_eq!(stacks(link, "on the tree")?, [[3001, 600]]);
    pe2.wait_row("mac", json!({ "vpls": "blue", "mac": a.mac, "member": "pw 198.51.100.1" }))?;

    b.send(a.mac, "the answer")?;
    a.tap.expect("the answer")?;
    assert_eq!(stacks(link, "the answer")?, [[101]]);
    Ok(())
}

/// pe1 sends blue and pe2 sends red to pe3, both under inner label 600.
fn two_roots_may_use_one_inner_label_for_different_customers(net: &Network) -> Result<()> {
    let leaf = net.router("pe3", 3)?;
    let (mut lsps, mut services, mut roots) = (Vec::new(), String::new(), Vec::new());
    for (name, number) in [("blue", 1), ("red", 2)] {
        let root = net.router(&format!("pe{number}"), number)?;
        let (link, source, sink) = (root.link(&leaf)?, root.host(name, 1)?, leaf.host(name, 2)?);
        let service = |peer: &Router| {
            let pw =
                format!(r#"peer = "{}", in-label = 10{number}, out-label = 10{number}"#, peer.id);
            format!(
                "[[vpls]]\nname = {name:?}\nac = [{{ interface = {name:?} }}]\npw = [{{ {pw} }}]"
            )
        };
        root.start(&format!(
            r#"lsp = [{{ {} }}]
            tree = [{{ name = "all", branches = [{{ {}, label = 300{number} }}] }}]
            {}
            send = [{{ tree = "all", label = 600, peers = ["198.51.100.3"] }}]"#,
            lsp(&leaf),
            leaf.hop(),
            service(&leaf),
        ))?;
        lsps.push(format!("{{ {} }}", lsp(&root)));
        services += &format!(
            r#"
            {}
            receive = [{{ tree = "{name}", label = 600 }}]
            [[tree]]
            name = "{name}"
            root = "{}"
            in-label = 300{number}"#,
            service(&root),
            root.id,
        );
        roots.push((root, link, source, sink));
    }
    leaf.start(&format!("lsp = [{}]{services}", lsps.join(", ")))?;

    roots.iter().try_for_each(|(_, _, source, _)| source.broadcast(source.name()))?;
    for (_, _, source, sink) in roots.iter().chain(&roots) {
        source.fence(&[sink])?;
    }
    let got = |sink: &Host| anyhow::Ok([sink.tap.count("blue")?, sink.tap.count("red")?]);
    let [(_, blue_link, _, blue), (_, red_link, _, red)] = &roots[..] else { unreachable!() };
    assert_eq!(
        [stacks(blue_link, "blue")?, stacks(red_link, "red")?],
        [[[3001, 600]], [[3002, 600]]]
    );
    assert_eq!([got(blue)?, got(red)?], [[1, 0], [0, 1]]);
    Ok(())
}
