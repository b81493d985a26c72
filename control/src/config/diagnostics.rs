//! What is wrong with a configuration: where, why, and how to mend it.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use annotate_snippets::{AnnotationKind, Element, Group, Level, Origin, Renderer, Snippet};

use super::source::Source;

const MAX_SHOWN: usize = 20;
/// A problem beyond this column is located, but its line is not quoted.
const MAX_HEAD: usize = 200;
/// Characters of a line that are quoted from a problem's start.
const MAX_TAIL: usize = 100;
/// Characters of a cause, a cure or a file name.
const MAX_MESSAGE: usize = 600;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Warning,
    Error,
}

/// Byte offsets into the decoded text.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub start: usize,
    pub end: usize,
}

impl From<Range<usize>> for Span {
    fn from(Range { start, end }: Range<usize>) -> Self {
        Self { start, end }
    }
}

#[derive(Clone)]
pub struct Problem {
    /// `None` if it concerns the whole file.
    pub span: Option<Span>,
    /// What it conflicts with.
    pub other: Option<Span>,
    pub cause: String,
    pub cure: String,
}

impl Problem {
    pub fn new(span: Option<Span>, cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { span, other: None, cause: cause.into(), cure: cure.into() }
    }
}

#[derive(Clone)]
struct Diagnostic {
    severity: Severity,
    source: Arc<Source>,
    problem: Problem,
}

/// Errors and warnings. All are counted, and the first twenty are shown, errors first.
#[derive(Clone, Default)]
pub struct Diagnostics {
    shown: Vec<Diagnostic>,
    hidden: usize,
}

impl Diagnostics {
    pub(super) fn one(severity: Severity, source: &Arc<Source>, problem: Problem) -> Self {
        Self { shown: vec![Diagnostic { severity, source: source.clone(), problem }], hidden: 0 }
    }

    pub fn extend(&mut self, other: Diagnostics) {
        self.shown.extend(other.shown);
        self.shown.sort_by_key(|one| (std::cmp::Reverse(one.severity), one.problem.span));
        self.hidden += other.hidden + self.shown.len().saturating_sub(MAX_SHOWN);
        self.shown.truncate(MAX_SHOWN);
    }

    pub fn is_empty(&self) -> bool {
        self.shown.is_empty()
    }

    pub fn has_errors(&self) -> bool {
        self.shown.iter().any(|one| one.severity == Severity::Error)
    }

    /// Makes an error of every warning.
    pub fn promote_warnings(&mut self) {
        self.shown.iter_mut().for_each(|one| one.severity = Severity::Error);
    }

    /// Whether so many have been found that another is unlikely to be shown.
    pub(super) fn is_swamped(&self) -> bool {
        self.hidden > 10 * MAX_SHOWN
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts: Vec<_> = self.shown.iter().map(Diagnostic::render).collect();
        if self.hidden > 0 {
            parts.push(format!("and {} more, not shown", self.hidden));
        }
        f.write_str(&parts.join("\n\n"))
    }
}

impl fmt::Debug for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Diagnostics {}

impl Diagnostic {
    fn render(&self) -> String {
        let Self { severity, source, problem } = self;
        let level = match severity {
            Severity::Warning => Level::WARNING,
            Severity::Error => Level::ERROR,
        };
        let mut group = Group::with_title(level.primary_title(clip(&problem.cause, MAX_MESSAGE)));
        let path = clip(&source.name, MAX_MESSAGE);
        group = match problem.span {
            Some(span) => group.element(excerpt(&path, &source.text, span, None)),
            None => group.element(Origin::path(&path)),
        };
        let other = |span| excerpt(&path, &source.text, span, Some("also here"));
        group = group.elements(problem.other.map(other));
        let help = Level::HELP.message(clip(&problem.cure, MAX_MESSAGE));
        Renderer::plain().term_width(3 * (MAX_HEAD + MAX_TAIL)).render(&[group.element(help)])
    }
}

/// The line where `span` starts, made safe to print. With a `note` it is not the main place.
fn excerpt<'a>(path: &'a str, text: &str, span: Span, note: Option<&'a str>) -> Element<'a> {
    let start = (0..=span.start).rfind(|&at| text.is_char_boundary(at)).unwrap_or(0);
    let (before, after) = text.split_at(start);
    let line = before.matches('\n').count() + 1;
    let head = before.rsplit('\n').next().unwrap_or_default();
    let tail = after.lines().next().unwrap_or_default();
    let column = head.chars().count() + 1;
    if column > MAX_HEAD || text.lines().nth(line - 1).is_some_and(may_hold_password) {
        return Origin::path(path).line(line).char_column(column).into();
    }
    let head = clip(head, MAX_HEAD);
    let marked = tail.char_indices().take(MAX_TAIL).take_while(|(at, _)| start + at < span.end);
    let len: usize = marked.map(|(_, c)| printable(c).len_utf8()).sum();
    let kind = if note.is_some() { AnnotationKind::Context } else { AnnotationKind::Primary };
    let mark = kind.span(head.len()..head.len() + len).label(note);
    let snippet = Snippet::source(head + &clip(tail, MAX_TAIL));
    snippet.path(path).line_start(line).annotation(mark).into()
}

/// Whether a line or a key is to be kept from the screen and the log. It may be misspelled.
pub fn may_hold_password(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    ["passw", "sword", "secret", "md5"].iter().any(|part| text.contains(part))
}

/// Whether a terminal would act on `c`, or hide it, instead of showing it.
pub fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200b}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
}

fn printable(c: char) -> char {
    match c {
        '\t' => ' ',
        c if is_unprintable(c) => char::REPLACEMENT_CHARACTER,
        c => c,
    }
}

/// At most `limit` characters of `text`, made safe to print.
pub fn clip(text: &str, limit: usize) -> String {
    let mut chars = text.chars();
    let mut clipped: String = chars.by_ref().take(limit).map(printable).collect();
    if chars.next().is_some() {
        clipped += "...";
    }
    clipped
}
