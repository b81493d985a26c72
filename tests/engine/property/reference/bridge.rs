//! Frames inside a service: RFC 4762 sections 4 and 10, RFC 7117 section 12 and RFC 7796.

use softpe_channel::DropReason::{self, *};

use super::stream::Kind;
use super::*;
use crate::property::snooping::name;

impl Arrival<'_> {
    /// Why this member may not have the frame.
    fn barred_from(&self, to: Member) -> Result<(), DropReason> {
        require(to != self.from, SameSegment)?;
        require(!(to.is_mesh() && self.from.is_mesh()), SplitHorizon)?;
        require(!(self.leaf && to.has_only_leaves()), LeafToLeaf)
    }

    fn with_tag(&self, tpid: u16, vlan: Option<u16>) -> Vec<u8> {
        match vlan {
            Some(vlan) => tagged(&self.frame, tpid, self.tci & 0xf000 | vlan),
            None => self.frame.clone(),
        }
    }

    fn e_tree_vlan(&self, vlans: Option<Vlans>) -> Option<u16> {
        Some(vlans?[usize::from(self.leaf)])
    }

    fn encapsulated(&self, labels: &[u32], control_word: bool, vlan: Option<u16>) -> Vec<u8> {
        let word: &[u8] = if control_word { &[0; 4] } else { &[] };
        [&stack(labels), word, &self.with_tag(DOT1Q, vlan)].concat()
    }
}

impl<'a> Router<'a> {
    pub(super) fn bridge(self, table: &mut Table, arrival: &Arrival) -> Result<Fates, DropReason> {
        let Arrival { service, frame, .. } = arrival;
        require(frame.len() >= 14, Truncated)?;
        let [to, from]: [Address; 2] = [0, 6].map(|at| *frame[at..].first_chunk().unwrap());
        require(from[0] & 1 == 0 && from != [0; 6], BadSource)?;
        let tags = (0..2).take_while(|n| starts_with_tag(&frame[4 * n..])).count();
        require(frame.len() <= service.mtu + 14 + 4 * tags, ServiceMtu)?;
        table.learn(self, arrival, from);
        if to[..5] == l2_control(0)[..5] && to[5] < 16 {
            let carried = match service.l2_control {
                "tunnel" => to[5] != 1,
                "stp-only" => to[5] == 0,
                _ => false,
            };
            require(carried, L2Control)?;
        }

        if let Some(member) = table.find(service, to) {
            arrival.barred_from(member)?;
            self.coverage.note("known unicast");
            return Ok(vec![self.to_member(arrival, member)]);
        }
        let (trees, covered) = self.trees_for(arrival);
        let kind = stream::kind(frame);
        let (listeners, punted) =
            (self.listeners(arrival, kind), self.send_up(table, arrival, kind));
        let (mut fates, mut withheld) = (Fates::new(), Vec::new());
        for member in service.members() {
            match arrival.barred_from(member) {
                _ if matches!(member, Member::Pw(pw) if covered.contains(&pw)) => {}
                _ if !member.is_mesh()
                    && listeners.is_some_and(|it| !it.contains(&name(member))) =>
                {
                    self.coverage.note_if(punted, "a report kept from a host");
                }
                Err(LeafToLeaf) => withheld.push(LeafToLeaf),
                Err(_) => {}
                Ok(()) if self.is_up(member) => fates.push(self.to_member(arrival, member)),
                Ok(()) => withheld.push(MemberDown),
            }
        }
        for send in trees {
            if arrival.leaf && self.leads_only_to_leaves(service, send) {
                self.coverage.note("a leaf's frame kept off a tree");
                withheld.push(LeafToLeaf);
            } else {
                fates.extend(self.to_tree(arrival, send));
            }
        }
        let reason = [MemberDown, LeafToLeaf].into_iter().find(|why| withheld.contains(why));
        let nobody = if listeners.is_some() { NoListener } else { NoReceiver };
        require(!fates.is_empty() || (punted && reason.is_none()), reason.unwrap_or(nobody))?;
        Ok(fates)
    }

    /// A service without a mesh may still send streams, to peers that it does not know.
    fn can_use(self, service: &Service, send: &Send) -> bool {
        let branches = &self.setup.trees[send.tree].branches;
        let up = !branches.is_empty() && branches.iter().all(|hop| self.is_usable(hop));
        self.coverage.note_if(!up, "a tree that is down");
        up && (service.mesh().count() == 0 || !self.served(service, send).is_empty())
    }

    fn leads_only_to_leaves(self, service: &Service, send: &Send) -> bool {
        let alike = service.sends.iter().filter(|s| (s.tree, s.label) == (send.tree, send.label));
        let peers: Vec<_> = alike.flat_map(|send| self.served(service, send)).collect();
        !peers.is_empty() && peers.iter().all(|pw| pw.leaf_only)
    }

    /// The pseudowires that a tree stands in for.
    fn served(self, service: &Service, send: &Send) -> Vec<Pw> {
        let served = service.mesh().filter(|pw| match &send.scope {
            _ if pw.mode == Mode::Compatible => false,
            Scope::Inclusive(peers) => peers.contains(&pw.peer),
            Scope::Selective(_) => true,
        });
        served.collect()
    }

    /// The trees that a flooded frame goes on, and the pseudowires that it therefore leaves out.
    fn trees_for<'s>(self, arrival: &Arrival<'s>) -> (Vec<&'s Send>, Vec<Pw>) {
        let Arrival { service, frame, .. } = arrival;
        if arrival.from.is_mesh() || (frame[0] & 1 == 0 && service.unknown_unicast == "pw") {
            return Default::default();
        }
        let usable = service.sends.iter().filter(|send| self.can_use(service, send));
        let mut streams = Vec::new();
        if let Kind::Stream(source, group) = stream::kind(frame) {
            let cases = match group.is_ipv4() {
                true => ["IPv4 (S,G)", "IPv4 (*,G)", "IPv4 (S,*)"],
                false => ["IPv6 (S,G)", "IPv6 (*,G)", "IPv6 (S,*)"],
            };
            let (source, group) = (Some(source), Some(group));
            streams.extend([(source, group), (None, group), (source, None)].into_iter().zip(cases));
        }
        streams.push(((None, None), "(*,*)"));
        let selective = streams.into_iter().find_map(|(stream, case)| {
            let send = usable.clone().find(|send| send.scope == Scope::Selective(stream))?;
            self.coverage.note(case);
            Some(vec![send])
        });
        let inclusive = usable.filter(|send| matches!(send.scope, Scope::Inclusive(_)));
        let trees = selective.unwrap_or_else(|| inclusive.collect());
        let covered = trees.iter().flat_map(|send| self.served(service, send)).collect();
        self.coverage.note_if(trees.len() > 1, "onto two inclusive trees");
        (trees, covered)
    }

    fn to_tree(self, arrival: &Arrival, send: &Send) -> Fates {
        let tree = &self.setup.trees[send.tree];
        self.coverage.note(if tree.aggregate {
            "onto an aggregate tree"
        } else {
            "onto a tree alone"
        });
        self.coverage.note_if(arrival.leaf, "a leaf's frame onto a tree");
        self.coverage.note_if(matches!(arrival.from, Member::Pw(_)), "from a spoke onto a tree");
        let vlan = arrival.e_tree_vlan(arrival.service.e_tree);
        let copy = |hop: &Hop| {
            let labels: Vec<_> = [hop.label].into_iter().chain(send.label).collect();
            self.to_hop(hop, MPLS, &arrival.encapsulated(&labels, tree.control_word, vlan))
        };
        tree.branches.iter().map(copy).collect()
    }

    fn to_member(self, arrival: &Arrival, member: Member) -> Result<Transmission, DropReason> {
        match member {
            Member::Pw(pw) => self.to_pseudowire(arrival, pw),
            Member::Ac(ac) => {
                self.coverage.note(match (ac.vlan, ac.tpid) {
                    (None, _) => "to a whole port",
                    (_, DOT1Q) => "to an 802.1Q circuit",
                    _ => "to an 802.1ad circuit",
                });
                self.transmit(ac.port, arrival.with_tag(ac.tpid, ac.vlan))
            }
        }
    }

    fn to_pseudowire(self, arrival: &Arrival, pw: Pw) -> Result<Transmission, DropReason> {
        let (case, vlan) = match pw.mode {
            Mode::Default => {
                ("to a default pseudowire", arrival.e_tree_vlan(arrival.service.e_tree))
            }
            Mode::Tagged(vlan) => ("to a tagged pseudowire", vlan.or(Some(arrival.tci & 0xfff))),
            Mode::Mapped(theirs) => ("to a mapped peer", arrival.e_tree_vlan(Some(theirs))),
            Mode::Compatible => ("to a compatible-mode peer", None),
        };
        let hop = &self.setup.lsps[&pw.peer];
        self.coverage.note(case);
        self.coverage.note_if(pw.spoke && arrival.from.is_mesh(), "from the mesh to a spoke");
        self.coverage.note(match hop.label {
            IMPLICIT_NULL => "implicit null",
            0 | 2 => "explicit null pushed",
            _ => "transport label pushed",
        });
        let transport = (hop.label != IMPLICIT_NULL).then_some(hop.label);
        let labels = [transport, Some(pw.out_label), pw.flow_label.then_some(0)];
        let labels: Vec<_> = labels.into_iter().flatten().collect();
        let packet = arrival.encapsulated(&labels, pw.control_word, vlan);
        let mut copy = self.to_hop(hop, MPLS, &packet)?;
        if pw.flow_label {
            let at = copy.bytes.len() - packet.len() + 4 * (labels.len() - 1);
            copy.bytes[at + 3] = 1;
            copy.flow = Some((at, arrival.frame.clone()));
        }
        Ok(copy)
    }
}
