//! Starting and stopping.

use std::io;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use crossbeam_channel::{Sender, bounded};
use softpe_channel::{Channel, Obstacle, Settings, punt_queue};
use softpe_ports::{Opener, Pool};

use crate::Programmer;
use crate::crew::Crew;
use crate::keeper::Keeper;
use crate::supervisor::Supervisor;

const QUEUE_DEPTH: usize = 4096;

/// Why the dataplane cannot run on this host, and which setting is in question.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{obstacle}")]
pub struct Refusal {
    pub setting: Setting,
    pub obstacle: Obstacle,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Setting {
    Io,
    Cpus,
    Buffers,
    MaxMacs,
}

/// A running dataplane. Dropping it stops the workers and puts the interfaces back.
pub struct Dataplane(Option<(Sender<()>, JoinHandle<()>)>);

impl Drop for Dataplane {
    fn drop(&mut self) {
        if let Some((stop, supervisor)) = self.0.take() {
            drop(stop);
            drop(supervisor.join());
        }
    }
}

/// Says whether [`start`] is permitted, and changes nothing on the host.
pub fn check(settings: &Settings) -> Result<(), Refusal> {
    let allowed = softpe_ports::allowed_cpus().map_err(no_worker)?;
    if let Some(cpu) = settings.cpus.iter().find(|cpu| !allowed.contains(cpu)) {
        let cause = format!("this process cannot run on CPU {cpu}");
        let obstacle = Obstacle::new(cause, format!("choose from {allowed:?}"));
        return Err(Refusal { setting: Setting::Cpus, obstacle });
    }
    let permitted = softpe_ports::probe(settings.io, settings.buffers, settings.cpus.len().max(1));
    permitted.map(drop).map_err(|obstacle| Refusal { setting: Setting::Io, obstacle })
}

pub fn start(settings: &Settings) -> Result<(Dataplane, Channel), Refusal> {
    check(settings)?;
    let ((requests, inbox), (outbox, events)) = (bounded(QUEUE_DEPTH), bounded(QUEUE_DEPTH));
    let (punter, punts) = punt_queue();
    let mut programmer = Programmer::new(settings.max_macs, outbox.clone(), punter)
        .map_err(refusal(Setting::MaxMacs, "no memory for the MAC table", "lower `max-macs`"))?;
    let pools = (0..settings.cpus.len().max(1)).map(|_| Pool::new(settings.buffers));
    let pools: Vec<Pool> = (pools.collect::<io::Result<_>>()).map_err(refusal(
        Setting::Buffers,
        "no memory for packet buffers",
        "lower `buffers`",
    ))?;
    let buffers = pools.iter().map(|pool| pool.available() as u64).sum();
    let opener = Opener::new(settings.io, settings.busy_poll, &pools.iter().collect::<Vec<_>>());

    let epoch = Instant::now();
    let mut crew = Crew::new(epoch, settings.busy_poll);
    for (index, pool) in pools.into_iter().enumerate() {
        let engine = programmer.engine().map_err(no_worker)?;
        crew.hire(engine, pool, settings.cpus.get(index).copied()).map_err(no_worker)?;
    }
    let keeper = Keeper::new(opener).map_err(no_worker)?;
    let supervisor = Supervisor { programmer, crew, keeper, events: outbox, epoch, buffers };
    let (stop, stopped) = bounded(0);
    let thread = thread::Builder::new().name("supervisor".into());
    let thread = thread.spawn(move || supervisor.run(&inbox, &stopped)).map_err(no_worker)?;
    Ok((Dataplane(Some((stop, thread))), Channel { requests, events, punts }))
}

fn refusal(setting: Setting, cause: &str, cure: &str) -> impl FnOnce(io::Error) -> Refusal {
    move |error| Refusal { setting, obstacle: Obstacle::new(format!("{cause}: {error}"), cure) }
}

fn no_worker(error: io::Error) -> Refusal {
    let cure = "raise this process's limits on threads, files and memory, or name fewer `cpus`";
    refusal(Setting::Cpus, "cannot start a worker", cure)(error)
}
