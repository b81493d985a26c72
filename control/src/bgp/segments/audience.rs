//! Who is to get a site's trees from this ASBR.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use softpe_wire::bgp::{McastVplsKey, Nlri, RouteTarget, SPmsi};

use super::blocks::Blocks;
use super::election::Course;
use super::segment::Wish;
use crate::bgp::path::Path;
use crate::bgp::rib::Rib;
use crate::bgp::{marks, trees, vpls};
use crate::model::binding::{Replica, Signal};
use crate::node::Context;

/// The PEs of this AS that share a route target with a site of another.
#[derive(Default, PartialEq)]
pub(super) struct Audience(BTreeMap<Ipv4Addr, Member>);

#[derive(PartialEq)]
struct Member {
    /// It announces ingress replication, and so joins no mLDP tree.
    declines: bool,
    /// Under its label for the site, so that it learns against that pseudowire.
    copy: Option<Replica>,
}

impl Audience {
    pub fn read(rib: &Rib, course: &Course) -> Self {
        let mut members = BTreeMap::new();
        let keys = rib.with_any_target(&course.targets).take_while(|_| course.entry.is_some());
        let keys = keys.filter(|key| matches!(key.route(), Nlri::LabelBlock(_)));
        for path in keys.flat_map(|key| rib.imported(key, &course.targets)) {
            let is_upstream = |asn| course.lead.attributes.as_path.contains(asn);
            let is_near = !path.is_from_border
                && path.via().is_none()
                && !path.attributes.as_path.asns().any(is_upstream);
            let Some(pe) = path.pe().filter(|_| is_near) else { continue };
            let member = members.entry(pe).or_insert(Member { declines: true, copy: None });
            member.declines &= trees::replicates(&path.attributes);
            member.copy = member.copy.or_else(|| vpls::replica(&course.lead, path));
        }
        Self(members)
    }

    /// What is asked of one of the site's routes. `all` is its (*,*) route, if that is passed on.
    pub fn wishes(
        &self,
        cx: &Context,
        rib: &Rib,
        (course, blocks): (&Course, &Blocks),
        route: McastVplsKey,
        all: Option<SPmsi>,
    ) -> Vec<Wish> {
        let mut wishes = BTreeMap::new();
        for (from, path) in rib.answers(route) {
            let echo = marks::block(&path.attributes);
            let wish = match echo {
                Some(base) if !blocks.has_base(base) => None,
                _ if path.is_from_border => across(course, path),
                _ if course.entry.is_none() || !is_for(cx.router_id, path) => None,
                Some(_) => of_asbr(from, path),
                // The label in its answer may be older than the site, and so another customer's.
                None => self.0.get(&from).map(|member| Wish {
                    from,
                    joins: !trees::replicates(&path.attributes),
                    copy: member.copy,
                }),
            };
            wishes.extend(wish.map(|wish| (wish.from, wish)));
        }
        let wish = |(from, member): (&Ipv4Addr, &Member), joins| {
            (*from, Wish { from: *from, joins, copy: member.copy })
        };
        if let McastVplsKey::LabelBlock { .. } = route {
            // RSVP-TE tries every member (RFC 7117 section 4.2).
            let tries = course.entry.as_ref().is_some_and(|it| it.signal == Some(Signal::RsvpTe));
            wishes.extend(self.0.iter().map(|it| wish(it, tries || !it.1.declines)));
        } else if let Some(all) = all {
            // A PE that does not answer (*,*) cannot say what it wants, and gets every stream.
            let answers =
                rib.answers(McastVplsKey::SPmsi(all)).filter(|it| is_for(cx.router_id, it.1));
            let tracked = BTreeSet::from_iter(answers.map(|(pe, _)| pe));
            for (pe, member) in self.0.iter().filter(|(pe, _)| !tracked.contains(pe)) {
                wishes.entry(*pe).or_insert(wish((pe, member), false).1);
            }
        }
        wishes.into_values().collect()
    }
}

/// RFC 7117 section 7.2.2.3. Only a neighbour that is given the site's routes may answer them.
fn across(course: &Course, answer: &Path) -> Option<Wish> {
    let border = course.exits.iter().find(|border| answer.neighbor() == Some(border.address))?;
    let wish = of_asbr(border.address, answer).filter(|_| is_for(border.local_address, answer))?;
    Some(Wish { joins: false, ..wish })
}

fn of_asbr(from: Ipv4Addr, answer: &Path) -> Option<Wish> {
    let label = answer.attributes.pmsi.as_ref().and_then(|pmsi| pmsi.label);
    let copy = label.map(|label| Replica::bare(from, label));
    label.is_none_or(|it| !it.is_reserved()).then_some(Wish { from, joins: label.is_none(), copy })
}

fn is_for(router: Ipv4Addr, answer: &Path) -> bool {
    answer.has_target(RouteTarget::ipv4(router, 0))
}
