//! Ports as the control plane asks for them, and as the dataplane has them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::PortRole;

/// An interface to drive. When any of this changes, the port is opened again.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PortSpec {
    pub interface: Arc<str>,
    pub ifindex: u32,
    pub mtu: u32,
    pub role: PortRole,
    /// On an access port: whether to finish the sender's checksums and segmentation.
    /// `None` goes by the driver.
    pub finish_offloads: Option<bool>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PortState {
    Open(PortInfo),
    /// The dataplane keeps trying.
    Failed(Obstacle),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct PortInfo {
    pub mode: PortMode,
    pub driver: String,
    pub queues: u32,
    pub finishes_offloads: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum PortMode {
    AfXdpZeroCopy,
    AfXdpCopy,
    /// The XDP program runs in the kernel's stack, not in the driver.
    AfXdpGeneric,
    AfPacket,
}

/// Something on the host that is in the way, in words for the operator.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; {cure}")]
pub struct Obstacle {
    pub cause: String,
    pub cure: String,
}

impl Obstacle {
    pub fn new(cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { cause: cause.into(), cure: cure.into() }
    }
}
