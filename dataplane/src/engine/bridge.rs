//! The second stage: learn the source, then forward or flood.

use softpe_channel::{DropReason, Event, Flood, Id, L2Control, Learning, MemberId, Step};
use softpe_wire::Mac;
use softpe_wire::ethernet::{self, HEADER_LEN, TAG_LEN};

use super::{Job, Pass, Verdict};
use crate::mac::Outcome;
use crate::tables::MemberEntry;

/// A service at its MAC limit is reported at most once in this many seconds.
const LIMIT_REPORT_GAP: u64 = 60;

impl<'a, const TRACE: bool> Pass<'a, TRACE> {
    #[inline(never)]
    pub(super) fn bridge_all(&mut self, jobs: &[Job<'a>]) {
        for job in jobs {
            if let Err(reason) = self.bridge(job) {
                self.discard(job.frame, reason);
            }
        }
    }

    #[inline(always)]
    fn bridge(&mut self, job: &Job<'a>) -> Verdict {
        self.note(|| Step::Enter {
            vsi: job.vsi_id,
            member: job.from.owner.member(),
            leaf: job.leaf,
            source: job.source.key.mac(),
            destination: job.destination.key.mac(),
        });
        if job.from.vsi != Some(job.vsi_id) {
            return Err(DropReason::WrongService);
        }
        if job.frame.len > u32::from(job.vsi.policy.mtu) + HEADER_LEN as u32
            && self.exceeds_mtu(job)
        {
            return Err(DropReason::ServiceMtu);
        }
        let macs = &self.shared.macs;
        match macs.find(job.source) {
            Some(slot) if slot.owner == job.from.owner => {
                slot.refresh(self.second);
                self.note(|| Step::Source(Learning::Known));
            }
            _ => self.learn(job),
        }
        if job.destination.key.is_group() {
            return self.flood_group(job);
        }
        let Some(to) = macs.find(job.destination).and_then(|slot| self.view.owner(slot.owner))
        else {
            return self.flood_unknown(job);
        };
        self.note(|| Step::Known(to.owner.member()));
        may_pass(job, to)?;
        self.send(job, job.frame, to)
    }

    /// The MTU leaves room for two of the customer's own tags.
    #[cold]
    fn exceeds_mtu(&self, job: &Job<'a>) -> bool {
        let most = HEADER_LEN + 2 * TAG_LEN;
        let header = ethernet::payload(self.bytes(job.frame)).map_or(most, |(_, at)| at.min(most));
        job.frame.len as usize > usize::from(job.vsi.policy.mtu) + header
    }

    #[cold]
    #[inline(never)]
    fn learn(&mut self, job: &Job<'a>) {
        let (macs, vsi) = (&self.shared.macs, job.vsi_id);
        if !job.from.up {
            // It has left where it was, and cannot be reached where it is: flooding may find it.
            macs.try_remove(job.source.key, |_| true);
            return self.note(|| Step::Source(Learning::Skipped));
        }
        let stats = self.stats.learning(vsi);
        let current = |owner| self.view.owner(owner).is_some();
        let limit = job.vsi.policy.mac_limit;
        let report = |event| drop(self.shared.events.try_send(event));
        let learning = match macs.learn(job.source, job.from.owner, self.second, limit, current) {
            Outcome::Known => Learning::Known,
            Outcome::Contended => Learning::Skipped,
            Outcome::Learned => {
                stats.learned.add(1);
                Learning::Learned
            }
            Outcome::Moved(from) => {
                stats.moved.add(1);
                Learning::MovedFrom(from.member())
            }
            Outcome::Damped { held, first } => {
                stats.damped.add(1);
                if first {
                    let (mac, other) = (job.source.key.mac(), job.from.owner.member());
                    report(Event::MacFlap { vsi, mac, held: held.member(), other });
                }
                Learning::Damped(held.member())
            }
            Outcome::OverLimit => {
                stats.over_limit.add(1);
                if self.now.as_secs() >= stats.limit_quiet_until.get() {
                    stats.limit_quiet_until.set(self.now.as_secs() + LIMIT_REPORT_GAP);
                    report(Event::MacLimit(vsi));
                }
                Learning::OverLimit
            }
            Outcome::TableFull => {
                stats.table_full.add(1);
                Learning::TableFull
            }
        };
        self.note(|| Step::Source(learning));
    }

    #[inline(always)]
    fn flood_group(&mut self, job: &Job<'a>) -> Verdict {
        let destination = job.destination.key.mac();
        if destination.is_bridge_reserved() && !carries(job.vsi.policy.l2_control, destination) {
            return Err(DropReason::L2Control);
        }
        let kind = if destination == Mac::BROADCAST { Flood::Broadcast } else { Flood::Multicast };
        self.police(job, kind)?;
        if kind == Flood::Multicast {
            if job.vsi.is_metered && !job.from.mesh && self.stats.sampler.is_due(job.vsi_id) {
                self.sample(job);
            }
            if job.vsi.reads_ip(job.from.mesh) {
                return self.flood_multicast(job);
            }
        }
        if job.from.mesh {
            return self.flood(job, job.vsi.edge(), &[]);
        }
        self.flood(job, job.vsi.edge(), job.vsi.broadcast())
    }

    #[inline(never)]
    fn flood_unknown(&mut self, job: &Job<'a>) -> Verdict {
        self.police(job, Flood::UnknownUnicast)?;
        self.flood(job, job.vsi.edge(), if job.from.mesh { &[] } else { job.vsi.unknown_unicast() })
    }

    #[inline(always)]
    fn police(&mut self, job: &Job<'a>, kind: Flood) -> Verdict {
        self.note(|| Step::Flood(kind));
        if !job.from.storm_control {
            return Ok(());
        }
        let (rate, reason) = match kind {
            Flood::Broadcast => (job.from.storm.broadcast, DropReason::StormBroadcast),
            Flood::Multicast => (job.from.storm.multicast, DropReason::StormMulticast),
            Flood::UnknownUnicast => {
                (job.from.storm.unknown_unicast, DropReason::StormUnknownUnicast)
            }
        };
        let within = |rate| self.shared.within_rate(job.from.owner.index(), kind, rate, self.now);
        if rate.is_none_or(within) { Ok(()) } else { Err(reason) }
    }

    /// Sends to both lists. The last receiver gets the frame itself.
    #[inline(always)]
    pub(super) fn flood(&mut self, job: &Job<'a>, edge: &[MemberId], mesh: &[MemberId]) -> Verdict {
        let mut last = Err(DropReason::NoReceiver);
        for &id in edge {
            self.consider(job, id, &mut last);
        }
        for &id in mesh {
            self.consider(job, id, &mut last);
        }
        self.send(job, job.frame, last?)
    }

    /// `last` is the receiver that has not been served yet, or why there has been none.
    #[inline(always)]
    fn consider(
        &mut self,
        job: &Job<'a>,
        id: MemberId,
        last: &mut Result<&'a MemberEntry, DropReason>,
    ) {
        let to = self.view.members.get(id.index()).ok_or(DropReason::WrongService);
        match to.and_then(|to| may_pass(job, to).map(|()| to)) {
            Ok(to) => {
                if let Ok(earlier) = std::mem::replace(last, Ok(to)) {
                    self.send_copy(job, earlier);
                }
            }
            Err(DropReason::SameSegment) => {}
            Err(reason) => {
                self.note(|| Step::Withheld(id, reason));
                *last = last.or(Err(reason));
            }
        }
    }
}

/// Every frame that leaves a VSI has passed this, for the member that it leaves by.
#[inline(always)]
pub(super) fn may_pass(job: &Job<'_>, to: &MemberEntry) -> Verdict {
    if to.vsi != Some(job.vsi_id) {
        Err(DropReason::WrongService)
    } else if std::ptr::eq(to, job.from) {
        Err(DropReason::SameSegment)
    } else if to.mesh && job.from.mesh {
        Err(DropReason::SplitHorizon)
    } else if to.leaves_only && job.leaf {
        Err(DropReason::LeafToLeaf)
    } else if !to.up {
        Err(DropReason::MemberDown)
    } else {
        Ok(())
    }
}

fn carries(policy: L2Control, destination: Mac) -> bool {
    match policy {
        L2Control::Tunnel => destination != Mac::PAUSE,
        L2Control::StpOnly => destination == Mac::SPANNING_TREE,
        L2Control::Drop => false,
    }
}
