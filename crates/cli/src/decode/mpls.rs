//! Label stacks, and what follows them.

use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::ValueEnum;
use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice};
use serde::Serialize;
use serde_json::json;
use softpe_wire::control_word::{self, Payload as Announced};
use softpe_wire::ethernet::ADDRESSES_LEN;
use softpe_wire::mpls::StackEntry;
use softpe_wire::{Label, u16_at};

use super::{Frame, Inner, Layer, MAX_DEPTH, link};

/// The Generic Associated Channel Label.
const GAL: u32 = 13;

/// What follows the bottom label. Only signalling says so: the frame does not.
#[derive(Clone, Copy, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Payload {
    Ip,
    Ethernet,
    EthernetCw,
    Data,
}

/// One `--mpls-payload`.
#[derive(Clone)]
pub struct Rule {
    label: Option<Label>,
    payload: Payload,
}

impl FromStr for Rule {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (label, kind) = text.split_once('=').map_or((None, text), |(l, kind)| (Some(l), kind));
        let number = |text: &str| text.parse::<i64>().context("the label is not a number");
        let label = label.map(number).transpose()?.map(Label::try_from).transpose()?;
        let payload = Payload::from_str(kind, false)
            .map_err(|_| anyhow!("the kind is one of ip, ethernet, ethernet-cw and data"))?;
        Ok(Self { label, payload })
    }
}

pub fn entries<'a>(rules: &[Rule], mut bytes: &'a [u8], frame: &mut Frame) -> Inner<'a> {
    let mut stack = Vec::new();
    let bottom = loop {
        ensure!(stack.len() < MAX_DEPTH, "the label stack has more than {MAX_DEPTH} entries");
        let entry = StackEntry::at(bytes, 0).context("the label stack has no bottom")?;
        bytes = &bytes[StackEntry::LEN..];
        stack.push(entry);
        if entry.is_bottom() {
            break entry.label();
        }
    };
    let rule = |label| rules.iter().rfind(|rule| rule.label == label).map(|rule| rule.payload);
    // Any label may be the pseudowire's, since a flow label can lie beneath it.
    let known = (stack.iter().rev().find_map(|entry| rule(Some(entry.label()))))
        .or(bottom.is_explicit_null().then_some(Payload::Ip))
        .or((bottom.get() == GAL).then_some(Payload::Data))
        .or(rule(None));
    let payload = known.unwrap_or_else(|| guess(bytes, frame.snapped));
    frame.guessed |= known.is_none();
    let fields = |entry: &StackEntry| json!({ "label": entry.label(), "tc": entry.traffic_class(), "ttl": entry.ttl() });
    let stack: Vec<_> = stack.iter().map(fields).collect();
    frame.layer("mpls", json!({ "stack": stack, "payload": payload, "guessed": known.is_none() }));
    let layer = match payload {
        Payload::Ip => Layer::Ip,
        Payload::Ethernet => Layer::ETHERNET,
        Payload::EthernetCw => Layer::ControlWord,
        Payload::Data => Layer::Data,
    };
    Ok(Some((layer, bytes)))
}

/// The first nibble is not enough to go by, since a MAC address may start with any.
fn guess(bytes: &[u8], snapped: bool) -> Payload {
    /// The least that an Ethernet frame carries; shorter packets are padded.
    const MIN_PAYLOAD: usize = 46;

    let ipv4 = Ipv4HeaderSlice::from_slice(bytes)
        .is_ok_and(|header| header.to_header().calc_header_checksum() == header.header_checksum());
    let ipv6 = Ipv6HeaderSlice::from_slice(bytes).is_ok_and(|header| {
        let len = header.slice().len() + usize::from(header.payload_length());
        len == bytes.len() || if len > bytes.len() { snapped } else { bytes.len() <= MIN_PAYLOAD }
    });
    // 0 for no likeness, 1 for a length field, 2 for an EtherType that has a name.
    let likeness = |start: usize| match u16_at(bytes, start + ADDRESSES_LEN) {
        Some(ethertype) if link::is_known(ethertype) => 2,
        Some(1..=link::MAX_LENGTH_FIELD) => 1,
        _ => 0,
    };
    match bytes {
        _ if ipv4 || ipv6 => Payload::Ip,
        [0, _, _, _, ..] if likeness(control_word::LEN) >= likeness(0).max(1) => {
            Payload::EthernetCw
        }
        [0, 0, 0, 0, ..] if likeness(0) < 2 => Payload::EthernetCw,
        _ if likeness(0) > 0 => Payload::Ethernet,
        [0x10, 0, _, _, ..] => Payload::EthernetCw,
        _ => Payload::Data,
    }
}

pub fn control_word<'a>(bytes: &'a [u8], frame: &mut Frame) -> Inner<'a> {
    let (word, rest) = link::header("control word", bytes)?;
    let number = u16::from_be_bytes([word[2], word[3]]);
    let announced = control_word::payload(word);
    match announced {
        Announced::Invalid => bail!("the control word starts with {:#x}, not 0 or 1", word[0] >> 4),
        Announced::Channel => {
            frame.layer("associated-channel", json!({ "channel_type": format!("{number:#06x}") }));
        }
        Announced::Frame | Announced::Fragment => {
            let fragment = announced == Announced::Fragment;
            frame.layer("control-word", json!({ "sequence": number, "fragment": fragment }));
        }
    }
    Ok(Some((if announced == Announced::Frame { Layer::ETHERNET } else { Layer::Data }, rest)))
}
