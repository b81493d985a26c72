//! Networks in memory: real control planes and real engines, on virtual time. All that is random
//! follows from one seed. It is for tests, so a mistake panics, and the routers' logs go with it.
//!
//! ```
//! let mut net = softpe_sim::Network::new("pe1-p-pe2");
//! let pe = |port, peer| {
//!     format!(
//!         r#"[ldp]
//!         [[vpls]]
//!         name = "blue"
//!         ac = [{{ interface = "{port}" }}]
//!         pw = [{{ peer = "@{peer}", in-label = 100, out-label = 100 }}]"#
//!     )
//! };
//! net.start("pe1", &pe("a", "pe2"));
//! net.start("p", "[ldp]");
//! net.start("pe2", &pe("b", "pe1"));
//! net.settle();
//! assert_eq!(net.broadcast("a").receivers(), ["b"]);
//!
//! net.cut("p", "pe2");
//! net.settle();
//! assert!(net.broadcast("a").receivers().is_empty());
//! ```
//!
//! The Nth router to be named has the router-id 198.51.100.N, which a configuration may write as
//! `@name`, and the address 192.0.2.N on each link. A link's interface is named after the router at
//! its far end. Any other interface that a configuration names is a customer's port.
//!
//! `=` in place of `-` is a border, as in `pe1-p1-asbr1=asbr2-p2-pe2`. Its ports have `border = true`,
//! and no route crosses it but those of its two ends to each other, and those of [`Network::leak`].
//! A configuration may write a router's address on links as `%name`.

mod bgp_peer;
mod forest;
mod frames;
mod hosts;
mod ldp_peer;
mod network;
mod raw;
mod router;
mod rsvp_peer;
mod topology;
mod transport;

pub use bgp_peer::BgpPeer;
pub use forest::{Forest, Growth};
pub use frames::{Crossing, Delivery, Trace, frame, mac};
pub use hosts::{address, datagram, on_link, report};
pub use ldp_peer::LdpPeer;
pub use network::{Conditions, Network};
pub use raw::Sent;
pub use rsvp_peer::RsvpPeer;
