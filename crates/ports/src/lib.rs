//! Network interfaces as the workers use them: AF_XDP, AF_PACKET, and the memory that frames
//! live in. All of softpe's `unsafe` code is here.
//!
//! This crate is internal to softpe: its interface may change in any release.

#![allow(unsafe_code)]

mod memory;
mod pool;

pub use memory::{Pages, prefetch};
pub use pool::{Frame, Pool};
