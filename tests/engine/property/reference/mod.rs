//! What a router must do, one frame at a time, from the RFCs and docs/forwarding.md. It shares no
//! code with the service model or the engine.

mod bridge;
mod labels;
mod learning;
mod snooping;
mod stream;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use softpe_channel::DropReason;

use super::setup::*;
use crate::frames::*;
pub use learning::Table;

/// The host as the kernel has it.
#[derive(Debug, Clone, Default)]
pub struct Host {
    /// The MTU of each port that is up and open.
    pub ports: BTreeMap<usize, usize>,
    /// By port and neighbour.
    pub neighbours: BTreeMap<(usize, u8), Address>,
}

#[derive(Debug, Clone)]
pub struct Transmission {
    pub port: usize,
    pub bytes: Vec<u8>,
    /// It only passes through, and has been in no service here.
    pub switched: bool,
    /// Where a flow label of the router's choice lies, and the customer's frame that it is for.
    pub flow: Option<(usize, Vec<u8>)>,
}

/// What becomes of each copy of a frame.
pub type Fates = Vec<Result<Transmission, DropReason>>;

/// The kinds of case that a run has met.
#[derive(Default)]
pub struct Coverage(pub RefCell<BTreeSet<&'static str>>);

impl Coverage {
    pub fn note(&self, case: &'static str) {
        self.0.borrow_mut().insert(case);
    }

    pub fn note_if(&self, met: bool, case: &'static str) {
        if met {
            self.note(case);
        }
    }
}

#[derive(Clone, Copy)]
pub struct Router<'a> {
    pub setup: &'a Setup,
    pub host: &'a Host,
    pub coverage: &'a Coverage,
}

/// A customer's frame inside a service.
pub struct Arrival<'a> {
    service: &'a Service,
    from: Member,
    /// Without the service-delimiting tag.
    frame: Vec<u8>,
    /// The control information of that tag, or zero.
    tci: u16,
    leaf: bool,
}

fn starts_with_tag(frame: &[u8]) -> bool {
    matches!(word(frame, 12), Some(DOT1Q | DOT1AD))
}

/// The control information of the outermost tag, and the frame without it.
fn untag(frame: &[u8], if_none: DropReason) -> Result<(u16, Vec<u8>), DropReason> {
    require(frame.len() >= 14, DropReason::Truncated)?;
    require(starts_with_tag(frame), if_none)?;
    require(frame.len() >= 18, DropReason::Truncated)?;
    Ok((word(frame, 14).unwrap(), [&frame[..12], &frame[16..]].concat()))
}

fn require(holds: bool, otherwise: DropReason) -> Result<(), DropReason> {
    if holds { Ok(()) } else { Err(otherwise) }
}

impl<'a> Router<'a> {
    pub fn receive(self, table: &mut Table, port: usize, frame: &[u8]) -> Fates {
        let mut fates = Fates::new();
        let arrival = match port {
            ..CORES => self.switch(port, frame, &mut fates),
            _ => self.circuit(port, frame).map(Some),
        };
        match arrival.transpose().map(|arrival| self.bridge(table, &arrival?)) {
            Some(Ok(copies)) => fates.extend(copies),
            Some(Err(reason)) => fates.push(Err(reason)),
            None => {}
        }
        fates
    }

    fn circuit(self, port: usize, frame: &[u8]) -> Result<Arrival<'a>, DropReason> {
        let find = |vlan| {
            self.setup.services.iter().find_map(|service| {
                Some((service, *service.acs.iter().find(|ac| (ac.port, ac.vlan) == (port, vlan))?))
            })
        };
        let ((service, ac), tci, frame) = match find(None) {
            Some(found) => (found, 0, frame.to_vec()),
            None => {
                let (tci, frame) = untag(frame, DropReason::NoCircuit)?;
                (find(Some(tci & 0xfff)).ok_or(DropReason::NoCircuit)?, tci, frame)
            }
        };
        self.coverage.note_if(word(&frame, 12) == Some(MPLS), "labels from a customer");
        Ok(Arrival { service, from: Member::Ac(ac), frame, tci, leaf: ac.leaf })
    }

    fn is_usable(self, hop: &Hop) -> bool {
        self.host.ports.contains_key(&hop.port)
            && self.host.neighbours.contains_key(&(hop.port, hop.neighbour))
    }

    pub fn is_up(self, member: Member) -> bool {
        match member {
            Member::Ac(ac) => self.host.ports.contains_key(&ac.port),
            Member::Pw(pw) => self.setup.lsps.get(&pw.peer).is_some_and(|hop| self.is_usable(hop)),
        }
    }

    fn transmit(self, port: usize, bytes: Vec<u8>) -> Result<Transmission, DropReason> {
        let room = self.host.ports[&port] + if starts_with_tag(&bytes) { 18 } else { 14 };
        self.coverage.note_if(bytes.len() == room, "a frame that just fits its port");
        require(bytes.len() <= room, DropReason::EgressMtu)?;
        self.coverage.note_if(bytes.len() > 2048, "a frame longer than a buffer");
        Ok(Transmission { port, bytes, switched: false, flow: None })
    }

    fn to_hop(self, hop: &Hop, ether_type: u16, packet: &[u8]) -> Result<Transmission, DropReason> {
        require(self.is_usable(hop), DropReason::NextHopDown)?;
        let to = self.host.neighbours[&(hop.port, hop.neighbour)];
        let mut frame = ethernet(to, port_mac(hop.port), ether_type, packet);
        if let Some(vlan) = self.setup.core_vlans[hop.port] {
            self.coverage.note("out of a tagged core port");
            frame = tagged(&frame, DOT1Q, vlan);
        }
        self.transmit(hop.port, frame)
    }
}
