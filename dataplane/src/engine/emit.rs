//! Sending: tags, headers and copies.

use softpe_channel::{DropReason, MemberId, Step, Tag};
use softpe_ports::Frame;
use softpe_wire::ethernet::{self, ADDRESSES_LEN, TAG_LEN};
use softpe_wire::mpls::StackEntry;
use softpe_wire::{Label, Tpid, VlanId, u16_at};

use super::{Job, Pass, Verdict, flow, push};
use crate::tables::{Exit, MemberEntry};

/// Frames up to this length are copied as one block of it, which needs no call.
const SHORT: usize = 64;

impl<'a, const TRACE: bool> Pass<'a, TRACE> {
    /// Sends `frame`, which is the job's or a copy of it.
    #[inline(always)]
    pub(super) fn send(&mut self, job: &Job<'a>, frame: Frame, to: &MemberEntry) -> Verdict {
        if to.elaborate {
            self.send_elaborately(job, frame, to)?;
        } else {
            let frame = self.encapsulate(frame, &to.exit);
            self.enqueue(frame, &to.exit, Some(to))?;
        }
        self.view.meters.count(to.meter, frame.len);
        Ok(())
    }

    #[inline(never)]
    pub(super) fn send_copy(&mut self, job: &Job<'a>, to: &MemberEntry) {
        self.with_copy(job.frame, |pass, copy| pass.send(job, copy, to));
    }

    #[inline(never)]
    fn send_elaborately(&mut self, job: &Job<'a>, mut frame: Frame, to: &MemberEntry) -> Verdict {
        if let Some(tag) = to.tag {
            let (start, tagged) = (frame.at as usize, push(frame, TAG_LEN));
            self.pool.bytes_mut().copy_within(start..start + ADDRESSES_LEN, tagged.at as usize);
            self.write(tagged.at + ADDRESSES_LEN as u32, tag_bytes(tag, job));
            frame = tagged;
        }
        if to.multipath {
            let path = flow::pick(flow::hash(self.bytes(frame)), to.more_exits.len() + 1);
            return self.send_by(frame, to.more_exits.get(path).unwrap_or(&to.exit), to);
        }
        for exit in &to.more_exits {
            self.with_copy(frame, |pass, copy| pass.send_by(copy, exit, to));
        }
        self.send_by(frame, &to.exit, to)
    }

    #[inline(always)]
    fn send_by(&mut self, payload: Frame, exit: &Exit, to: &MemberEntry) -> Verdict {
        let frame = self.encapsulate_flow(payload, exit);
        self.enqueue(frame, exit, Some(to))
    }

    /// For an exit that may have a flow label.
    #[inline(always)]
    pub(super) fn encapsulate_flow(&mut self, payload: Frame, exit: &Exit) -> Frame {
        let frame = self.encapsulate(payload, exit);
        if exit.flow_label_at != 0 {
            let label = Label::for_flow(flow::hash(self.bytes(payload)));
            // RFC 6391 section 1.3: a TTL of 1 keeps it from being forwarded on by mistake.
            let entry = StackEntry::new(label, true, 1);
            self.write(payload.at - u32::from(exit.flow_label_at), entry.to_bytes());
        }
        frame
    }

    /// Hands a copy of `frame` to `send`, and counts it as a drop if that fails.
    #[inline(always)]
    pub(super) fn with_copy(
        &mut self,
        frame: Frame,
        send: impl FnOnce(&mut Self, Frame) -> Verdict,
    ) {
        let spare = self.outbox.has_room_for_copy().then(|| self.pool.take(frame.len as usize));
        let Some(copy) = spare.flatten().or_else(|| self.take_after_flush(frame.len)) else {
            return self.count_drop(DropReason::NoBuffer);
        };
        let (bytes, start) = (self.pool.bytes_mut(), frame.at as usize);
        if frame.len as usize <= SHORT {
            bytes.copy_within(start..start + SHORT, copy.at as usize);
        } else {
            bytes.copy_within(frame.range(), copy.at as usize);
        }
        if let Err(reason) = send(self, copy) {
            self.discard(copy, reason);
        }
    }

    #[cold]
    #[inline(never)]
    pub(super) fn take_after_flush(&mut self, len: u32) -> Option<Frame> {
        self.outbox.flush(self.view.tables, self.stats, self.pool, self.wire);
        self.pool.take(len as usize)
    }

    #[inline(always)]
    pub(super) fn encapsulate(&mut self, payload: Frame, exit: &Exit) -> Frame {
        if exit.header_len != 0 {
            self.write(payload.at - Exit::MAX_HEADER as u32, exit.header);
        }
        push(payload, exit.header_len.into())
    }

    #[inline(always)]
    pub(super) fn write<const N: usize>(&mut self, at: u32, bytes: [u8; N]) {
        self.pool.bytes_mut()[at as usize..at as usize + N].copy_from_slice(&bytes);
    }

    #[inline(always)]
    pub(super) fn enqueue(
        &mut self,
        frame: Frame,
        exit: &Exit,
        to: Option<&MemberEntry>,
    ) -> Verdict {
        if frame.len > exit.max_len && !self.fits_as_tagged(frame, exit) {
            return Err(DropReason::EgressMtu);
        }
        if TRACE {
            self.note_copy(frame, exit, to.map(|to| to.owner.member()));
        }
        self.outbox.push(exit.port, frame);
        Ok(())
    }

    /// Linux lets a frame exceed a port's MTU by one tag.
    #[cold]
    fn fits_as_tagged(&self, frame: Frame, exit: &Exit) -> bool {
        frame.len <= exit.max_len + TAG_LEN as u32
            && u16_at(self.bytes(frame), ADDRESSES_LEN).is_some_and(Tpid::opens_tag)
    }

    fn note_copy(&mut self, frame: Frame, exit: &Exit, member: Option<MemberId>) {
        let (bytes, mut labels) = (self.bytes(frame), Vec::new());
        if exit.header_len != 0
            && let Some((ethernet::MPLS, mut at)) = ethernet::payload(bytes)
        {
            while let Some(entry) = StackEntry::at(bytes, at) {
                labels.push(entry.label());
                at = if entry.is_bottom() { bytes.len() } else { at + StackEntry::LEN };
            }
        }
        self.note(|| Step::Copy { member, port: exit.port, labels, length: frame.len as usize });
    }
}

#[inline(always)]
pub(super) fn tag_bytes(tag: Tag, job: &Job<'_>) -> [u8; TAG_LEN] {
    let with_priority = |vlan: VlanId| job.tci & !VlanId::MASK | vlan.get();
    let (tpid, tci) = match tag {
        Tag::Vlan(tpid, vlan) => (tpid, with_priority(vlan)),
        Tag::Preserved => (Tpid::Dot1Q, job.tci),
        Tag::ETree(vlans) if job.leaf => (Tpid::Dot1Q, with_priority(vlans.leaf_vlan)),
        Tag::ETree(vlans) => (Tpid::Dot1Q, with_priority(vlans.root_vlan)),
    };
    ((tpid as u32) << 16 | u32::from(tci)).to_be_bytes()
}
