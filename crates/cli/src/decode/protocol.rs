//! The protocols that have a name. To decode one, write its [`Codec`] in a file and enter it here.

use anyhow::Result;
use softpe_wire::ip;

use super::snooped::Snooped;
use super::{Frame, Layer, bgp, ldp, rsvp};
use Carrier::{EtherType, Ip, Mld, Tcp, Udp};

pub static ALL: &[Protocol] = &[
    Protocol { name: "ldp", carriers: &[Udp(ldp::PORT), Tcp(ldp::PORT)], codec: Some(&ldp::Ldp) },
    Protocol { name: "bgp", carriers: &[Tcp(bgp::PORT)], codec: Some(&bgp::Bgp) },
    Protocol { name: "rsvp", carriers: &[Ip(rsvp::PROTOCOL)], codec: Some(&rsvp::Rsvp) },
    Protocol { name: "igmp", carriers: &[Ip(ip::IGMP)], codec: Some(&Snooped::Igmp) },
    Protocol { name: "mld", carriers: &[Mld], codec: Some(&Snooped::Mld) },
    Protocol { name: "pim", carriers: &[Ip(ip::PIM)], codec: Some(&Snooped::Pim) },
    named("arp", &[EtherType(0x0806)]),
    named("bfd", &[Udp(3784), Udp(4784)]),
    named("cfm", &[EtherType(0x8902)]),
    named("dhcp", &[Udp(67), Udp(547)]),
    named("dns", &[Udp(53), Tcp(53)]),
    named("gre", &[Ip(47)]),
    named("icmp", &[Ip(1)]),
    named("icmpv6", &[Ip(58)]),
    named("lldp", &[EtherType(0x88cc)]),
    named("loopback", &[EtherType(0x9000)]),
    named("lsp-ping", &[Udp(3503)]),
    named("ospf", &[Ip(89)]),
    named("slow-protocols", &[EtherType(0x8809)]),
    named("ssh", &[Tcp(22)]),
];

/// Where a protocol is found.
#[derive(Clone, Copy, PartialEq)]
pub enum Carrier {
    EtherType(u16),
    Ip(u8),
    /// The ICMPv6 types of MLD.
    Mld,
    Udp(u16),
    Tcp(u16),
}

pub struct Protocol {
    pub name: &'static str,
    carriers: &'static [Carrier],
    pub codec: Option<&'static dyn Codec>,
}

pub trait Codec: Sync {
    /// Adds the unit that `bytes` starts with to `frame` and gives its length, which is above 0
    /// and below 128 KiB, or None if it is not all there. An error means that its end is unknown:
    /// any other fault goes to `frame`.
    fn decode(&self, bytes: &[u8], frame: &mut Frame) -> Result<Option<usize>>;

    /// Whether a unit is likely to start here, for finding one in the middle of a TCP stream.
    fn is_start(&self, bytes: &[u8]) -> bool;

    /// What errors call a unit, such as `LDP PDU`.
    fn unit(&self) -> &'static str;
}

const fn named(name: &'static str, carriers: &'static [Carrier]) -> Protocol {
    Protocol { name, carriers, codec: None }
}

pub fn on(carrier: Carrier) -> Option<&'static Protocol> {
    ALL.iter().find(|protocol| protocol.carriers.contains(&carrier))
}

/// What a line of a hex file holds, by LDP's version or BGP's marker.
pub fn sniff(line: &[u8]) -> Option<Layer> {
    let port = match line {
        [0, 1, ..] => ldp::PORT,
        _ if line.starts_with(&bgp::MARKER) => bgp::PORT,
        _ => return None,
    };
    on(Tcp(port)).map(Layer::Messages)
}

impl Protocol {
    /// Decodes a datagram or a line, which has to hold whole units.
    pub fn decode_all(&self, mut bytes: &[u8], frame: &mut Frame) {
        let Some(codec) = self.codec else { return frame.undecoded(self.name, bytes) };
        loop {
            match codec.decode(bytes, frame) {
                Ok(Some(len)) if len < bytes.len() => bytes = &bytes[len..],
                Ok(Some(_)) => return,
                Ok(None) => {
                    let (unit, len) = (codec.unit(), bytes.len());
                    return frame.error(format_args!("the {unit} is cut short after {len} bytes"));
                }
                Err(error) => return frame.error(format_args!("{error:#}")),
            }
        }
    }
}
