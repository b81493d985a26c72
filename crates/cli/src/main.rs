//! The `softpe` command.

mod bench;
mod bgp;
mod capture;
mod change;
mod client;
mod decode;
mod ldp;
mod logging;
mod output;
mod packaging;
mod rsvp;
mod run;
mod show;
mod snooping;
mod streams;
mod tables;
mod top;
mod trace;

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use client::with_client;

const EXAMPLES: &str = "\
Examples:
  softpe lab                        see it work, in private namespaces
  softpe check pe1.toml             validate a configuration
  softpe run pe1.toml               run it
  softpe show pw                    see which pseudowires are down, and why
  softpe trace --dropped            see why frames are dropped
  softpe capture core0 | tshark -r -";

/// A software provider edge: VPLS over MPLS, with multicast on point-to-multipoint trees
#[derive(Parser)]
#[command(name = "softpe", version, after_help = EXAMPLES, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
struct Global {
    /// The control socket of the softpe to talk to [default: /run/softpe/softpe.sock]
    #[arg(long, global = true, env = "SOFTPE_SOCKET", value_name = "PATH", hide_env_values = true)]
    // As a path it could not be empty, and an empty variable would stop `check` and `run` too.
    #[arg(value_hint = clap::ValueHint::FilePath)]
    socket: Option<OsString>,
    /// Print JSON instead of text
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a PE or a P router in the foreground
    ///
    /// Everything is validated before the host is touched. The control socket, which the file
    /// names, appears once the ports are open. SIGHUP reloads the file; SIGINT and SIGTERM put the
    /// interfaces back and exit.
    Run(run::RunArgs),
    /// Validate a configuration, and change nothing
    ///
    /// Each problem is given with its line, its cause and its cure. What this host lacks (an
    /// interface, the router's address, a permission) is a warning unless --strict is given.
    Check(run::CheckArgs),
    /// Show the state of a running softpe, with the reason for whatever is down
    #[command(subcommand)]
    Show(show::Subject),
    /// Read the configuration again, print the difference and apply it
    ///
    /// The difference is applied whole, and services that it does not touch lose nothing. A file
    /// with errors changes nothing.
    Reload(change::ReloadArgs),
    /// Forget learned addresses, or zero the counters
    #[command(subcommand)]
    Clear(change::Clear),
    /// Follow frames through the forwarding engine
    ///
    /// Prints each frame's labels, service, what was learned, and every copy or the reason for its
    /// drop. A frame is traced if it meets all the conditions given.
    Trace(trace::Args),
    /// Write a port's frames as pcapng, since tcpdump cannot see XDP traffic
    Capture(capture::Args),
    /// Print a pcap, pcapng or hex file with softpe's own codecs
    ///
    /// What cannot be parsed is named on standard error, with its frame and its cause. The rest is
    /// still printed, and the exit status is 1. A protocol without a codec is no error.
    Decode(decode::Args),
    /// Show live rates for each port, service and tree
    Top(top::Args),
    /// Build a network in private namespaces, send traffic through it and print what happened
    Lab(softpe_lab::Args),
    /// Measure speed
    #[command(subcommand)]
    Bench(bench::Bench),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, in roff
    Man(packaging::ManArgs),
}

fn main() -> ExitCode {
    execute(Cli::parse()).unwrap_or_else(|error| {
        // Whoever read the output has seen enough.
        if error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        output::note(format_args!("error: {error:#}"));
        ExitCode::FAILURE
    })
}

/// No thread may be started before this: `lab` needs the process to have only one.
fn execute(Cli { command, global }: Cli) -> anyhow::Result<ExitCode> {
    let (socket, json) = (global.socket.as_deref().map(Path::new), global.json);
    match command {
        Command::Run(args) => run::run(&args, socket),
        Command::Check(args) => run::check(&args, json),
        Command::Show(subject) => with_client(socket, |client| show::show(client, subject, json)),
        Command::Reload(args) => with_client(socket, |client| change::reload(client, args, json)),
        Command::Clear(what) => with_client(socket, |client| change::clear(client, what, json)),
        Command::Trace(args) => with_client(socket, |client| trace::trace(client, args, json)),
        Command::Capture(args) => with_client(socket, |client| capture::capture(client, args)),
        Command::Decode(args) => decode::decode(args, json),
        Command::Top(args) => with_client(socket, |client| top::top(client, args, json)),
        Command::Lab(args) => softpe_lab::run(args),
        Command::Bench(which) => bench::run(which, json),
        Command::Completions { shell } => packaging::completions(Cli::command(), shell),
        Command::Man(args) => packaging::man(Cli::command(), &args),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn global_options_go_anywhere_and_subjects_take_either_number() {
        Cli::command().debug_assert();
        for line in ["--json --socket s show port", "show --socket s macs blue --json"] {
            let cli = Cli::try_parse_from(["softpe"].into_iter().chain(line.split(' '))).unwrap();
            assert_eq!((cli.global.socket, cli.global.json), (Some("s".into()), true), "{line}");
        }
    }

    #[test]
    fn the_help_names_the_real_default_socket() {
        let help = Cli::command().render_help().to_string();
        assert!(help.contains(softpe_control::config::DEFAULT_SOCKET));
    }
}
