//! Manual pages and shell completions, made from the command line's own definition.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap_complete::Shell;

#[derive(clap::Args)]
pub struct ManArgs {
    /// Write a page for every command into this directory instead
    #[arg(long, value_name = "DIRECTORY")]
    out_dir: Option<PathBuf>,
}

pub fn man(command: clap::Command, args: &ManArgs) -> Result<ExitCode> {
    match &args.out_dir {
        Some(directory) => std::fs::create_dir_all(directory)
            .and_then(|()| clap_mangen::generate_to(command, directory))
            .with_context(|| format!("cannot write to {}", directory.display()))?,
        None => {
            clap_mangen::Man::new(command.disable_help_subcommand(true)).render(&mut io::stdout())?
        }
    }
    Ok(ExitCode::SUCCESS)
}

pub fn completions(mut command: clap::Command, shell: Shell) -> Result<ExitCode> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "softpe", &mut script);
    io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}
