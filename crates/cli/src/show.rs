//! `softpe show`.

use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;
use softpe_control::protocol::{DEFAULT_MAC_LIMIT, MAX_MAC_LIMIT, Macs, Request, Status};
use softpe_wire::Mac;

use crate::client::Client;
use crate::output::{Table, join, note, print, print_json};
use crate::{bgp, ldp, rsvp, snooping, streams, tables};

#[derive(clap::Subcommand)]
pub enum Subject {
    /// The version, configuration file, uptime, workers and buffers
    Status,
    /// Interfaces, how each is driven, and their counters
    #[command(alias = "port")]
    Ports {
        /// Only this interface
        name: Option<String>,
    },
    /// Services and their attachment circuits
    #[command(aliases = ["services", "service"])]
    Vpls {
        /// Only this service, with its settings, trees and flood lists
        name: Option<String>,
    },
    /// Learned MAC addresses
    #[command(alias = "macs")]
    Mac {
        /// Only this service's
        vpls: Option<String>,
        /// Only this address
        #[arg(long, value_name = "ADDRESS")]
        mac: Option<Mac>,
        /// The most addresses to list, up to 100000
        #[arg(long, value_name = "N", default_value_t = DEFAULT_MAC_LIMIT)]
        limit: usize,
    },
    /// Who has joined which multicast group
    #[command(alias = "group")]
    Groups(snooping::GroupsArgs),
    /// Router ports, queriers, PIM neighbors and counters of the services that snoop
    Snooping {
        /// Only this service
        name: Option<String>,
    },
    /// Pseudowires
    #[command(aliases = ["pws", "pseudowire", "pseudowires"])]
    Pw {
        /// Only those of this service, or to this peer
        name: Option<String>,
    },
    /// Point-to-multipoint trees, their branches and the services on them
    #[command(alias = "trees")]
    Tree {
        /// Only this tree
        name: Option<String>,
    },
    /// Multicast streams: who wants each, its selective tree, its rate and what that saves
    #[command(alias = "stream")]
    Streams {
        /// Only those of this service, source, group or sending PE
        name: Option<String>,
    },
    /// Incoming labels, in the platform's space and in each root's
    #[command(alias = "label")]
    Labels {
        /// Only this label, or those of this service, tree or root
        name: Option<String>,
    },
    /// Ports to other ASes, and the labels that each honours
    #[command(alias = "border")]
    Borders {
        /// Only this interface
        name: Option<String>,
    },
    /// LDP neighbors and labels
    #[command(subcommand)]
    Ldp(ldp::Subject),
    /// RSVP-TE sessions, their leaves, and neighbors
    Rsvp {
        #[command(subcommand)]
        subject: Option<rsvp::Subject>,
    },
    /// BGP neighbors and routes
    #[command(subcommand)]
    Bgp(bgp::Subject),
    /// Dropped frames, by port and reason
    #[command(alias = "drop")]
    Drops {
        /// Only those on this interface
        name: Option<String>,
    },
}

pub async fn show(mut client: Client, subject: Subject, json: bool) -> Result<ExitCode> {
    let client = &mut client;
    match subject {
        Subject::Status => {
            let status: Status = client.ask(&Request::ShowStatus {}).await?;
            if json { print_json(&status)? } else { print(tables::status(&status))? }
        }
        Subject::Ports { name } => {
            list(client, Request::ShowPorts { name }, json, "ports", tables::ports).await?;
        }
        Subject::Vpls { name } => {
            let tables = if name.is_some() { tables::vpls_in_full } else { tables::vpls };
            list(client, Request::ShowVpls { name }, json, "services", tables).await?;
        }
        Subject::Pw { name } => {
            list(client, Request::ShowPw { name }, json, "pseudowires", tables::pws).await?;
        }
        Subject::Tree { name } => {
            list(client, Request::ShowTree { name }, json, "trees", tables::trees).await?;
        }
        Subject::Streams { name } => {
            list(client, Request::ShowStreams { name }, json, "streams", streams::tables).await?;
        }
        Subject::Labels { name } => {
            list(client, Request::ShowLabels { name }, json, "labels", tables::labels).await?;
        }
        Subject::Borders { name } => {
            list(client, Request::ShowBorders { name }, json, "borders", tables::borders).await?;
        }
        Subject::Drops { name } => {
            list(client, Request::ShowDrops { name }, json, "drops", tables::drops).await?;
        }
        Subject::Groups(args) => snooping::show_groups(client, args, json).await?,
        Subject::Snooping { name } => {
            let request = Request::ShowSnooping { name };
            list(client, request, json, "services that snoop", snooping::services).await?;
        }
        Subject::Ldp(subject) => ldp::show(client, subject, json).await?,
        Subject::Rsvp { subject } => rsvp::show(client, subject, json).await?,
        Subject::Bgp(subject) => bgp::show(client, subject, json).await?,
        Subject::Mac { vpls, mac, limit } => {
            let request = Request::ShowMac { vpls, mac, limit: Some(limit) };
            let Macs { macs, total } = client.ask(&request).await?;
            if json || total == 0 || limit > 0 {
                render(&macs, json, "addresses", tables::macs)?;
            }
            if macs.len() < total {
                note(format_args!(
                    "{} of {total} addresses; name a service, or raise --limit up to {MAX_MAC_LIMIT}",
                    macs.len()
                ));
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

type Tables<T> = fn(&[T]) -> Vec<Table>;

pub async fn list<T: Serialize + DeserializeOwned>(
    client: &mut Client,
    request: Request,
    json: bool,
    plural: &str,
    tables: Tables<T>,
) -> Result<()> {
    render(&client.ask::<Vec<T>>(&request).await?, json, plural, tables)
}

pub fn render<T: Serialize>(
    views: &[T],
    json: bool,
    plural: &str,
    tables: Tables<T>,
) -> Result<()> {
    Ok(match views {
        _ if json => print_json(&views),
        [] => print(format_args!("no {plural}")),
        _ => print(join(tables(views).iter().filter(|table| !table.is_empty()), "\n\n")),
    }?)
}
