//! `softpe trace`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use softpe_channel::Stream;
use softpe_control::protocol::{Done, Learning, Request, Step, TraceRequest, TracedFrame};
use softpe_wire::{Label, Mac};

use crate::client::{Client, Stop, Tally, seconds};
use crate::output::{count, join, note, optional, print, print_json_line, printable, word};

#[derive(clap::Args)]
pub struct Args {
    /// Stop after this many frames
    #[arg(short, long, value_name = "N", default_value = "10")]
    count: std::num::NonZeroU64,
    /// Only frames that came in by this interface
    #[arg(long, value_name = "INTERFACE")]
    port: Option<String>,
    /// Only frames of this service
    #[arg(long, value_name = "NAME")]
    vpls: Option<String>,
    /// Only frames from or to this customer address
    #[arg(long, value_name = "ADDRESS")]
    mac: Option<Mac>,
    /// Only frames that came with this label
    #[arg(long, value_parser = label)]
    label: Option<Label>,
    /// Only frames that were dropped
    #[arg(long)]
    dropped: bool,
    /// Stop after this long, however few frames came
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,
}

fn label(text: &str) -> Result<Label> {
    Ok(text.parse::<i64>()?.try_into()?)
}

pub async fn trace(mut client: Client, args: Args, json: bool) -> Result<ExitCode> {
    let Args { count: wanted, port, vpls, mac, label, dropped, timeout } = args;
    let request = TraceRequest { count: Some(wanted.get()), port, vpls, mac, label, dropped };
    let Done {} = client.ask(&Request::Trace(request)).await?;
    let (mut stop, mut tally) = (Stop::new(timeout)?, Tally::default());
    note(format_args!("armed: tracing the next {}", count(wanted, "frame", "frames")));
    let each = |frame: TracedFrame| match json {
        true => Ok(print_json_line(&frame)?),
        false => Ok(print(way(&frame))?),
    };
    client.follow(&mut stop, &mut tally, each).await?;
    note(format_args!("traced {tally}"));
    Ok(ExitCode::SUCCESS)
}

fn way(frame: &TracedFrame) -> String {
    let (seconds, micros) = (frame.time_us / 1_000_000, frame.time_us % 1_000_000);
    let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    let (length, port) = (frame.length, &frame.port);
    let head = format!("{hour:02}:{minute:02}:{second:02}.{micros:06}Z {length} bytes on {port}");
    let steps = frame.steps.iter().map(describe).map(|(verb, text)| format!("  {verb:<9}{text}"));
    join([head].into_iter().chain(steps).map(|line| printable(&line)), "\n")
}

fn describe(step: &Step) -> (&'static str, String) {
    match step {
        Step::Circuit { interface, vlan: None } => ("circuit", interface.clone()),
        Step::Circuit { interface, vlan: Some(vlan) } => {
            ("circuit", format!("{interface}, VLAN {vlan}"))
        }
        Step::Label { label, ttl } => ("label", format!("{label}, TTL {ttl}")),
        Step::ContextLabel { root, label } => {
            ("label", format!("{label} in the context of {root}"))
        }
        Step::Enter { vpls, member, leaf, source, destination } => {
            let leaf = if *leaf { " (leaf)" } else { "" };
            ("vpls", format!("{vpls} from {member}{leaf}: {source} > {destination}"))
        }
        Step::Learn { outcome, member } => {
            let member = optional(member.as_ref());
            let text = match outcome {
                Learning::Known => "already known".into(),
                Learning::Learned => "learned".into(),
                Learning::Moved => format!("moved here from {member}"),
                Learning::Damped => format!("flapping: it stays with {member}"),
                Learning::OverLimit => "not learned: the service is at its MAC limit".into(),
                Learning::TableFull => "not learned: the MAC table is full".into(),
                Learning::Skipped => "not learned this time".into(),
            };
            ("source", text)
        }
        Step::Known { member } => ("lookup", format!("known behind {member}")),
        Step::Flood { kind } => ("flood", word(kind)),
        &Step::Stream { source, group } => ("stream", Stream { source, group }.to_string()),
        &Step::Group { source, group } => ("group", Stream { source, group }.to_string()),
        Step::Unregistered => ("group", "none: of the edge, only router ports get it".into()),
        Step::Report => ("report", "of the edge, only ports towards routers get it".into()),
        Step::Punt => ("punt", "a copy goes to the snooper".into()),
        Step::Withheld { member, reason } => {
            ("withheld", format!("from {member}: {}", reason.name()))
        }
        Step::Copy { member, port, labels, length } => {
            let to = member.as_ref().map(|member| format!("to {member} ")).unwrap_or_default();
            let labels = match labels.len() {
                0 => String::new(),
                1 => format!(", label {}", labels[0]),
                _ => format!(", labels {}", join(labels, "/")),
            };
            ("copy", format!("{to}on {port}{labels}, {length} bytes"))
        }
        Step::Drop { reason } => ("drop", format!("{}: {}", reason.name(), reason.description())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_way_reads_from_top_to_bottom() {
        let frame = serde_json::json!({
            "time-us": 86_400_000_000_u64 + 3_723_000_042, "port": "core0", "length": 86,
            "steps": [
                { "step": "label", "label": 4002, "ttl": 64 },
                { "step": "context-label", "root": "198.51.100.2", "label": 500 },
                { "step": "copy", "member": "tree a\nb", "port": "core1", "labels": [7, 8], "length": 90 },
            ],
        });
        let lines = [
            "01:02:03.000042Z 86 bytes on core0",
            "  label    4002, TTL 64",
            "  label    500 in the context of 198.51.100.2",
            r"  copy     to tree a\nb on core1, labels 7/8, 90 bytes",
        ];
        assert_eq!(way(&serde_json::from_value(frame).unwrap()), lines.join("\n"));
    }
}
