//! The manual against the product and its tests.

use std::fs;
use std::path::Path;

use softpe_channel::DropReason;

#[test]
fn the_manual_lists_every_drop_reason_in_the_words_of_the_product() {
    let (_, section) = include_str!("../../docs/forwarding.md").split_once("## Drops").unwrap();
    let listed: Vec<_> = section.lines().filter(|line| line.starts_with("| `")).collect();
    let row = |reason: &DropReason| format!("| `{}` | {} |", reason.name(), reason.description());
    assert_eq!(listed, DropReason::ALL.iter().map(row).collect::<Vec<_>>());
}

/// A test has the attribute, or is listed in a macro that runs it in two ways.
fn has_test(source: &str, name: &str) -> bool {
    let listed = source.split("_both!").skip(1).filter_map(|it| it.split([')', '}']).next());
    let mut words =
        listed.flat_map(|list| list.split(|it: char| it != '_' && !it.is_alphanumeric()));
    source.contains(&format!("#[test]\nfn {name}(")) || words.any(|word| word == name)
}

#[test]
fn every_test_that_the_page_of_standards_names_exists() {
    let tests = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests");
    let quoted = include_str!("../../docs/standards.md").split('`').skip(1).step_by(2);
    let named = Vec::from_iter(quoted.filter_map(|it| it.split_once(".rs::")));
    let is_missing = |(file, name): &&(&str, &str)| {
        !fs::read_to_string(tests.join(format!("{file}.rs"))).is_ok_and(|it| has_test(&it, name))
    };
    let missing = Vec::from_iter(named.iter().filter(is_missing));
    assert!(!named.is_empty() && missing.is_empty(), "there is no such test: {missing:?}");
}
