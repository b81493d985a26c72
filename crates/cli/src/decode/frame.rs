//! What was found in one frame. Text and JSON are two prints of the same fields.

use std::fmt::{self, Display};

use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::output::printable;

/// The fields of a message that are printed below it, a line for each object.
const PARTS: [&str; 9] = [
    "attributes",
    "announced",
    "withdrawn",
    "treated_as_withdrawn",
    "skipped",
    "opaque",
    "objects",
    "records",
    "groups",
];

#[derive(Default, Serialize)]
pub struct Frame {
    /// From 1. In a hex file, the line.
    #[serde(rename = "frame")]
    pub number: u64,
    /// Since the Unix epoch.
    pub time_us: Option<u64>,
    layers: Vec<Value>,
    notes: Vec<String>,
    pub errors: Vec<String>,
    /// The capture holds only the start of the frame.
    #[serde(skip)]
    pub snapped: bool,
    /// The innermost layers rest on a guess.
    #[serde(skip)]
    pub guessed: bool,
}

impl Frame {
    pub fn numbered(number: u64) -> Self {
        Self { number, ..Self::default() }
    }

    /// Adds the next layer. `fields` is an object; its `messages` are printed a line each.
    pub fn layer(&mut self, protocol: &str, fields: Value) {
        self.layers.push(tagged("protocol", protocol, fields));
    }

    /// Adds a layer that is only named.
    pub fn undecoded(&mut self, protocol: &str, bytes: &[u8]) {
        self.layer(protocol, json!({ "undecoded_bytes": bytes.len() }));
    }

    pub fn depth(&self) -> usize {
        self.layers.len()
    }

    pub fn note(&mut self, text: impl Display) {
        self.notes.push(text.to_string());
    }

    pub fn error(&mut self, text: impl Display) {
        self.errors.push(text.to_string());
    }

    /// Whether there is nothing to print.
    pub fn is_empty(&self) -> bool {
        self.layers.is_empty() && self.notes.is_empty() && self.errors.is_empty()
    }
}

/// The object `fields`, with `key` put first.
pub fn tagged(key: &str, value: impl Serialize, fields: Value) -> Value {
    let mut object = Map::from_iter([(key.to_owned(), json!(value))]);
    if let Value::Object(fields) = fields {
        object.extend(fields);
    }
    object.into()
}

impl Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.number)?;
        if let Some(time) = self.time_us {
            let (seconds, micros) = (time / 1_000_000, time % 1_000_000);
            let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
            write!(f, " at {hour:02}:{minute:02}:{second:02}.{micros:06} UTC")?;
        }
        for layer in &self.layers {
            write!(f, "\n  {}", words_without(layer, &["messages"]))?;
            for message in layer["messages"].as_array().into_iter().flatten() {
                write!(f, "\n    {}", words_without(message, &PARTS))?;
                for key in PARTS {
                    let part = &message[key];
                    let items = part.as_array().map_or(std::slice::from_ref(part), Vec::as_slice);
                    for line in items.iter().map(words).filter(|line| !line.is_empty()) {
                        write!(f, "\n      {key} {line}")?;
                    }
                }
            }
        }
        self.notes.iter().try_for_each(|note| write!(f, "\n  note: {}", printable(note)))
    }
}

/// An object's fields on one line. What is absent, empty or false is left out.
fn words(object: &Value) -> String {
    words_without(object, &[])
}

fn words_without(object: &Value, omit: &[&str]) -> String {
    let word = |(key, value): (&String, &Value)| {
        let text = text(value)?;
        let is_name = matches!(key.as_str(), "protocol" | "type") || object["type"] == **key;
        Some(match value {
            Value::Bool(_) => key.clone(),
            _ if is_name => text,
            _ => format!("{key}={text}"),
        })
    };
    let fields =
        object.as_object().into_iter().flatten().filter(|(key, _)| !omit.contains(&key.as_str()));
    fields.filter_map(word).collect::<Vec<_>>().join(" ")
}

fn text(value: &Value) -> Option<String> {
    let within =
        |open, inner: String, close| (!inner.is_empty()).then(|| format!("{open}{inner}{close}"));
    match value {
        Value::Null | Value::Bool(false) => None,
        Value::String(text) if text.is_empty() || text.contains(' ') => Some(format!("{text:?}")),
        Value::String(text) => Some(printable(text)),
        Value::Object(_) => within('{', words(value), '}'),
        Value::Array(items) => {
            let item = |item: &Value| if item.is_object() { Some(words(item)) } else { text(item) };
            within('[', items.iter().filter_map(item).collect::<Vec<_>>().join(", "), ']')
        }
        Value::Bool(true) | Value::Number(_) => Some(value.to_string()),
    }
}
