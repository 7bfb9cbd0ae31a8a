//! The `[executor]` table of the config file.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use headrace_images::Config as ImagesConfig;
use headrace_wire::Properties;
use headrace_wire::limits::MAX_DURATION;
use serde::{Deserialize, Deserializer};

use crate::{Error, PersistentWorkersConfig};

const MAX_SLOTS: u32 = 4096;
const NOBODY: u32 = 65534;

/// An executor's settings. Start from [`Default`] or a config file, then set fields.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The worker's name. By default the host's name and a tag that is kept in the data folder.
    pub name: Option<String>,
    /// How many actions run at once. By default one for each core.
    pub slots: Option<u32>,
    /// The queues to take from. With none and no selector, every queue that the executor fits.
    pub queues: Vec<String>,
    /// A query in the language of routes: take only what it matches.
    pub selector: String,
    /// What the executor offers. A key given here replaces the detected one.
    #[serde(deserialize_with = "properties")]
    pub properties: Properties,
    /// Totals of the counted resources that actions ask for as `resource:NAME`.
    pub resources: BTreeMap<String, u64>,
    /// Take actions with properties that the executor does not mention.
    pub allow_unmatched: bool,
    /// Take only actions that have these properties, such as `Pool`.
    pub exclusive: Vec<String>,
    /// How the executor finds its actions.
    pub dispatch: Dispatch,
    /// Commands to put before an action's own, by the name in its `process-wrapper` property.
    pub process_wrappers: BTreeMap<String, Vec<String>>,
    /// How tools are kept running between actions.
    pub persistent_workers: PersistentWorkersConfig,

    /// Whether actions get namespaces of their own.
    pub isolation: Isolation,
    /// Files and folders that isolated actions cannot see, beside the executor's data folder.
    pub hide: Vec<PathBuf>,
    /// Give the host's network to the actions that ask for it.
    pub allow_network: bool,
    /// The user that actions run as when the executor is root.
    pub uid: u32,
    /// The group that actions run as when the executor is root.
    pub gid: u32,
    /// Copy every input file by file, even where large folders could be mounted.
    pub copy_inputs: bool,
    /// Make each action's input root its `/`, as BuildStream needs.
    pub input_root_as_root: bool,
    /// Where container images may come from, and how they are kept.
    pub images: ImagesConfig,
    /// Enforce limits by cgroup where the host delegates one, rather than by watching usage.
    pub cgroups: bool,
    /// Refuse actions the system calls that build tools do not need. Keyrings are always refused.
    pub seccomp: bool,

    /// Most memory of one action. Its `max-mem` property may ask for less.
    pub max_memory: Option<ByteSize>,
    /// Most processes and threads of one action.
    pub max_processes: u32,
    /// Most bytes in one action's inputs, with a file counted under each of its names.
    pub max_input_size: ByteSize,
    /// Most bytes in one action's outputs.
    pub max_output_size: ByteSize,
    /// How much of stdout, and of stderr, is kept.
    pub max_log_size: ByteSize,
    /// The size of an isolated action's `/tmp`, and of its `/dev/shm`. Both are in memory.
    pub tmp_size: ByteSize,
    /// The size of the input cache.
    pub cache_size: ByteSize,
    /// The size of the cache of large input folders.
    pub folder_cache_size: ByteSize,

    /// How long an action stays with an executor that has died.
    #[serde(with = "humantime_serde")]
    pub lease_ttl: Duration,
    /// The deadline of each phase but the command: fetching, staging, collecting and uploading.
    #[serde(with = "humantime_serde")]
    pub phase_timeout: Duration,
    /// How long a command that has timed out gets from SIGTERM to SIGKILL.
    #[serde(with = "humantime_serde")]
    pub kill_grace: Duration,
    /// How long running actions may go on after the signal to stop.
    #[serde(with = "humantime_serde")]
    pub drain_timeout: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            name: None,
            slots: None,
            queues: Vec::new(),
            selector: String::new(),
            properties: Properties::default(),
            resources: BTreeMap::new(),
            allow_unmatched: false,
            exclusive: Vec::new(),
            dispatch: Dispatch::default(),
            process_wrappers: BTreeMap::new(),
            persistent_workers: PersistentWorkersConfig::default(),
            isolation: Isolation::default(),
            hide: Vec::new(),
            allow_network: true,
            uid: NOBODY,
            gid: NOBODY,
            copy_inputs: false,
            input_root_as_root: false,
            images: ImagesConfig::default(),
            cgroups: true,
            seccomp: true,
            max_memory: None,
            max_processes: 8192,
            max_input_size: ByteSize::gib(32),
            max_output_size: ByteSize::gib(32),
            max_log_size: ByteSize::mib(256),
            tmp_size: ByteSize::gib(4),
            cache_size: ByteSize::gib(10),
            folder_cache_size: ByteSize::gib(10),
            lease_ttl: Duration::from_secs(8),
            phase_timeout: Duration::from_secs(600),
            kill_grace: Duration::from_secs(10),
            drain_timeout: Duration::from_secs(20),
        }
    }
}

impl Config {
    /// Checks the values, as [`Executor::start`](crate::Executor::start) does.
    pub fn validate(&self) -> Result<(), Error> {
        let refuse = |fault: String| Err(Error::Config(fault));
        if self.slots.is_some_and(|slots| !(1..=MAX_SLOTS).contains(&slots)) {
            return refuse(format!("slots must be from 1 to {MAX_SLOTS}"));
        }
        let amounts = [
            ("max_memory", self.max_memory.map_or(1, |size| size.0)),
            ("max_processes", self.max_processes.into()),
            ("tmp_size", self.tmp_size.0),
            ("cache_size", self.cache_size.0),
            ("lease_ttl", self.lease_ttl.as_millis() as u64),
            ("phase_timeout", self.phase_timeout.as_millis() as u64),
        ];
        if let Some((key, _)) = amounts.iter().find(|(_, amount)| *amount == 0) {
            return refuse(format!("{key} must be more than zero"));
        }
        let durations = [self.lease_ttl, self.phase_timeout, self.drain_timeout, self.kill_grace];
        if durations.iter().any(|duration| *duration > MAX_DURATION) {
            return refuse(
                "lease_ttl, kill_grace and the timeouts must be at most ten years".into(),
            );
        }
        self.images.validate().or_else(|cause| refuse(format!("images.{cause}")))?;
        if self.uid == u32::MAX || self.gid == u32::MAX {
            return refuse(format!("uid and gid must be below {}", u32::MAX));
        }
        self.persistent_workers.validate()?;
        match self.process_wrappers.iter().find(|(_, command)| command.is_empty()) {
            Some((name, _)) => refuse(format!("the process wrapper {name:?} has no command")),
            None => Ok(()),
        }
    }
}

/// How an executor finds its actions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Dispatch {
    /// It asks the engine for the next action whenever a slot is free.
    #[default]
    Pull,
    /// It queues the actions that the engine offers, fetches their inputs ahead, and claims by id.
    Probe,
}

impl FromStr for Dispatch {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text {
            "pull" => Ok(Self::Pull),
            "probe" => Ok(Self::Probe),
            _ => Err(Error::Config(format!("dispatch is pull or probe, not {text:?}"))),
        }
    }
}

/// Whether actions get namespaces of their own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Isolation {
    /// They do where the host allows it. Elsewhere the executor warns and goes on without.
    #[default]
    Auto,
    /// They do, or the executor refuses to start.
    Required,
    /// They do not.
    Off,
}

fn properties<'de, D: Deserializer<'de>>(input: D) -> Result<Properties, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a property is a string, a whole number or a list of strings")]
    enum Values {
        One(String),
        Number(u64),
        Many(Vec<String>),
    }
    let table = BTreeMap::<String, Values>::deserialize(input)?;
    let pairs = table.into_iter().flat_map(|(key, values)| {
        let values = match values {
            Values::One(value) => vec![value],
            Values::Number(number) => vec![number.to_string()],
            Values::Many(values) => values,
        };
        values.into_iter().map(move |value| (key.clone(), value))
    });
    Ok(pairs.collect())
}
