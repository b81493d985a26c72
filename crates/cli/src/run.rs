//! `softpe run` and `softpe check`: where the two planes are joined.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use softpe_control::config::{self, Config, Diagnostics, Place, Severity};
use softpe_control::daemon::host::{self, Purpose};
use softpe_control::daemon::{Daemon, Fatal};
use softpe_dataplane::{Refusal, Setting};
use tracing::{error, info, warn};

use crate::logging::{self, Format, Logger};
use crate::output::{note, print, print_json, printable};

#[derive(clap::Args)]
pub struct CheckArgs {
    /// The configuration, in TOML
    #[arg(value_hint = clap::ValueHint::FilePath)]
    file: PathBuf,
    /// Make an error of every warning, such as a missing interface
    #[arg(long)]
    strict: bool,
}

#[derive(clap::Args)]
pub struct RunArgs {
    #[command(flatten)]
    check: CheckArgs,
    #[command(flatten)]
    logs: logging::Args,
}

pub fn check(args: &CheckArgs, json: bool) -> Result<ExitCode> {
    let (is_valid, found) = match validate(args, Purpose::Check) {
        Ok(config) => (true, config.warnings),
        Err(found) => (false, found),
    };
    let found = (!found.is_empty()).then(|| found.to_string());
    if json {
        print_json(&serde_json::json!({ "valid": is_valid, "diagnostics": found }))?;
    } else {
        found.into_iter().for_each(note);
        if is_valid {
            print(format_args!("{} is valid", printable(&args.file.to_string_lossy())))?;
        }
    }
    Ok(if is_valid { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub fn run(args: &RunArgs, socket: Option<&Path>) -> Result<ExitCode> {
    softpe_ports::return_large_blocks();
    let logger = Logger::start(&args.logs)?;
    match serve(&args.check, socket) {
        Ok(()) => return Ok(ExitCode::SUCCESS),
        Err(Fatal::Refused(found)) if args.logs.log_format == Format::Text => {
            drop(logger);
            note(found);
        }
        Err(Fatal::Refused(found)) => host::log(&found.to_string()),
        Err(fatal) => error!("{fatal}"),
    }
    Ok(ExitCode::FAILURE)
}

fn serve(args: &CheckArgs, socket: Option<&Path>) -> Result<(), Fatal> {
    let config = validate(args, Purpose::Run)?;
    let daemon = Daemon::bind(&config)?;
    let (_dataplane, channel) = softpe_dataplane::start(&config.dataplane)
        .map_err(|refusal| diagnose(&config, refusal, Purpose::Run))?;
    info!(version = %env!("CARGO_PKG_VERSION"), file = %args.file.display(), "starting");
    if !config.warnings.is_empty() {
        host::log(&config.warnings.to_string());
    }
    if socket.is_some_and(|socket| socket != config.socket) {
        warn!("--socket and SOFTPE_SOCKET are for clients; `run` takes `socket` from the file");
    }
    daemon.run(&args.file, config, channel, args.strict)
}

/// Reads the file, and holds it against the host without changing anything.
fn validate(args: &CheckArgs, purpose: Purpose) -> Result<Config, Diagnostics> {
    let mut config = config::load(&args.file)?;
    let mut found = host::check(&config, purpose);
    if let Err(refusal) = softpe_dataplane::check(&config.dataplane) {
        found.extend(diagnose(&config, refusal, purpose));
    }
    config.warnings.extend(found);
    if args.strict {
        config.warnings.promote_warnings();
    }
    if config.warnings.has_errors() { Err(config.warnings) } else { Ok(config) }
}

fn diagnose(
    config: &Config,
    Refusal { setting, obstacle }: Refusal,
    purpose: Purpose,
) -> Diagnostics {
    let (place, severity) = match setting {
        Setting::Io => (Place::Io, purpose.if_forbidden()),
        Setting::Cpus => (Place::Cpus, Severity::Error),
        Setting::Buffers => (Place::Buffers, Severity::Error),
        Setting::MaxMacs => (Place::MaxMacs, Severity::Error),
    };
    config.diagnose(severity, place, obstacle.cause, obstacle.cure)
}
