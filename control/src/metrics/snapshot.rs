//! The metrics themselves, made from the views of `softpe show`.

use std::fmt;
use std::time::Instant;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
use softpe_channel::Counters;

use crate::daemon::Router;
use crate::model::view::{self, State, Totals, TreeRole};
use crate::protocol::Status;
use crate::{bgp, ldp, rsvp, snooping};

#[derive(Debug)]
pub struct Snapshot {
    status: Status,
    ports: Vec<view::Port>,
    drops: Vec<view::Drop>,
    vpls: Vec<view::Vpls>,
    pseudowires: Vec<view::Pseudowire>,
    trees: Vec<view::Tree>,
    sessions: Sessions,
}

#[derive(Debug, Default)]
struct Sessions {
    ldp: Vec<ldp::view::Neighbor>,
    ldp_drops: Vec<ldp::view::Drop>,
    rsvp: Vec<rsvp::view::Neighbor>,
    rsvp_sessions: Vec<rsvp::view::Session>,
    rsvp_interfaces: Vec<rsvp::view::Interface>,
    rsvp_drops: Vec<rsvp::view::Drop>,
    bgp: Vec<bgp::view::Neighbor>,
    bgp_drops: Vec<bgp::view::Drop>,
    snooping: Vec<snooping::view::Service>,
}

impl Snapshot {
    pub fn take(router: &Router, counters: &Counters) -> Self {
        let now = Instant::now();
        let (ldp, bgp) = (router.node.ldp(now), router.node.bgp(now));
        let rsvp = router.node.rsvp(now);
        Self {
            status: router.status(counters),
            ports: router.model().ports(counters),
            drops: router.model().drops(counters),
            vpls: router.model().vpls(counters),
            pseudowires: router.model().pseudowires(counters),
            trees: router.model().trees(counters),
            sessions: Sessions {
                ldp: ldp.neighbors(),
                ldp_drops: ldp.drops(),
                rsvp: rsvp.neighbors(),
                rsvp_sessions: rsvp.sessions(),
                rsvp_interfaces: rsvp.interfaces(),
                rsvp_drops: rsvp.drops(),
                bgp: bgp.neighbors(),
                bgp_drops: bgp.drops(),
                snooping: router.node.snooping(now).services(),
            },
        }
    }

    pub fn text(self) -> String {
        let (mut registry, mut text) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self));
        prometheus_client::encoding::text::encode(&mut text, &registry).expect("a string grows");
        text
    }
}

type Labels = Vec<(&'static str, String)>;

/// Things of one kind, each with its labels. Its metrics are named `PREFIX_...`.
struct Group<'a, 'e, T> {
    out: &'a mut DescriptorEncoder<'e>,
    prefix: &'static str,
    rows: Vec<(Labels, T)>,
}

impl<'a, 'e, T> Group<'a, 'e, T> {
    fn new(
        out: &'a mut DescriptorEncoder<'e>,
        prefix: &'static str,
        rows: impl IntoIterator<Item = T>,
        labels: impl Fn(&T) -> Labels,
    ) -> Self {
        Self { out, prefix, rows: rows.into_iter().map(|row| (labels(&row), row)).collect() }
    }

    fn add(
        &mut self,
        kind: MetricType,
        name: &str,
        help: &str,
        read: impl Fn(&T) -> u64,
    ) -> fmt::Result {
        let name = format!("{}_{name}", self.prefix);
        let mut metric = self.out.encode_descriptor(&name, help, None, kind)?;
        for (labels, row) in &self.rows {
            let mut sample = metric.encode_family(labels)?;
            match kind {
                Counter => sample.encode_counter::<NoLabelSet, _, u64>(&read(row), None)?,
                _ => sample.encode_gauge(&read(row))?,
            }
        }
        Ok(())
    }

    fn traffic(&mut self, read: impl Fn(&T) -> (State, Totals)) -> fmt::Result {
        self.add(Gauge, "up", "1 if it is up", |row| (read(row).0 == State::Up).into())?;
        self.add(Counter, "rx_frames", "Frames received", |row| read(row).1.rx_frames)?;
        self.add(Counter, "rx_bytes", "Bytes received", |row| read(row).1.rx_bytes)?;
        self.add(Counter, "tx_frames", "Frames sent", |row| read(row).1.tx_frames)?;
        self.add(Counter, "tx_bytes", "Bytes sent", |row| read(row).1.tx_bytes)
    }
}

impl Collector for Snapshot {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        let out = &mut out;
        let identity = |status: &&Status| {
            vec![("version", status.version.clone()), ("router_id", status.router_id.to_string())]
        };
        Group::new(out, "softpe", [&self.status], identity).add(
            Gauge,
            "build_info",
            "Always 1",
            |_| 1,
        )?;
        let mut all = Group::new(out, "softpe", [&self.status], |_| Vec::new());
        all.add(Gauge, "uptime_seconds", "Time since the start", |s| s.uptime_seconds)?;
        all.add(Gauge, "buffers", "Packet buffers", |s| s.buffers.total)?;
        all.add(Gauge, "buffers_free", "Packet buffers on no port's rings", |s| s.buffers.free)?;
        all.add(Gauge, "max_macs", "The size of the MAC table", |s| s.max_macs as u64)?;
        all.add(Counter, "reloads", "Reloads applied", |s| s.reloads)?;
        all.add(Counter, "reloads_refused", "Reloads refused", |s| s.reloads_refused)?;

        Group::new(out, "softpe_port", &self.ports, |port| {
            vec![("port", port.interface.to_string())]
        })
        .traffic(|port| (port.state, port.traffic))?;
        let reason = |drop: &&view::Drop| {
            vec![("port", drop.port.to_string()), ("reason", drop.reason.name().into())]
        };
        Group::new(out, "softpe_port", &self.drops, reason).add(
            Counter,
            "drops",
            "Frames dropped",
            |drop| drop.frames,
        )?;

        let name = |vpls: &&view::Vpls| vec![("vpls", vpls.name.to_string())];
        let mut vpls = Group::new(out, "softpe_vpls", &self.vpls, name);
        vpls.traffic(|vpls| (vpls.state, vpls.traffic))?;
        vpls.add(Gauge, "macs", "Addresses held", |v| v.learning.macs)?;
        vpls.add(Gauge, "mac_limit", "Addresses allowed", |v| v.mac_limit.into())?;
        vpls.add(Counter, "macs_learned", "Addresses learned", |v| v.learning.learned)?;
        vpls.add(Counter, "macs_moved", "Moves of an address", |v| v.learning.moved)?;
        vpls.add(Counter, "macs_damped", "Moves refused as flaps", |v| v.learning.damped)?;
        vpls.add(Counter, "macs_over_limit", "Frames over the limit", |v| v.learning.over_limit)?;
        vpls.add(Counter, "macs_table_full", "Frames with no room", |v| v.learning.table_full)?;

        let circuits = self.vpls.iter().flat_map(|v| v.circuits.iter().map(|ac| (&v.name, ac)));
        Group::new(out, "softpe_ac", circuits, |(vpls, ac)| {
            let vlan = ac.vlan.map(|vlan| vlan.to_string()).unwrap_or_default();
            vec![("vpls", vpls.to_string()), ("port", ac.interface.to_string()), ("vlan", vlan)]
        })
        .traffic(|(_, ac)| (ac.state, ac.traffic))?;
        Group::new(out, "softpe_pw", &self.pseudowires, |pw| {
            vec![("vpls", pw.vpls.to_string()), ("peer", pw.peer.to_string())]
        })
        .traffic(|pw| (pw.state, pw.traffic))?;
        Group::new(out, "softpe_tree", &self.trees, |tree| vec![("tree", tree.name.to_string())])
            .traffic(|tree| (tree.state, tree.traffic))?;
        encode_snooping(&self.sessions.snooping, out)?;
        self.sessions.encode(out)
    }
}

fn encode_snooping(
    all: &[snooping::view::Service],
    out: &mut DescriptorEncoder<'_>,
) -> fmt::Result {
    let mut vpls =
        Group::new(out, "softpe_snooping", all, |it| vec![("vpls", it.vpls.to_string())]);
    vpls.add(Gauge, "groups", "Groups held", |it| it.usage.groups as u64)?;
    vpls.add(Gauge, "group_limit", "Groups allowed", |it| it.usage.group_limit as u64)?;
    vpls.add(Gauge, "sources", "Sources and PIM states held", |it| it.usage.sources as u64)?;
    vpls.add(Gauge, "source_limit", "Sources allowed", |it| it.usage.source_limit as u64)?;
    vpls.add(Gauge, "queriers", "Queriers present", |it| it.queriers.len() as u64)?;
    vpls.add(Gauge, "pim_neighbors", "PIM routers present", |it| it.neighbors.len() as u64)?;
    vpls.add(Counter, "queries", "Queries heard", |it| it.messages.queries)?;
    vpls.add(Counter, "reports", "Reports heard", |it| it.messages.reports)?;
    vpls.add(Counter, "leaves", "Leaves and Dones heard", |it| it.messages.leaves)?;
    vpls.add(Counter, "hellos", "PIM Hellos heard", |it| it.messages.hellos)?;
    vpls.add(Counter, "join_prunes", "PIM Join/Prunes heard", |it| it.messages.join_prunes)?;
    vpls.add(Counter, "queries_sent", "Queries sent", |it| it.messages.queries_sent)?;
    let drops = all.iter().flat_map(|it| it.drops.iter().map(|drop| (&it.vpls, drop)));
    Group::new(out, "softpe_snooping", drops, |(vpls, drop)| {
        vec![("vpls", vpls.to_string()), ("reason", drop.reason.to_string())]
    })
    .add(Counter, "drops", "Messages, groups and sources ignored", |(_, drop)| drop.count)
}

impl Sessions {
    fn encode(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let label = |name, value: &dyn fmt::Display| vec![(name, value.to_string())];
        let mut ldp =
            Group::new(out, "softpe_ldp_neighbor", &self.ldp, |n| label("neighbor", &n.lsr_id));
        ldp.add(Gauge, "up", "1 if its session is up", |n| (n.state == State::Up).into())?;
        ldp.add(Gauge, "uptime_seconds", "Its session's age", |n| n.uptime_seconds.unwrap_or(0))?;
        ldp.add(Gauge, "prefixes", "Prefixes that it has mapped", |n| n.prefixes as u64)?;
        let mut drops =
            Group::new(out, "softpe_ldp", &self.ldp_drops, |d| label("reason", &d.reason));
        drops.add(Counter, "drops", "Hellos and connections turned away", |drop| drop.count)?;

        let mut rsvp = Group::new(out, "softpe_rsvp_neighbor", &self.rsvp, |n| {
            [label("neighbor", &n.address), label("interface", &n.interface)].concat()
        });
        rsvp.add(Gauge, "up", "1 if it answers", |n| (n.state == State::Up).into())?;
        rsvp.add(Gauge, "states_sent", "States kept up at it", |n| n.states_sent as u64)?;
        rsvp.add(Gauge, "states_received", "States held from it", |n| n.states_received as u64)?;
        rsvp.add(Counter, "resets", "Times it restarted or fell silent", |n| n.resets)?;
        rsvp.add(Counter, "retransmissions", "Messages sent again", |n| n.retransmissions)?;
        // The LSP ID is no label, because it changes whenever a path does.
        let mut rooted = Vec::from_iter(
            self.rsvp_sessions.iter().filter(|it| it.role == TreeRole::Root && !it.pending),
        );
        rooted.dedup_by_key(|it| &it.id);
        let mut rooted =
            Group::new(out, "softpe_rsvp_session", &rooted, |s| label("session", &s.name));
        rooted.add(Gauge, "leaves", "Leaves that are signalled from here", |s| s.leaves as u64)?;
        rooted.add(Gauge, "leaves_up", "Leaves that have answered", |s| s.leaves_up as u64)?;
        let mut cores = Group::new(out, "softpe_rsvp_interface", &self.rsvp_interfaces, |it| {
            label("interface", &it.interface)
        });
        cores.add(Gauge, "reserved_bits_per_second", "Bandwidth booked", |it| {
            it.reserved_bandwidth
        })?;
        let mut drops =
            Group::new(out, "softpe_rsvp", &self.rsvp_drops, |d| label("reason", &d.reason));
        drops.add(Counter, "drops", "Messages dropped", |drop| drop.count)?;

        let mut bgp =
            Group::new(out, "softpe_bgp_neighbor", &self.bgp, |n| label("neighbor", &n.address));
        bgp.add(Gauge, "up", "1 if its session is up", |n| (n.state == State::Up).into())?;
        bgp.add(Gauge, "uptime_seconds", "Its session's age", |n| n.uptime_seconds.unwrap_or(0))?;
        bgp.add(Gauge, "routes_received", "Routes held from it", |n| n.routes_received as u64)?;
        bgp.add(Gauge, "routes_sent", "Routes that it has of ours", |n| n.routes_sent as u64)?;
        bgp.add(Counter, "sessions", "Sessions established", |n| n.counters.sessions)?;
        bgp.add(Counter, "updates_received", "UPDATEs received", |n| n.counters.updates_received)?;
        bgp.add(Counter, "updates_sent", "UPDATEs sent", |n| n.counters.updates_sent)?;
        let mut drops =
            Group::new(out, "softpe_bgp", &self.bgp_drops, |d| label("reason", &d.reason));
        drops.add(Counter, "drops", "Connections turned away", |drop| drop.count)
    }
}

#[cfg(test)]
mod tests {
    use softpe_channel::{DropReason, Io};

    use super::*;

    #[test]
    fn a_name_cannot_leave_its_label() {
        let status = Status {
            version: "1".into(),
            pid: 1,
            router_id: [198, 51, 100, 1].into(),
            file: String::new(),
            uptime_seconds: 0,
            workers: 1,
            cpus: Vec::new(),
            io: Io::Auto,
            busy_poll: false,
            buffers: Default::default(),
            macs: 0,
            max_macs: 0,
            reloads: 3,
            reloads_refused: 0,
        };
        let (port, reason) = ("a\"} 1\n\\".into(), DropReason::TxFull);
        let drops = vec![view::Drop { port, reason, description: String::new(), frames: 7 }];
        let (ports, vpls, pseudowires, trees, sessions) = Default::default();
        let text = Snapshot { status, ports, drops, vpls, pseudowires, trees, sessions }.text();
        let sample = r#"softpe_port_drops_total{port="a\"} 1\n\\",reason="tx-full"} 7"#;
        for line in [sample, "softpe_reloads_total 3", "# EOF"] {
            assert!(text.lines().any(|found| found == line), "{line} in {text}");
        }
    }
}
