//! The config file. One file serves every server, and each checks all of it.

use std::path::{Path, PathBuf};

use clap::Args;
use headrace_access::{Access, AccessConfig, ConfigError, Scope, TlsConfig, Tokens};
use headrace_engine::policy::{
    EngineConfig, GroupConfig, Policy, PolicyConfig, QueueConfig, RouteConfig,
};
use headrace_workflow::spelling::{PathStep, UnknownName};
use headrace_workflow::{FileError, SourceFile};
use serde::Deserialize;
use serde_path_to_error::Segment;
use toml::de::{DeTable, DeValue};

use crate::error::CliResult;
use crate::input::read_text;

#[derive(Args, Clone)]
pub(crate) struct ConfigFlag {
    /// The config file (TOML)
    #[arg(long = "config", env = "HEADRACE_CONFIG", value_name = "FILE")]
    pub(crate) path: Option<PathBuf>,
}

impl ConfigFlag {
    /// Standard input cannot be read twice.
    pub(crate) fn path_to_reload(&self) -> Option<PathBuf> {
        self.path.clone().filter(|path| path != "-")
    }

    /// The defaults, if no file was named.
    pub(crate) fn load(&self) -> CliResult<Config> {
        self.path.as_deref().map_or_else(|| Ok(Config::default()), Config::read)
    }
}

#[derive(Default)]
pub(crate) struct Config {
    pub(crate) policy: Policy,
    pub(crate) access: AccessConfig,
    source: SourceFile,
    pub(crate) gateway: headrace_gateway::Config,
    pub(crate) executor: headrace_executor::Config,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ConfigFile {
    engine: EngineConfig,
    route: Vec<RouteConfig>,
    queue: Vec<QueueConfig>,
    group: Vec<GroupConfig>,
    token: Tokens,
    tls: Option<TlsConfig>,
    gateway: headrace_gateway::Config,
    executor: headrace_executor::Config,
}

impl ConfigFile {
    fn parse(source: &SourceFile) -> Result<Self, FileError> {
        let report = |error: &toml::de::Error, suggestion: Option<String>| {
            let message = || error.message().replace("expected a sequence", EXPECTED_LIST);
            let offset = error.span().map_or(0, |span| span.start);
            source.error_at(offset, suggestion.unwrap_or_else(message))
        };
        let input =
            toml::Deserializer::parse(source.text()).map_err(|error| report(&error, None))?;
        serde_path_to_error::deserialize(input).map_err(|error| {
            let steps = error.path().iter().map(|segment| match segment {
                Segment::Map { key } => PathStep::Key(key),
                _ => PathStep::Item,
            });
            let written = error.inner().span().and_then(|span| source.text().get(span));
            let value = written.and_then(|written| DeValue::parse(written).ok());
            // What does not parse as a value is a bare key.
            let text = value.as_ref().map_or(written, |value| value.get_ref().as_str());
            let path: Vec<_> = steps.chain(text.map(PathStep::Text)).collect();
            report(error.inner(), UnknownName::find::<Self>(&path).and_then(|it| it.suggestion()))
        })
    }
}

impl Config {
    pub(crate) fn read(path: &Path) -> CliResult<Self> {
        let mut config = Self::parse(read_text(path)?)?;
        config.access.folder = path.parent().map(Into::into).unwrap_or_default();
        if let Some(s3) = &mut config.gateway.s3 {
            s3.resolve_paths(&config.access.folder);
        }
        config.gateway.fetch.resolve_paths(&config.access.folder);
        // The first release started these paths at the working folder, and what it hid stays hidden.
        let hide = &mut config.executor.hide;
        let relative = hide.iter().filter(|path| path.is_relative());
        hide.extend(relative.map(|path| config.access.folder.join(path)).collect::<Vec<_>>());
        Ok(config)
    }

    /// Reads the secrets and certificates, which only a server that listens needs to have.
    pub(crate) fn load_access(&self, scope: Scope) -> CliResult<Access> {
        let access = Access::load_for(&self.access, scope)
            .map_err(|error| access_error(&self.source, &error))?;
        log_absent_secrets(&access);
        Ok(access)
    }

    /// Reads the file again and, if all of it is sound, puts its tokens and certificates in force.
    pub(crate) fn reload(path: &Path, access: &Access) -> Result<Self, String> {
        let config = Self::read(path).map_err(|failure| failure.cause)?;
        access
            .reload(&config.access)
            .map_err(|error| access_error(&config.source, &error).to_string())?;
        log_absent_secrets(access);
        Ok(config)
    }

    pub(crate) fn parse(source: SourceFile) -> Result<Self, FileError> {
        let file = ConfigFile::parse(&source)?;
        let mut rules = PolicyConfig::default();
        rules.engine = file.engine;
        rules.route = file.route;
        rules.queue = file.queue;
        rules.group = file.group;
        let policy = Policy::new(rules).map_err(|error| {
            let at = offset_of(&source, error.table, error.index, error.key);
            source.error_at(at.unwrap_or(0), error)
        })?;

        let mut access = AccessConfig::default();
        (access.token, access.tls) = (file.token, file.tls);
        access.validate().map_err(|error| access_error(&source, &error))?;

        let ConfigFile { gateway, executor, .. } = file;
        let refuse = |table, cause: String| {
            source.error_at(offset_of(&source, table, None, &cause).unwrap_or(0), cause)
        };
        gateway.validate().map_err(|error| refuse("gateway", error.to_string()))?;
        executor.validate().map_err(|error| refuse("executor", error.to_string()))?;
        if !executor.selector.is_empty() {
            let parsed = policy.selector(&executor.selector);
            parsed.map_err(|error| refuse("executor", format!("executor, `selector`: {error}")))?;
        }
        Ok(Self { policy, access, source, gateway, executor })
    }
}

fn log_absent_secrets(access: &Access) {
    let tokens = access.absent_secrets().join(", ");
    if !tokens.is_empty() {
        tracing::info!(tokens, "this server does without the secrets that it cannot read");
    }
}

fn access_error(source: &SourceFile, error: &ConfigError) -> FileError {
    source.error_at(offset_of(source, error.table, error.index, error.key).unwrap_or(0), error)
}

const EXPECTED_LIST: &str = "expected a list: [a, b], or a table in double brackets";

/// Where the value starts of the first key that `words` mention, or else where its table does.
fn offset_of(source: &SourceFile, table: &str, index: Option<usize>, words: &str) -> Option<usize> {
    let root = DeTable::parse(source.text()).ok()?;
    let mut table = root.get_ref().get(table)?;
    if let Some(index) = index {
        table = table.get_ref().get(index)?;
    }
    let mut words = words.split(|c: char| !c.is_alphanumeric() && c != '_');
    Some(words.find_map(|word| table.get_ref().get(word)).unwrap_or(table).span().start)
}
