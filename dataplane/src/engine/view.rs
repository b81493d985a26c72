//! The tables as one batch reads them.

use softpe_channel::{Id, VsiId};
use softpe_ports::{Frame, prefetch, prefetch_at};

use super::Job;
use crate::mac::{Key, Lookup, MacTable, Owner};
use crate::stats::{Meters, Stats};
use crate::tables::{self, Labels, MemberEntry, Tables, VsiEntry};

/// What every frame needs, at hand so that none has to follow pointers to it.
pub struct View<'a> {
    pub tables: &'a Tables,
    pub labels: Labels<'a>,
    pub members: &'a [MemberEntry],
    pub vsis: &'a [VsiEntry],
    pub macs: Lookup<'a>,
    pub meters: Meters<'a>,
}

impl<'a> View<'a> {
    pub fn new(tables: &'a Tables, macs: &'a MacTable, stats: &'a Stats) -> Self {
        let (labels, members, vsis) = (tables.labels.view(), &tables.members, &tables.vsis);
        Self { tables, labels, members, vsis, macs: macs.view(), meters: stats.meters() }
    }

    /// What a job is until the first stage has filled it in.
    pub fn blank_job(&self) -> Job<'a> {
        let (from, vsi, vsi_id) = (&self.members[0], &self.vsis[0], VsiId::default());
        let probe = self.macs.probe(Key::new(vsi_id, 0));
        let frame = Frame::default();
        Job { frame, source: probe, destination: probe, from, vsi, vsi_id, tci: 0, leaf: false }
    }

    #[inline(always)]
    pub fn owner(&self, owner: Owner) -> Option<&'a MemberEntry> {
        tables::owner(self.members, owner)
    }

    /// Hashes a frame's addresses, and asks for the cache lines that the second stage will read.
    #[inline(always)]
    pub fn probe(&self, job: &mut Job<'a>, id: VsiId, source: u64, destination: u64) {
        prefetch(job.from);
        prefetch(job.vsi);
        job.source = self.macs.probe(Key::new(id, source));
        job.source.prefetch();
        job.destination.key = Key::new(id, destination);
        if !job.destination.key.is_group() {
            job.destination = self.macs.probe(job.destination.key);
            job.destination.prefetch();
        } else if let Some(edge) = job.vsi.sole_edge {
            prefetch_at(self.members, edge.index());
        }
    }
}
