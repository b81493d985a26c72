//! What the model has to tell the operator.

use std::fmt::{self, Display, Formatter};
use std::net::{IpAddr, Ipv4Addr};

use softpe_wire::Label;

use super::binding::Name;
use super::usable::Down;

/// One line for the log.
#[derive(Debug, Clone, PartialEq)]
pub struct Notice {
    fact: Fact,
    was_up: bool,
}

/// Something that holds for now. It becomes a notice when it begins to.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Fact(pub Subject, pub Condition);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Subject {
    Port(Name),
    Transit(Label),
    Tree(Name),
    Branch(Name, IpAddr),
    Vpls(Name),
    Pseudowire(Name, Ipv4Addr),
    /// With the root whose space it is in, unless that is the platform's.
    Label(Option<Ipv4Addr>, Label),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Condition {
    Up,
    /// A port is up, and this says how it is driven.
    Open(Name),
    Down(Box<Down>),
    SmallMtu {
        interface: Name,
        mtu: u32,
        needed: u32,
    },
}

impl Fact {
    pub fn state<T>(subject: Subject, usable: &Result<T, Down>) -> Self {
        match usable {
            Ok(_) => Self(subject, Condition::Up),
            Err(why) => Self(subject, Condition::Down(why.clone().into())),
        }
    }
}

impl Notice {
    pub(super) fn new(fact: Fact) -> Self {
        Self { fact, was_up: false }
    }

    /// The facts that are new, but for waiting on a port that has never been open.
    pub(super) fn between(old: &[Fact], new: &[Fact]) -> Vec<Self> {
        if old == new {
            return Vec::new();
        }
        let is_up = |fact: &&Fact| matches!(fact.1, Condition::Up | Condition::Open(_));
        let up: hashbrown::HashSet<_> = old.iter().filter(is_up).map(|fact| &fact.0).collect();
        let old: hashbrown::HashSet<_> = old.iter().collect();
        new.iter()
            .filter(|fact| !old.contains(fact))
            .map(|fact| Self { fact: fact.clone(), was_up: up.contains(&fact.0) })
            .filter(|notice| notice.was_up || !matches!(notice.cause(), Some(Down::Opening(_))))
            .collect()
    }

    /// Waiting for a neighbour or for signalling is normal for something that is only coming up.
    pub fn is_warning(&self) -> bool {
        match self.fact.1 {
            Condition::Up | Condition::Open(_) => false,
            _ if self.was_up => true,
            _ => match self.cause() {
                Some(Down::Held(hold)) => !hold.is_routine,
                cause => !matches!(cause, Some(Down::Unresolved(..) | Down::Unbuilt(_))),
            },
        }
    }

    fn cause(&self) -> Option<&Down> {
        if let Condition::Down(why) = &self.fact.1 { Some(why.cause()) } else { None }
    }
}

impl Display for Notice {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.fact.0 {
            Subject::Port(interface) => write!(f, "port {interface}"),
            Subject::Transit(label) => write!(f, "transit {label}"),
            Subject::Tree(tree) => write!(f, "tree {tree}"),
            Subject::Branch(tree, to) => write!(f, "the branch of tree {tree} to {to}"),
            Subject::Vpls(vpls) => write!(f, "vpls {vpls}"),
            Subject::Pseudowire(vpls, peer) => write!(f, "pw {peer} in {vpls}"),
            Subject::Label(None, label) => write!(f, "label {label}"),
            Subject::Label(Some(root), label) => write!(f, "label {label} of root {root}"),
        }?;
        match &self.fact.1 {
            Condition::Up => write!(f, " is up"),
            Condition::Open(how) => write!(f, " is up: {how}"),
            Condition::Down(why) => write!(f, " is down: {why}"),
            Condition::SmallMtu { interface, mtu, needed } => write!(
                f,
                " needs an MTU of {needed} on {interface}, which has {mtu}: its longest frames \
                 will be dropped (add 4 more for each customer VLAN tag)"
            ),
        }
    }
}
