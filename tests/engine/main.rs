//! Forwarding in memory, through the whole chain: configuration text, service model and engine.

mod cisco;
mod flows;
mod frames;
mod limits;
mod malformed;
mod manual;
mod meters;
mod property;
mod rig;
mod short_cuts;
#[path = "../skip.rs"]
mod skip;
mod snooping;
