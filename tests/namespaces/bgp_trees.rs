//! Trees that are announced through GoBGP, with tshark reading along.

use anyhow::Result;
use softpe_lab::{Host, Io, Link, Router, wait_until};

use crate::bgp::{start_gobgp, tshark};
use crate::ldp::join;
use crate::support::on;

fn config(number: u8, rr: &Router, services: &[&str]) -> String {
    let mut text = format!(
        "ldp = {{}}
        bgp = {{ asn = 65000, neighbor = [{{ address = '{}', asn = 65000 }}] }}
        tree = [{{ name = 'all', signal = 'mldp' }}]\n",
        rr.id
    );
    for (name, id) in services.iter().zip(1..) {
        text += &format!(
            "[[vpls]]
            name = '{name}'
            ac = [{{ interface = '{name}{number}' }}]
            bgp = {{ rd = '{number}:{id}', route-target = '65000:{id}', ve-id = {number} }}
            send = [{{ tree = 'all' }}]\n"
        );
    }
    text
}

/// Waits until a broadcast crosses the link with just these labels, and checks who then gets one.
fn check(from: &Host, link: &Link, labels: &[u32], to: &Host, not_to: &Host) -> Result<()> {
    let mut notes = (0..).map(|number| format!("{} {number:04}", from.name()));
    wait_until("a broadcast on the tree", || {
        let note = notes.next().unwrap_or_default();
        from.broadcast(&note)?;
        from.fence(&[to])?;
        assert_eq!((to.tap.count(&note)?, not_to.tap.count(&note)?), (1, 0));
        Ok(link.copies(&note)?.iter().map(|copy| copy.labels()).eq([labels]))
    })
}

#[test]
fn trees_with_and_without_inner_labels_come_up_through_gobgp() -> Result<()> {
    on(Io::AfXdp, &["gobgpd", "tshark"], |net| {
        let (pe1, pe2, rr) = (net.router("pe1", 1)?, net.router("pe2", 2)?, net.router("rr", 9)?);
        let (core, session, _other) = (join(&pe1, &pe2)?, join(&rr, &pe2)?, join(&pe1, &rr)?);
        let (blue1, red1) = (pe1.host("blue1", 1)?, pe1.host("red1", 1)?);
        let (blue2, red2) = (pe2.host("blue2", 2)?, pe2.host("red2", 2)?);
        let _reflector = start_gobgp(net, &rr, [&pe1, &pe2], "", &["l2vpn-vpls"])?;
        let second = config(2, &rr, &["blue", "red"]);
        pe1.configure(&config(1, &rr, &["blue", "red"]))?;
        pe2.configure(second.trim_end().trim_end_matches("send = [{ tree = 'all' }]"))?;
        [&pe1, &pe2].iter().try_for_each(|pe| pe.spawn(&[]))?;
        [&pe1, &pe2].iter().try_for_each(|pe| pe.wait_ready())?;

        // The tree's label, and then each service's.
        let labels = |pe: &Router| {
            pe.wait_show("tree all", "every service on the tree", |rows| {
                let sent = rows[0]["sent"].as_array()?;
                let labels = rows[0]["branches"].as_array()?.iter().chain(sent);
                let labels = labels.filter_map(|it| Some(it["label"].as_u64()? as u32));
                sent.iter().all(|it| it["state"] == "up").then(|| Vec::from_iter(labels))
            })
        };
        let ([outer, blue, red], [bare]) = (&labels(&pe1)?[..], &labels(&pe2)?[..]) else {
            panic!("pe1 is to have two inner labels, and pe2 none")
        };
        check(&blue1, &core, &[*outer, *blue], &blue2, &red2)?;
        check(&red1, &core, &[*outer, *red], &red2, &blue2)?;
        check(&blue2, &core, &[*bare], &blue1, &red1)?;
        red2.ping(red1.ip)?;

        let reflected =
            |field| tshark(net, &session, "bgp.update.path_attribute.pmsi.tunnel.type", field);
        assert_eq!(reflected("bgp.update.path_attribute.pmsi.tunnel.type")?, "2");
        let root = reflected("bgp.update.path_attribute.pmsi.mldp.fec.root_nodev4")?;
        assert_eq!(root, pe1.id.to_string());
        let inner = reflected("bgp.update.path_attribute.mpls_label_value_20bits")?;
        assert!([blue, red].iter().all(|label| inner.contains(&label.to_string())), "{inner}");
        Ok(())
    })
}
