//! One round's measurement of one forwarder.

use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::{Context, Result, bail, ensure};
use softpe_lab::{Frame, Load, Offer, Stream, Tally, wait_until};

use super::Setup;
use super::case::Case;
use super::peer::{Peer, Testbed};

/// A forwarder empties its full rings in a small part of this.
const GRACE: Duration = Duration::from_millis(10);
/// Long enough for softpe to give busy queues their full depth.
const WARM_UP: Duration = Duration::from_millis(300);

#[derive(Default)]
pub struct Sample {
    /// Frames a second from the generator.
    pub offered: f64,
    /// Copies a second at the sink.
    pub delivered: f64,
    /// The share of the copies called for that never arrived.
    pub loss: f64,
    pub cpu_ns_per_copy: Option<f64>,
    pub half_load_loss: f64,
    pub p50: Option<Duration>,
    pub p99: Option<Duration>,
}

/// Returns a sample for each frame length.
///
/// On veth the receiver's work runs on the sender's core. So while the rate is measured the sink
/// only counts. Before that at full load, and after it at half load, it checks every frame.
pub fn measure(bed: &mut Testbed, peer: Peer, case: Case, setup: &Setup) -> Result<Vec<Sample>> {
    let work = || {
        softpe_ports::pin_to(setup.generator_cpu)?;
        let streams =
            setup.sizes.iter().map(|size| case.stream((*size).into(), peer.is_labelled()));
        let streams = streams.collect::<Result<Vec<_>>>()?;
        let answer = case.answer(peer.is_labelled());
        let checking = |bed: &mut Testbed| {
            let ends = bed.ends();
            let mut load = Load::new(ends[0], &ends[1..])?;
            wait_for_forwarding(bed, &mut load, answer.as_ref(), &streams[0]).map(|()| load)
        };
        let mut load = checking(bed)?;
        for stream in &streams {
            offer(&mut load, stream, None, WARM_UP.min(setup.duration) / streams.len() as u32)?;
        }
        drop(load);
        let mut load = Load::new(bed.ends()[0], &[])?;
        let samples =
            streams.iter().map(|stream| full_load(bed, &mut load, stream, setup.duration));
        let samples = samples.collect::<Result<Vec<_>>>()?;
        drop(load);
        let mut load = checking(bed)?;
        let both = streams.iter().zip(samples);
        both.map(|(stream, sample)| half_load(&mut load, stream, sample, setup.duration / 2))
            .collect()
    };
    // Only this thread is pinned: a forwarder would inherit it from the one that starts it.
    thread::scope(|scope| scope.spawn(work).join().unwrap_or_else(|why| panic::resume_unwind(why)))
}

fn wait_for_forwarding(
    bed: &mut Testbed,
    load: &mut Load,
    answer: Option<&Frame>,
    stream: &Stream,
) -> Result<()> {
    let trickle = Offer { rate: Some(1000.0), duration: GRACE, grace: GRACE };
    let mut tally = Tally::default();
    let forwarding = wait_until("the right frames to arrive", || {
        bed.cpu_time()?;
        if let Some(answer) = answer {
            load.answer(answer)?;
        }
        tally = load.offer(stream, trickle)?;
        Ok(tally.sent > 0 && tally.lost() + tally.wrong == 0)
    });
    forwarding.or_else(|error| check(&tally).and(Err(error)))
}

fn full_load(
    bed: &mut Testbed,
    load: &mut Load,
    stream: &Stream,
    duration: Duration,
) -> Result<Sample> {
    let counted = |bed: &Testbed| -> Result<u64> {
        bed.ends()[1..].iter().map(|(node, name)| node.interface(name)?.received()).sum()
    };
    let unchecked = Stream { frame: stream.frame.clone(), copies: Vec::new() };
    let (before, cpu_before) = (counted(bed)?, bed.cpu_time()?);
    let start = Instant::now();
    let tally = offer(load, &unchecked, None, duration)?;
    let (in_time, seconds) = (counted(bed)? - before, start.elapsed().as_secs_f64());
    let cpu = bed.cpu_time()?.zip(cpu_before).map(|(after, before)| after - before);
    ensure!(in_time > 0, "nothing was delivered");
    thread::sleep(GRACE);
    let due = tally.sent * stream.copies.len() as u64;
    Ok(Sample {
        offered: tally.sent as f64 / seconds,
        delivered: in_time as f64 / seconds,
        loss: due.saturating_sub(counted(bed)? - before) as f64 / due as f64,
        cpu_ns_per_copy: cpu.map(|cpu| cpu.as_nanos() as f64 / in_time as f64),
        ..Sample::default()
    })
}

fn half_load(load: &mut Load, stream: &Stream, full: Sample, duration: Duration) -> Result<Sample> {
    let copies = stream.copies.len() as f64;
    let half = offer(load, stream, Some(full.delivered / copies / 2.0), duration)?;
    let half_load_loss = half.lost() as f64 / (half.sent.max(1) as f64 * copies);
    Ok(Sample { half_load_loss, p50: half.latency(0.5), p99: half.latency(0.99), ..full })
}

fn offer(load: &mut Load, stream: &Stream, rate: Option<f64>, duration: Duration) -> Result<Tally> {
    let tally = load.offer(stream, Offer { rate, duration, grace: GRACE })?;
    check(&tally).context("the output is wrong")?;
    Ok(tally)
}

fn check(tally: &Tally) -> Result<()> {
    if let Some(frame) = &tally.first_wrong {
        bail!("{} frames were not called for; the first is {frame:?}", tally.wrong);
    }
    ensure!(tally.surplus() == 0, "{} copies arrived twice", tally.surplus());
    Ok(())
}
