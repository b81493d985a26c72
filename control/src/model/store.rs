//! The bindings in force, whoever made them, and the ids that they hold.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use softpe_channel::{MemberId, PortId, VsiId};
use softpe_wire::Label;

use super::binding::{Binding, Name, PortKind, Pseudowire, Tree, TreeReceive, Vpls};
use super::change::Change;
use super::graph::{Graph, Unit};
use super::ids::{Full, Ids};
use super::key::{Key, MemberKey, Part};

#[derive(Clone, Copy, PartialEq)]
enum Source {
    Configuration,
    Protocol,
    /// A protocol's, for as long as no other source has one.
    Fallback,
}

pub(super) struct Store {
    /// Boxed, because the nodes of the map are half empty.
    bindings: BTreeMap<Key, (Box<Binding>, Source)>,
    pub graph: Graph,
    pub port_ids: Ids<Name, PortId>,
    pub vsi_ids: Ids<Name, VsiId>,
    pub member_ids: Ids<MemberKey, MemberId>,
}

impl Default for Store {
    fn default() -> Self {
        Self {
            bindings: BTreeMap::new(),
            graph: Graph::default(),
            port_ids: Ids::new("ports"),
            vsi_ids: Ids::new("services"),
            member_ids: Ids::new("circuits, pseudowires and trees of services"),
        }
    }
}

impl Store {
    pub fn difference(&self, bindings: &[Binding]) -> Vec<Change> {
        let new: BTreeMap<Key, &Binding> = bindings.iter().map(|new| (new.key(), new)).collect();
        let gone = self.configured().filter(|key| !new.contains_key(key)).map(|key| (key, None));
        let mut keys: Vec<_> = gone.chain(new.iter().map(|(key, new)| (key, Some(*new)))).collect();
        keys.sort_by_key(|(key, _)| *key);
        keys.into_iter().filter_map(|(key, new)| Change::between(key, self.get(key), new)).collect()
    }

    pub fn configure(&mut self, bindings: Vec<Binding>) -> Result<(), Full> {
        self.check_room(&bindings)?;
        let new: BTreeMap<Key, Binding> = bindings.into_iter().map(|b| (b.key(), b)).collect();
        let gone: Vec<_> =
            self.configured().filter(|key| !new.contains_key(key)).cloned().collect();
        for key in gone {
            self.take(&key);
        }
        for (key, binding) in new {
            self.put(key, binding, Source::Configuration);
        }
        Ok(())
    }

    pub fn insert(&mut self, binding: Binding) -> Result<bool, Full> {
        let key = binding.key();
        if self.source(&key) == Some(Source::Configuration) {
            return Ok(false);
        }
        self.check_room(std::slice::from_ref(&binding))?;
        self.put(key, binding, Source::Protocol);
        Ok(true)
    }

    pub fn remove(&mut self, key: &Key) {
        if self.source(key) == Some(Source::Protocol) {
            self.take(key);
        }
    }

    /// Sets or removes a binding that gives way to any other. It must take no id.
    pub fn set_fallback(&mut self, key: Key, binding: Option<Binding>) {
        match binding {
            _ if !self.is_open(&key) => {}
            Some(binding) => self.put(key, binding, Source::Fallback),
            None => self.take(&key),
        }
    }

    /// Whether it has no binding, or only a fallback.
    pub fn is_open(&self, key: &Key) -> bool {
        self.source(key).is_none_or(|source| source == Source::Fallback)
    }

    pub fn recycle_ids(&mut self) {
        self.port_ids.recycle();
        self.vsi_ids.recycle();
        self.member_ids.recycle();
    }

    fn check_room(&self, bindings: &[Binding]) -> Result<(), Full> {
        self.port_ids.check_room(bindings.iter().filter_map(Binding::port_key))?;
        self.vsi_ids.check_room(bindings.iter().filter_map(Binding::vsi_key))?;
        self.member_ids.check_room(bindings.iter().filter_map(Binding::member_key))
    }

    fn put(&mut self, key: Key, binding: Binding, source: Source) {
        match self.bindings.get_mut(&key) {
            Some(old) if *old.0 == binding && (old.1 == source || old.1 != Source::Fallback) => {
                return old.1 = source;
            }
            Some(_) => self.take(&key),
            None => {}
        }
        self.port_ids.hold(binding.port_key());
        self.vsi_ids.hold(binding.vsi_key());
        self.member_ids.hold(binding.member_key());
        self.graph.add(&binding);
        self.bindings.insert(key, (Box::new(binding), source));
    }

    fn take(&mut self, key: &Key) {
        let Some((binding, _)) = self.bindings.remove(key) else { return };
        self.port_ids.release(binding.port_key());
        self.vsi_ids.release(binding.vsi_key());
        self.member_ids.release(binding.member_key());
        self.graph.remove(&binding);
    }

    fn source(&self, key: &Key) -> Option<Source> {
        self.bindings.get(key).map(|(_, source)| *source)
    }

    pub fn configured(&self) -> impl Iterator<Item = &Key> {
        self.bindings.iter().filter(|(_, (_, by))| *by == Source::Configuration).map(|(key, _)| key)
    }

    pub fn get(&self, key: &Key) -> Option<&Binding> {
        self.bindings.get(key).map(|(binding, _)| &**binding)
    }

    /// In the order of their keys.
    pub fn all(&self) -> impl Iterator<Item = &Binding> {
        self.bindings.values().map(|(binding, _)| &**binding)
    }

    pub fn ports(&self) -> impl Iterator<Item = (&Name, PortKind)> {
        self.all().map_while(|binding| match binding {
            Binding::Port(port) => Some((&port.interface, port.kind)),
            _ => None,
        })
    }

    /// The bindings of a service, from `first` on.
    pub fn parts<'a>(&'a self, vpls: &'a Name, first: Part) -> impl Iterator<Item = &'a Binding> {
        self.bindings.range(Key::Service(vpls.clone(), first)..).map_while(move |(key, entry)| {
            matches!(key, Key::Service(name, _) if name == vpls).then_some(&*entry.0)
        })
    }

    pub fn port_kind(&self, interface: &Name) -> Option<PortKind> {
        let Binding::Port(port) = self.get(&Key::Port(interface.clone()))? else { return None };
        Some(port.kind)
    }

    pub fn tree(&self, name: &Name) -> Option<&Tree> {
        let Binding::Tree(tree) = self.get(&Key::Tree(name.clone()))? else { return None };
        Some(tree)
    }

    pub fn vpls(&self, name: &Name) -> Option<&Vpls> {
        let key = Key::Service(name.clone(), Part::Vpls);
        if let Binding::Vpls(vpls) = self.get(&key)? { Some(vpls) } else { None }
    }

    pub fn pseudowire(&self, vpls: &Name, peer: Ipv4Addr) -> Option<&Pseudowire> {
        let key = Key::Service(vpls.clone(), Part::Pseudowire(peer));
        if let Binding::Pseudowire(pw) = self.get(&key)? { Some(pw) } else { None }
    }

    /// What services receive from a tree, in no order.
    pub fn receives<'a>(&'a self, tree: &'a Name) -> impl Iterator<Item = &'a TreeReceive> {
        self.graph.readers(&Unit::Tree(tree.clone())).filter_map(|unit| match unit {
            Unit::Receive(key) => self.receive(key),
            _ => None,
        })
    }

    pub fn receive(&self, key: &(Name, Name, Option<Label>)) -> Option<&TreeReceive> {
        let key = Key::Service(key.0.clone(), Part::Receive(key.1.clone(), key.2));
        if let Binding::Receive(from) = self.get(&key)? { Some(from) } else { None }
    }

    /// The id of a member whose binding is in the store.
    pub fn member(&self, key: impl Into<MemberKey>) -> MemberId {
        self.member_ids.get(&key.into()).expect("a binding holds its member's id")
    }
}
