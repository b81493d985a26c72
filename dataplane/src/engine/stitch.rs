//! From one segment of a tree to the next, with no look at the customer's frame (RFC 7117 section 7.2).

use softpe_channel::DropReason;
use softpe_ports::Frame;
use softpe_wire::ethernet;
use softpe_wire::mpls::StackEntry;

use super::{Pass, Verdict, pull};
use crate::tables::{Exit, LabelEntry, Local};

impl<'a, const TRACE: bool> Pass<'a, TRACE> {
    /// Deals with a packet that enters no VSI here, for the reason `why`. It is the end of `frame`,
    /// and starts with the label `top`, which has the outgoing TTL.
    #[inline(never)]
    pub(super) fn pass_on(
        &mut self,
        frame: Frame,
        packet: Frame,
        top: StackEntry,
        bound: &'a LabelEntry,
        why: DropReason,
    ) -> Verdict {
        let context = match bound.local {
            Local::Stitch => return self.stitch(packet, top, &bound.exits),
            Local::Context { context, .. } => context,
            _ => return Err(why),
        };
        let (tables, is_unknown) = (self.view.tables, why == DropReason::UnknownContextLabel);
        if let Some(inner) = StackEntry::at(self.bytes(packet), StackEntry::LEN)
            && is_unknown
            && let Some(stitch) = tables.stitch(context, inner.label())
        {
            self.view.meters.count(stitch.meter, frame.len);
            let packet = pull(packet, StackEntry::LEN);
            return self.stitch(packet, inner.with_ttl(top.ttl()), &stitch.exits);
        }
        // A bud carries services that it is no member of (RFC 7117 section 10).
        if bound.branches.is_empty() || !(top.is_bottom() || is_unknown) {
            return Err(why);
        }
        self.pool.give(frame.at);
        Ok(())
    }

    /// `packet` starts with the segment's label. The last exit gets the frame itself.
    fn stitch(&mut self, packet: Frame, label: StackEntry, exits: &[Exit]) -> Verdict {
        if !label.is_bottom() {
            return Err(DropReason::BadLabelStack);
        }
        let payload = pull(packet, StackEntry::LEN);
        if (payload.len as usize) < ethernet::HEADER_LEN {
            return Err(DropReason::Truncated);
        }
        let (last, others) = exits.split_last().ok_or(DropReason::NoReceiver)?;
        for exit in others {
            self.with_copy(payload, |pass, copy| pass.send_on(copy, exit, label.ttl()));
        }
        self.send_on(payload, last, label.ttl())
    }

    /// The TTL goes on from segment to segment, so that a loop of ASBRs ends.
    fn send_on(&mut self, payload: Frame, exit: &Exit, ttl: u8) -> Verdict {
        let frame = self.encapsulate_flow(payload, exit);
        if let Some((ethernet::MPLS, at)) = ethernet::payload(self.bytes(frame)) {
            self.write(frame.at + (at + StackEntry::LEN - 1) as u32, [ttl]);
        }
        self.enqueue(frame, exit, None)
    }
}
