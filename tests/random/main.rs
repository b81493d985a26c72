//! Random networks in memory: seeded topologies and services, while anything happens to them.
//!
//! `SOFTPE_SEED` is the first seed and `SOFTPE_SEEDS` how many to run. With `SOFTPE_SEED` alone,
//! that one runs, and tells its story with the routers' logs.

mod checks;
mod config;
mod faults;
mod plan;
mod trial;

use std::collections::BTreeMap;
use std::panic::catch_unwind;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{env, thread};

use tracing::subscriber::{NoSubscriber, with_default};

const SEEDS: u64 = 24;
/// After so many failures the rest are not tried.
const MAX_FAILURES: usize = 20;

/// What a run must have seen working after convergence, or it has shown little.
const CASES: &str = "core Ldp; core Rsvp; core Both; Static; Fec128; Fec129; Blocks; Discovery;
    border A; border B; border C; border E; an E-Tree; a static tree; an mLDP tree; an RSVP-TE tree;
    a selective tree; a snooped stream; a segment";

fn number(variable: &str) -> Option<u64> {
    let text = env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} must be a number, not {text:?}")))
}

#[test]
fn customers_stay_apart_and_every_network_converges() {
    let (first, seeds) = match (number("SOFTPE_SEED"), number("SOFTPE_SEEDS")) {
        (Some(seed), None) => return drop(trial::run(seed, true)),
        (first, seeds) => (first.unwrap_or(0), seeds.unwrap_or(SEEDS)),
    };
    let (next, met, failed) =
        (AtomicU64::new(first), Mutex::new(BTreeMap::new()), Mutex::default());
    let work = || loop {
        let seed = next.fetch_add(1, Ordering::Relaxed);
        if seed >= first + seeds || Vec::len(&failed.lock().unwrap()) >= MAX_FAILURES {
            return;
        }
        match catch_unwind(|| with_default(NoSubscriber::new(), || trial::run(seed, false))) {
            Ok(cases) => {
                let mut met = met.lock().unwrap();
                cases.into_iter().for_each(|case| *met.entry(case).or_insert(0) += 1);
            }
            Err(_) => failed.lock().unwrap().push(seed),
        }
    };
    let threads = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(work)));

    let (met, failed) = (met.into_inner().unwrap(), failed.into_inner().unwrap());
    assert!(failed.is_empty(), "set SOFTPE_SEED to one of these to run it again: {failed:?}");
    let missed =
        Vec::from_iter(CASES.split(';').map(str::trim).filter(|it| !met.contains_key(*it)));
    assert!(seeds < SEEDS || missed.is_empty(), "the run never met: {missed:?}");
    println!("{seeds} networks passed, from seed {first}. Those that met each case: {met:#?}");
}
