//! Which of a snooping service's circuits and spokes get its IP multicast.

use std::net::IpAddr;

use softpe_channel::{MemberId, RouterPorts, Snooping, Stream, VsiId};

use super::stream::Streams;

#[derive(Debug, Default)]
pub struct SnoopingEntry {
    pub serial: u64,
    ipv4: RouterPorts,
    ipv6: RouterPorts,
    pub(super) groups: Streams<Box<[MemberId]>>,
}

impl SnoopingEntry {
    pub(super) fn set(&mut self, snooping: &Snooping) {
        Snooping { serial: self.serial, ipv4: self.ipv4, ipv6: self.ipv6 } = snooping.clone();
    }

    #[inline(always)]
    pub fn routers(&self, group: IpAddr) -> &RouterPorts {
        if group.is_ipv4() { &self.ipv4 } else { &self.ipv6 }
    }

    /// The entry that a stream matches, if any, and who gets it.
    #[inline(always)]
    pub fn listeners(
        &self,
        vsi: VsiId,
        source: IpAddr,
        group: IpAddr,
    ) -> (Option<Stream>, &[MemberId]) {
        match self.groups.get_by_group(vsi, source, group) {
            Some((stream, members)) => (Some(stream), members),
            None => (None, &self.routers(group).unregistered),
        }
    }
}
