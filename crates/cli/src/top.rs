//! `softpe top`.

use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::num::NonZeroU64;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;
use softpe_control::model::binding::Name;
use softpe_control::model::view::{self, State, Totals};
use softpe_control::protocol::Request;

use crate::client::{Client, Stop, seconds};
use crate::output::{Table, join, print, print_json_line};

/// The longest interval. A connection that is silent for a minute is closed.
const MAX_INTERVAL: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Args {
    /// The time between updates, up to 30 seconds
    #[arg(short, long, value_name = "SECONDS", default_value = "1", value_parser = interval)]
    interval: Duration,
    /// Stop after this many updates, and leave them on the screen
    #[arg(short, long, value_name = "N")]
    count: Option<NonZeroU64>,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let interval = seconds(text).ok().filter(|interval| *interval <= MAX_INTERVAL);
    interval.ok_or("give seconds from 0.01 to 30, such as 2 or 0.5")
}

#[derive(Clone)]
struct Reading {
    name: Name,
    state: State,
    traffic: Totals,
    /// Only ports count drops.
    drops: Option<u64>,
}

/// Ports, services and trees, each with the time at which it was read.
type Sample = [(Instant, Vec<Reading>); 3];

#[derive(Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
struct Rate {
    name: Name,
    state: State,
    rx_fps: u64,
    rx_bps: u64,
    tx_fps: u64,
    tx_bps: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    drop_fps: Option<u64>,
}

pub async fn top(mut client: Client, args: Args, json: bool) -> Result<ExitCode> {
    let mut stop = Stop::new(None)?;
    let mut earlier = sample(&mut client).await?;
    let is_live = !json && args.count.is_none() && io::stdout().is_terminal();
    let screen = is_live.then(Screen::enter).transpose()?;
    for update in 0..args.count.map_or(u64::MAX, u64::from) {
        let next = async {
            tokio::time::sleep(args.interval).await;
            sample(&mut client).await
        };
        let now = tokio::select! {
            () = stop.wait() => break,
            now = next => now?,
        };
        let rates =
            [0, 1, 2].map(|at| rates(&earlier[at].1, &now[at].1, now[at].0 - earlier[at].0));
        earlier = now;
        if json {
            let [ports, vpls, trees] = rates;
            print_json_line(&serde_json::json!({ "ports": ports, "vpls": vpls, "trees": trees }))?;
        } else if let Some(screen) = &screen {
            screen.draw(rates)?;
        } else {
            print(format_args!("{}{}", if update > 0 { "\n" } else { "" }, tables(&rates)))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn sample(client: &mut Client) -> Result<Sample> {
    let reading = |name, state, traffic, drops| Reading { name, state, traffic, drops };
    let ports: Vec<view::Port> = client.ask(&Request::ShowPorts { name: None }).await?;
    let ports = ports.into_iter().map(|p| reading(p.interface, p.state, p.traffic, Some(p.drops)));
    let ports = (Instant::now(), ports.collect());
    let vpls: Vec<view::Vpls> = client.ask(&Request::ShowVpls { name: None }).await?;
    let vpls = vpls.into_iter().map(|vpls| reading(vpls.name, vpls.state, vpls.traffic, None));
    let vpls = (Instant::now(), vpls.collect());
    let trees: Vec<view::Tree> = client.ask(&Request::ShowTree { name: None }).await?;
    let trees = trees.into_iter().map(|tree| reading(tree.name, tree.state, tree.traffic, None));
    Ok([ports, vpls, (Instant::now(), trees.collect())])
}

fn rates(earlier: &[Reading], now: &[Reading], elapsed: Duration) -> Vec<Rate> {
    let earlier: HashMap<_, _> = earlier.iter().map(|reading| (&reading.name, reading)).collect();
    let rate = |now: &Reading| {
        let earlier = earlier.get(&now.name).copied().unwrap_or(now);
        // A counter that fell was cleared, or lost a member: that interval reads as idle.
        let per_second = |read: fn(&Reading) -> u64| {
            (read(now).saturating_sub(read(earlier)) as f64 / elapsed.as_secs_f64()).round() as u64
        };
        Rate {
            name: now.name.clone(),
            state: now.state,
            rx_fps: per_second(|reading| reading.traffic.rx_frames),
            rx_bps: per_second(|reading| reading.traffic.rx_bytes * 8),
            tx_fps: per_second(|reading| reading.traffic.tx_frames),
            tx_bps: per_second(|reading| reading.traffic.tx_bytes * 8),
            drop_fps: now.drops.map(|_| per_second(|reading| reading.drops.unwrap_or(0))),
        }
    };
    now.iter().map(rate).collect()
}

/// Three significant digits, with an SI prefix.
fn scaled(value: u64) -> String {
    let (mut scaled, mut prefix) = (value as f64, "");
    for next in ["k", "M", "G", "T"] {
        if scaled >= 999.5 {
            (scaled, prefix) = (scaled / 1000.0, next);
        }
    }
    let decimals = match scaled {
        _ if prefix.is_empty() => 0,
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{scaled:.decimals$}{prefix}")
}

/// One table for all three kinds, so that their columns line up.
fn tables(rates: &[Vec<Rate>; 3]) -> String {
    let mut table =
        Table::new("KIND NAME STATE >RX-FRAME/S >RX-BIT/S >TX-FRAME/S >TX-BIT/S >DROP/S");
    for (kind, rates) in ["port", "vpls", "tree"].iter().zip(rates) {
        for rate in rates {
            table.row(&[
                kind,
                &rate.name,
                &rate.state,
                &scaled(rate.rx_fps),
                &scaled(rate.rx_bps),
                &scaled(rate.tx_fps),
                &scaled(rate.tx_bps),
                &rate.drop_fps.map(scaled).unwrap_or_default(),
            ]);
        }
    }
    if table.is_empty() { "no ports".into() } else { table.to_string() }
}

/// The terminal's alternate screen, which is left when this is dropped.
struct Screen;

impl Screen {
    fn enter() -> io::Result<Self> {
        Self::write("\x1b[?1049h\x1b[?25l\x1b[Hmeasuring...").map(|()| Self)
    }

    fn draw(&self, mut rates: [Vec<Rate>; 3]) -> io::Result<()> {
        let (height, width) = console::Term::stdout().size();
        let hidden = keep_busiest(&mut rates, usize::from(height).saturating_sub(3));
        let hidden =
            if hidden > 0 { format!("{hidden} quieter not shown; ") } else { String::new() };
        let text = format!("{}\n\n{hidden}Ctrl-C quits", tables(&rates));
        let lines = text.lines().map(|line| console::truncate_str(line, width.into(), ""));
        Self::write(&format!("\x1b[H{}\x1b[J", join(lines, "\x1b[K\n")))
    }

    fn write(text: &str) -> io::Result<()> {
        io::stdout().write_all(text.as_bytes())?;
        io::stdout().flush()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        _ = Self::write("\x1b[?25h\x1b[?1049l");
    }
}

/// Takes the quietest off the longest lists until `rows` are left, and says how many went.
fn keep_busiest(lists: &mut [Vec<Rate>; 3], rows: usize) -> usize {
    let excess = lists.iter().map(Vec::len).sum::<usize>().saturating_sub(rows);
    if excess > 0 {
        for list in lists.iter_mut() {
            list.sort_by_key(|rate| std::cmp::Reverse(rate.rx_fps + rate.tx_fps));
        }
    }
    for _ in 0..excess {
        lists.iter_mut().max_by_key(|list| list.len()).and_then(Vec::pop);
    }
    excess
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reading(name: &str, rx_frames: u64) -> Reading {
        let traffic = Totals { rx_frames, rx_bytes: 100 * rx_frames, ..Totals::default() };
        Reading { name: name.into(), state: State::Up, traffic, drops: None }
    }

    #[test]
    fn new_and_cleared_counters_make_no_spike_and_the_busiest_stay_on_screen() {
        let earlier = [reading("cleared", 900), reading("busy", 100)];
        let now = [reading("new", 7000), reading("cleared", 5), reading("busy", 300)];
        let rates = rates(&earlier, &now, Duration::from_secs(2));
        let received: Vec<_> = rates.iter().map(|rate| (rate.rx_fps, rate.rx_bps)).collect();
        assert_eq!(received, [(0, 0), (0, 0), (100, 80_000)]);
        let mut lists = [rates, Vec::new(), Vec::new()];
        assert_eq!(keep_busiest(&mut lists, 1), 2);
        assert_eq!(&*lists[0][0].name, "busy");
    }

    #[test]
    fn rates_keep_three_digits() {
        let values = [0, 999, 1000, 12_345, 999_499, 999_500, 10_000_000_000];
        assert_eq!(values.map(scaled), ["0", "999", "1.00k", "12.3k", "999k", "1.00M", "10.0G"]);
    }
}
