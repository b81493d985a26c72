//! `softpe show groups` and `softpe show snooping`.

use std::net::IpAddr;

use anyhow::Result;
use softpe_control::protocol::{DEFAULT_GROUP_LIMIT, MAX_GROUP_LIMIT, Request};
use softpe_control::snooping::view::{Group, Groups, Service, Usage};

use crate::client::Client;
use crate::output::{Table, join, note};
use crate::show::render;
use crate::tables::{blank, flags, uptime};

#[derive(clap::Args)]
pub struct GroupsArgs {
    /// Only this service's
    vpls: Option<String>,
    /// Only this group
    #[arg(long, value_name = "ADDRESS")]
    group: Option<IpAddr>,
    /// The most to list, up to 100000
    #[arg(long, value_name = "N", default_value_t = DEFAULT_GROUP_LIMIT)]
    limit: usize,
}

pub async fn show_groups(client: &mut Client, args: GroupsArgs, json: bool) -> Result<()> {
    let GroupsArgs { vpls, group, limit } = args;
    let request = Request::ShowGroups { vpls, group, limit: Some(limit) };
    let Groups { groups: listed, total } = client.ask(&request).await?;
    if json || total == 0 || limit > 0 {
        render(&listed, json, "groups", groups)?;
    }
    if listed.len() < total {
        note(format_args!(
            "{} of {total} memberships; name a service, or raise --limit up to {MAX_GROUP_LIMIT}",
            listed.len()
        ));
    }
    Ok(())
}

fn groups(groups: &[Group]) -> Vec<Table> {
    let mut table =
        Table::new("VPLS GROUP SOURCE MEMBER VLAN BY STATE REPORTER UPSTREAM >UPTIME >EXPIRES");
    for it in groups {
        let source = match (it.source, &it.excluded[..]) {
            (Some(source), _) => source.to_string(),
            (None, []) => "*".into(),
            (None, excluded) => format!("* except {}", join(excluded, ",")),
        };
        table.row(&[
            &it.vpls,
            &it.group,
            &source,
            &it.member,
            &join(&it.vlans, "."),
            &it.by,
            &it.state,
            &blank(&it.reporter),
            &blank(&it.upstream),
            &blank(&it.uptime_seconds.map(uptime)),
            &blank(&it.expires_seconds.map(uptime)),
        ]);
    }
    vec![table]
}

pub fn services(services: &[Service]) -> Vec<Table> {
    let mut all = Table::new(
        "VPLS STATE >GROUPS >SOURCES >QUERIES >REPORTS >LEAVES >HELLOS >JOIN/PRUNES >QUERIES-SENT",
    );
    let mut members = Table::new("VPLS MEMBER >GROUPS >SOURCES GETS-REPORTS GETS-ALL-STREAMS");
    let mut queriers = Table::new("VPLS QUERIER VLAN BY FLAGS >EXPIRES");
    let mut neighbors = Table::new("VPLS PIM-NEIGHBOR VLAN MEMBER FLAGS >EXPIRES");
    let mut drops = Table::new("VPLS IGNORED >COUNT");
    let shares = |it: &Usage| {
        (format!("{}/{}", it.groups, it.group_limit), format!("{}/{}", it.sources, it.source_limit))
    };
    for service @ Service { vpls, messages, .. } in services {
        let (groups, sources) = shares(&service.usage);
        all.row(&[
            vpls,
            &if service.learning { "learning" } else { "" },
            &groups,
            &sources,
            &messages.queries,
            &messages.reports,
            &messages.leaves,
            &messages.hellos,
            &messages.join_prunes,
            &messages.queries_sent,
        ]);
        for it in &service.members {
            let (groups, sources) = shares(&it.usage);
            let [reports, streams] =
                [&it.gets_reports, &it.gets_all_streams].map(|it| join(it, ","));
            members.row(&[vpls, &it.member, &groups, &sources, &reports, &streams]);
        }
        for it in &service.queriers {
            let (vlans, flags) =
                (join(&it.vlans, "."), flags([(it.own, "own"), (it.leaf, "leaf")]));
            queriers.row(&[vpls, &it.address, &vlans, &it.by, &flags, &uptime(it.expires_seconds)]);
        }
        for it in &service.neighbors {
            let flags =
                flags([(it.designated, "dr"), (it.tracking, "tracking"), (it.snooped, "snooped")]);
            let (vlans, expires) = (join(&it.vlans, "."), uptime(it.expires_seconds));
            neighbors.row(&[vpls, &it.address, &vlans, &it.member, &flags, &expires]);
        }
        service.drops.iter().for_each(|it| drops.row(&[vpls, &it.reason, &it.count]));
    }
    vec![all, members, queriers, neighbors, drops]
}
