//! The forwarding plane: the engine, its tables and the workers that run it. It knows nothing of
//! configuration or protocols, and hears from the control plane only over the channel.
//!
//! This crate is internal to softpe: its interface may change in any release.

mod crew;
mod engine;
mod in_memory;
mod keeper;
mod ledger;
mod mac;
mod programmer;
mod sampler;
mod shared;
mod start;
mod stats;
mod supervisor;
mod tables;
mod worker;

pub use engine::{Engine, Wire};
pub use in_memory::InMemory;
pub use programmer::Programmer;
pub use start::{Dataplane, Refusal, Setting, check, start};
