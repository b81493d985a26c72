//! softpe and FRR's bgpd in one namespace.

use anyhow::Result;
use serde_json::json;
use softpe_lab::Io;

use crate::frr_daemons::{Frr, PROGRAMS};
use crate::ldp::join;
use crate::support::on;

#[test]
fn bgpd_keeps_port_179_and_both_have_their_sessions() -> Result<()> {
    on(Io::AfXdp, &PROGRAMS, |net| {
        let (near, far) = (net.router("near", 1)?, net.router("far", 2)?);
        let _link = join(&near, &far)?;
        let bgpd = |id, peer| {
            format!(
                "router bgp 65000
                bgp router-id {id}
                neighbor {peer} remote-as 65000
                neighbor {peer} update-source {id}
                neighbor {peer} timers connect 1\n"
            )
        };
        let frr = Frr::start(net, &near.node, &[("bgpd", &bgpd(near.id, far.id))])?;
        let _far_frr = Frr::start(net, &far.node, &[("bgpd", &bgpd(far.id, near.id))])?;
        let frr_is_up = || {
            frr.wait_show("bgp neighbors", |all| {
                let peer = &all[far.id.to_string()];
                (peer["bgpState"] == "Established").then(|| peer["connectionsEstablished"].clone())
            })
        };
        let sessions = frr_is_up()?;

        let ours = |port, peer| {
            let neighbor = format!("{{ address = '{peer}', asn = 65000, port = 1179 }}");
            format!("bgp = {{ asn = 65000, port = {port}, neighbor = [{neighbor}] }}")
        };
        near.start(&ours(179, far.id))?;
        near.process(|process| process.wait_for_log("`bgp.port`"))?;
        near.reload(&ours(1179, far.id))?;
        far.start(&ours(1179, near.id).replace("1179 }", "1179, passive = true }"))?;
        near.wait_row("bgp neighbors", json!({ "state": "up" }))?;
        assert_eq!(frr_is_up()?, sessions);
        Ok(())
    })
}
