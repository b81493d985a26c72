//! The running control plane, on one thread.
//!
//! One loop owns the node. Everything else, such as a client of the control socket, is a task
//! that reaches the loop through a handle.

mod bookmark;
mod handle;
pub mod host;
mod pace;
mod reload;
mod router;
mod transport;

use std::convert::Infallible;
use std::io;
use std::path::Path;

use sd_notify::NotifyState;
use softpe_channel::Channel;
use tokio::net::{TcpListener, UnixListener};
use tokio::runtime::{self, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{info, warn};

pub(crate) use handle::Handle;
pub(crate) use router::Router;

use crate::config::{Config, Diagnostics, Severity};
use crate::socket::SocketFile;
use crate::{metrics, socket};

/// Why the daemon did not start, or could not go on.
#[derive(Debug, thiserror::Error)]
pub enum Fatal {
    #[error("{0}")]
    Refused(#[from] Diagnostics),
    #[error("the dataplane has died")]
    Dataplane,
    #[error("cannot follow links, neighbours and routes by netlink: {0}")]
    Netlink(io::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A daemon that has its sockets, and has not touched an interface yet.
pub struct Daemon {
    runtime: Runtime,
    stop: [Signal; 2],
    services: Services,
}

struct Services {
    hangup: Signal,
    socket_file: SocketFile,
    socket: UnixListener,
    metrics: Option<TcpListener>,
}

impl Daemon {
    pub fn bind(config: &Config) -> Result<Self, Fatal> {
        let runtime = runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(4)
            .thread_name("control")
            .build()?;
        let entered = runtime.enter();
        let stop = [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?];
        let hangup = signal(SignalKind::hangup())?;
        let metrics = config.metrics.map(metrics::bind).transpose();
        let metrics = metrics.map_err(|error| host::no_metrics(config, Severity::Error, &error))?;
        let (socket_file, socket) = SocketFile::bind(&config.socket)
            .map_err(|unusable| host::no_socket(config, Severity::Error, unusable))?;
        let socket = UnixListener::from_std(socket)?;
        let metrics = metrics.map(TcpListener::from_std).transpose()?;
        drop(entered);
        Ok(Self { runtime, stop, services: Services { hangup, socket_file, socket, metrics } })
    }

    /// Runs until SIGINT or SIGTERM. With `strict`, a port that fails at the start is fatal.
    pub fn run(
        self,
        file: &Path,
        config: Config,
        channel: Channel,
        strict: bool,
    ) -> Result<(), Fatal> {
        let Self { runtime, stop: [mut interrupt, mut terminate], services } = self;
        let outcome = runtime.block_on(async {
            let (mut router, handle) = Router::start(file, config, channel, strict).await?;
            let signal = tokio::select! {
                Err(fatal) = router.run() => return Err(fatal),
                Err(fatal) = services.run(handle) => return Err(fatal),
                _ = interrupt.recv() => "SIGINT",
                _ = terminate.recv() => "SIGTERM",
            };
            info!("stopping on {signal}");
            router.stop().await;
            Ok(())
        });
        notify(&[NotifyState::Stopping]);
        // A reload may be stuck reading its file.
        runtime.shutdown_background();
        outcome
    }
}

impl Services {
    async fn run(mut self, router: Handle) -> Result<Infallible, Fatal> {
        router.settle(None).await.map_err(|_| Fatal::Dataplane)?;
        router.with(Router::declare_ready).await.map_err(|_| Fatal::Dataplane)?;
        self.socket_file.publish()?;
        tokio::spawn(socket::serve(self.socket, router.clone()));
        if let Some(listener) = self.metrics {
            tokio::spawn(metrics::serve(listener, router.clone()));
        }
        notify(&[NotifyState::Ready]);
        loop {
            self.hangup.recv().await;
            // The outcome is logged, and nobody else is waiting for it.
            _ = router.reload(false, false).await;
        }
    }
}

/// Tells the service manager, if there is one.
fn notify(state: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(state) {
        warn!(%error, "cannot reach the service manager at NOTIFY_SOCKET");
    }
}
