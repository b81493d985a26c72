//! What the model and `show ldp` are told of a pseudowire.

use softpe_wire::Label;
use softpe_wire::ldp::{PwStatus, StatusCode};

use super::offer::{Encapsulation, Mismatch};
use super::{Pseudowire, Pseudowires, Remote, Standing};
use crate::config::LdpPseudowire;
use crate::e_tree::{self, Conflict};
use crate::ldp::view;
use crate::model::Full;
use crate::model::binding::{self, Binding, Hold, PwSignal, Signaller};
use crate::model::view::State;
use crate::node::Exhausted;

/// Why a pseudowire is down.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(super) enum Why {
    #[error("there is no LDP session with the peer")]
    NoSession,
    #[error("the peer has given no label")]
    Unmapped,
    #[error("the peer has yet to release the label from before a change")]
    Unreleased,
    #[error("the peer has released our label{}", .0.map(|it| format!(": {it}")).unwrap_or_default())]
    Declined(Option<StatusCode>),
    #[error("the peer has given label {0}, which is reserved")]
    Reserved(Label),
    #[error(transparent)]
    Mismatch(Mismatch),
    #[error("our label is withdrawn, as the peer has no PW status by which to hear of: {0}")]
    Withheld(PwStatus),
    #[error("it has been negotiated too often, and waits a moment")]
    Damped,
    #[error(transparent)]
    Starved(Exhausted),
    #[error(transparent)]
    Full(Full),
    #[error("it stands by while another pseudowire is up")]
    Standby,
    #[error("the peer's status is: {0}")]
    Reported(PwStatus),
    #[error("the dataplane does not have it yet")]
    Installing,
    #[error("the dataplane does not have the service's E-Tree VLANs yet")]
    Retagging,
}

impl Why {
    /// Whether the peer's frames are taken all the same.
    pub fn receives(self) -> bool {
        matches!(self, Self::Reported(_) | Self::Installing)
    }
}

impl From<Why> for Hold {
    fn from(why: Why) -> Self {
        let receives = why.receives();
        let is_routine = receives
            || matches!(why, Why::NoSession | Why::Unmapped | Why::Unreleased | Why::Standby)
            || why == Why::Retagging
            || matches!(
                why,
                Why::Mismatch(Mismatch::ControlWord | Mismatch::ETree(Conflict::LeafToLeaf))
            );
        Self { reason: why.to_string().into(), receives, is_routine }
    }
}

impl Pseudowire {
    /// Whether the two ends agree on how to read the peer's frames.
    pub fn receives(&self) -> bool {
        self.why.is_none_or(Why::receives)
    }

    /// Until the two ends agree, it shows what is wanted.
    pub fn binding(
        &self,
        remote: Option<Remote>,
        agreed: Option<Encapsulation>,
        is_stood_in_for: bool,
    ) -> Binding {
        // Until the commit in which the standby gives way, a frame would come by both.
        let hold = self.why.map(Hold::from);
        let hold = hold.map(|hold| Hold { receives: hold.receives && !is_stood_in_for, ..hold });
        let LdpPseudowire { peer, control_word, flow_label, spoke, mode, .. } = self.wanted;
        let Encapsulation { control_word, flow_label, mode } =
            agreed.unwrap_or(Encapsulation { control_word, flow_label, mode });
        let theirs = remote.map(|remote| remote.offer).filter(|_| self.wanted.e_tree.is_some());
        Binding::Pseudowire(binding::Pseudowire {
            vpls: self.wanted.vpls.clone(),
            peer,
            in_label: self.progress.local.as_ref().map(|local| local.label),
            out_label: remote
                .filter(|remote| remote.standing == Standing::Held)
                .map(|remote| remote.label),
            control_word,
            flow_label,
            spoke,
            mode,
            peer_leaf_only: theirs.is_some_and(|theirs| theirs.is_leaf_only()),
            signal: Some(PwSignal {
                by: Signaller::Ldp,
                id: self.wanted.id.to_string().into(),
                former_label: None,
                via: None,
                peer_vlans: theirs.and_then(|theirs| theirs.e_tree).map(e_tree::vlans),
                hold,
            }),
        })
    }
}

impl Pseudowires {
    /// Those that are wanted, and then the mappings that are only retained.
    pub fn view(&self) -> impl Iterator<Item = view::Binding> {
        let mapped = self.mappings.iter().flat_map(|(peer, all)| {
            all.iter().filter(|(_, it)| it.standing == Standing::Held).map(|(id, _)| (*peer, *id))
        });
        let retained = mapped.filter(|key| !self.all.contains_key(key));
        self.all.keys().copied().chain(retained).map(|key @ (peer, id)| {
            let pw = self.all.get(&key);
            let reason = match pw {
                Some(pw) => pw.why.map(|why| why.to_string()),
                None => Some("no service here has this pseudowire".into()),
            };
            let in_use = reason.is_none();
            let remote = self.mappings.get(&peer).and_then(|all| all.get(&id));
            let remote = remote.filter(|remote| remote.standing == Standing::Held);
            view::Binding {
                fec: format!("{id} with {peer}"),
                kind: view::FecKind::Pseudowire,
                state: if in_use { State::Up } else { State::Down },
                reason,
                local_label: pw.and_then(|pw| pw.progress.local.as_ref()).map(|local| local.label),
                remote: Vec::from_iter(remote.map(|it| view::Remote {
                    peer,
                    label: it.label,
                    in_use,
                })),
            }
        })
    }
}
