//! Networks of real routers and real hosts in private namespaces, for `softpe lab`, benchmarks
//! and tests.
//!
//! This crate is internal to softpe: its interface may change in any release.
//!
//! ```no_run
//! # use softpe_lab::{Io, Network};
//! Network::run("target/debug/softpe".as_ref(), Io::AfXdp, |net| {
//!     let pe = net.router("pe", 1)?;
//!     let (a, b) = (pe.host("a", 1)?, pe.host("b", 2)?);
//!     pe.start(r#"vpls = [{ name = "blue", ac = [{ interface = "a" }, { interface = "b" }] }]"#)?;
//!     a.ping(b.ip)
//! })?;
//! # anyhow::Ok(())
//! ```

mod bridge;
mod ethtool;
mod frame;
mod guest;
mod host;
mod interface;
mod labs;
mod link;
mod load;
mod netlink;
mod network;
mod node;
mod process;
mod router;
mod tap;
mod wait;

pub use frame::{Frame, UDP_PORT, write_pcap};
pub use guest::Guest;
pub use host::{Host, Listener};
pub use interface::Interface;
pub use labs::{Args, run};
pub use link::{End, Link, Veth};
pub use load::{Load, Offer, Stream, Tally};
pub use network::{Io, Network};
pub use nix::sys::signal::Signal;
pub use node::{Node, Privilege, isolate};
pub use process::Process;
pub use router::Router;
pub use tap::{Tap, fence};
pub use wait::{PATIENCE, catch_interruptions, interruption, wait_for, wait_until};
