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
    let cure = if error.message().starts_with("duplicate key") {
        "give each key once in a table, and start each entry of a list with its own [[section]]"
    } else {
        "write `key = value` on each line, put text and addresses in straight quotes, \
         and close every bracket"
    };
    let cause = format!("invalid TOML: {}", error.message());
    let problem = Problem::new(error.span().map(Span::from), cause, cure);
    Err(Diagnostics::one(Severity::Error, source, problem))
}
