//! Prometheus metrics, scraped over HTTP.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::Result;
use serde_json::json;
use softpe_lab::{Frame, PATIENCE, Router, wait_until};
use softpe_wire::Mac;

use crate::operator::ODD_NAME;
use crate::support::{Pair, lsp, on_xdp};
use crate::switch::Switch;

fn connect(pe: &Router) -> Result<TcpStream> {
    let stream = pe.node.enter(|| Ok(TcpStream::connect("127.0.0.1:9500")?))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

pub fn http(pe: &Router, request: &str) -> Result<String> {
    let (mut stream, mut response) = (connect(pe)?, String::new());
    stream.write_all(request.as_bytes())?;
    stream.read_to_string(&mut response)?;
    Ok(response)
}

pub const SCRAPE: &str = "GET /metrics HTTP/1.1\r\nHost: pe\r\n\r\n";

#[test]
fn nothing_listens_unless_asked_to() -> Result<()> {
    on_xdp(|net| {
        let switch = Switch::new(net, "")?;
        let sockets =
            switch.pe.node.enter(|| Ok(fs::read_to_string("/proc/thread-self/net/tcp")?))?;
        assert_eq!(sockets.lines().count(), 1, "{sockets}");
        Ok(())
    })
}

#[test]
fn a_scrape_counts_what_was_sent_and_keeps_names_inside_their_labels() -> Result<()> {
    on_xdp(|net| {
        let pair = Pair::new(net)?;
        let Pair { a, pe1, pe2, b, .. } = &pair;
        pe1.start(&format!(
            r#"metrics = "127.0.0.1:9500"
            lsp = [{{ {} }}]
            tree = [{{ name = '{ODD_NAME}', branches = [{{ {}, label = 3001 }}] }}]
            [[vpls]]
            name = '{ODD_NAME}'
            ac = [{{ interface = "a" }}]
            pw = [{{ peer = "198.51.100.2", in-label = 101, out-label = 102 }}]"#,
            lsp(pe2),
            pe2.hop()
        ))?;
        pair.start_pe2("", "")?;
        a.tap.send(&Frame::new(b.mac, Mac::BROADCAST).note("from a group address"))?;
        a.fence(&[b])?;
        pe1.wait_row("vpls", json!({ "name": ODD_NAME, "tx-frames": 2 }))?;

        let response = http(pe1, SCRAPE)?;
        let (head, body) = response.split_once("\r\n\r\n").unwrap_or_default();
        assert!(head.starts_with("HTTP/1.1 200 ") && head.contains("openmetrics-text"), "{head}");
        assert!(head.contains(&format!("Content-Length: {}\r", body.len())), "{head}");
        let name = r#""a\"} 1 \\n\\ {x}%s,é<b>""#;
        let samples = [
            r#"softpe_port_rx_frames_total{port="a"} 3"#,
            r#"softpe_port_rx_bytes_total{port="a"} 180"#,
            r#"softpe_port_drops_total{port="a",reason="bad-source"} 1"#,
            &format!("softpe_vpls_macs{{vpls={name}}} 1"),
            &format!(r#"softpe_ac_rx_frames_total{{vpls={name},port="a",vlan=""}} 3"#),
            &format!(r#"softpe_pw_tx_frames_total{{vpls={name},peer="198.51.100.2"}} 2"#),
            &format!("softpe_tree_up{{tree={name}}} 1"),
            "# EOF",
        ];
        for sample in samples {
            assert!(body.lines().any(|line| line == sample), "no {sample} in:\n{body}");
        }

        pe1.command(&["clear", "counters"])?;
        pair.link.middle.interface("a")?.down()?;
        let zeroed = "softpe_port_rx_frames_total{port=\"a\"} 0\n";
        assert!(http(pe1, SCRAPE)?.contains(zeroed));
        let down = format!("softpe_pw_up{{vpls={name},peer=\"198.51.100.2\"}} 0\n");
        wait_until(&down, || Ok(http(pe1, SCRAPE)?.contains(&down)))
    })
}

#[test]
fn wrong_requests_and_silent_clients_keep_no_scrape_out() -> Result<()> {
    on_xdp(|net| {
        let pe = net.router("pe", 1)?;
        pe.start("metrics = '127.0.0.1:9500'")?;
        let _silent = (0..20).map(|_| connect(&pe)).collect::<Result<Vec<_>>>()?;
        for (request, status) in [
            ("GET / HTTP/1.1\r\n\r\n", 404),
            ("DELETE /metrics HTTP/1.1\r\n\r\n", 501),
            ("hello\n\n", 400),
            (&"x".repeat(8192), 400),
            ("GET /metrics?x=1 HTTP/1.0\n\n", 200),
        ] {
            let response = http(&pe, request)?;
            assert!(response.starts_with(&format!("HTTP/1.1 {status} ")), "{request}: {response}");
        }
        assert!(http(&pe, "HEAD /metrics HTTP/1.1\r\n\r\n")?.ends_with("close\r\n\r\n"));
        Ok(())
    })
}
