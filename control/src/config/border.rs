//! Borders with other ASes: `border` on a core port, and the BGP neighbours across it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use serde::{Serialize, Serializer};
use softpe_wire::Label;
use softpe_wire::bgp::{Family, RouteTarget};

use super::reader::Reader;
use super::report::At;
use super::table::Table;
use super::transport::Course;
use super::{BgpNeighbor, Signalling, value};
use crate::model::binding::{Binding, Grant, Hop, Lsp, Name, PortKind};
use crate::node::host::Prefix;

const OPTIONS: &[(&str, InterAs)] = &[("b", InterAs::B), ("c", InterAs::C), ("e", InterAs::E)];
const PREFIX_KEYS: [&str; 2] = ["import-prefixes", "export-prefixes"];
const STITCHING_KEYS: [&str; 4] = ["tree", "aggregate", "merge-selective", "label-limit"];

/// What a neighbour is, if it is the ASBR at the far end of a border.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct BgpBorder {
    pub interface: Name,
    pub option: InterAs,
    /// The addresses of the PEs beyond it.
    #[serde(serialize_with = "as_text")]
    pub import_prefixes: Vec<Prefix>,
    /// Those of the PEs that it may reach through this router.
    #[serde(serialize_with = "as_text")]
    pub export_prefixes: Vec<Prefix>,
    #[serde(flatten)]
    pub stitching: Stitching,
}

/// What becomes of the trees that a neighbour in option (b) brings.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Stitching {
    /// The `[[tree]]` that their segments in this AS are made from. Without one they are replicated.
    pub tree: Option<Name>,
    /// The inclusive segments share a tunnel.
    pub aggregate: bool,
    /// RFC 7117 section 8.4.2.1.1.
    pub merge_selective: bool,
    /// How many labels its routes may take.
    pub label_limit: u32,
}

/// The options of RFC 7117 section 7 in which ASBRs are BGP neighbours.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum InterAs {
    B,
    C,
    E,
}

/// What can be checked only once the whole file is read.
#[derive(Default)]
pub struct Borders {
    neighbors: Vec<(At<Ipv4Addr>, At<Name>)>,
    labels: Vec<(At<Label>, Name)>,
    trees: Vec<At<Name>>,
}

fn as_text<S: Serializer>(prefixes: &[Prefix], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(prefixes.iter().map(Prefix::to_string))
}

impl InterAs {
    /// All that ASBRs exchange.
    pub fn families(self) -> &'static [Family] {
        match self {
            Self::B => &[Family::Vpls, Family::McastVpls],
            Self::C => &[Family::Labelled],
            Self::E => &[Family::Vpls],
        }
    }
}

impl BgpBorder {
    pub fn imports(&self, pe: Ipv4Addr) -> bool {
        self.import_prefixes.iter().any(|prefix| prefix.contains(&pe))
    }

    pub fn exports(&self, pe: Ipv4Addr) -> bool {
        self.export_prefixes.iter().any(|prefix| prefix.contains(&pe))
    }
}

impl BgpNeighbor {
    pub fn option(&self) -> Option<InterAs> {
        self.border.as_ref().map(|border| border.option)
    }

    /// Whether a route with this target may come from it and go to it.
    pub fn shares(&self, target: &RouteTarget) -> bool {
        self.route_targets.as_ref().is_none_or(|shared| shared.contains(target))
    }
}

impl Signalling {
    /// The neighbours in option (c), by address.
    pub(crate) fn labelled_borders(&self) -> impl Iterator<Item = (Ipv4Addr, &BgpBorder)> {
        let neighbors = self.bgp.iter().flat_map(|bgp| &bgp.neighbors);
        let borders = neighbors.filter_map(|(address, it)| Some((*address, it.border.as_ref()?)));
        borders.filter(|(_, border)| border.option == InterAs::C)
    }

    /// The neighbours in option (b), by address.
    pub(crate) fn stitching_borders(&self) -> impl Iterator<Item = (&Ipv4Addr, &BgpNeighbor)> {
        let neighbors = self.bgp.iter().flat_map(|bgp| &bgp.neighbors);
        neighbors.filter(|(_, it)| it.option() == Some(InterAs::B))
    }

    /// The trees that segments are made from.
    pub(super) fn segment_trees(&self) -> impl Iterator<Item = &Name> {
        self.stitching_borders().filter_map(|(_, it)| it.border.as_ref()?.stitching.tree.as_ref())
    }

    /// Whether trees are signalled across a border.
    pub(crate) fn crosses(&self, interface: &Name) -> bool {
        self.labelled_borders().any(|(_, border)| border.interface == *interface)
    }

    /// The ASBRs that a service has a pseudowire to in option (e), each with our address there.
    pub(super) fn spoke_borders(
        &self,
        import: &BTreeSet<RouteTarget>,
    ) -> BTreeMap<Ipv4Addr, Ipv4Addr> {
        let neighbors = self.bgp.iter().flat_map(|bgp| &bgp.neighbors);
        let has_service = |it: &BgpNeighbor| import.iter().any(|target| it.shares(target));
        let spokes = neighbors.filter(|(_, it)| it.option() == Some(InterAs::E) && has_service(it));
        spokes.filter_map(|(address, it)| Some((*address, it.local_address?))).collect()
    }
}

impl Reader<'_> {
    /// Reads the keys of a neighbour that is an ASBR.
    pub fn bgp_border(
        &mut self,
        table: &mut Table<'_>,
        address: Option<At<Ipv4Addr>>,
        is_internal: bool,
    ) -> Option<BgpBorder> {
        let interface = table.optional("interface", value::INTERFACE);
        let option = table.word("option", OPTIONS).map(|option| option.value);
        let lists =
            PREFIX_KEYS.map(|key| table.list(key, value::PREFIX).map_or(vec![], |it| it.value));
        // The neighbour could draw the frames for any PE of ours whose LSP is missing.
        let is_ours =
            |it: &&At<Prefix>| self.router_id.is_some_and(|id| it.value.contains(&id.value));
        if let Some(At { value: prefix, span }) = lists[0].iter().find(is_ours) {
            let cause = format!("{prefix} covers this router's own `router-id`");
            self.report.error(*span, cause, "import only the addresses of PEs in other ASes");
        }
        let [import_prefixes, export_prefixes] =
            lists.map(|list| list.into_iter().map(|prefix| prefix.value).collect());
        let stitching = self.stitching(table, option);
        let (needed, unused): (&[&str], &[&str]) = match option {
            Some(InterAs::C) => (&PREFIX_KEYS, &["route-targets"]),
            Some(InterAs::B | InterAs::E) => (&["route-targets"], &PREFIX_KEYS),
            None if table.has("option") => (&[], &[]),
            None => (&[], &PREFIX_KEYS),
        };
        if let Some(span) = table.place("option").or(table.place("interface")) {
            let keys = ["interface", "option", "local-address"].iter().chain(needed);
            for key in keys.filter(|key| !table.has(key)) {
                let cause = format!("this neighbor is across a border, and has no `{key}`");
                self.report.error(span, cause, "add it");
            }
            if is_internal {
                let cause = "this neighbor is across a border, and has this router's own `asn`";
                self.report.error(span, cause, "give its AS, or remove `interface` and `option`");
            }
        }
        for (key, span) in unused.iter().filter_map(|key| Some((key, table.place(key)?))) {
            let cure = "remove it: ASBRs exchange prefixes in option \"c\", and services otherwise";
            self.report.error(span, format!("`{key}` has no effect on this neighbor"), cure);
        }
        self.borders.neighbors.push((address?, interface.clone()?));
        let interface = interface?.value;
        Some(BgpBorder { interface, option: option?, import_prefixes, export_prefixes, stitching })
    }

    fn stitching(&mut self, table: &mut Table<'_>, option: Option<InterAs>) -> Stitching {
        let tree = table.optional("tree", value::NAME);
        let aggregate = table.flag("aggregate");
        let merge_selective = table.flag("merge-selective").is_some();
        let label_limit = table.value("label-limit", value::LABEL_LIMIT).unwrap_or(100_000);
        if option != Some(InterAs::B) && (option.is_some() || !table.has("option")) {
            for (key, span) in STITCHING_KEYS.iter().filter_map(|it| Some((it, table.place(it)?))) {
                let cure = "remove it: only option \"b\" has segments";
                self.report.error(span, format!("`{key}` has no effect on this neighbor"), cure);
            }
        } else if let Some(span) = aggregate.filter(|_| !table.has("tree")) {
            let cause = "`aggregate` has no effect without a tunnel to share";
            self.report.error(span, cause, "add `tree`, or remove it");
        }
        self.borders.trees.extend(tree.clone());
        let (tree, aggregate) = (tree.map(|tree| tree.value), aggregate.is_some());
        Stitching { tree, aggregate, merge_selective, label_limit }
    }

    /// An ASBR in option (b) only swaps a service's labels, so it cannot be one of its PEs too.
    pub fn check_unstitched(&self, target: At<RouteTarget>) {
        let mut borders = self.signalling.stitching_borders();
        if let Some((neighbor, _)) = borders.find(|(_, it)| it.shares(&target.value)) {
            let cause =
                format!("route target {} crosses to {neighbor} in option (b)", target.value);
            let cure = "move this service to a PE, or use option \"e\", whose ASBRs have services";
            self.report.error(target.span, cause, cure);
        }
    }

    pub fn border_labels(&mut self, interface: &Name, is_border: bool, list: At<Vec<At<Label>>>) {
        if !is_border {
            let cause = "`border-labels` has no effect, since this port honours every label";
            self.report.error(list.span, cause, "add `border = true`");
        }
        self.borders.labels.extend(list.value.into_iter().map(|label| (label, interface.clone())));
    }

    pub fn finish_borders(&mut self) {
        let Borders { neighbors, labels, trees } = std::mem::take(&mut self.borders);
        for tree in trees {
            match self.find_tree(&tree).map(|course| course.value) {
                Some(Course::Signalled) => self.check_bgp_send(&tree, [("", None); 2]),
                Some(_) => {
                    let cause =
                        format!("BGP cannot announce tree `{}`, which is static", tree.value);
                    self.report.error(tree.span, cause, "name a tree with `signal`");
                }
                None => {}
            }
        }
        for (At { value: to, span }, interface) in neighbors {
            self.require_core(&interface);
            if let Some(At { value: PortKind::Core { border: false, .. }, span: core }) =
                self.ports.kind(&interface.value)
            {
                let cause = format!("`{}` leads to another AS, and is no border", interface.value);
                self.report.conflict(core, interface.span, cause, "add `border = true` to it");
            }
            if let Some(lsp) = self.transport.lsps.repeat(to, span) {
                let cause = format!("there are two LSPs to {to}");
                self.report.conflict(
                    lsp,
                    span,
                    cause,
                    "remove one: an ASBR is reached by its link",
                );
            }
            let (interface, label) = (interface.value, Label::IMPLICIT_NULL);
            let hops = vec![Hop { interface, next_hop: to.into(), label }];
            self.bindings.push(Binding::Lsp(Lsp { to, hops }));
        }
        let mut grants = BTreeMap::<_, Vec<_>>::new();
        for (At { value: label, span }, interface) in labels {
            if self.in_labels.get(&label).is_none() {
                let cause = format!("label {label} is no `in-label` of this file");
                self.report.error(span, cause, "remove it, or add the transit or tree that has it");
            }
            grants.entry(label).or_default().push(interface);
        }
        let grant = |(label, borders)| Binding::Grant(Grant { label, borders });
        self.bindings.extend(grants.into_iter().map(grant));
    }
}
