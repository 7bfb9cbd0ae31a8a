//! What the properties of an action ask for.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use headrace_wire::Size;

/// How an action is to run, as far as its platform says.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    /// A container image, with its `docker://`.
    pub image: Option<String>,
    pub inputs_as_root: bool,
    /// The names of process wrappers, in the order in which they apply.
    pub wrappers: BTreeSet<String>,
    pub max_millicores: Option<u64>,
    pub max_memory_bytes: Option<u64>,
    /// For an action that names no timeout itself.
    pub default_timeout: Option<Duration>,
    /// The time between SIGTERM and SIGKILL.
    pub kill_grace: Option<Duration>,
    pub(super) worker_key: Option<String>,
    pub(super) worker_protocol: Option<WorkerProtocol>,
    pub(super) forbids_reuse: bool,
    pub(super) network: Network,
    pub(super) estimate: Size,
    pub(super) compute_units: Size,
    pub(super) secrets: Secrets,
}

/// How a persistent worker's requests and responses are encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WorkerProtocol {
    Proto,
    Json,
}

/// What each of the three properties says, if it is given.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Network {
    pub(super) blocked: Option<bool>,
    pub(super) network: Option<bool>,
    pub(super) docker: Option<bool>,
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct Secrets {
    pub(super) environment: BTreeMap<String, String>,
    pub(super) username: Option<String>,
    pub(super) password: Option<String>,
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secrets").finish_non_exhaustive()
    }
}

impl Settings {
    /// Whether the action is to have the host's network, if it says either way.
    pub fn network(&self) -> Option<bool> {
        match self.network {
            Network { blocked: Some(true), .. } => Some(false),
            Network { blocked, network, docker } => network.or(docker).or(blocked.map(|_| true)),
        }
    }

    /// The key of the persistent worker that may run the action, and its protocol if that is stated.
    pub fn worker(&self) -> Option<(&str, Option<WorkerProtocol>)> {
        let key = self.worker_key.as_deref().filter(|_| !self.forbids_reuse)?;
        Some((key, self.worker_protocol))
    }

    /// Variables that win over the command's own. Their values are secret.
    pub fn environment(&self) -> &BTreeMap<String, String> {
        &self.secrets.environment
    }

    /// The user name and password for the image's registry.
    pub fn login(&self) -> Option<(&str, &str)> {
        self.secrets.username.as_deref().zip(self.secrets.password.as_deref())
    }

    /// Whether it matters in whose name the action runs.
    pub fn has_tenant(&self) -> bool {
        self.image.is_some() || self.worker().is_some() || self.secrets != Secrets::default()
    }

    /// What to reserve. Zero where nothing is said.
    pub(super) fn size(&self) -> Size {
        let either = |own: u64, of_units| if own > 0 { own } else { of_units };
        Size::default()
            .cpu_millis(either(self.estimate.cpu_millis, self.compute_units.cpu_millis))
            .memory_bytes(either(self.estimate.memory_bytes, self.compute_units.memory_bytes))
    }

    /// Whether an executor of the first release would run the action in another way, whatever it
    /// offers. It sets no variables, and gives the network if any property asks for it.
    pub(super) fn needs_table(&self) -> bool {
        let asked = self.network.network.max(self.network.docker) == Some(true);
        !self.environment().is_empty() || (asked && self.network() == Some(false))
    }
}
