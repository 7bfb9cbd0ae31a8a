//! The config file. One file serves every server, and each checks all of it.

use std::path::{Path, PathBuf};

use clap::Args;
use headrace_engine::policy::{
    EngineConfig, GroupConfig, Policy, PolicyConfig, PolicyError, QueueConfig, RouteConfig,
};
use serde::Deserialize;
use toml::de::DeTable;

use crate::failure::Outcome;
use crate::input::Source;

#[derive(Args, Clone)]
pub(crate) struct ConfigFlag {
    /// The config file (TOML)
    #[arg(long = "config", env = "HEADRACE_CONFIG", value_name = "FILE")]
    pub(crate) path: Option<PathBuf>,
}

impl ConfigFlag {
    /// The defaults, if no file was named.
    pub(crate) fn load(&self) -> Outcome<Config> {
        self.path.as_deref().map_or_else(|| Ok(Config::default()), Config::read)
    }
}

#[derive(Default)]
pub(crate) struct Config {
    pub(crate) policy: Policy,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Tables {
    engine: EngineConfig,
    route: Vec<RouteConfig>,
    queue: Vec<QueueConfig>,
    group: Vec<GroupConfig>,
}

impl Config {
    pub(crate) fn read(path: &Path) -> Outcome<Self> {
        let source = Source::read(path)?;
        let tables: Tables = toml::from_str(&source.text).map_err(|error| {
            let cause = error.message().replace("expected a sequence", EXPECTED_LIST);
            source.error_at(error.span().map_or(0, |span| span.start), cause)
        })?;
        let mut rules = PolicyConfig::default();
        rules.engine = tables.engine;
        rules.route = tables.route;
        rules.queue = tables.queue;
        rules.group = tables.group;
        let policy = Policy::new(rules).map_err(|error| {
            source.error_at(offset_of(&error, &source.text).unwrap_or(0), error)
        })?;
        Ok(Self { policy })
    }
}

const EXPECTED_LIST: &str = "expected a list: [a, b], or a table in double brackets";

fn offset_of(error: &PolicyError, text: &str) -> Option<usize> {
    let root = DeTable::parse(text).ok()?;
    let mut table = root.get_ref().get(error.table)?;
    if let Some(index) = error.index {
        table = table.get_ref().get(index)?;
    }
    Some(table.get_ref().get(error.key).unwrap_or(table).span().start)
}
