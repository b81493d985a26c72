//! Waiting for conditions, with a bound and a way out.

use std::sync::atomic::{AtomicI32, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use nix::sys::signal::{SigSet, Signal};

/// How long anything may take. It is only ever spent on a failure.
pub const PATIENCE: Duration = Duration::from_secs(30);

static INTERRUPTION: AtomicI32 = AtomicI32::new(0);

/// Asks until `answer` has one. `what` completes "waiting for".
pub fn wait_for<T>(what: &str, mut answer: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    loop {
        ensure!(interruption().is_none(), "interrupted");
        if let Some(answer) = answer()? {
            return Ok(answer);
        }
        if start.elapsed() > PATIENCE {
            bail!("gave up after {PATIENCE:?} of waiting for {what}");
        }
        let pause = start.elapsed() / 4;
        thread::sleep(pause.clamp(Duration::from_millis(1), Duration::from_millis(100)));
    }
}

/// Asks until `holds` says yes.
pub fn wait_until(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(holds()?.then_some(())))
}

/// Makes Ctrl-C and its kin fail every wait, so that destructors clean up. It also unparks the
/// caller, which must be the only thread.
pub fn catch_interruptions() -> Result<()> {
    let signals = Signal::SIGINT | Signal::SIGTERM | Signal::SIGHUP;
    SigSet::thread_block(&signals)?;
    let caller = thread::current();
    thread::spawn(move || {
        if let Ok(signal) = signals.wait() {
            INTERRUPTION.store(signal as i32, Ordering::Release);
            caller.unpark();
        }
    });
    Ok(())
}

/// The number of the signal that asked this process to end.
pub fn interruption() -> Option<i32> {
    Some(INTERRUPTION.load(Ordering::Acquire)).filter(|&signal| signal != 0)
}
