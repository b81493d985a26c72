//! Manual pages and shell completions, made from the command line's own definition.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

#[derive(clap::Args)]
pub struct ManArgs {
    /// Write a page for every command into this directory instead
    #[arg(long, value_name = "DIRECTORY")]
    out_dir: Option<PathBuf>,
}

/// The sections of softpe(1) that the command line's definition cannot give.
const OVERVIEW: &str = include_str!("overview.roff");

pub fn man(command: Command, args: &ManArgs) -> Result<ExitCode> {
    let mut command = command.disable_help_subcommand(true).after_help(None::<&str>);
    command.build();
    let overview = [page(&command)?, OVERVIEW.into()].concat();
    match &args.out_dir {
        Some(directory) => fs::create_dir_all(directory)
            .and_then(|()| write_pages(&command, &overview, directory))
            .with_context(|| format!("cannot write to {}", directory.display()))?,
        None => io::stdout().write_all(&overview)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn page(command: &Command) -> io::Result<Vec<u8>> {
    let mut page = Vec::new();
    let source = concat!("softpe ", env!("CARGO_PKG_VERSION"));
    Man::new(command.clone()).source(source).render(&mut page)?;
    Ok(page)
}

/// Writes a command's page, and those of all the commands below it.
fn write_pages(command: &Command, text: &[u8], directory: &Path) -> io::Result<()> {
    fs::write(directory.join(Man::new(command.clone()).get_filename()), text)?;
    command.get_subcommands().try_for_each(|below| write_pages(below, &page(below)?, directory))
}

pub fn completions(mut command: Command, shell: Shell) -> Result<ExitCode> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "softpe", &mut script);
    io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}
