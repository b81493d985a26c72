//! docs/forwarding.md against the product.

use softpe_channel::DropReason;

#[test]
fn the_manual_lists_every_drop_reason_in_the_words_of_the_product() {
    let (_, section) = include_str!("../../docs/forwarding.md").split_once("## Drops").unwrap();
    let listed: Vec<_> = section.lines().filter(|line| line.starts_with("| `")).collect();
    let row = |reason: &DropReason| format!("| `{}` | {} |", reason.name(), reason.description());
    assert_eq!(listed, DropReason::ALL.iter().map(row).collect::<Vec<_>>());
}
