//! The medians of all rounds, as JSON rows and as a table.

use std::time::Duration;

use serde::Serialize;

use super::case::Case;
use super::measure::Sample;
use super::peer::Peer;
use crate::output::{Table, optional};

/// A forwarder that loses less than this share has kept up.
const NEGLIGIBLE_LOSS: f64 = 0.02;

/// What kept the delivered rate from being higher.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
enum Limit {
    Generator,
    Forwarder,
    /// The forwarder runs on the generator's core.
    SharedCore,
}

#[derive(Serialize)]
pub struct Row {
    pub case: Case,
    pub frame_bytes: u16,
    pub peer: Peer,
    /// Why there are no figures.
    pub unavailable: Option<String>,
    #[serde(flatten)]
    pub figures: Option<Figures>,
}

#[derive(Serialize)]
pub struct Figures {
    rounds: usize,
    offered_frames_per_second: f64,
    copies_per_second: f64,
    copies_per_second_min: f64,
    copies_per_second_max: f64,
    /// The median over the rounds of softpe's rate divided by this peer's.
    softpe_ratio: Option<f64>,
    loss_percent: f64,
    cpu_ns_per_copy: Option<f64>,
    half_load_loss_percent: f64,
    latency_p50_us: Option<f64>,
    latency_p99_us: Option<f64>,
    limit: Limit,
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    Some((values.get(values.len() / 2)? + values[(values.len() - 1) / 2]) / 2.0)
}

impl Figures {
    /// `softpe` holds softpe's samples of the same rounds, if it ran.
    pub fn new(peer: Peer, samples: &[Sample], softpe: &[Sample]) -> Option<Self> {
        let middle = |pick: fn(&Sample) -> f64| median(samples.iter().map(pick));
        let micros = |pick: fn(&Sample) -> Option<Duration>| {
            median(samples.iter().filter_map(pick).map(|time| time.as_nanos() as f64 / 1e3))
        };
        let rates = || samples.iter().map(|sample| sample.delivered.round());
        let ratios = softpe.iter().zip(samples).map(|(ours, its)| ours.delivered / its.delivered);
        let loss = middle(|sample| sample.loss)?;
        let limit = match loss {
            _ if peer == Peer::Bridge => Limit::SharedCore,
            ..NEGLIGIBLE_LOSS => Limit::Generator,
            _ => Limit::Forwarder,
        };
        Some(Self {
            rounds: samples.len(),
            offered_frames_per_second: middle(|sample| sample.offered)?.round(),
            copies_per_second: median(rates())?,
            copies_per_second_min: rates().reduce(f64::min)?,
            copies_per_second_max: rates().reduce(f64::max)?,
            softpe_ratio: median(ratios).filter(|_| peer != Peer::Softpe),
            loss_percent: loss * 100.0,
            cpu_ns_per_copy: median(samples.iter().filter_map(|sample| sample.cpu_ns_per_copy)),
            half_load_loss_percent: middle(|sample| sample.half_load_loss)? * 100.0,
            latency_p50_us: micros(|sample| sample.p50),
            latency_p99_us: micros(|sample| sample.p99),
            limit,
        })
    }
}

const LEGEND: &str = "\
MCOPIES/S is the median of the rounds, and RANGE their least and greatest. SOFTPE is softpe's rate
over this one. CPU-NS is the forwarder's processor time for a copy. Latency is in microseconds, at
half of each forwarder's own rate. Where the generator is the limit, the forwarder could do more.";

pub fn text(rows: &[Row]) -> String {
    let mut table =
        Table::new("CASE >BYTES PEER >MCOPIES/S >RANGE >SOFTPE >LOSS >CPU-NS >P50 >P99 LIMIT");
    let mut notes = Vec::new();
    for row in rows {
        let remark = row.peer.remark().map(|remark| format!("{} {remark}.", row.peer));
        let absence =
            row.unavailable.as_ref().map(|why| format!("{} did not run: {why}.", row.peer));
        notes.extend(absence.or(remark).filter(|note| !notes.contains(note)));
        let Some(it) = &row.figures else { continue };
        let millions = |rate: f64| format!("{:.3}", rate / 1e6);
        let fixed = |value: Option<f64>, digits| optional(value.map(|it| format!("{it:.digits$}")));
        table.row(&[
            &row.case,
            &row.frame_bytes,
            &row.peer,
            &millions(it.copies_per_second),
            &[it.copies_per_second_min, it.copies_per_second_max].map(millions).join("-"),
            &optional(it.softpe_ratio.map(|ratio| format!("{ratio:.2}x"))),
            &format!("{:.1}%", it.loss_percent),
            &fixed(it.cpu_ns_per_copy, 0),
            &fixed(it.latency_p50_us, 1),
            &fixed(it.latency_p99_us, 1),
            &it.limit,
        ]);
    }
    let notes = notes.join("\n");
    if table.is_empty() { notes } else { format!("{table}\n\n{LEGEND}\n{notes}").trim_end().into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(delivered: f64, loss: f64) -> Sample {
        Sample { delivered, loss, ..Sample::default() }
    }

    #[test]
    fn figures_are_medians_and_ratios_pair_the_rounds() {
        let rounds = |rates: [f64; 4]| rates.map(|rate| sample(rate, 0.0));
        let (ovs, softpe) = (rounds([8.0, 1.0, 2.0, 4.0]), rounds([8.0, 3.0, 6.0, 4.0]));
        let it = Figures::new(Peer::Ovs, &ovs, &softpe).unwrap();
        let rates = (it.copies_per_second_min, it.copies_per_second, it.copies_per_second_max);
        assert_eq!((rates, it.softpe_ratio), ((1.0, 3.0, 8.0), Some(2.0)));
        assert!(Figures::new(Peer::Ovs, &[], &softpe).is_none());
    }

    #[test]
    fn the_limit_is_where_frames_are_lost() {
        let limit = |loss| Figures::new(Peer::Softpe, &[sample(1.0, loss)], &[]).unwrap().limit;
        assert_eq!([limit(0.001), limit(0.5)], [Limit::Generator, Limit::Forwarder]);
    }
}
