//! The objects that belong together by their order (RFC 4875 sections 5.1 and 6.1).

use std::net::Ipv4Addr;

use super::{ExplicitHop, Message, Object, RecordedHop, Sender, TrafficSpec};
use crate::Label;

/// An S2L sub-LSP descriptor. The first of a list has no secondary routes: the ERO and the RRO are
/// its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SubLsp<'a> {
    pub destination: Ipv4Addr,
    pub secondary_explicit_route: Option<&'a [ExplicitHop]>,
    pub secondary_record_route: Option<&'a [RecordedHop]>,
}

/// A FILTER_SPEC and what goes with it, in either explicit style.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Flow<'a> {
    /// The last one before the FILTER_SPEC.
    pub flowspec: Option<TrafficSpec>,
    pub sender: Sender,
    pub label: Option<Label>,
    pub record_route: Option<&'a [RecordedHop]>,
    pub sub_lsps: Vec<SubLsp<'a>>,
}

impl Message {
    /// Of a Path, PathErr or PathTear.
    pub fn sub_lsps(&self) -> Vec<SubLsp<'_>> {
        let mut list = Vec::new();
        self.objects.iter().for_each(|object| add(&mut list, object));
        list
    }

    /// Of a Resv, ResvErr, ResvTear or ResvConf.
    pub fn flows(&self) -> Vec<Flow<'_>> {
        let (mut flows, mut flowspec) = (Vec::<Flow>::new(), None);
        for object in &self.objects {
            match (object, flows.last_mut()) {
                (Object::Flowspec(spec), _) => flowspec = Some(*spec),
                (&Object::FilterSpec(sender), _) => {
                    let sub_lsps = Vec::new();
                    flows.push(Flow {
                        flowspec,
                        sender,
                        label: None,
                        record_route: None,
                        sub_lsps,
                    });
                }
                (Object::Label(label), Some(flow)) => _ = flow.label.get_or_insert(*label),
                (Object::RecordRoute(hops), Some(flow)) => {
                    _ = flow.record_route.get_or_insert(hops)
                }
                (_, Some(flow)) => add(&mut flow.sub_lsps, object),
                (_, None) => {}
            }
        }
        flows
    }
}

fn add<'a>(list: &mut Vec<SubLsp<'a>>, object: &'a Object) {
    match (object, list.last_mut()) {
        (&Object::SubLsp(destination), _) => list.push(SubLsp {
            destination,
            secondary_explicit_route: None,
            secondary_record_route: None,
        }),
        (Object::SecondaryExplicitRoute(hops), Some(last)) => {
            last.secondary_explicit_route.get_or_insert(hops);
        }
        (Object::SecondaryRecordRoute(hops), Some(last)) => {
            last.secondary_record_route.get_or_insert(hops);
        }
        _ => {}
    }
}
