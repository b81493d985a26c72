//! Collects problems while a file is read, so that one run shows them all.

use std::cell::RefCell;
use std::hash::Hash;
use std::sync::Arc;

use hashbrown::hash_map::{Entry, HashMap};

use super::diagnostics::{Diagnostics, Problem, Severity, Span, clip};
use super::source::Source;

/// A value, and where the file gives it.
#[derive(Debug, Clone, Copy)]
pub struct At<T> {
    pub value: T,
    pub span: Span,
}

pub struct Report {
    source: Arc<Source>,
    found: RefCell<Diagnostics>,
}

impl Report {
    pub fn new(source: Arc<Source>) -> Self {
        Self { source, found: RefCell::default() }
    }

    pub fn finish(self) -> Diagnostics {
        self.found.into_inner()
    }

    fn add(&self, severity: Severity, problem: Problem) {
        self.found.borrow_mut().extend(Diagnostics::one(severity, &self.source, problem));
    }

    pub fn error(&self, span: Span, cause: impl Into<String>, cure: impl Into<String>) {
        self.add(Severity::Error, Problem::new(Some(span), cause, cure));
    }

    pub fn warn(&self, span: Span, cause: impl Into<String>, cure: impl Into<String>) {
        self.add(Severity::Warning, Problem::new(Some(span), cause, cure));
    }

    /// Two places that cannot both stand. The later one is blamed.
    pub fn conflict(&self, a: Span, b: Span, cause: impl Into<String>, cure: impl Into<String>) {
        let problem = Problem::new(Some(a.max(b)), cause, cure);
        self.add(Severity::Error, Problem { other: Some(a.min(b)), ..problem });
    }

    /// The file's own spelling of a value, cut short.
    pub fn quote(&self, span: Span) -> String {
        let text = self.source.text.get(span.start..span.end).unwrap_or_default();
        clip(text.lines().next().unwrap_or_default(), 48)
    }

    /// The known word that `word` is most likely a slip for.
    pub fn closest<'k>(&self, word: &str, known: impl Iterator<Item = &'k str>) -> Option<&'k str> {
        // Comparing every wrong name with every right one would take quadratic time.
        if self.found.borrow().is_swamped() {
            return None;
        }
        let word = clip(word, 128).to_lowercase();
        let distances =
            known.map(|known| (strsim::osa_distance(&word, &known.to_lowercase()), known));
        let (distance, known) = distances.min()?;
        let longer = word.chars().count().max(known.chars().count());
        (distance <= longer.div_ceil(4)).then_some(known)
    }
}

/// Things that may be given once only, or to one owner only.
pub struct Claims<K, Owner = ()>(HashMap<K, At<Owner>>);

impl<K, Owner> Default for Claims<K, Owner> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Hash + Eq, Owner: Clone> Claims<K, Owner> {
    /// Returns the first claim to `key`, unless this is it.
    pub fn claim(&mut self, key: K, owner: Owner, span: Span) -> Option<At<Owner>> {
        match self.0.entry(key) {
            Entry::Occupied(first) => Some(first.get().clone()),
            Entry::Vacant(vacant) => {
                vacant.insert(At { value: owner, span });
                None
            }
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.0.keys()
    }

    pub fn owners(&self) -> impl Iterator<Item = &Owner> {
        self.0.values().map(|claim| &claim.value)
    }

    pub fn get(&self, key: &K) -> Option<&At<Owner>> {
        self.0.get(key)
    }
}

impl<K: Hash + Eq> Claims<K> {
    /// Returns where `key` was first given, unless this is the first time.
    pub fn repeat(&mut self, key: K, span: Span) -> Option<Span> {
        self.claim(key, (), span).map(|first| first.span)
    }
}
