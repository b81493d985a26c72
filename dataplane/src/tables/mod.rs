//! The forwarding tables: commands, compiled into the form that the engine reads.

mod exit;
mod label;
mod member;
mod snooping;
mod stream;

use std::hash::Hash;
use std::io;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use softpe_channel::{
    Captured, Command, ContextLabel, Entry, Id, L2Control, MemberId, Policy, PortId, PortRole, Tap,
    Trace, TraceFilter, VsiId,
};
use softpe_wire::Label;

pub use self::exit::{Exit, Swap};
use self::label::LabelSpace;
pub use self::label::{Context, LabelEntry, Labels, Local};
pub use self::member::MemberEntry;
pub use self::snooping::SnoopingEntry;
use self::stream::{StreamEntry, Streams};
use crate::mac::Owner;
use crate::stats::MeterId;

/// A way into a VSI.
#[derive(Debug, Clone, Copy)]
pub struct Ingress {
    pub entry: Entry,
    pub meter: MeterId,
}

/// An upstream-assigned label that ends a segment.
pub struct Stitch {
    pub exits: Box<[Exit]>,
    pub meter: MeterId,
}

#[derive(Default)]
pub struct PortEntry {
    pub role: Option<PortRole>,
    pub whole: Option<Ingress>,
    pub by_vlan: HashMap<u16, Ingress>,
    pub is_border: bool,
    granted: HashSet<Label>,
}

impl PortEntry {
    /// Whether a border may have a label looked up. A reserved one leads nowhere by itself.
    #[inline(always)]
    pub fn honours(&self, label: Label) -> bool {
        self.granted.contains(&label) || label.is_reserved()
    }
}

#[derive(Debug)]
#[repr(align(64))]
pub struct VsiEntry {
    pub policy: Policy,
    /// How many selective entries it has.
    pub streams: u32,
    pub is_metered: bool,
    pub snooping: Option<Box<SnoopingEntry>>,
    /// Its edge, if that is one member and gets every flood. The short cuts flood only to this.
    pub sole_edge: Option<MemberId>,
    /// The edge, the broadcast list and the unknown unicast list, one after another.
    lists: Box<[MemberId]>,
    edge_end: u32,
    broadcast_end: u32,
}

impl Default for VsiEntry {
    fn default() -> Self {
        let policy = Policy { mtu: 0, mac_limit: 0, mac_age: 0, l2_control: L2Control::Drop };
        Self {
            policy,
            streams: 0,
            is_metered: false,
            snooping: None,
            sole_edge: None,
            lists: Box::default(),
            edge_end: 0,
            broadcast_end: 0,
        }
    }
}

impl VsiEntry {
    /// Whether the IP header of a multicast frame from the mesh, or from the edge, matters.
    #[inline(always)]
    pub fn reads_ip(&self, from_mesh: bool) -> bool {
        self.snooping.is_some() || (!from_mesh && self.streams != 0)
    }

    fn find_sole_edge(&mut self) {
        let is_sole = self.edge_end == 1 && self.snooping.is_none();
        self.sole_edge = is_sole.then(|| self.lists[0]);
    }

    #[inline(always)]
    pub fn edge(&self) -> &[MemberId] {
        &self.lists[..self.edge_end as usize]
    }

    #[inline(always)]
    pub fn broadcast(&self) -> &[MemberId] {
        &self.lists[self.edge_end as usize..self.broadcast_end as usize]
    }

    #[inline(always)]
    pub fn unknown_unicast(&self) -> &[MemberId] {
        &self.lists[self.broadcast_end as usize..]
    }
}

pub struct Tables {
    pub ports: Vec<PortEntry>,
    /// Neither of these two is ever empty.
    pub vsis: Vec<VsiEntry>,
    pub members: Vec<MemberEntry>,
    pub labels: LabelSpace,
    contexts: HashMap<u64, Ingress>,
    /// They are apart from `contexts`, which is read first, so that they cost a PE nothing.
    stitches: HashMap<u64, Stitch>,
    pub streams: Streams<StreamEntry>,
    pub traces: Vec<(TraceFilter, Arc<Tap<Trace>>)>,
    pub captures: Vec<(PortId, Arc<Tap<Captured>>)>,
}

impl Tables {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            ports: (0..PortId::LIMIT).map(|_| PortEntry::default()).collect(),
            vsis: vec![VsiEntry::default()],
            members: vec![MemberEntry::vacant(Owner::first(0))],
            labels: LabelSpace::new()?,
            contexts: HashMap::new(),
            stitches: HashMap::new(),
            streams: Streams::default(),
            traces: Vec::new(),
            captures: Vec::new(),
        })
    }

    /// A label in the space of one root (RFC 5331 section 7).
    #[inline(always)]
    pub fn context(&self, context: Context, label: Label) -> Option<&Ingress> {
        self.contexts.get(&context.key(label))
    }

    pub fn stitch(&self, context: Context, label: Label) -> Option<&Stitch> {
        self.stitches.get(&context.key(label))
    }

    /// The member that an address was learned against, unless it has been flushed since.
    #[inline(always)]
    pub fn owner(&self, owner: Owner) -> Option<&MemberEntry> {
        self::owner(&self.members, owner)
    }

    /// Says whether any addresses were flushed.
    pub fn apply(&mut self, command: &Command, meter: MeterId) -> bool {
        let ingress = |entry: &Option<Entry>| entry.map(|entry| Ingress { entry, meter });
        match command {
            Command::Port(port, role) => self.ports[port.index()].role = *role,
            Command::Border(port, is_border) => self.ports[port.index()].is_border = *is_border,
            Command::Grant(port, label, is_granted) => {
                let granted = &mut self.ports[port.index()].granted;
                _ = if *is_granted { granted.insert(*label) } else { granted.remove(label) };
            }
            Command::Vsi(id, None) => {
                let entry = self.vsi(*id);
                *entry = VsiEntry { streams: entry.streams, ..VsiEntry::default() };
            }
            Command::Vsi(id, Some(vsi)) => {
                let entry = self.vsi(*id);
                entry.policy = vsi.policy;
                entry.lists = [&vsi.edge[..], &vsi.broadcast, &vsi.unknown_unicast].concat().into();
                entry.edge_end = vsi.edge.len() as u32;
                entry.broadcast_end = (vsi.edge.len() + vsi.broadcast.len()) as u32;
                entry.find_sole_edge();
            }
            Command::Snooping(id, snooping) => {
                let entry = self.vsi(*id);
                match snooping {
                    Some(snooping) => entry.snooping.get_or_insert_default().set(snooping),
                    None => entry.snooping = None,
                }
                entry.find_sole_edge();
            }
            Command::Group(id, stream, members) => {
                if let Some(snooping) = &mut self.vsi(*id).snooping {
                    snooping.groups.set(*id, *stream, members.as_deref().map(Box::from));
                }
            }
            Command::Metering(id, is_on) => self.vsi(*id).is_metered = *is_on,
            Command::Member(id, member) => {
                let entry = self.member(*id);
                let mut new = match member {
                    Some(member) => MemberEntry::new(entry.owner, member, meter),
                    None => MemberEntry::vacant(entry.owner),
                };
                let flush = entry.up && (!new.up || new.vsi != entry.vsi);
                if flush {
                    new.owner = new.owner.next_generation();
                }
                *entry = new;
                return flush;
            }
            Command::Circuit(key, entry) => {
                let port = &mut self.ports[key.port.index()];
                match key.vlan {
                    None => port.whole = ingress(entry),
                    Some(vlan) => drop(set(&mut port.by_vlan, vlan.get(), ingress(entry))),
                }
            }
            Command::Label(label, _) if label.is_reserved() => {}
            Command::Label(label, action) => {
                self.labels
                    .set(*label, action.as_ref().map(|action| LabelEntry::new(action, meter)));
            }
            Command::ContextLabel(key, entry) => {
                let key = self.vacate(*key, false);
                set(&mut self.contexts, key, ingress(entry));
            }
            Command::SignalledContextLabel(key, entry) => {
                let key = self.vacate(*key, true);
                self.contexts.insert(key, Ingress { entry: *entry, meter });
            }
            Command::ContextStitch(key, outputs) => {
                let key = self.vacate(*key, true);
                let exits = outputs.iter().filter_map(Exit::new).collect();
                self.stitches.insert(key, Stitch { exits, meter });
            }
            Command::Stream(vsi, stream, members) => {
                let entry = members.as_deref().map(|to| StreamEntry { meter, members: to.into() });
                let had = self.streams.set(*vsi, *stream, entry);
                let count = &mut self.vsi(*vsi).streams;
                *count = *count + u32::from(members.is_some()) - u32::from(had);
            }
            Command::Forget(..) => {}
            Command::Flush(id) => {
                let entry = self.member(*id);
                entry.owner = entry.owner.next_generation();
                return true;
            }
        }
        false
    }

    /// Removes whatever a root's label means, and gives the key for its next meaning.
    fn vacate(&mut self, ContextLabel { root, label }: ContextLabel, signalled: bool) -> u64 {
        let key = |signalled| Context::new(root, signalled).key(label);
        self.contexts.remove(&key(false));
        self.contexts.remove(&key(true));
        self.stitches.remove(&key(true));
        key(signalled)
    }

    fn vsi(&mut self, id: VsiId) -> &mut VsiEntry {
        self.vsis.resize_with(self.vsis.len().max(id.index() + 1), VsiEntry::default);
        &mut self.vsis[id.index()]
    }

    fn member(&mut self, id: MemberId) -> &mut MemberEntry {
        let new = self.members.len()..=id.index();
        self.members.extend(new.map(|index| MemberEntry::vacant(Owner::first(index))));
        &mut self.members[id.index()]
    }
}

#[inline(always)]
pub fn owner(members: &[MemberEntry], owner: Owner) -> Option<&MemberEntry> {
    members.get(owner.index()).filter(|member| member.owner == owner)
}

/// Says whether the key had a value before.
fn set<K: Eq + Hash, V>(map: &mut HashMap<K, V>, key: K, value: Option<V>) -> bool {
    match value {
        Some(value) => map.insert(key, value).is_some(),
        None => map.remove(&key).is_some(),
    }
}
