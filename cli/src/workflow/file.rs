//! The workflow file, as written.

use std::collections::BTreeMap;
use std::fmt;

use headrace_engine::policy::properties_from_table;
use headrace_wire::Properties;
use serde::Deserialize;
use serde::de::{self, Deserializer, MapAccess, Visitor, value::MapAccessDeserializer};
use serde_saphyr::{Spanned, UserMessageFormatter};

use crate::failure::Failure;
use crate::input::Source;
use crate::input::values::{Attempts, Priority, Span, one_or_many};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WorkflowFile {
    pub(super) name: Spanned<String>,
    #[serde(default)]
    pub(super) queue: String,
    pub(super) collapse: Option<bool>,
    #[serde(default)]
    pub(super) workflow: Vec<Spanned<StageEntry>>,
    pub(super) jobs: BTreeMap<String, Spanned<JobEntry>>,
}

/// The branches that run together: one name, or `parallel:` and a list. Each branch is a name, or
/// a list of names that run in turn.
pub(super) struct StageEntry(pub(super) Vec<Vec<String>>);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct JobEntry {
    #[serde(alias = "run")]
    pub(super) payload: String,
    pub(super) matrix: BTreeMap<String, Vec<String>>,
    pub(super) detached: bool,
    pub(super) queue: Option<String>,
    pub(super) priority: Option<Priority>,
    pub(super) group: String,
    pub(super) attempts: Option<Attempts>,
    #[serde(deserialize_with = "properties_from_table")]
    pub(super) properties: Properties,
    #[serde(deserialize_with = "properties_from_table")]
    pub(super) attrs: Properties,
    pub(super) deadline: Option<Span>,
    #[serde(deserialize_with = "one_or_many")]
    pub(super) blocked_by: Vec<String>,
    #[serde(deserialize_with = "one_or_many")]
    pub(super) run_window: Vec<String>,
    #[serde(deserialize_with = "one_or_many")]
    pub(super) freeze_window: Vec<String>,
    pub(super) zone: String,
    pub(super) affinity: String,
}

impl WorkflowFile {
    pub(super) fn parse(source: &Source) -> Result<Self, Failure> {
        serde_saphyr::from_str(&source.text).map_err(|error| {
            let line = error.location().map_or(1, |place| place.line() as usize);
            let text = error.without_snippet().render_with_formatter(&UserMessageFormatter);
            source.error(line, text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause))
        })
    }
}

pub(super) fn line_of<T>(value: &Spanned<T>) -> usize {
    value.referenced.line() as usize
}

impl<'de> Deserialize<'de> for StageEntry {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(StageEntry(Vec::new()))
    }
}

impl<'de> Visitor<'de> for StageEntry {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a job's name, or `parallel:` and a list of branches")
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Self, E> {
        Ok(Self(vec![vec![name.into()]]))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self, A::Error> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Parallel {
            parallel: Vec<Branch>,
        }
        #[derive(Deserialize)]
        struct Branch(#[serde(deserialize_with = "one_or_many")] Vec<String>);

        let stage = Parallel::deserialize(MapAccessDeserializer::new(map))?;
        Ok(Self(stage.parallel.into_iter().map(|branch| branch.0).collect()))
    }
}
