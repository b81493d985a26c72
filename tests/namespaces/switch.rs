//! The smallest network that can tell flooding from forwarding.

use anyhow::Result;
use softpe_lab::{Frame, Host, Network, Router};
use softpe_wire::Mac;

/// One PE with three hosts in one service.
pub struct Switch {
    pub pe: Router,
    pub hosts: [Host; 3],
}

impl Switch {
    pub fn new(net: &Network, keys: &str) -> Result<Self> {
        let pe = net.router("pe", 1)?;
        let hosts = [pe.host("a", 1)?, pe.host("b", 2)?, pe.host("c", 3)?];
        pe.start(&format!(
            r#"[[vpls]]
            name = "blue"
            ac = [{{ interface = "a" }}, {{ interface = "b" }}, {{ interface = "c" }}]
            {keys}"#
        ))?;
        Ok(Self { pe, hosts })
    }

    /// Lets a station behind b or c be heard.
    pub fn announce(&self, behind: &Host, mac: Mac) -> Result<()> {
        let note = format!("{mac} behind {}", behind.name());
        behind.tap.send(&Frame::new(Mac::BROADCAST, mac).note(&note))?;
        self.hosts[0].tap.expect(&note).map(drop)
    }

    /// How many copies of a frame from a to this address reach b and c.
    pub fn copies_for(&self, mac: Mac) -> Result<[usize; 2]> {
        let [a, b, c] = &self.hosts;
        b.tap.clear().and(c.tap.clear())?;
        a.send(mac, "probe")?;
        a.fence(&[b, c])?;
        Ok([b.tap.count("probe")?, c.tap.count("probe")?])
    }
}
