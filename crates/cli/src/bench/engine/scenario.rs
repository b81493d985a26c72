//! The work that is timed: a configuration, the frames that arrive, and what must leave.

use std::net::Ipv4Addr;

use fastrand::Rng;
use softpe_channel::{
    Branch, Command, ContextLabel, Delivery, ETreeVlans, LabelAction, Stream, Tag,
};
use softpe_wire::Mac;

use super::plan::*;

const HOSTS: [Ipv4Addr; 2] = [Ipv4Addr::new(203, 0, 113, 1), Ipv4Addr::new(203, 0, 113, 2)];
const GROUP_MAC: Mac = Mac([0x01, 0x00, 0x5e, 0x01, 0x01, 0x01]);
/// Transport label and pseudowire label of the first peer.
const PW: [usize; 2] = [1000, 10_000];
pub const TREE: usize = 3000;
pub const INNER: usize = 600;

/// One copy that must leave: `header`, then the frame that arrived without its first `strip` bytes.
pub struct Departure {
    pub port: usize,
    pub strip: usize,
    pub header: Vec<u8>,
}

/// What must become of one frame.
#[derive(Clone, Default)]
pub struct Fate {
    /// An index into [`Scenario::copies`].
    pub copies: usize,
    /// A tag that each copy must have after the customer's addresses.
    pub tag: Option<[u8; 4]>,
}

/// Writes the frame with this serial number.
pub type Draw = Box<dyn Fn(&mut Rng, u64, &mut Vec<u8>) -> Fate + Sync>;
/// Writes a frame from the station with this number, and gives the port that it arrives on.
type Teach = Box<dyn Fn(u64, &mut Vec<u8>) -> usize + Sync>;

pub struct Scenario {
    pub commands: Vec<Command>,
    /// Stations that are learned before timing starts. Even ones are local, odd ones remote.
    pub stations: u64,
    pub teach: Teach,
    pub port: usize,
    pub draw: Draw,
    pub copies: Vec<Vec<Departure>>,
    /// Every frame has a source that is new.
    pub learns: bool,
}

pub fn local(random: &mut Rng, stations: u64) -> Mac {
    station(random.u64(..stations / 2) * 2)
}

pub fn remote(random: &mut Rng, stations: u64) -> Mac {
    station(random.u64(..stations / 2) * 2 + 1)
}

pub fn to_core(labels: &[usize], control_word: bool) -> Departure {
    Departure { port: CORE, strip: 0, header: leaving(labels, control_word) }
}

pub fn to_access(strip: usize) -> Vec<Departure> {
    vec![Departure { port: ACCESS, strip, header: Vec::new() }]
}

/// A broadcast from a station, with a tag after its addresses if there is one.
fn announce(frame: &mut Vec<u8>, number: u64, tag: Option<[u8; 4]>) {
    let at = frame.len() + 12;
    customer(frame, [Mac::BROADCAST, station(number)], HOSTS, 60);
    frame.splice(at..at, tag.into_iter().flatten());
}

/// The VSI that most scenarios use.
#[derive(Clone, Copy)]
pub struct Lan {
    pub stations: u64,
    pub len: usize,
    pub decoy: bool,
}

impl Lan {
    pub const fn of(stations: u64) -> Self {
        Self { stations, len: 60, decoy: true }
    }

    pub fn plan(self, peers: usize, e_tree: Option<ETreeVlans>) -> (Plan, softpe_channel::Entry) {
        let mut plan = Plan::new();
        let mut edge = vec![plan.circuit(0, ACCESS, None, e_tree.is_some())];
        edge.extend(self.decoy.then(|| plan.circuit(0, DECOY, None, false)));
        let mesh: Vec<_> = (0..peers)
            .map(|peer| plan.pseudowire(0, PW.map(|label| label + peer), e_tree.map(Tag::ETree)))
            .collect();
        plan.vsi(0, edge, mesh.iter().map(|entry| entry.member).collect());
        (plan, mesh[0])
    }

    pub fn scenario(
        self,
        plan: Plan,
        port: usize,
        copies: Vec<Vec<Departure>>,
        draw: Draw,
    ) -> Scenario {
        let (commands, stations) = (plan.commands, self.stations);
        Scenario { commands, stations, teach: teach(None), port, draw, copies, learns: false }
    }

    fn unicast(self, fate: Fate) -> Draw {
        Box::new(move |random, _, frame| {
            let macs = [remote(random, self.stations), local(random, self.stations)];
            customer(frame, macs, HOSTS, self.len);
            fate.clone()
        })
    }

    pub fn encap(self) -> Scenario {
        let copies = vec![vec![to_core(&PW, true)]];
        self.scenario(self.plan(1, None).0, ACCESS, copies, self.unicast(Fate::default()))
    }

    pub fn decap(self) -> Scenario {
        let draw: Draw = Box::new(move |random, _, frame| {
            arriving(frame, &PW[1..], true);
            let macs = [local(random, self.stations), remote(random, self.stations)];
            customer(frame, macs, HOSTS, self.len);
            Fate::default()
        });
        self.scenario(self.plan(1, None).0, CORE, vec![to_access(22)], draw)
    }

    pub fn tree(self) -> Scenario {
        let (mut plan, entry) = Self { decoy: false, ..self }.plan(1, None);
        receive(&mut plan, 0);
        let key = ContextLabel { root: root(0), label: label(INNER) };
        plan.commands.push(Command::ContextLabel(key, Some(entry)));
        let draw: Draw = Box::new(move |random, _, frame| {
            arriving(frame, &[TREE, INNER], false);
            customer(frame, [GROUP_MAC, remote(random, self.stations)], HOSTS, self.len);
            Fate::default()
        });
        self.scenario(plan, CORE, vec![to_access(22)], draw)
    }

    pub fn flood8(self) -> Scenario {
        let copies = (0..8).map(|peer| to_core(&PW.map(|label| label + peer), true)).collect();
        let draw: Draw = Box::new(move |random, _, frame| {
            customer(frame, [Mac::BROADCAST, local(random, self.stations)], HOSTS, self.len);
            Fate::default()
        });
        self.scenario(Self { decoy: false, ..self }.plan(8, None).0, ACCESS, vec![copies], draw)
    }

    /// The work of `encap` or `decap` with the remote stations behind eight pseudowires, so that
    /// frames in a row seldom share their labels or their receiver.
    pub fn mixed(self, port: usize) -> Scenario {
        const PEERS: usize = 8;
        let peer = |number: u64| (number / 2) as usize % PEERS;
        let draw: Draw = Box::new(move |random, _, frame| {
            let number = random.u64(..self.stations) | 1;
            let mut macs = [station(number), local(random, self.stations)];
            if port == CORE {
                arriving(frame, &[PW[1] + peer(number)], true);
                macs.reverse();
            }
            customer(frame, macs, HOSTS, self.len);
            Fate { copies: if port == CORE { PEERS } else { peer(number) }, tag: None }
        });
        let teach: Teach = Box::new(move |number, frame| {
            let is_local = number % 2 == 0;
            if !is_local {
                arriving(frame, &[PW[1] + peer(number)], true);
            }
            announce(frame, number, None);
            if is_local { ACCESS } else { CORE }
        });
        let copies = (0..PEERS).map(|peer| vec![to_core(&PW.map(|label| label + peer), true)]);
        let copies = copies.chain([to_access(22)]).collect();
        Scenario { teach, ..self.scenario(self.plan(PEERS, None).0, port, copies, draw) }
    }

    /// From a leaf to a root behind a tagged pseudowire.
    pub fn e_tree(self) -> Scenario {
        let (plan, _) =
            self.plan(1, Some(ETreeVlans { root_vlan: vlan(100), leaf_vlan: vlan(101) }));
        let draw = self.unicast(Fate { copies: 0, tag: Some(tag(101)) });
        let scenario = self.scenario(plan, ACCESS, vec![vec![to_core(&PW, true)]], draw);
        Scenario { teach: teach(Some(tag(100))), ..scenario }
    }

    /// 10,000 (S,G) entries, on 16 trees.
    pub fn selective(self) -> Scenario {
        const STREAMS: usize = 10_000;
        let addresses = |n: usize| {
            [Ipv4Addr::new(203, 0, 113, (n / 100) as u8), Ipv4Addr::new(232, 1, 1, (n % 100) as u8)]
        };
        let (mut plan, _) = Self { decoy: false, ..self }.plan(1, None);
        let labels: Vec<_> = (0..16).map(|tree| [TREE + tree, INNER]).collect();
        let trees: Vec<_> =
            labels.iter().map(|it| plan.sender(0, it, false, None).member).collect();
        plan.commands.extend((0..STREAMS).map(|n| {
            let [source, group] = addresses(n).map(|address| Some(address.into()));
            Command::Stream(id(0), Stream { source, group }, Some(vec![trees[n % 16]]))
        }));
        let draw: Draw = Box::new(move |random, _, frame| {
            let n = random.usize(..STREAMS);
            let group = Mac([0x01, 0x00, 0x5e, 1, 1, (n % 100) as u8]);
            customer(frame, [group, local(random, self.stations)], addresses(n), self.len);
            Fate { copies: n % 16, tag: None }
        });
        self.scenario(
            plan,
            ACCESS,
            labels.iter().map(|it| vec![to_core(it, false)]).collect(),
            draw,
        )
    }

    pub fn learn(self) -> Scenario {
        let draw: Draw = Box::new(move |random, serial, frame| {
            let macs = [remote(random, self.stations), station(self.stations + serial)];
            customer(frame, macs, HOSTS, self.len);
            Fate::default()
        });
        Scenario { draw, learns: true, ..self.encap() }
    }

    /// The work of `tree`, over `vsis` services with a VLAN each, 40 to a root.
    pub fn spread(self, vsis: usize) -> Scenario {
        let mut plan = Plan::new();
        (0..vsis.div_ceil(40)).for_each(|number| receive(&mut plan, number));
        for vsi in 0..vsis {
            let circuit = plan.circuit(vsi, ACCESS, Some(vlan(vsi + 1)), false);
            let entry = plan.pseudowire(vsi, [PW[0] + vsi / 40, PW[1] + vsi], None);
            plan.vsi(vsi, vec![circuit], vec![entry.member]);
            let key = ContextLabel { root: root(vsi / 40), label: label(INNER + vsi % 40) };
            plan.commands.push(Command::ContextLabel(key, Some(entry)));
        }
        let home = move |station: u64| (station / 2) as usize % vsis;
        let draw: Draw = Box::new(move |random, _, frame| {
            let number = random.u64(..self.stations) | 1;
            let vsi = home(number);
            arriving(frame, &[TREE + vsi / 40, INNER + vsi % 40], false);
            customer(frame, [GROUP_MAC, station(number)], HOSTS, self.len);
            Fate { copies: 0, tag: Some(tag(vsi + 1)) }
        });
        let teach: Teach = Box::new(move |number, frame| {
            let is_local = number % 2 == 0;
            if !is_local {
                arriving(frame, &[PW[1] + home(number)], true);
            }
            announce(frame, number, is_local.then(|| tag(home(number) + 1)));
            if is_local { ACCESS } else { CORE }
        });
        Scenario { teach, ..self.scenario(plan, CORE, vec![to_access(22)], draw) }
    }

    /// 1,000 LSPs that pass through, each with `branches` ways out.
    pub fn transit(self, branches: usize) -> Scenario {
        const LSPS: usize = 1000;
        let (mut plan, mut copies) = (Plan::new(), Vec::new());
        for lsp in 0..LSPS {
            let labels = (0..branches).map(|branch| 20_000 + branch * LSPS + lsp);
            let branch = |out| Branch { hop: Some(hop()), label: label(out), tunnel: None };
            let action = match labels.clone().map(branch).collect::<Vec<_>>() {
                branches if branches.len() == 1 => LabelAction::Forward(branches),
                branches => LabelAction::Tree { branches, delivery: None },
            };
            plan.label(TREE + lsp, action);
            let header = |out| [&leaving(&[], false)[..], &stack_entry(out, false, 254)].concat();
            copies.push(
                labels
                    .map(|out| Departure { port: CORE, strip: 18, header: header(out) })
                    .collect(),
            );
        }
        let draw: Draw = Box::new(move |random, serial, frame| {
            let lsp = random.usize(..LSPS);
            arriving(frame, &[TREE + lsp, INNER], false);
            customer(frame, [GROUP_MAC, station(serial)], HOSTS, self.len);
            Fate { copies: lsp, tag: None }
        });
        self.scenario(plan, CORE, copies, draw)
    }
}

fn teach(remote_tag: Option<[u8; 4]>) -> Teach {
    Box::new(move |number, frame| {
        let is_local = number % 2 == 0;
        if !is_local {
            arriving(frame, &PW[1..], true);
        }
        announce(frame, number, remote_tag.filter(|_| !is_local));
        if is_local { ACCESS } else { CORE }
    })
}

/// Binds the label of an aggregate tree from the root with this number.
pub fn receive(plan: &mut Plan, number: usize) {
    let delivery =
        Some(Delivery::Context { root: root(number), signalled: false, control_word: false });
    plan.label(TREE + number, LabelAction::Tree { branches: Vec::new(), delivery });
}
