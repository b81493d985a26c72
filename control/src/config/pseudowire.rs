//! A service's `pw` entries: static, or for LDP to signal.

use std::fmt::{self, Display, Formatter};
use std::net::Ipv4Addr;

use serde::{Serialize, Serializer};
use softpe_channel::ETreeVlans;
use softpe_wire::Label;

use super::diagnostics::Span;
use super::reader::Reader;
use super::report::{At, Claims};
use super::service::{Peer, Service};
use super::table::Table;
use super::value;
use crate::model::binding::{Binding, FlowLabels, Name, Pseudowire, PwMode};

/// What signalling finds out for itself.
const STATIC_KEYS: [&str; 5] =
    ["in-label", "out-label", "peer-vlans", "peer-plain", "peer-leaf-only"];
const SIGNALLED_KEYS: [&str; 2] = ["standby", "mac-withdraw"];

/// A pseudowire for LDP to signal.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct LdpPseudowire {
    pub vpls: Name,
    pub peer: Ipv4Addr,
    #[serde(flatten)]
    pub id: PwId,
    pub mtu: u16,
    /// Whether it is preferred.
    pub control_word: bool,
    pub flow_label: FlowLabels,
    pub spoke: bool,
    /// It is used only while no other pseudowire of the service is up (RFC 4762 section 10.2.1).
    pub standby: bool,
    /// Whether to send them. They are always obeyed.
    pub mac_withdraw: bool,
    pub mode: PwMode,
    pub e_tree: Option<ETreeTerms>,
}

/// What a PE tells its peers of its E-Tree (RFC 7796 section 6).
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct ETreeTerms {
    #[serde(flatten)]
    pub vlans: ETreeVlans,
    pub vlan_mapping: bool,
    pub leaf_only: bool,
}

/// What tells a pseudowire from the others to the same peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(untagged, rename_all_fields = "kebab-case")]
pub enum PwId {
    /// FEC 128.
    Number { pw_id: u32 },
    /// FEC 129. Its AIIs are the PEs' addresses (RFC 6074), or null (RFC 4762 section 6.1.1).
    Generalized { vpls_id: VplsId, null_aii: bool },
}

/// In the form of its extended community (RFC 6074 section 6).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VplsId(pub [u8; 8]);

impl VplsId {
    const SUBTYPE: u8 = 0x0a;

    pub(super) fn parse(text: &str) -> Option<Self> {
        let (global, local) = text.split_once(':')?;
        let value = match global.parse::<Ipv4Addr>() {
            Ok(ip) => {
                1 << 56 | u64::from(ip.to_bits()) << 16 | u64::from(local.parse::<u16>().ok()?)
            }
            Err(_) => {
                u64::from(global.parse::<u16>().ok()?) << 32 | u64::from(local.parse::<u32>().ok()?)
            }
        };
        Some(Self((value | u64::from(Self::SUBTYPE) << 48).to_be_bytes()))
    }
}

impl Display for VplsId {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0 {
            [0, Self::SUBTYPE, a, b, local @ ..] => {
                write!(f, "{}:{}", u16::from_be_bytes([a, b]), u32::from_be_bytes(local))
            }
            [1, Self::SUBTYPE, address @ .., a, b] => {
                write!(f, "{}:{}", Ipv4Addr::from(address), u16::from_be_bytes([a, b]))
            }
            other => write!(f, "0x{}", hex::encode(other)),
        }
    }
}

impl Serialize for VplsId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Display for PwId {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number { pw_id } => write!(f, "pw-id {pw_id}"),
            Self::Generalized { vpls_id, null_aii: false } => write!(f, "vpls-id {vpls_id}"),
            Self::Generalized { vpls_id, .. } => write!(f, "vpls-id {vpls_id} null-aii"),
        }
    }
}

/// Across services.
#[derive(Default)]
pub struct Pseudowires {
    out_labels: Claims<(Ipv4Addr, Label)>,
    ids: Claims<(Ipv4Addr, PwId)>,
    /// By [`Service::index`].
    standbys: Claims<usize>,
}

impl Reader<'_> {
    /// `only_leaves` is whether the service has circuits, and all are leaves.
    pub fn pseudowires(&mut self, service: &mut Service, all: Vec<Table<'_>>, only_leaves: bool) {
        let count = all.len();
        let signalled: Vec<_> =
            all.into_iter().filter_map(|table| self.pseudowire(service, table)).collect();
        let has_spoke = service.peers.owners().any(|peer| peer.spoke.is_some());
        for mut pw in signalled {
            // A root may be behind any other pseudowire that this one's frames are passed on to.
            let leaf_only = only_leaves && (!has_spoke || count == 1);
            let vlan_mapping = service.maps_vlans;
            pw.e_tree = service.e_tree.map(|vlans| ETreeTerms { vlans, vlan_mapping, leaf_only });
            self.signalling.ldp_pseudowires.insert((pw.vpls.clone(), pw.peer), pw);
        }
    }

    /// Binds a static pseudowire, and returns a signalled one.
    fn pseudowire(&mut self, service: &mut Service, mut table: Table<'_>) -> Option<LdpPseudowire> {
        self.count_member(table.span);
        let peer = table.required("peer", value::ROUTER);
        let id_key = ["pw-id", "vpls-id"].into_iter().find(|key| table.has(key));
        let id = self.pw_id(&mut table);
        let [in_label, out_label] = ["in-label", "out-label"].map(|key| match id_key {
            None => table.required(key, value::LABEL),
            Some(_) => table.optional(key, value::LABEL),
        });
        let control_word = table.value("control-word", value::BOOL).unwrap_or(true);
        let flow_label = table.value("flow-label", value::FLOW_LABELS).unwrap_or_default();
        let spoke = table.flag("spoke");
        let standby = table.flag("standby");
        let mac_withdraw = table.value("mac-withdraw", value::BOOL).unwrap_or(true);
        let plain = table.flag("peer-plain");
        let leaf_only = table.flag("peer-leaf-only");
        let mode = self.mode(service, &mut table, plain, leaf_only);
        let snooping = self.snooping_port(service, &mut table);
        self.check_keys(service, &table, id_key, standby);
        table.finish(&[]);

        in_label.inspect(|&label| self.claim_in_label(label));
        let peer = peer?;
        let known = Peer { spoke, plain, is_static: id_key.is_none() };
        if let Some(first) = service.peers.claim(peer.value, known, peer.span) {
            let cause = format!("this service has two pseudowires to {}", peer.value);
            self.report.conflict(first.span, peer.span, cause, "remove one, or correct its `peer`");
            return None;
        }
        self.other_router("peer", peer)?;
        if let Some(port) = snooping {
            self.add_snooping_spoke(service, spoke.and(Some(peer.value)), port);
        }
        let (vpls, spoke) = (service.name.clone(), spoke.is_some());
        if id_key.is_some() {
            return Some(LdpPseudowire {
                vpls,
                peer: peer.value,
                id: self.claim_pw_id(peer.value, id?),
                mtu: service.mtu,
                control_word,
                flow_label,
                spoke,
                standby: standby.is_some(),
                mac_withdraw,
                mode,
                e_tree: None,
            });
        }
        self.expect_lsp(peer);
        let out_label = self.claim_out_label(peer.value, out_label?);
        self.bindings.push(Binding::Pseudowire(Pseudowire {
            vpls,
            peer: peer.value,
            in_label: Some(in_label?.value),
            out_label: Some(out_label),
            control_word,
            flow_label,
            spoke,
            mode,
            peer_leaf_only: leaf_only.is_some(),
            signal: None,
        }));
        None
    }

    fn pw_id(&self, table: &mut Table<'_>) -> Option<At<PwId>> {
        let number = table.optional("pw-id", value::PW_ID);
        let vpls_id = table.optional("vpls-id", value::VPLS_ID);
        let null_aii = table.flag("null-aii");
        if let Some(span) = null_aii.filter(|_| !table.has("vpls-id")) {
            self.report.error(span, "`null-aii` needs `vpls-id`", "remove it: FEC 128 has no AIIs");
        }
        let null_aii = null_aii.is_some();
        match (number, vpls_id) {
            (Some(number), Some(vpls_id)) => {
                let cure = "keep `pw-id` for FEC 128, or `vpls-id` for FEC 129";
                self.report.conflict(
                    number.span,
                    vpls_id.span,
                    "`vpls-id` contradicts `pw-id`",
                    cure,
                );
                None
            }
            (Some(At { value: pw_id, span }), _) => {
                Some(At { value: PwId::Number { pw_id }, span })
            }
            (_, Some(At { value: vpls_id, span })) => {
                Some(At { value: PwId::Generalized { vpls_id, null_aii }, span })
            }
            (None, None) => None,
        }
    }

    /// Refuses the keys of the other kind of pseudowire. `id_key` is what makes it a signalled one.
    fn check_keys(
        &mut self,
        service: &Service,
        table: &Table<'_>,
        id_key: Option<&str>,
        standby: Option<Span>,
    ) {
        let given =
            |keys: &'static [&str]| keys.iter().filter_map(|key| Some((key, table.place(key)?)));
        let Some(id_key) = id_key else {
            for (key, span) in given(&SIGNALLED_KEYS) {
                let cure = "remove it, or give `pw-id` in place of the labels";
                self.report.error(span, format!("`{key}` is for a signalled pseudowire"), cure);
            }
            return;
        };
        if let Some(span) = table.place(id_key).filter(|_| self.signalling.ldp.is_none()) {
            self.report.error(span, format!("`{id_key}` needs LDP"), "add an [ldp] section");
        }
        for (key, span) in given(&STATIC_KEYS) {
            let cure = format!("remove it, or remove `{id_key}`: LDP finds this out for itself");
            self.report.error(span, format!("`{key}` is for a static pseudowire"), cure);
        }
        if let Some(span) = standby
            && let Some(first) = self.services.pseudowires.standbys.repeat(service.index, span)
        {
            let cause = "this service has two standby pseudowires";
            self.report.conflict(first, span, cause, "keep `standby` on one");
        }
    }

    fn claim_pw_id(&mut self, peer: Ipv4Addr, At { value: id, span }: At<PwId>) -> PwId {
        if let Some(first) = self.services.pseudowires.ids.repeat((peer, id), span) {
            let cause = format!("two services have {id} with {peer}");
            self.report.conflict(first, span, cause, "give each service its own");
        }
        id
    }

    fn claim_out_label(&mut self, peer: Ipv4Addr, At { value: label, span }: At<Label>) -> Label {
        if let Some(first) = self.services.pseudowires.out_labels.repeat((peer, label), span) {
            let cause = format!("two services send to {peer} with out-label {label}");
            let cure = "give each the `in-label` that the peer has for that service";
            self.report.conflict(first, span, cause, cure);
        }
        label
    }
}
