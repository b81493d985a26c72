//! The control plane: configuration, the service model, signalling, netlink and the control socket.
//!
//! This crate is internal to softpe: its interface may change in any release.

pub mod bgp;
pub mod config;
pub mod daemon;
mod e_tree;
pub mod ldp;
mod metrics;
pub mod model;
mod netlink;
pub mod node;
pub mod rsvp;
mod seats;
pub mod snooping;
mod socket;

pub use socket::protocol;

/// A list that nearly always has one item, and then takes no allocation.
type Few<T> = smallvec::SmallVec<[T; 1]>;
