//! The pieces that scenarios are made of. Frames are written out here byte by byte, so that the
//! engine's output is checked against something other than its own encoder.

use std::net::Ipv4Addr;

use softpe_channel::{
    CircuitKey, Command, Entry, Id, L2Control, LabelAction, Member, MemberId, NextHop, Output,
    Policy, PortId, PortRole, StormLimits, Tag, Untag, Vsi, VsiId,
};
use softpe_wire::{Label, Mac, Tpid, VlanId};

pub const PORTS: usize = 3;
pub const CORE: usize = 0;
pub const ACCESS: usize = 1;
/// A circuit that gets only floods, so that a failed lookup shows in the output.
pub const DECOY: usize = 2;

pub const MAC_AGE: u16 = 300;
const MTU: u16 = 1600;
const OURS: Mac = Mac([2, 0, 0x5e, 0, 0x53, 1]);
const THEIRS: Mac = Mac([2, 0, 0x5e, 0, 0x53, 2]);

pub fn id<T: Id>(index: usize) -> T {
    T::new(index).expect("scenarios stay within the limits")
}

pub fn label(value: usize) -> Label {
    Label::unreserved(value as i64).expect("scenarios use valid labels")
}

pub fn vlan(value: usize) -> VlanId {
    VlanId::try_from(value as i64).expect("scenarios use valid VLANs")
}

pub fn root(number: usize) -> Ipv4Addr {
    Ipv4Addr::new(198, 51, 100, 2 + number as u8)
}

pub fn hop() -> NextHop {
    NextHop { port: id(CORE), mtu: MTU, vlan: None, source: OURS, destination: THEIRS }
}

/// Unicast addresses that look random and never repeat: each step is a bijection on 46 bits.
pub fn station(number: u64) -> Mac {
    let mix = |bits: u64| (bits ^ bits >> 23).wrapping_mul(0x2545_f491_4f6c_dd1d) % (1 << 46);
    Mac::from_bits(mix(mix(mix(number + 1))) << 2 | 2)
}

pub fn stack_entry(label: usize, bottom: bool, ttl: u8) -> [u8; 4] {
    ((label as u32) << 12 | u32::from(bottom) << 8 | u32::from(ttl)).to_be_bytes()
}

pub fn tag(vlan: usize) -> [u8; 4] {
    (0x8100_0000 | vlan as u32).to_be_bytes()
}

fn mpls(frame: &mut Vec<u8>, [to, from]: [Mac; 2], labels: &[usize], control_word: bool) {
    frame.extend(to.0.into_iter().chain(from.0).chain([0x88, 0x47]));
    for (index, label) in labels.iter().enumerate() {
        frame.extend(stack_entry(*label, index + 1 == labels.len(), 255));
    }
    frame.extend(if control_word { &[0; 4][..] } else { &[] });
}

pub fn arriving(frame: &mut Vec<u8>, labels: &[usize], control_word: bool) {
    mpls(frame, [OURS, THEIRS], labels, control_word);
}

pub fn leaving(labels: &[usize], control_word: bool) -> Vec<u8> {
    let mut header = Vec::new();
    mpls(&mut header, [THEIRS, OURS], labels, control_word);
    header
}

/// Appends a customer's frame of `len` bytes: UDP in IPv4, from and to `addresses`.
pub fn customer(frame: &mut Vec<u8>, [to, from]: [Mac; 2], addresses: [Ipv4Addr; 2], len: usize) {
    let (end, [high, low]) = (frame.len() + len, (len as u16 - 14).to_be_bytes());
    frame.extend(to.0);
    frame.extend(from.0);
    frame.extend([0x08, 0x00, 0x45, 0, high, low, 0, 0, 0, 0, 64, 17, 0, 0]);
    frame.extend(addresses.iter().flat_map(Ipv4Addr::octets));
    // The payload differs from frame to frame, so that a copy of the wrong one is noticed.
    frame.resize(end, to.0[5] ^ from.0[5]);
}

/// A configuration, as commands.
pub struct Plan {
    pub commands: Vec<Command>,
    members: usize,
}

impl Plan {
    pub fn new() -> Self {
        let role = |port| match port {
            CORE => PortRole::Core { mac: OURS, vlan: None },
            _ => PortRole::Access,
        };
        let commands = (0..PORTS).map(|port| Command::Port(id(port), Some(role(port)))).collect();
        Self { commands, members: 0 }
    }

    /// Additions to a configuration that has this many members.
    pub fn after(members: usize) -> Self {
        Self { commands: Vec::new(), members }
    }

    fn member(&mut self, vsi: usize, tag: Option<Tag>, output: Output, leaf: bool) -> Entry {
        let (vsi, member): (VsiId, MemberId) = (id(vsi), id(self.members));
        self.members += 1;
        let mesh = matches!(output, Output::Mpls { .. });
        let (storm, outputs) = (StormLimits::default(), vec![output]);
        let entry = Member { vsi, mesh, leaves_only: leaf, storm, tag, outputs, multipath: false };
        self.commands.push(Command::Member(member, Some(entry)));
        let untag = match tag {
            None => Untag::Nothing,
            Some(Tag::ETree(vlans)) => Untag::ETree(vlans, vlans),
            Some(_) => Untag::AnyVlan,
        };
        Entry { vsi, member, flow_label: false, control_word: false, untag, leaf }
    }

    pub fn circuit(
        &mut self,
        vsi: usize,
        port: usize,
        vlan: Option<VlanId>,
        leaf: bool,
    ) -> MemberId {
        let port: PortId = id(port);
        let tag = vlan.map(|vlan| Tag::Vlan(Tpid::Dot1Q, vlan));
        let entry = self.member(vsi, tag, Output::Ethernet { port, mtu: MTU }, leaf);
        self.commands.push(Command::Circuit(CircuitKey { port, vlan }, Some(entry)));
        entry.member
    }

    /// A mesh member that sends under `labels`.
    pub fn sender(
        &mut self,
        vsi: usize,
        labels: &[usize],
        control_word: bool,
        tag: Option<Tag>,
    ) -> Entry {
        let labels = labels.iter().map(|value| label(*value)).collect();
        let output = Output::Mpls { hop: hop(), labels, flow_label: false, control_word };
        self.member(vsi, tag, output, false)
    }

    /// A pseudowire with a control word, which receives under the second of its labels.
    pub fn pseudowire(&mut self, vsi: usize, labels: [usize; 2], tag: Option<Tag>) -> Entry {
        let entry = self.sender(vsi, &labels, true, tag);
        self.label(labels[1], LabelAction::Enter(Entry { control_word: true, ..entry }));
        entry
    }

    pub fn label(&mut self, value: usize, action: LabelAction) {
        self.commands.push(Command::Label(label(value), Some(action)));
    }

    pub fn vsi(&mut self, vsi: usize, edge: Vec<MemberId>, mesh: Vec<MemberId>) {
        let l2_control = L2Control::Tunnel;
        let policy = Policy { mtu: 1500, mac_limit: 1 << 20, mac_age: MAC_AGE, l2_control };
        let entry = Vsi { policy, edge, broadcast: mesh.clone(), unknown_unicast: mesh };
        self.commands.push(Command::Vsi(id(vsi), Some(entry.into())));
    }
}
