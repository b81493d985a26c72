//! What a seed makes: routers and links, customers, and their sites.

use std::net::IpAddr;

use fastrand::Rng;

pub const CUSTOMERS: usize = 4;
const SHAPES: usize = 8;

/// Every customer plays the same ones. Two share a group, and two a source.
const CHANNELS: [(&str, &str); 4] = [
    ("203.0.113.1", "239.1.1.1"),
    ("203.0.113.2", "239.1.1.1"),
    ("203.0.113.1", "239.1.1.2"),
    ("2001:db8::1", "ff15::1"),
];

pub fn channels() -> [(IpAddr, IpAddr); 4] {
    CHANNELS.map(|(source, group)| (source.parse().unwrap(), group.parse().unwrap()))
}

pub fn pick<T: Clone>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())].clone()
}

/// The protocols that every router has.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Core {
    Ldp,
    Rsvp,
    Both,
}

impl Core {
    /// The names of the trees that it can build.
    fn trees(self) -> Vec<&'static str> {
        match self {
            Self::Ldp => vec!["mldp", "mldp", "mldp2"],
            Self::Rsvp => vec!["rsvp", "rsvp", "rsvp2"],
            Self::Both => vec!["mldp", "mldp2", "rsvp", "rsvp2"],
        }
    }
}

/// The inter-AS option.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Border {
    A,
    B,
    C,
    E,
}

/// Where a customer's pseudowires come from.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Static,
    Fec128,
    Fec129,
    Blocks,
    Discovery,
}

#[derive(Debug)]
pub struct Customer {
    pub kind: Kind,
    pub is_e_tree: bool,
}

#[derive(Debug)]
pub struct Router {
    pub name: String,
    pub asn: usize,
    /// The first router of an AS is its reflector, and its ASBR.
    pub reflector: usize,
    /// Its way to the reflector in a spanning tree, which static trees follow.
    pub parent: Option<usize>,
    pub is_pe: bool,
}

#[derive(Debug)]
pub struct Plan {
    pub core: Core,
    pub border: Option<Border>,
    pub routers: Vec<Router>,
    pub links: Vec<(usize, usize)>,
    pub customers: [Customer; CUSTOMERS],
    pub refresh_reduction: bool,
    /// The keys with which each AS's ASBR makes segments, in option (b).
    pub stitching: [String; 2],
}

impl Plan {
    pub fn new(seed: u64, random: &mut Rng) -> Self {
        let any = pick(random, &[Core::Ldp, Core::Rsvp, Core::Both]);
        // They take turns, so that a few seeds have them all.
        let shapes: [_; SHAPES] = [
            (Core::Ldp, None),
            (Core::Rsvp, None),
            (Core::Both, None),
            (Core::Both, None),
            (any, Some(Border::A)),
            (any, Some(Border::B)),
            (Core::Ldp, Some(Border::C)),
            (any, Some(Border::E)),
        ];
        let (core, border) = shapes[seed as usize % SHAPES];
        let kinds: &[_] = match (border, core) {
            (Some(_), _) => &[Kind::Blocks],
            (_, Core::Rsvp) => &[Kind::Static, Kind::Blocks, Kind::Blocks],
            _ => &[Kind::Static, Kind::Fec128, Kind::Fec129, Kind::Blocks, Kind::Discovery],
        };
        let customers = [(); CUSTOMERS]
            .map(|()| Customer { kind: pick(random, kinds), is_e_tree: random.u8(..3) == 0 });
        let (routers, links, refresh_reduction) = (Vec::new(), Vec::new(), random.u8(..4) > 0);
        let stitching = [(); 2].map(|()| {
            let tree = pick(random, &[&core.trees()[..], &["copies"]].concat());
            let (shares, merges) = (tree != "copies" && random.bool(), random.u8(..3) == 0);
            format!("tree = '{tree}', aggregate = {shares}, merge-selective = {merges}")
        });
        let mut plan =
            Self { core, border, routers, links, customers, refresh_reduction, stitching };
        match border {
            None => plan.add_as(1, random.usize(3..=5), random.usize(1..=3), random),
            Some(_) => {
                plan.add_as(1, random.usize(1..=3), random.usize(1..=2), random);
                plan.links.push((0, plan.routers.len()));
                plan.add_as(2, 2, random.usize(1..=2), random);
            }
        }
        plan
    }

    fn add_as(&mut self, asn: usize, pes: usize, others: usize, random: &mut Rng) {
        let reflector = self.routers.len();
        for at in reflector..reflector + others + pes {
            let is_pe = at >= reflector + others;
            let parent = (at > reflector).then(|| random.usize(reflector..at));
            self.links.extend(parent.map(|parent| (parent, at)));
            let name = format!("{}{at}", if is_pe { "pe" } else { "p" });
            self.routers.push(Router { name, asn, reflector, parent, is_pe });
        }
        for _ in 0..random.usize(..=others + pes) {
            let [a, b] = [(); 2].map(|()| random.usize(reflector..self.routers.len()));
            if a < b && !self.links.contains(&(a, b)) {
                self.links.push((a, b));
            }
        }
    }

    /// As `Network::seeded` takes them. The routers come first, so that they keep their numbers.
    pub fn chains(&self) -> String {
        let link = |&(a, b): &(usize, usize)| {
            let (a, b) = (&self.routers[a], &self.routers[b]);
            format!(" {}{}{}", a.name, if a.asn == b.asn { '-' } else { '=' }, b.name)
        };
        let names = self.routers.iter().map(|it| format!(" {}", it.name));
        names.chain(self.links.iter().map(link)).collect()
    }

    pub fn pes(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.routers.len()).filter(|at| self.routers[*at].is_pe)
    }

    /// Every customer's port that a PE may have.
    pub fn ports(&self) -> Vec<Port> {
        let sites = self.pes().flat_map(|pe| (0..CUSTOMERS).map(move |customer| (pe, customer)));
        let ports = sites.flat_map(|(pe, customer)| {
            let is_e_tree = self.customers[customer].is_e_tree;
            [0, 1].map(|number| Port { pe, customer, number, is_leaf: is_e_tree && number == 1 })
        });
        ports.collect()
    }
}

/// It keeps its customer and its role for ever, so there is no doubt about who may hear whom.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Port {
    pub pe: usize,
    pub customer: usize,
    pub number: usize,
    pub is_leaf: bool,
}

impl Port {
    pub fn name(self) -> String {
        format!("c{}{}", self.customer, self.station())
    }

    /// All customers have the same MAC addresses.
    pub fn station(self) -> String {
        format!("pe{}{}", self.pe, if self.is_leaf { "leaf" } else { ["a", "b"][self.number] })
    }

    pub fn may_reach(self, other: Self) -> bool {
        self != other && self.customer == other.customer && !(self.is_leaf && other.is_leaf)
    }
}

/// One customer's service on one PE.
#[derive(Debug, Clone)]
pub struct Site {
    pub ports: [bool; 2],
    pub inclusive: Option<&'static str>,
    /// Each with its tree and the keys of its `send` entry.
    pub selective: Vec<(&'static str, &'static str)>,
    pub snooping: bool,
    pub control_word: bool,
    pub flow_label: bool,
    pub root_vlan: u16,
}

/// What a reload may change on a PE.
#[derive(Debug, Clone, Default)]
pub struct Setup {
    pub sites: [Option<Site>; CUSTOMERS],
    /// Turns the services' names, so that one passes to another customer.
    pub turn: usize,
    pub groups: bool,
}

const STREAMS: [&str; 7] = [
    "source = '203.0.113.1', group = '239.1.1.1'",
    "source = '203.0.113.1', group = '239.1.1.2'",
    "source = '2001:db8::1', group = 'ff15::1'",
    "group = '239.1.1.1'",
    "source = '203.0.113.1'",
    "source = '*', group = '*'",
    "promote-kbps = 1, demote-delay = 2",
];

impl Site {
    /// `None` is a PE without the service.
    pub fn any(plan: &Plan, customer: usize, random: &mut Rng) -> Option<Self> {
        let kind = plan.customers[customer].kind;
        let has_bgp = matches!(kind, Kind::Blocks | Kind::Discovery);
        let mut trees = if kind == Kind::Static { vec!["fixed"] } else { plan.core.trees() };
        trees.extend(has_bgp.then_some("copies"));
        let streams = STREAMS.iter().filter(|_| has_bgp && random.u8(..5) == 0).copied();
        let streams = Vec::from_iter(streams);
        let site = Self {
            ports: pick(random, &[[true, true], [true, false], [false, true]]),
            inclusive: (random.u8(..4) > 0).then(|| pick(random, &trees)),
            selective: streams.into_iter().map(|keys| (pick(random, &trees), keys)).collect(),
            snooping: random.u8(..3) > 0,
            control_word: random.u8(..4) > 0,
            flow_label: random.u8(..4) == 0,
            root_vlan: pick(random, &[100, 100, 101, 200]),
        };
        (random.u8(..6) > 0).then_some(site)
    }
}

impl Setup {
    pub fn any(plan: &Plan, random: &mut Rng) -> Self {
        let sites = std::array::from_fn(|customer| Site::any(plan, customer, random));
        Self { sites, ..Self::default() }
    }
}
