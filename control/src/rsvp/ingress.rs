//! Tunnels that start here: their leaves, and make-before-break.
//!
//! Each leaf has a sub-group of its own, as other makes expect. It is signalled with the Testing
//! bit, under which it delivers nothing, for as long as it may get a pseudowire's copy.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use softpe_wire::rsvp::{
    AdminStatus, AttributeFlags, Attributes, ExplicitHop, Object, Sender, Session as SessionId,
    SessionAttribute, SubGroup, TrafficSpec,
};

use super::downstream::BETTER_PATH;
use super::path::Path;
use super::session::{Group, Reservation, Session};
use super::{Serial, Shared, Task, transport_id, tunnel_id};
use crate::config::Engineering;
use crate::model::binding::Name;
use crate::node::Context;

/// For a leaf to confirm that it has stopped. It covers every retransmission, and with the default
/// Hellos the time in which a router that hears nothing drops its state.
const CONFIRMING: Duration = Duration::from_secs(16);
/// For one whose branch is down, so that it cannot confirm. It covers one retransmission.
const CLOSING: Duration = Duration::from_secs(1);
/// Lets the routes of every router settle before a new LSP follows them.
const HOLD_DOWN: Duration = Duration::from_millis(250);
const MAX_LEAVES: usize = 4096;
const MAX_PACKET_SIZE: u32 = 9216;
/// What other makes ask for, whatever their LSPs carry.
const IPV4: u16 = 0x0800;

pub(super) struct Ingress {
    /// The LSP that frames go on.
    current: Lsp,
    next: Option<Lsp>,
    /// Those that it has replaced, until the dataplane has left them.
    former: Vec<(u16, Serial)>,
    leaves: BTreeMap<Ipv4Addr, Leaf>,
    last_lsp_id: u16,
    last_sub_group: u16,
    /// When to make a new LSP, because a router knows of a better path.
    renewal: Option<Instant>,
}

struct Lsp {
    id: u16,
    engineering: Engineering,
}

struct Leaf {
    /// `None` on a point-to-point LSP.
    sub_group: Option<u16>,
    gate: Gate,
}

/// Whether a leaf delivers.
#[derive(Clone, Copy, PartialEq)]
enum Gate {
    Shut,
    /// Its branch is up, and the dataplane has yet to stop the pseudowire's copy.
    Opening(Serial),
    Open,
    /// It has been told to stop, and is taken to have stopped by then.
    Closing(Instant),
}

/// What users want of a session.
struct Wish {
    name: Name,
    leaves: BTreeSet<Ipv4Addr>,
    engineering: Engineering,
}

type Groups = BTreeMap<Sender, Group>;

impl Leaf {
    fn sender(&self, root: Ipv4Addr, lsp_id: u16) -> Sender {
        let sub_group = self.sub_group.map(|id| SubGroup { originator: root, id });
        Sender { address: root, lsp_id, sub_group }
    }

    fn reservation<'a>(
        &self,
        groups: &'a Groups,
        root: Ipv4Addr,
        lsp: &Lsp,
    ) -> Option<&'a Reservation> {
        groups.get(&self.sender(root, lsp.id))?.legs.values().next()?.reservation.as_ref()
    }

    fn admin(&self) -> Option<AdminStatus> {
        match self.gate {
            Gate::Open => None,
            Gate::Shut | Gate::Opening(_) => Some(AdminStatus(AdminStatus::TESTING)),
            Gate::Closing(_) => Some(AdminStatus(AdminStatus::TESTING | AdminStatus::REFLECT)),
        }
    }
}

impl Ingress {
    fn new(engineering: Engineering) -> Self {
        // Routers may still hold the LSP of an earlier run.
        let id = fastrand::u16(1..=0x7fff);
        let (next, former, leaves, last_sub_group, renewal) = Default::default();
        let current = Lsp { id, engineering };
        Self { current, next, former, leaves, last_lsp_id: id, last_sub_group, renewal }
    }

    pub fn lsp_id(&self) -> u16 {
        self.current.id
    }

    pub fn is_next(&self, lsp_id: u16) -> bool {
        self.next.as_ref().is_some_and(|next| next.id == lsp_id)
    }

    /// The leaves that may deliver, or are about to.
    pub fn reached(&self) -> impl Iterator<Item = Ipv4Addr> {
        self.leaves.iter().filter(|(_, leaf)| leaf.gate != Gate::Shut).map(|(leaf, _)| *leaf)
    }

    /// A router on this LSP knows of a better path.
    pub fn handle_better_path(&mut self, now: Instant, lsp_id: u16) {
        if lsp_id == self.next.as_ref().unwrap_or(&self.current).id {
            self.renewal.get_or_insert(now + HOLD_DOWN);
        }
    }

    fn graft(&mut self, wanted: &BTreeSet<Ipv4Addr>, is_tree: bool) {
        for address in wanted {
            if self.leaves.contains_key(address) || self.leaves.len() == MAX_LEAVES {
                continue;
            }
            let is_taken = |id| self.leaves.values().any(|leaf| leaf.sub_group == Some(id));
            let mut id = self.last_sub_group.wrapping_add(1);
            while id == 0 || is_taken(id) {
                id = id.wrapping_add(1);
            }
            self.last_sub_group = id;
            let gate = if is_tree { Gate::Shut } else { Gate::Open };
            self.leaves.insert(*address, Leaf { sub_group: is_tree.then_some(id), gate });
        }
    }

    /// RFC 4875 section 14.1. Frames move to the new LSP in one commit, and only when that costs no
    /// leaf its branch.
    fn renew(&mut self, cx: &mut Context, shared: &mut Shared, session: &Session, wish: &Wish) {
        let latest = self.next.as_ref().unwrap_or(&self.current);
        let is_due = self.renewal.is_some_and(|at| at <= cx.now);
        if is_due || latest.engineering != wish.engineering {
            self.last_lsp_id = self.last_lsp_id.checked_add(1).unwrap_or(1);
            if self.last_lsp_id == self.current.id {
                self.last_lsp_id = self.last_lsp_id.checked_add(1).unwrap_or(1);
            }
            self.next = Some(Lsp { id: self.last_lsp_id, engineering: wish.engineering.clone() });
            self.renewal = None;
        }
        let has = |leaf: &Leaf, lsp| leaf.reservation(&session.groups, cx.router_id, lsp).is_some();
        let is_whole = self.next.as_ref().is_some_and(|next| {
            self.leaves.values().all(|leaf| has(leaf, next) || !has(leaf, &self.current))
        });
        self.former.retain(|(_, commit)| *commit > session.applied);
        if let Some(next) = self.next.take_if(|_| is_whole) {
            let old = mem::replace(&mut self.current, next);
            self.former.push((old.id, shared.await_commit(cx, session.id)));
        }
    }

    fn move_gates(
        &mut self,
        cx: &mut Context,
        shared: &mut Shared,
        session: &Session,
        wish: &Wish,
    ) {
        let mut commit = None;
        self.leaves.retain(|address, leaf| {
            if leaf.sub_group.is_none() {
                return true;
            }
            let on = |lsp| leaf.reservation(&session.groups, cx.router_id, lsp);
            let is_wanted = wish.leaves.contains(address);
            let has_stopped = |lsp| {
                let admin = on(lsp).and_then(|reservation| reservation.admin);
                admin.is_some_and(|AdminStatus(bits)| bits & AdminStatus::TESTING != 0)
            };
            let lsps = || [&self.current].into_iter().chain(&self.next);
            let may_confirm = lsps().any(|lsp| on(lsp).is_some() && !has_stopped(lsp));
            let limit = cx.now + if may_confirm { CONFIRMING } else { CLOSING };
            leaf.gate = match (leaf.gate, is_wanted && on(&self.current).is_some()) {
                (Gate::Shut, true) => Gate::Opening(
                    *commit.get_or_insert_with(|| shared.await_commit(cx, session.id)),
                ),
                (Gate::Opening(commit), true) if commit > session.applied => leaf.gate,
                (_, true) => Gate::Open,
                (Gate::Open, false) => Gate::Closing(limit),
                (Gate::Closing(until), false) if cx.now < until && !lsps().all(has_stopped) => {
                    Gate::Closing(until.min(limit))
                }
                (_, false) => Gate::Shut,
            };
            is_wanted || leaf.gate != Gate::Shut
        });
    }

    fn deadline(&self) -> Option<Instant> {
        let closing = self.leaves.values().filter_map(|leaf| match leaf.gate {
            Gate::Closing(until) => Some(until),
            _ => None,
        });
        closing.chain(self.renewal).min()
    }
}

impl Session {
    /// Makes our own Paths what users want, and marks those that change.
    pub fn lead(&mut self, cx: &mut Context, shared: &mut Shared) {
        let wish = self.wish(cx, shared);
        let Some(wish) = wish else {
            if self.ingress.take().is_some() {
                self.prune(|_| false);
                shared.timers.cancel(&(self.id, Task::Ingress));
            }
            return;
        };
        let mut ingress =
            self.ingress.take().unwrap_or_else(|| Ingress::new(wish.engineering.clone()));
        for (sender, group) in &self.groups {
            if group.legs.values().any(|leg| leg.complaint == Some(BETTER_PATH)) {
                ingress.handle_better_path(cx.now, sender.lsp_id);
            }
        }
        let before = ingress.current.id;
        ingress.graft(&wish.leaves, matches!(self.id, SessionId::P2mp { .. }));
        ingress.renew(cx, shared, self, &wish);
        ingress.move_gates(cx, shared, self, &wish);
        self.is_outdated |= ingress.current.id != before;

        let mut wanted = BTreeSet::new();
        for lsp in [&ingress.current].into_iter().chain(&ingress.next) {
            for (address, leaf) in &ingress.leaves {
                let sender = leaf.sender(cx.router_id, lsp.id);
                wanted.insert(sender);
                let paths = &mut self.groups.entry(sender).or_default().paths;
                if paths.last().is_none_or(|path| path.admin != leaf.admin()) {
                    *paths = [path(&wish.name, lsp, *address, leaf)].into();
                    self.marked.insert(sender);
                }
            }
        }
        let is_former = |sender: &Sender| ingress.former.iter().any(|it| it.0 == sender.lsp_id);
        self.prune(|sender| wanted.contains(sender) || is_former(sender));
        match ingress.deadline() {
            Some(deadline) => shared.timers.set((self.id, Task::Ingress), deadline),
            None => shared.timers.cancel(&(self.id, Task::Ingress)),
        }
        self.ingress = Some(ingress);
    }

    fn wish(&self, cx: &Context, shared: &Shared) -> Option<Wish> {
        shared.peers.config()?;
        if let SessionId::P2p { endpoint, .. } = self.id {
            let is_wanted =
                shared.egresses.contains(&endpoint) && self.id == transport_id(cx, endpoint);
            return is_wanted.then(|| Wish {
                name: format!("to-{endpoint}").into(),
                leaves: [endpoint].into(),
                engineering: Engineering::default(),
            });
        }
        let id = tunnel_id(self.id)?;
        let root = cx.tunnels.rooted(&id)?;
        Some(Wish {
            name: root.name.clone(),
            leaves: cx.tunnels.leaves(&id).filter(|leaf| !cx.is_own(*leaf)).collect(),
            engineering: shared.trees.get(&root.tree).cloned().unwrap_or_default(),
        })
    }

    fn prune(&mut self, keeps: impl Fn(&Sender) -> bool) {
        for (sender, group) in &mut self.groups {
            if !group.paths.is_empty() && !keeps(sender) {
                group.paths.clear();
                self.marked.insert(*sender);
            }
        }
    }
}

fn path(name: &Name, lsp: &Lsp, address: Ipv4Addr, leaf: &Leaf) -> Path {
    let hops = lsp.engineering.routes.get(&address).into_iter().flatten();
    let route = hops.map(|hop| match hop.is_loose {
        true => ExplicitHop::loose(hop.address),
        false => ExplicitHop::strict(hop.address),
    });
    let attribute = SessionAttribute {
        affinities: None,
        // It preempts none, and none preempts it.
        setup_priority: 7,
        holding_priority: 0,
        flags: SessionAttribute::SHARED_EXPLICIT,
        name: name.chars().take(63).collect(),
    };
    let mut carried = vec![Object::LabelRequest(IPV4), Object::SessionAttribute(attribute)];
    // RFC 7117 section 6.2.1.
    let flags = AttributeFlags::NON_PHP | AttributeFlags::OOB_MAPPING;
    carried.extend(leaf.sub_group.map(|_| Object::Attributes(Attributes::new(flags))));
    Path {
        from: None,
        leaves: [(address, route.collect())].into(),
        carried,
        admin: leaf.admin(),
        tspec: TrafficSpec::sender(lsp.engineering.bandwidth.unwrap_or(0), MAX_PACKET_SIZE),
        adspec: None,
        record: Some(Vec::new()),
        serial: Serial::default(),
    }
}
