//! Logs on standard error: one line an event, rate-limited, and never making the router wait.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use tracing::callsite::Identifier;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Metadata, Subscriber, warn};
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::fmt::format::{Writer, debug_fn};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use crate::output::printable;

/// Each kind of message is logged at most `BURST` times in a `WINDOW`.
const BURST: u32 = 50;
const WINDOW: Duration = Duration::from_secs(5);
/// Lines that may wait for a slow reader of standard error.
const QUEUE: usize = 1024;

#[derive(clap::Args)]
pub struct Args {
    /// How to write logs to standard error
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    pub log_format: Format,
    /// The least important messages to log
    #[arg(long, value_name = "LEVEL", default_value = "info", ignore_case = true)]
    log_level: Level,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Level {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

/// Writes out what is still queued when it is dropped.
pub struct Logger {
    limiter: Limiter,
    lines: SyncSender<Message>,
}

enum Message {
    Line(Vec<u8>),
    Flush(SyncSender<()>),
}

impl Logger {
    pub fn start(args: &Args) -> io::Result<Self> {
        let (lines, queue) = mpsc::sync_channel(QUEUE);
        let limiter = Limiter::default();
        let reporter = limiter.clone();
        thread::Builder::new().name("log".into()).spawn(move || write_lines(&queue, &reporter))?;

        let to_journal = is_journal().unwrap_or(false);
        let sink = Sink { lines: lines.clone(), limiter: limiter.clone(), to_journal };
        let layer = tracing_subscriber::fmt::layer().with_target(false).with_writer(sink);
        let layer = match args.log_format {
            Format::Json => layer.json().flatten_event(true).boxed(),
            Format::Text => {
                let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
                let layer = layer.with_ansi(colour).fmt_fields(debug_fn(text_field).delimited(" "));
                if to_journal {
                    layer.without_time().with_level(false).boxed()
                } else {
                    layer.boxed()
                }
            }
        };
        let level = match args.log_level {
            Level::Error => LevelFilter::ERROR,
            Level::Warn => LevelFilter::WARN,
            Level::Info => LevelFilter::INFO,
            Level::Debug => LevelFilter::DEBUG,
            Level::Trace => LevelFilter::TRACE,
        };
        tracing_subscriber::registry().with(layer).with(limiter.clone()).with(level).init();
        Ok(Self { limiter, lines })
    }
}

impl Drop for Logger {
    fn drop(&mut self) {
        self.limiter.report(Instant::now() + WINDOW);
        let (done, flushed) = mpsc::sync_channel(1);
        if self.lines.try_send(Message::Flush(done)).is_ok() {
            _ = flushed.recv_timeout(Duration::from_secs(1));
        }
    }
}

/// Whether standard error is systemd's journal, which keeps times and priorities itself. The
/// variable alone does not say so, since it is inherited past a redirection.
fn is_journal() -> io::Result<bool> {
    let stream = File::from(io::stderr().as_fd().try_clone_to_owned()?).metadata()?;
    let identity = format!("{}:{}", stream.dev(), stream.ino());
    Ok(std::env::var("JOURNAL_STREAM").is_ok_and(|journal| journal == identity))
}

fn text_field(out: &mut Writer<'_>, field: &Field, value: &dyn fmt::Debug) -> fmt::Result {
    let value = printable(&format!("{value:?}"));
    match field.name() {
        "message" => out.write_str(&value),
        name => write!(out, "{name}={value}"),
    }
}

fn write_lines(queue: &Receiver<Message>, limiter: &Limiter) {
    // Suppression follows a line within one window, so after two quiet ones this may sleep.
    let mut last_line = Instant::now();
    loop {
        let message = match last_line.elapsed() < 2 * WINDOW {
            true => queue.recv_timeout(WINDOW / 5),
            false => queue.recv().map_err(RecvTimeoutError::from),
        };
        match message {
            Ok(Message::Line(line)) => {
                _ = io::stderr().write_all(&line);
                last_line = Instant::now();
            }
            Ok(Message::Flush(done)) => _ = done.send(()),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        limiter.report(Instant::now());
    }
}

struct Sink {
    lines: SyncSender<Message>,
    limiter: Limiter,
    to_journal: bool,
}

struct LineWriter<'a> {
    sink: &'a Sink,
    prefix: &'static [u8],
}

impl<'a> MakeWriter<'a> for Sink {
    type Writer = LineWriter<'a>;

    fn make_writer(&'a self) -> LineWriter<'a> {
        LineWriter { sink: self, prefix: b"" }
    }

    /// The prefixes are those of sd-daemon(3).
    fn make_writer_for(&'a self, event: &Metadata<'_>) -> LineWriter<'a> {
        let prefix = match *event.level() {
            _ if !self.to_journal => return self.make_writer(),
            tracing::Level::ERROR => b"<3>",
            tracing::Level::WARN => b"<4>",
            tracing::Level::INFO => b"<6>",
            _ => b"<7>",
        };
        LineWriter { sink: self, prefix }
    }
}

impl Write for LineWriter<'_> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.sink.lines.try_send(Message::Line([self.prefix, line].concat())).is_err() {
            let mut limits = self.sink.limiter.lock();
            limits.unwritten = (limits.unwritten.0 + 1, Some(Instant::now()));
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Clone, Default)]
struct Limiter(Arc<Mutex<Limits>>);

#[derive(Default)]
struct Limits {
    /// One for each place in the code that logs.
    budgets: HashMap<Identifier, Budget>,
    /// Lines that found the queue full, and when the last did.
    unwritten: (u64, Option<Instant>),
}

struct Budget {
    since: Instant,
    logged: u32,
    suppressed: u64,
    /// The first message that was suppressed.
    example: String,
}

impl Budget {
    fn new(since: Instant) -> Self {
        Self { since, logged: 0, suppressed: 0, example: String::new() }
    }

    fn admit(&mut self, now: Instant, message: impl FnOnce() -> String) -> bool {
        if now >= self.since + WINDOW && self.suppressed == 0 {
            *self = Self::new(now);
        }
        if self.logged < BURST {
            self.logged += 1;
            return true;
        }
        if self.suppressed == 0 {
            self.example = message();
        }
        self.suppressed += 1;
        false
    }

    /// What was suppressed, once its window is over.
    fn settle(&mut self, now: Instant) -> Option<Self> {
        let due = self.suppressed > 0 && now >= self.since + WINDOW;
        due.then(|| std::mem::replace(self, Self::new(now)))
    }
}

impl Limiter {
    fn lock(&self) -> MutexGuard<'_, Limits> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn report(&self, now: Instant) {
        let mut limits = self.lock();
        let spent: Vec<_> = limits.budgets.values_mut().filter_map(|b| b.settle(now)).collect();
        let calm = limits.unwritten.1.is_some_and(|last| now >= last + WINDOW / 5);
        let unwritten = calm.then(|| std::mem::take(&mut limits.unwritten).0);
        drop(limits);
        for Budget { suppressed, example, .. } in spent {
            warn!(suppressed, like = example, "suppressed messages that came too often");
        }
        if let Some(suppressed) = unwritten {
            warn!(suppressed, "suppressed messages while standard error was not being read");
        }
    }
}

impl<S: Subscriber> Layer<S> for Limiter {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let now = Instant::now();
        let mut limits = self.lock();
        let budget = limits.budgets.entry(event.metadata().callsite());
        budget.or_insert_with(|| Budget::new(now)).admit(now, || {
            let mut message = String::new();
            event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
                if field.name() == "message" {
                    message = format!("{value:?}");
                }
            });
            message
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_exceeds_a_burst_is_counted_and_reported_when_the_window_ends() {
        let now = Instant::now();
        let mut budget = Budget::new(now);
        let admitted = (0..BURST + 7).filter(|n| budget.admit(now, || format!("flap {n}")));
        assert_eq!(admitted.count(), BURST as usize);
        assert!(budget.settle(now).is_none());
        let spent = budget.settle(now + WINDOW).unwrap();
        assert_eq!((spent.suppressed, spent.example), (7, format!("flap {BURST}")));
        assert!(budget.admit(now + WINDOW, String::new));
    }
}
