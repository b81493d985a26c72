//! LDP between real routers, on the kernel's own routes.

use std::fs;

use anyhow::Result;
use serde_json::{Value, json};
use softpe_lab::{Host, Io, Link, Network, Router, Signal, write_pcap};

use crate::support::{SOFTPE, on, output};

fn with_ip(test: impl FnOnce(&Network) -> Result<()>) -> Result<()> {
    on(Io::AfXdp, &["ip"], test)
}

fn ip(router: &Router, command: &str) -> Result<()> {
    output(&router.node, "ip", &Vec::from_iter(command.split_whitespace())).map(drop)
}

/// A next hop, as `ip` takes it.
fn via(neighbour: &Router) -> String {
    format!("via {} dev {} onlink", neighbour.address, neighbour.name())
}

pub fn route(from: &Router, to: &Router, by: &Router) -> Result<()> {
    from.route(to, by)
}

/// Links two routers, each with a route to the other's id.
pub fn join(a: &Router, b: &Router) -> Result<Link> {
    let link = a.link(b)?;
    route(a, b, b)?;
    route(b, a, a)?;
    Ok(link)
}

/// `a - pe1 - p - pe2 - b`, with `q` beside `p` and no route by it.
struct Diamond {
    a: Host,
    b: Host,
    pe1: Router,
    pe2: Router,
    p: Router,
    q: Router,
    /// pe1 to p and q, then p and q to pe2.
    links: [Link; 4],
}

impl Diamond {
    fn start(net: &Network, ldp: &str) -> Result<Self> {
        let (pe1, pe2) = (net.router("pe1", 1)?, net.router("pe2", 4)?);
        let (p, q) = (net.router("p", 2)?, net.router("q", 3)?);
        let links = [join(&pe1, &p)?, join(&pe1, &q)?, join(&p, &pe2)?, join(&q, &pe2)?];
        let (a, b) = (pe1.host("a", 1)?, pe2.host("b", 2)?);
        for (pe, host, peer) in [(&pe1, &a, &pe2), (&pe2, &b, &pe1)] {
            route(pe, peer, &p)?;
            let (ac, peer) = (host.name(), peer.id);
            pe.configure(&format!(
                r#"{ldp}
                [[vpls]]
                name = "blue"
                ac = [{{ interface = "{ac}" }}]
                pw = [{{ peer = "{peer}", in-label = 100, out-label = 100 }}]"#
            ))?;
            pe.spawn(&[])?;
        }
        p.start(ldp)?;
        q.start(ldp)?;
        pe1.wait_up()?;
        pe2.wait_up()?;
        Ok(Self { a, b, pe1, pe2, p, q, links })
    }

    /// Waits until pe1's pseudowire has exactly these interfaces, and they are up.
    fn wait_paths(&self, wanted: &[&str]) -> Result<()> {
        self.pe1.wait_show("pw", &format!("paths by {wanted:?}"), |rows| {
            let paths = rows.first()?["paths"].as_array()?;
            let up = paths.iter().filter(|path| path["state"] == "up");
            (paths.len() == wanted.len() && up.map(|path| &path["interface"]).eq(wanted))
                .then_some(())
        })
    }
}

fn label_for(router: &Router, to: &Router) -> Result<Value> {
    let row = json!({ "fec": format!("{}/32", to.id), "state": "up" });
    Ok(router.wait_row("ldp bindings", row)?["local-label"].take())
}

#[test]
fn hosts_ping_over_ldp_labels_and_again_after_the_p_router_is_killed() -> Result<()> {
    with_ip(|net| {
        let Diamond { a, b, pe1, pe2, p, links, q: _q } =
            Diamond::start(net, "ldp.password = 'hush'")?;
        a.ping(b.ip)?;
        a.broadcast("labelled")?;
        let label = label_for(&p, &pe2)?;
        assert_eq!(json!(links[0].forth.expect("labelled")?.labels()), json!([label, 100]));
        assert_eq!(links[2].forth.expect("labelled")?.labels(), [100]);

        let shown = pe1.command(&["show", "ldp", "neighbors"])?
            + &pe1.command(&["show", "ldp", "bindings"])?;
        assert!(["operational", "md5", "imp-null"].iter().all(|it| shown.contains(it)), "{shown}");
        assert!(!(shown + &pe1.process(|process| process.log())?).contains("hush"));

        let last = label.as_u64().max(label_for(&p, &pe1)?.as_u64());
        p.stop(Signal::SIGKILL)?;
        for pe in [&pe1, &pe2] {
            pe.wait_row("pw", json!({ "state": "down" }))?;
        }
        p.spawn(&[])?;
        p.wait_ready()?;
        let first = label_for(&p, &pe2)?.as_u64().min(label_for(&p, &pe1)?.as_u64());
        assert!(first == last.map(|last| last + 1) || first == Some(500_000), "{last:?} {first:?}");
        [&pe1, &pe2, &p].into_iter().try_for_each(Router::wait_up)?;
        a.ping(b.ip).map(drop)
    })
}

#[test]
fn lsps_follow_multipath_metrics_nexthop_objects_and_routes_that_go_unannounced() -> Result<()> {
    with_ip(|net| {
        let diamond = Diamond::start(net, "[ldp]")?;
        let Diamond { a, b, pe1, pe2, p, q, .. } = &diamond;
        let (to, by_p, by_q) = (pe2.id, via(p), via(q));
        let step = |command: &str, paths: &[&str]| {
            ip(pe1, command).and_then(|()| diamond.wait_paths(paths))
        };
        step(&format!("route replace {to} nexthop {by_p} nexthop {by_q}"), &["p", "q"])?;
        a.ping(b.ip)?;
        step(&format!("route replace blackhole {to}"), &[])?;
        ip(pe1, &format!("route add {to} {by_p} table 7"))?;
        ip(pe1, &format!("route add {to} {by_q} metric 20"))?;
        step(&format!("route delete blackhole {to}"), &["q"])?;
        step(&format!("route add {to} {by_p} metric 10"), &["p"])?;
        // The kernel drops the better route without a word, and it does not come back.
        step("link set p down", &["q"])?;
        ip(pe1, "link set p up")?;
        pe1.node.interface("p")?.route(p.address, 32, None)?;
        route(pe1, p, p)?;
        pe1.wait_row("ldp neighbors", json!({ "lsr-id": p.id, "state": "up" }))?;
        diamond.wait_paths(&["q"])?;

        // Without this mode, a route names its object and no more.
        pe1.node.sysctl("ipv4/nexthop_compat_mode", "0")?;
        ip(pe1, &format!("nexthop add id 1 {by_p}"))?;
        ip(pe1, &format!("nexthop add id 2 {by_q}"))?;
        ip(pe1, "nexthop add id 3 group 1/2")?;
        step(&format!("route add {to} nhid 3"), &["p", "q"])?;
        step("nexthop replace id 3 group 1", &["p"])?;
        step("nexthop delete id 1", &["q"])
    })
}

#[test]
fn a_large_table_of_other_routes_is_passed_over() -> Result<()> {
    with_ip(|net| {
        let diamond = Diamond::start(net, "[ldp]")?;
        let Diamond { pe1, pe2, q, .. } = &diamond;
        // They lead nowhere, so no packet can go to these addresses.
        let add = |n: u32| {
            let protocol = if n.is_multiple_of(2) { "bgp" } else { "static" };
            format!("route add blackhole 10.{}.{}.0/24 proto {protocol}\n", n / 256, n % 256)
        };
        let file = net.directory().join("routes");
        fs::write(&file, (0..50_000).map(add).collect::<String>())?;
        ip(pe1, &format!("-batch {}", file.display()))?;
        route(pe1, pe2, q)?;
        diamond.wait_paths(&["q"])?;
        pe1.process(|process| process.wait_for_log("ignores the rest"))?;
        assert!(pe1.show("ldp neighbors")?.iter().all(|it| it["last-error"].is_null()));
        Ok(())
    })
}

#[test]
fn the_benchmark_signals_every_pseudowire() -> Result<()> {
    with_ip(|net| {
        let arguments = ["bench", "ldp", "--pseudowires", "50", "--rounds", "1", "--json"];
        let said = output(&net.router("machine", 1)?.node, SOFTPE, &arguments)?;
        let rows: Value = serde_json::from_str(&said)?;
        assert!(rows[0]["pseudowires"] == 50 && rows[0]["seconds"].as_f64() > Some(0.0), "{rows}");
        Ok(())
    })
}

#[test]
fn tshark_reads_fec_129_and_a_mac_withdraw_that_the_peer_obeys() -> Result<()> {
    on(Io::AfXdp, &["tshark"], |net| {
        let (pe1, pe2) = (net.router("pe1", 1)?, net.router("pe2", 2)?);
        let (link, a, b) = (join(&pe1, &pe2)?, pe1.host("a", 1)?, pe2.host("b", 2)?);
        let text = |host: &Host, peer: &Router, flow_label: bool| {
            format!(
                "[ldp]
                [[vpls]]
                name = 'blue'
                e-tree = {{ root-vlan = 100, leaf-vlan = 101 }}
                ac = [{{ interface = '{}' }}]
                pw = [{{ peer = '{}', vpls-id = '65000:7', flow-label = {flow_label} }}]",
                host.name(),
                peer.id
            )
        };
        pe1.configure(&text(&a, &pe2, true))?;
        pe1.spawn(&[])?;
        pe2.start(&text(&b, &pe1, true))?;
        pe1.wait_up()?;
        a.ping(b.ip)?;
        pe2.wait_row("mac", json!({ "mac": a.mac, "member": "pw 198.51.100.1" }))?;
        pe1.node.interface("a")?.down()?;
        pe2.wait_show("mac", "b alone", |rows| {
            matches!(rows, [only] if only["mac"] == json!(b.mac)).then_some(())
        })?;

        pe1.configure(&text(&a, &pe2, false))?;
        let said = pe1.command(&["reload", "--dry-run"])?;
        assert!(said.contains("~ ldp pw 198.51.100.2 in blue: flow-label true -> false"), "{said}");
        assert_eq!(pe1.show("pw")?[0]["send-flow-label"], true);

        let file = net.directory().join("ldp.pcap");
        write_pcap(&file, &link.forth.frames()?)?;
        let arguments = ["-n", "-r", &file.to_string_lossy(), "-Y", "tcp && ldp", "-V"];
        let read = output(&pe1.node, "tshark", &arguments)?;
        let withdrawn = format!("MAC address: {}", a.mac);
        for words in
            ["Generalized PWid FEC", "000afde800000007", "MTU: 1500", "Flow Label", &withdrawn]
        {
            assert!(read.contains(words), "no {words:?} in {read}");
        }
        assert!(!read.contains("Malformed"), "{read}");
        Ok(())
    })
}
