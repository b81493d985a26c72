//! One round's measurement of one forwarder.

use std::time::Duration;
use std::{panic, thread};

use anyhow::{Context, Result, bail, ensure};
use softpe_lab::{Offer, Stream, Tally, wait_until};

use super::Setup;
use super::case::Case;
use super::peer::{Peer, Testbed};

/// A forwarder empties its full rings in a small part of this.
const GRACE: Duration = Duration::from_millis(10);
/// Long enough for softpe and the sink to give busy queues their full depth.
const WARM_UP: Duration = Duration::from_millis(300);

pub struct Sample {
    /// Frames a second from the generator.
    pub offered: f64,
    /// Copies a second at the sink.
    pub delivered: f64,
    /// The share of the copies called for that never arrived, and the share that the sink dropped.
    pub loss: f64,
    pub sink_loss: f64,
    pub cpu_ns_per_copy: Option<f64>,
    pub half_load_loss: f64,
    pub p50: Option<Duration>,
    pub p99: Option<Duration>,
}

/// Returns a sample for each frame length.
pub fn measure(bed: &mut Testbed, peer: Peer, case: Case, setup: &Setup) -> Result<Vec<Sample>> {
    let work = || {
        softpe_ports::pin_to(setup.generator_cpu)?;
        let streams =
            setup.sizes.iter().map(|size| case.stream((*size).into(), peer.is_labelled()));
        let streams = streams.collect::<Result<Vec<_>>>()?;
        wait_for_forwarding(bed, peer, case, &streams[0])?;
        offer(bed, &streams[0], None, WARM_UP.min(setup.duration))?;
        streams.iter().map(|stream| sample(bed, stream, setup.duration)).collect()
    };
    // Only this thread is pinned: a forwarder would inherit it from the one that starts it.
    thread::scope(|scope| scope.spawn(work).join().unwrap_or_else(|why| panic::resume_unwind(why)))
}

fn wait_for_forwarding(bed: &mut Testbed, peer: Peer, case: Case, stream: &Stream) -> Result<()> {
    let trickle = Offer { rate: Some(1000.0), duration: GRACE, grace: GRACE };
    let mut tally = Tally::default();
    let forwarding = wait_until("the right frames to arrive", || {
        bed.cpu_time()?;
        if let Some(answer) = case.answer(peer.is_labelled()) {
            bed.load.answer(&answer)?;
        }
        tally = bed.load.offer(stream, trickle)?;
        Ok(tally.sent > 0 && tally.lost() + tally.wrong == 0)
    });
    forwarding.or_else(|error| check(&tally).and(Err(error)))
}

fn sample(bed: &mut Testbed, stream: &Stream, duration: Duration) -> Result<Sample> {
    let before = bed.cpu_time()?;
    let (full, after) = {
        let tally = offer(bed, stream, None, duration)?;
        (tally, bed.cpu_time()?)
    };
    ensure!(full.in_time > 0, "nothing was delivered");
    let (seconds, copies) = (full.duration.as_secs_f64(), stream.copies.len() as f64);
    let delivered = full.in_time as f64 / seconds;
    let half = offer(bed, stream, Some(delivered / copies / 2.0), duration / 2)?;
    let share = |count: u64, of: &Tally| count as f64 / (of.sent.max(1) as f64 * copies);
    let cpu = after.zip(before).map(|(after, before)| (after - before).as_nanos() as f64);
    Ok(Sample {
        offered: full.sent as f64 / seconds,
        delivered,
        loss: share(full.lost(), &full),
        sink_loss: share(full.overruns, &full),
        cpu_ns_per_copy: cpu.map(|cpu| cpu / full.received.iter().sum::<u64>() as f64),
        half_load_loss: share(half.lost(), &half),
        p50: half.latency(0.5),
        p99: half.latency(0.99),
    })
}

fn offer(
    bed: &mut Testbed,
    stream: &Stream,
    rate: Option<f64>,
    duration: Duration,
) -> Result<Tally> {
    let tally = bed.load.offer(stream, Offer { rate, duration, grace: GRACE })?;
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
