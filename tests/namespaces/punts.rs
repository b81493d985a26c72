//! One customer's flood of IGMP, beside another's viewer.

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use softpe_lab::wait_until;
use softpe_wire::{Mac, ethernet};

use crate::metrics::{SCRAPE, http};
use crate::support::{local_service, on_xdp};

#[test]
fn a_flood_of_reports_is_counted_and_keeps_no_other_service_from_joining() -> Result<()> {
    on_xdp(|net| {
        let pe = net.router("pe", 1)?;
        let (loud, source) = (pe.host("loud", 1)?, pe.host("source", 2)?);
        let (viewer, bystander) = (pe.host("viewer", 3)?, pe.host("bystander", 4)?);
        let snooping = "snooping = { querier = true, learning-time = 0 }\n";
        let [red, blue] = [("red", &["loud"][..]), ("blue", &["source", "viewer", "bystander"])]
            .map(|(name, hosts)| local_service(name, hosts) + snooping);
        pe.start(&format!("metrics = '127.0.0.1:9500'\n{red}{blue}"))?;

        let header = [0x45, 0, 5, 220, 0, 0, 0, 0, 1, 2, 0, 0, 203, 0, 113, 1, 224, 0, 0, 22];
        let report = loud.frame(Mac([1, 0, 0x5e, 0, 0, 22])).ethertype(ethernet::IPV4);
        let report = report.then(&header).then(&[0x22]).padded(1514);
        let group = Ipv4Addr::new(233, 252, 0, 1);
        let watch = || {
            pe.wait_row("drops", json!({ "port": "loud", "reason": "punt-member-limit" }))?;
            let listener = viewer.listen(group)?;
            wait_until("the stream to reach its viewer alone", || {
                bystander.tap.clear()?;
                source.send_udp(group, "news")?;
                source.fence(&[&viewer, &bystander])?;
                Ok(listener.take("news")? > 0 && bystander.tap.count("news")? == 0)
            })
        };
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    // The link itself may be too full for some.
                    (0..20).for_each(|_| drop(loud.tap.send(&report)));
                    thread::sleep(Duration::from_millis(2));
                }
            });
            let watched = watch();
            is_done.store(true, Relaxed);
            watched
        })?;
        let metrics = http(&pe, SCRAPE)?;
        assert!(metrics.contains(r#"{port="loud",reason="punt-member-limit"}"#), "{metrics}");
        Ok(())
    })
}
