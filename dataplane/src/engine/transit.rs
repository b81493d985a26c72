//! Label switching: swap, pop and replicate.

use softpe_channel::DropReason;
use softpe_ports::Frame;
use softpe_wire::mpls::StackEntry;
use softpe_wire::{Label, ethernet, ip};

use super::{Pass, Verdict, flow, pull, push};
use crate::tables::Swap;

/// In each of these `packet` starts with its top label, and `top` is that label with the outgoing TTL.
impl<const TRACE: bool> Pass<'_, TRACE> {
    /// The last branch gets the packet itself.
    #[inline(always)]
    pub(super) fn switch_all(
        &mut self,
        packet: Frame,
        top: StackEntry,
        branches: &[Swap],
    ) -> Verdict {
        let (last, others) = branches.split_last().ok_or(DropReason::NoReceiver)?;
        if !others.is_empty() {
            self.switch_copies(packet, top, others);
        }
        self.switch(packet, top, last)
    }

    /// The port's address salts the hash, so that routers in a row do not all choose alike.
    #[inline(never)]
    pub(super) fn switch_one(
        &mut self,
        packet: Frame,
        top: StackEntry,
        paths: &[Swap],
        port: u64,
    ) -> Verdict {
        let hash = flow::hash_labelled(self.bytes(packet), port);
        self.switch(packet, top, &paths[flow::pick(hash, paths.len())])
    }

    #[inline(never)]
    pub(super) fn switch_copies(&mut self, packet: Frame, top: StackEntry, branches: &[Swap]) {
        for branch in branches {
            self.with_copy(packet, |pass, copy| pass.switch(copy, top, branch));
        }
    }

    #[inline(always)]
    fn switch(&mut self, mut packet: Frame, top: StackEntry, branch: &Swap) -> Verdict {
        let exit = branch.exit.as_ref().ok_or(DropReason::NextHopDown)?;
        let mut ethertype = ethernet::MPLS;
        let outgoing = if branch.label == Label::IMPLICIT_NULL {
            // RFC 3032 section 2.4.3: what is uncovered gets the outgoing TTL.
            packet = pull(packet, StackEntry::LEN);
            let payload = &mut self.pool.bytes_mut()[packet.range()];
            if top.is_bottom() {
                ethertype = ip::set_ttl(payload, top.ttl()).ok_or(DropReason::NotIp)?;
                None
            } else {
                Some(StackEntry::at(payload, 0).ok_or(DropReason::Truncated)?.with_ttl(top.ttl()))
            }
        } else if let Some(tunnel) = branch.tunnel {
            self.write(packet.at, top.with_label(branch.label).to_bytes());
            packet = push(packet, StackEntry::LEN);
            Some(top.above(tunnel))
        } else {
            Some(top.with_label(branch.label))
        };
        let frame = self.encapsulate(packet, exit);
        match outgoing {
            Some(entry) => self.write(packet.at, entry.to_bytes()),
            None => self.write(packet.at - 2, ethertype.to_be_bytes()),
        }
        self.enqueue(frame, exit, None)
    }
}
