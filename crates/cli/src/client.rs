//! The command line's end of the control socket.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;
use softpe_control::config::DEFAULT_SOCKET;
use softpe_control::protocol::{Reply, Request, Tapped};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{Instant, sleep_until, timeout};

const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Client {
    stream: BufReader<UnixStream>,
}

/// Connects, and runs one command.
pub fn with_client<F>(socket: Option<&Path>, command: impl FnOnce(Client) -> F) -> Result<ExitCode>
where
    F: Future<Output = Result<ExitCode>>,
{
    let path = socket.unwrap_or(Path::new(DEFAULT_SOCKET));
    // Taking the default instead could clear or reload the wrong router.
    ensure!(path != Path::new(""), "--socket or SOFTPE_SOCKET is empty; give a path, or unset it");
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let stream = UnixStream::connect(path).await.map_err(|error| unreachable(path, &error))?;
        command(Client { stream: BufReader::new(stream) }).await
    })
}

fn unreachable(path: &Path, error: &io::Error) -> anyhow::Error {
    let path = path.display();
    match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
            "no softpe is running on {path}; start one with `softpe run FILE`, \
             or name its socket with --socket or SOFTPE_SOCKET"
        ),
        ErrorKind::PermissionDenied => {
            anyhow!("no permission to use {path}; it is for its owner and its group alone")
        }
        _ => anyhow!("cannot connect to {path}: {error}"),
    }
}

impl Client {
    /// A refusal comes back as a [`softpe_control::protocol::Failure`].
    pub async fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        let line = serde_json::to_string(request)? + "\n";
        // A softpe that turns a client away says why, and that is still there to be read.
        _ = self.stream.write_all(line.as_bytes()).await;
        let silent = |_| anyhow!("softpe did not answer in {} s", REPLY_TIMEOUT.as_secs());
        match timeout(REPLY_TIMEOUT, self.read()).await.map_err(silent)?? {
            Reply::Result(result) => Ok(result),
            Reply::Error(failure) => Err(failure.into()),
        }
    }

    /// Hands over the frames of a trace or a capture until they end or `stop` says so.
    pub async fn follow<T: DeserializeOwned>(
        &mut self,
        stop: &mut Stop,
        tally: &mut Tally,
        mut each: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        loop {
            let line = tokio::select! {
                () = stop.wait() => return Ok(()),
                line = self.read() => line?,
            };
            match line {
                Tapped::Frame(frame) => {
                    each(frame)?;
                    tally.frames += 1;
                }
                Tapped::Lost(lost) => tally.lost = lost,
                Tapped::End {} => return Ok(()),
                Tapped::Error(failure) => return Err(failure.into()),
            }
        }
    }

    async fn read<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = Vec::new();
        if self.stream.read_until(b'\n', &mut line).await.is_err() || !line.ends_with(b"\n") {
            bail!("softpe closed the connection");
        }
        serde_json::from_slice(&line).context("the answer is not one that this version can read")
    }
}

/// The frames that a trace or a capture got, and those that came too fast for it.
#[derive(Default)]
pub struct Tally {
    pub frames: u64,
    pub lost: u64,
}

impl std::fmt::Display for Tally {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}, {} lost", crate::output::count(self.frames, "frame", "frames"), self.lost)
    }
}

/// What ends a command that would run for ever: SIGINT, SIGTERM or a time limit.
pub struct Stop {
    interrupt: Signal,
    terminate: Signal,
    deadline: Option<Instant>,
}

impl Stop {
    pub fn new(limit: Option<Duration>) -> io::Result<Self> {
        Ok(Self {
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
            deadline: limit.map(|limit| Instant::now() + limit),
        })
    }

    pub async fn wait(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
            () = sleep_until(self.deadline.unwrap_or_else(Instant::now)), if self.deadline.is_some() => {}
        }
    }
}

/// Reads a time such as `2`, `0.5s` or `250ms`.
pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let (number, unit) = match text.strip_suffix("ms") {
        Some(number) => (number, 1e-3),
        None => (text.strip_suffix('s').unwrap_or(text), 1.0),
    };
    let seconds = number.parse::<f64>().map(|number| number * unit).ok();
    let seconds = seconds.filter(|seconds| (0.01..=1e6).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("give seconds from 0.01 to 1000000, such as 2 or 0.5")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_take_a_unit_and_have_bounds() {
        for text in ["0.25", "0.25s", "250ms"] {
            assert_eq!(seconds(text), Ok(Duration::from_millis(250)));
        }
        for text in ["", "0", "-1", "NaN", "inf", "1e300", "2h"] {
            assert!(seconds(text).is_err(), "{text}");
        }
    }
}
