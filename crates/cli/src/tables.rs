//! The tables of `softpe show`. A cell that is empty in every row takes its column with it.

use std::fmt::Display;

use softpe_channel::Stream;
use softpe_control::model::binding::Signal;
use softpe_control::model::view::{self, State};
use softpe_control::protocol::Status;
use softpe_wire::Label;

use crate::output::{Table, join, optional, printable, word};

pub fn blank(value: &Option<impl Display>) -> String {
    value.as_ref().map(ToString::to_string).unwrap_or_default()
}

pub fn flags<const N: usize>(flags: [(bool, &str); N]) -> String {
    join(flags.iter().filter(|(set, _)| *set).map(|(_, name)| name), ",")
}

fn out_label(label: Label) -> String {
    if label == Label::IMPLICIT_NULL { "pop".into() } else { label.to_string() }
}

fn via(paths: &[view::Branch]) -> Option<String> {
    let hops = paths.iter().map(|path| format!("{} {}", path.next_hop, path.interface));
    (!paths.is_empty()).then(|| join(hops, ", "))
}

pub fn uptime(seconds: u64) -> String {
    let (days, hours, minutes) = (seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60);
    let clock = format!("{hours:02}:{minutes:02}:{:02}", seconds % 60);
    if days > 0 { format!("{days}d {clock}") } else { clock }
}

pub fn status(status: &Status) -> String {
    let cpus = match status.cpus.as_slice() {
        [] => "not pinned".into(),
        cpus => format!("on CPU {}", join(cpus, ", ")),
    };
    let polling = if status.busy_poll { ", busy-polling" } else { "" };
    let lines = [
        ("version", status.version.clone()),
        ("pid", status.pid.to_string()),
        ("router-id", status.router_id.to_string()),
        ("file", printable(&status.file)),
        ("uptime", uptime(status.uptime_seconds)),
        ("workers", format!("{}, {cpus}{polling}", status.workers)),
        ("io", word(status.io)),
        ("buffers", format!("{} free of {}", status.buffers.free, status.buffers.total)),
        ("macs", format!("{} of {}", status.macs, status.max_macs)),
        ("reloads", format!("{} applied, {} refused", status.reloads, status.reloads_refused)),
    ];
    join(lines.map(|(name, value)| format!("{name:<11}{value}")), "\n")
}

pub fn ports(ports: &[view::Port]) -> Vec<Table> {
    let mut table = Table::new("PORT ROLE >VLAN STATE MODE >QUEUES >MTU >RX >TX >DROPS REASON");
    for port in ports {
        table.row(&[
            &port.interface,
            &port.role,
            &blank(&port.vlan),
            &port.state,
            &optional(port.mode),
            &optional(port.queues),
            &optional(port.mtu),
            &port.traffic.rx_frames,
            &port.traffic.tx_frames,
            &port.drops,
            &blank(&port.reason),
        ]);
    }
    vec![table]
}

pub fn vpls(services: &[view::Vpls]) -> Vec<Table> {
    let mut table = Table::new("VPLS STATE >MTU >ACS-UP >PWS-UP >MACS >RX >TX REASON");
    let mut circuits = Table::new("VPLS AC >VLAN ROLE STATE >RX >TX STORM-CONTROL REASON");
    for vpls in services {
        let up = vpls.circuits.iter().filter(|circuit| circuit.state == State::Up).count();
        table.row(&[
            &vpls.name,
            &vpls.state,
            &vpls.mtu,
            &format_args!("{up}/{}", vpls.circuits.len()),
            &format_args!("{}/{}", vpls.pseudowires_up, vpls.pseudowires),
            &vpls.learning.macs,
            &vpls.traffic.rx_frames,
            &vpls.traffic.tx_frames,
            &blank(&vpls.reason),
        ]);
        for circuit in &vpls.circuits {
            circuits.row(&[
                &vpls.name,
                &circuit.interface,
                &blank(&circuit.vlan),
                &blank(&vpls.root_vlan.map(|_| circuit.role)),
                &circuit.state,
                &circuit.traffic.rx_frames,
                &circuit.traffic.tx_frames,
                &storm_control(circuit),
                &blank(&circuit.reason),
            ]);
        }
    }
    vec![table, circuits]
}

fn storm_control(circuit: &view::Circuit) -> String {
    let limits = [
        ("broadcast", circuit.broadcast_limit),
        ("multicast", circuit.multicast_limit),
        ("unknown-unicast", circuit.unknown_unicast_limit),
    ];
    join(limits.iter().filter_map(|(kind, rate)| Some(format!("{kind} {}/s", (*rate)?))), ", ")
}

pub fn vpls_in_full(services: &[view::Vpls]) -> Vec<Table> {
    let mut settings = Table::new(">MAC-LIMIT >MAC-AGE L2-CONTROL >ROOT-VLAN >LEAF-VLAN");
    let mut learning = Table::new(">LEARNED >MOVED >DAMPED >OVER-LIMIT >TABLE-FULL");
    let mut floods = Table::new("FLOOD TO");
    for vpls in services {
        settings.row(&[
            &vpls.mac_limit,
            &vpls.mac_age,
            &word(vpls.l2_control),
            &blank(&vpls.root_vlan),
            &blank(&vpls.leaf_vlan),
        ]);
        let counts = vpls.learning;
        learning.row(&[
            &counts.learned,
            &counts.moved,
            &counts.damped,
            &counts.over_limit,
            &counts.table_full,
        ]);
        floods.row(&[&"broadcast", &join(&vpls.flood, ", ")]);
        floods.row(&[&"unknown-unicast", &join(&vpls.unknown_unicast_flood, ", ")]);
    }
    let sent = services.iter().flat_map(|vpls| vpls.inclusive.iter().chain(&vpls.streams));
    let carried = carried(sent, services.iter().flat_map(|vpls| &vpls.received));
    vpls(services).into_iter().chain([carried, floods, settings, learning]).collect()
}

pub fn pws(pseudowires: &[view::Pseudowire]) -> Vec<Table> {
    let mut table =
        Table::new("VPLS PEER STATE >IN >OUT >LSP VIA MODE FLAGS SIGNAL >RX >TX REASON");
    for pw in pseudowires {
        let mode = match (pw.vlan, pw.root_vlan.zip(pw.leaf_vlan)) {
            (Some(vlan), _) => format!("{} {vlan}", pw.mode),
            (_, Some((root, leaf))) => format!("{} {root}/{leaf}", pw.mode),
            _ => pw.mode.to_string(),
        };
        let flags = flags([
            (pw.control_word, "cw"),
            (pw.send_flow_label && pw.receive_flow_label, "flow"),
            (pw.send_flow_label && !pw.receive_flow_label, "flow-out"),
            (!pw.send_flow_label && pw.receive_flow_label, "flow-in"),
            (pw.spoke, "spoke"),
            (pw.peer_leaf_only, "leaf-only"),
        ]);
        let too_small = pw.core_mtu.zip(pw.core_mtu_needed).filter(|(mtu, needed)| mtu < needed);
        let too_small = too_small.map(|(mtu, needed)| format!("core MTU {mtu}, needs {needed}"));
        table.row(&[
            &pw.vpls,
            &pw.peer,
            &pw.state,
            &optional(pw.in_label),
            &optional(pw.out_label),
            &optional(pw.lsp_label.filter(|label| *label != Label::IMPLICIT_NULL)),
            &optional(via(&pw.paths)),
            &mode,
            &flags,
            &optional(pw.signalled_by.zip(pw.id.as_ref()).map(|(by, id)| format!("{by} {id}"))),
            &pw.traffic.rx_frames,
            &pw.traffic.tx_frames,
            &blank(&pw.reason.clone().or(too_small)),
        ]);
    }
    vec![table]
}

pub fn trees(trees: &[view::Tree]) -> Vec<Table> {
    let mut table = Table::new("TREE ROLE STATE ROOT >IN FLAGS >RX >TX REASON");
    let mut branches = Table::new("TREE BRANCH >OUT STATE REASON");
    let mut shared = Table::new("TREE >SERVICES >LEAVES >CONGRUENCY >COPIES >BY-PW >SAVED");
    for tree in trees {
        if let Some(it) = &tree.aggregation {
            shared.row(&[
                &tree.name,
                &it.services.len(),
                &it.leaves,
                &format_args!("{:.0}%", 100.0 * it.congruency),
                &it.tree_copies,
                &it.ingress_copies,
                &it.copies_saved,
            ]);
        }
        table.row(&[
            &tree.name,
            &tree.role,
            &tree.state,
            &optional(tree.root),
            &optional(tree.in_label),
            &flags([
                (tree.signal == Some(Signal::Mldp), "mldp"),
                (tree.signal == Some(Signal::RsvpTe), "rsvp-te"),
                (tree.control_word, "cw"),
            ]),
            &tree.traffic.rx_frames,
            &tree.traffic.tx_frames,
            &blank(&tree.reason),
        ]);
        for branch in &tree.branches {
            branches.row(&[
                &tree.name,
                &format_args!("{} {}", branch.next_hop, branch.interface),
                &out_label(branch.label),
                &branch.state,
                &blank(&branch.reason),
            ]);
        }
    }
    let sent = trees.iter().flat_map(|tree| &tree.sent);
    vec![table, branches, carried(sent, trees.iter().flat_map(|tree| &tree.received)), shared]
}

fn carried<'a>(
    sent: impl Iterator<Item = &'a view::Sent>,
    received: impl Iterator<Item = &'a view::Received>,
) -> Table {
    let mut table = Table::new("TREE VPLS >LABEL CARRIES STATE >FRAMES REASON");
    let sent = sent.map(|sent| {
        let what = match sent.selective {
            true => Stream { source: sent.source, group: sent.group }.to_string(),
            false => format!("to {}", join(&sent.peers, ", ")),
        };
        (&sent.tree, &sent.vpls, sent.label, what, sent.state, sent.traffic, &sent.reason)
    });
    let received = received.map(|got| {
        let what = format!("from {}", got.sender);
        (&got.tree, &got.vpls, got.label, what, got.state, got.traffic, &got.reason)
    });
    for (tree, vpls, label, what, state, traffic, reason) in sent.chain(received) {
        table.row(&[tree, vpls, &optional(label), &what, &state, &traffic.frames, &blank(reason)]);
    }
    table
}

pub fn labels(labels: &[view::Label]) -> Vec<Table> {
    let mut table = Table::new("SPACE >LABEL ACTION TREE VPLS PEER >OUT VIA STATE >FRAMES REASON");
    for label in labels {
        table.row(&[
            &label.context.map_or("platform".into(), |root| root.to_string()),
            &label.label,
            &label.action,
            &blank(&label.tree),
            &blank(&label.vpls),
            &blank(&label.peer),
            &blank(&label.out_label.map(out_label)),
            &blank(&via(&label.paths)),
            &label.state,
            &label.traffic.frames,
            &blank(&label.reason),
        ]);
    }
    vec![table]
}

pub fn borders(borders: &[view::Border]) -> Vec<Table> {
    let mut table = Table::new("BORDER STATE >LABELS >REFUSED REASON");
    let mut labels = Table::new("BORDER >LABEL ACTION TREE VPLS PEER >OUT VIA >FRAMES");
    for view::Border { interface, state, reason, labels: honoured, refused } in borders {
        table.row(&[interface, state, &honoured.len(), refused, &blank(reason)]);
        for label in honoured {
            labels.row(&[
                interface,
                &label.label,
                &label.action,
                &blank(&label.tree),
                &blank(&label.vpls),
                &blank(&label.peer),
                &blank(&label.out_label.map(out_label)),
                &blank(&via(&label.paths)),
                &label.traffic.frames,
            ]);
        }
    }
    vec![table, labels]
}

pub fn drops(drops: &[view::Drop]) -> Vec<Table> {
    let mut table = Table::new("PORT REASON >FRAMES MEANING");
    for drop in drops {
        table.row(&[&drop.port, &drop.reason.name(), &drop.frames, &drop.description]);
    }
    vec![table]
}

pub fn macs(macs: &[view::Mac]) -> Vec<Table> {
    let mut table = Table::new("VPLS MAC BEHIND >AGE");
    for mac in macs {
        table.row(&[&mac.vpls, &mac.mac, &mac.member, &mac.age]);
    }
    vec![table]
}
