//! From a client's `Command` to what a slot does, with every path and string checked.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use headrace_cas::DigestFunction;
use headrace_cas::job::ActionJob;
use headrace_cas::job::platform::{self, Settings};
use headrace_cas::proto::reapi::{self, command::OutputDirectoryFormat};
use headrace_wire::limits::MAX_DURATION;

use crate::Config;
use crate::fault::{Fault, Result, shortened};
use crate::sandbox::Run;
use crate::workspace::Declared;

const MAX_PATH_BYTES: usize = 4000;
/// Below this not even the sandbox fits, and the failure would look like the executor's.
const MIN_MEMORY_BYTES: u64 = 8 << 20;
/// Or an action could hold its slot far past `gateway.max_timeout`.
const MAX_ASKED_GRACE: Duration = Duration::from_mins(10);

/// What an action asks to find at `/`.
pub(crate) enum RootChoice {
    Host,
    Inputs,
    Image {
        /// As the property gives it, with `docker://`.
        reference: String,
        /// A user and a password for the registry.
        login: Option<(String, String)>,
    },
}

/// The client's word that the command can be served by a persistent worker.
pub(crate) struct WorkerHint {
    pub(crate) key: String,
    pub(crate) protocol: Option<WorkerProtocol>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum WorkerProtocol {
    Proto,
    Json,
}

pub(crate) struct CommandPlan {
    /// Its environment lacks the defaults, which come from the root.
    pub(crate) run: Run,
    pub(crate) root: RootChoice,
    pub(crate) worker: Option<WorkerHint>,
    /// The group of the token that submitted the action, or empty.
    pub(crate) tenant: String,
    pub(crate) instance: String,
    /// That of the outputs.
    pub(crate) function: DigestFunction,
    /// The working directory and the parents of the outputs, which must exist beforehand.
    pub(crate) folders: BTreeSet<String>,
    pub(crate) outputs: Vec<Declared>,
    pub(crate) wants_directories: bool,
    /// The command uses `output_paths`, so its client knows `output_symlinks`.
    pub(crate) has_output_paths: bool,
}

impl CommandPlan {
    pub(crate) fn new(
        command: reapi::Command,
        settings: &Settings,
        tenant: String,
        action: &ActionJob,
        config: &Config,
    ) -> Result<Self> {
        let directory = join("", &command.working_directory, "working directory")?;
        let outputs = outputs(&command, &directory)?;
        let parents = outputs.iter().filter_map(|output| Some(output.path.rsplit_once('/')?.0));
        let folders = parents.chain([&*directory]).filter(|path| !path.is_empty());
        let folders = folders.map(String::from).collect();
        let network = settings.network() == Some(true);
        if network && !config.allow_network {
            return Err(Fault::Service("this executor allows no action the network".into()));
        }
        let max_memory_bytes =
            settings.max_memory_bytes.into_iter().chain(config.max_memory.map(|size| size.0)).min();
        Ok(Self {
            root: root(settings, config),
            worker: settings.worker().map(|(key, protocol)| WorkerHint {
                key: key.into(),
                protocol: protocol.map(|stated| match stated {
                    platform::WorkerProtocol::Proto => WorkerProtocol::Proto,
                    platform::WorkerProtocol::Json => WorkerProtocol::Json,
                }),
            }),
            tenant,
            instance: action.instance.clone(),
            function: action.input_root.function(),
            wants_directories: command.output_directory_format() != OutputDirectoryFormat::TreeOnly,
            has_output_paths: !command.output_paths.is_empty(),
            run: Run {
                environment: environment(&command, settings)?,
                arguments: arguments(command.arguments, settings, config)?,
                directory,
                network,
                timeout: action.timeout.min(MAX_DURATION),
                kill_grace: settings
                    .kill_grace
                    .map_or(config.kill_grace, |it| it.min(MAX_ASKED_GRACE)),
                max_millicores: settings.max_millicores,
                max_memory_bytes: max_memory_bytes.map(|bytes| bytes.max(MIN_MEMORY_BYTES)),
                max_processes: config.max_processes.into(),
            },
            folders,
            outputs,
        })
    }
}

fn root(settings: &Settings, config: &Config) -> RootChoice {
    match &settings.image {
        _ if config.input_root_as_root || settings.inputs_as_root => RootChoice::Inputs,
        Some(reference) => RootChoice::Image {
            reference: reference.clone(),
            login: settings.login().map(|(user, password)| (user.into(), password.into())),
        },
        None => RootChoice::Host,
    }
}

fn arguments(own: Vec<String>, settings: &Settings, config: &Config) -> Result<Vec<String>> {
    if own.first().is_none_or(String::is_empty) {
        return Err(Fault::invalid("the command names no program"));
    }
    if own.iter().any(|argument| argument.contains('\0')) {
        return Err(Fault::invalid("an argument of the command has a NUL byte"));
    }
    let mut arguments = Vec::new();
    for name in &settings.wrappers {
        // Running without it could be wrong, and another executor may have it.
        let unknown = || Fault::Service(format!("this executor has no process wrapper {name:?}"));
        arguments.extend_from_slice(config.process_wrappers.get(name).ok_or_else(unknown)?);
    }
    arguments.extend(own);
    Ok(arguments)
}

fn environment(command: &reapi::Command, settings: &Settings) -> Result<Vec<String>> {
    let mut variables = BTreeMap::new();
    for reapi::command::EnvironmentVariable { name, value } in &command.environment_variables {
        if name.is_empty() || name.contains(['=', '\0']) || value.contains('\0') {
            let name = shortened(name);
            return Err(Fault::invalid(format!("the environment variable {name:?} is malformed")));
        }
        variables.insert(name, value);
    }
    variables.extend(settings.environment());
    Ok(variables.into_iter().map(|(name, value)| format!("{name}={value}")).collect())
}

// Old Bazel uses only the deprecated pair of lists.
#[allow(deprecated)]
fn outputs(command: &reapi::Command, directory: &str) -> Result<Vec<Declared>> {
    let (files, directories) = match &command.output_paths {
        paths if paths.is_empty() => (&command.output_files, &command.output_directories),
        paths => (paths, paths),
    };
    let (files, directories) = (BTreeSet::from_iter(files), BTreeSet::from_iter(directories));
    let declare = |name: &&String| {
        Ok(Declared {
            name: (*name).clone(),
            path: join(directory, name, "output path")?,
            may_be_file: files.contains(name),
            may_be_directory: directories.contains(name),
        })
    };
    files.union(&directories).map(declare).collect()
}

/// A path from the input root without `.` or `..`, if it stays inside.
fn join(base: &str, path: &str, what: &str) -> Result<String> {
    let refuse = |fault| Err(Fault::invalid(format!("the {what} {:?} {fault}", shortened(path))));
    if path.starts_with('/') {
        return refuse("is absolute");
    }
    if path.contains('\0') || path.len() > MAX_PATH_BYTES {
        return refuse("is too long or has a NUL byte");
    }
    let mut segments = Vec::new();
    for segment in base.split('/').chain(path.split('/')) {
        match segment {
            "" | "." => {}
            ".." if segments.pop().is_some() => {}
            ".." => return refuse("leads outside the input root"),
            name => segments.push(name),
        }
    }
    Ok(segments.join("/"))
}
