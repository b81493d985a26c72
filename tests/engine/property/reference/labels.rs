//! Frames from the core: RFC 3032, RFC 4448, RFC 5331, RFC 6391 and RFC 7117 section 11.

use softpe_channel::DropReason::{self, *};

use super::*;

type Entered<'a> = Result<Option<Arrival<'a>>, DropReason>;

fn pop(packet: &[u8]) -> Result<(Entry, &[u8]), DropReason> {
    Entry::read(packet).ok_or(Truncated)
}

fn after_control_word(present: bool, payload: &[u8]) -> Result<&[u8], DropReason> {
    if !present {
        return Ok(payload);
    }
    let (word, frame) = payload.split_first_chunk::<4>().ok_or(Truncated)?;
    match (word[0] >> 4, word[1] >> 6) {
        (0, 0) => Ok(frame),
        (0, _) => Err(Fragment),
        (1, _) => Err(AssociatedChannel),
        _ => Err(BadControlWord),
    }
}

/// The IP packet under the last label, with its TTL replaced (RFC 3032 section 2.4.3).
fn uncover_ip(payload: &[u8], ttl: u8) -> Result<(u16, Vec<u8>), DropReason> {
    let mut packet = payload.to_vec();
    match packet.first().map(|first| first >> 4) {
        Some(4) if packet.len() >= 20 => {
            // RFC 1624: a checksum that was wrong stays wrong.
            let (sum, old) = (word(&packet, 10).unwrap(), word(&packet, 8).unwrap());
            packet[8] = ttl;
            let sum = checksum([!sum, !old, word(&packet, 8).unwrap()].into_iter());
            packet[10..12].copy_from_slice(&sum);
            Ok((IPV4, packet))
        }
        Some(6) if packet.len() >= 40 => {
            packet[7] = ttl;
            Ok((IPV6, packet))
        }
        _ => Err(NotIp),
    }
}

/// Reads an E-Tree tag, which may be from any of the `accepted` pairs (RFC 7796 section 5.3).
fn enter<'a>(service: &'a Service, pw: Pw, accepted: &[Vlans], frame: &[u8]) -> Entered<'a> {
    let from = Member::Pw(pw);
    if accepted.is_empty() {
        return Ok(Some(Arrival { service, from, frame: frame.to_vec(), tci: 0, leaf: false }));
    }
    let (tci, frame) = untag(frame, MissingTag)?;
    let vlans = accepted.iter().find(|vlans| vlans.contains(&(tci & 0xfff))).ok_or(NotETreeVlan)?;
    Ok(Some(Arrival { service, from, frame, tci, leaf: tci & 0xfff == vlans[1] }))
}

impl<'a> Router<'a> {
    /// Adds the copies that are switched on, and gives what enters a service.
    pub(super) fn switch(self, port: usize, frame: &[u8], fates: &mut Fates) -> Entered<'a> {
        let mut frame = frame.to_vec();
        if let Some(vlan) = self.setup.core_vlans[port] {
            let (tci, untagged) = untag(&frame, NotForUs)?;
            require(tci & 0xfff == vlan, NotForUs)?;
            frame = untagged;
        }
        let ether_type = word(&frame, 12).ok_or(Truncated)?;
        // RFC 5332 section 8.
        let multicast = frame[..3] == [1, 0, 0x5e] && frame[3] >> 4 == 8;
        require(frame[..6] == port_mac(port) || multicast, NotForUs)?;
        require(ether_type != MPLS_UPSTREAM, UpstreamTopLabel)?;
        require(ether_type == MPLS, NotForUs)?;

        let (mut top, mut rest) = pop(&frame[14..])?;
        require(self.honours(port, top.label), LabelNotAdvertised)?;
        require(top.ttl > 1, TtlExpired)?;
        let ttl = top.ttl - 1;
        while matches!(top.label, 0 | 2) || self.setup.transits.get(&top.label) == Some(&None) {
            require(!top.bottom, if top.label < 16 { ReservedLabel } else { BadLabelStack })?;
            self.coverage.note(if top.label < 16 { "explicit null popped" } else { "LSP ended" });
            (top, rest) = pop(rest)?;
            let is_honoured = self.honours(port, top.label);
            self.coverage.note_if(!is_honoured, "a border refuses a label beneath another");
            require(is_honoured, LabelNotAdvertised)?;
        }
        require(top.label >= 16, ReservedLabel)?;
        let top = Entry { ttl, ..top };

        if let Some(Some(hop)) = self.setup.transits.get(&top.label) {
            fates.push(self.transit(hop, top, rest));
            return Ok(None);
        }
        let arrives = |tree: &Tree| tree.arrives.is_some_and(|(_, label)| label == top.label);
        match self.setup.trees.iter().position(arrives) {
            Some(tree) => self.tree(tree, top, rest, fates),
            None => self.pseudowire(top, rest),
        }
    }

    /// RFC 7117 section 13.
    fn honours(self, port: usize, label: u32) -> bool {
        if !self.setup.has_border || port != BORDER || label < 16 {
            return true;
        }
        let is_beyond = |peer| self.setup.lsps.get(&peer).is_some_and(|hop| hop.port == BORDER);
        let mut pws = self.setup.services.iter().flat_map(|service| &service.pws);
        let is_peers = pws.any(|pw| pw.in_label == label && is_beyond(pw.peer));
        let is_listed = self.setup.border_labels().any(|listed| listed == label);
        self.coverage.note_if(is_peers && !is_listed, "a border honours a pseudowire's label");
        self.coverage.note_if(is_listed && !is_peers, "a border honours a listed label");
        is_peers || is_listed
    }

    fn transit(self, hop: &Hop, top: Entry, rest: &[u8]) -> Result<Transmission, DropReason> {
        require(self.is_usable(hop), NextHopDown)?;
        let labelled = |entry: Entry, rest: &[u8]| (MPLS, [&entry.bytes(), rest].concat());
        let (case, (ether_type, packet)) = if hop.label != IMPLICIT_NULL {
            ("swap", labelled(Entry { label: hop.label, ..top }, rest))
        } else if top.bottom {
            let packet = uncover_ip(rest, top.ttl)?;
            (if packet.0 == IPV4 { "pop to IPv4" } else { "pop to IPv6" }, packet)
        } else {
            let (next, rest) = pop(rest)?;
            ("pop to a label", labelled(Entry { ttl: top.ttl, ..next }, rest))
        };
        self.coverage.note(case);
        Ok(Transmission { switched: true, ..self.to_hop(hop, ether_type, &packet)? })
    }

    fn pseudowire(self, top: Entry, mut rest: &[u8]) -> Entered<'a> {
        let found = self.setup.services.iter().find_map(|service| {
            Some((service, *service.pws.iter().find(|pw| pw.in_label == top.label)?))
        });
        let (service, pw) = found.ok_or(UnknownLabel)?;
        require(top.bottom != pw.flow_label, BadLabelStack)?;
        if pw.flow_label {
            let flow;
            (flow, rest) = pop(rest)?;
            require(flow.bottom, BadLabelStack)?;
            require(flow.label >= 16, ReservedLabel)?;
            self.coverage.note("flow label received");
        }
        let frame = after_control_word(pw.control_word, rest)?;
        let accepted = match (pw.mode, service.e_tree) {
            (Mode::Tagged(_), _) => {
                let (tci, frame) = untag(frame, MissingTag)?;
                self.coverage.note("from a tagged pseudowire");
                return Ok(Some(Arrival {
                    service,
                    from: Member::Pw(pw),
                    frame,
                    tci,
                    leaf: false,
                }));
            }
            (Mode::Compatible, _) | (_, None) => vec![],
            (Mode::Default, Some(ours)) => vec![ours],
            (Mode::Mapped(theirs), Some(ours)) => {
                let disjoint = !ours.iter().any(|vlan| theirs.contains(vlan));
                self.coverage.note_if(!disjoint, "mapped VLANs that overlap ours");
                if disjoint { vec![theirs, ours] } else { vec![theirs] }
            }
        };
        enter(service, pw, &accepted, frame)
    }

    fn tree(self, index: usize, top: Entry, mut rest: &[u8], fates: &mut Fates) -> Entered<'a> {
        let tree = &self.setup.trees[index];
        fates.extend(tree.branches.iter().map(|hop| self.transit(hop, top, rest)));
        let (goes_on, sent) = (!fates.is_empty(), fates.iter().flatten().count());
        self.coverage.note_if(sent > 0 && sent < fates.len(), "a branch down");
        if !tree.names_root {
            require(goes_on, NoReceiver)?;
            self.coverage.note("transit tree");
            return Ok(None);
        }

        let receives = self
            .setup
            .services
            .iter()
            .flat_map(|service| service.receives.iter().map(move |receive| (service, receive)));
        let sole = receives.clone().find(|(_, from)| (from.tree, from.label) == (index, None));
        let root_of = |tree: usize| self.setup.trees[tree].arrives.unwrap().0;
        let (service, receive) = if let Some(sole) = sole {
            require(top.bottom, BadLabelStack)?;
            sole
        } else if top.bottom {
            require(goes_on, BadLabelStack)?;
            self.coverage.note("another's tree of one service passes");
            return Ok(None);
        } else {
            let inner;
            (inner, rest) = pop(rest)?;
            let (ours, foreign): (Vec<_>, Vec<_>) = receives
                .filter(|(_, receive)| receive.label == Some(inner.label))
                .partition(|(_, receive)| root_of(receive.tree) == root_of(index));
            let Some(&known) = ours.first() else {
                require(goes_on, UnknownContextLabel)?;
                self.coverage.note("a bud passes an unknown inner label");
                return Ok(None);
            };
            require(inner.bottom, BadLabelStack)?;
            let shared = foreign.iter().any(|(other, _)| other.name != known.0.name);
            self.coverage.note_if(shared, "two roots use one inner label for two services");
            known
        };
        let frame = after_control_word(tree.control_word, rest)?;
        let pw = service.mesh().find(|pw| pw.peer == root_of(index)).unwrap();
        let theirs = receive.vlans.or(match pw.mode {
            Mode::Mapped(theirs) => Some(theirs),
            Mode::Compatible => None,
            Mode::Default | Mode::Tagged(_) => service.e_tree,
        });
        self.coverage.note(if goes_on { "bud" } else { "leaf of a tree" });
        self.coverage.note_if(sole.is_some(), "from a tree of one service");
        enter(service, pw, theirs.as_slice(), frame)
    }
}
