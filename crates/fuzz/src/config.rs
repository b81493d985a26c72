//! Any file is refused with a reason, or runs.

use std::time::Instant;

use softpe_control::config;
use softpe_control::node::Node;
use softpe_dataplane::InMemory;

pub fn samples() -> Vec<Vec<u8>> {
    let examples = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples"));
    let mut paths = Vec::from_iter(examples.expect("the examples").flatten().map(|it| it.path()));
    paths.sort();
    // Comments would take most of the mutations.
    let bare = |text: String| {
        let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default().trim_end());
        Vec::from_iter(lines.filter(|line| !line.is_empty())).join("\n").into_bytes()
    };
    paths.iter().map(|path| bare(std::fs::read_to_string(path).expect("an example"))).collect()
}

pub fn run(input: &[u8]) {
    let config = match config::parse("fuzz.toml", input) {
        Ok(config) => config,
        Err(refusal) => return assert!(refusal.to_string().contains("error")),
    };
    let now = Instant::now();
    let mut node = Node::new(now, config.router_id, 0);
    let (bindings, signalling) = (config.bindings.clone(), config.signalling.clone());
    node.configure(now, bindings, signalling).expect("a new router takes what `check` does");
    node.advance(now);
    let mut dataplane = InMemory::new(1024).expect("memory for an engine");
    node.poll_commit().into_iter().for_each(|(_, commit)| dataplane.apply(&commit.commands));
    let changes = node.difference(now, &config.bindings, &config.signalling);
    assert!(
        changes.is_ok_and(|changes| changes.is_empty()),
        "a reload of the same file changes it"
    );
}
