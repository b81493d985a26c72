//! `softpe reload` and `softpe clear`.

use std::net::IpAddr;
use std::process::ExitCode;

use anyhow::Result;
use softpe_control::protocol::{Cleared, Code, Done, Failure, Reloaded, Request};
use softpe_wire::Mac;

use crate::client::Client;
use crate::output::{count, note, print, print_json, printable};

#[derive(clap::Args)]
pub struct ReloadArgs {
    /// Print the difference, and stop there
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Make an error of every warning, such as a missing interface
    #[arg(long)]
    strict: bool,
}

#[derive(clap::Subcommand)]
pub enum Clear {
    /// Forget learned MAC addresses
    #[command(alias = "macs")]
    Mac {
        /// Only this service's
        vpls: Option<String>,
        /// Only this address
        #[arg(long, value_name = "ADDRESS")]
        mac: Option<Mac>,
    },
    /// Ask hosts again what they have joined, and forget what none reports
    #[command(alias = "group")]
    Groups {
        /// Only this service's
        vpls: Option<String>,
        /// Only this group
        #[arg(long, value_name = "ADDRESS")]
        group: Option<IpAddr>,
    },
    /// Zero the frame, byte, drop and learning counters
    #[command(alias = "counter")]
    Counters,
}

pub async fn reload(mut client: Client, args: ReloadArgs, json: bool) -> Result<ExitCode> {
    let request = Request::Reload { dry_run: args.dry_run, strict: args.strict };
    let reloaded: Reloaded = match client.ask(&request).await {
        Ok(reloaded) => reloaded,
        Err(error) => {
            let Some(Failure { code: Code::BadConfiguration, message }) = error.downcast_ref()
            else {
                return Err(error);
            };
            note(format_args!("{message}\n\nnothing has changed: the old configuration stays"));
            return Ok(ExitCode::FAILURE);
        }
    };
    if json {
        print_json(&reloaded)?;
        return Ok(ExitCode::SUCCESS);
    }
    reloaded.warnings.into_iter().for_each(note);
    for change in &reloaded.changes {
        print(printable(&change.to_string()))?;
    }
    let changes = count(reloaded.changes.len(), "change", "changes");
    print(match (reloaded.changes.is_empty(), reloaded.applied) {
        (true, _) => "no changes".into(),
        (false, true) => format!("{changes} applied"),
        (false, false) => format!("{changes} not applied: this was a dry run"),
    })?;
    Ok(ExitCode::SUCCESS)
}

pub async fn clear(mut client: Client, what: Clear, json: bool) -> Result<ExitCode> {
    match what {
        Clear::Mac { vpls, mac } => {
            let done: Cleared = client.ask(&Request::ClearMac { vpls, mac }).await?;
            let cleared = count(done.cleared, "address", "addresses");
            if json { print_json(&done) } else { print(format_args!("cleared {cleared}")) }
        }
        Clear::Groups { vpls, group } => {
            let done: Cleared = client.ask(&Request::ClearGroups { vpls, group }).await?;
            let asked = count(done.cleared, "membership", "memberships");
            let text = format!("asked about {asked}; those that no host reports go in 3 seconds");
            if json { print_json(&done) } else { print(text) }
        }
        Clear::Counters => {
            let done: Done = client.ask(&Request::ClearCounters {}).await?;
            if json { print_json(&done) } else { print("cleared the counters") }
        }
    }?;
    Ok(ExitCode::SUCCESS)
}
