//! Fuzz targets. Each takes any bytes, and panics if softpe does, or breaks a promise.
//!
//! This crate is internal to softpe: its interface may change in any release.

mod codecs;
mod config;
mod engine;
mod script;
mod snooper;
mod speakers;
mod stage;
#[cfg(test)]
mod tests;

use tracing::subscriber::{NoSubscriber, with_default};

pub struct Target {
    pub name: &'static str,
    samples: fn() -> Vec<Vec<u8>>,
    run: fn(&[u8]),
}

pub static TARGETS: [Target; 10] = [
    Target { name: "engine", samples: engine::samples, run: engine::run },
    Target { name: "config", samples: config::samples, run: config::run },
    Target { name: "bgp-codec", samples: speakers::bgp_samples, run: codecs::bgp },
    Target { name: "ldp-codec", samples: speakers::ldp_samples, run: codecs::ldp },
    Target { name: "rsvp-codec", samples: speakers::rsvp_samples, run: codecs::rsvp },
    Target { name: "snooped-codec", samples: snooper::samples, run: codecs::snooped },
    Target { name: "bgp", samples: speakers::bgp_samples, run: speakers::bgp },
    Target { name: "ldp", samples: speakers::ldp_samples, run: speakers::ldp },
    Target { name: "rsvp", samples: speakers::rsvp_samples, run: speakers::rsvp },
    Target { name: "snooper", samples: snooper::samples, run: snooper::run },
];

impl Target {
    /// Sound inputs to start from.
    pub fn samples(&self) -> Vec<Vec<u8>> {
        with_default(NoSubscriber::new(), self.samples)
    }

    pub fn run(&self, input: &[u8]) {
        with_default(NoSubscriber::new(), || (self.run)(input));
    }
}
