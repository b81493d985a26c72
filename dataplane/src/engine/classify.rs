//! The first stage: from a port's frame to a customer's frame in a VSI.

use std::net::Ipv4Addr;

use softpe_channel::{CircuitKey, ContextLabel, DropReason, ETreeVlans, Entry, Id, Step, Untag};
use softpe_ports::{Frame, prefetch};
use softpe_wire::ethernet::{self, ADDRESSES_LEN, HEADER_LEN, TAG_LEN};
use softpe_wire::mpls::StackEntry;
use softpe_wire::{Mac, Tpid, VlanId, array_at, control_word, u16_at};

use super::{Job, Jobs, Pass, Verdict, pull};
use crate::mac::Key;
use crate::tables::{Ingress, Local, PortEntry};

/// The most labels of the platform's space that one frame may have looked up.
const MAX_DEPTH: usize = 8;
const MAC_BITS: u64 = (1 << 48) - 1;

impl<'a, const TRACE: bool> Pass<'a, TRACE> {
    #[inline(always)]
    pub(super) fn take_whole(
        &mut self,
        frame: Frame,
        circuit: &Ingress,
        jobs: &mut Jobs<'a>,
    ) -> Verdict {
        let port = self.port;
        self.note(|| Step::Circuit(CircuitKey { port, vlan: None }));
        self.stats.count(circuit.meter, frame.len);
        self.admit(frame, &circuit.entry, jobs)
    }

    #[inline(always)]
    pub(super) fn take_tagged(
        &mut self,
        frame: Frame,
        port: &PortEntry,
        jobs: &mut Jobs<'a>,
    ) -> Verdict {
        let vlan = outer_tag(self.bytes(frame))?.ok_or(DropReason::NoCircuit)? & VlanId::MASK;
        let circuit = port.by_vlan.get(&vlan).ok_or(DropReason::NoCircuit)?;
        let port = self.port;
        self.note(|| Step::Circuit(CircuitKey { port, vlan: i64::from(vlan).try_into().ok() }));
        self.stats.count(circuit.meter, frame.len);
        self.admit(frame, &circuit.entry, jobs)
    }

    #[inline(always)]
    pub(super) fn take_labelled(
        &mut self,
        frame: Frame,
        mac: Mac,
        vlan: Option<VlanId>,
        jobs: &mut Jobs<'a>,
    ) -> Verdict {
        let mut packet = pull(frame, link_header_len(self.bytes(frame), mac, vlan)?);
        let mut top = self.top_label(packet)?;
        // RFC 3032 section 2.4: only the TTL that arrived on top counts, and at 0 nothing goes on.
        let ttl = top.ttl();
        let mut depth = 1;
        let (entry, control_word) = loop {
            let bound = self.tables.labels.get(top.label());
            self.note(|| Step::Label { label: top.label(), ttl: top.ttl() });
            self.stats.count(bound.meter, frame.len);
            if ttl <= 1 {
                return Err(DropReason::TtlExpired);
            }
            let goes_on = !bound.branches.is_empty();
            if goes_on {
                if bound.multipath {
                    return self.switch_one(packet, top.with_ttl(ttl - 1), &bound.branches, mac);
                }
                if matches!(bound.local, Local::Nothing) {
                    return self.switch_all(packet, top.with_ttl(ttl - 1), &bound.branches);
                }
                self.switch_copies(packet, top.with_ttl(ttl - 1), &bound.branches);
            }
            packet = pull(packet, StackEntry::LEN);
            if let Local::Enter(entry) = &bound.local {
                break (entry, entry.control_word);
            }
            if let Local::Context { root, control_word } = bound.local {
                match self.in_context(packet, top, root, frame.len) {
                    Ok((entry, inner)) => {
                        (packet, top) = (pull(packet, StackEntry::LEN), inner);
                        break (entry, control_word || entry.control_word);
                    }
                    // A bud carries services that it is no member of (RFC 7117 section 10).
                    Err(DropReason::UnknownContextLabel | DropReason::BadLabelStack) if goes_on => {
                        self.pool.give(frame.at);
                        return Ok(());
                    }
                    Err(reason) => return Err(reason),
                }
            }
            match bound.local {
                Local::Pop if !top.is_bottom() && depth < MAX_DEPTH => depth += 1,
                Local::Pop if !top.is_bottom() => return Err(DropReason::BadLabelStack),
                Local::Nothing => return Err(DropReason::NoReceiver),
                _ if top.label().is_reserved() => return Err(DropReason::ReservedLabel),
                Local::Unknown => return Err(DropReason::UnknownLabel),
                _ => return Err(DropReason::BadLabelStack),
            }
            top = self.top_label(packet)?;
        };
        let payload = self.pseudowire_payload(packet, top, entry.flow_label, control_word)?;
        self.admit(payload, entry, jobs)
    }

    #[inline(always)]
    fn top_label(&self, packet: Frame) -> Result<StackEntry, DropReason> {
        StackEntry::at(self.bytes(packet), 0).ok_or(DropReason::Truncated)
    }

    /// Looks up the label after a tree's in the space of the tree's root, and nowhere else.
    #[inline(always)]
    fn in_context(
        &mut self,
        packet: Frame,
        outer: StackEntry,
        root: Ipv4Addr,
        len: u32,
    ) -> Result<(&'a Entry, StackEntry), DropReason> {
        if outer.is_bottom() {
            return Err(DropReason::BadLabelStack);
        }
        let inner = self.top_label(packet)?;
        self.note(|| Step::ContextLabel(ContextLabel { root, label: inner.label() }));
        let ingress = self.tables.context(root, inner.label());
        let ingress = ingress.ok_or(DropReason::UnknownContextLabel)?;
        self.stats.count(ingress.meter, len);
        Ok((&ingress.entry, inner))
    }

    /// What follows the service's label. The label's binding says what is there, never the bytes.
    #[inline(always)]
    fn pseudowire_payload(
        &self,
        mut packet: Frame,
        label: StackEntry,
        flow_label: bool,
        control_word: bool,
    ) -> Result<Frame, DropReason> {
        if label.is_bottom() == flow_label {
            return Err(DropReason::BadLabelStack);
        }
        if flow_label {
            match self.top_label(packet)? {
                flow if !flow.is_bottom() => return Err(DropReason::BadLabelStack),
                // RFC 6391 section 3.
                flow if flow.label().is_reserved() => return Err(DropReason::ReservedLabel),
                _ => packet = pull(packet, StackEntry::LEN),
            }
        }
        if control_word {
            let word = array_at(self.bytes(packet), 0).ok_or(DropReason::Truncated)?;
            match control_word::payload(word) {
                control_word::Payload::Frame => packet = pull(packet, control_word::LEN),
                control_word::Payload::Fragment => return Err(DropReason::Fragment),
                control_word::Payload::Channel => return Err(DropReason::AssociatedChannel),
                control_word::Payload::Invalid => return Err(DropReason::BadControlWord),
            }
        }
        Ok(packet)
    }

    /// Takes off the service's tag and queues the frame for the second stage.
    #[inline(always)]
    fn admit(&mut self, mut frame: Frame, entry: &Entry, jobs: &mut Jobs<'a>) -> Verdict {
        let header = self.bytes(frame).first_chunk::<HEADER_LEN>().ok_or(DropReason::Truncated)?;
        let address = |at| array_at(header, at).map_or(0, u64::from_le_bytes) & MAC_BITS;
        let (destination, source) = (address(0), address(6));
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
        let (Some(from), Some(vsi)) = (
            self.tables.members.get(entry.member.index()),
            self.tables.vsis.get(entry.vsi.index()),
        ) else {
            return Err(DropReason::WrongService);
        };
        let macs = &self.shared.macs;
        let source = macs.probe(Key::new(entry.vsi, source));
        let destination = macs.probe(Key::new(entry.vsi, destination));
        source.prefetch();
        destination.prefetch();
        prefetch(from);
        prefetch(vsi);
        jobs.push(Job { frame, source, destination, from, vsi, vsi_id: entry.vsi, tci, leaf });
        Ok(())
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

/// Checks that a frame is MPLS for this port, and says where its labels start.
#[inline(always)]
fn link_header_len(frame: &[u8], mac: Mac, vlan: Option<VlanId>) -> Result<usize, DropReason> {
    let header = frame.first_chunk::<HEADER_LEN>().ok_or(DropReason::Truncated)?;
    let destination = array_at(header, 0).map_or(0, u64::from_le_bytes) & MAC_BITS;
    if destination != mac.to_bits() && !Mac::from_bits(destination).is_mpls_multicast() {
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
        Some(ethernet::MPLS) => Ok(len),
        Some(ethernet::MPLS_UPSTREAM) => Err(DropReason::UpstreamTopLabel),
        _ => Err(DropReason::NotForUs),
    }
}

#[inline(always)]
fn is_leaf_vlan(vlan: u16, pairs: [ETreeVlans; 2]) -> Result<bool, DropReason> {
    let role = |pair: ETreeVlans| {
        let leaf = vlan == pair.leaf_vlan.get();
        (leaf | (vlan == pair.root_vlan.get())).then_some(leaf)
    };
    pairs.into_iter().find_map(role).ok_or(DropReason::NotETreeVlan)
}
