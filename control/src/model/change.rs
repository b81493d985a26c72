//! The difference between two configurations, for an operator to read.

use std::fmt::{self, Display, Formatter};

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// One binding that comes, goes or changes. It displays as one line.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub action: Action,
    /// Such as `pw 198.51.100.2 in blue`.
    pub subject: String,
    /// Empty unless the action is [`Action::Change`].
    pub fields: Vec<FieldChange>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Add,
    Change,
    Remove,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FieldChange {
    pub field: String,
    pub from: Value,
    pub to: Value,
}

impl Change {
    pub(crate) fn between<T: Serialize + PartialEq>(
        subject: &dyn Display,
        old: Option<&T>,
        new: Option<&T>,
    ) -> Option<Self> {
        let mut fields = Vec::new();
        let action = match (old, new) {
            _ if old == new => return None,
            (None, _) => Action::Add,
            (_, None) => Action::Remove,
            (Some(old), Some(new)) => {
                let value = |binding| serde_json::to_value(binding).unwrap_or_default();
                compare("", &value(old), &value(new), &mut fields);
                Action::Change
            }
        };
        Some(Self { action, subject: subject.to_string(), fields })
    }
}

/// Finds the innermost fields that differ.
fn compare(field: &str, from: &Value, to: &Value, found: &mut Vec<FieldChange>) {
    match (from, to) {
        _ if from == to => {}
        (Value::Object(from), Value::Object(to)) if from.keys().eq(to.keys()) => {
            for ((field, from), to) in from.iter().zip(to.values()) {
                compare(field, from, to, found);
            }
        }
        (Value::Array(from), Value::Array(to))
            if from.len() == 1 && to.len() == 1 && from[0].is_object() =>
        {
            compare(field, &from[0], &to[0], found);
        }
        _ => found.push(FieldChange { field: field.into(), from: from.clone(), to: to.clone() }),
    }
}

fn words(value: &Value) -> String {
    match value {
        Value::Null => "none".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) => {
            format!("[{}]", items.iter().map(words).collect::<Vec<_>>().join(", "))
        }
        Value::Object(fields) => {
            let set = fields.iter().filter(|(_, value)| !value.is_null());
            let set = set.map(|(field, value)| format!("{field} {}", words(value)));
            format!("({})", set.collect::<Vec<_>>().join(" "))
        }
        Value::Bool(_) | Value::Number(_) => value.to_string(),
    }
}

impl Display for Change {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let sign = match self.action {
            Action::Add => '+',
            Action::Change => '~',
            Action::Remove => '-',
        };
        write!(f, "{sign} {}", self.subject)?;
        for (index, FieldChange { field, from, to }) in self.fields.iter().enumerate() {
            let separator = if index == 0 { ':' } else { ',' };
            write!(f, "{separator} {field} {} -> {}", words(from), words(to))?;
        }
        Ok(())
    }
}
