//! A VSI's members, laid out so that bridging to a circuit reads one cache line.

use softpe_channel::{Member, StormLimits, Tag, VsiId};

use super::Exit;
use crate::mac::Owner;
use crate::stats::MeterId;

#[derive(Debug)]
#[repr(C, align(64))]
pub struct MemberEntry {
    /// What its addresses are learned as. An entry with any other generation has been flushed.
    pub owner: Owner,
    pub meter: MeterId,
    /// `None` while the id is not in use.
    pub vsi: Option<VsiId>,
    pub tag: Option<Tag>,
    pub up: bool,
    pub mesh: bool,
    pub leaves_only: bool,
    pub storm_control: bool,
    /// It has a tag to put on, a flow label, or several exits.
    pub elaborate: bool,
    /// Its last exit, which gets the frame itself.
    pub exit: Exit,
    /// The exits that get copies, or with `multipath` a share of the flows.
    pub more_exits: Box<[Exit]>,
    pub multipath: bool,
    pub storm: StormLimits,
}

impl MemberEntry {
    pub fn vacant(owner: Owner) -> Self {
        Self {
            owner,
            meter: MeterId::default(),
            vsi: None,
            tag: None,
            up: false,
            mesh: false,
            leaves_only: false,
            storm_control: false,
            elaborate: false,
            exit: Exit::default(),
            more_exits: Box::default(),
            multipath: false,
            storm: StormLimits::default(),
        }
    }

    pub fn new(owner: Owner, member: &Member, meter: MeterId) -> Self {
        let mut exits: Vec<Exit> = member.outputs.iter().filter_map(Exit::new).collect();
        let (up, exit) = (!exits.is_empty(), exits.pop().unwrap_or_default());
        Self {
            owner,
            meter,
            vsi: Some(member.vsi),
            tag: member.tag,
            up,
            mesh: member.mesh,
            leaves_only: member.leaves_only,
            storm_control: member.storm != StormLimits::default(),
            elaborate: member.tag.is_some() || exit.flow_label_at != 0 || !exits.is_empty(),
            exit,
            multipath: member.multipath && !exits.is_empty(),
            more_exits: exits.into(),
            storm: member.storm,
        }
    }
}
