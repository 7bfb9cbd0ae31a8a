//! The engine's tables in the config file.

use std::fmt;

use headrace_wire::Properties;
use serde::Deserialize;
use serde::de::{self, Deserializer, MapAccess, SeqAccess, Visitor};

use super::EngineConfig;

/// The unchecked form of a [`Policy`](super::Policy).
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PolicyConfig {
    /// `[engine]`.
    pub engine: EngineConfig,
    /// `[[route]]`: the first match wins.
    pub route: Vec<RouteConfig>,
    /// `[[queue]]`: the first eligible wins.
    pub queue: Vec<QueueConfig>,
    /// `[[group]]`.
    pub group: Vec<GroupConfig>,
}

/// A routing rule.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteConfig {
    #[serde(rename = "match")]
    pub(super) query: String,
    #[serde(default)]
    pub(super) queue: String,
}

/// A provisioned queue.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct QueueConfig {
    pub(super) name: String,
    #[serde(default = "yes")]
    pub(super) allow_unmatched: bool,
    #[serde(default, deserialize_with = "properties_from_table")]
    pub(super) properties: Properties,
    #[serde(default, deserialize_with = "properties_from_table")]
    pub(super) attrs: Properties,
    pub(super) max_depth: Option<u64>,
}

fn yes() -> bool {
    true
}

/// A group's share of the workers.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GroupConfig {
    pub(super) name: String,
    pub(super) weight: u32,
}

/// A bad value in a [`PolicyConfig`], with enough to find its line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{table}{}, `{key}`: {cause}", index.map(|i| format!(" {}", i + 1)).unwrap_or_default())]
#[non_exhaustive]
pub struct PolicyError {
    /// The table's name.
    pub table: &'static str,
    /// Which entry of a repeated table, from 0.
    pub index: Option<usize>,
    /// The key of the bad value.
    pub key: &'static str,
    /// What is wrong with it.
    pub cause: String,
}

impl PolicyError {
    pub(super) fn new(
        table: &'static str,
        index: Option<usize>,
        key: &'static str,
        cause: impl fmt::Display,
    ) -> Self {
        Self { table, index, key, cause: cause.to_string() }
    }
}

/// Reads [`Properties`] as people write them: a table whose values are text, whole numbers,
/// booleans, or lists of those. For serde's `deserialize_with`.
pub fn properties_from_table<'de, D: Deserializer<'de>>(input: D) -> Result<Properties, D::Error> {
    input.deserialize_map(Table)
}

struct Table;

impl<'de> Visitor<'de> for Table {
    type Value = Properties;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table of keys and their values")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Properties, A::Error> {
        let mut pairs = Vec::new();
        while let Some((key, Values(values))) = map.next_entry::<String, Values>()? {
            pairs.extend(values.into_iter().map(|value| (key.clone(), value)));
        }
        Ok(pairs.into_iter().collect())
    }
}

#[derive(Default)]
struct Values(Vec<String>);

impl<'de> Deserialize<'de> for Values {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for Values {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("quoted text, a whole number, a boolean, or a list of them")
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Result<Self, E> {
        Ok(Self(vec![value.into()]))
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Self, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<Self, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<Self, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_unit<E: de::Error>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut seq: A) -> Result<Self, A::Error> {
        while let Some(Self(values)) = seq.next_element()? {
            self.0.extend(values);
        }
        Ok(self)
    }
}
