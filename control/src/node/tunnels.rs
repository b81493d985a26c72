//! Signalled P2MP tunnels, between the protocols that use them and those that build them.
//!
//! A user roots or joins a tunnel, and sends and receives on the model's tree of that name. A
//! builder keeps that tree, and says whether the leaf end is attached. Each hears of what the other
//! has done in `Speaker::handle_tunnel`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display, Formatter};
use std::mem;
use std::net::{IpAddr, Ipv4Addr};

use softpe_wire::bgp;
use softpe_wire::ldp::{Opaque, P2mpFec};

use crate::model::binding::{Name, Signal};

/// Of an mLDP tunnel. A mapping with a longer opaque value is released.
pub(crate) const MAX_OPAQUE_LEN: usize = 255;

/// What every router knows a tunnel by.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum TunnelId {
    Mldp(P2mpFec),
    RsvpTe(P2mpSession),
}

/// The SESSION of an RSVP-TE tunnel (RFC 4875 section 19.1.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct P2mpSession {
    /// The Extended Tunnel ID.
    pub root: Ipv4Addr,
    pub p2mp_id: u32,
    pub tunnel_id: u16,
}

/// A tunnel that starts here.
#[derive(Debug, Clone, PartialEq)]
pub struct Root {
    pub id: TunnelId,
    /// In the model. No other tree may have it.
    pub name: Name,
    /// The `[[tree]]` that it is made from, whose routes and bandwidth it has.
    pub tree: Name,
    pub control_word: bool,
}

#[derive(Default)]
pub struct Tunnels {
    tunnels: BTreeMap<TunnelId, Tunnel>,
    configured: BTreeMap<Name, Root>,
    changed: BTreeSet<TunnelId>,
}

#[derive(Default)]
struct Tunnel {
    root: Option<Root>,
    roots: usize,
    joins: usize,
    leaves: BTreeMap<Ipv4Addr, usize>,
    reached: BTreeSet<Ipv4Addr>,
    is_attached: bool,
}

impl TunnelId {
    /// What the name of a tree begins with, unless its root gives it one.
    pub const PREFIXES: [&str; 2] = ["mldp:", "rsvp-te:"];

    /// A tunnel that its user numbers. It is RSVP-TE's if `signal` says so, and otherwise mLDP's
    /// with a generic LSP identifier (RFC 6388 section 2.3.1).
    pub fn new(signal: Signal, root: Ipv4Addr, number: u32) -> Self {
        match signal {
            Signal::RsvpTe => Self::RsvpTe(P2mpSession { root, p2mp_id: number, tunnel_id: 1 }),
            _ => Self::Mldp(P2mpFec { root: root.into(), opaque: Opaque::GenericLspId(number) }),
        }
    }

    /// A `[[tree]]`'s own, which is none that [`TunnelId::new`] gives.
    pub(crate) fn configured(signal: Signal, root: Ipv4Addr, number: u32) -> Option<Self> {
        Some(match signal {
            // P2MP pseudowires must have this type (RFC 8338 section 3.2.1).
            Signal::Mldp => {
                Self::Mldp(P2mpFec { root: root.into(), opaque: Opaque::L2vpnMcast(number) })
            }
            Signal::RsvpTe => Self::RsvpTe(P2mpSession { root, p2mp_id: number, tunnel_id: 2 }),
            Signal::IngressReplication => return None,
        })
    }

    /// `None` if no builder here makes such a tunnel.
    pub fn from_pmsi(tunnel: &bgp::Tunnel) -> Option<Self> {
        match *tunnel {
            bgp::Tunnel::Mldp(ref fec) => Some(Self::Mldp(fec.clone())),
            bgp::Tunnel::RsvpTe { p2mp_id, tunnel_id, extended_tunnel_id: IpAddr::V4(root) } => {
                Some(Self::RsvpTe(P2mpSession { root, p2mp_id, tunnel_id }))
            }
            _ => None,
        }
    }

    pub fn pmsi(&self) -> bgp::Tunnel {
        match *self {
            Self::Mldp(ref fec) => bgp::Tunnel::Mldp(fec.clone()),
            Self::RsvpTe(P2mpSession { root, p2mp_id, tunnel_id }) => {
                bgp::Tunnel::RsvpTe { p2mp_id, tunnel_id, extended_tunnel_id: root.into() }
            }
        }
    }

    pub fn signal(&self) -> Signal {
        match self {
            Self::Mldp(_) => Signal::Mldp,
            Self::RsvpTe(_) => Signal::RsvpTe,
        }
    }

    /// Whether its identifier is short enough to be signalled.
    pub fn is_joinable(&self) -> bool {
        match self {
            Self::Mldp(fec) => fec.opaque.to_bytes().len() <= MAX_OPAQUE_LEN,
            Self::RsvpTe(_) => true,
        }
    }

    /// Whose label space its inner labels are in. `None` if that is no IPv4 address.
    pub fn root(&self) -> Option<Ipv4Addr> {
        match self {
            Self::Mldp(P2mpFec { root: IpAddr::V4(root), .. })
            | Self::RsvpTe(P2mpSession { root, .. }) => Some(*root),
            Self::Mldp(_) => None,
        }
    }
}

impl Display for TunnelId {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let [mldp, rsvp_te] = Self::PREFIXES;
        match self {
            Self::Mldp(P2mpFec { root, opaque }) => {
                write!(f, "{mldp}{root}:")?;
                match opaque {
                    Opaque::GenericLspId(id) => write!(f, "1:{id}"),
                    Opaque::L2vpnMcast(id) => write!(f, "13:{id}"),
                    Opaque::Recursive(fec) => write!(f, "7:{}", Self::Mldp(P2mpFec::clone(fec))),
                    Opaque::Other(elements) => f.write_str(&hex::encode(elements)),
                }
            }
            Self::RsvpTe(P2mpSession { root, p2mp_id, tunnel_id }) => {
                write!(f, "{rsvp_te}{root}:{tunnel_id}:{p2mp_id}")
            }
        }
    }
}

/// For users. Each call that takes something lasts until its opposite has been called as often.
impl Tunnels {
    /// The `[[tree]]` of this name, which the configuration keeps rooted.
    pub fn configured(&self, name: &str) -> Option<&Root> {
        self.configured.get(name)
    }

    /// The last caller's name and control word hold.
    pub fn root(&mut self, root: Root) {
        self.change(&root.id.clone(), |tunnel| {
            tunnel.roots += 1;
            tunnel.root.replace(root.clone()) != Some(root)
        });
    }

    pub fn unroot(&mut self, id: &TunnelId) {
        self.change(id, |tunnel| {
            tunnel.roots = tunnel.roots.saturating_sub(1);
            tunnel.roots == 0 && tunnel.root.take().is_some()
        });
    }

    /// Names a PE that a tunnel from here is to reach, for builders that signal from the root.
    pub fn add_leaf(&mut self, id: &TunnelId, leaf: Ipv4Addr) {
        self.change(id, |tunnel| {
            *tunnel.leaves.entry(leaf).and_modify(|n| *n += 1).or_insert(1) == 1
        });
    }

    pub fn remove_leaf(&mut self, id: &TunnelId, leaf: Ipv4Addr) {
        self.change(id, |tunnel| match tunnel.leaves.get_mut(&leaf) {
            Some(count @ 2..) => {
                *count -= 1;
                false
            }
            _ => tunnel.leaves.remove(&leaf).is_some(),
        });
    }

    /// Whether a leaf may deliver what is sent on a tunnel from here. mLDP cannot tell, and says yes.
    ///
    /// Give the leaf a pseudowire's copy only while this is false, and follow a change in the
    /// `advance` after `handle_tunnel`. RSVP-TE then sees to it that no frame comes both ways: the
    /// leaf delivers only once the dataplane has that change, and stops before this turns false,
    /// which after `remove_leaf` takes a moment.
    pub fn reaches(&self, id: &TunnelId, leaf: Ipv4Addr) -> bool {
        id.signal() == Signal::Mldp
            || self.tunnels.get(id).is_some_and(|tunnel| tunnel.reached.contains(&leaf))
    }

    /// Whether a leaf that nobody names any more has yet to stop delivering.
    pub fn is_pruning(&self, id: &TunnelId, leaf: Ipv4Addr) -> bool {
        let tunnel = self.tunnels.get(id);
        tunnel.is_some_and(|it| it.reached.contains(&leaf) && !it.leaves.contains_key(&leaf))
    }

    /// Makes this router a leaf of another's tunnel.
    pub fn join(&mut self, id: &TunnelId) {
        self.change(id, |tunnel| {
            tunnel.joins += 1;
            tunnel.joins == 1
        });
    }

    pub fn leave(&mut self, id: &TunnelId) {
        self.change(id, |tunnel| {
            tunnel.joins = tunnel.joins.saturating_sub(1);
            tunnel.is_attached &= tunnel.joins > 0;
            tunnel.joins == 0
        });
    }

    /// The name of its tree in the model.
    pub fn name(&self, id: &TunnelId) -> Name {
        self.rooted(id).map_or_else(|| id.to_string().into(), |root| root.name.clone())
    }

    /// Whether it is joined and, as far as its builder can tell, brings the root's frames.
    pub fn is_attached(&self, id: &TunnelId) -> bool {
        self.tunnels.get(id).is_some_and(|tunnel| tunnel.is_attached)
    }
}

/// For builders.
impl Tunnels {
    pub fn rooted(&self, id: &TunnelId) -> Option<&Root> {
        self.tunnels.get(id)?.root.as_ref()
    }

    pub fn leaves(&self, id: &TunnelId) -> impl Iterator<Item = Ipv4Addr> {
        self.tunnels.get(id).into_iter().flat_map(|tunnel| tunnel.leaves.keys().copied())
    }

    pub fn is_joined(&self, id: &TunnelId) -> bool {
        self.tunnels.get(id).is_some_and(|tunnel| tunnel.joins > 0)
    }

    pub fn set_reached(&mut self, id: &TunnelId, leaves: BTreeSet<Ipv4Addr>) {
        self.change(id, |tunnel| mem::replace(&mut tunnel.reached, leaves) != tunnel.reached);
    }

    pub fn set_attached(&mut self, id: &TunnelId, is_attached: bool) {
        if self.is_joined(id) {
            self.change(id, |it| mem::replace(&mut it.is_attached, is_attached) != is_attached);
        }
    }
}

/// For the node.
impl Tunnels {
    pub(super) fn configure(&mut self, roots: impl Iterator<Item = Root>) {
        let new: BTreeMap<_, _> = roots.map(|root| (root.name.clone(), root)).collect();
        new.values().for_each(|root| self.root(root.clone()));
        mem::replace(&mut self.configured, new).values().for_each(|old| self.unroot(&old.id));
    }

    pub(super) fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    pub(super) fn take_changes(&mut self) -> BTreeSet<TunnelId> {
        mem::take(&mut self.changed)
    }

    /// `change` says whether anyone need hear of it.
    fn change(&mut self, id: &TunnelId, change: impl FnOnce(&mut Tunnel) -> bool) {
        let tunnel = self.tunnels.entry(id.clone()).or_default();
        if change(tunnel) {
            self.changed.insert(id.clone());
        }
        let has_leaves = !tunnel.leaves.is_empty() || !tunnel.reached.is_empty();
        if tunnel.roots == 0 && tunnel.joins == 0 && !has_leaves {
            self.tunnels.remove(id);
        }
    }
}
