//! `send` with a stream or with `promote-kbps`, on a signalled tree in a service with `bgp`.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use softpe_channel::Stream;
use softpe_wire::bgp::RouteDistinguisher;

use super::bgp::entries;
use super::diagnostics::Span;
use super::reader::Reader;
use super::report::At;
use super::service::Service;
use super::table::Table;
use super::{Signalling, value};
use crate::model::Change;
use crate::model::binding::Name;

const WITHDRAW_DELAY: u16 = 1;

/// A service's part in selective trees.
#[derive(Debug, Clone, PartialEq)]
pub struct BgpSelective {
    pub rd: RouteDistinguisher,
    /// Seconds for which it stays a leaf after its last receiver has gone.
    pub withdraw_delay: u16,
    /// Each with its tree.
    pub streams: BTreeMap<Stream, Name>,
    pub promotion: Option<Promotion>,
}

/// When a stream gets a tunnel of its own. The rates are those that go to waste.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Promotion {
    pub tree: Name,
    pub promote_kbps: u32,
    pub demote_kbps: u32,
    /// In seconds.
    pub demote_delay: u16,
    pub max_trees: usize,
}

impl BgpSelective {
    /// The most that a service can name.
    pub const MAX_STREAMS: usize = 16_384;

    pub(super) fn new(rd: RouteDistinguisher, withdraw_delay: Option<u16>) -> Self {
        let withdraw_delay = withdraw_delay.unwrap_or(WITHDRAW_DELAY);
        Self { rd, withdraw_delay, streams: BTreeMap::new(), promotion: None }
    }

    /// Whether it is the root of any.
    pub(crate) fn sends(&self) -> bool {
        !self.streams.is_empty() || self.promotion.is_some()
    }

    pub(super) fn difference(maps: [Option<&BTreeMap<Name, Self>>; 2]) -> Vec<Change> {
        #[derive(PartialEq, Serialize)]
        #[serde(rename_all = "kebab-case", untagged, rename_all_fields = "kebab-case")]
        enum Entry<'a> {
            Stream { tree: &'a Name },
            Promotion(&'a Promotion),
            Leaf { withdraw_delay: u16 },
        }
        let [old, new] = maps.map(|map| {
            let mut all = BTreeMap::new();
            for (vpls, Self { withdraw_delay, streams, promotion, .. }) in map.into_iter().flatten()
            {
                for (stream, tree) in streams {
                    all.insert(format!("send {stream} in {vpls}"), Entry::Stream { tree });
                }
                if let Some(promotion) = promotion {
                    all.insert(format!("promotion in {vpls}"), Entry::Promotion(promotion));
                }
                let withdraw_delay = *withdraw_delay;
                if withdraw_delay != WITHDRAW_DELAY {
                    all.insert(format!("leaf in {vpls}"), Entry::Leaf { withdraw_delay });
                }
            }
            all
        });
        entries("bgp", [Some(&old), Some(&new)])
    }
}

impl Signalling {
    /// The trees that selective tunnels are made from.
    pub(super) fn selective_trees(&self) -> BTreeSet<&Name> {
        let services = self.bgp.iter().flat_map(|bgp| bgp.selective.values());
        let promoted = services.clone().filter_map(|it| Some(&it.promotion.as_ref()?.tree));
        services.flat_map(|it| it.streams.values()).chain(promoted).collect()
    }
}

impl Reader<'_> {
    /// Reads the keys of a `send` entry for automatic promotion.
    pub fn promotion(
        &self,
        table: &mut Table<'_>,
        tree: Option<&At<Name>>,
    ) -> Option<At<Promotion>> {
        let promote = table.optional("promote-kbps", value::WASTE);
        let demote = table.optional("demote-kbps", value::WASTE);
        let demote_delay = table.value("demote-delay", value::DELAY).unwrap_or(30);
        let max_trees = table.value("max-trees", value::MAX_TREES).unwrap_or(64);
        for key in ["demote-kbps", "demote-delay", "max-trees"] {
            if let Some(span) = table.place(key).filter(|_| !table.has("promote-kbps")) {
                let cause = format!("`{key}` has no effect while no stream is promoted");
                self.report.error(span, cause, "add `promote-kbps`, or remove it");
            }
        }
        let At { value: promote_kbps, span } = promote?;
        if let Some(demote) = demote.filter(|demote| demote.value > promote_kbps) {
            let cure = "lower it, or a stream is promoted and demoted by turns";
            self.report.error(demote.span, "`demote-kbps` is above `promote-kbps`", cure);
        }
        let demote_kbps = demote.map_or(promote_kbps / 2, |demote| demote.value);
        let tree = tree?.value.clone();
        let value = Promotion { tree, promote_kbps, demote_kbps, demote_delay, max_trees };
        Some(At { value, span })
    }

    /// The entry has a stream, a promotion or both.
    pub fn bgp_selective(
        &mut self,
        service: &Service,
        tree: At<Name>,
        stream: Option<At<Stream>>,
        promotion: Option<At<Promotion>>,
        except: Option<Span>,
    ) -> Option<()> {
        if let Some(span) = except {
            let cure = "move it to the service's inclusive tree: a PE says which streams it joins";
            self.report.error(span, "`except` cannot go with a selective tree", cure);
        }
        let config = self.signalling.bgp.as_mut()?.selective.get_mut(&service.name)?;
        match (stream, promotion) {
            (Some(stream), Some(promotion)) => {
                let cause = "`promote-kbps` cannot go with `source` or `group`";
                let cure = "make two entries: a stream that is named is always on its tree";
                self.report.conflict(stream.span, promotion.span, cause, cure);
            }
            (Some(stream), None) => {
                config.streams.insert(stream.value, tree.value);
                if config.streams.len() == BgpSelective::MAX_STREAMS + 1 {
                    let most = BgpSelective::MAX_STREAMS;
                    let cause = format!("a service can name at most {most} streams");
                    self.report.error(stream.span, cause, "use wildcards, or `promote-kbps`");
                }
            }
            (None, promotion) => {
                let promotion = promotion?;
                if config.promotion.replace(promotion.value).is_some() {
                    let cause = "a service can promote streams to only one tree";
                    self.report.error(promotion.span, cause, "remove this entry");
                }
            }
        }
        Some(())
    }
}
