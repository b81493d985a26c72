//! `softpe show streams`.

use softpe_channel::Stream;
use softpe_control::bgp::streams::{self as view, Role};

use crate::output::{Table, join, optional, word};
use crate::tables::blank;

pub fn tables(streams: &[view::Stream]) -> Vec<Table> {
    let mut sent = Table::new(
        "VPLS STREAM POLICY STAGE TREE >LABEL LEAVES BY-PW >UNWANTED >RATE >SAVED REASON",
    );
    let mut received = Table::new("VPLS STREAM SENDER STAGE TREE >LABEL >RATE REASON");
    for it in streams {
        let stream = Stream { source: it.source, group: it.group };
        let tree = optional(it.tree.as_deref().map(String::from).or(it.signal.map(word)));
        let (label, reason) = (blank(&it.label), blank(&it.reason));
        let [rate, saved] =
            [it.bits_per_second, it.saved_bits_per_second].map(|it| optional(it.map(rate)));
        match it.role {
            Role::Root => sent.row(&[
                &it.vpls,
                &stream,
                &optional(it.policy),
                &it.stage,
                &tree,
                &label,
                &optional(Some(join(&it.leaves, ",")).filter(|all| !all.is_empty())),
                &join(&it.by_pseudowire, ","),
                &it.unwanted,
                &rate,
                &saved,
                &reason,
            ]),
            Role::Leaf => received
                .row(&[&it.vpls, &stream, &it.sender, &it.stage, &tree, &label, &rate, &reason]),
        }
    }
    vec![sent, received]
}

fn rate(bits_per_second: u64) -> String {
    let units = [(1e9, "Gbit/s"), (1e6, "Mbit/s"), (1e3, "kbit/s")];
    let rate = bits_per_second as f64;
    let unit = units.into_iter().find(|(size, _)| rate >= *size);
    unit.map_or(format!("{rate} bit/s"), |(size, unit)| format!("{:.1} {unit}", rate / size))
}
