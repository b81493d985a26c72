//! Short cuts through both stages, for the frames that make up nearly all traffic.
//!
//! These loops call nothing, so their state stays in registers. They never drop, learn or copy: at
//! the first frame that needs any of it they stop, with that frame untouched and uncounted, and
//! `classify` or `bridge` decides. A traced frame never comes here, and tests compare the two ways.

use softpe_channel::{Entry, Id, Untag};
use softpe_ports::Frame;
use softpe_wire::control_word::{self, Payload};
use softpe_wire::ethernet::{self, ADDRESSES_LEN, HEADER_LEN, TAG_LEN};
use softpe_wire::mpls::StackEntry;
use softpe_wire::{Label, Tpid, VlanId, array_at, u16_at};

use super::classify::{address_at, is_leaf_vlan};
use super::emit::tag_bytes;
use super::{Job, Pass, View, pull, push};
use crate::stats::MeterId;
use crate::tables::{Exit, Ingress, LabelEntry, Local, MemberEntry, PortEntry};

/// The start of a frame's buffer. It may reach past the frame, so nothing read from it counts
/// until the frame is known to be long enough.
pub(super) type Head = [u8; 64];

/// How a frame gets from its port into a VSI.
#[derive(Clone, Copy)]
pub(super) struct Route<'a> {
    pub entry: &'a Entry,
    /// Where the customer's frame starts: at 0, or behind 18 to 30 bytes of link header and labels.
    pub at: usize,
    meter: MeterId,
    context_meter: Option<MeterId>,
}

impl<'a> Route<'a> {
    /// Above every `at`. A remainder by it shows the compiler that reads stay within the head.
    pub const LONGEST: usize = 32;

    #[inline(always)]
    pub fn whole(circuit: &'a Ingress) -> Self {
        Self { entry: &circuit.entry, at: 0, meter: circuit.meter, context_meter: None }
    }

    #[inline(always)]
    pub fn tagged(head: &Head, port: &'a PortEntry) -> Option<Self> {
        port.by_vlan.get(&(tag_at(head, ADDRESSES_LEN)? & VlanId::MASK)).map(Self::whole)
    }

    /// A pseudowire's label or a tree's, with no label above it and no flow label below.
    #[inline(always)]
    pub fn labelled(
        view: &View<'a>,
        head: &Head,
        mac: u64,
        vlan: Option<VlanId>,
        honours: impl Fn(Label) -> bool,
    ) -> Option<Self> {
        let mut at = HEADER_LEN;
        if let Some(vlan) = vlan {
            require(tag_at(head, ADDRESSES_LEN)? & VlanId::MASK == vlan.get())?;
            at += TAG_LEN;
        }
        require(address_at(head, 0) == mac)?;
        require(array_at(head, at - 2)? == ethernet::MPLS.to_be_bytes())?;
        let top = StackEntry::at(head, at)?;
        at += StackEntry::LEN;
        let LabelEntry { meter, ref branches, ref local, .. } = *view.labels.get(top.label());
        require(top.ttl() > 1 && branches.is_empty() && honours(top.label()))?;
        match *local {
            Local::Enter(ref entry) => {
                let at = payload_start(head, at, top, entry, entry.control_word)?;
                Some(Self { entry, at, meter, context_meter: None })
            }
            Local::Context { context, control_word } if !top.is_bottom() => {
                let inner = StackEntry::at(head, at)?;
                let ingress @ Ingress { entry, .. } =
                    view.tables.context(context, inner.label())?;
                let control_word = control_word | entry.control_word;
                let at = payload_start(head, at + StackEntry::LEN, inner, entry, control_word)?;
                Some(Self { entry, at, meter, context_meter: Some(ingress.meter) })
            }
            _ => None,
        }
    }

    #[inline(always)]
    pub fn meters(self) -> impl Iterator<Item = MeterId> {
        std::iter::once(self.meter).chain(self.context_meter)
    }
}

impl<'a> View<'a> {
    /// Takes off the service's tag, and fills in `seat` for the second stage.
    #[inline(always)]
    pub(super) fn enter(
        &self,
        frame: Frame,
        head: &mut Head,
        Route { entry, at, .. }: Route<'a>,
        seat: &mut Job<'a>,
    ) -> Option<()> {
        let at = at % Route::LONGEST;
        require(frame.len as usize >= at + HEADER_LEN + TAG_LEN)?;
        seat.frame = pull(frame, at);
        (seat.tci, seat.leaf, seat.vsi_id) = (0, entry.leaf, entry.vsi);
        seat.from = self.members.get(entry.member.index())?;
        seat.vsi = self.vsis.get(entry.vsi.index())?;
        let (destination, source) = (address_at(head, at), address_at(head, at + 6));
        require(source & 1 == 0 && source != 0)?;
        self.probe(seat, entry.vsi, source, destination);
        if !matches!(entry.untag, Untag::Nothing) {
            seat.tci = tag_at(head, at + ADDRESSES_LEN)?;
            if let Untag::ETree(first, second) = entry.untag {
                seat.leaf |= is_leaf_vlan(seat.tci & VlanId::MASK, [first, second]).ok()?;
            }
            head.copy_within(at..at + ADDRESSES_LEN, at + TAG_LEN);
            seat.frame = pull(seat.frame, TAG_LEN);
        }
        Some(())
    }

    /// The one member that a frame from a known source goes to.
    #[inline(always)]
    pub(super) fn sole_receiver(&self, job: &Job<'a>, second: u16) -> Option<&'a MemberEntry> {
        let (from, vsi) = (job.from, job.vsi);
        require(job.frame.len <= u32::from(vsi.policy.mtu) + HEADER_LEN as u32)?;
        // Learning has checked that this member is in this VSI.
        let source = self.macs.find_at_home(job.source)?;
        require(source.owner == from.owner)?;
        source.refresh(second);
        let to = if job.destination.key.is_group() {
            require(
                from.mesh && !from.storm_control && !job.destination.key.mac().is_bridge_reserved(),
            )?;
            self.members.get(vsi.sole_edge?.index())?
        } else {
            self.owner(self.macs.find_at_home(job.destination)?.owner)?
        };
        (to.traits.admit(job.vsi_id, from.traits, job.leaf) && !std::ptr::eq(to, from))
            .then_some(to)
    }
}

impl<'a, const TRACE: bool> Pass<'a, TRACE> {
    /// The first stage for the usual frames at the start of `frames`. Says how many they were.
    #[inline(never)]
    pub(super) fn classify_usual(
        &mut self,
        frames: &[Frame],
        seats: &mut [Job<'a>],
        route: impl Fn(&View<'a>, &Head) -> Option<Route<'a>>,
    ) -> usize {
        let (view, bytes) = (&self.view, self.pool.bytes_mut());
        for (done, (frame, seat)) in frames.iter().zip(&mut seats[..frames.len()]).enumerate() {
            let Some(head) = window(bytes, frame.at as usize) else { return done };
            let Some(route) = route(view, head) else { return done };
            let Some(()) = view.enter(*frame, head, route, seat) else { return done };
            route.meters().for_each(|meter| view.meters.count(meter, frame.len));
        }
        frames.len()
    }

    /// The second stage for the usual jobs at the start of `jobs`. Says how many they were.
    #[inline(never)]
    pub(super) fn bridge_usual(&mut self, jobs: &[Job<'a>]) -> usize {
        let (view, bytes, outbox) = (&self.view, self.pool.bytes_mut(), &mut *self.outbox);
        let second = self.second;
        let mut bridge = |job: &Job<'a>| {
            let to = view.sole_receiver(job, second)?;
            let (exit, mut payload) = (&to.exit, job.frame);
            let mut enqueue = |payload| {
                let frame = push(payload, exit.header_len.into());
                require(frame.len <= exit.max_len)?;
                outbox.push_in_place(exit.port, frame)
            };
            if let Some(tag) = to.tag {
                payload = push(payload, TAG_LEN);
                let room = window::<{ ADDRESSES_LEN + TAG_LEN }>(bytes, payload.at as usize)?;
                enqueue(payload)?;
                room.copy_within(TAG_LEN.., 0);
                room[ADDRESSES_LEN..].copy_from_slice(&tag_bytes(tag, job));
            } else {
                enqueue(payload)?;
            }
            if exit.header_len != 0 {
                let room = window(bytes, (payload.at - Exit::MAX_HEADER as u32) as usize);
                *room.expect("the frame has headroom") = exit.header;
            }
            view.meters.count(to.meter, job.frame.len);
            Some(())
        };
        jobs.iter().position(|job| bridge(job).is_none()).unwrap_or(jobs.len())
    }
}

#[inline(always)]
pub(super) fn require(holds: bool) -> Option<()> {
    holds.then_some(())
}

/// Where the customer's frame starts, if what follows `label` starts at `at`.
#[inline(always)]
fn payload_start(
    head: &Head,
    at: usize,
    label: StackEntry,
    entry: &Entry,
    control_word: bool,
) -> Option<usize> {
    require(label.is_bottom() && !entry.flow_label)?;
    require(!control_word || control_word::payload(array_at(head, at)?) == Payload::Frame)?;
    Some(at + usize::from(control_word) * control_word::LEN)
}

#[inline(always)]
pub(super) fn window<const N: usize>(bytes: &mut [u8], at: usize) -> Option<&mut [u8; N]> {
    bytes.get_mut(at..at + N)?.try_into().ok()
}

/// The control information of the tag at `at`, if there is one.
#[inline(always)]
fn tag_at(head: &Head, at: usize) -> Option<u16> {
    require(Tpid::opens_tag(u16_at(head, at)?))?;
    u16_at(head, at + 2)
}
