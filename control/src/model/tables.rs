//! What the dataplane has been told, and the commands that bring it up to date.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;
use softpe_channel::{CircuitKey, Command, ContextLabel, MemberId, PortId, Stream, VsiId};
use softpe_wire::Label;

use super::Commit;
use super::graph::Unit;
use super::notice::{Fact, Notice, Subject};
use super::usable::Down;
use crate::Few;

/// What a unit comes to.
#[derive(Default)]
pub(super) struct Yield {
    /// Commands that set entries. They are kept in the order of their slots.
    pub entries: Vec<Command>,
    pub facts: Vec<Fact>,
}

/// The place of an entry. Each refers only to slots of the kinds above it, but for flood lists.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Slot {
    Port(PortId),
    Border(PortId),
    Grant(PortId, Label),
    Vsi(VsiId),
    Member(MemberId),
    Stream(VsiId, Stream),
    Ingress(Ingress),
}

/// A way in. Its name is not an id that the model chose, so several units may claim it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Ingress {
    Circuit(CircuitKey),
    Label(Label),
    Context(ContextLabel),
}

impl Slot {
    pub fn of(command: &Command) -> Self {
        match *command {
            Command::Port(port, _) => Self::Port(port),
            Command::Border(port, _) => Self::Border(port),
            Command::Grant(port, label, _) => Self::Grant(port, label),
            Command::Vsi(vsi, _)
            | Command::Snooping(vsi, _)
            | Command::Group(vsi, ..)
            | Command::Metering(vsi, _) => Self::Vsi(vsi),
            Command::Member(member, _) | Command::Flush(member) | Command::Forget(_, member, _) => {
                Self::Member(member)
            }
            Command::Stream(vsi, stream, _) => Self::Stream(vsi, stream),
            Command::Circuit(key, _) => Self::Ingress(Ingress::Circuit(key)),
            Command::Label(label, _) => Self::Ingress(Ingress::Label(label)),
            Command::ContextLabel(label, _)
            | Command::SignalledContextLabel(label, _)
            | Command::ContextStitch(label, _) => Self::Ingress(Ingress::Context(label)),
        }
    }

    pub fn removal(self) -> Command {
        match self {
            Self::Port(port) => Command::Port(port, None),
            Self::Border(port) => Command::Border(port, false),
            Self::Grant(port, label) => Command::Grant(port, label, false),
            Self::Vsi(vsi) => Command::Vsi(vsi, None),
            Self::Member(member) => Command::Member(member, None),
            Self::Stream(vsi, stream) => Command::Stream(vsi, stream, None),
            Self::Ingress(Ingress::Circuit(key)) => Command::Circuit(key, None),
            Self::Ingress(Ingress::Label(label)) => Command::Label(label, None),
            Self::Ingress(Ingress::Context(label)) => Command::ContextLabel(label, None),
        }
    }
}

/// The entries for one slot, out of a sorted list.
fn at(entries: &[Command], slot: Slot) -> &[Command] {
    let rest = &entries[entries.partition_point(|entry| Slot::of(entry) < slot)..];
    &rest[..rest.iter().take_while(|entry| Slot::of(entry) == slot).count()]
}

/// Who has a way in. One that is claimed twice leads nowhere, so that it cannot lead to the wrong
/// customer.
#[derive(Clone, PartialEq)]
enum Holder {
    Nobody,
    One(Box<(Unit, Command)>),
    Several,
}

#[derive(Default)]
pub(super) struct Tables {
    units: HashMap<Unit, Yield>,
    claims: BTreeMap<Ingress, Few<Unit>>,
    /// How many units want each label honoured on each border.
    grants: BTreeMap<(PortId, Label), usize>,
}

/// The changes of one commit.
#[derive(Default)]
pub(super) struct Delta {
    removed: Vec<Slot>,
    set: Vec<Command>,
    /// The ways in that were touched, as they were before.
    before: BTreeMap<Ingress, Holder>,
    /// The grants that were touched, and whether each was in force.
    grants: BTreeMap<(PortId, Label), bool>,
    pub flush: BTreeSet<MemberId>,
    notices: Vec<Notice>,
}

impl Tables {
    pub fn replace(&mut self, unit: Unit, mut new: Yield, delta: &mut Delta) {
        new.entries.sort_by_cached_key(Slot::of);
        new.entries.dedup();
        new.entries.shrink_to_fit();
        new.facts.shrink_to_fit();
        let none = Yield::default();
        let old = self.units.get(&unit).unwrap_or(&none);
        delta.notices.extend(Notice::between(&old.facts, &new.facts));
        let slots: BTreeSet<_> = old.entries.iter().chain(&new.entries).map(Slot::of).collect();
        for slot in slots {
            match (slot, at(&old.entries, slot), at(&new.entries, slot)) {
                (_, old, new) if old == new => {}
                (Slot::Ingress(ingress), _, new) => {
                    delta.before.entry(ingress).or_insert_with(|| self.holder(ingress));
                    let claims = self.claims.entry(ingress).or_default();
                    claims.retain(|claimant| *claimant != unit);
                    claims.extend(new.iter().map(|_| unit.clone()));
                    if claims.is_empty() {
                        self.claims.remove(&ingress);
                    }
                }
                (Slot::Grant(port, label), old, new) => {
                    let count = self.grants.remove(&(port, label)).unwrap_or(0);
                    delta.grants.entry((port, label)).or_insert(count > 0);
                    let count = Some(count + new.len() - old.len()).filter(|count| *count > 0);
                    self.grants.extend(count.map(|count| ((port, label), count)));
                }
                (_, _, []) => delta.removed.push(slot),
                (_, old, new) => {
                    if let [Command::Member(id, Some(old))] = old
                        && let [Command::Member(_, Some(new))] = new
                        && (old.mesh, old.leaves_only) != (new.mesh, new.leaves_only)
                    {
                        delta.flush.insert(*id);
                    }
                    delta.set.extend_from_slice(new);
                }
            }
        }
        if new.entries.is_empty() && new.facts.is_empty() {
            self.units.remove(&unit);
        } else {
            self.units.insert(unit, new);
        }
    }

    /// Removals come first, what refers before what it refers to. Flushes come last.
    pub fn finish(&self, delta: Delta, commit: &mut Commit) {
        let Delta { mut removed, mut set, before, grants, flush, mut notices } = delta;
        for ((port, label), was) in grants {
            match (was, self.grants.contains_key(&(port, label))) {
                (false, true) => set.push(Command::Grant(port, label, true)),
                (true, false) => removed.push(Slot::Grant(port, label)),
                _ => {}
            }
        }
        for (ingress, before) in before {
            let after = self.holder(ingress);
            match (&before, &after) {
                _ if before == after => continue,
                (Holder::One(old), Holder::One(new)) if old.0 == new.0 => {}
                // Also when it passes to another unit, so that it counts from zero.
                (Holder::One(_), _) => removed.push(Slot::Ingress(ingress)),
                _ => {}
            }
            let contested = |root, label| {
                let usable: Result<(), _> = Err(Down::Contested);
                Notice::new(Fact::state(Subject::Label(root, label), &usable))
            };
            match (after, ingress) {
                (Holder::One(holder), _) => set.push(holder.1),
                (Holder::Several, Ingress::Label(label)) => notices.push(contested(None, label)),
                (Holder::Several, Ingress::Context(ContextLabel { root, label })) => {
                    notices.push(contested(Some(root), label));
                }
                _ => {}
            }
        }
        removed.sort_unstable();
        set.sort_by_cached_key(Slot::of);
        set.splice(..0, removed.into_iter().rev().map(Slot::removal));
        set.extend(flush.into_iter().map(Command::Flush));
        (commit.commands, commit.notices) = (set, notices);
    }

    /// The labels that a border honours, in order.
    pub fn granted(&self, port: PortId) -> impl Iterator<Item = Label> {
        let all = self.grants.range((port, Label::IPV4_EXPLICIT_NULL)..=(port, Label::MAX));
        all.map(|((_, label), _)| *label)
    }

    pub fn is_contested(&self, ingress: Ingress) -> bool {
        self.holder(ingress) == Holder::Several
    }

    /// One service may have an inner label on several of a root's trees, some of them down.
    fn holder(&self, ingress: Ingress) -> Holder {
        let Some(units) = self.claims.get(&ingress) else { return Holder::Nobody };
        let owner = units[0].owner();
        let is_shared = matches!(ingress, Ingress::Context(_))
            && units.iter().all(|unit| unit.owner() == owner);
        let claim = |unit| &at(&self.units[unit].entries, Slot::Ingress(ingress))[0];
        let mut usable =
            units.iter().map(claim).filter(|it| !matches!(it, Command::ContextLabel(_, None)));
        let entry = usable.next().unwrap_or_else(|| claim(&units[0]));
        match units.len() == 1 || is_shared && usable.all(|other| other == entry) {
            true => Holder::One(Box::new((owner, entry.clone()))),
            false => Holder::Several,
        }
    }
}
