//! The routers' configuration files.

use crate::plan::{Border, CUSTOMERS, Core, Kind, Plan, Port, Setup, Site};

/// All routers begin at the first, so that one number means many things.
pub const LABELS: [u32; 2] = [1000, 9999];
/// For these timers: twice BGP's hold time, or RSVP's state lifetime, and 30 s.
pub const HOLD_BACK_SECONDS: u64 = 60;

fn list(entries: impl IntoIterator<Item = String>) -> String {
    format!("[{}]", Vec::from_iter(entries).join(", "))
}

impl Plan {
    /// Without a `setup` it is the router with no service and no tree.
    pub fn config(&self, at: usize, setup: Option<&Setup>) -> String {
        let mut text = format!("label-range = {LABELS:?}\n");
        if let Some(setup) = setup {
            let trees = self.signalled_trees(setup).into_iter().chain(self.static_trees(at));
            text += &format!("tree = {}\n", list(trees));
        }
        if self.core != Core::Rsvp {
            text += "[ldp]\nkeepalive-time = 12\n";
        }
        if self.core != Core::Ldp {
            let reduction = self.refresh_reduction;
            text += &format!("[rsvp]\nrefresh-time = 5\nrefresh-reduction = {reduction}\n");
        }
        text += &self.bgp(at, setup.is_some());
        let Some(setup) = setup else { return text };
        for (customer, site) in setup.sites.iter().enumerate() {
            let name = format!("[[vpls]]\nname = 's{}'\n", (customer + setup.turn) % CUSTOMERS);
            if let Some(site) = site {
                text += &(name + &self.service(at, customer, site));
            } else if self.abroad(at).is_some()
                && matches!(self.border, Some(Border::A | Border::E))
            {
                text += &(name + &self.service_at_border(at, customer));
            }
        }
        text
    }

    /// The ASBR across this one's border.
    pub fn abroad(&self, at: usize) -> Option<usize> {
        let router = &self.routers[at];
        let other = self.routers.iter().find(|it| it.asn != router.asn)?;
        (router.reflector == at).then_some(other.reflector)
    }

    fn bgp(&self, at: usize, has_trees: bool) -> String {
        let this = &self.routers[at];
        let neighbor = |to: usize, keys: &str| {
            let (name, asn) = (&self.routers[to].name, self.routers[to].asn);
            format!("{{ address = '@{name}', asn = {asn}, {keys} }}")
        };
        let pes_of = |asn| self.pes().filter(move |pe| self.routers[*pe].asn == asn);
        let mut neighbors = match this.parent {
            None => pes_of(this.asn).map(|pe| neighbor(pe, "reflector-client = true")).collect(),
            Some(_) if this.is_pe => vec![neighbor(this.reflector, "")],
            Some(_) => return String::new(),
        };
        if let Some((to, border)) = self.abroad(at).zip(self.border) {
            let other = &self.routers[to];
            let link = format!("interface = '{}', local-address = '%{}'", other.name, this.name);
            let across = |keys| neighbor(to, &format!("{link}, {keys}")).replacen('@', "%", 1);
            let targets = list((0..CUSTOMERS).map(|customer| format!("'1:{customer}'")));
            let [ours, theirs] = [this.asn, other.asn]
                .map(|asn| list(pes_of(asn).map(|pe| format!("'@{}/32'", self.routers[pe].name))));
            let prefixes = format!("export-prefixes = {ours}, import-prefixes = {theirs}");
            neighbors.extend(match border {
                Border::A => vec![],
                Border::B => {
                    let keys = if has_trees { &self.stitching[this.asn - 1] } else { "" };
                    vec![across(format!("option = 'b', route-targets = {targets}, {keys}"))]
                }
                Border::C => vec![across(format!("option = 'c', {prefixes}")), neighbor(to, "")],
                Border::E => vec![across(format!("option = 'e', route-targets = {targets}"))],
            });
        }
        format!("[bgp]\nasn = {}\nhold-time = 12\nneighbor = {}\n", this.asn, list(neighbors))
    }

    fn signalled_trees(&self, setup: &Setup) -> Vec<String> {
        let grouping = if setup.groups { "max-unwanted = 10, regroup-delay = 1" } else { "" };
        let mut trees = vec!["{ name = 'copies', signal = 'ingress-replication' }".into()];
        for (name, signal, without) in
            [("mldp", "mldp", Core::Rsvp), ("rsvp", "rsvp-te", Core::Ldp)]
        {
            if self.core != without {
                trees.push(format!("{{ name = '{name}', signal = '{signal}', {grouping} }}"));
                trees.push(format!(
                    "{{ name = '{name}2', signal = '{signal}', switchover-delay = 0 }}"
                ));
            }
        }
        trees
    }

    /// One from each PE, along the spanning tree.
    fn static_trees(&self, at: usize) -> Vec<String> {
        let parent = |at: usize| self.routers[at].parent;
        let tree = |root: usize| {
            // The way to the root is up, unless the root is below.
            let mut above_root = std::iter::successors(Some(root), |it| parent(*it));
            let upstream = above_root.find(|it| parent(*it) == Some(at)).or(parent(at));
            let is_branch = |to: &usize| {
                (parent(*to) == Some(at) || parent(at) == Some(*to))
                    && (at == root || upstream != Some(*to))
            };
            let label = 100 + root;
            let branches = list((0..self.routers.len()).filter(is_branch).map(|to| {
                let to = &self.routers[to].name;
                format!("{{ interface = '{to}', next-hop = '%{to}', label = {label} }}")
            }));
            let name = &self.routers[root].name;
            match at == root {
                true => format!("{{ name = 'fixed', branches = {branches} }}"),
                false => format!(
                    "{{ name = '{name}', root = '@{name}', in-label = {label}, branches = {branches} }}"
                ),
            }
        };
        let is_needed = self.customers.iter().any(|it| it.kind == Kind::Static);
        self.pes().filter(|_| is_needed).map(tree).collect()
    }

    fn service(&self, at: usize, customer: usize, site: &Site) -> String {
        let (kind, is_e_tree) = (self.customers[customer].kind, self.customers[customer].is_e_tree);
        let is_here = |it: &Port| (it.pe, it.customer) == (at, customer) && site.ports[it.number];
        let circuits = self.ports().into_iter().filter(is_here).map(|port| {
            let role = if port.is_leaf { "leaf" } else { "root" };
            format!("{{ interface = '{}', role = '{role}' }}", port.name())
        });
        let mut text = format!("ac = {}\nsnooping = {}\n", list(circuits), site.snooping);
        if is_e_tree {
            let root = match kind {
                // The ends must agree.
                Kind::Static => 100,
                // PEs may differ, but with BGP none may make its root VLAN its leaf VLAN in one step.
                Kind::Blocks => site.root_vlan & !1 | at as u16 & 1,
                _ => site.root_vlan,
            };
            text += &format!("e-tree = {{ root-vlan = {root}, leaf-vlan = {} }}\n", root ^ 1);
        }
        let Site { control_word, flow_label, .. } = site;
        let wishes = format!("control-word = {control_word}, flow-label = {flow_label}");
        let peers = self.pes().filter(|pe| *pe != at).map(|pe| (pe, &self.routers[pe].name));
        let pws = |keys: &dyn Fn(usize) -> String| {
            let pws =
                peers.clone().map(|(pe, name)| format!("{{ peer = '@{name}', {} }}", keys(pe)));
            format!("pw = {}\n", list(pws))
        };
        let inner_label = |root| 200 + (root + customer) % CUSTOMERS;
        let pw_label = |from| 300 + 20 * customer + from;
        let route = format!("rd = '{at}:{customer}', route-target = '1:{customer}', {wishes}");
        text += &match kind {
            Kind::Static => {
                let receive = peers.clone().map(|(root, name)| {
                    format!("{{ tree = '{name}', label = {} }}", inner_label(root))
                });
                pws(&|pe| format!("in-label = {}, out-label = {}", pw_label(pe), pw_label(at)))
                    + &format!("receive = {}\n", list(receive))
            }
            Kind::Fec128 => pws(&|_| format!("pw-id = {}, {wishes}", customer + 1)),
            Kind::Fec129 => pws(&|_| format!("vpls-id = '1:{customer}', {wishes}")),
            // Some VE IDs need a second label block.
            Kind::Blocks => format!("bgp = {{ {route}, ve-id = {} }}\n", 1 + 3 * at),
            Kind::Discovery => format!("bgp = {{ {route}, vpls-id = '1:{customer}' }}\n"),
        };
        let peers = list(peers.clone().map(|(_, name)| format!("'@{name}'")));
        let keys = match kind {
            Kind::Static => format!("peers = {peers}, label = {}", inner_label(at)),
            Kind::Fec128 | Kind::Fec129 => format!("peers = {peers}"),
            Kind::Blocks | Kind::Discovery => String::new(),
        };
        let inclusive = site.inclusive.map(|tree| (tree, &*keys));
        let sends = inclusive.into_iter().chain(site.selective.iter().copied());
        let sends = sends.map(|(tree, keys)| format!("{{ tree = '{tree}', {keys} }}"));
        text + &format!("send = {}\n", list(sends))
    }

    fn service_at_border(&self, at: usize, customer: usize) -> String {
        let route = format!("rd = '{at}:{customer}', route-target = '1:{customer}'");
        let tree = if self.core == Core::Ldp { "mldp" } else { "rsvp" };
        let mut text = format!("bgp = {{ {route}, ve-id = {} }}\n", 1 + 3 * at);
        text += &format!("send = [{{ tree = '{tree}' }}]\n");
        let mut vlans = format!("vlan = {}", 10 + customer);
        if self.customers[customer].is_e_tree {
            text += "e-tree = { root-vlan = 100, leaf-vlan = 101 }\n";
            vlans += &format!(", leaf-vlan = {}", 20 + customer);
        }
        if let Some(to) = self.abroad(at).filter(|_| self.border == Some(Border::A)) {
            text += &format!("ac = [{{ interface = '{}', {vlans} }}]\n", self.routers[to].name);
        }
        text
    }
}
