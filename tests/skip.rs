//! For a test that lacks something it needs.

use std::fmt::Display;
use std::io::{self, Write};
use std::{env, thread};

use anyhow::{Result, ensure};

pub fn skip(why: impl Display) -> Result<()> {
    ensure!(env::var_os("SOFTPE_REQUIRE_ALL").is_none(), "this test cannot run: {why}");
    // Unlike `eprintln!`, this is not swallowed when the test passes.
    Ok(writeln!(io::stderr(), "skipped {}: {why}", thread::current().name().unwrap_or("a test"))?)
}
