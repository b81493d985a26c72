//! The only vocabulary that the control plane and the dataplane share: commands go down, events
//! and counters come up. Nothing here says which protocol or file an entry came from.
//!
//! This crate is internal to softpe: its interface may change in any release.

mod command;
mod counters;
mod id;
mod port;
mod punt;
mod request;
mod settings;
mod tap;

pub use command::*;
pub use counters::*;
pub use id::*;
pub use port::*;
pub use punt::*;
pub use request::*;
pub use settings::*;
pub use tap::*;
