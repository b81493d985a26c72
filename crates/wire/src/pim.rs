//! PIM version 2 (RFC 7761 section 4.9). softpe only listens to it, so there is no encoder.

use std::net::IpAddr;

use serde::Serialize;

use crate::macros::code_points;
use crate::snooped::{Error, Reader};

code_points! {
    MessageType(u8) {
        Hello = 0 "Hello",
        Register = 1 "Register",
        RegisterStop = 2 "Register-Stop",
        JoinPrune = 3 "Join/Prune",
        Bootstrap = 4 "Bootstrap",
        Assert = 5 "Assert",
        Graft = 6 "Graft",
        GraftAck = 7 "Graft-Ack",
        CandidateRp = 8 "Candidate-RP-Advertisement",
        StateRefresh = 9 "State Refresh",
        DfElection = 10 "DF Election",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Message {
    #[serde(rename = "type")]
    pub kind: MessageType,
    #[serde(flatten)]
    pub body: Body,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Body {
    Hello(Hello),
    /// Also of a Graft and a Graft-Ack.
    JoinPrune(JoinPrune),
    Assert {
        group: IpAddr,
        source: IpAddr,
        rpt: bool,
        preference: u32,
        metric: u32,
    },
    Register {
        null_register: bool,
    },
    RegisterStop {
        group: IpAddr,
        source: IpAddr,
    },
    Other {
        undecoded_bytes: usize,
    },
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Hello {
    pub hold_time: Option<u16>,
    pub lan_prune_delay: Option<LanPruneDelay>,
    pub dr_priority: Option<u32>,
    pub generation_id: Option<u32>,
    /// It can run dense mode, which is not to say that it does.
    pub state_refresh: bool,
    /// Its secondary addresses.
    pub addresses: Vec<IpAddr>,
    pub ignored_options: Vec<u16>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct LanPruneDelay {
    /// The T bit: it can do without Join suppression.
    pub tracking: bool,
    pub propagation_delay_ms: u16,
    pub override_interval_ms: u16,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct JoinPrune {
    pub upstream: IpAddr,
    pub hold_time: u16,
    pub groups: Vec<GroupSet>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct GroupSet {
    pub group: IpAddr,
    /// The mask's length, if it is shorter than the address.
    pub prefix_length: Option<u8>,
    pub bidirectional: bool,
    pub joins: Vec<Source>,
    pub prunes: Vec<Source>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Source {
    /// With `wildcard`, the rendezvous point's.
    pub address: IpAddr,
    pub sparse: bool,
    pub wildcard: bool,
    pub rpt: bool,
}

/// The checksum is not looked at.
pub fn decode(bytes: &[u8]) -> Result<Message, Error> {
    let body = &mut Reader::new(bytes);
    let [first, ..] = body.array::<4>()?;
    if first >> 4 != 2 {
        return Err(Error::Malformed("its version is not 2"));
    }
    let kind = MessageType::from(first & 0xf);
    let body = match kind {
        MessageType::Hello => Body::Hello(hello(body)?),
        MessageType::JoinPrune | MessageType::Graft | MessageType::GraftAck => {
            let (upstream, [_reserved, count], hold_time) =
                (unicast(body)?, body.array()?, body.u16()?);
            let groups = (0..count).map(|_| group_set(body)).collect::<Result<_, _>>()?;
            Body::JoinPrune(JoinPrune { upstream, hold_time, groups })
        }
        MessageType::Assert => {
            let (group, source) = (masked(body)?.address, unicast(body)?);
            let (word, metric) = (body.u32()?, body.u32()?);
            Body::Assert { group, source, rpt: word >> 31 != 0, preference: word << 1 >> 1, metric }
        }
        MessageType::Register => Body::Register { null_register: body.u32()? & 1 << 30 != 0 },
        MessageType::RegisterStop => {
            Body::RegisterStop { group: masked(body)?.address, source: unicast(body)? }
        }
        _ => Body::Other { undecoded_bytes: body.rest().len() },
    };
    Ok(Message { kind, body })
}

fn hello(body: &mut Reader) -> Result<Hello, Error> {
    let mut hello = Hello::default();
    while !body.is_empty() {
        let (option, mut value) = (body.u16()?, body.sized16()?);
        match option {
            1 => hello.hold_time = Some(value.whole(Reader::u16)?),
            2 => {
                let word = value.whole(Reader::u32)?;
                hello.lan_prune_delay = Some(LanPruneDelay {
                    tracking: word >> 31 != 0,
                    propagation_delay_ms: (word >> 16) as u16 & 0x7fff,
                    override_interval_ms: word as u16,
                });
            }
            19 => hello.dr_priority = Some(value.whole(Reader::u32)?),
            20 => hello.generation_id = Some(value.whole(Reader::u32)?),
            21 => hello.state_refresh = true,
            24 => hello.addresses.extend(value.list(unicast)?),
            _ => hello.ignored_options.push(option),
        }
    }
    Ok(hello)
}

fn group_set(body: &mut Reader) -> Result<GroupSet, Error> {
    let Masked { address: group, flags, prefix_length } = masked(body)?;
    let (joined, pruned) = (body.u16()?, body.u16()?);
    let mut sources = |count| (0..count).map(|_| source(body)).collect::<Result<_, _>>();
    let (joins, prunes) = (sources(joined)?, sources(pruned)?);
    Ok(GroupSet { group, prefix_length, bidirectional: flags & 0x80 != 0, joins, prunes })
}

fn source(body: &mut Reader) -> Result<Source, Error> {
    let Masked { address, flags, prefix_length: None } = masked(body)? else {
        return Err(Error::Malformed("a source's mask is shorter than its address"));
    };
    Ok(Source { address, sparse: flags & 4 != 0, wildcard: flags & 2 != 0, rpt: flags & 1 != 0 })
}

/// An encoded group or source address.
struct Masked {
    address: IpAddr,
    flags: u8,
    prefix_length: Option<u8>,
}

fn masked(body: &mut Reader) -> Result<Masked, Error> {
    let [family, encoding, flags, length] = body.array()?;
    let address = address(body, family, encoding)?;
    let whole = if address.is_ipv4() { 32 } else { 128 };
    if length > whole {
        return Err(Error::Malformed("a mask is longer than its address"));
    }
    Ok(Masked { address, flags, prefix_length: (length < whole).then_some(length) })
}

fn unicast(body: &mut Reader) -> Result<IpAddr, Error> {
    let [family, encoding] = body.array()?;
    address(body, family, encoding)
}

fn address(body: &mut Reader, family: u8, encoding: u8) -> Result<IpAddr, Error> {
    const LAST_ATTRIBUTE: u8 = 0x40;
    let address = match family {
        1 => body.array::<4>()?.into(),
        2 => body.array::<16>()?.into(),
        _ => return Err(Error::Malformed("an address is neither IPv4 nor IPv6")),
    };
    match encoding {
        0 => {}
        // Join Attributes follow (RFC 5384). None changes who wants what.
        1 => while (body.u8()?, body.sized8()?).0 & LAST_ATTRIBUTE == 0 {},
        _ => return Err(Error::Malformed("an address has an unknown encoding")),
    }
    Ok(address)
}
