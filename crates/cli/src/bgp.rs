//! `softpe show bgp`.

use anyhow::Result;
use softpe_channel::Stream;
use softpe_control::bgp::view::{self, SegmentRole};
use softpe_control::protocol::{DEFAULT_ROUTE_LIMIT, MAX_ROUTE_LIMIT, Request};
use softpe_wire::Label;

use crate::client::Client;
use crate::output::{Table, join, note, optional};
use crate::show::{list, render};
use crate::tables::{blank, uptime};

#[derive(clap::Subcommand)]
pub enum Subject {
    /// Neighbors, their sessions and how many routes have gone each way
    #[command(aliases = ["neighbor", "neighbours", "neighbour"])]
    Neighbors {
        /// Only the neighbor with this address
        name: Option<String>,
    },
    /// Every path that is held, this router's own too
    #[command(alias = "route")]
    Routes {
        /// Only those of this family, route target, neighbor or next hop
        name: Option<String>,
        /// The most paths to list, up to 10000
        #[arg(long, value_name = "N", default_value_t = DEFAULT_ROUTE_LIMIT)]
        limit: usize,
    },
    /// Labeled routes to the PEs of other ASes, and those that this ASBR announces
    #[command(alias = "labelled")]
    Labeled {
        /// Only the one to this address
        name: Option<String>,
    },
    /// Each tree that this ASBR stitches, from its incoming segment to its outgoing ones
    #[command(alias = "segment")]
    Segments {
        /// Only those of this route target, route distinguisher, PE or group
        name: Option<String>,
    },
    /// Connections that were turned away, by reason
    Drops,
}

pub async fn show(client: &mut Client, subject: Subject, json: bool) -> Result<()> {
    match subject {
        Subject::Neighbors { name } => {
            list(client, Request::ShowBgpNeighbors { name }, json, "BGP neighbors", neighbors).await
        }
        Subject::Labeled { name } => {
            list(client, Request::ShowBgpLabeled { name }, json, "labeled routes", labelled).await
        }
        Subject::Segments { name } => {
            list(client, Request::ShowBgpSegments { name }, json, "segments", segments).await
        }
        Subject::Drops => list(client, Request::ShowBgpDrops {}, json, "BGP drops", drops).await,
        Subject::Routes { name, limit } => {
            let request = Request::ShowBgpRoutes { name, limit: Some(limit) };
            let view::Routes { routes: listed, total } = client.ask(&request).await?;
            if json || total == 0 || limit > 0 {
                render(&listed, json, "BGP routes", routes)?;
            }
            if listed.len() < total {
                note(format_args!(
                    "{} of {total} paths; name a route target, or raise --limit up to {MAX_ROUTE_LIMIT}",
                    listed.len()
                ));
            }
            Ok(())
        }
    }
}

fn neighbors(neighbors: &[view::Neighbor]) -> Vec<Table> {
    let mut table =
        Table::new("NEIGHBOR >AS RELATION STATE SESSION AUTH >UPTIME >RECEIVED >SENT REASON");
    for neighbor in neighbors {
        table.row(&[
            &neighbor.address,
            &neighbor.asn,
            &neighbor.relation,
            &neighbor.state,
            &neighbor.session,
            &if neighbor.md5 { "md5" } else { "" },
            &optional(neighbor.uptime_seconds.map(uptime)),
            &neighbor.routes_received,
            &neighbor.routes_sent,
            &blank(&neighbor.reason),
        ]);
    }
    vec![table]
}

fn labelled(routes: &[view::LabelledRoute]) -> Vec<Table> {
    let mut table = Table::new("TO STATE NEXT-HOP >OUT >IN BORDERS REASON");
    for route in routes {
        table.row(&[
            &route.to,
            &route.state,
            &optional(route.next_hop),
            &optional(route.out_label),
            &optional(route.in_label),
            &join(&route.borders, ","),
            &blank(&route.reason),
        ]);
    }
    vec![table]
}

/// A further outgoing segment has a line to itself.
fn segments(segments: &[view::Segment]) -> Vec<Table> {
    let way = |name: Option<String>, label: Option<Label>| {
        join(Vec::from_iter(name.into_iter().chain(label.map(|it| format!("label {it}")))), " ")
    };
    let mut table = Table::new("TARGETS PE >VE ROLE STREAM STATE FROM IN >FRAMES OUT REASON");
    for it in segments {
        let mut legs = it.out.iter().map(|leg| {
            let name = leg.tree.as_deref().map(String::from).or(leg.to.map(|to| to.to_string()));
            (way(name, leg.label), leg.reason.clone())
        });
        let (out, reason) = legs.next().unzip();
        let is_stream = ![SegmentRole::Inclusive, SegmentRole::Standby].contains(&it.role);
        table.row(&[
            &join(&it.route_targets, ","),
            &it.pe,
            &it.ve_id,
            &it.role,
            &optional(is_stream.then_some(Stream { source: it.source, group: it.group })),
            &it.state,
            &it.upstream,
            &way(it.in_tree.as_deref().map(String::from), it.in_label),
            &it.traffic.frames,
            &optional(out),
            &blank(&it.reason.clone().or(reason.flatten())),
        ]);
        for (out, reason) in legs {
            table.row(&[&"", &"", &"", &"", &"", &"", &"", &"", &"", &out, &blank(&reason)]);
        }
    }
    vec![table]
}

fn drops(drops: &[view::Drop]) -> Vec<Table> {
    let mut table = Table::new("REASON >COUNT DESCRIPTION");
    drops.iter().for_each(|drop| table.row(&[&drop.reason, &drop.count, &drop.description]));
    vec![table]
}

fn routes(routes: &[view::Route]) -> Vec<Table> {
    let mut table = Table::new("FAMILY ROUTE BEST FROM NEXT-HOP TARGETS >PREF AS-PATH");
    for route in routes {
        table.row(&[
            &route.family,
            &route.route,
            &if route.best { "yes" } else { "no" },
            &route.neighbor.map_or("local".into(), |address| address.to_string()),
            &route.next_hop,
            &join(&route.route_targets, ","),
            &optional(route.local_pref),
            &route.as_path,
        ]);
    }
    vec![table]
}
