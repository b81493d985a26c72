//! What a port reads from its interface, and what it changes there until it closes.

mod interface;
mod netlink;
mod offloads;
mod silence;

pub use interface::{Interface, Queues};
pub use offloads::Offloads;
pub use silence::Silence;
