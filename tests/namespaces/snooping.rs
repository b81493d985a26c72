//! Snooping, with the kernel's own IGMP and MLD hosts.

use std::net::IpAddr;

use anyhow::Result;
use serde_json::json;
use softpe_lab::{Host, Network, Router, wait_until};

use crate::control_socket::assert_documented;
use crate::operator::assert_line;
use crate::support::{local_service, on_xdp};

on_both!(the_kernels_hosts_of_every_version_get_what_they_join);

const GROUPS: [&str; 2] = ["233.252.0.1", "ff3e::db8:0:1"];
const SNOOPING: &str = "snooping = { last-member-interval-ms = 500 }";

/// A source, a host of IGMPv2 and MLDv1, one of IGMPv3 and MLDv2, and one that joins nothing.
fn hosts(pe: &Router) -> Result<[Host; 4]> {
    let hosts = [pe.host("head", 1)?, pe.host("old", 2)?, pe.host("new", 3)?, pe.host("idle", 4)?];
    hosts[1].node.sysctl("ipv4/conf/eth0/force_igmp_version", "2")?;
    hosts[1].node.sysctl("ipv6/conf/eth0/force_mld_version", "1")?;
    hosts.iter().try_for_each(|host| host.enable_ipv6().map(drop))?;
    Ok(hosts)
}

fn service(keys: &str) -> String {
    local_service("tv", &["head", "old", "new", "idle"]) + keys
}

/// The hosts whose wire a datagram to the group reaches.
fn reached(from: &Host, hosts: &[Host], group: IpAddr) -> Result<Vec<String>> {
    let others: Vec<_> = hosts.iter().filter(|host| host.mac != from.mac).collect();
    others.iter().try_for_each(|host| host.tap.clear())?;
    from.send_udp(group, "stream")?;
    from.fence(&others)?;
    let mut names = Vec::new();
    for host in others {
        names.extend((host.tap.count("stream")? > 0).then(|| host.name().to_owned()));
    }
    Ok(names)
}

fn wait_reached(from: &Host, hosts: &[Host], group: IpAddr, names: &[&str]) -> Result<()> {
    wait_until(&format!("{group} to reach {names:?}"), || Ok(reached(from, hosts, group)? == names))
}

fn the_kernels_hosts_of_every_version_get_what_they_join(net: &Network) -> Result<()> {
    let pe = net.router("pe", 1)?;
    let hosts @ [head, old, new, idle] = &hosts(&pe)?;
    pe.start(&service(SNOOPING))?;
    for (group, versions) in GROUPS.into_iter().zip([["igmpv2", "igmpv3"], ["mldv1", "mldv2"]]) {
        let group: IpAddr = group.parse()?;
        assert!(reached(head, hosts, group)?.is_empty());
        let [first, second] = [old.listen(group)?, new.listen(group)?];
        for (member, by) in ["ac old", "ac new"].into_iter().zip(versions) {
            pe.wait_row("groups", json!({ "group": group, "member": member, "by": by }))?;
        }
        wait_reached(head, hosts, group, &["old", "new"])?;
        drop(first);
        wait_reached(head, hosts, group, &["new"])?;
        assert!(second.take("stream")? > 0);
        drop(second);
        wait_reached(head, hosts, group, &[])?;
    }

    let group = GROUPS[0].parse()?;
    let _viewer = new.listen_to(head.ip, group)?;
    wait_reached(head, hosts, group.into(), &["new"])?;
    assert!(reached(idle, hosts, group.into())?.is_empty(), "it did not join that source");
    let row = ["tv", GROUPS[0], "203.0.113.1", "ac new", "igmpv3", "held", "203.0.113.3"];
    assert_line(&pe.command(&["show", "groups"])?, &row);
    assert_line(&pe.command(&["show", "snooping"])?, &["tv", "ac new", "1/16384"]);
    Ok(())
}

#[test]
fn the_kernels_hosts_answer_our_queries() -> Result<()> {
    on_xdp(|net| {
        let pe = net.router("pe", 1)?;
        let hosts @ [head, old, new, _] = &hosts(&pe)?;
        let groups = GROUPS.map(|group| group.parse::<IpAddr>().unwrap());
        let _viewers = groups.map(|group| [old.listen(group).unwrap(), new.listen(group).unwrap()]);
        pe.start(&service(""))?;
        pe.reload(&service("snooping = { querier = true, learning-time = 0 }"))?;
        pe.wait_show("groups", "four memberships", |rows| (rows.len() == 4).then_some(()))?;

        // Their first reports are over by now, so only answers can keep what is in doubt.
        for _ in 0..2 {
            assert_line(&pe.command(&["clear", "groups", "tv"])?, &["4 memberships"]);
            let are_confirmed = |rows: &[serde_json::Value]| {
                (rows.len() == 4 && rows.iter().all(|row| row["state"] != "leaving")).then_some(())
            };
            pe.wait_show("groups", "the hosts to answer", are_confirmed)?;
        }
        groups
            .into_iter()
            .try_for_each(|group| wait_reached(head, hosts, group, &["old", "new"]))?;
        for what in ["groups", "snooping"] {
            pe.show(what)?.iter().for_each(assert_documented);
        }
        Ok(())
    })
}
