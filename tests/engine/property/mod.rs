//! The router against a reference model, copy by copy, over random configurations and steps.
//!
//! `SOFTPE_SEED` is the first seed and `SOFTPE_SEEDS` how many to run. With `SOFTPE_SEED` alone,
//! one runs.

mod random;
mod reference;
mod setup;
mod snooping;
mod traffic;
mod trial;

use std::env;
use std::panic::{AssertUnwindSafe, catch_unwind};

use reference::Coverage;
use trial::Trial;

const SEEDS: u64 = 60;
const STEPS: usize = 200;

/// What a run of the default length or more must meet, with `;` between cases.
const CASES: &str = "\
    to a whole port; to an 802.1Q circuit; to an 802.1ad circuit; labels from a customer;
    to a default pseudowire; to a tagged pseudowire; from a tagged pseudowire; to a mapped peer;
    mapped VLANs that overlap ours; to a compatible-mode peer; from the mesh to a spoke;
    flow label received; flow label sent; a flow seen again; implicit null; explicit null pushed;
    transport label pushed; out of a tagged core port; explicit null popped; LSP ended; swap;
    pop to a label; pop to IPv4; pop to IPv6; transit tree; bud; leaf of a tree; a branch down;
    from a tree of one service; another's tree of one service passes;
    a bud passes an unknown inner label;
    two roots use one inner label for two services; onto an aggregate tree; onto a tree alone;
    onto two inclusive trees; from a spoke onto a tree; a tree that is down;
    a leaf's frame onto a tree; a leaf's frame kept off a tree; IPv4 (S,G); IPv4 (*,G); IPv4 (S,*);
    IPv6 (S,G); IPv6 (*,G); IPv6 (S,*); (*,*); known unicast; learned; refreshed; moved; damped;
    at the MAC limit; aged out; forgotten with its member; from a member that is down;
    a frame that just fits its port; a frame longer than a buffer; reconfigured;
    a border honours a pseudowire's label; a border honours a listed label;
    a border refuses a label beneath another; label-not-advertised;
    a damaged frame forwarded; truncated; no-circuit; not-for-us; upstream-top-label;
    reserved-label; unknown-label; unknown-context-label; bad-label-stack; ttl-expired; not-ip;
    next-hop-down; bad-control-word; fragment; associated-channel; missing-tag; not-e-tree-vlan;
    bad-source; l2-control; service-mtu; egress-mtu; same-segment; split-horizon; leaf-to-leaf;
    member-down; no-receiver; no-listener; snooped (S,G); snooped (*,G); unregistered;
    snooped from the mesh; snooped to a spoke; kept from a leaf that listens; a report kept from a host;
    a leaf's message punted; a message from the mesh punted; metered";

fn number(variable: &str) -> Option<u64> {
    let text = env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} must be a number, not {text:?}")))
}

#[test]
fn the_router_does_what_the_reference_does() {
    let first = number("SOFTPE_SEED");
    let seeds = number("SOFTPE_SEEDS").unwrap_or(if first.is_some() { 1 } else { SEEDS });
    let coverage = Coverage::default();
    for seed in (0..seeds).map(|n| first.unwrap_or(0).wrapping_add(n)) {
        let mut trial = Trial::new(seed, &coverage);
        let run = catch_unwind(AssertUnwindSafe(|| {
            trial.start();
            (0..STEPS).for_each(|_| trial.step());
        }));
        assert!(run.is_ok(), "{trial}\nTo run this again, set SOFTPE_SEED={seed}");
    }
    if seeds >= SEEDS {
        let met = coverage.0.borrow();
        let missed: Vec<_> = CASES.split(';').map(str::trim).filter(|c| !met.contains(c)).collect();
        assert!(missed.is_empty(), "the run never met: {missed:?}");
    }
}
