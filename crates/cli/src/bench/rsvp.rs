//! `softpe bench rsvp`: many trees come up and stay up while messages are lost.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use clap::value_parser;
use serde::Serialize;
use softpe_sim::Forest;

use crate::output::{self, Table};

#[derive(clap::Args)]
pub struct Args {
    /// How many trees to signal, each for a service of its own
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u16).range(1..=1000))]
    trees: u16,
    /// How many leaves each has
    #[arg(long, default_value_t = 50, value_parser = value_parser!(u8).range(2..=50))]
    leaves: u8,
    /// The share of RSVP's packets that each link loses
    #[arg(long, value_name = "PERCENT", default_value_t = 5)]
    #[arg(value_parser = value_parser!(u8).range(0..=100))]
    loss: u8,
    /// How long the trees must stay up, in virtual time
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u16).range(1..=600))]
    minutes: u16,
    /// Chooses which packets are lost
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

#[derive(Serialize)]
struct Row {
    trees: u16,
    leaves: u8,
    loss_percent: u8,
    /// In virtual time.
    up_seconds: u64,
    held_minutes: u16,
    retransmissions: u64,
    /// On all links together, while the trees stayed up.
    packets_per_second: f64,
    /// Of this machine, for all the routers.
    seconds: f64,
}

pub fn run(&Args { trees, leaves, loss, minutes, seed }: &Args, json: bool) -> Result<ExitCode> {
    let (start, hold) = (Instant::now(), Duration::from_secs(60 * u64::from(minutes)));
    let forest = Forest { trees, leaves, loss: f64::from(loss) / 100.0, hold, seed };
    let growth = forest.grow().map_err(|fault| anyhow!(fault))?;
    let row = Row {
        trees,
        leaves,
        loss_percent: loss,
        up_seconds: growth.time_to_up.as_secs(),
        held_minutes: minutes,
        retransmissions: growth.retransmissions,
        packets_per_second: growth.packets_held as f64 / hold.as_secs_f64(),
        seconds: start.elapsed().as_secs_f64(),
    };
    let mut table =
        Table::new(">TREES >LEAVES >LOSS >UP >HELD >RETRANSMISSIONS >PACKETS/S >SECONDS");
    table.row(&[
        &trees,
        &leaves,
        &format_args!("{loss}%"),
        &format_args!("{}s", row.up_seconds),
        &format_args!("{minutes}m"),
        &row.retransmissions,
        &format_args!("{:.0}", row.packets_per_second),
        &format_args!("{:.1}", row.seconds),
    ]);
    match json {
        true => output::print_json(&[row])?,
        false => output::print(table)?,
    }
    Ok(ExitCode::SUCCESS)
}
