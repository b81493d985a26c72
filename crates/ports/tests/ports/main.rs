//! Ports on veth pairs in private namespaces, against the kernel.

#![allow(unsafe_code)]

mod frames;
mod host;
mod rig;
mod rings;

use softpe_channel::Io;

const BOTH: &[Io] = &[Io::AfXdp, Io::AfPacket];
