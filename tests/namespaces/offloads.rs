//! Checksums and segments that hosts leave unfinished.

use std::net::IpAddr;

use anyhow::Result;
use serde_json::json;
use softpe_lab::{Guest, Host, Io, Network, Router, wait_until};
use softpe_wire::checksum;

use crate::support::{local_service, on, shell};

on_both!(veth_hosts_need_no_tuning, a_port_that_is_told_not_to_finish_alters_nothing);

fn veth_hosts_need_no_tuning(net: &Network) -> Result<()> {
    let pe = net.router("pe", 1)?;
    let (a, b) = (pe.host("a", 1)?, pe.host("b", 2)?);
    pe.start(&local_service("blue", &["a", "b"]))?;
    pe.wait_row("ports", json!({ "interface": "a", "finishes-offloads": true }))?;
    tcp_and_udp_cross(&a, &b)
}

#[test]
fn auto_drives_an_ordinary_veth_by_af_xdp() -> Result<()> {
    on(Io::Auto, &[], |net| {
        let pe = net.router("pe", 1)?;
        let (_a, p) = (pe.host("a", 1)?, net.router("p", 2)?);
        let _link = pe.link(&p)?;
        pe.start(&local_service("blue", &["a"]))?;
        let modes = Vec::from_iter(pe.show("ports")?.into_iter().map(|port| port["mode"].clone()));
        assert_eq!(modes, ["af-xdp-copy"; 2]);
        Ok(())
    })
}

#[test]
fn a_guest_on_a_tap_needs_no_tuning() -> Result<()> {
    on(Io::Auto, &[], |net| {
        let (pe, guest, b) = guest_and_host(net)?;
        // Only the guest knows how long its segments are to be.
        pe.node.interface("a")?.set_mtu(9000)?;
        pe.wait_row("ports", json!({ "interface": "a", "mtu": 9000, "state": "up" }))?;
        tcp_and_udp_cross(&guest.host, &b)
    })
}

#[test]
fn af_xdp_on_a_tap_carries_tcp_and_warns_about_udp() -> Result<()> {
    on(Io::AfXdp, &[], |net| {
        let (pe, guest, b) = guest_and_host(net)?;
        pe.wait_row("ports", json!({ "interface": "a", "mode": "af-xdp-copy" }))?;
        guest.host.transfer(&b, b.ip, 1 << 20)?;
        assert_eq!(checksum_errors(&b)?, 0);
        pe.process(|process| process.wait_for_log("UDP segmentation"))
    })
}

#[test]
fn hosts_behind_a_bridge_need_no_tuning() -> Result<()> {
    on(Io::Auto, &["ip"], |net| {
        let pe = net.router("pe", 1)?;
        let (a, b) = (pe.host("a", 1)?, pe.host("b", 2)?);
        shell(&pe.node, "ip link add name lan up type bridge; ip link set dev a master lan")?;
        pe.start(&local_service("blue", &["lan", "b"]))?;
        tcp_and_udp_cross(&a, &b)
    })
}

fn guest_and_host(net: &Network) -> Result<(Router, Guest, Host)> {
    let pe = net.router("pe", 1)?;
    let (guest, b) = (Guest::new("a", 1, &pe.node)?, pe.host("b", 2)?);
    pe.start(&local_service("blue", &["a", "b"]))?;
    Ok((pe, guest, b))
}

fn tcp_and_udp_cross(from: &Host, to: &Host) -> Result<()> {
    from.enable_ipv6()?;
    for address in [to.ip.into(), IpAddr::V6(to.enable_ipv6()?)] {
        from.transfer(to, address, 1 << 20)?;
        to.transfer(from, from.ip, 1 << 16)?;
        let listener = to.listen(address)?;
        // The second batch would fit in one frame, and the third would not.
        for (note, count) in [("one".into(), 1), ("short".into(), 5), ("long ".repeat(200), 20)] {
            from.send_udp_batch(address, &note, count)?;
            let mut arrived = 0;
            wait_until(&format!("a batch of {count} datagrams"), || {
                arrived += listener.take(&note)?;
                Ok(arrived == count)
            })?;
        }
    }
    // TCP would mend by retransmission what was finished wrongly.
    assert_eq!(checksum_errors(from)? + checksum_errors(to)?, 0);
    Ok(())
}

fn checksum_errors(host: &Host) -> Result<u64> {
    let snmp = host.node.enter(|| Ok(std::fs::read_to_string("/proc/thread-self/net/snmp")?))?;
    let mut tcp = snmp.lines().filter(|line| line.starts_with("Tcp:")).map(str::split_whitespace);
    let (names, values) = (tcp.next().into_iter().flatten(), tcp.next().into_iter().flatten());
    let errors = names.zip(values).find(|(name, _)| *name == "InCsumErrors");
    Ok(errors.map_or("none", |(_, value)| value).parse()?)
}

fn a_port_that_is_told_not_to_finish_alters_nothing(net: &Network) -> Result<()> {
    let pe = net.router("pe", 1)?;
    let (a, b) = (pe.host("a", 1)?, pe.host("b", 2)?);
    let service = local_service("blue", &["a", "b"]);
    pe.start(&format!("port = [{{ interface = 'a', finish-offloads = false }}]\n{service}"))?;
    let listener = b.listen(b.ip)?;
    a.send_udp(b.ip, "unfinished")?;
    let frame = b.tap.expect("unfinished")?;
    let pseudo_header = checksum::sum(17 + frame.len() as u32 - 34, &frame[26..34]);
    assert_eq!(frame[40..42], pseudo_header.to_be_bytes());
    assert_eq!(listener.take("unfinished")?, 0);

    pe.reload(&service)?;
    a.transfer(&b, b.ip, 1 << 16)
}
