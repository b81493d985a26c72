//! Frames, written from the outside in.

use std::fmt;
use std::fs::File;
use std::net::IpAddr;
use std::ops::Deref;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use softpe_wire::mpls::StackEntry;
use softpe_wire::{Mac, Tpid, control_word, ethernet};

/// The UDP port of the datagrams that the toolkit sends.
pub const UDP_PORT: u16 = 40000;

/// IEEE 802's EtherType for local experiments.
const EXPERIMENTAL: u16 = 0x88b5;
const MIN_LEN: usize = 60;

/// The bytes of an Ethernet frame.
///
/// A frame is recognised by its note, a short text in its payload that survives any encapsulation.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Frame(Vec<u8>);

impl Frame {
    pub fn new(to: Mac, from: Mac) -> Self {
        Self([to.0, from.0].concat())
    }

    /// Appends any bytes, such as another frame.
    pub fn then(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        self
    }

    pub fn ethertype(self, ethertype: u16) -> Self {
        self.then(&ethertype.to_be_bytes())
    }

    /// Appends a VLAN tag. `control` holds the priority too.
    pub fn tag(self, tpid: Tpid, control: u16) -> Self {
        self.ethertype(tpid as u16).then(&control.to_be_bytes())
    }

    pub fn vlan(self, id: u16) -> Self {
        self.tag(Tpid::Dot1Q, id)
    }

    /// Appends the MPLS EtherType and a whole label stack.
    pub fn mpls(self, labels: &[u32], ttl: u8) -> Self {
        labels.iter().zip(1..).fold(self.ethertype(ethernet::MPLS), |frame, (label, depth)| {
            let bottom = u32::from(depth == labels.len());
            frame.then(&(label << 12 | bottom << 8 | u32::from(ttl)).to_be_bytes())
        })
    }

    pub fn control_word(self) -> Self {
        self.then(&control_word::UNSEQUENCED)
    }

    /// Ends the frame with an EtherType that no host answers, and a note. The payload has the
    /// least length of an untagged frame's, so that no change of tags calls for padding.
    pub fn note(self, note: &str) -> Self {
        let len = self.len() + MIN_LEN - ethernet::ADDRESSES_LEN;
        self.ethertype(EXPERIMENTAL).then(&payload(note)).padded(len)
    }

    /// Appends an IP packet with a TTL of 64 and a UDP datagram that holds a note.
    pub fn udp(mut self, from: IpAddr, to: IpAddr, note: &str) -> Result<Self> {
        let packet = match (from, to) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                PacketBuilder::ipv4(from.octets(), to.octets(), 64)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                PacketBuilder::ipv6(from.octets(), to.octets(), 64)
            }
            _ => bail!("{from} and {to} are of different families"),
        };
        packet.udp(UDP_PORT, UDP_PORT).write(&mut self.0, &payload(note))?;
        Ok(self)
    }

    /// Appends zeros up to this length.
    pub fn padded(mut self, len: usize) -> Self {
        self.0.resize(len.max(self.len()), 0);
        self
    }

    pub fn has_note(&self, note: &str) -> bool {
        let payload = payload(note);
        self.windows(payload.len()).any(|window| window == payload)
    }

    /// The label stack, top first. It is empty unless the frame is MPLS.
    pub fn labels(&self) -> Vec<u32> {
        let mut labels = Vec::new();
        if let Some((ethernet::MPLS, start)) = ethernet::payload(self) {
            while let Some(entry) = StackEntry::at(self, start + labels.len() * StackEntry::LEN) {
                labels.push(entry.label().get());
                if entry.is_bottom() {
                    break;
                }
            }
        }
        labels
    }
}

/// The brackets keep one note from matching a longer one.
pub(crate) fn payload(note: &str) -> Vec<u8> {
    format!("<{note}>").into()
}

impl From<Vec<u8>> for Frame {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }
}

impl Deref for Frame {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
    }
}

pub fn write_pcap(path: &Path, frames: &[Frame]) -> Result<()> {
    let mut file = PcapWriter::new(File::create(path)?)?;
    for frame in frames {
        file.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame[..])?)?;
    }
    Ok(())
}
