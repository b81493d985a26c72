//! A VSI's members, laid out so that bridging to a circuit reads one cache line.

use softpe_channel::{Id, Member, StormLimits, Tag, VsiId};

use super::Exit;
use crate::mac::Owner;
use crate::stats::MeterId;

#[derive(Debug)]
#[repr(C, align(64))]
pub struct MemberEntry {
    /// What its addresses are learned as. An entry with any other generation has been flushed.
    pub owner: Owner,
    pub meter: MeterId,
    pub traits: Traits,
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

/// A member's VSI and flags in one word, so that one test clears a usual frame for it.
#[derive(Debug, Clone, Copy)]
pub struct Traits(u32);

impl Traits {
    const LEAVES_ONLY: u32 = 1 << 16;
    const MESH: u32 = 1 << 17;
    /// It is down, or has a flow label or several exits.
    const UNUSUAL: u32 = 1 << 18;

    fn new(member: &Member, is_usual: bool) -> Self {
        let flags = (u32::from(member.leaves_only) * Self::LEAVES_ONLY)
            | (u32::from(member.mesh) * Self::MESH)
            | (u32::from(!is_usual) * Self::UNUSUAL);
        Self(member.vsi.index() as u32 | flags)
    }

    /// Whether it is usual, and takes a frame of `vsi` that came by `from`, perhaps from a `leaf`.
    #[inline(always)]
    pub fn admit(self, vsi: VsiId, from: Self, leaf: bool) -> bool {
        let barred = from.0 & Self::MESH | (u32::from(leaf) * Self::LEAVES_ONLY) | Self::UNUSUAL;
        self.0 & (barred | u32::from(u16::MAX)) == vsi.index() as u32
    }
}

impl MemberEntry {
    pub fn vacant(owner: Owner) -> Self {
        Self {
            owner,
            meter: MeterId::default(),
            traits: Traits(Traits::UNUSUAL),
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
        let is_usual = up && exit.flow_label_at == 0 && exits.is_empty();
        Self {
            owner,
            meter,
            traits: Traits::new(member, is_usual),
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
