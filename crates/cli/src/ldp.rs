//! `softpe show ldp`.

use anyhow::Result;
use softpe_control::ldp::view;
use softpe_control::protocol::Request;
use softpe_wire::Label;

use crate::client::Client;
use crate::output::{Table, join, optional};
use crate::show::list;
use crate::tables::{blank, uptime};

#[derive(clap::Subcommand)]
pub enum Subject {
    /// Peers, their sessions and where their hellos come from
    #[command(aliases = ["neighbor", "neighbours", "neighbour"])]
    Neighbors {
        /// Only the peer with this LSR Id
        name: Option<String>,
    },
    /// FECs, with the labels that this router and its peers have for them
    #[command(alias = "binding")]
    Bindings {
        /// Only this FEC
        name: Option<String>,
    },
    /// Hellos and connections that were turned away, by reason
    #[command(alias = "drop")]
    Drops,
}

pub async fn show(client: &mut Client, subject: Subject, json: bool) -> Result<()> {
    match subject {
        Subject::Neighbors { name } => {
            list(client, Request::ShowLdpNeighbors { name }, json, "LDP neighbors", neighbors).await
        }
        Subject::Bindings { name } => {
            list(client, Request::ShowLdpBindings { name }, json, "LDP bindings", bindings).await
        }
        Subject::Drops => list(client, Request::ShowLdpDrops {}, json, "LDP drops", drops).await,
    }
}

fn neighbors(neighbors: &[view::Neighbor]) -> Vec<Table> {
    let mut table = Table::new("NEIGHBOR STATE SESSION HELLOS AUTH >UPTIME >PREFIXES REASON");
    for neighbor in neighbors {
        let hellos =
            neighbor.adjacencies.iter().map(|it| it.interface.as_deref().unwrap_or("targeted"));
        table.row(&[
            &neighbor.lsr_id,
            &neighbor.state,
            &neighbor.session,
            &join(hellos, ","),
            &if neighbor.md5 { "md5" } else { "" },
            &optional(neighbor.uptime_seconds.map(uptime)),
            &neighbor.prefixes,
            &blank(&neighbor.reason),
        ]);
    }
    vec![table]
}

fn bindings(bindings: &[view::Binding]) -> Vec<Table> {
    let label = |label| match label {
        Label::IMPLICIT_NULL => "imp-null".into(),
        Label::IPV4_EXPLICIT_NULL => "exp-null".into(),
        label => label.to_string(),
    };
    let mut table = Table::new("FEC STATE >LOCAL PEER >REMOTE IN-USE REASON");
    for binding in bindings {
        let alone = binding.remote.is_empty().then_some(None);
        for remote in binding.remote.iter().map(Some).chain(alone) {
            table.row(&[
                &binding.fec,
                &binding.state,
                &optional(binding.local_label.map(label)),
                &optional(remote.map(|remote| remote.peer)),
                &optional(remote.map(|remote| label(remote.label))),
                &optional(remote.map(|remote| if remote.in_use { "yes" } else { "no" })),
                &blank(&binding.reason),
            ]);
        }
    }
    vec![table]
}

fn drops(drops: &[view::Drop]) -> Vec<Table> {
    let mut table = Table::new("REASON >COUNT DESCRIPTION");
    drops.iter().for_each(|drop| table.row(&[&drop.reason, &drop.count, &drop.description]));
    vec![table]
}
