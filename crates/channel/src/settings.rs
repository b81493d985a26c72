//! What is fixed when the dataplane starts.

use serde::{Deserialize, Serialize};

/// How ports are to be driven.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Io {
    /// AF_XDP where it is permitted, else AF_PACKET.
    #[default]
    Auto,
    AfXdp,
    AfPacket,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Settings {
    /// One worker is pinned to each. If empty, there is one worker and it is not pinned.
    pub cpus: Vec<usize>,
    pub io: Io,
    /// Workers spin instead of sleeping when there is nothing to do.
    pub busy_poll: bool,
    /// The size of the MAC table that all VSIs share.
    pub max_macs: usize,
    /// Packet buffers of 2 KiB for each worker.
    pub buffers: usize,
}
