//! The kernel's bridge, as a forwarder to compare with.

use anyhow::{Context, Result};
use rtnetlink::LinkBridge;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;

use crate::Node;

impl Node {
    /// Joins these interfaces in a learning bridge, without the firewall or multicast snooping.
    pub fn bridge(&self, ports: &[&str]) -> Result<()> {
        self.switch_off_feature("bridge/bridge-nf-call-iptables", "0")?;
        let bridge = LinkBridge::new("bridge").mcast_snooping(false).up().build();
        self.netlink.create(Message::NewLink(bridge)).context("cannot make a bridge")?;
        let bridge = self.interface("bridge")?.index;
        ports.iter().try_for_each(|name| {
            let port = self.interface(name)?;
            port.set(port.link().controller(bridge))
        })
    }
}
