//! Network interfaces as the workers use them: AF_XDP, AF_PACKET, and the memory that frames
//! live in. Outside the lab, all of softpe's `unsafe` code is here.
//!
//! This crate is internal to softpe: its interface may change in any release.

#![allow(unsafe_code)]

mod bpf;
mod endpoint;
mod finish;
mod host;
mod memory;
mod open;
mod packet;
mod pool;
mod probe;
mod raw_ip;
mod sockets;
mod sys;
mod tcp_md5;
mod xsk;

pub use endpoint::Endpoint;
pub use memory::{Pages, prefetch, prefetch_at, return_large_blocks};
pub use open::{OpenError, Opener, Port};
pub use pool::{Frame, Pool};
pub use probe::probe;
pub use raw_ip::take_router_alerts;
pub use sockets::Sockets;
pub use sys::{Doorbell, allowed_cpus, pin_to};
pub use tcp_md5::set_tcp_md5_key;
