//! The first stage: from a port's frame to a customer's frame in a VSI.

use softpe_channel::{CircuitKey, ContextLabel, DropReason, ETreeVlans, Entry, Id, Step, Untag};
use softpe_ports::Frame;
use softpe_wire::ethernet::{self, ADDRESSES_LEN, HEADER_LEN, TAG_LEN};
use softpe_wire::mpls::StackEntry;
use softpe_wire::{Label, Mac, Tpid, VlanId, array_at, control_word, u16_at};

use super::{Job, Jobs, Pass, Verdict, pull};
use crate::tables::{Context, Ingress, LabelEntry, Local, PortEntry};

/// The most labels of the platform's space that one frame may have looked up.
const MAX_DEPTH: usize = 8;
const MAC_BITS: u64 = (1 << 48) - 1;

/// A customer's frame, bare of labels, and how it enters its VSI.
#[derive(Clone, Copy)]
struct Arrival<'a> {
    entry: &'a Entry,
    frame: Frame,
    destination: u64,
    source: u64,
}

impl<'a> Arrival<'a> {
    /// `payload` is the end of `whole`.
    #[inline(always)]
    fn new(entry: &'a Entry, whole: Frame, payload: &[u8]) -> Result<Self, DropReason> {
        let header = payload.first_chunk::<HEADER_LEN>().ok_or(DropReason::Truncated)?;
        let frame = pull(whole, whole.len as usize - payload.len());
        Ok(Self { entry, frame, destination: address_at(header, 0), source: address_at(header, 6) })
    }
}

impl<'a, const TRACE: bool> Pass<'a, TRACE> {
    #[inline(always)]
    pub(super) fn take_circuit(
        &mut self,
        frame: Frame,
        circuit: &'a Ingress,
        vlan: Option<u16>,
        jobs: &mut Jobs<'a>,
    ) -> Verdict {
        self.note(|| {
            let vlan = vlan.and_then(|vlan| i64::from(vlan).try_into().ok());
            Step::Circuit(CircuitKey { port: self.port, vlan })
        });
        self.view.meters.count(circuit.meter, frame.len);
        self.admit(Arrival::new(&circuit.entry, frame, self.bytes(frame))?, jobs)
    }

    #[inline(always)]
    pub(super) fn take_tagged(
        &mut self,
        frame: Frame,
        port: &'a PortEntry,
        jobs: &mut Jobs<'a>,
    ) -> Verdict {
        let vlan = outer_tag(self.bytes(frame))?.ok_or(DropReason::NoCircuit)? & VlanId::MASK;
        let circuit = port.by_vlan.get(&vlan).ok_or(DropReason::NoCircuit)?;
        self.take_circuit(frame, circuit, Some(vlan), jobs)
    }

    #[inline(always)]
    pub(super) fn take_labelled(
        &mut self,
        frame: Frame,
        mac: u64,
        vlan: Option<VlanId>,
        honours: impl Fn(Label) -> bool + Copy,
        jobs: &mut Jobs<'a>,
    ) -> Verdict {
        let packet = behind_link_header(self.bytes(frame), mac, vlan)?;
        let top = split_label(packet)?.0;
        let bound = self.look_up(top, frame, honours)?;
        // RFC 3032 section 2.4: only the TTL that arrived on top counts, and at 0 nothing goes on.
        if top.ttl() <= 1 {
            return Err(DropReason::TtlExpired);
        }
        let packet = pull(frame, frame.len as usize - packet.len());
        if let Some(arrival) = self.switch_or_pop(frame, packet, top, bound, mac, honours)? {
            self.admit(arrival, jobs)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn look_up(
        &self,
        label: StackEntry,
        frame: Frame,
        honours: impl Fn(Label) -> bool,
    ) -> Result<&'a LabelEntry, DropReason> {
        self.note(|| Step::Label { label: label.label(), ttl: label.ttl() });
        if !honours(label.label()) {
            return Err(DropReason::LabelNotAdvertised);
        }
        let bound = self.view.labels.get(label.label());
        self.view.meters.count(bound.meter, frame.len);
        Ok(bound)
    }

    /// Does what the labels say. `packet` starts with the label `top`.
    #[inline(always)]
    fn switch_or_pop(
        &mut self,
        frame: Frame,
        mut packet: Frame,
        mut top: StackEntry,
        mut bound: &'a LabelEntry,
        mac: u64,
        honours: impl Fn(Label) -> bool + Copy,
    ) -> Result<Option<Arrival<'a>>, DropReason> {
        let ttl = top.ttl() - 1;
        let mut depth = 1;
        while matches!(bound.local, Local::Pop) && !top.is_bottom() && depth < MAX_DEPTH {
            packet = pull(packet, StackEntry::LEN);
            top = split_label(self.bytes(packet))?.0;
            (bound, depth) = (self.look_up(top, frame, honours)?, depth + 1);
        }
        if bound.multipath {
            return self.switch_one(packet, top.with_ttl(ttl), &bound.branches, mac).map(|()| None);
        }
        if matches!(bound.local, Local::Nothing) {
            return self.switch_all(packet, top.with_ttl(ttl), &bound.branches).map(|()| None);
        }
        self.switch_copies(packet, top.with_ttl(ttl), &bound.branches);
        match self.deliver(&bound.local, frame, top, self.bytes(pull(packet, StackEntry::LEN))) {
            Ok(arrival) => Ok(Some(arrival)),
            Err(why) => self.pass_on(frame, packet, top.with_ttl(ttl), bound, why).map(|()| None),
        }
    }

    /// Takes the customer's frame out of `rest`, which follows the label `top`.
    #[inline(always)]
    fn deliver(
        &self,
        local: &'a Local,
        frame: Frame,
        top: StackEntry,
        rest: &[u8],
    ) -> Result<Arrival<'a>, DropReason> {
        let (entry, label, rest, control_word) = match *local {
            Local::Enter(ref entry) => (entry, top, rest, entry.control_word),
            Local::Context { context, control_word } if !top.is_bottom() => {
                let (inner, rest) = split_label(rest)?;
                let entry = self.in_context(context, inner, frame)?;
                (entry, inner, rest, control_word | entry.control_word)
            }
            _ => return Err(why_undelivered(local, top)),
        };
        Arrival::new(entry, frame, pseudowire_payload(rest, label, entry.flow_label, control_word)?)
    }

    /// Looks up the label after a tree's in the space of the tree's root, and nowhere else.
    #[inline(always)]
    fn in_context(
        &self,
        context: Context,
        inner: StackEntry,
        frame: Frame,
    ) -> Result<&'a Entry, DropReason> {
        self.note(|| {
            Step::ContextLabel(ContextLabel { root: context.root(), label: inner.label() })
        });
        let ingress = self.view.tables.context(context, inner.label());
        let ingress = ingress.ok_or(DropReason::UnknownContextLabel)?;
        self.view.meters.count(ingress.meter, frame.len);
        Ok(&ingress.entry)
    }

    /// Takes off the service's tag and queues the frame for the second stage.
    #[inline(always)]
    fn admit(&mut self, arrival: Arrival<'a>, jobs: &mut Jobs<'a>) -> Verdict {
        let Arrival { entry, mut frame, destination, source } = arrival;
        let (mut tci, mut leaf) = (0, entry.leaf);
        if !matches!(entry.untag, Untag::Nothing) {
            tci = outer_tag(self.bytes(frame))?.ok_or(DropReason::MissingTag)?;
            if let Untag::ETree(first, second) = entry.untag {
                leaf |= is_leaf_vlan(tci & VlanId::MASK, [first, second])?;
            }
            let start = frame.at as usize;
            self.pool.bytes_mut().copy_within(start..start + ADDRESSES_LEN, start + TAG_LEN);
            frame = pull(frame, TAG_LEN);
        }
        if source & 1 != 0 || source == 0 {
            return Err(DropReason::BadSource);
        }
        let (Some(from), Some(vsi)) =
            (self.view.members.get(entry.member.index()), self.view.vsis.get(entry.vsi.index()))
        else {
            return Err(DropReason::WrongService);
        };
        let job = &mut jobs.seats[jobs.len];
        *job = Job { frame, from, vsi, vsi_id: entry.vsi, tci, leaf, ..*job };
        self.view.probe(job, entry.vsi, source, destination);
        jobs.len += 1;
        Ok(())
    }
}

/// The address at `at`, which at least two more bytes follow, as [`Mac::to_bits`] gives it.
#[inline(always)]
pub(super) fn address_at(header: &[u8], at: usize) -> u64 {
    array_at(header, at).map_or(0, u64::from_le_bytes) & MAC_BITS
}

#[cold]
fn why_undelivered(local: &Local, top: StackEntry) -> DropReason {
    match local {
        Local::Pop if !top.is_bottom() => DropReason::BadLabelStack,
        _ if top.label().is_reserved() => DropReason::ReservedLabel,
        Local::Unknown => DropReason::UnknownLabel,
        _ => DropReason::BadLabelStack,
    }
}

#[inline(always)]
fn split_label(packet: &[u8]) -> Result<(StackEntry, &[u8]), DropReason> {
    let entry = StackEntry::at(packet, 0).ok_or(DropReason::Truncated)?;
    Ok((entry, &packet[StackEntry::LEN..]))
}

/// What follows the service's label. The label's binding says what is there, never the bytes.
#[inline(always)]
fn pseudowire_payload(
    mut rest: &[u8],
    label: StackEntry,
    flow_label: bool,
    control_word: bool,
) -> Result<&[u8], DropReason> {
    if label.is_bottom() == flow_label {
        return Err(DropReason::BadLabelStack);
    }
    if flow_label {
        rest = match split_label(rest)? {
            (flow, _) if !flow.is_bottom() => return Err(DropReason::BadLabelStack),
            // RFC 6391 section 3.
            (flow, _) if flow.label().is_reserved() => return Err(DropReason::ReservedLabel),
            (_, rest) => rest,
        };
    }
    if !control_word {
        return Ok(rest);
    }
    let (word, rest) = rest.split_first_chunk().ok_or(DropReason::Truncated)?;
    match control_word::payload(*word) {
        control_word::Payload::Frame => Ok(rest),
        control_word::Payload::Fragment => Err(DropReason::Fragment),
        control_word::Payload::Channel => Err(DropReason::AssociatedChannel),
        control_word::Payload::Invalid => Err(DropReason::BadControlWord),
    }
}

/// The control information of a frame's first tag, if it has one.
#[inline(always)]
fn outer_tag(frame: &[u8]) -> Result<Option<u16>, DropReason> {
    if !Tpid::opens_tag(u16_at(frame, ADDRESSES_LEN).ok_or(DropReason::Truncated)?) {
        return Ok(None);
    }
    let [tci @ .., _, _] = array_at::<4>(frame, HEADER_LEN).ok_or(DropReason::Truncated)?;
    Ok(Some(u16::from_be_bytes(tci)))
}

/// Checks that a frame is MPLS for this port, and gives it from its top label on.
#[inline(always)]
fn behind_link_header(frame: &[u8], mac: u64, vlan: Option<VlanId>) -> Result<&[u8], DropReason> {
    let header = frame.first_chunk::<HEADER_LEN>().ok_or(DropReason::Truncated)?;
    let destination = address_at(header, 0);
    if destination != mac && !Mac::from_bits(destination).is_mpls_multicast() {
        return Err(DropReason::NotForUs);
    }
    let len = match vlan {
        None => HEADER_LEN,
        Some(vlan) if outer_tag(frame)?.is_some_and(|tci| tci & VlanId::MASK == vlan.get()) => {
            HEADER_LEN + TAG_LEN
        }
        Some(_) => return Err(DropReason::NotForUs),
    };
    match u16_at(frame, len - 2) {
        Some(ethernet::MPLS) => Ok(&frame[len..]),
        Some(ethernet::MPLS_UPSTREAM) => Err(DropReason::UpstreamTopLabel),
        _ => Err(DropReason::NotForUs),
    }
}

#[inline(always)]
pub(super) fn is_leaf_vlan(vlan: u16, pairs: [ETreeVlans; 2]) -> Result<bool, DropReason> {
    let role = |pair: ETreeVlans| {
        let leaf = vlan == pair.leaf_vlan.get();
        (leaf | (vlan == pair.root_vlan.get())).then_some(leaf)
    };
    pairs.into_iter().find_map(role).ok_or(DropReason::NotETreeVlan)
}
