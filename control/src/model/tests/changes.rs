//! A change sends what it must, and nothing else.

use super::*;

impl Rig {
    /// Each command of a commit, as far as its first argument.
    fn heads(&self, commit: &Commit) -> Vec<String> {
        let head = |command| {
            let text = self.named(command);
            text.split_once(',').map_or(text.clone(), |(head, _)| format!("{head})"))
        };
        commit.commands.iter().map(head).collect()
    }

    fn set_link(&mut self, interface: &str, link: Link) -> Vec<String> {
        self.model.set_link(interface, Some(link));
        let commit = self.commit();
        self.heads(&commit)
    }
}

#[test]
fn the_same_again_recomputes_nothing() {
    let mut rig = Rig::new(blue([]));
    assert_eq!(rig.model.difference(&blue([])), []);
    rig.model.configure(blue([])).unwrap();
    rig.model.set_link("core0", Some(link(1)));
    rig.model.set_neighbour("core0", neighbour(2), Some(mac(2)));
    rig.ports.iter().for_each(|(id, spec)| rig.model.set_port_state(*id, spec, open()));
    assert!(!rig.model.store.graph.has_stale());
}

#[test]
fn a_change_to_one_service_on_a_tree_leaves_the_others_alone() {
    let shared = [
        Binding::Vpls(vpls("red")),
        Binding::Tree(arriving("in", 2, 4000)),
        Binding::Receive(receive("red", "in", Some(501), 2)),
    ];
    let mut rig = Rig::new(blue(shared));
    assert_eq!(rig.model.insert(Binding::Receive(receive("blue", "in", Some(500), 2))), Ok(true));
    let stale = Vec::from_iter(std::iter::from_fn(|| rig.model.store.graph.pop_stale()));
    let receive = ("blue".into(), "in".into(), Some(label(500)));
    assert_eq!(stale, [Unit::Switching("in".into()), Unit::Receive(receive.into())]);
}

#[test]
fn one_selected_stream_or_one_branch_is_all_that_is_computed() {
    use crate::model::Selection;

    let (mut rig, name) = (Rig::new(blue([])), Name::from("blue"));
    let on_hd = |viewers: &[u8]| Selection {
        asbrs: Vec::new(),
        tree: Some(("hd".into(), None)),
        on_tree: viewers.iter().copied().map(pe).collect(),
        replicated: Vec::new(),
        is_pruned: true,
    };
    rig.model.insert(Binding::Tree(tree("hd", &[2]))).unwrap();
    (2..=4).for_each(|peer| rig.model.set_tracked(&name, pe(peer), true));
    (1..=100).for_each(|n| rig.model.select(&name, group(n), Some(on_hd(&[2]))).unwrap());
    assert_eq!(rig.commit().commands.len(), 101);

    let stale = |rig: &mut Rig| {
        let units = Vec::from_iter(std::iter::from_fn(|| rig.model.store.graph.pop_stale()));
        units.iter().for_each(|unit| rig.model.store.graph.touch(unit.clone()));
        units.len()
    };
    rig.model.select(&name, group(7), Some(on_hd(&[]))).unwrap();
    rig.model.insert(Binding::Tree(tree("hd", &[2, 3]))).unwrap();
    // The tree, its switching, its member and the stream.
    assert_eq!(stale(&mut rig), 4);
    let commit = rig.commit();
    assert!(commit.services.is_empty());
    assert!(matches!(commit.commands[..], [Command::Member(..), Command::Stream(..)]));
}

#[test]
fn a_neighbour_changes_only_the_members_behind_it() {
    let mut rig = Rig::new(blue([]));
    rig.model.set_neighbour("core0", neighbour(3), Some(mac(33)));
    let commit = rig.commit();
    assert_eq!(rig.heads(&commit), ["Member(pw 3)"]);
    assert_eq!(commit.notices, []);
    assert_eq!(rig.model.next_hops(), [2, 3, 4].map(|n| ("core0".into(), neighbour(n))));
}

#[test]
fn a_member_whose_meaning_changes_is_flushed() {
    let mut rig = Rig::new(blue([]));
    let leaf = Binding::Circuit(Circuit { leaf: true, ..ac("blue", "ce0", None) });
    let spoke = Binding::Pseudowire(Pseudowire { spoke: true, ..pw("blue", 2) });
    let relabelled =
        Binding::Pseudowire(Pseudowire { out_label: Some(label(99)), ..pw("blue", 3) });
    let commit = rig.configure(blue([leaf, spoke, relabelled]));
    let flushes = rig.heads(&commit).into_iter().filter(|head| head.starts_with("Flush"));
    assert_eq!(flushes.collect::<Vec<_>>(), ["Flush(ac ce0)", "Flush(pw 2)"]);
}

#[test]
fn a_port_is_used_only_once_its_latest_spec_is_answered() {
    let mut rig = Rig::new(blue([]));
    assert_eq!(rig.set_link("ce0", Link { mac: mac(7), ..link(2) }), ["Flush(ac ce0)"]);
    assert!(rig.model.is_settled());

    let id = rig.model.port_id("ce0").unwrap();
    let outdated = rig.ports[&id].clone();
    let heads = rig.set_link("ce0", Link { mtu: 100_000, ..link(9) });
    assert_eq!(heads, ["Member(ac ce0)", "Flush(ac ce0)"]);
    rig.model.set_port_state(id, &outdated, open());
    assert!(rig.commit().commands.is_empty() && !rig.model.is_settled());
    assert_eq!(rig.member("ac ce0").1.outputs, []);
    rig.open_ports();
    assert_eq!(rig.member("ac ce0").1.outputs, [Output::Ethernet { port: id, mtu: u16::MAX }]);

    rig.model.set_link("ce0", None);
    let commit = rig.commit();
    assert_eq!((&commit.commands[0], commit.ports), (&Command::Port(id, None), vec![(id, None)]));
    assert!(rig.model.is_settled());
}

#[test]
fn an_id_is_reused_in_the_commit_after_it_is_freed() {
    let with = |peer| blue([Binding::Pseudowire(pw("blue", peer))]);
    let mut rig = Rig::new(with(5));
    let (kept, freed) = (rig.member("pw 2").0, rig.member("pw 5").0);
    rig.configure(with(6));
    assert_ne!(rig.member("pw 6").0, freed);
    rig.configure(with(7));
    assert_eq!((rig.member("pw 2").0, rig.member("pw 7").0), (kept, freed));
}

#[test]
fn a_label_moves_between_units_in_one_commit() {
    let mut rig = Rig::new(blue([]));
    let transit = Binding::Transit(Transit { in_label: label(102), hops: vec![] });
    let moved = Binding::Pseudowire(Pseudowire { in_label: Some(label(99)), ..pw("blue", 2) });
    let commands = rig.configure(blue([transit, moved])).commands;
    assert_eq!((commands.len(), &commands[0]), (3, &Command::Label(label(102), None)));
    assert_eq!(rig.action(102), Some(&LabelAction::Terminate));
}

#[test]
fn a_configuration_that_needs_too_many_ids_changes_nothing() {
    let mut rig = Rig::new(blue([]));
    let ports = |count| blue((3..count).map(|n| access(&format!("p{n}"))));
    let full = rig.model.configure(ports(PortId::LIMIT + 1)).unwrap_err();
    assert!(full.to_string().starts_with("1025 ports are too many: the limit is 1024"));
    assert!(rig.model.difference(&blue([])).is_empty() && rig.commit().notices.is_empty());
    assert_eq!(rig.model.configure(ports(PortId::LIMIT)), Ok(()));
}

#[test]
fn the_configuration_and_the_protocols_keep_their_own_bindings() {
    let mut rig = Rig::new(blue([]));
    assert_eq!(rig.model.insert(lsp(5)), Ok(true));
    assert_eq!(
        rig.model.insert(Binding::Lsp(Lsp { to: pe(2), hops: vec![hop(9, 99)] })),
        Ok(false)
    );
    rig.model.remove(&lsp(2).key());
    assert_eq!(rig.model.difference(&blue([])), []);
    rig.configure(blue([]));
    assert_eq!(rig.model.next_hops().len(), 4);
    rig.model.remove(&lsp(5).key());
    assert_eq!(rig.model.next_hops().len(), 3);
}
