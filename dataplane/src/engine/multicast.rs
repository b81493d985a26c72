//! IP multicast in a service that snoops (RFC 4541), has selective trees (RFC 7117 section 12) or
//! is metered, and the frames that pass between it and the control plane.

use softpe_channel::{DropReason, Id, Injection, MemberId, Punt, Recipients, Step, VsiId};
use softpe_wire::ip::{self, Role};

use super::bridge::may_pass;
use super::{Job, Pass, Verdict};
use crate::tables::{MemberEntry, SnoopingEntry};

impl<'a, const TRACE: bool> Pass<'a, TRACE> {
    #[inline(never)]
    pub(super) fn flood_multicast(&mut self, job: &Job<'a>) -> Verdict {
        let vsi = job.vsi;
        let (mut edge, mut mesh) = (vsi.edge(), if job.from.mesh { &[] } else { vsi.broadcast() });
        let frame = self.bytes(job.frame);
        let Some(header) = ip::Header::of(frame).filter(|it| it.destination.is_multicast()) else {
            return self.flood(job, edge, mesh);
        };
        let (source, group) = (header.source, header.destination);
        match (header.role(frame), vsi.snooping.as_deref()) {
            (Role::Data, _) if ip::is_always_flooded(group) => {}
            (Role::Data, snooping) => {
                if !job.from.mesh
                    && vsi.streams != 0
                    && let Some((stream, entry)) =
                        self.view.tables.streams.get(job.vsi_id, source, group)
                {
                    self.note(|| Step::Stream(stream));
                    self.view.meters.count(entry.meter, job.frame.len);
                    mesh = &entry.members;
                }
                if let Some(snooping) = snooping {
                    let matched;
                    (matched, edge) = snooping.listeners(job.vsi_id, source, group);
                    self.note(|| matched.map_or(Step::Unregistered, Step::Group));
                    return self.flood(job, edge, mesh).map_err(|reason| match reason {
                        DropReason::NoReceiver => DropReason::NoListener,
                        reason => reason,
                    });
                }
            }
            (_, None) => {}
            (role, Some(snooping)) => {
                if role == Role::Report {
                    self.note(|| Step::Report);
                    edge = &snooping.routers(group).reports;
                }
                return self.flood_control(job, snooping, edge, mesh);
            }
        }
        self.flood(job, edge, mesh)
    }

    /// Only a frame that is sampled has its header read for metering.
    #[cold]
    #[inline(never)]
    pub(super) fn sample(&self, job: &Job<'a>) {
        let frame = self.bytes(job.frame);
        let header = ip::Header::of(frame).filter(|header| {
            header.destination.is_multicast()
                && header.role(frame) == Role::Data
                && !ip::is_always_flooded(header.destination)
        });
        let stream = header.map(|header| (header.source, header.destination));
        self.stats.sampler.sample(job.vsi_id, stream, job.frame.len);
    }

    #[cold]
    #[inline(never)]
    fn flood_control(
        &mut self,
        job: &Job<'a>,
        snooping: &SnoopingEntry,
        edge: &[MemberId],
        mesh: &[MemberId],
    ) -> Verdict {
        let punted = self.punt(job, snooping.serial);
        match punted {
            Ok(()) => self.note(|| Step::Punt),
            Err(reason) => self.count_drop(reason),
        }
        // The control plane is a receiver too, and its loss has been counted.
        match self.flood(job, edge, mesh) {
            Err(DropReason::NoReceiver) => self.pool.give(job.frame.at),
            verdict => verdict?,
        }
        Ok(())
    }

    fn punt(&self, job: &Job<'a>, serial: u64) -> Verdict {
        let (vsi, member, frame) = (job.vsi_id, job.from.owner.member(), self.bytes(job.frame));
        let is_assured = self.shared.admit_punt(vsi, member, Punt::cost(frame.len()), self.now)?;
        let punt = Punt { vsi, member, serial, leaf: job.leaf, frame: Vec::new() };
        let is_queued = self.shared.punter.offer(punt, frame, is_assured);
        if is_queued { Ok(()) } else { Err(DropReason::PuntQueueFull) }
    }

    /// Sends a frame of the control plane's. `nobody` stands in for the member that it came by.
    pub(super) fn inject(&mut self, id: VsiId, injection: &Injection, nobody: &'a MemberEntry) {
        let Injection { to, from, leaf, frame: bytes } = injection;
        let member = |id: MemberId| self.view.members.get(id.index());
        let (Some(vsi), Some(from)) =
            (self.view.vsis.get(id.index()), from.map_or(Some(nobody), member))
        else {
            return;
        };
        let (edge, mesh) = match to {
            Recipients::One(member) => (std::slice::from_ref(member), &[][..]),
            Recipients::Edge => (vsi.edge(), &[][..]),
            Recipients::All => (vsi.edge(), vsi.broadcast()),
        };
        let job = Job { from, vsi, vsi_id: id, leaf: *leaf, ..self.view.blank_job() };
        for &to in edge.iter().chain(mesh) {
            let to = self.view.members.get(to.index());
            let Some(to) = to.filter(|to| may_pass(&job, to).is_ok()) else {
                continue;
            };
            // It came in by no port, so a failure counts on the one that it was for.
            self.port = to.exit.port;
            let Some(frame) = self.take_after_flush(bytes.len() as u32) else {
                self.count_drop(DropReason::NoBuffer);
                continue;
            };
            self.pool.bytes_mut()[frame.range()].copy_from_slice(bytes);
            if let Err(reason) = self.send(&job, frame, to) {
                self.discard(frame, reason);
            }
        }
    }
}
