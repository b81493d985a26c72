//! `softpe bench`.

mod bgp;
mod engine;
mod ldp;
mod rsvp;
mod scale;
mod streams;
mod wire;

use std::env;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use softpe_lab::{catch_interruptions, isolate};

#[derive(clap::Subcommand)]
pub enum Bench {
    /// Time the forwarding engine in memory, and check every frame that it sends
    Engine(engine::Args),
    /// Measure softpe, Open vSwitch and the Linux bridge between a generator and a sink, on veth
    ///
    /// It needs root and two idle processors, runs in private namespaces, and takes about three
    /// minutes. A forwarder that is not installed is left out.
    Wire(wire::Args),
    /// Time how long two routers take to signal many pseudowires to each other
    ///
    /// It runs in private namespaces.
    Ldp(ldp::Args),
    /// Time how long a PE takes to forward by many BGP routes, and by one more
    ///
    /// It runs in private namespaces, and measures two small PEs for comparison.
    Bgp(bgp::Args),
    /// Measure two PEs while a viewer keeps joining and leaving some of many streams
    ///
    /// It runs in private namespaces, takes just over a minute, and fails if a stream goes anywhere
    /// but where it is watched.
    Streams(streams::Args),
    /// Check that many RSVP-TE trees come up and stay up while messages are lost
    ///
    /// All the routers run in this process, on virtual time. It fails if a leaf misses a frame.
    Rsvp(rsvp::Args),
    /// Measure one PE's time and memory for many services, routes, addresses and streams
    ///
    /// It runs in private namespaces, and first with a tenth of the services, and of the PEs.
    Scale(scale::Args),
}

pub fn run(bench: Bench, json: bool) -> anyhow::Result<ExitCode> {
    if cfg!(debug_assertions) {
        crate::output::note("warning: this build is not optimized; use --release for real figures");
    }
    match bench {
        Bench::Engine(args) => engine::run(&args, json),
        Bench::Bgp(args) => bgp::run(&args, json),
        Bench::Wire(args) => wire::run(args, json),
        Bench::Streams(args) => streams::run(&args, json),
        Bench::Rsvp(args) => rsvp::run(&args, json),
        Bench::Scale(args) => scale::run(&args, json),
        Bench::Ldp(args) => ldp::run(&args, json),
    }
}

/// Moves the process, which must still have one thread, into new namespaces. Gives the binary that
/// the routers are to run.
fn enter_namespaces() -> anyhow::Result<PathBuf> {
    let binary = env::current_exe().context("cannot find this program's own file")?;
    isolate()?;
    catch_interruptions()?;
    Ok(binary)
}
