//! What snooping and metering do with a flooded frame (RFC 4541 section 2.1).

use softpe_channel::Traffic;
use softpe_control::model::{MemberName, Punted};

use super::stream::Kind;
use super::*;
use crate::property::snooping::name;

impl<'a> Router<'a> {
    /// The circuits and spokes that may have the frame, or `None` for all.
    pub(super) fn listeners(self, arrival: &Arrival, kind: Kind) -> Option<&'a [MemberName]> {
        let snooped = self.setup.snooping.get(&arrival.service.name)?;
        let (case, members) = match kind {
            Kind::Control | Kind::Other => return None,
            Kind::Report { is_ipv6 } => {
                return Some(&snooped.routers[usize::from(is_ipv6)].reports);
            }
            Kind::Stream(source, group) => {
                let entry =
                    |case, source| Some((case, snooped.groups.get(&(source, Some(group)))?));
                let routers = &snooped.routers[usize::from(group.is_ipv6())];
                let entry = entry("snooped (S,G)", Some(source)).or(entry("snooped (*,G)", None));
                entry.unwrap_or(("unregistered", &routers.unregistered))
            }
        };
        self.coverage.note(case);
        self.coverage.note_if(arrival.from.is_mesh(), "snooped from the mesh");
        for member in arrival.service.members().filter(|it| members.contains(&name(*it))) {
            let is_spoke = matches!(member, Member::Pw(pw) if pw.spoke);
            self.coverage.note_if(is_spoke, "snooped to a spoke");
            let is_kept = arrival.leaf && member.has_only_leaves();
            self.coverage.note_if(is_kept, "kept from a leaf that listens");
        }
        Some(members)
    }

    /// Notes what the control plane gets, and says whether that is a copy of the frame.
    pub(super) fn send_up(self, table: &mut Table, arrival: &Arrival, kind: Kind) -> bool {
        let Arrival { service, from, frame, leaf, .. } = arrival;
        let (mesh, snoops) = (from.is_mesh(), self.setup.snooping.contains_key(&service.name));
        match kind {
            Kind::Stream(source, group) if service.is_metered() && !mesh => {
                self.coverage.note("metered");
                let key = (service.name.clone(), (Some(source), Some(group)));
                let sum = table.metered.entry(key).or_default();
                *sum = *sum + Traffic { frames: 1, bytes: frame.len() as u64 };
                false
            }
            Kind::Report { .. } | Kind::Control if snoops => {
                self.coverage.note_if(*leaf, "a leaf's message punted");
                self.coverage.note_if(mesh, "a message from the mesh punted");
                let (vpls, member) = (service.name.as_str().into(), name(*from));
                table.punts.push(Punted { vpls, member, mesh, leaf: *leaf, frame: frame.clone() });
                true
            }
            _ => false,
        }
    }
}
