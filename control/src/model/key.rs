//! What tells one binding, or one member, from another.

use std::fmt::{self, Display, Formatter};
use std::net::Ipv4Addr;

use softpe_channel::Stream;
use softpe_wire::{Label, VlanId};

use super::binding::{Binding, Circuit, Feed, Name, Pseudowire, Scope, TreeSend};
use super::selection::Carrier;

/// A binding replaces the one that has the same key.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Port(Name),
    Lsp(Ipv4Addr),
    Transit(Label),
    Labelled(Ipv4Addr),
    Grant(Label),
    Stitch(Label),
    Tree(Name),
    Service(Name, Part),
}

/// One of a service's bindings. [`Part::Vpls`] sorts first.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Vpls,
    Circuit(Name, Option<VlanId>),
    Pseudowire(Ipv4Addr),
    /// The stream is boxed because it would double the size of every key.
    Send(Name, Option<Label>, Option<Box<Stream>>),
    Feed(Ipv4Addr),
    Receive(Name, Option<Label>),
}

impl Binding {
    pub fn key(&self) -> Key {
        let (vpls, part) = match self {
            Self::Port(port) => return Key::Port(port.interface.clone()),
            Self::Lsp(lsp) => return Key::Lsp(lsp.to),
            Self::Transit(transit) => return Key::Transit(transit.in_label),
            Self::Relay(relay) => return Key::Transit(relay.in_label),
            Self::Labelled(route) => return Key::Labelled(route.to),
            Self::Grant(grant) => return Key::Grant(grant.label),
            Self::Stitch(stitch) => return Key::Stitch(stitch.label),
            Self::Tree(tree) => return Key::Tree(tree.name.clone()),
            Self::Vpls(vpls) => (&vpls.name, Part::Vpls),
            Self::Circuit(ac) => (&ac.vpls, Part::Circuit(ac.interface.clone(), ac.vlan)),
            Self::Pseudowire(pw) => (&pw.vpls, Part::Pseudowire(pw.peer)),
            Self::Send(send) => {
                (&send.vpls, Part::Send(send.tree.clone(), send.label, send.stream().map(Box::new)))
            }
            Self::Feed(feed) => (&feed.vpls, Part::Feed(feed.asbr)),
            Self::Receive(from) => (&from.vpls, Part::Receive(from.tree.clone(), from.label)),
        };
        Key::Service(vpls.clone(), part)
    }

    /// The label that it takes in the platform's label space.
    pub fn in_label(&self) -> Option<Label> {
        match self {
            Self::Transit(transit) => Some(transit.in_label),
            Self::Relay(relay) => Some(relay.in_label),
            Self::Tree(tree) => tree.in_label,
            Self::Pseudowire(pw) => pw.in_label,
            _ => None,
        }
    }

    /// The label that it takes of those that this router assigns, downstream or upstream.
    pub fn own_label(&self) -> Option<Label> {
        if let Self::Send(send) = self { send.label } else { self.in_label() }
    }

    pub(super) fn port_key(&self) -> Option<Name> {
        if let Self::Port(port) = self { Some(port.interface.clone()) } else { None }
    }

    pub(super) fn vsi_key(&self) -> Option<Name> {
        if let Self::Vpls(vpls) = self { Some(vpls.name.clone()) } else { None }
    }

    pub(super) fn member_key(&self) -> Option<MemberKey> {
        match self {
            Self::Circuit(ac) => Some(ac.into()),
            Self::Pseudowire(pw) => Some(pw.into()),
            Self::Send(send) => Some(send.into()),
            Self::Feed(feed) => Some(feed.into()),
            _ => None,
        }
    }
}

impl TreeSend {
    pub(super) fn stream(&self) -> Option<Stream> {
        if let Scope::Selective(stream) = self.scope { Some(stream) } else { None }
    }
}

/// A member of a service. It displays without the service's name.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct MemberKey(Name, MemberKind);

#[derive(Clone, PartialEq, Eq, Hash)]
enum MemberKind {
    Circuit(Name, Option<VlanId>),
    Pseudowire(Ipv4Addr),
    /// All that a service sends on a tree under one label.
    Tree(Name, Option<Label>),
    Replica(Ipv4Addr, Label),
    Feed(Ipv4Addr, Label),
    /// The same for streams.
    StreamFeed(Ipv4Addr, Label),
}

impl MemberKey {
    pub fn carrier(vpls: &Name, carrier: &Carrier) -> Self {
        let kind = match *carrier {
            Carrier::Tree(ref tree, label) => MemberKind::Tree(tree.clone(), label),
            Carrier::Replica(peer, label) => MemberKind::Replica(peer, label),
            Carrier::Feed(asbr, label) => MemberKind::StreamFeed(asbr, label),
        };
        Self(vpls.clone(), kind)
    }
}

impl From<&Circuit> for MemberKey {
    fn from(ac: &Circuit) -> Self {
        Self(ac.vpls.clone(), MemberKind::Circuit(ac.interface.clone(), ac.vlan))
    }
}

impl From<&Pseudowire> for MemberKey {
    fn from(pw: &Pseudowire) -> Self {
        Self(pw.vpls.clone(), MemberKind::Pseudowire(pw.peer))
    }
}

impl From<&TreeSend> for MemberKey {
    fn from(send: &TreeSend) -> Self {
        Self(send.vpls.clone(), MemberKind::Tree(send.tree.clone(), send.label))
    }
}

impl From<&Feed> for MemberKey {
    fn from(feed: &Feed) -> Self {
        Self(feed.vpls.clone(), MemberKind::Feed(feed.asbr, feed.label))
    }
}

impl Display for MemberKey {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.1 {
            MemberKind::Circuit(interface, vlan) => write!(f, "ac {interface}{}", after(".", vlan)),
            MemberKind::Pseudowire(peer) | MemberKind::Replica(peer, _) => write!(f, "pw {peer}"),
            MemberKind::Tree(tree, _) => write!(f, "tree {tree}"),
            MemberKind::Feed(asbr, _) | MemberKind::StreamFeed(asbr, _) => write!(f, "asbr {asbr}"),
        }
    }
}

impl Display for Key {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Port(interface) => write!(f, "port {interface}"),
            Self::Lsp(to) => write!(f, "lsp to {to}"),
            Self::Transit(label) => write!(f, "transit {label}"),
            Self::Labelled(to) => write!(f, "labeled route to {to}"),
            Self::Grant(label) => write!(f, "border label {label}"),
            Self::Stitch(label) => write!(f, "segment {label}"),
            Self::Service(vpls, Part::Feed(asbr)) => write!(f, "asbr {asbr} in {vpls}"),
            Self::Tree(name) => write!(f, "tree {name}"),
            Self::Service(vpls, Part::Vpls) => write!(f, "vpls {vpls}"),
            Self::Service(vpls, Part::Circuit(interface, vlan)) => {
                write!(f, "ac {interface}{} in {vpls}", after(".", vlan))
            }
            Self::Service(vpls, Part::Pseudowire(peer)) => write!(f, "pw {peer} in {vpls}"),
            Self::Service(vpls, Part::Send(tree, label, stream)) => {
                let (stream, label) = (after(" ", stream), after(" label ", label));
                write!(f, "send{stream} on tree {tree}{label} in {vpls}")
            }
            Self::Service(vpls, Part::Receive(tree, label)) => {
                write!(f, "receive on tree {tree}{} in {vpls}", after(" label ", label))
            }
        }
    }
}

fn after(prefix: &str, value: &Option<impl Display>) -> String {
    value.as_ref().map(|value| format!("{prefix}{value}")).unwrap_or_default()
}
