//! `softpe bench wire`: softpe and its peers between a generator and a sink, on veth.

mod case;
mod measure;
mod ovs;
mod peer;
#[cfg(feature = "afxdp-reference")]
mod reference;
mod report;

use std::env;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::{ValueEnum, value_parser};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use softpe_lab::{Io, Network, Privilege, catch_interruptions, interruption, isolate};

use self::case::Case;
use self::measure::{Sample, measure};
use self::peer::{Peer, Testbed};
use self::report::{Figures, Row};
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// The cases to run [default: all]
    #[arg(long = "case", value_name = "CASE", value_delimiter = ',', ignore_case = true)]
    cases: Vec<Case>,
    /// The forwarders to measure [default: all]
    #[arg(long = "peer", value_name = "PEER", value_delimiter = ',', ignore_case = true)]
    peers: Vec<Peer>,
    /// The lengths of the customer's frames, without the frame check sequence
    #[arg(long = "size", value_name = "BYTES", value_delimiter = ',', default_value = "64,1500")]
    #[arg(value_parser = value_parser!(u16).range(60..=1514))]
    sizes: Vec<u16>,
    /// How many times to measure each
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(1..=1000))]
    rounds: u16,
    /// The time at full load in each measurement. Half as long at half load follows
    #[arg(long, default_value = "0.5", value_parser = seconds)]
    seconds: Duration,
    /// The processor for the generator and sink, and the one for the forwarder [default: the
    /// first two]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    cpus: Vec<usize>,
    /// Run softpe with busy-poll = true
    #[arg(long)]
    busy_poll: bool,
    /// Be the afxdp forwarder
    #[cfg(feature = "afxdp-reference")]
    #[arg(long, hide = true)]
    forward: Option<Case>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=60.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.01 to 60")
}

/// What all measurements have in common.
struct Setup {
    generator_cpu: usize,
    forwarder_cpu: usize,
    sizes: Vec<u16>,
    duration: Duration,
    busy_poll: bool,
}

impl Setup {
    fn new(args: &Args) -> Result<Self> {
        let allowed = softpe_ports::allowed_cpus()?;
        let (generator_cpu, forwarder_cpu) = match (&args.cpus[..], &allowed[..]) {
            ([], [a, b, ..]) => (*a, *b),
            (_, [_]) => bail!("this benchmark needs two processors, and may use only one"),
            ([a, b], _) if a != b && allowed.contains(a) && allowed.contains(b) => (*a, *b),
            _ => bail!("--cpus takes two different processors out of {allowed:?}"),
        };
        let mut sizes = args.sizes.clone();
        sizes.sort_unstable();
        sizes.dedup();
        let (duration, busy_poll) = (args.seconds, args.busy_poll);
        Ok(Self { generator_cpu, forwarder_cpu, sizes, duration, busy_poll })
    }
}

/// One forwarder in one case.
struct Series {
    case: Case,
    peer: Peer,
    unavailable: Option<String>,
    /// For each frame length, a sample of each round.
    samples: Vec<Vec<Sample>>,
}

/// The process must still have one thread, and ends up in a new namespace.
pub fn run(args: Args, json: bool) -> Result<ExitCode> {
    let setup = Setup::new(&args)?;
    #[cfg(feature = "afxdp-reference")]
    if let Some(case) = args.forward {
        match reference::forward(case, setup.forwarder_cpu)? {}
    }
    ensure!(
        isolate().is_ok_and(|privilege| privilege == Privilege::Root),
        "this benchmark needs root, for AF_XDP and network namespaces; run it with sudo"
    );
    catch_interruptions()?;

    let mut all = Vec::new();
    for case in chosen(&args.cases) {
        all.extend(chosen(&args.peers).map(|peer| Series {
            case,
            peer,
            unavailable: peer.check_available().err().map(|why| why.to_string()),
            samples: setup.sizes.iter().map(|_| Vec::new()).collect(),
        }));
    }
    let outcome = run_rounds(&mut all, args.rounds, &setup);
    if let Some(signal) = interruption() {
        return Ok(ExitCode::from(128 + signal as u8));
    }
    outcome?;
    let rows = rows(&all, &setup.sizes);
    match json {
        true => output::print_json(&rows)?,
        false => output::print(report::text(&rows))?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Those that were named, once each, or all if none was.
fn chosen<T: ValueEnum + PartialEq>(named: &[T]) -> impl Iterator<Item = T> {
    T::value_variants().iter().filter(|it| named.is_empty() || named.contains(it)).cloned()
}

fn run_rounds(all: &mut [Series], rounds: u16, setup: &Setup) -> Result<()> {
    let binary = env::current_exe().context("cannot find this program's own file")?;
    let mut turns: Vec<_> = all.iter_mut().filter(|it| it.unavailable.is_none()).collect();
    let progress = ProgressBar::new(turns.len() as u64 * u64::from(rounds))
        .with_style(ProgressStyle::with_template("{bar:30} {eta:>3} left  {msg}")?)
        .with_finish(ProgressFinish::AndClear);
    for round in 1..=rounds {
        for Series { case, peer, samples, .. } in turns.iter_mut().map(|it| &mut **it) {
            progress.set_message(format!("round {round} of {rounds}: {case}, {peer}"));
            let new = Network::run(&binary, Io::AfXdp, |net| {
                measure(&mut Testbed::new(net, *peer, *case, setup)?, *peer, *case, setup)
            });
            let new = new.with_context(|| format!("cannot measure {peer} in {case}"))?;
            samples.iter_mut().zip(new).for_each(|(samples, new)| samples.push(new));
            progress.inc(1);
        }
        // A drift in the machine's speed then favours no forwarder.
        turns.reverse();
    }
    Ok(())
}

fn rows(all: &[Series], sizes: &[u16]) -> Vec<Row> {
    let mut rows = Vec::new();
    for peers in all.chunk_by(|a, b| a.case == b.case) {
        let softpe = peers.iter().find(|it| it.peer == Peer::Softpe);
        for (index, size) in sizes.iter().enumerate() {
            let softpe = softpe.map_or(&[][..], |it| &it.samples[index]);
            rows.extend(peers.iter().map(|it| Row {
                case: it.case,
                frame_bytes: *size,
                peer: it.peer,
                unavailable: it.unavailable.clone(),
                figures: Figures::new(it.peer, &it.samples[index], softpe),
            }));
        }
    }
    rows
}
