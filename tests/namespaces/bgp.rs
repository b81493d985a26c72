//! BGP through the real binary, against GoBGP and ExaBGP, with tshark reading along.

use std::fs;
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};
use softpe_lab::{
    Host, Io, Link, Network, Node, Process, Router, Signal, wait_for, wait_until, write_pcap,
};

use crate::ldp::join;
use crate::metrics::{SCRAPE, http};
use crate::support::{local_service, lsp, on, output};

/// A PE with the service `blue` on the port `ce`, an LSP to `peer`, and one neighbour.
fn start_pe(pe: &Router, ve_id: u16, peer: &Router, neighbor: &Router, keys: &str) -> Result<()> {
    pe.start(&format!(
        "lsp = [{{ {} }}]
        bgp = {{ asn = 65000, neighbor = [{{ address = '{}', {keys} }}] }}
        [[vpls]]
        name = 'blue'
        ac = [{{ interface = 'ce{ve_id}' }}]
        bgp = {{ rd = '65000:{ve_id}', route-target = '65000:1', ve-id = {ve_id} }}",
        lsp(peer),
        neighbor.id
    ))
}

/// Two PEs with a link between them, whose hosts must reach each other once `start` has started
/// their reflector. Gives the link from the first to the reflector, after that PE has stopped.
fn through_reflector<T>(
    net: &Network,
    keys: &str,
    start: impl FnOnce(&Router, [&Router; 2]) -> Result<T>,
) -> Result<Link> {
    let (pe1, pe2, rr) = (net.router("pe1", 1)?, net.router("pe2", 2)?, net.router("rr", 9)?);
    let (_core, link, _other) = (join(&pe1, &pe2)?, join(&pe1, &rr)?, join(&pe2, &rr)?);
    let (a, b) = (pe1.host("ce1", 1)?, pe2.host("ce20", 2)?);
    let _reflector = start(&rr, [&pe1, &pe2])?;
    start_pe(&pe1, 1, &pe2, &rr, keys)?;
    start_pe(&pe2, 20, &pe1, &rr, keys)?;
    for pe in [&pe1, &pe2] {
        pe.wait_row("pw", json!({ "state": "up", "control-word": true }))?;
    }
    a.ping(b.ip)?;

    let shown = pe1.command(&["show", "bgp", "neighbors"])?
        + &pe1.command(&["show", "bgp", "routes", "65000:1"])?;
    assert!(["established", "VE 20 offset 1 "].iter().all(|it| shown.contains(it)), "{shown}");
    assert!(!(shown + &pe1.process(|process| process.log())?).contains("hush"));
    let neighbor = pe1.show("bgp neighbors")?.remove(0);
    assert_eq!(neighbor["counters"]["treated-as-withdraw"], 0);
    pe1.stop(Signal::SIGTERM)?;
    pe2.wait_show("pw", "no pseudowire", |rows| rows.is_empty().then_some(()))?;
    Ok(link)
}

/// The distinct values of a field in the frames that the link's first end sent.
pub fn tshark(net: &Network, link: &Link, filter: &str, field: &str) -> Result<String> {
    let file = net.directory().join("bgp.pcap");
    write_pcap(&file, &link.forth.frames()?)?;
    let arguments = ["-n", "-r", &file.to_string_lossy(), "-Y", filter, "-Tfields", "-e", field];
    let values = output(&Node::new("tshark")?, "tshark", &arguments)?;
    let values = std::collections::BTreeSet::from_iter(values.lines().flat_map(|it| it.split(',')));
    Ok(Vec::from_iter(values).join(" "))
}

/// As a reflector. `key` is a further line for each neighbour.
pub fn start_gobgp(
    net: &Network,
    rr: &Router,
    clients: [&Router; 2],
    key: &str,
    families: &[&str],
) -> Result<Process> {
    let id = rr.id;
    let mut text = format!("[global.config]\nas = 65000\nrouter-id = '{id}'\n");
    for peer in clients.map(|client| client.id) {
        text += &format!(
            "[[neighbors]]
            transport.config.passive-mode = true
            route-reflector.config.route-reflector-client = true
            route-reflector.config.route-reflector-cluster-id = '{id}'
            [neighbors.config]
            neighbor-address = '{peer}'
            peer-as = 65000
            {key}\n"
        );
        for family in families {
            text += &format!("[[neighbors.afi-safis]]\nconfig.afi-safi-name = '{family}'\n");
        }
    }
    let file = net.directory().join("gobgpd.toml");
    fs::write(&file, text)?;
    let mut command = Command::new("gobgpd");
    command.args(["--pprof-disable", "--api-hosts=127.0.0.1:50051", "-f"]).arg(file);
    let mut process = rr.node.spawn(command, &net.directory().join("gobgpd.log"))?;
    process.wait_for_log(&clients[1].id.to_string())?;
    Ok(process)
}

fn gobgp_reflects(password: Option<&str>, families: &[&str]) -> Result<()> {
    on(Io::AfXdp, &["gobgpd", "tshark"], |net| {
        let key = |name| password.map(|it| format!("{name} = '{it}'")).unwrap_or_default();
        let keys = format!("asn = 65000, ttl = 7, {}", key("password"));
        let link = through_reflector(net, &keys, |rr, clients| {
            start_gobgp(net, rr, clients, &key("auth-password"), families)
        })?;
        let seen = |filter, field| tshark(net, &link, filter, field);
        assert_eq!(seen("bgp", "bgp.type")?, "1 2 3 4");
        assert_eq!(seen("bgp", "ip.ttl")?, "7");
        assert_eq!(seen("bgp.vplsbgp.labelblock.offset", "bgp.vplsbgp.labelblock.offset")?, "1 17");
        let complaints = "bgp && (_ws.malformed || _ws.expert.severity >= error)";
        assert_eq!(seen(complaints, "_ws.expert.message")?, "");
        assert_eq!(seen("bgp && tcp.option_kind == 19", "ip.ttl")?.is_empty(), password.is_none());
        Ok(())
    })
}

#[test]
fn hosts_ping_through_gobgp() -> Result<()> {
    gobgp_reflects(None, &["l2vpn-vpls"])
}

#[test]
fn hosts_ping_through_gobgp_with_md5_and_route_target_constraint() -> Result<()> {
    gobgp_reflects(Some("hush"), &["l2vpn-vpls", "rtc"])
}

#[test]
fn a_scrape_counts_sessions_routes_and_strangers() -> Result<()> {
    on(Io::AfXdp, &[], |net| {
        let (pe1, pe2) = (net.router("pe1", 1)?, net.router("pe2", 2)?);
        let _link = join(&pe1, &pe2)?;
        for (pe, peer, ve_id) in [(&pe1, &pe2, 1), (&pe2, &pe1, 2)] {
            pe.configure(&format!(
                "metrics = '127.0.0.1:9500'
                ldp = {{}}
                bgp = {{ asn = 1, neighbor = [{{ address = '{}', asn = 1, families = ['l2vpn-vpls'] }}] }}
                vpls = [{{ name = 'blue', bgp = {{ rd = '1:{ve_id}', route-target = '1:1', ve-id = {ve_id} }} }}]",
                peer.id
            ))?;
            pe.spawn(&[])?;
            pe.wait_ready()?;
        }
        pe1.wait_row("pw", json!({ "state": "up" }))?;
        let _stranger = pe1.node.enter(|| Ok(TcpStream::connect((pe1.id, 179))?))?;
        pe1.wait_row("bgp drops", json!({ "reason": "connection-from-stranger", "count": 1 }))?;
        let scraped = http(&pe1, SCRAPE)?;
        for line in [
            r#"softpe_ldp_neighbor_up{neighbor="198.51.100.2"} 1"#,
            r#"softpe_bgp_neighbor_up{neighbor="198.51.100.2"} 1"#,
            r#"softpe_bgp_neighbor_routes_received{neighbor="198.51.100.2"} 1"#,
            r#"softpe_bgp_drops_total{reason="connection-from-stranger"} 1"#,
        ] {
            assert!(scraped.lines().any(|found| found == line), "{line} in {scraped}");
        }
        Ok(())
    })
}

#[test]
fn hosts_ping_through_our_reflector_without_ports_on_another_tcp_port() -> Result<()> {
    on(Io::AfXdp, &[], |net| {
        let start = |rr: &Router, clients: [&Router; 2]| -> Result<()> {
            let keys = "asn = 65000, reflector-client = true, passive = true, password = 'hush'";
            let [one, two] = clients.map(|it| format!("{{ address = '{}', {keys} }}", it.id));
            let text = format!(
                "router-id = '{}'
                socket = {:?}
                bgp = {{ asn = 65000, port = 1179, neighbor = [{one}, {two}] }}",
                rr.id,
                rr.socket_path()
            );
            fs::write(rr.config_path(), text)?;
            rr.spawn(&[])?;
            rr.wait_ready()
        };
        through_reflector(net, "asn = 65000, port = 1179, password = 'hush'", start).map(drop)
    })
}

#[test]
fn a_neighbors_address_cannot_connect_over_a_customers_port() -> Result<()> {
    on(Io::AfXdp, &[], |net| {
        let pe = net.router("pe", 1)?;
        let host = pe.host("a", 1)?;
        let (near, far) = (pe.node.interface("a")?, host.node.interface(Host::INTERFACE)?);
        near.route(host.ip, 32, None)?;
        near.set_neighbour(host.ip, host.mac)?;
        far.route(pe.id, 32, None)?;
        far.set_neighbour(pe.id, near.mac()?)?;
        let connects = || {
            let to = (pe.id, 179).into();
            host.node
                .enter(|| Ok(TcpStream::connect_timeout(&to, Duration::from_millis(300)).is_ok()))
        };
        let neighbor = format!("{{ address = '{}', asn = 1, passive = true }}", host.ip);
        let bgp = format!("bgp = {{ asn = 1, neighbor = [{neighbor}] }}\n");
        pe.start(&(bgp.clone() + &local_service("blue", &["a"])))?;
        assert!(!connects()?);
        pe.reload(&bgp)?;
        wait_until("a connection, now that the port is the host's", connects)
    })
}

/// ExaBGP connects, announces VE ID 5, and writes what it receives to a file.
fn start_exabgp(net: &Network, theirs: &Router, ours: &Router, keys: &str) -> Result<Process> {
    let (id, peer, directory) = (theirs.id, ours.id, net.directory().display());
    fs::write(net.directory().join("record"), format!("cat >{directory}/received.json; exit"))?;
    let text = format!(
        "process record {{
            run /bin/sh {directory}/record;
            encoder json;
        }}
        neighbor {peer} {{
            router-id {id};
            local-address {id};
            peer-as 65000;
            {keys}
            family {{
                l2vpn vpls;
            }}
            api {{
                processes [ record ];
                receive {{
                    parsed;
                    update;
                }}
            }}
            l2vpn {{
                vpls five {{
                    rd 65000:5;
                    endpoint 5;
                    offset 1;
                    size 8;
                    base 800;
                    next-hop {id};
                    extended-community [ target:65000:1 l2info:19:0:1500:0 ];
                }}
            }}
        }}\n"
    );
    let file = net.directory().join("exabgp.conf");
    fs::write(&file, text)?;
    let mut command = Command::new("exabgp");
    command.arg(file).envs([("exabgp_daemon_user", "root"), ("exabgp_daemon_drop", "false")]);
    command.envs([("exabgp_api_cli", "false"), ("exabgp_api_ack", "false")]);
    theirs.node.spawn(command, &net.directory().join("exabgp.log"))
}

fn trades_routes_with_exabgp(our_keys: &str, their_keys: &str, as_path: Value) -> Result<()> {
    on(Io::AfXdp, &["exabgp"], |net| {
        let (ours, theirs) = (net.router("ours", 1)?, net.router("exabgp", 2)?);
        let (link, host) = (join(&ours, &theirs)?, ours.host("ce3", 1)?);
        start_pe(&ours, 3, &theirs, &theirs, our_keys)?;
        let _exabgp = start_exabgp(net, &theirs, &ours, their_keys)?;
        let pw = ours.wait_row("pw", json!({ "state": "up", "control-word": false }))?;
        host.broadcast("labelled")?;
        assert_eq!(link.forth.expect("labelled")?.labels(), [802]);

        let update = wait_for("our route at ExaBGP", || {
            let text =
                fs::read_to_string(net.directory().join("received.json")).unwrap_or_default();
            let lines = text.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
            let mut updates = lines.map(|line| line["neighbor"]["message"]["update"].clone());
            // The route may have said at first that the circuit is down.
            let is_forwarding = |update: &Value| update.to_string().contains("l2info:19:34:1500:0");
            Ok(updates.find(is_forwarding))
        })?;
        let base = pw["in-label"].as_u64().map(|label| label - 4);
        let route =
            json!({ "rd": "65000:3", "endpoint": 3, "base": base, "offset": 1, "size": 16 });
        assert_eq!(update["announce"]["l2vpn vpls"][ours.id.to_string()], json!([route]));
        assert_eq!(update["attribute"]["as-path"], as_path);
        let communities = update["attribute"]["extended-community"].to_string();
        assert!(communities.contains("target:65000:1"), "{communities}");
        Ok(())
    })
}

#[test]
fn exabgp_trades_routes_internally() -> Result<()> {
    trades_routes_with_exabgp("asn = 65000", "local-as 65000;", Value::Null)
}

#[test]
fn exabgp_trades_routes_from_another_as_with_md5() -> Result<()> {
    let theirs = "local-as 4200000000;\nmd5-password hush-hush;\nmd5-base64 false;";
    trades_routes_with_exabgp("asn = 4200000000, password = 'hush-hush'", theirs, json!([65000]))
}
