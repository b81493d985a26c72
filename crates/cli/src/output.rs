//! Printing. Nothing here panics on a closed pipe, and no name can steer the terminal.

use std::fmt::{self, Display};
use std::io::{self, Write};

use comfy_table::{CellAlignment, presets};
use serde::Serialize;

/// Writes a line to standard output.
pub fn print(text: impl Display) -> io::Result<()> {
    io::stdout().write_all(format!("{text}\n").as_bytes())
}

pub fn print_json(value: &impl Serialize) -> io::Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

/// Writes one of a series of values, each on its own line.
pub fn print_json_line(value: &impl Serialize) -> io::Result<()> {
    print(serde_json::to_string(value)?)
}

/// Writes a line to standard error.
pub fn note(text: impl Display) {
    _ = io::stderr().write_all(format!("{}\n", text.to_string().trim_end()).as_bytes());
}

/// The text with its control characters escaped.
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for character in text.chars() {
        match character.is_control() {
            true => out.extend(character.escape_default()),
            false => out.push(character),
        }
    }
    out
}

/// `1 frame`, `2 frames`.
pub fn count(number: impl Display, one: &str, many: &str) -> String {
    let number = number.to_string();
    format!("{number} {}", if number == "1" { one } else { many })
}

pub fn join(items: impl IntoIterator<Item: Display>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

/// The value, or a dash.
pub fn optional(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// A fixed word as JSON and the configuration spell it.
pub fn word(value: impl Serialize) -> String {
    let value = serde_json::to_value(value).unwrap_or_default();
    value.as_str().unwrap_or("-").to_owned()
}

/// Columns without borders. One that is empty in every row is left out.
pub struct Table {
    headings: Vec<&'static str>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// The headings are separated by spaces. One that starts with `>` is aligned to the right.
    pub fn new(headings: &'static str) -> Self {
        Self { headings: headings.split_whitespace().collect(), rows: Vec::new() }
    }

    pub fn row(&mut self, cells: &[&dyn Display]) {
        debug_assert_eq!(cells.len(), self.headings.len());
        self.rows.push(cells.iter().map(|cell| printable(&cell.to_string())).collect());
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_used = |column: &usize| self.rows.iter().any(|row| !row[*column].is_empty());
        let used: Vec<usize> = (0..self.headings.len()).filter(is_used).collect();
        let mut table = comfy_table::Table::new();
        table.load_style(presets::NOTHING);
        table.set_header(used.iter().map(|at| self.headings[*at].trim_start_matches('>')));
        table.add_rows(self.rows.iter().map(|row| used.iter().map(|at| &row[*at])));
        for (column, at) in table.column_iter_mut().zip(&used) {
            column.set_padding((0, 2));
            if self.headings[*at].starts_with('>') {
                column.set_cell_alignment(CellAlignment::Right);
            }
        }
        f.write_str(&table.trim_fmt())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_aligns_escapes_and_leaves_out_empty_columns() {
        let mut table = Table::new("NAME REASON >FRAMES");
        table.row(&[&"a\n\x1b", &"", &7]);
        table.row(&[&"b", &"", &1234]);
        let lines = ["NAME       FRAMES", r"a\n\u{1b}       7", "b            1234"];
        assert_eq!(table.to_string(), lines.join("\n"));
    }
}
