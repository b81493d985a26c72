//! What a VPLS sends on trees and receives from them.

use std::net::Ipv4Addr;

use softpe_channel::{ETreeVlans, Stream};
use softpe_wire::Label;

use super::diagnostics::Span;
use super::reader::Reader;
use super::report::{At, Claims};
use super::service::Service;
use super::table::Table;
use super::transport::Course;
use super::value;
use crate::model::binding::{Binding, Name, Scope, TreeReceive, TreeSend};

/// A tree and the inner label, if any, that a service has on it.
type Carrier = (Name, Option<Label>);

/// Across services. Each owner is a [`Service::index`].
#[derive(Default)]
pub struct TreeUse {
    /// The first service on each tree, and whether it has an inner label there.
    trees: Claims<Name, (usize, bool)>,
    /// This root's upstream-assigned labels (RFC 5331 section 7).
    sent: Claims<Label, usize>,
    /// Other roots' labels, and the VLANs that frames under them carry.
    received: Claims<(Ipv4Addr, Label), (usize, Option<ETreeVlans>)>,
}

/// Within one service.
#[derive(Default)]
struct Seen {
    carriers: Claims<Carrier>,
    inclusive: Claims<Carrier>,
    covered: Claims<Ipv4Addr>,
    streams: Claims<Stream>,
    /// The first selective entry that is signalled, and the first that is not.
    kinds: Claims<bool>,
}

impl Reader<'_> {
    pub fn multicast(
        &mut self,
        service: &Service,
        sends: Vec<Table<'_>>,
        receives: Vec<Table<'_>>,
    ) {
        let mut seen = Seen::default();
        sends.into_iter().for_each(|table| _ = self.send(service, &mut seen, table));
        receives.into_iter().for_each(|table| _ = self.receive(service, &mut seen, table));
    }

    fn send(&mut self, service: &Service, seen: &mut Seen, mut table: Table<'_>) -> Option<()> {
        let span = table.span;
        let tree = table.required("tree", value::NAME);
        let label = table.optional("label", value::LABEL);
        let peers = table.list("peers", value::ROUTER);
        let source = table.optional("source", value::SOURCE);
        let group = table.optional("group", value::GROUP);
        let except = table.list("except", value::ROUTER);
        let others = ["label", "source", "group"].map(|key| (key, table.place(key)));
        let promotion = self.promotion(&mut table, tree.as_ref());
        table.finish(&[])?;

        let tree = tree?;
        if let Course::Arrives { .. } = self.find_tree(&tree)?.value {
            let cause = format!("cannot send on tree `{}`, which does not start here", tree.value);
            let cure = "name a tree without `in-label`, or move this entry to `receive`";
            self.report.error(tree.span, cause, cure);
            return None;
        }
        let is_signalled = matches!(self.find_tree(&tree)?.value, Course::Signalled);
        let [given_source, given_group] = [source, group].map(|it| it.and_then(|at| at.value));
        let stream = Stream { source: given_source, group: given_group };
        if is_signalled && service.has_bgp {
            self.check_bgp_send(&tree, [others[0], ("peers", peers.map(|peers| peers.span))]);
            let named = source.or(group).map(|at| At { value: stream, span: at.span });
            if named.is_none() && promotion.is_none() {
                return self.bgp_send(service, tree, except);
            }
            named.inspect(|_| _ = self.selective(seen, stream, span));
            self.check_streams_alike(seen, true, span);
            return self.bgp_selective(service, tree, named, promotion, except.map(|it| it.span));
        }
        if let Some(promotion) = promotion {
            let cause = "`promote-kbps` is for a signalled tree in a service with `bgp`";
            self.report.error(promotion.span, cause, "remove it, and name a `source` or `group`");
        }
        if let Some(except) = except {
            let cause = "`except` is for a signalled tree in a service with `bgp`";
            self.report.error(except.span, cause, "remove it, and leave those PEs out of `peers`");
        }
        if is_signalled {
            self.count_member(span);
            self.p2mp_pseudowire(
                service,
                tree.clone(),
                peers.as_ref().map(|at| &*at.value),
                others,
            );
            self.inclusive(service, seen, (tree.value, None), peers?);
            return Some(());
        }
        self.claim_tree(service, &tree, label.is_some());
        label.inspect(|&label| self.check_outside_label_range("label", label));
        if let Some(At { value: label, span }) = label
            && let Some(first) = self.tree_use.sent.claim(label, service.index, span)
            && first.value != service.index
        {
            let cause = format!("two services send with label {label}");
            let cure = "give each service its own: all trees that start here share one label space";
            self.report.conflict(first.span, span, cause, cure);
        }
        let label = label.map(|label| label.value);
        let carrier = (tree.value.clone(), label);
        if seen.carriers.repeat(carrier.clone(), span).is_none() {
            self.count_member(span);
        }
        let scope = match (peers, source.or(group)) {
            (Some(peers), None) => self.inclusive(service, seen, carrier, peers),
            (None, _) => {
                self.check_streams_alike(seen, false, span);
                self.selective(seen, stream, span)
            }
            (Some(_), Some(stream)) => {
                let cause = "`peers` cannot go with `source` or `group`";
                let cure = "keep `peers` for an inclusive tree, or the stream for a selective one";
                self.report.error(stream.span, cause, cure);
                return None;
            }
        };
        let vpls = service.name.clone();
        self.bindings.push(Binding::Send(TreeSend {
            vpls,
            tree: tree.value,
            label,
            scope,
            hold: None,
        }));
        Some(())
    }

    fn inclusive(
        &self,
        service: &Service,
        seen: &mut Seen,
        carrier: Carrier,
        peers: At<Vec<At<Ipv4Addr>>>,
    ) -> Scope {
        if peers.value.is_empty() {
            let cure = "list the PEs that the tree reaches, or remove `peers` to send (*,*) on it";
            self.report.error(peers.span, "`peers` is empty", cure);
        }
        let mut covered_twice = false;
        for &At { value: peer, span } in &peers.value {
            self.require_mesh(service, peer, span, "");
            if let Some(first) = seen.covered.repeat(peer, span) {
                let cause =
                    format!("peer {peer} is covered twice, so it would get every flood twice");
                self.report.conflict(first, span, cause, "list each peer once, under one tree");
                covered_twice = true;
            }
        }
        if let Some(first) = seen.inclusive.repeat(carrier, peers.span).filter(|_| !covered_twice) {
            let cause = "this service floods twice on the same tree";
            self.report.conflict(first, peers.span, cause, "merge the two lists of `peers`");
        }
        Scope::Inclusive(peers.value.iter().map(|peer| peer.value).collect())
    }

    /// BGP's leaves know nothing of a static stream, so one would go astray among its wildcards.
    fn check_streams_alike(&self, seen: &mut Seen, is_signalled: bool, span: Span) {
        if seen.kinds.repeat(is_signalled, span).is_none()
            && let Some(first) = seen.kinds.get(&!is_signalled)
        {
            let cause = "this service has streams on both static and signalled trees";
            self.report.conflict(first.span, span, cause, "put them all on trees of one kind");
        }
    }

    fn selective(&self, seen: &mut Seen, stream: Stream, span: Span) -> Scope {
        if stream.source.zip(stream.group).is_some_and(|(s, g)| s.is_ipv4() != g.is_ipv4()) {
            let cause = format!("stream {stream} mixes IPv4 and IPv6");
            self.report.error(span, cause, "give a `source` and a `group` of the same family");
        }
        if let Some(first) = seen.streams.repeat(stream, span) {
            let cause = format!("stream {stream} is sent twice");
            self.report.conflict(first, span, cause, "remove one: a stream goes on one tree");
        }
        Scope::Selective(stream)
    }

    fn receive(&mut self, service: &Service, seen: &mut Seen, mut table: Table<'_>) -> Option<()> {
        let tree = table.required("tree", value::NAME);
        let label = table.optional("label", value::LABEL);
        let sender = tree.as_ref().and_then(|tree| self.sender(tree));
        let plain = sender.and_then(|sender| service.peers.get(&sender)?.value.plain);
        let peer_vlans = self.peer_vlans(service, &mut table, plain).map(|pair| pair.value);
        table.finish(&[])?;

        let (tree, sender) = (tree?, sender?);
        self.require_mesh(service, sender, tree.span, &format!(", the root of `{}`", tree.value));
        let carrier = (tree.value.clone(), label.map(|label| label.value));
        if let Some(first) = seen.carriers.repeat(carrier.clone(), tree.span) {
            let cause = format!("this service receives twice from tree `{}`", tree.value);
            self.report.conflict(first, tree.span, cause, "remove one");
            return None;
        }
        self.claim_tree(service, &tree, label.is_some());
        label.inspect(|&label| self.claim_context_label(service, sender, label, peer_vlans));
        let (vpls, (tree, label)) = (service.name.clone(), carrier);
        self.bindings.push(Binding::Receive(TreeReceive {
            vpls,
            tree,
            label,
            sender,
            peer_vlans,
            control_word: false,
        }));
        Some(())
    }

    /// The PE that sends on a tree that arrives here.
    fn sender(&self, tree: &At<Name>) -> Option<Ipv4Addr> {
        let name = &tree.value;
        let found = self.find_tree(tree)?;
        match found.value {
            Course::Arrives { root: Some(root) } => return Some(root),
            Course::Arrives { root: None } => {
                let cause = format!("a service receives from tree `{name}`, which has no `root`");
                let cure = "add `root` to the tree: the `router-id` of the PE where it starts";
                self.report.conflict(found.span, tree.span, cause, cure);
            }
            Course::StartsHere | Course::Signalled => {
                let cause = format!("cannot receive from tree `{name}`, which starts here");
                let cure = "name a tree with `in-label` and `root`, or move this entry to `send`";
                self.report.error(tree.span, cause, cure);
            }
        }
        None
    }

    fn claim_context_label(
        &mut self,
        service: &Service,
        root: Ipv4Addr,
        At { value: label, span }: At<Label>,
        vlans: Option<ETreeVlans>,
    ) {
        if self.signalling.is_on() && self.signalling.label_range.contains(label) {
            let cause = format!("label {label} is in the range for signalled labels");
            let cure = "use one outside the root's `label-range`, or it may be another service's";
            self.report.warn(span, cause, cure);
        }
        let first = self.tree_use.received.claim((root, label), (service.index, vlans), span);
        let Some(At { value: (owner, first_vlans), span: first }) = first else { return };
        if owner != service.index {
            let cause = format!("two services receive label {label} from root {root}");
            let cure = "give each the label that the root sends it with: its trees share one space";
            self.report.conflict(first, span, cause, cure);
        } else if first_vlans != vlans {
            let cause = format!("label {label} from root {root} has two sets of `peer-vlans`");
            self.report.conflict(first, span, cause, "give both entries the same `peer-vlans`");
        }
    }

    /// Only the inner label tells services apart, and only the tree says whether there is one.
    fn claim_tree(&mut self, service: &Service, tree: &At<Name>, labelled: bool) {
        let At { value: name, span } = tree;
        let first = self.tree_use.trees.claim(name.clone(), (service.index, labelled), *span);
        let Some(At { value: (owner, first_labelled), span: first }) = first else { return };
        let cause = if labelled != first_labelled {
            format!("tree `{name}` is used both with and without an inner label")
        } else if !labelled && owner != service.index {
            format!("two services share tree `{name}` without inner labels")
        } else {
            return;
        };
        self.report.conflict(first, *span, cause, "give every entry for this tree a `label`");
    }

    /// A tree stands in for mesh pseudowires, and sources on it are learned against one.
    fn require_mesh(&self, service: &Service, peer: Ipv4Addr, span: Span, role: &str) {
        match service.peers.get(&peer).map(|known| known.value.spoke) {
            Some(None) => {}
            Some(Some(spoke)) => {
                let cause = format!("this service has only a spoke to {peer}{role}");
                let cure =
                    "trees serve the mesh alone: remove `spoke`, or use no tree with this PE";
                self.report.conflict(spoke, span, cause, cure);
            }
            None => {
                let cause = format!("this service has no pseudowire to {peer}{role}");
                self.report.error(span, cause, format!("add a `pw` with `peer = \"{peer}\"`"));
            }
        }
    }
}
