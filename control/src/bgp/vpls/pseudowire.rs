//! What two PEs' routes come to (RFC 4761 sections 3.2.3 and 3.2.4).

use std::net::Ipv4Addr;
use std::sync::Arc;

use softpe_wire::Label;
use softpe_wire::bgp::{FlowLabel, Layer2Info, Nlri, VeId};

use crate::bgp::path::{self, Path};
use crate::config::BgpVpls;
use crate::model::binding::{FlowLabels, Hold, Name, Pseudowire, PwMode, PwSignal, Signaller};

/// What our routes say.
pub(super) fn offer(config: &BgpVpls) -> Layer2Info {
    let flow_label = FlowLabel { transmit: config.flow_label, receive: config.flow_label };
    Layer2Info { control_word: config.control_word, flow_label, ..Layer2Info::vpls(config.mtu) }
}

/// One without labels.
pub(super) fn blank(vpls: &Name, peer: Ipv4Addr, ve_id: VeId) -> Pseudowire {
    let id = format!("ve-id {ve_id}").into();
    Pseudowire {
        vpls: vpls.clone(),
        peer,
        in_label: None,
        out_label: None,
        control_word: false,
        flow_label: FlowLabels::default(),
        spoke: false,
        mode: PwMode::Raw,
        peer_leaf_only: false,
        signal: Some(PwSignal { by: Signaller::Bgp, id, peer_vlans: None, hold: None }),
    }
}

pub(super) fn held(mut pseudowire: Pseudowire, why: String, is_routine: bool) -> Pseudowire {
    if let Some(signal) = &mut pseudowire.signal {
        signal.hold = Some(Hold { reason: why.into(), receives: false, is_routine });
    }
    pseudowire
}

/// `routes` are the peer's for one of its sites.
pub(super) fn agree<'a>(
    blank: Pseudowire,
    config: &BgpVpls,
    in_label: Label,
    routes: impl Iterator<Item = &'a Arc<Path>> + Clone,
) -> Pseudowire {
    let label_in = |path: &Path| match &path.nlri {
        Nlri::LabelBlock(block) => block.label_for(config.ve_id),
        _ => None,
    };
    let pseudowire = Pseudowire { in_label: Some(in_label), ..blank };
    let Some(route) = path::best(routes.filter(|path| label_in(path).is_some())) else {
        let why = format!("the peer has announced no label for VE ID {}", config.ve_id);
        return held(pseudowire, why, true);
    };
    let ours = offer(config);
    let theirs = route.attributes.layer2_info().unwrap_or(Layer2Info::vpls(0));
    let pseudowire = Pseudowire {
        out_label: label_in(route),
        // RFC 8614 section 3.1.
        control_word: ours.control_word && theirs.control_word,
        // RFC 8395 section 3.
        flow_label: FlowLabels {
            send: ours.flow_label.transmit && theirs.flow_label.receive,
            receive: ours.flow_label.receive && theirs.flow_label.transmit,
        },
        ..pseudowire
    };
    match mismatch(ours, theirs) {
        Some(why) => held(pseudowire, why, false),
        None => pseudowire,
    }
}

fn mismatch(ours: Layer2Info, theirs: Layer2Info) -> Option<String> {
    if theirs.encapsulation != ours.encapsulation {
        Some(format!("the peer's encapsulation is {}, which is not VPLS", theirs.encapsulation))
    } else if ![0, ours.mtu].contains(&theirs.mtu) {
        Some(format!("the peer's MTU is {}, and ours is {}", theirs.mtu, ours.mtu))
    } else {
        // RFC 8614 section 3.2.
        theirs.sequenced.then(|| "the peer asks for sequence numbers, which are not sent".into())
    }
}
