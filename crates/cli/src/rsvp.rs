//! `softpe show rsvp`.

use anyhow::Result;
use softpe_control::protocol::Request;
use softpe_control::rsvp::view;

use crate::client::Client;
use crate::output::{Table, join, optional};
use crate::show::list;
use crate::tables::{blank, flags, uptime};

#[derive(clap::Subcommand)]
pub enum Subject {
    /// Routers that state is exchanged with
    #[command(aliases = ["neighbor", "neighbours", "neighbour"])]
    Neighbors {
        /// Only the neighbor with this address
        name: Option<String>,
    },
    /// LSPs that start, pass or end here (the default)
    #[command(alias = "session")]
    Sessions {
        /// Only the session with this name or ID
        name: Option<String>,
    },
    /// The leaves of each LSP, with the reason and the failing hop for one that is down
    #[command(alias = "leaf")]
    Leaves {
        /// Only the session with this name or ID, or the leaf with this address
        name: Option<String>,
    },
    /// The bandwidth of each core port
    #[command(alias = "interface")]
    Interfaces,
    /// Messages that were dropped, by reason
    #[command(alias = "drop")]
    Drops,
}

pub async fn show(client: &mut Client, subject: Option<Subject>, json: bool) -> Result<()> {
    match subject.unwrap_or(Subject::Sessions { name: None }) {
        Subject::Neighbors { name } => {
            list(client, Request::ShowRsvpNeighbors { name }, json, "RSVP neighbors", neighbors)
                .await
        }
        Subject::Sessions { name } => {
            list(client, Request::ShowRsvpSessions { name }, json, "RSVP sessions", sessions).await
        }
        Subject::Leaves { name } => {
            list(client, Request::ShowRsvpLeaves { name }, json, "RSVP leaves", leaves).await
        }
        Subject::Interfaces => {
            list(client, Request::ShowRsvpInterfaces {}, json, "RSVP interfaces", interfaces).await
        }
        Subject::Drops => list(client, Request::ShowRsvpDrops {}, json, "RSVP drops", drops).await,
    }
}

/// As the configuration has it, to the six digits that survive the wire.
fn bandwidth(bits: u64) -> String {
    let power = (bits.checked_ilog10().unwrap_or(0) / 3).min(4);
    let number = format!("{:.3}", bits as f64 / 1000_f64.powi(power as i32));
    let unit = ["", "k", "M", "G", "T"][power as usize];
    format!("{}{unit}", number.trim_end_matches('0').trim_end_matches('.'))
}

fn neighbors(neighbors: &[view::Neighbor]) -> Vec<Table> {
    let mut table =
        Table::new("NEIGHBOR INTERFACE STATE FLAGS >UPTIME >RESETS >SENT >RECEIVED REASON");
    for neighbor in neighbors {
        table.row(&[
            &neighbor.address,
            &neighbor.interface,
            &neighbor.state,
            &flags([(neighbor.hello, "hello"), (neighbor.refresh_reduction, "refresh-reduction")]),
            &optional(neighbor.uptime_seconds.map(uptime)),
            &neighbor.resets,
            &neighbor.states_sent,
            &neighbor.states_received,
            &blank(&neighbor.reason),
        ]);
    }
    vec![table]
}

fn sessions(sessions: &[view::Session]) -> Vec<Table> {
    let mut table =
        Table::new("SESSION KIND ROLE STATE SENDER >LSP FROM >IN >BANDWIDTH >LEAVES FLAGS REASON");
    for session in sessions {
        table.row(&[
            &session.name,
            &session.kind,
            &session.role,
            &session.state,
            &session.sender,
            &session.lsp_id,
            &join(session.upstream.iter().map(|it| it.previous_hop), ","),
            &join(session.upstream.iter().map(|it| optional(it.in_label)), ","),
            &bandwidth(session.bandwidth),
            &format_args!("{}/{}", session.leaves_up, session.leaves),
            &flags([(session.pending, "pending")]),
            &blank(&session.reason),
        ]);
    }
    vec![table]
}

fn leaves(leaves: &[view::Leaf]) -> Vec<Table> {
    let mut table =
        Table::new("SESSION >LSP LEAF STATE NEXT-HOP >OUT ROUTE FLAGS FAILING-HOP REASON");
    for leaf in leaves {
        let next = leaf.next_hop.zip(leaf.interface.as_ref());
        table.row(&[
            &leaf.name,
            &leaf.lsp_id,
            &leaf.leaf,
            &leaf.state,
            &optional(next.map(|(address, interface)| format!("{address} {interface}"))),
            &optional(leaf.out_label),
            &join(&leaf.route, ","),
            &flags([(leaf.muted, "muted")]),
            &blank(&leaf.failing_hop),
            &blank(&leaf.reason),
        ]);
    }
    vec![table]
}

fn interfaces(interfaces: &[view::Interface]) -> Vec<Table> {
    let mut table = Table::new("INTERFACE >RESERVABLE >RESERVED");
    for it in interfaces {
        let limit = it.reservable_bandwidth.map_or("unlimited".into(), bandwidth);
        table.row(&[&it.interface, &limit, &bandwidth(it.reserved_bandwidth)]);
    }
    vec![table]
}

fn drops(drops: &[view::Drop]) -> Vec<Table> {
    let mut table = Table::new("REASON >COUNT DESCRIPTION");
    drops.iter().for_each(|drop| table.row(&[&drop.reason, &drop.count, &drop.description]));
    vec![table]
}
