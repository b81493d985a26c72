//! IPv4, IPv6, UDP and TCP. Their checksums are not verified: offloads leave them wrong.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, anyhow, ensure};
use etherparse::{IpNumber, LaxIpSlice, TcpSlice, UdpSlice};
use serde_json::json;
use softpe_wire::snooped;

use super::protocol::{self, Carrier};
use super::stream::{Segment, Streams};
use super::{Frame, Inner, Layer};

/// RFC 7510.
const MPLS_IN_UDP: u16 = 6635;

pub fn packet<'a>(streams: &mut Streams, bytes: &'a [u8], frame: &mut Frame) -> Inner<'a> {
    let (packet, fault) =
        LaxIpSlice::from_slice(bytes).map_err(|e| anyhow!("bad IP header: {e}"))?;
    let (source, destination) = (packet.source_addr(), packet.destination_addr());
    let (name, ttl) = match &packet {
        LaxIpSlice::Ipv4(packet) => ("ipv4", packet.header().ttl()),
        LaxIpSlice::Ipv6(packet) => ("ipv6", packet.header().hop_limit()),
    };
    let payload = packet.payload();
    let (number, fragment, rest) = (payload.ip_number, payload.fragmented, payload.payload);
    frame.layer(
        name,
        json!({ "source": source, "destination": destination, "ttl": ttl, "fragment": fragment }),
    );
    if let Some((error, _)) = fault {
        return Err(anyhow!("bad IP extension header: {error}"));
    }
    ensure!(!payload.incomplete || frame.snapped, "the IP packet is longer than its frame");
    let layer = match number {
        _ if fragment => None,
        IpNumber::UDP => return udp(rest, frame),
        IpNumber::TCP => return tcp(streams, (source, destination), rest, frame),
        IpNumber::IPV4 | IpNumber::IPV6 => Some(Layer::Ip),
        IpNumber::MPLS_IN_IP => Some(Layer::Mpls),
        // Queries, reports and Done, of both versions.
        IpNumber::IPV6_ICMP if matches!(rest, [130..=132 | 143, ..]) => {
            protocol::on(Carrier::Mld).map(Layer::Messages)
        }
        _ => protocol::on(Carrier::Ip(number.0)).map(Layer::Messages),
    };
    if matches!(layer, Some(Layer::Messages(it)) if matches!(it.name, "igmp" | "mld" | "pim"))
        && !payload.incomplete
        && !snooped::is_intact(source, destination, number.0, rest)
    {
        frame.error("the message's checksum is wrong");
    }
    if layer.is_none() {
        frame.layer("data", json!({ "ip_protocol": number.0, "undecoded_bytes": rest.len() }));
    }
    Ok(layer.map(|layer| (layer, rest)))
}

fn udp<'a>(bytes: &'a [u8], frame: &mut Frame) -> Inner<'a> {
    let parse = if frame.snapped { UdpSlice::from_slice_lax } else { UdpSlice::from_slice };
    let udp = parse(bytes).context("bad UDP header")?;
    let (source, destination) = (udp.source_port(), udp.destination_port());
    frame.layer("udp", json!({ "source_port": source, "destination_port": destination }));
    let on = |port| protocol::on(Carrier::Udp(port));
    let layer = match destination {
        MPLS_IN_UDP => Layer::Mpls,
        _ => on(destination).or(on(source)).map_or(Layer::Data, Layer::Messages),
    };
    Ok(Some((layer, udp.payload())))
}

fn tcp<'a>(
    streams: &mut Streams,
    (from, to): (IpAddr, IpAddr),
    bytes: &'a [u8],
    frame: &mut Frame,
) -> Inner<'a> {
    let tcp = TcpSlice::from_slice(bytes).map_err(|error| anyhow!("bad TCP header: {error}"))?;
    let (source, destination, payload) = (tcp.source_port(), tcp.destination_port(), tcp.payload());
    let (sequence, syn) = (tcp.sequence_number(), tcp.syn());
    let acknowledgment = tcp.ack().then(|| tcp.acknowledgment_number());
    frame.layer(
        "tcp",
        json!({
            "source_port": source, "destination_port": destination,
            "sequence": sequence, "acknowledgment": acknowledgment, "length": payload.len(),
            "syn": syn, "fin": tcp.fin(), "rst": tcp.rst(),
        }),
    );
    let on = |port| protocol::on(Carrier::Tcp(port));
    let protocol = on(destination).or(on(source));
    if let Some(codec) = protocol.and_then(|protocol| protocol.codec) {
        let flow = (SocketAddr::new(from, source), SocketAddr::new(to, destination));
        // What a reset carries is no part of the stream.
        let payload = if tcp.rst() { &[] } else { payload };
        streams.add(codec, Segment { flow, sequence, syn, acknowledgment, payload }, frame);
        return Ok(None);
    }
    Ok((!payload.is_empty()).then(|| (protocol.map_or(Layer::Data, Layer::Messages), payload)))
}
