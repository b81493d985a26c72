//! The kinds of value that keys take.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;

use softpe_wire::bgp::{Family, RouteDistinguisher, RouteTarget, VeId};
use softpe_wire::ip::is_link_local_group;
use softpe_wire::{Label, VlanId};
use toml::de::DeValue;

use super::diagnostics::is_unprintable;
use super::{RouteHop, VplsId};
use crate::model::binding::{FlowLabels, Name};
use crate::node::host::Prefix;
use crate::node::transport::Password;

/// Completes "`key` = value ...".
type Fault = &'static str;

const OUT_OF_RANGE: Fault = "is out of range";
const NOT_UNICAST: Fault = "is not a unicast address";

pub struct Kind<T> {
    /// Completes "give ...".
    pub wanted: &'static str,
    pub read: fn(&DeValue<'_>) -> Result<T, Fault>,
}

macro_rules! number {
    ($what:literal, $min:literal..=$max:literal) => {
        Kind {
            wanted: concat!($what, " from ", $min, " to ", $max),
            read: |value| {
                let number = integer(value)?;
                let fits = number.try_into().ok().filter(|_| ($min..=$max).contains(&number));
                fits.ok_or(OUT_OF_RANGE)
            },
        }
    };
}

pub const CPU: Kind<usize> = number!("a CPU number", 0..=1023);
pub const BUFFERS: Kind<usize> = number!("a number of buffers", 1024..=262_144);
pub const MAX_MACS: Kind<usize> = number!("a number of addresses", 1024..=16_777_216);
pub const MAC_LIMIT: Kind<u32> = number!("a number of addresses", 1..=16_777_216);
pub const MAC_AGE: Kind<u16> = number!("a number of seconds", 1..=43_200);
pub const HOLD_TIME: Kind<u16> = number!("a number of seconds", 3..=3600);
pub const REFRESH_TIME: Kind<u16> = number!("a number of seconds", 1..=3600);
pub const HELLO_INTERVAL: Kind<u16> = number!("a number of seconds", 0..=60);
pub const MTU: Kind<u16> = number!("a number of bytes", 68..=9216);
pub const PORT: Kind<u16> = number!("a TCP port", 1..=65_535);
pub const PREFERENCE: Kind<u16> = number!("a number", 1..=65_535);
pub const TTL: Kind<u8> = number!("a number of hops", 1..=255);
pub const ASN: Kind<u32> = number!("an AS number", 1..=4_294_967_294);
pub const DELAY: Kind<u16> = number!("a number of seconds", 0..=3600);
pub const PERCENT: Kind<u8> = number!("a percentage", 0..=100);
pub const MAX_TREES: Kind<usize> = number!("a number of trees", 1..=4096);
pub const WASTE: Kind<u32> = number!("kilobits per second", 0..=4_294_967_295);
pub const ROUTE_LIMIT: Kind<u32> = number!("a number of routes", 1..=16_777_216);
pub const LABEL_LIMIT: Kind<u32> = number!("a number of labels", 1..=1_048_576);
pub const STATE_LIMIT: Kind<usize> = number!("a number", 0..=1_048_576);
pub const IGMP: Kind<u8> = number!("a version", 2..=3);
pub const MLD: Kind<u8> = number!("a version", 1..=2);
pub const ROBUSTNESS: Kind<u8> = number!("a number of queries", 1..=7);
pub const QUERY_INTERVAL: Kind<u16> = number!("a number of seconds", 2..=3600);
pub const RESPONSE_INTERVAL: Kind<u16> = number!("a number of seconds", 1..=25);
pub const LAST_MEMBER_INTERVAL: Kind<u16> = number!("a number of milliseconds", 100..=25_000);

pub const SNOOPING: Kind<bool> =
    Kind { wanted: "true, false, or a table such as { querier = true }", read: BOOL.read };

pub const QUERIER: Kind<IpAddr> = Kind {
    wanted: "a spare IPv4 address of the customer's LAN, or a link-local IPv6 address",
    read: |value| match address(value)? {
        IpAddr::V6(address) if !address.is_unicast_link_local() => Err("is not link-local"),
        address => Some(address).filter(|&address| is_unicast(address)).ok_or(NOT_UNICAST),
    },
};

pub const VE_ID: Kind<VeId> = Kind {
    wanted: "a number from 1 to 65535 that no other site of the service has",
    read: |value| integer(value)?.try_into().map_err(|_| OUT_OF_RANGE),
};

const BGP_ID: &str =
    "AS:NUMBER or ADDRESS:NUMBER in six bytes, such as \"65000:1\" or \"198.51.100.1:7\"";

pub const RD: Kind<RouteDistinguisher> = Kind {
    wanted: BGP_ID,
    read: |value| string(value)?.parse().map_err(|_| "is not a route distinguisher"),
};

pub const ROUTE_TARGET: Kind<RouteTarget> = Kind {
    wanted: BGP_ID,
    read: |value| string(value)?.parse().map_err(|_| "is not a route target"),
};

pub const CLUSTER_ID: Kind<Ipv4Addr> = Kind {
    wanted: "four numbers written as an IPv4 address, such as \"198.51.100.9\"",
    read: |value| string(value)?.parse().map_err(|_| "is not a cluster ID"),
};

pub const PREFIX: Kind<Prefix> = Kind {
    wanted: "an IPv4 prefix, such as \"198.51.100.0/25\"",
    read: |value| {
        let prefix: Prefix = string(value)?.parse().map_err(|_| "is not a prefix")?;
        (prefix == prefix.trunc()).then_some(prefix).ok_or("has bits set beyond its length")
    },
};

pub const FAMILY: Kind<Family> = Kind {
    wanted: "\"l2vpn-vpls\", \"l2vpn-mcast-vpls\", \"ipv4-mcast-vpn\", \"ipv6-mcast-vpn\", \"ipv4-labeled-unicast\" or \"ipv4-route-target\"",
    read: |value| {
        let name = string(value)?;
        let is_named = |family: &Family| family.to_string().eq_ignore_ascii_case(name);
        Family::KNOWN.into_iter().find(is_named).ok_or("is not a supported address family")
    },
};

pub const PW_ID: Kind<u32> = number!("the number that the peer has too,", 1..=4_294_967_295);

pub const VPLS_ID: Kind<VplsId> = Kind {
    wanted: "a 2-octet AS number or an IPv4 address, a colon and a number, such as \"65000:7\"",
    read: |value| VplsId::parse(string(value)?).ok_or("is not a VPLS-id"),
};

pub const FLOW_LABELS: Kind<FlowLabels> = Kind {
    wanted: "true or false, or for one direction \"send\" or \"receive\"",
    read: |value| {
        let is = |word| value.as_str().is_some_and(|given| given.eq_ignore_ascii_case(word));
        let one = (is("send") || is("receive")).then(|| (is("send"), is("receive")));
        let directions = value.as_bool().map(|both| (both, both)).or(one);
        let (send, receive) = directions.ok_or("is neither true, false nor a direction")?;
        Ok(FlowLabels { send, receive })
    },
};

pub const RATE: Kind<NonZeroU32> = Kind {
    wanted: "frames per second, from 1 to 4294967295, or leave the key out for no limit",
    read: |value| integer(value)?.try_into().ok().and_then(NonZeroU32::new).ok_or(OUT_OF_RANGE),
};

pub const BANDWIDTH: Kind<u64> = Kind {
    wanted: "bits per second up to \"100T\", as a number or with k, M, G or T, such as \"2.5G\"",
    read: |value| {
        let bits = match value.as_str() {
            Some(text) => scaled(text).ok_or("is not a bandwidth")?,
            None => integer(value)? as f64,
        };
        (0.0..=1e14).contains(&bits).then_some(bits.round() as u64).ok_or(OUT_OF_RANGE)
    },
};

pub const ROUTE_HOP: Kind<RouteHop> = Kind {
    wanted: "the next router's IPv4 address, or one further on as in \"198.51.100.9 loose\"",
    read: |value| {
        let text = string(value)?;
        let (address, kind) = text.split_once(' ').unwrap_or((text, "strict"));
        let address: Ipv4Addr = address.parse().map_err(|_| "is not an IPv4 address")?;
        let is_loose = kind.eq_ignore_ascii_case("loose");
        if !is_loose && !kind.eq_ignore_ascii_case("strict") {
            return Err("is neither strict nor loose");
        }
        is_unicast(address.into()).then_some(RouteHop { address, is_loose }).ok_or(NOT_UNICAST)
    },
};

pub const VLAN: Kind<VlanId> = Kind {
    wanted: "a VLAN ID from 1 to 4094",
    read: |value| integer(value)?.try_into().map_err(|_| OUT_OF_RANGE),
};

pub const LABEL: Kind<Label> =
    Kind { wanted: "a label from 16 to 1048575", read: |value| label(value, |_| false) };

pub const TRANSPORT_LABEL: Kind<Label> = Kind {
    wanted: "a label from 16 to 1048575, 0 or 2 for explicit null, or 3 for implicit null",
    read: |value| label(value, |label| label.is_explicit_null() || label == Label::IMPLICIT_NULL),
};

pub const BOOL: Kind<bool> = Kind {
    wanted: "true or false, without quotes",
    read: |value| value.as_bool().ok_or("is neither true nor false"),
};

pub const NAME: Kind<Name> = Kind {
    wanted: "a name of 1 to 128 printable characters, in quotes",
    read: |value| {
        let name = string(value)?;
        let valid = (1..=128).contains(&name.chars().count()) && !name.contains(is_unprintable);
        valid.then(|| name.into()).ok_or("is not a valid name")
    },
};

pub const PASSWORD: Kind<Password> = Kind {
    wanted: "1 to 80 bytes, in quotes",
    read: |value| Password::new(string(value)?.as_bytes()).ok_or("is empty or too long"),
};

/// The kernel's rule, in `dev_valid_name`.
pub const INTERFACE: Kind<Name> = Kind {
    wanted: "a name as `ip link` shows it, in quotes: 1 to 15 bytes, without spaces, `/` or `:`",
    read: |value| {
        let name = string(value)?;
        let banned = |c: char| c == '/' || c == ':' || c.is_whitespace() || is_unprintable(c);
        let valid = name.len() <= 15 && !matches!(name, "" | "." | "..") && !name.contains(banned);
        valid.then(|| name.into()).ok_or("is not a valid interface name")
    },
};

/// `sun_path` holds 108 bytes, with the terminator and the `~` of a socket that is not ready.
pub const SOCKET: Kind<PathBuf> = Kind {
    wanted: "a path of 1 to 106 bytes, such as \"/run/softpe/pe1.sock\"",
    read: |value| {
        let path = string(value)?;
        let valid = (1..=106).contains(&path.len()) && !path.ends_with('/');
        let valid = valid && !path.contains(is_unprintable);
        valid.then(|| path.into()).ok_or("cannot be the path of a socket")
    },
};

pub const LISTEN: Kind<SocketAddr> = Kind {
    wanted: "an address and a port, such as \"127.0.0.1:9500\" or \"[::1]:9500\"",
    read: |value| string(value)?.parse().map_err(|_| "is not an address and port"),
};

pub const ROUTER: Kind<Ipv4Addr> = Kind {
    wanted: "a router's IPv4 address, such as \"198.51.100.1\"",
    read: |value| {
        let address: Ipv4Addr = string(value)?.parse().map_err(|_| "is not an IPv4 address")?;
        is_unicast(address.into()).then_some(address).ok_or(NOT_UNICAST)
    },
};

pub const NEXT_HOP: Kind<IpAddr> = Kind {
    wanted: "the neighbour's IPv4 or IPv6 address, such as \"192.0.2.2\"",
    read: |value| Some(address(value)?).filter(|&hop| is_unicast(hop)).ok_or(NOT_UNICAST),
};

pub const SOURCE: Kind<Option<IpAddr>> = Kind {
    wanted: "the sender's own IPv4 or IPv6 address, or \"*\" for any",
    read: |value| match address_or_any(value)? {
        Some(source) if !is_unicast(source) => Err(NOT_UNICAST),
        source => Ok(source),
    },
};

pub const GROUP: Kind<Option<IpAddr>> = Kind {
    wanted: "a multicast group of wider scope than the link, such as \"232.1.1.1\", or \"*\" for any",
    read: |value| match address_or_any(value)? {
        Some(group) if !group.is_multicast() => Err("is not a multicast address"),
        Some(group) if is_link_local_group(group) => Err("is link-local, and always floods"),
        group => Ok(group),
    },
};

fn integer(value: &DeValue<'_>) -> Result<i64, Fault> {
    let integer = value.as_integer().ok_or(match value {
        DeValue::String(_) => "is text in quotes, not a number",
        _ => "is not a whole number",
    })?;
    i64::from_str_radix(integer.as_str(), integer.radix()).map_err(|_| OUT_OF_RANGE)
}

fn scaled(text: &str) -> Option<f64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let power = ["", "k", "M", "G", "T"].iter().position(|it| it.eq_ignore_ascii_case(unit))?;
    Some(number.trim_end().parse::<f64>().ok()? * 1000_f64.powi(power as i32))
}

fn string<'v>(value: &'v DeValue<'_>) -> Result<&'v str, Fault> {
    value.as_str().ok_or("is not text in quotes")
}

fn label(value: &DeValue<'_>, allowed: fn(Label) -> bool) -> Result<Label, Fault> {
    let label = Label::try_from(integer(value)?).map_err(|_| OUT_OF_RANGE)?;
    let usable = !label.is_reserved() || allowed(label);
    usable.then_some(label).ok_or("is a reserved label, out of range here")
}

fn address(value: &DeValue<'_>) -> Result<IpAddr, Fault> {
    string(value)?.parse().map_err(|_| "is not an IP address")
}

fn address_or_any(value: &DeValue<'_>) -> Result<Option<IpAddr>, Fault> {
    (value.as_str() != Some("*")).then(|| address(value)).transpose()
}

fn is_unicast(address: IpAddr) -> bool {
    !address.is_unspecified() && !address.is_multicast() && address != Ipv4Addr::BROADCAST
}
