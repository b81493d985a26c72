//! Flood lists, label stacks and tags.

use super::*;

impl Rig {
    fn broadcast(&self) -> String {
        self.named(&self.vsi().broadcast)
    }

    fn unknown(&self) -> String {
        self.named(&self.vsi().unknown_unicast)
    }

    fn stream(&self, stream: Stream) -> Option<String> {
        match self.tables.get(&Slot::Stream(self.model.vsi_id("blue")?, stream))? {
            Command::Stream(_, _, members) => Some(self.named(members.as_ref()?)),
            other => panic!("{other:?}"),
        }
    }

    fn stacks(&self, member: &str) -> Vec<Vec<u32>> {
        let stack = |output: &Output| match output {
            Output::Mpls { labels, .. } => labels.iter().map(|label| label.get()).collect(),
            other => panic!("{other:?}"),
        };
        self.member(member).1.outputs.iter().map(stack).collect()
    }

    fn untag(&self, in_label: u32) -> Untag {
        match self.action(in_label) {
            Some(LabelAction::Enter(entry)) => entry.untag,
            other => panic!("{other:?}"),
        }
    }

    fn delivery(&self, in_label: u32) -> Option<Delivery> {
        match self.action(in_label) {
            Some(LabelAction::Tree { delivery, .. }) => *delivery,
            other => panic!("{other:?}"),
        }
    }
}

fn on(name: &str, branches: &[u8], scope: Scope) -> [Binding; 2] {
    [Binding::Tree(tree(name, branches)), send("blue", name, scope)]
}

fn e_tree_pw(peer: u8, peer_vlans: Option<ETreeVlans>, peer_leaf_only: bool) -> Binding {
    let mode = PwMode::ETree { peer_vlans };
    Binding::Pseudowire(Pseudowire { mode, peer_leaf_only, ..pw("blue", peer) })
}

/// PE 2 has roots and other VLANs, PE 3 only leaves, and PE 4 knows nothing of E-Tree.
fn e_tree(more: impl IntoIterator<Item = Binding>) -> Rig {
    let service = Binding::Vpls(Vpls { e_tree: Some(vlans(100, 101)), ..vpls("blue") });
    let peers = [e_tree_pw(2, Some(vlans(200, 201)), false), e_tree_pw(3, None, true)];
    Rig::new(blue([service].into_iter().chain(peers).chain(more)))
}

#[test]
fn circuits_and_spokes_are_the_edge() {
    let spoke = Binding::Pseudowire(Pseudowire { spoke: true, ..pw("blue", 4) });
    let bare = Binding::Lsp(Lsp { to: pe(3), hops: vec![hop(3, 3)] });
    let rig = Rig::new(blue([spoke, bare, Binding::Circuit(ac("blue", "ce1", Some(10)))]));
    assert_eq!(rig.named(&rig.vsi().edge), "[ac ce0, ac ce1.10, pw 4]");
    assert_eq!([rig.broadcast(), rig.unknown()], ["[pw 2, pw 3]"; 2]);
    assert!(rig.member("pw 2").1.mesh && !rig.member("pw 4").1.mesh);
    assert_eq!(rig.member("ac ce1.10").1.tag, Some(Tag::Vlan(Tpid::Dot1Q, vlan(10))));
    assert_eq!(rig.stacks("pw 2"), [[1002, 152]]);
    assert_eq!(rig.stacks("pw 3"), [[153]]);
}

#[test]
fn an_inclusive_tree_stands_in_for_its_peers_while_every_branch_is_usable() {
    let mut rig = Rig::new(blue(on("all", &[7, 8], to_peers(&[2, 3]))));
    assert_eq!([rig.broadcast(), rig.unknown()], ["[tree all, pw 4]"; 2]);
    assert_eq!(rig.stacks("tree all"), [[3007, 600], [3008, 600]]);
    rig.lose(8);
    assert_eq!([rig.broadcast(), rig.unknown()], ["[pw 2, pw 3, pw 4]"; 2]);
    assert_eq!(rig.member("tree all").1.outputs, []);
}

#[test]
fn no_peer_is_covered_twice() {
    let trees = [on("a", &[7], to_peers(&[2, 3])), on("b", &[8], to_peers(&[3, 4]))];
    let mut rig = Rig::new(blue(trees.concat()));
    assert_eq!(rig.broadcast(), "[tree a, pw 4]");
    rig.lose(7);
    assert_eq!(rig.broadcast(), "[tree b, pw 2]");
}

#[test]
fn a_selective_tree_takes_its_stream_while_it_is_up() {
    let mut rig = Rig::new(blue(on("hd", &[7], Scope::Selective(group(1)))));
    assert_eq!(rig.stream(group(1)).unwrap(), "[tree hd]");
    assert_eq!(rig.broadcast(), "[pw 2, pw 3, pw 4]");
    rig.lose(7);
    assert_eq!(rig.stream(group(1)), None);
}

#[test]
fn a_tree_for_all_streams_replaces_the_flood_lists() {
    let trees = [on("all", &[7], to_peers(&[2])), on("any", &[8], Scope::Selective(Stream::ALL))];
    let mut rig = Rig::new(blue(trees.concat()));
    assert_eq!([rig.broadcast(), rig.unknown()], ["[tree any]"; 2]);
    assert_eq!(rig.stream(Stream::ALL), None);
    let by_pw = Binding::Vpls(Vpls { unknown_unicast: UnknownUnicast::Pw, ..vpls("blue") });
    rig.configure(blue(trees.concat().into_iter().chain([by_pw])));
    assert_eq!([rig.broadcast(), rig.unknown()], ["[tree any]", "[pw 2, pw 3, pw 4]"]);
    rig.lose(8);
    assert_eq!([rig.broadcast(), rig.unknown()], ["[tree all, pw 3, pw 4]", "[pw 2, pw 3, pw 4]"]);
}

#[test]
fn a_compatible_mode_peer_always_gets_its_pseudowire_copy() {
    let trees = [
        on("a", &[7], to_peers(&[2])),
        on("b", &[7], to_peers(&[3, 4])),
        on("c", &[7], to_peers(&[4])),
        on("hd", &[8], Scope::Selective(group(1))),
    ];
    let rig = e_tree(trees.concat());
    assert_eq!(rig.broadcast(), "[tree a, tree b, pw 4]");
    assert_eq!(rig.stream(group(1)).unwrap(), "[tree hd, pw 4]");
    let leaves_only = |name| rig.member(name).1.leaves_only;
    assert_eq!(["tree a", "tree b", "tree hd"].map(leaves_only), [false, true, false]);
    assert_eq!(rig.member("tree a").1.tag, Some(Tag::ETree(vlans(100, 101))));
}

#[test]
fn e_tree_pseudowires_are_tagged_by_their_mode() {
    let (own, other, swapped) = (vlans(100, 101), vlans(200, 201), vlans(101, 100));
    let rig = e_tree([e_tree_pw(5, Some(swapped), false)]);
    let tags = ["pw 2", "pw 3", "pw 4", "pw 5"].map(|name| rig.member(name).1.tag);
    assert_eq!(tags, [Some(other), Some(own), None, Some(swapped)].map(|v| v.map(Tag::ETree)));
    assert_eq!(rig.untag(102), Untag::ETree(other, own));
    assert_eq!(rig.untag(103), Untag::ETree(own, own));
    assert_eq!(rig.untag(104), Untag::Nothing);
    assert_eq!(rig.untag(105), Untag::ETree(swapped, swapped));
    assert!(rig.member("pw 3").1.leaves_only && !rig.member("pw 2").1.leaves_only);
}

#[test]
fn a_tree_brings_only_its_senders_vlans() {
    let from = |inner, sender| receive("blue", "in", Some(inner), sender);
    let given = TreeReceive { peer_vlans: Some(vlans(300, 301)), ..from(500, 2) };
    let receives = [given, from(501, 2), from(502, 3), from(503, 4)].map(Binding::Receive);
    let rig = e_tree(receives.into_iter().chain([Binding::Tree(arriving("in", 9, 4000))]));
    let only = |root| Untag::ETree(vlans(root, root + 1), vlans(root, root + 1));
    let untags = [500, 501, 502, 503].map(|inner| rig.context(9, inner).unwrap().untag);
    assert_eq!(untags, [only(300), only(200), only(100), Untag::Nothing]);
    assert_eq!(rig.context(9, 502).unwrap().member, rig.member("pw 3").0);
}

#[test]
fn an_arriving_tree_delivers_by_what_is_received_from_it() {
    let with_word = |tree| Binding::Tree(Tree { control_word: true, ..tree });
    let mut rig = Rig::new(blue([
        with_word(arriving("alone", 2, 4001)),
        with_word(arriving("shared", 3, 4002)),
        Binding::Tree(Tree { root: None, in_label: Some(label(4003)), ..tree("through", &[7, 8]) }),
        Binding::Receive(receive("blue", "alone", None, 2)),
        Binding::Receive(receive("blue", "shared", Some(500), 3)),
    ]));
    let Some(Delivery::Enter(entry)) = rig.delivery(4001) else { panic!() };
    assert_eq!((entry.member, entry.control_word), (rig.member("pw 2").0, true));
    assert_eq!(
        rig.delivery(4002),
        Some(Delivery::Context { root: pe(3), signalled: false, control_word: true })
    );
    assert!(!rig.context(3, 500).unwrap().control_word);
    assert_eq!(rig.delivery(4003), None);
    rig.lose(7);
    let Some(LabelAction::Tree { branches, .. }) = rig.action(4003) else { panic!() };
    assert_eq!(branches.iter().map(|to| to.hop.is_some()).collect::<Vec<_>>(), [false, true]);
    let trees = rig.model.trees(&Counters::default());
    assert_eq!((trees[2].role, trees[2].state), (view::TreeRole::Transit, view::State::Up));
}

#[test]
fn a_label_that_two_services_claim_leads_to_neither() {
    let bindings = |red_root| {
        blue([
            Binding::Vpls(vpls("red")),
            Binding::Pseudowire(Pseudowire { in_label: Some(label(200)), ..pw("red", 2) }),
            Binding::Tree(arriving("a", 2, 4001)),
            Binding::Tree(arriving("b", 2, 4002)),
            Binding::Tree(arriving("c", red_root, 4003)),
            Binding::Receive(receive("blue", "a", Some(500), 2)),
            Binding::Receive(receive("blue", "b", Some(500), 2)),
            Binding::Receive(receive("red", "c", Some(500), 2)),
        ])
    };
    let mut rig = Rig::new(bindings(3));
    let vsi = |rig: &Rig, root| rig.context(root, 500).map(|entry| entry.vsi);
    assert_eq!([vsi(&rig, 2), vsi(&rig, 3)], ["blue", "red"].map(|name| rig.model.vsi_id(name)));
    assert_eq!(
        lines(&rig.configure(bindings(2)).notices),
        ["label 500 of root 198.51.100.2 is down: it is bound more than once, so its frames are \
          dropped"]
    );
    assert_eq!([vsi(&rig, 2), vsi(&rig, 3)], [None; 2]);
    rig.configure(bindings(3));
    assert_eq!(vsi(&rig, 2), rig.model.vsi_id("blue"));
}
