//! What the routers of one lab or test share: a binary, an I/O mode and a directory.

use std::fs;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, anyhow};
use tempfile::TempDir;

use crate::Router;

const LOG_TAIL_LINES: usize = 30;

/// The `io` key of the routers' configuration.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Io {
    Auto,
    AfXdp,
    AfPacket,
}

pub struct Network {
    pub(crate) binary: PathBuf,
    io: Io,
    directory: TempDir,
}

impl Network {
    /// Lets `work` build and use a network of routers that run `binary`. If it fails, by an error
    /// or a panic, the failure comes with their logs.
    pub fn run<T>(binary: &Path, io: Io, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let directory = TempDir::with_prefix("softpe-lab-")
            .context("cannot make a temporary directory; set TMPDIR to one that you can write")?;
        let network = Self { binary: binary.into(), io, directory };
        work(&network).map_err(|error| anyhow!("{error:#}{}", network.logs()))
    }

    /// Makes a router, not yet running. Its router-id is 198.51.100.`number`.
    pub fn router(&self, name: &str, number: u8) -> Result<Router> {
        Router::new(self, name, number)
    }

    pub fn io(&self) -> Io {
        self.io
    }

    /// Holds each router's configuration, log and socket, and is removed with the network.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// The end of every `.log` file in the directory.
    fn logs(&self) -> String {
        let entries = fs::read_dir(self.directory()).into_iter().flatten().flatten();
        let mut paths: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
        paths.retain(|path| path.extension().is_some_and(|extension| extension == "log"));
        paths.sort();
        let tail = |path: &PathBuf| {
            let log = fs::read_to_string(path).ok()?;
            let lines: Vec<&str> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n");
            Some(format!("\n\nlog of {}:\n{tail}", path.file_stem()?.display()))
        };
        paths.iter().filter_map(tail).collect()
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("{}", self.logs());
        }
    }
}
