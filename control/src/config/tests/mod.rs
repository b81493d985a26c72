mod accepted;
mod files;
mod refused;

use super::{Config, Diagnostics, parse};

/// Every key of the static configuration.
const FULL: &str = include_str!("full.toml");

fn read(text: &str) -> Result<Config, Diagnostics> {
    parse("pe.toml", text.as_bytes())
}

/// Checks that `found` is one diagnostic, of this severity, at `line`, with these words.
#[track_caller]
fn assert_one(found: &Diagnostics, severity: &str, line: usize, cause: &str, cure: &str) {
    let text = found.to_string();
    let lines: Vec<_> = text.lines().collect();
    let title =
        lines.first().is_some_and(|title| title.starts_with(severity) && title.contains(cause));
    assert!(title, "wanted the {severity} {cause:?} in\n{text}");
    assert!(lines[1].contains(&format!("pe.toml:{line}:")), "wanted line {line} in\n{text}");
    let helps: Vec<_> = lines.iter().filter(|line| line.contains("= help: ")).collect();
    assert!(
        helps.len() == 1 && helps[0].contains(cure),
        "wanted only the cure {cure:?} in\n{text}"
    );
}
