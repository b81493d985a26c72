//! `snooping`, of a service and of its circuits and spokes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use serde::Serialize;
use softpe_channel::Stream;
use softpe_wire::VlanId;

use super::reader::Reader;
use super::report::At;
use super::service::Service;
use super::table::Table;
use super::value;
use crate::model::binding::Name;
use crate::model::{Change, MemberName};

const PIM: &[(&str, PimMode)] =
    &[("auto", PimMode::Auto), ("sparse", PimMode::Sparse), ("flood", PimMode::Flood)];

/// Times are in seconds, unless their name says otherwise.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Snooping {
    pub querier: bool,
    /// At most one of each family.
    pub querier_addresses: Vec<IpAddr>,
    pub igmp_version: u8,
    pub mld_version: u8,
    pub query_interval: u16,
    pub response_interval: u16,
    pub last_member_interval_ms: u16,
    pub robustness: u8,
    pub learning_time: u16,
    /// Customers' VLANs to query before anything has been heard in them.
    pub vlans: BTreeSet<VlanId>,
    pub pim: PimMode,
    pub group_limit: usize,
    pub source_limit: usize,
    pub port_group_limit: usize,
    pub port_source_limit: usize,
    #[serde(skip)]
    pub ports: BTreeMap<MemberName, SnoopingPort>,
}

/// Whether PIM routers get only what they join.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum PimMode {
    /// Once they are seen to run sparse mode.
    Auto,
    Sparse,
    Flood,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct SnoopingPort {
    pub router: bool,
    pub bridge: bool,
    pub join: BTreeSet<Stream>,
    pub group_limit: Option<usize>,
    pub source_limit: Option<usize>,
}

impl Default for Snooping {
    /// The times are those of RFC 3376 section 8.
    fn default() -> Self {
        Self {
            querier: false,
            querier_addresses: Vec::new(),
            igmp_version: 3,
            mld_version: 2,
            query_interval: 125,
            response_interval: 10,
            last_member_interval_ms: 1000,
            robustness: 2,
            learning_time: 3,
            vlans: BTreeSet::new(),
            pim: PimMode::Auto,
            group_limit: 32_768,
            source_limit: 65_536,
            port_group_limit: 16_384,
            port_source_limit: 16_384,
            ports: BTreeMap::new(),
        }
    }
}

impl Snooping {
    pub(super) fn difference(
        old: &BTreeMap<Name, Self>,
        new: &BTreeMap<Name, Self>,
    ) -> Vec<Change> {
        let mut changes = Vec::new();
        for vpls in BTreeSet::from_iter(old.keys().chain(new.keys())) {
            let both = [old.get(vpls), new.get(vpls)];
            let [old, new] = both.map(|it| it.map(|it| Self { ports: [].into(), ..it.clone() }));
            let subject = format_args!("snooping in {vpls}");
            changes.extend(Change::between(&subject, old.as_ref(), new.as_ref()));
            for member in BTreeSet::from_iter(both.iter().flatten().flat_map(|it| it.ports.keys()))
            {
                let [old, new] = both.map(|it| it?.ports.get(member));
                let subject = format_args!("snooping on {member} in {vpls}");
                changes.extend(Change::between(&subject, old, new));
            }
        }
        changes
    }
}

impl Reader<'_> {
    /// Reads the `snooping` of a `[[vpls]]`.
    pub fn snooping(&self, vpls: &mut Table<'_>) -> Option<Snooping> {
        let default = Snooping::default();
        if !vpls.has_table("snooping") {
            return vpls.value("snooping", value::SNOOPING)?.then_some(default);
        }
        let mut table = vpls.table("snooping")?;
        let querier = table.flag("querier").is_some();
        let addresses = table.list("querier-addresses", value::QUERIER);
        let query_interval = table.optional("query-interval", value::QUERY_INTERVAL);
        let response_interval = table.optional("response-interval", value::RESPONSE_INTERVAL);
        let vlans = table.list("vlans", value::VLAN).into_iter().flat_map(|list| list.value);
        let mut limit = |key, default| table.value(key, value::STATE_LIMIT).unwrap_or(default);
        let group_limit = limit("group-limit", default.group_limit);
        let source_limit = limit("source-limit", default.source_limit);
        let snooping = Snooping {
            querier,
            querier_addresses: addresses
                .iter()
                .flat_map(|at| &at.value)
                .map(|at| at.value)
                .collect(),
            group_limit,
            source_limit,
            port_group_limit: limit("port-group-limit", default.port_group_limit),
            port_source_limit: limit("port-source-limit", default.port_source_limit),
            igmp_version: table.value("igmp-version", value::IGMP).unwrap_or(default.igmp_version),
            mld_version: table.value("mld-version", value::MLD).unwrap_or(default.mld_version),
            query_interval: query_interval.map_or(default.query_interval, |at| at.value),
            response_interval: response_interval.map_or(default.response_interval, |at| at.value),
            last_member_interval_ms: table
                .value("last-member-interval-ms", value::LAST_MEMBER_INTERVAL)
                .unwrap_or(default.last_member_interval_ms),
            robustness: table.value("robustness", value::ROBUSTNESS).unwrap_or(default.robustness),
            learning_time: table
                .value("learning-time", value::DELAY)
                .unwrap_or(default.learning_time),
            vlans: vlans.map(|at| at.value).collect(),
            pim: table.word("pim", PIM).map_or(default.pim, |at| at.value),
            ports: BTreeMap::new(),
        };
        if table.finish(&[]).is_none() {
            return Some(snooping);
        }
        if let Some(at) = response_interval.or(query_interval)
            && snooping.response_interval >= snooping.query_interval
        {
            let cause = "`response-interval` is not shorter than `query-interval`";
            self.report.error(
                at.span,
                cause,
                "give a shorter `response-interval`; it defaults to 10",
            );
        }
        addresses.inspect(|addresses| self.check_querier_addresses(querier, addresses));
        Some(snooping)
    }

    fn check_querier_addresses(&self, querier: bool, addresses: &At<Vec<At<IpAddr>>>) {
        let ipv4 = addresses.value.iter().filter(|at| at.value.is_ipv4()).count();
        if !querier {
            let cause = "`querier-addresses` has no effect without a querier";
            self.report.error(addresses.span, cause, "add `querier = true`, or remove the key");
        } else if ipv4 > 1 || addresses.value.len() - ipv4 > 1 {
            let cause = "`querier-addresses` has two addresses of one family";
            self.report.error(addresses.span, cause, "give at most one IPv4 and one IPv6 address");
        }
    }

    /// Reads the `snooping` of a circuit or a pseudowire.
    pub fn snooping_port(&self, service: &Service, of: &mut Table<'_>) -> Option<At<SnoopingPort>> {
        let mut table = of.table("snooping")?;
        let (span, router, bridge) = (table.span, table.flag("router"), table.flag("bridge"));
        let value = SnoopingPort {
            router: router.is_some(),
            bridge: bridge.is_some(),
            join: table.tables("join").into_iter().filter_map(|it| self.static_join(it)).collect(),
            group_limit: table.value("group-limit", value::STATE_LIMIT),
            source_limit: table.value("source-limit", value::STATE_LIMIT),
        };
        table.finish(&[]);
        if let (Some(router), Some(bridge)) = (router, bridge) {
            let cure = "remove one: a router gets every stream, and a bridge those that it reports";
            self.report.conflict(router, bridge, "`router` contradicts `bridge`", cure);
        }
        if !self.signalling.snooping.contains_key(&service.name) {
            let cause = "`snooping` has no effect here, because the service does not snoop";
            self.report.warn(span, cause, "add `snooping = true` to the service, or remove this");
        }
        Some(At { value, span })
    }

    pub fn add_snooping_port(
        &mut self,
        service: &Service,
        member: MemberName,
        port: At<SnoopingPort>,
    ) {
        if let Some(snooping) = self.signalling.snooping.get_mut(&service.name) {
            snooping.ports.insert(member, port.value);
        }
    }

    pub fn add_snooping_spoke(
        &mut self,
        service: &Service,
        spoke: Option<Ipv4Addr>,
        port: At<SnoopingPort>,
    ) {
        let Some(peer) = spoke else {
            let cause = "`snooping` has no effect on a mesh pseudowire";
            return self.report.error(
                port.span,
                cause,
                "remove it: selective trees prune the mesh",
            );
        };
        self.add_snooping_port(service, MemberName::Pseudowire(peer), port);
    }

    fn static_join(&self, mut table: Table<'_>) -> Option<Stream> {
        let span = table.span;
        let source = table.value("source", value::SOURCE).flatten();
        let group = table.required("group", value::GROUP);
        table.finish(&[])?;
        let Some(group) = group?.value else {
            let cure = "name the group; for every group, set `router = true`";
            self.report.error(span, "a static join cannot be for any group", cure);
            return None;
        };
        if source.is_some_and(|source| source.is_ipv4() != group.is_ipv4()) {
            let cure = "give a `source` and a `group` of the same family";
            self.report.error(span, "this join mixes IPv4 and IPv6", cure);
        }
        Some(Stream { source, group: Some(group) })
    }
}
