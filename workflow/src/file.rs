//! The workflow file, as written.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use headrace_wire::{Properties, properties_from_table};
use serde::Deserialize;
use serde::de::{self, Deserializer, MapAccess, Visitor, value::MapAccessDeserializer};
use serde_saphyr::{Error, Localizer, Location, Spanned, UserMessageFormatter};

use crate::source::{FileError, SourceFile};
use crate::spelling::UnknownName;
use crate::values::{Attempts, HumanDuration, Priority, one_or_many};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct WorkflowFile {
    pub(crate) name: Spanned<String>,
    #[serde(default)]
    pub(crate) queue: String,
    pub(crate) collapse: Option<bool>,
    #[serde(default)]
    pub(crate) workflow: Vec<Spanned<StageEntry>>,
    pub(crate) jobs: BTreeMap<String, Spanned<JobEntry>>,
}

/// The branches that run together: one name, or `parallel:` and a list. Each branch is a name, or
/// a list of names that run in turn.
pub(crate) struct StageEntry(pub(crate) Vec<Vec<String>>);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct JobEntry {
    #[serde(alias = "run")]
    pub(crate) payload: String,
    pub(crate) matrix: BTreeMap<String, Vec<String>>,
    pub(crate) detached: bool,
    pub(crate) queue: Option<String>,
    pub(crate) priority: Option<Priority>,
    pub(crate) group: String,
    pub(crate) attempts: Option<Attempts>,
    #[serde(deserialize_with = "properties_from_table")]
    pub(crate) properties: Properties,
    #[serde(deserialize_with = "properties_from_table")]
    pub(crate) attrs: Properties,
    pub(crate) deadline: Option<HumanDuration>,
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) blocked_by: Vec<String>,
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) run_window: Vec<String>,
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) freeze_window: Vec<String>,
    pub(crate) zone: String,
    pub(crate) affinity: String,
    #[serde(alias = "limit", deserialize_with = "one_or_many")]
    pub(crate) limits: Vec<String>,
    #[serde(alias = "rate", deserialize_with = "one_or_many")]
    pub(crate) rates: Vec<String>,
    pub(crate) timeout: Option<HumanDuration>,
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) backoff: Vec<String>,
}

impl WorkflowFile {
    pub(crate) fn parse(source: &SourceFile) -> Result<Self, FileError> {
        serde_saphyr::from_str(source.text()).map_err(|error| {
            let line = error.location().map_or(1, |place| place.line() as usize);
            let suggestion = match error.original_error() {
                Error::SerdeUnknownField { field, expected, .. } => {
                    UnknownName::field(field, expected).suggestion()
                }
                _ => None,
            };
            let formatter = UserMessageFormatter.with_localizer(&WithoutLocation);
            let message = || error.without_snippet().render_with_formatter(&formatter);
            source.error(line, suggestion.unwrap_or_else(message))
        })
    }
}

/// Leaves the error's place out of the parser's message, because a [`FileError`] starts with it.
struct WithoutLocation;

impl Localizer for WithoutLocation {
    fn attach_location<'a>(&self, message: Cow<'a, str>, _: Location) -> Cow<'a, str> {
        message
    }

    fn alias_used_at(&self, _: Location) -> String {
        String::new()
    }
}

pub(crate) fn line_of<T>(value: &Spanned<T>) -> usize {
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
