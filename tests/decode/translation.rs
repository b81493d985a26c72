//! Putting our JSON into tshark's terms.

use serde_json::Value;

use crate::tshark::{Fields, decimal};

/// The number that `codes`, a list of `word=number`, has for a word. Any other text stays.
pub fn code(codes: &str, word: &Value) -> String {
    let word = word.as_str().unwrap();
    let mut codes = codes.split_whitespace().filter_map(|pair| pair.split_once('='));
    decimal(codes.find(|(name, _)| *name == word).map_or(word, |(_, code)| code))
}

pub struct Translation {
    pub fields: Fields,
    codes: &'static str,
}

impl Translation {
    pub fn new(codes: &'static str) -> Self {
        Self { fields: Fields::new(), codes }
    }

    pub fn put(&mut self, name: &str, value: impl ToString) {
        self.fields.entry(name.into()).or_default().push(value.to_string());
    }

    /// Copies fields of `object`, given as `ours=tshark's`, where it has them.
    pub fn copy(&mut self, object: &Value, pairs: &str) {
        for (ours, name) in pairs.split_whitespace().filter_map(|pair| pair.split_once('=')) {
            let value = &object[ours];
            for value in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
                match value {
                    Value::Null => {}
                    Value::Bool(flag) => self.put(name, u8::from(*flag)),
                    Value::String(_) => self.put(name, code(self.codes, value)),
                    _ => self.put(name, value),
                }
            }
        }
    }

    /// Puts the two halves of a text such as `198.51.100.1:0`.
    pub fn split(&mut self, text: &Value, separator: char, names: [&str; 2]) {
        if let Some((first, second)) = text.as_str().and_then(|text| text.split_once(separator)) {
            self.put(names[0], first);
            self.put(names[1], second);
        }
    }

    pub fn family(&mut self, name: &str, address: &Value) {
        if let Some(address) = address.as_str() {
            self.put(name, if address.contains(':') { 2 } else { 1 });
        }
    }

    pub fn bits(&mut self, value: &Value, prefix: &str, lowest_first: &str) {
        let Some(value) = value.as_u64() else { return };
        for (bit, name) in lowest_first.split_whitespace().enumerate() {
            self.put(&format!("{prefix}{name}"), value >> bit & 1);
        }
    }
}
