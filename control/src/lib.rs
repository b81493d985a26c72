//! The control plane: configuration, the service model, netlink and the control socket.
//!
//! This crate is internal to softpe: its interface may change in any release.

pub mod config;
pub mod daemon;
mod metrics;
pub mod model;
mod netlink;
mod seats;
mod socket;

pub use socket::protocol;
