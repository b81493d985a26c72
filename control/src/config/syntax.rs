//! From text to TOML tables.

use std::sync::Arc;

use toml::de::{DeTable, Error};

use super::diagnostics::{Diagnostics, Problem, Severity, Span};
use super::source::Source;

/// Reports the first error only: those after it are mostly its echoes.
pub fn parse(source: &Arc<Source>) -> Result<DeTable<'_>, Diagnostics> {
    let text = &source.text;
    // TOML refuses `True` and `FALSE`, but its recovering parser reads them as they are meant.
    // That one collects every error, so it is not run on just any file.
    let is_letter_case = |error: &Error| {
        let word = error.span().and_then(|span| text.get(span)).unwrap_or_default();
        error.message().starts_with("invalid boolean")
            && ["true", "false"].iter().any(|known| known.eq_ignore_ascii_case(word))
    };
    let error = match DeTable::parse(text) {
        Ok(document) => return Ok(document.into_inner()),
        Err(error) if is_letter_case(&error) => {
            let (document, errors) = DeTable::parse_recoverable(text);
            match errors.into_iter().find(|error| !is_letter_case(error)) {
                Some(error) => error,
                None => return Ok(document.into_inner()),
            }
        }
        Err(error) => error,
    };
    let cause = format!("invalid TOML: {}", error.message());
    let problem = Problem::new(error.span().map(Span::from), cause, cure(text, &error));
    Err(Diagnostics::one(Severity::Error, source, problem))
}

/// Names the faults that cannot be seen in the quoted line.
fn cure(text: &str, error: &Error) -> &'static str {
    let start = error.span().map_or(0, |span| span.start);
    let (before, after) = text.split_at_checked(start).unwrap_or_default();
    let head = before.rsplit('\n').next().unwrap_or_default();
    let mut line = head.chars().chain(after.lines().next().unwrap_or_default().chars());
    if error.message().starts_with("duplicate key") {
        "give each key once in a table, and start each entry of a list with its own [[section]]"
    } else if text.contains('\r') && !text.contains('\n') {
        "save the file with LF or CRLF line ends, not CR alone"
    } else if line.any(|c| c.is_whitespace() && !c.is_ascii()) {
        "replace the no-break or other special space on this line with a plain one"
    } else {
        "write `key = value` on each line, put text and addresses in straight quotes, \
         and close every bracket"
    }
}
