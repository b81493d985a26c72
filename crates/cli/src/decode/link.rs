//! Link headers and VLAN tags.

use anyhow::{Context, Result, bail};
use etherparse::{Ethernet2Header, SingleVlanHeader};
use pcap_file::DataLink;
use serde_json::json;
use softpe_wire::ethernet::{IPV4, IPV6, MPLS, MPLS_UPSTREAM};
use softpe_wire::{Mac, Tpid};

use super::{Frame, Inner, Layer, protocol, protocol::Carrier};

/// Up to here, the EtherType field holds a length, and an LLC header follows.
pub const MAX_LENGTH_FIELD: u16 = 1500;
/// The TPID of outer tags before IEEE 802.1ad.
const OLD_QINQ: u16 = 0x9100;

/// Splits off a header of `N` bytes.
pub fn header<'a, const N: usize>(name: &str, bytes: &'a [u8]) -> Result<([u8; N], &'a [u8])> {
    let split = bytes.split_first_chunk().map(|(header, rest)| (*header, rest));
    split.with_context(|| format!("the {name} is cut short: {} of {N} bytes", bytes.len()))
}

pub fn link<'a>(link: DataLink, bytes: &'a [u8], frame: &mut Frame) -> Inner<'a> {
    let (name, ethertype, rest) = match link {
        DataLink::ETHERNET => {
            let (header, rest) = header("Ethernet header", bytes)?;
            let Ethernet2Header { source, destination, ether_type } =
                Ethernet2Header::from_bytes(header);
            frame.layer(
                "ethernet",
                json!({ "source": Mac(source), "destination": Mac(destination) }),
            );
            return Ok(Some((Layer::EtherType(ether_type.0), rest)));
        }
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => return Ok(Some((Layer::Ip, bytes))),
        DataLink::PPP | DataLink::PPP_HDLC => return ppp(bytes, frame),
        DataLink::FRELAY => return frame_relay(bytes, frame),
        DataLink::LINUX_SLL => {
            let ([.., high, low], rest) = header::<16>("Linux cooked header", bytes)?;
            ("linux-sll", [high, low], rest)
        }
        DataLink::LINUX_SLL2 => {
            let ([high, low, ..], rest) = header::<20>("Linux cooked header", bytes)?;
            ("linux-sll2", [high, low], rest)
        }
        DataLink::C_HDLC => {
            let ([_, _, high, low], rest) = header("Cisco HDLC header", bytes)?;
            ("cisco-hdlc", [high, low], rest)
        }
        other => bail!("link type {} is not supported", u32::from(other)),
    };
    frame.layer(name, json!({}));
    Ok(Some((Layer::EtherType(u16::from_be_bytes(ethertype)), rest)))
}

/// Address and control may be left out, and the protocol compressed to one octet.
fn ppp<'a>(bytes: &'a [u8], frame: &mut Frame) -> Inner<'a> {
    let (number, rest) = match bytes.strip_prefix(&[0xff, 0x03]).unwrap_or(bytes) {
        [low, rest @ ..] if low & 1 == 1 => (u16::from(*low), rest),
        bytes => header("PPP header", bytes).map(|(n, rest)| (u16::from_be_bytes(n), rest))?,
    };
    frame.layer("ppp", json!({ "number": format!("{number:#06x}") }));
    let layer = match number {
        0x0021 | 0x0057 => Layer::Ip,
        0x0281 | 0x0283 => Layer::Mpls,
        _ => Layer::Data,
    };
    Ok(Some((layer, rest)))
}

/// The address is followed by a control octet and an NLPID, or in Cisco's form by an EtherType.
fn frame_relay<'a>(bytes: &'a [u8], frame: &mut Frame) -> Inner<'a> {
    let ([first, second, high, low], rest) = header("Frame Relay header", bytes)?;
    let dlci = u16::from(first >> 2) << 4 | u16::from(second >> 4);
    frame.layer("frame-relay", json!({ "dlci": dlci }));
    let layer = match [high, low] {
        [0x03, 0xcc | 0x8e] => Layer::Ip,
        [0x03, _] => Layer::Data,
        ethertype => Layer::EtherType(u16::from_be_bytes(ethertype)),
    };
    Ok(Some((layer, rest)))
}

/// The layer that an EtherType other than a tag's names.
fn layer_of(ethertype: u16) -> Option<Layer> {
    match ethertype {
        IPV4 | IPV6 => Some(Layer::Ip),
        MPLS | MPLS_UPSTREAM => Some(Layer::Mpls),
        _ => protocol::on(Carrier::EtherType(ethertype)).map(Layer::Messages),
    }
}

fn opens_tag(ethertype: u16) -> bool {
    Tpid::opens_tag(ethertype) || ethertype == OLD_QINQ
}

pub fn is_known(ethertype: u16) -> bool {
    opens_tag(ethertype) || layer_of(ethertype).is_some()
}

pub fn ethertype<'a>(ethertype: u16, bytes: &'a [u8], frame: &mut Frame) -> Inner<'a> {
    let in_hex = format!("{ethertype:#06x}");
    if opens_tag(ethertype) {
        let (tag, rest) = header("VLAN tag", bytes)?;
        let tag = SingleVlanHeader::from_bytes(tag);
        let (id, priority) = (tag.vlan_id.value(), tag.pcp.value());
        let drop_eligible = tag.drop_eligible_indicator;
        frame.layer(
            "vlan",
            json!({ "id": id, "priority": priority, "drop_eligible": drop_eligible, "tpid": in_hex }),
        );
        return Ok(Some((Layer::EtherType(tag.ether_type.0), rest)));
    }
    let layer = layer_of(ethertype);
    match (layer, ethertype) {
        (Some(_), _) => {}
        (None, ..=MAX_LENGTH_FIELD) => frame.undecoded(llc_name(bytes), bytes),
        (None, _) => {
            frame.layer("data", json!({ "ethertype": in_hex, "undecoded_bytes": bytes.len() }))
        }
    }
    Ok(layer.map(|layer| (layer, bytes)))
}

fn llc_name(bytes: &[u8]) -> &'static str {
    match bytes {
        [0x42, 0x42, ..] | [0xaa, 0xaa, 3, 0, 0, 0x0c, 0x01, 0x0b, ..] => "stp",
        [0xaa, 0xaa, 3, 0, 0, 0x0c, 0x20, 0x00, ..] => "cdp",
        [0xfe, 0xfe, 3, 0x83, ..] => "is-is",
        _ => "llc",
    }
}
