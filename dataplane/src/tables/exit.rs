//! Ways out of a port, with their headers worked out once.

use softpe_channel::{NextHop, Output, PortId};
use softpe_wire::mpls::StackEntry;
use softpe_wire::{Label, Tpid, control_word, ethernet};

/// The TTL of a pushed label: the customer's frame has none to inherit.
const TTL: u8 = 255;

#[derive(Debug, Clone)]
#[repr(C)]
pub struct Exit {
    /// The longest untagged frame that the port sends.
    pub max_len: u32,
    pub port: PortId,
    pub header_len: u8,
    /// How far before the payload the flow label starts, or 0 if there is none.
    pub flow_label_at: u8,
    /// The header is the end of this, so that one copy of a fixed size puts it before a payload.
    pub header: [u8; Self::MAX_HEADER],
}

impl Default for Exit {
    fn default() -> Self {
        Self::with_header(PortId::default(), 0, &[])
    }
}

impl Exit {
    pub const MAX_HEADER: usize = 48;

    /// `None` if the output has no labels.
    pub fn new(output: &Output) -> Option<Self> {
        let (hop, labels, flow_label, control_word) = match output {
            Output::Ethernet { port, mtu } => return Some(Self::with_header(*port, *mtu, &[])),
            Output::Mpls { hop, labels, flow_label, control_word } => {
                (hop, labels, *flow_label, *control_word)
            }
        };
        if labels.is_empty() {
            return None;
        }
        let mut header = link_header(hop);
        for (index, label) in labels.iter().enumerate() {
            let bottom = index + 1 == labels.len() && !flow_label;
            header.extend(StackEntry::new(*label, bottom, TTL).to_bytes());
        }
        let labels_end = header.len();
        if flow_label {
            header.extend([0; StackEntry::LEN]);
        }
        if control_word {
            header.extend(control_word::UNSEQUENCED);
        }
        let flow_label_at = if flow_label { (header.len() - labels_end) as u8 } else { 0 };
        Some(Self { flow_label_at, ..Self::with_header(hop.port, hop.mtu, &header) })
    }

    /// For a packet that has its labels already.
    pub fn to_neighbour(hop: &NextHop) -> Self {
        Self::with_header(hop.port, hop.mtu, &link_header(hop))
    }

    fn with_header(port: PortId, mtu: u16, bytes: &[u8]) -> Self {
        let mut header = [0; Self::MAX_HEADER];
        header[Self::MAX_HEADER - bytes.len()..].copy_from_slice(bytes);
        let max_len = u32::from(mtu) + ethernet::HEADER_LEN as u32;
        Self { max_len, port, header_len: bytes.len() as u8, flow_label_at: 0, header }
    }
}

/// A downstream-assigned top label goes under 0x8847, on a tree too (RFC 5332 section 4).
fn link_header(hop: &NextHop) -> Vec<u8> {
    let mut header = [hop.destination.0, hop.source.0].concat();
    if let Some(vlan) = hop.vlan {
        header.extend((Tpid::Dot1Q as u16).to_be_bytes());
        header.extend(vlan.get().to_be_bytes());
    }
    header.extend(ethernet::MPLS.to_be_bytes());
    header
}

/// One branch of an LSP that passes through.
#[derive(Debug, Clone)]
pub struct Swap {
    pub exit: Option<Exit>,
    pub label: Label,
    pub tunnel: Option<Label>,
}

impl From<&softpe_channel::Branch> for Swap {
    fn from(branch: &softpe_channel::Branch) -> Self {
        let softpe_channel::Branch { hop, label, tunnel } = *branch;
        Self { exit: hop.as_ref().map(Exit::to_neighbour), label, tunnel }
    }
}
