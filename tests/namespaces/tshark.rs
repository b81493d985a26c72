//! What we emit, as tshark reads it.

use std::net::Ipv4Addr;

use anyhow::Result;
use softpe_lab::{Frame, Host, Io, Link, Network, Node, Router, Veth, write_pcap};
use softpe_wire::Mac;
use softpe_wire::ethernet::IPV4;

use crate::support::{Pair, core_frame, lsp, on, output, station};

// tshark's names for what can follow the bottom label.
const CONTROL_WORD: Option<&str> = Some("pwethcw");
const ETHERNET: Option<&str> = Some("pwethnocw");

const GROUP: Ipv4Addr = Ipv4Addr::new(232, 1, 1, 1);

fn with_tshark(test: impl FnOnce(&Network) -> Result<()>) -> Result<()> {
    on(Io::AfXdp, &["tshark"], test)
}

/// Checks `field=values` pairs, and that tshark gets down to our datagram and has no complaint.
fn check(net: &Network, frame: &Frame, payload: Option<&str>, fields: &str) -> Result<()> {
    let file = net.directory().join("frame.pcap");
    write_pcap(&file, std::slice::from_ref(frame))?;
    let expected = format!("{fields} ip.checksum.status=1 udp.checksum.status=1 _ws.expert=");
    let names =
        Vec::from_iter(expected.split(' ').filter_map(|pair| Some(pair.split_once('=')?.0)));

    let file = file.to_string_lossy();
    let mut arguments = vec!["-n", "-r", &file, "-Tfields"];
    arguments.extend([
        "-oip.check_checksum:TRUE",
        "-oudp.check_checksum:TRUE",
        "-dudp.port==40000,data",
    ]);
    arguments.extend(names.iter().flat_map(|name| ["-e", name]));
    let rule = frame
        .labels()
        .last()
        .zip(payload)
        .map(|(label, payload)| format!("-dmpls.label=={label},{payload}"));
    arguments.extend(rule.as_deref());
    let values = output(&Node::new("tshark")?, "tshark", &arguments)?;
    let values = values.trim_end_matches('\n').split('\t');
    let seen =
        Vec::from_iter(names.iter().zip(values).map(|(name, value)| format!("{name}={value}")));
    assert_eq!(seen.join(" "), expected, "in {frame:?}");
    Ok(())
}

/// Appends a datagram from 203.0.113.1 to a group.
fn datagram(start: Frame, note: &str) -> Result<Frame> {
    start.udp([203, 0, 113, 1].into(), GROUP.into(), note)
}

/// Floods a datagram from a host, and returns what the link carried.
fn emitted(host: &Host, link: &Link, note: &str) -> Result<Frame> {
    host.tap.send(&datagram(host.frame(Mac::BROADCAST).ethertype(IPV4), note)?)?;
    link.forth.expect(note)
}

/// Starts pe1 alone, with more keys for its LSP, its pseudowire and its service.
fn pe1_with(net: &Network, lsp_keys: &str, pw_keys: &str, more: &str) -> Result<Pair> {
    let pair = Pair::new(net)?;
    pair.pe1.start(&format!(
        r#"lsp = [{{ {}, {lsp_keys} }}]
        [[vpls]]
        name = "blue"
        ac = [{{ interface = "a" }}]
        pw = [{{ peer = "198.51.100.2", in-label = 101, out-label = 102{pw_keys} }}]
        {more}"#,
        lsp(&pair.pe2)
    ))?;
    Ok(pair)
}

#[test]
fn pseudowire_with_control_word() -> Result<()> {
    with_tshark(|net| {
        let Pair { a, pe1, link, pe2, .. } = &pe1_with(net, "label = 1002", "", "")?;
        let (from, to) = (pe1.node.interface("pe2")?.mac()?, pe2.node.interface("pe1")?.mac()?);
        let fields = format!(
            "eth.src={from},{} eth.dst={to},ff:ff:ff:ff:ff:ff eth.type=0x8847,0x0800 \
             mpls.label=1002,102 mpls.bottom=0,1 mpls.ttl=255,255 mpls.exp=0,0 \
             pweth.cw.sequence_number=0 ip.ttl=64",
            a.mac
        );
        check(net, &emitted(a, link, "probe")?, CONTROL_WORD, &fields)
    })
}

#[test]
fn pseudowire_without_control_word_over_implicit_null() -> Result<()> {
    with_tshark(|net| {
        let Pair { a, link, .. } = &pe1_with(net, "label = 3", ", control-word = false", "")?;
        let fields = "mpls.label=102 mpls.bottom=1 eth.type=0x8847,0x0800";
        check(net, &emitted(a, link, "probe")?, ETHERNET, fields)
    })
}

#[test]
fn explicit_null_is_pushed_and_popped() -> Result<()> {
    with_tshark(|net| {
        let pair = pe1_with(net, "label = 0", "", "")?;
        pair.start_pe2("", "")?;
        let frame = emitted(&pair.a, &pair.link, "probe")?;
        assert_eq!(pair.b.tap.expect("probe")?[..], frame[14 + 3 * 4..]);
        check(net, &frame, CONTROL_WORD, "mpls.label=0,102 mpls.bottom=0,1")
    })
}

#[test]
fn flow_label() -> Result<()> {
    with_tshark(|net| {
        let Pair { a, link, .. } = &pe1_with(net, "label = 1002", ", flow-label = true", "")?;
        let (first, second) = (emitted(a, link, "first")?, emitted(a, link, "second")?);
        let flow = first.labels()[2];
        assert!(flow >= 16, "{flow} is reserved");
        // RFC 6391 section 1.3: its TTL is 1, so that it is never forwarded on.
        let fields = format!("mpls.label=1002,102,{flow} mpls.bottom=0,0,1 mpls.ttl=255,255,1");
        check(net, &second, CONTROL_WORD, &fields)
    })
}

#[test]
fn tagged_pseudowire() -> Result<()> {
    with_tshark(|net| {
        let Pair { a, link, .. } =
            &pe1_with(net, "label = 1002", ", tagged = true, vlan = 77", "")?;
        let fields = "mpls.label=1002,102 eth.type=0x8847,0x8100 vlan.id=77 vlan.etype=0x0800";
        check(net, &emitted(a, link, "probe")?, CONTROL_WORD, fields)
    })
}

#[test]
fn e_tree_tags_say_whether_a_root_or_a_leaf_sent() -> Result<()> {
    with_tshark(|net| {
        let Pair { a, pe1, link, pe2, .. } = &Pair::new(net)?;
        let leaf = pe1.host("leaf", 3)?;
        pe1.start(&format!(
            r#"lsp = [{{ {} }}]
            [[vpls]]
            name = "green"
            e-tree = {{ root-vlan = 100, leaf-vlan = 101 }}
            ac = [{{ interface = "a" }}, {{ interface = "leaf", role = "leaf" }}]
            pw = [{{ peer = "198.51.100.2", in-label = 101, out-label = 102 }}]"#,
            lsp(pe2)
        ))?;
        for (host, vlan) in [(a, 100), (&leaf, 101)] {
            let fields = format!("mpls.label=102 eth.type=0x8847,0x8100 vlan.id={vlan}");
            check(net, &emitted(host, link, host.name())?, CONTROL_WORD, &fields)?;
        }
        Ok(())
    })
}

#[test]
fn tree_with_inner_label() -> Result<()> {
    with_tshark(|net| {
        let tree = r#"send = [{ tree = "all", label = 600, peers = ["198.51.100.2"] }]
            [[tree]]
            name = "all"
            branches = [{ interface = "pe2", next-hop = "192.0.2.2", label = 3001 }]"#;
        let Pair { a, link, .. } = &pe1_with(net, "label = 1002", "", tree)?;
        // RFC 5332 section 4: the top label is downstream-assigned, so the type is 0x8847.
        let fields = "eth.type=0x8847,0x0800 mpls.label=3001,600 mpls.bottom=0,1 mpls.ttl=255,255";
        check(net, &emitted(a, link, "probe")?, ETHERNET, fields)
    })
}

#[test]
fn tagged_core_port() -> Result<()> {
    with_tshark(|net| {
        let (pe1, pe2) = (net.router("pe1", 1)?, net.router("pe2", 2)?);
        let link = Veth::CORE.watch((&pe1.node, "pe2"), (&pe2.node, "pe1"))?;
        let (a, b) = (pe1.host("a", 1)?, pe2.host("b", 2)?);
        let pair = Pair { a, pe1, link, pe2, b };
        // The kernel may lack 802.1Q devices, without which it cannot resolve a next hop in a VLAN.
        for (pe, peer) in [(&pair.pe1, &pair.pe2), (&pair.pe2, &pair.pe1)] {
            let mac = peer.node.interface(pe.name())?.mac()?;
            pe.node.interface(peer.name())?.set_neighbour(peer.address, mac)?;
        }
        pair.start_pe1(r#"core = [{ interface = "pe2", vlan = 42 }]"#, "")?;
        pair.start_pe2(r#"core = [{ interface = "pe1", vlan = 42 }]"#, "")?;
        pair.a.ping(pair.b.ip)?;
        let fields = "eth.type=0x8100,0x0800 vlan.id=42 vlan.etype=0x8847 mpls.label=102";
        check(net, &emitted(&pair.a, &pair.link, "probe")?, CONTROL_WORD, fields)
    })
}

/// Sends a packet under `labels`, with a TTL of 10, through a P router that has `out` for 1001.
fn through_p(net: &Network, out: &str, labels: &[u32], packet: &[u8]) -> Result<Frame> {
    let [from, p, to]: [Router; 3] =
        [net.router("from", 1)?, net.router("p", 9)?, net.router("to", 2)?];
    let (_inward, onward) = (from.link(&p)?, p.link(&to)?);
    p.start(&format!("transit = [{{ in-label = 1001, {}{out} }}]", to.hop()))?;
    from.node.interface("p")?.tap()?.send(&core_frame(&from, &p)?.mpls(labels, 10).then(packet))?;
    let frame = onward.forth.expect("probe")?;
    assert_eq!(frame[..12], core_frame(&p, &to)?[..]);
    Ok(frame)
}

#[test]
fn swap() -> Result<()> {
    with_tshark(|net| {
        let inner = Frame::default().control_word().then(&Frame::new(station(2), station(1)));
        let frame = through_p(
            net,
            ", label = 2001",
            &[1001, 102],
            &datagram(inner.ethertype(IPV4), "probe")?,
        )?;
        check(
            net,
            &frame,
            CONTROL_WORD,
            "mpls.label=2001,102 mpls.bottom=0,1 mpls.ttl=9,10 ip.ttl=64",
        )
    })
}

#[test]
fn pop_of_an_ip_payload() -> Result<()> {
    with_tshark(|net| {
        let frame = through_p(net, "", &[1001], &datagram(Frame::default(), "probe")?)?;
        // RFC 3032 section 2.4.3: the packet takes over the label's TTL.
        check(net, &frame, None, "eth.type=0x0800 mpls.label= ip.ttl=9")
    })
}

#[test]
fn swap_to_explicit_null() -> Result<()> {
    with_tshark(|net| {
        let frame = through_p(net, ", label = 0", &[1001], &datagram(Frame::default(), "probe")?)?;
        check(net, &frame, None, "eth.type=0x8847 mpls.label=0 mpls.bottom=1 mpls.ttl=9")
    })
}
