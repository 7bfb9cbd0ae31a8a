//! The engine's tables in the config file.

use std::fmt;

use headrace_wire::Properties;
use serde::{Deserialize, Deserializer};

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
    pub(super) max_running: Option<u64>,
    pub(super) rate: Option<String>,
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

/// The same as [`headrace_wire::properties_from_table`].
// The check of the API against a release does not follow a re-export into another crate.
pub fn properties_from_table<'de, D: Deserializer<'de>>(input: D) -> Result<Properties, D::Error> {
    headrace_wire::properties_from_table(input)
}
