//! Reads the keys of one TOML table. A key exists by being asked for: the rest are unknown.

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::diagnostics::{Span, clip, may_hold_password};
use super::report::{At, Report};
use super::value::{BOOL, Kind};

type Value<'a> = &'a Spanned<DeValue<'a>>;

pub struct Table<'a> {
    pub span: Span,
    /// The key that it is under.
    name: &'static str,
    entries: &'a DeTable<'a>,
    report: &'a Report,
    known: Vec<&'static str>,
    /// Required keys that are absent, each with what it wants.
    missing: Vec<(&'static str, &'static str)>,
    sound: bool,
}

impl<'a> Table<'a> {
    pub fn root(entries: &'a DeTable<'a>, report: &'a Report) -> Self {
        Self::new("", Span::default(), entries, report)
    }

    fn new(name: &'static str, span: Span, entries: &'a DeTable<'a>, report: &'a Report) -> Self {
        Self { span, name, entries, report, known: Vec::new(), missing: Vec::new(), sound: true }
    }

    pub fn has(&self, key: &str) -> bool {
        self.place(key).is_some()
    }

    /// Whether a key that takes a table or a plain value has a table.
    pub fn has_table(&self, key: &str) -> bool {
        let mut entries = self.entries.iter();
        entries
            .any(|(k, value)| k.get_ref().eq_ignore_ascii_case(key) && value.get_ref().is_table())
    }

    /// Where a key is given.
    pub fn place(&self, key: &str) -> Option<Span> {
        let given = self.entries.keys().find(|given| given.get_ref().eq_ignore_ascii_case(key));
        given.map(|given| given.span().into())
    }

    fn get(&mut self, key: &'static str) -> Option<Value<'a>> {
        self.known.push(key);
        let mut given = self.entries.iter().filter(|(k, _)| k.get_ref().eq_ignore_ascii_case(key));
        let (first, value) = given.next()?;
        // They cannot be merged: TOML puts a `[[vpls.ac]]` under the last `[[vpls]]`, even if a
        // `[[VPLS]]` came between, and that is another customer's.
        if let Some((second, _)) = given.next() {
            let cause = format!("`{key}` is spelled in two ways");
            let cure = format!("write `{key}` in lower case throughout");
            self.report.conflict(first.span().into(), second.span().into(), cause, cure);
            self.sound = false;
        }
        Some(value)
    }

    fn refuse(&mut self, key: &str, value: Value<'_>, fault: &str, cure: String) {
        let span = value.span().into();
        let cause = match value.get_ref() {
            DeValue::Array(_) | DeValue::Table(_) => format!("`{key}` {fault}"),
            _ if may_hold_password(key) => format!("`{key}` {fault}"),
            _ => format!("`{key}` = {} {fault}", self.report.quote(span)),
        };
        self.report.error(span, cause, cure);
        self.sound = false;
    }

    fn read<T>(&mut self, key: &str, value: Value<'_>, kind: &Kind<T>) -> Option<At<T>> {
        let read = (kind.read)(value.get_ref());
        let read =
            read.map_err(|fault| self.refuse(key, value, fault, format!("give {}", kind.wanted)));
        Some(At { value: read.ok()?, span: value.span().into() })
    }

    pub fn optional<T>(&mut self, key: &'static str, kind: Kind<T>) -> Option<At<T>> {
        let value = self.get(key)?;
        self.read(key, value, &kind)
    }

    pub fn required<T>(&mut self, key: &'static str, kind: Kind<T>) -> Option<At<T>> {
        if !self.has(key) {
            self.missing.push((key, kind.wanted));
        }
        self.optional(key, kind)
    }

    /// Keys that were not given, but may be what a misspelled one meant.
    pub fn absent<T>(&mut self, keys: &[&'static str]) -> Option<T> {
        self.known.extend(keys);
        None
    }

    /// For a value whose place no later check needs.
    pub fn value<T>(&mut self, key: &'static str, kind: Kind<T>) -> Option<T> {
        self.optional(key, kind).map(|at| at.value)
    }

    /// Where a key that is false by default is set to true.
    pub fn flag(&mut self, key: &'static str) -> Option<Span> {
        self.optional(key, BOOL).filter(|flag| flag.value).map(|flag| flag.span)
    }

    /// One of some fixed words, in any letter case.
    pub fn word<T: Copy>(&mut self, key: &'static str, words: &[(&str, T)]) -> Option<At<T>> {
        let value = self.get(key)?;
        let given = value.get_ref().as_str().unwrap_or_default();
        if let Some(word) = words.iter().find(|word| word.0.eq_ignore_ascii_case(given)) {
            return Some(At { value: word.1, span: value.span().into() });
        }
        let quoted: Vec<_> = words.iter().map(|word| format!("\"{}\"", word.0)).collect();
        let mut cure = format!("give one of {}", quoted.join(", "));
        if let Some(word) = self.report.closest(given, words.iter().map(|word| word.0)) {
            cure = format!("did you mean \"{word}\"? Else {cure}");
        }
        self.refuse(key, value, "is not a known word", cure);
        None
    }

    pub fn list<T>(&mut self, key: &'static str, kind: Kind<T>) -> Option<At<Vec<At<T>>>> {
        let list = self.get(key)?;
        let Some(items) = list.get_ref().as_array() else {
            self.refuse(key, list, "is not a list", format!("put it in brackets: `{key} = [...]`"));
            return None;
        };
        let items = items.iter().filter_map(|item| self.read(key, item, &kind));
        Some(At { value: items.collect(), span: list.span().into() })
    }

    pub fn table(&mut self, key: &'static str) -> Option<Table<'a>> {
        let value = self.get(key)?;
        let table = self.child(key, value);
        if table.is_none() {
            let cure = format!("write `{key} = {{ ... }}`, or a section in single brackets");
            self.refuse(key, value, "is not a table", cure);
        }
        table
    }

    pub fn tables(&mut self, key: &'static str) -> Vec<Table<'a>> {
        let Some(value) = self.get(key) else { return Vec::new() };
        let items = value.get_ref().as_array();
        let tables =
            items.and_then(|items| items.iter().map(|item| self.child(key, item)).collect());
        tables.unwrap_or_else(|| {
            let section = if self.name.is_empty() { key } else { &format!("{}.{key}", self.name) };
            let cure =
                format!("write `{key} = [{{ ... }}]`, or a `[[{section}]]` section for each");
            self.refuse(key, value, "is not a list of tables", cure);
            Vec::new()
        })
    }

    fn child(&self, key: &'static str, value: Value<'a>) -> Option<Table<'a>> {
        Some(Self::new(key, value.span().into(), value.get_ref().as_table()?, self.report))
    }

    /// Reports unknown and missing keys. `later` are keys that a later release will take.
    ///
    /// Returns `None` if anything was wrong. A value that was refused reads as absent, so checks
    /// that went on would report problems that the file does not have.
    pub fn finish(mut self, later: &[&str]) -> Option<()> {
        for key in self.entries.keys() {
            let is = |known: &&str| known.eq_ignore_ascii_case(key.get_ref());
            if self.known.iter().any(is) {
                continue;
            }
            self.sound = false;
            if later.iter().any(is) {
                let cause = format!("`{}` is not supported in this release", key.get_ref());
                let cure = "remove it, and configure labels and trees statically";
                self.report.error(key.span().into(), cause, cure);
                self.missing.clear();
            } else {
                self.unknown(key.get_ref(), key.span().into());
            }
        }
        for (key, wanted) in &self.missing {
            let cause = format!("`{key}` is missing {}", self.whereabouts("from"));
            self.report.error(self.span, cause, format!("add `{key}`, and give {wanted}"));
        }
        (self.sound && self.missing.is_empty()).then_some(())
    }

    fn unknown(&mut self, key: &str, span: Span) {
        let cure = match self.report.closest(key, self.known.iter().copied()) {
            Some(meant) => {
                self.missing.retain(|missing| missing.0 != meant);
                format!("did you mean `{meant}`?")
            }
            None => format!("remove or move it: the keys here are {}", self.known.join(", ")),
        };
        let cause = format!("unknown key `{}` {}", clip(key, 48), self.whereabouts("in"));
        self.report.error(span, cause, cure);
    }

    fn whereabouts(&self, preposition: &str) -> String {
        match self.name {
            "" => "at the top of the file".into(),
            name => format!("{preposition} `{name}`"),
        }
    }
}
