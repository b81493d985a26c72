//! Reading the configuration again.

use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::{Duration, Instant};

use sd_notify::NotifyState;
use tracing::{info, warn};

use super::handle::stopping;
use super::{Handle, Router, host, notify};
use crate::config::{self, Config, Diagnostics, Place, Severity};
use crate::node::Refusal;
use crate::protocol::{Code, Failure, Reloaded};

/// How long the reply waits for new ports to open.
const PORT_PATIENCE: Duration = Duration::from_secs(10);

impl Handle {
    /// Applies the file whole or not at all, and returns once the dataplane has it.
    pub async fn reload(&self, dry_run: bool, strict: bool) -> Result<Reloaded, Failure> {
        let _one_at_a_time = self.reloading.lock().await;
        if dry_run {
            return self.read_again(false, strict).await;
        }
        let now = NotifyState::monotonic_usec_now();
        notify(&[NotifyState::Reloading].into_iter().chain(now).collect::<Vec<_>>());
        let outcome = self.read_again(true, strict).await;
        match &outcome {
            Ok(Reloaded { changes, warnings, .. }) => {
                self.settle(Some(Instant::now() + PORT_PATIENCE)).await?;
                warnings.iter().for_each(|warnings| host::log(warnings));
                info!(changes = changes.len(), "reloaded");
            }
            Err(failure) => {
                self.with(|router| router.reloads_refused += 1).await?;
                host::log(&failure.message);
                warn!("the reload is refused, and the old configuration stays");
            }
        }
        notify(&[NotifyState::Ready]);
        outcome
    }

    async fn read_again(&self, apply: bool, strict: bool) -> Result<Reloaded, Failure> {
        let running = |router: &mut Router| (router.file.clone(), router.started_with.clone());
        let (file, running) = self.with(running).await?;
        let read = tokio::task::spawn_blocking(move || validate(&file, &running, strict));
        let Config { bindings, signalling, warnings, .. } = read.await.map_err(stopping)??;
        let configure = move |router: &mut Router| {
            let changes =
                router.node.difference(Instant::now(), &bindings, &signalling).map_err(refused)?;
            if apply {
                router.node.configure(Instant::now(), bindings, signalling).map_err(refused)?;
                router.reloads += 1;
                changes.iter().for_each(|change| info!("reload: {change}"));
                router.refresh();
            }
            Ok::<_, Failure>(changes)
        };
        let changes = self.with(configure).await??;
        let warnings = (!warnings.is_empty()).then(|| warnings.to_string());
        Ok(Reloaded { applied: apply, changes, warnings })
    }
}

fn refused(refusal: Refusal) -> Failure {
    Code::BadConfiguration.because(format!("error: {refusal}"))
}

fn validate(file: &Path, running: &Config, strict: bool) -> Result<Config, Failure> {
    if file.metadata().is_ok_and(|file| file.file_type().is_fifo()) {
        let why = "error: the configuration came from a pipe, which cannot be read again";
        return Err(Code::BadConfiguration.because(why));
    }
    let mut config = config::load(file).map_err(|found| Code::BadConfiguration.because(found))?;
    let mut found = needing_restart(running, &config);
    found.extend(host::absentees(&config));
    config.warnings.extend(found);
    if strict {
        config.warnings.promote_warnings();
    }
    match config.warnings.has_errors() {
        true => Err(Code::BadConfiguration.because(config.warnings)),
        false => Ok(config),
    }
}

fn needing_restart(running: &Config, new: &Config) -> Diagnostics {
    let (old_plane, new_plane) = (&running.dataplane, &new.dataplane);
    // These sizes' defaults go by the rest of the file, so one that is left out stays as it is.
    let resized = |place, old, wanted| new.has(&place) && old != wanted;
    let buffers = resized(Place::Buffers, old_plane.buffers, new_plane.buffers);
    let max_macs = resized(Place::MaxMacs, old_plane.max_macs, new_plane.max_macs);
    let keys = [
        ("router-id", Place::RouterId, running.router_id != new.router_id),
        ("socket", Place::Socket, running.socket != new.socket),
        ("metrics", Place::Metrics, running.metrics != new.metrics),
        ("cpus", Place::Cpus, old_plane.cpus != new_plane.cpus),
        ("io", Place::Io, old_plane.io != new_plane.io),
        ("busy-poll", Place::BusyPoll, old_plane.busy_poll != new_plane.busy_poll),
        ("buffers", Place::Buffers, buffers),
        ("max-macs", Place::MaxMacs, max_macs),
    ];
    let mut found = Diagnostics::default();
    for (key, place, _) in keys.into_iter().filter(|(.., differs)| *differs) {
        let cause = format!("changing `{key}` needs a restart");
        found.extend(new.diagnose(Severity::Error, place, cause, "put it back, or restart softpe"));
    }
    found
}
