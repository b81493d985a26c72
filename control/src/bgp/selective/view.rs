//! What `softpe show streams` reports. These types are its JSON: fields may be added, and never
//! renamed.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use softpe_wire::Label;
use strum::Display;

use crate::model::binding::{Name, Signal};

/// A stream that enters the core here, or that another PE announces.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Stream {
    pub vpls: Name,
    /// `None` is a wildcard.
    pub source: Option<IpAddr>,
    pub group: Option<IpAddr>,
    pub role: Role,
    /// The PE that sends it into the core.
    pub sender: Ipv4Addr,
    pub stage: Stage,
    /// At the root, what gives it a tree.
    pub policy: Option<Policy>,
    /// Its selective tree. Ingress replication has only a signal, and a static tree has none.
    pub tree: Option<Name>,
    pub signal: Option<Signal>,
    pub label: Option<Label>,
    /// At the root, the PEs that have asked for it. At a leaf, this one if it has.
    pub leaves: Vec<Ipv4Addr>,
    /// The PEs that get a copy by pseudowire once it is selective.
    pub by_pseudowire: Vec<Ipv4Addr>,
    /// The PEs that are known not to want it.
    pub unwanted: usize,
    /// Of the stream's entry at the root. At a leaf, of all that has its tree and label.
    pub frames: Option<u64>,
    pub bytes: Option<u64>,
    pub bits_per_second: Option<u64>,
    /// That, times the PEs that it is kept from.
    pub saved_bits_per_second: Option<u64>,
    /// Why it does not take its tunnel.
    pub reason: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Role {
    Root,
    Leaf,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Stage {
    /// At the root, it goes the way of broadcast.
    Inclusive,
    /// It is announced without a tunnel.
    Tracked,
    Switching,
    Selective,
    Returning,
    /// At a leaf, a receiver wants it.
    Joined,
    /// The last has gone, less than `withdraw-delay` ago.
    Leaving,
    Unwanted,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Policy {
    /// A `send` entry has it.
    Named,
    /// `promote-kbps` is weighed against it.
    Automatic,
}

impl Stream {
    pub(super) fn new(vpls: &Name, stream: softpe_channel::Stream, sender: Ipv4Addr) -> Self {
        Self {
            vpls: vpls.clone(),
            source: stream.source,
            group: stream.group,
            role: Role::Root,
            sender,
            stage: Stage::Inclusive,
            policy: None,
            tree: None,
            signal: None,
            label: None,
            leaves: Vec::new(),
            by_pseudowire: Vec::new(),
            unwanted: 0,
            frames: None,
            bytes: None,
            bits_per_second: None,
            saved_bits_per_second: None,
            reason: None,
        }
    }

    pub(super) fn set_rate(&mut self, rate: u64) {
        let spared = if self.stage == Stage::Selective { self.unwanted as u64 } else { 0 };
        self.bits_per_second = Some(rate);
        self.saved_bits_per_second = (self.role == Role::Root).then(|| rate.saturating_mul(spared));
    }

    /// Whether it has a counter, and no rate yet.
    pub(crate) fn needs_sample(&self) -> bool {
        self.bytes.is_some() && self.bits_per_second.is_none()
    }

    /// Takes its rate from how far its counter has moved in a while.
    pub(crate) fn sample(&mut self, earlier_bytes: u64, elapsed: Duration) {
        if let Some(bytes) = self.bytes.and_then(|now| now.checked_sub(earlier_bytes)) {
            self.set_rate((bytes as f64 * 8.0 / elapsed.as_secs_f64()) as u64);
        }
    }
}
