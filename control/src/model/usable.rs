//! Whether a port, hop, pseudowire or tree can be used, and if not, why.

use std::net::{IpAddr, Ipv4Addr};

use softpe_channel::{Entry, NextHop, PortId, PortRole, PortState, Untag};
use softpe_wire::Label;

use super::Model;
use super::binding::{
    Binding, Circuit, Hold, Hop, Name, Pseudowire, PwMode, Tree, TreeReceive, TreeSend, Vpls,
};
use super::key::Key;
use super::port::Driven;

/// Why something is down.
#[derive(Debug, Clone, PartialEq, Eq, Hash, thiserror::Error)]
pub(super) enum Down {
    #[error("interface {0} does not exist")]
    NoInterface(Name),
    #[error("interface {0} is down or has no carrier")]
    NoCarrier(Name),
    #[error("port {0} is being opened")]
    Opening(Name),
    #[error("port {0} cannot be opened: {1}")]
    PortFailed(Name, Name),
    #[error("interface {0} is not {1} port")]
    WrongPort(Name, &'static str),
    #[error("it is blocked: {0}")]
    Blocked(Name),
    #[error("next hop {1} on {0} is not resolved to a MAC address")]
    Unresolved(Name, IpAddr),
    #[error("there is no LSP to {0}")]
    NoLsp(Ipv4Addr),
    #[error("the LSP to {0} by {1} is down: {2}")]
    Lsp(Ipv4Addr, IpAddr, Box<Down>),
    #[error("there is no VPLS {0}")]
    NoVpls(Name),
    #[error("the pseudowire is in E-Tree mode, and VPLS {0} is no E-Tree")]
    NotETree(Name),
    #[error("{}", .0.reason)]
    Held(Hold),
    #[error("the peer has given no label")]
    NoOutLabel,
    #[error("the pseudowire to the sender, {0}, is down: {1}")]
    Sender(Ipv4Addr, Box<Down>),
    #[error("there is no tree {0}")]
    NoTree(Name),
    #[error("tree {0} does not start here")]
    NotRoot(Name),
    #[error("tree {0} starts here")]
    Root(Name),
    #[error("tree {0} has no branches")]
    NoBranches(Name),
    #[error("{0}")]
    Unbuilt(Name),
    #[error("the branch to {0} is down: {1}")]
    Branch(IpAddr, Box<Down>),
    #[error("its label is {0}, and only an unreserved label can name a tree")]
    NullBranch(Label),
    #[error("no peer would get a frame from tree {0}")]
    ServesNobody(Name),
    #[error("{0} would get two copies: it is a spoke, or on another tree")]
    CoveredTwice(Ipv4Addr),
    #[error("{0} has yet to confirm the service's E-Tree VLANs")]
    Unconfirmed(Ipv4Addr),
    #[error("the stream is sent on tree {0} already")]
    StreamTaken(Name),
    #[error("the root of tree {0} is not known, and inner labels are the root's")]
    NoRoot(Name),
    #[error("tree {0} carries more than one service, so each needs an inner label")]
    Shared(Name),
    #[error("there is no pseudowire to the sender, {0}, to learn addresses against")]
    NoPseudowire(Ipv4Addr),
    #[error("it is bound more than once, so its frames are dropped")]
    Contested,
    #[error("none of its circuits and pseudowires is up")]
    NoMemberUp,
}

impl From<&Hold> for Down {
    fn from(hold: &Hold) -> Self {
        Self::Held(hold.clone())
    }
}

impl Down {
    /// The reason at the bottom of this one.
    pub fn cause(&self) -> &Self {
        match self {
            Self::Lsp(.., cause) | Self::Branch(_, cause) => cause.cause(),
            _ => self,
        }
    }
}

impl Tree {
    fn built(&self) -> Result<(), Down> {
        let fault = self.signalled.as_ref().and_then(|it| it.fault.clone());
        fault.map_or(Ok(()), |fault| Err(Down::Unbuilt(fault)))
    }
}

impl Model {
    pub(super) fn usable_port(&self, interface: &Name) -> Result<&Driven, Down> {
        let name = || interface.clone();
        let link = self.links.get(interface).ok_or_else(|| Down::NoInterface(name()))?;
        match self.driven.get(interface).map(|port| (port, &port.state)) {
            _ if !link.up => Err(Down::NoCarrier(name())),
            Some((port, Some(PortState::Open(_)))) => Ok(port),
            Some((_, Some(PortState::Failed(obstacle)))) => {
                Err(Down::PortFailed(name(), obstacle.to_string().into()))
            }
            _ => Err(Down::Opening(name())),
        }
    }

    /// The circuit's port and its MTU.
    pub(super) fn usable_circuit(&self, ac: &Circuit) -> Result<(PortId, u16), Down> {
        if !self.is_access(&ac.interface) {
            return Err(Down::WrongPort(ac.interface.clone(), "an access"));
        }
        let port = self.usable_port(&ac.interface)?;
        match self.blocked.get(&ac.vpls) {
            Some(why) => Err(Down::Blocked(why.clone())),
            None => Ok((port.id, port.mtu())),
        }
    }

    pub(super) fn usable_hop(&self, hop: &Hop) -> Result<NextHop, Down> {
        let name = || hop.interface.clone();
        let not_core = || Down::WrongPort(name(), "a core");
        self.port_id(&hop.interface).ok_or_else(not_core)?;
        let port = self.usable_port(&hop.interface)?;
        let PortRole::Core { mac: source, vlan } = port.spec.role else { return Err(not_core()) };
        let destination = self.neighbours.get(&(name(), hop.next_hop));
        let destination = *destination.ok_or_else(|| Down::Unresolved(name(), hop.next_hop))?;
        Ok(NextHop { port: port.id, mtu: port.mtu(), vlan, source, destination })
    }

    /// Those of some paths that can be used, or else the first one and its fault.
    pub(super) fn usable_paths<'a>(
        &self,
        hops: &'a [Hop],
    ) -> Result<Vec<(NextHop, &'a Hop)>, (&'a Hop, Down)> {
        let (mut usable, mut first_down) = (Vec::new(), None);
        for hop in hops {
            match self.usable_hop(hop) {
                Ok(next) => usable.push((next, hop)),
                Err(why) => _ = first_down.get_or_insert((hop, why)),
            }
        }
        first_down.filter(|_| usable.is_empty()).map_or(Ok(usable), Err)
    }

    /// The paths to another PE, or to the next hop of its labelled route.
    pub(super) fn lsp(&self, to: Ipv4Addr) -> &[Hop] {
        self.direct_lsp(self.labelled_route(to).map_or(to, |route| route.via))
    }

    /// What goes between the label of those paths and a pseudowire's.
    pub(super) fn route_label(&self, to: Ipv4Addr) -> Option<Label> {
        self.labelled_route(to).map(|route| route.label).filter(|it| *it != Label::IMPLICIT_NULL)
    }

    pub(super) fn direct_lsp(&self, to: Ipv4Addr) -> &[Hop] {
        if let Some(Binding::Lsp(lsp)) = self.store.get(&Key::Lsp(to)) { &lsp.hops } else { &[] }
    }

    /// The paths that it can take, at least one.
    pub(super) fn usable_pseudowire(
        &self,
        vpls: &Vpls,
        pw: &Pseudowire,
    ) -> Result<Vec<(NextHop, &Hop)>, Down> {
        pw.tagging(vpls)?;
        pw.receives()?;
        let paths = self.usable_lsp(pw.far_end())?;
        match pw.hold() {
            Some(hold) => Err(hold.into()),
            None => pw.out_label.map(|_| paths).ok_or(Down::NoOutLabel),
        }
    }

    pub(super) fn usable_lsp(&self, to: Ipv4Addr) -> Result<Vec<(NextHop, &Hop)>, Down> {
        self.usable_over(to, self.lsp(to))
    }

    pub(super) fn usable_over<'a>(
        &self,
        to: Ipv4Addr,
        hops: &'a [Hop],
    ) -> Result<Vec<(NextHop, &'a Hop)>, Down> {
        if hops.is_empty() {
            return Err(Down::NoLsp(to));
        }
        self.usable_paths(hops).map_err(|(hop, why)| Down::Lsp(to, hop.next_hop, why.into()))
    }

    /// A null label would have the neighbour look the inner label up in its platform's space,
    /// where it may be another customer's (RFC 5331 section 7).
    pub(super) fn usable_branch(&self, branch: &Hop) -> Result<NextHop, Down> {
        if branch.label.is_reserved() {
            return Err(Down::NullBranch(branch.label));
        }
        self.usable_hop(branch)
    }

    /// The usable branches. A root needs all, since it stands in for pseudowires. A transit needs
    /// one, and a bud or a leaf none.
    pub(super) fn usable_tree(&self, tree: &Tree) -> Result<Vec<(NextHop, Label)>, Down> {
        tree.built()?;
        let (mut usable, mut first_down) = (Vec::new(), None);
        for branch in &tree.branches {
            match self.usable_branch(branch) {
                Ok(hop) => usable.push((hop, branch.label)),
                Err(why) => _ = first_down.get_or_insert(Down::Branch(branch.next_hop, why.into())),
            }
        }
        let is_root = tree.starts_here();
        match first_down {
            None if is_root && usable.is_empty() => Err(Down::NoBranches(tree.name.clone())),
            Some(why) if is_root || (usable.is_empty() && !self.is_received(tree)) => Err(why),
            _ => Ok(usable),
        }
    }

    pub(super) fn is_received(&self, tree: &Tree) -> bool {
        let is_leaf = tree.signalled.as_ref().is_some_and(|it| it.is_leaf);
        is_leaf || self.store.receives(&tree.name).next().is_some()
    }

    /// The tree that a service is to send on, whatever its state.
    pub(super) fn rooted_tree(&self, send: &TreeSend) -> Result<&Tree, Down> {
        let tree = self.store.tree(&send.tree).ok_or_else(|| Down::NoTree(send.tree.clone()))?;
        if tree.starts_here() { Ok(tree) } else { Err(Down::NotRoot(send.tree.clone())) }
    }

    /// The receive that a tree's own label stands for (RFC 7117 section 5.1).
    pub(super) fn sole_receive<'a>(&'a self, tree: &'a Tree) -> Option<&'a TreeReceive> {
        let mut receives = self.store.receives(&tree.name);
        receives.next().filter(|first| first.label.is_none() && receives.next().is_none())
    }

    /// The tree, and how its frames enter the service.
    pub(super) fn usable_receive(&self, from: &TreeReceive) -> Result<(&Tree, Entry), Down> {
        let name = || from.tree.clone();
        let service = self.store.vpls(&from.vpls).zip(self.vsi_id(&from.vpls));
        let (vpls, vsi) = service.ok_or_else(|| Down::NoVpls(from.vpls.clone()))?;
        let tree = self.store.tree(&from.tree).ok_or_else(|| Down::NoTree(name()))?;
        match from.label {
            _ if tree.starts_here() => return Err(Down::Root(name())),
            _ if tree.in_label.is_none() => tree.built()?,
            Some(_) if tree.root.is_none() => return Err(Down::NoRoot(name())),
            None if self.sole_receive(tree).is_none() => return Err(Down::Shared(name())),
            _ => {}
        }
        let pw = self.store.pseudowire(&from.vpls, from.sender);
        let pw = pw.ok_or(Down::NoPseudowire(from.sender))?;
        pw.receives().map_err(|why| Down::Sender(from.sender, why.into()))?;
        let signalled = pw.signal.as_ref().and_then(|signal| signal.peer_vlans);
        let vlans = vpls.e_tree.and_then(|own| match pw.mode {
            // These came with the label, and the pseudowire's may be older or newer.
            PwMode::ETree { .. } if tree.signalled.is_some() && from.peer_vlans.is_some() => {
                from.peer_vlans
            }
            PwMode::ETree { peer_vlans } => {
                signalled.or(from.peer_vlans).or(peer_vlans).or(Some(own))
            }
            // A sender that knows nothing of E-Tree puts no tag on its tree either.
            PwMode::Raw | PwMode::Tagged { .. } => from.peer_vlans,
        });
        let entry = Entry {
            vsi,
            member: self.store.member(pw),
            flow_label: false,
            control_word: from.control_word || from.label.is_none() && tree.control_word,
            untag: vlans.map_or(Untag::Nothing, |vlans| Untag::ETree(vlans, vlans)),
            leaf: false,
        };
        Ok((tree, entry))
    }
}
