//! `[bgp]`, and `bgp` in a `[[vpls]]`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use serde::Serialize;
use softpe_wire::bgp::{Family, PORT, RouteDistinguisher, RouteTarget, VeId};

use super::reader::Reader;
use super::report::{At, Claims};
use super::service::Service;
use super::table::Table;
use super::{BgpBorder, BgpFloods, BgpSelective, ETreeTerms, LdpPseudowire, PwId, VplsId, value};
use crate::model::Change;
use crate::model::binding::{FlowLabels, Name, PwMode};
use crate::node::transport::Password;

const MAX_NEIGHBORS: usize = 1024;
/// They leave room in an UPDATE for all else.
const MAX_EXPORTS: usize = 256;

#[derive(Debug, Clone, PartialEq)]
pub struct Bgp {
    pub local: BgpLocal,
    /// Where it listens.
    pub port: u16,
    pub neighbors: BTreeMap<Ipv4Addr, BgpNeighbor>,
    pub services: BTreeMap<Name, BgpVpls>,
    pub discovering: BTreeMap<Name, BgpDiscovery>,
    /// For the services of both kinds.
    pub floods: BTreeMap<Name, BgpFloods>,
    pub selective: BTreeMap<Name, BgpSelective>,
}

/// What this router is to every neighbour.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct BgpLocal {
    pub asn: u32,
    #[serde(rename = "local-address")]
    pub address: Ipv4Addr,
    pub cluster_id: Ipv4Addr,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct BgpNeighbor {
    pub asn: u32,
    pub port: u16,
    pub passive: bool,
    pub reflector_client: bool,
    pub password: Option<Password>,
    pub ttl: u8,
    /// In seconds.
    pub hold_time: u16,
    pub route_limit: u32,
    pub families: BTreeSet<Family>,
    /// In place of [`BgpLocal::address`].
    pub local_address: Option<Ipv4Addr>,
    /// The only services that are shared with it.
    pub route_targets: Option<BTreeSet<RouteTarget>>,
    pub border: Option<BgpBorder>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct BgpVpls {
    pub rd: RouteDistinguisher,
    pub ve_id: VeId,
    pub import: BTreeSet<RouteTarget>,
    pub export: BTreeSet<RouteTarget>,
    pub control_word: bool,
    pub flow_label: bool,
    pub mtu: u16,
    pub preference: Option<u16>,
    pub e_tree: Option<ETreeTerms>,
    /// The PEs whose pseudowires in this service are LDP's.
    #[serde(skip)]
    pub ldp_peers: BTreeSet<Ipv4Addr>,
    #[serde(skip)]
    pub joins_trees: bool,
    /// The ASBRs whose pseudowires are spokes, each with our address towards it.
    #[serde(skip)]
    pub borders: BTreeMap<Ipv4Addr, Ipv4Addr>,
}

/// A service whose PEs BGP finds, and whose pseudowires LDP signals (RFC 6074).
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct BgpDiscovery {
    #[serde(skip)]
    pub vpls: Name,
    pub rd: RouteDistinguisher,
    pub vpls_id: VplsId,
    pub import: BTreeSet<RouteTarget>,
    pub export: BTreeSet<RouteTarget>,
    pub control_word: bool,
    pub flow_label: bool,
    pub mtu: u16,
    pub e_tree: Option<ETreeTerms>,
    /// The PEs that have an entry in `pw`.
    #[serde(skip)]
    pub listed_peers: BTreeSet<Ipv4Addr>,
}

impl BgpDiscovery {
    pub fn pseudowire(&self, peer: Ipv4Addr) -> LdpPseudowire {
        LdpPseudowire {
            vpls: self.vpls.clone(),
            peer,
            id: PwId::Generalized { vpls_id: self.vpls_id, null_aii: false },
            mtu: self.mtu,
            control_word: self.control_word,
            flow_label: FlowLabels { send: self.flow_label, receive: self.flow_label },
            spoke: false,
            standby: false,
            mac_withdraw: true,
            mode: self.e_tree.map_or(PwMode::Raw, |_| PwMode::ETree { peer_vlans: None }),
            e_tree: self.e_tree,
        }
    }
}

/// What no two services may share.
#[derive(Default)]
pub struct BgpClaims {
    /// Whether the file has `[bgp]`, sound or not.
    is_on: bool,
    rds: Claims<RouteDistinguisher>,
    vpls_ids: Claims<VplsId>,
    imports: Claims<RouteTarget, usize>,
    exports: Claims<RouteTarget, usize>,
}

impl Bgp {
    pub(crate) fn local_to(&self, neighbor: &BgpNeighbor) -> BgpLocal {
        BgpLocal { address: neighbor.local_address.unwrap_or(self.local.address), ..self.local }
    }

    pub(super) fn difference(old: Option<&Self>, new: Option<&Self>) -> Vec<Change> {
        #[derive(PartialEq, Serialize)]
        struct Alone {
            #[serde(flatten)]
            local: BgpLocal,
            port: u16,
        }
        let [was, is] = [old, new].map(|of| of.map(|it| Alone { local: it.local, port: it.port }));
        let mut changes = Vec::from_iter(Change::between(&"bgp", was.as_ref(), is.as_ref()));
        changes.extend(entries("bgp neighbor", [old, new].map(|of| Some(&of?.neighbors))));
        changes.extend(entries("bgp in", [old, new].map(|of| Some(&of?.services))));
        changes.extend(entries("bgp discovery in", [old, new].map(|of| Some(&of?.discovering))));
        changes.extend(BgpFloods::difference([old, new].map(|of| Some(&of?.floods))));
        changes.extend(BgpSelective::difference([old, new].map(|of| Some(&of?.selective))));
        changes
    }
}

pub(super) fn entries<K: Ord + std::fmt::Display, V: Serialize + PartialEq>(
    what: &str,
    maps: [Option<&BTreeMap<K, V>>; 2],
) -> Vec<Change> {
    let keys: BTreeSet<_> = maps.iter().flatten().flat_map(|map| map.keys()).collect();
    let change = |key| {
        let [old, new] = maps.map(|map| map?.get(key));
        Change::between(&format_args!("{what} {key}"), old, new)
    };
    keys.into_iter().filter_map(change).collect()
}

impl Reader<'_> {
    pub fn bgp(&mut self, mut table: Table<'_>) -> Option<Bgp> {
        self.bgp.is_on = true;
        let asn = table.required("asn", value::ASN).map(|asn| asn.value);
        let router_id = self.router_id.map(|id| id.value);
        let address = table.value("local-address", value::ROUTER).or(router_id);
        let cluster_id = table.value("cluster-id", value::CLUSTER_ID).or(router_id);
        let port = table.value("port", value::PORT).unwrap_or(PORT);
        let hold_time = table.value("hold-time", value::HOLD_TIME).unwrap_or(90);
        let (mut neighbors, mut seen) = (BTreeMap::new(), Claims::default());
        for (index, table) in table.tables("neighbor").into_iter().enumerate() {
            self.check_limit(index + 1, MAX_NEIGHBORS, "BGP neighbors", table.span);
            let Some((at, neighbor)) = self.bgp_neighbor(table, asn, hold_time) else { continue };
            if let Some(first) = seen.repeat(at.value, at.span) {
                let cause = format!("BGP neighbor {} is listed twice", at.value);
                self.report.conflict(first, at.span, cause, "merge the two entries");
            }
            // With a local address of its own, the neighbour may be another speaker on this host.
            if address == router_id {
                self.other_router("address", at);
            }
            neighbors.insert(at.value, neighbor);
        }
        table.finish(&[]);
        let local = BgpLocal { asn: asn?, address: address?, cluster_id: cluster_id? };
        Some(Bgp {
            local,
            port,
            neighbors,
            services: BTreeMap::new(),
            discovering: BTreeMap::new(),
            floods: BTreeMap::new(),
            selective: BTreeMap::new(),
        })
    }

    fn bgp_neighbor(
        &mut self,
        mut table: Table<'_>,
        own_asn: Option<u32>,
        hold_time: u16,
    ) -> Option<(At<Ipv4Addr>, BgpNeighbor)> {
        let address = table.required("address", value::ROUTER);
        let asn = table.required("asn", value::ASN);
        let client = table.flag("reflector-client");
        let families = table.list("families", value::FAMILY);
        let is_internal = asn.is_some_and(|asn| Some(asn.value) == own_asn);
        let border = self.bgp_border(&mut table, address, is_internal);
        let mut usual =
            border.as_ref().map_or(&Family::KNOWN[..], |it| it.option.families()).to_vec();
        // A distant AS has no LSP to the next hop of our labelled routes.
        usual.retain(|family| *family != Family::Labelled || is_internal || border.is_some());
        let targets = table.list("route-targets", value::ROUTE_TARGET);
        let neighbor = BgpNeighbor {
            asn: asn.map_or(0, |asn| asn.value),
            port: table.value("port", value::PORT).unwrap_or(PORT),
            passive: table.flag("passive").is_some(),
            reflector_client: client.is_some(),
            password: table.value("password", value::PASSWORD),
            ttl: table.value("ttl", value::TTL).unwrap_or(if border.is_some() {
                1
            } else {
                u8::MAX
            }),
            hold_time: table.value("hold-time", value::HOLD_TIME).unwrap_or(hold_time),
            route_limit: table.value("route-limit", value::ROUTE_LIMIT).unwrap_or(1_000_000),
            families: match &families {
                Some(list) => list.value.iter().map(|family| family.value).collect(),
                None => usual.iter().copied().collect(),
            },
            local_address: table.value("local-address", value::ROUTER),
            route_targets: targets.map(|list| list.value.iter().map(|it| it.value).collect()),
            border,
        };
        table.finish(&[])?;
        for family in families.iter().flat_map(|list| &list.value) {
            if neighbor.border.is_some() && !usual.contains(&family.value) {
                let cause = format!("ASBRs do not exchange {} in this option", family.value);
                self.report.error(family.span, cause, "remove it");
            }
        }
        if let Some(list) = families.filter(|list| list.value.is_empty()) {
            self.report.error(list.span, "`families` is empty", "name one, or remove the key");
        }
        if let Some(client) = client.filter(|_| own_asn.is_some_and(|own| own != neighbor.asn)) {
            let cause = "a neighbor in another AS cannot be a `reflector-client`";
            self.report.conflict(asn?.span, client, cause, "remove it: routes go there anyway");
        }
        Some((address?, neighbor))
    }

    /// `only_leaves` is whether the service has circuits, and all are leaves.
    pub fn bgp_vpls(
        &mut self,
        service: &Service,
        mut table: Table<'_>,
        only_leaves: bool,
    ) -> Option<()> {
        let span = table.span;
        let rd = table.required("rd", value::RD);
        let vpls_id = table.optional("vpls-id", value::VPLS_ID);
        let ve_id = match table.has("vpls-id") {
            true => table.optional("ve-id", value::VE_ID),
            false => table.required("ve-id", value::VE_ID),
        };
        let preference = table.value("preference", value::PREFERENCE);
        vpls_id.inspect(|id| self.check_discovery(&table, *id));
        let both = match table.has("import") || table.has("export") {
            true => table.optional("route-target", value::ROUTE_TARGET),
            false => table.required("route-target", value::ROUTE_TARGET),
        };
        let [import, export] = ["import", "export"].map(|key| {
            let list = table.list(key, value::ROUTE_TARGET).into_iter().flat_map(|it| it.value);
            Vec::from_iter(both.into_iter().chain(list))
        });
        let control_word = table.value("control-word", value::BOOL).unwrap_or(true);
        let flow_label = table.flag("flow-label").is_some();
        let withdraw_delay = table.value("withdraw-delay", value::DELAY);
        table.finish(&[])?;

        if !self.bgp.is_on {
            let cure = "add `[bgp]`, with `asn` and a `neighbor`";
            self.report.error(span, "this service has `bgp`, and BGP is off", cure);
        }
        if export.len() > MAX_EXPORTS {
            let cause = format!("a service can export at most {MAX_EXPORTS} route targets");
            self.report.error(span, cause, "remove some");
        }
        let rd = rd?;
        if let Some(first) = self.bgp.rds.repeat(rd.value, rd.span) {
            let cause = format!("two services have the route distinguisher {}", rd.value);
            self.report.conflict(first, rd.span, cause, "give each its own");
        }
        let ours = import.iter().chain(&export).map(|it| (it.value, *it));
        BTreeMap::from_iter(ours).into_values().for_each(|target| self.check_unstitched(target));
        let BgpClaims { imports, exports, .. } = &mut self.bgp;
        for (verb, targets, claims) in [("import", &import, imports), ("export", &export, exports)]
        {
            if targets.is_empty() {
                let cure = format!("add `route-target`, or `{verb}`");
                self.report.error(
                    span,
                    format!("this service has no route target to {verb}"),
                    cure,
                );
            }
            for &At { value: target, span } in targets {
                let first = claims.claim(target, service.index, span);
                if let Some(first) = first.filter(|first| first.value != service.index) {
                    let cause = format!("two services have the route target {target}");
                    let cure = "give each its own, or they become one LAN at other PEs";
                    self.report.conflict(first.span, span, cause, cure);
                    return None;
                }
            }
        }
        let [import, export] = [import, export].map(|all| all.iter().map(|it| it.value).collect());
        let (rd, mtu, vpls) = (rd.value, service.mtu, service.name.clone());
        // A root may be behind a spoke.
        let borders = self.signalling.spoke_borders(&import);
        let leaf_only = only_leaves
            && borders.is_empty()
            && service.peers.owners().all(|peer| peer.spoke.is_none());
        // The same holds for the service's `pw` entries, whose frames may go on to BGP's.
        let own = (vpls.clone(), Ipv4Addr::UNSPECIFIED)..=(vpls.clone(), Ipv4Addr::BROADCAST);
        let pws = self.signalling.ldp_pseudowires.range_mut(own);
        pws.filter_map(|(_, pw)| pw.e_tree.as_mut()).for_each(|it| it.leaf_only &= leaf_only);
        let vlan_mapping = service.maps_vlans;
        let e_tree = service.e_tree.map(|vlans| ETreeTerms { vlans, vlan_mapping, leaf_only });
        let site = ve_id.map(|ve_id| (rd, ve_id.value));
        let floods = BgpFloods { site, ..self.bgp_floods(service, &import, &export) };
        let (joins_trees, bgp) = (floods.joins, self.signalling.bgp.as_mut()?);
        bgp.floods.insert(vpls.clone(), floods);
        bgp.selective.insert(vpls.clone(), BgpSelective::new(rd, withdraw_delay));
        if let Some(At { value: vpls_id, .. }) = vpls_id {
            let listed_peers = service.peers.keys().copied().collect();
            let config = BgpDiscovery {
                vpls,
                rd,
                vpls_id,
                import,
                export,
                control_word,
                flow_label,
                mtu,
                e_tree,
                listed_peers,
            };
            bgp.discovering.insert(service.name.clone(), config);
            return Some(());
        }
        let [first, last] =
            [Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST].map(|peer| (vpls.clone(), peer));
        let by_ldp = self.signalling.ldp_pseudowires.range(first..=last);
        let (ve_id, ldp_peers) = (ve_id?.value, by_ldp.map(|((_, peer), _)| *peer).collect());
        let config = BgpVpls {
            rd,
            ve_id,
            import,
            export,
            control_word,
            flow_label,
            mtu,
            preference,
            e_tree,
            ldp_peers,
            joins_trees,
            borders,
        };
        bgp.services.insert(vpls, config);
        Some(())
    }

    fn check_discovery(&mut self, table: &Table<'_>, At { value: id, span }: At<VplsId>) {
        for key in ["ve-id", "preference"] {
            if let Some(other) = table.place(key) {
                let cure = format!("keep `{key}` for BGP to signal, or `vpls-id` for LDP");
                self.report.conflict(other, span, format!("`vpls-id` contradicts `{key}`"), cure);
            }
        }
        if self.signalling.ldp.is_none() {
            self.report.error(span, "`vpls-id` needs LDP", "add an [ldp] section");
        }
        if let Some(first) = self.bgp.vpls_ids.repeat(id, span) {
            let cause = format!("two services have the VPLS-id {id}");
            self.report.conflict(first, span, cause, "give each its own");
        }
    }
}
