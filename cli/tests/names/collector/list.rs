//! The list of names, and its text: one `name | fact fact` a line.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde_json::Value;

/// Objects whose keys the user chooses.
const MAPS: [&str; 2] = ["properties", "attrs"];
/// Fields whose value is one of a few words, which programs compare.
const WORDS: [&str; 8] =
    ["collapse", "end", "error", "missed", "outcome", "role", "state", "verdict"];

/// Each name, with the facts about it that a program may rely on.
#[derive(Default)]
pub(crate) struct Names(BTreeMap<String, BTreeSet<String>>);

impl Names {
    pub(crate) fn parse(text: &str) -> Self {
        let mut names = Self::default();
        for line in text.lines() {
            let (name, facts) = line.split_once(" | ").unwrap_or((line, ""));
            names.add(name, facts.split_whitespace());
        }
        names
    }

    pub(super) fn add(&mut self, name: impl ToString, facts: impl IntoIterator<Item: ToString>) {
        let known = self.0.entry(name.to_string()).or_default();
        known.extend(facts.into_iter().map(|fact| fact.to_string()));
    }

    /// Adds the path and type of every field. A null shows only that its field exists.
    pub(super) fn add_json(&mut self, source: &str, value: &Value) {
        self.add_field(&format!("{source} $"), "", value);
    }

    fn add_field(&mut self, path: &str, key: &str, value: &Value) {
        let kind = match value {
            Value::Null => None,
            Value::Bool(_) => Some("boolean"),
            Value::Number(number) => Some(if number.is_f64() { "number" } else { "integer" }),
            Value::String(text) => {
                if WORDS.contains(&key) && !text.is_empty() && !text.contains(' ') {
                    self.add(path, [format!("={text}")]);
                }
                Some("string")
            }
            Value::Array(items) => {
                items.iter().for_each(|item| self.add_field(&format!("{path}[]"), "", item));
                Some("array")
            }
            Value::Object(fields) => {
                for (name, field) in fields {
                    let name = if MAPS.contains(&key) { "*" } else { name };
                    self.add_field(&format!("{path}.{name}"), name, field);
                }
                Some("object")
            }
        };
        self.add(path, kind);
    }

    /// The names and facts that `other` lacks.
    pub(crate) fn without(mut self, other: &Self) -> Self {
        self.0.retain(|name, facts| {
            let Some(kept) = other.0.get(name) else { return true };
            facts.retain(|fact| !kept.contains(fact));
            !facts.is_empty()
        });
        self
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromIterator<Self> for Names {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        let mut all = Self::default();
        parts.into_iter().flat_map(|part| part.0).for_each(|(name, facts)| all.add(name, facts));
        all
    }
}

impl fmt::Display for Names {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(name, facts)| {
            let facts = Vec::from_iter(facts.iter().map(String::as_str)).join(" ");
            writeln!(f, "{name}{}{facts}", if facts.is_empty() { "" } else { " | " })
        })
    }
}
