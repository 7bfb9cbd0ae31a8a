//! The `[executor.persistent_workers]` table of the config file.

use std::time::Duration;

use bytesize::ByteSize;
use headrace_wire::limits::MAX_DURATION;
use serde::Deserialize;

use crate::Error;

/// How an executor keeps tools running between actions, for the clients that ask it to.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PersistentWorkersConfig {
    /// If false, every action runs as a process of its own.
    pub enabled: bool,
    /// Most idle persistent workers. By default two for each slot.
    pub max_idle: Option<u32>,
    /// Most memory that the idle ones hold together. By default a quarter of the executor's.
    pub max_idle_memory: Option<ByteSize>,
    /// How long one is kept without an action.
    #[serde(with = "humantime_serde")]
    pub idle_timeout: Duration,
}

impl Default for PersistentWorkersConfig {
    fn default() -> Self {
        let idle_timeout = Duration::from_secs(30 * 60);
        Self { enabled: true, max_idle: None, max_idle_memory: None, idle_timeout }
    }
}

impl PersistentWorkersConfig {
    pub(crate) fn validate(&self) -> Result<(), Error> {
        let fault = if self.max_idle == Some(0) {
            "max_idle must be more than zero"
        } else if self.max_idle_memory == Some(ByteSize(0)) {
            "max_idle_memory must be more than zero"
        } else if self.idle_timeout.is_zero() || self.idle_timeout > MAX_DURATION {
            "idle_timeout must be more than zero and at most ten years"
        } else {
            return Ok(());
        };
        Err(Error::Config(format!("persistent_workers.{fault}")))
    }
}
