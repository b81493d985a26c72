//! What is taken from a peer's UPDATEs. Its routes themselves are in the RIB.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use softpe_wire::bgp::{Announced, Attributes, Family, Nlri, Notification, SegmentType, Update};
use tracing::warn;

use super::ends::Ends;
use super::export::Export;
use super::peer::Peer;
use crate::bgp::path::{Path, Source};
use crate::bgp::rib::Rib;
use crate::bgp::session::{Ending, Terms};
use crate::bgp::view::{Counters, Relation};
use crate::node::Context;

/// After this many of a session's faults, ever fewer are logged.
const LOGGED_FAULTS: u64 = 16;

pub(super) struct Import {
    ends: Ends,
    /// How many routes are held, in each family that was agreed.
    pub held: BTreeMap<Family, usize>,
    pub ended: BTreeSet<Family>,
    faults: u64,
}

/// Why announced routes count as withdrawn.
enum Unfit {
    Loop,
    Fault(&'static str),
}

impl Import {
    pub fn new(cx: &Context, peer: &Peer, terms: &Terms) -> Self {
        Self {
            ends: Ends::new(cx, peer, terms),
            held: terms.families.iter().map(|family| (*family, 0)).collect(),
            ended: BTreeSet::new(),
            faults: 0,
        }
    }

    pub fn count(&self) -> usize {
        self.held.values().sum()
    }

    pub fn handle_end_of_rib(&mut self, family: Family) {
        self.ended.extend(self.held.contains_key(&family).then_some(family));
    }

    /// Counts and logs what the codec found (RFC 7606 section 6).
    pub fn note_faults(&mut self, update: &Update, octets: &[u8], counters: &mut Counters) {
        let message = || hex::encode(octets);
        if let Some(bad) = &update.treat_as_withdraw {
            counters.treated_as_withdraw += 1;
            self.log(|| format!("routes are treated as withdrawn: {} in {}", bad.fault, message()));
        }
        for fault in &update.discarded {
            counters.attributes_discarded += 1;
            self.log(|| format!("discarded {fault} in {}", message()));
        }
        for route in &update.skipped {
            counters.routes_skipped += 1;
            self.log(|| format!("skipped a route of {}: {}", route.family, route.reason));
        }
        counters.wrong_family += u64::from(!update.opaque.is_empty());
    }

    pub fn take(
        &mut self,
        rib: &mut Rib,
        export: &mut Export,
        update: Update,
        limit: u32,
        counters: &mut Counters,
    ) -> Result<(), Ending> {
        update.removed().for_each(|nlri| self.remove(rib, export, nlri));
        let Update { announced, mut attributes, .. } = update;
        let Some(Announced { next_hop, routes }) = announced else { return Ok(()) };
        let family = routes[0].family();
        if !self.held.contains_key(&family) {
            counters.wrong_family += 1;
            self.log(|| format!("ignored routes of {family}, which was not agreed"));
            return Ok(());
        }
        if let Err(unfit) = self.judge(family, next_hop, &attributes) {
            match unfit {
                Unfit::Loop => counters.loops += 1,
                Unfit::Fault(why) => {
                    counters.treated_as_withdraw += 1;
                    self.log(|| format!("routes are treated as withdrawn: {why}: {}", routes[0]));
                }
            }
            routes.iter().for_each(|nlri| self.remove(rib, export, nlri));
            return Ok(());
        }
        let is_allowed = |nlri: &Nlri| self.ends.config.may_send(nlri, &attributes);
        let (routes, refused): (Vec<_>, Vec<_>) = routes.into_iter().partition(is_allowed);
        counters.routes_filtered += refused.len() as u64;
        refused.iter().for_each(|nlri| self.remove(rib, export, nlri));
        self.ends.config.confine(&routes, next_hop, &mut attributes);
        let is_from_border = self.ends.config.border.is_some();
        let originator = attributes.originator_id.take().unwrap_or(self.ends.identifier);
        let (source, shared) = (self.source(), rib.share(attributes));
        for nlri in routes {
            let attributes = shared.clone();
            let path = Path {
                nlri: nlri.clone(),
                source,
                is_from_border,
                next_hop,
                originator,
                attributes,
            };
            if rib.insert(path) {
                self.held.entry(family).and_modify(|count| *count += 1);
                if let Nlri::Membership(membership) = nlri {
                    export.handle_membership(membership, true);
                }
            }
        }
        self.check(limit)
    }

    /// Fails if more than `limit` routes are held.
    pub fn check(&self, limit: u32) -> Result<(), Ending> {
        match self.held.iter().max_by_key(|(_, count)| **count) {
            Some((largest, _)) if self.count() > limit as usize => Err(Ending::with(
                Notification::too_many_routes(*largest, limit),
                format_args!("it has sent more than {limit} routes; see `route-limit`"),
            )),
            _ => Ok(()),
        }
    }

    pub fn forget(self, rib: &mut Rib) {
        if self.count() > 0 {
            rib.remove_all(self.source());
        }
    }

    fn source(&self) -> Source {
        Source::Peer(self.ends.address, self.ends.relation)
    }

    fn remove(&mut self, rib: &mut Rib, export: &mut Export, nlri: &Nlri) {
        if rib.remove(&nlri.key(), self.source()) {
            self.held.entry(nlri.family()).and_modify(|count| *count -= 1);
            if let Nlri::Membership(membership) = nlri {
                export.handle_membership(*membership, false);
            }
        }
    }

    /// RFC 4271 sections 6.3 and 9.1.2, RFC 4456 section 8, RFC 7606 section 7.2.
    fn judge(&self, family: Family, next_hop: IpAddr, with: &Attributes) -> Result<(), Unfit> {
        let is_plain = |kind| matches!(kind, SegmentType::Sequence | SegmentType::Set);
        let is_other_host = !next_hop.is_unspecified()
            && !next_hop.is_multicast()
            && next_hop != Ipv4Addr::BROADCAST
            && next_hop != self.ends.router_id;
        if self.ends.relation == Relation::External
            && with.as_path.neighbor() != Some(self.ends.config.asn)
        {
            Err(Unfit::Fault("the AS path does not start with the neighbor's AS"))
        } else if !with.as_path.0.iter().all(|segment| is_plain(segment.kind)) {
            Err(Unfit::Fault("the AS path is a confederation's"))
        } else if with.as_path.contains(self.ends.local.asn)
            || with.originator_id == Some(self.ends.router_id)
            || with.cluster_list.contains(&self.ends.local.cluster_id)
        {
            Err(Unfit::Loop)
        } else if !is_other_host && family != Family::RouteTarget {
            Err(Unfit::Fault("the next hop is not another router's address"))
        } else if self.ends.config.border.is_some()
            && next_hop != self.ends.address
            && family != Family::RouteTarget
        {
            // Its labels would be sent to a router that gave them another meaning.
            Err(Unfit::Fault("the next hop is not the neighbor's address on the border"))
        } else {
            Ok(())
        }
    }

    fn log(&mut self, what: impl FnOnce() -> String) {
        self.faults += 1;
        if self.faults <= LOGGED_FAULTS || self.faults.is_power_of_two() {
            warn!(faults = self.faults, "BGP neighbor {}: {}", self.ends.address, what());
        }
    }
}
